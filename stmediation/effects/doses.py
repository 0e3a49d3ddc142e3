"""Overlap for a continuous treatment: how usual a dose is for units with the same covariates.

The dose is regressed on the covariates and the fixed effects. A unit's score is the smaller tail of
the residuals' law at the dose that it is given, which stands in for the generalised propensity
score of Hirano and Imbens (2004).
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from stmediation.arrays import Array, Columns
from stmediation.data.design import Design
from stmediation.data.sample import Sample
from stmediation.data.treatment import OBSERVED, Level
from stmediation.effects.attribution import Decomposition
from stmediation.regression.penalised.forms import cells_of
from stmediation.regression.penalised.regression import Penalised, least_squares
from stmediation.regression.penalised.surface import Surface
from stmediation.regression.penalised.terms import Form
from stmediation.structural.population import MovedGroup


@dataclass(frozen=True)
class DoseOverlap:
    """The dose's fitted mean, and the law of its residuals."""

    sample: Sample
    design: Design  # the terms that the dose was found to depend on
    expected: Surface
    residuals: Array  # in order
    below: Array  # the share of the weight before each, and after the last

    def tail(self, level: Level, columns: Columns) -> Array:
        """The share of like units with a dose as far out as this level gives, on its side."""
        index = self.sample.treatment.index
        dose, observed = self.sample.at(level, columns)[index], self.sample.everyone.columns[index]
        residual = dose - self.expected(columns)
        slack = 1e-9 * np.ptp(observed)  # so that a tie counts on both sides
        lower = self.below[self.residuals.searchsorted(residual + slack)]
        upper = 1 - self.below[self.residuals.searchsorted(residual - slack)]
        in_range = (observed.min() <= dose) & (dose <= observed.max())
        return np.where(in_range, np.minimum(lower, upper), 0)

    def score(self, moved: MovedGroup, worlds: Decomposition) -> Array:
        """What trimming compares with its threshold. A unit's own dose needs no support."""
        given = [level for level in (worlds.reference, worlds.other) if level != OBSERVED]
        tails = [self.tail(level, moved.observed) for level in given]
        return np.asarray(np.min(tails, axis=0))


class DoseModel:
    """The regression of the dose on the covariates and the fixed effects, tuned on first use."""

    def __init__(self, sample: Sample) -> None:
        self._sample, self._rows = sample, sample.everyone
        self._dose = self._rows.columns[sample.treatment.index]
        self._design = Design.of(sample.graph.background, sample.graph.variables)

    @cached_property
    def _regression(self) -> Penalised:
        return least_squares(Form(self._design), self._dose, cells_of(self._rows, self._sample))

    def fit(self, weights: Array) -> DoseOverlap:
        """The dose's law under these weights of the sample's rows."""
        mass = self._rows.pool(weights) * self._rows.kish
        expected = self._regression.fit(self._dose, mass)
        residuals = self._dose - self._regression.at_observations(expected)
        order = np.argsort(residuals)
        below = np.append(0, mass[order].cumsum()) / mass.sum()
        design = self._design.plus(self._regression.terms)
        return DoseOverlap(self._sample, design, expected, residuals[order], below)
