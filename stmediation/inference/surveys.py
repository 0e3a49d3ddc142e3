"""The variance under a survey's design: from its strata, or from its own replicate weights.

Stratum h has n_h sampling units, drawn with replacement. For a total of the units' values z, the
Rao-Wu bootstrap and the stratified jackknife both give the design's variance

    sum_h n_h / (n_h - 1) sum_i (z_hi - mean z_h)^2

(Rao and Wu, 1988; Wolter, 2007, chapter 4).

With t_r the estimate under the r-th of R sets of replicate weights, the variance is

    scale * sum_r rscales_r (t_r - centre)^2,

as in `svrepdesign` of R's survey. Each method has its own scale (Wolter, 2007; Judkins, 1990).
"""

import math
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from fnmatch import fnmatchcase
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg

from stmediation.arrays import TINY, Array, evenly_spaced
from stmediation.data import columns as cols
from stmediation.errors import MediationError, check_between, check_choice, listing
from stmediation.identification.dataset import Dataset
from stmediation.inference.schemes import (
    MOST_LEFT_OUT,
    FixedReplicates,
    Scheme,
    SchemeDescription,
    stream,
)
from stmediation.warning import DesignWarning, warn

METHODS = ("sdr", "brr", "fay", "jk1", "jk2", "jkn", "bootstrap", "other")
LONELY_CHOICES = {
    "fail": "is refused",
    "certainty": "adds nothing to the variance",
    "remove": "adds nothing to the variance",
    "adjust": "is measured against the whole sample's mean",
    "average": "adds the other strata's average to the variance",
}
_MOST_MISMATCH = 1.1  # of the variance. Less moves an error by under 5%, as calibration may


# Strata


@dataclass(frozen=True, eq=False)
class SurveyStrata:
    """The survey's sampling units, listed stratum by stratum. Some may have no row in the sample.

    `lonely_psu` says what a stratum with one unit adds to the variance. The choices are those of
    `survey.lonely.psu` in R's survey:

        "certainty", "remove"   it adds nothing;
        "adjust"                it adds z^2, its squared deviation from the sample's mean score;
        "average"               it adds the mean of the other strata's terms.
    """

    name: str
    sizes: Array  # the number of units in each stratum
    in_sample: Array  # for each of the sample's rows or clusters, its place in that list
    lonely_psu: str

    def without_data(self) -> "SurveyStrata":
        return replace(self, in_sample=np.empty(0, dtype=np.intp))

    @cached_property
    def stratum(self) -> Array:
        """The stratum of each unit."""
        return np.arange(len(self.sizes)).repeat(self.sizes)

    @cached_property
    def is_lonely(self) -> Array:
        """Whether each unit is the only one of its stratum."""
        return np.asarray(self.sizes[self.stratum] == 1)

    @cached_property
    def varying(self) -> Array:
        """The units whose weights vary over the replicates."""
        return np.flatnonzero(~self.is_lonely | (self.lonely_psu == "adjust"))

    @property
    def inflation(self) -> float:
        """The factor on the variance that gives each lonely stratum the others' average."""
        if self.lonely_psu != "average":
            return 1.0
        return len(self.sizes) / int((self.sizes > 1).sum())

    @property
    def df(self) -> int:
        """The design degrees of freedom: the number of units less the number of strata."""
        return int((self.sizes - 1).sum())

    def description(self, name: str) -> SchemeDescription:
        """The description of the scheme of this name, within these strata."""
        notes: tuple[str, ...] = ()
        if self.is_lonely.any():
            notes = (
                f"There is only one sampling unit in {self.is_lonely.sum():,} of the strata. Under "
                f"lonely_psu={self.lonely_psu!r} each {LONELY_CHOICES[self.lonely_psu]}.",
            )
        return SchemeDescription(
            name, {"Strata": self.name}, {"No. strata": len(self.sizes)}, notes
        )


