"""Distributions on a shared set of values, one a row, with their ranks and quantiles."""

import numpy as np

from stmediation.arrays import Array, Columns, midpoints
from stmediation.transport.laws.base import NodeData, NumericLaw


class Distributions:
    """Distribution functions of the rows of `mass` (rows, values).

    `flat` is the share of a value's mass over which the quantile function stays at that value;
    the rest is interpolated linearly toward its neighbours. So 1 gives a discrete law, and 0 the
    usual smooth one through the mid-ranks.
    """

    def __init__(self, values: Array, mass: Array, flat: float | Array) -> None:
        self._values = values
        self._discrete = isinstance(flat, float) and flat == 1
        upper = mass.cumsum(axis=1)
        total = upper[:, -1:].copy()
        upper /= total
        mass = mass / total
        if self._discrete:
            self._lower, self._upper = upper - mass, upper
        elif isinstance(flat, float):
            self._lower = self._upper = upper - mass / 2
        else:
            slope = mass * ((1 - flat) / 2)
            self._lower, self._upper = upper - mass + slope, upper - slope

    def interval(self, x: Array, row: Array | None = None) -> tuple[Array, Array]:
        """The ranks that x spans in its row."""
        values, size = self._values, len(self._values)
        if row is None and self._lower is self._upper:
            ranks = np.interp(x, values, self._lower[0])
            return ranks, ranks
        right = np.minimum(values.searchsorted(x), size - 1)
        at = right if row is None else right + row * size
        low = self._lower.take(at)
        high = low if self._lower is self._upper else self._upper.take(at)
        between = (values.take(right) != x).nonzero()[0]
        if len(between):
            x, right, at = x[between], right[between], at[between]
            inside = (right > 0) & (x < values[-1])
            gap = np.where(inside, values[right] - values[right - 1], np.inf)
            short = values[right] - np.clip(x, values[0], values[-1])
            drop = (low[between] - self._upper.take(at - 1)) * short / gap
            low[between] = high[between] = np.where(
                x > values[-1], high[between], low[between] - drop
            )
        return low, high

    def quantile(self, rank: Array, row: Array | None = None) -> Array:
        """The value at each rank of its row."""
        # Rows are laid end to end, two apart, so that one search serves them all.
        starts = 2.0 * np.arange(len(self._upper))[:, None]
        values: Array = self._values
        if self._discrete:
            rank = np.minimum(np.maximum(rank, 1e-10), 1 - 1e-10)
            at: Array
            if row is None:
                at = self._upper[0].searchsorted(rank)
            else:
                at = (self._upper + starts).ravel().searchsorted(rank + 2 * row) - row * len(values)
            return np.asarray(values[at])
        knots = self._upper
        if self._lower is not self._upper:
            knots = np.stack([self._lower, self._upper], axis=2).reshape(len(knots), -1)
            values = values.repeat(2)
        if row is not None:
            rank = np.clip(rank, knots[:, 0].take(row), knots[:, -1].take(row)) + 2 * row
        return np.asarray(np.interp(rank, (knots + starts).ravel(), np.tile(values, len(knots))))


def flatness(data: NodeData) -> float | Array:
    """The `flat` that interpolates between rows, never within a tie or between whole numbers."""
    if data.variable.integer or (len(data.values) <= 20 and data.discrete):
        return 1.0
    repeated = data.frequencies > 1
    if repeated.sum() > len(repeated) / 2:
        return 1.0
    return 1 - 1 / data.frequencies if repeated.any() else 0.0


class Support:
    """The values that a mediator takes in a group, for laws that are estimated as continuous."""

    def __init__(self, data: NodeData) -> None:
        self._values, self._integer = data.values, data.variable.integer
        self.discrete = data.discrete
        self._cuts = midpoints(data.values)

    def bounds(self, x: Array) -> tuple[Array, Array]:
        """The stretch of the line that rounds to x. It is endless at the extremes."""
        if not self.discrete:
            return x, x
        cuts = np.concatenate([[-np.inf], self._cuts, [np.inf]])
        return cuts[self._values.searchsorted(x)], cuts[self._values.searchsorted(x, "right")]

    def round(self, x: Array) -> Array:
        """The nearest value that the mediator can take."""
        if self.discrete:
            return self._values.take(self._cuts.searchsorted(x))
        x = np.clip(x, self._values[0], self._values[-1])
        return np.rint(x) if self._integer else x


class MarginalLaw(NumericLaw):
    """A law that does not depend on any parent."""

    def __init__(self, table: Distributions) -> None:
        self._table = table

    def interval(self, x: Array, columns: Columns) -> tuple[Array, Array]:
        return self._table.interval(x)

    def quantile(self, rank: Array, columns: Columns) -> Array:
        return self._table.quantile(rank)


class Marginal:
    """The weighted empirical law."""

    form = "empirical law"

    def __init__(self, data: NodeData) -> None:
        self._values, self._codes, self._flat = data.values, data.codes, flatness(data)

    def fit(self, weights: Array) -> MarginalLaw:
        values, mass, flat = self._values, np.bincount(self._codes, weights), self._flat
        if not mass.all():
            held = mass.nonzero()[0]
            values, mass = values[held], mass[held]
            flat = flat if isinstance(flat, float) else flat[held]
        return MarginalLaw(Distributions(values, mass[None], flat))
