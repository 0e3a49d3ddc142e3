"""The twofold decomposition of Oaxaca (1973) and Blinder (1973).

With b_g the least-squares coefficients in group g, r the reference group and o the other, and m_g
the mediators' means under g:

    indirect = b_r'(m_treated - m_control),    direct = (b_treated - b_control)'m_o.

Covariates stay at the population's means, so their own gap is in no effect: m_g is group g's linear
prediction at those means. Without covariates that is its plain mean, as in the textbook.
"""

import numpy as np

from stmediation.arrays import Array, mean
from stmediation.data.design import Design
from stmediation.data.sample import Level
from stmediation.effects.estimands import Estimate, decomposed
from stmediation.effects.estimator import TransportEstimator
from stmediation.regression.basis import Basis


class Oaxaca:
    """It takes its population and its reference from a transport estimator."""

    description = (
        "the twofold Oaxaca-Blinder decomposition, with the coefficients of the reference group."
    )

    def __init__(self, like: TransportEstimator) -> None:
        self._sample = sample = like.sample
        self._references = {k: each.start.outcome for k, each in like.decompositions.items()}
        groups, self._design = sample.groups.items(), Design.of(sample.predictors, sample.variables)
        self._matrices = {k: self._design.matrix(group.columns) for k, group in groups}
        self._full, self._adjusting = (
            {k: Basis(design, g.columns, g.mass, sample.variables) for k, g in groups}
            for design in (self._design, self._design.within(sample.covariates))
        )
        # Each group's covariate basis, at the cells of both groups.
        self._at = {
            (k, j): self._adjusting[k].coordinates(g.columns) for k, _ in groups for j, g in groups
        }

    def _means(self, level: Level, source: Level, mass: dict[Level, Array]) -> Array:
        """The regressors' means under a level, at the source group's covariates."""
        basis, wanted = self._adjusting[level], mean(self._at[level, source], mass[source])
        balancing = self._at[level, level] @ basis.solve(basis.pool(mass[level]), wanted)
        means: Array = (mass[level] * balancing) @ self._matrices[level]
        fixed = self._design.spans[len(self._sample.parents) - 1].stop
        means[fixed:] = mean(self._matrices[source][:, fixed:], mass[source])
        return means

    def __call__(self, weights: Array) -> Estimate:
        sample, mass, intercept, slopes = self._sample, {}, {}, {}
        for k, group in sample.groups.items():
            y, mass[k] = group.pool_mean(group.y, weights[sample.rows[k]])
            intercept[k], slopes[k] = self._full[k].raw(self._full[k].least_squares(y, mass[k]))
        control, treated, effects = sample.control, sample.treated, []
        for source, reference in self._references.items():
            means = {k: self._means(k, source, mass) for k in sample.groups}
            steps, crossed = (
                slopes[reference] * (means[treated] - means[control]),
                means[sample.other(reference)],
            )
            direct = (
                intercept[treated]
                - intercept[control]
                + (slopes[treated] - slopes[control]) @ crossed
            )
            spans = self._design.spans[: len(sample.parents)]
            effects.append([direct, *(steps[span].sum() for span in spans)])
        direct, *parts = mean(
            np.array(effects), np.array([mass[k].sum() for k in self._references])
        )
        return Estimate(decomposed(sample, direct, parts))
