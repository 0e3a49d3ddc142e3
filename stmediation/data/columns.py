"""One column, whatever its dtype, as a numeric, ordinal or nominal variable held in floats.

`read_variable` decides the kind. `encode` reads new rows in the same coding, and `decode` gives
values back in the user's labels and dtype. Two kinds of column would be misread in silence, and so
are refused or warned of: text that stands for numbers or dates, and integers that identify a unit
or a place, which should get no slope.
"""

import datetime
import re
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from stmediation import spelling
from stmediation.arrays import Array
from stmediation.data.labels import (
    PLAIN_NUMBER,
    check_case,
    has_declared_order,
    is_categorical,
    is_no_answer,
    is_partly_labelled,
    is_real,
    is_sorted_as_text,
    natural_order,
    reads_as_number,
    value_labels_message,
    warn_of_no_answers,
    warn_of_value_labels,
)
from stmediation.data.variables import (
    LONGEST_SCALE,
    MAX_MEDIATOR_LEVELS,
    MOST_INDICATORS,
    Variable,
    most_labels,
)
from stmediation.errors import MediationError, listing
from stmediation.warning import CodingWarning, warn

# Numbers or labels


def read_variable(
    series: pd.Series, name: str, declared: str | None, *, mediator: bool, in_arithmetic: bool
) -> tuple[Variable, Array]:
    """Return the description of a complete column, and its values as floats.

    `declared` is the kind that C() or ordered() gives it. It is `in_arithmetic` if a term computes
    with it, as np.log(x) does.
    """
    values = None if declared else as_numbers(series, name, may_be_labels=True)
    if values is not None:
        return _numbers(series, name, values, mediator=mediator)

    codes, levels = factorize(series)
    ordered = is_categorical(series) and series.cat.ordered
    kind = declared or ("ordinal" if ordered else "nominal")
    if declared is None:
        are_numbers = _categories_are_numbers(
            series, name, levels, mediator=mediator, in_arithmetic=in_arithmetic
        )
    else:
        are_numbers = kind == "ordinal" and _is_long_scale(levels, MOST_INDICATORS)
    if are_numbers:
        if not mediator and not in_arithmetic:  # a mediator keeps its order either way
            warn(
                CodingWarning(
                    f"{name!r} has {len(levels):,} ordered levels that are all numbers, so it is "
                    "read as numbers.",
                    f"To say so, convert it with .astype(float). For labels write C({name}).",
                    variables=[name],
                )
            )
        values = finite(np.array([float(level) for level in levels])[codes], name)
        return _numbers(series, name, values, mediator=mediator)

    if mediator or not declared:
        _check_level_count(name, levels, len(series), mediator=mediator)
    check_case(name, levels, declared=declared is not None)
    if declared != "nominal" and not is_partly_labelled(series, levels):
        warn_of_no_answers(name, levels)
    if kind == "nominal":
        return Variable.of_labels(name, codes, levels, mediator=mediator, dtype=series.dtype)
    return _ordered_labels(series, name, codes, levels, mediator=mediator)


def _numbers(
    series: pd.Series, name: str, values: Array, *, mediator: bool
) -> tuple[Variable, Array]:
    if mediator:
        warn_if_mediator_is_identifier(name, values)
    # A column of True and False that had missing values is held as objects.
    was_boolean = series.dtype == object and types.infer_dtype(series) == "boolean"
    dtype = np.dtype(bool) if was_boolean else series.dtype
    return Variable.of_numbers(name, values, dtype), values


def _is_long_scale(levels: Sequence[Any], points: int) -> bool:
    """Return whether the levels are numbers in rising order, and more than `points` of them."""
    if len(levels) <= points or not all(map(reads_as_number, levels)) or are_padded_codes(levels):
        return False
    return bool((np.diff([float(level) for level in levels]) > 0).all())


