"""How much care each kind of regression is worth."""

from dataclasses import dataclass

from stmediation.arrays import SUBSAMPLE_ROWS


@dataclass(frozen=True)
class Effort:
    """The settings that differ between an outcome's regression and those that only serve it."""

    coefficients: int  # beyond the linear model's. The time of a fit grows with their square.
    negligible: float  # degrees of freedom: a part with fewer is left out
    chance: float = 0.5  # that a term one step from the linear model is there, if groups overlap
    points: int = SUBSAMPLE_ROWS  # of a larger sample, on which the penalties are set
    by_group: bool = False  # whether each group has its own copy of every curve and product


# A term that the outcome's model lacks biases the effects directly, so it is given the benefit of
# the doubt.
FOR_AN_OUTCOME = Effort(
    coefficients=250, negligible=0.05, chance=0.85, points=40_000, by_group=True
)
# One that a law lacks is missed at both ends of a unit's move, and mostly cancels.
FOR_A_LAW = Effort(coefficients=150, negligible=0.1)
# A scale moves a unit only as far as it differs between those two ends.
FOR_A_SCALE = Effort(coefficients=40, negligible=0.3)
# The odds make only one more regressor, so they need be only roughly right.
FOR_ODDS = Effort(coefficients=40, negligible=0.5)
# With no term left, the residuals' shape takes no time at all.
FOR_A_SHAPE = Effort(coefficients=40, negligible=0.8)
