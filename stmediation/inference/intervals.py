"""Estimates with their replicates, and the errors, intervals and p-values that follow.

An interval is the estimate plus or minus a quantile of Student's t times the standard error, or
else a `PercentileInterval` of the draws. A p-value is the least alpha at which the interval leaves
out zero, so the two always agree.
"""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, Final, Generic, NamedTuple, TypeVar

import numpy as np
import pandas as pd
from scipy import special

from stmediation.arrays import Array
from stmediation.data.treatment import Level
from stmediation.errors import (
    NO_DATA,
    MediationError,
    UnavailableError,
    check_between,
    check_choice,
)
from stmediation.inference.schemes import Scheme
from stmediation.warning import BootstrapWarning, DesignWarning, silence, warn

# Each method of making intervals, with its name in a summary.
METHODS = {
    "percentile": "percentile",
    "bc": "bias-corrected",
    "bca": "BCa",
    "basic": "basic",
    "normal": "normal",
    "jackknife": "jackknife",
}
FROM_QUANTILES = ("percentile", "bc", "bca", "basic")  # those that need a bootstrap's draws
MAX_COVARIANCE = 10_000  # estimates: their covariance matrix then takes 800 MB
_RANK_RULE: Final = "weibull"  # NumPy's name for the rank (B + 1) p

_Value = TypeVar("_Value")


def t_quantile(df: Any, level: Any) -> Any:
    """Student's quantile, which is normal if `df` is infinite. The arguments broadcast."""
    finite = special.stdtrit(np.minimum(df, 1e12), level)
    return np.where(np.isinf(df), special.ndtri(level), finite)


def t_cdf(df: Any, x: Any) -> Any:
    """Student's distribution function, likewise."""
    finite = special.stdtr(np.minimum(df, 1e12), x)
    return np.where(np.isinf(df), special.ndtr(x), finite)


@dataclass(frozen=True)
class PercentileInterval:
    """The interval from the quantiles of one estimate's sorted draws, and its p-value.

    With the bias correction z0 and the acceleration a, the end for the critical value t is the
    draws' quantile at the level

        Phi(z0 + (z0 + t) / (1 - a (z0 + t)))

    (Efron and Tibshirani, 1993, chapter 14). The percentile interval has z0 = a = 0, and the
    bias-corrected one a = 0. With few degrees of freedom t is Student's, which takes the quantiles
    further out (Hesterberg, 2015).

    Of B draws, the quantile at the level p is the one of rank (B + 1) p, interpolated between
    ranks. The draws cut the line into B + 1 parts that are equally likely, so that is exact for a
    pivot.
    """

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
        mirrored = PercentileInterval(-self.values[::-1], -self.bias, -self.acceleration)
        tail = min(self._tail_at_zero(), mirrored._tail_at_zero())
        return min(max(2 * _widened(tail, df), _smallest_pvalue(len(self.values), df)), 1)

    def _tail_at_zero(self) -> float:
        """The normal tail probability for which the lower end is zero: the equation, inverted."""
        level = _last_level_at_zero(self.values)
        if level in (0, 1):
            return level
        z = special.ndtri(level) - self.bias
        return float(special.ndtr(z / max(1 + self.acceleration * z, 1e-12) - self.bias))


def _bias_correction(draws: Array, point: float) -> float:
    """z0, the normal score of the estimate among its draws. A tie counts as half."""
    below = ((draws < point).sum() + (draws <= point).sum()) / 2
    share = np.clip(below, 0.5, len(draws) - 0.5) / len(draws)
    return float(special.ndtri(share))


def _acceleration(left_out: Array) -> float:
    """a, a sixth of the skewness that one estimate's jackknife shows."""
    left_out = left_out[np.isfinite(left_out)]
    deviations = left_out.mean() - left_out if len(left_out) else left_out
    if not deviations.any():
        return 0.0
    return float((deviations**3).sum() / (6 * (deviations**2).sum() ** 1.5))


def _smallest_pvalue(draws: int, df: float) -> float:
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