def _categories_are_numbers(
    series: pd.Series, name: str, levels: Sequence[Any], *, mediator: bool, in_arithmetic: bool
) -> bool:
    """Return whether an undeclared Categorical is numeric. Warn or refuse where that is unclear."""
    if not is_categorical(series):
        return False
    can_be_labels = not in_arithmetic and len(levels) <= most_labels(len(series))
    otherwise = f" For labels write C({name})." if can_be_labels else ""
    if is_partly_labelled(series, levels):
        description = value_labels_message(name, levels)
        if not can_be_labels or len(levels) > MOST_INDICATORS:
            raise MediationError(f"{description}{otherwise}")
        if len(levels) > 2:
            function = "ordered" if series.cat.ordered else "C"
            consequence = f"It is taken as labels; to say so, write {function}({name})."
            warn_of_value_labels(name, levels, consequence)
        return False

    if in_arithmetic and all(map(reads_as_number, levels)):
        return True
    if series.cat.ordered:
        return _is_long_scale(levels, LONGEST_SCALE)
    # SPSS holds every number as a float. Codes that a user made a Categorical are seldom so.
    if len(levels) > LONGEST_SCALE and all(isinstance(level, float) for level in levels):
        problem = (
            f"{name!r} is a Categorical of {len(levels):,} numbers, as pd.read_spss makes of a "
            "column with value labels."
        )
        remedy = f"If they are amounts, convert it with .astype(float).{otherwise}"
        # A covariate is adjusted for either way. A numeric mediator would be moved as nominal.
        if mediator or len(levels) > len(series) / 2 or any(level % 1 for level in levels):
            raise MediationError(f"{problem} {remedy}")
        warn(CodingWarning(f"{problem} They are taken as labels.", remedy, variables=[name]))
    return False


def _ordered_labels(
    series: pd.Series, name: str, codes: Array, levels: list[Any], *, mediator: bool
) -> tuple[Variable, Array]:
    order = _order_of(series, name, levels)
    codes = np.argsort(order)[codes]
    levels = [levels[k] for k in order]
    if mediator and len(levels) > MOST_INDICATORS:
        raise MediationError(
            f"{name!r} has {len(levels):,} ordered labels, and beyond {MOST_INDICATORS} the "
            "outcome's model cannot use their order. Replace them with scores, such as a "
            f"Categorical's .cat.codes, or write C({name}) if they have no order."
        )
    variable = Variable(name, "ordinal", series.dtype, tuple(levels), tuple(range(len(levels))))
    return variable, codes.astype(float)


def _order_of(series: pd.Series, name: str, levels: list[Any]) -> list[int]:
    """Return the positions of ordered labels from the lowest up, or refuse if nothing gives it."""
    as_they_are = list(range(len(levels)))
    if not any(isinstance(level, str) for level in levels):
        return as_they_are
    natural = natural_order(levels)
    if has_declared_order(series):
        # Stata's encode, and as_ordered(), declare whatever order the spelling gave.
        is_scrambled = natural not in (None, as_they_are[::-1])
        if not (is_scrambled and is_sorted_as_text(levels)):
            return as_they_are
    if natural is None and len(levels) > 2:
        raise MediationError(
            f"ordered({name}) needs an order, but only their spelling gives one to "
            f"{listing(levels)}. Make the column a pd.Categorical with categories=[...] from the "
            f"lowest up and ordered=True, or write C({name}) if they have no order."
        )
    return natural or as_they_are


def _check_level_count(name: str, levels: Sequence[Any], rows: int, *, mediator: bool) -> None:
    most = most_labels(rows) if mediator else max(rows / 2, LONGEST_SCALE)
    limit = f"{MAX_MEDIATOR_LEVELS:,}, and half the rows" if mediator else "half the rows"
    remedy = "pass it as cluster="
    if not mediator and len(levels) < 0.75 * rows:  # then fixed effects leave some variation
        remedy += ", or write it after a second bar"
    if len(levels) > most:
        raise MediationError(
            f"{name!r} has {len(levels):,} distinct labels in {rows:,} rows, such as "
            f"{listing(levels[:2])}. The limit is {limit}. If it is an identifier, leave it out or "
            f"{remedy}; otherwise merge rare labels."
        )


# Converting to floats and back

_TIMES = (datetime.date, datetime.time, datetime.timedelta, pd.Period)


def holds_numbers(series: pd.Series) -> bool:
    """Return whether the dtype is one of real numbers or of booleans."""
    if types.is_complex_dtype(series.dtype):
        return False
    return types.is_numeric_dtype(series.dtype) or types.is_bool_dtype(series.dtype)


