"""Terms that the user wrote, as a block of regressors."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from stmediation.arrays import Array, Columns, take
from stmediation.data.columns import finite, for_formulas
from stmediation.data.conditioning import Net
from stmediation.data.design import Block, Design, check_size
from stmediation.data.expressions import across_rows, differs, probes
from stmediation.data.variables import Variable
from stmediation.errors import EstimationError, MediationError, listing, warn
from stmediation.formula.names import labels_of
from stmediation.formula.scope import Scope
from stmediation.formula.terms import ALIAS, FittedTerms, Term, aliases, evaluate

_MOST_COLUMNS = 1000  # each becomes a variable, and a fit's time grows with their square


class Written(Block):
    """Their state, such as knots and means, is fixed on the rows given."""

    written = True

    def __init__(
        self,
        terms: Sequence[Term],
        index: Mapping[str, int],
        variables: Sequence[Variable],
        columns: Columns,
        scope: Scope,
    ) -> None:
        used = aliases(*(factor for term in terms for factor in term))
        self._used = {alias: (index[alias], variables[index[alias]]) for alias in used}
        self.inputs = tuple(index[alias] for alias in used)
        names = {alias: variable.name for alias, (_, variable) in self._used.items()}
        self._check_width(terms, frame := self._frame(columns), scope, names)
        self._terms = FittedTerms(terms, frame, scope, names)
        self.width = len(self._terms.names)
        self._check(columns)

    def _frame(self, columns: Columns) -> pd.DataFrame:
        used = self._used.items()
        return pd.DataFrame({alias: for_formulas(columns[i], v) for alias, (i, v) in used})

    @staticmethod
    def _check_width(
        terms: Sequence[Term], frame: pd.DataFrame, scope: Scope, names: Mapping[str, str]
    ) -> None:
        """Refuse a term with more indicators than could be fitted, before any is built."""

        def decode(code: str) -> str:
            return ALIAS.sub(lambda match: names[match[0]], code)

        def levels(factor: str) -> int:
            if inner := labels_of(factor):
                return int(evaluate(inner[0], frame, scope, decode).nunique())
            labelled = factor in frame and isinstance(frame[factor].dtype, pd.CategoricalDtype)
            return len(frame[factor].cat.categories) if labelled else 1

        for term in terms:
            width, text = math.prod(map(levels, term)), repr(decode(":".join(term)))
            if width > min(max(len(frame) / 2, 100), _MOST_COLUMNS):
                raise MediationError(
                    f"The term {text} has {width:,} columns for {len(frame):,} rows. The limit is "
                    f"{_MOST_COLUMNS:,}, and half the rows. Merge levels, or write it after a "
                    "second bar, where a^b absorbs the combinations of a and b."
                )
            check_size(len(frame), 2 * width, f"Building the term {text}")

    def _check(self, columns: Columns) -> None:
        matrix = self._terms(self._frame(columns))
        for name, column in zip(self._terms.names, matrix.T, strict=True):
            finite(column, name)
        self.across_rows = None  # a term such as x - x.mean(), which would undo the transport
        for rows in probes(columns[i] for i in self.inputs):
            wrong = differs(lambda at: self._terms(self._frame(take(columns, at))), matrix, rows)
            if wrong.any():
                self.across_rows = self._terms.names[int(wrong.argmax())]
                return

    def check_row_by_row(self, where: str) -> None:
        if self.across_rows:
            raise across_rows(self.across_rows, where)

    def net(self, given: Design, columns: Columns) -> Net:
        """What the terms add to a design. Any term that adds nothing is warned of."""
        net = Net(self, given, columns)
        if lost := [
            term for term, at in self._terms.columns.items() if not np.isin(at, net.kept).any()
        ]:
            warn(
                f"The term {listing(lost)} is left out, because it is constant, or the terms "
                "before it already span it."
            )
        return net

    def matrix(self, columns: Columns) -> Array:
        matrix = self._terms(self._frame(columns))
        defined = np.isfinite(matrix).all(axis=0)
        if not defined.all():
            raise EstimationError(
                f"{self._terms.names[int(defined.argmin())]!r} is undefined at some new or "
                "transported values",
                "Use a term that is defined there, or a transport that stays in range ('auto').",
            )
        return matrix

    def names(self, variables: Sequence[Variable]) -> list[str]:
        return list(self._terms.names)

    def describe(self, variables: Sequence[Variable]) -> str:
        return "the terms written"
