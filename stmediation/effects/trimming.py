"""The probability of each group given some variables, for trimming, overlap and balance."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from stmediation.arrays import TINY, Array, Columns, thin
from stmediation.data.design import Design
from stmediation.data.sample import Sample
from stmediation.data.treatment import Level
from stmediation.effects.attribution import Decomposition
from stmediation.regression.classes import Classifier, Probabilities, classifier
from stmediation.regression.penalised.forms import cells_of
from stmediation.structural.population import MovedGroup

# They guide warnings and trimming, for which an even subsample of a large sample is enough.
_FITTED_CELLS = 20_000


@dataclass(frozen=True)
class Overlap:
    """The groups' probabilities given all the variables, and given the covariates if any."""

    given_all: Probabilities
    given_covariates: Probabilities | None
    sizes: dict[Level, float]  # of the groups, in order
    design: Design  # the terms in which the groups were found to differ

    def probability(
        self, level: Level, other: Level, columns: Columns, *, covariates: bool = False
    ) -> Array:
        """That of one group, among the rows of it and another."""
        model = self.given_covariates if covariates else self.given_all
        assert model is not None
        table, levels = model(columns).clip(min=TINY), list(self.sizes)
        own, rival = table[:, levels.index(level)], table[:, levels.index(other)]
        return np.asarray(own / (own + rival))

    def scarcity(
        self, level: Level, other: Level, columns: Columns, *, covariates: bool = False
    ) -> Array:
        """How many times the other group's rows outnumber this group's at these values.

        If the other is the larger group it is first scaled down, so size alone is no scarcity.
        """
        p = self.probability(level, other, columns, covariates=covariates)
        return np.asarray((1 - p) / p * min(self.sizes[level] / self.sizes[other], 1.0))

    def score(self, moved: MovedGroup, worlds: Decomposition) -> Array:
        """What trimming compares with its threshold: the least of some probabilities.

        One is that of the reference group, where its outcome model meets the other's mediators.
        The others are of each group that units move to, at their covariates, as `scarcity` counts.
        """
        columns, own = moved.walk(worlds.crossed), moved.level
        score = self.probability(worlds.reference, worlds.other, columns)
        for level in {worlds.reference, worlds.other} - {own} if self.given_covariates else ():
            score = np.minimum(score, 1 / (1 + self.scarcity(level, own, columns, covariates=True)))
        return score


class OverlapModel:
    """Penalised logits, tuned on first use."""

    def __init__(self, sample: Sample) -> None:
        self._sample, self._cells = sample, thin(len(sample.everyone.counts), _FITTED_CELLS)

    def _mass(self, weights: Array) -> Array:
        return np.asarray(
            self._sample.everyone.pool(weights)[self._cells] * self._sample.everyone.kish
        )

    def _tune(self, inputs: Sequence[int]) -> Classifier:
        sample = self._sample
        codes = sample.everyone.columns[sample.treatment.index].astype(np.intp)
        data = cells_of(sample.everyone, sample).take(self._cells)
        design = Design.of(inputs, sample.graph.variables)
        return classifier(design, codes[self._cells], len(sample.groups), data)

    @cached_property
    def _classifiers(self) -> list[Classifier]:
        return [
            self._tune(each)
            for each in (self._sample.graph.predictors, self._sample.graph.covariates)
            if each
        ]

    def fit(self, weights: Array) -> Overlap:
        given_all, *others = (each.fit(self._mass(weights)) for each in self._classifiers)
        sizes = {k: float(weights[self._sample.rows[k]].sum()) for k in self._sample.groups}
        return Overlap(given_all, others[0] if others else None, sizes, self._classifiers[0].design)
