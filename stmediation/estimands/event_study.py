"""Effects by period since adoption, with placebos (Borusyak, Jaravel and Spiess, 2024).

A placebo is the same estimate for the untreated rows of units that adopt later.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
import pandas as pd

from stmediation.arrays import Array
from stmediation.data.sample import Sample
from stmediation.effects.estimator import Fit
from stmediation.effects.functional import Functional
from stmediation.effects.placebos import (
    adoption_of,
    free_placebos,
    period_masks,
    since_adoption,
    with_placebos,
)
from stmediation.estimands.base import Answer, Aspect, Estimand, Plan, within

FEW_IN_A_PERIOD = 10  # clusters: fewer would leave a joint test almost no degrees of freedom


@dataclass(frozen=True, eq=False)
class ByPeriod(Estimand):
    """The same effects in each of these periods. The first and the last take any beyond them."""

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
        since = since_adoption(fit)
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
        return np.asarray(placebos[free_placebos(sample, masks[placebos]) & has_enough[placebos]])


@dataclass(frozen=True)
class PeriodSupport:
    """The rows and the clusters that the periods' estimates rest on."""

    nobs: pd.Series
    pooled: Mapping[int, str]  # "earlier" or "later", for an end that takes the periods beyond it
    clusters: Array  # for each period of each subgroup in turn
    testable: Array  # the positions among those of the placebos that can be tested


def _clusters_behind(fit: Fit, rows: Array) -> int:
    """The lesser of the numbers of clusters among some rows, and among their untreated controls."""
    sample, adoption = fit.sample, adoption_of(fit)
    assert sample.clusters is not None
    time = adoption.time
    controls = ~adoption.treated & np.isin(time, np.unique(time[rows]))
    return min(len(np.unique(sample.clusters[each])) for each in (rows, controls))
