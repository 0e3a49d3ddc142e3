"""The probability of each group given some variables, for trimming, overlap and balance."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from stmediation.arrays import TINY, Array, Columns, take, thin
from stmediation.data.design import Design
from stmediation.data.sample import Level, Sample
from stmediation.regression.chosen import fit_classifier, select_classifier
from stmediation.regression.classes import Classifier, Probabilities
from stmediation.transport.worlds import Counterfactuals, World

# They guide warnings and trimming, for which an even subsample of a large sample is enough.
_TUNING_CELLS = 5000
_FITTED_CELLS = 50_000


@dataclass(frozen=True)
class Overlap:
    """The groups' probabilities given all the variables, and given the covariates if any."""

    sample: Sample
    given_all: Probabilities
    given_covariates: Probabilities | None
    sizes: dict[Level, float]

    def probability(self, level: Level, columns: Columns, *, covariates: bool = False) -> Array:
        model = self.given_covariates if covariates else self.given_all
        assert model is not None
        return np.asarray(model(columns)[:, list(self.sample.groups).index(level)].clip(min=TINY))

    def scarcity(self, level: Level, columns: Columns, *, covariates: bool = False) -> Array:
        """How many times the other group's rows outnumber this group's at these values.

        If the other is the larger group it is first scaled down, so size alone is no scarcity.
        """
        p = self.probability(level, columns, covariates=covariates)
        relative_size = self.sizes[level] / self.sizes[self.sample.other(level)]
        return np.asarray((1 - p) / p * min(relative_size, 1.0))

    def score(self, moved: Counterfactuals, crossed: World) -> Array:
        """What trimming compares with its threshold: the lesser of two probabilities.

        One is that of the reference group, where its outcome model meets the other's mediators.
        The other is that of the units' other group at their covariates, as `scarcity` counts it.
        """
        columns, other = moved.walk(crossed), self.sample.other(moved.units.level)
        score = self.probability(crossed.outcome, columns)
        if self.given_covariates is None:
            return score
        return np.asarray(
            np.minimum(score, 1 / (1 + self.scarcity(other, columns, covariates=True)))
        )


class OverlapModel:
    """Logits with curves and interactions as the data support them, tuned on first use."""

    def __init__(self, sample: Sample) -> None:
        self._sample, self._cells = sample, thin(len(sample.everyone.counts), _FITTED_CELLS)

    def _mass(self, weights: Array) -> Array:
        return np.asarray(
            self._sample.everyone.pool(weights)[self._cells] * self._sample.everyone.kish
        )

    def _tune(self, inputs: Sequence[int]) -> Classifier:
        sample, variables = self._sample, self._sample.variables
        columns, mass = take(sample.everyone.columns, self._cells), self._mass(sample.weights)
        codes = sample.in_group(sample.treated)[self._cells].astype(np.intp)
        few, design = thin(len(codes), _TUNING_CELLS), Design.of(inputs, variables)
        tuned = select_classifier(design, take(columns, few), codes[few], 2, mass[few], variables)
        if len(few) == len(codes):
            return tuned
        return fit_classifier(tuned.full.design, columns, codes, 2, mass, variables)

    @cached_property
    def _classifiers(self) -> list[Classifier]:
        return [
            self._tune(each) for each in (self._sample.predictors, self._sample.covariates) if each
        ]

    def fit(self, weights: Array) -> Overlap:
        given_all, *others = (each.fit(self._mass(weights)) for each in self._classifiers)
        sizes = {level: float(weights[rows].sum()) for level, rows in self._sample.rows.items()}
        return Overlap(self._sample, given_all, others[0] if others else None, sizes)
