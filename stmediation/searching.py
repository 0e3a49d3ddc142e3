"""NumPy's searches in sorted values, with the same results in less time on many numbers."""

from collections.abc import Callable
from functools import partial
from typing import Any, Literal

import numpy as np

from stmediation.arrays import BLOCK_ENTRIES, MANY_ROWS, Array

_FEW_TO_TABULATE = 12  # edges: comparing with so few is as quick as a table
_FEW_EDGES, _FEW_SEARCHES = 100, 400  # for comparing with each edge, and for a plain search


def edges_passed(edges: Array, x: Array, side: Literal["left", "right"] = "left") -> Array:
    """Return ``edges.searchsorted(x, side)``, for a vector x with no NaN.

    A processor cannot predict the branches of searches in a random order. It is up to three times
    as fast to compare x with all of a few edges, or else to search for it in sorted order.
    """
    if not _FEW_SEARCHES < len(x) < BLOCK_ENTRIES:
        return edges.searchsorted(x, side)
    if len(edges) > _FEW_EDGES:
        return _in_sorted_order(partial(edges.searchsorted, side=side), x)
    is_passed = x > edges[:, None] if side == "left" else x >= edges[:, None]
    return np.asarray(np.add.reduce(is_passed.view(np.uint8), axis=0, dtype=np.uint8), np.intp)


def interpolated(x: Array, knots: Array, values: Array) -> Array:
    """Return ``np.interp(x, knots, values)``, which for the same reason is quicker on sorted x."""
    function = partial(np.interp, xp=knots, fp=values)
    return _in_sorted_order(function, x) if x.size > _FEW_SEARCHES else np.asarray(function(x))


def _in_sorted_order(function: Callable[[Array], Any], x: Array) -> Array:
    """Return an elementwise function of x, which is given the values from the least up."""
    order = x.argsort(axis=None)
    of_sorted = function(x.take(order))
    result = np.empty_like(of_sorted)
    result[order] = of_sorted
    return np.asarray(result.reshape(x.shape))


class Intervals:
    """The intervals between some fixed `edges`. Calling it returns each x's: the edges below it.

    Edges that lie between whole numbers are multiples of a half. Then x is above an edge just if
    the next multiple of a half is, and the answer for each of those is kept in a table.
    """

    def __init__(self, edges: Array) -> None:
        self.edges = edges
        self._table: Array | None = None
        halves = 2 * edges[np.isfinite(edges)]
        if len(halves) > _FEW_TO_TABULATE and not (halves % 1).any() and np.ptp(halves) < MANY_ROWS:
            self._first, self._last = halves[0], halves[-1] + 1
            self._table = edges.searchsorted(np.arange(self._first, self._last + 1) / 2)

    def __call__(self, x: Array) -> Array:
        if self._table is None:
            return edges_passed(self.edges, x)
        halves = np.minimum(np.maximum(np.ceil(2 * x), self._first), self._last)
        return np.asarray(self._table.take((halves - self._first).astype(np.intp)))
