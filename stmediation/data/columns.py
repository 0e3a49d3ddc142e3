"""Turning one column, whatever its dtype, into floats or into codes of labels, and back."""

import datetime
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from stmediation import spelling
from stmediation.arrays import Array
from stmediation.data import label_order, text, value_labels
from stmediation.data.value_labels import is_categorical, is_real, reads_as_number
from stmediation.data.variables import Variable
from stmediation.errors import MediationError, listing
from stmediation.warning import CodingWarning, warn

_TIMES = (datetime.date, datetime.time, datetime.timedelta, pd.Period)


def holds_numbers(series: pd.Series) -> bool:
    """Return whether the dtype is one of real numbers or of booleans."""
    if types.is_complex_dtype(series.dtype):
        return False
    return types.is_numeric_dtype(series.dtype) or types.is_bool_dtype(series.dtype)


def precision(dtype: Any) -> Any:
    """Return the NumPy type of floats in which a column of this dtype holds its numbers."""
    held = getattr(dtype, "numpy_dtype", dtype)  # of the nullable and the Arrow types
    return np.dtype(held) if held in (np.float32, np.float16) else np.dtype(float)


def as_decimals(values: Array, dtype: Any) -> Array:
    """Return numbers of this dtype as they were typed: a float32 0.1 as 0.1, not 0.10000000149."""
    if precision(dtype) == np.float64:
        return values
    distinct, position = np.unique(values.astype(precision(dtype)), return_inverse=True)
    return np.asarray(distinct.astype(str).astype(float)[position])


def factorize(series: pd.Series) -> tuple[Array, list[Any]]:
    """Return each row's code, or -1 if it is missing, and the levels that occur.

    The levels are in the categories' order, or else sorted as R sorts them. Numbers that are spelt
    as text are sorted as numbers, unless somebody ordered them.
    """
    try:
        codes, found = pd.factorize(series)
    except (TypeError, NotImplementedError):
        raise MediationError(
            f"{series.name!r} holds lists or other containers. Give it one value a cell."
        ) from None
    levels = [v.item() if isinstance(v, np.generic) else v for v in found.tolist()]
    keys: list[Any]
    are_numbers = holds_numbers(series) or all(map(is_real, levels))
    are_digits = not are_numbers and all(map(reads_as_number, levels))
    if are_digits and not label_order.is_declared(series):
        keys = [(float(str(level)), str(level)) for level in levels]
    elif isinstance(series.dtype, pd.CategoricalDtype):
        keys = series.dtype.categories.get_indexer(pd.Index(levels)).tolist()
    elif are_numbers:
        keys = levels
    else:
        keys = [(spelling.key(level), str(level)) for level in levels]
    order = sorted(range(len(levels)), key=keys.__getitem__)
    new_code = np.append(np.argsort(order), -1).astype(np.intp)  # the last entry keeps -1 as it is
    held = series.cat.categories.dtype if is_categorical(series) else series.dtype
    if precision(held) != np.float64:
        levels = as_decimals(np.array(levels), held).tolist()
    return new_code[codes], [levels[k] for k in order]


def is_missing(series: pd.Series) -> Array:
    """Return which cells are missing. Blank text is: Stata and spreadsheets store none so."""
    if holds_numbers(series):
        return np.asarray(np.isnan(series.to_numpy(dtype=float, na_value=np.nan)))
    if series.dtype.kind in "mM":  # dates and durations
        return series.isna().to_numpy(dtype=bool)
    codes, levels = factorize(series)
    is_blank = [isinstance(level, str) and not level.strip() for level in levels]
    return np.asarray(np.array([*is_blank, True])[codes])


def as_numbers(series: pd.Series, name: str, *, may_be_labels: bool = False) -> Array | None:
    """Return the values of a complete column as floats, or None if they are labels.

    Where labels may be meant, they are so in a Categorical, and in codes such as "007".
    """
    if holds_numbers(series):
        return finite(series.to_numpy(dtype=float), name)
    codes, levels = factorize(series)
    if any(isinstance(level, _TIMES) for level in levels):
        raise text.dates_error(name, levels, len(series), may_be_labels=may_be_labels)
    if any(isinstance(level, complex) for level in levels):
        raise MediationError(f"{name!r} holds complex numbers. Use their real part or modulus.")
    if may_be_labels and (is_categorical(series) or are_padded_codes(levels)):
        return None
    if value_labels.is_partly_labelled(series, levels):
        raise MediationError(value_labels.describe(name, levels))
    if not all(map(reads_as_number, levels)):
        text.check_not_numbers(name, levels, np.bincount(codes), may_be_labels=may_be_labels)
        return None

    is_text = not all(map(is_real, levels))
    if is_text and (len(levels) > 2 or is_categorical(series)):
        otherwise = f", or write C({name}) for labels" if may_be_labels else ""
        warn(
            CodingWarning(
                f"{name!r} holds numbers as text, such as {listing(levels[:2])}; they are read "
                "as numbers.",
                f"Convert it with pd.to_numeric{otherwise}.",
                variables=[name],
            )
        )
    return finite(np.array([float(level) for level in levels])[codes], name)


