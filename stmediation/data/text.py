"""Spotting text that is not what it seems: numbers, dates and misspelt labels."""

import re
from collections import defaultdict
from collections.abc import Sequence

import numpy as np
import pandas as pd

from stmediation import spelling
from stmediation.errors import MediationError, listing, warn

PLAIN_NUMBER = re.compile(r"\s*[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?\s*", re.ASCII)
_UNIT = r"(?:[$€£¥₹%]|[A-Z]{1,2}\$|USD|EUR|GBP|CHF)"
_DRESSED_NUMBER = re.compile(
    rf"[\s(+\-\u2212]*{_UNIT}?[\s\-]*[.,]?\d[\d.,'\u2019\s]*([eE][+-]?\d+)?{_UNIT}?[\s)\-]*"
)
_DATE = re.compile(r"\s*(\d{1,4}([-/.])\d{1,2}\2\d{1,4}|\d{1,2}[- ]?[A-Za-z]{3}[- ]?\d{2,4})\b.*")
_CODE = re.compile(r"(?=.*\d)(?=.*[A-Z])[\dA-Z]+([-._][\dA-Z]+)*")
_MISSING_MARKS = {".", "..", "-", "?", "n/a", "#n/a", "nan", "null", "<na>"}
_NO_ANSWERS = {
    "na",
    "missing",
    "unknown",
    "refused",
    "don't know",
    "dk",
    "--",
    "#div/0!",
    "#value!",
}
_NO_ANSWERS |= {f".{letter}" for letter in "abcdefghijklmnopqrstuvwxyz"}  # Stata's


def refuse_dates(name: str, values: Sequence[object]) -> MediationError:
    """The error for a column of dates."""
    return MediationError(
        f"{name!r} holds dates or times, such as {listing(map(str, values[:2]))}. Convert it to "
        f"a number, such as days since a start, or write C({name}) if they are labels."
    )


def check_not_numbers(
    name: str, values: Sequence[object], counts: Sequence[int], *, may_be_labels: bool
) -> None:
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
    if words and all(spelling.key(word) in _MISSING_MARKS | _NO_ANSWERS for word in words):
        odd, remedy = words, f"read the file with na_values={words!r}"
    elif words:
        odd = [word for word in words if spelling.key(word) not in _MISSING_MARKS | _NO_ANSWERS]
        remedy = "replace those with the numbers that they stand for, such as 4 for a top code '4+'"
        remedy += f", or write ordered({name}) to keep only their order" * may_be_labels
    elif any(re.search(_UNIT, text) or "," not in text for text in odd):
        remedy = (
            "strip the symbols and separators, keeping any sign, then convert it with pd.to_numeric"
        )
    else:
        remedy = "read the file with decimal=',' or thousands=',', as fits"
    raise MediationError(
        f"{name!r} looks like numbers read as text: it has {len(texts):,} distinct values, "
        f"among them {listing(odd, 3)}. If they are numbers, {remedy}."
        + f" If they are labels, write C({name})."
        * may_be_labels
    )


def merge_spellings(series: pd.Series) -> pd.Series:
    """With the labels that differ only in spaces, Unicode form or case as the commonest of them."""
    if series.dtype.kind in "biufcmM":
        return series
    try:
        codes, found = pd.factorize(series)
    except (TypeError, NotImplementedError):
        return series  # it is refused if it is used as labels
    labels, counts, alike = found.tolist(), np.bincount(codes + 1)[1:], defaultdict(list)
    for k, label in enumerate(labels if any(isinstance(label, str) for label in labels) else ()):
        alike[spelling.key(label)].append(k)
    to, merged = np.arange(len(labels)), []
    for key, same in alike.items():
        if len(same) > 1 and spelling.ambiguous(labels[k] for k in same):  # then case is kept
            cases = [spelling.tidy(labels[k]) for k in same]
            parts = [
                [k for k, c in zip(same, cases, strict=True) if c == case] for case in set(cases)
            ]
        else:
            parts = [same]
        for part in (part for part in parts if len(part) > 1):
            part.sort(
                key=lambda k: (labels[k] != spelling.tidy(labels[k]), -counts[k], str(labels[k]))
            )
            to[part] = part[0]
            if key and not PLAIN_NUMBER.fullmatch(key):
                merged.append(f"{listing(labels[k] for k in part[1:])} into {labels[part[0]]!r}")
    if merged:
        more = f"; and {len(merged) - 6:,} more" * (len(merged) > 6)
        warn(
            f"{series.name!r} has labels that differ only in spaces, encoding or letter case, "
            f"which are merged: {'; '.join(sorted(merged)[:6])}{more}. Rename any that differ."
        )
    if (to == np.arange(len(labels))).all():
        return series
    first = np.unique(codes, return_index=True)[1][-len(labels) :]
    return series.take(np.where(codes < 0, np.arange(len(codes)), first[to][codes])).reset_index(
        drop=True
    )


def check_spelling(name: str, values: Sequence[object], *, declared: bool = False) -> None:
    """Refuse codes that differ only in letter case; warn when C() vouches for them."""
    seen: dict[str, object] = {}
    for value in values:
        if (key := spelling.key(value)) in seen:
            message = (
                f"{name!r} has labels that differ only in letter case, "
                f"{listing([seen[key], value])}, and may be one label or two. "
                "Merge them with .str.lower(), or rename one."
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
