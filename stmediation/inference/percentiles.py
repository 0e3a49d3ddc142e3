"""Intervals from the quantiles of one estimate's draws, and the p-values that invert them.

With the bias correction z0 and the acceleration a, the end for the critical value t is the draws'
quantile at the level

    Phi(z0 + (z0 + t) / (1 - a (z0 + t)))

(Efron and Tibshirani, 1993, chapter 14). The percentile interval has z0 = a = 0, and the
bias-corrected one a = 0. With few degrees of freedom t is Student's, which takes the quantiles
further out (Hesterberg, 2015).

Of B draws, the quantile at the level p is the one of rank (B + 1) p, interpolated between ranks.
The draws cut the line into B + 1 parts that are equally likely, so that is exact for a pivot.
"""

from dataclasses import dataclass
from typing import Final

import numpy as np
from scipy import special

from stmediation.arrays import Array
from stmediation.inference.student import t_cdf

_RANK_RULE: Final = "weibull"  # NumPy's name for the rank (B + 1) p


@dataclass(frozen=True)
class Percentiles:
    """The sorted `values` whose quantiles are an interval's ends, with z0 and a."""

    values: Array
    bias: float = 0.0
    acceleration: float = 0.0

    def ends(self, critical: Array) -> Array:
        """The interval's end for each critical value."""
        shifted = self.bias + critical
        denominator = np.maximum(1 - self.acceleration * shifted, 1e-12)
        levels = special.ndtr(self.bias + shifted / denominator)
        return np.asarray(np.quantile(self.values, levels, method=_RANK_RULE))

    def pvalue(self, df: float) -> float:
        """The least alpha at which the interval leaves out zero, but at least 1 / (draws + 1)."""
        mirrored = Percentiles(-self.values[::-1], -self.bias, -self.acceleration)
        tail = min(self._tail_at_zero(), mirrored._tail_at_zero())
        return min(max(2 * _widened(tail, df), least_pvalue(len(self.values), df)), 1)

    def _tail_at_zero(self) -> float:
        """The normal tail probability for which the lower end is zero: the equation, inverted."""
        level = _last_level_at_zero(self.values)
        if level in (0, 1):
            return level
        z = special.ndtri(level) - self.bias
        return float(special.ndtr(z / max(1 + self.acceleration * z, 1e-12) - self.bias))


def bias_correction(draws: Array, point: float) -> float:
    """z0, the normal score of the estimate among its draws. A tie counts as half."""
    below = ((draws < point).sum() + (draws <= point).sum()) / 2
    share = np.clip(below, 0.5, len(draws) - 0.5) / len(draws)
    return float(special.ndtri(share))


def acceleration(left_out: Array) -> float:
    """a, a sixth of the skewness that one estimate's jackknife shows."""
    left_out = left_out[np.isfinite(left_out)]
    deviations = left_out.mean() - left_out if len(left_out) else left_out
    if not deviations.any():
        return 0.0
    return float((deviations**3).sum() / (6 * (deviations**2).sum() ** 1.5))


def least_pvalue(draws: int, df: float) -> float:
    """The smallest p-value that so many draws can show."""
    return 2 * _widened(0.5 / (draws + 1), df)


def _widened(tail: float, df: float) -> float:
    """A share of the draws, as the tail of the t law that an interval would need to reach it."""
    return tail if np.isinf(df) else float(t_cdf(df, special.ndtri(tail)))


def _last_level_at_zero(values: Array) -> float:
    """The highest level at which the quantile function of sorted values is zero or less."""
    not_above = int(values.searchsorted(0, "right"))
    if not_above in (0, len(values)):
        return not_above / len(values)
    below, above = values[not_above - 1], values[not_above]
    rank = not_above - below / (above - below)
    return float(rank) / (len(values) + 1)
