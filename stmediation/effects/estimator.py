"""The plug-in estimator: from weights of the rows to the effects.

Under any weights it fits the structural model, places the population's units in it, and evaluates a
functional. The estimate is that at the sampling weights, and a replicate is that at a resample's.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial
from typing import Self, TypeAlias

import numpy as np

from stmediation.arrays import TINY, Array, mean
from stmediation.data.needs import Offer
from stmediation.data.sample import Sample
from stmediation.data.treatment import Level, Pair
from stmediation.effects.attribution import Decomposition
from stmediation.effects.distribution import CounterfactualOutcomes, Statistics
from stmediation.effects.functional import (
    Functional,
    Scale,
    average_effects,
    parts_of,
    subgroup_shares,
    weighted_over_parts,
    with_proportion,
)
from stmediation.effects.keys import Estimate, Values, with_share
from stmediation.effects.options import Options
from stmediation.effects.propensity import (
    DosePropensity,
    DosePropensityModel,
    GroupPropensity,
    GroupPropensityModel,
)
from stmediation.errors import EstimationError
from stmediation.identification.base import Identification
from stmediation.regression.fitted_odds import FittedOdds, gathering_odds
from stmediation.structural.model import Equations, StructuralModel
from stmediation.structural.outcome import OutcomeNode
from stmediation.structural.outcome_models import OutcomeModel, Predict
from stmediation.structural.worlds import Counterfactuals, MovedGroup, World, as_population
from stmediation.transport.options import Option
from stmediation.transport.ties import Ties, Units

Split: TypeAlias = Mapping[Level, Decomposition]  # for each group of the population


def _split(sample: Sample, pair: Pair, population: str, options: Options) -> Split:
    """For each group of the population, the decomposition of one pair's total effect.

    By default a group's reference level is its own. A group outside the pair takes the pair's
    control level if it is the control group, and otherwise the pair's treated level.
    """
    decomposition = cache(partial(Decomposition, sample, pair, attribution=options.attribution))
    split = {}
    for level in sample.treatment.population(population):
        if level in pair.levels and not options.reference:
            split[level] = decomposition(level)
        else:
            own_side = "control" if level in sample.treatment.population("control") else "treated"
            side = options.reference or own_side
            split[level] = decomposition(pair.control if side == "control" else pair.treated)
    return split


@dataclass(frozen=True)
class Estimator:
    """The tuned models, the population and the functional, which no replicate changes."""

    sample: Sample
    identification: Identification
    options: Options
    equations: Equations
    propensity: GroupPropensityModel | DosePropensityModel
    population: Mapping[Level, Ties]  # the rows that are moved and averaged over
    rows: Mapping[Level, slice | Array]  # where each part of that is in the sample
    splits: Mapping[tuple[Level, Level], Split]  # by pair of levels; trim= uses them all
    functional: Functional  # what is estimated: by default, the natural effects
    odds: FittedOdds  # the propensity scores that the equations' tuning fitted
    asked: bool = False  # whether an estimand has replaced that default

    @classmethod
    def tune(cls, sample: Sample, identification: Identification, options: Options) -> Self:
        """Choose each model's terms and penalties, once, on the whole sample."""
        options = options.settled(identification, sample)
        with gathering_odds() as odds:
            equations = identification.equations(sample, options.transport, options.outcome)
        propensity = (
            GroupPropensityModel(sample) if sample.both_observed else DosePropensityModel(sample)
        )
        population_name = options.population_under(identification)
        levels, pairs = sample.treatment.population(population_name), sample.treatment.pairs
        population = {level: Ties(level, sample.groups[level], sample) for level in levels}
        splits = {pair.levels: _split(sample, pair, population_name, options) for pair in pairs}
        arms = {pair.arm: splits[pair.levels] for pair in pairs}
        functional = Functional(parts_of(arms, sample.graph.outcome.labels))
        return cls(
            sample,
            identification,
            options,
            equations,
            propensity,
            population,
            sample.rows,
            splits,
            functional,
            odds,
        )

    def __call__(self, weights: Array) -> Estimate:
        return Fit(self, weights).estimate

    @property
    def population_name(self) -> str:
        """Which units the effects are averaged over: "control", "treated" or "all"."""
        return self.options.population_under(self.identification)

    @cached_property
    def split(self) -> Split:
        """For each group of the population, the decomposition of the first pair's total effect."""
        pair = self.sample.pair
        return self.splits.get(pair.levels) or _split(
            self.sample, pair, self.population_name, self.options
        )

    @property
    def outcome_models(self) -> Mapping[Level, OutcomeModel]:
        """Each level's outcome model."""
        return self.equations.outcome.models

    def comparing(self, control: Level, treated: Level) -> Self:
        """The same models and population, for the natural effects of one pair of levels."""
        view = replace(self, sample=self.sample.comparing(control, treated))
        parts = parts_of({None: view.split}, self.sample.graph.outcome.labels)
        return replace(view, functional=Functional(parts), asked=False)

    def with_transport(self, option: Option, sample: Sample | None = None) -> Self:
        """A copy whose mediators use this transport method, and `sample`'s DAG if it is given."""
        mediators = self.identification.mediators(sample or self.sample, option)
        return replace(self, equations=replace(self.equations, mediators=mediators))

    def asking(self, functional: Functional) -> Self:
        """A copy that estimates another functional with the same models.

        Rows with identical variables are assigned their counterfactuals in the frame's order. A
        distributional statistic would depend on how that order pairs counterfactuals with outcomes.
        So for such a statistic the tied rows are sorted by outcome, and the counterfactuals spread
        evenly along it.
        """
        population = self.population
        if functional.statistics is not None:
            population = {}
            for level, ties in self.population.items():
                by_outcome = replace(ties.group, position=np.arange(len(ties.group.cell)))
                population[level] = Ties(level, by_outcome, self.sample)
        return replace(self, population=population, functional=functional, asked=True)


