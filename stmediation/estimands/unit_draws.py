"""Draws of each unit's own effects, and of the share of the units whose effect is above a value.

A unit's effect d depends on the true model, and on a *noise* N that the data do not show: the
unit's place within any tie, and the change in its ranks between worlds. N is drawn from a point of
the unit cube. The estimate is the mean of d(fit, N) over N, and a draw for its interval is

    d(fit, N) + kappa [d(replicate, N) - d(fit, N)].

The first term is the draw's *centre*, and the bracket its *change*. For a bootstrap kappa is one,
and the draw is d(replicate, N). Other schemes have replicates that lie nearer to the estimate, or
further, and their variance formula gives kappa.

For a share, the simulated ranks are common random numbers: they are the same in every replicate. So
a unit that is above the threshold in all the replicates is surely above it.

A learner is not refitted in the replicates, so the change is that of its surrogate GLM. But the
learner's errors, which cancel in an average, are far larger in one unit's effect than the
surrogate's sampling error. Either model may be the nearer to the truth, so half of the draws are
centred on each. The learner's own error comes from refitting it to random halves of the sample: a
half-sample fit differs from the whole fit by about as much as that differs from its expectation.
"""

import math
import zlib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Self

import numpy as np

from stmediation.arrays import Array, evenly_spaced, mean, std, take
from stmediation.data import sharing
from stmediation.data.sample import Group
from stmediation.data.treatment import Level
from stmediation.effects.estimator import Fit
from stmediation.effects.functional import Contrasts
from stmediation.effects.keys import Estimate, Values
from stmediation.effects.replicates import (
    as_vector,
    statistic_of,
    surrogate,
)
from stmediation.errors import MediationError
from stmediation.inference.bands import ShareBounds, share_bounds
from stmediation.inference.intervals import Inference
from stmediation.inference.resampler import Resampler
from stmediation.regression.learners import FittedLearner
from stmediation.structural.dependence import OWN_EFFECT, PER_NODE, DrawnUnits, Noise, place
from stmediation.structural.model import StructuralModel
from stmediation.structural.outcome_models import OutcomeModel
from stmediation.structural.worlds import MovedGroup
from stmediation.transport.coupling import LabelLaw
from stmediation.transport.ties import Ties

_MOST_KEPT = 60_000_000  # numbers in the units' replicates, which then take half a gigabyte
_FEWEST_DRAWS = 39  # of which the least and the greatest are a 95% interval
_ENOUGH_DRAWS = 199  # a scheme with fewer replicates draws several N in each, to reach this


_UNITS_IN_A_WORD = 32  # as bits of an integer, which a replicate's floats hold exactly


_SPLITS = 4  # each gives two halves, and together they cost as much as the learner's cross-fitting


