"""Reading the outcome and the weights."""

from typing import Any

import numpy as np
import pandas as pd

from stmediation.arrays import Array
from stmediation.data import value_labels
from stmediation.data.columns import as_numbers, factorize, holds_numbers
from stmediation.data.kinds import read_variable
from stmediation.data.label_spellings import check_case
from stmediation.data.missing_codes import is_no_answer, masking_advice, warn_of_no_answers
from stmediation.data.value_labels import is_categorical, is_partly_labelled, reads_as_number
from stmediation.data.variables import Outcome
from stmediation.errors import LackingError, MediationError, listing

MAX_OUTCOME_LABELS = 30  # each has a model, and a block of the summary
_ROWS_A_LABEL = 5  # on average: with fewer it is an identifier, or free text


def read_outcome(
    series: pd.Series, name: str, declared: str | None, *, as_is: bool
) -> tuple[Outcome, Array]:
    """Return the description of a complete outcome, and its values as floats.

    `declared` is the kind that C() or ordered() gives it. Two numbers that are one apart, such as
    1 and 2, are the codes of an event, unless they are to be taken `as_is`.
    """
    levels = factorize(series)[1] if declared or is_categorical(series) else []
    if declared and len(levels) > 2:
        return _several_labels(series, name, declared)
    if declared:
        return _read_labels(series, name)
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
    origin = 0.0 if high - low == 1 and not as_is else low
    return Outcome(name, values, step=high - low, low=origin, as_is=as_is), y - low


def _read_labels(series: pd.Series, name: str) -> tuple[Outcome, Array]:
    codes, levels = factorize(series)
    check_case(name, levels)
    if len(levels) > 2:
        marks = [level for level in levels if is_no_answer(level)]
        if marks:
            raise MediationError(
                f"The outcome {name!r} has {len(levels):,} labels: {listing(levels)}. If "
                f"{listing(marks)} marks missing values, write {masking_advice(name, marks)}. If "
                f"it is a label like the others, write C({name})."
            )
        is_ordered = is_categorical(series) and series.cat.ordered
        return _several_labels(series, name, "ordinal" if is_ordered else "nominal")
    if len(levels) == 1:
        raise _constant_error(name, levels[0])
    warn_of_no_answers(name, levels)
    if value_labels.order_is_lost(series, levels):
        raise MediationError(
            f"{value_labels.cause(name, levels)} So it is not known which was the higher. Make the "
            f"event the outcome, as in I({name} == {levels[1]!r}) or I({name} == {levels[0]!r})."
        )
    return Outcome(name, (levels[0], levels[1])), codes.astype(float)


def _several_labels(series: pd.Series, name: str, kind: str) -> tuple[Outcome, Array]:
    levels = factorize(series)[1]
    if len(levels) > min(MAX_OUTCOME_LABELS, len(series) / _ROWS_A_LABEL):
        raise MediationError(
            f"The outcome {name!r} has {len(levels):,} labels in {len(series):,} rows, such as "
            f"{listing(levels[:3])}. The limit is {MAX_OUTCOME_LABELS}, with {_ROWS_A_LABEL} rows "
            "each. Check that it is not an identifier. Merge rare labels, or give them scores."
        )
    variable, codes = read_variable(series, name, kind, mediator=False, in_arithmetic=False)
    labels = tuple(variable.levels[code] for code in variable.shown)
    in_shown_order = np.argsort(variable.shown)[codes.astype(np.intp)]
    return Outcome(name, labels=labels, ordered=kind == "ordinal"), in_shown_order.astype(float)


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
            "Replace those with the numbers that they stand for."
        )
    if (weights < 0).any():
        raise MediationError(
            f"The weights {name!r} are negative in {(weights < 0).sum():,} rows, down to "
            f"{weights.min():g}. If that codes a missing weight, replace it with NaN."
        )
    return weights
