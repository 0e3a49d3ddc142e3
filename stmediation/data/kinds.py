"""Deciding whether a mediator or a covariate is numbers, ordered labels or unordered labels."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from stmediation.arrays import Array
from stmediation.data import label_order, value_labels
from stmediation.data.columns import are_padded_codes, as_numbers, factorize, finite
from stmediation.data.identifiers import warn_if_mediator_is_identifier
from stmediation.data.label_spellings import check_case
from stmediation.data.missing_codes import warn_of_no_answers
from stmediation.data.value_labels import is_categorical, reads_as_number
from stmediation.data.variables import (
    LONGEST_SCALE,
    MAX_MEDIATOR_LEVELS,
    MOST_INDICATORS,
    Variable,
    most_labels,
)
from stmediation.errors import MediationError, listing
from stmediation.warning import CodingWarning, warn


def read_variable(
    series: pd.Series, name: str, declared: str | None, *, mediator: bool, in_arithmetic: bool
) -> tuple[Variable, Array]:
    """Return the description of a complete column, and its values as floats.

    `declared` is the kind that C() or ordered() gives it. It is `in_arithmetic` if a term computes
    with it, as np.log(x) does.
    """
    values = None if declared else as_numbers(series, name, may_be_labels=True)
    if values is not None:
        return _numbers(series, name, values, mediator=mediator)

    codes, levels = factorize(series)
    ordered = is_categorical(series) and series.cat.ordered
    kind = declared or ("ordinal" if ordered else "nominal")
    if declared is None:
        are_numbers = _categories_are_numbers(
            series, name, levels, mediator=mediator, in_arithmetic=in_arithmetic
        )
    else:
        are_numbers = kind == "ordinal" and _is_long_scale(levels, MOST_INDICATORS)
    if are_numbers:
        if not mediator and not in_arithmetic:  # a mediator keeps its order either way
            warn(
                CodingWarning(
                    f"{name!r} has {len(levels):,} ordered levels that are all numbers, so it is "
                    "read as numbers.",
                    f"To say so, convert it with .astype(float). For labels write C({name}).",
                    variables=[name],
                )
            )
        values = finite(np.array([float(level) for level in levels])[codes], name)
        return _numbers(series, name, values, mediator=mediator)

    if mediator or not declared:
        _check_level_count(name, levels, len(series), mediator=mediator)
    check_case(name, levels, declared=declared is not None)
    if declared != "nominal" and not value_labels.is_partly_labelled(series, levels):
        warn_of_no_answers(name, levels)
    if kind == "nominal":
        return Variable.of_labels(name, codes, levels, mediator=mediator, dtype=series.dtype)
    return _ordered_labels(series, name, codes, levels, mediator=mediator)


def _numbers(
    series: pd.Series, name: str, values: Array, *, mediator: bool
) -> tuple[Variable, Array]:
    if mediator:
        warn_if_mediator_is_identifier(name, values)
    # A column of True and False that had missing values is held as objects.
    was_boolean = series.dtype == object and types.infer_dtype(series) == "boolean"
    dtype = np.dtype(bool) if was_boolean else series.dtype
    return Variable.of_numbers(name, values, dtype), values


def _is_long_scale(levels: Sequence[Any], points: int) -> bool:
    """Return whether the levels are more than so many numbers, in rising order."""
    if len(levels) <= points or not all(map(reads_as_number, levels)) or are_padded_codes(levels):
        return False
    return bool((np.diff([float(level) for level in levels]) > 0).all())


def _categories_are_numbers(
    series: pd.Series, name: str, levels: Sequence[Any], *, mediator: bool, in_arithmetic: bool
) -> bool:
    """Return whether an undeclared Categorical is numbers, and speak up where that is in doubt."""
    if not is_categorical(series):
        return False
    can_be_labels = not in_arithmetic and len(levels) <= most_labels(len(series))
    otherwise = f" For labels write C({name})." if can_be_labels else ""
    if value_labels.is_partly_labelled(series, levels):
        description = value_labels.describe(name, levels)
        if not can_be_labels or len(levels) > MOST_INDICATORS:
            raise MediationError(f"{description}{otherwise}")
        if len(levels) > 2:
            function = "ordered" if series.cat.ordered else "C"
            consequence = f"It is taken as labels; to say so, write {function}({name})."
            value_labels.warn_of_value_labels(name, levels, consequence)
        return False

    if in_arithmetic and all(map(reads_as_number, levels)):
        return True
    if series.cat.ordered:
        return _is_long_scale(levels, LONGEST_SCALE)
    # SPSS holds every number as a float. Codes that a user made a Categorical are seldom so.
    if len(levels) > LONGEST_SCALE and all(isinstance(level, float) for level in levels):
        problem = (
            f"{name!r} is a Categorical of {len(levels):,} numbers, as pd.read_spss makes of a "
            "column with value labels."
        )
        remedy = f"If they are amounts, convert it with .astype(float).{otherwise}"
        # A covariate is adjusted for either way. A mediator's amounts would move as mere labels.
        if mediator or len(levels) > len(series) / 2 or any(level % 1 for level in levels):
            raise MediationError(f"{problem} {remedy}")
        warn(CodingWarning(f"{problem} They are taken as labels.", remedy, variables=[name]))
    return False


def _ordered_labels(
    series: pd.Series, name: str, codes: Array, levels: list[Any], *, mediator: bool
) -> tuple[Variable, Array]:
    order = _order_of(series, name, levels)
    codes = np.argsort(order)[codes]
    levels = [levels[k] for k in order]
    if mediator and len(levels) > MOST_INDICATORS:
        raise MediationError(
            f"{name!r} has {len(levels):,} ordered labels, and beyond {MOST_INDICATORS} the "
            "outcome's model cannot use their order. Replace them with scores, such as a "
            f"Categorical's .cat.codes, or write C({name}) if they have no order."
        )
    variable = Variable(name, "ordinal", series.dtype, tuple(levels), tuple(range(len(levels))))
    return variable, codes.astype(float)


def _order_of(series: pd.Series, name: str, levels: list[Any]) -> list[int]:
    """Return the positions of ordered labels from the lowest up, or refuse if nothing gives it."""
    as_they_are = list(range(len(levels)))
    if not any(isinstance(level, str) for level in levels):
        return as_they_are
    natural = label_order.natural_order(levels)
    if label_order.is_declared(series):
        # Stata's encode, and as_ordered(), declare whatever order the spelling gave.
        is_scrambled = natural not in (None, as_they_are[::-1])
        if not (is_scrambled and label_order.is_sorted_as_text(levels)):
            return as_they_are
    if natural is None and len(levels) > 2:
        raise MediationError(
            f"ordered({name}) needs an order, but only their spelling gives one to "
            f"{listing(levels)}. Make the column a pd.Categorical with categories=[...] from the "
            f"lowest up and ordered=True, or write C({name}) if they have no order."
        )
    return natural or as_they_are


def _check_level_count(name: str, levels: Sequence[Any], rows: int, *, mediator: bool) -> None:
    most = most_labels(rows) if mediator else max(rows / 2, LONGEST_SCALE)
    limit = f"{MAX_MEDIATOR_LEVELS:,}, and half the rows" if mediator else "half the rows"
    remedy = "pass it as cluster="
    if not mediator and len(levels) < 0.75 * rows:  # so that some levels have rows to compare
        remedy += ", or write it after a second bar"
    if len(levels) > most:
        raise MediationError(
            f"{name!r} has {len(levels):,} distinct labels in {rows:,} rows, such as "
            f"{listing(levels[:2])}. The limit is {limit}. If it is an identifier, leave it out or "
            f"{remedy}; otherwise merge rare labels."
        )
