"""Weighted empirical distributions, with their ranks and quantiles.

A value v with the probability p spans the ranks from F(v) - p to F(v). The quantile function equals
v over the middle share `flat` of that span, and is linear from there to the next value. So a `flat`
of 1 gives the step function, and 0 interpolates between the mid-ranks: types 1 and 5 of Hyndman and
Fan (1996).
"""

from functools import partial

import numpy as np

from stmediation.arrays import Array, Columns
from stmediation.searching import edges_passed, interpolated
from stmediation.transport.law import LawModel, NodeData, NumericLaw


class Distributions:
    """Distributions on the same `values`, one in each row of `mass` (rows, values).

    `flat` is 0.0, 1.0, or an array with a share for each value. In the methods, `row` says which
    distribution each x or rank belongs to, and may be left out if there is only one.
    """

    def __init__(self, values: Array, mass: Array, flat: float | Array) -> None:
        self._values = values
        self._discrete = isinstance(flat, float) and flat == 1
        self._smooth = isinstance(flat, float) and flat == 0
        cumulative = mass.cumsum(axis=1)
        total = cumulative[:, -1:].copy()
        cumulative /= total
        shares = mass / total

        # The ranks at which the quantile function reaches each value, and leaves it.
        if self._smooth:
            self._lower = self._upper = cumulative - shares / 2
        elif self._discrete:
            self._lower = cumulative - shares
            self._upper = cumulative
        else:
            sloping = shares * ((1 - flat) / 2)
            self._lower = cumulative - shares + sloping
            self._upper = cumulative - sloping

    def interval(self, x: Array, row: Array | None = None) -> tuple[Array, Array]:
        """Return the lowest and the highest rank of each x. In a smooth law they are one array."""
        values = self._values
        if row is None and self._smooth:
            ranks = interpolated(x, values, self._lower[0])
            return ranks, ranks

        next_value = np.minimum(values.searchsorted(x), len(values) - 1)
        entry = next_value if row is None else next_value + row * len(values)
        low = self._lower.take(entry)
        high = low if self._smooth else self._upper.take(entry)
        unseen = np.flatnonzero(values.take(next_value) != x)
        if len(unseen):
            ranks = self._rank_between(x[unseen], next_value[unseen], entry[unseen])
            low[unseen] = ranks
            high[unseen] = ranks
        return low, high

    def _rank_between(self, x: Array, next_value: Array, entry: Array) -> Array:
        """Return the ranks of some x that are none of the values, by linear interpolation.

        `entry` is the position of the next value in the flattened tables.
        """
        values = self._values
        inside = (next_value > 0) & (x < values[-1])
        gap = np.where(inside, values[next_value] - values[next_value - 1], np.inf)
        shortfall = values[next_value] - np.clip(x, values[0], values[-1])
        at_next = self._lower.take(entry)
        at_previous = self._upper.take(entry - 1)
        interpolated = at_next - (at_next - at_previous) * shortfall / gap
        return np.asarray(np.where(x > values[-1], self._upper.take(entry), interpolated))

    def quantile(self, rank: Array, row: Array | None = None) -> Array:
        """Return the value at each rank."""
        values = self._values
        # The rows are laid end to end, two apart, so that one search serves them all.
        row_starts = 2.0 * np.arange(len(self._upper))[:, None]
        if self._discrete:
            rank = np.clip(rank, 1e-10, 1 - 1e-10)  # so that a value with no mass is never reached
            if row is None:
                return np.asarray(values.take(edges_passed(self._upper[0], rank)))
            entry = (self._upper + row_starts).ravel().searchsorted(rank + 2 * row)
            return np.asarray(values[entry - row * len(values)])

        knots = self._upper
        if not self._smooth:
            knots = np.stack([self._lower, self._upper], axis=2).reshape(len(knots), -1)
            values = values.repeat(2)
        if row is None:
            return interpolated(rank, knots[0], values)
        rank = np.clip(rank, knots[:, 0].take(row), knots[:, -1].take(row))
        all_knots = (knots + row_starts).ravel()
        return np.asarray(np.interp(rank + 2 * row, all_knots, np.tile(values, len(knots))))


def flatness(data: NodeData) -> float | Array:
    """Return the `flat` that suits a mediator's values.

    Whole numbers, rating scales and mostly tied values are never interpolated. Otherwise a value
    that k rows share is flat over 1 - 1/k of its span, as if each row were its own knot.
    """
    tied = data.frequencies > 1
    like_a_scale = len(data.values) <= 20 and data.discrete  # such as a rating in half points
    if data.variable.integer or like_a_scale or tied.mean() > 0.5:
        return 1.0
    return 1 - 1 / data.frequencies if tied.any() else 0.0


class EmpiricalLaw(NumericLaw):
    """The weighted empirical law, of cells whose `codes` point into the distinct `values`."""

    def __init__(self, values: Array, codes: Array, flat: float | Array, weights: Array) -> None:
        mass = np.bincount(codes, weights)
        drawn = np.flatnonzero(mass)
        flat = flat if isinstance(flat, float) else flat[drawn]
        self._table = Distributions(values[drawn], mass[None, drawn], flat)

    def interval(self, x: Array, columns: Columns) -> tuple[Array, Array]:
        return self._table.interval(x)

    def quantile(self, rank: Array, columns: Columns) -> Array:
        return self._table.quantile(rank)


def empirical_model(data: NodeData) -> LawModel:
    """Return the model of a mediator that has no parents."""
    return LawModel("empirical law", partial(EmpiricalLaw, data.values, data.codes, flatness(data)))
