"""Replicates of every unit's effects, as many as fit in memory."""

import math
from dataclasses import replace

import numpy as np

from stmediation.arrays import Array, mean
from stmediation.effects.unit_draws import Intervals
from stmediation.errors import EstimationError
from stmediation.inference.intervals import Inference
from stmediation.inference.resampler import Resampler
from stmediation.inference.runner import Job, run
from stmediation.inference.student import t_quantile

MOST_KEPT = 60_000_000  # numbers, which take half a gigabyte
_FEWEST_DRAWS = 39  # of which the least and the greatest are a 95% interval
_ENOUGH_DRAWS = 199  # for which a scheme with few replicates gives each several noises


def kappa(resampler: Resampler) -> float:
    """How many times further the scheme's rule puts a replicate from the estimate.

    It is read off the mean outcome, and widened to Student's t if the scheme has little freedom.
    """
    scheme, rows = resampler.scheme, resampler.sample.everyone
    means = np.full((scheme.runs, 1), np.nan)
    for replicate in range(scheme.runs):
        try:
            means[replicate] = mean(rows.y, resampler.weights(replicate))
        except EstimationError:  # the resample has lost a group
            continue
    point = np.array([mean(rows.y, rows.weights)])
    finished = scheme.finish(means.copy(), point, resampler.n_units)
    error = Inference(point, finished, np.zeros(1, dtype=bool), scheme).bse[0]
    widening = t_quantile(resampler.df, 0.975) / t_quantile(np.inf, 0.975)
    return float(error / np.nanstd(means, ddof=1) * widening)


def unit_replicates(resampler: Resampler, statistic: Intervals) -> Array:
    """The draws (draws, cells, keys)."""
    scheme, keys, cells = resampler.scheme, statistic.draws.keys, len(statistic.representatives)
    room = max(MOST_KEPT // (cells * len(keys)), _FEWEST_DRAWS)
    runs = min(scheme.runs, room)
    if runs < 2:
        return np.empty((0, cells, len(keys)))
    count = max(min(math.ceil(_ENOUGH_DRAWS / runs), room // runs), 1)
    statistic = replace(statistic, count=count, kappa=kappa(resampler))

    job, width = Job(statistic, resampler.weights, keys), count * cells * len(keys)
    draws = run(job, runs, width, "units()", resampler.n_jobs, resampler.progress).values
    failed = np.isnan(draws[:, 0])
    if failed.any():
        draws = draws[~failed]
    return draws.reshape(-1, cells, len(keys))
