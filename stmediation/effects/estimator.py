"""The transport estimator: from row weights to the effects.

Under any weights it fits the transport and each group's outcome model mu. The value of a world is
the mean of mu at the units' variables in that world, and each effect is a contrast of those
values. A population of two groups gets their effects' weighted mean.
"""

from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial
from typing import Any, Self, TypeAlias

import numpy as np

from stmediation.arrays import Array, mean
from stmediation.data.sample import Level, Sample
from stmediation.effects.attribution import Decomposition
from stmediation.effects.doses import DoseModel, DoseOverlap
from stmediation.effects.estimands import Estimand, Estimate, Values, with_share
from stmediation.effects.flexible import Predict
from stmediation.effects.options import Options
from stmediation.effects.outcome import OutcomeModel, prepare_outcomes
from stmediation.effects.trimming import Overlap, OverlapModel
from stmediation.errors import EstimationError
from stmediation.progress import step
from stmediation.transport.options import prepare_transport
from stmediation.transport.ties import Ties, Units
from stmediation.transport.worlds import Counterfactuals, Transport, World

Split: TypeAlias = Mapping[Level, Decomposition]  # for each group of the population


@dataclass(frozen=True)
class TransportEstimator:
    """Every model, with its form settled. `ties` and what follows have the population's groups."""

    sample: Sample
    options: Options
    transport: Transport
    outcomes: Mapping[Level, OutcomeModel]
    overlap: OverlapModel | DoseModel
    ties: Mapping[Level, Ties]
    splits: Sequence[Split]  # for each pair of levels
    estimands: Mapping[Level, Estimand]  # what is estimated, which is at first all of those
    guarded: Sequence[Split]  # the splits whose overlap trim= looks at
    subgroups: Array | None = None  # (subgroups, rows) masks, each of which gets its own effects

    @classmethod
    def tune(cls, sample: Sample, options: Options) -> Self:
        """Choose each model's form on the whole sample."""
        transport = prepare_transport(options.transport, sample)
        with step(sample.outcome.name):
            outcomes = prepare_outcomes(options.outcome, sample)
        overlap = DoseModel(sample) if sample.continuous else OverlapModel(sample)
        ties = {k: Ties(k, sample.groups[k], sample) for k in sample.levels(options.population)}
        splits = {prefix: _split(view, options) for prefix, view in sample.views.items()}
        estimands = {k: Estimand.joined({p: each[k] for p, each in splits.items()}) for k in ties}
        every = list(splits.values())
        return cls(sample, options, transport, outcomes, overlap, ties, every, estimands, every)

    @property
    def decompositions(self) -> Split:
        """The split of the sample's first pair."""
        return self.splits[0]

    def comparing(self, control: Level, treated: Level) -> Self:
        """The same models and population, for one pair of levels."""
        view, pairs = self.sample.comparing(control, treated), list(self.sample.pairs.values())
        known = view.pair in pairs
        split = self.splits[pairs.index(view.pair)] if known else _split(view, self.options)
        return replace(self, sample=view, splits=[split], estimands=split)

    def __call__(self, weights: Array) -> Estimate:
        return Fit(self, weights).estimate


def _split(sample: Sample, options: Options) -> Split:
    """By default a group is its own reference. One outside the pair takes that of its side."""

    def reference(level: Level) -> Level:
        side = options.reference or ("control" if level in sample.levels("control") else "treated")
        own = level in sample.pair and not options.reference
        return level if own else sample.pair[side == "treated"]

    build = cache(partial(Decomposition, sample, attribution=options.attribution))
    return {level: build(reference(level)) for level in sample.levels(options.population)}


