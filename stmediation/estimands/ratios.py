"""Effects as risk, rate or odds ratios. `effects.functional` has their equations."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from stmediation.effects.estimator import Fit
from stmediation.effects.functional import Functional, Scale
from stmediation.errors import MediationError
from stmediation.estimands.base import Aspect, Estimand, Plan


@dataclass(frozen=True, eq=False)
class Ratios(Estimand):
    """The same contrasts, of the logs of the worlds' means or of their odds."""

    odds: bool = False

    method = "ratios"
    aspect = Aspect.SCALE
    excludes: ClassVar = {Aspect.SCALE: "These are ratios already."}

    def __post_init__(self) -> None:
        if not isinstance(self.odds, bool | np.bool_):
            raise MediationError(f"odds must be True or False; got {self.odds!r}.")

    @property
    def scale(self) -> Scale:
        return Scale.ODDS if self.odds else Scale.MEANS

    @property
    def heading(self) -> str:
        return str(self.scale)

    def check(self, fit: Fit) -> None:
        """Refuse two values that may be codes or amounts, and odds of what is no probability."""
        sample = fit.sample
        outcome = sample.graph.outcome
        if outcome.is_event:
            return
        low, high = outcome.low, outcome.low + outcome.step
        may_be_codes = outcome.levels is not None and {low, high} <= set(range(-9, 10))
        if not self.odds and may_be_codes and not outcome.as_is:
            raise MediationError(
                f"{outcome.name!r} takes only {low:g} and {high:g}, which may be codes. For risk "
                f"ratios make the event the outcome, as in I({outcome.name} == {high:g}). For "
                f"ratios of their means, pass as_is=[{outcome.name!r}]."
            )
        y = sample.everyone.y + outcome.low
        if self.odds and not outcome.labels and (y.min() < 0 or y.max() > 1):
            raise MediationError(
                f"Odds need an outcome between 0 and 1, but {outcome.name!r} runs from {y.min():g} "
                f"to {y.max():g}, so its mean is not a probability. Leave out odds=, or make an "
                f"event the outcome, as in I({outcome.name} > {y.min():g})."
            )

    def applied(self, functional: Functional, fit: Fit) -> Functional:
        return replace(functional, scale=self.scale)

    def notes(self, plan: Plan) -> Iterator[str]:
        yield (
            f"Rows that add up as differences multiply as {self.scale}. Tests are against 1, and "
            "tests and normal intervals are on the log scale. A share is a part of the difference "
            f"in {'odds' if self.odds else 'means'}."
        )
        if len(plan.fit.estimator.functional.parts) > 1:
            yield (
                "Each group is its own reference, so the parts are geometric means of two splits. "
                "Fit with reference='treated' for the usual natural effects."
            )
