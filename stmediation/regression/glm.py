"""Unpenalised generalised linear models (McCullagh and Nelder, 1989), which the user names:

    E[y | x] = mean(x'b),    where b minimises the sum of w loss(x'b, y).

The loss is minus the quasi-likelihood, so y need not have the family's distribution. A replicate
starts from the fit to the whole sample. The models are written here because statsmodels spends a
millisecond or more on setting up each fit.

They share their families and Newton's method with the penalised regression. They differ from it in
being fitted in an orthonormal basis. That needs no ridge against collinearity, so the estimates are
those of other software, and it shows which directions a resample has lost.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import lapack

from stmediation.arrays import (
    MARGIN,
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
from stmediation.data.model_matrix import ModelMatrix
from stmediation.data.variables import Variable
from stmediation.errors import EstimationError, listing
from stmediation.regression.absorb import AbsorbedRegressors, Absorber, with_means
from stmediation.regression.families import FAMILIES, Family
from stmediation.regression.newton import ROUGH, Information, Inverse, minimise

# The basis
# ---------
# Let X be the centred regressors, S their standard deviations and V L V' their correlation matrix,
# net of any absorbed levels. The basis is a column of ones followed by
#
#     X S^-1 V L^-1/2,
#
# without the directions whose eigenvalue is zero. Fits in it are well conditioned whatever the
# units, and redundant columns do no harm.

RIDGE = 1e-12  # per unit of weight: it identifies only the directions that a resample has lost
_LEAST_VARIANCE = 0.01  # of the sample's, in any direction: a standard error is then tenfold


class Basis:
    """An orthonormal basis for a model matrix on one set of rows, with the intercept first.

    Rows that have the same regressors are pooled, and `matrix` is (pools, rank). Coefficients are
    those of its columns, followed by those of any absorbed levels, and multiply `regressors`.

    `means` is for a model, such as a logit, in which fixed effects with small levels must enter
    as Mundlak terms. `terms` is the model matrix after that change.
    """

    def __init__(
        self,
        model_matrix: ModelMatrix,
        columns: Columns,
        weights: Array,
        variables: Sequence[Variable],
        *,
        means: bool = False,
    ) -> None:
        self.model_matrix = model_matrix
        self.columns = columns
        self.terms = with_means(model_matrix, columns, weights) if means else model_matrix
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
            self.regressors = AbsorbedRegressors(self.matrix, self.absorber)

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

    def inverse(self, mass: Array) -> Inverse:
        """Return the solver of the normal equations, under these weights of the pools."""
        ridge = np.full(self.rank, RIDGE * mass.sum())
        if self.absorber:
            penalty = np.append(ridge, self.absorber.prior)
            inverse: Inverse = self.regressors.inverse_gram(mass, penalty)
            return inverse
        ridge[0] = 0  # the intercept cannot be lost
        return Information(self.gram(mass)).inverse(ridge)

    def solve(self, mass: Array, right: Array) -> Array:
        """Return the solution of the normal equations, under these weights of the pools."""
        return self.inverse(mass)(right)

    def least_squares(self, y: Array, weights: Array) -> Array:
        """Return the weighted least-squares coefficients of the rows' y, in this basis."""
        return self.solve(self.pool(weights), self.pool(weights * y) @ self.regressors)

    def smoother(self, weights: Array) -> Callable[[Array], Array]:
        """Return the map from any y to its least-squares fit at the rows. It factors only once."""
        inverse = self.inverse(self.pool(weights))
        return lambda y: self.predict(
            self.columns, inverse(self.pool(weights * y) @ self.regressors)
        )

    def coordinates(self, columns: Columns) -> Array:
        """Return the basis (rows, rank) at any rows, without the absorbed levels."""
        if columns is self.columns:
            return expand(self.matrix, self._pool_of_row)
        whitened = (self.terms.matrix(columns) - self._centre) @ self._to_basis
        return np.column_stack([np.ones(len(whitened)), whitened])

    def balancing(self, own: Array, columns: Columns, weights: Array) -> Array:
        """Return the calibration factors that give the basis's rows the totals of other rows.

        The basis's rows have the weights `own`, and the others have these `columns` and `weights`.
        This is linear calibration (Deville and Särndal, 1992): for any y, the reweighted total
        equals the total of y's least-squares predictions at the other rows.
        """
        return self.predict(self.columns, self.solve(self.pool(own), self.totals(columns, weights)))

    def totals(self, columns: Columns, weights: Array) -> Array:
        """Return the weighted total of each of the `regressors`, over any rows."""
        raw_totals = np.zeros(self.terms.width)
        for rows in row_blocks(len(weights), len(self.terms.inputs)):
            raw_totals += weights[rows] @ self.terms.matrix(take(columns, rows))
        centred_totals = raw_totals - weights.sum() * self._centre
        totals: Array = np.append(weights.sum(), centred_totals @ self._to_basis)
        if self.absorber:
            totals = np.append(totals, self.absorber.at(columns).T @ weights)
        return totals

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
        """Return the variables involved in a near-singularity of this Gram matrix.

        That is a direction with less than `floor` times its variance in the whole sample. A
        variable is involved if its loading there is at least `least_load` times the largest.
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
        return list(ModelMatrix(tuple(involved)).inputs)

    def check_spread(self, gram: Array) -> None:
        """Refuse a resample in which some numeric variables have almost no variance left.

        Their slopes would be so imprecise that one such replicate could set a standard error. A
        lost label is no reason to refuse, since it is given the average effect. Nor is the trend of
        a lost level of a fixed effect.
        """
        lost = [self._variables[i] for i in self.lost(gram, _LEAST_VARIANCE, least_load=0.5)]
        involved = [variable for variable in lost if not variable.fixed]
        if involved and not any(variable.levels or variable.pair for variable in involved):
            raise singular_design(involved)


def singular_design(variables: Sequence[Variable]) -> EstimationError:
    """Return the error for a resample in which these variables hardly vary."""
    names = listing(variable.name for variable in variables)
    return EstimationError(f"a singular design, with too little variation in {names}")


# The fit
# -------

_EXACT = 1e-14  # a decrement, per unit of weight: the last step is then near rounding error


class _Likelihood:
    """The objective of a model with a link, given each pool's mean of y and its weight."""

    refresh_ratio = 0.04  # with so few columns a new curvature is cheap, and keeps refits accurate

    def __init__(self, basis: Basis, family: Family, y: Array, mass: Array) -> None:
        self._family = family
        self._penalty = np.full(basis.rank, RIDGE * mass.sum())
        self._regressors: Any = basis.regressors
        if basis.absorber:
            absorber, is_poisson = basis.absorber, family is FAMILIES["poisson"]
            of_levels = absorber.poisson_penalty if is_poisson else absorber.link_penalty
            self._penalty = np.append(self._penalty, of_levels)
        else:
            pools = rows_with_weight(mass)
            self._regressors, y, mass = basis.matrix[pools], y[pools], mass[pools]
        self._y = y
        self._mass = mass

    def value_and_score(self, coef: Array) -> tuple[float, Array]:
        eta = self._regressors @ coef
        loss = self._mass @ self._family.loss(eta, self._y)
        score, _ = self._family.slopes(eta, self._y)
        pull = self._penalty * coef
        return float(loss + pull @ coef / 2), (self._mass * score) @ self._regressors - pull

    def inverse_curvature(self, coef: Array) -> Inverse:
        _, curvature = self._family.slopes(self._regressors @ coef, self._y)
        weights = self._mass * curvature
        if isinstance(self._regressors, AbsorbedRegressors):
            return self._regressors.inverse_gram(weights, self._penalty)
        return Information(weighted_gram(self._regressors, weights)).inverse(self._penalty)