@dataclass(frozen=True)
class RaoWuBootstrap(Scheme):
    """Draws n - 1 of each stratum's n units, and scales their weights by n / (n - 1)."""

    count: int
    seed: int
    strata: SurveyStrata
    matches_sandwich = False

    def factors(self, replicate: int, size: int) -> Array:
        strata, sizes = self.strata, self.strata.sizes
        rng = stream(self.seed, replicate)
        first_unit = sizes.cumsum() - sizes
        drawn = first_unit.repeat(sizes - 1) + rng.integers(sizes.repeat(sizes - 1))
        times_drawn = np.bincount(drawn, minlength=len(strata.stratum))
        rescaling = sizes / np.maximum(sizes - 1, 1)
        factors = times_drawn * rescaling[strata.stratum]

        if strata.lonely_psu == "adjust":  # 0 or 2, which has mean 1 and variance 1
            factors[strata.is_lonely] = 2 * rng.integers(2, size=strata.is_lonely.sum())
        else:
            factors[strata.is_lonely] = 1
        return np.asarray(factors[strata.in_sample])

    def without_data(self) -> Scheme:
        return replace(self, strata=self.strata.without_data())

    def finish(self, values: Array, point: Array, size: int) -> Array:
        if self.strata.inflation == 1:
            return values
        return np.asarray(point + (values - point) * np.sqrt(self.strata.inflation))

    @property
    def df(self) -> float:
        return self.strata.df

    def leaving_out(self, size: int, seed: int) -> Scheme:
        if self.why_no_jackknife:
            return super().leaving_out(size, seed)  # which is good enough for BCa's acceleration
        return StratifiedJackknife(len(self.strata.varying), self.strata)

    @property
    def why_no_jackknife(self) -> str:
        if len(self.strata.varying) <= MOST_LEFT_OUT:
            return ""
        return "The jackknife is for few clusters, and these strata hold many."

    def describe(self, units: str) -> str:
        return f"Rao-Wu resamples of {units} within strata of {self.strata.name}"

    @property
    def description(self) -> SchemeDescription:
        return self.strata.description("stratified bootstrap")


@dataclass(frozen=True)
class StratifiedJackknife(FixedReplicates):
    """Leaves out each unit in turn, and scales the rest of its stratum by n / (n - 1)."""

    count: int
    strata: SurveyStrata

    def factors(self, replicate: int, size: int) -> Array:
        strata = self.strata
        left_out = strata.varying[replicate]
        stratum = strata.stratum[left_out]
        n = strata.sizes[stratum]
        factors = np.where(strata.stratum == stratum, n / max(n - 1, 1), 1.0)
        factors[left_out] = 0
        return np.asarray(factors[strata.in_sample])

    def without_data(self) -> Scheme:
        return replace(self, strata=self.strata.without_data())

    @cached_property
    def multipliers(self) -> Array:
        strata = self.strata
        n = strata.sizes[strata.stratum[strata.varying]]
        return np.where(n > 1, (n - 1) / n, 1.0) * strata.inflation

    @property
    def about_estimate(self) -> bool:
        return True

    @property
    def df(self) -> float:
        return self.strata.df

    @property
    def leaves_out(self) -> bool:
        return True

    def leaving_out(self, size: int, seed: int) -> Scheme:
        return self

    def describe(self, units: str) -> str:
        return f"jackknife replicates of {units} within strata of {self.strata.name}"

    @property
    def description(self) -> SchemeDescription:
        return self.strata.description("jackknife")


def read_strata(dataset: Dataset, lonely_psu: str) -> SurveyStrata:
    """The strata that have rows in the sample.

    Their units are counted over the whole frame, so that a subpopulation has the design's variance.
    """
    sample, column = dataset.sample, dataset.selection.strata
    assert column is not None
    stratum_of_row, labels = cols.factorize(column)
    unit_of_row = np.where(cols.is_missing(column), -1, _unit_of_each_row(dataset))
    units, first_rows = np.unique(unit_of_row, return_index=True)
    all_sizes = np.bincount(stratum_of_row[first_rows[units >= 0]])

    sampled_rows = sample.everyone.position  # then one of them for each of the sample's units
    if sample.clusters is not None:
        sampled_rows = sampled_rows[np.unique(sample.clusters, return_index=True)[1]]
    used, stratum_of_unit = np.unique(stratum_of_row[sampled_rows], return_inverse=True)
    sizes = all_sizes[used]

    unit = "row" if sample.clusters is None else f"cluster of {sample.cluster_name!r}"
    if (sizes == 1).all():
        raise MediationError(
            f"Every stratum of {column.name!r} has only one {unit}, so no variance can be "
            "estimated. Merge similar strata, or leave out strata=."
        )
    if (sizes == 1).any() and lonely_psu == "fail":
        raise MediationError(
            f"The stratum {listing(labels[k] for k in used[sizes == 1])} of {column.name!r} has "
            f"only one {unit}, so its variance cannot be estimated. Merge it with a similar "
            "stratum, or pass lonely_psu='certainty' if it was certain to be drawn, and 'adjust' "
            "or 'average' if not. For a subpopulation pass the whole survey, with weight zero for "
            "the rows outside it."
        )
    return SurveyStrata(str(column.name), sizes, _places(stratum_of_unit, sizes), lonely_psu)


