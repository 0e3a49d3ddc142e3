"""Settling one column, whatever its dtype, into floats or into codes of labels."""

import datetime
import decimal
import numbers
import re
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from stmediation import spelling
from stmediation.arrays import Array
from stmediation.data import text
from stmediation.data.variables import MOST_INDICATORS, Variable
from stmediation.errors import MediationError, listing, warn

MAX_MEDIATOR_LEVELS = 1000
_TIMES = (datetime.date, datetime.time, datetime.timedelta, pd.Period)


def holds_numbers(series: pd.Series) -> bool:
    if types.is_complex_dtype(series.dtype):
        return False
    return types.is_numeric_dtype(series.dtype) or types.is_bool_dtype(series.dtype)


def factorize(series: pd.Series) -> tuple[Array, list[Any]]:
    """Codes and the levels that occur: in the categories' order, else sorted as R sorts."""
    try:
        codes, found = pd.factorize(series)
    except (TypeError, NotImplementedError):
        raise MediationError(
            f"{series.name!r} holds lists or other containers. Give it one value a cell."
        ) from None
    levels = [v.item() if isinstance(v, np.generic) else v for v in found.tolist()]
    if isinstance(series.dtype, pd.CategoricalDtype):
        keys: list[Any] = series.dtype.categories.get_indexer(pd.Index(levels)).tolist()
    elif all(isinstance(v, numbers.Real | decimal.Decimal) for v in levels):
        keys = levels
    else:
        keys = [(spelling.key(v), str(v)) for v in levels]
    order = sorted(range(len(levels)), key=keys.__getitem__)
    # The extra entry keeps the code of a missing value at -1.
    return np.append(np.argsort(order), -1).astype(np.intp)[codes], [levels[i] for i in order]


def is_missing(series: pd.Series) -> Array:
    """Missing cells. Blank text counts: it is how Stata and spreadsheets store none."""
    if holds_numbers(series):
        return np.asarray(np.isnan(series.to_numpy(dtype=float, na_value=np.nan)))
    codes, levels = factorize(series)
    blank: Array = np.array([*(isinstance(v, str) and not v.strip() for v in levels), True])[codes]
    return blank


def as_numbers(series: pd.Series, name: str, *, may_be_labels: bool = False) -> Array | None:
    """The values of a complete column as floats, or None if they are labels.

    Where labels may be meant, they are so in a Categorical, and in codes such as "007".
    """
    if holds_numbers(series):
        return finite(series.to_numpy(dtype=float), name)
    codes, levels = factorize(series)
    if any(isinstance(v, _TIMES) for v in levels):
        raise text.refuse_dates(name, levels)
    if any(isinstance(v, complex) for v in levels):
        raise MediationError(f"{name!r} holds complex numbers. Use their real part or modulus.")
    real = [isinstance(v, numbers.Real | decimal.Decimal) for v in levels]
    if isinstance(series.dtype, pd.CategoricalDtype) and (all(real) or may_be_labels):
        return None
    digits = may_be_labels and all(isinstance(v, str) and v.isdigit() for v in levels)
    if digits and any(len(v) > 1 and v[0] == "0" for v in levels):
        return None
    if not all(real):
        if not all(
            r or text.PLAIN_NUMBER.fullmatch(str(v)) for r, v in zip(real, levels, strict=True)
        ):
            text.check_not_numbers(
                name, levels, np.bincount(codes).tolist(), may_be_labels=may_be_labels
            )
            return None
        if len(levels) > 2 or isinstance(series.dtype, pd.CategoricalDtype):
            warn(
                f"{name!r} holds numbers as text, such as {listing(levels[:2])}; they are read "
                f"as numbers. Convert it with pd.to_numeric"
                + (f", or write C({name}) for labels." if may_be_labels else ".")
            )
    return finite(np.array([float(v) for v in levels])[codes], name)


def finite(values: Array, name: str) -> Array:
    """The values, unless some are infinite or undefined."""
    bad = ~np.isfinite(values)
    if bad.any():
        raise MediationError(
            f"{name!r} is infinite or undefined ({listing(np.unique(values[bad]))}) in "
            f"{bad.sum():,} rows. The log of zero or of a negative number and division by zero "
            "do this: drop or recode those rows, or use a function such as np.log1p."
        )
    return values


def read_variable(
    series: pd.Series, name: str, declared: str | None, *, mediator: bool
) -> tuple[Variable, Array]:
    """Describe a complete column and turn it into floats."""
    categorical = isinstance(series.dtype, pd.CategoricalDtype)
    ordered = categorical and series.cat.ordered
    values = None if declared else as_numbers(series, name, may_be_labels=True)
    if values is not None:
        if mediator:
            _warn_if_identifier(name, values)
        # A column of True and False that had missing values is held as objects.
        flags = series.dtype == object and types.infer_dtype(series) == "boolean"
        return Variable.of_numbers(name, values, np.dtype(bool) if flags else series.dtype), values
    codes, levels = factorize(series)
    if mediator or not declared:
        _check_level_count(name, levels, len(series), mediator)
    text.check_spelling(name, levels, declared=declared is not None)
    if (declared or ("ordinal" if ordered else "nominal")) == "ordinal":
        if not categorical and any(isinstance(v, str) for v in levels):
            codes, levels = _order_text(name, codes, levels)
        shown, shrunk = tuple(range(len(levels))), mediator and len(levels) > MOST_INDICATORS
        return Variable(
            name, "ordinal", series.dtype, tuple(levels), shown, shrunk=shrunk
        ), codes.astype(float)
    return Variable.of_labels(name, codes, levels, mediator=mediator, dtype=series.dtype)


