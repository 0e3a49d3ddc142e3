"""Newton's method, which fits the named models and the penalised regression alike.

To minimise a convex function with the gradient -g and the curvature H, it repeats

    coef <- coef + H^-1 g,

and halves any step that does not go down. The *decrement* g' H^-1 g is the squared length of a
step in standard errors, and says when to stop (Boyd and Vandenberghe, 2004, section 9.5).

H costs far more than g. So an old H is kept, and corrected by the steps since, for as long as the
decrement falls quickly. A replicate starts from the H of the whole sample, and seldom needs more.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Protocol, TypeAlias

import numpy as np
from scipy.linalg import lapack

from stmediation.arrays import Array
from stmediation.errors import EstimationError

# The product of a matrix's inverse with a vector, or with each column of another matrix.
Inverse: TypeAlias = Callable[[Array], Array]
# A step, the score's fall over it, and their product.
_Secant: TypeAlias = tuple[Array, Array, float]

ROUGH = 1e-2  # a decrement: the last step is then a tenth of a standard error, and leaves far less
_MOST_STEPS = 200  # even under separation, the slowest case, a few dozen are enough


class Objective(Protocol):
    """A convex function of the coefficients: minus a log-likelihood, plus a penalty."""

    @property
    def refresh_ratio(self) -> float:
        """The curvature is recomputed if a decrement is over this share of the one before."""

    def value_and_score(self, coef: Array) -> tuple[float, Array]:
        """Return its value, and minus its gradient (coefficients,)."""

    def inverse_curvature(self, coef: Array) -> Inverse:
        """Return the inverse of its matrix of second derivatives."""


@dataclass(frozen=True)
class Information:
    """The curvature of a loss, with any absorbed levels eliminated.

    With the blocks A for the coefficients, D for the levels and B between them, `follow` is
    D^-1 B, and `matrix` is the Schur complement A - B' D^-1 B.
    """

    matrix: Array  # (coefficients, coefficients)
    follow: Array | None = None  # (levels, coefficients)
    levels_inverse: Inverse | None = None  # of D, which includes the levels' own penalty

    def inverse(self, penalty: Array) -> Inverse:
        """Return the whole curvature's inverse, with this penalty on each coefficient."""
        inverse = cholesky_inverse(self.matrix + np.diag(penalty))
        return inverse if self.follow is None else partial(self._with_levels, inverse)

    def _with_levels(self, inverse: Inverse, score: Array) -> Array:
        assert self.follow is not None
        assert self.levels_inverse is not None
        size = len(self.matrix)
        step = inverse(score[:size] - score[size:] @ self.follow)
        level_step = self.levels_inverse(score[size:, None])[:, 0] - self.follow @ step
        return np.append(step, level_step)


def cholesky_inverse(matrix: Array) -> Inverse:
    """Return a symmetric matrix's inverse, by LAPACK itself: SciPy's checks cost more than it."""
    factor, failed = lapack.dpotrf(matrix, clean=False)
    return np.linalg.inv(matrix).dot if failed else partial(_cholesky_solve, factor)


def _cholesky_solve(factor: Array, right: Array) -> Array:
    return np.asarray(lapack.dpotrs(factor, right)[0])


def minimise(
    objective: Objective,
    start: Array,
    *,
    tolerance: float,
    relative_tolerance: float = 0.0,
    inverse: Inverse | None = None,
    patience: int = 0,
    rounding: float = 1e-12,
) -> Array:
    """Return the coefficients at the minimum. `inverse` is that of a curvature near it, if known.

    It stops after a step whose decrement is under `tolerance`, or as soon as the decrement is under
    `relative_tolerance` times the first one. The first `patience` steps keep the given `inverse`.
    `rounding` is the relative error of the objective's value.
    """
    coef = start
    value, score = objective.value_and_score(coef)
    history: list[_Secant] = []
    decrement = np.inf
    near_enough = 0.0
    for iteration in range(_MOST_STEPS):
        step = score if inverse is None else _corrected_step(inverse, history, score)
        slow = iteration >= patience and score @ step > objective.refresh_ratio * decrement
        if inverse is None or slow:
            inverse = objective.inverse_curvature(coef)
            history.clear()
            step = inverse(score)

        decrement = float(score.dot(step))
        if not math.isfinite(decrement + value):
            break
        if decrement < tolerance:
            return np.asarray(coef + step)
        if decrement < near_enough:
            return coef  # a step that long is not taken unchecked: a rare class could overshoot
        if iteration == 0:
            near_enough = relative_tolerance * decrement

        step, value, new_score = _descend(objective, coef, step, value + rounding * abs(value))
        fall = score - new_score
        if (curvature := step.dot(fall)) > 0:  # else the correction would not be positive definite
            history.append((step, fall, curvature))
        coef = coef + step
        score = new_score
    raise EstimationError(
        "a regression did not converge", "Look for extreme values, or simplify the model."
    )


def _descend(
    objective: Objective, coef: Array, step: Array, ceiling: float
) -> tuple[Array, float, Array]:
    """Halve a step until the value is under the `ceiling`. Return it, that value and the score."""
    while True:
        new_value, score = objective.value_and_score(coef + step)
        if new_value <= ceiling or not step.any():
            return step, new_value, score
        step = step / 2


def _corrected_step(inverse: Inverse, history: list[_Secant], score: Array) -> Array:
    """Return the step under an old curvature, corrected by the score's fall over each step since.

    These are the two loops of limited-memory BFGS (Nocedal, 1980). SciPy's cannot start from a
    curvature that is given, which is what makes a few steps enough.
    """
    lengths = []
    for step, fall, curvature in reversed(history):
        lengths.append(step.dot(score) / curvature)
        score = score - lengths[-1] * fall
    corrected = inverse(score)
    for step, fall, curvature in history:
        corrected = corrected + (lengths.pop() - fall.dot(corrected) / curvature) * step
    return corrected
