"""Which doubly robust estimator suits a sample, and the rows that it can use."""

from dataclasses import replace

import numpy as np

from stmediation.arrays import Array
from stmediation.baselines.doubly_robust import DoublyRobust
from stmediation.baselines.partially_linear import PartiallyLinear
from stmediation.data import sharing
from stmediation.data.sample import Sample
from stmediation.effects.estimator import Estimator
from stmediation.effects.keys import Estimate
from stmediation.errors import MediationError


class OfOnePair:
    """Both estimators know two groups or one dose, so the rows of further levels are left out."""

    def __init__(self, like: Estimator) -> None:
        whole = sharing.with_sharing(like.sample, slopes=None)
        compared = tuple(dict.fromkeys(map(whole.treatment.group_of, whole.pair.levels)))
        if not set(like.population) <= set(compared):
            raise MediationError(
                "The doubly robust estimator averages over the two groups that it compares, "
                "and this population has others. Use population='control'."
            )
        groups = {level: whole.groups[level] for level in compared}
        treatment = replace(whole.treatment, observed=compared)
        sample = Sample.of(whole.graph, treatment, whole.sharing, groups)
        rows = np.arange(whole.nobs)
        self._rows = np.concatenate([rows[whole.rows[level]] for level in sample.rows])

        inseparable = sample.sharing.inseparable
        self._estimator = PartiallyLinear(sample) if inseparable else DoublyRobust(like, sample)
        self.description, self.bse = self._estimator.description, self._estimator.bse

    def __call__(self, weights: Array) -> Estimate:
        return self._estimator(weights[self._rows])
