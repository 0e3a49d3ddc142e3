"""The variables of a sample while they are being read, and the way to read each from new rows."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import TypeAlias

import numpy as np
import pandas as pd
from pandas.api import types

from stmediation.arrays import Array, Columns, ranked
from stmediation.data import columns as cols
from stmediation.data.design import Block
from stmediation.data.expressions import Expressions
from stmediation.data.kinds import read_variable
from stmediation.data.levels import Assignment
from stmediation.data.operands import taken_as_numbers
from stmediation.data.value_labels import is_categorical, is_real, reads_as_number
from stmediation.data.variables import MOST_INDICATORS, Variable
from stmediation.data.written import Written
from stmediation.formula.specification import Specification
from stmediation.formula.syntax import ALIAS, used_as_numbers
from stmediation.formula.terms import Term, declared_kind, factors_of

# From another frame, some of its rows and the earlier variables, the next variables' values.
Source: TypeAlias = Callable[[Expressions, Array, Columns], Sequence[Array]]


class Table:
    """Variables, numbered as they are added, with their values in the sample's `rows`."""

    def __init__(
        self, spec: Specification, expressions: Expressions, rows: Array, assignment: Assignment
    ) -> None:
        self.spec = spec
        self.expressions = expressions
        self.rows = rows
        self.assignment = assignment
        self.variables: list[Variable] = []
        self.columns: Columns = []
        self.index: dict[str, int] = {}  # by alias
        self.booleans: set[str] = set()  # the aliases of the derived variables that are so
        self.covariate_terms: list[Written] = []
        self._sources: list[Source] = []
        self._in_arithmetic: set[str] = set()
        self._as_numbers: set[str] = set()
        for code in (*factors_of(spec.formula.covariates), *spec.dag.codes):
            self._in_arithmetic.update(used_as_numbers(code, spec.scope))
            self._as_numbers.update(taken_as_numbers(code))

    def add(
        self, variable: Variable, values: Array, source: Source | None, alias: str | None = None
    ) -> int:
        """Add a variable, and return its index. It has no `source` if an earlier one gives it."""
        index = len(self.variables)
        self.variables.append(variable)
        self.columns.append(values)
        if source is not None:
            self._sources.append(source)
        if alias is not None:
            self.index[alias] = index
        return index

    def add_column(self, alias: str, variable: Variable, values: Array) -> int:
        """Add a variable that is a column of the frame or an expression, and return its index."""
        source = partial(_from_expression, self.spec.formula.code_of(alias), variable)
        return self.add(variable, values, source, alias)

    def add_block(self, block: Block) -> list[int]:
        """Add each of a block's regressors as a variable, and return their indices."""
        self._sources.append(partial(from_block, block))
        names = block.names(self.variables)
        matrix = block.matrix(self.columns)
        indices = []
        for name, values in zip(names, matrix.T, strict=True):
            indices.append(self.add(Variable.of_numbers(name, values), values.copy(), None))
        return indices

    def read(self, alias: str, declared: str | None, *, mediator: bool) -> tuple[Variable, Array]:
        """Return the description and the values of a column, which is not yet added."""
        code = self.spec.formula.code_of(alias)
        series = self.expressions.values(code, self.rows)
        if not declared and not ALIAS.fullmatch(code) and types.infer_dtype(series) == "string":
            declared = "nominal"  # text that the user computed is meant as text, even if digits
        is_compared = alias in self._as_numbers and _are_numbers_with_no_order(series)
        variable, values = read_variable(
            series,
            self.spec.decode(code),
            declared,
            mediator=mediator,
            in_arithmetic=is_compared or alias in self._in_arithmetic,
        )
        return self.with_ties_broken(variable, values)

    def with_ties_broken(self, variable: Variable, values: Array) -> tuple[Variable, Array]:
        """Return labels of equal frequency coded by what their rows hold, and not by spelling."""
        if variable.kind != "nominal":
            return variable, values
        codes = values.astype(np.intp)
        counts = np.bincount(codes)
        if (np.diff(counts) != 0).all():
            return variable, values

        assignment = self.assignment
        treatment = assignment.group if assignment.dose is None else assignment.dose
        tie_breakers = [treatment, *self.columns[:4]]  # enough to tell any two levels apart
        rank_sums = [np.bincount(codes, ranked(x)[0]) for x in tie_breakers]
        order = np.lexsort((*reversed(rank_sums), -counts))
        new_code = np.argsort(order)
        levels = tuple(variable.levels[k] for k in order)
        shown = tuple(new_code[list(variable.shown)].tolist())
        return replace(variable, levels=levels, shown=shown), new_code[codes].astype(float)

    def bare_variable(self, term: Term) -> int | None:
        """Return a variable's index if the term is just its name, or C() around its labels."""
        if len(term) > 1:
            return None
        declared = declared_kind(term[0])
        if declared is None:
            return self.index.get(term[0])
        index = self.index[declared[0]]
        levels = len(self.variables[index].levels)
        has_contrast = "," in term[0]
        # No table would show the contrasts of hundreds of levels.
        is_bare = levels > MOST_INDICATORS if has_contrast else levels > 0
        return index if is_bare else None

    def written(self, terms: Sequence[Term], beside: Sequence[int] = ()) -> Written:
        """Return some terms as a block, for a model that has the variables `beside` too."""
        scope = self.spec.scope
        return Written(
            terms, self.index, self.variables, self.columns, scope, beside, self.booleans
        )

    def encode(self, expressions: Expressions, rows: Array) -> Columns:
        """Return the variables in some complete rows of another frame."""
        for block in self.covariate_terms:
            block.check_row_by_row("for new rows")
        for code in self.spec.predictor_codes:
            self.expressions.check_row_by_row(code, self.rows)
        columns: Columns = []
        for source in self._sources:
            columns += source(expressions, rows, columns)
        return columns


def _are_numbers_with_no_order(series: pd.Series) -> bool:
    """Return whether categories are numbers that a term could not compare as they are held."""
    if not is_categorical(series):
        return False
    levels = cols.factorize(series)[1]
    is_comparable = series.cat.ordered and all(map(is_real, levels))
    return all(map(reads_as_number, levels)) and not is_comparable


def _from_expression(
    code: str, variable: Variable, expressions: Expressions, rows: Array, _: Columns
) -> list[Array]:
    return [cols.encode(expressions.values(code, rows), variable)]


def from_block(block: Block, _: Expressions, __: Array, columns: Columns) -> list[Array]:
    """Return a block's regressors. With the block bound, this is a `Source`."""
    return list(block.matrix(columns).T)
