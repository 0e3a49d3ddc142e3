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
        """At each row, the probability of one group among the rows of it and another."""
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
        columns = moved.walk(worlds.crossed)
        score = self.probability(worlds.reference, worlds.other, columns)
        if self.given_covariates is None:
            return score
        for level in {worlds.reference, worlds.other} - {moved.level}:
            scarcity = self.scarcity(level, moved.level, columns, covariates=True)
            score = np.minimum(score, 1 / (1 + scarcity))
        return score


class OverlapModel:
    """Penalised logits, tuned on first use."""

    def __init__(self, sample: Sample) -> None:
        self._sample, self._cells = sample, thin(len(sample.everyone.counts), _FITTED_CELLS)

    def _tune(self, inputs: Sequence[int]) -> Classifier:
        sample = self._sample
        data = cells_of(sample.everyone, sample).take(self._cells)
        group = data.columns[sample.treatment.index].astype(np.intp)
        return classifier(
            Design.of(inputs, sample.graph.variables), group, len(sample.groups), data
        )

    @cached_property
    def _given_all(self) -> Classifier:
        return self._tune(self._sample.graph.predictors)

    @cached_property
    def _given_covariates(self) -> Classifier | None:
        covariates = self._sample.graph.covariates
        return self._tune(covariates) if covariates else None

    def fit(self, weights: Array) -> Overlap:
        """The groups' probabilities under these weights of the sample's rows."""
        sample = self._sample
        mass = sample.everyone.pool(weights)[self._cells] * sample.everyone.kish
        return Overlap(
            given_all=self._given_all.fit(mass),
            given_covariates=self._given_covariates.fit(mass) if self._given_covariates else None,
            sizes={level: float(weights[sample.rows[level]].sum()) for level in sample.groups},
            design=self._given_all.design,
        )
