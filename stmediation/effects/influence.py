"""Standard errors from influence values.

An estimate is, to first order, the truth plus a sum over the rows of their influence psi. With S_c
the sum of psi in each of G clusters, or in each row if there are none, its variance is

    G / (G - 1) * sum over c of S_c^2        (Liang and Zeger, 1986).
"""

from collections.abc import Mapping

import numpy as np

from stmediation.arrays import Array, cluster_sums
from stmediation.effects.keys import INDIRECT, MAIN, SHARE, TOTAL, Estimate, Key, Values, with_share


def standard_errors(influence: Array, clusters: Array | None) -> Array:
    """The standard error of each column's sum, for influence values (rows, estimates)."""
    sums = cluster_sums(influence - influence.mean(axis=0), clusters)
    return np.asarray(np.sqrt((sums**2).sum(axis=0) * len(sums) / (len(sums) - 1)))


def errors_with_share(
    point: Values, influence: Mapping[Key, Array], clusters: Array | None
) -> Array:
    """The standard errors of the three main effects, and by the delta method of the share."""
    with np.errstate(all="ignore"):  # the total may be zero
        of_share = (influence[INDIRECT] - point[SHARE] * influence[TOTAL]) / point[TOTAL]
        return standard_errors(np.column_stack([*influence.values(), of_share]), clusters)


class MeanOfScores:
    """The three main effects, each a weighted sum of scores over the `counted` rows' weight.

    The doubly robust estimator has this form. A resample reweights the scores, and leaves the
    regressions behind them as they are. `bse` has the effects' standard errors, then the share's.
    """

    def __init__(
        self, scores: Mapping[Key, Array], counted: Array, weights: Array, clusters: Array | None
    ) -> None:
        self._scores, self._counted = scores, counted
        point, shares = self(weights).values, weights / (weights @ counted)
        influence = {key: shares * (scores[key] - counted * point[key]) for key in MAIN}
        self.bse = errors_with_share(point, influence, clusters)

    def __call__(self, weights: Array) -> Estimate:
        size = weights @ self._counted
        return Estimate(with_share({key: weights @ self._scores[key] / size for key in MAIN}))
