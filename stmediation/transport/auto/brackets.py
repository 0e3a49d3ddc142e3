"""The law of a heaped number in a large sample: a multinomial logit for brackets of its values.

Each heap is a bracket of its own, and within the others the values keep their overall frequencies.
It assumes no shape, and its fitted shares meet the observed ones along every regressor. With
tens of thousands of rows, that matters more than the coefficients that a shape would save.
"""

from dataclasses import dataclass

import numpy as np

from stmediation.arrays import TINY, Array, Columns
from stmediation.regression.classes import Probabilities
from stmediation.transport.laws.base import NodeData, NumericLaw
from stmediation.transport.structure import RuledClassifier

_SHARE = 0.04  # of the rows: a value with so many is a heap, and other brackets hold about twice it
_TAILS = (0.015, 0.985)  # the ends are cut off too, since values lie far apart there
_SLIVER = 0.003  # the least that a bracket holds


def _bracket_of(mass: Array, share: float) -> Array:
    """Each distinct value's bracket."""
    shares = mass / mass.sum()
    middle, heap = shares.cumsum() - shares / 2, shares >= share
    even = np.union1d(_TAILS, np.arange(0, 1, 2 * share)).searchsorted(middle)
    starts = np.append(True, (np.diff(even) > 0) | heap[1:] | heap[:-1])
    slivers = np.bincount(starts.cumsum() - 1, shares) < _SLIVER
    starts[np.flatnonzero(starts)[1:][slivers[1:]]] = False
    return np.asarray(starts.cumsum() - 1)


@dataclass(frozen=True)
class BracketLaw(NumericLaw):
    values: Array
    ends: Array  # each value's bracket, plus the share of that bracket up to and including it
    shares: Probabilities

    def _below(self, columns: Columns) -> tuple[Array, Array]:
        """The probability below each bracket and after the last, at points; each row's point."""
        table, at = self.shares.evaluate(columns)
        below = table @ np.triu(np.ones((table.shape[1], table.shape[1] + 1)), 1)
        return below / below[:, -1:], np.arange(len(table)) if at is None else at

    def interval(self, x: Array, columns: Columns) -> tuple[Array, Array]:
        below, at = self._below(columns)

        def cdf(side: str) -> Array:
            place = np.append(0, self.ends)[self.values.searchsorted(x, side)]  # type: ignore[call-overload]
            bracket = np.minimum(place.astype(np.intp), below.shape[1] - 2)
            low, high = below[at, bracket], below[at, bracket + 1]
            return np.asarray(low + (place - bracket) * (high - low))

        return cdf("left"), cdf("right")

    def quantile(self, rank: Array, columns: Columns) -> Array:
        (below, at), rank = self._below(columns), rank.clip(1e-9, 1 - 1e-9)
        bracket = np.count_nonzero(below[at, 1:] < rank[:, None], axis=1)
        low, high = below[at, bracket], below[at, bracket + 1]
        place = bracket + ((rank - low) / (high - low + TINY)).clip(1e-9, 1 - 1e-9)
        return np.asarray(self.values.take(self.ends.searchsorted(place), mode="clip"))


class Brackets:
    def __init__(self, data: NodeData) -> None:
        self._values, self._codes = data.values, data.codes
        self._bracket = _bracket_of(np.bincount(data.codes, data.weights), _SHARE / (1 + data.last))
        size = int(self._bracket[-1]) + 1
        self._shares = RuledClassifier(data, self._bracket[data.codes], size)
        self.form = self._shares.design.describe(f"logit for {size} brackets", data.variables)

    def fit(self, weights: Array) -> BracketLaw:
        mass = np.bincount(self._codes, weights) + 1e-9
        within = mass / np.bincount(self._bracket, mass)[self._bracket]
        return BracketLaw(self._values, within.cumsum(), self._shares.fit(weights))
