"""Reading the exposure of a count: the time or the population at risk."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import pandas as pd

from stmediation.arrays import Array, Columns, ranked
from stmediation.data.columns import as_numbers, is_missing
from stmediation.data.expressions import Expressions
from stmediation.data.table import Table
from stmediation.data.variables import Variable
from stmediation.errors import MediationError

_AS_A_RATE = "Make the rate the outcome, as in I(count / exposure), and leave out exposure=."


def add_exposure(table: Table, exposure: pd.Series) -> int:
    """Add it as a variable that no world changes, and return its index."""
    name, values = str(exposure.name), _positive(exposure.take(table.rows))
    return table.add(Variable.of_numbers(name, values), values, partial(_of_new_rows, name))


def add_log_exposure(
    table: Table, exposure: int, covariates: Sequence[int], changing: Sequence[int]
) -> tuple[int, ...]:
    """Add its logarithm for the mediators' laws to condition on, and return any index that it has.

    The count's mean is the exposure times a rate that depends on the mediators. So each unit must
    be moved among those of its own exposure. On the log scale its units do not matter. None is
    added if it is constant, or if the user has already written it, on any scale, as a covariate.
    `changing` has the mediators, and any dose.
    """
    name, values = table.variables[exposure].name, table.columns[exposure]
    ranks, count = ranked(values)

    def is_the_exposure(index: int) -> bool:
        is_number = not table.variables[index].levels
        return is_number and np.array_equal(ranked(table.columns[index])[0], ranks)

    if count == 1 or any(map(is_the_exposure, covariates)):
        return ()
    for index in filter(is_the_exposure, changing):
        raise MediationError(
            f"The exposure {name!r} is held as observed, so it cannot also be "
            f"{table.variables[index].name!r}, which the worlds change. {_AS_A_RATE}"
        )
    by_group = [values[mask] for mask in table.assignment.masks]
    lowest_top, highest_bottom = min(map(np.max, by_group)), max(map(np.min, by_group))
    if lowest_top < highest_bottom:
        raise MediationError(
            f"The groups have no exposure in common: one has {name!r} up to {lowest_top:g}, and "
            f"another from {highest_bottom:g}. So its part in their mediators cannot be told from "
            f"the treatment's. {_AS_A_RATE}"
        )
    logarithm = np.log(values)
    variable = Variable.of_numbers(f"log({name})", logarithm)
    return (table.add(variable, logarithm, partial(_logarithm, exposure)),)


def _logarithm(index: int, _: Expressions, __: Array, columns: Columns) -> list[Array]:
    return [np.log(columns[index])]


def _positive(series: pd.Series) -> Array:
    name = str(series.name)
    values = None if is_missing(series).any() else as_numbers(series, name)
    if values is None:
        raise MediationError(f"The exposure {name!r} must be a number in every row.")
    if (values <= 0).any():
        raise MediationError(
            f"The exposure {name!r} must be positive, but is not in {(values <= 0).sum():,} rows, "
            f"down to {values.min():g}. Drop the rows that were never at risk. Pass the exposure "
            "itself, not its logarithm."
        )
    return values


def _of_new_rows(name: str, expressions: Expressions, rows: Array, _: Columns) -> list[Array]:
    if name not in expressions.frame:
        raise MediationError(
            f"The new rows need their exposure, in a column {name!r}. For rates, divide their "
            "effects by it."
        )
    return [_positive(expressions.frame[name].take(rows))]
