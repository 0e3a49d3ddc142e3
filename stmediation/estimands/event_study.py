"""The event study: effects by period since adoption, under ``staggered()``.

The effect in period k >= 0 is averaged over the rows that are k periods past their unit's adoption.
For k < 0 it is a *placebo*: the same estimate, for the untreated rows of units that adopt later. If
trends are parallel and nothing is anticipated, the placebos are zero (Borusyak, Jaravel and Spiess,
2024).
"""

import numbers
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from stmediation.arrays import NULL_SD, Array, take
from stmediation.data.model_matrix import ModelMatrix
from stmediation.data.sample import Group, Sample
from stmediation.effects.estimator import Fit
from stmediation.effects.functional import Functional
from stmediation.errors import MediationError
from stmediation.estimands.base import Answer, Aspect, Estimand, Plan, within
from stmediation.regression.glm import Basis
from stmediation.transport.ties import Ties

FEW_IN_A_PERIOD = 10  # clusters: fewer would leave a joint test almost no degrees of freedom


@dataclass(frozen=True, eq=False)
class ByPeriod(Estimand):
    """The same effects in each of these periods. The first and the last pool any beyond them."""

    periods: tuple[int, ...]

    method = "event_study"
    aspect = Aspect.PERIODS
    excludes: ClassVar = {Aspect.PERIODS: "These are by period already."}
    precedence = 2  # periods run down the tables, whatever is asked afterwards
    shows_shares = False  # a placebo's total should be zero

    def with_population(self, fit: Fit) -> Fit:
        return with_placebos(fit)

    def applied(self, functional: Functional, fit: Fit) -> Functional:
        return within(period_masks(fit, self.periods), functional)

    def labelled(self, plan: Plan, answer: Answer) -> Answer:
        periods = pd.Index(self.periods, name="period")
        return replace(answer, axes={**answer.axes, Aspect.PERIODS: periods})

    def notes(self, plan: Plan) -> Iterator[str]:
        yield (
            "Period 0 is the first treated one. Negative periods are placebos, from the adopters' "
            "untreated rows. Those rows are also fitted, so a cohort's placebos add up to about "
            "zero, and understate any difference in trends."
        )

    def describe(self, plan: Plan, answer: Answer) -> Answer:
        """Its `details` are the `PeriodSupport`."""
        periods, fit = answer.axes[Aspect.PERIODS], plan.fit
        nobs = pd.Series(period_masks(fit, self.periods).sum(axis=1), periods)
        since = _since_adoption(fit)
        beyond = {"earlier": (periods[0], since.min()), "later": (periods[-1], since.max())}
        pooled = {end: words for words, (end, last) in beyond.items() if end != last}

        masks = fit.estimator.functional.subgroups
        assert masks is not None
        clusters = np.array([_clusters_behind(fit, mask) for mask in masks])
        testable = np.zeros(0, dtype=np.intp)
        if answer.inference.replicates:
            testable = self._testable_placebos(fit.sample, masks, clusters >= FEW_IN_A_PERIOD)

        notes = list(answer.notes)
        if ((clusters > 0) & (clusters < FEW_IN_A_PERIOD)).any():
            notes.append(
                f"A period that rests on fewer than {FEW_IN_A_PERIOD} clusters has their number "
                "beside it, and is not in the test of the placebos. To pool the ends, pass window=."
            )
        return replace(answer, notes=notes, details=PeriodSupport(nobs, pooled, clusters, testable))

    def _testable_placebos(self, sample: Sample, masks: Array, has_enough: Array) -> Array:
        """The placebos that have enough clusters and are linearly independent, the latest first.

        Those with few clusters go first in the check of independence, so that a placebo which they
        and the others determine is not tested.
        """
        periods = np.resize(self.periods, len(masks))
        order = np.lexsort((-periods, has_enough))
        placebos = order[periods[order] < 0]
        if not has_enough[placebos].any():
            return placebos[:0]
        return np.asarray(
            placebos[_independent_placebos(sample, masks[placebos]) & has_enough[placebos]]
        )


@dataclass(frozen=True)
class PeriodSupport:
    """The rows and the clusters that the periods' estimates rest on."""

    nobs: pd.Series
    pooled: Mapping[int, str]  # "earlier" or "later", for an end that takes the periods beyond it
    clusters: Array  # for each period of each subgroup in turn
    testable: Array  # the positions among those of the placebos that can be tested


def _clusters_behind(fit: Fit, rows: Array) -> int:
    """The number of clusters among some rows, or among their untreated controls if fewer."""
    sample = fit.sample
    adoption = fit.identification.event_time(sample)
    assert sample.clusters is not None
    time = adoption.time
    controls = ~adoption.treated & np.isin(time, np.unique(time[rows]))
    return min(len(np.unique(sample.clusters[each])) for each in (rows, controls))


# The periods since adoption


def _since_adoption(fit: Fit) -> Array:
    """Return the periods since adoption of each row whose unit ever adopts."""
    adoption = fit.identification.event_time(fit.sample)
    assert adoption.since is not None
    return np.asarray(adoption.since[adoption.adopts])


def periods_of(fit: Fit, window: Any = None) -> tuple[int, ...]:
    """Return the periods since adoption that any row has, in order, and within any window."""
    since = _since_adoption(fit)
    if window is not None:
        since = since.clip(*_window_ends(window))
    return tuple(np.unique(since).tolist())


def _window_ends(window: Any) -> tuple[int, int]:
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
    since = _since_adoption(fit).clip(periods[0], periods[-1])
    adopts = fit.identification.event_time(fit.sample).adopts
    masks[:, adopts] = np.equal.outer(periods, since)
    return masks


# The placebos


@dataclass(frozen=True)
class _NotYetTreated:
    """The key of the placebos' rows in the population. They are moved as the treated rows are."""


def with_placebos(fit: Fit) -> Fit:
    """Return the same fit, with the adopters' untreated rows added to its population."""
    estimator, everyone = fit.estimator, fit.sample.everyone
    adoption = fit.identification.event_time(fit.sample)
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


def _independent_placebos(sample: Sample, masks: Array) -> Array:
    """Return which placebos are linearly independent of those before them in `masks`.

    A placebo is the mean residual of some untreated rows. The residuals add up to zero in each unit
    and period, and along each trend. So a placebo is free to differ from zero only if its indicator
    is not spanned by the regressors and the other placebos' indicators (Borusyak, Jaravel and
    Spiess, 2024).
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
    for k, own in enumerate(indicators):  # Gaussian elimination, one placebo at a time
        free[k] = gram[k, k] > NULL_SD * own.sum()
        if free[k]:
            gram -= np.outer(gram[k], gram[k]) / gram[k, k]
    return free
