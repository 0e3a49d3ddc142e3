"""A binned kernel estimate of a conditional distribution, along one parent or an index of them.

Rows are binned along the coordinate. With n[b, v] the weight of the value v in bin b, the law in
bin a is the Nadaraya-Watson estimate (Hall, Wolff and Yao, 1999)

    P(v | a)  proportional to  r[v] sum over b of K[a, b] n[b, v].

The factors r rake it, so that the bins together give back the marginal law. The coordinate and the
bandwidth minimise the leave-one-out Brier score of the distribution function.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import special

from stmediation.arrays import TINY, Array, Columns, mid_ranks, midpoints
from stmediation.data.variables import Variable
from stmediation.transport.laws.base import NodeData

_BANDWIDTHS = (4, 2, 1.3, 0.9, 0.6, 0.4, 0.27, 0.18, 0.12, 0.08, 0.03)  # in normal scores
_THRESHOLDS = 12  # at which the distribution function is scored
_MAX_BINS = 64  # finer than the narrowest bandwidth that wins at 40,000 rows
_END_ROWS = 5  # in the outermost bins
_RAKINGS, _CENTRINGS = 3, 6  # steps of two iterations that have all but converged by then
_FAR = 1e-12  # the kernel's floor, which gives a law to a bin with no row near it
_PARENTS_TRIED = 4


@dataclass(frozen=True)
class Smoother:
    """Bins along a parent, or with None along the law's index, and the kernel between them."""

    parent: int | None
    edges: Array
    cuts: Array  # for each edge, the share of the cells that lie below it
    kernel: Array  # K

    @property
    def size(self) -> int:
        return len(self.edges) + 1

    def describe(self, variables: Sequence[Variable]) -> str:
        return "an index" if self.parent is None else variables[self.parent].name

    def bins(self, columns: Columns, index: Array | None = None) -> Array:
        values = index if self.parent is None else columns[self.parent]
        assert values is not None
        return self.edges.searchsorted(values)

    def following(self, index: Array) -> Self:
        """With its edges moved along with a refitted index."""
        ordered = np.sort(index)
        cuts = np.rint(self.cuts * len(index)).astype(np.intp).clip(1, len(index) - 1)
        # An edge within a tie is raised, so that rounding error cannot carry a value over it.
        edges = (ordered[cuts - 1] + ordered[cuts]) / 2 + _rounding(index)
        return replace(self, edges=edges)

    def tally(self, bins: Array, codes: Array, weights: Array, width: int) -> Array:
        """n: the weight of each code in each bin."""
        return np.bincount(bins * width + codes, weights, self.size * width).reshape(-1, width)

    def smooth(self, tally: Array) -> Array:
        mass, by_bin, by_value = self.kernel @ tally, tally.sum(axis=1), tally.sum(axis=0)
        rake = np.ones(len(by_value))
        for _ in range(_RAKINGS):
            rake = by_value / ((by_bin / (mass @ rake)) @ mass + TINY)
        return np.asarray(mass * rake)


def _rounding(z: Array) -> float:
    """A gap well above the rounding error of an index, and well below its real differences."""
    return float(1e-9 * np.ptp(z) + 1e-13 * np.abs(z).max()) or TINY


def _kernel(mass: Array, bandwidth: float, *, ordered: bool) -> Array:
    """Gaussian weights in the bins' normal scores, tilted so that each window is centred.

    Like a local linear fit this removes the bias from uneven density, but it stays positive.
    """
    if not ordered or len(mass) == 2:  # every label is one unit from every other
        return np.where(np.eye(len(mass)), 1, math.exp(-0.5 / bandwidth**2) + _FAR)
    scores = special.ndtri(mid_ranks(np.arange(len(mass)), mass))
    gap, tilt = scores - scores[:, None], np.zeros((len(scores), 1))
    exponent = -((gap / bandwidth) ** 2) / 2
    limit = 2 / min(bandwidth, 1)  # at the ends, full centring would leave a single bin
    for _ in range(_CENTRINGS):  # Newton's steps toward a mean gap of zero
        window = np.exp(exponent + tilt * gap) * mass
        window /= window.sum(axis=1, keepdims=True)
        offset = (window * gap).sum(axis=1, keepdims=True)
        variance = (window * (gap - offset) ** 2).sum(axis=1, keepdims=True)
        tilt = np.clip(tilt - offset / (variance + 1e-9), -limit, limit)
    return np.asarray(np.exp(exponent + tilt * gap) + _FAR)


