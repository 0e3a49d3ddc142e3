"""The values of a formula's expressions in a frame.

An expression sees the frame as the user gave it, before any row is dropped. So a lag or a group's
total is the same as if it had been made a column first.
"""

import re
from collections.abc import Iterable, Mapping
from contextlib import suppress

import numpy as np
import pandas as pd

from stmediation.arrays import Array
from stmediation.data import columns as cols
from stmediation.data import operands, value_labels
from stmediation.data.frame import Frame
from stmediation.data.row_by_row import depends_on_other_rows, other_rows_error
from stmediation.errors import MediationError
from stmediation.formula import syntax
from stmediation.formula.expression import Expression
from stmediation.formula.specification import Specification
from stmediation.formula.syntax import ALIAS, aliases
from stmediation.formula.terms import evaluate


class Expressions:
    """Evaluates the code of one specification in one frame. Rows are given by their positions."""

    def __init__(self, spec: Specification | Expression, frame: Frame) -> None:
        self.frame = frame
        self._spec = spec
        self._in_every_row: dict[str, pd.Series | None] = {}

    def column(self, alias: str) -> pd.Series:
        """Return the frame's column of this alias."""
        return self.frame[self._spec.names[alias]]

    def values(self, code: str, rows: Array) -> pd.Series:
        """Return an expression's value in some rows, each of which has all that it requires."""
        if ALIAS.fullmatch(code):
            return self.column(code).take(rows)
        name = self._spec.decode(code)
        if syntax.builds_regressors(code):
            value = self._fitted_on(code, rows)
        elif syntax.is_elementwise(code, self._spec.scope):
            value = self._evaluate_on(code, rows)
        else:
            whole = self._whole(code)
            value = None if whole is None else whole.take(rows)
        if value is None:
            raise MediationError(
                f"Cannot evaluate {name!r}: it does not give one value for each row. Check it "
                "against the columns' types."
            )
        cols.finite(np.where(value.isna(), np.nan, 0), name)
        return value.rename(name)

    def needs_frame(self, code: str) -> bool:
        """Return whether the code gives a column, and may need other rows or a date to do so."""
        dtypes = [self.column(alias).dtype for alias in aliases(code)]
        has_dates = any(d.kind in "mM" or isinstance(d, pd.PeriodDtype) for d in dtypes)
        if syntax.is_elementwise(code, self._spec.scope) and not has_dates:
            return False
        return self._whole(code) is not None

    def required(self, codes: Iterable[str]) -> list[pd.Series]:
        """Return the columns, computed or not, that a row needs for these expressions."""
        parts: list[str] = []
        for code in codes:
            parts += syntax.required_parts(code, self._spec.scope, self._acts_as_lag)
        columns = []
        for part in dict.fromkeys(parts):
            if ALIAS.fullmatch(part):
                columns.append(self.column(part))
            elif syntax.builds_regressors(part):  # which has no value until the rows are known
                columns += map(self.column, aliases(part))
            else:
                whole = self._whole(part)
                columns += [] if whole is None else [whole.rename(self._spec.decode(part))]
        return columns

    def check_row_by_row(self, code: str, rows: Array) -> None:
        """Refuse an expression that would mean something else in new rows, as x > x.median()."""
        is_elementwise = syntax.is_elementwise(code, self._spec.scope)
        if is_elementwise and not syntax.builds_regressors(code):
            return
        if self._depends_on_other_rows(code, self.values(code, rows), rows):
            raise other_rows_error(self._spec.decode(code), "for new rows")

    def _depends_on_other_rows(self, code: str, value: pd.Series, rows: Array) -> bool:
        def as_matrix(series: pd.Series | None) -> Array:
            if series is None:
                return np.array([[None]])
            cells: Array = series.to_numpy(dtype=object, copy=True)
            cells[series.isna().to_numpy()] = None  # which equals itself, as NaN does not
            return cells[:, None]

        def compute(positions: Array) -> Array:
            return as_matrix(self._evaluate_on(code, rows[positions]))

        inputs = (cols.factorize(self.column(alias).take(rows))[0] for alias in aliases(code))
        return bool(depends_on_other_rows(compute, as_matrix(value), inputs).any())

    def _acts_as_lag(self, code: str) -> bool:
        """Return whether a function reads other rows, and marks those without a value itself."""
        if syntax.builds_regressors(code):
            return False
        whole = self._whole(code)
        if whole is None:
            return False
        rows = self._rows_with_inputs(code)
        value = whole.take(rows)
        return bool(value.isna().any()) and self._depends_on_other_rows(code, value, rows)

    def _rows_with_inputs(self, code: str) -> Array:
        missing = [cols.is_missing(self.column(alias)) for alias in aliases(code)]
        return np.flatnonzero(~np.any(missing, axis=0))

    def _whole(self, code: str) -> pd.Series | None:
        """Return an expression's value in every row, or None if it is not a column."""
        if code not in self._in_every_row:
            self._in_every_row[code] = self._evaluate_whole(code)
        return self._in_every_row[code]

    def _evaluate_whole(self, code: str) -> pd.Series | None:
        every_row = np.arange(len(self.frame))
        complete = self._rows_with_inputs(code)
        if len(complete) in (0, len(every_row)) or syntax.expects_missing(code):
            return self._evaluate_on(code, every_row)
        # One missing value makes astype(int) fail, and np.median the same NaN for every row.
        with suppress(MediationError, TypeError):
            value = self._evaluate_on(code, every_row)
            if value is None or value.take(complete).nunique() > 1:
                return value
        value = self._evaluate_on(code, complete)
        return None if value is None else value.set_axis(complete).reindex(every_row)

    def _fitted_on(self, code: str, rows: Array) -> pd.Series | None:
        """Return the value of code such as center(x.shift()), whose transform sees these rows."""
        parts: dict[str, pd.Series] = {}
        texts: dict[str, str] = {}

        def alias_for(part: str) -> str | None:
            if not self.needs_frame(part):
                return None
            highest = max(int(alias[2:-1]) for alias in (*self._spec.names, *parts))
            alias = f"_v{highest + 1}_"
            parts[alias] = self.values(part, rows)
            texts[alias] = part
            return alias

        def decode(text: str) -> str:
            return self._spec.decode(ALIAS.sub(lambda a: texts.get(a[0], a[0]), text))

        outer = syntax.extract(code, alias_for)
        given = {a: self.column(a).take(rows) for a in aliases(outer) if a not in parts}
        data = operands.as_seen(given | parts, outer, pd.RangeIndex(len(rows)))
        return operands.as_column(evaluate(outer, data, self._spec.scope, decode), data.index)

    def _evaluate_on(self, code: str, rows: Array) -> pd.Series | None:
        """Return the value in these rows, with no sight of the others; None if it is no column."""
        scope, decode = self._spec.scope, self._spec.decode
        given = {alias: self.column(alias).take(rows) for alias in aliases(code)}
        uses_index = re.search(r"\blevel ?=|\.index\b|groupby\(\[?['\"]", code)
        index = self.frame.index.take(rows) if uses_index else pd.RangeIndex(len(rows))
        data = operands.as_seen(given, code, index)

        def computed(columns: pd.DataFrame) -> pd.Series | None:
            return operands.as_column(evaluate(code, columns, scope, decode), index)

        integers = [alias for alias in data if operands.are_small_integers(data[alias])]
        try:
            if not integers:
                return computed(data)
            floats = data.astype(dict.fromkeys(integers, float))
            try:
                value = computed(data)
            except MediationError:  # as for a negative power of a whole number
                return computed(floats)
        except MediationError:
            self._explain_failure(code, given)
            raise
        if value is not None and cols.holds_numbers(value) and syntax.may_overflow(code, scope):
            with suppress(MediationError):
                return operands.unless_overflowed(value, computed(floats), syntax.makes_text(code))
        return value

    def _explain_failure(self, code: str, given: Mapping[str, pd.Series]) -> None:
        """Raise a plainer error, if the cause is a column of text or of value labels."""
        for alias, series in given.items():
            name = self._spec.names[alias]
            present = series[~cols.is_missing(series)]
            levels = cols.factorize(present)[1] if value_labels.is_categorical(series) else []
            if value_labels.is_partly_labelled(series, levels):
                raise MediationError(value_labels.describe(name, levels))
            if f"{alias}.dt" in code and series.dtype.kind not in "mM":
                raise MediationError(
                    f"Cannot evaluate {self._spec.decode(code)!r}: {name!r} does not hold dates. "
                    "Convert it with pd.to_datetime."
                )
            is_operand = alias in syntax.used_as_numbers(code, self._spec.scope) or "." not in code
            if is_operand and len(present):
                cols.as_numbers(present, name)
