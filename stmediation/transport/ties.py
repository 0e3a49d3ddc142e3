"""The units that move, and how their ties are shared out.

Units with one value of a mediator hold an interval of ranks between them. They are laid along it
in a set order, each as wide as its weight, and a unit's *fraction* is where its middle falls.

To get the order, the units are sorted by their parents, and the k-th is keyed by k times an
irrational number, modulo one. Such a Kronecker sequence spreads every run of neighbours evenly over
the interval, and a different irrational for each node keeps the nodes' ties independent.
"""

import math
from copy import copy
from functools import cache, cached_property, lru_cache

import numpy as np
import pandas as pd

from stmediation.arrays import GOLDEN, Array, Columns, ranked, take
from stmediation.data.groups import Group
from stmediation.data.sample import Sample
from stmediation.data.treatment import Level

# A number clusters if q times it is within _NEAR / q of a whole number, for a small q.
_NEAR, _DENOMINATORS = 0.15, np.arange(1, 41)
_MOST_COPIES = 20  # of a row: no bootstrap draws it more often
_BALANCED = 10  # parents: more would leave each too few bits of the key


@cache
def irrational(node: int) -> float:
    """The square root of a prime, passing over those that are close to a simple fraction."""
    found, n = -1, 1
    while found < node:
        n += 1
        if all(n % d for d in range(2, math.isqrt(n) + 1)):
            turns = _DENOMINATORS * math.sqrt(n)
            found += bool((_DENOMINATORS * np.abs(turns - np.rint(turns))).min() > _NEAR)
    return math.sqrt(n) % 1


@lru_cache(maxsize=16)
def _kronecker(node: int, bits: int) -> Array:
    """The numbers of so many bits, in the order of their keys."""
    return np.argsort((np.arange(1 << bits) + 0.5) * irrational(node) % 1)


