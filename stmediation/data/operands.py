"""The types in which an expression is given its columns, and in which its value is taken back."""

import ast
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from stmediation.arrays import Array
from stmediation.data import columns as cols
from stmediation.data import label_order, value_labels
from stmediation.data.variables import EXACT_INTEGERS, Variable
from stmediation.formula import syntax
from stmediation.formula.functions import FUNCTIONS

# Functions and methods of NumPy and pandas, by the types that they need.
_NUMERIC_METHODS = {"abs", "round", "pow", "clip", "between", "lt", "le", "gt", "ge", "rank"}
_NUMERIC_METHODS |= {"mean", "median", "quantile", "std", "sum", "cumsum", "diff", "rolling"}
_KEEPING_VALUES = {"groupby", "shift", "ffill", "bfill", "fillna", "where", "mask"}
_LOOKUPS = {"isin", "eq", "ne", "map", "replace"}
_OF_ANY_TYPE = {"C", "ordered", "I", "where", "select", "isin", "isna", "notna", "to_datetime"}
# pandas widens a column before it looks for these values, and so finds no float32 0.1.
_LOOKS_UP_DECIMALS = re.compile(r"\.(isin|map)\([\[({][-+\d., e]*\d\.\d+[-+\d., e]*[\])}:]")


def as_seen(given: Mapping[str, pd.Series], code: str, index: pd.Index) -> pd.DataFrame:
    """Return the columns of an expression in the types that it is to see."""
    columns = {alias: _for_expression(series, alias, code) for alias, series in given.items()}
    return pd.DataFrame(columns).set_axis(index)


def of_variable(values: Array, variable: Variable, codes: Sequence[str] | None = None) -> Any:
    """Return a variable's values as these terms are to see them, or else a user's function."""
    seen = cols.for_formulas(values, variable)
    if variable.levels or variable.integer or cols.precision(variable.dtype) == np.float64:
        return seen
    if codes is None:
        return values.astype(cols.precision(variable.dtype))
    return _in_precision(values, variable.dtype, codes)


def _in_precision(floats: Array, dtype: Any, codes: Sequence[str]) -> Array:
    """Return doubles that came from a narrower dtype in the precision that some code needs.

    Arithmetic is safer in doubles. But in pandas and patsy a float32 0.1 is not above 0.1, and as a
    double it is. So code that may compare them gets them as the user has them.
    """
    if any(map(_LOOKS_UP_DECIMALS.search, codes)):
        return cols.as_decimals(floats, dtype)
    for code in codes:
        compares = re.search("[<>]|[=!]=|greater|less|equal|floor|ceil|//|%", code)
        if compares or not syntax.is_elementwise(code, ()):
            return floats.astype(cols.precision(dtype))
    return floats


def taken_as_numbers(code: str) -> set[str]:
    """Return the columns of which the code plainly wants numbers, as x >= 16 and np.log(x) do."""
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
    """Return the column whose own values an operand has, as x.shift() has those of x, or ""."""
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
    """Return whether the values that are written out among some operands are numbers, not text."""
    written: list[Any] = []
    for operand in operands:
        literals = operand.keys if isinstance(operand, ast.Dict) else [operand]
        for literal in filter(None, literals):
            with suppress(ValueError, TypeError):  # for anything but a literal
                value = ast.literal_eval(literal)
                written += value if isinstance(value, list | tuple | set) else [value]
    return all(map(value_labels.is_real, written)) if written else by_default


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
    """Return categories that are numbers as such, and digits too if the code wants numbers."""
    is_categorical = value_labels.is_categorical(series)
    is_wanted = alias in taken_as_numbers(code)
    if not (is_categorical or is_wanted):
        return series
    codes, levels = cols.factorize(series)
    if not all(map(value_labels.reads_as_number, levels)):
        return series
    if is_categorical and series.cat.ordered and not _is_in_order(levels):
        return series
    numbers: Any = pd.Series(levels, dtype=object)
    if not all(map(value_labels.is_real, levels)):
        if not is_wanted:
            return series
        numbers = pd.to_numeric(numbers.astype(str))
    return pd.Series(numbers.reindex(codes).array, series.index)


def _is_in_order(levels: list[Any]) -> bool:
    """Return whether ordered categories rise as numbers, or were only sorted as text."""
    return levels == sorted(levels, key=float) or label_order.is_sorted_as_text(levels)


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


def are_small_integers(series: pd.Series) -> bool:
    """Return whether the dtype is of whole numbers, and floats would hold them exactly."""
    return series.dtype == np.int64 and bool(series.abs().max() < EXACT_INTEGERS)


def unless_overflowed(value: pd.Series, in_floats: pd.Series | None, is_text: bool) -> pd.Series:
    """Return a value computed from whole numbers, or that from floats if the two disagree."""
    if in_floats is None or is_text or not cols.holds_numbers(in_floats):
        return value
    first, second = (x.to_numpy(dtype=float, na_value=np.nan) for x in (value, in_floats))
    return value if np.allclose(first, second, rtol=1e-9, equal_nan=True) else in_floats


def as_column(value: Any, index: pd.Index) -> pd.Series | None:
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
