"""Evaluating a formula's expressions in a frame.

An expression sees the frame as the user gave it, before any row is dropped. So a lag or a group's
total is the same as if it had been made a column first. Whether an expression depends on other rows
is found out by evaluating it again on a few rows alone. Operands are given in dtypes in which
arithmetic does not overflow, and comparisons come out as they would in the user's own frame.
"""

import ast
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from stmediation.arrays import Array, evenly_spaced
from stmediation.data import columns as cols
from stmediation.data.frame import Frame
from stmediation.data.labels import (
    is_categorical,
    is_partly_labelled,
    is_real,
    is_sorted_as_text,
    reads_as_number,
    value_labels_message,
)
from stmediation.data.variables import EXACT_INTEGERS, Variable
from stmediation.errors import MediationError
from stmediation.formula import syntax
from stmediation.formula.functions import FUNCTIONS
from stmediation.formula.names import Expression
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
        """Return an expression's values in some rows, which are complete in all that it needs."""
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
        """Return whether the code gives a column that may depend on other rows or on dates."""
        dtypes = [self.column(alias).dtype for alias in aliases(code)]
        has_dates = any(d.kind in "mM" or isinstance(d, pd.PeriodDtype) for d in dtypes)
        if syntax.is_elementwise(code, self._spec.scope) and not has_dates:
            return False
        return self._whole(code) is not None

    def required(self, codes: Iterable[str]) -> list[pd.Series]:
        """Return the columns, computed or not, that must not be missing for these expressions."""
        parts: list[str] = []
        for code in codes:
            parts += syntax.required_parts(code, self._spec.scope, self._acts_as_lag)
        columns = []
        for part in dict.fromkeys(parts):
            if ALIAS.fullmatch(part):
                columns.append(self.column(part))
            elif syntax.builds_regressors(part):  # a spline's knots await the sample's rows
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
        """Return whether a function reads other rows and leaves some missing, as a lag does."""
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
        """Return the values of code such as center(x.shift()), with center() fitted to `rows`."""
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
        data = _operand_frame(given | parts, outer, pd.RangeIndex(len(rows)))
        return _as_column(evaluate(outer, data, self._spec.scope, decode), data.index)

    def _evaluate_on(self, code: str, rows: Array) -> pd.Series | None:
        """Return the values computed from these rows alone, or None if they are not a column."""
        scope, decode = self._spec.scope, self._spec.decode
        given = {alias: self.column(alias).take(rows) for alias in aliases(code)}
        uses_index = re.search(r"\blevel ?=|\.index\b|groupby\(\[?['\"]", code)
        index = self.frame.index.take(rows) if uses_index else pd.RangeIndex(len(rows))
        data = _operand_frame(given, code, index)

        def computed(columns: pd.DataFrame) -> pd.Series | None:
            return _as_column(evaluate(code, columns, scope, decode), index)

        integers = [alias for alias in data if _are_small_integers(data[alias])]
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
                return _unless_overflowed(value, computed(floats), syntax.makes_text(code))
        return value

    def _explain_failure(self, code: str, given: Mapping[str, pd.Series]) -> None:
        """Raise a plainer error, if the cause is a column of text or of value labels."""
        for alias, series in given.items():
            name = self._spec.names[alias]
            present = series[~cols.is_missing(series)]
            levels = cols.factorize(present)[1] if is_categorical(series) else []
            if is_partly_labelled(series, levels):
                raise MediationError(value_labels_message(name, levels))
            if f"{alias}.dt" in code and series.dtype.kind not in "mM":
                raise MediationError(
                    f"Cannot evaluate {self._spec.decode(code)!r}: {name!r} does not hold dates. "
                    "Convert it with pd.to_datetime."
                )
            is_operand = alias in syntax.used_as_numbers(code, self._spec.scope) or "." not in code
            if is_operand and len(present):
                cols.as_numbers(present, name)


# Dependence on other rows


