"""What a regression explains: a mean on some link, or the frequencies of some classes.

A response has one linear predictor eta, or one for each class. Its coefficients belong to
*indices*, and `loadings` says how much each index adds to each predictor:

    eta_k = offset_k + sum over r of loading_rk index_r.

Arrays have the points last, so eta is (predictors, points).
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Protocol, Self

import numpy as np
from scipy import sparse

from stmediation.arrays import MARGIN, TINY, Array, Columns
from stmediation.regression.absorb import WEAK_PENALTY
from stmediation.regression.glm import FAMILIES
from stmediation.regression.penalised.observations import Observations

RULED_OUT = -40.0  # log odds: as good as never, and far lower would be denormal, and slow
_FORBIDDEN = -1000.0  # added to log odds, so that it is harmless if every class is forbidden


@dataclass(frozen=True)
class Indices:
    """Indices whose coefficients on any one term share a variance.

    `remoteness` is added to the order of each term, and only at zero is a linear term free. So a
    term that may well move the mean needs more evidence to move the spread, or the skew.
    """

    which: Array  # their numbers
    remoteness: int = 0
    treatment_only: bool = False  # whether nothing else may move them
    name: str = ""  # what the summary calls them, unless they are the mean


class Response(Protocol):
    """A likelihood, as the penalised regression needs it."""

    loadings: Array  # (indices, predictors)
    groups: Sequence[Indices]
    ridge: float  # the precision of a free coefficient, which keeps it finite
    dispersed: bool  # whether the noise has a variance of its own, to be estimated
    quadratic: bool  # whether the loss is, so that one Newton step is exact

    def tally(self, y: Array, weights: Array, point: Array, points: int) -> Array:
        """Return what the likelihood needs of the observations at each point: (..., points)."""

    def offset(self, tally: Array) -> Array:
        """Return the predictors (predictors, 1) of the best constant fit."""

    def restrict(self, eta: Array, columns: Columns) -> Array:
        """Return the predictors, altered in place by whatever is known for sure at these rows."""

    def loss_and_score(self, eta: Array, tally: Array) -> tuple[float, Array]:
        """Return minus the log-likelihood, and the log-likelihood's derivative in each of eta."""

    def curvatures(self, eta: Array) -> Iterator[Array]:
        """Yield, for each index r, one row's information between it and each index from r on.

        Each has the shape (indices - r, points).
        """

    def variances(self, eta: Array) -> Array:
        """Return one row's information in each index alone: (indices, points)."""

    def residuals(self, eta: Array, y: Array, point: Array, which: Array | slice) -> Array:
        """Return each observation's score in some indices, for a weight of one."""

    def cell_residuals(
        self, y: Array, fitted: Array, point: Array, cell: Array, data: Observations
    ) -> tuple[Array, Array, Array]:
        """Return U and V of `intraclass` for the residuals in each cell, and the weight counted.

        They are on the scale of the means, which were `fitted` at the points: (predictors, cells).
        A mean counts the cell's rows. A class counts those that it should have, or half its own.
        """

    def totals(self, tally: Array) -> Array:
        """Return the weighted sums (predictors, points) of what `mean` predicts."""

    def link(self, means: Array) -> Array:
        """Return the predictors at which it has these means, or the nearest that it can have."""

    def mean(self, eta: Array) -> Array:
        """Return the mean (points,), or the probabilities (classes, points)."""


class Mean:
    """A mean by least squares ("ols"), or by the quasi-likelihood of one of `glm.FAMILIES`.

    y is fitted in multiples of `unit`. A tally has two rows: each point's mean of y, and its mass.
    """

    loadings = np.ones((1, 1))

    def __init__(self, family: str, unit: float = 1.0, indices: Indices | None = None) -> None:
        self.family = family
        self.unit = unit
        self.groups: Sequence[Indices] = [indices or Indices(np.array([0]))]
        self.quadratic = family == "ols"
        self.dispersed = family not in ("logit", "probit")
        self.ridge = 0.0 if self.quadratic else WEAK_PENALTY

    def tally(self, y: Array, weights: Array, point: Array, points: int) -> Array:
        mass = np.bincount(point, weights, points)
        means = np.bincount(point, weights * y, points) / np.where(mass == 0, 1, mass)
        return np.array([means / self.unit, mass])

    def offset(self, tally: Array) -> Array:
        _, mass = tally
        return self.link(self.totals(tally).sum(axis=1, keepdims=True) / mass.sum())

    def totals(self, tally: Array) -> Array:
        means, mass = tally
        return np.asarray(self.unit * means * mass)[None]

    def link(self, means: Array) -> Array:
        if self.quadratic:
            return means / self.unit
        highest = None if self.dispersed else 1 - MARGIN  # a probability stays below one
        return FAMILIES[self.family].link(np.clip(means / self.unit, MARGIN, highest))

    def restrict(self, eta: Array, columns: Columns) -> Array:
        return eta

    def _scores(self, eta: Array, y: Array) -> Array:
        return y - eta if self.quadratic else FAMILIES[self.family].slopes(eta, y)[0]

    def loss_and_score(self, eta: Array, tally: Array) -> tuple[float, Array]:
        means, mass = tally
        scores = self._scores(eta[0], means)
        losses = scores**2 / 2 if self.quadratic else FAMILIES[self.family].loss(eta[0], means)
        return float(mass @ losses), (mass * scores)[None]

    def curvatures(self, eta: Array) -> Iterator[Array]:
        yield self.variances(eta)

    def variances(self, eta: Array) -> Array:
        if self.quadratic:
            return np.ones(eta.shape)
        family = FAMILIES[self.family]
        _, expected_curvature = family.slopes(eta, family.mean(eta))
        return expected_curvature

    def residuals(self, eta: Array, y: Array, point: Array, which: Array | slice) -> Array:
        return self._scores(eta[0, point], y / self.unit)[None]

    def cell_residuals(
        self, y: Array, fitted: Array, point: Array, cell: Array, data: Observations
    ) -> tuple[Array, Array, Array]:
        residuals = y - fitted[point]
        sums = np.bincount(cell, data.weights * residuals)
        squares = data.squared_sums(residuals, cell)
        return sums[None], squares[None], np.bincount(cell, data.weights)[None]

    def mean(self, eta: Array) -> Array:
        fitted = eta[0] if self.quadratic else FAMILIES[self.family].mean(eta[0])
        return fitted * self.unit


