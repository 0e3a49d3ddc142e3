"""Placing a panel's periods on the calendar, from numbers, dates or text.

A period's *place* is its calendar time, in any unit. Its *step* is its time index: the number of
intervals since the first period, in the data's own frequency, which may be a month, a year, or two
years in a biennial survey. A period that the data lack still takes its step.
"""

import datetime
import numbers
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from stmediation.arrays import Array
from stmediation.data import columns as cols
from stmediation.data.labels import PLAIN_NUMBER, is_sorted_as_text

_YEARS = 1500, 2200  # a number beyond these is not taken for a year
_YEAR = re.compile(r"(?<!\d)(19|20)\d\d")
_SHORTEST_MONTH = 28 * 86_400  # seconds
_SEASON = 3  # months, by which a yearly survey's date may vary
_WEEK = 7  # intervals of at least so many units may be uneven, as months are in days
_UNEVEN = 0.2  # by this share of the interval: a week that a holiday moves by a day is a week
# After every separator has become a space, and every month's name its first three letters.
_DATE_FORMATS = (
    *("%Y %m %d", "%m %d %Y", "%d %m %Y", "%m %d %y", "%d %m %y"),
    *("%d %b %Y", "%b %d %Y", "%Y %b %d", "%d %b %y", "%b %Y", "%Y %b", "%b %y", "%y %b", "%b"),
)


def read_periods(series: pd.Series) -> tuple[Array, list[Any], Array | None]:
    """Return each row's code, the periods that occur, and their places if those are known."""
    codes, labels = cols.factorize(series)
    places = distinct_places(labels)
    if not isinstance(series.dtype, pd.CategoricalDtype):
        return codes, labels, places

    # Categories in alphabetical order were put so by pandas. Any other order is the user's own.
    is_chosen, is_ordered = not is_sorted_as_text(labels), bool(series.dtype.ordered)
    if places is None:
        follows_categories = is_chosen or is_ordered
    else:
        follows_categories = is_chosen and is_ordered and bool((np.diff(places) < 0).any())
    if follows_categories:
        places = series.dtype.categories.get_indexer(pd.Index(labels))
    return codes, labels, places


def distinct_places(labels: Sequence[Any]) -> Array | None:
    """Return some periods' places, or None if those are unknown or two labels share one."""
    places = on_calendar(labels)
    return places if places is not None and len(np.unique(places)) == len(labels) else None


def on_calendar(labels: Sequence[Any]) -> Array | None:
    """Return the place of each label, or None if they are not all times of one kind."""

    def are(kind: Any) -> bool:
        return all(isinstance(label, kind) for label in labels)

    if are(numbers.Real):
        return _of_numbers(np.array(labels, dtype=float))
    if are(pd.Period):
        return np.array([label.ordinal for label in labels])
    if are(datetime.date):
        return _of_dates(pd.DatetimeIndex(list(labels)))
    if are(datetime.timedelta):
        return np.array([label.total_seconds() for label in labels])
    if are(str):
        return _of_text([label.strip().lower() for label in labels])
    return None


def may_be_swapped(units: Sequence[Any], periods: Sequence[Any]) -> bool:
    """Return whether the unit and the period may have been swapped, if the periods have no order.

    That is suspected if the units are the fewer, or if each unit's label has a year in it.
    """
    return len(units) < len(periods) or all(_YEAR.search(str(label)) for label in units)


def steps_of(places: Array) -> Array:
    """Return the step of each of these places, which are distinct and in rising order."""
    gaps = np.diff(places).astype(float)
    if not len(gaps):
        return np.zeros(1, dtype=np.int64)
    if (gaps != gaps.round()).any():  # sixtieths hold the halves, thirds and quarters of a gap
        gaps = (60 * gaps / gaps.min()).round()

    usual = gaps[gaps < 1.5 * gaps.min()].mean()  # of the gaps that skip no period
    intervals = gaps / usual
    if round(usual) < _WEEK or np.abs(intervals - intervals.round()).max() > _UNEVEN:
        intervals = gaps / np.gcd.reduce(gaps.astype(np.int64))
    return np.append(0, intervals.round().cumsum()).astype(np.int64)


def _are_years(values: Array) -> bool:
    return bool(_YEARS[0] <= values.min() and values.max() <= _YEARS[1])


