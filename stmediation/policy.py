"""What a policy can do to a mediator, beyond setting it or making it a function of others."""

from dataclasses import dataclass
from typing import Any

__all__ = ["Held", "LawOf", "Target"]


@dataclass(frozen=True)
class LawOf:
    """The mediator follows a treatment level's law, given its parents in that world.

    Parameters
    ----------
    level
        A level of the treatment, as the data have it.
    """

    level: Any


@dataclass(frozen=True, eq=False)
class Target:
    """The mediator is transported onto a distribution.

    Numbers and ordered labels keep their order in the population. Of unordered labels the fewest
    change.

    Parameters
    ----------
    distribution
        A frozen ``scipy.stats`` distribution, an array of values, or a dict of shares by label.
    """

    distribution: Any


@dataclass(frozen=True)
class Held:
    """The mediator stays at the unit's value in the other world.

    If it is held in both worlds, it has its value in the control one.
    """
