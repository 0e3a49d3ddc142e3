"""Propensity scores, by which trim= leaves units out and the checks judge overlap and balance.

For groups the score is a group's probability given some variables. A dose is regressed on the
covariates and the fixed effects instead. Its score is the smaller tail of the residuals' law at the
dose that a unit is given, in place of the generalised propensity score (Hirano and Imbens, 2004).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from stmediation.arrays import TINY, Array, Columns, evenly_spaced
from stmediation.data.model_matrix import ModelMatrix
from stmediation.data.sample import Sample
from stmediation.data.treatment import OBSERVED, Level
from stmediation.effects.attribution import Decomposition
from stmediation.regression.classes import Classifier, Probabilities, classifier
from stmediation.regression.forms import cells_of
from stmediation.regression.penalised import Penalised, least_squares
from stmediation.regression.surface import Surface
from stmediation.regression.terms import Form
from stmediation.structural.worlds import MovedGroup

# The scores only guide warnings and trimming, so a systematic subsample of this size is enough.
_FITTED_CELLS = 20_000


@dataclass(frozen=True)
class GroupPropensity:
    """The propensity score given the mediators and covariates, and given the covariates alone."""

    given_all: Probabilities
    given_covariates: Probabilities | None
    sizes: dict[Level, float]  # of the groups, in order
    design: ModelMatrix  # the terms in which the groups were found to differ

    def probability(
        self, level: Level, other: Level, columns: Columns, *, covariates: bool = False
    ) -> Array:
        """At each row, P(level | level or other), given all variables or only the `covariates`."""
        model = self.given_covariates if covariates else self.given_all
        assert model is not None
        table, levels = model(columns).clip(min=TINY), list(self.sizes)
        own, rival = table[:, levels.index(level)], table[:, levels.index(other)]
        return np.asarray(own / (own + rival))

    def scarcity(
        self, level: Level, other: Level, columns: Columns, *, covariates: bool = False
    ) -> Array:
        """The odds (1 - p) / p of the other group against this one, at each row.

        If the other group is the larger they are divided by the ratio of the sizes, which makes
        them a ratio of densities. So a group is not scarce merely because it is small.
        """
        p = self.probability(level, other, columns, covariates=covariates)
        return np.asarray((1 - p) / p * min(self.sizes[level] / self.sizes[other], 1.0))

    def score(self, moved: MovedGroup, worlds: Decomposition) -> Array:
        """For each unit, the propensity that trim= is compared with: the least of several.

        One is the reference group's probability at the unit's mediators in the crossed world. The
        others are 1 / (1 + scarcity) at the unit's covariates, for each group that the unit is
        moved to.
        """
        columns = moved.walk(worlds.crossed)
        score = self.probability(worlds.reference, worlds.other, columns)
        if self.given_covariates is None:
            return score
        for level in {worlds.reference, worlds.other} - {moved.level}:
            scarcity = self.scarcity(level, moved.level, columns, covariates=True)
            score = np.minimum(score, 1 / (1 + scarcity))
        return score


class GroupPropensityModel:
    """Penalised logits of the group, tuned on first use."""

    def __init__(self, sample: Sample) -> None:
        self._sample, self._cells = (
            sample,
            evenly_spaced(len(sample.everyone.counts), _FITTED_CELLS),
        )

    def _tune(self, inputs: Sequence[int]) -> Classifier:
        sample = self._sample
        data = cells_of(sample.everyone, sample).take(self._cells)
        group = data.columns[sample.treatment.index].astype(np.intp)
        return classifier(
            ModelMatrix.of(inputs, sample.graph.variables), group, len(sample.groups), data
        )

    @cached_property
    def _given_all(self) -> Classifier:
        return self._tune(self._sample.graph.predictors)

    @cached_property
    def _given_covariates(self) -> Classifier | None:
        covariates = self._sample.graph.covariates
        return self._tune(covariates) if covariates else None

    def fit(self, weights: Array) -> GroupPropensity:
        """The groups' probabilities under these weights of the sample's rows."""
        sample = self._sample
        mass = sample.everyone.pool(weights)[self._cells] * sample.everyone.kish
        return GroupPropensity(
            given_all=self._given_all.fit(mass),
            given_covariates=self._given_covariates.fit(mass) if self._given_covariates else None,
            sizes={level: float(weights[sample.rows[level]].sum()) for level in sample.groups},
            design=self._given_all.model_matrix,
        )


# A dose


@dataclass(frozen=True)
class DosePropensity:
    """The dose's fitted mean, and the law of its residuals."""

    sample: Sample
    design: ModelMatrix  # the terms that the dose was found to depend on
    expected: Surface
    residuals: Array  # sorted
    below: Array  # their distribution function just below each, and then 1

    def tail(self, level: Level, columns: Columns) -> Array:
        """The smaller tail probability of the dose that a level assigns; 0 beyond all doses."""
        index = self.sample.treatment.index
        dose, observed = self.sample.at(level, columns)[index], self.sample.everyone.columns[index]
        residual = dose - self.expected(columns)
        slack = 1e-9 * np.ptp(observed)  # so that a tie counts on both sides
        lower = self.below[self.residuals.searchsorted(residual + slack)]
        upper = 1 - self.below[self.residuals.searchsorted(residual - slack)]
        in_range = (observed.min() <= dose) & (dose <= observed.max())
        return np.where(in_range, np.minimum(lower, upper), 0)

    def score(self, moved: MovedGroup, worlds: Decomposition) -> Array:
        """For each unit, the least tail probability of its assigned doses, for trim=."""
        given = [level for level in (worlds.reference, worlds.other) if level != OBSERVED]
        tails = [self.tail(level, moved.observed) for level in given]
        return np.asarray(np.min(tails, axis=0))


class DosePropensityModel:
    """The regression of the dose on the covariates and the fixed effects, tuned on first use."""

    def __init__(self, sample: Sample) -> None:
        self._sample, self._rows = sample, sample.everyone
        self._dose = self._rows.columns[sample.treatment.index]
        self._design = ModelMatrix.of(sample.graph.background, sample.graph.variables)

    @cached_property
    def _regression(self) -> Penalised:
        return least_squares(Form(self._design), self._dose, cells_of(self._rows, self._sample))

    def fit(self, weights: Array) -> DosePropensity:
        """The dose's law under these weights of the sample's rows."""
        mass = self._rows.pool(weights) * self._rows.kish
        expected = self._regression.fit(self._dose, mass)
        residuals = self._dose - self._regression.at_observations(expected)
        order = np.argsort(residuals)
        below = np.append(0, mass[order].cumsum()) / mass.sum()
        design = self._design.plus(self._regression.terms)
        return DosePropensity(self._sample, design, expected, residuals[order], below)
