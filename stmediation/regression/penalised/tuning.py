"""Setting a regression's penalties, once, on the whole sample.

1. Fit the linear model alone.
2. If the other parts are too many, keep those whose scores at that fit are largest.
3. Measure how much more each part's score varies than the likelihood says, as it does with
   clusters, uneven weights or uneven noise. Its evidence is divided by that *design effect*.
4. In turn, fit the coefficients and update each part's spread, as `prior` says.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from stmediation.arrays import TINY, Array
from stmediation.errors import EstimationError
from stmediation.regression.penalised import prior
from stmediation.regression.penalised.effort import Effort
from stmediation.regression.penalised.model import Part
from stmediation.regression.penalised.observations import Observations
from stmediation.regression.penalised.pooled import Levels, Pooled
from stmediation.regression.penalised.responses import Response
from stmediation.regression.penalised.scores import Residuals, overlap, score_variances, screened
from stmediation.regression.penalised.solver import Information

_ROUNDS, _UPDATES = 2, 4  # fits, and updates of the spreads after each: effects have then settled
_ROUGHLY = 1e-2  # a last step of a tenth of a standard error is close enough while tuning
_USUAL_POINTS = 20_000  # more of them can show more terms, and get room for more
_LEAST_INFORMATION = 1e-6  # in a row, even of a class that its parents determine
_MILD_PENALTY = 1.0  # one row's worth, for the first fit
_LEAST_NOISE = 1e-8  # of the variance at the first fit, so that an exact fit can be divided by


@dataclass(frozen=True)
class Shrinkage:
    """What was settled for one part."""

    penalty: float
    spread: float  # of its coefficients' prior
    chance: float  # that it is there at all
    freedom: float
    evidence: float  # the log of its Bayes factor


@dataclass(frozen=True)
class _Quadratic:
    """The loss near a fit, so that other penalties need no pass over the rows.

    Under the penalties P the coefficients solve (information + P) coef = target.
    """

    information: Array
    target: Array
    noise: float


class Tuning:
    """`shrinkage` has the penalised parts that were examined, and `coef` is the last fit."""

    def __init__(
        self,
        parts: Sequence[Part],
        response: Response,
        levels: Levels,
        y: Array,
        data: Observations,
        inputs: Sequence[int],
        whole_weight: float,
        effort: Effort,
    ) -> None:
        self._y, self._data = y, data
        self._information: Information | None = None
        linear = Pooled([part for part in parts if part.certain], response, levels, data, inputs)
        mild = {part: _MILD_PENALTY for part in linear.model.parts if not part.free}
        problem = linear.problem(y, data.weights, mild)
        coef = problem.solve(linear.start(), tolerance=_ROUGHLY)
        left = Residuals(linear, problem, coef, y, data)
        self._treatment = {i for part in parts if part.term.order < 0 for i in part.term.inputs}
        self._tried = Counter(part.order for part in parts if not part.free)

        self._per_order = effort.chance * overlap(linear)
        room = int(effort.coefficients * max(len(linear.mass) / _USUAL_POINTS, 1))
        parts = screened(parts, linear, left, data.weights, room)
        self.pooled = pooled = Pooled(parts, response, levels, data, inputs)
        self.coef, self.shrinkage = pooled.start(linear, coef), dict[Part, Shrinkage]()
        self._parts = [part for part in parts if not part.free]
        self._blocks = [pooled.model.spans[part] for part in self._parts]
        absorber = pooled.points.absorber
        self._levels = absorber.degrees(pooled.mass) if absorber else 0
        self._first_noise = left.noise(self._levels + linear.model.size)
        if self._parts and self._first_noise > 1e-24:  # else the fit is exact already
            true, usual = score_variances(pooled, left, self._first_noise)
            ratios = np.array([true[at].sum() / (usual[at].sum() + TINY) for at in self._blocks])
            self._design_effects = np.maximum(ratios, 1)
            # Clusters that were thinned for tuning hold more rows, and no more information.
            growth = 1.0 if data.by_cluster is None else whole_weight / data.weights.sum()
            # The information in one row, which puts a spread on the scale of the noise.
            totals = [left.information[p.indices.which].sum(axis=1).mean() for p in self._parts]
            self._per_row = np.maximum(np.array(totals) / data.weights.sum(), _LEAST_INFORMATION)
            self._settle(1 + (self._design_effects - 1) * growth)

    def _penalties(self, spread: Array) -> Array:
        return np.asarray(self._design_effects * self._per_row / spread**2)

    def _by_part(self, values: Array) -> dict[Part, float]:
        return dict(zip(self._parts, values, strict=True))

    def _settle(self, whole_design_effects: Array) -> None:
        orders = np.array([part.order for part in self._parts])
        chance = usual = prior.usual_chance(orders, self._per_order)
        spread = prior.TYPICAL_SPREAD * np.sqrt(chance)
        for _ in range(_ROUNDS):
            near = self._fit(spread)
            for _ in range(_UPDATES):
                belief = self._belief(near, spread, chance)
                chance = prior.learnt_chance(usual, orders, belief.chance, self._tried)
                # Parts that overlap would all leave, or all enter, at once: so go half the way.
                spread = np.sqrt(spread * belief.spread)

        penalties = whole_design_effects * self._per_row / spread**2
        spreads = np.sqrt((spread**2 + belief.doubt) * near.noise / self._per_row)
        evidence = self._shared_evidence(near, spread, belief)
        each = zip(penalties, spreads, belief.chance, belief.freedom, evidence, strict=True)
        self.shrinkage = {p: Shrinkage(*row) for p, row in zip(self._parts, each, strict=True)}

    def _fit(self, spread: Array) -> _Quadratic:
        """Move `coef` to the fit under these spreads."""
        pooled = self.pooled
        problem = pooled.problem(
            self._y, self._data.weights, self._by_part(self._penalties(spread))
        )
        information = self._information or problem.information(self.coef)
        inverse = information.inverse(problem.penalty)
        self.coef = problem.solve(self.coef, tolerance=_ROUGHLY, inverse=inverse)
        if not pooled.model.response.quadratic:
            information = problem.information(self.coef)
        self._information = information

        coef, covariance = (
            self.coef[: pooled.model.size],
            _inverse(information.matrix, problem.penalty),
        )
        freedom = self._levels + len(coef) - covariance.diagonal() @ problem.penalty
        noise = Residuals(pooled, problem, self.coef, self._y, self._data).noise(freedom)
        target = information.matrix @ coef + problem.penalty * coef
        return _Quadratic(information.matrix, target, max(noise, _LEAST_NOISE * self._first_noise))

    def _posterior(self, near: _Quadratic, spread: Array) -> tuple[Array, Array, Array]:
        """The coefficients' penalties under these spreads, their mean and their covariance."""
        penalty = self.pooled.by_coefficient(self._by_part(self._penalties(spread)), 0.0)
        covariance = _inverse(near.information, penalty + self.pooled.least_penalty)
        return penalty, covariance @ near.target, covariance

    def _belief(self, near: _Quadratic, spread: Array, chance: Array) -> prior.Belief:
        """In each part, given the others at these spreads."""
        _, coef, covariance = self._posterior(near, spread)
        information, score = prior.evidence(coef, covariance, self._blocks, self._penalties(spread))
        # Both go into units of the noise, and are discounted by the design effect.
        design_effects, per_row = self._design_effects[:, None], self._per_row[:, None]
        information = information / (design_effects * per_row)
        score = score / (design_effects * np.sqrt(per_row * near.noise))
        return prior.posterior(information, score, chance)

    def _shared_evidence(self, near: _Quadratic, spread: Array, belief: prior.Belief) -> Array:
        """Each part's log Bayes factor.

        Terms in the same variables can stand in for each other, so that none is clear alone. The
        evidence for them all is credited to the one that is least shrunk.
        """
        penalty, coef, covariance = self._posterior(near, spread)
        noise = near.noise * self.pooled.by_coefficient(self._by_part(self._design_effects), 1.0)
        # In units of the prior's spread:
        coef, covariance = (
            coef * np.sqrt(penalty / noise),
            covariance * np.sqrt(np.outer(penalty, penalty)),
        )

        kin: dict[object, list[int]] = {}
        for k, part in enumerate(self._parts):
            if part.order and not part.balancing:
                key = frozenset(part.term.inputs) - self._treatment, id(part.indices)
                kin.setdefault(key, []).append(k)
        evidence, kept = belief.evidence.copy(), belief.freedom / [p.size for p in self._parts]
        if kin:
            blocks = [np.concatenate([self._blocks[k] for k in each]) for each in kin.values()]
            leaders = [max(each, key=kept.__getitem__) for each in kin.values()]
            joint = prior.joint_evidence(coef, covariance, blocks)
            evidence[leaders] = np.maximum(evidence[leaders], joint)
        return evidence


def _inverse(information: Array, penalty: Array) -> Array:
    factor, failed = lapack.dpotrf(information + np.diag(penalty))
    if failed:
        raise EstimationError("a regression is singular", "Look for extreme values.")
    upper = lapack.dpotri(factor)[0]
    return np.asarray(upper + np.triu(upper, 1).T)
