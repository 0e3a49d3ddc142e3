"""A design made ready for many weighted fits on the same rows."""

import math
from collections.abc import Sequence

import numpy as np

from stmediation.arrays import TINY, Array, Columns, mean
from stmediation.data.design import Design
from stmediation.data.variables import Variable

NULL = 1e-10  # eigenvalues of a correlation matrix below this count as zero
RIDGE = 1e-12  # per unit of weight: settles only the directions that a resample has lost
_MAX_LATTICE = 16_384


class Lattice:
    """Every combination of a few whole-number variables, so that predictions are look-ups."""

    def __init__(self, inputs: Sequence[int], lows: Sequence[float], sizes: Sequence[int]) -> None:
        self._axes = list(zip(inputs, lows, sizes, strict=True))
        self.size = math.prod(sizes)

    @classmethod
    def over(
        cls, design: Design, columns: Columns, variables: Sequence[Variable]
    ) -> "Lattice | None":
        """The lattice that spans these rows, if it is less work than each block on each row."""
        inputs = design.inputs
        if not inputs or not all(variables[i].integer for i in inputs):
            return None
        sizes = [int(np.ptp(columns[i])) + 1 for i in inputs]
        if math.prod(sizes) > min(_MAX_LATTICE, len(columns[0]) * len(design.blocks)):
            return None
        return cls(inputs, [columns[i].min() for i in inputs], sizes)

    def points(self, width: int) -> Columns:
        columns: Columns = [np.zeros(self.size)] * width
        grid = np.indices([size for _, _, size in self._axes]).reshape(len(self._axes), -1)
        for (i, low, _), steps in zip(self._axes, grid, strict=True):
            columns[i] = steps + low
        return columns

    def find(self, columns: Columns) -> Array | None:
        """Each row's point, or None if some row is off the lattice."""
        at = None
        for i, low, size in self._axes:
            offset = columns[i] - low
            steps = offset.astype(np.intp)
            if steps.min() < 0 or steps.max() >= size or (steps != offset).any():
                return None
            at = steps if at is None else at * size + steps
        return at


class Basis:
    """An orthonormal basis for a design on one set of rows, with the intercept first.

    Fits in it are well conditioned whatever the units, and redundant columns do no harm.
    Rows with the same regressors are pooled: `matrix` has one row for each pool.
    """

    def __init__(
        self, design: Design, columns: Columns, weights: Array, variables: Sequence[Variable]
    ) -> None:
        self.design, self.columns = design, columns
        pooled, row = design.distinct(columns)
        self._row: Array | None = row
        if len(pooled[0]) > 0.8 * len(row):
            pooled, self._row = columns, None
        raw, weights = design.matrix(pooled), self.pool(weights)
        self._center = mean(raw, weights)
        self.constant = np.ptp(raw[weights > 0], axis=0) == 0
        raw -= self._center
        covariance = (raw.T * weights) @ raw / weights.sum()
        self._scale = np.where(self.constant, np.inf, np.sqrt(np.diag(covariance)))
        values, vectors = np.linalg.eigh(covariance / np.outer(self._scale, self._scale))
        kept = values > NULL
        self._back = vectors[:, kept] / np.sqrt(values[kept]) / self._scale[:, None]
        self.matrix = np.ones((len(raw), kept.sum() + 1), order="F")
        self.matrix[:, 1:] = raw @ self._back
        self._lattice = None if design.written else Lattice.over(design, columns, variables)
        if self._lattice:
            self._on_lattice = design.matrix(self._lattice.points(len(columns)))

    @property
    def rank(self) -> int:
        return int(self.matrix.shape[1])

    def pool(self, values: Array) -> Array:
        """Sum values by pool."""
        return values if self._row is None else np.bincount(self._row, values)

    def pool_mean(self, y: Array, weights: Array) -> tuple[Array, Array]:
        """Each pool's weighted mean and weight."""
        if self._row is None:
            return y, weights
        total = self.pool(weights)
        return self.pool(weights * y) / np.maximum(total, TINY), total

    def pool_classes(self, codes: Array, weights: Array, classes: int) -> Array:
        """The weight of each class in each pool."""
        row = np.arange(len(codes)) if self._row is None else self._row
        size = len(self.matrix) * classes
        return np.bincount(row * classes + codes, weights, size).reshape(-1, classes)

    def gram(self, pooled_weights: Array) -> Array:
        return np.asarray((self.matrix.T * pooled_weights) @ self.matrix)

    def solve(self, pooled_weights: Array, right: Array) -> Array:
        """Solve the normal equations."""
        gram = self.gram(pooled_weights)
        gram.flat[self.rank + 1 :: self.rank + 1] += RIDGE * gram[0, 0]
        return np.linalg.solve(gram, right)

    def least_squares(self, y: Array, weights: Array) -> Array:
        """Weighted least-squares coefficients in this basis."""
        return self.solve(self.pool(weights), self.pool(weights * y) @ self.matrix)

    def raw(self, coef: Array) -> tuple[Array, Array]:
        """The intercept and slopes of the design's own columns."""
        slopes = self._back @ coef[1:]
        return coef[0] - self._center @ slopes, slopes

    def coordinates(self, columns: Columns) -> Array:
        """The basis at these rows, unpooled."""
        return self.predict(columns, np.eye(self.rank))

    def evaluate(self, columns: Columns, coef: Array) -> tuple[Array, Array | None]:
        """The linear predictor at some distinct points, and each row's point (None: its own)."""
        if columns is self.columns:
            return self.matrix @ coef, self._row
        intercept, slopes = self.raw(coef)
        if self._lattice and (at := self._lattice.find(columns)) is not None:
            return self._on_lattice @ slopes + intercept, at
        return self.design.dot(columns, intercept, slopes), None

    def predict(self, columns: Columns, coef: Array) -> Array:
        """The linear predictor of each row."""
        return expand(*self.evaluate(columns, coef))

    def involved(self, directions: Array) -> list[int]:
        """The variables that take part in these directions of the basis (one a column)."""
        finite = np.where(self.constant, 0, self._scale)
        loads = np.abs(self._back @ directions[1:]).max(axis=1) * finite
        pairs = zip(self.design.blocks, self.design.spans, strict=True)
        blocks = [block for block, span in pairs if loads[span].max() > 0.01 * loads.max()]
        return list(Design(tuple(blocks)).inputs)


def expand(values: Array, at: Array | None) -> Array:
    """Values at distinct points, as one for each row."""
    return values if at is None else values.take(at, axis=0)
