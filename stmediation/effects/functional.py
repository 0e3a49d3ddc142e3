"""An effect is a functional of the structural model:

    effect = sum over worlds w of c(w) T(the units' outcomes in w).

The coefficients c are its *contrast*, and T is a statistic, by default the mean, on some scale.
A subgroup is a weighting of the units.

Effects as ratios. The value of a world is the log of its mean outcome m, or of its odds,

    log m,    or    log(m / (1 - m)).

So a contrast of two worlds is the log of their ratio, and effects that add up as logs multiply as
ratios. The means are the population's, so no outcome need be rare. The proportion mediated is
the indirect share of the difference in means, or in odds. With the treated level as the reference
that is (total - direct) / (total - 1), as in VanderWeele and Vansteelandt (2010).

For an outcome that codes an event, m is the event's probability, whatever the two codes are.

Effects on the mean. The value of a world is the units' average of

mu_g(their mediators in that world, their covariates),

where mu_g is the outcome's expectation under the level g that the world gives it.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from enum import StrEnum
from typing import Any, TypeAlias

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


class Scale(StrEnum):
    """Whether means or odds are divided. Each value is the name of those ratios."""

    MEANS = "ratios of means"
    ODDS = "odds ratios"

    def logarithm(self, means: Any, outcome: Outcome) -> Any:
        """Return the value of a world that has these means: one, or one for each subgroup."""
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
        return special.logit(means) if self is Scale.ODDS else np.log(means)


def with_proportion(logarithms: Values, differences: Values) -> Values:
    """Return the log ratios with each proportion mediated, from the same effects as differences."""
    blocks = by_block(logarithms)
    for block, effects in by_block(differences).items():
        if INDIRECT in effects and TOTAL in effects:
            blocks[block][PROPORTION] = share_of(effects[INDIRECT], effects[TOTAL])
    return over_blocks(blocks)


Contrast: TypeAlias = Mapping[World, float]  # the coefficient of each world


def summed(*terms: tuple[World, float]) -> dict[World, float]:
    """The contrast with these coefficients. A world may come twice."""
    contrast: dict[World, float] = {}
    for world, coefficient in terms:
        contrast[world] = contrast.get(world, 0) + coefficient
    return contrast


class Contrasts:
    """The contrast of each of some effects. `shown` names the worlds that tables of units show."""

    def __init__(
        self, by_key: Mapping[Key, Contrast], shown: Mapping[str, World] | None = None
    ) -> None:
        self.by_key, self.shown = by_key, shown or {}
        terms: dict[World, list[tuple[Key, float]]] = {}
        for key, contrast in by_key.items():
            for world, coefficient in contrast.items():
                terms.setdefault(world, []).append((key, coefficient))
        # A world's labels are visited one after another, since one prediction serves them all.
        order: dict[World, int] = {}
        for world in terms:
            order.setdefault(world.unlabelled, len(order))
        self._by_world = dict(sorted(terms.items(), key=lambda item: order[item[0].unlabelled]))

    @property
    def visited(self) -> list[World]:
        """The worlds that it visits."""
        return list(self._by_world)

    def for_labels(self, labels: Sequence[Any]) -> "Contrasts":
        """The same effects on each of an outcome's labels. With none, the same contrasts."""
        by_key = {}
        for code, label in enumerate(labels):
            for key, contrast in self.by_key.items():
                of_label = {replace(world, label=code): c for world, c in contrast.items()}
                by_key[replace(key, label=str(label))] = of_label
        return Contrasts(by_key) if labels else self

    def evaluate(self, value_of: Callable[[World], Any]) -> Values:
        """The effects, given the value of any world. Each world is visited once."""
        effects: Values = dict.fromkeys(self.by_key, 0.0)
        for world, terms in self._by_world.items():
            value = value_of(world)
            for key, coefficient in terms:
                effects[key] = effects[key] + coefficient * value
        return effects


# For each group of the population. Those that have the same object go through its worlds as one.
ByGroup: TypeAlias = Mapping[Level, Contrasts]


@dataclass(frozen=True)
class Functional:
    """Each of its `parts` is some groups of the population, and the contrasts that they are given.

    Each group may have its own, as when each is its own reference. The parts' effects are averaged
    by their weights. An effect has the shape (subgroups, statistics), less any axis that is None.
    """

    parts: Mapping[tuple[Level, ...], Contrasts]
    subgroups: Array | None = None  # (subgroups, rows) masks
    statistics: Statistics | None = None
    scale: Scale | None = None  # if the effects are the logs of ratios


def parts_of(
    arms: Mapping[Level | None, ByGroup], labels: Sequence[Any] = ()
) -> dict[tuple[Level, ...], Contrasts]:
    """A functional's parts, from each treated level's contrasts for each group.

    `labels` is the outcome's, if it has several.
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
    """The effects under weights of the units, (units,) or (subgroups, units). No weight gives 0."""
    size = np.maximum(weights.sum(axis=-1), TINY)

    averages = {
        world: weights @ expected / size
        for world, expected in model.expected_in(units, contrasts.visited)
    }
    return contrasts.evaluate(averages.__getitem__)


def weighted_over_parts(effects: list[Values], sizes: list[Any]) -> Values:
    """The mean of the effects in some parts of the population. It is NaN in an empty subgroup."""
    total = np.where(sum(sizes) == 0, np.nan, sum(sizes))
    shares = [size / total for size in sizes]
    return {
        key: sum(part[key] * share for part, share in zip(effects, shares, strict=True))
        for key in effects[0]
    }