def _unit_of_each_row(dataset: Dataset) -> Array:
    """A code for the sampling unit of each row of the frame, or -1 where it is unknown."""
    sample, cluster = dataset.sample, dataset.selection.cluster
    if cluster is not None:
        return np.where(cols.is_missing(cluster), -1, cols.factorize(cluster)[0])
    if sample.clusters is None:
        return np.arange(len(dataset.frame))
    units = np.full(len(dataset.frame), -1)  # a fixed effect has levels only in the sample's rows
    units[sample.everyone.position] = sample.clusters
    return units


def _places(stratum_of_unit: Array, sizes: Array) -> Array:
    """Each sampled unit's position among all the units. A stratum lists its sampled ones first."""
    unsampled = sizes - np.bincount(stratum_of_unit)
    unsampled_before = unsampled.cumsum() - unsampled
    order = np.argsort(stratum_of_unit, kind="stable")
    places = np.empty(len(order), dtype=np.intp)
    places[order] = np.arange(len(order)) + unsampled_before[stratum_of_unit[order]]
    return places


# Replicate weights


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


def _overall_scale(option: ReplicateWeights, count: int) -> float:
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
        return _overall_scale(self.option, len(self.table)) * self.rscales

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
        """Half-samples with the same variance, if the replicates are a jackknife's.

        A jackknife's replicates are tiny changes of the weights, and its variance magnifies
        whatever is not smooth in them, such as a quantile or the breaking of ties. For those the
        replicates are combined. With f_r their factors, m_r their multipliers and h a Hadamard
        matrix of order H,

            1 + c sum_r h_sr sqrt(m_r) (f_r - 1),    s = 1, ..., H,

        are half-samples of Fay's kind. With the multiplier 1 / (H c^2) they give any total the
        jackknife's own variance, since the columns of h are orthogonal.
        """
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
    def description(self) -> SchemeDescription:
        method = self.option.method
        return SchemeDescription(
            f"{method} replicates", {"Replicate weights": method}, notes=self.notes
        )


class _HalfSamples(SurveyReplicates):
    """A survey's jackknife replicates, as half-samples. `rscales` include the overall scale."""

    @cached_property
    def multipliers(self) -> Array:
        return self.rscales

    @property
    def leaves_out(self) -> bool:
        return False

    def describe(self, units: str) -> str:
        return f"half-samples of the replicate weights ({self.option.method})"


# Reading replicate weights from the frame


def read_replicates(option: Any, dataset: Dataset) -> SurveyReplicates:
    """The scheme of these replicate weights, on the sample's rows. Doubts are warned of."""
    if not isinstance(option, ReplicateWeights):
        raise MediationError(
            "replicates must be stm.ReplicateWeights(columns, method); got "
            f"{type(option).__name__}."
        )
    names, notes = _replicate_names(option, dataset)
    factors = np.array([_in_sample(dataset.frame[name], dataset) for name in names])
    factors /= _main_weights(dataset)

    negative = int((factors < 0).sum())
    if negative:
        _check_little_is_negative(factors, names, dataset.sample.weights)
        notes.append(f"{negative:,} negative replicate weights are taken as zero.")
    df = _rank(factors) - 1 if option.df is None else option.df
    factors = factors.clip(min=0)
    factors /= factors.mean() or 1
    _check_factors(factors, names, option, dataset)
    if df <= 0:
        raise MediationError(
            f"The replicate weights {listing(names, 3)} are all the same, so they show no sampling "
            "error. Check the columns."
        )

    scheme = SurveyReplicates(len(names), option, factors, _rscales(option, names, dataset), df)
    problems = list(_check_method(scheme, names, dataset.sample.weights))
    warn(*problems)
    return replace(scheme, notes=(*notes, *(each.findings[0] for each in problems)))