def _order_text(name: str, codes: Array, levels: list[Any]) -> tuple[Array, list[Any]]:
    texts = [str(level) for level in levels]
    found = [re.search(r"(?<![\w.])-?\d[\d,]*\.?\d*([eE][+-]?\d+)?", each) for each in texts]
    if all(found):  # as in "<5", "5-9" and "10+"
        numbers = [float(match[0].replace(",", "")) for match in found if match]
        below = [bool(re.match(r"\s*(<|under|less|below|up to)", each.lower())) for each in texts]
        above = [bool(re.search(r">|\+|over|more|above", each.lower())) for each in texts]
        order = np.lexsort((np.subtract(above, below, dtype=int), np.array(numbers)))
        return np.argsort(order)[codes], [levels[i] for i in order]
    if len(levels) > 2 and any(len(str(v)) > 1 for v in levels):
        warn(
            f"ordered({name}) takes its labels in alphabetical order: {listing(levels)}. For "
            "another order make the column a pd.Categorical with categories=[...]."
        )
    return codes, levels


def _check_level_count(name: str, levels: Sequence[Any], n: int, mediator: bool) -> None:
    if len(levels) > min(MAX_MEDIATOR_LEVELS if mediator else n, max(n / 2, 20)):
        limit, remedy = "half the rows", "pass it as cluster=, or write it after a second bar"
        if mediator:
            limit, remedy = f"{MAX_MEDIATOR_LEVELS:,}, and {limit}", "pass it as cluster="
        raise MediationError(
            f"{name!r} has {len(levels):,} distinct labels in {n:,} rows, such as "
            f"{listing(levels[:2])}. The limit is {limit}. If it is an identifier, leave it out or "
            f"{remedy}; otherwise merge rare labels."
        )


def _warn_if_identifier(name: str, values: Array) -> None:
    if len(values) < 30 or not np.array_equal(values, np.rint(values)):
        return
    named = re.search(r"(?i:(^|[\W_])(id|identifier|idcode))$|[a-z]I[dD]$", name)
    serial = np.ptp(values) < 2 * len(values) and len(np.unique(values)) == len(values)
    if serial or (named and len(np.unique(values)) > 20):
        warn(
            f"The mediator {name!r} looks like an identifier: it has whole numbers such as "
            f"{listing(values[:3].astype(int))}. If it is one, take it out of the DAG."
        )


def encode(series: pd.Series, variable: Variable) -> Array:
    """A complete column of new rows, in the floats that the fitted variable uses."""
    if variable.kind == "numeric":
        values = as_numbers(series, variable.name)
        if values is None:
            raise MediationError(
                f"{variable.name!r} held numbers in the fit, but the new rows have "
                f"{listing(factorize(series)[1], 3)}. Convert it with pd.to_numeric."
            )
        return values
    return codes_among(series, variable.levels, variable.name).astype(float)


def codes_among(series: pd.Series, seen: Sequence[Any], name: str) -> Array:
    """Which of the levels that the fit saw each new row has, however it is spelt."""
    (codes, levels), known = factorize(series), {level: code for code, level in enumerate(seen)}
    if strange := [level for level in levels if level not in known]:
        alike = {spelling.key(level): code for code, level in enumerate(seen)}
        for level in strange:
            code = alike.get(spelling.key(level))
            if code is not None and not spelling.ambiguous([level, seen[code]]):
                known[level] = code
    if unseen := [level for level in levels if level not in known]:
        raise MediationError(
            f"{name!r} has the level {listing(unseen)} in the new rows, but the fit saw only "
            f"{listing(seen)}. Recode or drop those rows."
        )
    return np.asarray(np.array([known[level] for level in levels])[codes])


def decode(values: Array, variable: Variable, *, keep_dtype: bool = True) -> pd.Series:
    """Floats back in the user's labels and dtype; floats stay where the dtype cannot hold them."""
    dtype = variable.dtype
    if variable.kind != "numeric":
        levels: pd.Series = pd.Series(list(variable.levels), dtype=dtype)
        return levels.take(values.astype(np.intp)).reset_index(drop=True)
    floats: pd.Series = pd.Series(values)
    if types.is_float_dtype(dtype):
        return floats.astype(dtype)
    if not keep_dtype or not (variable.integer and np.array_equal(values, np.rint(values))):
        return floats
    whole = floats.astype(np.int64)
    with suppress(TypeError, ValueError):  # a policy may go beyond a narrow type
        if holds_numbers(pd.Series(dtype=dtype)) and ((own := whole.astype(dtype)) == whole).all():
            return own
    return whole


def for_formulas(values: Array, variable: Variable) -> Any:
    """A column as formula terms see it: float64, bool, or a Categorical of all the levels."""
    if variable.kind == "numeric":
        flags = variable.dtype is not None and types.is_bool_dtype(variable.dtype)
        return values.astype(bool) if flags and np.isin(values, (0, 1)).all() else values
    return pd.Categorical.from_codes(
        np.argsort(variable.shown)[values.astype(np.intp)],
        pd.Index([variable.levels[code] for code in variable.shown]),
        ordered=variable.kind == "ordinal",
    )
