"""Effects on quantiles, or on any statistic of the outcome's distribution.

`effects.distribution` gives each unit its outcome in any world. Here are the statistics of those
that a user can name.
"""

import numbers
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from stmediation.arrays import Array, mean
from stmediation.checks.misfit import check_outcome_law
from stmediation.data.needs import Need
from stmediation.data.sample import Sample
from stmediation.data.treatment import as_written
from stmediation.effects.distribution import StatisticFunction, Statistics
from stmediation.effects.estimator import Fit
from stmediation.effects.functional import Functional
from stmediation.errors import EstimationError, MediationError, suggestion
from stmediation.estimands.base import Answer, Aspect, Estimand, Plan
from stmediation.estimands.unit_tables import in_frame_order, table_by_arm
from stmediation.warning import (
    DesignWarning,
    MediationWarning,
    SpecificationWarning,
    warn,
    warnings_or_raise,
)

MAX_STATISTICS = 2000  # twice as many as every thousandth, and the tests on them take seconds
DECILES = tuple(k / 10 for k in range(1, 10))
_QUANTILE_OR_GAP = re.compile(r"[qp](\d+\.?\d*)(?:\s*-\s*[qp](\d+\.?\d*))?")


@dataclass(frozen=True, eq=False)
class OnDistribution(Estimand):
    """The same contrasts, of each of these statistics. With none, of the nine deciles."""

    statistics: tuple[Any, ...] = ()

    method = "distribution"
    aspect = Aspect.STATISTICS
    needs = (
        Need.TREATED_OUTCOME_MODEL,
        Need.OUTCOME_LAW,
        Need.OUTCOME_WITHOUT_OFFSET,
        Need.ONE_MEAN,
    )
    excludes: ClassVar = {
        Aspect.STATISTICS: "Name all the statistics in one call.",
        Aspect.SCALE: "Ratios are of means. For ratios of quantiles, take the log of the outcome.",
    }
    precedence = 1

    def applied(self, functional: Functional, fit: Fit) -> Functional:
        return replace(functional, statistics=_read_statistics(self.statistics, fit.sample))

    def labelled(self, plan: Plan, answer: Answer) -> Answer:
        names = pd.Index(_statistics_in(plan).names, name="statistic")
        return replace(answer, axes={**answer.axes, Aspect.STATISTICS: names})

    def warnings(self, plan: Plan) -> Iterator[MediationWarning]:
        statistics = _statistics_in(plan)
        yield from warnings_or_raise(check_outcome_law(plan.fit, statistics))
        if statistics.levels and plan.suited.scheme.leaves_out:
            yield rough_jackknife()

    def notes(self, plan: Plan) -> Iterator[str]:
        sample, forms = plan.fit.sample, plan.fit.model.outcome.equation.law.forms
        words = list(set(forms.values()))
        if len(words) > 1:
            name = sample.treatment.name
            words = [f"{form} ({name} = {as_written(level)})" for level, form in forms.items()]
        yield f"The law of {sample.graph.outcome.name}: {'; '.join(words)}."

    def describe(self, plan: Plan, answer: Answer) -> Answer:
        """Its `details` are the quantiles' levels by name, in increasing order."""
        levels = pd.Series(_statistics_in(plan).levels, dtype=float).sort_values()
        outcomes = table_by_arm(plan.fit, lambda view: _outcomes(plan, view))
        return replace(answer, details=levels, unit_tables={"outcomes": outcomes})


def _statistics_in(plan: Plan) -> Statistics:
    statistics = plan.fit.estimator.functional.statistics
    assert statistics is not None
    return statistics


def _outcomes(plan: Plan, view: Fit) -> pd.DataFrame:
    """Each unit's outcome in the worlds that its own group's contrasts show, for one pair."""
    fit, tables, start = plan.fit, [], 0
    weights = np.concatenate(list(fit.counted().values()))
    for level, contrasts in plan.estimand.worlds.contrasts(view).items():
        positions = fit.sample.groups[level].position
        own = slice(start, start + len(positions))
        start = own.stop
        shown = contrasts.shown.items()
        columns = {name: fit.outcomes(world, weights)[own] for name, world in shown}
        tables.append(pd.DataFrame(columns, positions))
    return in_frame_order(pd.concat(tables), plan.analysis.dataset.frame.index)


def rough_jackknife() -> DesignWarning:
    """The warning against a jackknife of quantiles."""
    return DesignWarning(
        "A jackknife's errors are unreliable for quantiles, which do not change smoothly with the "
        "weights.",
        "Use the bootstrap.",
    )


# The statistics


def variance(values: Array, weights: Array) -> float:
    """Return the weighted variance, with no correction for degrees of freedom."""
    return float(mean((values - mean(values, weights)) ** 2, weights))


