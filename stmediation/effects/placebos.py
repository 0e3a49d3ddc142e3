"""Effects under staggered adoption by period, and the placebos.

The rows of a unit before it adopts go through the same steps as its treated rows. If trends are
parallel and nothing is anticipated, their effects are zero.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from stmediation.arrays import Array, take
from stmediation.data.adoption import Adoption
from stmediation.data.groups import Group
from stmediation.data.sample import Sample
from stmediation.effects.estimator import Fit
from stmediation.errors import MediationError
from stmediation.transport.ties import Ties

_NOT_YET = object  # the key of those rows in the population, which no level of a treatment can be


def adoption_of(sample: Sample) -> Adoption:
    """Return the sample's timing, or refuse a sample that has none."""
    if sample.adoption is None:
        raise MediationError(
            "event_study() needs a treatment that units adopt over time. Write the formula as "
            f"'y ~ staggered({sample.treatment.name}) | 1 | unit + period'."
        )
    if sample.adoption.in_part:
        unit = sample.graph.variables[sample.adoption.unit].name
        raise MediationError(
            f"Some levels of {unit!r} have treated and untreated rows in one period, so a row's "
            "time since adoption is unknown. For event_study(), make the first fixed effect the "
            "unit that adopts as a whole."
        )
    return sample.adoption


def periods_of(sample: Sample) -> tuple[int, ...]:
    """Return the periods since adoption that any row has, in order."""
    adoption = adoption_of(sample)
    return tuple(np.unique(adoption.since[adoption.adopts]).tolist())


def period_masks(sample: Sample, periods: Sequence[int]) -> Array:
    """Return which rows are so many periods after their adoption: (periods, rows)."""
    adoption = adoption_of(sample)
    return np.asarray(np.equal.outer(periods, adoption.since) & adoption.adopts)


def with_placebos(fit: Fit) -> Fit:
    """Return the same fit, with the adopters' untreated rows added to its population."""
    estimator, adoption, everyone = fit.estimator, adoption_of(fit.sample), fit.sample.everyone
    rows = np.flatnonzero(adoption.adopts & (adoption.since < 0))
    group = Group(
        columns=take(everyone.columns, rows),
        cell=np.arange(len(rows)),
        y=everyone.y[rows],
        weights=everyone.weights[rows],
        position=everyone.position[rows],
    )
    sample = replace(fit.sample, rows={**fit.sample.rows, _NOT_YET: rows})  # type: ignore[dict-item]
    treated = sample.pair.treated
    population = {**estimator.population, _NOT_YET: Ties(treated, group, sample)}
    splits = {pair: {**own, _NOT_YET: own[treated]} for pair, own in estimator.splits.items()}
    return Fit(replace(estimator, sample=sample, population=population, splits=splits))
