"""The paper's kernel estimates of the conditional distribution and quantile functions."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from stmediation.arrays import Array, Columns, std, take
from stmediation.errors import check_between
from stmediation.transport.laws.base import LawModel, NodeData, NodeMethod, NumericLaw
from stmediation.transport.laws.table import Distributions, Marginal, flatness

_BLOCK = 2**20  # kernel weights held at once
_OTHER_LABEL = 30.0  # minus the log weight of a row with another label: it counts as a last resort


class Neighbours:
    """Gaussian kernel weights on one group's cells, around any values of the parents."""

    def __init__(self, data: NodeData, bandwidth: float | None, order: Array) -> None:
        self.design, self._columns = data.design, take(data.columns, order)
        numeric = [i for i in data.design.inputs if data.variables[i].kind != "nominal"]
        if bandwidth is None:  # Silverman's rule
            d = len(numeric)
            bandwidth = (4 / ((d + 2) * data.weights.sum())) ** (1 / (d + 4))
        self._widths = {i: bandwidth * std(data.columns[i], data.weights) for i in numeric}

    def around(self, columns: Columns, weights: Array) -> Array:
        """The weights of the cells, (rows, cells), for each row of `columns`."""
        distance = np.zeros((len(columns[0]), len(weights)))
        for i in self.design.inputs:
            gap = np.subtract.outer(columns[i], self._columns[i])
            if i in self._widths:
                gap *= gap
                gap *= 0.5 / self._widths[i] ** 2
            else:
                gap = _OTHER_LABEL * (gap != 0)
            distance += gap
        distance[:, weights == 0] = np.inf
        # Measured from the nearest cell, so that far from the data the weights do not all vanish.
        near: Array = np.exp(distance.min(axis=1, keepdims=True) - distance)
        near *= weights
        return near

    def blocks(self, columns: Columns, weights: Array) -> Iterator[tuple[Array, Array, Array]]:
        """Blocks of weights for distinct parents, the rows that they serve, and with which row."""
        points, point = self.design.distinct(columns)
        by_point, size = np.argsort(point, kind="stable"), max(1, _BLOCK // len(weights))
        ordered = point[by_point]
        for start in range(0, len(points[0]), size):
            rows = by_point[slice(*ordered.searchsorted([start, start + size]))]
            block = self.around(take(points, slice(start, start + size)), weights)
            yield block, rows, point[rows] - start


class _KernelModel:
    form = "kernel"

    def __init__(self, data: NodeData, bandwidth: float | None) -> None:
        self._order = np.argsort(data.codes, kind="stable")
        self._neighbours = Neighbours(data, bandwidth, self._order)
        self._starts = data.codes[self._order].searchsorted(np.arange(len(data.values)))
        self._values, self._flat = data.values, flatness(data)

    def tables(
        self, columns: Columns, weights: Array
    ) -> Iterator[tuple[Distributions, Array, Array]]:
        for mass, rows, row in self._neighbours.blocks(columns, weights):
            if len(self._starts) < len(weights):
                mass = np.add.reduceat(mass, self._starts, axis=1)
            yield Distributions(self._values, mass, self._flat), rows, row

    def fit(self, weights: Array) -> "KernelLaw":
        return KernelLaw(self, weights[self._order])


@dataclass(frozen=True)
class KernelLaw(NumericLaw):
    model: _KernelModel
    weights: Array

    def interval(self, x: Array, columns: Columns) -> tuple[Array, Array]:
        low, high = np.empty((2, len(x)))
        for table, rows, row in self.model.tables(columns, self.weights):
            low[rows], high[rows] = table.interval(x[rows], row)
        return low, high

    def quantile(self, rank: Array, columns: Columns) -> Array:
        out = np.empty(len(rank))
        for table, rows, row in self.model.tables(columns, self.weights):
            out[rows] = table.quantile(rank[rows], row)
        return out


@dataclass(frozen=True)
class Kernel(NodeMethod):
    """The paper's kernel-weighted conditional distribution and quantile functions.

    Time grows with the square of the number of distinct rows; memory does not.

    Parameters
    ----------
    bandwidth : float, optional
        Of the Gaussian kernel, in standard deviations of each numeric parent. By default
        Silverman's rule. Parents that are unordered labels are matched exactly.
    """

    bandwidth: float | None = None
    name = "kernel"
    takes_fixed_effects = False

    def __post_init__(self) -> None:
        if self.bandwidth is not None:
            check_between("bandwidth", self.bandwidth)

    def prepare(self, data: NodeData) -> LawModel:
        return _KernelModel(data, self.bandwidth) if data.design.blocks else Marginal(data)
