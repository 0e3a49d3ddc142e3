"""A node of the structural model, and where units stand in it.

A node is one variable's law given its parents, under each level g of the treatment. A unit with the
value x in its own group is its rank

    u = F_own(x | its own parents),    and in any world it has    Q_g(u | its parents there).
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from stmediation.arrays import Array, Columns, take
from stmediation.data.sample import Sample
from stmediation.data.treatment import Level
from stmediation.transport.laws.base import Law, NumericLaw
from stmediation.transport.ties import Units


@dataclass(frozen=True)
class Node:
    """Its methods give one value for each row of the `columns`, which hold the parents."""

    sample: Sample
    index: int  # of its variable
    laws: Mapping[Level, Law]
    by_cluster: bool = False  # whether a cluster's rows have one value, and must move as one

    def mean(self, level: Level, columns: Columns) -> Array:
        """The expected value under this level."""
        return self.laws[level].mean(self.sample.at(level, columns))

    def cdf(self, level: Level, x: Array, columns: Columns) -> Array:
        """The probability of x or less under this level."""
        return self.laws[level].cdf(x, self.sample.at(level, columns))

    def quantile(self, level: Level, rank: Array, columns: Columns) -> Array:
        """The value that has this probability at or below it under this level."""
        return self.laws[level].quantile(rank, self.sample.at(level, columns))

    def without_own_effects(self, ranks: Any, units: Any, columns: Columns) -> Any:
        """Some drawn units' ranks, less any part that is their own effect. Most nodes know none."""
        return ranks


def constant_within_clusters(sample: Sample, index: int) -> bool:
    """Whether there are clusters of several rows, and each has one value of this variable."""
    rows = sample.everyone
    if rows.clusters is None or rows.clusters.max() + 1 == len(rows.clusters):
        return False
    x = rows.columns[index][rows.cell]
    of_cluster = np.empty(rows.clusters.max() + 1)
    of_cluster[rows.clusters] = x
    return bool((of_cluster[rows.clusters] == x).all())


class Ranks:
    """Where some units of one group stand in a node."""

    def __init__(self, node: Node, units: Units) -> None:
        self._node = node
        # Of a cluster that moves as one, a leader is ranked and the other rows follow it.
        self._leaders: Array | slice = slice(None)
        self._followed: Array | slice = slice(None)
        if node.by_cluster:
            units, self._leaders, self._followed = units.leaders
        self._units, self._law = units, node.laws[units.level]
        self._ranks = self._law.rank(units, node.index)

    def move(self, level: Level, columns: Columns) -> Array:
        """Each unit's value in that level's law, at the parents in `columns`."""
        values = self._moved(level, self._at(level, columns))
        if self._units.are_new:
            values = values + self._beyond_the_law
        return values[self._followed]

    def destinations(self, level: Level, columns: Columns) -> Array:
        """For labels, each unit's probability of each one after that move: (units, labels)."""
        law: Any = self._node.laws[level]
        return np.asarray(law.destinations(self._ranks, self._at(level, columns))[self._followed])

    def _moved(self, level: Level, columns: Columns) -> Array:
        return self._node.laws[level].move(self._ranks, columns)

    def _at(self, level: Level, columns: Columns) -> Columns:
        return self._node.sample.at(level, take(columns, self._leaders))

    @cached_property
    def _beyond_the_law(self) -> Array | float:
        """How far new rows are past the ends of their own law. They stay so far past any other."""
        node, units = self._node, self._units
        if not isinstance(self._law, NumericLaw) or node.sample.graph.variables[node.index].levels:
            return 0.0
        x = units.columns[node.index]
        lowest = node.quantile(units.level, np.zeros(len(x)), units.columns)
        highest = node.quantile(units.level, np.ones(len(x)), units.columns)
        return np.asarray(x - x.clip(lowest, highest))
