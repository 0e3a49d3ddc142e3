"""Inference on a whole curve of estimates, by the bootstrap's largest t statistic.

With s the standard errors, the critical value is a quantile of max |draw - estimate| / s
(Montiel Olea and Plagborg-Møller, 2019). An estimate that no draw moves, as on a heap, is exact.
"""

import numpy as np

from stmediation.arrays import Array


def _largest(point: Array, draws: Array) -> tuple[float, Array, Array]:
    """The largest t of the estimates, the same for each draw about them, and the errors."""
    draws = draws[np.isfinite(draws).all(axis=1)]
    if len(draws) < 2:
        return np.nan, np.full(1, np.nan), np.full(len(point), np.nan)
    rounding = 1e-12 * np.abs(draws).max() or np.finfo(float).tiny
    errors = draws.std(axis=0, ddof=1)
    scale = np.where(errors > rounding, errors, np.inf)
    t = np.where((errors <= rounding) & (np.abs(point) > rounding), np.inf, np.abs(point) / scale)
    return float(t.max()), (np.abs(draws - point) / scale).max(axis=1), errors


def band(point: Array, draws: Array, alpha: float) -> Array:
    """The lower and upper ends, (estimates, 2)."""
    _, largest, errors = _largest(point, draws)
    # This definition of a quantile covers exactly for a pivot, however few the draws.
    critical = np.quantile(largest, 1 - alpha, method="weibull")
    return np.asarray(point[:, None] + np.outer(critical * errors, [-1, 1]))


def all_zero(point: Array, draws: Array) -> tuple[float, float]:
    """The statistic and the p-value for the hypothesis that all the estimates are zero."""
    statistic, largest, _ = _largest(point, draws)
    pvalue = (1 + (largest >= statistic).sum()) / (1 + len(largest))
    return statistic, np.nan if np.isnan(statistic) else float(pvalue)


def all_equal(point: Array, draws: Array) -> tuple[float, float]:
    """The same for their deviations from their mean."""
    if len(point) < 2:
        return np.nan, np.nan
    return all_zero(point - point.mean(), draws - draws.mean(axis=1, keepdims=True))
