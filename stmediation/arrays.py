"""Array types, and the small weighted statistics that every layer uses."""

from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Any, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray
from scipy import special

Array: TypeAlias = NDArray[Any]

# One float array for each variable of the sample, all of one length. Labels are held as codes.
Columns: TypeAlias = list[Array]
Result = TypeVar("Result")

GOLDEN = (5**0.5 - 1) / 2  # its multiples, modulo one, spread most evenly from 0 to 1

# Guards against rounding error. No result turns on their exact values.
TINY = 1e-300  # turns 0 / 0 into 0, and changes no other quotient
MARGIN = 1e-9  # keeps a probability off 0 and 1, and a comparison off an exact tie
NULL_VARIANCE = 1e-10  # a smaller share of a variance is what rounding leaves of none
NULL_SD = 1e-6  # the same for a standard deviation, after a fit that may have been iterative

# Sizes, which trade time against memory.
BLOCK_ENTRIES = 2**18  # worked on at once: 2 MB, which stays in the processor's cache
GRAM_ROWS = 2048  # in a block of X'X: with fewer, adding up the blocks is most of a wide one's time
MANY_ROWS = 1500  # on fewer, selecting a subset of the rows costs more than it saves
MOST_KEPT = 1_000_000  # entries of a matrix that is kept for the next replicate: 8 MB
SUBSAMPLE_ROWS = 10_000  # enough to give a Hessian or a penalty to within a few per cent


class Source:
    """Columns that are the same in every replicate, with what is `known` of them so far."""

    def __init__(self, columns: Iterable[Array]) -> None:
        self.columns = list(columns)
        self.count = len(self.columns[0])
        self.known: dict[Hashable, Any] = {}

    def once(self, key: Hashable, function: Callable[[Columns], Result]) -> Result:
        """Return the function of the columns, which is computed only the first time for its key."""
        if key not in self.known:
            self.known[key] = function(self.columns)
        result: Result = self.known[key]
        return result

    def __reduce__(self) -> tuple[Any, ...]:
        return Source, (self.columns,)  # working it out again is quicker than pickling it


class Recurring(list[Array]):
    """The `rows` of a `source`, or all of them if that is None.

    A resample's units are rows of the sample. So whatever depends only on variables that a world
    has left `unchanged` can be computed once at the source, and looked up in each replicate. Such
    columns are recognised by identity, so an array must be replaced and never altered.
    """

    def __init__(
        self, columns: Columns, source: Source, rows: Array | None, originals: list[Array | None]
    ) -> None:
        super().__init__(columns)
        self.source, self.rows = source, rows
        self._originals = originals  # each column as it came from the source, if it did

    @classmethod
    def of(cls, columns: Columns) -> "Recurring":
        """Return all the rows of a new source."""
        return cls(columns, Source(columns), None, list(columns))

    def copy(self) -> "Recurring":
        return Recurring(self, self.source, self.rows, self._originals)

    def unchanged(self, inputs: Iterable[int]) -> bool:
        """Return whether these variables still have the source's values."""
        return all(self[i] is self._originals[i] for i in inputs)

    def stands_for_source(self, inputs: Iterable[int]) -> bool:
        """Return whether they do, in enough rows that computing at the source wastes little."""
        return self.source.count <= 2 * len(self[0]) and self.unchanged(inputs)

    def select(self, at_source: Array) -> Array:
        """Return its own rows' values, from the source's (..., rows of the source)."""
        return at_source if self.rows is None else at_source.take(self.rows, axis=-1)

    def take(self, rows: Array | slice) -> "Recurring":
        """Return some of its rows."""
        columns = [column[rows] for column in self]
        originals = [
            new if old is original else None
            for new, old, original in zip(columns, self, self._originals, strict=True)
        ]
        if self.rows is not None:
            rows = self.rows[rows]
        elif isinstance(rows, slice):
            rows = np.arange(*rows.indices(self.source.count))
        elif rows.dtype == bool:
            rows = np.flatnonzero(rows)
        return Recurring(columns, self.source, rows, originals)

    def recoded(self, index: int, key: Hashable, function: Callable[[Array], Array]) -> "Recurring":
        """Return it with an unchanged variable put through a function, in a source that has it."""

        def recoded_source(columns: Columns) -> Source:
            return Source([*columns[:index], function(columns[index]), *columns[index + 1 :]])

        source = self.source.once((index, key), recoded_source)
        recoded = Recurring(self, source, self.rows, self._originals.copy())
        recoded[index] = recoded._originals[index] = function(self[index])
        return recoded


