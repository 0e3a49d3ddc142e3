"""The probability of each group given some variables, for overlap, trimming and balance."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from stmediation.arrays import Array, Columns, kish_scale, take, thin
from stmediation.data.design import Design
from stmediation.data.sample import Draw, Sample
from stmediation.regression.basis import Basis
from stmediation.regression.classes import Classifier, Probabilities
from stmediation.regression.selection import select_classifier

# It guides warnings and trimming, for which an even subsample of a large sample is enough.
_TUNING_CELLS = 5000
_FITTED_CELLS = 50_000


class Propensity:
    """A logit with curvature and interactions as the data support them."""

    def __init__(self, sample: Sample, inputs: Sequence[int]) -> None:
        columns, treated = sample.stacked()
        self._cells = thin(len(treated), _FITTED_CELLS)
        self._scale = kish_scale(np.concatenate([group.row_weight for group in sample.groups]))
        columns, codes = take(columns, self._cells), treated[self._cells].astype(np.intp)
        design, variables = Design.of(inputs, sample.variables), sample.variables
        rows, weights = thin(len(codes), _TUNING_CELLS), self._weights(sample.full)
        tuning = take(columns, rows), codes[rows], 2, weights[rows]
        tuned = select_classifier(design, *tuning, variables)
        if len(rows) < len(codes):
            basis = Basis(tuned.full.basis.design, columns, weights, variables)
            tuned = Classifier(basis, codes, 2, weights)
        self._classifier, self.full = tuned, tuned.full

    def _weights(self, draw: Draw) -> Array:
        weights: Array = np.concatenate([w.weight for w in draw])[self._cells] * self._scale
        return weights

    def fit(self, draw: Draw) -> Probabilities:
        return self._classifier.fit(self._weights(draw))


@dataclass(frozen=True)
class Overlap:
    """The groups' probabilities given all the variables, and given the covariates if any."""

    given_all: Probabilities
    given_covariates: Probabilities | None
    sizes: tuple[float, float]

    def scarcity(self, group: int, columns: Columns, *, covariates: bool = False) -> Array:
        """How many times the other group's rows outnumber this group's at these values.

        If the other is the larger group it is first scaled down, so size alone is no scarcity.
        """
        model = self.given_covariates if covariates else self.given_all
        assert model is not None
        p = np.maximum(model(columns), 1e-300)
        odds: Array = p[:, 1 - group] / p[:, group]
        return np.asarray(odds * min(self.sizes[group] / self.sizes[1 - group], 1.0))

    def score(self, source: int, reference: int, crossed: Columns) -> Array:
        """What trimming compares with its threshold: the lesser of two probabilities.

        One is that of the reference group, where its outcome model meets the other's mediators.
        The other is that of the unit's other group at its covariates, as `scarcity` counts it.
        """
        score = self.given_all(crossed)[:, reference]
        if self.given_covariates is None:
            return score
        return np.minimum(score, 1 / (1 + self.scarcity(1 - source, crossed, covariates=True)))


class Trim:
    """The models of overlap, and the score below which a unit is left out."""

    def __init__(self, sample: Sample, threshold: float) -> None:
        self.threshold, self._all = threshold, Propensity(sample, sample.predictors)
        self._covariates = Propensity(sample, sample.covariates) if sample.covariates else None

    def fit(self, draw: Draw) -> Overlap:
        covariates = self._covariates.fit(draw) if self._covariates else None
        sizes = float(draw[0].weight.sum()), float(draw[1].weight.sum())
        return Overlap(self._all.fit(draw), covariates, sizes)
