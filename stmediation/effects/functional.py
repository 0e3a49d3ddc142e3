"""Effects as functionals of the structural model:

    effect = sum over worlds w of c(w) g(T(the units' outcomes in w)).

The coefficients c are the effect's *contrast*, T is a statistic and g is a scale. A subgroup is a
weighting of the units.

By default T is the mean and g the identity. The value of a world is then the units' average of

    mu_a(their mediators in that world, their covariates),

where mu_a is the outcome's expectation under the treatment level a that the world gives it.
`effects.distribution` has the other statistics.

For ratios, g takes the log of the world's mean outcome m, or of its odds:

    log m,    or    log(m / (1 - m)).

So a contrast of two worlds is the log of their ratio, and effects that add up as logs multiply as
ratios. The means are the population's, so no outcome need be rare. For an outcome that codes an
event, m is the event's probability, whatever the two codes are. The proportion mediated is the
indirect share of the difference in means, or in odds. With the treated level as the reference that
is (total - direct) / (total - 1), as in VanderWeele and Vansteelandt (2010).
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from enum import StrEnum
from typing import TypeAlias

import numpy as np
from scipy import special

from stmediation.arrays import TINY, Array
from stmediation.data.treatment import Level
from stmediation.data.variables import Outcome
from stmediation.effects.distribution import Statistics
from stmediation.effects.keys import (
    INDIRECT,
    PROPORTION,
    TOTAL,
    Key,
    Values,
    by_block,
    over_arms,
    over_blocks,
)
from stmediation.errors import EstimationError
from stmediation.inference.intervals import share_of
from stmediation.structural.model import StructuralModel
from stmediation.structural.worlds import Counterfactuals, World
from stmediation.transport.ties import Units

# Contrasts of worlds


Contrast: TypeAlias = Mapping[World, float]  # the coefficient of each world


def summed(*terms: tuple[World, float]) -> dict[World, float]:
    """The contrast with these terms. The coefficients of a repeated world are added."""
    contrast: dict[World, float] = {}
    for world, coefficient in terms:
        contrast[world] = contrast.get(world, 0) + coefficient
    return contrast


class Contrasts:
    """The contrasts of several effects, by key. `shown` names the worlds in tables of units."""

    def __init__(
        self, by_key: Mapping[Key, Contrast], shown: Mapping[str, World] | None = None
    ) -> None:
        self.by_key, self.shown = by_key, shown or {}
        terms: dict[World, list[tuple[Key, float]]] = {}
        for key, contrast in by_key.items():
            for world, coefficient in contrast.items():
                terms.setdefault(world, []).append((key, coefficient))
        # Each world is visited after one that is like it, so that few units change between them.
        # Its labels come one after another, since one prediction gives them all.
        levels = list(dict.fromkeys(world.outcome for world in terms))
        order: dict[World, int] = {}
        for world in sorted(terms, key=lambda each: (levels.index(each.outcome), each.crossed)):
            order.setdefault(world.unlabelled, len(order))
        self._by_world = dict(sorted(terms.items(), key=lambda item: order[item[0].unlabelled]))

    @property
    def visited(self) -> list[World]:
        """The worlds that enter any of the contrasts, in the order of evaluation."""
        return list(self._by_world)

    def for_labels(self, labels: Sequence[object]) -> "Contrasts":
        """The same effects on the probability of each label of the outcome, if it has any."""
        by_key = {}
        for code, label in enumerate(labels):
            for key, contrast in self.by_key.items():
                of_label = {replace(world, label=code): c for world, c in contrast.items()}
                by_key[replace(key, label=str(label))] = of_label
        return Contrasts(by_key) if labels else self

    def evaluate(self, value_of: Callable[[World], Array | float]) -> Values:
        """Each effect, sum of c(w) value_of(w). `value_of` is called once for each world."""
        effects: Values = dict.fromkeys(self.by_key, 0.0)
        for world, terms in self._by_world.items():
            value = value_of(world)
            for key, coefficient in terms:
                effects[key] = effects[key] + coefficient * value
        return effects


# The contrasts of each group of the population. Groups that share an object are evaluated together.
ByGroup: TypeAlias = Mapping[Level, Contrasts]


# Ratios


class Scale(StrEnum):
    """Whether means or odds are divided. Each value is the name of those ratios."""

    MEANS = "ratios of means"
    ODDS = "odds ratios"

    def logarithm(self, means: Array, outcome: Outcome) -> Array:
        """Return g(m), for a world's mean outcome m or for each subgroup's."""
        if outcome.is_event:
            means = (means - outcome.low) / outcome.step
        if self is Scale.ODDS and np.any((means <= 0) | (means >= 1)):
            raise EstimationError(
                "odds need a mean outcome between 0 and 1",
                f"In one world it is {np.ravel(means)[np.nanargmax(np.abs(means - 0.5))]:.3g}. "
                "Use outcome='auto', whose means stay between those, or leave out odds=.",
            )
        if np.any(means <= 0):
            raise EstimationError(
                "a ratio needs a mean outcome that is positive",
                f"In one world it is {np.nanmin(means):.3g}. Use the outcome in levels, not logs "
                "or scores, and outcome='poisson' for a model whose means stay positive.",
            )
        return np.asarray(special.logit(means) if self is Scale.ODDS else np.log(means))


def with_proportion(logarithms: Values, differences: Values) -> Values:
    """Return the log ratios with the proportion mediated, which comes from the `differences`."""
    blocks = by_block(logarithms)
    for block, effects in by_block(differences).items():
        if INDIRECT in effects and TOTAL in effects:
            blocks[block][PROPORTION] = share_of(effects[INDIRECT], effects[TOTAL])
    return over_blocks(blocks)


# The functional, and its averages over the population


@dataclass(frozen=True)
class Functional:
    """The contrasts c, the subgroups, the statistics T and the scale g of some effects.

    `parts` maps groups of the population to their contrasts. These differ between groups when each
    is its own reference, and the parts' effects are then averaged by their total weights. An effect
    has the shape (subgroups, statistics), without any axis that is None.
    """

    parts: Mapping[tuple[Level, ...], Contrasts]
    subgroups: Array | None = None  # (subgroups, rows) masks
    statistics: Statistics | None = None
    scale: Scale | None = None  # if the effects are the logs of ratios


def parts_of(
    arms: Mapping[Level | None, ByGroup], labels: Sequence[object] = ()
) -> dict[tuple[Level, ...], Contrasts]:
    """A functional's `parts`, from the contrasts by treated level and by group.

    Groups with the same contrasts form one part. `labels` are those of a categorical outcome.
    """
    alike: dict[tuple[Contrasts, ...], list[Level]] = {}
    for level in next(iter(arms.values())):
        alike.setdefault(tuple(by_group[level] for by_group in arms.values()), []).append(level)

    parts = {}
    for contrasts, levels in alike.items():
        of_arms = {
            arm: each.for_labels(labels).by_key for arm, each in zip(arms, contrasts, strict=True)
        }
        parts[tuple(levels)] = Contrasts(over_arms(of_arms))
    return parts


def subgroup_shares(masks: Array, units: Units) -> Array:
    """Each subgroup's share of each unit's cell: (subgroups, units), from masks of the rows.

    A cell is a set of identical rows. Which of them gets which counterfactual is arbitrary, so
    each subgroup gets its share of them all.
    """
    cell = units.group.cell[units.rows]
    in_subgroup = np.array([np.bincount(cell, units.weights * mask[units.rows]) for mask in masks])
    return np.asarray(in_subgroup[:, cell] / np.bincount(cell, units.weights)[cell])


def average_effects(
    model: StructuralModel, units: Counterfactuals, contrasts: Contrasts, weights: Array
) -> Values:
    """The effects on the weighted mean outcome. `weights` is (units,) or (subgroups, units).

    A subgroup with no weight among these units gets zero.
    """
    size = np.maximum(weights.sum(axis=-1), TINY)

    averages = {
        world: weights @ expected / size
        for world, expected in model.expected_in(units, contrasts.visited)
    }
    return contrasts.evaluate(averages.__getitem__)


def weighted_over_parts(effects: list[Values], sizes: list[Array]) -> Values:
    """The parts' effects, averaged by their `sizes`. An empty subgroup gets NaN."""
    total = np.where(sum(sizes) == 0, np.nan, sum(sizes))
    shares = [size / total for size in sizes]
    return {
        key: sum(part[key] * share for part, share in zip(effects, shares, strict=True))
        for key in effects[0]
    }
