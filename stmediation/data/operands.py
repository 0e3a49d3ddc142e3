"""The types in which an expression is given its columns, and in which its value is taken back."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from stmediation.data import columns as cols
from stmediation.data import value_labels
from stmediation.data.variables import EXACT_INTEGERS
from stmediation.formula import syntax


def as_seen(given: Mapping[str, pd.Series], code: str, index: pd.Index) -> pd.DataFrame:
    """Return the columns of an expression in the types that it is to see."""
    columns = {alias: _for_expression(series, code) for alias, series in given.items()}
    return pd.DataFrame(columns).set_axis(index)


def _for_expression(series: pd.Series, code: str) -> Any:
    """Return a column's values in the widest type of their kind, with blank text as missing."""
    if not cols.holds_numbers(series):
        series = series.mask(cols.is_missing(series))
    if value_labels.is_categorical(series) and ".cat." not in code:
        levels = cols.factorize(series)[1]
        are_numbers = all(map(value_labels.is_real, levels))
        if are_numbers and (not series.cat.ordered or levels == sorted(levels)):
            series = series.astype(object)

    held = types.infer_dtype(series)
    if held == "date" and series.dtype == object:  # as Arrow gives dates
        return pd.to_datetime(series).array
    if held == "boolean":
        return series.astype("boolean" if series.isna().any() else bool).array
    if held not in ("integer", "floating", "mixed-integer-float", "integer-na", "decimal"):
        return series.array
    return _numbers(series, are_integers=held == "integer", spelt_out=syntax.makes_text(code))


def _numbers(series: pd.Series, *, are_integers: bool, spelt_out: bool) -> Any:
    """Return numbers in 64 bits. Whole ones stay whole wherever a float would change them."""
    floats = series.to_numpy(dtype=float, na_value=np.nan)
    present = floats[~np.isnan(floats)]
    has_missing = len(present) < len(floats)
    largest = np.abs(present).max(initial=0)
    if largest >= 2**63:
        return series.array if are_integers and not has_missing else floats
    if are_integers and not has_missing:
        return series.to_numpy(dtype=np.int64)
    if are_integers and largest >= EXACT_INTEGERS:
        return series.astype("Int64").array
    # SPSS, SAS and any column with a missing value hold whole numbers as floats.
    if spelt_out and np.array_equal(present, np.rint(present)):
        return pd.array(floats, dtype="Int64") if has_missing else floats.astype(np.int64)
    return floats


def are_small_integers(series: pd.Series) -> bool:
    """Return whether the dtype is of whole numbers, and floats would hold them exactly."""
    return series.dtype == np.int64 and bool(series.abs().max() < EXACT_INTEGERS)


def unless_overflowed(value: pd.Series, in_floats: pd.Series | None, is_text: bool) -> pd.Series:
    """Return a value computed from whole numbers, or that from floats if the two disagree."""
    if in_floats is None or is_text or not cols.holds_numbers(in_floats):
        return value
    first, second = (x.to_numpy(dtype=float, na_value=np.nan) for x in (value, in_floats))
    return value if np.allclose(first, second, rtol=1e-9, equal_nan=True) else in_floats


def as_column(value: Any, index: pd.Index) -> pd.Series | None:
    """Return a value in the order of the rows with this index, or None if it is no column."""
    if isinstance(value, pd.Series) and not value.index.equals(index):
        # A rolling mean within groups comes sorted by group, with the group in its index.
        group_levels = value.index.nlevels - index.nlevels
        if group_levels > 0:
            value = value.droplevel(list(range(group_levels)))
        elif len(value) != len(index):
            return None
        if not (index.is_unique and value.index.is_unique and value.index.isin(index).all()):
            return None
        value = value.reindex(index)
    is_vector = isinstance(
        value, pd.Series | pd.Index | np.ndarray | pd.api.extensions.ExtensionArray | list
    )
    if not is_vector or np.shape(value) != (len(index),):
        return None
    column: pd.Series = pd.Series(value).reset_index(drop=True)
    return column
