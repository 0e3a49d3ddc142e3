"""The law of counts, ordered labels and numbers with point masses: tilted frequencies.

    P(v | parents)  proportional to  f(v) exp(sum over r of index_r(parents) h_r(v)).

The first statistic h is the value itself. Alone it gives the semiparametric GLM of Rathouz and Gao
(2009), which includes the Poisson, binomial and normal laws. The others, whose indices are shrunk,
let the parents move the largest point masses (heaps), the variance and the skewness.

Where there are many values they are binned, and the regression gives the bins' probabilities p.
Within a bin the values keep their frequencies in each group, shrunk toward the pooled ones. A
value's *place* is its bin's number k plus the share s of that bin which is below it. Its rank is

    F(k + s) = p_0 + ... + p_(k-1) + s p_k.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import numpy as np
from scipy import special

from stmediation.arrays import (
    MARGIN,
    NULL_VARIANCE,
    TINY,
    Array,
    Columns,
    mean,
    mid_ranks,
    quantiles,
    row_blocks,
    rows_with_weight,
    take,
)
from stmediation.regression.families import Frequencies, Indices
from stmediation.regression.penalised import Penalised
from stmediation.regression.prior import FOR_A_LAW, TYPICAL_PRIOR_SD
from stmediation.regression.surface import Surface
from stmediation.regression.terms import FEW_ROWS
from stmediation.searching import edges_passed
from stmediation.transport.constraints import possible_values
from stmediation.transport.law import NodeData, NumericLaw, group_codes

# A law on ordered bins ----------------------------------------------------------------------------

_MOST_BINS = 100  # which gives every week of a year, or hour of a week, its own
_MOST_ENTRIES = 240_000  # bins times the parents' combinations, which a fit's time grows with
# An end bin starts three standard deviations out: finer bins in the middle are worth more than any
# beyond. But it has a few rows at least, and in a large sample no more than twenty.
_END_SHARE, _MANY_AT_AN_END = 0.00135, 20


def bin_count(data: NodeData, least: int, usual: int) -> int:
    """Return the number of bins, which grows as the cube root of the rows, as a histogram's does.

    It reaches the `usual` number by a thousand rows, and goes beyond that from eight thousand, if
    the parents have few enough combinations.
    """
    growth = (data.weights.sum() / 1000) ** (1 / 3)
    if growth < 2:
        return int(np.clip(usual * growth, least, usual))
    combinations = len(data.form.model_matrix.distinct(data.columns)[0][0])
    affordable = np.clip(_MOST_ENTRIES / combinations, usual, _MOST_BINS)
    return int(min(usual * growth / 2, affordable))


def bin_cuts(bins: int, rows: float) -> Array:
    """Return the ranks (bins - 1,) that separate the bins, in a sample of this many rows.

    They are evenly spaced in normal scores, which resolves the tails, and leave a few rows in each
    end bin.
    """
    wanted = np.clip(_END_SHARE, FEW_ROWS / rows, _MANY_AT_AN_END / rows)
    reach = -special.ndtri(min(wanted, 0.2))
    return np.asarray(special.ndtr(np.linspace(-reach, reach, bins - 1)))


def orthonormal(statistics: Array, shares: Array, least: float = NULL_VARIANCE) -> Array:
    """Return the statistics (statistics, bins) orthonormalised by Gram-Schmidt, under `shares`.

    One that has less than the `least` share of its variance left is dropped.
    """
    basis = np.ones((1, len(shares)))
    for statistic in statistics:
        centred = statistic - statistic @ shares
        residual = centred - (basis @ (shares * centred)) @ basis
        variance = shares @ residual**2
        if variance > max(least * (shares @ centred**2), TINY):
            basis = np.vstack([basis, residual / np.sqrt(variance)])
    return basis[1:]


def completed_basis(statistics: Array, shares: Array) -> Array:
    """Return them orthonormal, with enough more statistics to saturate the model of the bins."""
    return orthonormal(np.vstack([statistics, np.eye(len(shares))]), shares)


@dataclass(frozen=True)
class BinnedLaw:
    """Each bin has its fitted probability, which is spread evenly over its places."""

    shares: Surface

    def _cumulative(self, columns: Columns) -> Iterator[tuple[slice, Array, Array | None]]:
        """Yield each block of rows, F at the edges (bins + 1, points), and each row's point."""
        count = self.shares.model.response.loadings.shape[1]
        for rows in row_blocks(len(columns[0]), count):
            shares, point = self.shares.evaluate(take(columns, rows))
            yield rows, _bins_below_edge(count, shares.dtype) @ shares, point

    def ranks(self, places: Array, columns: Columns) -> Array:
        """Return the probability below some places, in their shape (..., rows)."""
        ranks = np.empty(places.shape)
        for rows, cumulative, point in self._cumulative(columns):
            place = places[..., rows]
            bins = np.minimum(place.astype(np.intp), len(cumulative) - 2)
            low, high = _edges_of(bins, cumulative, point)
            ranks[..., rows] = low + (place - bins) * (high - low)
        return ranks

    def places(self, ranks: Array, columns: Columns) -> Array:
        """Return the place at which each row has its rank: (rows,)."""
        places = np.empty(len(ranks))
        for rows, cumulative, point in self._cumulative(columns):
            rank = ranks[rows].clip(MARGIN, 1 - MARGIN)
            inner = cumulative[1:-1] if point is None else cumulative[1:-1].take(point, axis=1)
            passed = (inner < rank.astype(inner.dtype)).view(np.uint8)
            bins = np.add.reduce(passed, axis=0, dtype=np.uint8).astype(np.intp)
            low, high = _edges_of(bins, cumulative, point)
            share = (rank - low) / (high - low + TINY)
            places[rows] = bins + share.clip(MARGIN, 1 - MARGIN)
        return places