def deviation(values: Array, weights: Array) -> float:
    """Return the weighted standard deviation."""
    return float(np.sqrt(variance(values, weights)))


def gini(values: Array, weights: Array) -> float:
    """Return the Gini coefficient of sorted values, 2 Cov(y, F(y)) / E y, with mid-ranks for F.

    That is their mean absolute difference over twice their mean, which must be positive.
    """
    if not values.any():
        return 0.0
    average = mean(values, weights)
    if average <= 0:
        raise EstimationError(
            "the Gini is undefined where the mean outcome is not positive",
            "Ask for 'sd' or 'q90-q10' instead.",
        )
    ranks = (weights.cumsum() - weights / 2) / weights.sum()
    return float(2 * mean(values * (ranks - 0.5), weights) / average)


_NAMED: dict[str, StatisticFunction] = {
    "mean": mean,
    "var": variance,
    "sd": deviation,
    "gini": gini,
}


def _read_statistics(given: Sequence[Any], sample: Sample) -> Statistics:
    """Return the statistics that the user named, once they are checked against the outcome."""
    if len(given) == 1 and isinstance(given[0], list | tuple | np.ndarray):
        given = list(given[0])
    if len(given) > MAX_STATISTICS:
        raise MediationError(
            f"distribution() was given {len(given):,} statistics, and the limit is "
            f"{MAX_STATISTICS:,}. Give the quantiles' levels, such as np.arange(1, 100) / 100."
        )
    statistics = Statistics()
    for each in given or DECILES:
        name = _add(each, statistics)
        if name not in statistics.names:
            statistics.names.append(name)

    outcome = sample.graph.outcome
    if statistics.has_quantiles and outcome.levels is not None:
        raise MediationError(
            f"{outcome.name!r} has two values, so each of its quantiles is one of them. Its "
            "mean is its whole distribution: use the result's own effects."
        )
    if statistics.are(gini).any():
        _check_losses(sample)
    return statistics


def _add(given: Any, statistics: Statistics) -> str:
    """Add one statistic as the user gave it, and return its name."""
    if callable(given):
        wanted = getattr(given, "__name__", type(given).__name__).strip("<>")
        name, number = wanted, 1
        while name in statistics.names:
            number += 1
            name = f"{wanted} ({number})"
        statistics.functions[name] = given
        return name
    if isinstance(given, str) and given in _NAMED:
        statistics.functions[given] = _NAMED[given]
        return given

    levels = _quantile_levels(given)
    name = "-".join(f"q{100 * level:.10g}" for level in levels)
    if len(levels) == 1:
        statistics.levels[name] = levels[0]
    else:
        statistics.gaps[name] = levels[0], levels[1]
    return name


def _quantile_levels(given: Any) -> list[float]:
    """Return the level of a quantile such as 0.9 or "q90", or the two of a gap."""
    levels = []
    if isinstance(given, numbers.Real):
        levels = [float(given)]
    elif isinstance(given, str):
        text = "q50" if given == "median" else given.strip().lower()
        match = _QUANTILE_OR_GAP.fullmatch(text)
        if match:
            levels = [float(percent) / 100 for percent in match.groups() if percent]
    if not levels or not all(0 < level < 1 for level in levels):
        raise MediationError(
            f"{given!r} is not a statistic.{suggestion(given, _NAMED)} Give a number "
            "between 0 and 1 for a quantile, a gap such as 'q90-q10', 'mean', 'var', 'sd', "
            "'gini', or a function of values and weights."
        )
    return levels


def _check_losses(sample: Sample) -> None:
    """Refuse the Gini, or warn, if, in some group, negative values cancel much of the total.

    Incomes and wealth have a few losses. A logarithm or a centred score may have any number.
    """
    outcome = sample.graph.outcome
    shares = {}
    for level, group in sample.groups.items():
        y = group.y + outcome.low
        losses = group.weights @ np.maximum(-y, 0)
        gains = group.weights @ np.maximum(y, 0)
        shares[level] = losses / gains if losses < gains else float(losses > 0)
    level = max(shares, key=shares.__getitem__)
    cancelled = "all" if shares[level] == 1 else f"{shares[level]:.0%}"
    problem = (
        f"The Gini is a share of a total, so it needs few or no negative values, but those of "
        f"{outcome.name!r} cancel {cancelled} of the positive ones in "
        f"{sample.treatment.describe(level)}"
    )
    remedy = "Use the outcome in levels, not logs, or ask for 'sd' or 'q90-q10'."
    if shares[level] >= 1 / 3:  # the total is then at most half the sum of the absolute values
        raise MediationError(f"{problem}. {remedy}")
    if shares[level] > 0.05:
        problem += ". It may exceed 1, and rises whenever the mean falls."
        warn(SpecificationWarning(problem, remedy, variables=[outcome.name]))
