"""Text that stands for numbers or dates."""

import re
from collections.abc import Sequence

import numpy as np

from stmediation import spelling
from stmediation.arrays import Array
from stmediation.data.missing_codes import is_no_answer
from stmediation.errors import MediationError, listing

PLAIN_NUMBER = re.compile(r"\s*[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?\s*", re.ASCII)
_UNIT = r"(?:[$€£¥₹%]|[A-Z]{1,2}\$|USD|EUR|GBP|CHF)"
_FORMATTED_NUMBER = re.compile(  # such as $1,200, 3,5 or (12%)
    rf"[\s(+\-\u2212]*{_UNIT}?[\s\-]*[.,]?\d[\d.,'\u2019\s]*([eE][+-]?\d+)?{_UNIT}?[\s)\-]*"
)
_DATE = re.compile(r"\s*(\d{1,4}([-/.])\d{1,2}\2\d{1,4}|\d{1,2}[- ]?[A-Za-z]{3}[- ]?\d{2,4})\b.*")
_CODE = re.compile(r"(?=.*\d)(?=.*[A-Z])[\dA-Z]+([-._][\dA-Z]+)*")  # such as 31M or E11.9


def dates_error(name: str, values: Sequence[object]) -> MediationError:
    """Return the error for a column of dates where numbers are needed."""
    return MediationError(
        f"{name!r} holds dates or times, such as {listing(map(str, values[:2]))}. Convert it to "
        f"a number, such as days since a start, or write C({name}) if they are labels."
    )


def check_not_numbers(
    name: str, values: Sequence[object], counts: Array, *, may_be_labels: bool
) -> None:
    """Refuse distinct text values, with these counts of rows, if most are numbers or dates."""
    texts = [str(value) for value in values]
    is_date = np.array([bool(_DATE.fullmatch(text)) for text in texts])
    if is_date.mean() > 0.5:
        raise dates_error(name, texts)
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
    if len(marks) < len(words):
        remedy = "replace those with the numbers that they stand for, such as 4 for a top code '4+'"
        if may_be_labels:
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


def numeric_order(labels: Sequence[object]) -> Array | None:
    """Return the order of labels such as "<5", "5-9" and "10+", or None if one has no number."""
    keys = []
    for label in labels:
        text = str(label).lower()
        number = re.search(r"(?<![\w.])-?\d[\d,]*\.?\d*(e[+-]?\d+)?", text)
        if number is None:
            return None
        is_below = bool(re.match(r"\s*(<|under|less|below|up to)", text))
        is_above = bool(re.search(r">|\+|over|more|above", text))
        keys.append((float(number[0].replace(",", "")), int(is_above) - int(is_below)))
    return np.array(sorted(range(len(keys)), key=keys.__getitem__))