class Fit:
    """An estimator under row weights, by default the sampling weights: its state and effects."""

    def __init__(self, estimator: TransportEstimator, weights: Array | None = None) -> None:
        self.estimator, self.sample, self.options = estimator, estimator.sample, estimator.options
        self._weights = weights = self.sample.weights if weights is None else weights
        rows = self.sample.rows
        self.move = estimator.transport.fit(weights)
        self.population = {
            k: self.move(Units(ties, weights[rows[k]])) for k, ties in estimator.ties.items()
        }
        self.kept = {level: self._kept(moved) for level, moved in self.population.items()}

    def _for(self, estimator: TransportEstimator) -> "Fit":
        fit = copy(self)
        fit._fitted = self._fitted
        fit.estimator, fit.sample = estimator, estimator.sample
        vars(fit).pop("estimate", None)
        return fit

    def of(self, estimands: Mapping[Level, Estimand]) -> "Fit":
        """The same fitted models, for other effects."""
        return self._for(replace(self.estimator, estimands=estimands))

    def comparing(self, control: Level, treated: Level) -> "Fit":
        """The same fitted models, for one pair of levels."""
        return self._for(self.estimator.comparing(control, treated))

    @property
    def views(self) -> dict[str, "Fit"]:
        """By its labels' prefix, the fit of each pair."""
        if not self.sample.several:
            return {"": self}
        return {prefix: self.comparing(*pair) for prefix, pair in self.sample.pairs.items()}

    @cached_property
    def _fitted(self) -> dict[Level, tuple[Predict, tuple[str, ...]]]:
        refit = cache(lambda source: source.fit(self._weights))  # once, if the groups share it
        return {level: refit(model.source) for level, model in self.estimator.outcomes.items()}

    @property
    def outcomes(self) -> dict[Level, Predict]:
        return {level: predict for level, (predict, _) in self._fitted.items()}

    @cached_property
    def estimate(self) -> Estimate:
        remarks = dict.fromkeys(each for _, remarks in self._fitted.values() for each in remarks)
        return Estimate(self.effects(self.outcomes), tuple(remarks))

    def check_anyone_left(self) -> None:
        if not any(kept.any() for kept in self.kept.values()):
            raise EstimationError("no unit is left to average over", "Lower trim=.")

    @cached_property
    def overlap(self) -> Overlap | DoseOverlap:
        return self.estimator.overlap.fit(self._weights)

    def counted(self) -> dict[Level, Array]:
        """The weights of the population's units, with zero for those that are trimmed."""
        return {k: moved.units.weights * self.kept[k] for k, moved in self.population.items()}

    def _kept(self, moved: Counterfactuals) -> Array:
        """Which units count in the averages."""
        if not self.options.trim:
            return np.ones(len(moved.units.weights), dtype=bool)
        scores = [
            self.overlap.score(moved, each[moved.units.level]) for each in self.estimator.guarded
        ]
        return np.asarray(np.min(scores, axis=0) >= self.options.trim)

    @property
    def trimmed(self) -> int:
        return sum(int((~kept).sum()) for kept in self.kept.values())

    def unit_effects(self, moved: Counterfactuals) -> Values:
        """By label, each unit's effect."""
        return self.estimator.estimands[moved.units.level].evaluate(
            partial(self._predict, self.outcomes, moved)
        )

    def effects(self, outcomes: Mapping[Level, Predict]) -> Values:
        """The population's effects under these outcome models. An empty subgroup has NaN."""
        self.check_anyone_left()
        totals: Values = {}
        mass: Any = 0.0
        for level, moved in self.population.items():
            weights, masks = moved.units.weights * self.kept[level], self.estimator.subgroups
            if masks is not None:
                weights = weights * _shares(masks[:, self.sample.rows[level]], moved.units)
            value, size = partial(self._value, outcomes, moved, weights), weights.sum(axis=-1)
            mass = mass + size
            for label, effect in self.estimator.estimands[level].evaluate(value).items():
                totals[label] = totals.get(label, 0.0) + effect * size
        mass = np.where(mass == 0, np.nan, mass)
        return with_share({label: total / mass for label, total in totals.items()})

    def _value(
        self,
        outcomes: Mapping[Level, Predict],
        moved: Counterfactuals,
        weights: Array,
        world: World,
    ) -> Any:
        y = self._predict(outcomes, moved, world)
        if weights.ndim == 1:
            return mean(y, weights) if weights[0] or weights.any() else 0.0
        return np.array([mean(y, w) if w.any() else 0.0 for w in weights])

    def _predict(
        self, outcomes: Mapping[Level, Predict], moved: Counterfactuals, world: World
    ) -> Array:
        return outcomes[world.outcome](self.sample.at(world.outcome, moved.walk(world)))


def _shares(masks: Array, units: Units) -> Array:
    """Each subgroup's share of each unit's cell.

    Which of a cell's rows gets which counterfactual is arbitrary, so they all count alike.
    """
    cell = units.group.cell[units.rows]
    sums = [np.bincount(cell, units.weights * mask[units.rows]) for mask in masks]
    return np.asarray(np.array(sums)[:, cell] / np.bincount(cell, units.weights)[cell])
