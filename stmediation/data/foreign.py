"""Columns from polars, Arrow, Stata and SAS, turned into plain ones of pandas."""

from contextlib import suppress
from typing import Any

import narwhals.stable.v1 as nw
import numpy as np
import pandas as pd
from pandas.api import types
from pandas.io.stata import StataMissingValue  # type: ignore[attr-defined]

from stmediation.arrays import Array
from stmediation.data.columns import factorize
from stmediation.data.variables import EXACT_INTEGERS

# Arrow types on which pandas lacks basic operations.
_AWKWARD = ("dictionary", "string_view", "binary_view", "run_end", "halffloat", "null", "extension")


def index_of(data: Any) -> pd.Index:
    """Return the index that an Arrow table keeps from pandas, or else the rows' numbers."""
    metadata = getattr(getattr(data, "schema", None), "pandas_metadata", None)
    if metadata:
        with suppress(KeyError):
            stored = [name for name in metadata["index_columns"] if isinstance(name, str)]
            index: pd.Index = data.select(stored).to_pandas().index
            if len(index) == len(data):
                return index
    return pd.RangeIndex(len(data))


def to_pandas(column: Any) -> pd.Series:
    """Return a narwhals series as one of pandas."""
    try:
        series = _converted(column)
    except Exception:  # each library has its own errors for a type that pandas lacks
        series = pd.Series(column.to_list(), dtype=object).infer_objects()
    if isinstance(series.dtype, pd.CategoricalDtype) and not series.cat.ordered:
        # Their order is that of first appearance, which is an accident.
        in_order = factorize(pd.Series(series.cat.categories))[1]
        series = series.cat.reorder_categories(in_order)
    return series


def _converted(column: Any) -> pd.Series:
    if str(column.dtype) in ("Int128", "UInt128", "Unknown"):
        raise TypeError("pandas has no such type")
    native = column.to_native()
    is_ordered_dictionary = getattr(getattr(native, "type", None), "ordered", False)
    series: pd.Series = native.to_pandas() if is_ordered_dictionary else column.to_pandas()
    # A null turns whole numbers into floats, in which long identifiers would coincide.
    rounded = column.dtype.is_integer() and types.is_float_dtype(series.dtype)
    if rounded and series.abs().max() >= EXACT_INTEGERS:
        return pd.Series(pd.array(column.to_list()))
    return series


def plain(series: pd.Series) -> pd.Series:
    """Return a column of pandas without the marks of the format that it was read from."""
    if isinstance(series.dtype, pd.ArrowDtype) and str(series.dtype).startswith(_AWKWARD):
        import pyarrow as pa

        column = nw.from_native(pa.chunked_array([pa.array(series.array)]), series_only=True)
        series = to_pandas(column).rename(str(series.name))
    if series.dtype == np.float64:
        is_zero = series == 16.0**-65  # as pd.read_sas gives the zero of a transport file
        return series.mask(is_zero, 0.0) if is_zero.any() else series
    if series.dtype != object:
        return series

    held = types.infer_dtype(series)
    if held == "bytes":  # as pd.read_sas gives text
        return series.map(_decoded, na_action="ignore")
    if held.startswith("mixed"):
        coded: Array = np.array([isinstance(value, StataMissingValue) for value in series])
        if coded.any():
            return series.mask(coded).infer_objects()
    return series


def _decoded(text: bytes) -> str:
    try:
        return text.decode("utf-8")
    except UnicodeDecodeError:
        return text.decode("latin-1")
