"""Missing data: listwise deletion, and numeric codes for nonresponse such as 9999999 or -9.

Only the codebook can say whether a number is real, so no suspected code is ever dropped. One that
stands far from all the other values would dominate a mean, and is refused. A nearer one is warned
of. Nonresponse labels, such as "Refused", are in `labels`.
"""

import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from stmediation import spelling
from stmediation.arrays import Array
from stmediation.data import columns as cols
from stmediation.data.frame import Frame
from stmediation.data.labels import masking_advice, reads_as_number
from stmediation.errors import CodingError, LackingError, MediationError, check_choice, listing
from stmediation.warning import DroppedRowsWarning, MissingCodeWarning, warn

# Incomplete rows

_MANY = 0.1  # share of rows dropped, beyond which the complete cases may be unrepresentative


class MissingValues:
    """The pattern of missing values in some columns, for listwise deletion.

    `complete` has the positions of the complete cases, and `lost` is the number of the others. That
    number leaves out the rows that `unwanted` marks, which would be dropped anyway. Advice to
    recode a column is given only for the `predictors`.
    """

    def __init__(
        self,
        series: Sequence[pd.Series],
        option: str,
        predictors: Sequence[str],
        unwanted: Callable[[], Array] | None = None,
    ) -> None:
        self._predictors = predictors
        self._series = {str(column.name): column for column in series}
        incomplete = np.zeros(len(series[0]), dtype=bool)
        masks: dict[str, Array] = {}
        for column in series:
            mask = cols.is_missing(column)
            if mask.any():
                masks[str(column.name)] = mask | masks.get(str(column.name), False)
                incomplete |= mask
        self.complete = np.flatnonzero(~incomplete)

        self._wanted = ~unwanted() if masks and unwanted else np.ones_like(incomplete)
        self._masks = {}
        for name, mask in masks.items():
            if mask[self._wanted].any():
                self._masks[name] = mask[self._wanted]
        self._rows = int(self._wanted.sum())
        self.lost = int((incomplete & self._wanted).sum())
        self.counts = ", ".join(f"{mask.sum():,} in {name!r}" for name, mask in self._masks.items())

        if self.lost and option == "raise":
            raise MediationError(
                f"The data has missing values: {self.counts}. Fill them, or pass missing='drop'."
            )
        if self.lost and self.lost == self._rows:
            raise MediationError(
                f"No row is complete. Missing values: {self.counts}. Fill or leave out those "
                f"columns. {self._advice()}"
            )

    def _subgroup(self, mask: Array) -> str:
        """Return a clause for a skip pattern: a column missing at certain levels of another."""
        for name, series in self._series.items():
            if name in self._masks:
                continue
            codes, levels = cols.factorize(series[self._wanted])
            if len(levels) > 10:  # too many to be the indicator of a subgroup
                continue
            shares = np.bincount(codes, mask) / np.bincount(codes)
            always_missing = shares == 1
            elsewhere = mask[~always_missing[codes]].sum()
            if always_missing.any() and elsewhere < _MANY * mask.sum():
                where = listing(levels[k] for k in np.flatnonzero(always_missing))
                return f" (it is missing wherever {name!r} is {where})"
        return ""

    def _advice(self) -> str:
        """Return what to do about the column that is missing most often."""
        name = max(self._masks, key=lambda name: self._masks[name].sum())
        if name not in self._predictors:
            return f"Check that the rows with {name!r} are like those without it."
        return (
            f"If {name!r} is defined only for a subgroup{self._subgroup(self._masks[name])}, code "
            "it for the others as 0 or 'none', and make the subgroup's indicator its parent."
        )

    def warn_if_many(self) -> None:
        """Warn if a large share of the rows was dropped."""
        if self.lost > _MANY * self._rows:
            share = self.lost / self._rows
            most_first = sorted(self._masks, key=lambda name: -self._masks[name].sum())
            counts = [f"{self._masks[name].sum():,} in {name!r}" for name in most_first[:3]]
            if len(most_first) > 3:
                counts.append(f"and fewer in {len(most_first) - 3:,} more")
            warn(
                DroppedRowsWarning(
                    f"{self.lost:,} of {self._rows:,} rows ({share:.0%}) are dropped for missing "
                    f"values: {', '.join(counts)}. The effects are those of the rest.",
                    self._advice(),
                    variables=most_first,
                    rows=self.lost,
                    share=share,
                )
            )

    @contextmanager
    def explaining_errors(self) -> Iterator[None]:
        """Add listwise deletion, as a possible cause, to an error about the remaining rows."""
        try:
            yield
        except MediationError as error:
            negligible = 0 if isinstance(error, LackingError) else _MANY * self._rows
            if self.lost <= negligible or isinstance(error, CodingError):
                raise
            raise MediationError(
                f"{error} This may be because {self.lost:,} rows were dropped for missing values: "
                f"{self.counts}. {self._advice()}"
            ) from None


