"""The law of counts, ordered labels, heaps and point masses: their frequencies, tilted.

    P(v | parents)  proportional to  f(v) exp(sum over r of index_r(parents) h_r(v)).

The first statistic h is the value itself. Alone it gives the semiparametric GLM of Rathouz and Gao
(2009), which holds the Poisson, binomial and normal laws. The others, whose indices are shrunk,
let the parents move the largest heaps, the spread and the skew. Many values are binned, and within
a bin they keep their frequencies in each group, shrunk toward those of all the groups.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from stmediation.arrays import MARGIN, Array, Columns, mean, mid_ranks, quantiles
from stmediation.regression.families import Frequencies, Indices
from stmediation.regression.penalised.regression import Penalised
from stmediation.regression.prior import FOR_A_LAW, TYPICAL_PRIOR_SD
from stmediation.regression.terms import FEW_ROWS
from stmediation.transport.auto import bins
from stmediation.transport.auto.bins import BinnedLaw
from stmediation.transport.laws.base import NodeData, NumericLaw, Together
from stmediation.transport.structure import sharp_ends

_HEAP = 0.05  # of the rows at one value; lighter ties are only the rounding of a smooth law
_SPIKE, _TIMES_NEIGHBOURS = 0.01, 3  # or so many, if that is so many times what is next to it
_MOVING_HEAPS, _MOVING_STATISTICS = 2, 5  # benchmarks are no more accurate with more
_NEW = 0.02  # of a statistic's variance: with less left by the others, it adds only noise
_BINS = (12, 24)  # in a small sample, and a usual one: the benchmarks gain nothing from more
_LEAST_BORROWED = 2  # rows, so that a group with none in a bin has the frequencies of the others
_MISSING_ROWS = 6  # that a group would have at a value: chance leaves it none once in 400


def _spikes(frequencies: Array) -> Array:
    """Return which of some ordered values have far more rows than both their neighbours."""
    padded = np.pad(frequencies, 1)
    threshold = _TIMES_NEIGHBOURS * np.maximum(padded[:-2], padded[2:])
    if np.median(frequencies) > 1:  # where most values are tied, a few rows more may be chance
        threshold = threshold + 2 * FEW_ROWS
    return np.asarray((frequencies > threshold) & (frequencies >= _SPIKE * frequencies.sum()))


def heaps(frequencies: Array) -> Array:
    """Return which of some ordered values, with so many rows each, no smooth law could give."""
    heavy = frequencies >= _HEAP * frequencies.sum()
    return np.asarray((heavy | _spikes(frequencies)) & (frequencies >= FEW_ROWS))


def _bin_values(mass: Array, heaped: Array, count: int) -> Array:
    """Return each value's bin, of about so many. A heap has its own, as do all of a few values."""
    rows = mass.sum()
    ranks = mid_ranks(np.arange(len(mass)), mass)
    # For each value but the first, whether a bin starts at it.
    starts = np.diff(bins.levels(count, rows).searchsorted(ranks)) > 0
    if len(mass) <= count:  # then only the rare values at the ends are merged
        below = mass.cumsum()[:-1]
        starts |= np.minimum(below, rows - below) >= FEW_ROWS
    starts |= heaped[1:] | heaped[:-1]
    return np.append(0, starts.cumsum())


def _statistics(means: Array, shares: Array, spikes: Array) -> tuple[Array, list[Indices]]:
    """Return h (statistics, bins), and how their indices are shrunk.

    The bins have these means and shares, and `spikes` has the numbers of those that are spikes.
    """
    scores = special.ndtri(mid_ranks(np.arange(len(shares)), shares))
    largest = spikes[np.argsort(-shares[spikes], kind="stable")][:_MOVING_HEAPS]
    at_largest = np.eye(len(shares))[largest]
    wanted = np.array([means, *at_largest, scores**2, scores, scores**3, scores**4])
    moving = bins.orthonormal(wanted, shares, _NEW)[:_MOVING_STATISTICS]
    statistics = bins.completed(moving, shares)

    groups = [Indices(np.array([0]))]
    groups += [Indices(np.array([r]), prior_order=1, name="shape") for r in range(1, len(moving))]
    # The rest only let each group have its own frequencies.
    rest = np.arange(len(moving), len(statistics))
    if len(rest):
        groups.append(Indices(rest, prior_order=2, treatment_only=True, name="shape"))
    return statistics, groups


def _borrowed(values: Array, mass: Array, bin_of_value: Array) -> Array:
    """Return the rows that each group is given at each value, with all the groups' frequencies.

    Two groups' means in a bin should differ by no more than a usual effect does. Shrinking them so
    takes the bin's variance over that effect's square in rows. A long tail's wide bins are thus
    shared, and a unit that stays in one keeps its value, whichever group has the largest.
    """
    of_bin = mass / np.bincount(bin_of_value, mass)[bin_of_value]
    deviations = values - np.bincount(bin_of_value, of_bin * values)[bin_of_value]
    variances = np.bincount(bin_of_value, of_bin * deviations**2)
    median = quantiles(values, mass, np.array(0.5))
    usual_effect = TYPICAL_PRIOR_SD * mean(np.abs(values - median), mass)
    rows = np.maximum(variances / usual_effect**2, _LEAST_BORROWED)
    return np.asarray(rows[bin_of_value] * of_bin)


