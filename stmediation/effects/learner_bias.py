"""The two fits that a learner's inference rests on.

A learner is not refitted in replicates. Its surrogate GLM is, so that

    replicate = estimate + (the surrogate's change on this resample) +/- (estimated bias).

The bias is the estimate less that of the debiased fit.
"""

from dataclasses import replace

from stmediation.data.treatment import Level
from stmediation.effects.estimator import Fit
from stmediation.structural.outcome_models import OutcomeModel


def _learners(fit: Fit) -> dict[Level, OutcomeModel]:
    models = fit.estimator.outcome_models.items()
    return {level: model for level, model in models if model.learner}


def surrogate(fit: Fit) -> Fit:
    """The fit whose models are refitted in replicates: itself, or its learners' surrogates."""
    models = {level: learner.surrogate for level, learner in _learners(fit).items()}
    if not models:
        return fit
    other = fit.with_means({level: model.full for level, model in models.items()})
    equations = fit.estimator.equations
    equations = replace(equations, outcome=replace(equations.outcome, models=models))
    other.estimator = replace(fit.estimator, equations=equations)
    return other


def debiased(fit: Fit) -> Fit:
    """The fit with each learner's predictions corrected for their estimated bias."""
    return fit.with_means({level: each.corrected for level, each in _learners(fit).items()})
