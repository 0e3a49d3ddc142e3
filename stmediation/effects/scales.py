"""Effects as ratios. The value of a world is the log of its mean outcome m, or of its odds,

    log m,    or    log(m / (1 - m)).

So a contrast of two worlds is the log of their ratio, and effects that add up as logs multiply as
ratios. The means are the population's, so no outcome need be rare. The proportion mediated is
the indirect share of the difference in means, or in odds. With the treated level as the reference
that is (total - direct) / (total - 1), as in VanderWeele and Vansteelandt (2010).

For an outcome that codes an event, m is the event's probability, whatever the two codes are.
"""

from enum import StrEnum
from typing import Any

import numpy as np
from scipy import special

from stmediation.data.sample import Sample
from stmediation.data.variables import Outcome
from stmediation.effects.keys import (
    INDIRECT,
    PROPORTION,
    TOTAL,
    Values,
    by_block,
    over_blocks,
)
from stmediation.errors import EstimationError, MediationError
from stmediation.inference.intervals import share_of


class Scale(StrEnum):
    """What is divided. Each value names its ratios."""

    MEANS = "ratios of means"
    ODDS = "odds ratios"

    def check(self, sample: Sample) -> None:
        """Refuse two values that may be codes or amounts, and odds of what is no probability."""
        outcome = sample.graph.outcome
        if outcome.is_event:
            return
        low, high = outcome.low, outcome.low + outcome.step
        may_be_codes = outcome.levels is not None and {low, high} <= set(range(-9, 10))
        if self is Scale.MEANS and may_be_codes and not outcome.as_is:
            raise MediationError(
                f"{outcome.name!r} takes only {low:g} and {high:g}, which may be codes. For risk "
                f"ratios make the event the outcome, as in I({outcome.name} == {high:g}). For "
                f"ratios of their means, pass as_is=[{outcome.name!r}]."
            )
        y = sample.everyone.y + outcome.low
        if self is Scale.ODDS and not outcome.labels and (y.min() < 0 or y.max() > 1):
            raise MediationError(
                f"Odds need an outcome between 0 and 1, but {outcome.name!r} runs from {y.min():g} "
                f"to {y.max():g}, so its mean is not a probability. Leave out odds=, or make an "
                f"event the outcome, as in I({outcome.name} > {y.min():g})."
            )

    def logarithm(self, means: Any, outcome: Outcome) -> Any:
        """Return the value of a world that has these means: one, or one for each subgroup."""
        if outcome.is_event:
            means = (means - outcome.low) / outcome.step
        if self is Scale.ODDS and np.any((means <= 0) | (means >= 1)):
            raise EstimationError(
                "odds need a mean outcome between 0 and 1",
                f"In one world it is {np.ravel(means)[np.nanargmax(np.abs(means - 0.5))]:.3g}. "
                "Use outcome='auto', whose means stay between those, or leave out odds=.",
            )
        if np.any(means <= 0):
            raise EstimationError(
                "a ratio needs a mean outcome that is positive",
                f"In one world it is {np.nanmin(means):.3g}. Use the outcome in levels, not logs "
                "or scores, and outcome='poisson' for a model whose means stay positive.",
            )
        return special.logit(means) if self is Scale.ODDS else np.log(means)


def with_proportion(logarithms: Values, differences: Values) -> Values:
    """Return the log ratios with each proportion mediated, from the same effects as differences."""
    blocks = by_block(logarithms)
    for block, effects in by_block(differences).items():
        if INDIRECT in effects and TOTAL in effects:
            blocks[block][PROPORTION] = share_of(effects[INDIRECT], effects[TOTAL])
    return over_blocks(blocks)
