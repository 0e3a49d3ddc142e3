"""The families and links, and the likelihoods that are made of them.

A `Family` is a link with its loss, and serves every GLM in the package. A `Response` is the
likelihood of a penalised regression: that of a mean in some family, or a multinomial logit. It has
one linear predictor eta, or one for each class. The coefficients belong to *indices*, and
`loadings` says how much each index adds to each predictor:

    eta_k = offset_k + sum over r of loading_rk index_r.

A *point* is a distinct row of the regressors. Arrays have the points last, so eta is (predictors,
points).
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Protocol, Self

import numpy as np
from scipy import sparse, special

from stmediation.arrays import MARGIN, TINY, Array, Columns, row_blocks
from stmediation.regression.absorb import WEAK_PENALTY
from stmediation.regression.observations import Observations

MAX_EXPONENT = 300  # beyond it, the square of an exponential would soon overflow
RULED_OUT = -40.0  # log odds: as good as never, and far lower would be denormal, and slow
_FORBIDDEN = -1000.0  # added to log odds, so that it is harmless if every class is forbidden


def capped_exp(eta: Array) -> Array:
    """Return the exponential, kept from overflowing."""
    return np.asarray(np.exp(np.minimum(eta, MAX_EXPONENT)))


def expit(eta: Array) -> Array:
    """Return the logistic function, several times as fast as SciPy does."""
    return np.asarray(1 / (1 + capped_exp(-eta)))


@dataclass(frozen=True)
class Family:
    """A link with its loss. `loss` and `slopes` take the linear predictor, and then y.

    `slopes` returns the score, which is minus the loss's derivative, and the second derivative.
    """

    link: Callable[[Array], Array]
    mean: Callable[[Array], Array]  # the inverse of the link
    mean_slope: Callable[[Array], Array]  # the derivative of that inverse
    loss: Callable[[Array, Array], Array]
    slopes: Callable[[Array, Array], tuple[Array, Array]]


def _squared_loss(eta: Array, y: Array) -> Array:
    return np.asarray((y - eta) ** 2 / 2)


def _squared_slopes(eta: Array, y: Array) -> tuple[Array, Array]:
    return y - eta, np.ones(eta.shape)


def _logistic_density(eta: Array) -> Array:
    p = expit(eta)
    return np.asarray(p - p * p)


def _logit_loss(eta: Array, y: Array) -> Array:
    log_one_plus_odds = np.maximum(eta, 0) + np.log1p(np.exp(-np.abs(eta)))
    return np.asarray(log_one_plus_odds - y * eta)


def _logit_slopes(eta: Array, y: Array) -> tuple[Array, Array]:
    p = expit(eta)
    return y - p, p - p * p


def _normal_density(eta: Array) -> Array:
    return np.asarray(np.exp(-(eta**2) / 2) / np.sqrt(2 * np.pi))


def _probit_loss(eta: Array, y: Array) -> Array:
    return np.asarray(-y * special.log_ndtr(eta) - (1 - y) * special.log_ndtr(-eta))


def _probit_slopes(eta: Array, y: Array) -> tuple[Array, Array]:
    log_density = -(eta**2) / 2 - np.log(2 * np.pi) / 2
    # The inverse Mills ratios of a one and of a zero.
    of_one = np.exp(log_density - special.log_ndtr(eta))
    of_zero = np.exp(log_density - special.log_ndtr(-eta))
    score = y * of_one - (1 - y) * of_zero
    curvature = y * of_one * (of_one + eta) + (1 - y) * of_zero * (of_zero - eta)
    return score, curvature


def _poisson_loss(eta: Array, y: Array) -> Array:
    return np.asarray(capped_exp(eta) - y * eta)


def _poisson_slopes(eta: Array, y: Array) -> tuple[Array, Array]:
    rate = capped_exp(eta)
    return y - rate, rate


def _gamma_loss(eta: Array, y: Array) -> Array:
    return np.asarray(y * capped_exp(-eta) + eta)


def _gamma_slopes(eta: Array, y: Array) -> tuple[Array, Array]:
    ratio = y * capped_exp(-eta)
    return ratio - 1, ratio


FAMILIES = {
    "ols": Family(np.asarray, np.asarray, np.ones_like, _squared_loss, _squared_slopes),
    "logit": Family(special.logit, expit, _logistic_density, _logit_loss, _logit_slopes),
    "probit": Family(special.ndtri, special.ndtr, _normal_density, _probit_loss, _probit_slopes),
    "poisson": Family(np.log, capped_exp, capped_exp, _poisson_loss, _poisson_slopes),
    "gamma": Family(np.log, capped_exp, capped_exp, _gamma_loss, _gamma_slopes),
}


def mean_and_slope(family: str, eta: Array) -> tuple[Array, Array]:
    """Return the mean at these linear predictors, and its derivative in them."""
    return FAMILIES[family].mean(eta), FAMILIES[family].mean_slope(eta)


@dataclass(frozen=True)
class Indices:
    """A set of indices whose coefficients on any one term share a prior variance.

    `prior_order` is added to the order of each term, which lowers its prior inclusion probability.
    Linear terms are unpenalised only if it is zero. So a term needs more evidence to enter the
    scale or the skewness than to enter the mean.
    """

    which: Array  # their numbers
    prior_order: int = 0
    treatment_only: bool = False  # whether they depend on the treatment alone
    name: str = ""  # what the summary calls them, unless they are the mean


class Response(Protocol):
    """A likelihood, as the penalised regression needs it."""

    loadings: Array  # (indices, predictors)
    groups: Sequence[Indices]
    ridge: float  # the prior precision of an unpenalised coefficient, against separation
    dispersed: bool  # whether there is a dispersion parameter to estimate
    quadratic: bool  # whether the loss is quadratic, so that one Newton step is exact

    def sufficient_statistics(self, y: Array, weights: Array, point: Array, points: int) -> Array:
        """Return the sufficient statistics of the observations at each point: (..., points)."""

    def offset(self, sufficient: Array) -> Array:
        """Return the predictors (predictors, 1) of the best constant fit."""

    def restrict(self, eta: Array, columns: Columns) -> Array:
        """Return the predictors, with the classes that cannot occur ruled out in place."""

    def loss_and_score(self, eta: Array, sufficient: Array) -> tuple[float, Array]:
        """Return minus the log-likelihood, and the log-likelihood's derivative in each of eta.

        It may overwrite eta.
        """

    def curvatures(self, eta: Array) -> Iterator[Array]:
        """Yield, for each index r, one row's information between it and each index from r on.

        Each has the shape (indices - r, points).
        """

    def variances(self, eta: Array, which: Array | slice = slice(None)) -> Array:
        """Return one row's information in some indices, each alone: (indices, points)."""

    def residuals(self, eta: Array, y: Array, point: Array, which: Array | slice) -> Array:
        """Return each observation's score in some indices, for a weight of one."""

    def cell_residuals(
        self, y: Array, fitted: Array, point: Array, cell: Array, data: Observations
    ) -> tuple[Array, Array, Array]:
        """Return the sums U and V of `intraclass` for each cell's residuals, and its size.

        `fitted` has the means at the points. The results are (predictors, cells), on the scale of
        the means. The size is the cell's weight. For a class it is the expected count, or half the
        observed count if that is more.
        """

    def totals(self, sufficient: Array) -> Array:
        """Return the weighted sums (predictors, points) of what `mean` predicts."""

    def link(self, means: Array) -> Array:
        """Return the predictors that give these means, once clipped to the link's range."""

    def mean(self, eta: Array) -> Array:
        """Return the mean (points,), or the probabilities (classes, points)."""


