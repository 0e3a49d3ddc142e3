"""Statistics of a weighted distribution, as values that a user can name."""

import numbers
import re
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from stmediation.arrays import Array, mean, quantiles
from stmediation.data.sample import Sample
from stmediation.errors import MediationError, suggestion
from stmediation.formula.scope import Scope

DECILES = tuple(k / 10 for k in range(1, 10))
_QUANTILES = re.compile(r"[qp](\d+\.?\d*)(?:\s*-\s*[qp](\d+\.?\d*))?")


def variance(values: Array, weights: Array) -> float:
    return float(mean((values - mean(values, weights)) ** 2, weights))


def deviation(values: Array, weights: Array) -> float:
    return float(np.sqrt(variance(values, weights)))


def gini(values: Array, weights: Array) -> float:
    """Of sorted values: twice their covariance with their mid-ranks, over their mean."""
    ranks = (weights.cumsum() - weights / 2) / weights.sum()
    return float(2 * mean(values * (ranks - 0.5), weights) / (mean(values, weights) or np.inf))


_NAMED = {"mean": mean, "var": variance, "sd": deviation, "gini": gini}


class Statistics:
    """Several at once. `levels` has, by name, the level of each that is a plain quantile."""

    def __init__(self, given: Sequence[Any], sample: Sample) -> None:
        if len(given) == 1 and isinstance(given[0], list | tuple | np.ndarray):
            given = list(given[0])
        self._quantiles: dict[str, list[float]] = {}
        self._functions, self.names = Scope(), list[str]()  # which pickles lambdas too
        for each in given or DECILES:
            self._add(each)
        self.levels = {name: q[0] for name, q in self._quantiles.items() if len(q) == 1}
        self._check(sample)

    def _add(self, given: Any) -> None:
        text = "q50" if isinstance(given, str) and given == "median" else given
        if callable(given):
            name = base = getattr(given, "__name__", type(given).__name__).strip("<>")
            while name in self.names:
                name = f"{base} ({sum(n.partition(' (')[0] == base for n in self.names) + 1})"
            self._functions[name] = given
        elif isinstance(text, str) and text in _NAMED:
            self._functions[name := text] = _NAMED[text]
        else:
            levels = [float(given)] if isinstance(given, numbers.Real) else [np.nan]
            if isinstance(text, str) and (match := _QUANTILES.fullmatch(text.strip().lower())):
                levels = [float(part) / 100 for part in match.groups() if part]
            if not all(0 < level < 1 for level in levels):
                raise MediationError(
                    f"{given!r} is not a statistic.{suggestion(given, _NAMED)} Give a number "
                    "between 0 and 1 for a quantile, a gap such as 'q90-q10', 'mean', 'var', 'sd', "
                    "'gini', or a function of values and weights."
                )
            self._quantiles[name := "-".join(f"q{100 * level:.10g}" for level in levels)] = levels
        self.names += [name] * (name not in self.names)

    def _check(self, sample: Sample) -> None:
        outcome, least = sample.graph.outcome, sample.everyone.y.min() + sample.graph.outcome.low
        if self._quantiles and outcome.levels is not None:
            raise MediationError(
                f"{outcome.name!r} has two values, so each of its quantiles is one of them. Its "
                "mean is its whole distribution: use the result's own effects."
            )
        if self._functions.get("gini") is gini and least < 0:
            raise MediationError(
                f"The Gini is a share of a total, so it needs no negative values, but "
                f"{outcome.name!r} goes down to {least:g}. Use the outcome in levels, not logs, or "
                "ask for 'sd' or 'q90-q10'."
            )

    def are(self, function: Callable[[Array, Array], Any]) -> Array:
        """Which of them are this function."""
        return np.array([self._functions.get(name) is function for name in self.names])

    def __call__(self, values: Array, weights: Array) -> Array:
        order = np.argsort(values)
        values, weights = values[order], weights[order]
        found = {k: _call(k, f, values, weights) for k, f in self._functions.items()}
        wanted = sorted({level for levels in self._quantiles.values() for level in levels})
        at = dict(zip(wanted, quantiles(values, weights, np.array(wanted)), strict=True))
        found |= {k: at[q[0]] - (at[q[1]] if q[1:] else 0) for k, q in self._quantiles.items()}
        return np.array([found[name] for name in self.names])


def _call(
    name: str, function: Callable[[Array, Array], Any], values: Array, weights: Array
) -> float:
    try:
        value = np.asarray(function(values.copy(), weights.copy()), dtype=float)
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
