"""The schemes of a survey: strata, and the replicate weights that come with the data."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase
from functools import cached_property
from typing import Any

import numpy as np

from stmediation.arrays import TINY, Array
from stmediation.data import columns as cols
from stmediation.data.dataset import Dataset
from stmediation.data.sample import Sample
from stmediation.errors import MediationError, check_between, check_choice, listing, warn
from stmediation.inference.schemes import MOST_LEFT_OUT, Jackknife, Scheme, stream

METHODS = ("sdr", "brr", "fay", "jk1", "bootstrap")
_SLIGHT = 0.02  # of a replicate's weight: more of it negative could not be taken as zero
_TIMES = 2.5  # calibration and finite populations change a total or a variance by less than this
_ASTRAY = 0.15  # how far a row's replicate weights may average from its weight, beyond chance


@dataclass(frozen=True, eq=False)
class Strata:
    """The units that were drawn at the first stage, including those with no row in the sample."""

    name: str
    sizes: Array  # the units in each stratum
    slots: Array  # for each of the sample's rows or clusters, its place when all go by stratum

    @cached_property
    def of_slot(self) -> Array:
        return np.arange(len(self.sizes)).repeat(self.sizes)

    @property
    def df(self) -> int:
        return int((self.sizes - 1).sum())


@dataclass(frozen=True)
class RaoWu(Scheme):
    """Draws n - 1 of each stratum's n units, and scales them by n / (n - 1) (Rao and Wu, 1988)."""

    count: int
    seed: int
    strata: Strata
    plain = False

    @property
    def df(self) -> float:
        return self.strata.df

    def factors(self, replicate: int, size: int) -> Array:
        n, of_slot = self.strata.sizes, self.strata.of_slot
        drawn = (n.cumsum() - n).repeat(n - 1) + stream(self.seed, replicate).integers(
            n.repeat(n - 1)
        )
        factors = np.bincount(drawn, minlength=len(of_slot)) * (n / (n - 1))[of_slot]
        return np.asarray(factors[self.strata.slots])

    def leaving_out(self, size: int, seed: int) -> Scheme:
        few = len(self.strata.of_slot) <= MOST_LEFT_OUT
        whole = StratifiedJackknife(len(self.strata.of_slot), seed, self.strata)
        return whole if few else super().leaving_out(size, seed)

    def describe(self, drawn: str) -> str:
        return f"Rao-Wu resamples of {drawn} within strata of {self.strata.name}"


@dataclass(frozen=True)
class StratifiedJackknife(Jackknife):
    """Leaves out each unit in turn, and scales up the rest of its stratum."""

    strata: Strata

    @property
    def df(self) -> float:
        return self.strata.df

    def factors(self, replicate: int, size: int) -> Array:
        slots, stratum = self.strata.slots, self.strata.of_slot[replicate]
        n = self.strata.sizes[stratum]
        return np.where(
            self.strata.of_slot[slots] == stratum, (slots != replicate) * n / (n - 1), 1
        )

    def leaving_out(self, size: int, seed: int) -> Scheme:
        return self

    def describe(self, drawn: str) -> str:
        return f"{super().describe(drawn)} within strata of {self.strata.name}"

    def variance_factor(self, replicates: int) -> float:
        return self.df / replicates

    def covariance(self, draws: Array, which: Array, point: Array) -> Array:
        stratum, gaps = self.strata.of_slot[which], draws - point
        n = self.strata.sizes[stratum]
        return np.asarray((gaps.T * (n - 1) / n) @ gaps * self.count / len(which))


def read_strata(dataset: Dataset) -> Strata:
    """From every row of the frame, so that a subpopulation has the variance of the whole design."""
    sample, given = dataset.sample, dataset.selection
    assert given.strata is not None
    known, position = ~cols.is_missing(given.strata), sample.everyone.position
    stratum, levels = cols.factorize(given.strata)
    unit = np.arange(len(known))
    if given.cluster is not None:
        known, unit = known & ~cols.is_missing(given.cluster), cols.factorize(given.cluster)[0]
    elif (
        sample.clusters is not None
    ):  # the small levels of a fixed effect, which only these rows have
        known, unit[position] = np.isin(unit, position), sample.clusters
    first = (
        position
        if sample.clusters is None
        else position[np.unique(sample.clusters, return_index=True)[1]]
    )
    used, own = np.unique(stratum[first], return_inverse=True)
    sizes = np.bincount(stratum[known][np.unique(unit[known], return_index=True)[1]])[used]
    if (sizes == 1).any():
        kind = "row" if sample.clusters is None else f"cluster of {sample.cluster_name!r}"
        raise MediationError(
            f"The stratum {listing(levels[k] for k in used[sizes == 1])} of {given.strata.name!r} "
            f"has only one {kind}, so its variance cannot be estimated. Merge it with a similar "
            "stratum. If that cluster was certain to be drawn, give its rows or second-stage units "
            "their own cluster codes. And pass the whole survey, with weight zero for the rows "
            "outside your subpopulation."
        )
    order, counts = np.argsort(own, kind="stable"), np.bincount(own)
    slots = np.empty(len(own), dtype=np.intp)
    slots[order] = np.arange(len(own)) + ((sizes - counts).cumsum() - (sizes - counts))[own[order]]
    return Strata(str(given.strata.name), sizes, slots)


