"""Resampling within strata.

Stratum h has n_h sampling units, drawn with replacement. For a total of the units' values z, both
schemes here give the design's variance

    sum_h n_h / (n_h - 1) sum_i (z_hi - mean z_h)^2

(Rao and Wu, 1988; Wolter, 2007, chapter 4). A stratum with one unit has no such term. The choices
for it have the names and the meanings of `survey.lonely.psu` in R's survey:

    "certainty", "remove"   it adds nothing;
    "adjust"                it adds z^2, its squared deviation from the whole sample's mean score;
    "average"               it adds the mean of the other strata's terms.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from stmediation.arrays import Array
from stmediation.data import columns as cols
from stmediation.errors import MediationError, listing
from stmediation.identification.dataset import Dataset
from stmediation.inference.schemes import (
    MOST_LEFT_OUT,
    Description,
    FixedReplicates,
    Scheme,
    stream,
)

LONELY_CHOICES = {
    "fail": "is refused",
    "certainty": "adds nothing to the variance",
    "remove": "adds nothing to the variance",
    "adjust": "is measured against the whole sample's mean",
    "average": "adds the other strata's average to the variance",
}


@dataclass(frozen=True, eq=False)
class Strata:
    """The design's units, listed stratum by stratum. Some may have no row in the sample."""

    name: str
    sizes: Array  # the number of units in each stratum
    in_sample: Array  # for each of the sample's rows or clusters, its place in that list
    lonely_psu: str

    def without_data(self) -> "Strata":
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
        """The factor on the variance by which the other strata stand in for the lonely ones."""
        if self.lonely_psu != "average":
            return 1.0
        return len(self.sizes) / int((self.sizes > 1).sum())

    @property
    def df(self) -> int:
        """The units less the strata."""
        return int((self.sizes - 1).sum())

    def description(self, name: str) -> Description:
        """The description of the scheme of this name, within these strata."""
        notes: tuple[str, ...] = ()
        if self.is_lonely.any():
            notes = (
                f"There is only one sampling unit in {self.is_lonely.sum():,} of the strata. Under "
                f"lonely_psu={self.lonely_psu!r} each {LONELY_CHOICES[self.lonely_psu]}.",
            )
        return Description(name, {"Strata": self.name}, {"No. strata": len(self.sizes)}, notes)


@dataclass(frozen=True)
class RaoWu(Scheme):
    """Draws n - 1 of each stratum's n units, and scales their weights by n / (n - 1)."""

    count: int
    seed: int
    strata: Strata
    plain = False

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
    def description(self) -> Description:
        return self.strata.description("stratified bootstrap")


@dataclass(frozen=True)
class StratifiedJackknife(FixedReplicates):
    """Leaves out each unit in turn, and scales the rest of its stratum by n / (n - 1)."""

    count: int
    strata: Strata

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
    def description(self) -> Description:
        return self.strata.description("jackknife")


def read_strata(dataset: Dataset, lonely_psu: str) -> Strata:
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
    return Strata(str(column.name), sizes, _places(stratum_of_unit, sizes), lonely_psu)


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
    """Each sampled unit's place in the list of all the units. They come first in their strata."""
    unsampled = sizes - np.bincount(stratum_of_unit)
    unsampled_before = unsampled.cumsum() - unsampled
    order = np.argsort(stratum_of_unit, kind="stable")
    places = np.empty(len(order), dtype=np.intp)
    places[order] = np.arange(len(order)) + unsampled_before[stratum_of_unit[order]]
    return places