def _z_order(columns: Columns, rows: int) -> Array:
    """Morton's key: the bits of the columns' ranks in turn, which keeps close rows together."""
    key, bits = np.zeros(rows, dtype=np.int64), min(30 // max(len(columns), 1), 16)
    ranks = [ranked(column)[0] for column in columns]
    steps = [(rank << bits) // (rank.max() + 1) for rank in ranks]
    for bit in reversed(range(bits)):
        for step in steps:
            key = 2 * key + (step >> bit & 1)
    return key


class Ties:
    """A group's rows, sorted within each node's ties by their parents and never the outcome."""

    def __init__(self, level: Level, group: Group, sample: Sample) -> None:
        self.level, self.group = level, group
        self._inputs = {
            j: (*sample.treatment.varying, *own, *sample.graph.covariates)
            for j, own in enumerate(sample.graph.parents)
        }
        self._inputs[len(sample.graph.variables)] = (
            *sample.treatment.varying,
            *sample.graph.predictors,
        )  # the outcome
        self._orders: dict[int, tuple[Array, Array]] = {}

    def order(self, node: int) -> tuple[Array, Array]:
        """Each row's place when they are listed tie by tie, and the number of each cell's tie."""
        if node not in self._orders:
            group = self.group
            tie, ties = ranked(group.columns[node])
            parents = [group.columns[i] for i in self._inputs[node][:_BALANCED]]
            cells = np.empty(len(tie), dtype=np.intp)
            cells[np.lexsort((_z_order(parents, len(tie)), tie))] = np.arange(len(tie))
            rows = self._within_cells[
                np.argsort(cells[group.cell[self._within_cells]], kind="stable")
            ]
            place = np.empty(len(rows), dtype=np.intp)
            place[rows] = np.arange(len(rows))
            self._orders[node] = place, tie.astype(np.min_scalar_type(ties))  # which sorts by radix
        return self._orders[node]

    @cached_property
    def _within_cells(self) -> Array:
        group = self.group
        clusters = () if group.clusters is None else (group.clusters,)
        return np.lexsort((group.position, *clusters, group.weights, group.cell))

    @cached_property
    def leader(self) -> Array:
        """For each row, the row that stands for its cluster: one drawn evenly, by weight."""
        assert self.group.clusters is not None
        order, cluster = np.argsort(self.group.clusters, kind="stable"), self.group.clusters
        mass = np.bincount(cluster, self.group.weights)
        marks = mass.cumsum() - mass * (0.01 + 0.98 * (np.arange(len(mass)) * GOLDEN % 1))
        at = self.group.weights[order].cumsum().searchsorted(marks[cluster])
        return np.asarray(order[at])


class Units:
    """The rows of one group that have weight.

    A row with about k times its sampling weight is k units, so that a resample shares out its ties
    as a frame with those rows repeated would.
    """

    together = True  # they are a sample, whose shares of each label are met as a whole

    def __init__(self, ties: Ties, weights: Array) -> None:
        self._ties, self.level, self.group = ties, ties.level, ties.group
        drawn = np.flatnonzero(weights != 0)
        weights = weights.take(drawn)
        # Fay's 1.5 and the ACS's 1.7 stay one unit, so that their replicates keep the ties' order.
        times = weights / self.group.weights.take(drawn)
        copies = np.floor(times + 0.25).clip(1, _MOST_COPIES).astype(np.intp)
        self.rows, self.weights = drawn.repeat(copies), (weights / copies).repeat(copies)
        self._cell = self.cell = self.group.cell.take(self.rows)
        self.columns: Columns = take(self.group.columns, self.cell)
        self.points = self.group.columns  # at which laws are evaluated; `cell` says whose they are
        if 2 * len(self.rows) < len(self.points[0]):
            self.points, self.cell = self.columns, np.arange(len(self.rows))

    @cached_property
    def leaders(self) -> tuple["Units", Array, Array]:
        """The units that stand for their clusters, where they are, and which each unit follows."""
        leader = self._leader()[self.rows]
        copy_number = np.arange(len(self.rows)) - self.rows.searchsorted(self.rows)
        copy_of_cluster = leader * _MOST_COPIES + copy_number
        _, where, follows = np.unique(copy_of_cluster, return_index=True, return_inverse=True)
        # A replicate that cuts across the clusters may drop a leader. Its first follower stands in.
        present = np.flatnonzero(leader == self.rows)
        where[follows[present]] = present
        leaders = copy(self)
        leaders.rows, leaders.columns = self.rows[where], take(self.columns, where)
        leaders.cell, leaders._cell = self.cell[where], self._cell[where]
        leaders.weights = np.asarray(np.bincount(follows, self.weights))
        return leaders, where, follows

    def _leader(self) -> Array:
        return self._ties.leader

    def by_unit(self, by_cell: Array) -> Array:
        """Values at the `points`, as one for each unit."""
        return np.asarray(by_cell.take(self.cell, axis=0))

    def fractions(self, node: int) -> Array:
        """Where in its tie on this node each unit stands, between 0 and 1."""
        (place, tie), size = self._ties.order(node), len(self.rows)
        # Sorting the values, with each unit's number in their last bits, is quicker than argsort.
        bits = size.bit_length()
        listed = place.take(self.rows) << bits | np.arange(size)
        listed = listed.astype(np.int32) if len(place) << bits < 2**31 else listed
        listed.sort()
        keyed = _kronecker(node, bits)
        laid = (listed & (1 << bits) - 1).astype(np.intp).take(keyed.compress(keyed < size))
        tie = tie.take(self._cell)
        laid, fractions = laid.take(tie.take(laid).argsort(kind="stable")), np.empty(size)
        weights, tie = self.weights.take(laid), tie.astype(np.intp)
        fractions[laid] = weights.cumsum() - 0.5 * weights
        mass = np.bincount(tie, self.weights)
        return np.asarray((fractions - (mass.cumsum() - mass).take(tie)) / mass.take(tie))


class NewUnits(Units):
    """Rows that each stand alone. A row's place in a tie is a hash of its own values."""

    together = False

    def _leader(self) -> Array:
        if self.group.clusters is None:
            return np.arange(len(self.group.cell))
        first, cluster = np.unique(self.group.clusters, return_index=True, return_inverse=True)[1:]
        return np.asarray(first[cluster])

    def fractions(self, node: int) -> Array:
        key = np.full(len(self.rows), node, dtype=np.uint64)
        for column in self.columns:  # in single precision, which no rounding error reaches
            key = pd.util.hash_array(key ^ (column.astype(np.float32) + 0).view(np.uint32))
        return np.asarray(((key >> np.uint64(12)) + 0.5) / 2**52)
