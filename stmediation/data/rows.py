"""Which rows of a frame are complete, and the value of an expression in them."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from stmediation.arrays import Array
from stmediation.data import columns as cols
from stmediation.data.frame import get_column
from stmediation.errors import MediationError
from stmediation.formula.specification import Specification
from stmediation.formula.terms import aliases, evaluate

_NUMERIC = ("integer", "floating", "mixed-integer-float", "decimal")


def complete_rows(series: Sequence[pd.Series], missing: str) -> Array:
    """The positions of the rows with no missing value in any of these columns."""
    masks = [(str(column.name), cols.is_missing(column)) for column in series]
    keep = np.flatnonzero(~np.logical_or.reduce([mask for _, mask in masks]))
    counts = ", ".join(f"{mask.sum():,} in {name!r}" for name, mask in masks if mask.any())
    if counts and missing == "raise":
        raise MediationError(
            f"The data has missing values: {counts}. Fill them, or pass missing='drop'."
        )
    if not len(keep):
        raise MediationError(
            f"No row is complete. Missing values: {counts}. Fill or leave out those columns."
        )
    return keep


def expression(code: str, spec: Specification, frame: pd.DataFrame, rows: Array) -> pd.Series:
    """The treatment or the outcome in these rows."""
    given = {a: get_column(frame, spec.names[a]).take(rows) for a in aliases(code)}
    if code in given:
        return given[code]
    data = {}
    for alias, series in given.items():
        # Whole numbers become float64, so that int8 cannot overflow under a power.
        widen = pd.api.types.infer_dtype(series) in _NUMERIC
        data[alias] = series.to_numpy(dtype=float) if widen else series.array
    try:
        value = evaluate(code, pd.DataFrame(data), spec.scope, spec.decode)
    except MediationError:
        for alias, series in given.items():
            cols.as_numbers(series, spec.names[alias])  # names the cause, if it is text
        raise
    if value.isna().any():
        cols.finite(np.where(value.isna(), np.nan, 0), spec.decode(code))
    return value
