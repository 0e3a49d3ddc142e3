"""What the resampler is given for each kind of effect.

It knows no model and no key: only a `WeightedStatistic`, a vector of estimates as a function of the
rows' weights. This module makes one from a fit, a classical method, or any keyed function:

    inference = resampler.infer(statistic_of_fit(fit), "the bootstrap")

It also runs the replicates of the units' own effects, which are too many to keep as estimates.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from stmediation.arrays import Array, evenly_spaced
from stmediation.effects.estimator import Estimator, Fit
from stmediation.effects.keys import Estimate, Key, Statistic, Values, share_positions
from stmediation.effects.learner_bias import debiased, surrogate
from stmediation.effects.shares import UNITS_IN_A_WORD, Classified, Shares
from stmediation.effects.unit_draws import Intervals
from stmediation.inference.bands import ShareBounds, share_bounds
from stmediation.inference.intervals import EffectLayout, Inference
from stmediation.inference.resampler import Resampler, WeightedStatistic
from stmediation.inference.runner import Evaluation
from stmediation.structural.model import StructuralModel

_MOST_KEPT = 60_000_000  # numbers in the units' replicates, which then take half a gigabyte
_FEWEST_DRAWS = 39  # of which the least and the greatest are a 95% interval
_ENOUGH_DRAWS = 199  # to reach it, a scheme with few replicates draws several noises in each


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


# The units' own effects


def unit_replicates(resampler: Resampler, intervals: Intervals) -> Array:
    """The draws of every cell's effects, (draws, cells, keys): as many as fit in memory."""
    keys, cells = intervals.draws.keys, len(intervals.representatives)
    most_draws = max(_MOST_KEPT // (cells * len(keys)), _FEWEST_DRAWS)
    runs = min(resampler.scheme.runs, most_draws)
    if runs < 2:
        return np.empty((0, cells, len(keys)))
    noises = max(min(math.ceil(_ENOUGH_DRAWS / runs), most_draws // runs), 1)
    intervals = replace(intervals, count=noises, kappa=resampler.deviation_scale())

    width = noises * cells * len(keys)
    draws = resampler.evaluate(_Flattened(intervals, keys), width, "units()", runs).values
    failed = np.isnan(draws[:, 0])
    if failed.any():  # or else the copy would double the memory
        draws = draws[~failed]
    return draws.reshape(-1, cells, len(keys))


def infer_shares(
    resampler: Resampler, shares: Shares, title: str
) -> tuple[Inference, list[ShareBounds]]:
    """The shares of the units above a threshold, with their draws, and the bounds on each.

    One pass gives both: each replicate returns a share, and then which units are above, as bits.
    """
    draws, runs, estimates = shares.draws[0], resampler.scheme.runs, shares.point.size
    statistic = statistic_of(shares, shares.by_key(shares.point))
    if runs < 2:
        return resampler.infer(statistic, title), [ShareBounds(*np.empty((3, 0)))] * estimates

    most_units = UNITS_IN_A_WORD * max(_MOST_KEPT // (runs * estimates), 1)
    units, scale = evenly_spaced(len(draws.cell), most_units), resampler.deviation_scale()
    classified = Classified(shares, units, scale)
    width = estimates * (1 + classified.words)
    replicates = resampler.evaluate(_Flattened(classified, draws.keys), width, title)

    by_key = replicates.values.reshape(runs, len(shares.draws), -1, len(draws.keys))
    values = by_key.swapaxes(2, 3).reshape(runs, estimates, -1)
    of_shares, bits = values[:, :, 0].copy(), values[:, :, 1:]
    succeeded = np.flatnonzero(np.isfinite(of_shares[:, 0])).tolist()
    times_above = np.zeros((estimates, len(units)), dtype=np.intp)
    for replicate in succeeded:
        times_above += classified.unpacked(bits[replicate])

    in_sample = draws.counted(resampler.sample.weights)[units]
    in_replicates = (draws.counted(resampler.weights(each))[units] for each in succeeded)
    bounds = share_bounds(times_above, in_sample, in_replicates, len(succeeded), scale)
    return resampler.infer(statistic, title, replace(replicates, values=of_shares)), bounds
