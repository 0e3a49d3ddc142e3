"""Columns from polars, Arrow, Stata and SAS, turned into plain ones of pandas."""

from contextlib import suppress
from typing import Any

import narwhals.stable.v2 as nw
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


def ordered_by_pandas(data: Any) -> set[str]:
    """Return the columns of an Arrow table that were Categoricals, and so keep their order."""
    metadata = getattr(getattr(data, "schema", None), "pandas_metadata", None) or {}
    columns = metadata.get("columns", [])
    return {str(each["name"]) for each in columns if each["pandas_type"] == "categorical"}


def is_column(values: Any) -> bool:
    """Return whether it is a column of another library than pandas or NumPy."""
    if isinstance(values, pd.Series | pd.Index):
        return False
    return _is_arrow_array(values) or nw.dependencies.is_into_series(values)


def _is_arrow_array(values: Any) -> bool:
    return hasattr(values, "__arrow_c_array__") and hasattr(values, "type")


def to_pandas(native: Any, *, keep_order: bool = False) -> pd.Series:
    """Return another library's column as one of pandas.

    Unordered categories come in the order of their first appearance, which is an accident. So they
    are sorted, unless the caller knows better and says to `keep_order`.
    """
    if _is_arrow_array(native):
        import pyarrow as pa

        native = pa.chunked_array([native])  # narwhals knows only these
    series = _converted(nw.from_native(native, series_only=True))
    is_unordered = isinstance(series.dtype, pd.CategoricalDtype) and not series.cat.ordered
    if is_unordered and not keep_order:
        in_order = factorize(pd.Series(series.cat.categories))[1]
        series = series.cat.reorder_categories(in_order)
    return series


def _converted(column: Any) -> pd.Series:
    """Return a narwhals series as one of pandas. polars' own method would need pyarrow."""
    dtype = column.dtype
    if isinstance(dtype, nw.Enum):
        labels = pd.CategoricalDtype(list(dtype.categories), ordered=True)
        return pd.Series(column.to_list(), dtype=labels)
    if str(dtype) in ("Int128", "UInt128"):  # which NumPy lacks
        return _cell_by_cell(column)
    try:
        if column.implementation.is_pyarrow():
            series: pd.Series = column.to_native().to_pandas()
        elif isinstance(dtype, nw.Datetime) and dtype.time_zone:
            series = _cell_by_cell(column)
        else:
            is_labels = isinstance(dtype, nw.Categorical)
            series = pd.Series(column.to_numpy(), dtype="category" if is_labels else None)
    except Exception:  # each library has its own errors for a type that pandas lacks
        return _cell_by_cell(column)
    # A null turns whole numbers into floats, in which long identifiers would coincide.
    rounded = dtype.is_integer() and types.is_float_dtype(series.dtype)
    if rounded and series.abs().max() >= EXACT_INTEGERS:
        return pd.Series(pd.array(column.to_list()))
    return series


def _cell_by_cell(column: Any) -> pd.Series:
    return pd.Series(column.to_list(), dtype=object).infer_objects()


def plain(series: pd.Series) -> pd.Series:
    """Return a column of pandas without the marks of the format that it was read from."""
    if isinstance(series.dtype, pd.ArrowDtype) and str(series.dtype).startswith(_AWKWARD):
        import pyarrow as pa

        series = to_pandas(pa.array(series.array)).rename(str(series.name))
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