def no_percentiles(method: str, replicates: str, argument: str) -> MediationError:
    """The refusal of a method that takes quantiles of replicates that have no such meaning."""
    return MediationError(
        f"The {METHODS[method]} intervals have no meaning with {replicates}, which do not vary as "
        f"the estimate does. Leave out {argument}= for t intervals."
    )


class Deferred(Generic[_Value]):
    """A call that is made on first use, and whose result is kept. It can be pickled."""

    def __init__(self, work: Callable[..., _Value], *arguments: Any) -> None:
        self._work = partial(work, *arguments)

    @cached_property
    def _result(self) -> _Value:
        return self._work()

    def __call__(self) -> _Value:
        return self._result


class JackknifeOffer(NamedTuple):
    """The jackknife behind ``method="jackknife"``, with any refusal or warning that it gets."""

    scheme: Scheme
    refusal: str
    warning: DesignWarning | None


@dataclass(frozen=True)
class EffectLayout:
    """What inference must know of a table of effects, which is held as one vector.

    The vector has every effect of the first column (a subgroup or a statistic), then of the next.
    """

    arms: Sequence[Level | None]  # each effect's treated level, if there are several
    is_share: Sequence[bool]  # whether it has no unit, and no normal-theory test
    # For each quotient, its own position and those of its numerator and its denominator.
    quotients: Sequence[tuple[int, int, int]]

    @property
    def effects(self) -> int:
        """The number of effects in a column."""
        return len(self.arms)

    def quotient_slices(self) -> Iterator[tuple[slice, ...]]:
        """For each quotient, where it, its numerator and its denominator are in every column."""
        for positions in self.quotients:
            yield tuple(slice(position, None, self.effects) for position in positions)


def share_of(part: Any, total: Any) -> Any:
    """Their ratio, which is undefined where the total is zero."""
    return part / np.where(total == 0, np.nan, total)


