"""A binned kernel smoother of distributions, along one or two coordinates of the parents.

Rows are binned along each coordinate, so a fit costs one pass over the rows and a few small
matrix products. The coordinates and bandwidths are chosen by leave-one-out cross-validation.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from stmediation.arrays import Array, Columns, mid_ranks, midpoints
from stmediation.data.variables import Variable
from stmediation.regression.glm import Fitted
from stmediation.transport.laws.base import NodeData

_BANDWIDTHS = (4, 2, 1.3, 0.9, 0.6, 0.4, 0.27, 0.18, 0.12, 0.08, 0.03)  # in normal scores
_THRESHOLDS = 12

# A parent by its number, a fixed index of the parents, or None for the law's own refitted index.
Coordinate = int | Fitted | None


@dataclass(frozen=True)
class Axis:
    """Bins along one coordinate, and the kernel weights between them."""

    coordinate: Coordinate
    edges: Array
    cuts: Array  # for each edge, how many cells lie below it
    kernel: Array  # (bins, bins); row b has the weights for the law in bin b

    def bins(self, columns: Columns, index: Array | None) -> Array:
        return self.edges.searchsorted(_values(self.coordinate, columns, index))

    def following(self, index: Array | None) -> "Axis":
        """The axis with its edges moved along with a refitted index."""
        if self.coordinate is not None or index is None:
            return self
        ordered = np.sort(index)
        # An edge within a tie is raised, so that rounding error cannot carry a value over it.
        edges = (ordered[self.cuts - 1] + ordered[self.cuts]) / 2 + _rounding(index)
        return replace(self, edges=edges)


def _values(coordinate: Coordinate, columns: Columns, index: Array | None) -> Array:
    if coordinate is None:
        assert index is not None
        return index
    return columns[coordinate] if isinstance(coordinate, int) else coordinate(columns)


@dataclass(frozen=True)
class Smoother:
    """One or two axes."""

    axes: tuple[Axis, ...]

    @property
    def needs_index(self) -> bool:
        return any(axis.coordinate is None for axis in self.axes)

    @property
    def size(self) -> int:
        return math.prod(len(axis.kernel) for axis in self.axes)

    def describe(self, variables: Sequence[Variable]) -> str:
        along = [axis.coordinate for axis in self.axes]
        names = [variables[c].name if isinstance(c, int) else "an index" for c in along]
        return " and ".join(names).replace("an index and an index", "two indices")

    def following(self, index: Array | None) -> "Smoother":
        return Smoother(tuple(axis.following(index) for axis in self.axes))

    def bins(self, columns: Columns, index: Array | None) -> Array:
        bins = self.axes[0].bins(columns, index)
        for axis in self.axes[1:]:
            bins = bins * len(axis.kernel) + axis.bins(columns, index)
        return bins

    def tally(self, bins: Array, codes: Array, weights: Array, width: int) -> Array:
        """The weight of each code in each bin."""
        return np.bincount(bins * width + codes, weights, self.size * width).reshape(-1, width)

    def smooth(self, tally: Array) -> Array:
        """Each bin's distribution, raked so that together they give back the marginal one."""
        mass = _apply([axis.kernel for axis in self.axes], tally)
        by_bin, by_value = tally.sum(axis=1), tally.sum(axis=0)
        rake = np.ones(len(by_value))
        for _ in range(3):
            rake = by_value / ((by_bin / (mass @ rake)) @ mass + 1e-300)
        raked: Array = mass * rake
        return raked


def _apply(kernels: Sequence[Array], table: Array) -> Array:
    out: Array = kernels[0] @ table.reshape(len(kernels[0]), -1)
    for kernel in kernels[1:]:
        out = kernel @ out.reshape(len(out), len(kernel), -1)
    return out.reshape(table.shape)


