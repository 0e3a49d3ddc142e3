"""Reading the treatment, the outcome and the weights from their complete columns."""

import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from stmediation import spelling
from stmediation.arrays import Array
from stmediation.data import text
from stmediation.data.columns import as_numbers, factorize, finite
from stmediation.data.variables import Outcome
from stmediation.errors import LackingError, MediationError, listing, suggestion


def choose_levels(series: pd.Series, name: str, control: Any, treated: Any) -> tuple[Any, Any]:
    """The control and the treated level."""
    levels = factorize(series)[1]
    numeric = all(isinstance(level, numbers.Real) for level in levels)
    if numeric:
        finite(np.array(levels, dtype=float), name)
    else:
        text.check_spelling(name, levels)
    if len(levels) < 2:
        raise LackingError(
            f"The treatment {name!r} has one level, {listing(levels)}, in the complete rows. "
            "Two groups are needed: check the filter, and which rows have missing values."
        )
    if len(levels) > 2 and (control is None or treated is None):
        if numeric and (len(levels) > 10 or any(level % 1 for level in levels)):
            raise MediationError(
                f"The treatment {name!r} looks continuous: it has {len(levels):,} values from "
                f"{min(levels):g} to {max(levels):g}. Make two groups, as in "
                f"I({name} >= {levels[len(levels) // 2]:g}), or name two values with control= "
                "and treated=."
            )
        raise MediationError(
            f"The treatment {name!r} has {len(levels):,} levels: {listing(levels)}. Name the "
            "two to compare with control= and treated=."
        )
    first = None if control is None else find_level(control, levels, "control", name)
    second = None if treated is None else find_level(treated, levels, "treated", name)
    if first is None:
        first = 0 if second is None else 1 - second
    if second is None:
        second = 1 - first
    if first == second:
        raise MediationError(f"control and treated are both {control!r}. Name two levels.")
    return levels[first], levels[second]


def find_level(wanted: Any, levels: list[Any], argument: str, name: str) -> int:
    """The position of the level that an argument names."""
    if np.ndim(wanted) == 0 and wanted is not pd.NA:
        for i, level in enumerate(levels):
            if level == wanted or str(level) == str(wanted):
                return i
        if len(found := spelling.matching(wanted, levels)) == 1:
            return found[0]
    raise LackingError(
        f"{argument}={wanted!r} is not a level of {name!r}.{suggestion(wanted, map(str, levels))}"
        f" Choose from {listing(levels, 10)}."
    )


def group_of(series: pd.Series, levels: Sequence[Any]) -> Array:
    """Which of these levels each row has, or -1 for any other."""
    codes, found = factorize(series)
    return np.asarray(np.array([levels.index(v) if v in levels else -1 for v in found])[codes])


def read_outcome(series: pd.Series, name: str) -> tuple[Outcome, Array]:
    """Describe the outcome and turn it into floats."""
    y = as_numbers(series, name)
    if y is None:
        codes, levels = factorize(series)
        if all(isinstance(level, numbers.Real) for level in levels) and len(levels) == 2:
            y = np.array(levels, dtype=float)[codes]
    if y is None:
        text.check_spelling(name, levels)
        if len(levels) > 2:
            raise MediationError(
                f"The outcome {name!r} has {len(levels):,} labels: {listing(levels)}. It must "
                f"be numbers or have two values: score it, or write I({name} == {levels[-1]!r})."
            )
        y, step, low = codes.astype(float), 1.0, 0.0
    else:
        low, high = y.min(), y.max()
        if ((y != low) & (y != high)).any():
            return Outcome(name), y
        levels = [series.iloc[int(y.argmin())], series.iloc[int(y.argmax())]]
        y, step = y - low, float(high - low)
    if np.ptp(y) == 0:
        raise LackingError(
            f"The outcome {name!r} is constant at {listing(levels[:1])}, so there is no gap to "
            "split. Check the column and the rows kept."
        )
    return Outcome(name, (levels[0], levels[1]), step, float(low)), y


def read_weights(series: pd.Series) -> Array:
    """The weights of complete rows as floats."""
    name = str(series.name)
    weights = as_numbers(series, name)
    if weights is None:
        raise MediationError(
            f"The weights {name!r} must be numbers, but hold {listing(factorize(series)[1], 3)}. "
            "Convert them with pd.to_numeric."
        )
    if (weights < 0).any():
        raise MediationError(
            f"The weights {name!r} are negative in {(weights < 0).sum():,} rows, down to "
            f"{weights.min():g}. If that codes a missing weight, replace it with NaN."
        )
    if not weights.any():
        raise MediationError(f"The weights {name!r} are all zero. Give some rows weight.")
    return weights