@dataclass(frozen=True)
class Inference:
    """Some estimates, (k,), with their draws, (replicates, k). A draw of NaN is left out.

    With few clusters each estimate has its own degrees of freedom, and the plain `bootstrap` is
    kept apart for the methods that name it. The draws are then an adjusted jackknife's, or else a
    bootstrap's whose percentile interval is joined with the t interval.
    """

    point: Array
    draws: Array
    shares: Array  # marks the estimates that get no normal-theory test
    scheme: Scheme | None = None  # turns the draws into a variance
    jackknife: Callable[[], Array] | None = None  # the leave-out estimates, run on first use
    leave_out: JackknifeOffer | None = None
    analytic: Array | None = None  # standard errors that replace the draws, where not NaN
    failures: Counter[str] = field(default_factory=Counter)  # of replicates, by cause
    remarks: Counter[str] = field(default_factory=Counter)
    default_method: str | None = None  # the method that the user made the default
    own_df: Array | None = None  # (k,), in place of the scheme's
    bootstrap: Callable[[], "Inference"] | None = None

    # New estimates from old

    @classmethod
    def of_errors(cls, point: Array, errors: Array, df: Array) -> "Inference":
        """Estimates that have analytic standard errors with degrees of freedom, and no draws."""
        no_draws = np.empty((0, len(point)))
        return cls(point, no_draws, np.zeros(len(point), bool), analytic=errors, own_df=df)

    @classmethod
    def joined(cls, parts: Sequence[tuple["Inference", Array]]) -> "Inference":
        """The estimates at some positions of each part, side by side. Position -1 gives NaN."""
        every = [inference for inference, _ in parts]
        join = partial(_join, [positions for _, positions in parts])
        joined = cls(
            point=join([each.point for each in every]),
            draws=join([each.draws for each in every]),
            shares=join([each.shares for each in every]) == 1,
            scheme=every[0].scheme,
            jackknife=partial(_of_all, join, [each.jackknife for each in every]),
            leave_out=every[0].leave_out,
            analytic=join([each._analytic_errors for each in every]),
            default_method=every[0].default_method,
        )
        if every[0].bootstrap is None:
            return joined
        own_df = np.fmin(join([each.df for each in every]), every[0].df.max())  # not NaN, at -1
        return replace(joined, own_df=own_df, bootstrap=Deferred(_joined_bootstraps, parts))

    def of(self, function: Callable[[Array], Array], shares: Array) -> "Inference":
        """A function of the estimates, which it gets along the last axis."""
        return Inference(
            point=function(self.point),
            draws=function(self.draws),
            shares=shares,
            scheme=self.scheme,
            jackknife=partial(_of_one, function, self.jackknife),
            leave_out=self.leave_out,
            default_method=self.default_method,
            own_df=None if self.own_df is None else self._df_of(function),
            bootstrap=self._from_bootstrap(Inference.of, function, shares),
        )

    def _df_of(self, function: Callable[[Array], Array]) -> Array:
        """For each value of a function, the least degrees of freedom of the estimates it uses."""
        unmoved = np.broadcast_to(self.point, self.draws.shape).copy()
        still, levels = function(unmoved), np.unique(self.df)
        least = np.full(still.shape[-1], levels[-1])
        for df in levels[-2::-1]:  # in decreasing order, so that the least is written last
            moved = function(np.where(self.df == df, self.draws, unmoved))
            least[(np.abs(moved - still) > 0).any(axis=0)] = df
        return least

    def _from_bootstrap(self, method: Any, *arguments: Any) -> "Deferred[Inference] | None":
        """This method's result for the deferred bootstrap, if there is one."""
        return Deferred(_call_later, method, self.bootstrap, *arguments) if self.bootstrap else None

    @property
    def resampled(self) -> "Inference":
        """The same estimates with the replicates that ``fit`` was asked for."""
        return self.bootstrap() if self.bootstrap else self

    def summed(self, positions: Sequence[Array]) -> "Inference":
        """The sum of the estimates at each set of positions."""
        first = [each[0] for each in positions]
        sums = self.of(partial(_sums, positions), self.shares[first])
        analytic = None if self.analytic is None else self.analytic[first]
        bootstrap = self._from_bootstrap(Inference.summed, positions)
        trouble: dict[str, Any] = {"failures": self.failures, "remarks": self.remarks}
        return replace(sums, analytic=analytic, bootstrap=bootstrap, **trouble)

    def at(self, positions: Array) -> "Inference":
        """The estimates at these positions."""
        return self.summed(list(positions[:, None]))

    def first(self, count: int) -> "Inference":
        """The same estimates, with only the first `count` replicates."""
        if self.bootstrap and count:  # a jackknife needs all of its own
            return replace(self, bootstrap=self._from_bootstrap(Inference.first, count))
        return replace(self, draws=self.draws[:count], own_df=None, bootstrap=None)

    def without_rounding(self, resolution: Array) -> "Inference":
        """A copy in which a standard error below the numerical `resolution` is exactly zero.

        An estimate that is as small is set to zero too. Otherwise rounding would pass for an
        effect, since the ratio of two rounding errors can be anything.
        """
        is_exact = self.bse <= resolution
        if not is_exact.any():
            return self
        values = np.where(np.abs(self.point) <= resolution, 0.0, self.point)
        return self._held_at(values, is_exact)

    def _held_at(self, values: Array, which: Array) -> "Inference":
        """A copy in which the estimates marked by `which` have these values in every replicate."""
        hold = partial(_hold, values, which)
        return replace(
            self,
            point=hold(self.point),
            draws=hold(self.draws),
            jackknife=partial(_of_one, hold, self.jackknife),
            analytic=None if self.analytic is None else _hold(0 * values, which, self.analytic),
            bootstrap=self._from_bootstrap(Inference._held_at, values, which),
        )

    def without_data(self) -> "Inference":
        """A copy that needs no rows, because any deferred replicates have been run.

        The jackknife is run only if the default intervals need it.
        """
        jackknife: Callable[[], Array] = _no_jackknife
        is_needed = self.default_method == "jackknife" or (
            self.default_method == "bca" and self.replicates
        )
        if self.jackknife and is_needed:
            jackknife = Deferred(np.asarray, self.jackknife())
        leave_out = self.leave_out
        return replace(
            self,
            scheme=self.scheme and self.scheme.without_data(),
            jackknife=jackknife,
            leave_out=leave_out and leave_out._replace(scheme=leave_out.scheme.without_data()),
            bootstrap=self.bootstrap and Deferred(replace, self.bootstrap().without_data()),
        )

    def reconciled(self) -> "Inference":
        """The same estimates, with a positive semi-definite covariance, as a joint test needs."""
        if self.scheme is None:
            return self
        return replace(self, draws=self.scheme.reconciled(self.draws))

    # Standard errors

    @property
    def replicates(self) -> int:
        """The number of replicates, with those that failed."""
        return len(self.draws)

    @property
    def df(self) -> Array:
        """Each estimate's degrees of freedom, (k,)."""
        if self.own_df is not None:
            return self.own_df
        return np.full(len(self.point), self.scheme.df if self.scheme else np.inf)

    def covariance(self, which: Any = slice(None)) -> Array:
        """The covariance matrix of some of the estimates, over the replicates that have all."""
        draws = self.draws[:, which]
        size = draws.shape[1]
        if size > MAX_COVARIANCE:
            raise MediationError(
                f"The covariance matrix of {size:,} estimates is too large: the limit is "
                f"{MAX_COVARIANCE:,}. Ask for fewer, or take it of one column, as in "
                "estimates[column].cov_params()."
            )
        complete = np.flatnonzero(np.isfinite(draws).all(axis=1))
        if len(complete) < 2 or self.scheme is None:
            return np.full((size, size), np.nan)
        return self.scheme.covariance(draws[complete], complete, self.point[which])

    @property
    def _analytic_errors(self) -> Array:
        return np.full(len(self.point), np.nan) if self.analytic is None else self.analytic

    @cached_property
    def bse(self) -> Array:
        """The standard errors, (k,). Each uses all the replicates that have its estimate."""
        variances = [self.covariance([k])[0, 0] for k in range(len(self.point))]
        is_constant = ((self.draws == self.point) | np.isnan(self.draws)).all(axis=0)
        errors = np.sqrt(variances) * ~is_constant  # whose mean would add a rounding error
        return np.where(np.isnan(self._analytic_errors), errors, self._analytic_errors)

    @property
    def z(self) -> Array:
        """The estimates over their standard errors, (k,). A ratio or a constant has NaN."""
        with np.errstate(all="ignore"):
            return np.where(self.shares | (self.bse == 0), np.nan, self.point / self.bse)

    @property
    def draws_vary_as_estimates(self) -> bool:
        """Whether the draws approximate the estimates' sampling distribution."""
        if self.own_df is not None:
            return False
        return self.scheme is None or (self.scheme.percentiles and self.scheme.matches_sandwich)

    def deviations(self) -> Array:
        """Rows (any, k) that span every direction in which the estimates vary."""
        deviations = self.draws - self.point
        return np.asarray(deviations[np.isfinite(deviations).all(axis=1)])

    # Intervals and p-values

    def chosen(self, method: str | None) -> str | None:
        """The method that was asked for here or in ``fit``. None leaves it to the scheme."""
        return self.default_method if method is None else method

    def under(self, method: str | None) -> tuple["Inference", str]:
        """The estimates with the errors that a method uses, and how it makes their intervals."""
        method, has_percentiles = self.chosen(method), not self.scheme or self.scheme.percentiles
        if method is None:
            return self, "percentile" if has_percentiles else "normal"
        check_choice("method", method, METHODS)
        if method == "jackknife":
            assert self.jackknife is not None and self.leave_out is not None
            scheme, refusal, warning = self.leave_out
            if refusal:
                raise MediationError(refusal)
            if warning:
                warn(warning)
            return Inference(self.point, self.jackknife(), self.shares, scheme), "normal"
        if self.bootstrap and method in FROM_QUANTILES:
            return self.bootstrap(), method
        if self.scheme and not has_percentiles and method != "normal":
            raise no_percentiles(method, self.scheme.describe("clusters"), "method")
        return self, method

    def conf_int(self, alpha: float, method: str | None) -> Array:
        """The lower and upper ends of the intervals, (k, 2)."""
        check_between("alpha", alpha, 0, 1)
        inference, method = self.under(method)
        return inference._conf_int(alpha, method)

    def pvalues(self, method: str | None) -> Array:
        """The least alpha at which each interval leaves out zero, (k,)."""
        inference, method = self.under(method)
        return inference._pvalues(method)

    def frame(self, index: pd.Index, alpha: float, method: str | None) -> pd.DataFrame:
        """All that a summary prints, with a row for each estimate.

        Its `attrs` have the least degrees of freedom, and the least p-value that the draws allow.
        """
        check_between("alpha", alpha, 0, 1)
        used, method = self.under(method)
        draws = [] if method == "normal" else [len(each) for each in used._sorted if len(each)]
        if draws:
            _warn_if_few(max(draws), alpha)
        lower, upper = used._conf_int(alpha, method).T
        columns = {
            "estimate": used.point,
            "std_err": used.bse,
            "z": used.z,
            "pvalue": used._pvalues(method),
            "lower": lower,
            "upper": upper,
        }
        frame, df = pd.DataFrame(columns, index, dtype=float), float(used.df.min())
        frame.attrs = {"df": df, "least_pvalue": used._least_pvalue(min(draws)) if draws else 0.0}
        return frame

    def tests(self, method: str | None) -> pd.DataFrame:
        """For each estimate: z, the method's `pvalue`, and `by_z`, the one that z would give."""
        with silence():  # any warning about the method is raised with its intervals
            used, method = self.under(method)
        by_z = used._pvalues("normal")
        if method != "normal":  # the draws can show nothing smaller, which is no disagreement
            by_z = np.maximum(by_z, used._least_pvalue(used.replicates))
        return pd.DataFrame({"z": used.z, "pvalue": used._pvalues(method), "by_z": by_z})

    def _least_pvalue(self, draws: int) -> float:
        return _smallest_pvalue(draws, float(self.df.min()) if self.own_df is None else np.inf)

    def _conf_int(self, alpha: float, method: str) -> Array:
        critical = np.outer(t_quantile(self.df, alpha / 2), [1, -1])
        ends: Array = self.point[:, None] + self.bse[:, None] * critical
        for k, each in self._percentiles(method).items():
            if self.own_df is None:
                ends[k] = each.ends(critical[k])
            else:
                lower, upper = each.ends(t_quantile(np.inf, [alpha / 2, 1 - alpha / 2]))
                ends[k] = min(ends[k, 0], lower), max(ends[k, 1], upper)
        return ends

    def _pvalues(self, method: str) -> Array:
        exactly_zero = (self.point == 0) & (self.bse == 0) & ~self.shares
        z, df = np.where(exactly_zero, 0, self.z), self.df
        pvalues: Array = np.maximum(2 * t_cdf(df, -np.abs(z)), np.finfo(float).tiny)
        for k, each in self._percentiles(method).items():
            if self.own_df is None:
                pvalues[k] = each.pvalue(df[k])
            else:
                pvalues[k] = np.fmax(pvalues[k], each.pvalue(np.inf))
        return np.where((self.bse == 0) & (self.point != 0), np.nan, pvalues)

    @cached_property
    def _sorted(self) -> list[Array]:
        """Each estimate's finite draws, in increasing order."""
        return [np.sort(column[np.isfinite(column)]) for column in self.draws.T]

    def _percentiles(self, method: str) -> dict[int, PercentileInterval]:
        """By position, the estimates whose intervals come from quantiles. Others use the t law."""
        if method == "normal":
            return {}
        found = {}
        usable = np.isfinite(self.point) & np.isnan(self._analytic_errors)
        for k in np.flatnonzero(usable).tolist():
            draws, point = self._sorted[k], self.point[k]
            if len(draws) < 2:
                continue
            values = 2 * point - draws[::-1] if method == "basic" else draws
            bias = _bias_correction(draws, point) if method in ("bc", "bca") else 0.0
            found[k] = PercentileInterval(
                values, bias, self._accelerations[k] if method == "bca" else 0.0
            )
        return found

    @cached_property
    def _accelerations(self) -> list[float]:
        assert self.jackknife is not None
        return [_acceleration(column) for column in self.jackknife().T]


