"""Worlds, the walk that takes units through one, and the population of those units.

A world says how each mediator is set, and which level of the treatment the outcome sees. It is a
value: two worlds with the same settings are equal, so an effect can be written as a sum over
worlds.

The walk is Pearl's (2009, section 7.1) three steps. Abduction infers a unit's ranks from what was
observed, action replaces some equations, and prediction computes each node from its parents.
"""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Protocol, Self

import numpy as np

from stmediation.arrays import Array, Columns, concatenated, take
from stmediation.data.sample import Graph
from stmediation.data.treatment import Level
from stmediation.transport.ties import Units


class Setting(Protocol):
    """How a world sets one mediator. It must be hashable."""

    def values(self, units: "Counterfactuals", node: int, columns: Columns) -> Array:
        """Return the units' values of this node, given the earlier ones in `columns`."""


@dataclass(frozen=True)
class LawUnder:
    """The mediator follows a treatment level's law, given its parents in this world."""

    level: Level

    def values(self, units: "Counterfactuals", node: int, columns: Columns) -> Array:
        return units.follow(self.level, node, columns)


@dataclass(frozen=True)
class ValueUnder:
    """The mediator has the value that it would have if every mediator followed this level."""

    level: Level

    def values(self, units: "Counterfactuals", node: int, columns: Columns) -> Array:
        return units.under(self.level)[node]


@dataclass(frozen=True)
class OneLabel:
    """The mediator as another setting gives it, with every label but one recoded as `base`."""

    setting: Setting
    label: int
    base: int

    def values(self, units: "Counterfactuals", node: int, columns: Columns) -> Array:
        labels = self.setting.values(units, node, columns)
        return np.where(labels == self.label, labels, self.base)


@dataclass(frozen=True)
class World:
    """A setting for each mediator, and the level that the outcome sees.

    If the outcome has several labels, `label` is the code of the one whose probability is taken.
    The `redrawn` nodes follow the law of the outcome's level at new ranks, and not the unit's own.
    `structural.redrawing` averages over those.
    """

    mediators: tuple[Setting, ...]
    outcome: Level
    label: int | None = None
    redrawn: tuple[int, ...] = ()

    @property
    def unlabelled(self) -> "World":
        """The same world, for no label in particular."""
        return self if self.label is None else replace(self, label=None)

    @property
    def crossed(self) -> int:
        """The number of mediators that do not follow the outcome's level."""
        own = LawUnder(self.outcome), ValueUnder(self.outcome)
        return sum(setting not in own for setting in self.mediators)

    @classmethod
    def of(cls, level: Level, mediators: int, *, outcome: Level) -> Self:
        """Return the world in which all the mediators follow one level's laws."""
        return cls((LawUnder(level),) * mediators, outcome)


class Counterfactuals(ABC):
    """Some units, which can be taken to any world. Every array here has one entry for each."""

    def __init__(
        self, graph: Graph, observed: Columns, weights: Array, clusters: Array | None
    ) -> None:
        self.graph, self.observed, self.weights, self.clusters = graph, observed, weights, clusters
        self._under: dict[Level, Columns] = {}
        self.known: dict[Hashable, Array] = {}  # a cache, for values that several worlds share

    @abstractmethod
    def positions(self, node: int) -> Array:
        """A number for each unit's row, whatever the weights. Rows alike in a node are close."""

    @abstractmethod
    def _transport(self, level: Level) -> Columns:
        """Return the variables when every mediator follows this level's law."""

    @abstractmethod
    def move(self, level: Level, node: int, columns: Columns) -> Array:
        """The values at the units' ranks in that level's law, at the parents in `columns`."""

    def under(self, level: Level) -> Columns:
        """The variables when every mediator follows this level. In its own group, as observed."""
        if level not in self._under:
            self._under[level] = self._transport(level)
        return self._under[level]

    def follow(self, level: Level, node: int, columns: Columns) -> Array:
        """As `move`, but consistent with `under`.

        A unit whose parents are those that it has under this level keeps the value that it has
        there. In its own group, that is the observed value.
        """
        natural = self.under(level)
        changes = [
            columns[parent] != natural[parent]
            for parent in self.graph.parents[node]
            if columns[parent] is not natural[parent]
        ]
        if not changes:
            return natural[node]
        return np.where(np.any(changes, axis=0), self.move(level, node, columns), natural[node])

    def walk(self, world: World) -> Columns:
        """Return the units' variables in this world, at their own ranks in every node.

        The treatment's column stays as observed.
        """
        columns = self.observed.copy()
        for node, setting in enumerate(world.mediators):
            self.graph.assign(columns, node, setting.values(self, node, columns))
        return columns


class MovedGroup(Counterfactuals):
    """The units of one group. Sequential and joint transport each say how they move."""

    def __init__(self, graph: Graph, units: Units) -> None:
        clusters = None if units.group.clusters is None else units.group.clusters[units.rows]
        super().__init__(graph, units.columns, units.weights, clusters)
        self.units, self.level = units, units.level
        self._under[self.level] = self.observed

    def positions(self, node: int) -> Array:
        return self.units.positions(node)


class Population(Counterfactuals):
    """Several groups' units, one after another.

    Each group moves by its own ranks, but a setting sees them all at once. So a policy that depends
    on the distribution, such as a cap at the median, is one rule for everybody.
    """

    def __init__(self, groups: Sequence[MovedGroup]) -> None:
        clusters = [group.clusters for group in groups if group.clusters is not None]
        super().__init__(
            groups[0].graph,
            concatenated([group.observed for group in groups]),
            np.concatenate([group.weights for group in groups]),
            np.concatenate(clusters) if clusters else None,
        )
        self._groups = groups

    def positions(self, node: int) -> Array:
        positions, start = [], 0
        for group in self._groups:
            positions.append(start + group.positions(node))
            start += len(group.units.group.cell)
        return np.concatenate(positions)

    def _transport(self, level: Level) -> Columns:
        return concatenated([group.under(level) for group in self._groups])

    def move(self, level: Level, node: int, columns: Columns) -> Array:
        parts = split_by_group(self._groups, columns)
        return np.concatenate([group.move(level, node, own) for group, own in parts])


def as_population(groups: Sequence[MovedGroup]) -> Counterfactuals:
    """Return these groups' units as one population."""
    return groups[0] if len(groups) == 1 else Population(groups)


def split_by_group(
    groups: Sequence[MovedGroup], columns: Columns
) -> Iterator[tuple[MovedGroup, Columns]]:
    """Yield each group, with its own rows of their population's columns."""
    start = 0
    for group in groups:
        end = start + len(group.weights)
        yield group, take(columns, slice(start, end))
        start = end