def depends_on_other_rows(
    compute: Callable[[Array], Array], whole: Array, inputs: Iterable[Array]
) -> Array:
    """Return, for each column of `whole`, whether it changes when computed on a subset of rows.

    `whole` is (rows, columns), and `compute` gives the same for the rows at some positions. The
    subsets are chosen so that a mean, a rank or an extreme of any of the `inputs` would change.
    """
    changed = np.zeros(whole.shape[1], dtype=bool)
    for values in inputs:
        order = np.argsort(values, kind="stable")
        lower_half = order[evenly_spaced(len(order) // 2 + 1, 50)]
        for rows in (lower_half, order[-1:], order[:1]):
            try:
                changed = _differ(compute(rows), whole, rows)
            except MediationError:
                changed = np.ones(whole.shape[1], dtype=bool)
            if changed.any():
                return changed
    return changed


def _differ(again: Array, whole: Array, rows: Array) -> Array:
    """Return, for each column, whether it differs from those rows by more than rounding."""
    expected = whole[rows]
    if whole.dtype == object:
        return np.asarray((again != expected).any(axis=0))
    tolerance = 1e-8 * np.ptp(whole, axis=0) + 1e-14 * np.abs(expected)
    agrees = np.abs(again - expected) <= tolerance
    return np.asarray(~agrees.all(axis=0))


def other_rows_error(term: str, where: str) -> MediationError:
    """Return the error for a term that depends on other rows, and so has no value `where`."""
    return MediationError(
        f"The term {term!r} depends on other rows, so it has no value {where}. Use center(), "
        "standardize() or a fixed number in place of a mean, an extreme or a rank. Add a lag or a "
        "group's total to the data as a column."
    )


# The dtypes of operands and results

# Functions and methods of NumPy and pandas, by the types that they need.
_NUMERIC_METHODS = {"abs", "round", "pow", "clip", "between", "lt", "le", "gt", "ge", "rank"}
_NUMERIC_METHODS |= {"mean", "median", "quantile", "std", "sum", "cumsum", "diff", "rolling"}
_KEEPING_VALUES = {"groupby", "shift", "ffill", "bfill", "fillna", "where", "mask"}
_LOOKUPS = {"isin", "eq", "ne", "map", "replace"}
_OF_ANY_TYPE = {"C", "ordered", "I", "where", "select", "isin", "isna", "notna", "to_datetime"}
# pandas widens a column before it looks for these values, and so finds no float32 0.1.
_LOOKS_UP_DECIMALS = re.compile(r"\.(isin|map)\([\[({][-+\d., e]*\d\.\d+[-+\d., e]*[\])}:]")


def _operand_frame(given: Mapping[str, pd.Series], code: str, index: pd.Index) -> pd.DataFrame:
    """Return an expression's columns, each in the dtype that the expression needs."""
    columns = {alias: _for_expression(series, alias, code) for alias, series in given.items()}
    return pd.DataFrame(columns).set_axis(index)


def as_operand(values: Array, variable: Variable, codes: Sequence[str] | None = None) -> Any:
    """Return a variable's values in the dtype for these `codes`, or else for a user's function."""
    seen = cols.for_formulas(values, variable)
    if variable.levels or variable.integer or cols.precision(variable.dtype) == np.float64:
        return seen
    if codes is None:
        return values.astype(cols.precision(variable.dtype))
    return _in_precision(values, variable.dtype, codes)


def _in_precision(floats: Array, dtype: Any, codes: Sequence[str]) -> Array:
    """Return doubles that came from a narrower dtype, in the precision that the code needs.

    Arithmetic is safer in doubles. But in pandas and patsy a float32 0.1 is not above 0.1, and as a
    double it is. So code that may compare the values gets them in the user's precision.
    """
    if any(map(_LOOKS_UP_DECIMALS.search, codes)):
        return cols.as_decimals(floats, dtype)
    for code in codes:
        compares = re.search("[<>]|[=!]=|greater|less|equal|floor|ceil|//|%", code)
        if compares or not syntax.is_elementwise(code, ()):
            return floats.astype(cols.precision(dtype))
    return floats


def taken_as_numbers(code: str) -> set[str]:
    """Return the columns that the code plainly treats as numeric, as x >= 16 and np.log(x) do."""
    operands: list[ast.expr] = []
    for node in ast.walk(ast.parse(code.strip(), mode="eval")):
        if isinstance(node, ast.Compare):
            sides = [node.left, *node.comparators]
            orders = not all(isinstance(op, ast.Eq | ast.NotEq) for op in node.ops)
            operands += sides if _wants_numbers(sides, by_default=orders) else []
        elif isinstance(node, ast.BinOp):
            sides = [node.left, node.right]
            may_join_text = isinstance(node.op, ast.Add)
            operands += sides if _wants_numbers(sides, by_default=not may_join_text) else []
        elif isinstance(node, ast.UnaryOp):
            operands.append(node.operand)
        elif isinstance(node, ast.Call):
            operands += _numeric_operands(node)
    return {_source(operand) for operand in operands} - {""}


def _source(node: ast.expr) -> str:
    """Return the column whose values an operand passes on, as x.shift() does those of x, or ""."""
    function = getattr(node, "func", None)
    if isinstance(function, ast.Attribute) and function.attr in _KEEPING_VALUES:
        return _source(function.value)
    return node.id if isinstance(node, ast.Name) else ""


def _numeric_operands(call: ast.Call) -> list[ast.expr]:
    """Return the receiver or the arguments of a call, if it takes them as numbers."""
    function = ast.unparse(call.func)
    root, name = function.partition(".")[0], function.rpartition(".")[2]
    if root in FUNCTIONS:  # which has np and pd
        return [] if name in _OF_ANY_TYPE else call.args
    if not isinstance(call.func, ast.Attribute):
        return []
    if name == "transform" and call.args:
        name = ast.unparse(call.args[0]).strip("'")
    looks_up_numbers = name in _LOOKUPS and _wants_numbers(call.args[:1], by_default=False)
    return [call.func.value] if name in _NUMERIC_METHODS or looks_up_numbers else []


def _wants_numbers(operands: Sequence[ast.expr], *, by_default: bool) -> bool:
    """Return whether the literals among some operands are numbers, or with none the default."""
    written: list[Any] = []
    for operand in operands:
        literals = operand.keys if isinstance(operand, ast.Dict) else [operand]
        for literal in filter(None, literals):
            with suppress(ValueError, TypeError):  # for anything but a literal
                value = ast.literal_eval(literal)
                written += value if isinstance(value, list | tuple | set) else [value]
    return all(map(is_real, written)) if written else by_default


def _for_expression(series: pd.Series, alias: str, code: str) -> Any:
    """Return a column's values in the widest type of their kind, with blank text as missing."""
    if not cols.holds_numbers(series):
        series = series.mask(cols.is_missing(series))
    if series.dtype.kind in "OU" and ".cat." not in code:
        series = _labels_as_numbers(series, alias, code)

    held = types.infer_dtype(series)
    if held == "date" and series.dtype == object:  # as Arrow gives dates
        return pd.to_datetime(series).array
    if held == "boolean":
        return series.astype("boolean" if series.isna().any() else bool).array
    if held not in ("integer", "floating", "mixed-integer-float", "integer-na", "decimal"):
        return series.array
    numbers = _numbers(series, are_integers=held == "integer", spelt_out=syntax.makes_text(code))
    is_narrow = cols.precision(series.dtype) != np.float64 and numbers.dtype == np.float64
    if is_narrow and not np.array_equal(numbers, np.rint(numbers), equal_nan=True):
        return _in_precision(numbers, series.dtype, [code])
    return numbers


def _labels_as_numbers(series: pd.Series, alias: str, code: str) -> pd.Series:
    """Return numeric categories as numbers, and text of digits too if the code needs numbers."""
    is_wanted = alias in taken_as_numbers(code)
    if not (is_categorical(series) or is_wanted):
        return series
    codes, levels = cols.factorize(series)
    if not all(map(reads_as_number, levels)):
        return series
    if is_categorical(series) and series.cat.ordered and not _is_in_order(levels):
        return series
    numbers: Any = pd.Series(levels, dtype=object)
    if not all(map(is_real, levels)):
        if not is_wanted:
            return series
        numbers = pd.to_numeric(numbers.astype(str))
    return pd.Series(numbers.reindex(codes).array, series.index)


def _is_in_order(levels: list[Any]) -> bool:
    """Return whether ordered categories rise as numbers, or were only sorted as text."""
    return levels == sorted(levels, key=float) or is_sorted_as_text(levels)


def _numbers(series: pd.Series, *, are_integers: bool, spelt_out: bool) -> Any:
    """Return numbers in 64 bits. Whole ones stay whole wherever a float would change them."""
    floats = series.to_numpy(dtype=float, na_value=np.nan)
    present = floats[~np.isnan(floats)]
    has_missing = len(present) < len(floats)
    largest = np.abs(present).max(initial=0)
    if largest >= 2**63:
        return series.array if are_integers and not has_missing else floats
    if are_integers and not has_missing:
        return series.to_numpy(dtype=np.int64)
    if are_integers and largest >= EXACT_INTEGERS:
        return series.astype("Int64").array
    # SPSS, SAS and any column with a missing value hold whole numbers as floats.
    if spelt_out and np.array_equal(present, np.rint(present)):
        return pd.array(floats, dtype="Int64") if has_missing else floats.astype(np.int64)
    return floats


def _are_small_integers(series: pd.Series) -> bool:
    """Return whether the dtype is of whole numbers, and floats would hold them exactly."""
    return series.dtype == np.int64 and bool(series.abs().max() < EXACT_INTEGERS)


def _unless_overflowed(value: pd.Series, in_floats: pd.Series | None, is_text: bool) -> pd.Series:
    """Return a result of integer arithmetic, or that in floats if the two differ by overflow."""
    if in_floats is None or is_text or not cols.holds_numbers(in_floats):
        return value
    first, second = (x.to_numpy(dtype=float, na_value=np.nan) for x in (value, in_floats))
    return value if np.allclose(first, second, rtol=1e-9, equal_nan=True) else in_floats


def _as_column(value: Any, index: pd.Index) -> pd.Series | None:
    """Return a value in the order of the rows with this index, or None if it is no column."""
    if isinstance(value, pd.Series) and not value.index.equals(index):
        # A rolling mean within groups comes sorted by group, with the group in its index.
        group_levels = value.index.nlevels - index.nlevels
        if group_levels > 0:
            value = value.droplevel(list(range(group_levels)))
        elif len(value) != len(index):
            return None
        if not (index.is_unique and value.index.is_unique and value.index.isin(index).all()):
            return None
        value = value.reindex(index)
    is_vector = isinstance(
        value, pd.Series | pd.Index | np.ndarray | pd.api.extensions.ExtensionArray | list
    )
    if not is_vector or np.shape(value) != (len(index),):
        return None
    column: pd.Series = pd.Series(value).reset_index(drop=True)
    return column
