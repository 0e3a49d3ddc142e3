"""Statistics of a weighted distribution, as values that a user can name."""

import numbers
import re
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np

from stmediation.arrays import Array, mean, quantiles
from stmediation.data.sample import Sample
from stmediation.errors import EstimationError, MediationError, suggestion
from stmediation.formula.scope import Scope
from stmediation.warning import SpecificationWarning, warn

Statistic: TypeAlias = Callable[[Array, Array], Any]  # of sorted values and their weights

DECILES = tuple(k / 10 for k in range(1, 10))
_QUANTILE_OR_GAP = re.compile(r"[qp](\d+\.?\d*)(?:\s*-\s*[qp](\d+\.?\d*))?")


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


_NAMED: dict[str, Statistic] = {"mean": mean, "var": variance, "sd": deviation, "gini": gini}


class Statistics:
    """Several statistics at once.

    `names` has them in order, and `levels` has, by name, the level of each plain quantile.
    """

    def __init__(self, given: Sequence[Any], sample: Sample) -> None:
        if len(given) == 1 and isinstance(given[0], list | tuple | np.ndarray):
            given = list(given[0])
        self.names: list[str] = []
        self.levels: dict[str, float] = {}
        self._gaps: dict[str, tuple[float, float]] = {}  # the two quantiles' levels
        self._functions = Scope()  # which pickles lambdas too
        for each in given or DECILES:
            name = self._add(each)
            if name not in self.names:
                self.names.append(name)

        outcome = sample.graph.outcome
        if (self.levels or self._gaps) and outcome.levels is not None:
            raise MediationError(
                f"{outcome.name!r} has two values, so each of its quantiles is one of them. Its "
                "mean is its whole distribution: use the result's own effects."
            )
        if self.are(gini).any():
            _check_losses(sample)

    def _add(self, given: Any) -> str:
        """Take in one statistic as the user gave it, and return its name."""
        if callable(given):
            name = self._unused_name(getattr(given, "__name__", type(given).__name__).strip("<>"))
            self._functions[name] = given
            return name
        if isinstance(given, str) and given in _NAMED:
            self._functions[given] = _NAMED[given]
            return given
        levels = _quantile_levels(given)
        name = "-".join(f"q{100 * level:.10g}" for level in levels)
        if len(levels) == 1:
            self.levels[name] = levels[0]
        else:
            self._gaps[name] = levels[0], levels[1]
        return name

    def _unused_name(self, wanted: str) -> str:
        name, number = wanted, 1
        while name in self.names:
            number += 1
            name = f"{wanted} ({number})"
        return name

    @property
    def has_quantiles(self) -> bool:
        """Whether any of them is a quantile, or a gap between two."""
        return bool(self.levels or self._gaps)

    def are(self, function: Statistic) -> Array:
        """Return which of the statistics are this function."""
        return np.array([self._functions.get(name) is function for name in self.names])

    def __call__(self, values: Array, weights: Array) -> Array:
        """Return each statistic of these weighted values, in the order of `names`."""
        order = np.argsort(values)
        values, weights = values[order], weights[order]
        levels = list(self.levels.values())
        for pair in self._gaps.values():
            levels += pair
        quantile = dict(zip(levels, quantiles(values, weights, np.array(levels)), strict=True))

        found = {}
        for name, function in self._functions.items():
            found[name] = _call(name, function, values, weights)
        for name, level in self.levels.items():
            found[name] = quantile[level]
        for name, (upper, lower) in self._gaps.items():
            found[name] = quantile[upper] - quantile[lower]
        return np.array([found[name] for name in self.names])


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
    """Refuse or doubt the Gini if, in some group, negative values cancel much of the total.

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


def _call(name: str, function: Statistic, values: Array, weights: Array) -> float:
    """Return a statistic's value, once it is checked to be one finite number."""
    try:
        value = np.asarray(function(values.copy(), weights.copy()), dtype=float)
    except EstimationError:
        raise
    except Exception as error:
        raise MediationError(
            f"The statistic {name!r} failed: {error}. It must take an array of values and one of "
            "weights, and return a number."
        ) from error
    if value.size != 1 or not np.isfinite(value).all():
        got = f"{value.item()}" if value.size == 1 else f"{value.size:,} values"
        raise MediationError(
            f"The statistic {name!r} gave {got}. It must return one finite number."
        )
    return float(value.item())