def _warn_if_few(draws: int, alpha: float) -> None:
    """Warn if a tail holds fewer draws than 99 replicates give a 95% interval."""
    in_each_tail = (draws + 1) * alpha / 2
    if in_each_tail < 2.5 - 1e-9:
        warn(
            BootstrapWarning(
                f"{draws:,} replicates are too few for alpha={alpha:g}: the interval's ends rest "
                "on the most extreme draws.",
                f"Fit with n_boot={int(np.ceil(50 / alpha))} or more.",
                replicates=draws,
            )
        )


# These are functions of the module, and not lambdas, so that estimates can be pickled.


def _join(positions: Sequence[Array], values: Sequence[Array]) -> Array:
    pairs = zip(positions, values, strict=True)
    return np.hstack([np.where(at < 0, np.nan, each[..., at]) for at, each in pairs])


def _hold(values: Array, which: Array, estimates: Array) -> Array:
    return np.where(which & np.isfinite(estimates), values, estimates)


def _no_jackknife() -> Array:
    raise UnavailableError(NO_DATA)


def _sums(positions: Sequence[Array], values: Array) -> Array:
    return np.stack([values[..., at].sum(axis=-1) for at in positions], axis=-1)


def _call_later(method: Any, source: Callable[[], Inference], *arguments: Any) -> Any:
    return method(source(), *arguments)


