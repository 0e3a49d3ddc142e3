"""Several statistics of a weighted distribution, evaluated at once."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np

from stmediation.arrays import Array, quantiles
from stmediation.errors import EstimationError, MediationError
from stmediation.formula.names import Scope

StatisticFunction: TypeAlias = Callable[[Array, Array], Any]  # of sorted values and their weights


@dataclass
class Statistics:
    """`names` has them all in order. Each is a quantile, a gap between two, or a function."""

    names: list[str] = field(default_factory=list)
    levels: dict[str, float] = field(default_factory=dict)  # of the quantiles
    gaps: dict[str, tuple[float, float]] = field(default_factory=dict)  # their two levels
    functions: Scope = field(default_factory=Scope)  # which pickles lambdas too

    @property
    def has_quantiles(self) -> bool:
        """Whether any of them is a quantile, or a gap between two."""
        return bool(self.levels or self.gaps)

    def are(self, function: StatisticFunction) -> Array:
        """Return which of the statistics are this function."""
        return np.array([self.functions.get(name) is function for name in self.names])

    def __call__(self, values: Array, weights: Array) -> Array:
        """Return each statistic of these weighted values, in the order of `names`."""
        order = np.argsort(values)
        values, weights = values[order], weights[order]
        levels = list(self.levels.values())
        for pair in self.gaps.values():
            levels += pair
        quantile = dict(zip(levels, quantiles(values, weights, np.array(levels)), strict=True))

        found = {}
        for name, function in self.functions.items():
            found[name] = _call(name, function, values, weights)
        for name, level in self.levels.items():
            found[name] = quantile[level]
        for name, (upper, lower) in self.gaps.items():
            found[name] = quantile[upper] - quantile[lower]
        return np.array([found[name] for name in self.names])


def _call(name: str, function: StatisticFunction, values: Array, weights: Array) -> float:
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