def _of_numbers(values: Array) -> Array:
    """Return the places of numbers: themselves, unless their digits are a year and a part of it.

    Such are 20191231, 201912 and 2019.12, and for a quarter 20194 and 2019.4.
    """
    are_whole = np.array_equal(values, values.round())
    if are_whole and _are_years(values // 10_000):
        dates = pd.to_datetime([f"{x:.0f}" for x in values], format="%Y%m%d", errors="coerce")
        return values if dates.hasnans else _of_dates(dates)
    for base, most_parts in ((10, 4), (100, 53 if are_whole else 12)):
        digits = values if are_whole else values * base
        year, part = np.divmod(digits.round(), base)
        # Single precision holds 2019.12 only to within a fiftieth of its last digit.
        if not _are_years(year) or np.abs(digits - digits.round()).max() > 0.02:
            continue
        if _run_into_next(year, part):
            return np.asarray(year)
        if part.min() >= 1 and part.max() <= most_parts:
            return _of_parts(year, part)
    return values


def _run_into_next(year: Array, part: Array) -> bool:
    """Whether these are school or fiscal years, such as 2010-11."""
    return bool((part == (year + 1) % 100).all())


def _of_parts(year: Array, part: Array, in_a_year: int | None = None) -> Array:
    """The places of halves, quarters, months or weeks: by default, the coarsest that fits."""
    in_a_year = in_a_year or next((count for count in (2, 4, 12) if part.max() <= count), 52)
    long_years_before = np.searchsorted(np.unique(year[part == 53]), year)
    return np.asarray(in_a_year * year + part + long_years_before)


def _of_dates(dates: pd.DatetimeIndex) -> Array:
    """Years if the dates are of one season, months if they are months apart, and else seconds."""
    local = dates.tz_localize(None)  # a change of the clocks does not lengthen a day
    seconds = (local - local.min()).total_seconds().to_numpy()
    months = (12 * local.year + local.month).to_numpy()
    gaps = np.diff(np.unique(seconds))
    if len(np.unique(months)) <= len(gaps) or (gaps < _SHORTEST_MONTH).any():
        return np.asarray(seconds)
    years = local.year.to_numpy()
    is_yearly = len(np.unique(years)) > len(gaps) and np.ptp(local.month.to_numpy()) <= _SEASON
    return np.asarray(years if is_yearly else months)


def _of_text(texts: list[str]) -> Array | None:
    if all(PLAIN_NUMBER.fullmatch(text) for text in texts):
        return _of_numbers(np.array(texts, dtype=float))
    if all(re.fullmatch("[a-z]", text) for text in texts):
        return np.array([ord(text) for text in texts])

    pattern, *other_patterns = {re.sub("[0-9]+", "#", text) for text in texts}
    if other_patterns or pattern.count("#") not in (1, 2):
        return _of_written_dates(texts)
    figures = np.array([re.findall("[0-9]+", text) for text in texts], dtype=float).T
    if len(figures) == 1:
        return _of_one_figure(pattern, figures[0])

    year, part = figures if _are_years(figures[0]) else figures[::-1]
    if not _are_years(year):
        return None
    if re.search(r"(?<![a-z])(m|month)(?![a-z])", pattern):
        return _of_parts(year, part, 12)
    if re.search(r"(?<![a-z])(q|qtr|quarter)(?![a-z])", pattern):
        return _of_parts(year, part, 4)
    if _run_into_next(year, part) or part.max() > 53:  # a span of years, such as 1990-1994
        return np.asarray(year)
    return _of_parts(year, part)


def _of_one_figure(pattern: str, figures: Array) -> Array:
    """The places of texts such as wave10, FY2019, FY99 or Q12019, whose figures these are."""
    for base in (10_000, 100):  # a quarter before its year
        quarter, year = np.divmod(figures, base)
        if re.search(r"(?<![a-z])q ?#", pattern) and np.isin(quarter, [1, 2, 3, 4]).all():
            return _of_parts(_in_one_century(year), quarter, 4)
    return _of_numbers(_in_one_century(figures))


def _in_one_century(figures: Array) -> Array:
    """Years of two digits that pass from 99 to 00 are put in order. Other figures are kept."""
    straddle_2000 = figures.max() <= 99 and np.diff(np.unique(figures)).max(initial=0) > 50
    if straddle_2000 and figures.max() >= 90 and figures.min() <= 9:
        return np.where(figures < 50, figures + 100, figures)
    return figures


def _of_written_dates(texts: list[str]) -> Array | None:
    """The places of dates in text, under the format that reads all with the fewest gaps.

    So among the firsts of other months 1/2/2019 is the first of February, whether the day or the
    month is written first.
    """
    spaced = [" ".join(re.findall("[0-9]+|(?<![a-z])[a-z]{1,3}", text)) for text in texts]
    readings = [pd.to_datetime(spaced, format=each, errors="coerce") for each in _DATE_FORMATS]
    in_capitals = [text.upper() for text in texts]
    readings.append(pd.to_datetime(in_capitals, format="ISO8601", errors="coerce", utc=True))
    found = [_of_dates(dates) for dates in readings if not dates.hasnans]
    return min(found, key=lambda places: steps_of(np.unique(places))[-1], default=None)