def _kernel(scores: Array, mass: Array, bandwidth: float) -> Array:
    """Gaussian weights, tilted so that each bin's window is centred on it.

    Like a local linear fit this removes the bias from uneven density, and unlike one it keeps
    the weights positive (Hall, Wolff and Yao, 1999).
    """
    gap = scores - scores[:, None]
    exponent = -((gap / bandwidth) ** 2) / 2
    limit = 2 / min(bandwidth, 1)  # at the ends, full centring would leave a single bin
    tilt = np.zeros((len(scores), 1))
    for _ in range(6):
        window = np.exp(exponent + tilt * gap) * mass
        window /= window.sum(axis=1, keepdims=True)
        offset = (window * gap).sum(axis=1, keepdims=True)
        variance = (window * (gap - offset) ** 2).sum(axis=1, keepdims=True)
        tilt = np.clip(tilt - offset / (variance + 1e-9), -limit, limit)
    kernel: Array = np.exp(exponent + tilt * gap) + 1e-12
    return kernel


class _Candidate:
    """One coordinate, binned evenly in its normal scores."""

    def __init__(self, coordinate: Coordinate, z: Array, data: NodeData, most: int) -> None:
        self.coordinate = coordinate
        # Values of an index that differ by rounding error alone are one value.
        z = z if isinstance(coordinate, int) else _merged(z)
        values, codes = np.unique(z, return_inverse=True)
        mass = np.bincount(codes, data.weights) / data.weights.sum()
        self._unordered = (
            isinstance(coordinate, int) and data.variables[coordinate].kind == "nominal"
        )
        if self._unordered or len(values) <= most:
            last = np.arange(len(values) - 1)
        else:
            reach = -special.ndtri(min(5 / data.weights.sum(), 0.1))
            levels = special.ndtr(np.linspace(-reach, reach, most - 1))
            last = np.unique(np.searchsorted(mass.cumsum() - mass / 2, levels)) - 1
            last = last[(last >= 0) & (last < len(values) - 1)]
        self._edges, self._cuts = midpoints(values)[last], np.bincount(codes).cumsum()[last]
        self.bins = last.searchsorted(codes)
        self._mass = np.bincount(self.bins, data.weights)
        self._scores = special.ndtri(mid_ranks(np.arange(len(self._mass)), self._mass))
        self._axes: dict[float, Axis] = {}

    def axis(self, bandwidth: float) -> Axis:
        if bandwidth not in self._axes:
            if self._unordered or len(self._mass) == 2:
                apart = math.exp(-0.5 / bandwidth**2) + 1e-12
                kernel = np.where(np.eye(len(self._mass)), 1, apart)
            else:
                kernel = _kernel(self._scores, self._mass, bandwidth)
            self._axes[bandwidth] = Axis(self.coordinate, self._edges, self._cuts, kernel)
        return self._axes[bandwidth]


def bins_along(index: Array, data: NodeData, most: int) -> Smoother:
    """Bins that follow a refitted index, for a law that does its own smoothing."""
    return Smoother((_Candidate(None, index, data, most).axis(1.0),))


def _rounding(z: Array) -> float:
    """A gap well above the rounding error of an index, and well below its real differences."""
    return float(1e-9 * np.ptp(z) + 1e-13 * np.abs(z).max()) or 1e-300


def _merged(z: Array) -> Array:
    step = _rounding(z)
    merged: Array = np.rint((z - z.min()) / step) * step + z.min()
    return merged


