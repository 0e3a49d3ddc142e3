"""Labels and numbers that surveys use for no answer, such as "Refused", 9999999 or -9.

Only the codebook can say whether a value is real, so none is ever dropped. A number that stands far
from all the others would decide a mean, and is refused. A nearer one, or a label, is warned of.
"""

import re
from collections.abc import Iterable, Iterator
from contextlib import suppress

import numpy as np
import pandas as pd

from stmediation import spelling
from stmediation.arrays import Array
from stmediation.errors import listing
from stmediation.warning import MissingCodeWarning, warn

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
_HEAP = 5  # rows at one value: so many do not lie together in a thin tail by chance
_TAIL = 10  # the largest values, by which a tail is judged
_LIGHTEST_TAIL = 0.25  # Hill's g: no lighter tail is assumed, though ages or scores have none
_UNLIKELY = 0.01
# What software writes for no value: the ends of its types, the fills of netCDF and of well logs,
# and eight nines or more once single precision has rounded them.
_OF_SOFTWARE = np.array(
    [2**15 - 1, 2**15, 2**31, 3.4028235e38, 9.96921e36, 1e20, 1e30, 999.25, 1e8, 1e9, 1e10]
)


def is_no_answer(label: object) -> bool:
    """Return whether a label is one such as "Refused", "-8. Don't know" or "n/a"."""
    return isinstance(label, str) and bool(_NO_ANSWER.fullmatch(spelling.key(label)))


def masking_advice(name: str, values: list[object]) -> str:
    """Return the code that makes these values of a column missing."""
    return f"data[{name!r}] = data[{name!r}].mask(data[{name!r}].isin({values!r}))"


def warn_of_no_answers(name: str, labels: Iterable[object]) -> None:
    """Warn of any of a column's labels that may stand for no answer."""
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
    """Warn of such labels in a column of any type."""
    if series.dtype.kind not in "biufcmM":
        with suppress(TypeError, NotImplementedError):  # containers are refused elsewhere
            warn_of_no_answers(str(series.name), series.unique())


def far_codes(values: Array) -> list[float]:
    """Return those finite numbers that are written as codes, and stand far from the rest."""
    high: list[float] = []
    for codes, rest in _candidates(values, least=7):
        if _is_far_above(codes, len(values) - len(rest), rest):
            high = codes
    low: list[float] = []
    values = values[values < min(high)] if high else values
    for sizes, negated_rest in _candidates(-values, least=1):
        rows = len(values) - len(negated_rest)
        is_far = sizes[-1] >= 7 and _is_beyond_the_tail(sizes[-1], rows, negated_rest)
        if is_far or _has_a_sign_of_its_own(sizes, rows, -negated_rest):
            low = [-size for size in sizes]
    return [*low, *high]


def _is_far_above(codes: list[float], rows: int, rest: Array) -> bool:
    """Return whether codes, the highest first, that so many rows have, are far above the rest."""
    if codes[0] >= 10:
        return codes[-1] >= 10 and _is_beyond_the_tail(codes[-1], rows, rest)
    if (rest % 1 != 0).any():
        return rows > 1 and _is_beyond_the_tail(codes[-1], rows, rest)
    # Among whole numbers one digit is a code only above a scale, and not in a count's thin tail.
    points, counts = np.unique(rest, return_counts=True)
    is_scale = points[0] <= 1 and (np.diff(points) == 1).all()
    if not is_scale or codes[-1] - points[-1] < 3:
        return False
    ends_sharply = counts[-1] >= max(len(rest) / 50, _HEAP)
    if codes[0] == 9:
        return bool(ends_sharply or rows >= max(_HEAP, counts[-1] / 2))
    return bool(ends_sharply and _HEAP <= rows < len(rest) / 4)  # a common 8 is an arm of a trial


def _is_beyond_the_tail(code: float, rows: int, rest: Array) -> bool:
    """Return whether a value that so many rows have is neither an outlier nor a top code.

    Either of those continues the tail of the other values. Measured from the middle of these, let
    the largest be at x and the code at c. In a Pareto tail of index 1 / g, a value beyond x is also
    beyond c with the probability (x / c) ** (1 / g). Hill (1975) estimates g.
    """
    points = np.unique(rest)
    middle = np.median(points)
    reach = points[-1] - middle
    gap = code - points[-1]
    step = np.median(np.diff(points[-_TAIL:]))
    if gap <= reach / 2 or gap <= 4 * step:  # as the last of some bands or of some doses may be
        return False
    tail = np.sort(rest[rest > middle])[-_TAIL:] - middle
    heaviness = max(np.log(tail / tail[0]).mean(), _LIGHTEST_TAIL)
    return bool((reach / (reach + gap)) ** (rows / heaviness) < _UNLIKELY)


