"""The values that a mediator can take, for a law that is estimated as continuous.

The largest value that a group happens to have is no bound: a unit with larger parents belongs
beyond it. An end of the range is taken for a floor or a cap only if

- rows pile up on it, as on a top code;
- or the rows hardly thin out toward it, and the fitted law puts many beyond it.

Short of that, a number that is never negative stays so, and a share stays under 1 or 100.
"""

import numpy as np

from stmediation.arrays import NULL_SPREAD, SUBSAMPLE_ROWS, Array, draw_by_weight, midpoints, take
from stmediation.regression.terms import FEW_ROWS
from stmediation.transport.laws.base import NodeData, NumericLaw

_PILED = 3  # times the rows that the usual value has
# Rows that a law expects beyond the largest. A true law expects more once in 400 samples.
_MISSING_ROWS = 6
_WHOLES = (1, 100)  # of a share, and of a percentage


def natural_ends(data: NodeData) -> tuple[float, float]:
    """Return the floor and the cap that the values' signs and sizes suggest. Either may be none."""
    if data.values[0] < 0:
        return -np.inf, np.inf
    return 0.0, min([whole for whole in _WHOLES if data.values[-1] <= whole], default=np.inf)


def _is_abrupt(values: Array, frequencies: Array) -> bool:
    """Return whether the first ten rows span no more than the next thirty.

    At an edge they span about a third as much. In a tail they span more, by half if it is normal.
    """
    first, tenth, fortieth = values.take(
        frequencies.cumsum().searchsorted([1, 10, 40]), mode="clip"
    )
    return bool(abs(tenth - first) <= abs(fortieth - tenth))


def _rows_beyond(data: NodeData, law: NumericLaw) -> Array:
    """Return how many of these rows the law expects below their least value, and above the last."""
    cells, counts = draw_by_weight(data.count, SUBSAMPLE_ROWS)
    ends = data.values[[0, -1], None].repeat(len(cells), axis=1)
    below, at_or_below = law.interval(ends, take(data.columns, cells))
    return np.array([counts @ below[0], counts @ (1 - at_or_below[1])])


def real_ends(
    data: NodeData, otherwise: tuple[float, float], unbounded: NumericLaw | None = None
) -> tuple[float, float]:
    """Return the least and the greatest value where they are bounds, and else those given.

    Without the `unbounded` law of these rows, only a pile shows a bound.
    """
    values, frequencies = data.values, data.frequencies
    is_bound = frequencies[[0, -1]] >= _PILED * np.median(frequencies)
    abrupt = np.array([_is_abrupt(values[::way], frequencies[::way]) for way in (1, -1)])
    if unbounded is not None and (abrupt & ~is_bound).any():
        is_bound |= abrupt & (_rows_beyond(data, unbounded) >= _MISSING_ROWS)
    low, high = np.where(is_bound, values[[0, -1]], otherwise)
    return float(low), float(high)


def _grid_step(values: Array) -> float:
    """Return the least gap between the values if all gaps are multiples of it, and else zero."""
    gaps = np.diff(values)
    if not len(gaps):
        return 0.0
    multiples = gaps / gaps.min()
    on_grid = np.abs(multiples - np.rint(multiples)) < 100 * NULL_SPREAD * multiples
    return float(gaps.min()) if on_grid.all() else 0.0


class Support:
    """One group's values, between a floor and a cap. By default those `ends` are its own range.

    If most values are tied, a result is one that occurs. Where they thin out, it is any on their
    grid, such as the whole numbers.
    """

    def __init__(self, data: NodeData, ends: tuple[float, float] | None = None) -> None:
        self._values = values = data.values
        self._integer = data.variable.integer
        self.discrete = data.discrete
        self._floor, self._cap = ends or (float(values[0]), float(values[-1]))
        self._cuts = midpoints(values)
        self._step = _grid_step(values) if self.discrete and ends else 0.0
        self._is_rare = data.frequencies < FEW_ROWS
        self._is_rare[[0, -1]] = True

    def bounds(self, x: Array) -> tuple[Array, Array]:
        """Return the ends of the stretch that rounds to each x. At a floor or cap it has no end."""
        if not self.discrete:
            return x, x
        values = self._values
        half_gaps = np.diff(values)[[0, -1]] / 2 if len(values) > 1 else np.zeros(2)
        cuts = np.concatenate([[values[0] - half_gaps[0]], self._cuts, [values[-1] + half_gaps[1]]])
        low, high = cuts[values.searchsorted(x)], cuts[values.searchsorted(x, "right")]
        is_outside = (x < values[0]) | (x > values[-1])
        on_grid = self._is_rare[self._cuts.searchsorted(x)] if self._step else is_outside
        low = np.where(on_grid, x - self._step / 2, low)
        high = np.where(on_grid, x + self._step / 2, high)
        return np.where(x <= self._floor, -np.inf, low), np.where(x >= self._cap, np.inf, high)

    def round(self, x: Array) -> Array:
        """Return the nearest value to each x that the mediator can take."""
        x = np.clip(x, self._floor, self._cap)
        if not self.discrete:
            return np.rint(x) if self._integer else x
        position = self._cuts.searchsorted(x)
        nearest = self._values.take(position)
        if self._step:
            on_grid = nearest + self._step * np.rint((x - nearest) / self._step)
            return np.where(self._is_rare[position], on_grid.clip(self._floor, self._cap), nearest)
        is_outside = (x < self._values[0]) | (x > self._values[-1])
        return np.where(is_outside, np.rint(x) if self._integer else x, nearest)
