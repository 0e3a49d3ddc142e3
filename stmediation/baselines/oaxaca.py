"""The twofold decomposition of Oaxaca (1973) and Blinder (1973).

With b_g the least-squares coefficients in group g, r the reference group and o the other, and m_g
the mediators' means under g:

    indirect = b_r'(m_treated - m_control),    direct = (b_treated - b_control)'m_o.

Covariates stay at the population's means, so their own gap is in no effect: m_g is group g's linear
prediction at those means. Without covariates that is its plain mean, as in the textbook.
Fixed effects are shared by the groups' regressions.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from stmediation.arrays import Array, mean, take
from stmediation.data import sharing
from stmediation.data.model_matrix import ModelMatrix
from stmediation.data.treatment import Level
from stmediation.effects.estimator import Estimator
from stmediation.effects.keys import Estimate, decomposed
from stmediation.errors import MediationError
from stmediation.regression.glm import Basis, GlmFit


class Oaxaca:
    """The decomposition with the population and the reference group of a transport estimator."""

    description = (
        "the twofold Oaxaca-Blinder decomposition, with the coefficients of the reference group, "
        "which by default is the group that is moved. The mediators' gaps are given any covariates."
    )

    def __init__(self, like: Estimator) -> None:
        self._sample = sample = sharing.with_sharing(like.sample, slopes=None)
        if not sample.both_observed:
            raise MediationError(
                "The Oaxaca-Blinder decomposition compares two groups, and has no meaning for a "
                "continuous treatment. Compare with 'linear_sem'."
            )
        self._references = {level: each.reference for level, each in like.split.items()}
        self._on_all = sharing.by_level(sample, partial(self._basis, sample.graph.predictors))
        self._on_covariates = sharing.by_level(
            sample, partial(self._basis, sample.graph.covariates)
        )

    def _basis(self, inputs: Sequence[int], level: Level) -> Basis:
        """A level's regression on these variables, in which no label is shrunk."""
        sample, group = self._sample, sharing.fitted_on(self._sample, level)[0]
        unshrunk = [replace(variable, shrunk=False) for variable in sample.graph.variables]
        design = sharing.completed(sample, ModelMatrix.of(inputs, unshrunk))
        return Basis(design, group.columns, group.mass, sample.graph.variables)

    def _fit(self, weights: Array, level: Level) -> GlmFit:
        (group, rows), basis = sharing.fitted_on(self._sample, level), self._on_all[level]
        return GlmFit(basis, basis.least_squares(*group.pool_mean(group.y, weights[rows])))

    def _balancing_weights(self, level: Level, population: Level, weights: Array) -> Array:
        """Weights on the cells that give a level's means at the population's covariates."""
        sample, units = self._sample, self._sample.groups[population]
        unit_mass = units.pool(weights[sample.rows[population]])
        group, rows = sharing.fitted_on(sample, level)
        mass, at = group.pool(weights[rows]), sample.at(level, units.columns)
        factors = self._on_covariates[level].balancing(mass, at, unit_mass / unit_mass.sum())

        is_fitted = [sample.in_group(each) for each in sharing.fitted_groups(sample, level)]
        shares = np.zeros(len(sample.everyone.counts))
        shares[np.any(is_fitted, axis=0)] = mass * factors
        return shares

    def _parts(self, fitted: GlmFit, reference: Level, node: int, shift: Array) -> list[float]:
        """A mediator's coefficients times the changes in its means, one for each of its rows.

        The coefficients are read off the predictions for one unit at each of some values.
        """
        everyone, variable = self._sample.everyone, self._sample.graph.variables[node]
        x = everyone.columns[node]
        values = (
            np.arange(len(variable.levels)) if variable.levels else np.array([x.min(), x.max()])
        )
        probe = take(everyone.columns, np.zeros(len(values), np.intp))
        probe[node] = values.astype(float)
        predicted = fitted(self._sample.at(reference, probe))

        if not variable.levels:
            slope = (predicted[1] - predicted[0]) / (np.ptp(x) or 1)
            return [slope * (shift @ (x - x[0]))]
        against_base = predicted - predicted[variable.shown[0]]
        by_label = against_base * np.bincount(x.astype(np.intp), shift)
        return list(by_label[list(variable.member_codes)]) if variable.members else [by_label.sum()]

    def __call__(self, weights: Array) -> Estimate:
        sample, pair = self._sample, self._sample.pair
        fitted = sharing.by_level(sample, partial(self._fit, weights))
        control, treated = (
            fitted[level](sample.at(level, sample.everyone.columns)) for level in pair.levels
        )
        effects, sizes = [], []
        for population, reference in self._references.items():
            shares = {
                level: self._balancing_weights(level, population, weights) for level in pair.levels
            }
            shift = shares[pair.treated] - shares[pair.control]
            row = [shares[pair.other(reference)] @ (treated - control)]
            for node in sample.graph.nodes:
                row += self._parts(fitted[reference], reference, node, shift)
            effects.append(row)
            sizes.append(weights[sample.rows[population]].sum())
        direct, *parts = mean(np.array(effects), np.array(sizes))
        return Estimate(decomposed(sample.graph, direct, parts))