@cache
def _bins_below_edge(count: int, precision: np.dtype[Any]) -> Array:
    return np.tri(count + 1, count, -1, dtype=precision)


def _edges_of(bins: Array, cumulative: Array, point: Array | None) -> tuple[Array, Array]:
    """Return F where each row's bin starts, and where it ends."""
    points = cumulative.shape[1]
    entry = bins * points + (np.arange(points) if point is None else point)
    start, end = cumulative.take(entry), cumulative.take(entry + points)
    return start.astype(float, copy=False), end.astype(float, copy=False)


# Tilted frequencies -------------------------------------------------------------------------------

_HEAP = 0.05  # of the rows at one value; lighter ties are only the rounding of a smooth law
# A smaller share is a heap too (a spike), if it is this many times both of its neighbours.
_SPIKE, _TIMES_NEIGHBOURS = 0.01, 3
_MOVING_HEAPS, _MOVING_STATISTICS = 2, 5  # benchmarks are no more accurate with more
# A statistic adds only noise if the earlier ones leave less than this share of its variance.
_LEAST_NEW_VARIANCE = 0.02
_BINS = (12, 24)  # in a small sample, and a usual one: the benchmarks gain nothing from more
_LEAST_PRIOR_COUNT = 2  # rows, so that a group with none in a bin has the pooled frequencies


def _spikes(frequencies: Array) -> Array:
    """Return which of some ordered values have far more rows than both their neighbours."""
    padded = np.pad(frequencies, 1)
    threshold = _TIMES_NEIGHBOURS * np.maximum(padded[:-2], padded[2:])
    if np.median(frequencies) > 1:  # where most values are tied, a few rows more may be noise
        threshold = threshold + 2 * FEW_ROWS
    return np.asarray((frequencies > threshold) & (frequencies >= _SPIKE * frequencies.sum()))


def heaps(frequencies: Array) -> Array:
    """Return a mask of the point masses, from the ordered values' numbers of rows."""
    heavy = frequencies >= _HEAP * frequencies.sum()
    return np.asarray((heavy | _spikes(frequencies)) & (frequencies >= FEW_ROWS))


def _bin_values(mass: Array, heaped: Array, count: int) -> Array:
    """Return each value's bin, with about `count` bins in all.

    A heap has a bin to itself. So does every value, if there are no more than `count`.
    """
    rows = mass.sum()
    ranks = mid_ranks(np.arange(len(mass)), mass)
    # For each value but the first, whether a bin starts at it.
    starts = np.diff(bin_cuts(count, rows).searchsorted(ranks)) > 0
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
    moving = orthonormal(wanted, shares, _LEAST_NEW_VARIANCE)[:_MOVING_STATISTICS]
    statistics = completed_basis(moving, shares)

    groups = [Indices(np.array([0]))]
    groups += [Indices(np.array([r]), prior_order=1, name="shape") for r in range(1, len(moving))]
    # The rest only let each group have its own frequencies.
    rest = np.arange(len(moving), len(statistics))
    if len(rest):
        groups.append(Indices(rest, prior_order=2, treatment_only=True, name="shape"))
    return statistics, groups


