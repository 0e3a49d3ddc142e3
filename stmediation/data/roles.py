"""Reading the outcome and the weights."""

from typing import Any

import numpy as np
import pandas as pd

from stmediation.arrays import Array
from stmediation.data.columns import as_numbers, factorize, holds_numbers
from stmediation.data.label_spellings import check_case
from stmediation.data.missing_codes import is_no_answer, masking_advice, warn_of_no_answers
from stmediation.data.value_labels import (
    is_categorical,
    is_partly_labelled,
    reads_as_number,
    warn_if_order_is_lost,
)
from stmediation.data.variables import Outcome
from stmediation.errors import LackingError, MediationError, listing


def read_outcome(series: pd.Series, name: str) -> tuple[Outcome, Array]:
    """Return the description of a complete outcome, and its values as floats."""
    levels = factorize(series)[1] if is_categorical(series) else []
    is_labelled_binary = len(levels) == 2 and is_partly_labelled(series, levels)  # as 0 and "Yes"
    y = None if is_labelled_binary else as_numbers(series, name)
    if y is None:
        return _read_labels(series, name)

    low, high = float(y.min()), float(y.max())
    if low == high:
        raise _constant_error(name, series.iloc[0])
    if ((y != low) & (y != high)).any():
        return Outcome(name), y
    values = series.iloc[int(y.argmin())], series.iloc[int(y.argmax())]
    return Outcome(name, values, step=high - low, low=low), y - low


def _read_labels(series: pd.Series, name: str) -> tuple[Outcome, Array]:
    codes, levels = factorize(series)
    check_case(name, levels)
    if len(levels) > 2:
        marks = [level for level in levels if is_no_answer(level)]
        remedy = f"score it, or write I({name} == {levels[-1]!r})"
        if marks:
            remedy = (
                f"if {listing(marks)} marks missing values, write {masking_advice(name, marks)}"
            )
        raise MediationError(
            f"The outcome {name!r} has {len(levels):,} labels: {listing(levels)}. It must "
            f"be numbers or have two values: {remedy}."
        )
    if len(levels) == 1:
        raise _constant_error(name, levels[0])
    warn_of_no_answers(name, levels)
    warn_if_order_is_lost(series, name, levels)
    return Outcome(name, (levels[0], levels[1])), codes.astype(float)


def _constant_error(name: str, value: Any) -> LackingError:
    return LackingError(
        f"The outcome {name!r} is constant at {listing([value])}, so there is no gap to split. "
        "Check the column and the rows kept."
    )


def is_zero(weights: pd.Series) -> Array:
    """Return which of a column's cells are zero, whatever the others hold."""
    if holds_numbers(weights):
        return np.asarray(weights.to_numpy(dtype=float, na_value=np.nan) == 0)
    codes, levels = factorize(weights)
    level_is_zero = [reads_as_number(level) and float(level) == 0 for level in levels]
    return np.asarray(np.array([*level_is_zero, False])[codes])


def read_weights(series: pd.Series) -> Array:
    """Return the weights, as floats, of the complete rows whose weight is not zero."""
    name = str(series.name)
    if len(series) == 0:
        raise MediationError(f"The weights {name!r} are all zero. Give some rows weight.")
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
    return weights
