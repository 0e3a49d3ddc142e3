"""What the replicates say of single units: draws of their effects, and the share above a value.

Each is a *measure* of one replicate's model. Refitting that model is a large part of the work, so
several measures can be taken in one run of the replicates.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Protocol, Self

import numpy as np

from stmediation.arrays import Array, evenly_spaced
from stmediation.effects.keys import Estimate, Values
from stmediation.effects.replicates import statistic_of
from stmediation.estimands.unit_draws import MOST_KEPT, EffectsUnder, UnitDraws
from stmediation.inference.bands import ShareBounds, share_bounds
from stmediation.inference.intervals import Inference
from stmediation.inference.resampler import Resampler
from stmediation.inference.runner import Evaluation, ReplicateValues

_FEWEST_DRAWS = 39  # of which the least and the greatest are a 95% interval
_ENOUGH_DRAWS = 199  # a scheme with fewer replicates draws several N in each, to reach this
_UNITS_IN_A_WORD = 32  # as bits of an integer, which a replicate's floats hold exactly


class _Measure(Protocol):
    """A table of `width` numbers, with a column for each key, in the first `runs` replicates."""

    runs: int
    width: int

    def __call__(self, replicate: EffectsUnder, kappa: float) -> Array: ...


def _measured(
    resampler: Resampler, draws: UnitDraws, measures: Sequence[_Measure], title: str
) -> tuple[list[ReplicateValues], float]:
    """The values of some measures that have the same number of runs, and the scheme's kappa."""
    kappa, widths = resampler.deviation_scale(), [measure.width for measure in measures]
    function = partial(_in_one_replicate, draws, measures, kappa)
    replicates = resampler.evaluate(function, sum(widths), title, measures[0].runs)
    parts = np.split(replicates.values, np.cumsum(widths[:-1], dtype=np.intp), axis=1)
    return [replace(replicates, values=values) for values in parts], kappa


def _in_one_replicate(
    draws: UnitDraws, measures: Sequence[_Measure], kappa: float, weights: Array
) -> Evaluation:
    replicate = draws.refit(weights)
    return np.concatenate([measure(replicate, kappa).ravel() for measure in measures]), ()


# Each unit's own effects


