"""The user's data, from pandas, polars or Arrow, as plain pandas columns.

A column is converted when it is first asked for. It then loses the artefacts of the format that it
came from (Arrow, Stata or SAS), and the variant spellings of each label are merged.
"""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd
from pandas.api import types
from pandas.api.extensions import ExtensionArray
from pandas.io.stata import StataMissingValue  # type: ignore[attr-defined]

from stmediation import spelling
from stmediation.arrays import Array
from stmediation.data.columns import factorize
from stmediation.data.labels import merge_spellings
from stmediation.data.variables import EXACT_INTEGERS
from stmediation.errors import MediationError, listing, suggestion


class Frame:
    """A copy of the data, safe from the user's later edits.

    Its `columns` are the names, as text, of the data's columns and then of its index's levels.
    """

    def __init__(self, data: Any) -> None:
        self._data = _own_copy(data)
        self._converted: dict[str, pd.Series] = {}
        self.index: pd.Index
        if isinstance(self._data, pd.DataFrame):
            self.columns = [str(name) for name in self._data.columns]
            self.index = self._data.index
        else:
            self.columns = [str(name) for name in nw.from_native(self._data).columns]
            self.index = _index_of(self._data)
        if len(self.index) == 0:
            raise MediationError("The data has no rows. Check the filter or the file it came from.")

        self._index_levels: dict[str, int] = {}
        for level, name in enumerate(self.index.names):
            if name is not None and str(name) not in self.columns:
                self._index_levels[str(name)] = level
        self.columns += list(self._index_levels)

    def __copy__(self) -> "Frame":
        """The same data with its own cache, so that columns read later stay out of our pickle."""
        frame = object.__new__(Frame)
        vars(frame).update(vars(self), _converted=dict(self._converted))
        return frame

    def __deepcopy__(self, memo: object) -> "Frame":
        return self.__copy__()  # the data are never changed

    def __getstate__(self) -> dict[str, Any]:
        """A pickle has only the columns that have been read, since others may be confidential."""
        return vars(self) | {"_data": None}

    def __len__(self) -> int:
        return len(self.index)

    def __contains__(self, name: object) -> bool:
        return bool(spelling.matching(name, self.columns))

    def __getitem__(self, name: str) -> pd.Series:
        """Return one column, or index level, with its rows numbered from zero."""
        if name not in self._converted:
            self._converted[name] = _cleaned(self._find(name).rename(name))
        return self._converted[name]

    def _find(self, name: str) -> pd.Series:
        found = spelling.matching(name, self.columns)
        if len(found) > 1:
            names = listing(dict.fromkeys(self.columns[k] for k in found))
            raise MediationError(
                f"The data has {len(found)} columns named {names}. Rename or drop one."
            )
        if not found:
            hint = suggestion(name, self.columns)
            hint = hint or f" The columns are {listing(self.columns, 12)}."
            raise MediationError(f"{name!r} is not a column of the data.{hint}")

        own_name = self.columns[found[0]]
        if own_name in self._index_levels:
            return pd.Series(self.index.get_level_values(self._index_levels[own_name]))
        if self._data is None:
            return self._pickled(own_name)
        if isinstance(self._data, pd.DataFrame):
            return self._data.iloc[:, found[0]].reset_index(drop=True)
        column = nw.from_native(self._data).get_column(own_name).to_native()
        keep_order = own_name in _ordered_by_pandas(self._data)
        return _to_pandas(column, keep_order=keep_order)

    def _pickled(self, name: str) -> pd.Series:
        """Return a column that came with a pickle, however its name was spelt then."""
        for position in spelling.matching(name, self._converted):
            return list(self._converted.values())[position]
        raise MediationError(
            f"{name!r} is not in this pickle, which has only the columns that had been used. Make "
            "the model again from the data, or ask for what needs that column before you pickle."
        )

    def listed(self, source: Any) -> list[Any]:
        """Return a list of columns, from an argument that gives one column or a list of several.

        A list with a value for each row is one column.
        """
        is_short_list = isinstance(source, list | tuple) and 0 < len(source) != len(self)
        several = is_short_list and all(isinstance(x, str) or np.ndim(x) for x in source)
        return list(source) if several else [source]

    def vector(self, source: Any, argument: str) -> pd.Series:
        """Return a column that is given by name or as an array, with a name for messages."""
        if isinstance(source, str):
            return self[source]
        name = str(getattr(source, "name", None) or argument)
        if isinstance(source, pd.Series):
            source = self._in_row_order(source, argument)
        elif _is_foreign_column(source):
            source = _to_pandas(source)
        if np.shape(source) != (len(self),):
            raise MediationError(
                f"{argument} must be a column name or one value for each of the {len(self):,} "
                f"rows; got shape {np.shape(source)}."
            )
        has_own_dtype = isinstance(source, pd.Series | pd.Index | ExtensionArray)
        values = source if has_own_dtype else np.asarray(source)
        return _cleaned(pd.Series(values, copy=True).reset_index(drop=True).rename(name))

    def _in_row_order(self, series: pd.Series, argument: str) -> pd.Series:
        if series.index.equals(self.index):
            return series
        if not (series.index.is_unique and self.index.isin(series.index).all()):
            raise MediationError(
                f"The index of {argument} does not match the data's. Pass a column name, or "
                "an array in the order of the rows."
            )
        return series.reindex(self.index)


