"""Setting a regression's penalties, once, on the whole sample.

    a part's penalty = its design effect * one row's information / tau^2,

where tau is the spread of its prior, in standard deviations of the noise.

1. Fit the linear model alone.
2. If the other parts are too many, keep those whose scores at that fit are largest.
3. Measure how much more each part's score varies than the likelihood says, as it does with
   clusters, uneven weights or uneven noise. That is its *design effect* (Rao and Scott, 1981).
4. In turn, fit the coefficients and update each part's tau, as `prior` says.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from stmediation.arrays import Array
from stmediation.errors import EstimationError
from stmediation.regression.newton import ROUGH, Information
from stmediation.regression.penalised import prior
from stmediation.regression.penalised.effort import Effort
from stmediation.regression.penalised.model import Part
from stmediation.regression.penalised.observations import Observations
from stmediation.regression.penalised.pooled import Levels, Pooled
from stmediation.regression.penalised.responses import Response
from stmediation.regression.penalised.scores import Residuals, design_effects, overlap, screened

_ROUNDS, _UPDATES = 2, 4  # fits, and updates of the spreads after each: effects have then settled
_USUAL_POINTS = 20_000  # more of them can show more terms, and get room for more
_LEAST_INFORMATION = 1e-6  # in a row, even of a class that its parents determine
_LEAST_NOISE = 1e-8  # of the variance at the first fit, so that an exact fit can be divided by


@dataclass(frozen=True)
class Shrinkage:
    """What was settled for one part."""

    penalty: float
    spread: float  # of its coefficients' prior
    chance: float  # that it is there at all
    freedom: float  # its effective degrees of freedom
    evidence: float  # the log of its Bayes factor


@dataclass(frozen=True)
class _Quadratic:
    """The loss near a fit, so that other penalties need no pass over the rows.

    Under the penalties P the coefficients solve (information + P) coef = target.
    """

    information: Array
    target: Array
    noise: float  # the dispersion at that fit


class Tuning:
    """`shrinkage` has the penalised parts that were examined, and `coef` is `pooled`'s latest fit.

    `data` may be a subsample, of a sample that has the `whole_weight`. In the methods, `spread`
    and `chance` are arrays with one value for each penalised part.
    """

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
        self._y = y
        self._data = data
        self._candidates = Counter(part.order for part in parts if not part.free)
        self._treatment: set[int] = set()
        for part in parts:
            if part.term.order < 0:
                self._treatment.update(part.term.inputs)

        # Step 1, in which each penalty is one row's worth.
        linear = Pooled([part for part in parts if part.certain], response, levels, data, inputs)
        mild = {part: 1.0 for part in linear.model.parts if not part.free}
        problem = linear.problem(y, data.weights, mild)
        linear_coef = problem.solve(linear.zeros(), tolerance=ROUGH)
        residuals = Residuals(linear, problem, linear_coef, y, data)

        # Step 2.
        room = int(effort.coefficients * max(linear.points.count / _USUAL_POINTS, 1))
        parts = screened(parts, linear, residuals, data.weights, room)
        self.pooled = Pooled(parts, response, levels, data, inputs)
        self.coef = self.pooled.start_from(linear, linear_coef)
        self.shrinkage: dict[Part, Shrinkage] = {}
        self._parts = [part for part in parts if not part.free]
        self._spans = [self.pooled.model.spans[part] for part in self._parts]

        absorber = self.pooled.points.absorber
        self._absorbed_freedom = absorber.degrees(self.pooled.mass) if absorber else 0
        self._first_noise = residuals.noise(self._absorbed_freedom + linear.model.size)
        self.is_exact = not self._first_noise > 1e-24  # residuals of 1e-12 are rounding error
        if not self._parts or self.is_exact:
            return

        # Step 3.
        self._design_effects = design_effects(
            self._parts, self.pooled, residuals, self._first_noise
        )
        by_index = residuals.information.sum(axis=1) / data.weights.sum()
        per_row = [by_index[part.indices.which].mean() for part in self._parts]
        self._row_information = np.maximum(per_row, _LEAST_INFORMATION)
        # Clusters that were thinned for tuning hold more rows, and no more information.
        growth = 1.0 if data.by_cluster is None else whole_weight / data.weights.sum()

        # Step 4.
        self._information: Information | None = None
        self._settle(
            effort.chance * overlap(linear), 1 + (self._design_effects - 1) * growth, effort
        )

    def _penalties(self, spread: Array) -> Array:
        return np.asarray(self._design_effects * self._row_information / spread**2)

    def _by_part(self, values: Array) -> dict[Part, float]:
        return dict(zip(self._parts, values, strict=True))

    def _settle(self, chance_per_order: float, whole_design_effects: Array, effort: Effort) -> None:
        """Fill in `shrinkage`, for a whole sample that has these design effects."""
        orders = np.array([part.order for part in self._parts])
        usual_chance = prior.usual_chance(orders, chance_per_order)
        chance = usual_chance
        spread = prior.TYPICAL_SPREAD * np.sqrt(chance)
        for _ in range(_ROUNDS):
            quadratic = self._fit(spread)
            for _ in range(_UPDATES):
                belief = self._belief(quadratic, spread, chance)
                chance = prior.learnt_chance(usual_chance, orders, belief.chance, self._candidates)
                # Parts that overlap would all leave, or all enter, at once: so go half the way.
                spread = np.sqrt(spread * belief.spread)

        prior_rows = 1 / spread**2
        for k, part in enumerate(self._parts):
            if part.is_labels:
                prior_rows[k] = min(prior_rows[k], effort.labels_prior / part.term.width)
        penalties = whole_design_effects * self._row_information * prior_rows
        spreads = np.sqrt((spread**2 + belief.doubt) * quadratic.noise / self._row_information)
        evidence = self._shared_evidence(quadratic, spread, belief)
        for k, part in enumerate(self._parts):
            self.shrinkage[part] = Shrinkage(
                penalties[k], spreads[k], belief.chance[k], belief.freedom[k], evidence[k]
            )

    def _fit(self, spread: Array) -> _Quadratic:
        """Move `coef` to the fit under these spreads, and return the loss near it."""
        model = self.pooled.model
        penalties = self._by_part(self._penalties(spread))
        problem = self.pooled.problem(self._y, self._data.weights, penalties)
        if self._information is None:
            self._information = problem.information(self.coef)
        inverse = self._information.inverse(problem.penalty)
        self.coef = problem.solve(self.coef, tolerance=ROUGH, inverse=inverse)
        if not model.response.quadratic:  # else it is the same at any coefficients
            self._information = problem.information(self.coef)

        information = self._information.matrix
        coef = self.coef[: model.size]
        covariance = _covariance(information, problem.penalty)
        freedom = self._absorbed_freedom + model.size - covariance.diagonal() @ problem.penalty
        noise = 1.0
        if model.response.dispersed:
            noise = Residuals(self.pooled, problem, self.coef, self._y, self._data).noise(freedom)
        target = information @ coef + problem.penalty * coef
        return _Quadratic(information, target, max(noise, _LEAST_NOISE * self._first_noise))

    def _posterior(self, quadratic: _Quadratic, spread: Array) -> tuple[Array, Array, Array]:
        """Return the coefficients' penalties under these spreads, their mean and covariance."""
        penalty = self.pooled.by_coefficient(self._by_part(self._penalties(spread)), 0.0)
        covariance = _covariance(quadratic.information, penalty + self.pooled.least_penalty)
        return penalty, covariance @ quadratic.target, covariance

    def _belief(self, quadratic: _Quadratic, spread: Array, chance: Array) -> prior.Belief:
        """Return the belief in each part, given the others at these spreads."""
        _, coef, covariance = self._posterior(quadratic, spread)
        information, score = prior.evidence(coef, covariance, self._spans, self._penalties(spread))
        # Both go into units of the noise, and are discounted by the design effect.
        design_effect = self._design_effects[:, None]
        per_row = self._row_information[:, None]
        information = information / (design_effect * per_row)
        score = score / (design_effect * np.sqrt(per_row * quadratic.noise))
        return prior.posterior(information, score, chance)

    def _shared_evidence(self, quadratic: _Quadratic, spread: Array, belief: prior.Belief) -> Array:
        """Return each part's log Bayes factor.

        Terms in the same variables can stand in for each other, so that none is clear alone. The
        evidence for them all is credited to the one that is least shrunk.
        """
        alike: dict[object, list[int]] = {}
        for k, part in enumerate(self._parts):
            if part.order and not part.balancing:
                variables = frozenset(part.term.inputs) - self._treatment
                alike.setdefault((variables, id(part.indices)), []).append(k)
        evidence = belief.evidence.copy()
        if not alike:
            return evidence

        share_kept = belief.freedom / [part.size for part in self._parts]
        spans, least_shrunk = [], []
        for members in alike.values():
            spans.append(np.concatenate([self._spans[k] for k in members]))
            least_shrunk.append(members[share_kept[members].argmax()])

        # The coefficients go into units of their priors' spreads.
        penalty, coef, covariance = self._posterior(quadratic, spread)
        design_effect = self.pooled.by_coefficient(self._by_part(self._design_effects), 1.0)
        coef = coef * np.sqrt(penalty / (quadratic.noise * design_effect))
        covariance = covariance * np.sqrt(np.outer(penalty, penalty))
        joint = prior.joint_evidence(coef, covariance, spans)
        evidence[least_shrunk] = np.maximum(evidence[least_shrunk], joint)
        return evidence


def _covariance(information: Array, penalty: Array) -> Array:
    """Return the inverse of the information plus a diagonal penalty."""
    factor, failed = lapack.dpotrf(information + np.diag(penalty))
    if failed:
        raise EstimationError("a regression is singular", "Look for extreme values.")
    upper = lapack.dpotri(factor)[0]
    return np.asarray(upper + np.triu(upper, 1).T)
