"""The law of counts, ordered labels, heaps and point masses: their frequencies, tilted.

    P(v | parents)  proportional to  f(v) exp(sum over r of index_r(parents) h_r(v)).

The first statistic h is the value itself. Alone it gives the semiparametric GLM of Rathouz and Gao
(2009), which holds the Poisson, binomial and normal laws. The others, whose indices are shrunk,
let the parents move the largest heaps, the spread and the skew. Many values are binned, and within
a bin they keep their frequencies in each group.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from stmediation.arrays import Array, Columns, mid_ranks
from stmediation.regression.penalised.effort import FOR_A_LAW
from stmediation.regression.penalised.regression import Penalised
from stmediation.regression.penalised.responses import Frequencies, Indices
from stmediation.transport.auto import bins
from stmediation.transport.auto.bins import BinnedLaw
from stmediation.transport.laws.base import NodeData, NumericLaw, Together

_HEAP = 0.05  # of the rows at one value; lighter ties are only the rounding of a smooth law
_SPIKE, _TIMES_NEIGHBOURS = 0.01, 3  # or so many, if that is so many times what is next to it
_FEWEST_TIED = 5  # rows, which chance may put at one value of a small sample
_MOVING_HEAPS, _MOVING_STATISTICS = 2, 5  # benchmarks are no more accurate with more
_NEW = 0.02  # of a statistic's variance: with less left by the others, it adds only noise
_BORROWED = 1e-9  # of the other groups' frequencies, for a bin that a group has no row in


def _spikes(frequencies: Array) -> Array:
    padded = np.pad(frequencies, 1)
    neighbours = np.maximum(padded[:-2], padded[2:])
    # Where most values are tied, a few rows more than the neighbours have may be chance.
    usual = _TIMES_NEIGHBOURS * neighbours + 2 * _FEWEST_TIED * (np.median(frequencies) > 1)
    return np.asarray((frequencies > usual) & (frequencies >= _SPIKE * frequencies.sum()))


def heaps(frequencies: Array) -> Array:
    """Which of some ordered values, with so many rows each, no smooth law could give."""
    heavy = frequencies >= _HEAP * frequencies.sum()
    return np.asarray((heavy | _spikes(frequencies)) & (frequencies >= _FEWEST_TIED))


def _bin_of(mass: Array, heaped: Array) -> Array:
    """Each value's bin. A heap is a bin of its own, and so is every value of a few."""
    wanted = 2.5 * mass.sum() ** (1 / 3)  # the rate of a histogram
    count = int(np.clip(wanted, bins.MOST_BINS / 2, bins.MOST_BINS))
    ranks = mid_ranks(np.arange(len(mass)), mass)
    starts = np.diff(bins.levels(count, mass.sum()).searchsorted(ranks)) > 0
    if len(mass) <= count:  # then only the rare values at the ends are merged
        below = mass.cumsum()[:-1]
        starts |= np.minimum(below, mass.sum() - below) >= _FEWEST_TIED
    return np.append(0, (starts | heaped[1:] | heaped[:-1]).cumsum())


def _response(means: Array, shares: Array, spikes: Array) -> tuple[Array, list[Indices]]:
    """The statistics of bins with these means and shares, of which some are `spikes`."""
    scores = special.ndtri(mid_ranks(np.arange(len(shares)), shares))
    largest = spikes[np.argsort(-shares[spikes], kind="stable")][:_MOVING_HEAPS]
    wanted = [means, *np.eye(len(shares))[largest], scores**2, scores, scores**3, scores**4]
    moving = bins.orthonormal(np.array(wanted), shares, _NEW)[:_MOVING_STATISTICS]
    statistics = bins.completed(moving, shares)
    groups = [Indices(np.array([0]))]
    groups += [Indices(np.array([r]), remoteness=1, name="shape") for r in range(1, len(moving))]
    if len(rest := np.arange(len(moving), len(statistics))):
        groups.append(Indices(rest, remoteness=2, treatment_only=True, name="shape"))
    return statistics, groups


@dataclass(frozen=True)
class TiltedLaw(NumericLaw):
    values: Array
    ends: Array  # (groups, values + 1) the places at which each value starts, and the last ends
    group: int | None  # the variable that picks a row of those
    binned: BinnedLaw
    meets_frequencies = True

    def _rows(self, columns: Columns) -> Array | int:
        return 0 if self.group is None else columns[self.group].astype(np.intp)

    def interval(self, x: Array, columns: Columns) -> tuple[Array, Array]:
        at = np.array([self.values.searchsorted(x, "left"), self.values.searchsorted(x, "right")])
        low, high = self.binned.ranks(self.ends[self._rows(columns), at], columns)
        return low, high

    def quantile(self, rank: Array, columns: Columns) -> Array:
        # The groups' places are laid end to end, so that one search serves them all.
        rows, (groups, size), span = self._rows(columns), self.ends.shape, self.ends.max() + 1
        laid = (self.ends + span * np.arange(groups)[:, None]).ravel()
        after = laid.searchsorted(self.binned.places(rank, columns) + span * rows) - size * rows
        return np.asarray(self.values.take(after - 1, mode="clip"))


@dataclass(frozen=True)
class _Seen:
    """The bins in which each group has rows."""

    treatment: int
    table: Array  # (bins, groups)

    def __call__(self, columns: Columns) -> Array:
        return self.table.take(columns[self.treatment].astype(np.intp), axis=1)


class TiltedFrequencies:
    def __init__(self, groups: Sequence[NodeData]) -> None:
        self._together = together = Together(groups)
        data, self._values, codes = together.data, together.data.values, together.data.codes
        mass, heaped = np.bincount(codes, data.weights), heaps(data.frequencies)
        for each in groups:
            heaped |= np.isin(data.values, each.values[heaps(each.frequencies)])
        self._bin = _bin_of(mass, heaped)
        self._bins, shares = self._bin[codes], np.bincount(self._bin, mass) / mass.sum()
        means = np.bincount(self._bin, mass * data.values) / np.bincount(self._bin, mass)
        spikes = self._bin[heaped & _spikes(data.frequencies)]

        self._group = data.grouping
        group = 0 * codes if self._group is None else data.columns[self._group].astype(np.intp)
        self._cell, self._shape = group * len(mass) + codes, (group.max() + 1, len(mass))
        self._least = _BORROWED * mass
        seen = None
        if len(groups) > 1 and self._group is not None:
            seen = _Seen(self._group, np.zeros((len(shares), group.max() + 1), dtype=bool))
            seen.table[self._bins, group] = True
            seen = None if seen.table.all() else seen

        response = Frequencies(*_response(means, shares, spikes), seen)
        self._regression = Penalised(
            data.form, response, self._bins, data.observations, effort=FOR_A_LAW
        )
        self.forms = [self._regression.describe("tilted frequencies")] * len(groups)

    def fit(self, weights: Sequence[Array]) -> list[TiltedLaw]:
        joined = self._together.join(weights)
        mass = np.bincount(self._cell, joined, np.prod(self._shape)).reshape(self._shape)
        mass += self._least
        of_bin = np.array([np.bincount(self._bin, row) for row in mass])
        ends = np.pad((mass / of_bin[:, self._bin]).cumsum(axis=1), ((0, 0), (1, 0)))
        binned = BinnedLaw(self._regression.fit(self._bins, joined))
        return [TiltedLaw(self._values, ends, self._group, binned)] * len(weights)