def _prior_counts(values: Array, mass: Array, bin_of_value: Array) -> Array:
    """Return the Dirichlet prior's count at each value, which shrinks a group toward the pool.

    Two groups' means within a bin should differ by no more than a typical effect. That prior is
    worth (the bin's variance) / (typical effect)^2 rows. So the groups nearly share a long tail's
    wide bins, and a unit that stays in one keeps its value, whichever group has the largest.
    """
    of_bin = mass / np.bincount(bin_of_value, mass)[bin_of_value]
    deviations = values - np.bincount(bin_of_value, of_bin * values)[bin_of_value]
    variances = np.bincount(bin_of_value, of_bin * deviations**2)
    median = quantiles(values, mass, np.array(0.5))
    usual_effect = TYPICAL_PRIOR_SD * mean(np.abs(values - median), mass)
    rows = np.maximum(variances / usual_effect**2, _LEAST_PRIOR_COUNT)
    return np.asarray(rows[bin_of_value] * of_bin)


@dataclass(frozen=True)
class TiltedLaw(NumericLaw):
    """The fitted law of the bins, with the interval of places that each value has in its bin."""

    values: Array
    ends: Array  # (groups, values + 1) the places at which each value starts, and the last ends
    treatment: int | None  # the index of the variable that gives the group
    binned: BinnedLaw

    def interval(self, x: Array, columns: Columns) -> tuple[Array, Array]:
        start = edges_passed(self.values, x)
        stop = start + (self.values.take(start, mode="clip") == x)
        places = self.ends[group_codes(self.treatment, columns), np.array([start, stop])]
        low, high = self.binned.ranks(places, columns)
        return low, high

    def quantile(self, rank: Array, columns: Columns) -> Array:
        places = self.binned.places(rank, columns)
        group = group_codes(self.treatment, columns)
        # The groups' places are laid end to end, so that one search serves them all.
        groups, ends_per_group = self.ends.shape
        span = self.ends.max() + 1
        all_ends = (self.ends + span * np.arange(groups)[:, None]).ravel()
        ends_passed = edges_passed(all_ends, places + span * group) - ends_per_group * group
        return np.asarray(self.values.take(ends_passed - 1, mode="clip"))


def _possible_bins(treatment: int, table: Array, columns: Columns) -> Array:
    """Return the bins that each row's group can have, (bins, rows), from a table (bins, groups)."""
    return table.take(columns[treatment].astype(np.intp), axis=1)


class TiltedModel:
    """The regression of one mediator's bins, pooled over these groups."""

    def __init__(self, groups: Sequence[NodeData]) -> None:
        self.data = data = NodeData.stacked(groups)
        self._values = data.values
        mass = np.bincount(data.codes, data.weights)

        heaped = heaps(data.frequencies)
        for each in groups:
            heaped |= np.isin(data.values, each.values[heaps(each.frequencies)])
        self.bin_of_value = _bin_values(mass, heaped, bin_count(data, *_BINS))
        self._bin_of_cell = self.bin_of_value[data.codes]
        bin_mass = np.bincount(self.bin_of_value, mass)
        bin_means = np.bincount(self.bin_of_value, mass * data.values) / bin_mass
        spikes = self.bin_of_value[heaped & _spikes(data.frequencies)]
        statistics, indices = _statistics(bin_means, bin_mass / mass.sum(), spikes)

        self._treatment = data.grouping
        group = group_codes(self._treatment, data.columns)
        self._group_count = np.max(group) + 1
        self._group_and_value = group * len(mass) + data.codes

        rows = np.bincount(self._group_and_value, data.count, self._group_count * len(mass))
        possible = possible_values(data.values, rows.reshape(self._group_count, -1))
        self._prior_counts = _prior_counts(data.values, mass, self.bin_of_value) * (
            possible + MARGIN
        )
        possible_bins = np.array([np.bincount(self.bin_of_value, own) > 0 for own in possible])
        allowed = None
        if self._treatment is not None and not possible_bins.all():
            allowed = partial(_possible_bins, self._treatment, possible_bins.T)

        response = Frequencies(statistics, indices, allowed)
        self._regression = Penalised(
            data.form, response, self._bin_of_cell, data.observations, budget=FOR_A_LAW
        )
        self.forms = [self._regression.describe("tilted frequencies")] * len(groups)

    def fit(self, weights: Sequence[Array]) -> list[TiltedLaw]:
        """Return each group's law, under these weights of each group's cells."""
        joined = self.data.stack(weights)
        shape = self._group_count, len(self._values)
        drawn = rows_with_weight(joined)
        counts = np.bincount(self._group_and_value[drawn], joined[drawn], shape[0] * shape[1])
        mass = counts.reshape(shape) + self._prior_counts
        bin_mass = np.array([np.bincount(self.bin_of_value, row) for row in mass])
        share_of_bin = mass / bin_mass[:, self.bin_of_value]
        ends = np.zeros((shape[0], shape[1] + 1))
        ends[:, 1:] = share_of_bin.cumsum(axis=1)

        binned = BinnedLaw(self._regression.fit(self._bin_of_cell, joined))
        return [TiltedLaw(self._values, ends, self._treatment, binned)] * len(weights)
