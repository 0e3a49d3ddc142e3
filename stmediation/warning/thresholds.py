"""When a trouble is worth a warning: if it could move an effect by half a standard error.

Some checks measure that move. Others know only the share s of the units whose outcomes rest on a
guess, because no row is like them. If the guess is off by d standard deviations of the outcome, an
effect moves by s d of them. The gap between groups of n0 and n1 rows has a standard error of about
sqrt(1/n0 + 1/n1) of them. So the share matters if

    s d > sqrt(1/n0 + 1/n1) / 2.

A default model is refused, and not only warned of, when a check leaves no doubt that it is wrong.
"""

import math
from collections.abc import Iterable

MATTERS = 0.5  # standard errors of an effect: a bias so large takes a 95% interval down to 92%
_GUESS = 0.5  # d, by convention a medium difference: few treatments have so large a whole effect


def share_matters(share: float, sizes: Iterable[int]) -> bool:
    """Whether a guess for this share of the units is worth a warning, in groups of these sizes.

    Of several groups the two largest give the most precise gap. One, as of a dose, is halved.
    """
    largest = sorted(map(float, sizes))[-2:]
    if len(largest) == 1:
        largest = [largest[0] / 2] * 2
    error = math.sqrt(sum(1 / max(size, 1) for size in largest))
    return bool(share * _GUESS > MATTERS * error)


def is_known_to_be_wrong(bias: float, noise: float, std_err: float, size: float) -> bool:
    """Whether a check's estimate of a bias, with this noise, condemns an effect.

    The effect has this standard error, and `size` is that of the effects beside it.
    """
    outside_its_interval = abs(bias) > 2 * std_err
    beyond_chance = abs(bias) > 4 * noise  # under one normal check in 10,000 is so far out
    material = abs(bias) > 0.05 * size  # or no model would pass in a census
    return bool(outside_its_interval and beyond_chance and material)
