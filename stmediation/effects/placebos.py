"""Effects under staggered adoption by period, and the placebos.

The rows of a unit before it adopts go through the same steps as its treated rows. If trends are
parallel and nothing is anticipated, their effects are zero.
"""

import numbers
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from stmediation.arrays import NULL_SD, Array, take
from stmediation.data.model_matrix import ModelMatrix
from stmediation.data.sample import Group, Sample
from stmediation.effects.estimator import Fit
from stmediation.errors import MediationError, listing
from stmediation.identification.staggered.study import Staggered
from stmediation.identification.staggered.timing import Adoption
from stmediation.regression.glm import Basis
from stmediation.transport.ties import Ties


@dataclass(frozen=True)
class _NotYetTreated:
    """Those rows' part of the population. They are moved as the treated rows are."""


def adoption_of(fit: Fit) -> Adoption:
    """Return a fit's timing, or refuse a fit that has none."""
    sample = fit.sample
    if not isinstance(fit.identification, Staggered):
        raise MediationError(
            "event_study() needs a treatment that units adopt over time. Write the formula as "
            f"'y ~ staggered({sample.treatment.name}) | 1 | unit + period'."
        )
    adoption = fit.identification.adoption
    if adoption.in_part:
        unit = sample.graph.variables[adoption.unit].name
        raise MediationError(
            f"Some levels of {unit!r} have treated and untreated rows in one period, so a row's "
            "time since adoption is unknown. For event_study(), make the first fixed effect the "
            "unit that adopts as a whole."
        )
    if adoption.since is None:
        period = sample.graph.variables[sample.graph.fixed[1]]
        raise MediationError(
            f"event_study() needs the order of {period.name!r}, which labels such as "
            f"{listing(period.levels[:2])} do not give. Make it numbers, dates or an ordered "
            "Categorical."
        )
    return adoption


def since_adoption(fit: Fit) -> Array:
    """Return the periods since adoption of each row whose unit ever adopts."""
    adoption = adoption_of(fit)
    assert adoption.since is not None
    return np.asarray(adoption.since[adoption.adopts])


def periods_of(fit: Fit, window: Any = None) -> tuple[int, ...]:
    """Return the periods since adoption that any row has, in order, and within any window."""
    since = since_adoption(fit)
    if window is not None:
        since = since.clip(*_ends(window))
    return tuple(np.unique(since).tolist())


def _ends(window: Any) -> tuple[int, int]:
    """Return a window's ends. A placebo must not be pooled with an effect."""
    ends = list(window) if np.ndim(window) == 1 else []
    are_whole = all(isinstance(x, numbers.Integral) and not isinstance(x, bool) for x in ends)
    if len(ends) != 2 or not are_whole or not ends[0] < 0 <= ends[1]:
        raise MediationError(
            "window must be two whole numbers, a period before adoption and one from 0 on; got "
            f"{window!r}. Write, say, window=(-5, 10)."
        )
    return int(ends[0]), int(ends[1])


def period_masks(fit: Fit, periods: Sequence[int]) -> Array:
    """Return which rows are so many periods after their adoption: (periods, rows).

    The first of the periods takes any earlier rows too, and the last any later ones.
    """
    masks = np.zeros((len(periods), fit.sample.nobs), dtype=bool)
    since = since_adoption(fit).clip(periods[0], periods[-1])
    masks[:, adoption_of(fit).adopts] = np.equal.outer(periods, since)
    return masks


def free_placebos(sample: Sample, masks: Array) -> Array:
    """Return which of some placebos are free to vary, given those before them in `masks`.

    A placebo is the mean residual of some untreated rows. The residuals add up to zero in each unit
    and period, and along each trend. So a placebo is free only if its indicator is not spanned by
    the regressors and the other placebos' indicators, as in Borusyak, Jaravel and Spiess (2024).
    """
    graph, control = sample.graph, sample.pair.control
    rows, indicators = sample.groups[control], masks[:, sample.rows[control]]
    ones = np.ones(len(rows.cell))
    basis = Basis(
        ModelMatrix.of(graph.background, graph.variables), rows.columns, ones, graph.variables
    )
    gram = np.empty((len(masks), len(masks)))  # of the indicators' residuals
    for k, own in enumerate(indicators):
        residuals = own - basis.predict(rows.columns, basis.least_squares(1.0 * own, ones))
        gram[k] = [residuals[other].sum() for other in indicators]

    free = np.zeros(len(masks), dtype=bool)
    for k, own in enumerate(indicators):  # Gaussian elimination, which leaves what each one adds
        free[k] = gram[k, k] > NULL_SD * own.sum()
        if free[k]:
            gram -= np.outer(gram[k], gram[k]) / gram[k, k]
    return free


def with_placebos(fit: Fit) -> Fit:
    """Return the same fit, with the adopters' untreated rows added to its population."""
    estimator, adoption, everyone = fit.estimator, adoption_of(fit), fit.sample.everyone
    rows = np.flatnonzero(adoption.adopts & ~adoption.treated)
    group = Group(
        columns=take(everyone.columns, rows),
        cell=np.arange(len(rows)),
        y=everyone.y[rows],
        weights=everyone.weights[rows],
        position=everyone.position[rows],
    )
    treated, not_yet = fit.sample.pair.treated, _NotYetTreated()
    estimator = replace(
        estimator,
        population={**estimator.population, not_yet: Ties(treated, group, fit.sample)},
        rows={**estimator.rows, not_yet: rows},
        splits={pair: {**own, not_yet: own[treated]} for pair, own in estimator.splits.items()},
    )
    return Fit(estimator)