def precision(dtype: Any) -> Any:
    """Return the NumPy float type in which a column of this dtype holds its numbers."""
    held = getattr(dtype, "numpy_dtype", dtype)  # of the nullable and the Arrow types
    return np.dtype(held) if held in (np.float32, np.float16) else np.dtype(float)


def as_decimals(values: Array, dtype: Any) -> Array:
    """Return numbers of this dtype as they were typed: a float32 0.1 as 0.1, not 0.10000000149."""
    if precision(dtype) == np.float64:
        return values
    distinct, position = np.unique(values.astype(precision(dtype)), return_inverse=True)
    return np.asarray(distinct.astype(str).astype(float)[position])


def factorize(series: pd.Series) -> tuple[Array, list[Any]]:
    """Return each row's code, or -1 if it is missing, and the levels that occur.

    The levels are in the categories' order, or else sorted as R sorts them. Numbers that are spelt
    as text are sorted as numbers, unless the categories have a declared order.
    """
    try:
        codes, found = pd.factorize(series)
    except (TypeError, NotImplementedError):
        raise MediationError(
            f"{series.name!r} holds lists or other containers. Give it one value a cell."
        ) from None
    levels = [v.item() if isinstance(v, np.generic) else v for v in found.tolist()]
    keys: list[Any]
    are_numbers = holds_numbers(series) or all(map(is_real, levels))
    are_digits = not are_numbers and all(map(reads_as_number, levels))
    if are_digits and not has_declared_order(series):
        keys = [(float(str(level)), str(level)) for level in levels]
    elif isinstance(series.dtype, pd.CategoricalDtype):
        keys = series.dtype.categories.get_indexer(pd.Index(levels)).tolist()
    elif are_numbers:
        keys = levels
    else:
        keys = [(spelling.key(level), str(level)) for level in levels]
    order = sorted(range(len(levels)), key=keys.__getitem__)
    new_code = np.append(np.argsort(order), -1).astype(np.intp)  # the last entry keeps -1 as it is
    held = series.cat.categories.dtype if is_categorical(series) else series.dtype
    if precision(held) != np.float64:
        levels = as_decimals(np.array(levels), held).tolist()
    return new_code[codes], [levels[k] for k in order]


def is_missing(series: pd.Series) -> Array:
    """Return which values are missing. Blank text is, as in Stata and in spreadsheets."""
    if holds_numbers(series):
        return np.asarray(np.isnan(series.to_numpy(dtype=float, na_value=np.nan)))
    if series.dtype.kind in "mM":  # dates and durations
        return series.isna().to_numpy(dtype=bool)
    codes, levels = factorize(series)
    is_blank = [isinstance(level, str) and not level.strip() for level in levels]
    return np.asarray(np.array([*is_blank, True])[codes])


def as_numbers(series: pd.Series, name: str, *, may_be_labels: bool = False) -> Array | None:
    """Return the values of a complete column as floats, or None if they are labels.

    If the column `may_be_labels`, a Categorical and zero-padded codes such as "007" are labels.
    """
    if holds_numbers(series):
        return finite(series.to_numpy(dtype=float), name)
    codes, levels = factorize(series)
    if any(isinstance(level, _TIMES) for level in levels):
        raise _dates_error(name, levels, len(series), may_be_labels=may_be_labels)
    if any(isinstance(level, complex) for level in levels):
        raise MediationError(f"{name!r} holds complex numbers. Use their real part or modulus.")
    if may_be_labels and (is_categorical(series) or are_padded_codes(levels)):
        return None
    if is_partly_labelled(series, levels):
        raise MediationError(value_labels_message(name, levels))
    if not all(map(reads_as_number, levels)):
        _check_not_numbers(name, levels, np.bincount(codes), may_be_labels=may_be_labels)
        return None

    is_text = not all(map(is_real, levels))
    if is_text and (len(levels) > 2 or is_categorical(series)):
        otherwise = f", or write C({name}) for labels" if may_be_labels else ""
        warn(
            CodingWarning(
                f"{name!r} holds numbers as text, such as {listing(levels[:2])}; they are read "
                "as numbers.",
                f"Convert it with pd.to_numeric{otherwise}.",
                variables=[name],
            )
        )
    return finite(np.array([float(level) for level in levels])[codes], name)