def _replicate_names(option: ReplicateWeights, dataset: Dataset) -> tuple[list[str], list[str]]:
    """The replicates' columns, and notes on any others that a pattern matched."""
    columns, main = dataset.frame.columns, dataset.selection.weights
    if isinstance(option.columns, str):
        matched = [name for name in columns if fnmatchcase(name, option.columns)]
        matched = [name for name in matched if main is None or name != main.name]
        others = _not_replicates(matched, option.method, dataset)
        others |= _outside_the_series(option.columns, [x for x in matched if x not in others])
    elif isinstance(option.columns, Iterable):
        matched = [str(name) for name in option.columns]
        others = _not_replicates(matched, option.method, dataset)
        for name, reason in others.items():
            raise MediationError(
                f"{name!r} is listed among the replicate weights, but it {reason}. Leave it out."
            )
    else:
        raise MediationError(
            "The columns of ReplicateWeights must be a list of names, or a pattern such as "
            f"'repwt*'; got {option.columns!r}."
        )

    names = [name for name in dict.fromkeys(matched) if name not in others]
    if len(names) < 2:
        raise MediationError(
            f"{option.columns!r} names {len(names)} of the data's columns, and replicate weights "
            f"are many. The columns are {listing(columns, 12)}."
        )
    notes = [
        f"{name!r} is not taken as a replicate weight, because it {reason}."
        for name, reason in others.items()
    ]
    return names, notes


def _series_of(names: list[str]) -> dict[str, list[str]]:
    """The series among these names: two or more that differ only in their numbers."""
    by_stem: dict[str, list[str]] = {}
    for name in names:
        by_stem.setdefault(re.sub(r"\d+", "#", name), []).append(name)
    return {stem: members for stem, members in by_stem.items() if len(members) > 1}


def _not_replicates(names: list[str], method: str, dataset: Dataset) -> dict[str, str]:
    """The flags and the copies of the main weight among these columns, each with its reason.

    A true replicate can equal the main weight, so a column's name must stand out too: it has no
    number, or the number 0.
    """
    numbered = {name for members in _series_of(names).values() for name in members}
    # Balanced replicates come in multiples of four, which tells whether they are numbered from 0.
    starts_at_zero = method in ("sdr", "brr", "fay") and len(numbered) % 4 == 0
    found = {}
    for name in names if numbered else []:
        is_zeroth = re.fullmatch(r"\D*0+", name) is not None and not starts_at_zero
        if name in numbered and not is_zeroth:
            continue
        column = dataset.frame[name].take(dataset.sample.everyone.position)
        if name not in numbered and column.nunique() <= 2 and _is_flag(column):
            found[name] = "is a flag"
        elif cols.holds_numbers(column):
            factors = column.to_numpy(dtype=float, na_value=np.nan) / _main_weights(dataset)
            if np.allclose(factors, factors[0], rtol=1e-5, atol=0):
                found[name] = "is the main weight"
    return found


def _is_flag(column: pd.Series) -> bool:
    """Whether a column of one or two values holds labels, or nothing but 0 and 1."""
    return not cols.holds_numbers(column) or bool(column.dropna().astype(float).isin([0, 1]).all())


def _outside_the_series(pattern: str, names: list[str]) -> dict[str, str]:
    """The names that a pattern matched beside one numbered series, each with its reason."""
    series = list(_series_of(names).values())
    if len(series) > 1:
        raise MediationError(
            f"{pattern!r} matches several series of columns, which start with "
            f"{listing(members[0] for members in series)}. Narrow the pattern to one of them, as "
            "in 'repwt[0-9]*', or list the columns."
        )
    if not series:
        return {}
    strays = [name for name in names if name not in series[0]]
    if strays:
        warn(
            DesignWarning(
                f"{pattern!r} also matches {listing(strays, 4)}, which is not numbered as "
                f"{series[0][0]!r} is, and so is left out.",
                "To take it as a replicate, list the columns.",
                variables=strays,
            )
        )
    return dict.fromkeys(strays, "is not numbered as the others are")


def _in_sample(column: pd.Series, dataset: Dataset) -> Array:
    """A column of weights as numbers, in the sample's rows."""
    name, column = str(column.name), column.take(dataset.sample.everyone.position)
    missing = int(cols.is_missing(column).sum())
    values = None if missing else cols.as_numbers(column, name)
    if values is None:
        problem = f"is missing in {missing:,} rows of the fit" if missing else "holds text"
        raise MediationError(f"The replicate weight {name!r} {problem}. Give each row a number.")
    return values