class _Validation:
    """The leave-one-out Brier score of the smoothed distribution function of a target."""

    def __init__(self, target: Array, data: NodeData) -> None:
        ranks = mid_ranks(target, data.weights)
        self._codes = np.unique((ranks * _THRESHOLDS).astype(int), return_inverse=True)[1]
        self._weights, self._squares = data.weights, data.weights**2 / data.count
        self.unsmoothed = self.scorer(np.zeros(len(target), dtype=np.intp), 1)([np.ones((1, 1))])

    def scorer(self, bins: Array, size: int) -> Callable[[Sequence[Array]], float]:
        width = self._codes.max() + 1
        tally = np.bincount(bins * width + self._codes, self._weights, size * width)
        below = tally.reshape(size, width).cumsum(axis=1)
        total = below[:, -1:]
        one_row = np.bincount(bins, self._squares, size) / np.maximum(total[:, 0], 1e-300)

        def score(kernels: Sequence[Array]) -> float:
            smooth = _apply(kernels, below)
            cdf = smooth / smooth[:, -1:]
            loss = (below * (1 - cdf) ** 2 + (total - below) * cdf**2).sum(axis=1)
            leverage = one_row / smooth[:, -1]
            # A row alone in its window predicts itself, which says nothing of new rows.
            alone = leverage > 0.99
            loss = np.where(alone, total[:, 0] * width / 3, loss / (1 - leverage * ~alone) ** 2)
            return float(loss.sum())

        return score


def choose_smoother(
    target: Array, coordinates: Sequence[Coordinate], index: Array | None, data: NodeData
) -> Smoother | None:
    """The smoother that best predicts the law of `target`, or None if none clearly helps."""
    size = data.weights.sum()
    most = int(np.clip(2 * size ** (1 / 3), 8, 64))
    validation = _Validation(target, data)
    # By chance a coordinate gains about one row's loss, and the best of many somewhat more.
    margin = (2 + math.log(len(coordinates))) * validation.unsmoothed / size

    def candidate(coordinate: Coordinate, bins: int) -> _Candidate:
        return _Candidate(coordinate, _values(coordinate, data.columns, index), data, bins)

    def tune(pair: Sequence[_Candidate], start: Sequence[float]) -> tuple[float, list[float]]:
        sizes = [len(c.axis(1.3).kernel) for c in pair]
        bins = pair[0].bins if len(pair) == 1 else pair[0].bins * sizes[1] + pair[1].bins
        score, widths = validation.scorer(bins, math.prod(sizes)), list(start)
        best = math.inf
        for k in reversed(range(len(pair))):
            best = math.inf
            for width in _BANDWIDTHS:
                trial = [*widths[:k], width, *widths[k + 1 :]]
                loss = score([c.axis(h).kernel for c, h in zip(pair, trial, strict=True)])
                if loss > best + 2 * margin:
                    break
                if loss < best:
                    best, widths = loss, trial
        return best, widths

    chosen: list[_Candidate] = []
    best, widths = validation.unsmoothed, list[float]()
    rest = list(coordinates)
    for bins in (most, most // 2):
        options = [candidate(coordinate, bins) for coordinate in rest]
        results = [tune([*chosen, option], [*widths, 1.3]) for option in options]
        if not results:
            break
        # The first of equally good coordinates wins, whatever the rounding error.
        k = int(np.argmin([loss * (1 + 1e-10 * i) for i, (loss, _) in enumerate(results)]))
        if results[k][0] > best - margin:
            break
        best, widths = results[k]
        chosen.append(options[k])
        del rest[k]
    axes = tuple(c.axis(width) for c, width in zip(chosen, widths, strict=True))
    return Smoother(axes) if axes else None


def likely_parents(target: Array, data: NodeData, most: int = 4) -> list[int]:
    """The parents along which the law of `target` seems to change most."""
    inputs = [i for i in data.design.inputs if np.ptp(data.columns[i]) > 0]
    inputs = [i for i in inputs if len(data.variables[i].levels) <= 64]
    if len(inputs) <= most:
        return inputs
    validation = _Validation(target, data)

    def loss(i: int) -> float:
        z = data.columns[i]
        unordered = data.variables[i].kind == "nominal"
        bins = (z if unordered else mid_ranks(z, data.weights) * 5).astype(np.intp)
        size = bins.max() + 1
        return validation.scorer(bins, size)([np.eye(size) + 0.02])

    return sorted(inputs, key=loss)[:most]