def _cleaned(series: pd.Series) -> pd.Series:
    return merge_spellings(_without_format_artefacts(series))


def _own_copy(data: Any) -> Any:
    """Return a copy of the data: a pandas frame, or an eager frame of another library."""
    if isinstance(data, Mapping):
        columns = {
            name: _to_pandas(values).array if _is_foreign_column(values) else values
            for name, values in data.items()
        }
        try:
            data = pd.DataFrame(columns)
        except ValueError as error:
            raise MediationError(f"The data must be columns of one length: {error}.") from None
    elif not isinstance(data, pd.DataFrame):
        frame = nw.from_native(data, pass_through=True)
        if isinstance(frame, nw.LazyFrame):
            return _own_copy(frame.collect().to_native())
        if isinstance(frame, nw.DataFrame):
            return frame.clone().to_native()
        if hasattr(data, "to_pandas"):
            data = data.to_pandas()
    if not isinstance(data, pd.DataFrame):
        raise MediationError(
            "The data must be a pandas or polars DataFrame or an Arrow table; got "
            f"{type(data).__name__}. Convert it first."
        )
    if isinstance(data.columns, pd.MultiIndex):
        raise MediationError("The data has several levels of column names. Flatten them first.")
    # From pandas 3 on, a shallow copy is copied when either side is written to.
    copies_on_write = int(pd.__version__.partition(".")[0]) >= 3
    return data.copy(deep=not copies_on_write)


# Columns of other libraries and formats

# Arrow types on which pandas lacks basic operations.
_UNSUPPORTED_ARROW_TYPES = (
    "dictionary",
    "string_view",
    "binary_view",
    "run_end",
    "halffloat",
    "null",
    "extension",
)


def _index_of(data: Any) -> pd.Index:
    """Return the index that an Arrow table keeps from pandas, or else the rows' numbers."""
    metadata = getattr(getattr(data, "schema", None), "pandas_metadata", None)
    if metadata:
        with suppress(KeyError):
            stored = [name for name in metadata["index_columns"] if isinstance(name, str)]
            index: pd.Index = data.select(stored).to_pandas().index
            if len(index) == len(data):
                return index
    return pd.RangeIndex(len(data))


def _ordered_by_pandas(data: Any) -> set[str]:
    """Return the columns of an Arrow table that were Categoricals, and so keep their order."""
    metadata = getattr(getattr(data, "schema", None), "pandas_metadata", None) or {}
    columns = metadata.get("columns", [])
    return {str(each["name"]) for each in columns if each["pandas_type"] == "categorical"}


def _is_foreign_column(values: Any) -> bool:
    """Return whether it is a column of another library than pandas or NumPy."""
    if isinstance(values, pd.Series | pd.Index):
        return False
    return _is_arrow_array(values) or nw.dependencies.is_into_series(values)


def _is_arrow_array(values: Any) -> bool:
    return hasattr(values, "__arrow_c_array__") and hasattr(values, "type")


def _to_pandas(native: Any, *, keep_order: bool = False) -> pd.Series:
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


def _without_format_artefacts(series: pd.Series) -> pd.Series:
    """Return a pandas column with the types and codes of Arrow, SAS and Stata made plain."""
    if isinstance(series.dtype, pd.ArrowDtype) and str(series.dtype).startswith(
        _UNSUPPORTED_ARROW_TYPES
    ):
        import pyarrow as pa

        series = _to_pandas(pa.array(series.array)).rename(str(series.name))
    if series.dtype == np.float64:
        is_zero = series == 16.0**-65  # as pd.read_sas gives the zero of a transport file
        return series.mask(is_zero, 0.0) if is_zero.any() else series
    if series.dtype != object:
        return series

    held = types.infer_dtype(series)
    if held == "bytes":  # as pd.read_sas gives text
        return _decoded(series)
    if held.startswith("mixed"):
        coded: Array = np.array([isinstance(value, StataMissingValue) for value in series])
        if coded.any():
            return series.mask(coded).infer_objects()
    return series


def _decoded(series: pd.Series) -> pd.Series:
    """Return a column of bytes as text. They must be UTF-8, since no other encoding is evident."""
    try:
        return series.map(bytes.decode, na_action="ignore")
    except UnicodeDecodeError as error:
        column = f"data[{series.name!r}]"
        raise MediationError(
            f"{series.name!r} holds bytes that are not UTF-8, such as {error.object[:40]!r}. Pass "
            "the file's encoding= to pd.read_sas, or decode the column with it, as in "
            f"{column} = {column}.str.decode('latin-1')."
        ) from None
