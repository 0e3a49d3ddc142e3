"""Whether somebody put a column's labels in order, and what their words say of it if nobody did.

Text is sorted, and so are the categories of pd.read_spss and of astype("category"). That order is
an accident of spelling: "treated" comes before "untreated", and "11-15" before "6-10".
"""

import re
import string
from collections.abc import Sequence
from typing import Any

import pandas as pd

from stmediation import spelling

_CONTROL = re.compile(
    r"\b(controls?|ctrl|ctl|placebo|sham|vehicle|saline|comparison|comparator|reference|ref"
    r"|baseline|usual|tau|bau|soc|standard|routine|conventional|status quo|wait ?(ing )?list(ed)?"
    r"|hold ?out|healthy|normal|wild ?type|wt|untreated|unexposed|absent|false"
    r"|(did|does|do|is|was|has)( not|n t))\b"
    r"|^(\d+ )?(no|none|not|never|neither|without)\b|^(non|nein|nee|nej|nei)$"
)
_TREATED = re.compile(
    r"\b(treat(ed|ment)?|trt|intervention|experiment(al)?|exposed|active|cases?|yes)\b"
)
_NEGATIONS = ("non", "not", "no", "never", "un", "in", "im", "il", "ir")
_LATER_AND_EARLIER = (("after", "before"), ("post", "pre"), ("after", "pre"), ("after", "prior"))

_NUMBER = re.compile(r"(?<![\w.])-?(inf\b|(\d{1,3}(,\d{3})+\b|\d+)([.,]\d+)?(e[+-]?\d+)?|\.\d+)")
_UNIT = re.compile(r"(?<![a-z])(min|hour|day|week|month|year|[ap]\.?m\b|[mk]?g\b|[ck]?m\b)")
_MULTIPLE = re.compile(r"(?<=[\d ])k\b|thousand|million|billion")
_BELOW = re.compile(r"[<≤]|\b(under|less|fewer|below|up to|younger|before)\b")
_ABOVE = re.compile(r"[>≥+]|\b(over|more|above|older|after)\b")
_ROMAN = {"0", "i", "ii", "iii", "iv", "v", "vi", "vii", "viii"}  # so far they sort as they count


def is_sorted_as_text(labels: Sequence[Any]) -> bool:
    """Return whether labels are in the order of pandas or of R, with any numbers first."""

    def sorted_by(spelt: Any) -> list[Any]:
        return sorted(labels, key=lambda x: (1, spelt(x)) if isinstance(x, str) else (0, x))

    try:
        return list(labels) in (sorted_by(str), sorted_by(spelling.key))
    except TypeError:  # values of several types, which nothing has sorted
        return False


def is_declared(series: pd.Series) -> bool:
    """Return whether the order of a column's labels is somebody's choice."""
    dtype = series.dtype
    if not isinstance(dtype, pd.CategoricalDtype):
        return False
    return bool(dtype.ordered) or not is_sorted_as_text(dtype.categories.tolist())


def control_is_second(first: object, second: object) -> bool:
    """Return whether, of a treatment's two labels, the second is plainly the control."""
    if not (isinstance(first, str) and isinstance(second, str)):
        return False
    one, other = _words(first), _words(second)
    if _role(one) < 0 or _negates(one, other):
        return False
    if _negates(other, one):
        return True
    for later, earlier in _LATER_AND_EARLIER:
        if _has_prefix(one, later) and _has_prefix(other, earlier):
            return True
    if _role(one) != _role(other):
        return _role(one) > _role(other)
    return _numeric_order([first, second]) == [1, 0]


def _words(label: str) -> list[str]:
    """Return the words and numbers of a label such as "1_UsualCare", in lower case."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", label)
    return re.findall(r"[^\W\d_]+|\d+", spelling.key(spaced))


def _has_prefix(words: list[str], prefix: str) -> bool:
    return any(word.startswith(prefix) for word in words)


def _negates(words: list[str], plain: list[str]) -> bool:
    """Return whether a label is the denial of another, as "uninsured" and "non-smokers" are."""
    stems = [word.removesuffix("s") for word in words if not word.isdigit()]
    known = {word.removesuffix("s") for word in plain}
    denials = {*_NEGATIONS[:4], "free"}
    denials |= {prefix + stem for prefix in _NEGATIONS for stem in known if len(stem) > 2}
    added = set(stems) - known
    return bool(added) and added <= denials


def _role(words: list[str]) -> int:
    """Return -1 for the name of a control, 1 for that of a treatment, and else 0."""
    text = " ".join(words)
    if _CONTROL.search(text):  # which comes first, for "treatment as usual"
        return -1
    return 1 if _TREATED.search(text) else 0


def natural_order(labels: Sequence[Any]) -> list[int] | None:
    """Return the positions of labels from the lowest up, or None if they do not show an order.

    Bands show one by their numbers. So do "Q1" and "Q2", "Stage I" and "Stage II", or "A" and "B".
    """
    order = _numeric_order(labels)
    if order is not None:
        return order
    texts = [spelling.key(label) for label in labels]
    parts = [re.fullmatch(r"(.*?)(\d+|[a-z]+)", text) for text in texts]
    marks = [part[2] for part in parts if part]  # with which they end
    if len(marks) < len(texts) or len({part[1] for part in parts if part}) > 1:
        return None
    if all(map(str.isdecimal, marks)):
        return _numeric_order(marks)
    are_letters = all(len(mark) == 1 for mark in marks)
    is_run = "".join(sorted(marks)) in string.ascii_lowercase or set(marks) <= set("abcdefg")
    if (are_letters and is_run) or set(marks) <= _ROMAN:
        return sorted(range(len(marks)), key=marks.__getitem__)
    return None


def _numeric_order(labels: Sequence[Any]) -> list[int] | None:
    """Return the order of labels such as "<5", "5-9" and "10+", if their numbers settle it."""
    texts = [spelling.key(label).replace("\u2212", "-") for label in labels]
    if _differ_in_units(texts):
        return None
    keys = []
    for text in texts:
        lower_end = text.partition(",")[0] if re.fullmatch(r"[(\[].*,.*[)\]]", text) else text
        number = _NUMBER.search(lower_end)
        if number is None:
            return None
        digits = re.sub(r"(?<=\d),(?=\d{3}\b)", "", number[0]).replace(",", ".")
        side = bool(_ABOVE.search(text)) - bool(_BELOW.search(text))
        keys.append((float(digits), side))
    if len(set(keys)) < len(keys):
        return None
    return sorted(range(len(keys)), key=keys.__getitem__)


def _differ_in_units(texts: list[str]) -> bool:
    """Return whether the numbers may not be comparable, as in "6 months" and "2 years"."""
    if all(re.match(r"\d+(_|[.):] )", text) for text in texts):  # numbered, as in "1. Daily"
        return False
    units = {frozenset(_UNIT.findall(text)) for text in texts} - {frozenset()}
    multiples = {frozenset(_MULTIPLE.findall(text)) for text in texts}
    has_european_thousands = any(re.search(r"\d[. ']000\b", text) for text in texts)
    return len(units) > 1 or len(multiples) > 1 or has_european_thousands
