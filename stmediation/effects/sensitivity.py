"""The scale S = sigma nu of the bias from an omitted variable. The proof is in the manual.

An effect is, to first order, a weighted mean of the outcome: the mean of alpha y, where alpha is
its Riesz representer in the outcome model's terms. With nu^2 the mean of alpha^2, and sigma^2 the
outcome's residual variance,

    |bias| <= |rho| S sqrt(outcome_r2 r2 / (1 - r2))

(Cinelli and Hazlett, 2020; Chernozhukov, Cinelli, Newey, Sharma and Syrgkanis, 2022).
"""

from functools import cached_property, partial

import numpy as np

from stmediation.arrays import TINY, Array, Columns
from stmediation.data import sharing
from stmediation.data.design import Design
from stmediation.data.treatment import Level
from stmediation.effects.estimator import Estimator, Fit, Split
from stmediation.effects.keys import DIRECT, INDIRECT, TOTAL, Estimate, Key, Values, over_arms
from stmediation.regression.families import mean_and_slope
from stmediation.regression.glm import Basis


class LinearisedModel:
    """One outcome model in the space of its terms. A learner has those of the default model.

    `group` has the rows that it was fitted on, and `rows` says which of the sample's they are.
    """

    def __init__(self, like: Estimator, level: Level) -> None:
        sample, model = like.sample, like.outcome_models[level]
        self.sample = sample
        self.group, self.rows = sharing.fitted_on(sample, level)
        self._level = level
        self._glm = model.surrogate
        self.design = self._glm.design
        self.residual = self.group.y - self._glm.predicted

        covariates = sample.graph.covariates
        not_mediators = [*covariates, sample.treatment.index, *sample.graph.fixed]
        linear = sharing.linear_design(sample, covariates)
        self.without_mediators = self.design.within(not_mediators).plus(linear.blocks)

        # A probit's score weights a residual by slope over variance, which is 1 for other links.
        slope = self._slope(self.group.columns)
        self._score_weight: Array | float = 1.0
        if self._glm.family == "probit":
            probability = self._glm.full(self.group.columns) / self._glm.scale
            self._score_weight = slope / (probability * (1 - probability) + TINY)
        self._information = slope * self._score_weight

    def basis(self, design: Design, *, means: bool = False) -> Basis:
        """A design's basis on this model's rows."""
        group = self.group
        return Basis(design, group.columns, group.mass, self.sample.graph.variables, means=means)

    @property
    def _is_binary(self) -> bool:
        return self._glm.family in ("logit", "probit")

    @cached_property
    def all_terms(self) -> Basis:
        """The basis of all its terms."""
        return self.basis(self.design, means=self._is_binary)

    @cached_property
    def common_terms(self) -> Basis:
        """The same, less the mediators' products with the group if the groups share the model."""
        sample = self.sample
        if len(sharing.fitted_groups(sample, self._level)) == 1:
            return self.all_terms
        blocks = []
        for block in self.design.blocks:
            has_mediator = any(index in sample.graph.nodes for index in block.inputs)
            if not (has_mediator and sample.treatment.index in block.inputs):
                blocks.append(block)
        return self.basis(Design(tuple(blocks)), means=self._is_binary)

    @cached_property
    def adjusting_terms(self) -> Basis:
        """The basis of the terms that no mediator enters."""
        return self.basis(self.without_mediators)

    def _slope(self, columns: Columns) -> Array:
        """The derivative of the mean in the linear predictor, at each row."""
        if self._glm.family == "ols":
            return np.ones(len(columns[0]))
        return mean_and_slope(self._glm.family, self._glm.index(columns))[1]

    def representer(self, basis: Basis, mass: Array, columns: Columns, weights: Array) -> Array:
        """What each cell's outcome adds, per unit of mass, to the model's total at these rows."""
        factors = basis.balancing(mass * self._information, columns, weights * self._slope(columns))
        return np.asarray(factors * self._score_weight)

    def residuals(self, basis: Basis, y: Array, weights: Array) -> Array:
        """The least-squares residuals of some values on a basis, (rows,)."""
        coef = basis.least_squares(*self.group.pool_mean(y, weights))
        return np.asarray(y - basis.predict(self.group.columns, coef)[self.group.cell])


class Scales:
    """S for each main effect, as a function of the weights. The outcome models are not refitted."""

    def __init__(self, like: Estimator, *, of_treatment: bool) -> None:
        self._like = like
        self.of_treatment = of_treatment
        pairs = like.sample.treatment.pairs
        self._splits = {pair.arm: like.comparing(*pair.levels).split for pair in pairs}
        self.models = sharing.by_level(like.sample, partial(LinearisedModel, like))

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

    def _representers(self, fit: Fit, split: Split, key: Key, weights: Array) -> dict[Level, Array]:
        """By outcome model, alpha: what each of its rows' outcomes adds to an effect."""
        counted = fit.counted()
        population = sum(each.sum() for each in counted.values())
        alphas: dict[Level, Array] = {}
        for level, units in fit.groups.items():
            shares = counted[level] / population
            for world, sign in split[level].by_key[key].items():
                model = self.models[world.outcome]
                mass = model.group.pool(weights[model.rows])
                if key == TOTAL:  # which holds no mediator fixed
                    columns = fit.sample.at(world.outcome, units.observed)
                    by_cell = model.adjusting_terms.balancing(mass, columns, shares)
                else:
                    columns = fit.sample.at(world.outcome, units.walk(world))
                    basis = model.common_terms if key == INDIRECT else model.all_terms
                    by_cell = model.representer(basis, mass, columns, shares)
                by_row = sign * by_cell[model.group.cell]
                alphas[world.outcome] = alphas.get(world.outcome, 0.0) + by_row
        return alphas

    def _across_groups(self, fit: Fit, split: Split, key: Key, weights: Array) -> float:
        """S for a confounder of the treatment, whose shares are of both models' rows together."""
        alpha, residual = np.zeros((2, len(weights)))
        for level, own_alpha in self._representers(fit, split, key, weights).items():
            model = self.models[level]
            alpha[model.rows] += own_alpha
            if key == TOTAL:
                basis, y = model.adjusting_terms, model.group.y
                residual[model.rows] = model.residuals(basis, y, weights[model.rows])
            else:
                residual[model.rows] = model.residual
        return float(np.sqrt((weights @ alpha**2) * (weights @ residual**2)))

    def _within_groups(self, fit: Fit, split: Split, weights: Array) -> float:
        """S for a confounder of the mediators, added over the models that carry the effect."""
        scale = 0.0
        for level, alpha in self._representers(fit, split, INDIRECT, weights).items():
            model = self.models[level]
            own_weights = weights[model.rows]
            # The confounder is unrelated to the covariates.
            net_alpha = model.residuals(model.adjusting_terms, alpha, own_weights)
            squares = own_weights * net_alpha**2
            # From a shared model's rows, nu^2 is rescaled to this group's covariance of the terms.
            in_group = sharing.own_rows(fit.sample, level)
            noise = (own_weights * model.residual**2)[in_group].sum()
            scale += squares.sum() * np.sqrt(noise / (squares[in_group].sum() + TINY))
        return float(scale)