class Fit:
    """An estimator under some weights of the rows, by default the sampling weights.

    `model` is the structural model, fitted under those weights unless it is given. `groups` has the
    population's units, and `kept` marks those that trimming leaves in the averages. With `like`,
    the units and the propensity scores of that fit are reused.
    """

    def __init__(
        self,
        estimator: Estimator,
        weights: Array | None = None,
        model: StructuralModel | None = None,
        *,
        like: "Fit | None" = None,
    ) -> None:
        self.estimator, self.sample, self.options = estimator, estimator.sample, estimator.options
        self.identification = estimator.identification
        self._weights = self.sample.weights if weights is None else weights
        self.model = model or estimator.equations.fit(self._weights)
        self._propensities: list[GroupPropensity | DosePropensity] = (
            like._propensities if like else []
        )

        self.groups: dict[Level, MovedGroup]
        self.kept: dict[Level, Array]
        if like and like.estimator.population is estimator.population:
            self.groups, self.kept = like.groups, like.kept
        else:
            self.groups = {level: self._placed(level) for level in estimator.population}
            self.kept = {level: self._kept(group) for level, group in self.groups.items()}

    @property
    def offer(self) -> Offer:
        """What this fit can answer."""
        return self.identification.offer(self.sample)

    def _placed(self, level: Level) -> MovedGroup:
        ties, rows = self.estimator.population[level], self.estimator.rows[level]
        return self.model.mediators.place(Units(ties, self._weights[rows]))

    def _kept(self, group: MovedGroup) -> Array:
        if not self.options.trim:
            return np.ones(len(group.weights), dtype=bool)
        return np.asarray(self._trim_scores(group) >= self.options.trim)

    def _trim_scores(self, group: MovedGroup) -> Array:
        """Each unit's least propensity over all pairs of levels, so that all trim alike."""
        splits = self.estimator.splits.values()
        scores = [self.propensity.score(group, split[group.level]) for split in splits]
        return np.asarray(np.min(scores, axis=0))

    def share_kept_by(self, trim: float) -> float:
        """The share of the population that this value of trim= would leave in the averages."""
        groups = self.groups.values()
        is_kept = np.concatenate([self._trim_scores(group) >= trim for group in groups])
        return float(mean(is_kept, np.concatenate([group.weights for group in groups])))

    def asking(self, functional: Functional) -> "Fit":
        """The same fitted model, set to estimate another functional."""
        return Fit(self.estimator.asking(functional), self._weights, self.model, like=self)

    def comparing(self, control: Level, treated: Level) -> "Fit":
        """The same fitted model, for the natural effects of one pair of levels."""
        return Fit(self.estimator.comparing(control, treated), self._weights, self.model, like=self)

    def with_means(self, means: Mapping[Level, Predict]) -> "Fit":
        """The same units and transport, with other functions as the outcome's means."""
        return self.with_outcome(OutcomeNode(self.model.outcome.equation, self._weights, means))

    def with_outcome(self, outcome: OutcomeNode) -> "Fit":
        """The same units and transport, with another fit of the outcome."""
        return Fit(self.estimator, self._weights, replace(self.model, outcome=outcome), like=self)

    @cached_property
    def views(self) -> dict[Level | None, "Fit"]:
        """The fit restricted to each pair of levels, keyed by the pair's arm."""
        pairs = self.sample.treatment.pairs
        if pairs[0].arm is None and not self.estimator.asked:
            return {pairs[0].arm: self}
        return {pair.arm: self.comparing(*pair.levels) for pair in pairs}

    @cached_property
    def events(self) -> dict[str | None, "Fit"]:
        """For a categorical outcome, the first pair's fit to each binary event, by its name.

        Any other outcome gives this fit itself, under the key None.
        """
        if not self.model.outcome.events:
            return {None: self}
        events: dict[str | None, Fit] = {}
        for name, node in self.model.outcome.events.items():
            equations = replace(self.estimator.equations, outcome=node.equation)
            estimator = replace(self.estimator, sample=node.equation.sample, equations=equations)
            estimator = estimator.comparing(*self.sample.pair.levels)
            model = replace(self.model, outcome=node)
            events[name] = Fit(estimator, self._weights, model, like=self)
        return events

    @property
    def propensity(self) -> GroupPropensity | DosePropensity:
        """The propensity score of the groups or of the dose. It is fitted on first use."""
        if not self._propensities:
            self._propensities.append(self.estimator.propensity.fit(self._weights))
        return self._propensities[0]

    @cached_property
    def outcomes(self) -> CounterfactualOutcomes:
        """The counterfactual outcomes of the population's units, as a function of the world."""
        return CounterfactualOutcomes(self.model, self.groups, self._weights)

    @property
    def trimmed(self) -> int:
        """The number of units that trimming leaves out."""
        return sum(int((~kept).sum()) for kept in self.kept.values())

    def counted(self) -> dict[Level, Array]:
        """The weights of each group's units, with zero for those that are trimmed."""
        if not any(kept.any() for kept in self.kept.values()):
            raise EstimationError("no unit is left to average over", "Lower trim=.")
        return {level: group.weights * self.kept[level] for level, group in self.groups.items()}

    def unit_effects(self, group: MovedGroup) -> Values:
        """Each unit's natural effects, for the first pair of levels."""
        return self.estimator.split[group.level].evaluate(partial(self.model.expected, group))

    @cached_property
    def estimate(self) -> Estimate:
        """The value of the estimator's functional."""
        functional = self.estimator.functional
        if functional.statistics is not None:
            effects = self._on_statistics(functional.statistics)
        elif functional.scale is not None:
            effects = self._on_scale(functional.scale)
        else:
            effects = self._on_means()
        return Estimate(with_share(effects), self.model.outcome.remarks)

    def _averaging_weights(self, units: Mapping[Level, Units]) -> dict[Level, Array]:
        """Each group's weights in the averages: (units,), or (subgroups, units)."""
        weights, masks = self.counted(), self.estimator.functional.subgroups
        if masks is None:
            return weights
        return {
            level: own * subgroup_shares(masks[:, self.estimator.rows[level]], units[level])
            for level, own in weights.items()
        }

    def _weights_of_units(self) -> dict[Level, Array]:
        return self._averaging_weights({level: group.units for level, group in self.groups.items()})

    def summed_over_units(self, term: Callable[[Counterfactuals, Array, World], Array]) -> Values:
        """The effects' contrasts of any `term`, in place of a world's mean outcome.

        It is given some units, their shares of the population, and a world. The shares are (units,)
        or (subgroups, units).
        """
        weights = self._weights_of_units()
        size = _concatenated(weights, list(self.groups)).sum(axis=-1, keepdims=True)
        parts = []
        for levels, contrasts in self.estimator.functional.parts.items():
            units = as_population([self.groups[level] for level in levels])
            shares = _concatenated(weights, levels) / np.maximum(size, TINY)
            parts.append(contrasts.evaluate(partial(term, units, shares)))
        return {key: sum(part[key] for part in parts) for key in parts[0]}

    def _on_means(self) -> Values:
        """The effects as differences in the mean outcome."""
        weights = self._weights_of_units()
        effects, sizes = [], []
        for levels, contrasts in self.estimator.functional.parts.items():
            units = as_population([self.groups[level] for level in levels])
            own = _concatenated(weights, levels)
            effects.append(average_effects(self.model, units, contrasts, own))
            sizes.append(own.sum(axis=-1))
        return weighted_over_parts(effects, sizes)

    def _on_scale(self, scale: Scale) -> Values:
        """The effects as log ratios of the population's means or odds."""
        weights = self._weights_of_units()
        units, everyone = (
            as_population(list(self.groups.values())),
            _concatenated(weights, list(self.groups)),
        )
        size = everyone.sum(axis=-1)
        size = np.where(size > 0, size, np.nan)  # a resample may lose a subgroup

        parts = self.estimator.functional.parts
        worlds = list(dict.fromkeys(world for each in parts.values() for world in each.visited))
        means = {world: everyone @ x / size for world, x in self.model.expected_in(units, worlds)}

        @cache
        def logarithm(world: World) -> Array:
            return scale.logarithm(means[world], self.sample.graph.outcome)

        sizes = [_concatenated(weights, levels).sum(axis=-1) for levels in parts]
        logarithms, differences = (
            weighted_over_parts([each.evaluate(value_of) for each in parts.values()], sizes)
            for value_of in (logarithm, lambda world: np.exp(logarithm(world)))
        )
        return with_proportion(logarithms, differences)

    def _on_statistics(self, statistics: Statistics) -> Values:
        """The effects on statistics of the population's outcome distribution."""
        weights = self._averaging_weights(self.outcomes.units)
        everyone = _concatenated(weights, list(self.groups))

        @cache
        def value_of(world: World) -> Array:
            return self.outcomes.statistics(world, everyone, statistics)

        parts = self.estimator.functional.parts
        effects = weighted_over_parts(
            [contrasts.evaluate(value_of) for contrasts in parts.values()],
            [_concatenated(weights, levels).sum(axis=-1, keepdims=True) for levels in parts],
        )

        is_mean = statistics.are(mean)
        if not is_mean.any():
            return effects
        # Calibration matches the model's mean only roughly if outcomes are tied, so use that mean.
        means = self._on_means()
        return {
            key: np.where(is_mean, np.expand_dims(means[key], -1), effects[key]) for key in means
        }


def _concatenated(weights: Mapping[Level, Array], levels: Sequence[Level]) -> Array:
    """The weights of these groups' units, one group after another."""
    return np.concatenate([weights[level] for level in levels], axis=-1)
