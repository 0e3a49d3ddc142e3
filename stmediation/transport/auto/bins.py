"""A law on ordered bins, whose probabilities p a regression gives.

A value's *place* is its bin's number k plus the share s of that bin which is below it. Its rank is

    F(k + s) = p_0 + ... + p_(k-1) + s p_k.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import special

from stmediation.arrays import MARGIN, NULL_VARIANCE, TINY, Array, Columns, row_blocks, take
from stmediation.regression.penalised.regression import Surface
from stmediation.regression.terms import FEW_ROWS
from stmediation.transport.laws.base import NodeData

_MOST_BINS = 100  # which gives every week of a year, or hour of a week, its own
_MOST_ENTRIES = 240_000  # bins times the parents' combinations, which a fit's time grows with
# An end bin starts three standard deviations out: finer bins in the middle are worth more than any
# beyond. But it has a few rows at least, and in a large sample no more than twenty.
_END_SHARE, _MANY_AT_AN_END = 0.00135, 20


def count(data: NodeData, least: int, usual: int) -> int:
    """Return the number of bins, which grows as the cube root of the rows, as a histogram's does.

    It reaches the `usual` number by a thousand rows, and goes beyond that from eight thousand, if
    the parents have few enough combinations.
    """
    growth = (data.weights.sum() / 1000) ** (1 / 3)
    if growth < 2:
        return int(np.clip(usual * growth, least, usual))
    combinations = len(data.form.design.distinct(data.columns)[0][0])
    affordable = np.clip(_MOST_ENTRIES / combinations, usual, _MOST_BINS)
    return int(min(usual * growth / 2, affordable))


def levels(bins: int, rows: float) -> Array:
    """Return the ranks (bins - 1,) that part so many bins, in a sample of so many rows.

    They are even in normal scores, so the tails are resolved, and leave a few rows at each end.
    """
    wanted = np.clip(_END_SHARE, FEW_ROWS / rows, _MANY_AT_AN_END / rows)
    reach = -special.ndtri(min(wanted, 0.2))
    return np.asarray(special.ndtr(np.linspace(-reach, reach, bins - 1)))


def orthonormal(statistics: Array, shares: Array, least: float = NULL_VARIANCE) -> Array:
    """Return some statistics (statistics, bins), each net of those before, with variance one.

    One that has less than the `least` share of its variance left is passed over.
    """
    basis = np.ones((1, len(shares)))
    for statistic in statistics:
        centred = statistic - statistic @ shares
        residual = centred - (basis @ (shares * centred)) @ basis
        variance = shares @ residual**2
        if variance > max(least * (shares @ centred**2), TINY):
            basis = np.vstack([basis, residual / np.sqrt(variance)])
    return basis[1:]


def completed(statistics: Array, shares: Array) -> Array:
    """Return them orthonormal, with enough more for the bins to have any probabilities."""
    return orthonormal(np.vstack([statistics, np.eye(len(shares))]), shares)


@dataclass(frozen=True)
class BinnedLaw:
    """Each bin has its fitted probability, which is spread evenly over its places."""

    shares: Surface

    def _cumulative(self, columns: Columns) -> Iterator[tuple[slice, Array, Array | None]]:
        """Yield each block of rows, F at the edges (bins + 1, points), and each row's point."""
        count = self.shares.model.response.loadings.shape[1]
        for rows in row_blocks(len(columns[0]), count):
            shares, point = self.shares.evaluate(take(columns, rows))
            yield rows, _bins_below_edge(count) @ shares, point

    def ranks(self, places: Array, columns: Columns) -> Array:
        """Return the probability below some places, in their shape (..., rows)."""
        ranks = np.empty(places.shape)
        for rows, cumulative, point in self._cumulative(columns):
            place = places[..., rows]
            bins = np.minimum(place.astype(np.intp), len(cumulative) - 2)
            low, high = _edges_of(bins, cumulative, point)
            ranks[..., rows] = low + (place - bins) * (high - low)
        return ranks

    def places(self, ranks: Array, columns: Columns) -> Array:
        """Return the place at which each row has its rank: (rows,)."""
        places = np.empty(len(ranks))
        for rows, cumulative, point in self._cumulative(columns):
            rank = ranks[rows].clip(MARGIN, 1 - MARGIN)
            inner = cumulative[1:-1] if point is None else cumulative[1:-1].take(point, axis=1)
            passed = (inner < rank).view(np.uint8)
            bins = np.add.reduce(passed, axis=0, dtype=np.uint8).astype(np.intp)
            low, high = _edges_of(bins, cumulative, point)
            share = (rank - low) / (high - low + TINY)
            places[rows] = bins + share.clip(MARGIN, 1 - MARGIN)
        return places


@cache
def _bins_below_edge(count: int) -> Array:
    return np.tri(count + 1, count, -1)


def _edges_of(bins: Array, cumulative: Array, point: Array | None) -> tuple[Array, Array]:
    """Return F where each row's bin starts, and where it ends."""
    points = cumulative.shape[1]
    entry = bins * points + (np.arange(points) if point is None else point)
    return cumulative.take(entry), cumulative.take(entry + points)