def are_padded_codes(levels: Sequence[Any]) -> bool:
    """Return whether the levels are digits of which some begin with a zero, as "007" does."""
    if not all(isinstance(level, str) and level.isdigit() for level in levels):
        return False
    return any(len(level) > 1 and level.startswith("0") for level in levels)


def finite(values: Array, name: str) -> Array:
    """Return the values, or refuse them if some are infinite or undefined."""
    bad = ~np.isfinite(values)
    if bad.any():
        raise MediationError(
            f"{name!r} is infinite or undefined ({listing(np.unique(values[bad]))}) in "
            f"{bad.sum():,} rows. The log of zero or of a negative number and division by zero "
            "do this: drop or recode those rows, or use a function such as np.log1p."
        )
    return values


def encode(series: pd.Series, variable: Variable) -> Array:
    """Return a complete column of new rows in the floats that the fitted variable uses."""
    if variable.kind != "numeric":
        return codes_among(series, variable.levels, variable.name).astype(float)
    values = as_numbers(series, variable.name)
    if values is None:
        raise MediationError(
            f"{variable.name!r} held numbers in the fit, but the new rows have "
            f"{listing(factorize(series)[1], 3)}. Replace those with numbers."
        )
    return as_held(values, series.dtype, variable)


def as_held(values: Array, dtype: Any, variable: Variable) -> Array:
    """Return numbers of some dtype as a variable holds them, so that 0.1 is its own 0.1."""
    own = precision(variable.dtype)
    if own == np.float64:
        return as_decimals(values, dtype)
    return values.astype(own).astype(float)


def codes_among(series: pd.Series, seen: Sequence[Any], name: str) -> Array:
    """Return which of the levels that the fit has `seen` each new row has, however it is spelt."""
    codes, levels = factorize(series)
    code_of = {level: code for code, level in enumerate(seen)}
    unseen = [level for level in levels if level not in code_of]
    if unseen:
        code_of_key = {spelling.key(level): code for code, level in enumerate(seen)}
        for level in unseen:
            code = code_of_key.get(spelling.key(level))
            if code is not None and not spelling.ambiguous([level, seen[code]]):
                code_of[level] = code
        unseen = [level for level in unseen if level not in code_of]
    if unseen:
        raise MediationError(
            f"{name!r} has the level {listing(unseen)} in the new rows, but the fit saw only "
            f"{listing(seen)}. Recode or drop those rows."
        )
    return np.asarray(np.array([code_of[level] for level in levels])[codes])


def decode(values: Array, variable: Variable, *, keep_dtype: bool = True) -> pd.Series:
    """Return floats in the user's labels and dtype, as far as that dtype can hold them."""
    dtype = variable.dtype
    if variable.kind != "numeric":
        levels: pd.Series = pd.Series(list(variable.levels), dtype=dtype)
        return levels.take(values.astype(np.intp)).reset_index(drop=True)
    floats: pd.Series = pd.Series(values)
    if types.is_float_dtype(dtype):
        return floats.astype(dtype)
    are_whole = variable.integer and np.array_equal(values, np.rint(values))
    if not (keep_dtype and are_whole):
        return floats
    whole = floats.astype(np.int64)
    with suppress(TypeError, ValueError):  # a policy may go beyond a narrow type
        if holds_numbers(pd.Series(dtype=dtype)):
            narrowed = whole.astype(dtype)
            if (narrowed == whole).all():
                return narrowed
    return whole


def for_formulas(values: Array, variable: Variable) -> Any:
    """Return a variable as formula terms see it: doubles, booleans, or a Categorical."""
    if variable.kind == "numeric":
        was_boolean = variable.dtype is not None and types.is_bool_dtype(variable.dtype)
        return values.astype(bool) if was_boolean and np.isin(values, (0, 1)).all() else values
    position_shown = np.argsort(variable.shown)
    return pd.Categorical.from_codes(
        position_shown[values.astype(np.intp)],
        pd.Index([variable.levels[code] for code in variable.shown]),
        ordered=variable.kind == "ordinal",
    )
