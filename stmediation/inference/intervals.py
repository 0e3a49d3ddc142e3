"""Bootstrap intervals, and the p-values that invert them (Efron and Tibshirani, 1993)."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy import special

from stmediation.arrays import Array
from stmediation.errors import check_between, check_choice, warn

METHODS = {
    "percentile": "percentile",
    "bc": "bias-corrected",
    "bca": "BCa",
    "basic": "basic",
    "normal": "normal",
}
_DRAWS_PER_TAIL = 2.5


def check_interval_options(alpha: float, method: str) -> None:
    check_between("alpha", alpha, 0, 1)
    check_choice("method", method, METHODS)


class Inference:
    """Estimates with their draws (replicates, estimates), in which NaN is left out.

    `jackknife` gives the leave-out estimates, and is called only if BCa is asked for. Estimates
    marked in `ratios` get no normal-theory test.
    """

    def __init__(
        self,
        point: Array,
        draws: Array,
        ratios: Array,
        jackknife: Callable[[], Array] | None = None,
    ) -> None:
        self.point, self.draws, self.ratios, self._jackknife = point, draws, ratios, jackknife
        self._sorted = [np.sort(column[np.isfinite(column)]) for column in draws.T]

    @cached_property
    def bse(self) -> Array:
        return np.array([x.std(ddof=1) if len(x) > 1 else np.nan for x in self._sorted])

    @property
    def z(self) -> Array:
        with np.errstate(all="ignore"):
            return np.where(self.ratios, np.nan, self.point / self.bse)

    def covariance(self) -> Array:
        complete = self.draws[np.isfinite(self.draws).all(axis=1)]
        if len(complete) < 2:
            return np.full((len(self.point),) * 2, np.nan)
        return np.atleast_2d(np.cov(complete.T))

    @cached_property
    def _acceleration(self) -> list[float]:
        assert self._jackknife is not None
        out = []
        for column in self._jackknife().T:  # each estimate is centred on its own mean
            column = column[np.isfinite(column)]
            gap = column.mean() - column if len(column) else column
            out.append((gap**3).sum() / (6 * (gap**2).sum() ** 1.5) if gap.any() else 0.0)
        return out

    def _adjustment(self, k: int, method: str) -> tuple[float, float]:
        """The bias correction and the acceleration."""
        if method not in ("bc", "bca"):
            return 0.0, 0.0
        x, point = self._sorted[k], self.point[k]
        below = np.clip(((x < point).sum() + (x <= point).sum()) / 2, 0.5, len(x) - 0.5) / len(x)
        return special.ndtri(below), self._acceleration[k] if method == "bca" else 0.0

    def _ordered(self, k: int, method: str) -> Array:
        """The values whose quantiles are the interval's ends."""
        x = self._sorted[k]
        return 2 * self.point[k] - x[::-1] if method == "basic" else x

    def conf_int(self, alpha: float, method: str) -> Array:
        """The lower and upper ends, (estimates, 2)."""
        check_interval_options(alpha, method)
        z = special.ndtri(alpha / 2) * np.array([1, -1])
        if method == "normal":
            ends: Array = self.point[:, None] + self.bse[:, None] * z
            return ends
        out = np.full((len(self.point), 2), np.nan)
        for k, x in enumerate(self._sorted):
            if len(x) > 1:
                bias, acceleration = self._adjustment(k, method)
                shrink = np.maximum(1 - acceleration * (bias + z), 1e-12)
                levels = special.ndtr(bias + (bias + z) / shrink)
                out[k] = np.quantile(self._ordered(k, method), levels)
        return out

    def pvalues(self, method: str) -> Array:
        """The least alpha at which each interval leaves out zero, but at least 1/(draws + 1)."""
        if method == "normal":
            z = np.where((self.point == 0) & (self.bse == 0) & ~self.ratios, 0, self.z)
            normal: Array = np.maximum(2 * special.ndtr(-np.abs(z)), np.finfo(float).tiny)
            return normal
        out = np.full(len(self.point), np.nan)
        for k, x in enumerate(self._sorted):
            if len(x) > 1 and np.isfinite(self.point[k]):
                bias, acceleration = self._adjustment(k, method)
                x = self._ordered(k, method)
                lower = _tail(_last_level_at_zero(x), bias, acceleration)
                upper = _tail(_last_level_at_zero(-x[::-1]), -bias, -acceleration)
                out[k] = np.clip(2 * min(lower, upper), 1 / (len(x) + 1), 1)
        return out

    def warn_if_few(self, alpha: float, method: str) -> None:
        draws = max(len(x) for x in self._sorted)
        if method != "normal" and draws and (draws + 1) * alpha / 2 < _DRAWS_PER_TAIL - 1e-9:
            warn(
                f"{draws:,} replicates are too few for alpha={alpha:g}: the interval's ends rest "
                f"on the most extreme draws. Fit with n_boot={int(np.ceil(50 / alpha))} or more."
            )


def _last_level_at_zero(x: Array) -> float:
    """The highest level at which the linear quantile function of sorted x is zero or less."""
    k = int(x.searchsorted(0, "right"))
    if k in (0, len(x)):
        return k / len(x)
    return float(k - 1 - x[k - 1] / (x[k] - x[k - 1])) / (len(x) - 1)


def _tail(level: float, bias: float, acceleration: float) -> float:
    """The nominal tail probability that the adjustment turns into this level."""
    if level in (0, 1):
        return level
    t = special.ndtri(level) - bias
    return float(special.ndtr(t / max(1 + acceleration * t, 1e-12) - bias))
