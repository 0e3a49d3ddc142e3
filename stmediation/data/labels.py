"""Categorical labels: their spellings, their order, nonresponse labels and value labels.

Spelling. Labels that differ only in spaces, Unicode form or letter case are one label, unless case
may be what tells them apart.

Order. Text is sorted, and so are the categories of pd.read_spss and of astype("category"). That
order is an accident of spelling: "treated" comes before "untreated", and "11-15" before "6-10". So
an order counts only if somebody declared it, or if the labels' words and numbers imply it.

Nonresponse. Only the codebook can say whether "Refused" or "n/a" is a real level. Such a label is
warned of, and never dropped.

Value labels. pandas reads a labelled column of Stata or SPSS as a Categorical, in which each label
replaces its number and the number is lost. A column in which 0 is labelled "None" has the
categories "None", 6, 7 and so on, and one whose labels no row uses has only numbers.
"""

import decimal
import numbers
import re
import string
from collections import defaultdict
from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from stmediation import spelling
from stmediation.data.variables import LONGEST_SCALE
from stmediation.errors import MediationError, listing
from stmediation.warning import CodingWarning, MissingCodeWarning, warn

# Numbers among labels

PLAIN_NUMBER = re.compile(r"\s*[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?\s*", re.ASCII)


def is_categorical(series: pd.Series) -> bool:
    """Return whether the column is a Categorical."""
    return isinstance(series.dtype, pd.CategoricalDtype)


def is_real(value: object) -> bool:
    """Return whether a cell holds a real number, of any type."""
    return isinstance(value, numbers.Real | decimal.Decimal)


def reads_as_number(value: object) -> bool:
    """Return whether a cell holds a real number, or one spelt plainly as text."""
    return is_real(value) or bool(PLAIN_NUMBER.fullmatch(str(value)))


# Spellings of one label


def merge_spellings(series: pd.Series) -> pd.Series:
    """Return the column with all the spellings of each label as one, and warn of any merged."""
    if series.dtype.kind in "biufcmM":  # numbers, dates and durations
        return series
    try:
        codes, found = pd.factorize(series)
    except (TypeError, NotImplementedError):
        return series  # it is refused if it is used as labels
    labels = found.tolist()
    if not any(isinstance(label, str) for label in labels):
        return series
    variants = _variants(labels)
    if not variants:
        return series

    counts = np.bincount(codes[codes >= 0])

    def preference(code: int) -> tuple[bool, int, str]:
        """Put tidy spellings first, and among them the commonest."""
        label = labels[code]
        return label != spelling.tidy(label), -counts[code], str(label)

    new_code = np.arange(len(labels))
    merges = []
    for same in variants:
        kept, *others = sorted(same, key=preference)
        new_code[others] = kept
        key = spelling.key(labels[kept])
        if key and not PLAIN_NUMBER.fullmatch(key):
            merges.append(f"{listing(labels[k] for k in others)} into {labels[kept]!r}")
    if merges:
        more = f"; and {len(merges) - 4:,} more" if len(merges) > 4 else ""
        warn(
            CodingWarning(
                f"{series.name!r} has labels that differ only in spaces, encoding or letter case, "
                f"which are merged: {'; '.join(sorted(merges)[:4])}{more}.",
                "Rename any that differ.",
                variables=[series.name],
            )
        )

    # Each row copies the first that has its new label, which keeps the dtype whatever it is.
    first_row = np.unique(codes, return_index=True)[1][-len(labels) :]
    source_row = np.where(codes < 0, np.arange(len(codes)), first_row[new_code][codes])
    return series.take(source_row).reset_index(drop=True)


def _variants(labels: Sequence[Any]) -> list[list[int]]:
    """Return the positions of each set of two or more spellings of one label."""
    by_key = defaultdict(list)
    for position, label in enumerate(labels):
        by_key[spelling.key(label)].append(position)
    sets = []
    for alike in by_key.values():
        if len(alike) > 1 and spelling.ambiguous(labels[k] for k in alike):
            by_case = defaultdict(list)
            for position in alike:
                by_case[spelling.tidy(labels[position])].append(position)
            sets += list(by_case.values())
        else:
            sets.append(alike)
    return [positions for positions in sets if len(positions) > 1]


def check_case(name: str, labels: Sequence[object], *, declared: bool = False) -> None:
    """Refuse labels that differ only in letter case, or just warn if C() has `declared` them."""
    seen: dict[str, object] = {}
    for label in labels:
        key = spelling.key(label)
        if key in seen:
            problem = (
                f"{name!r} has labels that differ only in letter case, "
                f"{listing([seen[key], label])}, and may be one label or two."
            )
            remedy = "Merge them with .str.lower(), or rename one."
            if not declared:
                raise MediationError(f"{problem} {remedy}")
            warn(CodingWarning(problem, remedy, variables=[name]))
            return
        seen[key] = label


# The order of labels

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
_ROMAN = {"0", "i", "ii", "iii", "iv", "v", "vi", "vii", "viii"}  # these sort in numeric order


