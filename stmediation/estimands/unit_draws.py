"""Each unit's own effects, under any model and any draw of what the data do not show.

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
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from contextlib import suppress
from copy import copy
from functools import cached_property, partial
from typing import Self

import numpy as np

from stmediation.arrays import Array, mean, std, take
from stmediation.data import sharing
from stmediation.data.sample import Group
from stmediation.data.treatment import Level
from stmediation.effects.estimator import Fit
from stmediation.effects.functional import Contrasts
from stmediation.effects.replicates import surrogate
from stmediation.errors import MediationError
from stmediation.inference.resampler import Resampler
from stmediation.inference.runner import Evaluation, ReplicateJob, run
from stmediation.regression.learners import FittedLearner
from stmediation.structural.dependence import (
    OWN_EFFECT,
    PER_NODE,
    DrawnUnits,
    Noise,
    place,
    recorrelated,
)
from stmediation.structural.model import StructuralModel
from stmediation.structural.outcome_models import OutcomeModel
from stmediation.structural.worlds import MovedGroup, World
from stmediation.transport.coupling import LabelLaw
from stmediation.transport.ties import Ties

MOST_KEPT = 60_000_000  # numbers in the units' replicates, which then take half a gigabyte
_CENTRE = 0.5  # every coordinate of the point of the cube that gives the common random numbers
_PASSES_IN_A_BATCH = 8  # so that a worker's sum is sent back seldom, and the bar still moves
_SPLITS = 4  # each gives two halves, and together they cost as much as the learner's cross-fitting


class EffectsUnder:
    """d(model, N) for one `model`, which was fitted under these `weights`.

    Its evaluations share much. The units' own world is the same under any noise. Their ranks are
    the same under any correlation. And with no ties and a correlation of one, no noise is used.
    """

    def __init__(self, model: StructuralModel, weights: Array) -> None:
        self.model, self.weights = model, weights
        self._in_own_world: dict[tuple[Level, World], Array] = {}
        self._latest: tuple[Noise, list[MovedGroup]] | None = None
        self._known: dict[Hashable, Array] = {}  # by correlations, and whether for any noise

    def __reduce__(self) -> tuple[type[Self], tuple[StructuralModel, Array]]:
        return type(self), (self.model, self.weights)  # a copy's caches start empty

    def __call__(self, draws: "UnitDraws", point: Array) -> Array:
        """The effects (keys, units) under the noise at this point. They must not be altered."""
        for_any_noise, at_centre = (*draws.correlations, "any"), (*draws.correlations, "centre")
        is_centre = bool((point == _CENTRE).all())
        if for_any_noise in self._known:
            return self._known[for_any_noise]
        if is_centre and at_centre in self._known:
            return self._known[at_centre]

        noise, groups = self._placed(draws, point)
        by_group = [
            draws.contrasts[moved.level].evaluate(partial(self._expected, moved))
            for moved in groups
        ]
        effects = np.hstack([np.array(list(found.values())) for found in by_group])
        if not noise.used:
            self._known[for_any_noise] = effects
        elif is_centre:
            self._known[at_centre] = effects
        return effects

    def _placed(self, draws: "UnitDraws", point: Array) -> tuple[Noise, list[MovedGroup]]:
        """The noise at this point, and each group's units under it."""
        latest = self._latest
        if latest is not None and np.array_equal(latest[0].point, point):
            noise, groups = latest[0], [recorrelated(g, draws.correlations) for g in latest[1]]
        else:
            # A new row's noise must not depend on the rows beside it.
            noise = Noise(point, per_row=not draws.new)
            drawn = draws.drawn_units(noise, self.weights)
            groups = [place(self.model, units, draws.correlations) for units in drawn]
        self._latest = noise, groups
        return noise, groups

    def _expected(self, moved: MovedGroup, world: World) -> Array:
        own = moved.level
        if world.outcome != own or world.crossed:
            return self.model.expected(moved, world)
        if (own, world) not in self._in_own_world:
            self._in_own_world[own, world] = self.model.expected(moved, world)
        return self._in_own_world[own, world]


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
        self._of_fit = self._of_surrogate = EffectsUnder(fit.model, fit.sample.weights)
        if self.has_learner:
            self._of_surrogate = EffectsUnder(self._surrogate.model, fit.sample.weights)
        self._half_samples: list[EffectsUnder] = []  # made on first use, and shared by copies
        rows = fit.sample.everyone
        self._rounding = 1e-9 * std(rows.y, rows.weights)  # so that a null effect is not above zero

    def with_correlations(self, correlations: Sequence[float]) -> Self:
        """The same effects, for units whose ranks have these correlations."""
        draws = copy(self)
        draws.correlations = correlations
        return draws

    def drawn_units(self, noise: Noise, weights: Array) -> Iterator[DrawnUnits]:
        """Each group's units under this noise, in a model that has these weights of the rows."""
        for level in self.groups:
            if self.new:
                yield self._new[level].drawn(noise, self.new[level].weights, are_new=True)
            else:
                yield self._population[level].drawn(noise, weights[self.fit.sample.rows[level]])

    def at_estimate(self, point: Array) -> Array:
        """d(fit, N): (keys, units)."""
        return self._of_fit(self, point)

    def refit(self, weights: Array) -> EffectsUnder:
        """The effects in the model under a replicate's weights, with surrogates for learners."""
        equations = self._surrogate.estimator.equations
        return EffectsUnder(equations.fit_for_every_unit(weights), weights)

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
        point = np.full(self.dimension, _CENTRE)
        if self.fit.sample.sharing.imputed:
            point[OWN_EFFECT::PER_NODE] = rng.random(len(self.correlations))
        return point

    def at_replicate(
        self, replicate: EffectsUnder, point: Array, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """A draw's centre, and its change in the replicate. Each is (keys, units)."""
        draws = self._for_one_draw(replicate.model, rng)
        centre = before = self._of_surrogate(draws, point)
        if self.has_learner:
            if not self._half_samples:
                models, weights = _half_sample_models(self.fit), self.fit.sample.weights
                self._half_samples[:] = [EffectsUnder(model, weights) for model in models]
            if rng.random() < 0.5:
                centre = self._half_samples[rng.integers(len(self._half_samples))](draws, point)
        return centre, replicate(draws, point) - before

    def draw(
        self, replicate: EffectsUnder, point: Array, rng: np.random.Generator, kappa: float
    ) -> Array:
        """One draw for the units' intervals: (keys, units)."""
        if math.isclose(kappa, 1) and not self.has_learner:  # then d(fit, N) cancels
            effects = replicate(self._for_one_draw(replicate.model, rng), point)
        else:
            centre, change = self.at_replicate(replicate, point, rng)
            effects = centre + kappa * change
        return effects - self.own_noise(rng)

    def _for_one_draw(self, model: StructuralModel, rng: np.random.Generator) -> Self:
        """Itself or, as often as the model says, a copy whose labels are drawn independently."""
        if not (model.labels_afresh and rng.random() < model.labels_afresh):
            return self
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

    def averaged(
        self, summary: Callable[[Array], Array], passes: int, resampler: Resampler
    ) -> Array:
        """The mean of a vector `summary` of d(fit, N), over so many quasi-random points N.

        With many units that is long work, so it has the resampler's workers and progress bar.
        """
        points = self.points(passes)
        first, second = map(self.at_estimate, points[:2])
        if not self.new and np.array_equal(first, second):  # N has no effect
            return summary(first)
        total = summary(first) + summary(second)

        count = min(math.ceil(passes / _PASSES_IN_A_BATCH), max(MOST_KEPT // len(total), 2))
        batches = np.array_split(points[2:], count)
        job = ReplicateJob(partial(_summed, self, summary), batches.__getitem__)
        sums = run(job, count, len(total), "the ranks", resampler.n_jobs, resampler.progress).values
        for batch, found in zip(batches, sums, strict=True):
            # A point that failed is no replicate to be left out: running it here raises its error.
            total += job.function(batch)[0] if np.isnan(found[0]) else found
        return np.asarray(total / passes)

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
        return effects > threshold + self._rounding

    def share_above(self, effects: Array, threshold: float, weights: Array) -> Array:
        """For each key, the share of the units whose effect is above the threshold."""
        return np.asarray(mean(self.is_above(effects, threshold).T, self.counted(weights)))


def _summed(draws: UnitDraws, summary: Callable[[Array], Array], points: Array) -> Evaluation:
    """The sum of a summary of d(fit, N) over some points N."""
    return np.asarray(sum(summary(draws.at_estimate(point)) for point in points)), ()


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