def _has_a_sign_of_its_own(sizes: list[float], rows: int, rest: Array) -> bool:
    """Return whether heaps at negative values of these sizes lie beside an amount or a scale.

    Real negative values would be spread out, and would go on from the others in the same steps.
    """
    if rows < _HEAP or rest.min() < 0:
        return False
    step = np.diff(np.unique(rest)).min()
    is_symmetric = sizes[0] == rest.max()  # as the scale -2, -1, 1, 2 is
    skips_values = rest.min() + sizes[-1] >= 2 * max(step, 1) and not is_symmetric
    return bool(skips_values or np.median(rest[rest > 0]) > 100 * sizes[0])


def likely_codes(values: Array) -> list[float]:
    """Return those of some finite numbers that may stand for no answer, though they may be near."""
    return [*_low_codes(values), *_high_codes(values)]


def _is_written_as_code(size: float) -> bool:
    """Return whether a positive number is one such as 9, 98, 777, 9999999 or 999.9."""
    if np.isclose(size, _OF_SOFTWARE, rtol=1e-7).any():
        return True
    if size.is_integer():
        return bool(re.fullmatch(r"[1-9]|9+[4-9]|9{3,}\d\d?|7+|8+|6{2,}|5{3,}", f"{size:.0f}"))
    decimal = f"{size:.7g}"  # single precision has no more digits
    if re.fullmatch(r"9+\.9[7-9]?", decimal):
        return True
    digits = decimal.replace(".", "")
    is_rounded_up = re.fullmatch(r"9{5,}\.9\d*", str(size))  # as 9999999.99 is, to seven digits
    return bool(is_rounded_up or re.fullmatch(r"9{3,}[78]?|7{4,}|8{4,}", digits))


def _candidates(values: Array, least: int) -> Iterator[tuple[list[float], Array]]:
    """Yield the largest value, then the two largest and so on, each time with the rest.

    It stops at a value that is below `least` or is not written as a code, or if the rest are one.
    """
    codes: list[float] = []
    rest = values
    while True:
        top = float(rest.max())
        if top < least or not _is_written_as_code(top):
            return
        codes = [*codes, top]
        rest = rest[rest < top]
        if len(rest) == 0 or np.ptp(rest) == 0:
            return
        yield codes, rest


def _high_codes(values: Array) -> list[float]:
    """Return the codes that stand apart above the other values."""
    found: list[float] = []
    for codes, rest in _candidates(values, least=7):
        highest, lowest = codes[0], codes[-1]
        rows = len(values) - len(rest)
        gap = lowest - rest.max()
        span = np.ptp(rest)
        digits = f"{highest:.7g}".replace(".", "") if highest % 1 else f"{highest:.0f}"
        if highest < 10:  # as on a scale from 1 to 5
            is_scale = np.array_equal(np.unique(rest), rest.min() + np.arange(span + 1))
            is_apart = gap > span or (gap > 1 and rows >= _HEAP)
            is_code = highest >= 8 and is_scale and is_apart
        elif gap > span and rest.min() < lowest / 2:
            # An outlier may be 77 or 96, but seldom twice or as 99.
            is_code = rows > 1 or set(digits) == {"9"} or len(digits) > 3
        else:
            is_heap = rows >= max(_HEAP, 3 * int(np.sum(rest == rest.max())))
            is_apart = gap > max(span / 10, 2) or len(digits) > 3
            is_year = highest < 100 and rest.min() > 60  # written with two digits
            is_code = digits.startswith(("99", "98")) and is_heap and is_apart and not is_year
        if is_code:
            found = codes
    return found


def _low_codes(values: Array) -> list[float]:
    """Return the negative codes that stand apart below the other values."""
    found: list[float] = []
    if values.min() >= 0:
        return found
    for sizes, negated_rest in _candidates(-values, least=1):
        rest = -negated_rest
        rows = len(values) - len(rest)
        gap = rest.min() + sizes[-1]
        if sizes[-1] >= 10:  # such as -99
            is_code = gap > np.ptp(rest) or rest.min() >= -9
        elif rest.min() < 0:  # such as -9, beside -1
            is_code = sizes[-1] >= 7 and gap >= 4 and rest.min() >= -4 and rows >= _HEAP
        else:  # a scale may run through zero, or skip it and be symmetric
            skips_values = gap >= 2 and sizes[0] != rest.max()
            is_amount = np.median(rest[rest > 0]) > 20 * sizes[0]
            is_code = skips_values or is_amount
        if is_code:
            found = [-size for size in sizes]
    return found