def _joined_bootstraps(parts: Sequence[tuple[Inference, Array]]) -> Inference:
    return Inference.joined([(each.resampled, positions) for each, positions in parts])


def _of_one(function: Callable[[Array], Array], source: Any) -> Array:
    return function(source())


def _of_all(function: Callable[[list[Array]], Array], sources: Sequence[Any]) -> Array:
    return function([source() for source in sources])


# Ratios, whose inference is on their logarithms


def exponentiated(values: Array, logged: Array) -> Array:
    """The values (..., estimates), with those that are `logged` turned back into ratios."""
    return np.where(logged, np.exp(np.where(logged, values, 0)), values)


def slopes(point: Array, logged: Array) -> Array:
    """The derivative of `exponentiated` at the estimates, for the delta method."""
    return np.where(logged, exponentiated(point, logged), 1.0)


def exponentiated_frame(frame: pd.DataFrame, logged: Array) -> pd.DataFrame:
    """A summary frame, with the `logged` estimates turned back into ratios.

    A ratio r has the standard error r se(log r), by the delta method. Its test is that of log r
    against zero, and its interval is that of log r, exponentiated.
    """
    shown = frame.copy()
    shown["std_err"] *= slopes(frame.estimate.to_numpy(), logged)
    for column in ("estimate", "lower", "upper"):
        shown[column] = exponentiated(frame[column].to_numpy(), logged)
    return shown


def logged_hypotheses(matrix: Array, null: Array) -> tuple[Array, Array]:
    """The hypotheses R b = r on ratios, restated on their logarithms.

    A ratio alone, which would be set against zero, is set against one.
    """
    terms, sums = np.count_nonzero(matrix, axis=1), matrix.sum(axis=1)
    one_value = (terms == 1) & (null * sums >= 0)
    two_equal = (terms == 2) & (sums == 0) & (null == 0)
    if not (one_value | two_equal).all():
        raise MediationError(
            "Ratios are tested on the log scale, so a hypothesis must set one to a positive value, "
            "as in 'indirect = 1', or two equal, as in 'indirect = direct'."
        )
    values = np.where(null == 0, 1, null / np.where(one_value, sums, 1))
    return np.sign(matrix), np.sign(sums) * np.log(values)