def take(columns: Columns, rows: Array | slice) -> Columns:
    """Return the same rows of every column."""
    if isinstance(rows, slice) and rows == slice(None):
        return columns
    if isinstance(columns, Recurring):
        return columns.take(rows)
    return [column[rows] for column in columns]


def concatenated(parts: Sequence[Columns]) -> Columns:
    """Return the rows of several sets of columns, one set after another."""
    if len(parts) == 1:
        return parts[0]
    return [_end_to_end(pieces) for pieces in zip(*parts, strict=True)]


def _end_to_end(pieces: Sequence[Array]) -> Array:
    """Return the pieces as one array. If they were cut from one, that is used, to save memory."""
    joined, whole = np.concatenate(pieces), pieces[0].base
    is_long = len(joined) > MANY_ROWS
    if is_long and isinstance(whole, np.ndarray) and all(piece.base is whole for piece in pieces):
        return whole if np.array_equal(whole, joined) else joined
    return joined


def expand(values: Array, point: Array | None) -> Array:
    """Return each row's value, from `values` (points, ...) and each row's `point`.

    A `point` of None says that each row is its own point.
    """
    return values if point is None else values.take(point, axis=0)


def row_blocks(rows: int, width: int, least: int = 1) -> list[slice]:
    """Return the slices that cut a table of this shape into blocks of about BLOCK_ENTRIES.

    However wide the table is, a block has at `least` so many rows.
    """
    size = max(BLOCK_ENTRIES // max(width, 1), least)
    if rows <= size:
        return [slice(None)]
    return [slice(start, start + size) for start in range(0, rows, size)]


def rows_with_weight(weights: Array) -> Array | slice:
    """Return the rows that have weight, or a slice of all if picking them would save little."""
    if len(weights) > MANY_ROWS:
        rows = np.flatnonzero(weights != 0)
        if len(rows) <= 0.55 * len(weights):  # a half-sample, but not a bootstrap's 63%
            return rows
    return slice(None)


def _renumber(codes: Array, count: int) -> tuple[Array, int]:
    """Return codes below `count` in the same order but with no gaps, and how many there are."""
    if count > 8 * len(codes):  # sorting is then quicker than a table of every possible code
        values, codes = np.unique(codes, return_inverse=True)
        return codes, len(values)
    seen = np.zeros(count, dtype=bool)
    seen[codes] = True
    new_code = seen.cumsum() - 1
    return new_code.take(codes), int(new_code[-1]) + 1


def whole_steps(x: Array, origin: float) -> Array | None:
    """Return x less the origin as integers, or None if they are not all whole."""
    offsets = x - origin if origin else x
    steps = offsets.astype(np.intp)
    return steps if (steps == offsets).all() else None


def ranked(x: Array) -> tuple[Array, int]:
    """Return each value's position among the distinct values, and how many of those there are."""
    if len(x) > MANY_ROWS and x[0] % 1 == 0 and np.ptp(x) < len(x):  # whole numbers need no sort
        steps = whole_steps(x, x.min())
        if steps is not None:
            return _renumber(steps, int(steps.max()) + 1)
    values, codes = np.unique(x, return_inverse=True)
    return codes, len(values)


def distinct(keys: Iterable[Array], n: int) -> tuple[Array, Array]:
    """Number the distinct rows of some columns of length `n`, in lexicographic order.

    Returns the first row that has each number (distinct,), and each row's number (n,).
    """
    number = np.zeros(n, dtype=np.intp)
    if n == 0:
        return number, number
    count = 1
    for key in keys:
        codes, size = ranked(key)
        if count * size >= 2**62:  # the numbers would overflow
            number, count = _renumber(number, count)
            if count == n:  # every row differs already
                break
        number = number * size + codes
        count *= size
        if size == n:  # likewise
            break
    number, count = _renumber(number, count)
    first = np.empty(count, dtype=np.intp)
    first[number[::-1]] = np.arange(n - 1, -1, -1)  # backward, so that the first is written last
    return first, number


def mean(x: Array, weights: Array) -> Any:
    """Return the weighted mean over the first axis."""
    return weights @ x / weights.sum()


def weighted_gram(matrix: Array, weights: Array) -> Array:
    """Return X'WX (width, width), for X (rows, width)."""
    if weights.min(initial=0) < 0:
        return np.asarray((matrix.T * weights) @ matrix)
    gram = np.zeros((matrix.shape[1], matrix.shape[1]))
    for rows in row_blocks(len(matrix), matrix.shape[1], least=GRAM_ROWS):
        scaled = matrix[rows] * np.sqrt(weights[rows, None])
        gram += scaled.T @ scaled  # BLAS sees the symmetry, and does half the work
    return gram


def kish_scale(weights: Array) -> float:
    """Return the factor that makes rows' weights add up to Kish's effective sample size."""
    return float(weights.sum() / (weights**2).sum())


def std(x: Array, weights: Array) -> float:
    """Return the weighted standard deviation, or 1 for a constant, so that it can divide."""
    if np.ptp(x) == 0:
        return 1.0
    variance = mean((x - mean(x, weights)) ** 2, weights)
    return float(np.sqrt(variance)) or 1.0


def mid_ranks(x: Array, weights: Array) -> Array:
    """Return, for each row, the share of the weight below its value plus half the share at it."""
    codes, _ = ranked(x)
    mass = np.bincount(codes, weights)
    ranks = (np.cumsum(mass) - mass / 2) / mass.sum()
    return np.asarray(ranks[codes])


def normal_scores(x: Array, weights: Array) -> Array:
    """Return the standard normal quantile of each row's mid-rank."""
    ranks = np.clip(mid_ranks(x, weights), MARGIN, 1 - MARGIN)
    return np.asarray(special.ndtri(ranks))


def quantiles(x: Array, weights: Array, levels: Array) -> Array:
    """Return the weighted quantiles, in the shape of `levels`. Each is an observed value."""
    order = np.argsort(x, kind="stable")  # which is quick on sorted values
    cumulative = np.cumsum(weights[order])
    position = np.searchsorted(cumulative, (levels - MARGIN) * cumulative[-1])
    return np.asarray(x[order[np.minimum(position, len(x) - 1)]])


def midpoints(values: Array) -> Array:
    """Return the points halfway between neighbouring values."""
    return np.asarray((values[1:] + values[:-1]) / 2)


def systematic_sample(weights: Array, size: int, offsets: Array | float = 0.5) -> Array:
    """Return `size` rows in order, each drawn about in proportion to its weight.

    The weights are laid end to end and cut into equal steps. The row that lies at the `offsets`
    within each step is drawn (Madow, 1949), so a heavy row may be drawn several times.
    """
    marks = (np.arange(size) + offsets) * (weights.sum() / size)
    return np.asarray(weights.cumsum().searchsorted(marks).clip(max=len(weights) - 1))


def draw_by_weight(weights: Array, most: int) -> tuple[Array, Array]:
    """Return the distinct rows of a systematic sample, and the weight that each represents."""
    if len(weights) <= most:
        return np.arange(len(weights)), weights
    rows, times = np.unique(systematic_sample(weights, most), return_counts=True)
    return rows, times * (weights.sum() / most)


def evenly_spaced(n: int, most: int) -> Array:
    """Return at most `most` evenly spaced row numbers below `n`."""
    if n <= most:
        return np.arange(n)
    return ((np.arange(most) + 0.5) * (n / most)).astype(np.intp)


def cluster_sums(values: Array, clusters: Array | None) -> Array:
    """Return the sums (clusters, k) of `values` (rows, k). With no clusters, each row is one."""
    if clusters is None:
        return values
    return np.column_stack([np.bincount(clusters, column) for column in values.T])
