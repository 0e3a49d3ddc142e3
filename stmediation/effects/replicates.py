"""What the resampler is given for each kind of effect.

It knows no model and no key: only a `WeightedStatistic`, a vector of estimates as a function of the
rows' weights. This module makes one from a fit, a classical method, or any keyed function:

    inference = resampler.infer(statistic_of_fit(fit), "the bootstrap")

It also runs the replicates of the units' own effects, which are too many to keep as estimates.

The two fits that a learner's inference rests on.

A learner is not refitted in replicates. Its surrogate GLM is, so that

    replicate = estimate + (the surrogate's change on this resample) +/- (estimated bias).

The bias is the estimate less that of the debiased fit.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from stmediation.arrays import Array
from stmediation.data.treatment import Level
from stmediation.effects.estimator import Estimator, Fit
from stmediation.effects.keys import Estimate, Key, Statistic, Values, share_positions
from stmediation.inference.intervals import EffectLayout
from stmediation.inference.resampler import Resampler, WeightedStatistic
from stmediation.inference.runner import Evaluation
from stmediation.structural.model import StructuralModel
from stmediation.structural.outcome_models import OutcomeModel


def layout_of(keys: Sequence[Key]) -> EffectLayout:
    """What inference must know of the effects with these keys."""
    arms, is_share = [key.arm for key in keys], [key.is_share for key in keys]
    return EffectLayout(arms, is_share, share_positions(keys))


def _flatten(values: Values, keys: Sequence[Key]) -> Array:
    """Effects as one vector: every key of the first subgroup or statistic, then of the next."""
    return np.moveaxis(np.array([values[key] for key in keys]), 0, -1).ravel()


@dataclass(frozen=True)
class _Flattened:
    """A keyed function of the weights, as one that gives a vector."""

    function: Statistic
    keys: Sequence[Key]

    def __call__(self, weights: Array) -> Evaluation:
        values, remarks = self.function(weights)
        return _flatten(values, self.keys), remarks


@dataclass(frozen=True)
class _WithProducts:
    """An estimator's effects on a subsample, and the product of its two models' errors.

    With t(mediators' models, outcome's model), each fitted to the subsample or the `whole` sample,

        da db = t(sub, sub) - t(sub, whole) - t(whole, sub) + t(whole, whole).
    """

    estimator: Estimator
    whole: StructuralModel
    keys: Sequence[Key]

    def __call__(self, weights: Array) -> tuple[Evaluation, Array]:
        def t(fit: Fit) -> Array:
            return _flatten(fit.estimate.values, self.keys)

        sub, whole = Fit(self.estimator, weights), Fit(self.estimator, weights, self.whole)
        sub_whole = sub.with_outcome(whole.model.outcome)
        whole_sub = whole.with_outcome(sub.model.outcome)
        products = t(sub) - t(sub_whole) - t(whole_sub) + t(whole)
        return (t(sub), sub.estimate.remarks), products


def statistic_of(function: Statistic, point: Values) -> WeightedStatistic:
    """The statistic of any keyed function of the weights, whose estimates are `point`."""
    keys = list(point)
    return WeightedStatistic(_Flattened(function, keys), _flatten(point, keys), layout_of(keys))


def statistic_of_baseline(estimator: Statistic, point: Values) -> WeightedStatistic:
    """The statistic of a classical method, which passes over every row whatever its weight."""
    return replace(statistic_of(estimator, point), uses_every_row=True)


def statistic_of_fit(fit: Fit) -> WeightedStatistic:
    """The statistic of a fit's effects. Each replicate refits the structural model."""

    def refitting(fit: Fit) -> WeightedStatistic:
        point = fit.estimate.values
        with_products = _WithProducts(fit.estimator, fit.model, list(point))
        return replace(statistic_of(fit.estimator, point), with_products=with_products)

    return _allowing_for_learners(fit, refitting)


def statistic_of_measure(fit: Fit, measure: Callable[[Fit], Values]) -> WeightedStatistic:
    """The statistic of anything else that is measured on a fit, such as a projection."""

    def refitting(fit: Fit) -> WeightedStatistic:
        return statistic_of(partial(_measured, measure, fit.estimator), measure(fit))

    return _allowing_for_learners(fit, refitting)


def _measured(measure: Callable[[Fit], Values], estimator: Estimator, weights: Array) -> Estimate:
    return Estimate(measure(Fit(estimator, weights)))


def _allowing_for_learners(
    fit: Fit, refitting: Callable[[Fit], WeightedStatistic]
) -> WeightedStatistic:
    """The statistic that refits the models, or their surrogates if they are learners."""
    own, surrogate_fit = refitting(fit), surrogate(fit)
    if surrogate_fit is fit:
        return own
    of_surrogate = refitting(surrogate_fit)
    offset = own.point - of_surrogate.point
    bias = own.point - refitting(debiased(fit)).point
    return replace(of_surrogate, point=own.point, offset=offset, bias=bias)


def suited_to(resampler: Resampler, fit: Fit, subgroups: Array | None = None) -> Resampler:
    """The same resamples, checked for few clusters in the subgroups or levels that a fit compares.

    `subgroups` are masks of its rows that the estimates set apart, if not the fit's own.
    """
    functional = fit.estimator.functional
    subgroups = functional.subgroups if subgroups is None else subgroups
    of_quantiles = functional.statistics is not None and functional.statistics.has_quantiles
    return resampler.for_effects(fit.sample, subgroups, of_quantiles=of_quantiles)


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
