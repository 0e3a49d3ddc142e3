"""What a regression explains: a mean on some link, or the frequencies of some classes.

A response has one linear predictor, or one for each class. Its coefficients belong to *indices*,
and `loadings` says how much each index adds to each predictor. Arrays have the rows last.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from stmediation.arrays import TINY, Array, Columns
from stmediation.regression.glm import FAMILIES

RULED_OUT = -40.0  # log odds: as good as never, and far lower would be denormal, and slow
_FORBIDDEN = -1000.0  # added to log odds, so that it is harmless if every class is forbidden


@dataclass(frozen=True)
class Indices:
    """Indices whose coefficients on any one term share a variance.

    `remoteness` is added to the order of each term, and only at zero is a linear term free. So a
    term that may well move the mean needs more evidence to move the spread, or the skew.
    """

    which: Array
    remoteness: int = 0
    treatment_only: bool = False
    name: str = ""


class Response(Protocol):
    loadings: Array  # (indices, predictors)
    groups: Sequence[Indices]
    ridge: float  # the precision of a free coefficient, which keeps it finite
    dispersed: bool  # whether the noise has a variance of its own, to be estimated
    quadratic: bool  # whether the loss is, so that one Newton step is exact

    def tally(self, y: Array, weights: Array, point: Array, points: int) -> Array:
        """What the likelihood needs of the observations at each point."""

    def offset(self, tally: Array) -> Array:
        """The predictors (predictors, 1) of the best constant fit."""

    def restrict(self, eta: Array, columns: Columns) -> Array:
        """The predictors, with whatever is known for sure at these rows."""

    def loss_and_score(self, eta: Array, tally: Array) -> tuple[float, Array]:
        """Minus the log-likelihood, and the log-likelihood's derivative in each predictor."""

    def curvatures(self, eta: Array) -> Iterator[Array]:
        """For each index, one observation's information (later, rows) in it and the later ones."""

    def variances(self, eta: Array) -> Array:
        """The information (indices, rows) in each index alone."""

    def residuals(self, eta: Array, y: Array, point: Array) -> Array:
        """The score (indices, observations) of each observation, for a weight of one."""

    def mean(self, eta: Array) -> Array: ...


class Mean:
    """A mean by least squares, or by the quasi-likelihood of a "logit", "poisson" or "gamma".

    y is fitted in multiples of `unit`.
    """

    loadings = np.ones((1, 1))

    def __init__(self, family: str, unit: float = 1.0, indices: Indices | None = None) -> None:
        self.family, self.unit = family, unit
        self.groups: Sequence[Indices] = [indices or Indices(np.array([0]))]
        self.quadratic, self.dispersed = family == "ols", family not in ("logit", "probit")
        # A prior spread of ten on a standardised slope is felt only under separation.
        self.ridge = 0.0 if self.quadratic else 0.01

    def tally(self, y: Array, weights: Array, point: Array, points: int) -> Array:
        mass = np.bincount(point, weights, points)
        means = np.bincount(point, weights * y, points) / np.where(mass == 0, 1, mass)
        return np.array([means / self.unit, mass])

    def offset(self, tally: Array) -> Array:
        level = tally[0] @ tally[1] / tally[1].sum()
        if not self.quadratic:
            highest = None if self.dispersed else 1 - 1e-9
            level = FAMILIES[self.family].link(np.clip(level, 1e-9, highest))
        return np.array([[level]])

    def restrict(self, eta: Array, columns: Columns) -> Array:
        return eta

    def _slopes(self, eta: Array, y: Array) -> Array:
        return y - eta if self.quadratic else FAMILIES[self.family].slopes(eta, y)[0]

    def loss_and_score(self, eta: Array, tally: Array) -> tuple[float, Array]:
        y, mass = tally
        slopes = self._slopes(eta[0], y)
        losses = slopes**2 / 2 if self.quadratic else FAMILIES[self.family].loss(eta[0], y)
        return float(mass @ losses), (mass * slopes)[None]

    def curvatures(self, eta: Array) -> Iterator[Array]:
        if self.quadratic:
            yield np.ones(eta.shape)
        else:
            family = FAMILIES[self.family]
            yield family.slopes(eta, family.mean(eta))[1]

    def variances(self, eta: Array) -> Array:
        return next(self.curvatures(eta))

    def residuals(self, eta: Array, y: Array, point: Array) -> Array:
        return self._slopes(eta[0, point], y / self.unit)[None]

    def mean(self, eta: Array) -> Array:
        fitted = eta[0] if self.quadratic else FAMILIES[self.family].mean(eta[0])
        return fitted * self.unit


class Frequencies:
    """A multinomial logit: P(class k) is proportional to exp(sum over r of index_r h_r(k)).

    The `loadings` h are statistics of the class. At the fit, each one's product with a free term
    has the same mean in the model as in the data. `allowed` says which classes (classes, rows) can
    occur at some rows.
    """

    ridge = 0.001  # a mediator that its parents all but determine has slopes of fifty and more
    dispersed = quadratic = False

    def __init__(
        self,
        loadings: Array,
        groups: Sequence[Indices],
        allowed: Callable[[Columns], Array] | None = None,
    ) -> None:
        self.loadings, self.groups, self._allowed = loadings, groups, allowed

    @classmethod
    def of_labels(
        cls, count: int, allowed: Callable[[Columns], Array] | None = None
    ) -> "Frequencies":
        """With one index for each label, so that none is a base. Two labels need only one."""
        loadings = np.eye(count)[1:] if count == 2 else np.eye(count)
        return cls(loadings, [Indices(np.arange(len(loadings)))], allowed)

    def tally(self, y: Array, weights: Array, point: Array, points: int) -> Array:
        classes = self.loadings.shape[1]
        return np.bincount(y * points + point, weights, classes * points).reshape(classes, -1)

    def offset(self, tally: Array) -> Array:
        shares = tally.sum(axis=1, keepdims=True) / tally.sum()
        return np.asarray(np.log(shares.clip(min=np.exp(RULED_OUT))))

    def restrict(self, eta: Array, columns: Columns) -> Array:
        if self._allowed is None:
            return eta
        return np.add(eta, _FORBIDDEN, out=eta, where=~self._allowed(columns))

    def loss_and_score(self, eta: Array, tally: Array) -> tuple[float, Array]:
        odds, mass = eta - eta.max(axis=0), tally.sum(axis=0)
        fitted = np.einsum("ij,ij->", tally, odds)
        np.exp(np.maximum(odds, RULED_OUT, out=odds), out=odds)
        total = odds.sum(axis=0)
        loss = mass @ np.log(total) - fitted
        odds *= mass / total
        return float(loss), np.subtract(tally, odds, out=odds)

    def curvatures(self, eta: Array) -> Iterator[Array]:
        shares = self.mean(eta)
        expected = self.loadings @ shares
        for r, statistic in enumerate(self.loadings):
            yield (statistic * self.loadings[r:]) @ shares - expected[r] * expected[r:]

    def variances(self, eta: Array) -> Array:
        shares = self.mean(eta)
        return np.asarray(self.loadings**2 @ shares - (self.loadings @ shares) ** 2).clip(min=0)

    def residuals(self, eta: Array, y: Array, point: Array) -> Array:
        return np.asarray(self.loadings[:, y] - (self.loadings @ self.mean(eta))[:, point])

    def mean(self, eta: Array) -> Array:
        odds: Array = eta - eta.max(axis=0)
        np.exp(np.maximum(odds, RULED_OUT, out=odds), out=odds)
        odds /= odds.sum(axis=0) + TINY
        return odds
