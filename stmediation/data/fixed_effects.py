"""Reading a fixed effect: the combinations that occur of one column or more."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import pandas as pd

from stmediation.arrays import Array, Columns, distinct
from stmediation.data import columns as cols
from stmediation.data.expressions import Expressions
from stmediation.data.missing_codes import warn_of_no_answers
from stmediation.data.table import Table
from stmediation.data.variables import Variable

_THIN = 30  # rows in the average level: with fewer, a logit's slopes are biased by over 3%


def add_fixed_effect(table: Table, aliases: Sequence[str]) -> int:
    """Add the combinations of these columns as one variable, and return its index."""
    expressions = [table.spec.formula.code_of(alias) for alias in aliases]
    names = [table.spec.decode(code) for code in expressions]
    parts = [cols.factorize(table.expressions.values(code, table.rows)) for code in expressions]
    for alias, name, (_, levels) in zip(aliases, names, parts, strict=True):
        if alias not in table.index:  # a covariate's labels were seen to when it was read
            warn_of_no_answers(name, levels)

    first_rows, combination = distinct((codes for codes, _ in parts), len(table.rows))
    labels = _labels([(codes[first_rows], levels) for codes, levels in parts])
    variable, values = Variable.of_labels("^".join(names), combination, labels)
    variable, values = table.with_ties_broken(variable, values)
    variable = replace(variable, fixed=True, thin=len(values) < _THIN * len(labels))
    return table.add(variable, values, partial(_from_combinations, expressions, variable))


def _labels(parts: Sequence[tuple[Array, list[Any]]]) -> list[Any]:
    """Return each row's label from each column's codes and levels: a tuple, if they are several."""
    by_column = []
    for codes, levels in parts:
        by_column.append([levels[code] for code in codes])
    return by_column[0] if len(parts) == 1 else list(zip(*by_column, strict=True))


def _from_combinations(
    codes: Sequence[str], variable: Variable, expressions: Expressions, rows: Array, _: Columns
) -> list[Array]:
    parts = [cols.factorize(expressions.values(code, rows)) for code in codes]
    return [cols.encode(pd.Series(_labels(parts), dtype=object), variable)]
