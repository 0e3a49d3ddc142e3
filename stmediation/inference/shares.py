"""Intervals for the share of the units whose effect is above a threshold.

The share jumps where many units' effects are at the threshold, as they are at zero if a mediator
is idle. Their estimates then fall on either side by chance, and the replicates' shares do not
show how far the true one may be. So the interval is also made to run

    from the share of the units that are surely above, to that of those that may be.

With S(z) the share that is above when every unit's effect is moved by z of its own errors, and
s(z) the error of that share from the sampling of units, the ends for the critical value c are

    min and max of    S(z1) + z2 s(z1)    over    z1^2 + z2^2 = c^2.

Where S is linear in z, that is the usual interval for the sum of two independent errors.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse, special

from stmediation.arrays import TINY, Array, thin
from stmediation.effects.shares import UNITS_IN_A_WORD, Classified, Shares
from stmediation.inference.intervals import Inference
from stmediation.inference.resampler import Resampler
from stmediation.inference.runner import Job, run
from stmediation.inference.units import MOST_KEPT, kappa

# Of the units at the threshold, 2.5% stray beyond each end of a 95% band on average, and in some
# samples more. So each end is moved out by this share of the width. With no effect at all, that
# takes the coverage from 87% to 97%.
_STRAYS = 0.1
_ANGLES = np.linspace(0, np.pi / 2, 19)  # steps of 5 degrees miss an end by 0.1% of its distance


@dataclass(frozen=True)
class Band:
    """For one estimate, S and s at some increasing `scores` z."""

    scores: Array
    shares: Array
    errors: Array

    def ends(self, alpha: float) -> tuple[float, float]:
        """The least and the greatest share. With fewer than two replicates they are NaN."""
        if len(self.scores) < 2:
            return np.nan, np.nan

        def on_the_arc(critical: float) -> Array:
            z1, z2 = critical * np.cos(_ANGLES), critical * np.sin(_ANGLES)
            share, error = (np.interp(z1, self.scores, y) for y in (self.shares, self.errors))
            return np.asarray(share + z2 * error)

        critical = special.ndtri(1 - alpha / 2)
        lower, upper = on_the_arc(-critical).min(), on_the_arc(critical).max()
        strays = _STRAYS * (upper - lower)
        return float(lower - strays), float(upper + strays)


def widened(ends: Array, point: Array, bands: Sequence[Sequence[Band]], alpha: float) -> Array:
    """Intervals (estimates, 2), made to hold their bands and their estimates.

    `bands` has those of each imputed frame, whose ends are averaged.
    """
    of_bands = np.mean([[band.ends(alpha) for band in each] for each in bands], axis=0)
    lower = np.min([ends[:, 0], of_bands[:, 0], point], axis=0)
    upper = np.max([ends[:, 1], of_bands[:, 1], point], axis=0)
    return np.column_stack([lower, upper]).clip(0, 1)


def infer_shares(resampler: Resampler, shares: Shares, title: str) -> tuple[Inference, list[Band]]:
    """Run the replicates. Returns the shares with their draws, and the band of each."""
    draws, runs, point = shares.draws[0], resampler.scheme.runs, shares.by_key(shares.point)
    if runs < 2:
        no_band = Band(*np.empty((3, 0)))
        return resampler.infer(shares, point, title), [no_band] * shares.point.size

    room = UNITS_IN_A_WORD * max(MOST_KEPT // (runs * shares.point.size), 1)
    scale = kappa(resampler)
    statistic = Classified(shares, thin(len(draws.cell), room), scale)
    job = Job(statistic, resampler.weights, draws.keys)
    width = shares.point.size * (1 + statistic.words)
    found = run(job, runs, width, title, resampler.n_jobs, resampler.progress)

    by_key = found.values.reshape(runs, len(shares.draws), -1, len(draws.keys))
    values = by_key.swapaxes(2, 3).reshape(runs, shares.point.size, -1)  # the share, then words
    own = replace(found, values=values[:, :, 0].copy())
    succeeded = np.flatnonzero(np.isfinite(own.values[:, 0])).tolist()
    times_above = np.zeros((shares.point.size, len(statistic.units)), dtype=np.intp)
    for replicate in succeeded:
        times_above += statistic.unpacked(values[replicate, :, 1:])
    bands = _bands(resampler, statistic, times_above, succeeded, scale)
    return resampler.inference_from(own, shares, point, title), bands


def _bands(
    resampler: Resampler, statistic: Classified, times_above: Array, runs: list[int], scale: float
) -> list[Band]:
    """Each estimate's band, from how many of the `runs` put each unit above: (estimates, units).

    A unit's j-th lowest of B draws is above the threshold if B + 1 - j or more of them are. That
    draw stands for the normal score of j / (B + 1).
    """
    (estimates, units), count = times_above.shape, len(runs)
    times_not = count - times_above + (count + 1) * np.arange(estimates)[:, None]
    entries = np.ones(times_not.size), (times_not.ravel(), np.tile(np.arange(units), estimates))
    tally = sparse.csr_array(entries, shape=(estimates * (count + 1), units))

    def shares(weights: Array) -> Array:
        own = statistic.shares.draws[0].counted(weights)[statistic.units]
        by_times = (tally @ own).reshape(estimates, count + 1)
        return np.asarray(by_times.cumsum(axis=1)[:, :-1] / (own.sum() + TINY))

    in_sample = shares(resampler.sample.weights)
    variances = np.zeros_like(in_sample)
    for replicate in runs:
        variances += (shares(resampler.weights(replicate)) - in_sample) ** 2 / count
    errors = scale * np.sqrt(variances)
    scores = special.ndtri(np.arange(1, count + 1) / (count + 1))
    return [Band(scores, *each) for each in zip(in_sample, errors, strict=True)]