class Mean:
    """The quasi-likelihood of a mean, in one of the `FAMILIES`.

    y is fitted in multiples of `unit`. The sufficient statistics have two rows: each point's mean
    of y, and its weight.
    """

    loadings = np.ones((1, 1))

    def __init__(self, family: str, unit: float = 1.0, indices: Indices | None = None) -> None:
        self._family = FAMILIES[family]
        self.unit = unit
        self.groups: Sequence[Indices] = [indices or Indices(np.array([0]))]
        self.quadratic = family == "ols"
        self.dispersed = family not in ("logit", "probit")
        self.ridge = 0.0 if self.quadratic else WEAK_PENALTY

    def sufficient_statistics(self, y: Array, weights: Array, point: Array, points: int) -> Array:
        mass = np.bincount(point, weights, points)
        means = np.bincount(point, weights * y, points) / np.where(mass == 0, 1, mass)
        return np.array([means / self.unit, mass])

    def offset(self, sufficient: Array) -> Array:
        _, mass = sufficient
        return self.link(self.totals(sufficient).sum(axis=1, keepdims=True) / mass.sum())

    def totals(self, sufficient: Array) -> Array:
        means, mass = sufficient
        return np.asarray(self.unit * means * mass)[None]

    def link(self, means: Array) -> Array:
        if self.quadratic:
            return means / self.unit
        highest = None if self.dispersed else 1 - MARGIN  # a probability stays below one
        return self._family.link(np.clip(means / self.unit, MARGIN, highest))

    def restrict(self, eta: Array, columns: Columns) -> Array:
        return eta

    def loss_and_score(self, eta: Array, sufficient: Array) -> tuple[float, Array]:
        means, mass = sufficient
        if self.quadratic:  # the loss is half the score times the residual
            residuals = means - eta
            scores = mass * residuals
            return float(np.vdot(scores, residuals)) / 2, scores
        scores, _ = self._family.slopes(eta[0], means)
        losses = self._family.loss(eta[0], means)
        return float(mass @ losses), (mass * scores)[None]

    def curvatures(self, eta: Array) -> Iterator[Array]:
        yield self.variances(eta)

    def variances(self, eta: Array, which: Array | slice = slice(None)) -> Array:
        _, expected_curvature = self._family.slopes(eta, self._family.mean(eta))
        return expected_curvature

    def residuals(self, eta: Array, y: Array, point: Array, which: Array | slice) -> Array:
        scores, _ = self._family.slopes(eta[0, point], y / self.unit)
        return scores[None]

    def cell_residuals(
        self, y: Array, fitted: Array, point: Array, cell: Array, data: Observations
    ) -> tuple[Array, Array, Array]:
        residuals = y - fitted[point]
        sums = np.bincount(cell, data.weights * residuals)
        squares = data.squared_sums(residuals, cell)
        return sums[None], squares[None], np.bincount(cell, data.weights)[None]

    def mean(self, eta: Array) -> Array:
        return self._family.mean(eta[0]) * self.unit

    def mean_slope(self, eta: Array) -> Array:
        """Return the derivative of the mean in its predictor: (points,)."""
        return self._family.mean_slope(eta[0]) * self.unit


