"""What tables and plots of estimates need to know of a fit. It holds none of the rows."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from stmediation.data.treatment import Level, Treatment
from stmediation.effects.estimator import Fit
from stmediation.report.tables import ROUNDING

# An outcome is taken as noiseless if its residual sd is below this share of its sd. The only error
# is then the shrinkage from the default model's least penalty, which is up to 2e-7 of that sd.
_NO_NOISE = 1e-6


@dataclass(frozen=True)
class Outline:
    """The names of the outcome and the treatment, and the size of the effects' rounding errors."""

    outcome: str
    treatment: Treatment
    nobs: int
    outcome_std: float
    rounding: float  # the relative numerical error of an effect

    @classmethod
    def of(cls, fit: Fit) -> Self:
        sample = fit.sample
        outcome_std = float(sample.everyone.y.std())
        rounding = _NO_NOISE if _residual_std(fit) < _NO_NOISE * outcome_std else ROUNDING
        return cls(sample.graph.outcome.name, sample.treatment, sample.nobs, outcome_std, rounding)

    def in_arm(self, arm: Level | None) -> Self:
        """The same for one treated level against the control. None stands for the only one."""
        if arm is None:
            return self
        return replace(self, treatment=self.treatment.comparing(self.treatment.pair.control, arm))


def _residual_std(fit: Fit) -> float:
    """The outcome's largest residual standard deviation, over the groups."""
    if fit.sample.graph.outcome.labels:
        return np.inf
    spreads = []
    for level in fit.sample.fitted:
        group = fit.sample.groups[level]
        expected = fit.model.outcome.mean(level, group.columns)
        spreads.append(float(np.std(group.y - expected[group.cell])))
    return max(spreads)
