"""Draws of each unit's own effects.

A unit's effect d depends on the true model, on its place in each tie, and on how far its ranks
change between worlds. With N a draw of the last two, the estimate is the mean of d(fit, N) over N.
A draw for its interval is

    d(fit, N) + kappa [d(replicate, N) - d(fit, N)],

which for a bootstrap, where kappa is one, is just d(replicate, N). Other schemes have replicates
that lie nearer to the estimate, or further. Their rule for the variance gives kappa.

A learner is not refitted in the replicates. The bracket is then the change in its stand-in, and
the first term is taken from one of the models in `learner_halves`.
"""

import zlib
from collections.abc import Iterator, Mapping, Sequence
from copy import copy
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Self

import numpy as np

from stmediation.arrays import Array, mean, std
from stmediation.data.sample import Group
from stmediation.data.treatment import Level
from stmediation.effects.estimator import Fit
from stmediation.effects.functional import Contrasts
from stmediation.effects.keys import Estimate, Key
from stmediation.effects.learner_bias import surrogate
from stmediation.effects.learner_halves import learners_fits
from stmediation.structural.dependence import OWN_EFFECT, PER_NODE, DrawnUnits, Noise, place
from stmediation.structural.model import StructuralModel
from stmediation.structural.worlds import MovedGroup
from stmediation.transport.coupling import LabelLaw
from stmediation.transport.ties import Ties


class UnitDraws:
    """The effects of the population's units, or of some `new` rows, under any model and noise.

    Each group has its `contrasts`. The units are those of each group in turn.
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
        self._refitted = surrogate(fit)
        self.has_learner = self._refitted is not fit
        self._learners_fits: list[StructuralModel] = []  # made on first use, and shared by copies

    def with_correlations(self, correlations: Sequence[float]) -> Self:
        """The same effects, for units whose ranks have these correlations."""
        draws = copy(self)
        draws.correlations = correlations
        return draws

    def placed(self, model: StructuralModel, weights: Array, point: Array) -> Iterator[MovedGroup]:
        """Each group's units in a model that was fitted with these weights, under one noise."""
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
        for moved in self.placed(model, weights, point):
            found = self.contrasts[moved.level].evaluate(partial(model.expected, moved))
            effects.append(np.array(list(found.values())))
        return np.hstack(effects)

    def at_estimate(self, point: Array) -> Array:
        """d(fit, N): (keys, units)."""
        return self._effects(self.fit.model, self.fit.sample.weights, point)

    def refit(self, weights: Array) -> StructuralModel:
        """The model of the replicate with these weights. A learner's stand-in takes its place."""
        return self._refitted.estimator.equations.fit_for_every_unit(weights)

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
        """A draw of what the rows' own outcomes add to their estimates by chance: (keys, units)."""
        if not self.of_observed_outcome.any():
            return 0.0
        errors = self.fit.model.own_noise(rng)  # (labels, units)
        return np.asarray(
            errors.repeat(len(self.keys) // len(errors), axis=0) * self.of_observed_outcome[:, None]
        )

    def stream(self, weights: Array) -> np.random.Generator:
        """Random numbers that follow from a replicate's weights, and so not from who runs it."""
        factors = (weights / self.fit.sample.weights).astype(np.float32)
        return np.random.default_rng(zlib.crc32(factors.data))

    def lasting_noise(self, rng: np.random.Generator) -> Array:
        """A noise that is the same in every replicate.

        An imputed row's own part of the effect is still drawn afresh. The data give only its
        variance, so it is an error in the row's estimate, and has no law to average over.
        """
        point = np.full(self.dimension, 0.5)
        if self.fit.sample.sharing.imputed:
            point[OWN_EFFECT::PER_NODE] = rng.random(len(self.correlations))
        return point

    def at_replicate(
        self, model: StructuralModel, weights: Array, point: Array, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """Under one noise: a draw's centre, and its change in the model that these weights gave."""
        sample, draws = self.fit.sample, self
        if model.labels_afresh and rng.random() < model.labels_afresh:
            draws = self._with_labels_afresh()
        centre = before = draws._effects(self._refitted.model, sample.weights, point)
        if self.has_learner:
            if not self._learners_fits:
                self._learners_fits += learners_fits(self.fit)
            if rng.random() < 0.5:
                chosen = self._learners_fits[rng.integers(len(self._learners_fits))]
                centre = draws._effects(chosen, sample.weights, point)
        return centre, draws._effects(model, weights, point) - before

    def _with_labels_afresh(self) -> Self:
        """The same, with every label drawn regardless of the unit's own."""
        control = self.fit.sample.pair.control
        are_labels = [isinstance(n.laws[control], LabelLaw) for n in self.fit.model.mediators.nodes]
        correlations = np.array(self.correlations)
        return self.with_correlations(
            np.where(are_labels, correlations.clip(max=0), correlations).tolist()
        )

    def points(self, count: int) -> Array:
        """So many noises, a power of two, that fill the cube evenly (Sobol, 1967)."""
        from scipy.stats import qmc  # which is slow to import

        return np.asarray(qmc.Sobol(self.dimension, scramble=False).random(count) + 0.5 / count)

    def passes(self, count: int) -> Iterator[Array]:
        """d(fit, N) at those noises. If nothing about the units is unknown, it is given once."""
        first, second, *others = self.points(count)
        effects, again = self.at_estimate(first), self.at_estimate(second)
        yield effects
        if self.new or not np.array_equal(effects, again):
            yield again
            yield from map(self.at_estimate, others)

    def counted(self, weights: Array) -> Array:
        """From weights of the sample's rows, those of the units, with zero for the trimmed."""
        if self.new:
            return np.concatenate([group.weights for group in self.new.values()])
        rows, kept = self.fit.sample.rows, self.fit.kept
        return np.concatenate([weights[rows[level]] * kept[level] for level in self.groups])

    @property
    def cell(self) -> Array:
        """Each unit's cell, numbered over all the groups. A cell's units are alike."""
        starts = np.cumsum([0, *(len(group.counts) for group in self.groups.values())])
        pairs = zip(self.groups.values(), starts, strict=False)
        return np.concatenate([group.cell + start for group, start in pairs])

    def is_above(self, effects: Array, threshold: float) -> Array:
        """Whether each of these effects is above the threshold."""
        rows = self.fit.sample.everyone
        rounding = 1e-9 * std(rows.y, rows.weights)  # a unit that does not move is at zero
        return effects > threshold + rounding

    def share_above(self, effects: Array, threshold: float, weights: Array) -> Array:
        """For each key, the share of the units whose effect is above the threshold."""
        return np.asarray(mean(self.is_above(effects, threshold).T, self.counted(weights)))


@dataclass(frozen=True)
class Intervals:
    """On any replicate: for each key, `count` draws for each cell."""

    draws: UnitDraws
    representatives: Array  # one unit of each cell
    count: int
    kappa: float

    def __call__(self, weights: Array) -> Estimate:
        draws, columns = self.draws, []
        model, rng = draws.refit(weights), draws.stream(weights)
        for point in rng.random((self.count, draws.dimension)):
            centre, change = draws.at_replicate(model, weights, point, rng)
            drawn = centre + self.kappa * change - draws.own_noise(rng)
            columns.append(drawn[:, self.representatives])
        values: dict[Key, Array] = dict(zip(draws.keys, np.hstack(columns), strict=True))
        return Estimate(values)
