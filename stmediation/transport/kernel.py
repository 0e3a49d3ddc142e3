"""The paper's kernel estimates of the conditional distribution and quantile functions.

    F(x | z) = sum of w_i K(z - z_i) 1[x_i <= x]  /  sum of w_i K(z - z_i)

over a group's rows i (Nadaraya, 1964; Watson, 1964). K is Gaussian in each numeric parent, and
matches unordered labels.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from stmediation.arrays import Array, Columns, row_blocks, std, take
from stmediation.errors import check_between
from stmediation.transport.empirical import Distributions, empirical_model, flatness
from stmediation.transport.law import LawModel, NodeData, NodeMethod, PointwiseLaw

# Minus the log weight of a row with another label: it counts only if no row has the same one.
_OTHER_LABEL = 30.0


class KernelWeights:
    """Kernel weights on one group's cells, taken in this `order`, around any parents' values."""

    def __init__(self, data: NodeData, bandwidth: float | None, order: Array) -> None:
        self.model_matrix = data.model_matrix
        self._columns = take(data.columns, order)
        numeric = [i for i in data.model_matrix.inputs if data.variables[i].kind != "nominal"]
        if bandwidth is None:  # Silverman's rule
            dimension = len(numeric)
            bandwidth = (4 / ((dimension + 2) * data.weights.sum())) ** (1 / (dimension + 4))
        self._widths = {i: bandwidth * std(data.columns[i], data.weights) for i in numeric}

    def around(self, columns: Columns, weights: Array) -> Array:
        """Return the cells' `weights` times the kernel around each row: (rows, cells)."""
        distance = np.zeros((len(columns[0]), len(weights)))
        for i in self.model_matrix.inputs:
            gap = np.subtract.outer(columns[i], self._columns[i])
            if i in self._widths:
                gap *= gap
                gap *= 0.5 / self._widths[i] ** 2
                distance += gap
            else:
                distance += _OTHER_LABEL * (gap != 0)
        distance[:, weights == 0] = np.inf
        # Measured from the nearest cell, so that far from the data the weights do not all vanish.
        kernel: Array = np.exp(distance.min(axis=1, keepdims=True) - distance)
        kernel *= weights
        return kernel

    def blocks(self, columns: Columns, weights: Array) -> Iterator[tuple[Array, Array, Array]]:
        """Yield the weights around the rows' distinct parents, a block of points at a time.

        Each is the weights (points, cells), the rows at those points, and each such row's point.
        """
        points, point = self.model_matrix.distinct(columns)
        count = len(points[0])
        by_point = np.argsort(point, kind="stable")
        first_of_point = point[by_point].searchsorted(np.arange(count + 1))
        for block in row_blocks(count, len(weights)):
            start, stop, _ = block.indices(count)
            rows = by_point[first_of_point[start] : first_of_point[stop]]
            yield self.around(take(points, block), weights), rows, point[rows] - start


class KernelLaw(PointwiseLaw):
    """The kernel estimate under some weights of the cells. It is computed only where asked for.

    `order` sorts the cells by their values, and `kernel` has them in that order.
    """

    def __init__(self, data: NodeData, order: Array, kernel: KernelWeights, weights: Array) -> None:
        self._kernel = kernel
        self._weights = weights[order]
        self._values = data.values
        self._first_of_value = data.codes[order].searchsorted(np.arange(len(data.values)))
        self._flat = flatness(data)

    def _tables(self, columns: Columns) -> Iterator[tuple[Distributions, Array, Array]]:
        """Yield what `KernelWeights.blocks` does, with the weights made into distributions."""
        for mass, rows, point in self._kernel.blocks(columns, self._weights):
            if len(self._values) < len(self._weights):  # some cells have the same value
                mass = np.add.reduceat(mass, self._first_of_value, axis=1)
            yield Distributions(self._values, mass, self._flat), rows, point

    def interval(self, x: Array, columns: Columns) -> tuple[Array, Array]:
        low, high = np.empty((2, len(x)))
        for table, rows, point in self._tables(columns):
            low[rows], high[rows] = table.interval(x[rows], point)
        return low, high

    def quantile(self, rank: Array, columns: Columns) -> Array:
        values = np.empty(len(rank))
        for table, rows, point in self._tables(columns):
            values[rows] = table.quantile(rank[rows], point)
        return values


@dataclass(frozen=True)
class Kernel(NodeMethod):
    """The paper's kernel-weighted conditional distribution and quantile functions.

    Time grows with the square of the number of distinct rows; memory does not.

    Parameters
    ----------
    bandwidth : float, optional
        Of the Gaussian kernel, in standard deviations of each numeric parent. By default
        Silverman's rule. Parents that are unordered labels are matched exactly.

    References
    ----------
    Fernandes Machado, Voitsitska, Charpentier and Gallic (2026).

    Examples
    --------
    >>> import stmediation as stm
    >>> data = stm.datasets.simulate_gaussian(distance=0.2, rng=0).data
    >>> transport = stm.transport.Kernel(bandwidth=0.5)
    >>> model = stm.Mediation("y ~ a", "x1", data, transport=transport, outcome="ols")
    >>> round(float(model.fit(n_boot=0).params["indirect"]), 1)
    0.3
    """

    bandwidth: float | None = None
    name = "kernel"
    takes_fixed_effects = False

    def __post_init__(self) -> None:
        if self.bandwidth is not None:
            check_between("bandwidth", self.bandwidth)

    def prepare(self, data: NodeData) -> LawModel:
        if not data.model_matrix.blocks:
            return empirical_model(data)
        order = np.argsort(data.codes, kind="stable")
        kernel = KernelWeights(data, self.bandwidth, order)
        return LawModel("kernel", partial(KernelLaw, data, order, kernel))
