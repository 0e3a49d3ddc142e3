"""The twofold decomposition of Oaxaca (1973) and Blinder (1973).

With b_g the least-squares coefficients in group g, r the reference group and o the other, and m_g
the mediators' means under g:

    indirect = b_r'(m_treated - m_control),    direct = (b_treated - b_control)'m_o.

Covariates stay at the population's means, so their own gap is in no effect: m_g is group g's linear
prediction at those means. Without covariates that is its plain mean, as in the textbook.
Fixed effects are shared by the groups' regressions.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from itertools import chain

import numpy as np

from stmediation.arrays import Array, Columns, mean, take
from stmediation.data import sharing
from stmediation.data.design import Design
from stmediation.data.treatment import Level
from stmediation.effects.estimator import Estimator
from stmediation.effects.keys import Estimate, decomposed
from stmediation.errors import MediationError
from stmediation.regression.basis import Basis
from stmediation.regression.glm import Fitted


class Oaxaca:
    """It takes its population and its reference from a transport estimator."""

    description = (
        "the twofold Oaxaca-Blinder decomposition, with the coefficients of the reference group."
    )

    def __init__(self, like: Estimator) -> None:
        self._sample = sample = sharing.with_sharing(like.sample, slopes=None)
        if not sample.both_observed:
            raise MediationError(
                "The Oaxaca-Blinder decomposition compares two groups, and has no meaning for a "
                "continuous treatment. Compare with 'linear_sem'."
            )
        self._references = {level: each.reference for level, each in like.split.items()}
        self._full, self._adjusting = (
            sharing.by_level(sample, partial(self._basis, inputs))
            for inputs in (sample.graph.predictors, sample.graph.covariates)
        )

    def _basis(self, inputs: Sequence[int], level: Level) -> Basis:
        group = sharing.fitted_on(self._sample, level)[0]
        plain = [replace(variable, shrunk=False) for variable in self._sample.graph.variables]
        design = sharing.completed(self._sample, Design.of(inputs, plain))
        return Basis(design, group.columns, group.mass, self._sample.graph.variables)

    def _parts(self, predict: Callable[[Columns], Array], node: int, shift: Array) -> list[float]:
        """The mediator's coefficients times the changes in its means, one for each of its rows."""
        everyone, variable = self._sample.everyone, self._sample.graph.variables[node]
        x = everyone.columns[node]
        values = (
            np.arange(len(variable.levels)) if variable.levels else np.array([x.min(), x.max()])
        )
        probe = take(everyone.columns, np.zeros(len(values), np.intp))
        probe[node] = values.astype(float)
        fitted = predict(probe)
        if not variable.levels:
            return [(fitted[1] - fitted[0]) / (np.ptp(x) or 1) * (shift @ (x - x[0]))]
        by_label = (fitted - fitted[variable.shown[0]]) * np.bincount(x.astype(np.intp), shift)
        return list(by_label[list(variable.member_codes)]) if variable.members else [by_label.sum()]

    def __call__(self, weights: Array) -> Estimate:
        sample, effects, sizes = self._sample, [], []
        mass = {k: g.pool(weights[sample.rows[k]]) for k, g in sample.groups.items()}

        def fit(level: Level) -> Fitted:
            (group, rows), basis = sharing.fitted_on(sample, level), self._full[level]
            return Fitted(basis, basis.least_squares(*group.pool_mean(group.y, weights[rows])))

        def predict(level: Level, columns: Columns) -> Array:
            return fitted[level](sample.at(level, columns))

        def standing_for(level: Level, source: Level) -> Array:
            """Weights of all the cells that give a level's means at the source's covariates."""
            (group, rows), at = (
                sharing.fitted_on(sample, level),
                sample.at(level, sample.groups[source].columns),
            )
            own, out = group.pool(weights[rows]), np.zeros(len(sample.everyone.counts))
            cells = np.any(
                [sample.in_group(k) for k in sharing.fitted_groups(sample, level)], axis=0
            )
            out[cells] = own * self._adjusting[level].balancing(own, at, mass[source])
            return np.asarray(out / mass[source].sum())

        fitted, columns = sharing.by_level(sample, fit), sample.everyone.columns
        gap = predict(sample.pair.treated, columns) - predict(sample.pair.control, columns)
        for source, reference in self._references.items():
            means = {level: standing_for(level, source) for level in sample.pair.levels}
            shift, mu = (
                means[sample.pair.treated] - means[sample.pair.control],
                partial(predict, reference),
            )
            parts = [self._parts(mu, node, shift) for node in sample.graph.nodes]
            effects.append([means[sample.pair.other(reference)] @ gap, *chain(*parts)])
            sizes.append(mass[source].sum())
        direct, *rows = mean(np.array(effects), np.array(sizes))
        return Estimate(decomposed(sample.graph, direct, rows))
