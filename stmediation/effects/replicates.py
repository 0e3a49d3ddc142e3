"""From a fit to the statistic that the resampler replicates.

The resampler knows no model and no key. It takes a `WeightedStatistic`: a vector of estimates as a
function of the rows' weights. This module makes one from a fit, a classical method, or any function
that returns keyed effects:

    inference = resampler.infer(statistic_of_fit(fit), "the bootstrap")

A learner is not refitted in the replicates. Its surrogate GLM is, so that

    replicate = estimate + (the surrogate's change on this resample) +/- (estimated bias),

where the bias is the estimate less that of the debiased fit.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from stmediation.arrays import Array
from stmediation.data.treatment import Level
from stmediation.effects.estimator import Estimator, Fit
from stmediation.effects.keys import Estimate, Key, Statistic, Values, share_positions
from stmediation.effects.products import DampedOutcome, with_products
from stmediation.inference.intervals import EffectLayout
from stmediation.inference.resampler import Resampler
from stmediation.inference.runner import Evaluation, WeightFunction
from stmediation.inference.statistic import ProductFunction, WeightedStatistic
from stmediation.structural.outcome_models import OutcomeModel


def statistic_of_fit(fit: Fit) -> WeightedStatistic:
    """The statistic of a fit's effects. Each replicate refits the structural model."""

    def refitting(fit: Fit) -> WeightedStatistic:
        point = fit.estimate.values
        return replace(
            statistic_of(fit.estimator, point),
            for_subsamples=partial(_damped, fit),
            with_products=partial(_measuring_products, fit),
        )

    return _allowing_for_learners(fit, refitting)


def statistic_of_measure(fit: Fit, measure: Callable[[Fit], Values]) -> WeightedStatistic:
    """The statistic of any other function of a fit, such as a projection's coefficients."""

    def refitting(fit: Fit) -> WeightedStatistic:
        return statistic_of(partial(_measured, measure, fit.estimator), measure(fit))

    return _allowing_for_learners(fit, refitting)


def statistic_of_baseline(estimator: Statistic, point: Values) -> WeightedStatistic:
    """The statistic of a classical method, whose cost does not fall with a subsample's size."""
    return replace(statistic_of(estimator, point), uses_every_row=True)


def statistic_of(function: Statistic, point: Values) -> WeightedStatistic:
    """The statistic of any keyed function of the weights, whose estimates are `point`."""
    keys = list(point)
    of_weights = partial(as_vector, function, keys)
    return WeightedStatistic(of_weights, _flatten(point, keys), layout_of(keys))


def suited_to(resampler: Resampler, fit: Fit, subgroups: Array | None = None) -> Resampler:
    """The resampler, with the few-cluster corrections that a fit's subgroups and levels need.

    `subgroups` has masks of the rows, (subgroups, rows). By default they are the functional's.
    """
    functional = fit.estimator.functional
    subgroups = functional.subgroups if subgroups is None else subgroups
    of_quantiles = functional.statistics is not None and functional.statistics.has_quantiles
    return resampler.for_effects(fit.sample, subgroups, of_quantiles=of_quantiles)


def layout_of(keys: Sequence[Key]) -> EffectLayout:
    """The arms and the shares among these keys, which is all that inference needs of them."""
    arms, is_share = [key.arm for key in keys], [key.is_share for key in keys]
    return EffectLayout(arms, is_share, share_positions(keys))


# What a replicate evaluates. These are top-level functions, so that workers can unpickle them.


def as_vector(function: Statistic, keys: Sequence[Key], weights: Array) -> Evaluation:
    """A keyed function's effects under these weights, as one vector, and its remarks."""
    values, remarks = function(weights)
    return _flatten(values, keys), remarks


def _flatten(values: Values, keys: Sequence[Key]) -> Array:
    """Effects as one vector: every key of the first subgroup or statistic, then of the next."""
    return np.moveaxis(np.array([values[key] for key in keys]), 0, -1).ravel()


def _measured(measure: Callable[[Fit], Values], estimator: Estimator, weights: Array) -> Estimate:
    return Estimate(measure(Fit(estimator, weights)))


def _measuring_products(fit: Fit, reference_weights: Array) -> ProductFunction:
    return partial(_products_as_vectors, Fit(fit.estimator, reference_weights, fit.model))


def _products_as_vectors(reference: Fit, weights: Array) -> tuple[Evaluation, Array]:
    (values, remarks), products = with_products(reference, weights)
    keys = list(reference.estimate.values)
    return (_flatten(values, keys), remarks), _flatten(products, keys)


def _damped(fit: Fit, scale: float) -> WeightFunction | None:
    damped = DampedOutcome.of(fit, scale)
    return partial(as_vector, damped, list(fit.estimate.values)) if damped else None


# Learners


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


def surrogate(fit: Fit) -> Fit:
    """The fit with each learner replaced by its surrogate GLM. With no learner, the fit itself."""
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


def _learners(fit: Fit) -> dict[Level, OutcomeModel]:
    models = fit.estimator.outcome_models.items()
    return {level: model for level, model in models if model.learner}