def _main_weights(dataset: Dataset) -> Array:
    """The sample's weights, on the scale that they have in the frame."""
    column = dataset.selection.weights
    return np.ones(dataset.sample.nobs) if column is None else _in_sample(column, dataset)


def _rank(factors: Array) -> int:
    """The numerical rank, to the relative tolerance of 1e-5 that R's survey takes."""
    squared_singular_values = np.linalg.eigvalsh(factors @ factors.T)
    return int((squared_singular_values > 1e-10 * squared_singular_values.max()).sum())


def _check_little_is_negative(factors: Array, names: list[str], weights: Array) -> None:
    """The ACS has a few negative weights. Over 2% of a replicate could not be taken as zero."""
    negative_share = np.maximum(-factors, 0) @ weights / (np.abs(factors) @ weights + TINY)
    if negative_share.max() > 0.02:
        raise MediationError(
            f"The replicate weight {names[negative_share.argmax()]!r} has "
            f"{negative_share.max():.0%} of its mass negative, which is too much to take as zero. "
            "Check that it is a weight, and its codes for missing values."
        )


def _check_factors(
    factors: Array, names: list[str], option: ReplicateWeights, dataset: Dataset
) -> None:
    """Refuse factors that do not average one in each row, or that wipe out a group."""
    allowed = 0.15  # calibration moves a row's average by less
    if option.method in ("bootstrap", "jk2", "other"):  # not balanced, so chance moves it too
        allowed += 1.5 * factors.std(axis=0).mean() / np.sqrt(len(factors))
    if np.abs(factors.mean(axis=0) - 1).mean() > allowed:
        raise MediationError(
            "The replicate weights do not average to the rows' weights. Pass the full-sample "
            "weight as weights= to Mediation, and if the replicates are factors, multiply them by "
            "it."
        )
    sample = dataset.sample
    for level, rows in sample.rows.items():
        has_group = factors[:, rows].any(axis=1)
        if not has_group.all():
            raise MediationError(
                f"The replicate weight {names[has_group.argmin()]!r} is zero in all of "
                f"{sample.treatment.describe(level)}, which lies in too few clusters for its "
                "sampling error to be estimated. Compare a wider group."
            )


def _rscales(option: ReplicateWeights, names: list[str], dataset: Dataset) -> Array:
    """Each replicate's own multiplier, (replicates,)."""
    if option.rscales is not None:
        given = np.array(option.rscales, dtype=float)
        if given.size not in (1, len(names)):
            raise MediationError(
                f"rscales has {given.size:,} values, and there are {len(names):,} replicate "
                "weights. Give one for each, or one for all."
            )
        return np.full(len(names), given)
    if option.method != "jkn":
        return np.ones(len(names))

    # The whole frame is read, since a subpopulation may lack some of a stratum's clusters.
    columns = [pd.to_numeric(dataset.frame[name], errors="coerce") for name in names]
    weights = np.array([column.to_numpy(dtype=float, na_value=np.nan) for column in columns])
    found = _jackknife_rscales(weights[:, weights.sum(axis=0) > 0])
    if found is None:
        raise MediationError(
            "method='jkn' needs rscales=, because these weights do not show the size of each "
            "replicate's stratum. Pass (n - 1) / n for each replicate, where its stratum has n "
            "clusters, or the coefficients in the survey's guide."
        )
    return found


# Checking them against the method that the user named


def _variance_ratio(factors: Array, multipliers: Array) -> float:
    """The variance that these factors (replicates, rows) give a total, over the true one.

    Let f_ri be the factor on row i's weight in replicate r, and m_r that replicate's multiplier. A
    row that was drawn by chance must add its own squared value to the variance of a total, so under
    every method

        sum_r m_r (f_ri - 1)^2 = 1.

    A wrong method misses this by about the factor by which it misses the variance. The ratio is the
    median of that sum, over the rows whose factors vary.
    """
    deviations = factors - np.median(factors.mean(axis=0))
    sums = multipliers @ deviations**2
    varies = np.ptp(factors, axis=0) > 0.01  # a stratum that was certain to be drawn does not
    return float(np.median(sums[varies] if varies.any() else sums))


