"""The entropic plan, by Sinkhorn's iterations with Anderson's acceleration.

For the costs C and the penalty r, a *potential* g on the targets gives the plan

    P_ij = a_i K_ij exp(g_j) / s_i,    K = exp(-C / r),    s = K exp(g),

whose rows have their masses a. Its columns have their masses b where g maximises the concave dual

    D(g) = b'g - a' log s.

Sinkhorn's step adds log(b / the columns' sums) to g. That always raises D, but under a small
penalty it takes hundreds or thousands of steps. Anderson's method (Walker and Ni, 2011) goes to the
combination of the latest iterates whose step is least, and needs about a tenth as many. Where that
would lower D, Sinkhorn's own step is taken.
"""

from typing import NamedTuple

import numpy as np

from stmediation.arrays import TINY, Array

_TOLERANCE = 1e-8  # the Euclidean distance from the columns' sums to b
_MEMORY = 16  # iterates that are combined: more save few steps, and slow each one
_RIDGE = 1e-10  # of each change's squared length, since the latest changes are nearly collinear
_ROUNDING = 1e-13  # a smaller fall in the dual is rounding error

# A potential beyond the first is absorbed into K, so that nothing overflows (Schmitzer, 2019).
# Entries of K stop at the second. They are still negligible, and smaller ones slow the processor.
_LARGEST_POTENTIAL, _LEAST_EXPONENT = 100.0, -400.0


class _Iterate(NamedTuple):
    """A potential, with what follows from it."""

    potential: Array  # g
    row_sums: Array  # s
    error: float  # in the columns' sums
    step: Array  # Sinkhorn's
    dual: float  # D


def _evaluate(kernel: Array, a: Array, b: Array, potential: Array) -> _Iterate:
    scaling = np.exp(potential)
    row_sums = kernel @ scaling
    column_sums = scaling * ((a / row_sums) @ kernel)
    missed = column_sums - b
    dual = b @ potential - a @ np.log(row_sums)
    return _Iterate(potential, row_sums, (missed @ missed) ** 0.5, np.log(b / column_sums), dual)


def _is_too_large(iterate: _Iterate) -> bool:
    return bool(np.abs(iterate.potential).max() > _LARGEST_POTENTIAL)


def _combination(step: Array, step_changes: Array, b: Array) -> Array:
    """Return the coefficients of the `step` on its latest changes (changes, targets).

    The least squares are weighted by the targets' masses, so that a light one cannot lead them.
    """
    weighted = step_changes * b
    gram = weighted @ step_changes.T
    gram += np.diag(_RIDGE * gram.diagonal() + TINY)
    return np.asarray(np.linalg.solve(gram, weighted @ step))


def _ascend(kernel: Array, a: Array, b: Array, max_iter: int) -> tuple[_Iterate, int]:
    """Iterate from a potential of 0 until it converges, grows too large, or has had `max_iter`.

    Returns the last iterate, and the number of iterations.
    """
    now = _evaluate(kernel, a, b, np.zeros(len(b)))
    # The latest changes in Sinkhorn's step, and in the potential to which that leads.
    step_changes, changes = np.empty((2, _MEMORY, len(b)))
    seen = 0
    for iteration in range(max_iter):
        if now.error < _TOLERANCE or _is_too_large(now):
            return now, iteration

        plain = now.potential + now.step
        kept = min(seen, _MEMORY)
        coef = _combination(now.step, step_changes[:kept], b)
        new = _evaluate(kernel, a, b, plain - coef @ changes[:kept])
        if not (np.isfinite(new.dual) and new.dual > now.dual - _ROUNDING):
            new = _evaluate(kernel, a, b, plain)
            seen = 0

        step_changes[seen % _MEMORY] = new.step - now.step
        changes[seen % _MEMORY] = new.potential + new.step - plain
        seen += 1
        now = new
    return now, max_iter


def entropic_plan(cost: Array, a: Array, b: Array, reg: float, max_iter: int) -> Array:
    """Return the plan (sources, targets) after at most `max_iter` iterations.

    `a` and `b` each sum to one, and `cost` is overwritten. The caller checks the columns' sums.
    """
    exponent = np.divide(cost, -reg, out=cost)
    kernel = np.empty_like(exponent)
    while True:
        exponent -= exponent.max(axis=1, keepdims=True)  # a row's constant cancels in the plan
        np.maximum(exponent, _LEAST_EXPONENT, out=kernel)
        np.exp(kernel, out=kernel)
        with np.errstate(all="ignore"):  # a trial that overflows is rejected
            last, iterations = _ascend(kernel, a, b, max_iter)
        max_iter -= iterations
        if not _is_too_large(last):
            break
        exponent += last.potential

    kernel *= np.exp(last.potential)
    kernel *= (a / last.row_sums)[:, None]
    return kernel