class _CellDraws:
    """Draws of every cell's effects, as many as fit in memory. One unit stands for each cell."""

    def __init__(self, draws: UnitDraws, runs: int) -> None:
        self._draws = draws
        self._representatives = np.unique(draws.cell, return_index=True)[1]
        self.shape = len(self._representatives), len(draws.keys)
        most_draws = max(MOST_KEPT // math.prod(self.shape), _FEWEST_DRAWS)
        self.runs = min(runs, most_draws)
        runs = max(self.runs, 1)
        self._noises = max(min(math.ceil(_ENOUGH_DRAWS / runs), most_draws // runs), 1)
        self.width = self._noises * math.prod(self.shape)

    def __call__(self, replicate: EffectsUnder, kappa: float) -> Array:
        draws = self._draws
        rng = draws.replicate_rng(replicate.weights)
        points = rng.random((self._noises, draws.dimension))
        drawn = [draws.draw(replicate, point, rng, kappa) for point in points]
        return np.vstack([each[:, self._representatives].T for each in drawn])

    def succeeded(self, replicates: ReplicateValues) -> Array:
        """The draws (draws, cells, keys) of the replicates that did not fail."""
        values = replicates.values
        failed = np.isnan(values[:, 0])
        if failed.any():  # indexing copies, which would double the memory
            values = values[~failed]
        return values.reshape(-1, *self.shape)


def unit_replicates(resampler: Resampler, draws: UnitDraws) -> Array:
    """The draws of every cell's effects: (draws, cells, keys)."""
    of_cells = _CellDraws(draws, resampler.scheme.runs)
    if of_cells.runs < 2:
        return np.empty((0, *of_cells.shape))
    (replicates,), _ = _measured(resampler, draws, [of_cells], "units()")
    return of_cells.succeeded(replicates)


# The share of the units above a threshold


@dataclass(frozen=True)
class ShareStatistic:
    """The share of the units above a threshold, as a function of the rows' weights.

    There is one share for each key and each of the `draws`, which differ in their rank
    correlations.
    """

    draws: Sequence[UnitDraws]
    threshold: float
    point: Array  # (draws, keys), of the fit

    @classmethod
    def of(
        cls, draws: Sequence[UnitDraws], threshold: float, passes: int, resampler: Resampler
    ) -> Self:
        """The statistic, with estimates that average over `passes` draws of the noise."""
        weights = draws[0].fit.sample.weights
        share = partial(draws[0].share_above, threshold=threshold, weights=weights)
        point = [each.averaged(share, passes, resampler) for each in draws]
        return cls(draws, threshold, np.array(point))

    def by_key(self, values: Array) -> Values:
        """The columns of an array (any, keys), as a dict by key."""
        return dict(zip(self.draws[0].keys, values.T, strict=True))

    def in_replicate(self, replicate: EffectsUnder) -> Iterator[tuple[Array, Array, Array]]:
        """For each of the draws: the replicate's shares (keys,), centres and changes."""
        for draws, point in zip(self.draws, self.point, strict=True):
            rng = draws.replicate_rng(replicate.weights)
            centre, change = draws.at_replicate(replicate, draws.common_noise(rng), rng)
            # The simulation error is in both terms of the difference, and so cancels.
            after = draws.share_above(centre + change, self.threshold, replicate.weights)
            before = draws.share_above(centre, self.threshold, draws.fit.sample.weights)
            yield (point + after - before).clip(0, 1), centre, change

    def __call__(self, weights: Array) -> Estimate:
        shares = [each for each, _, _ in self.in_replicate(self.draws[0].refit(weights))]
        return Estimate(self.by_key(np.array(shares)))


class _SharesAndIndicators:
    """For each of a statistic's draws: the share, then some units' indicators as bits.

    A unit's indicator is whether its draw, centre + kappa change, is above the threshold.
    """

    def __init__(self, shares: ShareStatistic, runs: int) -> None:
        self._shares, self._draws, self.runs = shares, shares.draws[0], runs
        most_units = _UNITS_IN_A_WORD * max(MOST_KEPT // (max(runs, 1) * shares.point.size), 1)
        self._units = evenly_spaced(len(self._draws.cell), most_units)
        self._words = math.ceil(len(self._units) / _UNITS_IN_A_WORD)
        self.width = shares.point.size * (1 + self._words)

    def __call__(self, replicate: EffectsUnder, kappa: float) -> Array:
        rows = []
        bits = np.zeros((len(self._draws.keys), self._words * _UNITS_IN_A_WORD), dtype=bool)
        for share, centre, change in self._shares.in_replicate(replicate):
            above = self._draws.is_above(centre + kappa * change, self._shares.threshold)
            bits[:, : len(self._units)] = above.take(self._units, axis=1)
            rows += [share, np.packbits(bits, axis=1).view(np.uint32).T]
        return np.vstack(rows)

    def inferred(
        self, resampler: Resampler, replicates: ReplicateValues, kappa: float, title: str
    ) -> tuple[Inference, list[ShareBounds]]:
        """The shares with their draws, and the bounds on each."""
        shares, draws, units = self._shares, self._draws, self._units
        by_key = replicates.values.reshape(self.runs, len(shares.draws), -1, len(draws.keys))
        values = by_key.swapaxes(2, 3).reshape(self.runs, shares.point.size, -1)
        of_shares, bits = values[:, :, 0].copy(), values[:, :, 1:]
        succeeded = np.flatnonzero(np.isfinite(of_shares[:, 0])).tolist()
        times_above = np.zeros((shares.point.size, len(units)), dtype=np.intp)
        for replicate in succeeded:
            times_above += _unpacked(bits[replicate], len(units))

        in_sample = draws.counted(resampler.sample.weights)[units]
        in_replicates = (draws.counted(resampler.weights(each))[units] for each in succeeded)
        bounds = share_bounds(times_above, in_sample, in_replicates, len(succeeded), kappa)
        statistic = statistic_of(shares, shares.by_key(shares.point))
        return resampler.infer(statistic, title, replace(replicates, values=of_shares)), bounds


def _unpacked(words: Array, count: int) -> Array:
    """The indicators (estimates, count) that are packed in these words (estimates, words)."""
    as_bytes = np.ascontiguousarray(words, dtype=np.uint32).view(np.uint8)
    return np.unpackbits(as_bytes, axis=1, count=count)


def infer_shares(
    resampler: Resampler, shares: ShareStatistic, title: str
) -> tuple[Inference, list[ShareBounds]]:
    """The shares of the units above a threshold, with their draws, and the bounds on each."""
    if resampler.scheme.runs < 2:
        statistic = statistic_of(shares, shares.by_key(shares.point))
        no_bounds = [ShareBounds(*np.empty((3, 0)))] * shares.point.size
        return resampler.infer(statistic, title), no_bounds
    of_shares = _SharesAndIndicators(shares, resampler.scheme.runs)
    (replicates,), kappa = _measured(resampler, shares.draws[0], [of_shares], title)
    return of_shares.inferred(resampler, replicates, kappa, title)


def units_and_shares(
    resampler: Resampler, shares: ShareStatistic
) -> tuple[Array, tuple[Inference, list[ShareBounds]]]:
    """The results of `unit_replicates` and `infer_shares`, from one run if they need the same."""
    draws, runs = shares.draws[0], resampler.scheme.runs
    of_cells, of_shares = _CellDraws(draws, runs), _SharesAndIndicators(shares, runs)
    if runs < 2 or of_cells.runs < runs:
        return unit_replicates(resampler, draws), infer_shares(resampler, shares, "share()")
    (cells, indicators), kappa = _measured(resampler, draws, [of_cells, of_shares], "units()")
    return of_cells.succeeded(cells), of_shares.inferred(resampler, indicators, kappa, "share()")
