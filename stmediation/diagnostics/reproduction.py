"""Whether the outcome's law gives back the statistics that were observed.

Each group's rows are given new outcomes from its law, at their own mediators and at evenly spread
ranks. A statistic of those should be that of the real outcomes. What the law misses in one group
and not in the other goes straight into the effects.
"""

from collections.abc import Iterator

import numpy as np

from stmediation.arrays import GOLDEN, Array, mean, take, thin
from stmediation.data.sample import Level
from stmediation.effects.distribution import DistributionEstimator
from stmediation.transport.laws.base import NumericLaw

_MOST_ROWS, _FEWEST_DRAWN = 50_000, 10_000  # of a group, and the outcomes drawn for them
_RESAMPLES = 30  # which give an error to within an eighth
_MATTERS = 0.5  # standard errors of the gap
_CLEAR = 2.5  # errors of the check, which are too large, since the law is not refitted for them


def _statistics(estimator: DistributionEstimator, law: NumericLaw, level: Level) -> Array:
    """(sample and resamples, observed and modelled, statistics)"""
    group, rng = estimator.sample.groups[level], np.random.default_rng(0)
    rows = thin(len(group.y), _MOST_ROWS)
    copies = -(-_FEWEST_DRAWN // len(rows))
    ranks = (np.arange(len(rows) * copies) + 0.5) * GOLDEN % 1
    modelled = law.quantile(ranks, take(group.columns, group.cell[rows].repeat(copies)))
    observed = group.y[rows] + estimator.sample.outcome.low

    unit = np.arange(len(rows)) if group.clusters is None else group.clusters[rows]
    factors = [1.0, *(rng.exponential(size=unit.max() + 1)[unit] for _ in range(_RESAMPLES))]
    statistics, resamples = estimator.statistics, [group.weights[rows] * each for each in factors]
    return np.array(
        [[statistics(observed, w), statistics(modelled, w.repeat(copies))] for w in resamples]
    )


def reproduction_warnings(estimator: DistributionEstimator) -> Iterator[str]:
    """Of the statistic that is missed most, if that could move its effects."""
    sample, laws = estimator.sample, estimator.law.full
    found = {
        level: _statistics(estimator, law, level)
        for level in sample.groups
        if isinstance(law := laws.get(level), NumericLaw)
    }
    for level in list(found)[0 if sample.continuous else 1 :]:
        own, base = found[level], found.get(sample.levels("control")[0])
        gaps = own if sample.continuous or base is None else own - base
        misses = gaps[:, 1] - gaps[:, 0]
        sides = [own] if sample.continuous or base is None else [own, base]
        error = np.sqrt(sum(each[1:, 0].var(axis=0) for each in sides))
        noise = np.sqrt(sum((each[1:, 1] - each[1:, 0]).var(axis=0) for each in sides))
        rounding = 1e-6 * np.abs(own[0, 0]) + 1e-300
        excess = np.abs(misses[0]) / np.max([_MATTERS * error, _CLEAR * noise, rounding], axis=0)
        excess[estimator.statistics.are(mean)] = 0  # which is the outcome model's
        if excess.max() > 1:
            k = int(excess.argmax())
            what = "" if sample.continuous else f"gap for {sample.treatment} = {level} in "
            remedy = "Transform the outcome, or add the variables that move its spread."
            if not estimator.law.curved:
                remedy = "Use outcome='auto', with no line for the outcome in the DAG."
            yield (
                f"The law of {sample.outcome.name!r} does not reproduce the data: the {what}"
                f"{estimator.statistics.names[k]} is {gaps[0, 0, k]:.3g}, and "
                f"{gaps[0, 1, k]:.3g} in the model. Its effects may be off by as much. {remedy}"
            )
            return
