"""Newton's method for the convex likelihoods of generalised linear models."""

from collections.abc import Callable
from typing import Any, Protocol

import numpy as np

from stmediation.arrays import Array
from stmediation.errors import EstimationError

# Iteration stops once a step of less than this squared length, in standard errors, is taken.
EXACT = 1e-14
QUICK = 1e-4  # for refits: the last step is a hundredth of a standard error, and the error less


class Likelihood(Protocol):
    """A negative log-likelihood, as a function of the linear predictor."""

    def loss(self, eta: Array) -> float: ...

    def score(self, eta: Array) -> Array:
        """Minus the derivative of the loss with respect to each linear predictor."""

    def inverse(self, matrix: Any, ridge: Array) -> Callable[[Array], Array]:
        """The inverse of the second derivative plus the ridge, where `score` was last taken."""


def inverse_of(information: Array, ridge: Array) -> Callable[[Array], Array]:
    information.flat[:: len(information) + 1] += ridge.ravel()
    return np.linalg.inv(information).dot


def minimise(
    likelihood: Likelihood, matrix: Any, start: Array, ridge: Array, tolerance: float
) -> Array:
    """Minimise the loss plus ``sum(ridge * coef**2) / 2``.

    The inverse Hessian is reused for as long as it gives quick convergence.
    """

    def objective(eta: Array, coef: Array) -> float:
        return likelihood.loss(eta) + float((ridge * coef**2).sum()) / 2

    coef, eta = start, matrix @ start
    inverse, last = None, np.inf
    for _ in range(200):
        gradient = ((likelihood.score(eta).T @ matrix).T - ridge * coef).ravel()
        if inverse is None or gradient @ (step := inverse(gradient)) > last / 100:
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
        if (reach := np.abs(change).max()) > 1:
            now = objective(eta, coef)
            while reach > 1 and not objective(eta + change, coef + step) <= now:
                step, change, reach = step / 2, change / 2, reach / 2
        coef, eta = coef + step, eta + change
    raise EstimationError(
        "a regression did not converge", "Look for extreme values, or simplify the model."
    )
