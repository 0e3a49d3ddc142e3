"""Bootstrap intervals, and the p-values that invert them (Efron and Tibshirani, 1993)."""

import warnings
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from stmediation.arrays import Array
from stmediation.errors import MediationError, check_between, check_choice, warn
from stmediation.inference.schemes import Scheme

METHODS = {
    "percentile": "percentile",
    "bc": "bias-corrected",
    "bca": "BCa",
    "basic": "basic",
    "normal": "normal",
    "jackknife": "jackknife",
}
_SAMPLED = 9999  # they give a band's critical value to within 1%
_DRAWS_PER_TAIL = 2.5  # what 99 replicates give a 95% interval


class _Usual(str):
    """The default method, which stands for whatever suits the design."""


USUAL = _Usual("percentile")


def is_usual(method: str) -> bool:
    return isinstance(method, _Usual)


def t_quantile(df: Any, level: Any) -> Any:
    return np.where(
        np.isinf(df), special.ndtri(level), special.stdtrit(np.minimum(df, 1e12), level)
    )


def t_below(df: Any, x: Any) -> Any:
    return np.where(np.isinf(df), special.ndtr(x), special.stdtr(np.minimum(df, 1e12), x))


class LeaveOut(NamedTuple):
    """A design's jackknife, with any reason not to take intervals from it."""

    scheme: Scheme
    refusal: str
    doubt: str


