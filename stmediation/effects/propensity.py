"""The probability of each group given some variables, for overlap, trimming and balance."""

from collections.abc import Sequence

import numpy as np

from stmediation.arrays import Array, kish_scale, take, thin
from stmediation.regression.basis import Basis
from stmediation.regression.classes import Classifier, Probabilities
from stmediation.regression.selection import select_classifier
from stmediation.spec.design import Design
from stmediation.spec.sample import Draw, Sample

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
            basis = Basis(tuned.whole.basis.design, columns, weights, variables)
            tuned = Classifier(basis, codes, 2, weights)
        self._classifier, self.whole = tuned, tuned.whole

    def _weights(self, draw: Draw) -> Array:
        weights: Array = np.concatenate([w.weight for w in draw])[self._cells] * self._scale
        return weights

    def fit(self, draw: Draw) -> Probabilities:
        return self._classifier.fit(self._weights(draw))
