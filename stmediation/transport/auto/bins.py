"""A law on ordered bins. A value's *place* is its bin's number plus a share of that bin."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import special

from stmediation.arrays import TINY, Array, Columns, take
from stmediation.regression.penalised.surface import Surface

MOST_BINS = 24  # the benchmarks are no more accurate with more, and every fit is slower
_END_ROWS = 5  # in the outermost bins
_FURTHEST = 3.0  # normal scores: finer bins in the middle are worth more than any beyond
_ROWS_AT_ONCE = 65_536  # so that a table of bins by rows stays small
_SPANNED = 1e-10


def levels(count: int, rows: float) -> Array:
    """The ranks that part so many bins. They are even in normal scores, so tails are resolved."""
    reach = min(-special.ndtri(min(_END_ROWS / rows, 0.2)), _FURTHEST)
    return np.asarray(special.ndtr(np.linspace(-reach, reach, count - 1)))


def orthonormal(statistics: Array, shares: Array, least: float = _SPANNED) -> Array:
    """Each statistic of the bins in turn, net of those before it, with variance one.

    One that has less than the `least` share of its variance left is passed over.
    """
    basis = np.ones((1, len(shares)))
    for statistic in statistics:
        centred = statistic - statistic @ shares
        net = centred - (basis @ (shares * centred)) @ basis
        if shares @ net**2 > max(least * (shares @ centred**2), TINY):
            basis = np.vstack([basis, net / np.sqrt(shares @ net**2)])
    return basis[1:]


def completed(statistics: Array, shares: Array) -> Array:
    """With as many more as let the bins have any probabilities."""
    return orthonormal(np.vstack([statistics, np.eye(len(shares))]), shares)


@dataclass(frozen=True)
class BinnedLaw:
    """Each bin has its fitted probability, which is spread evenly over its places."""

    shares: Surface

    def _below(self, columns: Columns) -> Iterator[tuple[slice, Array, Array]]:
        """By blocks of rows: the probability below each edge at some points, and the rows'."""
        for start in range(0, len(columns[0]), _ROWS_AT_ONCE):
            rows = slice(start, start + _ROWS_AT_ONCE)
            shares, at = self.shares.evaluate(take(columns, rows))
            below = np.tri(len(shares) + 1, len(shares), -1) @ shares
            yield rows, below, np.arange(shares.shape[1]) if at is None else at

    def ranks(self, places: Array, columns: Columns) -> Array:
        """The probability below some places, which have the rows last."""
        ranks = np.empty(places.shape)
        for rows, below, at in self._below(columns):
            place = places[..., rows]
            bins = np.minimum(place.astype(np.intp), len(below) - 2)
            low, high = below[bins, at], below[bins + 1, at]
            ranks[..., rows] = low + (place - bins) * (high - low)
        return ranks

    def places(self, ranks: Array, columns: Columns) -> Array:
        places = np.empty(len(ranks))
        for rows, below, at in self._below(columns):
            rank = ranks[rows].clip(1e-9, 1 - 1e-9)
            bins = (below[1:-1].take(at, axis=1) < rank).sum(axis=0, dtype=np.uint8).astype(np.intp)
            low, high = below[bins, at], below[bins + 1, at]
            places[rows] = bins + ((rank - low) / (high - low + TINY)).clip(1e-9, 1 - 1e-9)
        return places
