"""Looking for numbers that are not amounts: codes for no answer, and identifiers."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from stmediation import spelling
from stmediation.arrays import Array
from stmediation.data import columns as cols
from stmediation.data.frame import Frame
from stmediation.data.identifiers import check_covariate_is_no_identifier
from stmediation.data.missing_codes import far_codes, likely_codes, masking_advice
from stmediation.data.table import Table
from stmediation.data.value_labels import reads_as_number
from stmediation.errors import MediationError, check_choice
from stmediation.formula.syntax import aliases, role_columns
from stmediation.formula.terms import declared_kind, factors_of
from stmediation.warning import MissingCodeWarning, warn


@dataclass(frozen=True)
class AsIs:
    """The columns whose numbers the user has said to be real, however their names are spelt."""

    names: tuple[str, ...] = ()

    def __contains__(self, name: object) -> bool:
        return bool(spelling.matching(name, self.names))


def read_as_is(given: Any, frame: Frame, others: Sequence[str]) -> AsIs:
    """Return what ``as_is=`` names: columns, or `others`, such as weights that are an array."""
    names = tuple(given) if isinstance(given, list | tuple | set | pd.Index) else (given,)
    known = list(dict.fromkeys([*frame.columns, *others]))
    for name in names:
        if not spelling.matching(name, known):
            check_choice("as_is", name, known)
    return AsIs(names)


def check_codes(
    table: Table, vectors: Sequence[pd.Series | None], as_is: AsIs, *, in_treatment: bool
) -> None:
    """Refuse or doubt codes such as 9999999 in the columns that are used as numbers.

    `vectors` has the weights and the exposure, where they are given. The treatment's columns are
    checked too if its numbers count, as `in_treatment` says.
    """
    spec, formula = table.spec, table.spec.formula
    every_term = [formula.outcome, formula.treatment, *formula.computed.values()]
    every_term += [*factors_of(formula.covariates), *spec.dag.codes]
    used: list[str] = []
    for code in _taken_as_amounts(table, in_treatment):
        used += role_columns(code, lags=True)

    columns = [(vector, "") for vector in vectors if vector is not None]
    for alias in dict.fromkeys(used):
        terms = " ".join(term for term in every_term if alias in aliases(term))
        columns.append((table.expressions.column(alias), terms))
    for column, terms in columns:
        if column.name not in as_is:
            check_column(column.take(table.rows), terms, column.name in table.expressions.frame)


def _taken_as_amounts(table: Table, in_treatment: bool) -> Iterator[str]:
    """Yield the code of each variable in which the size of a column's numbers counts."""
    spec, formula = table.spec, table.spec.formula
    if not declared_kind(formula.outcome):
        yield formula.outcome
    if in_treatment:
        yield formula.treatment
    for alias in (*spec.dag.parents, *spec.conditioned_on):
        code = formula.code_of(alias)
        is_banded = re.search("[<>]|cut", code)
        if is_banded or table.variables[table.index[alias]].kind != "nominal":
            yield code


def check_column(series: pd.Series, terms: str, is_in_frame: bool) -> None:
    """Refuse the codes that stand far from a column's other numbers, and warn of nearer ones."""
    name, values = str(series.name), _numbers_in(series)
    finite = values[np.isfinite(values)]
    if len(finite) == 0:
        return
    far = far_codes(finite)
    codes = sorted({*far, *likely_codes(finite)})
    rest = finite[~np.isin(finite, codes)] if codes else finite
    if not codes or _set_apart(terms, codes, rest):
        return

    is_code = np.isin(values, codes)
    shown = [f"{code:.10g}" for code in cols.as_decimals(np.array(codes), series.dtype)]
    problem = (
        f"{name!r} has {', '.join(shown)} in {is_code.sum():,} rows, and the others are from "
        f"{rest.min():.7g} to {rest.max():.7g}."
    )
    cells = [_tidied(cell) for cell in sorted(series[is_code].unique().tolist(), key=float)]
    mending = f"write {masking_advice(name, cells)}" if is_in_frame else "replace it with NaN"
    remedy = f"If it is a code for no answer, {mending}. If it is real, pass as_is=[{name!r}]."
    if far:
        raise MediationError(f"{problem} {remedy}")
    problem += " That is taken as a number."
    warn(MissingCodeWarning(problem, remedy, variables=[name], codes=tuple(cells)))


def _tidied(cell: object) -> object:
    return int(cell) if isinstance(cell, float) and cell.is_integer() and abs(cell) < 1e15 else cell


def _set_apart(terms: str, codes: Sequence[float], rest: Array) -> bool:
    """Return whether a column's terms see to its codes, as x.replace(99, 0) or I(x > 90) do."""
    number = r"(?<![\w.])-?\d+\.?\d*"
    named = [float(text) for text in re.findall(number, terms)]
    bounds = [float(text) for text in re.findall(rf"[<>]=? ?({number})", terms)]
    is_seen_to = (
        any(rest.max() < bound <= code or code <= bound < rest.min() for bound in bounds)
        or np.isclose(named, code).any()
        for code in codes
    )
    return all(is_seen_to)


def _numbers_in(series: pd.Series) -> Array:
    """Return the numbers in a column of any type. They are all missing if it holds labels."""
    if cols.holds_numbers(series):
        return series.to_numpy(dtype=float, na_value=np.nan)
    values = np.full(len(series), np.nan)
    if series.dtype.kind not in "mM":
        present = ~cols.is_missing(series)
        codes, levels = cols.factorize(series[present])
        if all(map(reads_as_number, levels)):
            values[present] = np.array([float(level) for level in levels])[codes]
    return values


def check_identifiers(table: Table, outcome: Array, as_is: AsIs) -> None:
    """Check each covariate that gets one slope and nothing else for being an identifier."""
    formula = table.spec.formula
    factors = factors_of(formula.covariates)
    for alias in formula.covariate_aliases:
        uses = [factor for factor in factors if alias in aliases(factor)]
        is_plain = set(uses) == {alias} and (alias,) in formula.covariates
        if not is_plain or alias in formula.computed or alias in formula.fixed_aliases:
            continue
        index = table.index[alias]
        variable, values = table.variables[index], table.columns[index]
        is_whole = variable.kind == "numeric" and variable.integer and not variable.pair
        if is_whole and variable.name not in as_is:
            # Someone who has written a second bar knows of it, and only a name is in doubt.
            judged_by = None if formula.fixed else outcome
            check_covariate_is_no_identifier(variable.name, values, judged_by)
