"""The user's frame, whose columns are converted one at a time, when they are first asked for."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import narwhals.stable.v1 as nw
import numpy as np
import pandas as pd

from stmediation import spelling
from stmediation.data.columns import factorize
from stmediation.data.text import merge_spellings
from stmediation.errors import MediationError, listing, suggestion

# Arrow types on which pandas lacks basic operations.
_AWKWARD = ("dictionary", "string_view", "binary_view", "run_end", "halffloat", "null", "extension")


class Frame:
    """It is safe from the user's later edits. Its `columns` are their names, as text."""

    def __init__(self, data: Any) -> None:
        self._data, self._read = _held(data), dict[str, pd.Series]()
        own = isinstance(self._data, pd.DataFrame)
        names = self._data.columns if own else nw.from_native(self._data).columns
        self.columns = [str(name) for name in names]
        self.index: pd.Index = self._data.index if own else _foreign_index(self._data)
        if len(self.index) == 0:
            raise MediationError("The data has no rows. Check the filter or the file it came from.")

    def __len__(self) -> int:
        return len(self.index)

    def __contains__(self, name: object) -> bool:
        return bool(spelling.matching(name, self.columns))

    def __getitem__(self, name: str) -> pd.Series:
        """One column, or index level, with its rows numbered from zero."""
        if name not in self._read:
            self._read[name] = _tidied(self._find(name).rename(name))
        return self._read[name]

    def _find(self, name: str) -> pd.Series:
        if name not in self.columns and name in self.index.names:
            return pd.Series(self.index.get_level_values(name))
        found = spelling.matching(name, self.columns)
        if len(found) > 1:
            names = listing(dict.fromkeys(self.columns[k] for k in found))
            raise MediationError(
                f"The data has {len(found)} columns named {names}. Rename or drop one."
            )
        if not found:
            hint = (
                suggestion(name, self.columns) or f" The columns are {listing(self.columns, 12)}."
            )
            raise MediationError(f"{name!r} is not a column of the data.{hint}")
        if isinstance(self._data, pd.DataFrame):
            return self._data.iloc[:, found[0]].reset_index(drop=True)
        return _foreign(nw.from_native(self._data).get_column(self.columns[found[0]]))

    def vectors(self, source: Any, argument: str) -> list[pd.Series]:
        """One column, or a list of several. A list with a value for each row is one."""
        several = isinstance(source, list | tuple) and 0 < len(source) != len(self)
        several = several and all(isinstance(x, str) or np.ndim(x) for x in source)
        return [self.vector(each, argument) for each in (source if several else [source])]

    def vector(self, source: Any, argument: str) -> pd.Series:
        """A column given by name or as an array, named for messages."""
        if isinstance(source, str):
            return self[source]
        if isinstance(source, pd.Series) and not source.index.equals(self.index):
            if not (source.index.is_unique and self.index.isin(source.index).all()):
                raise MediationError(
                    f"The index of {argument} does not match the data's. Pass a column name, or "
                    "an array in the order of the rows."
                )
            source = source.reindex(self.index)
        name = str(getattr(source, "name", None) or argument)
        if not isinstance(source, pd.Series) and hasattr(
            wrapped := nw.from_native(source, pass_through=True, series_only=True), "to_native"
        ):
            source = _foreign(wrapped)
        if (shape := np.shape(source)) != (len(self),):
            raise MediationError(
                f"{argument} must be a column name or one value for each of the {len(self):,} "
                f"rows; got shape {shape}."
            )
        values = source if isinstance(source, pd.Series | pd.Categorical) else np.asarray(source)
        return _tidied(pd.Series(values, copy=True).reset_index(drop=True).rename(name))


def _held(data: Any) -> Any:
    """Our own pandas frame, or another library's eager one."""
    if isinstance(data, Mapping):
        try:
            data = pd.DataFrame(data)
        except ValueError as error:
            raise MediationError(f"The data must be columns of one length: {error}.") from None
    elif not isinstance(data, pd.DataFrame):
        frame = nw.from_native(data, pass_through=True)
        if isinstance(frame, nw.DataFrame) and nw.get_level(frame) == "full":
            return frame.clone().to_native()
        data = frame.to_pandas() if hasattr(frame, "to_pandas") else data
    if not isinstance(data, pd.DataFrame):
        raise MediationError(
            "The data must be a pandas or polars DataFrame or an Arrow table; got "
            f"{type(data).__name__}. Convert it first, or collect a lazy frame."
        )
    if isinstance(data.columns, pd.MultiIndex):
        raise MediationError("The data has several levels of column names. Flatten them first.")
    # From pandas 3 on, a shallow copy is copied when either side is written to.
    return data.copy(deep=int(pd.__version__.partition(".")[0]) < 3)


def _foreign_index(data: Any) -> pd.Index:
    """The rows' numbers, or the index that an Arrow table keeps from pandas."""
    if kept := getattr(getattr(data, "schema", None), "pandas_metadata", None):
        with suppress(KeyError):
            stored = [name for name in kept["index_columns"] if isinstance(name, str)]
            if len(index := data.select(stored).to_pandas().index) == len(data):
                return pd.Index(index) if index.nlevels == 1 else index  # type: ignore[no-any-return]
    return pd.RangeIndex(len(data))


def _foreign(column: Any) -> pd.Series:
    """Another library's column in pandas. Python's own values carry any type that it lacks."""
    try:
        if str(column.dtype) in ("Int128", "UInt128", "Unknown"):
            raise TypeError
        series: pd.Series = column.to_pandas()
    except Exception:  # each library has its own errors for this
        series = pd.Series(column.to_list(), dtype=object).infer_objects()
    if isinstance(series.dtype, pd.CategoricalDtype) and not series.cat.ordered:
        # Their order is that of first appearance, which is an accident.
        series = series.cat.reorder_categories(factorize(pd.Series(series.cat.categories))[1])
    return series


def _tidied(series: pd.Series) -> pd.Series:
    if isinstance(series.dtype, pd.ArrowDtype) and str(series.dtype).startswith(_AWKWARD):
        import pyarrow as pa

        column = nw.from_native(pa.chunked_array([pa.array(series.array)]), series_only=True)
        series = _foreign(column).rename(str(series.name))
    return merge_spellings(series)