def binned(parent: int | None, z: Array, data: NodeData, most: int) -> tuple[Smoother, Array]:
    """Bins that are even in z's normal scores, with no smoothing yet, and each cell's bin."""
    if parent is None:  # values of an index that differ by rounding error alone are one value
        z = np.rint((z - z.min()) / _rounding(z)) * _rounding(z) + z.min()
    values, codes = np.unique(z, return_inverse=True)
    last = np.arange(len(values) - 1)  # the last value of each bin
    if len(values) > most and _ordered(parent, data):
        reach = -special.ndtri(min(_END_ROWS / data.weights.sum(), 0.1))
        levels = special.ndtr(np.linspace(-reach, reach, most - 1))
        ranks = mid_ranks(values, np.bincount(codes, data.weights))
        last = np.intersect1d(ranks.searchsorted(levels) - 1, last)
    edges, cuts = midpoints(values)[last], np.bincount(codes).cumsum()[last] / len(z)
    return Smoother(parent, edges, cuts, np.eye(len(last) + 1)), last.searchsorted(codes)


def _ordered(parent: int | None, data: NodeData) -> bool:
    return parent is None or data.variables[parent].kind != "nominal"


def _brier(codes: Array, bins: Array, data: NodeData) -> Callable[[Array], float]:
    """The leave-one-out Brier score, summed over the thresholds, as a function of the kernel."""
    size, width = bins.max() + 1, codes.max() + 1
    below = (
        np.bincount(bins * width + codes, data.weights, size * width).reshape(size, -1).cumsum(1)
    )
    total = below[:, -1:]
    one_row = np.bincount(bins, data.weights**2 / data.count) / np.maximum(total[:, 0], TINY)

    def score(kernel: Array) -> float:
        smooth = kernel @ below
        cdf, leverage = smooth / smooth[:, -1:], one_row / smooth[:, -1]
        loss = (below * (1 - cdf) ** 2 + (total - below) * cdf**2).sum(axis=1)
        # A row alone in its window predicts itself. It gets the loss of a guess, which is 1/3.
        alone = leverage > 0.99
        left_out = loss / (1 - leverage * ~alone) ** 2
        return float(np.where(alone, total[:, 0] * width / 3, left_out).sum())

    return score


def _likely_parents(codes: Array, data: NodeData) -> list[int]:
    """The parents whose quintiles or labels predict best. Tuning every one would be slow."""
    inputs = [i for i in data.design.inputs if np.ptp(data.columns[i]) > 0]
    inputs = [i for i in inputs if len(data.variables[i].levels) <= _MAX_BINS]
    inputs = [i for i in inputs if not data.variables[i].fixed]

    def loss(i: int) -> float:
        z = data.columns[i]
        bins = (mid_ranks(z, data.weights) * 5 if _ordered(i, data) else z).astype(np.intp)
        return _brier(codes, bins, data)(np.eye(bins.max() + 1) + 0.02)

    return inputs if len(inputs) <= _PARENTS_TRIED else sorted(inputs, key=loss)[:_PARENTS_TRIED]


def choose_smoother(
    target: Array, data: NodeData, index: Array | None = None, *, parents: bool = True
) -> Smoother | None:
    """The smoother that best predicts the law of `target`, or None if none clearly helps."""
    steps = (mid_ranks(target, data.weights) * _THRESHOLDS).astype(int)
    codes, size = np.unique(steps, return_inverse=True)[1], data.weights.sum()
    along: dict[int | None, Array] = {} if index is None else {None: index}
    along |= {i: data.columns[i] for i in (_likely_parents(codes, data) if parents else ())}
    unsmoothed = _brier(codes, np.zeros_like(codes), data)(np.ones((1, 1)))
    # By chance a coordinate gains about one row's loss, and the best of many somewhat more.
    chance = (2 + math.log(len(along) or 1)) * unsmoothed / size
    best, least = None, unsmoothed - chance
    for parent, z in along.items():
        smoother, bins = binned(parent, z, data, int(np.clip(2 * size ** (1 / 3), 8, _MAX_BINS)))
        score, mass, lowest = _brier(codes, bins, data), np.bincount(bins, data.weights), math.inf
        for bandwidth in _BANDWIDTHS:
            loss = score(kernel := _kernel(mass, bandwidth, ordered=_ordered(parent, data)))
            if loss > (lowest := min(lowest, loss)) + 2 * chance:
                break
            if loss < least * (1 - 1e-10):  # the first of equals wins, whatever the rounding error
                best, least = replace(smoother, kernel=kernel), loss
    return best
