"""The scale S = sigma nu of the bias from an omitted variable. The proof is in the manual.

An effect is, to first order, a weighted mean of the outcome: the mean of alpha y, where alpha is
its Riesz representer in the outcome model's terms. With nu^2 the mean of alpha^2, and sigma^2 the
outcome's residual variance,

    |bias| <= |rho| S sqrt(outcome_r2 r2 / (1 - r2))

(Cinelli and Hazlett, 2020; Chernozhukov, Cinelli, Newey, Sharma and Syrgkanis, 2022).
"""

from functools import cached_property, partial
from typing import Any

import numpy as np

from stmediation.arrays import TINY, Array, Columns
from stmediation.data import sharing
from stmediation.data.design import Design
from stmediation.data.treatment import Level
from stmediation.effects.estimator import Estimator, Fit, Split
from stmediation.effects.keys import DIRECT, INDIRECT, TOTAL, Estimate, Key, Values, over_arms
from stmediation.regression.basis import Basis
from stmediation.regression.glm import mean_and_slope
from stmediation.structural.outcome_models import Learner


class Terms:
    """One outcome model in the space of its terms. A learner has those of the default model."""

    def __init__(self, like: Estimator, level: Level) -> None:
        self.sample, model = like.sample, like.outcome_models[level]
        self._level = level
        self.group, self.rows = sharing.fitted_on(self.sample, level)
        glm = model.stand_in if isinstance(model, Learner) else model
        self._fitted, self.design = glm, glm.design
        self.residual = self.group.y - glm.predicted
        given = [
            *self.sample.graph.covariates,
            self.sample.treatment.index,
            *self.sample.graph.fixed,
        ]
        self.given = self.design.within(given).plus(
            sharing.linear_design(self.sample, self.sample.graph.covariates).blocks
        )
        slope, mu = self.slope(self.group.columns), glm.full(self.group.columns)
        # A probit's score weights a residual by slope over variance, which is 1 for other links.
        p = mu / self._fitted.scale
        self._score = slope / (p * (1 - p) + TINY) if glm.family == "probit" else 1.0
        self._information = slope * self._score

    def basis(self, design: Design, *, means: bool = False) -> Basis:
        group = self.group
        return Basis(design, group.columns, group.mass, self.sample.graph.variables, means=means)

    @cached_property
    def whole(self) -> Basis:
        return self.basis(self.design, means=self._fitted.family in ("logit", "probit"))

    @cached_property
    def common(self) -> Basis:
        """Where the groups share the model, without the mediators' products with the group."""
        sample = self.sample
        if len(sharing.fitted_groups(sample, self._level)) == 1:
            return self.whole
        blocks = [
            b
            for b in self.design.blocks
            if sample.treatment.index not in b.inputs or min(b.inputs) >= len(sample.graph.parents)
        ]
        return self.basis(Design(tuple(blocks)), means=self._fitted.family in ("logit", "probit"))

    @cached_property
    def adjusting(self) -> Basis:
        """The terms that no mediator enters."""
        return self.basis(self.given)

    def slope(self, columns: Columns) -> Array:
        if self._fitted.family == "ols":
            return np.ones(len(columns[0]))
        return mean_and_slope(self._fitted.family, self._fitted.index(columns))[1]

    def representer(self, basis: Basis, mass: Array, columns: Columns, weights: Array) -> Array:
        """What each cell's outcome adds, per unit of mass, to the model's total at these rows."""
        factors = basis.balancing(mass * self._information, columns, weights * self.slope(columns))
        return np.asarray(factors * self._score)

    def net(self, basis: Basis, y: Array, weights: Array) -> Array:
        """The rows' residuals on a basis."""
        coef = basis.least_squares(*self.group.pool_mean(y, weights))
        return np.asarray(y - basis.predict(self.group.columns, coef)[self.group.cell])


class Scales:
    """S for each effect that the confounder can move. The outcome models are not refitted."""

    def __init__(self, like: Estimator, *, of_treatment: bool) -> None:
        self._like, self.of_treatment = like, of_treatment
        pairs = like.sample.treatment.pairs
        self._splits = {pair.arm: like.comparing(*pair.levels).split for pair in pairs}
        self.terms = sharing.by_level(like.sample, partial(Terms, like))

    def __call__(self, weights: Array) -> Estimate:
        fit = Fit(self._like, weights)
        scales = {arm: self._of_pair(fit, split, weights) for arm, split in self._splits.items()}
        return Estimate(over_arms(scales))

    def _of_pair(self, fit: Fit, split: Split, weights: Array) -> Values:
        if self.of_treatment:
            direct = self._across_groups(fit, split, DIRECT, weights)
            total = self._across_groups(fit, split, TOTAL, weights)
            return {INDIRECT: 0.0, DIRECT: direct, TOTAL: total}
        scale = self._within_groups(fit, split, weights)
        return {INDIRECT: scale, DIRECT: scale, TOTAL: 0.0}

    def _alphas(self, fit: Fit, split: Split, key: Key, weights: Array) -> dict[Level, Array]:
        """By outcome model, what each row's outcome adds to an effect, per unit of weight."""
        counted = fit.counted()
        size, alphas = sum(each.sum() for each in counted.values()), dict[Level, Array]()
        for level, moved in fit.groups.items():
            for world, sign in split[level].by_key[key].items():
                terms, at = self.terms[world.outcome], partial(fit.sample.at, world.outcome)
                mass, share = terms.group.pool(weights[terms.rows]), counted[level] / size
                if key == TOTAL:  # which holds no mediator fixed
                    alpha = terms.adjusting.balancing(mass, at(moved.observed), share)
                else:
                    basis = terms.common if key == INDIRECT else terms.whole
                    alpha = terms.representer(basis, mass, at(moved.walk(world)), share)
                alphas[world.outcome] = (
                    alphas.get(world.outcome, 0.0) + sign * alpha[terms.group.cell]
                )
        return alphas

    def _across_groups(self, fit: Fit, split: Split, key: Key, weights: Array) -> float:
        """A confounder of the treatment has its shares in the rows of both models together."""
        alpha, residual = np.zeros((2, len(weights)))
        for level, each in self._alphas(fit, split, key, weights).items():
            terms = self.terms[level]
            alpha[terms.rows] += each
            residual[terms.rows] = (
                terms.net(terms.adjusting, terms.group.y, weights[terms.rows])
                if key == TOTAL
                else terms.residual
            )
        return _root((weights @ alpha**2) * (weights @ residual**2))

    def _within_groups(self, fit: Fit, split: Split, weights: Array) -> float:
        """One of the mediators has them in each group whose model carries some of the effect."""
        sample, scale = fit.sample, 0.0
        for level, alpha in self._alphas(fit, split, INDIRECT, weights).items():
            terms = self.terms[level]
            own = weights[terms.rows]
            # The confounder is unrelated to the covariates.
            squares = own * terms.net(terms.adjusting, alpha, own) ** 2
            # From a shared model's rows, nu^2 is rescaled to this group's covariance of the terms.
            rows = sharing.own_rows(sample, level)
            noise = (own * terms.residual**2)[rows].sum()
            scale += squares.sum() * _root(noise / (squares[rows].sum() + TINY))
        return scale


def _root(square: Any) -> float:
    return float(np.sqrt(max(square, 0)))
