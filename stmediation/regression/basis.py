"""A design made ready for many weighted fits on the same rows.

Let X be the centred regressors, S their standard deviations and V L V' their correlation matrix,
net of any absorbed levels. The basis is a column of ones followed by

    X S^-1 V L^-1/2,

without the directions whose eigenvalue is zero. Fits in it are well conditioned whatever the units,
and redundant columns do no harm.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.linalg import lapack

from stmediation.arrays import (
    NULL_VARIANCE,
    TINY,
    Array,
    Columns,
    expand,
    mean,
    row_blocks,
    rows_with_weight,
    take,
    weighted_gram,
)
from stmediation.data.design import Design
from stmediation.data.variables import Variable
from stmediation.errors import EstimationError, listing
from stmediation.regression.absorb import Absorber, Regressors, with_means

RIDGE = 1e-12  # per unit of weight: settles only the directions that a resample has lost
_LEAST_VARIANCE = 0.01  # of a direction's own: with less, its error is ten times the sample's


class Basis:
    """An orthonormal basis for a design on one set of rows, with the intercept first.

    Rows that have the same regressors are pooled, and `matrix` is (pools, rank). Coefficients are
    those of its columns, followed by those of any absorbed levels, and multiply `regressors`.

    `means` is for a model, such as a logit, in which thin fixed effects must enter by the
    regressors' means. `terms` is the design after that change.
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
        self.design = design
        self.columns = columns
        self.terms = with_means(design, columns, weights) if means else design
        self._variables = variables

        pools, pool_of_row = self.terms.distinct(columns)
        worth_pooling = len(pools[0]) <= 0.8 * len(pool_of_row)
        self._pool_of_row = pool_of_row if worth_pooling else None
        pools = pools if worth_pooling else columns
        mass = self.pool(weights)
        self.absorber = Absorber(self.terms.absorbed, pools) if self.terms.absorbed else None

        # The basis is written over the regressors, so that only one such table is ever held.
        table = np.ones((len(mass), 1 + self.terms.width), order="F")
        raw = self.terms.matrix(pools, out=table[:, 1:])
        self.constant = np.ptp(raw if mass.all() else raw[mass > 0], axis=0) == 0
        self._centre = mean(raw, mass)
        raw -= self._centre
        self._scale, self._to_basis = self._whitening(raw, mass)

        self.matrix = table[:, : 1 + self._to_basis.shape[1]]
        for rows in row_blocks(*table.shape):
            self.matrix[rows, 1:] = (self._to_basis.T @ raw[rows].T).T
        self.regressors: Any = self.matrix
        if self.absorber:
            self.regressors = Regressors(self.matrix, self.absorber)

    def _whitening(self, centred: Array, mass: Array) -> tuple[Array, Array]:
        """Return S (width,), which is infinite for a constant, and S^-1 V L^-1/2."""
        covariance = weighted_gram(centred, mass) / mass.sum()
        scale = np.where(self.constant, np.inf, np.sqrt(np.diag(covariance)))
        if self.absorber:  # what the levels span has no direction in the basis
            residuals = self.absorber.within(mass)(centred / scale)
            correlation = weighted_gram(residuals, mass) / mass.sum()
        else:
            correlation = covariance / np.outer(scale, scale)
        variances, directions = np.linalg.eigh(correlation)
        kept = variances > NULL_VARIANCE
        return scale, directions[:, kept] / np.sqrt(variances[kept]) / scale[:, None]

    @property
    def rank(self) -> int:
        """The number of its columns, with the intercept and without the absorbed levels."""
        return int(self.matrix.shape[1])

    def pool(self, values: Array) -> Array:
        """Return the sum of the rows' values in each pool."""
        return values if self._pool_of_row is None else np.bincount(self._pool_of_row, values)

    def pool_mean(self, y: Array, weights: Array) -> tuple[Array, Array]:
        """Return each pool's weighted mean of y, and its weight."""
        if self._pool_of_row is None:
            return y, weights
        mass = self.pool(weights)
        return self.pool(weights * y) / np.maximum(mass, TINY), mass

    def gram(self, mass: Array) -> Array:
        """Return the basis's Gram matrix (rank, rank), under these weights of the pools."""
        pools = rows_with_weight(mass)
        return weighted_gram(self.matrix[pools], mass[pools])

    def solve(self, mass: Array, right: Array) -> Array:
        """Return the solution of the normal equations, under these weights of the pools."""
        ridge = np.full(self.rank, RIDGE * mass.sum())
        if self.absorber:
            penalty = np.append(ridge, self.absorber.prior)
            return np.asarray(self.regressors.inverse_gram(mass, penalty)(right))
        ridge[0] = 0  # the intercept cannot be lost
        return np.linalg.solve(self.gram(mass) + np.diag(ridge), right)

    def least_squares(self, y: Array, weights: Array) -> Array:
        """Return the weighted least-squares coefficients of the rows' y, in this basis."""
        return self.solve(self.pool(weights), self.pool(weights * y) @ self.regressors)

    def coordinates(self, columns: Columns) -> Array:
        """Return the basis (rows, rank) at any rows, without the absorbed levels."""
        if columns is self.columns:
            return expand(self.matrix, self._pool_of_row)
        whitened = (self.terms.matrix(columns) - self._centre) @ self._to_basis
        return np.column_stack([np.ones(len(whitened)), whitened])

    def balancing(self, own: Array, columns: Columns, weights: Array) -> Array:
        """Return factors on its rows' `own` weights that give them the totals of other rows.

        They are the least-squares ones. So for any y, the total of the reweighted y is that of its
        regression at the other rows, which have these `columns` and `weights`.
        """
        raw_totals = np.zeros(self.terms.width)
        for rows in row_blocks(len(weights), len(self.terms.inputs)):
            raw_totals += weights[rows] @ self.terms.matrix(take(columns, rows))
        centred_totals = raw_totals - weights.sum() * self._centre
        totals: Array = np.append(weights.sum(), centred_totals @ self._to_basis)
        if self.absorber:
            totals = np.append(totals, self.absorber.at(columns).T @ weights)
        return self.predict(self.columns, self.solve(self.pool(own), totals))

    def predict(self, columns: Columns, coef: Array) -> Array:
        """Return the linear predictor of each row: (rows,), or (rows, k) for `coef` (rank, k)."""
        if columns is self.columns:
            return expand(self.regressors @ coef, self._pool_of_row)
        slopes = self._to_basis @ coef[1 : self.rank]
        intercept = coef[0] - self._centre @ slopes
        eta = self.terms.dot(columns, intercept, slopes)
        if self.absorber:
            for i, effects in self.absorber.tables(coef[self.rank :]).items():
                eta += effects.take(columns[i].astype(np.intp))
        return eta

    def lost(self, gram: Array, floor: float, least_load: float = 0.01) -> list[int]:
        """Return the variables in any direction that has under the share `floor` of its variance.

        A variable counts if its load there is at least the share `least_load` of the largest.
        """
        threshold = floor * gram[0, 0]
        _, failed = lapack.dpotrf(gram - threshold * np.eye(len(gram)))
        if not failed:  # every eigenvalue is above it, which a factor tells much more quickly
            return []
        variances, directions = np.linalg.eigh(gram)
        directions = directions[1:, variances < threshold]
        if not directions.shape[1]:
            return []

        slopes = np.abs(self._to_basis @ directions).max(axis=1)
        loads = slopes * np.where(self.constant, 0, self._scale)
        involved = [
            block
            for block, span in zip(self.terms.blocks, self.terms.spans, strict=True)
            if loads[span].max(initial=0) > least_load * loads.max()
        ]
        return list(Design(tuple(involved)).inputs)

    def check_spread(self, gram: Array) -> None:
        """Refuse a resample that has all but lost the spread of some numbers.

        Their slopes would rest on next to nothing, and one such replicate can set a standard error.
        Labels that a resample has lost are merely taken as average ones, and a level's own trend
        goes with that level.
        """
        lost = [self._variables[i] for i in self.lost(gram, _LEAST_VARIANCE, least_load=0.5)]
        involved = [variable for variable in lost if not variable.fixed]
        if involved and not any(variable.levels or variable.pair for variable in involved):
            raise singular_design(involved)


def singular_design(variables: Sequence[Variable]) -> EstimationError:
    """Return the error for a resample in which these variables hardly vary."""
    names = listing(variable.name for variable in variables)
    return EstimationError(f"a singular design, with too little variation in {names}")
