"""A design made ready for many weighted fits on the same rows."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from stmediation.arrays import TINY, Array, Columns, mean, take
from stmediation.data.design import Design
from stmediation.data.variables import Variable
from stmediation.regression.absorb import Absorber, Regressors, with_means

NULL = 1e-10  # eigenvalues of a correlation matrix below this count as zero
RIDGE = 1e-12  # per unit of weight: settles only the directions that a resample has lost
_MAX_LATTICE = 16_384
_BLOCK = 50_000  # rows whose regressors are held at once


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
    Rows with the same regressors are pooled: `matrix` has one row for each pool. Coefficients are
    those of its `rank` columns, then those of any absorbed levels. `means` is for a model, such as
    a logit, in which thin fixed effects must enter by the regressors' means.
    """

    def __init__(
        self,
        design: Design,
        columns: Columns,
        weights: Array,
        variables: Sequence[Variable],
        *,
        means: bool = False,
    ) -> None:
        self.design, self.columns = design, columns
        self.terms = design = with_means(design, columns, weights) if means else design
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
        self.absorber = Absorber(design.absorbed, pooled) if design.absorbed else None
        if self.absorber:  # what the levels span has no direction in the basis
            net = self.absorber.within(weights)(raw / self._scale)
            correlation = (net.T * weights) @ net / weights.sum()
        else:
            correlation = covariance / np.outer(self._scale, self._scale)
        values, vectors = np.linalg.eigh(correlation)
        kept = values > NULL
        self._back = vectors[:, kept] / np.sqrt(values[kept]) / self._scale[:, None]
        self.matrix = np.ones((len(raw), kept.sum() + 1), order="F")
        self.matrix[:, 1:] = raw @ self._back
        self.regressors: Any = self.matrix
        self._lattice = None
        if self.absorber:
            self.regressors = Regressors(self.matrix, self.absorber)
        elif not design.written and (lattice := Lattice.over(design, columns, variables)):
            self._lattice, self._on_lattice = lattice, design.matrix(lattice.points(len(columns)))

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
        if self.absorber:
            ridge = np.append(np.full(self.rank, RIDGE * pooled_weights.sum()), self.absorber.prior)
            return np.asarray(self.regressors.solver(pooled_weights, ridge)(right))
        gram = self.gram(pooled_weights)
        gram.flat[self.rank + 1 :: self.rank + 1] += RIDGE * gram[0, 0]
        return np.linalg.solve(gram, right)

    def least_squares(self, y: Array, weights: Array) -> Array:
        """Weighted least-squares coefficients in this basis."""
        return self.solve(self.pool(weights), self.pool(weights * y) @ self.regressors)

    def raw(self, coef: Array) -> tuple[Array, Array]:
        """The intercept and slopes of the design's own columns."""
        slopes = self._back @ coef[1 : self.rank]
        return coef[0] - self._center @ slopes, slopes

    def coordinates(self, columns: Columns) -> Array:
        """The basis at these rows, unpooled, without any absorbed levels."""
        if columns is self.columns:
            return expand(self.matrix, self._row)
        slopes = (self.terms.matrix(columns) - self._center) @ self._back
        return np.column_stack([np.ones(len(slopes)), slopes])

    def balancing(self, own: Array, columns: Columns, weights: Array) -> Array:
        """Factors on its rows' `own` weights that give them the totals of other weighted rows.

        They are the least-squares ones, so for any y the total of the reweighted y is that of its
        regression at the other rows.
        """
        blocks = (slice(start, start + _BLOCK) for start in range(0, len(weights), _BLOCK))
        totals = sum(weights[b] @ self.coordinates(take(columns, b)) for b in blocks)
        if self.absorber:
            totals = np.append(totals, self.absorber.at(columns).T @ weights)
        return self.predict(self.columns, self.solve(self.pool(own), np.asarray(totals)))

    def evaluate(self, columns: Columns, coef: Array) -> tuple[Array, Array | None]:
        """The linear predictor at some distinct points, and each row's point (None: its own)."""
        if columns is self.columns:
            return self.regressors @ coef, self._row
        intercept, slopes = self.raw(coef)
        if self._lattice and (at := self._lattice.find(columns)) is not None:
            return self._on_lattice @ slopes + intercept, at
        eta = self.terms.dot(columns, intercept, slopes)
        for i, table in self.absorber.tables(coef[self.rank :]).items() if self.absorber else ():
            eta += table.take(columns[i].astype(np.intp))
        return eta, None

    def predict(self, columns: Columns, coef: Array) -> Array:
        """The linear predictor of each row."""
        return expand(*self.evaluate(columns, coef))

    def involved(self, directions: Array) -> list[int]:
        """The variables that take part in these directions of the basis (one a column)."""
        finite = np.where(self.constant, 0, self._scale)
        loads = np.abs(self._back @ directions[1:]).max(axis=1) * finite
        pairs = zip(self.terms.blocks, self.terms.spans, strict=True)
        blocks = [block for block, span in pairs if loads[span].max(initial=0) > 0.01 * loads.max()]
        return list(Design(tuple(blocks)).inputs)


def expand(values: Array, at: Array | None) -> Array:
    """Values at distinct points, as one for each row."""
    return values if at is None else values.take(at, axis=0)
