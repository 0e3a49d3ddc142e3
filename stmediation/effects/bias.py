"""Replicates of a learner's effects, which is not refitted.

    replicate = estimate + (the stand-in GLM's change on this resample) +/- (estimated bias)

The resampler adds the last term, with each sign in turn. So the standard error is the root mean
squared error, and the percentile interval is the bias-aware one of Armstrong and Kolesár (2020).
"""

from dataclasses import dataclass, replace

from stmediation.arrays import Array
from stmediation.effects.estimands import SHARE, Estimate, Estimator, Values, is_label, with_share
from stmediation.effects.estimator import Fit, TransportEstimator
from stmediation.effects.outcome import Learner


@dataclass(frozen=True)
class BiasAware:
    stand_in: TransportEstimator
    offset: Values
    bias: Values

    def __call__(self, weights: Array) -> Estimate:
        values, remarks = self.stand_in(weights)
        effects = {k: values[k] + offset for k, offset in self.offset.items()}
        return Estimate(with_share(effects), remarks)


def replicator(fit: Fit) -> Estimator:
    """What to run on each resample: the fit's estimator, unless it has learners."""
    learners = {k: m for k, m in fit.estimator.outcomes.items() if isinstance(m, Learner)}
    if not learners:
        return fit.estimator
    point = {
        label: value for label, value in fit.estimate.values.items() if not is_label(label, SHARE)
    }
    approximate = fit.effects({k: model.stand_in.full for k, model in learners.items()})
    corrected = fit.effects({k: model.corrected for k, model in learners.items()})
    return BiasAware(
        replace(fit.estimator, outcomes={k: model.stand_in for k, model in learners.items()}),
        {label: value - approximate[label] for label, value in point.items()},
        {label: value - corrected[label] for label, value in point.items()},
    )