class Frequencies:
    """A multinomial logit: P(class k) is proportional to exp(eta_k).

    Each row of the `loadings` is a statistic of the class. At the fit, each one's product with a
    free term has the same mean in the model as in the data. `allowed` returns which classes
    (classes, rows) can occur at some rows. A tally is each class's weight at each point.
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

    def tally(self, y: Array, weights: Array, point: Array, points: int) -> Array:
        classes = self.loadings.shape[1]
        return np.bincount(y * points + point, weights, classes * points).reshape(classes, points)

    def offset(self, tally: Array) -> Array:
        return self.link(tally.sum(axis=1, keepdims=True) / tally.sum())

    def totals(self, tally: Array) -> Array:
        return tally

    def link(self, means: Array) -> Array:
        return np.asarray(np.log(means.clip(min=np.exp(RULED_OUT))))

    def restrict(self, eta: Array, columns: Columns) -> Array:
        if self._allowed is None:
            return eta
        return np.add(eta, _FORBIDDEN, out=eta, where=~self._allowed(columns))

    def loss_and_score(self, eta: Array, tally: Array) -> tuple[float, Array]:
        mass = tally.sum(axis=0)
        log_odds = eta - eta.max(axis=0)
        observed_log_odds = np.einsum("kp,kp->", tally, log_odds)
        odds = _exponentiate(log_odds)
        total = odds.sum(axis=0)
        loss = mass @ np.log(total) - observed_log_odds
        expected = np.multiply(odds, mass / total, out=odds)
        return float(loss), np.subtract(tally, expected, out=expected)

    def curvatures(self, eta: Array) -> Iterator[Array]:
        # The information between two indices is the covariance of their statistics.
        probabilities = self.mean(eta)
        means = self.loadings @ probabilities
        for r, statistic in enumerate(self.loadings):
            covariances = (statistic * self.loadings[r:]) @ probabilities
            covariances -= means[r] * means[r:]
            yield covariances

    def variances(self, eta: Array) -> Array:
        probabilities = self.mean(eta)
        means = self.loadings @ probabilities
        return np.asarray(self.loadings**2 @ probabilities - means**2).clip(min=0)

    def residuals(self, eta: Array, y: Array, point: Array, which: Array | slice) -> Array:
        loadings = self.loadings[which]
        means = loadings @ self.mean(eta)
        return np.asarray(loadings[:, y] - means[:, point])

    def cell_residuals(
        self, y: Array, fitted: Array, point: Array, cell: Array, data: Observations
    ) -> tuple[Array, Array, Array]:
        mass_at_points = sparse.csr_array((data.weights, (point, cell)))
        expected = fitted @ mass_at_points
        observed = self.tally(y, data.weights, cell, cell.max() + 1)
        shares = expected / expected.sum(axis=0)
        # A unit of weight w has a class with the chance p, and so the variance w^2 p (1 - p).
        squared_mass = data.squared_sums(np.ones(len(y)), cell)
        squares = squared_mass * shares * (1 - shares)
        return observed - expected, squares, np.maximum(expected, observed / 2)

    def mean(self, eta: Array) -> Array:
        odds = _exponentiate(eta - eta.max(axis=0))
        odds *= 1 / (odds.sum(axis=0) + TINY)
        return odds


def _exponentiate(log_odds: Array) -> Array:
    """Turn log odds into odds, in place, and return them."""
    np.maximum(log_odds, RULED_OUT, out=log_odds)
    return np.exp(log_odds, out=log_odds)
