"""Standard errors from influence values.

An estimate is, to first order, the truth plus a sum over the rows of their influence psi. With S_c
the sum of psi in each of G clusters, or in each row if there are none, its variance is

    G / (G - 1) * sum over c of S_c^2        (Liang and Zeger, 1986).
"""

from collections.abc import Mapping

import numpy as np

from stmediation.arrays import Array, cluster_sums
from stmediation.effects.keys import INDIRECT, MAIN, SHARE, TOTAL, Estimate, Key, with_share


def standard_errors(influence: Array, clusters: Array | None) -> Array:
    """The standard error of each column's sum, for influence values (rows, estimates)."""
    sums = cluster_sums(influence - influence.mean(axis=0), clusters)
    return np.asarray(np.sqrt((sums**2).sum(axis=0) * len(sums) / (len(sums) - 1)))


class MeanOfScores:
    """The three main effects, each a weighted sum of scores over the `counted` rows' weight.

    Both doubly robust estimators have this form. A resample reweights the scores, and leaves the
    regressions behind them as they are. `bse` has the effects' standard errors, then the share's.
    """

    def __init__(
        self, scores: Mapping[Key, Array], counted: Array, weights: Array, clusters: Array | None
    ) -> None:
        self._scores, self._counted = scores, counted
        point, shares = self(weights).values, weights / (weights @ counted)
        influence = {key: shares * (scores[key] - counted * point[key]) for key in MAIN}
        with np.errstate(all="ignore"):  # the total may be zero
            influence[SHARE] = (influence[INDIRECT] - point[SHARE] * influence[TOTAL]) / point[
                TOTAL
            ]
            self.bse = standard_errors(np.column_stack(list(influence.values())), clusters)

    def __call__(self, weights: Array) -> Estimate:
        size = weights @ self._counted
        return Estimate(with_share({key: weights @ self._scores[key] / size for key in MAIN}))