def _jackknife_rscales(weights: Array) -> Array | None:
    """Each replicate's (n - 1) / n, if the weights (replicates, rows) are a plain jackknife's.

    Such a replicate has the factor 0 in one cluster, n / (n - 1) in the rest of its stratum, and 1
    elsewhere. Returns None for any other weights, such as those that were calibrated afterwards.
    """
    factors = weights / weights.mean(axis=0)
    rscales = np.empty(len(factors))
    for replicate, own in enumerate(factors):
        raised = own[own > (1 + own.max()) / 2]
        if not len(raised):
            return None
        factor = np.median(raised)
        distance = np.abs(own[:, None] - [0, 1, factor]).min(axis=1)
        if np.mean(distance > 0.1 * (factor - 1)) > 0.02:  # rounding may take a few further
            return None
        rscales[replicate] = 1 / factor
    return rscales if abs(_variance_ratio(factors, rscales) - 1) < 0.05 else None


def _check_method(
    scheme: SurveyReplicates, names: list[str], weights: Array
) -> Iterator[DesignWarning]:
    """Warn of a column that is no replicate, and refuse a method that the weights contradict."""
    totals = scheme.table @ weights / weights.sum()
    astray = np.flatnonzero(np.abs(np.log(totals)) > np.log(2.5))  # more than half a sample does
    if len(astray):
        yield DesignWarning(
            f"The column {names[astray[0]]!r} adds up to {totals[astray[0]]:.2g} times the other "
            "replicate weights.",
            "If it is not one of them, list the columns.",
            variables=[names[k] for k in astray],
        )
    if scheme.option.scale is not None or scheme.option.rscales is not None:
        return  # the user's multipliers may hold a correction that the weights do not show

    factors = scheme.table[:, evenly_spaced(len(weights), 20_000)]  # enough to show their pattern
    ratio = _variance_ratio(factors, scheme.multipliers)
    advice = _advice(scheme, factors, ratio)
    if not advice:
        return
    problem = (
        f"The replicate weights vary {ratio:.3g} times as much as {scheme.describe('')} should, so "
        f"the standard errors would be {np.sqrt(ratio):.3g} times what is right."
    )
    if not 1 / _MOST_MISMATCH < ratio < _MOST_MISMATCH:
        raise MediationError(
            f"{problem} {advice} If the survey's guide has its own multiplier, pass that as scale=."
        )
    yield DesignWarning(problem, advice, ratio=float(np.sqrt(ratio)))


def _advice(scheme: SurveyReplicates, factors: Array, ratio: float) -> str:
    """What the weights look like, if it is not their method. Otherwise "".

    Calibration adds to the factors' variance, by up to half. So a smaller mismatch counts only
    where the weights have the plain pattern of another method.
    """
    method, mismatch = scheme.option.method, max(ratio, 1 / max(ratio, 1e-12))
    if mismatch < 1.02:
        return ""

    rscales = _jackknife_rscales(factors)
    if rscales is not None and method != "jkn":
        if np.allclose(rscales, 1 - 1 / len(factors), atol=1e-3):
            return "" if method == "jk1" else "Each leaves out one cluster: use method='jk1'."
        return "Each changes one stratum alone, as a stratified jackknife's do: use method='jkn'."

    # Half-samples put every factor at the same distance from one, which is 1 - rho.
    near, typical, far = np.quantile(np.abs(factors - 1), [0.25, 0.5, 0.75])
    is_balanced = abs(np.mean(factors > 1) - 0.5) < 0.1
    if is_balanced and far - near < 0.3 * typical:
        rho, noise = 1 - typical, 0.02 + (far - near) / 4
        if rho < noise and method not in ("brr", "bootstrap"):
            return "Their factors are 0 and 2: use method='brr'."
        if rho >= noise and abs(rho - (scheme.option.rho or 0)) > noise:
            return (
                f"Their factors are about {rho:.2f} and {2 - rho:.2f}, as Fay's are: use "
                f"method='fay' with rho={rho:.2g}."
            )

    if method == "jk1" and ratio > 1.3 and np.mean(factors > 1.2) >= np.mean(factors < 0.2) / 2:
        return "They look like a stratified jackknife's: use method='jkn', with its rscales."
    if mismatch > 1.6:
        return "Check the method, and rho, in the survey's guide."
    return ""
