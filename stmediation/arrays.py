"""Array types and the small weighted statistics that every layer uses."""

from collections.abc import Iterable, Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import special

Array: TypeAlias = NDArray[Any]

# One float array for each variable of the sample, all of one length. Labels are held as codes.
Columns: TypeAlias = list[Array]

TINY = 1e-300  # turns 0 / 0 into 0, and changes no other quotient
GOLDEN = (5**0.5 - 1) / 2  # its multiples, modulo one, spread most evenly from 0 to 1
_WORTH_PICKING = 1500  # rows: on fewer, each further NumPy call costs more than it saves


def take(columns: Columns, rows: Array | slice) -> Columns:
    """The same rows of every column."""
    if isinstance(rows, slice) and rows == slice(None):
        return columns
    return [column[rows] for column in columns]


def concatenated(parts: Sequence[Columns]) -> Columns:
    """The rows of several sets of columns, one after another."""
    if len(parts) == 1:
        return parts[0]
    return [np.concatenate(pieces) for pieces in zip(*parts, strict=True)]


def held(weights: Array) -> Array | slice:
    """The rows that have weight, if they are few enough to be worth picking out. Else all."""
    rows = np.flatnonzero(weights != 0) if len(weights) > _WORTH_PICKING else None
    return rows if rows is not None and len(rows) <= 0.55 * len(weights) else slice(None)


def _compress(number: Array, count: int) -> tuple[Array, int]:
    """Numbers below `count`, in the same order but with no gaps."""
    if count > 8 * len(number):
        values, number = np.unique(number, return_inverse=True)
        return number, len(values)
    seen = np.zeros(count, dtype=bool)
    seen[number] = True
    new = seen.cumsum() - 1
    return new.take(number), int(new[-1]) + 1


def ranked(x: Array) -> tuple[Array, int]:
    """Each value's place among the distinct ones, and their number. Whole ones need no sort."""
    if len(x) > _WORTH_PICKING and x[0] % 1 == 0 and (span := np.ptp(x)) < len(x):
        steps = (offset := x - x.min()).astype(np.intp)
        if (steps == offset).all():
            return _compress(steps, int(span) + 1)
    values, code = np.unique(x, return_inverse=True)
    return code, len(values)


def distinct(keys: Iterable[Array], n: int) -> tuple[Array, Array]:
    """Number the distinct rows in lexicographic order.

    Returns one row for each number, and the number of each of the `n` rows.
    """
    number, count = np.zeros(n, dtype=np.intp), min(n, 1)
    for key in keys:
        code, size = ranked(key)
        if count * size >= 2**62:
            number, count = _compress(number, count)
        number, count = number * size + code, count * size
        if size == n:
            break
    number, count = _compress(number, count) if n else (number, 0)
    first = np.empty(count, dtype=np.intp)
    first[number[::-1]] = np.arange(n - 1, -1, -1)
    return first, number


def mean(x: Array, weights: Array) -> Any:
    """The weighted mean over the first axis."""
    return weights @ x / weights.sum()


def weighted_gram(matrix: Array, weights: Array) -> Array:
    """X'WX. A large one is summed in blocks that stay in the processor's cache."""
    size = max(2**17 // max(matrix.shape[1], 1), 256)
    if len(matrix) <= size or weights.min() < 0:
        return np.asarray((matrix.T * weights) @ matrix)
    roots = np.sqrt(weights)[:, None]
    blocks = (matrix[k : k + size] * roots[k : k + size] for k in range(0, len(matrix), size))
    return np.asarray(sum(block.T @ block for block in blocks))


def kish_scale(weights: Array) -> float:
    """The factor that makes rows' weights add up to Kish's effective sample size."""
    return float(weights.sum() / (weights**2).sum())


def std(x: Array, weights: Array) -> float:
    """The weighted standard deviation, or 1 for a constant, so that it can divide."""
    if np.ptp(x) == 0:
        return 1.0
    return float(np.sqrt(mean((x - mean(x, weights)) ** 2, weights))) or 1.0


def mid_ranks(x: Array, weights: Array) -> Array:
    """The share of weight below each value plus half the share at it."""
    code = ranked(x)[0]
    mass = np.bincount(code, weights)
    return np.asarray(((np.cumsum(mass) - mass / 2) / mass.sum())[code])


def normal_scores(x: Array, weights: Array) -> Array:
    """The standard normal quantiles of the mid-ranks."""
    return np.asarray(special.ndtri(np.clip(mid_ranks(x, weights), 1e-9, 1 - 1e-9)))


def quantiles(x: Array, weights: Array, levels: Array) -> Array:
    """Weighted quantiles, each an observed value."""
    order = np.argsort(x, kind="stable")  # which is quick on sorted values
    cumulative = np.cumsum(weights[order])
    # The margin keeps a level that falls exactly on a step from turning on rounding error.
    at = np.searchsorted(cumulative, (levels - 1e-9) * cumulative[-1])
    return np.asarray(x[order[np.minimum(at, len(x) - 1)]])


def midpoints(values: Array) -> Array:
    """The points halfway between neighbours."""
    return np.asarray((values[1:] + values[:-1]) / 2)


def thin(n: int, most: int) -> Array:
    """At most `most` of the positions below `n`, evenly spaced."""
    return np.arange(n) if n <= most else ((np.arange(most) + 0.5) * (n / most)).astype(np.intp)


def draw_by_weight(weights: Array, most: int) -> tuple[Array, Array]:
    """At most `most` rows drawn evenly by weight, and the weight that each stands for."""
    if len(weights) <= most:
        return np.arange(len(weights)), weights
    step = weights.sum() / most
    rows, times = np.unique(
        weights.cumsum().searchsorted((np.arange(most) + 0.5) * step), return_counts=True
    )
    return rows, times * step


def cluster_sums(values: Array, clusters: Array | None) -> Array:
    """The columns of `values` summed within clusters; with none, each row is its own."""
    if clusters is None:
        return values
    return np.column_stack([np.bincount(clusters, column) for column in values.T])
