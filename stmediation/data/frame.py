"""Getting a pandas frame, and vectors that line up with it, from what the user passed."""

from collections.abc import Mapping
from typing import Any

import narwhals.stable.v1 as nw
import numpy as np
import pandas as pd

from stmediation.errors import MediationError, listing, suggestion


def as_frame(data: Any) -> pd.DataFrame:
    """A frame of our own with text column names, safe from the user's later edits."""
    if isinstance(data, Mapping):
        try:
            data = pd.DataFrame(data)
        except ValueError as error:
            raise MediationError(f"The data must be columns of one length: {error}.") from None
    elif not isinstance(data, pd.DataFrame):
        data = _foreign(data)
    if not isinstance(data, pd.DataFrame):
        raise MediationError(
            "The data must be a pandas or polars DataFrame or an Arrow table; got "
            f"{type(data).__name__}. Convert it first, or collect a lazy frame."
        )
    if isinstance(data.columns, pd.MultiIndex):
        raise MediationError("The data has several levels of column names. Flatten them first.")
    if len(data) == 0:
        raise MediationError("The data has no rows. Check the filter or the file it came from.")
    # From pandas 3 on, a shallow copy is copied when either side is written to.
    frame = data.copy(deep=int(pd.__version__.partition(".")[0]) < 3)
    frame.columns = pd.Index([str(name) for name in frame.columns])
    return frame


def _foreign(data: Any) -> Any:
    """Another library's frame in pandas; anything else as it is."""
    frame = nw.from_native(data, pass_through=True)
    frame = frame if isinstance(frame, nw.DataFrame) else data
    try:
        return frame.to_pandas() if hasattr(frame, "to_pandas") else data
    except ImportError:  # polars without pyarrow
        return pd.DataFrame(frame.to_dict(as_series=False))


def get_column(frame: pd.DataFrame, name: str) -> pd.Series:
    """One column, or index level, with its rows numbered from zero."""
    count = int((frame.columns == name).sum())
    if count > 1:
        raise MediationError(f"The data has {count} columns named {name!r}. Rename or drop one.")
    if count == 1:
        return frame[name].reset_index(drop=True)
    if name in frame.index.names:
        return pd.Series(frame.index.get_level_values(name))
    hint = suggestion(name, frame.columns) or f" The columns are {listing(frame.columns, 12)}."
    raise MediationError(f"{name!r} is not a column of the data.{hint}")


def get_vector(frame: pd.DataFrame, source: Any, argument: str) -> pd.Series:
    """A column given by name or as an array, named for messages."""
    if isinstance(source, str):
        return get_column(frame, source).rename(source)
    if isinstance(source, pd.Series) and not source.index.equals(frame.index):
        if not (source.index.is_unique and frame.index.isin(source.index).all()):
            raise MediationError(
                f"The index of {argument} does not match the data's. Pass a column name, or "
                "an array in the order of the rows."
            )
        source = source.reindex(frame.index)
    shape = np.shape(source)
    if shape != (len(frame),):
        raise MediationError(
            f"{argument} must be a column name or one value for each of the {len(frame):,} "
            f"rows; got shape {shape}."
        )
    values = source if isinstance(source, pd.Series | pd.Categorical) else np.asarray(source)
    vector: pd.Series = pd.Series(values, copy=True).reset_index(drop=True)
    return vector.rename(str(getattr(source, "name", None) or argument))
