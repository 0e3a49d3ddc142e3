"""How much care each kind of regression is worth."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Effort:
    chance: float  # that a term one step from the linear model is there, if the groups overlap
    coefficients: int  # beyond the linear model's. The time of a fit grows with their square.
    negligible: float  # degrees of freedom: a part with fewer is left out
    points: int  # of a larger sample, on which the penalties are set
    by_group: bool = False  # whether each group has its own copy of every curve and product


# A term that the outcome's model lacks biases the effects directly, so it is given the benefit of
# the doubt. One that a law lacks is missed at both ends of a unit's move, and mostly cancels.
FOR_AN_OUTCOME = Effort(
    chance=0.85, coefficients=250, negligible=0.05, points=40_000, by_group=True
)
FOR_A_LAW = Effort(chance=0.5, coefficients=150, negligible=0.1, points=10_000)
FOR_A_SCALE = Effort(chance=0.5, coefficients=40, negligible=0.3, points=10_000)
FOR_ODDS = Effort(chance=0.5, coefficients=40, negligible=0.5, points=10_000)
# With no term left, the residuals' shape takes no time at all.
FOR_A_SHAPE = Effort(chance=0.5, coefficients=40, negligible=0.8, points=10_000)