def is_sorted_as_text(labels: Sequence[Any]) -> bool:
    """Return whether labels are sorted as pandas or R sorts text, with any numbers first."""

    def sorted_by(spelt: Any) -> list[Any]:
        return sorted(labels, key=lambda x: (1, spelt(x)) if isinstance(x, str) else (0, x))

    try:
        return list(labels) in (sorted_by(str), sorted_by(spelling.key))
    except TypeError:  # values of several types, which nothing has sorted
        return False


def has_declared_order(series: pd.Series) -> bool:
    """Return whether the order of a column's categories was chosen, and not merely sorted."""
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
    """Return whether a label is the negation of another, as "uninsured" and "non-smokers" are."""
    stems = [word.removesuffix("s") for word in words if not word.isdigit()]
    known = {word.removesuffix("s") for word in plain}
    denials = {*_NEGATIONS[:4], "free"}
    denials |= {prefix + stem for prefix in _NEGATIONS for stem in known if len(stem) > 2}
    added = set(stems) - known
    return bool(added) and added <= denials


def _role(words: list[str]) -> int:
    """Return -1 for the name of a control, 1 for that of a treatment, and else 0."""
    text = " ".join(words)
    if _CONTROL.search(text):  # tested first, since "treatment as usual" is a control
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
    marks = [part[2] for part in parts if part]  # each label's last number or word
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


# Labels for no answer

_REASON = (
    r"(refused|declined|(prefer|rather) not)( to (answer|say|state)| say| answer)?|refusal"
    r"|(do ?n['\u2019`]?t|do not|does not|doesn['\u2019]t) know|dk|can['\u2019]?t choose"
    r"|no (answer|response)|non-?response|unknown|missing|blank|(in)?valid skip|skipped"
    r"|not (in universe|applicable|ascertained|answered|asked|available|reported|stated|known)"
    r"|inapplicable|iap|niu|n\.i\.u\.?|n/a|n\.a\.?"
)
_NO_ANSWER = re.compile(
    r"\.{1,2}|-{1,2}|\?|nan|null|<na>|#(n/a|div/0!|value!)|\.[a-z]"  # from software
    rf"|([(\[]?-?\d+[.:)\]]* ?)?({_REASON})(( ?[/,;] ?| or )({_REASON}|na|not sure))*( ?\(.*\))?"
)


def is_no_answer(label: object) -> bool:
    """Return whether a label marks nonresponse, as "Refused", "-8. Don't know" and "n/a" do."""
    return isinstance(label, str) and bool(_NO_ANSWER.fullmatch(spelling.key(label)))


def masking_advice(name: str, values: list[object]) -> str:
    """Return the code that makes these values of a column missing."""
    return f"data[{name!r}] = data[{name!r}].mask(data[{name!r}].isin({values!r}))"


def warn_of_no_answers(name: str, labels: Iterable[object]) -> None:
    """Warn of any of a column's labels that may mark nonresponse."""
    marks = [label for label in labels if is_no_answer(label)]
    if marks:
        warn(
            MissingCodeWarning(
                f"{name!r} has the label {listing(marks, 4)}, which is taken as a level of its "
                "own.",
                f"If it marks missing values, write {masking_advice(name, marks)}.",
                variables=[name],
                codes=tuple(marks),
            )
        )


def warn_of_no_answers_in(series: pd.Series) -> None:
    """Warn of nonresponse labels in a column of any dtype."""
    if series.dtype.kind not in "biufcmM":
        with suppress(TypeError, NotImplementedError):  # containers are refused elsewhere
            warn_of_no_answers(str(series.name), series.unique())


# Value labels of Stata and SPSS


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
    """Return whether a value label on one of two values hides which was the lower number.

    If the unlabelled value is zero, it is the lower: binary codes are not negative.
    """
    is_mixed_pair = len(levels) == 2 and is_partly_labelled(series, levels)
    return is_mixed_pair and not has_declared_order(series) and levels[0] != 0


def value_labels_message(name: str, levels: Sequence[Any]) -> str:
    """Return the message for a partly labelled column: the cause, and how to get its numbers."""
    return f"{value_labels_cause(name, levels)} {_value_labels_remedy(name, levels)}"


def warn_of_value_labels(name: str, levels: Sequence[Any], consequence: str) -> None:
    """Warn of a partly labelled column that is read as labels."""
    problem = f"{value_labels_cause(name, levels)} {consequence}"
    warn(CodingWarning(problem, _value_labels_remedy(name, levels), variables=[name]))


def value_labels_cause(name: str, levels: Sequence[Any]) -> str:
    """Return the sentence that says that a column is partly labelled."""
    labels = [level for level in levels if not reads_as_number(level)]
    values = [level for level in levels if reads_as_number(level)]
    return (
        f"{name!r} has value labels, {listing(labels, 3)}, in place of some of its numbers, such "
        f"as {listing(values, 3)}."
    )


def _value_labels_remedy(name: str, levels: Sequence[Any]) -> str:
    labels = [level for level in levels if not reads_as_number(level)]
    if all(map(is_no_answer, labels)):
        return f"If those labels mark missing values, write {masking_advice(name, labels)}."
    return (
        "To use its numbers, read the file with convert_categoricals=False, and then make any "
        "codes for no answer missing."
    )
