"""Whether the residuals in each of some sets of rows have an effect in common.

Take a set of m independent units, which are rows or clusters. Let U be the sum of their residuals
and V the sum of their squares. If any two of them have the correlation rho, then

    E[U^2 - V] = rho (m - 1) E[V].

A weighted sum of that equation over the sets gives rho, the intraclass correlation. It compares
different units alone, so uneven noise and copies of a unit within a cluster do not pass for it.
"""

from dataclasses import dataclass

import numpy as np

from stmediation.arrays import MARGIN, TINY, Array

# Standard errors that are taken off the estimate. So chance alone seldom gives the sets effects of
# their own, and those grow from zero as the evidence does, with no jump at a threshold.
_CAUTION = 2.0


@dataclass(frozen=True)
class Intraclass:
    """The `correlation`, and the `z` statistic of the test that it is zero."""

    correlation: float
    z: float


def intraclass(sums: Array, squares: Array, units: Array, weights: Array) -> Intraclass:
    """Return the estimate from each set's U, V and m, and its weight. All broadcast together."""
    partners = np.maximum(units - 1, 0)
    excess = np.sum(weights * (sums**2 - squares) * (partners > MARGIN))
    excess_if_perfect = np.sum(weights * squares * partners)
    error = np.sqrt(2 * np.sum((weights * squares) ** 2 * partners / (partners + 1)))
    correlation = (excess - _CAUTION * error) / (excess_if_perfect + TINY)
    return Intraclass(float(np.clip(correlation, 0, 1 - MARGIN)), float(excess / (error + TINY)))