@dataclass(frozen=True)
class GlmFit:
    """A fitted regression function. Calling it on some columns returns each row's mean."""

    basis: Basis
    coef: Array
    family: str = "ols"
    scale: float = 1.0  # the unit in which y was fitted

    @property
    def model_matrix(self) -> ModelMatrix:
        return self.basis.model_matrix

    def __call__(self, columns: Columns) -> Array:
        eta = self.basis.predict(columns, self.coef)
        return np.asarray(FAMILIES[self.family].mean(eta) * self.scale)


class Glm:
    """A regression on fixed rows: `full` is the fit to the data given, and `fit` refits it.

    `family` is a key of `FAMILIES`. A logit or a probit is fitted to y / `scale`.
    """

    def __init__(
        self, basis: Basis, family: str, y: Array, weights: Array, *, scale: float = 1.0
    ) -> None:
        self.basis = basis
        self.family = family
        if family == "ols":
            self.full = self.fit(y, weights)
            return

        self._scale = scale
        if family in ("poisson", "gamma"):  # so that the tolerance does not depend on y's unit
            self._scale = float(mean(y, weights)) or 1.0
        start = np.zeros(basis.regressors.shape[1])
        average = np.clip(mean(y, weights) / self._scale, MARGIN, 1 - MARGIN)
        start[0] = FAMILIES[family].link(average)
        self._total_weight = weights.sum()
        likelihood = self._likelihood(y, weights)
        coef = minimise(likelihood, start, tolerance=_EXACT * self._total_weight)
        self.full = GlmFit(basis, coef, family, self._scale)

        # Under a canonical link the curvature does not depend on y, so refits can start from it.
        reusable = family in ("logit", "poisson") and not basis.absorber
        self._inverse = likelihood.inverse_curvature(coef) if reusable else None

    def _likelihood(self, y: Array, weights: Array) -> _Likelihood:
        means, mass = self.basis.pool_mean(y / self._scale, weights)
        return _Likelihood(self.basis, FAMILIES[self.family], means, mass)

    def fit(self, y: Array, weights: Array) -> GlmFit:
        """Return the fit to other outcomes or weights, to a hundredth of a standard error."""
        if self.family == "ols":
            return GlmFit(self.basis, self.basis.least_squares(y, weights))
        similar_size = 0.8 < weights.sum() / self._total_weight < 1.25
        inverse = self._inverse if similar_size else None
        likelihood = self._likelihood(y, weights)
        coef = minimise(likelihood, self.full.coef, tolerance=ROUGH, inverse=inverse)
        return GlmFit(self.basis, coef, self.family, self._scale)
