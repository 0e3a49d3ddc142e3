"""Columns of Stata or SPSS that have value labels, which pandas reads as Categoricals.

A label replaces its number, and the number is lost. So a column in which 0 is labelled "None" has
the categories "None", 6, 7 and so on, and one whose labels no row uses has only numbers.
"""

import decimal
import numbers
from collections.abc import Sequence
from typing import Any

import pandas as pd

from stmediation.data import label_order
from stmediation.data.missing_codes import is_no_answer, masking_advice
from stmediation.data.text import PLAIN_NUMBER
from stmediation.data.variables import LONGEST_SCALE
from stmediation.errors import listing
from stmediation.warning import CodingWarning, warn


def is_categorical(series: pd.Series) -> bool:
    """Return whether the column is a Categorical."""
    return isinstance(series.dtype, pd.CategoricalDtype)


def is_real(value: object) -> bool:
    """Return whether a cell holds a real number, of any type."""
    return isinstance(value, numbers.Real | decimal.Decimal)


def reads_as_number(value: object) -> bool:
    """Return whether a cell holds a real number, or one spelt plainly as text."""
    return is_real(value) or bool(PLAIN_NUMBER.fullmatch(str(value)))


def is_partly_labelled(series: pd.Series, levels: Sequence[Any]) -> bool:
    """Return whether the column is numbers of which some were replaced by labels.

    `levels` is those that occur. IPUMS labels most ages with their own digits, which count as
    numbers where there are many.
    """
    if not is_categorical(series):
        return False
    count = sum(map(reads_as_number, levels))
    if count == len(levels):
        return False
    mostly_digits = series.cat.ordered and count > max(LONGEST_SCALE, len(levels) / 2)
    return mostly_digits or any(map(is_real, levels))


def order_is_lost(series: pd.Series, levels: Sequence[Any]) -> bool:
    """Return whether one of two values is a label, and nothing says which was the lower number.

    A zero is the lower, since a pair of codes does not end there.
    """
    is_mixed_pair = len(levels) == 2 and is_partly_labelled(series, levels)
    return is_mixed_pair and not label_order.is_declared(series) and levels[0] != 0


def describe(name: str, levels: Sequence[Any]) -> str:
    """Return what to say of a partly labelled column: the cause, and how to get its numbers."""
    return f"{cause(name, levels)} {_remedy(name, levels)}"


def warn_of_value_labels(name: str, levels: Sequence[Any], consequence: str) -> None:
    """Warn of a partly labelled column that is read as labels."""
    problem = f"{cause(name, levels)} {consequence}"
    warn(CodingWarning(problem, _remedy(name, levels), variables=[name]))


def cause(name: str, levels: Sequence[Any]) -> str:
    """Return the sentence that says that a column is partly labelled."""
    labels = [level for level in levels if not reads_as_number(level)]
    values = [level for level in levels if reads_as_number(level)]
    return (
        f"{name!r} has value labels, {listing(labels, 3)}, in place of some of its numbers, such "
        f"as {listing(values, 3)}."
    )


def _remedy(name: str, levels: Sequence[Any]) -> str:
    labels = [level for level in levels if not reads_as_number(level)]
    if all(map(is_no_answer, labels)):
        return f"If those labels mark missing values, write {masking_advice(name, labels)}."
    return (
        "To use its numbers, read the file with convert_categoricals=False, and then make any "
        "codes for no answer missing."
    )