# Checking a column for missing-value codes


@dataclass(frozen=True)
class AsIs:
    """The columns that ``as_is=`` exempts from the checks for codes, however they are spelt."""

    names: tuple[str, ...] = ()

    def __contains__(self, name: object) -> bool:
        return bool(spelling.matching(name, self.names))


def read_as_is(given: Any, frame: Frame, others: Sequence[str]) -> AsIs:
    """Return what ``as_is=`` names: columns, or `others`, such as weights that are an array."""
    names = tuple(given) if isinstance(given, list | tuple | set | pd.Index) else (given,)
    known = list(dict.fromkeys([*frame.columns, *others]))
    for name in names:
        if not spelling.matching(name, known):
            check_choice("as_is", name, known)
    return AsIs(names)


def check_column(series: pd.Series, terms: str, is_in_frame: bool) -> None:
    """Refuse suspected codes that are far from a column's other values, and warn of nearer ones.

    `terms` is the code of the terms that use the column, which may handle the codes themselves.
    """
    name, values = str(series.name), _numbers_in(series)
    finite = values[np.isfinite(values)]
    if len(finite) == 0:
        return
    far = far_codes(finite)
    codes = sorted({*far, *likely_codes(finite)})
    rest = finite[~np.isin(finite, codes)] if codes else finite
    if not codes or _terms_handle_codes(terms, codes, rest):
        return

    is_code = np.isin(values, codes)
    shown = [f"{code:.10g}" for code in cols.as_decimals(np.array(codes), series.dtype)]
    problem = (
        f"{name!r} has {', '.join(shown)} in {is_code.sum():,} rows, and the others are from "
        f"{rest.min():.7g} to {rest.max():.7g}."
    )
    cells = [_tidied(cell) for cell in sorted(series[is_code].unique().tolist(), key=float)]
    mending = f"write {masking_advice(name, cells)}" if is_in_frame else "replace it with NaN"
    remedy = f"If it is a code for no answer, {mending}. If it is real, pass as_is=[{name!r}]."
    if far:
        raise MediationError(f"{problem} {remedy}")
    problem += " That is taken as a number."
    warn(MissingCodeWarning(problem, remedy, variables=[name], codes=tuple(cells)))


def _tidied(cell: object) -> object:
    return int(cell) if isinstance(cell, float) and cell.is_integer() and abs(cell) < 1e15 else cell


def _terms_handle_codes(terms: str, codes: Sequence[float], rest: Array) -> bool:
    """Return whether a column's terms handle its codes, as x.replace(99, 0) or I(x > 90) do."""
    number = r"(?<![\w.])-?\d+\.?\d*"
    named = [float(text) for text in re.findall(number, terms)]
    bounds = [float(text) for text in re.findall(rf"[<>]=? ?({number})", terms)]
    is_handled = (
        any(rest.max() < bound <= code or code <= bound < rest.min() for bound in bounds)
        or np.isclose(named, code).any()
        for code in codes
    )
    return all(is_handled)


def _numbers_in(series: pd.Series) -> Array:
    """Return the numbers in a column of any type. They are all missing if it holds labels."""
    if cols.holds_numbers(series):
        return series.to_numpy(dtype=float, na_value=np.nan)
    values = np.full(len(series), np.nan)
    if series.dtype.kind not in "mM":
        present = ~cols.is_missing(series)
        codes, levels = cols.factorize(series[present])
        if all(map(reads_as_number, levels)):
            values[present] = np.array([float(level) for level in levels])[codes]
    return values


# Telling a code from an outlier

