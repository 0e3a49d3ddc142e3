"""What the linear model's fit says of the other terms, before any of them is fitted.

A column x that the model lacks has the score U = sum of w x residual. Over its variance, U^2 is
Rao's (1948) statistic, by which terms are screened. The sandwich's variance of U, over the one that
the likelihood gives it, is the design effect.
"""

from collections.abc import Sequence
from functools import cache
from itertools import chain

import numpy as np
from scipy import sparse

from stmediation.arrays import TINY, Array
from stmediation.regression.penalised.model import Part
from stmediation.regression.penalised.observations import Observations
from stmediation.regression.penalised.pooled import Pooled
from stmediation.regression.penalised.solver import Problem
from stmediation.regression.penalised.terms import Term, multiply

_LEAST_OVERLAP = 0.1  # however far apart the groups, a clear curve is believed


class Residuals:
    """The observations' scores at a fit, and the variance that the likelihood gives them.

    `scores` is (indices, observations), for a weight of one. `information` is (indices, points).
    """

    def __init__(
        self, pooled: Pooled, problem: Problem, coef: Array, y: Array, data: Observations
    ) -> None:
        response = pooled.model.response
        self._point = pooled.point
        self._data = data
        self._dispersed = response.dispersed
        eta = np.hstack([eta for _, _, eta in pooled.points.predictors(coef, problem.offset)])
        self.scores = response.residuals(eta, y, pooled.point, slice(None))
        self.information = response.variances(eta) * pooled.mass

    def noise(self, freedom: float) -> float:
        """Return Pearson's estimate of the dispersion, after fitting so many coefficients."""
        if not self._dispersed:
            return 1.0
        weights = self._data.weights
        pearson = weights @ self.scores[0] ** 2 / (self.information[0].sum() + TINY)
        rows = weights.sum()
        residual_freedom = max(rows - freedom, rows / 10)  # weights can leave fewer than none
        return float(pearson * rows / residual_freedom)

    def by_point(self, values: Array) -> Array:
        """Return the sums (indices, points) of some values (indices, observations)."""
        return np.array([np.bincount(self._point, row) for row in values])

    def sandwich_variances(self, matrix: Array, index: int) -> Array:
        """Return the variance of each column's score in one index. `matrix` is (width, points)."""
        data = self._data
        scores = self.scores[index]
        if data.by_cluster is None:
            squares = np.bincount(self._point, data.squares * scores**2)
            return np.asarray(matrix**2 @ squares)
        at_point = sparse.csr_array((scores, (np.arange(len(scores)), self._point)))
        cluster_scores = (data.by_cluster.T @ at_point) @ matrix.T
        shares = data.by_cluster.sum(axis=0) / data.weights.sum()
        centred = cluster_scores - np.outer(shares, cluster_scores.sum(axis=0))
        return np.asarray((centred**2).sum(axis=0))


def screened(
    parts: Sequence[Part], linear: Pooled, residuals: Residuals, weights: Array, room: int
) -> list[Part]:
    """Return the certain parts, and the most promising others up to `room` coefficients."""
    optional = [part for part in parts if not part.certain]
    if sum(part.size for part in optional) <= room:
        return list(parts)

    scores = residuals.by_point(residuals.scores * weights).T
    observed_variances = residuals.by_point(residuals.scores**2 * weights)
    variances = np.maximum(observed_variances, residuals.information * residuals.noise(0)).T
    factors = set(chain.from_iterable(part.term.factors for part in optional))
    columns = linear.points.columns()
    values = {factor: factor(columns) for factor in factors}

    @cache
    def chi_squares(term: Term) -> Array:
        """Return the sum of its columns' statistics in each index."""
        matrix = multiply([values[factor] for factor in term.factors], len(scores))
        statistics = (matrix @ scores) ** 2 / (matrix**2 @ variances + TINY)
        return np.asarray(statistics.sum(axis=0))

    def merit(part: Part) -> float:
        """Return roughly its log odds of being there, at the spread that suits it, for its cost."""
        ratio = chi_squares(part.term)[part.indices.which].sum() / part.size
        gain = part.size * (ratio - 1 - np.log(ratio + TINY)) / 2
        # A score below its expectation counts against it, so that no two parts tie.
        log_bayes_factor = gain if ratio > 1 else ratio - 1
        log_odds = log_bayes_factor - part.order * np.log(2)  # each step has an even chance
        return float(log_odds / part.size if log_odds > 0 else log_odds * part.size)

    affordable = [part for part in optional if part.size <= room]
    kept = set()
    for part in sorted(affordable, key=merit, reverse=True):
        if part.size <= room:
            kept.add(part)
            room -= part.size
    return [part for part in parts if part.certain or part in kept]


def overlap(linear: Pooled) -> float:
    """Return the share of the treatment's variance that the other free columns leave.

    The further apart the groups are, the further a term is carried from the rows that show it, and
    the more a needless one costs. So the prior chance of each step is multiplied by this.
    """
    model = linear.model
    free = [part for part in model.parts if part.free]
    of_treatment = [part for part in free if part.term.order < 0 and part.term.factors]
    if not of_treatment:
        return 1.0
    treatment_columns = model.columns_of(of_treatment[:1])
    other_columns = np.setdiff1d(model.columns_of(free), treatment_columns)

    matrix = model.matrix(linear.points.columns()) * np.sqrt(linear.mass)
    treatment = matrix[treatment_columns].T
    others = matrix[other_columns].T
    residual = treatment - others @ np.linalg.lstsq(others, treatment, rcond=1e-8)[0]
    return float(max((residual**2).sum() / (treatment**2).sum(), _LEAST_OVERLAP))


def design_effects(
    parts: Sequence[Part], pooled: Pooled, residuals: Residuals, noise: float
) -> Array:
    """Return each part's design effect, which is at least one."""
    model = pooled.model

    # The free columns and the levels are fitted anyway, so only what they leave has a score.
    matrix = model.matrix(pooled.points.columns())
    if pooled.points.absorber:
        matrix = pooled.points.absorber.within(pooled.mass)(matrix.T).T
    free = matrix[model.columns_of([part for part in model.parts if part.free])]
    weighted = free * pooled.mass
    gram = weighted @ free.T + pooled.least_penalty * np.eye(len(free))
    matrix -= np.linalg.solve(gram, weighted @ matrix.T).T @ free

    likelihood = noise * (matrix**2 @ residuals.information.T)[model.column, model.index]
    sandwich = np.zeros(model.size)
    for index in np.unique(model.index):
        own = model.index == index
        sandwich[own] = residuals.sandwich_variances(matrix[model.column[own]], index)

    spans = [model.spans[part] for part in parts]
    ratios = [sandwich[span].sum() / (likelihood[span].sum() + TINY) for span in spans]
    return np.asarray(np.maximum(ratios, 1))
