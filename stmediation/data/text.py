"""Spotting text that is not what it seems: numbers, dates and misspelt labels."""

import re
import unicodedata
from collections.abc import Sequence

from stmediation.errors import MediationError, listing, warn

PLAIN_NUMBER = re.compile(r"\s*[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?\s*", re.ASCII)
_UNIT = r"(?:[$€£¥₹%]|[A-Z]{1,2}\$|USD|EUR|GBP|CHF)"
_DRESSED_NUMBER = re.compile(
    rf"[\s(+\-\u2212]*{_UNIT}?[\s\-]*[.,]?\d[\d.,'\u2019\s]*([eE][+-]?\d+)?{_UNIT}?[\s)\-]*"
)
_DATE = re.compile(r"\s*(\d{1,4}([-/.])\d{1,2}\2\d{1,4}|\d{1,2}[- ]?[A-Za-z]{3}[- ]?\d{2,4})\b.*")
_CODE = re.compile(r"(?=.*\d)(?=.*[A-Z])[\dA-Z]+([-._][\dA-Z]+)*")
_MISSING_MARKS = {".", "..", "-", "?", "n/a", "#n/a", "nan", "null", "<na>"}


def refuse_dates(name: str, values: Sequence[object]) -> MediationError:
    """The error for a column of dates."""
    return MediationError(
        f"{name!r} holds dates or times, such as {listing(map(str, values[:2]))}. Convert it to "
        f"a number, such as days since a start, or write C({name}) if they are labels."
    )


def check_not_numbers(name: str, values: Sequence[object], counts: Sequence[int]) -> None:
    """Refuse distinct text values that are mostly numbers or dates."""
    texts = [str(value) for value in values]
    if 2 * sum(bool(_DATE.fullmatch(text)) for text in texts) > len(texts):
        raise refuse_dates(name, texts)
    numeric = [bool(_DRESSED_NUMBER.fullmatch(text)) for text in texts]
    rows = sum(count for count, number in zip(counts, numeric, strict=True) if number)
    if 2 * sum(numeric) < len(texts) and 2 * rows < sum(counts):
        return
    odd = [text for text in texts if not PLAIN_NUMBER.fullmatch(text)]
    words = [text for text in odd if not _DRESSED_NUMBER.fullmatch(text)]
    if sum(bool(_CODE.fullmatch(word)) for word in words) >= max(len(texts) / 10, 3):
        return  # a classification such as NAICS, some of whose codes have letters
    if words:
        odd, remedy = words, f"read the file with na_values={words[:3]!r}, or correct those cells"
    elif any(re.search(_UNIT, text) or "," not in text for text in odd):
        remedy = (
            "strip the symbols and separators, keeping any sign, then convert it with pd.to_numeric"
        )
    else:
        remedy = "read the file with decimal=',' or thousands=',', as fits"
    raise MediationError(
        f"{name!r} looks like numbers read as text: it has {len(texts):,} distinct values, "
        f"among them {listing(odd, 3)}. If they are numbers, {remedy}. If they are labels, "
        f"write C({name})."
    )


def check_spelling(name: str, values: Sequence[object], *, declared: bool = False) -> None:
    """Refuse labels that differ only in case or spaces; warn when C() vouches for them."""
    seen: dict[str, object] = {}
    for value in values:
        key = " ".join(unicodedata.normalize("NFKC", str(value)).split()).casefold()
        if key in seen:
            message = (
                f"{name!r} has labels that differ only in letter case, spaces, encoding or type: "
                f"{listing([seen[key], value])}. Merge them, for instance with "
                ".astype(str).str.strip().str.lower(), or rename one if they are distinct."
            )
            if not declared:
                raise MediationError(message)
            warn(message)
            return
        seen[key] = value
    if not declared and (marks := [seen[key] for key in seen if key in _MISSING_MARKS]):
        warn(
            f"{name!r} has the label {listing(marks)}, which is taken as a level of its own. If "
            "it marks missing values, read the file with na_values=."
        )
