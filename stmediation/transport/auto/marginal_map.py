"""The map that gives a smooth law the features which sit at fixed values of the variable.

A location and a scale smear a minimum wage, or a bunch just under a threshold, over the parents.
A group's rows then have another distribution F than the one, G, that the law gives them together.
If so, the law is taken to be that of a latent number z, and the group's variable to be

    x = F^-1(G(z)).

That is quantile mapping. It is increasing, so it keeps every unit's rank.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from stmediation.arrays import Array, quantiles

# Of root n times the largest gap between F and G. With a fitted mean and spread, chance passes it
# once in a hundred (Lilliefors, 1967).
_CLEAR_GAP = 1.03
_KNOTS = 400  # each has a quarter of a percent of the rows
_END_ROWS = 10  # beyond the last knot, where the map is a shift: single rows should not bend it


@dataclass(frozen=True)
class Sorted:
    """Some weighted values in increasing order, with the share of the weight at or below each."""

    values: Array
    shares: Array

    @classmethod
    def of(cls, values: Array, weights: Array) -> Self:
        order = np.argsort(values)
        cumulative = weights[order].cumsum()
        return cls(values[order], cumulative / cumulative[-1])

    def cdf(self, x: Array) -> Array:
        return np.append(0, self.shares)[self.values.searchsorted(x, "right")]

    def quantile(self, ranks: Array) -> Array:
        return self.values.take(self.shares.searchsorted(ranks), mode="clip")


def trust(observed: Sorted, modelled: Sorted, rows: float) -> float:
    """Return the share of the way from G to F that the map goes, for so many effective rows.

    It is zero while chance can explain their gap, and soon rises toward one.
    """
    gap = np.abs(observed.cdf(observed.values) - modelled.cdf(observed.values)).max()
    return float(1 - (_CLEAR_GAP / max(np.sqrt(rows) * gap, _CLEAR_GAP)) ** 4)


@dataclass(frozen=True)
class MarginalMap:
    """It is linear between the knots, and a shift beyond them."""

    latent: Array
    actual: Array

    @classmethod
    def between(cls, observed: Sorted, modelled: Sorted, share: float, rows: float) -> Self:
        """Return the map from G to the mixture that has this `share` of F."""
        end = min(_END_ROWS / rows, 1 / 4)
        ranks = np.linspace(end, 1 - end, _KNOTS)
        values = np.append(observed.values, modelled.values)
        weights = [np.diff(each.shares, prepend=0) for each in (observed, modelled)]
        mixture = np.append(share * weights[0], (1 - share) * weights[1])
        return cls(modelled.quantile(ranks), quantiles(values, mixture, ranks))

    def __call__(self, z: Array) -> Array:
        return _through(z, self.latent, self.actual)

    def inverse(self, x: Array) -> Array:
        """Return the latent number at which it takes each value."""
        return _through(x, self.actual, self.latent)


def _through(x: Array, knots: Array, values: Array) -> Array:
    """Return the line through some points, which goes on with a slope of one beyond them."""
    return np.asarray(np.interp(x, knots, values) + x - x.clip(knots[0], knots[-1]))
