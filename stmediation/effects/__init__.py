"""The plug-in estimator, and the contrasts of worlds that it evaluates."""
