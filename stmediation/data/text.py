"""Text that stands for numbers or dates."""

import re
from collections.abc import Sequence

import numpy as np

from stmediation import spelling
from stmediation.arrays import Array
from stmediation.data import label_order
from stmediation.data.missing_codes import is_no_answer
from stmediation.data.variables import MOST_INDICATORS, most_labels
from stmediation.errors import MediationError, listing

PLAIN_NUMBER = re.compile(r"\s*[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?\s*", re.ASCII)
_UNIT = r"(?:[$€£¥₹%]|[A-Z]{1,2}\$|USD|EUR|GBP|CHF)"
_FORMATTED_NUMBER = re.compile(  # such as $1,200, 3,5 or (12%)
    rf"[\s(+\-\u2212]*{_UNIT}?[\s\-]*[.,]?\d[\d.,'\u2019\s]*([eE][+-]?\d+)?{_UNIT}?[\s)\-]*"
)
_DATE = re.compile(r"\s*(\d{1,4}([-/.])\d{1,2}\2\d{1,4}|\d{1,2}[- ]?[A-Za-z]{3}[- ]?\d{2,4})\b.*")
_CODE = re.compile(r"(?=.*\d)(?=.*[A-Z])[\dA-Z]+([-._][\dA-Z]+)*")  # such as 31M or E11.9


def dates_error(
    name: str, values: Sequence[object], rows: int, *, may_be_labels: bool
) -> MediationError:
    """Return the error for the distinct dates of so many rows, where numbers are needed."""
    can_be_labels = may_be_labels and len(values) <= most_labels(rows)
    otherwise = f" If they are labels, write C({name})." if can_be_labels else ""
    return MediationError(
        f"{name!r} holds dates or times, such as {listing(map(str, values[:2]))}. Convert it to "
        f"a number, such as days since a start.{otherwise}"
    )


def check_not_numbers(
    name: str, values: Sequence[object], counts: Array, *, may_be_labels: bool
) -> None:
    """Refuse distinct text values, with these counts of rows, if most are numbers or dates."""
    texts = [str(value) for value in values]
    is_date = np.array([bool(_DATE.fullmatch(text)) for text in texts])
    if is_date.mean() > 0.5:
        raise dates_error(name, texts, counts.sum(), may_be_labels=may_be_labels)
    is_number = np.array([bool(_FORMATTED_NUMBER.fullmatch(text)) for text in texts])
    if is_number.mean() < 0.5 and counts[is_number].sum() < counts.sum() / 2:
        return

    unreadable = [text for text in texts if not PLAIN_NUMBER.fullmatch(text)]
    words = [text for text in unreadable if not _FORMATTED_NUMBER.fullmatch(text)]
    codes = [word for word in words if _CODE.fullmatch(word)]
    if len(codes) >= max(len(texts) / 10, 3):
        return  # a classification such as NAICS, some of whose codes have letters

    # Among numbers, NA is not North America, and a letter is a special missing value of SAS.
    marks = [w for w in words if is_no_answer(w) or re.fullmatch("na|[a-z_]", spelling.key(w))]
    examples = [word for word in words if word not in marks] or marks or unreadable
    may_be_labels = may_be_labels and len(texts) <= most_labels(counts.sum())
    if len(marks) < len(words):
        remedy = "replace those with the numbers that they stand for, such as 4 for a top code '4+'"
        is_scale = len(texts) <= MOST_INDICATORS and label_order.natural_order(texts) is not None
        if may_be_labels and is_scale:
            remedy += f", or write ordered({name}) to keep only their order"
    elif marks:
        remedy = f"read the file with na_values={marks!r}, or replace those with NaN"
    elif any(re.search(_UNIT, text) or "," not in text for text in unreadable):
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
