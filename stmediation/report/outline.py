"""What tables and plots of estimates need to know of a fit. It holds none of the rows."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from stmediation.data.treatment import Level, Treatment
from stmediation.effects.estimator import Fit
from stmediation.report.tables import ROUNDING

# An outcome that its model fits to this share of its spread has no noise. What the least penalty
# of the default model leaves is then all the error there is, and is up to 2e-7 of that spread.
_NO_NOISE = 1e-6


@dataclass(frozen=True)
class Outline:
    """The names of the outcome and the treatment, and the size of the effects' rounding errors."""

    outcome: str
    treatment: Treatment
    nobs: int
    outcome_std: float
    rounding: float  # as a share of the numbers that an effect is computed from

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
    """The largest spread of the outcome about its model's mean, in any group."""
    if fit.sample.graph.outcome.labels:
        return np.inf
    spreads = []
    for level in fit.sample.fitted:
        group = fit.sample.groups[level]
        expected = fit.model.outcome.mean(level, group.columns)
        spreads.append(float(np.std(group.y - expected[group.cell])))
    return max(spreads)