def are_padded_codes(levels: Sequence[Any]) -> bool:
    """Return whether the levels are digits of which some begin with a zero, as "007" does."""
    if not all(isinstance(level, str) and level.isdigit() for level in levels):
        return False
    return any(len(level) > 1 and level.startswith("0") for level in levels)


def finite(values: Array, name: str) -> Array:
    """Return the values, or refuse them if some are infinite or undefined."""
    bad = ~np.isfinite(values)
    if bad.any():
        raise MediationError(
            f"{name!r} is infinite or undefined ({listing(np.unique(values[bad]))}) in "
            f"{bad.sum():,} rows. The log of zero or of a negative number and division by zero "
            "do this: drop or recode those rows, or use a function such as np.log1p."
        )
    return values


def encode(series: pd.Series, variable: Variable) -> Array:
    """Return a complete column of new rows, coded as the fitted variable is."""
    if variable.kind != "numeric":
        return codes_among(series, variable.levels, variable.name).astype(float)
    values = as_numbers(series, variable.name)
    if values is None:
        raise MediationError(
            f"{variable.name!r} held numbers in the fit, but the new rows have "
            f"{listing(factorize(series)[1], 3)}. Replace those with numbers."
        )
    return as_held(values, series.dtype, variable)


def as_held(values: Array, dtype: Any, variable: Variable) -> Array:
    """Return numbers rounded to a variable's precision, so that 0.1 equals the data's 0.1."""
    own = precision(variable.dtype)
    if own == np.float64:
        return as_decimals(values, dtype)
    return values.astype(own).astype(float)


def codes_among(series: pd.Series, seen: Sequence[Any], name: str) -> Array:
    """Return each new row's position among the levels `seen` in the fit, however it is spelt."""
    codes, levels = factorize(series)
    code_of = {level: code for code, level in enumerate(seen)}
    unseen = [level for level in levels if level not in code_of]
    if unseen:
        code_of_key = {spelling.key(level): code for code, level in enumerate(seen)}
        for level in unseen:
            code = code_of_key.get(spelling.key(level))
            if code is not None and not spelling.ambiguous([level, seen[code]]):
                code_of[level] = code
        unseen = [level for level in unseen if level not in code_of]
    if unseen:
        raise MediationError(
            f"{name!r} has the level {listing(unseen)} in the new rows, but the fit saw only "
            f"{listing(seen)}. Recode or drop those rows."
        )
    return np.asarray(np.array([code_of[level] for level in levels])[codes])


def decode(values: Array, variable: Variable, *, keep_dtype: bool = True) -> pd.Series:
    """Return floats in the user's labels and dtype, as far as that dtype can hold them."""
    dtype = variable.dtype
    if variable.kind != "numeric":
        levels: pd.Series = pd.Series(list(variable.levels), dtype=dtype)
        return levels.take(values.astype(np.intp)).reset_index(drop=True)
    floats: pd.Series = pd.Series(values)
    if types.is_float_dtype(dtype):
        return floats.astype(dtype)
    are_whole = variable.integer and np.array_equal(values, np.rint(values))
    if not (keep_dtype and are_whole):
        return floats
    whole = floats.astype(np.int64)
    with suppress(TypeError, ValueError):  # a policy may go beyond a narrow type
        if holds_numbers(pd.Series(dtype=dtype)):
            narrowed = whole.astype(dtype)
            if (narrowed == whole).all():
                return narrowed
    return whole


def for_formulas(values: Array, variable: Variable) -> Any:
    """Return a variable as formula terms see it: doubles, booleans, or a Categorical."""
    if variable.kind == "numeric":
        was_boolean = variable.dtype is not None and types.is_bool_dtype(variable.dtype)
        return values.astype(bool) if was_boolean and np.isin(values, (0, 1)).all() else values
    position_shown = np.argsort(variable.shown)
    return pd.Categorical.from_codes(
        position_shown[values.astype(np.intp)],
        pd.Index([variable.levels[code] for code in variable.shown]),
        ordered=variable.kind == "ordinal",
    )


