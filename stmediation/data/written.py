"""Terms that the user wrote, as a block of regressors."""

import math
from collections.abc import Collection, Container, Mapping, Sequence

import numpy as np
import pandas as pd

from stmediation.arrays import Array, Columns, evenly_spaced, take
from stmediation.data import operands
from stmediation.data.columns import finite
from stmediation.data.conditioning import Net, WithinLevels
from stmediation.data.design import Block, Design, check_size
from stmediation.data.row_by_row import depends_on_other_rows, other_rows_error
from stmediation.data.variables import MOST_INDICATORS, Variable
from stmediation.errors import EstimationError, MediationError, listing
from stmediation.formula import syntax
from stmediation.formula.brackets import labels_of
from stmediation.formula.functions import MAX_TERM_COLUMNS, columns_of
from stmediation.formula.scope import Scope
from stmediation.formula.terms import FittedTerms, Term, evaluate, factors_of, undeclared
from stmediation.warning import SpecificationWarning, warn


class Written(Block):
    """Some terms, with their state, such as knots and means, fixed on the rows given.

    Products are coded for a model that also has the variables `beside`, each entered once. The
    aliases `booleans` are comparisons that are held as numbers.
    """

    written = True

    def __init__(
        self,
        terms: Sequence[Term],
        index: Mapping[str, int],
        variables: Sequence[Variable],
        columns: Columns,
        scope: Scope,
        beside: Container[int] = (),
        booleans: Collection[str] = (),
    ) -> None:
        factors = factors_of(terms)
        used = syntax.aliases(*factors)
        self.inputs = tuple(index[alias] for alias in used)
        self._variables = {alias: variables[index[alias]] for alias in used}
        self._spelt_out = syntax.aliases(*filter(syntax.makes_text, factors))
        self._code_of = {alias: [f for f in factors if alias in f] for alias in used}
        self._scope = scope

        frame = self._frame(columns)
        for term in terms:
            self._check_width(term, frame)
        names = {alias: variable.name for alias, variable in self._variables.items()}
        margins = [(f,) for f in factors if self._spans(f, index, beside)]
        self._terms = FittedTerms(
            terms, frame, scope, names, beside=[(), *margins], booleans=booleans
        )
        self.factors = self._terms.factors
        self.width = len(self._terms.names)
        matrix = self._terms(frame)
        for name, column in zip(self._terms.names, matrix.T, strict=True):
            if np.isnan(column).any() and any(map(syntax.expects_missing, factors)):  # as a lag is
                raise other_rows_error(name, "at a counterfactual")
            finite(column, name)

        # A term such as x - x.mean() would undo the transport.
        self._needs_other_rows: str | None = None
        if not all(syntax.is_elementwise(factor, scope) for factor in factors):
            inputs = [columns[i] for i in self.inputs]
            depends = depends_on_other_rows(
                lambda rows: self._terms(self._frame(take(columns, rows))), matrix, inputs
            )
            if depends.any():
                self._needs_other_rows = self._terms.names[int(depends.argmax())]

    def _spans(self, factor: str, index: Mapping[str, int], beside: Container[int]) -> bool:
        """Return whether a factor is one of these variables, or C() around its labels."""
        alias = undeclared(factor)
        if alias not in self._variables or index[alias] not in beside:
            return False
        variable = self._variables[alias]
        return not variable.shrunk and (factor == alias or bool(variable.levels))

    def _frame(self, columns: Columns) -> pd.DataFrame:
        """Return its inputs by alias, as the terms see them."""
        data = {}
        for i, (alias, variable) in zip(self.inputs, self._variables.items(), strict=True):
            values = operands.of_variable(columns[i], variable, self._code_of[alias])
            has_digits = alias in self._spelt_out and variable.integer and values.dtype == float
            if has_digits and np.array_equal(values, np.rint(values)):
                values = values.astype(np.int64)
            data[alias] = values
        return pd.DataFrame(data)

    def _decode(self, code: str) -> str:
        return syntax.ALIAS.sub(lambda alias: self._variables[alias[0]].name, code)

    def _check_width(self, term: Term, frame: pd.DataFrame) -> None:
        """Refuse a term with more columns than could be fitted, before it is built."""
        width = math.prod(self._width_of(factor, frame) for factor in term)
        text = repr(self._decode(":".join(term)))
        if width > min(max(len(frame) / 2, MOST_INDICATORS), MAX_TERM_COLUMNS):
            raise MediationError(
                f"The term {text} has {width:,} columns for {len(frame):,} rows. The limit is "
                f"{MAX_TERM_COLUMNS:,}, and half the rows. Give splines a smaller df, merge "
                "levels, or, if it is a covariate, write it after a second bar, where a^b absorbs "
                "the combinations of a and b."
            )
        check_size(len(frame), 2 * width, f"Building the term {text}")

    def _width_of(self, factor: str, frame: pd.DataFrame) -> int:
        """Return the number of a factor's columns: its levels, or the size of its basis."""
        arguments = labels_of(factor)
        if arguments:
            labels = evaluate(arguments[0], frame, self._scope, self._decode)
            return int(pd.Series(labels).nunique()) if np.ndim(labels) == 1 else 1
        if factor in self._variables:
            return len(self._variables[factor].levels) or 1
        if not syntax.builds_regressors(factor):
            return 1
        some_rows = frame.take(evenly_spaced(len(frame), MAX_TERM_COLUMNS))
        try:
            return len(columns_of(evaluate(factor, some_rows, self._scope, self._decode)))
        except (ValueError, TypeError):  # the rows are too few, or building it will say why
            return 1

    def check_row_by_row(self, where: str) -> None:
        """Refuse a term that depends on other rows, since it has no value `where` it is needed."""
        if self._needs_other_rows:
            raise other_rows_error(self._needs_other_rows, where)

    def net(self, given: Design, columns: Columns, within: int | None = None) -> Net:
        """Return what the terms add to a design, and warn of any that adds nothing.

        `within` is the index of a variable whose levels every model has as fixed effects.
        """
        if within is None:
            net = Net(self, given, columns)
        else:
            blocks = tuple(WithinLevels(block, within, columns) for block in given.blocks)
            # Trends must be far from collinear, since the other fixed effects span their sums.
            net = Net(WithinLevels(self, within, columns), Design(blocks), columns, nearly=0.01)
        spanned = []
        for term, positions in self._terms.columns.items():
            if not np.isin(positions, net.kept).any():
                spanned.append(term)
        if spanned:
            warn(
                SpecificationWarning(
                    f"The term {listing(spanned, 4)} is left out, because it is constant, or the "
                    "terms before it already span it.",
                    "Take it out of the model.",
                    variables=spanned,
                )
            )
        return net

    def matrix(self, columns: Columns) -> Array:
        matrix = self._terms(self._frame(columns))
        defined = np.isfinite(matrix).all(axis=0)
        if not defined.all():
            raise EstimationError(
                f"{self._terms.names[int(defined.argmin())]!r} is undefined at some new or "
                "transported values",
                "Use a term that is defined there. If a linear transport took a mediator beyond "
                "its range, use one that stays in range ('auto').",
            )
        return matrix

    def names(self, variables: Sequence[Variable]) -> list[str]:
        return list(self._terms.names)

    def describe(self, variables: Sequence[Variable]) -> str:
        return "the terms written"