class UnitDraws:
    """The effects d(model, N) of the population's units, or of some `new` rows.

    `contrasts` has each group's effects, and `correlations` each mediator's rank correlation
    between worlds. Arrays over the units have those of each group in turn.
    """

    def __init__(
        self,
        fit: Fit,
        contrasts: Mapping[Level, Contrasts],
        correlations: Sequence[float],
        new: Mapping[Level, Group] | None = None,
    ) -> None:
        self.fit, self.contrasts, self.correlations, self.new = fit, contrasts, correlations, new
        self.keys = list(next(iter(contrasts.values())).by_key)
        self._population = {
            level: DrawnUnits(ties, ties.group.weights)
            for level, ties in fit.estimator.population.items()
        }
        self._new = {
            level: DrawnUnits(Ties(level, group, fit.sample), group.weights)
            for level, group in (new or {}).items()
        }
        self.groups = new or {level: units.group for level, units in self._population.items()}
        self.dimension = PER_NODE * len(correlations)
        self._surrogate = surrogate(fit)
        self.has_learner = self._surrogate is not fit
        self._half_samples: list[StructuralModel] = []  # made on first use, and shared by copies

    def with_correlations(self, correlations: Sequence[float]) -> Self:
        """The same effects, for units whose ranks have these correlations."""
        draws = copy(self)
        draws.correlations = correlations
        return draws

    def _placed(self, model: StructuralModel, weights: Array, point: Array) -> Iterator[MovedGroup]:
        """Each group's units, under the noise at this `point` and a model with these weights."""
        for level in self.groups:
            if self.new:  # a new row's noise must not depend on the rows beside it
                noise, own = Noise(point, per_row=False), self.new[level].weights
                units = self._new[level].drawn(noise, own, are_new=True)
            else:
                noise, own = Noise(point, per_row=True), weights[self.fit.sample.rows[level]]
                units = self._population[level].drawn(noise, own)
            yield place(model, units, self.correlations)

    def _effects(self, model: StructuralModel, weights: Array, point: Array) -> Array:
        effects = []
        for moved in self._placed(model, weights, point):
            found = self.contrasts[moved.level].evaluate(partial(model.expected, moved))
            effects.append(np.array(list(found.values())))
        return np.hstack(effects)

    def at_estimate(self, point: Array) -> Array:
        """d(fit, N): (keys, units)."""
        return self._effects(self.fit.model, self.fit.sample.weights, point)

    def refit(self, weights: Array) -> StructuralModel:
        """The structural model under a replicate's weights, with surrogates for any learners."""
        return self._surrogate.estimator.equations.fit_for_every_unit(weights)

    @cached_property
    def of_observed_outcome(self) -> Array:
        """For each key, the coefficient on the row's own outcome. Only imputation uses that."""
        sample = self.fit.sample
        if not sample.sharing.imputed:
            return np.zeros(len(self.keys))
        treated = sample.pair.treated
        contrasts = self.contrasts[treated].evaluate(lambda world: world.outcome == treated)
        return np.array(list(contrasts.values()))

    def own_noise(self, rng: np.random.Generator) -> Array | float:
        """A draw of the error that an imputed row's own residual adds: (keys, units)."""
        if not self.of_observed_outcome.any():
            return 0.0
        errors = self.fit.model.own_noise(rng)  # (labels, units)
        return np.asarray(
            errors.repeat(len(self.keys) // len(errors), axis=0) * self.of_observed_outcome[:, None]
        )

    def replicate_rng(self, weights: Array) -> np.random.Generator:
        """A generator seeded by a replicate's weights, so that it is alike in any worker."""
        factors = (weights / self.fit.sample.weights).astype(np.float32)
        return np.random.default_rng(zlib.crc32(factors.data))

    def common_noise(self, rng: np.random.Generator) -> Array:
        """The point of the cube that gives the common random numbers.

        An imputed row's idiosyncratic effect is still drawn anew in each replicate. The data give
        only its variance, so it counts as an error in the row's estimate, and is not averaged over.
        """
        point = np.full(self.dimension, 0.5)
        if self.fit.sample.sharing.imputed:
            point[OWN_EFFECT::PER_NODE] = rng.random(len(self.correlations))
        return point

    def at_replicate(
        self, model: StructuralModel, weights: Array, point: Array, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """A draw's centre, and its change in the replicate's `model`. Each is (keys, units)."""
        sample, draws = self.fit.sample, self
        if model.labels_afresh and rng.random() < model.labels_afresh:
            draws = self._with_independent_labels()
        centre = before = draws._effects(self._surrogate.model, sample.weights, point)
        if self.has_learner:
            if not self._half_samples:
                self._half_samples += _half_sample_models(self.fit)
            if rng.random() < 0.5:
                chosen = self._half_samples[rng.integers(len(self._half_samples))]
                centre = draws._effects(chosen, sample.weights, point)
        return centre, draws._effects(model, weights, point) - before

    def _with_independent_labels(self) -> Self:
        """A copy in which a unit's counterfactual labels are independent of its own."""
        control = self.fit.sample.pair.control
        are_labels = [isinstance(n.laws[control], LabelLaw) for n in self.fit.model.mediators.nodes]
        correlations = np.array(self.correlations)
        return self.with_correlations(
            np.where(are_labels, correlations.clip(max=0), correlations).tolist()
        )

    def points(self, count: int) -> Array:
        """`count` quasi-random points of the cube (Sobol, 1967). It must be a power of two."""
        from scipy.stats import qmc  # which is slow to import

        return np.asarray(qmc.Sobol(self.dimension, scramble=False).random(count) + 0.5 / count)

    def passes(self, count: int) -> Iterator[Array]:
        """d(fit, N) at each of `count` quasi-random points, or once if N has no effect."""
        first, second, *others = self.points(count)
        effects, again = self.at_estimate(first), self.at_estimate(second)
        yield effects
        if self.new or not np.array_equal(effects, again):
            yield again
            yield from map(self.at_estimate, others)

    def counted(self, weights: Array) -> Array:
        """The units' weights, from those of the sample's rows. A trimmed unit has zero."""
        if self.new:
            return np.concatenate([group.weights for group in self.new.values()])
        rows, kept = self.fit.sample.rows, self.fit.kept
        return np.concatenate([weights[rows[level]] * kept[level] for level in self.groups])

    @property
    def cell(self) -> Array:
        """Each unit's cell, or set of identical rows, numbered over all the groups."""
        starts = np.cumsum([0, *(len(group.counts) for group in self.groups.values())])
        pairs = zip(self.groups.values(), starts, strict=False)
        return np.concatenate([group.cell + start for group, start in pairs])

    def is_above(self, effects: Array, threshold: float) -> Array:
        """Whether each of these effects is above the threshold."""
        rows = self.fit.sample.everyone
        rounding = 1e-9 * std(rows.y, rows.weights)  # so that a null effect is not above zero
        return effects > threshold + rounding

    def share_above(self, effects: Array, threshold: float, weights: Array) -> Array:
        """For each key, the share of the units whose effect is above the threshold."""
        return np.asarray(mean(self.is_above(effects, threshold).T, self.counted(weights)))


# Each unit's own effects


def unit_replicates(resampler: Resampler, draws: UnitDraws) -> Array:
    """The draws of every cell's effects, (draws, cells, keys): as many as fit in memory."""
    representatives = np.unique(draws.cell, return_index=True)[1]
    keys, cells = draws.keys, len(representatives)
    most_draws = max(_MOST_KEPT // (cells * len(keys)), _FEWEST_DRAWS)
    runs = min(resampler.scheme.runs, most_draws)
    if runs < 2:
        return np.empty((0, cells, len(keys)))
    noises = max(min(math.ceil(_ENOUGH_DRAWS / runs), most_draws // runs), 1)
    function = partial(_draws_of_cells, draws, representatives, noises, resampler.deviation_scale())

    width = noises * cells * len(keys)
    values = resampler.evaluate(partial(as_vector, function, keys), width, "units()", runs).values
    failed = np.isnan(values[:, 0])
    if failed.any():  # indexing copies, which would double the memory
        values = values[~failed]
    return values.reshape(-1, cells, len(keys))


def _draws_of_cells(
    draws: UnitDraws, representatives: Array, count: int, kappa: float, weights: Array
) -> Estimate:
    """In one replicate, `count` draws of each cell's effects. Each has one representative unit."""
    model, rng = draws.refit(weights), draws.replicate_rng(weights)
    columns = []
    for point in rng.random((count, draws.dimension)):
        centre, change = draws.at_replicate(model, weights, point, rng)
        drawn = centre + kappa * change - draws.own_noise(rng)
        columns.append(drawn[:, representatives])
    return Estimate(dict(zip(draws.keys, np.hstack(columns), strict=True)))


# The share of the units above a threshold


@dataclass(frozen=True)
class ShareStatistic:
    """The share of the units above a threshold, as a function of the rows' weights.

    There is one share for each key and each of the `draws`, which differ in their rank
    correlations.
    """

    draws: Sequence[UnitDraws]
    threshold: float
    point: Array  # (draws, keys), of the fit

    @classmethod
    def of(cls, draws: Sequence[UnitDraws], threshold: float, passes: int) -> Self:
        """The statistic, with estimates that average over `passes` draws of the noise."""
        weights, point = draws[0].fit.sample.weights, []
        for each in draws:
            found = [each.share_above(d, threshold, weights) for d in each.passes(passes)]
            point.append(np.mean(found, axis=0))
        return cls(draws, threshold, np.array(point))

    def by_key(self, values: Array) -> Values:
        """The columns of an array (any, keys), as a dict by key."""
        return dict(zip(self.draws[0].keys, values.T, strict=True))

    def replicates(self, weights: Array) -> Iterator[tuple[Array, Array, Array]]:
        """For each of the draws: the replicate's shares (keys,), centres and changes."""
        model = self.draws[0].refit(weights)
        for draws, point in zip(self.draws, self.point, strict=True):
            rng = draws.replicate_rng(weights)
            centre, change = draws.at_replicate(model, weights, draws.common_noise(rng), rng)
            # The simulation error is in both terms of the difference, and so cancels.
            after = draws.share_above(centre + change, self.threshold, weights)
            before = draws.share_above(centre, self.threshold, draws.fit.sample.weights)
            yield (point + after - before).clip(0, 1), centre, change

    def __call__(self, weights: Array) -> Estimate:
        return Estimate(self.by_key(np.array([each for each, _, _ in self.replicates(weights)])))


def infer_shares(
    resampler: Resampler, shares: ShareStatistic, title: str
) -> tuple[Inference, list[ShareBounds]]:
    """The shares of the units above a threshold, with their draws, and the bounds on each.

    One pass gives both: each replicate returns a share, and then which units are above, as bits.
    """
    draws, runs, estimates = shares.draws[0], resampler.scheme.runs, shares.point.size
    statistic = statistic_of(shares, shares.by_key(shares.point))
    if runs < 2:
        return resampler.infer(statistic, title), [ShareBounds(*np.empty((3, 0)))] * estimates

    most_units = _UNITS_IN_A_WORD * max(_MOST_KEPT // (runs * estimates), 1)
    units, scale = evenly_spaced(len(draws.cell), most_units), resampler.deviation_scale()
    function = partial(_shares_and_indicators, shares, units, scale)
    width = estimates * (1 + _words_for(units))
    replicates = resampler.evaluate(partial(as_vector, function, draws.keys), width, title)

    by_key = replicates.values.reshape(runs, len(shares.draws), -1, len(draws.keys))
    values = by_key.swapaxes(2, 3).reshape(runs, estimates, -1)
    of_shares, bits = values[:, :, 0].copy(), values[:, :, 1:]
    succeeded = np.flatnonzero(np.isfinite(of_shares[:, 0])).tolist()
    times_above = np.zeros((estimates, len(units)), dtype=np.intp)
    for replicate in succeeded:
        times_above += _unpacked(bits[replicate], len(units))

    in_sample = draws.counted(resampler.sample.weights)[units]
    in_replicates = (draws.counted(resampler.weights(each))[units] for each in succeeded)
    bounds = share_bounds(times_above, in_sample, in_replicates, len(succeeded), scale)
    return resampler.infer(statistic, title, replace(replicates, values=of_shares)), bounds


def _shares_and_indicators(
    shares: ShareStatistic, units: Array, kappa: float, weights: Array
) -> Estimate:
    """In one replicate, for each of the draws: the share, then the `units`' indicators as bits.

    A unit's indicator is whether its draw, centre + kappa change, is above the threshold.
    """
    draws, rows = shares.draws[0], []
    bits = np.zeros((len(draws.keys), _words_for(units) * _UNITS_IN_A_WORD), dtype=bool)
    for share, centre, change in shares.replicates(weights):
        above = draws.is_above(centre + kappa * change, shares.threshold)
        bits[:, : len(units)] = above[:, units]
        rows += [share, np.packbits(bits, axis=1).view(np.uint32).T]
    return Estimate(shares.by_key(np.vstack(rows)))


def _words_for(units: Array) -> int:
    """The number of integers that hold one bit for each of these units."""
    return math.ceil(len(units) / _UNITS_IN_A_WORD)


def _unpacked(words: Array, count: int) -> Array:
    """The indicators (estimates, count) that are packed in these words (estimates, words)."""
    as_bytes = np.ascontiguousarray(words, dtype=np.uint32).view(np.uint8)
    return np.unpackbits(as_bytes, axis=1, count=count)


# A learner's error, from half-samples


def _half_sample_models(fit: Fit) -> list[StructuralModel]:
    """Return the fit's model, and the same with its learners fitted to each half of their rows."""
    fits: dict[Level, list[FittedLearner]] = {}
    done: dict[OutcomeModel, list[FittedLearner]] = {}  # levels may share one learner
    for level, model in fit.estimator.outcome_models.items():
        assert model.learner
        if model not in done:
            done[model] = _on_halves(model.learner, sharing.fitted_on(fit.sample, level)[0])
        fits[level] = done[model]
    by_half = [dict(zip(fits, means, strict=True)) for means in zip(*fits.values(), strict=True)]
    return [fit.model, *(fit.with_means(means).model for means in by_half)]


def _on_halves(learner: FittedLearner, group: Group) -> list[FittedLearner]:
    """Return the learner fitted to each half. A half that is too small keeps the whole fit."""
    columns, fits = group.by_row(), []
    for half in _halves(group):
        fits.append(learner)
        training = take(columns, half), group.y[half], group.weights[half]
        with suppress(MediationError):
            if half.any():
                fits[-1] = learner.fit(
                    learner.estimator, learner.model_matrix, learner.sample, *training
                )
    return fits


def _halves(group: Group) -> Iterator[Array]:
    """Yield masks (rows,) of random halves of a group, in which clusters are kept whole."""
    rng, rows = np.random.default_rng(0), len(group.y)
    clusters = np.arange(rows) if group.clusters is None else group.clusters
    # Drawn at their first rows, so that the clusters' codes cannot set the halves.
    _, first_row, cluster = np.unique(clusters, return_index=True, return_inverse=True)
    for _ in range(_SPLITS):
        numbers = rng.random(rows)[first_row]
        half = (numbers < np.median(numbers))[cluster]
        yield from (half, ~half)