@dataclass(frozen=True)
class Inference:
    """Estimates with their draws (replicates, estimates), in which NaN is left out."""

    point: Array
    draws: Array
    ratios: Array  # marks those that get no normal-theory test
    scheme: Scheme | None = None  # turns the draws into a variance
    jackknife: Callable[[], Array] | None = None  # the leave-out estimates, run on first use
    leave_out: LeaveOut | None = None
    analytic: Array | None = None  # standard errors that replace the draws, where not NaN
    failures: Counter[str] = field(default_factory=Counter)  # of replicates, by cause
    remarks: Counter[str] = field(default_factory=Counter)
    usual: str = USUAL  # the method that the user made the default

    @classmethod
    def of_errors(cls, point: Array, errors: Array, scheme: Scheme) -> "Inference":
        """Estimates that have analytic standard errors, and no draws."""
        return cls(
            point, np.empty((0, len(point))), np.zeros(len(point), bool), scheme, analytic=errors
        )

    @classmethod
    def joined(cls, parts: Sequence[tuple["Inference", Array]]) -> "Inference":
        """Side by side, the estimates at some positions of each. Position -1 gives NaN."""
        join, every = partial(_join, [at for _, at in parts]), [each for each, _ in parts]
        return cls(
            join([each.point for each in every]),
            join([each.draws for each in every]),
            join([each.ratios for each in every]) == 1,
            every[0].scheme,
            partial(_compose, join, [each.jackknife for each in every]),
            every[0].leave_out,
            join(
                [each.point * np.nan if each.analytic is None else each.analytic for each in every]
            ),
            usual=every[0].usual,
        )

    def of(self, function: Callable[[Array], Array], ratios: Array) -> "Inference":
        """A function of the estimates, which are along the last axis."""
        jackknife = partial(_after, function, self.jackknife)
        return Inference(
            function(self.point),
            function(self.draws),
            ratios,
            self.scheme,
            jackknife,
            self.leave_out,
            usual=self.usual,
        )

    def summed(self, positions: Sequence[Array]) -> "Inference":
        """The sum of the estimates at each set of positions."""
        first = [at[0] for at in positions]
        sums = self.of(partial(_sum, positions), self.ratios[first])
        analytic = None if self.analytic is None else self.analytic[first]
        return replace(sums, analytic=analytic, failures=self.failures, remarks=self.remarks)

    def at(self, positions: Array) -> "Inference":
        """Some of the estimates."""
        return self.summed(list(positions[:, None]))

    def first(self, count: int) -> "Inference":
        return replace(self, draws=self.draws[:count])

    def chosen(self, method: str) -> str:
        """The method asked for, or else the default."""
        return self.usual if is_usual(method) else method

    def under(self, method: str) -> tuple["Inference", str]:
        """The estimates with the errors that a method uses, and how it makes their intervals."""
        check_choice("method", method := self.chosen(method), METHODS)
        if method == "jackknife":
            assert self.jackknife is not None and self.leave_out is not None
            scheme, refusal, doubt = self.leave_out
            if refusal:
                raise MediationError(refusal)
            if doubt:
                warn(doubt)
            return Inference(self.point, self.jackknife(), self.ratios, scheme), "normal"
        if self.scheme is None or self.scheme.percentiles or method == "normal":
            return self, method
        if not is_usual(method):
            raise MediationError(
                f"The {METHODS[method]} intervals have no meaning with "
                f"{self.scheme.describe('clusters')}, which do not vary as the estimate does. "
                "Leave out method= for t intervals."
            )
        return self, "normal"

    @property
    def df(self) -> Array:
        return np.full(len(self.point), self.scheme.df if self.scheme else np.inf)

    @property
    def replicates(self) -> int:
        return len(self.draws)

    @property
    def _draws_vary_as_estimates(self) -> bool:
        return self.scheme is None or (self.scheme.percentiles and self.scheme.plain)

    def sampled(self) -> Array:
        """Draws that vary as the estimates do: the replicates, or else those of their t law."""
        if not self.replicates or self._draws_vary_as_estimates:
            return self.draws
        rng, usable = np.random.default_rng(0), np.isfinite(self.bse) & ~self.ratios
        values, vectors = np.linalg.eigh(self.covariance(usable))
        root = vectors * np.sqrt(values.clip(0))
        normal = rng.standard_normal((_SAMPLED, len(values))) @ root.T
        normal *= self.bse[usable] > 0
        df = self.df[usable].min()
        scale = np.sqrt(rng.chisquare(df, (_SAMPLED, 1)) / df)
        draws = np.full((_SAMPLED, len(self.point)), np.nan)
        draws[:, usable] = self.point[usable] + normal / scale
        return draws

    @cached_property
    def _sorted(self) -> list[Array]:
        return [np.sort(column[np.isfinite(column)]) for column in self.draws.T]

    @cached_property
    def _is_analytic(self) -> Array:
        return (
            np.zeros(len(self.point), bool) if self.analytic is None else ~np.isnan(self.analytic)
        )

    def covariance(self, which: Any = slice(None)) -> Array:
        """Of some of the estimates, over the replicates that have them all."""
        draws = self.draws[:, which]
        kept = np.flatnonzero(np.isfinite(draws).all(axis=1))
        if len(kept) < 2 or self.scheme is None:
            return np.full((draws.shape[1],) * 2, np.nan)
        return self.scheme.covariance(draws[kept], kept, self.point[which])

    @cached_property
    def bse(self) -> Array:
        errors = np.sqrt([self.covariance([k])[0, 0] for k in range(len(self.point))])
        return np.where(self._is_analytic, 0 if self.analytic is None else self.analytic, errors)

    @property
    def z(self) -> Array:
        with np.errstate(all="ignore"):
            return np.where(self.ratios, np.nan, self.point / self.bse)

    @cached_property
    def _acceleration(self) -> list[float]:
        assert self.jackknife is not None
        out = []
        for column in self.jackknife().T:  # each estimate is centred on its own mean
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

    def _by_quantiles(self, method: str) -> list[int]:
        """The estimates that do not fall back on the normal law."""
        usable = np.isfinite(self.point) & ~self._is_analytic & (method != "normal")
        return [k for k, x in enumerate(self._sorted) if usable[k] and len(x) > 1]

    def conf_int(self, alpha: float, method: str) -> Array:
        """The lower and upper ends, (estimates, 2)."""
        check_between("alpha", alpha, 0, 1)
        inference, method = self.under(method)
        return inference._conf_int(alpha, method)

    def _conf_int(self, alpha: float, method: str) -> Array:
        """With few degrees of freedom, quantiles are taken further out (Hesterberg, 2015)."""
        t = np.outer(t_quantile(self.df, alpha / 2), [1, -1])
        out: Array = self.point[:, None] + self.bse[:, None] * t
        for k in self._by_quantiles(method):
            bias, acceleration = self._adjustment(k, method)
            shrink = np.maximum(1 - acceleration * (bias + t[k]), 1e-12)
            levels = special.ndtr(bias + (bias + t[k]) / shrink)
            out[k] = np.quantile(self._ordered(k, method), levels)
        return out

    def pvalues(self, method: str) -> Array:
        """The least alpha at which each interval leaves out zero, but at least 1/(draws + 1)."""
        inference, method = self.under(method)
        return inference._pvalues(method)

    def _pvalues(self, method: str) -> Array:
        z = np.where((self.point == 0) & (self.bse == 0) & ~self.ratios, 0, self.z)
        out: Array = np.maximum(2 * t_below(self.df, -np.abs(z)), np.finfo(float).tiny)
        for k in self._by_quantiles(method):
            (bias, acceleration), x = self._adjustment(k, method), self._ordered(k, method)
            lower = _tail(_last_level_at_zero(x), bias, acceleration)
            upper = _tail(_last_level_at_zero(-x[::-1]), -bias, -acceleration)
            tail = max(min(lower, upper), 0.5 / (len(x) + 1))
            out[k] = min(2 * _widened(tail, self.df[k]), 1)
        return out

    def frame(self, index: pd.Index, alpha: float, method: str) -> pd.DataFrame:
        """Everything that a summary prints, one row an estimate."""
        check_between("alpha", alpha, 0, 1)
        used, method = self.under(method)
        used._warn_if_few(alpha, method)
        columns = [
            used.point,
            used.bse,
            used.z,
            used._pvalues(method),
            *used._conf_int(alpha, method).T,
        ]
        names = ["estimate", "std_err", "z", "pvalue", "lower", "upper"]
        frame, df = pd.DataFrame(np.column_stack(columns), index, names), float(used.df.min())
        draws = [len(x) for x in used._sorted if len(x) and method != "normal"]
        frame.attrs = {
            "df": df,
            "least_pvalue": 2 * _widened(0.5 / (min(draws) + 1), df) if draws else 0.0,
        }
        return frame

    def tests(self, method: str) -> pd.DataFrame:
        """z, with the p-value of a method and the one that z itself would give."""
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # any doubt of the method is raised with its intervals
            used, method = self.under(method)
        least = 2 * _widened(0.5 / (used.replicates + 1), float(used.df.min()))
        by_z = used._pvalues("normal")
        # The draws cannot show a p-value below their least, which is no disagreement.
        by_z = by_z if method == "normal" else np.maximum(by_z, least)
        return pd.DataFrame({"z": used.z, "pvalue": used._pvalues(method), "by_z": by_z})

    def _warn_if_few(self, alpha: float, method: str) -> None:
        draws = max(len(x) for x in self._sorted)
        if method != "normal" and draws and (draws + 1) * alpha / 2 < _DRAWS_PER_TAIL - 1e-9:
            warn(
                f"{draws:,} replicates are too few for alpha={alpha:g}: the interval's ends rest "
                f"on the most extreme draws. Fit with n_boot={int(np.ceil(50 / alpha))} or more."
            )


def _widened(tail: float, df: float) -> float:
    """A share of the draws, as the tail of the t law that an interval would need to reach it."""
    return tail if np.isinf(df) else float(t_below(df, special.ndtri(tail)))


def _join(positions: Sequence[Array], values: Sequence[Array]) -> Array:
    pairs = zip(positions, values, strict=True)
    return np.hstack([np.where(at < 0, np.nan, x[..., at]) for at, x in pairs])


def _sum(positions: Sequence[Array], values: Array) -> Array:
    return np.stack([values[..., at].sum(axis=-1) for at in positions], axis=-1)


def _after(function: Callable[[Array], Array], source: Any) -> Array:
    return function(source())


def _compose(function: Callable[[list[Array]], Array], sources: Sequence[Any]) -> Array:
    return function([source() for source in sources])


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
