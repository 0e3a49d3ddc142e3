"""Worlds, and the walk that takes units through one.

A world says how each mediator is set, and whose outcome model then applies. It is a value: two
worlds with the same settings are equal, so an effect can be written as a sum over worlds.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Protocol, Self

import numpy as np

from stmediation.arrays import Array, Columns
from stmediation.data.sample import Level, Sample
from stmediation.transport.ties import Units


class Setting(Protocol):
    """How a world sets one mediator. It must be hashable."""

    def values(self, moved: "Counterfactuals", node: int, columns: Columns) -> Array:
        """The units' values of this node, given the earlier ones in `columns`."""


@dataclass(frozen=True)
class LawOf:
    """The mediator follows a treatment level's law, given its parents in this world."""

    level: Level

    def values(self, moved: "Counterfactuals", node: int, columns: Columns) -> Array:
        return moved.follow(self.level, node, columns)


@dataclass(frozen=True)
class ValueUnder:
    """The mediator has the value that it would have if every mediator followed this level."""

    level: Level

    def values(self, moved: "Counterfactuals", node: int, columns: Columns) -> Array:
        return moved.under(self.level)[node]


@dataclass(frozen=True)
class OneLabel:
    """The mediator keeps one of the labels that a setting gives it; all others become the base."""

    setting: Setting
    label: int
    base: int

    def values(self, moved: "Counterfactuals", node: int, columns: Columns) -> Array:
        labels = self.setting.values(moved, node, columns)
        return np.where(labels == self.label, labels, self.base)


@dataclass(frozen=True)
class World:
    mediators: tuple[Setting, ...]
    outcome: Level

    @classmethod
    def of(cls, level: Level, mediators: int, *, outcome: Level) -> Self:
        """The world in which all the mediators follow one level's laws."""
        return cls((LawOf(level),) * mediators, outcome)


class Counterfactuals(ABC):
    """One group's units, which can be taken to any world."""

    def __init__(self, units: Units, sample: Sample) -> None:
        self.units, self._sample = units, sample
        self._under = {units.level: units.columns}
        self.known: dict[Hashable, Array] = {}  # for settings to keep what other worlds will need

    @abstractmethod
    def _transport(self, level: Level) -> Columns: ...

    def quantile(self, level: Level, node: int, columns: Columns) -> Array:
        """The values at the units' ranks in that level's law, at the parents in `columns`."""
        raise NotImplementedError("Only a transport along the DAG can change a node's parents.")

    def under(self, level: Level) -> Columns:
        """The variables when every mediator follows this level: for their own, as observed."""
        if level not in self._under:
            self._under[level] = self._transport(level)
        return self._under[level]

    def follow(self, level: Level, node: int, columns: Columns) -> Array:
        """As `quantile`, but a unit with its usual parents under that level has its usual value."""
        usual = self.under(level)
        parents = self._sample.parents[node]
        changed = [columns[p] != usual[p] for p in parents if columns[p] is not usual[p]]
        if not changed:
            return usual[node]
        return np.where(np.any(changed, axis=0), self.quantile(level, node, columns), usual[node])

    def walk(self, world: World) -> Columns:
        """The units' variables in this world."""
        columns = list(self.units.columns)
        for node, setting in enumerate(world.mediators):
            self._sample.assign(columns, node, setting.values(self, node, columns))
        return columns


class Transport(Protocol):
    """A transport of all the mediators, with its tuning settled."""

    def fit(self, weights: Array) -> Callable[[Units], Counterfactuals]:
        """Fit it under these weights of the sample's rows."""