# Text that stands for numbers or dates

_CURRENCY = r"(?:[$€£¥₹%]|[A-Z]{1,2}\$|USD|EUR|GBP|CHF)"
_FORMATTED_NUMBER = re.compile(  # such as $1,200, 3,5 or (12%)
    rf"[\s(+\-\u2212]*{_CURRENCY}?[\s\-]*[.,]?\d[\d.,'\u2019\s]*([eE][+-]?\d+)?{_CURRENCY}?[\s)\-]*"
)
_DATE = re.compile(r"\s*(\d{1,4}([-/.])\d{1,2}\2\d{1,4}|\d{1,2}[- ]?[A-Za-z]{3}[- ]?\d{2,4})\b.*")
# A classification's code, such as 31M or E11.9.
_CLASSIFICATION_CODE = re.compile(r"(?=.*\d)(?=.*[A-Z])[\dA-Z]+([-._][\dA-Z]+)*")


def _dates_error(
    name: str, values: Sequence[object], rows: int, *, may_be_labels: bool
) -> MediationError:
    """Return the error for a column of dates where numbers are needed. `values` are distinct."""
    can_be_labels = may_be_labels and len(values) <= most_labels(rows)
    otherwise = f" If they are labels, write C({name})." if can_be_labels else ""
    return MediationError(
        f"{name!r} holds dates or times, such as {listing(map(str, values[:2]))}. Convert it to "
        f"a number, such as days since a start.{otherwise}"
    )


def _check_not_numbers(
    name: str, values: Sequence[object], counts: Array, *, may_be_labels: bool
) -> None:
    """Refuse text that is mostly numbers or dates. `counts` has each distinct value's rows."""
    texts = [str(value) for value in values]
    is_date = np.array([bool(_DATE.fullmatch(text)) for text in texts])
    if is_date.mean() > 0.5:
        raise _dates_error(name, texts, counts.sum(), may_be_labels=may_be_labels)
    is_number = np.array([bool(_FORMATTED_NUMBER.fullmatch(text)) for text in texts])
    if is_number.mean() < 0.5 and counts[is_number].sum() < counts.sum() / 2:
        return

    unreadable = [text for text in texts if not PLAIN_NUMBER.fullmatch(text)]
    words = [text for text in unreadable if not _FORMATTED_NUMBER.fullmatch(text)]
    codes = [word for word in words if _CLASSIFICATION_CODE.fullmatch(word)]
    if len(codes) >= max(len(texts) / 10, 3):
        return  # a classification such as NAICS, some of whose codes have letters

    # Among numbers, NA is not North America, and a letter is a special missing value of SAS.
    marks = [w for w in words if is_no_answer(w) or re.fullmatch("na|[a-z_]", spelling.key(w))]
    examples = [word for word in words if word not in marks] or marks or unreadable
    may_be_labels = may_be_labels and len(texts) <= most_labels(counts.sum())
    if len(marks) < len(words):
        remedy = "replace those with the numbers that they stand for, such as 4 for a top code '4+'"
        is_scale = len(texts) <= MOST_INDICATORS and natural_order(texts) is not None
        if may_be_labels and is_scale:
            remedy += f", or write ordered({name}) to keep only their order"
    elif marks:
        remedy = f"read the file with na_values={marks!r}, or replace those with NaN"
    elif any(re.search(_CURRENCY, text) or "," not in text for text in unreadable):
        remedy = (
            "strip the symbols and separators, keeping any sign, then convert it with pd.to_numeric"
        )
    else:
        remedy = "read the file with decimal=',' or thousands=',', as fits"
    otherwise = f" If they are labels, write C({name})." if may_be_labels else ""
    raise MediationError(
        f"{name!r} looks like numbers read as text: it has {len(texts):,} distinct values, "
        f"among them {listing(examples, 3)}. If they are numbers, {remedy}.{otherwise}"
    )


# Identifiers

