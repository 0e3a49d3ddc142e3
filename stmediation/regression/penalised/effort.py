"""How much care each kind of regression is worth."""

import math
from dataclasses import dataclass

from stmediation.arrays import SUBSAMPLE_ROWS

_MANY = 40_000  # points, of which a hundred lie beyond three standard deviations and show the tails


@dataclass(frozen=True)
class Effort:
    """The settings that differ between an outcome's regression and those that only serve it."""

    coefficients: int  # beyond the linear model's. The time of a fit grows with their square.
    negligible: float  # degrees of freedom: a part with fewer is left out
    chance: float = 0.5  # that a term one step from the linear model is there, if groups overlap
    points: int = SUBSAMPLE_ROWS  # of a larger sample, on which the penalties are set
    labels_prior: float = math.inf  # the most rows that the prior of a variable's labels is worth


# A term that the outcome's model lacks biases the effects directly, so it is given the benefit of
# the doubt. Labels are hardly shrunk, since their biases add up while their noise cancels. A
# hundred of them have a prior of one row each, as those that are absorbed do.
FOR_AN_OUTCOME = Effort(
    coefficients=250, negligible=0.05, chance=0.85, points=_MANY, labels_prior=100
)
# One that a law lacks is missed at both ends of a unit's move, and mostly cancels.
FOR_A_LAW = Effort(coefficients=150, negligible=0.1)
# A mean has one index, and can afford more points than a law of many classes.
FOR_A_LOCATION = Effort(coefficients=150, negligible=0.1, points=_MANY)
# A scale moves a unit only as far as it differs between those two ends.
FOR_A_SCALE = Effort(coefficients=40, negligible=0.3, points=_MANY)
# The odds make only one more regressor, so they need be only roughly right.
FOR_ODDS = Effort(coefficients=40, negligible=0.5)
# With no term left, the residuals' shape takes no time at all.
FOR_A_SHAPE = Effort(coefficients=40, negligible=0.8, points=_MANY)
