"""Which doubly robust estimator suits a sample, and the rows that it can use."""

from dataclasses import replace

import numpy as np

from stmediation.arrays import Array
from stmediation.baselines.doubly_robust import DoublyRobust
from stmediation.baselines.partially_linear import PartiallyLinear
from stmediation.effects.estimands import Estimate
from stmediation.effects.estimator import TransportEstimator
from stmediation.errors import MediationError


class OfOnePair:
    """Both estimators know two groups or one dose, so the rows of further levels are left out."""

    def __init__(self, like: TransportEstimator) -> None:
        whole = sample = like.sample.without_slopes()
        if not whole.continuous:
            if not set(like.ties) <= set(whole.pair):
                raise MediationError(
                    "The doubly robust estimator averages over the two groups that it compares, "
                    "and this population has others. Use population='control'."
                )
            sample = replace(whole, groups={level: whole.groups[level] for level in whole.pair})
        kind = PartiallyLinear if sample.inseparable else DoublyRobust
        self._estimator = kind(replace(like, sample=sample))
        self._rows = sample.join({k: np.arange(whole.nobs)[whole.rows[k]] for k in sample.groups})
        self.description, self.bse = self._estimator.description, self._estimator.bse

    def __call__(self, weights: Array) -> Estimate:
        return self._estimator(weights[self._rows])
