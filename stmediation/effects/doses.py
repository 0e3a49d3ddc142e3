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
from stmediation.data.sample import OBSERVED, Level, Sample
from stmediation.effects.attribution import Decomposition
from stmediation.regression.chosen import select_regression
from stmediation.regression.glm import Fitted
from stmediation.transport.worlds import Counterfactuals


@dataclass(frozen=True)
class DoseOverlap:
    sample: Sample
    expected: Fitted
    residuals: Array  # in order
    below: Array  # the share of the weight before each, and after the last

    @property
    def design(self) -> Design:
        return self.expected.design

    def tail(self, level: Level, columns: Columns) -> Array:
        """The share of like units with a dose as far out as this level gives, on its side."""
        dose = self.sample.at(level, columns)[self.sample.dose[0]]
        residual, seen = (
            dose - self.expected(columns),
            self.sample.everyone.columns[self.sample.dose[0]],
        )
        slack = 1e-9 * np.ptp(seen)
        lower = self.below[self.residuals.searchsorted(residual + slack)]
        upper = 1 - self.below[self.residuals.searchsorted(residual - slack)]
        return np.asarray(np.minimum(lower, upper) * (seen.min() <= dose) * (dose <= seen.max()))

    def score(self, moved: Counterfactuals, worlds: Decomposition) -> Array:
        """What trimming compares with its threshold. A unit's own dose needs no support."""
        tails = [self.tail(k, moved.units.columns) for k in worlds.levels if k != OBSERVED]
        return np.asarray(np.min(tails, axis=0))


class DoseModel:
    """Its terms are chosen on first use."""

    def __init__(self, sample: Sample) -> None:
        self._sample, self._rows = sample, sample.everyone
        self._dose = self._rows.columns[sample.dose[0]]

    @cached_property
    def _full(self) -> Fitted:
        sample, rows = self._sample, self._rows
        design = Design.of([*sample.covariates, *sample.fixed], sample.variables)
        return select_regression(
            design, rows.columns, self._dose, rows.mass * rows.kish, sample.variables
        )

    def fit(self, weights: Array) -> DoseOverlap:
        mass, basis = self._rows.pool(weights), self._full.basis
        expected = Fitted(basis, basis.least_squares(self._dose, mass))
        order = np.argsort(residuals := self._dose - expected(self._rows.columns))
        below = np.append(0, mass[order].cumsum()) / mass.sum()
        return DoseOverlap(self._sample, expected, residuals[order], below)
