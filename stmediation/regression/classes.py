"""Class probabilities by a lightly penalised multinomial logit."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from stmediation.arrays import Array, Columns
from stmediation.data.design import Design
from stmediation.regression.basis import RIDGE, Basis, expand
from stmediation.regression.glm import Regression, expit
from stmediation.regression.newton import EXACT, QUICK, inverse_of, minimise

# The precision of a normal prior on standardised slopes: it keeps them finite under separation.
# Intercepts are free, so the fitted shares of the classes are the observed ones.
SHRINKAGE = 0.1


def softmax(eta: Array) -> Array:
    odds: Array = np.ascontiguousarray(eta.T)  # sums across a few long rows are the quick ones
    odds = np.exp(odds - odds.max(axis=0))
    odds /= odds.sum(axis=0)
    return np.asarray(odds.T)


class Multinomial:
    """The likelihood of counts (rows, classes), with one linear predictor for each class."""

    def __init__(self, counts: Array) -> None:
        self._counts = np.asfortranarray(counts)
        self._total = self._counts.sum(axis=1, keepdims=True)

    def loss(self, eta: Array) -> float:
        eta = np.asfortranarray(eta)
        eta = eta - eta.max(axis=1, keepdims=True)
        normaliser = np.log(np.exp(eta).sum(axis=1, keepdims=True))
        return float((self._counts * (normaliser - eta)).sum())

    def score(self, eta: Array) -> Array:
        self._p = softmax(eta)
        return np.asarray(self._counts - self._total * self._p)

    def inverse(self, matrix: Array, ridge: Array) -> Callable[[Array], Array]:
        p, k, weights, shares = matrix.shape[1], self._p.shape[1], self._total[:, 0], self._p
        out, classes = np.zeros((k, p, k, p)), np.arange(k)
        block = max(1, 2**19 // (p * k))
        for start in range(0, len(matrix), block):
            rows = slice(start, start + block)
            x = np.ascontiguousarray(matrix[rows].T) * np.sqrt(weights[rows])
            joint = (shares[rows].T[:, None, :] * x).reshape(k * p, -1)
            out -= (joint @ joint.T).reshape(out.shape)
            out[classes, :, classes, :] += (joint @ x.T).reshape(k, p, p)
        return inverse_of(out.transpose(1, 0, 3, 2).reshape(p * k, p * k), ridge)


class Probabilities(Protocol):
    """Fitted class probabilities. A class that the fit never saw has probability zero."""

    @property
    def design(self) -> Design: ...

    def evaluate(self, columns: Columns) -> tuple[Array, Array | None]:
        """Probabilities at some distinct points, and each row's point (None: its own)."""

    def __call__(self, columns: Columns) -> Array:
        """The probabilities, (rows, classes)."""


class Classifier(Protocol):
    """Classes on fixed rows: `full` is the fit to the weights given, and `fit` refits it."""

    @property
    def full(self) -> Probabilities: ...

    def fit(self, weights: Array) -> Probabilities: ...


@dataclass(frozen=True)
class Logit:
    basis: Basis
    coef: Array  # (rank,) the log odds of the second class present, or (rank, present)
    present: Array  # (classes,) bool

    @property
    def design(self) -> Design:
        return self.basis.design

    def evaluate(self, columns: Columns) -> tuple[Array, Array | None]:
        eta, at = self.basis.evaluate(columns, self.coef)
        out = np.zeros((len(eta), len(self.present)))
        if self.present.sum() == 1:
            out[:, self.present] = 1
        elif eta.ndim == 1:
            first, second = self.present.nonzero()[0]
            out[:, second] = p = expit(eta)
            out[:, first] = 1 - p
        else:
            out[:, self.present] = softmax(eta)
        return out, at

    def __call__(self, columns: Columns) -> Array:
        return expand(*self.evaluate(columns))


class FewClasses:
    """The classifier that Newton's method fits. Only with two classes can it absorb levels."""

    def __init__(self, basis: Basis, codes: Array, classes: int, weights: Array) -> None:
        self._basis, self._codes, self._classes, self._weights = basis, codes, classes, weights
        mass = np.bincount(codes, weights, classes)
        self._start = np.zeros((basis.rank, classes))
        self._binary = None
        if (mass > 0).sum() == 2:
            self._second = (codes == mass.nonzero()[0][1]).astype(float)
            # Half the penalty is the same prior as on each of two symmetric columns.
            self._binary = Regression(basis, "logit", self._second, weights, ridge=SHRINKAGE / 2)
            self.full = Logit(basis, self._binary.full.coef, mass > 0)
        else:
            self._start[0, mass > 0] = np.log(mass[mass > 0] / mass.max())
            self.full = self._solve(weights, mass > 0, EXACT * weights.sum())
            self._start[:, mass > 0] = self.full.coef

    def fit(self, weights: Array) -> Logit:
        if np.array_equal(weights, self._weights):
            return self.full
        present = np.bincount(self._codes, weights, self._classes) > 0
        if present.sum() == 1:  # the coefficients do not matter
            return Logit(self._basis, self.full.coef, present)
        if self._binary:
            return Logit(self._basis, self._binary.fit(self._second, weights).coef, present)
        return self._solve(weights, present, QUICK)

    def _solve(self, weights: Array, present: Array, tolerance: float) -> Logit:
        rows, counts = self._basis.pool_classes(self._codes, weights, self._classes)
        counts = counts[:, present]
        start = self._start[:, present]
        ridge = np.full(start.shape, SHRINKAGE)
        ridge[0] = RIDGE * counts.sum()
        coef = minimise(Multinomial(counts), self._basis.matrix[rows], start, ridge, tolerance)
        return Logit(self._basis, coef, present)
