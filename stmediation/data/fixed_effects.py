"""Reading the fixed effects. Each is the combinations that occur of one column or more."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from stmediation.arrays import Array, Columns, distinct
from stmediation.data import columns as cols
from stmediation.data.clusters import lies_within
from stmediation.data.expressions import Expressions
from stmediation.data.missing_codes import warn_of_no_answers
from stmediation.data.table import Table
from stmediation.data.variables import Variable

_THIN = 30  # rows in the average level: with fewer, a logit's slopes are biased by over 3%
MOST_BESIDE_TREATED = 0.5  # beyond this share, the treatment is given to rows and not to units


def add_fixed_effects(table: Table, from_covariates: Sequence[str]) -> list[int]:
    """Add the formula's fixed effects and those that these covariates become. Return the indices.

    The treatment's effect may differ between the levels of any but a panel's units and periods.
    """
    written = table.spec.formula.fixed
    effects = dict.fromkeys([*written, *((alias,) for alias in from_covariates)])
    indices = [_add_fixed_effect(table, aliases) for aliases in effects]
    for i in indices:
        if not any(make_a_panel(table, i, j) for j in indices):
            table.variables[i] = replace(table.variables[i], is_moderator=True)
    return indices


def make_a_panel(table: Table, first: int, second: int) -> bool:
    """Return whether two variables of labels look like the unit and the period, in either order."""
    assignment = table.assignment
    if first == second:
        return False
    if assignment.dose is not None:  # then the two must settle it
        both = distinct([table.columns[first], table.columns[second]], len(table.rows))[1]
        return lies_within(both, assignment.dose)
    share = beside_treated(table.columns[first], table.columns[second], assignment.group > 0)
    # Two labels are more often the sexes than a panel's periods, so they must leave no doubt.
    are_two = min(len(table.variables[i].levels) for i in (first, second)) == 2
    return share <= (0 if are_two else MOST_BESIDE_TREATED)


def beside_treated(first: Array, second: Array, treated: Array) -> float:
    """Return the share of the untreated rows that share both their codes with a treated one.

    In a panel that is none, unless only a part of a unit is treated.
    """
    both = distinct([first, second], len(treated))[1]
    return float((np.bincount(both, treated)[both[~treated]] > 0).mean())


def _add_fixed_effect(table: Table, aliases: Sequence[str]) -> int:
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
