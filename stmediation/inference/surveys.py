"""The replicate weights that come with a survey's data.

With t_r the estimate under the r-th of R sets of weights, the variance is

    scale * sum_r rscales_r (t_r - centre)^2,

as in `svrepdesign` of R's survey. Each method has its own scale (Wolter, 2007; Judkins, 1990).

A jackknife's replicates are tiny changes of the weights, and its variance magnifies whatever is not
smooth in them, such as a quantile or the sharing out of ties. For those the replicates are
combined. With f_r their factors, m_r their multipliers and h a Hadamard matrix of order H,

    1 + c sum_r h_sr sqrt(m_r) (f_r - 1),    s = 1, ..., H,

are half-samples of Fay's kind. With the multiplier 1 / (H c^2) they give any total the jackknife's
own variance, since the columns of h are orthogonal.
"""

import math
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property

import numpy as np
from scipy import linalg

from stmediation.arrays import Array
from stmediation.errors import MediationError, check_between, check_choice
from stmediation.inference.schemes import Description, FixedReplicates, Scheme

METHODS = ("sdr", "brr", "fay", "jk1", "jk2", "jkn", "bootstrap", "other")


@dataclass(frozen=True)
class ReplicateWeights:
    """A survey's own replicate weights, for ``fit(replicates=)``.

    They are whole weights, on the scale of the model's ``weights``. Negative ones count as zero.
    The variance is ``scale`` times the sum of the replicates' squared deviations, each times its
    entry of ``rscales``, as in R's ``survey::svrepdesign``.

    Parameters
    ----------
    columns : list of str, or str
        Their columns, or a pattern such as ``"repwtp*"``. A pattern takes the numbered columns,
        and leaves out a flag or the main weight that it also matches.
    method : {"sdr", "brr", "fay", "jk1", "jk2", "jkn", "bootstrap", "other"}
        How they were made: by successive differences as in the ACS and the CPS; by balanced
        half-samples, or Fay's variant of those; by a jackknife without strata, with one replicate
        for each pair of clusters, or with one for each cluster of each stratum; or by resampling.
        "other" needs `scale` or `rscales`.
    rho : float, optional
        For "fay": the factor on the half that is left out, such as 0.5.
    scale : float, optional
        The overall multiplier, in place of the method's own.
    rscales : float or list of float, optional
        Each replicate's multiplier, in the order of the columns. By default 1. For "jkn" it is
        (n - 1) / n in a stratum of n clusters, and is read from the weights if they show it.
    df : float, optional
        The design's degrees of freedom. By default the rank of the replicate weights less one.
    mse : bool, optional
        Whether deviations are from the estimate, and not from the replicates' mean. By default
        they are for "sdr" alone.

    References
    ----------
    Wolter (2007); Judkins (1990) for Fay's method.

    Examples
    --------
    >>> import stmediation as stm
    >>> data = stm.datasets.simulate_gaussian(distance=0.2, rng=0).data
    >>> for k in range(10):  # each replicate leaves out a tenth of the rows
    ...     data[f"rep{k + 1}"] = (data.index % 10 != k) * 10 / 9
    >>> model = stm.Mediation("y ~ a", "x1", data, outcome="ols", transport="shift")
    >>> result = model.fit(replicates=stm.ReplicateWeights("rep*", "jk1"))
    >>> len(result.draws)
    10
    """

    columns: Sequence[str] | str
    method: str
    rho: float | None = None
    _: KW_ONLY
    scale: float | None = None
    rscales: Sequence[float] | float | None = None
    df: float | None = None
    mse: bool | None = None

    def __post_init__(self) -> None:
        check_choice("method", self.method, METHODS)
        if self.method == "fay":
            check_between("rho", self.rho, 0, 1)
        elif self.rho is not None:
            raise MediationError(f"rho is for method='fay', not {self.method!r}. Leave it out.")
        if self.scale is not None:
            check_between("scale", self.scale)
        if self.rscales is not None:
            _check_rscales(self.rscales)
        if self.df is not None and self.df != math.inf:
            check_between("df", self.df)
        if self.mse is not None and not isinstance(self.mse, bool | np.bool_):
            raise MediationError(f"mse must be True, False or None; got {self.mse!r}.")

        if self.method == "other" and self.scale is None and self.rscales is None:
            raise MediationError(
                "method='other' has no multiplier of its own. Pass scale= or rscales=, from the "
                "survey's guide."
            )
        if self.method == "jkn" and self.scale is not None and self.rscales is None:
            raise MediationError(
                "With method='jkn', scale= multiplies each replicate's rscales, so pass those too. "
                "If the scale is the whole multiplier, pass rscales=1."
            )


