"""Weighted generalised linear models, warm-started from the fit to the whole sample.

They are written here because statsmodels spends a millisecond or more on setting up each fit.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import special

from stmediation.arrays import Array, Columns, held, mean, weighted_gram
from stmediation.data.design import Design
from stmediation.regression.absorb import Regressors
from stmediation.regression.basis import RIDGE, Basis, expand
from stmediation.regression.newton import EXACT, QUICK, Inverse, inverse_of, minimise

LEAST_VARIANCE = 1e-3  # keeps a surprising outcome's working residual from swamping the others
_LEVEL_RIDGE = 0.01  # a prior with a spread of ten, for a level whose outcomes are all alike
_REMEMBERED, _REMEMBERED_ROWS = 50, 20_000  # columns, and their length


def expit(eta: Array) -> Array:
    """The logistic function, several times as fast as SciPy's."""
    out: Array = np.maximum(eta, -700)
    np.exp(np.negative(out, out=out), out=out)
    out += 1
    return np.divide(1, out, out=out)


def _exp(eta: Array) -> Array:
    return np.asarray(np.exp(np.minimum(eta, 300)))


@dataclass(frozen=True)
class Family:
    """A link with its loss. `slopes` gives minus the loss's first derivative, and its second."""

    link: Callable[[Array], Array]
    mean: Callable[[Array], Array]
    loss: Callable[[Array, Array], Array]
    slopes: Callable[[Array, Array], tuple[Array, Array]]


def _logit_slopes(eta: Array, y: Array) -> tuple[Array, Array]:
    p = expit(eta)
    return y - p, p - p * p


def _probit_slopes(eta: Array, y: Array) -> tuple[Array, Array]:
    log_density = -(eta**2) / 2 - np.log(2 * np.pi) / 2
    up, down = (np.exp(log_density - special.log_ndtr(side)) for side in (eta, -eta))
    return y * up - (1 - y) * down, y * up * (up + eta) + (1 - y) * down * (down - eta)


def _poisson_slopes(eta: Array, y: Array) -> tuple[Array, Array]:
    rate = _exp(eta)
    return y - rate, rate


def _gamma_slopes(eta: Array, y: Array) -> tuple[Array, Array]:
    ratio = y * _exp(-eta)
    return ratio - 1, ratio


FAMILIES = {
    "logit": Family(
        special.logit, expit, lambda eta, y: np.logaddexp(0, eta) - y * eta, _logit_slopes
    ),
    "probit": Family(
        special.ndtri,
        special.ndtr,
        lambda eta, y: -y * special.log_ndtr(eta) - (1 - y) * special.log_ndtr(-eta),
        _probit_slopes,
    ),
    "poisson": Family(np.log, _exp, lambda eta, y: _exp(eta) - y * eta, _poisson_slopes),
    "gamma": Family(np.log, _exp, lambda eta, y: y * _exp(-eta) + eta, _gamma_slopes),
}


class _Likelihood:
    def __init__(self, family: Family, y: Array, weights: Array) -> None:
        self._family, self._y, self._weights = family, y, weights

    def loss(self, eta: Array) -> float:
        return float(self._weights @ self._family.loss(eta, self._y))

    def score(self, eta: Array) -> Array:
        first, self._second = self._family.slopes(eta, self._y)
        return np.asarray(self._weights * first)

    def inverse(self, matrix: Any, ridge: Array) -> Callable[[Array], Array]:
        weights = self._weights * self._second
        if isinstance(matrix, Regressors):
            return matrix.solver(weights, ridge)
        return inverse_of(weighted_gram(matrix, weights), ridge)


def mean_and_slope(family: str, eta: Array) -> tuple[Array, Array]:
    """The mean at these linear predictors, and its derivative."""
    if family == "ols":
        return eta, np.ones(len(eta))
    mu = FAMILIES[family].mean(eta)
    if family == "probit":
        return mu, np.exp(-(eta**2) / 2) / np.sqrt(2 * np.pi)
    return mu, mu - mu * mu if family == "logit" else mu