class Frequencies:
    """A multinomial logit: P(class k) is proportional to exp(eta_k).

    Each row of the `loadings` is a statistic of the class. At the fit, its product with any
    unpenalised term has the same mean in the model as in the data. `allowed` returns which classes
    (classes, rows) can occur at some rows. The sufficient statistics are each class's weight at
    each point.
    """

    ridge = 0.001  # a mediator that its parents all but determine has slopes of fifty and more
    dispersed = False
    quadratic = False

    def __init__(
        self,
        loadings: Array,
        groups: Sequence[Indices],
        allowed: Callable[[Columns], Array] | None = None,
    ) -> None:
        self.loadings = loadings
        self.groups = groups
        self._allowed = allowed

    @classmethod
    def of_labels(cls, count: int, allowed: Callable[[Columns], Array] | None = None) -> Self:
        """Return the logit with one index for each label, so that none is a base. Two need one."""
        loadings = np.eye(count)[1:] if count == 2 else np.eye(count)
        return cls(loadings, [Indices(np.arange(len(loadings)))], allowed)

    def sufficient_statistics(self, y: Array, weights: Array, point: Array, points: int) -> Array:
        classes = self.loadings.shape[1]
        return np.bincount(y * points + point, weights, classes * points).reshape(classes, points)

    def offset(self, sufficient: Array) -> Array:
        return self.link(sufficient.sum(axis=1, keepdims=True) / sufficient.sum())

    def totals(self, sufficient: Array) -> Array:
        return sufficient

    def link(self, means: Array) -> Array:
        return np.asarray(np.log(means.clip(min=np.exp(RULED_OUT))))

    def restrict(self, eta: Array, columns: Columns) -> Array:
        if self._allowed is None:
            return eta
        return np.add(eta, _FORBIDDEN, out=eta, where=~self._allowed(columns))

    def loss_and_score(self, eta: Array, sufficient: Array) -> tuple[float, Array]:
        mass = sufficient.sum(axis=0)
        log_odds = np.subtract(eta, eta.max(axis=0), out=eta)
        observed_log_odds = np.einsum("kp,kp->p", sufficient, log_odds)
        odds = _exponentiate(log_odds)
        total = odds.sum(axis=0)
        loss = (mass * np.log(total) - observed_log_odds).sum(dtype=float)
        expected = np.multiply(odds, mass / total, out=odds)
        return float(loss), np.subtract(sufficient, expected, out=expected)

    def curvatures(self, eta: Array) -> Iterator[Array]:
        # The information between two indices is the covariance of their statistics.
        probabilities = self.mean(eta)
        means = self.loadings @ probabilities
        for r, statistic in enumerate(self.loadings):
            covariances = (statistic * self.loadings[r:]) @ probabilities
            covariances -= means[r] * means[r:]
            yield covariances

    def _expected(self, statistics: Array, eta: Array) -> Array:
        """Return the means (statistics, points) of some statistics of the class, in blocks."""
        blocks = row_blocks(eta.shape[1], len(eta))
        return np.hstack([statistics @ self.mean(eta[:, rows]) for rows in blocks])

    def variances(self, eta: Array, which: Array | slice = slice(None)) -> Array:
        loadings = self.loadings[which]
        means, squares = np.split(self._expected(np.vstack([loadings, loadings**2]), eta), 2)
        return np.asarray(squares - means**2).clip(min=0)

    def residuals(self, eta: Array, y: Array, point: Array, which: Array | slice) -> Array:
        loadings = self.loadings[which]
        return np.asarray(loadings[:, y] - self._expected(loadings, eta)[:, point])

    def cell_residuals(
        self, y: Array, fitted: Array, point: Array, cell: Array, data: Observations
    ) -> tuple[Array, Array, Array]:
        by_cell = sparse.csr_array((data.weights, (cell, point)), (cell.max() + 1, fitted.shape[1]))
        expected = np.array([by_cell @ of_class for of_class in fitted])
        observed = self.sufficient_statistics(y, data.weights, cell, cell.max() + 1)
        shares = expected / expected.sum(axis=0)
        # A unit of weight w has a class with probability p, so its variance is w^2 p (1 - p).
        squared_mass = data.squared_sums(np.ones(len(y)), cell)
        squares = squared_mass * shares * (1 - shares)
        return observed - expected, squares, np.maximum(expected, observed / 2)

    def mean(self, eta: Array) -> Array:
        odds = _exponentiate(eta - eta.max(axis=0))
        odds *= 1 / (odds.sum(axis=0) + TINY)
        return odds


def _exponentiate(log_odds: Array) -> Array:
    """Turn log odds, of which the largest is zero, into odds in place, and return them."""
    log_odds.clip(RULED_OUT, 0, out=log_odds)
    return np.exp(log_odds, out=log_odds)