@dataclass(frozen=True)
class ReplicateWeights:
    """A survey's own replicate weights, for ``fit(replicates=)``.

    They are whole weights, on the scale of the model's ``weights``. Negative ones count as zero.

    Parameters
    ----------
    columns : list of str, or str
        Their columns, or a pattern such as ``"repwtp*"``.
    method : {"sdr", "brr", "fay", "jk1", "bootstrap"}
        How they were made: by successive differences as in the ACS and the CPS, by balanced
        half-samples, by Fay's variant of those, by leaving out one cluster, or by resampling.
    rho : float, optional
        For "fay": the factor on the half that is left out, such as 0.5.
    """

    columns: Sequence[str] | str
    method: str
    rho: float | None = None

    def __post_init__(self) -> None:
        check_choice("method", self.method, METHODS)
        if self.method == "fay":
            check_between("rho", self.rho, 0, 1)
        elif self.rho is not None:
            raise MediationError(f"rho is for method='fay', not {self.method!r}. Leave it out.")


@dataclass(frozen=True, eq=False)
class Given(Scheme):
    """`table` is (replicates, rows) of factors."""

    count: int
    table: Array
    option: ReplicateWeights
    negative: int  # weights that were taken as zero
    plain, percentiles, whole = False, False, True

    @property
    def df(self) -> float:
        return len(self.table) - 1

    def factors(self, replicate: int, size: int) -> Array:
        return np.asarray(self.table[replicate])

    def variance_factor(self, replicates: int) -> float:
        total, method = len(self.table), self.option.method
        scale = {"sdr": 4, "jk1": total - 1, "bootstrap": total / (total - 1)}.get(method, 1)
        return scale / (1 - (self.option.rho or 0)) ** 2 / replicates

    @property
    def leaves_out(self) -> bool:
        return self.option.method == "jk1"

    def centre(self, draws: Array, point: Array) -> Array:
        """The Census Bureau's formula is about the estimate. The others are as in R's survey."""
        return point if self.option.method == "sdr" else super().centre(draws, point)

    def describe(self, drawn: str) -> str:
        rho = f", rho = {self.option.rho:g}" if self.option.rho else ""
        return f"replicate weights ({self.option.method}{rho})"


def read_replicates(option: Any, dataset: Dataset) -> Given:
    if not isinstance(option, ReplicateWeights):
        raise MediationError(
            "replicates must be stm.ReplicateWeights(columns, method); got "
            f"{type(option).__name__}."
        )
    frame, rows, weights = (
        dataset.frame,
        dataset.sample.everyone.position,
        dataset.selection.weights,
    )
    names = list(dict.fromkeys(option.columns))
    if isinstance(option.columns, str):
        # "pwgtp*" also matches the weight itself.
        names = [
            c
            for c in frame.columns
            if fnmatchcase(c, option.columns) and (weights is None or c != weights.name)
        ]
    if len(names) < 2:
        raise MediationError(
            f"{option.columns!r} names {len(names)} of the data's columns, and replicate weights "
            f"are many. The columns are {listing(frame.columns, 12)}."
        )
    table = np.array([_numbers(frame[name].take(rows), name) for name in names])
    table /= 1.0 if weights is None else _numbers(weights.take(rows), "weights")
    lost = (
        np.minimum(table, 0)
        @ dataset.sample.weights
        / (np.abs(table) @ dataset.sample.weights + TINY)
    )
    if -lost.min() > _SLIGHT:
        raise MediationError(
            f"The replicate weight {names[lost.argmin()]!r} has {-lost.min():.0%} of its mass "
            "negative, which is too much to take as zero. Check that it is a weight, and its codes "
            "for missing values."
        )
    negative, table = int((table < 0).sum()), table.clip(min=0)
    table /= table.mean() or 1
    chance = 1.5 * table.std(axis=0).mean() / math.sqrt(len(table))
    chance *= option.method == "bootstrap"  # the other methods are balanced
    if np.abs(table.mean(axis=0) - 1).mean() > _ASTRAY + chance:
        raise MediationError(
            "The replicate weights do not average to the rows' weights. Pass the full-sample "
            "weight as weights= to Mediation, and if the replicates are factors, multiply them by "
            "it."
        )
    scheme = Given(len(table), table, option, negative)
    _check_given(scheme, names, dataset.sample)
    return scheme


def _check_given(scheme: Given, names: list[str], sample: Sample) -> None:
    """Under every method a replicate's factors average one, and so does a row's variance."""
    for level, rows in sample.rows.items():
        if not (held := scheme.table[:, rows].any(axis=1)).all():
            raise MediationError(
                f"The replicate weight {names[held.argmin()]!r} is zero in all of "
                f"{sample.treatment.describe(level)}, which lies in too few clusters for its sampling error "
                "to be estimated. Compare a wider group."
            )
    means = scheme.table @ sample.weights / sample.weights.sum()
    if len(stray := np.flatnonzero(np.abs(np.log(means)) > np.log(_TIMES))):
        warn(
            f"The column {names[stray[0]]!r} adds up to {means[stray[0]]:.2g} times the other "
            "replicate weights. If it is not one of them, list the columns."
        )
    variance = scheme.table.var(axis=0).mean() * scheme.variance_factor(1)
    if not 1 / _TIMES < variance < _TIMES:
        warn(
            f"The replicate weights vary {variance:.2g} times as much as {scheme.describe('')} "
            "should, so the standard errors may be far off. Check the method, and rho, in the "
            "survey's guide."
        )


def _numbers(series: Any, name: str) -> Array:
    missing = cols.is_missing(series)
    if missing.any() or (values := cols.as_numbers(series, name)) is None:
        problem = (
            f"is missing in {missing.sum():,} rows of the fit" if missing.any() else "holds text"
        )
        raise MediationError(f"The replicate weight {name!r} {problem}. Give each row a number.")
    return values
