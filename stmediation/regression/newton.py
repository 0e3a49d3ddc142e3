"""Newton's method for the convex likelihoods of generalised linear models."""

from collections.abc import Callable
from functools import partial
from typing import Any, Protocol, TypeAlias

import numpy as np
from scipy.linalg import lapack

from stmediation.arrays import Array
from stmediation.errors import EstimationError

# Iteration stops once a step of less than this squared length, in standard errors, is taken.
EXACT = 1e-14
QUICK = 1e-2  # for refits: the last step is a tenth of a standard error, and leaves a fifth of that

Inverse: TypeAlias = Callable[[Array], Array]


class Likelihood(Protocol):
    """A negative log-likelihood, as a function of the linear predictor."""

    def loss(self, eta: Array) -> float: ...

    def score(self, eta: Array) -> Array:
        """Minus the derivative of the loss with respect to each linear predictor."""

    def inverse(self, matrix: Any, ridge: Array) -> Callable[[Array], Array]:
        """The inverse of the second derivative plus the ridge, where `score` was last taken."""


def inverse_of(information: Array, ridge: Array) -> Callable[[Array], Array]:
    information.flat[:: len(information) + 1] += ridge.ravel()
    return solver(information)


def solver(information: Array) -> Inverse:
    """The inverse of a positive definite matrix, by LAPACK itself: NumPy's checks cost more."""
    factor, failed = lapack.dpotrf(information, clean=False)
    return np.linalg.inv(information).dot if failed else partial(_solve, factor)


def _solve(factor: Array, right: Array) -> Array:
    return np.asarray(lapack.dpotrs(factor, right)[0])


def minimise(
    likelihood: Likelihood,
    matrix: Any,
    start: Array,
    ridge: Array,
    tolerance: float,
    inverse: Inverse | None = None,
) -> Array:
    """Minimise the loss plus ``sum(ridge * coef**2) / 2``.

    The inverse Hessian is reused for as long as it gives quick convergence, and may be given.
    """

    def objective(eta: Array, coef: Array) -> float:
        return likelihood.loss(eta) + float((ridge * coef**2).sum()) / 2

    coef, eta = start, matrix @ start
    last = np.inf
    for _ in range(200):
        gradient = ((likelihood.score(eta).T @ matrix).T - ridge * coef).ravel()
        if inverse is None or gradient @ (step := inverse(gradient)) > last / 25:
            inverse = likelihood.inverse(matrix, ridge)
            step = inverse(gradient)
        last = float(gradient @ step)
        step = step.reshape(coef.shape)
        if not np.isfinite(last):
            break
        if last < tolerance:
            return np.asarray(coef + step)
        change = matrix @ step
        # Steps that move no linear predictor by more than one cannot overshoot these losses.
        if (reach := max(change.max(), -change.min())) > 1:
            now = objective(eta, coef)
            while reach > 1 and not objective(eta + change, coef + step) <= now:
                step, change, reach = step / 2, change / 2, reach / 2
        coef, eta = coef + step, eta + change
    raise EstimationError(
        "a regression did not converge", "Look for extreme values, or simplify the model."
    )
