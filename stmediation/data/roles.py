"""Reading the outcome and the weights from their complete columns."""

import numbers

import numpy as np
import pandas as pd

from stmediation.arrays import Array
from stmediation.data import text
from stmediation.data.columns import as_numbers, factorize
from stmediation.data.variables import Outcome
from stmediation.errors import LackingError, MediationError, listing


def read_outcome(series: pd.Series, name: str) -> tuple[Outcome, Array]:
    """Describe the outcome and turn it into floats."""
    y = as_numbers(series, name)
    if y is None:
        codes, levels = factorize(series)
        if all(isinstance(level, numbers.Real) for level in levels) and len(levels) == 2:
            y = np.array(levels, dtype=float)[codes]
    if y is None:
        text.check_spelling(name, levels)
        if len(levels) > 2:
            raise MediationError(
                f"The outcome {name!r} has {len(levels):,} labels: {listing(levels)}. It must "
                f"be numbers or have two values: score it, or write I({name} == {levels[-1]!r})."
            )
        y, step, low = codes.astype(float), 1.0, 0.0
    else:
        low, high = y.min(), y.max()
        if ((y != low) & (y != high)).any():
            return Outcome(name), y
        levels = [series.iloc[int(y.argmin())], series.iloc[int(y.argmax())]]
        y, step = y - low, float(high - low)
    if np.ptp(y) == 0:
        raise LackingError(
            f"The outcome {name!r} is constant at {listing(levels[:1])}, so there is no gap to "
            "split. Check the column and the rows kept."
        )
    return Outcome(name, (levels[0], levels[1]), step, float(low)), y


def read_weights(series: pd.Series) -> Array:
    """The weights of complete rows as floats."""
    name = str(series.name)
    weights = as_numbers(series, name)
    if weights is None:
        raise MediationError(
            f"The weights {name!r} must be numbers, but hold {listing(factorize(series)[1], 3)}. "
            "Convert them with pd.to_numeric."
        )
    if (weights < 0).any():
        raise MediationError(
            f"The weights {name!r} are negative in {(weights < 0).sum():,} rows, down to "
            f"{weights.min():g}. If that codes a missing weight, replace it with NaN."
        )
    if not weights.any():
        raise MediationError(f"The weights {name!r} are all zero. Give some rows weight.")
    return weights
