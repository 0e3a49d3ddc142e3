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

from stmediation.data.variables import Outcome
from stmediation.effects.keys import INDIRECT, PROPORTION, TOTAL, Values, by_block, over_blocks
from stmediation.errors import EstimationError
from stmediation.inference.intervals import share_of


class Scale(StrEnum):
    """Whether means or odds are divided. Each value is the name of those ratios."""

    MEANS = "ratios of means"
    ODDS = "odds ratios"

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