_UNIT_NAMES = (
    "firm|company|plant|bank|store|person|worker|student|patient|subject|household|school|hospital"
    "|state|county|country|city|village|district|region|province|municipality|tract|industry"
    "|sector|occupation|cluster|psu|panel|site"
)
_ID_SUFFIX = re.compile(r"(?i:(^|[\W_])(id|identifier|idcode))$|[a-z]I[dD]$")
_FIPS = re.compile(r"(?i)fips?$")
_ID_NAME = re.compile(  # in lower case
    rf"(.*[\W_])?(id|code|fips?|zip|zipcode|gvkey|permno|naics\d?|sic\d?|isco\d*)|id[\W_].*"
    rf"|({_UNIT_NAMES}|hh|fam|sch|dist|case|unit|group|[pcf])[\W_]?(id|code|fips?|icp|no|nr|number)"
    rf"|{_UNIT_NAMES}|nr|pidp|[cf]code"
)


def warn_if_mediator_is_identifier(name: str, values: Array) -> None:
    """Warn of a mediator that is named as an identifier, or that numbers the rows."""
    if len(values) < 30 or not np.array_equal(values, np.rint(values)):  # too few rows to tell
        return
    is_named = bool(_ID_SUFFIX.search(name))
    may_number_rows = len(values) - 1 <= np.ptp(values) < 2 * len(values)
    if not (is_named or may_number_rows):
        return
    count = len(np.unique(values))
    if (is_named and count > LONGEST_SCALE) or (may_number_rows and count == len(values)):
        warn(
            CodingWarning(
                f"The mediator {name!r} looks like an identifier: it has whole numbers such as "
                f"{listing(values[:3].astype(int))}.",
                "If it is one, take it out of the DAG.",
                variables=[name],
            )
        )


def check_covariate_is_no_identifier(name: str, values: Array, outcome: Array | None) -> None:
    """Refuse or warn of an integer covariate that a user of fixest means as fixed effects.

    It is judged by its name, and by how the `outcome` varies over it, if that is given. A name such
    as firm_id is enough to refuse it. A name such as region, or the outcome's pattern, is enough
    only to warn, but the two together refuse it.
    """
    is_plainly_named = bool(_ID_SUFFIX.search(name) or _FIPS.search(name))
    is_named = is_plainly_named or bool(_ID_NAME.fullmatch(name.lower()))
    if name.lower() == "school" and values.max() <= LONGEST_SCALE:  # it may be years of school
        is_named = False
    is_arbitrary = outcome is not None and _order_is_arbitrary(values, outcome)
    if not (is_named or is_arbitrary):
        return
    problem = (
        f"The covariate {name!r} looks like an identifier, but its {len(np.unique(values)):,} "
        "values get one slope, as a number."
    )
    remedy = (
        f"Fixed effects follow a second bar, as in 'y ~ a | 1 | {name}'. If it is an amount, "
        f"write I({name})."
    )
    if is_plainly_named or (is_named and is_arbitrary):
        raise MediationError(f"{problem} {remedy}")
    warn(CodingWarning(problem, remedy, variables=[name]))


def _order_is_arbitrary(values: Array, outcome: Array) -> bool:
    """Return whether the mean outcome differs by value, as much between neighbours as any two.

    Over a quantity the mean changes smoothly, and over identifiers it does not. Von Neumann's
    ratio, of the mean squared successive difference to the variance, is then near 2, where a smooth
    trend gives near 0.
    """
    low, high = values.min(), values.max()
    is_year = low > 1800 and high < 2100  # which may have shocks, and still be meant as a trend
    if is_year or high - low >= len(values) / 2:
        return False
    codes = (values - low).astype(np.intp)
    counts = np.bincount(codes)
    occurs = counts > 0
    if occurs.sum() < LONGEST_SCALE or occurs.mean() < 0.8:  # identifiers are consecutive
        return False

    means = np.bincount(codes, outcome) / np.maximum(counts, 1)
    within_variance = ((outcome - means[codes]) ** 2).sum() / (len(codes) - occurs.sum())
    means, counts = means[occurs], counts[occurs]
    steps = np.diff(means) ** 2
    expected_steps = within_variance * (1 / counts[1:] + 1 / counts[:-1])
    # With equal means each is chi-squared(1), so 1 in 12 is above three times its expectation.
    differs = np.mean(steps > 3 * expected_steps) > 1 / 2
    return bool(differs and steps.mean() > means.var())
