"""Replicates of a learner's effects. The learner is not refitted, so

    replicate = estimate + (the stand-in GLM's change on this resample) +/- (estimated bias).

The resampler adds the last term, with each sign in turn. So the standard error is the root mean
squared error, and the percentile interval is the bias-aware one of Armstrong and Kolesár (2020).
"""

from dataclasses import dataclass, replace

from stmediation.arrays import Array
from stmediation.effects.estimator import Estimator, Fit
from stmediation.effects.keys import Estimate, Statistic, Values, with_share
from stmediation.structural.outcome_models import Learner


@dataclass(frozen=True)
class BiasAware:
    """`offset` is the learner's estimate less its stand-in's."""

    stand_in: Estimator
    offset: Values
    bias: Values

    def __call__(self, weights: Array) -> Estimate:
        values, remarks = self.stand_in(weights)
        effects = {key: values[key] + offset for key, offset in self.offset.items()}
        return Estimate(with_share(effects), remarks)


def replicator(fit: Fit) -> Statistic:
    """What to run on each resample: the fit's estimator, unless its outcome model is a learner."""
    estimator = fit.estimator
    learners = {
        level: model
        for level, model in estimator.outcome_models.items()
        if isinstance(model, Learner)
    }
    if not learners:
        return estimator

    stand_ins = {level: learner.stand_in for level, learner in learners.items()}
    approximate = fit.with_means({level: model.full for level, model in stand_ins.items()})
    corrected = fit.with_means({level: learner.corrected for level, learner in learners.items()})
    effects = {key: value for key, value in fit.estimate.values.items() if not key.is_ratio}
    outcome = replace(estimator.equations.outcome, models=stand_ins)
    return BiasAware(
        stand_in=replace(estimator, equations=replace(estimator.equations, outcome=outcome)),
        offset={key: value - approximate.estimate.values[key] for key, value in effects.items()},
        bias={key: value - corrected.estimate.values[key] for key, value in effects.items()},
    )