def _check_rscales(rscales: object) -> None:
    try:
        values = np.asarray(rscales, dtype=float)
    except (TypeError, ValueError):
        values = np.array(np.nan)
    if values.ndim > 1 or not (np.isfinite(values).all() and values.any() and values.min() >= 0):
        raise MediationError(
            "rscales must be a number, or a list with one for each replicate, none negative and "
            f"not all zero; got {rscales!r}."
        )


def overall_scale(option: ReplicateWeights, count: int) -> float:
    """The user's scale, or else that of the method with `count` replicates."""
    if option.scale is not None:
        return float(option.scale)
    rho = option.rho or 0.0
    by_method = {
        "sdr": 4 / count,
        "brr": 1 / count,
        "fay": 1 / (count * (1 - rho) ** 2),
        "jk1": (count - 1) / count,
        "bootstrap": 1 / (count - 1),
    }
    return by_method.get(option.method, 1.0)


@dataclass(frozen=True, eq=False)
class SurveyReplicates(FixedReplicates):
    """The scheme of some replicate weights. `table` has their factors, (replicates, rows)."""

    count: int
    option: ReplicateWeights
    table: Array
    rscales: Array
    degrees_of_freedom: float
    notes: tuple[str, ...] = ()
    by_row = True

    def factors(self, replicate: int, size: int) -> Array:
        return np.asarray(self.table[replicate])

    def without_data(self) -> "SurveyReplicates":
        return replace(self, table=np.empty((len(self.table), 0)))

    def keeps_whole(self, levels: Array, rows: Array) -> bool:
        within = total = 0.0
        for factors in self.table:
            deviations = factors[rows] - 1
            means = np.bincount(levels, deviations)[levels] / np.bincount(levels)[levels]
            within += ((deviations - means) ** 2).sum()
            total += (deviations**2).sum()
        # Calibration varies the factors within a cluster, but far less than a cut through it.
        return within < 0.25 * total

    @cached_property
    def multipliers(self) -> Array:
        return overall_scale(self.option, len(self.table)) * self.rscales

    @property
    def about_estimate(self) -> bool:
        if self.option.mse is None:
            return self.option.method == "sdr"  # as the Census Bureau has it
        return bool(self.option.mse)

    @property
    def df(self) -> float:
        return self.degrees_of_freedom

    @property
    def leaves_out(self) -> bool:
        # Guides also give "jk1" with a scale such as 4 / R, for weights that are no jackknife.
        return self.option.method.startswith("jk") and bool(self.multipliers.max() > 0.25)

    def smoothed(self) -> Scheme:
        if not self.leaves_out:
            return self
        order = 2 ** self.count.bit_length()  # above the count, so the column of ones is not used
        signs = linalg.hadamard(order)[:, 1 : self.count + 1]
        changes = (signs * np.sqrt(self.multipliers)) @ (self.table - 1)
        step = min(0.5, -1 / changes.min())  # Fay's usual one, if that keeps every weight positive
        note = (
            f"The {self.count:,} jackknife replicates are combined into {order:,} half-samples. "
            "They give a total the same variance, and do not magnify ties or a quantile's steps."
        )
        multipliers = np.full(order, 1 / (order * step**2))
        return _HalfSamples(
            order, self.option, 1 + step * changes, multipliers, self.df, (*self.notes, note)
        )

    @property
    def why_no_jackknife(self) -> str:
        return "The jackknife does not follow a survey's replicate weights."

    def describe(self, units: str) -> str:
        option = self.option
        given = {"rho": option.rho, "scale": option.scale, "df": option.df}
        parts = [option.method]
        parts += [f"{name} = {value:g}" for name, value in given.items() if value is not None]
        if option.rscales is not None:
            parts.append(f"rscales adding up to {self.rscales.sum():g}")
        if option.mse is not None:
            parts.append(f"mse = {option.mse}")
        return f"replicate weights ({', '.join(parts)})"

    @property
    def description(self) -> Description:
        method = self.option.method
        return Description(f"{method} replicates", {"Replicate weights": method}, notes=self.notes)


class _HalfSamples(SurveyReplicates):
    """A survey's jackknife replicates, combined. `rscales` are their whole multipliers."""

    @cached_property
    def multipliers(self) -> Array:
        return self.rscales

    @property
    def leaves_out(self) -> bool:
        return False

    def describe(self, units: str) -> str:
        return f"half-samples of the replicate weights ({self.option.method})"
