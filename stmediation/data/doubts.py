"""Warnings of numbers that may not be amounts: codes for no answer, and identifiers."""

import numpy as np
import pandas as pd

from stmediation.arrays import Array
from stmediation.data import columns as cols
from stmediation.data.identifiers import warn_if_covariate_is_identifier
from stmediation.data.missing_codes import warn_of_numeric_codes
from stmediation.data.table import Table
from stmediation.data.value_labels import is_categorical, reads_as_number
from stmediation.formula.syntax import aliases, role_columns
from stmediation.formula.terms import factors_of


def warn_of_codes(table: Table, weights: pd.Series | None) -> None:
    """Warn of codes such as 9999999 in any column that is used as numbers, or in the weights."""
    spec, formula = table.spec, table.spec.formula
    codes = [formula.outcome, formula.treatment]
    for alias in (*spec.dag.parents, *spec.conditioned_on):
        is_expression = alias in formula.computed
        if is_expression or table.variables[table.index[alias]].kind != "nominal":
            codes.append(formula.code_of(alias))
    used: list[str] = []
    for code in codes:
        used += role_columns(code, lags=True)

    columns = [table.expressions.column(alias) for alias in dict.fromkeys(used)]
    if weights is not None:
        columns.append(weights)
    for column in columns:
        values = _finite_numbers(column.take(table.rows))
        if len(values):
            warn_of_numeric_codes(str(column.name), values)


def _finite_numbers(series: pd.Series) -> Array:
    """Return the finite numbers in a column of any type. There are none if it holds labels."""
    if cols.holds_numbers(series):
        values = series.to_numpy(dtype=float, na_value=np.nan)
    elif series.dtype == object or is_categorical(series):
        codes, levels = cols.factorize(series)
        if not all(map(reads_as_number, levels)):
            return np.empty(0)
        values = np.array([*map(float, levels), np.nan])[codes]
    else:
        return np.empty(0)
    is_finite = np.isfinite(values)
    return values if is_finite.all() else values[is_finite]


def warn_of_identifiers(table: Table, outcome: Array) -> None:
    """Warn of each covariate that gets one slope and nothing else, but looks like an identifier."""
    formula = table.spec.formula
    factors = factors_of(formula.covariates)
    for alias in formula.covariate_aliases:
        uses = [factor for factor in factors if alias in aliases(factor)]
        is_plain = set(uses) == {alias} and (alias,) in formula.covariates
        if not is_plain or alias in formula.computed or alias in formula.fixed_aliases:
            continue
        index = table.index[alias]
        variable, values = table.variables[index], table.columns[index]
        if variable.kind == "numeric" and variable.integer and not variable.pair:
            # Someone who has written a second bar knows of it, and only a name is in doubt.
            judged_by = None if formula.fixed else outcome
            warn_if_covariate_is_identifier(variable.name, values, judged_by)
