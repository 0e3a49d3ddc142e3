"""The units of one resample, and how their ties are shared out.

Units with one value of a mediator hold an interval of ranks between them. Each gets a *fraction*
that says where in the interval it stands. The fractions of a tie are evenly spaced, and they are
dealt in the order of a Kronecker sequence (multiples of an irrational number, modulo one) laid
along the parents. That spreads them evenly over the parents and the other mediators too, and a
different irrational for each node keeps the nodes' ties independent.
"""

import math
from collections.abc import Sequence
from functools import cache

import numpy as np

from stmediation.arrays import Array, Columns
from stmediation.data.sample import Group, Sample, Weights


@cache
def _irrational(node: int) -> float:
    """Square roots of primes, less those close to a simple fraction, which would cluster."""
    multiples, found, n = np.arange(1, 41), -1, 1
    while found < node:
        n += 1
        if all(n % d for d in range(2, math.isqrt(n) + 1)):
            turns = multiples * math.sqrt(n)
            found += bool((multiples * np.abs(turns - np.rint(turns))).min() > 0.15)
    return math.sqrt(n) % 1


def _z_order(columns: Sequence[Array]) -> Array:
    """A key that keeps rows together when they are close in all of the columns."""
    bits = min(30 // len(columns), 16)
    steps = []
    for column in columns:
        values, rank = np.unique(column, return_inverse=True)
        steps.append((rank << bits) // len(values))
    key = np.zeros(len(columns[0]), dtype=np.int64)
    for bit in reversed(range(bits)):
        for step in steps:
            key = 2 * key + (step >> bit & 1)
    return key


class Ties:
    """The order in which each node deals fractions to a group's cells."""

    def __init__(self, group: Group, sample: Sample) -> None:
        self.group = group
        self._inputs = [(*parents, *sample.covariates)[:10] for parents in sample.parents]
        self._orders: dict[int, tuple[Array, Array]] = {}

    def order(self, node: int) -> tuple[Array, Array]:
        """The cells sorted by the node's value and parents, and each cell's number of tie."""
        if node not in self._orders:
            tie = np.unique(self.group.columns[node], return_inverse=True)[1]
            parents = [self.group.columns[i] for i in self._inputs[node]]
            keys = (_z_order(parents), tie) if parents else (tie,)
            self._orders[node] = np.lexsort(keys), tie
        return self._orders[node]


class Units:
    """One group's rows, each repeated as often as the resample drew it."""

    def __init__(self, ties: Ties, weights: Weights) -> None:
        self._ties, self._count = ties, weights.count
        self.group, self.weights = ties.group, weights
        self.cell = np.repeat(np.arange(len(self._count)), self._count)
        self.weight = self.by_unit(self.group.weight)
        self.columns: Columns = [self.by_unit(column) for column in self.group.columns]

    def by_unit(self, by_cell: Array) -> Array:
        """Values of the cells, as one for each unit."""
        return by_cell.take(self.cell, axis=0)

    def fractions(self, node: int) -> Array:
        """Where in its tie on this node each unit stands, between 0 and 1."""
        order, tie = self._ties.order(node)
        count = self._count
        shift = np.empty_like(count)
        shift[order] = count[order].cumsum()
        shift -= count.cumsum()
        place = np.arange(len(self.cell))
        turns = (self.by_unit(shift) + place + 0.5) * _irrational(node)
        turns -= np.floor(turns)
        mass = np.bincount(tie, self.weights.weight)
        # The tie, the turn and the unit share one integer: a sort is far quicker than an argsort.
        # 32 bits sort faster still, and are enough if they leave ten for the turn.
        low, high = len(place).bit_length(), 31 - len(mass).bit_length()
        high, kind = (high, np.int32) if high - low >= 10 else (high + 31, np.int64)
        keys = self.by_unit(tie << high) | (turns * 2.0 ** (high - low)).astype(np.int64) << low
        keys = np.sort((keys | place).astype(kind)).astype(np.intp)
        dealt, tie = keys & (1 << low) - 1, keys >> high
        weight, fractions = self.weight.take(dealt), np.empty(len(place))
        middle = weight.cumsum() - weight / 2
        fractions[dealt] = (middle - (mass.cumsum() - mass).take(tie)) / mass.take(tie)
        return fractions