def fit_coefficients(
    family: str,
    matrix: Any,
    y: Array,
    weights: Array,
    start: Array,
    tolerance: float,
    ridge: float = 0.0,
    inverse: Inverse | None = None,
) -> Array:
    """The maximum-likelihood coefficients, with the intercept first and `ridge` on the others."""
    least = RIDGE * weights.sum()
    penalty = np.full(len(start), ridge + least)
    penalty[0] = least
    if isinstance(matrix, Regressors):  # a row of a logit holds at most a quarter of information
        penalty[matrix.dense.shape[1] :] = matrix.absorber.prior / 4 + _LEVEL_RIDGE
    else:
        rows = held(weights)
        matrix, y, weights = matrix[rows], y[rows], weights[rows]
    if family != "ols":
        return minimise(
            _Likelihood(FAMILIES[family], y, weights), matrix, start, penalty, tolerance, inverse
        )
    penalty[0] = 0
    return np.linalg.solve(
        weighted_gram(matrix, weights) + np.diag(penalty), (weights * y) @ matrix
    )


@dataclass(frozen=True)
class Fitted:
    """A fitted regression function."""

    basis: Basis
    coef: Array
    family: str = "ols"
    scale: float = 1.0
    # Worlds share most of their columns, so what was worked out for one serves the next.
    _memo: dict[Any, Any] = field(default_factory=dict, init=False, repr=False, compare=False)

    @property
    def design(self) -> Design:
        return self.basis.design

    def __call__(self, columns: Columns) -> Array:
        if len(self._memo) > _REMEMBERED:
            self._memo.clear()
        memo = self._memo if len(columns[0]) <= _REMEMBERED_ROWS else {}
        values, at = self.basis.evaluate(columns, self.coef, memo)
        if memo.get("eta") is not values:
            means = values if self.family == "ols" else FAMILIES[self.family].mean(values)
            means = means if self.scale == 1 else means * self.scale
            if at is None:
                return means
            memo["eta"], memo["means"] = values, means
        return expand(memo["means"], at)


class Regression:
    """A regression on fixed rows: `full` is the fit to the data given, and `fit` refits it.

    `family` is "ols" or one of FAMILIES. `scale` is the unit in which y is fitted, and
    `ridge` a penalty on the standardised slopes.
    """

    def __init__(
        self,
        basis: Basis,
        family: str,
        y: Array,
        weights: Array,
        *,
        scale: float = 1.0,
        ridge: float = 0.0,
    ) -> None:
        self.basis, self.family, self._scale, self._ridge = basis, family, scale, ridge
        start = np.zeros(basis.regressors.shape[1])
        if family != "ols":
            if family in ("poisson", "gamma"):
                self._scale = float(mean(y, weights)) or 1.0
            level = np.clip(mean(y, weights) / self._scale, 1e-9, 1 - 1e-9)
            start[0] = FAMILIES[family].link(level)
        self._inverse: Inverse | None = None
        self.full = self._solve(y, weights, start, EXACT * weights.sum())
        if family in ("logit", "poisson") and not basis.absorber:  # refits start from its curvature
            slope = mean_and_slope(family, basis.matrix @ self.full.coef)[1]
            self._total, penalty = weights.sum(), np.full(basis.rank, ridge + RIDGE * weights.sum())
            self._inverse = inverse_of(basis.gram(basis.pool(weights) * slope), penalty)

    def fit(self, y: Array, weights: Array) -> Fitted:
        return self._solve(y, weights, self.full.coef, QUICK)

    def _solve(self, y: Array, weights: Array, start: Array, tolerance: float) -> Fitted:
        if self.family == "ols":
            return Fitted(self.basis, self.basis.least_squares(y, weights))
        y, weights = self.basis.pool_mean(y if self._scale == 1 else y / self._scale, weights)
        matrix = self.basis.regressors
        inverse = (
            self._inverse if self._inverse and 0.8 < weights.sum() / self._total < 1.25 else None
        )
        coef = fit_coefficients(
            self.family, matrix, y, weights, start, tolerance, self._ridge, inverse
        )
        return Fitted(self.basis, coef, self.family, self._scale)
