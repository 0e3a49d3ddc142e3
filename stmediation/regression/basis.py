"""A design made ready for many weighted fits on the same rows."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.linalg import lapack

from stmediation.arrays import TINY, Array, Columns, held, mean, weighted_gram
from stmediation.data.design import Design
from stmediation.data.variables import Variable
from stmediation.errors import EstimationError, listing
from stmediation.regression.absorb import Absorber, Regressors, with_means
from stmediation.regression.lattice import Lattice

NULL = 1e-10  # eigenvalues of a correlation matrix below this count as zero
RIDGE = 1e-12  # per unit of weight: settles only the directions that a resample has lost
_LEAST_SPREAD = 0.01  # of a direction's variance: with less, its error is ten times the sample's
_LARGE_PART = 0.5  # of the largest load in such a direction, for a variable to be blamed
_BY_ROW = 10_000  # so many are stored row by row, for subsamples to pick from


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
        self.design, self.columns, self._variables = design, columns, variables
        self.terms = design = with_means(design, columns, weights) if means else design
        pooled, row = design.distinct(columns)
        self._row: Array | None = row
        if len(pooled[0]) > 0.8 * len(row):
            pooled, self._row = columns, None
        self._lattice = Lattice(design, columns, variables)
        raw, weights = self._lattice.matrix(pooled), self.pool(weights)
        self._center = mean(raw, weights)
        self.constant = np.ptp(raw if weights.all() else raw[weights > 0], axis=0) == 0
        raw -= self._center
        covariance = weighted_gram(raw, weights) / weights.sum()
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
        self.matrix = np.empty((len(raw), kept.sum() + 1), order="F" if len(raw) < _BY_ROW else "C")
        np.matmul(raw, np.pad(self._back, ((0, 0), (1, 0))), out=self.matrix)
        self.matrix[:, 0] = 1
        self.regressors: Any = (
            Regressors(self.matrix, self.absorber) if self.absorber else self.matrix
        )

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

    def pool_classes(
        self, codes: Array, weights: Array, classes: int
    ) -> tuple[Array | slice, Array]:
        """The pools that have weight, and the weight of each class in them."""
        cells = held(weights)
        pools: Array | slice = slice(None)
        row, size = (
            (np.arange(len(codes)) if self._row is None else self._row)[cells],
            len(self.matrix),
        )
        if not isinstance(cells, slice):
            pools, row = np.unique(row, return_inverse=True)
            size = len(pools)
        sums = np.bincount(row * classes + codes[cells], weights[cells], size * classes)
        return pools, sums.reshape(-1, classes)

    def gram(self, pooled_weights: Array) -> Array:
        rows = held(pooled_weights)
        return weighted_gram(self.matrix[rows], pooled_weights[rows])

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
        sums, weights = self.pool(weights * y), self.pool(weights)
        rows = slice(None) if self.absorber else held(weights)
        return self.solve(
            weights, sums @ self.regressors if self.absorber else sums[rows] @ self.matrix[rows]
        )

    def raw(self, coef: Array) -> tuple[Array, Array]:
        """The intercept and slopes of the design's own columns."""
        slopes = self._back @ coef[1 : self.rank]
        return coef[0] - self._center @ slopes, slopes

    def coordinates(self, columns: Columns) -> Array:
        """The basis at these rows, unpooled, without any absorbed levels."""
        if columns is self.columns:
            return expand(self.matrix, self._row)
        slopes = (self._lattice.matrix(columns) - self._center) @ self._back
        return np.column_stack([np.ones(len(slopes)), slopes])

    def balancing(self, own: Array, columns: Columns, weights: Array) -> Array:
        """Factors on its rows' `own` weights that give them the totals of other weighted rows.

        They are the least-squares ones, so for any y the total of the reweighted y is that of its
        regression at the other rows.
        """
        sums = self._lattice.totals(columns, weights)
        totals = np.append(weights.sum(), (sums - weights.sum() * self._center) @ self._back)
        if self.absorber:
            totals = np.append(totals, self.absorber.at(columns).T @ weights)
        return self.predict(self.columns, self.solve(self.pool(own), np.asarray(totals)))

    def evaluate(
        self, columns: Columns, coef: Array, memo: dict[Any, Any] | None = None
    ) -> tuple[Array, Array | None]:
        """The linear predictor at some distinct points, and each row's point (None: its own)."""
        if columns is self.columns:
            return self.regressors @ coef, self._row
        eta, at = self._lattice.dot(columns, *self.raw(coef), {} if memo is None else memo)
        if self.absorber is None:
            return eta, at
        eta = expand(eta, at)
        for i, table in self.absorber.tables(coef[self.rank :]).items():
            eta += table.take(columns[i].astype(np.intp))
        return eta, None

    def predict(self, columns: Columns, coef: Array) -> Array:
        """The linear predictor of each row."""
        return expand(*self.evaluate(columns, coef))

    def lost(self, gram: Array, floor: float, part: float = 0.01) -> list[int]:
        """The variables in any direction that has under this share of its usual information."""
        if not lapack.dpotrf(gram - floor * gram[0, 0] * np.eye(len(gram)))[1]:
            return []  # it is positive definite, which is much quicker to tell
        values, vectors = np.linalg.eigh(gram)
        lost = values < floor * gram[0, 0]
        return self._involved(vectors[:, lost], part) if lost.any() else []

    def check_spread(self, gram: Array) -> None:
        """Refuse a resample that has all but lost the spread of some numbers.

        Their slopes would rest on next to nothing, and one such replicate can set a standard error.
        Labels that a resample has lost are merely taken as average ones.
        """
        involved = [self._variables[i] for i in self.lost(gram, _LEAST_SPREAD, _LARGE_PART)]
        if involved and not any(variable.levels or variable.pair for variable in involved):
            names = listing(variable.name for variable in involved)
            raise EstimationError(f"a singular design, with too little variation in {names}")

    def _involved(self, directions: Array, part: float) -> list[int]:
        """The variables with this `part` of the largest load in some directions (columns)."""
        finite = np.where(self.constant, 0, self._scale)
        loads = np.abs(self._back @ directions[1:]).max(axis=1) * finite
        pairs = zip(self.terms.blocks, self.terms.spans, strict=True)
        blocks = [block for block, span in pairs if loads[span].max(initial=0) > part * loads.max()]
        return list(Design(tuple(blocks)).inputs)


def expand(values: Array, at: Array | None) -> Array:
    """Values at distinct points, as one for each row."""
    return values if at is None else values.take(at, axis=0)