_HEAP = 5  # rows at one value: so many ties are unlikely in a sparse tail
_TAIL = 10  # upper order statistics, from which the tail index is estimated
_LIGHTEST_TAIL = 0.25  # a floor on Hill's estimate, even for bounded ages or scores
_UNLIKELY = 0.01  # the tail probability below which a value is no outlier
# What software writes for a missing value: its types' limits, the fills of netCDF and well logs,
# and eight nines or more once single precision has rounded them.
_FILL_VALUES = np.array(
    [2**15 - 1, 2**15, 2**31, 3.4028235e38, 9.96921e36, 1e20, 1e30, 999.25, 1e8, 1e9, 1e10]
)


def far_codes(values: Array) -> list[float]:
    """Return the finite values that look like missing-value codes, and are far from the rest."""
    high: list[float] = []
    for codes, rest in _candidates(values, least=7):
        if _is_far_above(codes, len(values) - len(rest), rest):
            high = codes
    low: list[float] = []
    values = values[values < min(high)] if high else values
    for sizes, negated_rest in _candidates(-values, least=1):
        rows = len(values) - len(negated_rest)
        is_far = sizes[-1] >= 7 and _is_beyond_the_tail(sizes[-1], rows, negated_rest)
        if is_far or _are_negative_codes(sizes, rows, -negated_rest):
            low = [-size for size in sizes]
    return [*low, *high]


def _is_far_above(codes: list[float], rows: int, rest: Array) -> bool:
    """Return whether `codes`, in descending order and in so many `rows`, are far above the rest."""
    if codes[0] >= 10:
        return codes[-1] >= 10 and _is_beyond_the_tail(codes[-1], rows, rest)
    if (rest % 1 != 0).any():
        return rows > 1 and _is_beyond_the_tail(codes[-1], rows, rest)
    # Among integers one digit is a code only above a rating scale, not in a count's sparse tail.
    points, counts = np.unique(rest, return_counts=True)
    is_scale = points[0] <= 1 and (np.diff(points) == 1).all()
    if not is_scale or codes[-1] - points[-1] < 3:
        return False
    ends_sharply = counts[-1] >= max(len(rest) / 50, _HEAP)
    if codes[0] == 9:
        return bool(ends_sharply or rows >= max(_HEAP, counts[-1] / 2))
    return bool(ends_sharply and _HEAP <= rows < len(rest) / 4)  # a common 8 is an arm of a trial


def _is_beyond_the_tail(code: float, rows: int, rest: Array) -> bool:
    """Return whether a value in so many `rows` is too extreme to be an outlier or a top code.

    Either of those would continue the tail of the other values. Measured from the median of their
    distinct values, let the largest be at x and the code at c. In a Pareto tail of index 1 / g, a
    value beyond x is also beyond c with the probability (x / c) ** (1 / g). Hill (1975) estimates
    g.
    """
    points = np.unique(rest)
    middle = np.median(points)
    reach = points[-1] - middle
    gap = code - points[-1]
    step = np.median(np.diff(points[-_TAIL:]))
    if gap <= reach / 2 or gap <= 4 * step:  # a gap that the top band or dose may well have
        return False
    tail = np.sort(rest[rest > middle])[-_TAIL:] - middle
    hill_estimate = max(np.log(tail / tail[0]).mean(), _LIGHTEST_TAIL)
    return bool((reach / (reach + gap)) ** (rows / hill_estimate) < _UNLIKELY)


def _are_negative_codes(sizes: list[float], rows: int, rest: Array) -> bool:
    """Return whether heaps at minus these `sizes` are codes beside a nonnegative variable.

    Real negative values would be spread out, and would go on from the others in the same steps.
    """
    if rows < _HEAP or rest.min() < 0:
        return False
    step = np.diff(np.unique(rest)).min()
    is_symmetric = sizes[0] == rest.max()  # as the scale -2, -1, 1, 2 is
    skips_values = rest.min() + sizes[-1] >= 2 * max(step, 1) and not is_symmetric
    return bool(skips_values or np.median(rest[rest > 0]) > 100 * sizes[0])


def likely_codes(values: Array) -> list[float]:
    """Return the finite values that may be missing-value codes, even if they are near the rest."""
    return [*_low_codes(values), *_high_codes(values)]


def _is_written_as_code(size: float) -> bool:
    """Return whether a positive number is one such as 9, 98, 777, 9999999 or 999.9."""
    if np.isclose(size, _FILL_VALUES, rtol=1e-7).any():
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

    It stops at a value that is below `least` or does not look like a code, or if the rest are
    constant.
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