def _possible(values: Array, rows: Array) -> Array:
    """Return which values each group can have, from its `rows` at each: (groups, values).

    It can have any but those beyond a sharp end of its own, and those within its range that it
    lacks though it would have had many. A tail that only fades may well go on.
    """
    group, position = np.nonzero(rows)
    low, high = sharp_ends(values[position], group, rows[group, position], len(rows)).T
    is_beyond = (values < low[:, None]) | (values > high[:, None])

    expected = np.outer(rows.sum(axis=1), rows.sum(axis=0) / rows.sum())
    below = rows.cumsum(axis=1)
    is_inside = (below > 0) & (below < below[:, -1:])
    return np.asarray(~(is_beyond | (is_inside & (rows == 0) & (expected >= _MISSING_ROWS))))


@dataclass(frozen=True)
class TiltedLaw(NumericLaw):
    """The fitted law of the bins, with each value's stretch of places in its bin."""

    values: Array
    ends: Array  # (groups, values + 1) the places at which each value starts, and the last ends
    treatment: int | None  # the variable that picks a row of those
    binned: BinnedLaw

    def _group(self, columns: Columns) -> Array | int:
        return 0 if self.treatment is None else columns[self.treatment].astype(np.intp)

    def interval(self, x: Array, columns: Columns) -> tuple[Array, Array]:
        start = self.values.searchsorted(x, "left")
        stop = self.values.searchsorted(x, "right")
        places = self.ends[self._group(columns), np.array([start, stop])]
        low, high = self.binned.ranks(places, columns)
        return low, high

    def quantile(self, rank: Array, columns: Columns) -> Array:
        places = self.binned.places(rank, columns)
        group = self._group(columns)
        # The groups' places are laid end to end, so that one search serves them all.
        groups, ends_per_group = self.ends.shape
        span = self.ends.max() + 1
        all_ends = (self.ends + span * np.arange(groups)[:, None]).ravel()
        ends_passed = all_ends.searchsorted(places + span * group) - ends_per_group * group
        return np.asarray(self.values.take(ends_passed - 1, mode="clip"))


@dataclass(frozen=True)
class _PossibleBins:
    """The bins that each group can have. Calling it returns them as (bins, rows)."""

    treatment: int
    table: Array  # (bins, groups)

    def __call__(self, columns: Columns) -> Array:
        return self.table.take(columns[self.treatment].astype(np.intp), axis=1)


class TiltedFrequencies:
    """The regression of one mediator's bins, tuned on these groups together."""

    def __init__(self, groups: Sequence[NodeData]) -> None:
        self._together = Together(groups)
        self.data = data = self._together.data
        self._values = data.values
        mass = np.bincount(data.codes, data.weights)

        heaped = heaps(data.frequencies)
        for each in groups:
            heaped |= np.isin(data.values, each.values[heaps(each.frequencies)])
        self.bin_of_value = _bin_values(mass, heaped, bins.count(data, *_BINS))
        self._bin_of_cell = self.bin_of_value[data.codes]
        bin_mass = np.bincount(self.bin_of_value, mass)
        bin_means = np.bincount(self.bin_of_value, mass * data.values) / bin_mass
        spikes = self.bin_of_value[heaped & _spikes(data.frequencies)]
        statistics, indices = _statistics(bin_means, bin_mass / mass.sum(), spikes)

        self._treatment = data.grouping
        group = np.zeros_like(data.codes)
        if self._treatment is not None:
            group = data.columns[self._treatment].astype(np.intp)
        self._group_count = group.max() + 1
        self._group_and_value = group * len(mass) + data.codes

        rows = np.bincount(self._group_and_value, data.count, self._group_count * len(mass))
        possible = _possible(data.values, rows.reshape(self._group_count, -1))
        self._borrowed = _borrowed(data.values, mass, self.bin_of_value) * (possible + MARGIN)
        possible_bins = np.array([np.bincount(self.bin_of_value, own) > 0 for own in possible])
        allowed = None
        if self._treatment is not None and not possible_bins.all():
            allowed = _PossibleBins(self._treatment, possible_bins.T)

        response = Frequencies(statistics, indices, allowed)
        self._regression = Penalised(
            data.form, response, self._bin_of_cell, data.observations, budget=FOR_A_LAW
        )
        self.forms = [self._regression.describe("tilted frequencies")] * len(groups)

    def fit(self, weights: Sequence[Array]) -> list[TiltedLaw]:
        """Return each group's law, under these weights of each group's cells."""
        joined = self._together.join(weights)
        shape = self._group_count, len(self._values)
        mass = np.bincount(self._group_and_value, joined, shape[0] * shape[1]).reshape(shape)
        mass += self._borrowed
        bin_mass = np.array([np.bincount(self.bin_of_value, row) for row in mass])
        share_of_bin = mass / bin_mass[:, self.bin_of_value]
        ends = np.zeros((shape[0], shape[1] + 1))
        ends[:, 1:] = share_of_bin.cumsum(axis=1)

        binned = BinnedLaw(self._regression.fit(self._bin_of_cell, joined))
        return [TiltedLaw(self._values, ends, self._treatment, binned)] * len(weights)
