"""What the linear model's fit says of the other terms, before any of them is fitted."""

from collections.abc import Sequence
from functools import cache

import numpy as np
from scipy import sparse

from stmediation.arrays import TINY, Array
from stmediation.regression.absorb import Absorber
from stmediation.regression.penalised.model import Part
from stmediation.regression.penalised.observations import Observations
from stmediation.regression.penalised.pooled import Pooled
from stmediation.regression.penalised.solver import Problem
from stmediation.regression.penalised.terms import Term, multiply

_EVEN = 0.5  # the chance of each step from the linear model, for screening
_LEAST_OVERLAP = 0.1  # however far apart the groups, a clear curve is believed


class Residuals:
    """The observations' scores at a fit, and the variance that the likelihood gives them."""

    def __init__(
        self, pooled: Pooled, problem: Problem, coef: Array, y: Array, data: Observations
    ) -> None:
        response, self._point, self._data = pooled.model.response, pooled.point, data
        chunks = [eta for _, _, eta in pooled.points.predictors(coef, problem.offset)]
        self.scores = response.residuals(np.hstack(chunks), y, pooled.point)
        # (indices, points)
        self.variances = np.hstack([response.variances(eta) for eta in chunks])
        self.information = self.variances * pooled.mass
        self._dispersed = response.dispersed

    def noise(self, freedom: float) -> float:
        """The dispersion, after so many coefficients were fitted."""
        if not self._dispersed:
            return 1.0
        weights = self._data.weights
        pearson = weights @ self.scores[0] ** 2 / (self.information[0].sum() + TINY)
        return float(pearson * weights.sum() / max(weights.sum() - freedom, weights.sum() / 10))

    def by_point(self, values: Array) -> Array:
        return np.array([np.bincount(self._point, row) for row in values])

    def true_variances(self, matrix: Array, index: int) -> Array:
        """Of each column's score in one index, by the sandwich."""
        data, scores = self._data, self.scores[index]
        if data.by_cluster is None:
            return np.asarray(matrix**2 @ np.bincount(self._point, data.squares * scores**2))
        at_point = sparse.csr_array((scores, (np.arange(len(scores)), self._point)))
        sums = (data.by_cluster.T @ at_point) @ matrix.T
        shares = data.by_cluster.sum(axis=0) / data.weights.sum()
        return np.asarray(((sums - np.outer(shares, sums.sum(axis=0))) ** 2).sum(axis=0))


def screened(
    parts: Sequence[Part], pooled: Pooled, left: Residuals, weights: Array, room: int
) -> list[Part]:
    """The most promising, whose coefficients there is `room` for."""
    optional = [part for part in parts if not part.certain]
    if sum(part.size for part in optional) <= room:
        return list(parts)
    scores = left.by_point(left.scores * weights).T
    variances = np.maximum(
        left.by_point(left.scores**2 * weights), left.information * left.noise(0)
    ).T
    factors = {factor for part in optional for factor in part.term.factors}
    values = {factor: factor(pooled.points.columns) for factor in factors}

    @cache
    def chi_squares(term: Term) -> Array:
        matrix = multiply([values[factor] for factor in term.factors], len(scores))
        return np.asarray(((matrix @ scores) ** 2 / (matrix**2 @ variances + TINY)).sum(axis=0))

    def merit(part: Part) -> float:
        """Roughly its log odds of being there, at the spread that suits it, for its cost."""
        ratio = chi_squares(part.term)[part.indices.which].sum() / part.size
        # A score below its expectation counts against it, so that no two parts tie.
        gain = part.size * (ratio - 1 - np.log(ratio + TINY)) / 2
        odds = (gain if ratio > 1 else ratio - 1) + part.order * np.log(_EVEN)
        return float(odds / part.size if odds > 0 else odds * part.size)

    kept = set()
    for part in sorted((p for p in optional if p.size <= room), key=merit, reverse=True):
        if part.size <= room:
            kept.add(part)
            room -= part.size
    return [part for part in parts if part.certain or part in kept]


def overlap(linear: Pooled) -> float:
    """The share of the treatment's variance that the other free columns leave.

    The further apart the groups are, the further a term is carried from the rows that show it, and
    the more a needless one costs. So the prior chance of each step is multiplied by this.
    """
    model, mass = linear.model, linear.mass
    columns = {p: np.unique(model.column[model.spans[p]]) for p in model.parts if p.free}
    own = [at for p, at in columns.items() if p.term.order < 0 and p.term.factors]
    if not own:
        return 1.0
    matrix = model.matrix(linear.points.columns) * np.sqrt(mass)
    treatment = matrix[own[0]].T
    others = matrix[np.setdiff1d(np.concatenate(list(columns.values())), own[0])].T
    left = treatment - others @ np.linalg.lstsq(others, treatment, rcond=1e-8)[0]
    return float(max((left**2).sum() / (treatment**2).sum(), _LEAST_OVERLAP))


def score_variances(pooled: Pooled, left: Residuals, noise: float) -> Array:
    """For each coefficient, the variance of its score: the true one, and the likelihood's."""
    model, columns, mass = pooled.model, pooled.points.columns, pooled.mass
    matrix = model.matrix(columns)
    if model.absorbed:
        matrix = Absorber(model.absorbed, columns).within(mass)(matrix.T).T
    free = matrix[
        np.unique(np.hstack([model.column[model.spans[p]] for p in model.parts if p.free]))
    ]
    gram = (free * mass) @ free.T + pooled.least_penalty * np.eye(len(free))
    net = matrix - np.linalg.solve(gram, (free * mass) @ matrix.T).T @ free
    variances = np.zeros((2, model.size))
    for index in np.unique(model.index):
        own = model.index == index
        x = net[model.column[own]]
        variances[:, own] = left.true_variances(x, index), noise * x**2 @ left.information[index]
    return variances
