"""When each unit adopts the treatment.

A row's *time* is its period's position among the periods, and its *cohort* is the time at which its
unit is first treated. They are found in three steps:

1. `Indicator` evaluates the expression inside ``staggered()``.
2. `Timing` orders the periods, finds the cohorts, and checks that no treatment switches off.
3. `Adoption` keeps the result for the sample's rows, which is all that the models need.
"""

import ast
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from stmediation.arrays import Array, Columns, distinct
from stmediation.data import columns as cols
from stmediation.data.expressions import Expressions
from stmediation.data.model_matrix import Block, independent
from stmediation.data.periods import may_be_swapped, on_calendar, read_periods, steps_of
from stmediation.data.sample import lies_within
from stmediation.data.treatment import Assignment, group_of
from stmediation.data.variables import Variable
from stmediation.errors import MediationError, listing
from stmediation.formula.specification import Specification
from stmediation.formula.syntax import aliases
from stmediation.identification.groups import read_groups

NEVER = np.iinfo(np.int32).max  # the cohort of a unit that is not seen to adopt


def cohorts(unit: Array, time: Array, treated: Array) -> Array:
    """Return, for each row, the first time at which its unit is treated, or NEVER."""
    first = np.full(unit.max() + 1, NEVER)
    np.minimum.at(first, unit[treated], time[treated])
    return np.asarray(first[unit])


def switched_off(unit: Array, time: Array, treated: Array) -> Array:
    """Return which rows follow their unit's adoption, in a period when it has no treated row."""
    unit_period = distinct([unit, time], len(unit))[1]
    is_on = np.bincount(unit_period, treated)[unit_period] > 0  # a unit may have many rows
    return np.asarray(~is_on & (time >= cohorts(unit, time, treated)))


def times_of(unit: Array, period: Array, treated: Array, places: Array | None) -> Array:
    """Return each row's time, with the periods ordered by their `places` on the calendar.

    If those are unknown, the periods keep the order of their codes, provided that no unit then
    switches off. Otherwise they are ordered by their share of treated rows, which rises with time.
    """
    if places is None:
        if not switched_off(unit, period, treated).any():
            return period
        places = np.bincount(period, treated) / np.bincount(period).clip(min=1)
    return np.asarray(np.argsort(np.argsort(places, kind="stable"))[period])


# 1. The indicator


class Indicator:
    """The expression inside ``staggered()``, evaluated on the user's frame.

    It may compare the period with each unit's date of adoption, as ``year >= first`` does. A blank
    date then means never, as in Stata's did_imputation. `undated` has the aliases of the columns
    with such blanks.
    """

    def __init__(self, spec: Specification, expressions: Expressions) -> None:
        self._spec, self._expressions = spec, expressions
        formula = spec.formula
        self.name = spec.decode(formula.treatment)
        self._unit = [formula.code_of(alias) for alias in formula.fixed[0]]
        self._period = formula.code_of(formula.fixed[1][0])

        comparisons = [
            node
            for node in ast.walk(_with_operators(formula.treatment))
            if isinstance(node, ast.Compare) and not isinstance(node.ops[0], ast.Eq | ast.NotEq)
        ]
        self._dating = next(filter(self._date_in, comparisons), None)
        self.undated = []
        for comparison in comparisons:
            compared = aliases(ast.unparse(comparison))
            for alias in compared:
                if self._is_blank_for_never(alias, beside_others=len(compared) > 1):
                    self.undated.append(alias)

    def _date_in(self, comparison: ast.Compare) -> str | None:
        """Return the date's alias, if the comparison is period >= date or date <= period."""
        sides = [ast.unparse(comparison.left), ast.unparse(comparison.comparators[0])]
        period, date = sides[::-1] if isinstance(comparison.ops[0], ast.LtE) else sides
        is_inclusive = isinstance(comparison.ops[0], ast.GtE | ast.LtE)
        return date if is_inclusive and period == self._period and aliases(date) == [date] else None

    def _is_blank_for_never(self, alias: str, *, beside_others: bool) -> bool:
        """Return whether a column has blanks, and is a date of adoption or the time since one.

        A date is constant within units, and is compared with another column (`beside_others`). A
        time since adoption is compared with a number, and the period less that time is constant.
        """
        column = self._expressions.column(alias)
        if alias in aliases(*self._unit, self._period) or not cols.is_missing(column).any():
            return False
        rows = _complete([column, *self._expressions.required([*self._unit, self._period])])
        if not len(rows):
            return False
        date = column.take(rows)
        if not beside_others:  # as in since >= 0. Unlike an age, it has negative values.
            period, _, places = self.periods(rows)
            if places is None or not cols.holds_numbers(date) or date.min() >= 0:
                return False
            date = places[period] - date
        return lies_within(self.units(rows)[0], cols.factorize(date)[0])

    def units(self, rows: Array) -> tuple[Array, pd.DataFrame]:
        """Return some rows' units as codes, and the columns that those are made of."""
        decode, values = self._spec.decode, self._expressions.values
        table = pd.DataFrame({decode(code): values(code, rows).array for code in self._unit})
        return distinct((cols.factorize(table[name])[0] for name in table), len(rows))[1], table

    def periods(self, rows: Array) -> tuple[Array, list[Any], Array | None]:
        """Return some rows' periods as codes, their labels, and any places on the calendar."""
        return read_periods(self._expressions.values(self._period, rows))

    @property
    def period_name(self) -> str:
        """The period's column, as it was written."""
        return self._spec.decode(self._period)

    @property
    def required(self) -> list[pd.Series]:
        """The columns without which a row has no unit, period or treatment."""
        may_be_blank = [self._expressions.column(alias).name for alias in self.undated]
        own = self._expressions.required([self._spec.formula.treatment])
        needed = [column for column in own if column.name not in may_be_blank]
        return [*needed, *self._expressions.required([*self._unit, self._period])]

    def is_dated(self, rows: Array) -> Array:
        """Return which of these rows have no blank date."""
        blank = [cols.is_missing(self._expressions.column(alias))[rows] for alias in self.undated]
        return np.asarray(~np.any([np.zeros(len(rows)), *blank], axis=0))

    def dates(self, rows: Array) -> pd.Series | None:
        """Return some rows' dates of adoption, if the period is compared with one."""
        alias = self._dating and self._date_in(self._dating)
        return self._expressions.column(alias).take(rows) if alias else None

    def assignment(self, rows: Array, control: Any, treated: Any) -> Assignment:
        """Return each row's group. More than two levels are refused, unless two are named."""
        series, name = self._values(rows[self.is_dated(rows)]), self.name
        levels = cols.factorize(series)[1]
        if np.ndim(treated) or (len(levels) > 2 and treated is None):
            raise MediationError(
                f"staggered({name}) needs one untreated level and one treated, but has "
                f"{listing(levels)}. If those are dates of adoption, with 0 or a blank for never, "
                f"write staggered(({name} > 0) & ({self.period_name} >= {name})). If they are "
                f"parts of a period, write staggered({name} > 0)."
            )
        dated = read_groups(series, name, control, treated)
        return Assignment(dated.levels, dated.pairs, self.groups(rows, dated.levels))

    def groups(self, rows: Array, levels: tuple[Any, ...]) -> Array:
        """Return each row's position among the `levels`, or -1. A blank date gives the control."""
        dated = self.is_dated(rows)
        group = np.zeros(len(rows), dtype=np.intp)
        group[dated] = group_of(self._values(rows[dated]), levels)
        return group

    def _values(self, rows: Array) -> pd.Series:
        """Return the indicator in rows that have a date. Dates in text are compared as dates."""
        code, dates = self._spec.formula.treatment, self.dates(rows)
        if dates is None or not len(rows):
            return self._expressions.values(code, rows)
        period, labels, _ = self.periods(rows)
        date, date_labels = cols.factorize(dates)
        every_label = [*labels, *date_labels]
        is_text = all(isinstance(label, str) for label in every_label)
        places = on_calendar(every_label) if is_text else None
        assert self._dating is not None
        if places is not None and _is_whole(self._dating, code):
            return pd.Series(places[period] >= places[len(labels) + date])

        is_categorical = isinstance(dates.dtype, pd.CategoricalDtype)
        own = on_calendar(sorted(labels)) if is_text and not is_categorical else None
        if own is not None and (np.diff(own) < 0).any():
            raise MediationError(
                f"staggered({self.name}) would compare text alphabetically, which is not the order "
                f"of {listing(sorted(labels), 3)}. Write the comparison alone, "
                f"staggered({self.period_name} >= {dates.name}), with dates that are spelt as the "
                "periods are, and a blank for never."
            )
        return self._expressions.values(code, rows)


def _complete(columns: list[pd.Series]) -> Array:
    """Return the positions of the rows that have a value in all these columns."""
    return np.flatnonzero(~np.any([cols.is_missing(column) for column in columns], axis=0))


_OPERATORS: dict[str, ast.cmpop] = {
    **{"ge": ast.GtE(), "gt": ast.Gt(), "le": ast.LtE(), "lt": ast.Lt()},
    **{"greater_equal": ast.GtE(), "greater": ast.Gt(), "less_equal": ast.LtE(), "less": ast.Lt()},
}


class _AsOperators(ast.NodeTransformer):
    """Rewrites x.ge(y), np.greater_equal(x, y) and x.between(y, z) as comparisons."""

    def visit_Call(self, node: ast.Call) -> ast.expr:
        self.generic_visit(node)
        if not isinstance(node.func, ast.Attribute):
            return node
        name, owner = node.func.attr, node.func.value
        left, *others = (
            node.args if ast.unparse(owner) == "np" and node.args else [owner, *node.args]
        )
        if name == "between" and len(others) == 2:
            ends = zip((ast.GtE(), ast.LtE()), others, strict=True)
            from_low, to_high = (ast.Compare(left, [operator], [end]) for operator, end in ends)
            return ast.BinOp(from_low, ast.BitAnd(), to_high)
        if name in _OPERATORS and len(others) == 1:
            return ast.Compare(left, [_OPERATORS[name]], others)
        return node


def _with_operators(code: str) -> ast.AST:
    """Return the code's syntax tree, with every comparison written as an operator."""
    tree: ast.AST = _AsOperators().visit(ast.parse(code.strip(), mode="eval"))
    return tree


def _is_whole(comparison: ast.Compare, code: str) -> bool:
    """Return whether the code consists of this comparison alone."""
    text = ast.unparse(comparison)
    return ast.unparse(_with_operators(code)) in (text, f"I({text})")


# 2. The timing of the frame's rows


@dataclass(frozen=True)
class Timing:
    """The `time` and the `cohort` of each row of the frame.

    `since` is the event time: the calendar's steps since the unit adopted, or zero if it never
    does. It is None if the periods have no known order.
    """

    time: Array
    cohort: Array
    since: Array | None

    @classmethod
    def read(cls, indicator: Indicator, assignment: Assignment) -> Self:
        """Return the timing, once it is checked that no unit's treatment switches off.

        A row that lacks only its outcome or a mediator still shows when its unit adopted.
        """
        required = indicator.required
        rows = _complete(required)
        group = indicator.groups(rows, assignment.levels)
        rows, treated = rows[group >= 0], group[group >= 0] == 1

        unit, units = indicator.units(rows)
        period, labels, places = indicator.periods(rows)
        # If the unit and the period may be swapped, no order is guessed. Units that were sorted by
        # their share of treated rows would pass for periods, and the mistake would go unseen.
        if places is None and may_be_swapped(units.drop_duplicates().to_numpy().tolist(), labels):
            time = period
        else:
            time = times_of(unit, period, treated, places)
        if (off := switched_off(unit, time, treated)).any():
            raise _switches_off(indicator, rows, time, treated, off)
        cohort = cohorts(unit, time, treated)

        by_position = np.full((3, len(required[0])), NEVER, dtype=np.int64)
        by_position[0, rows], by_position[1, rows] = time, cohort
        if places is None:
            return cls(by_position[0], by_position[1], None)

        steps, adopts = steps_of(np.sort(places)), cohort != NEVER
        start = steps[np.where(adopts, cohort, time)]
        if (dates := indicator.dates(rows)) is not None:
            _check_zero_dates(indicator, dates, treated, labels)
            in_order = [labels[k] for k in np.argsort(places)]
            start = _dated_starts(dates, unit, steps[time], start, adopts, in_order, steps)
        by_position[1, rows[adopts]] = steps.searchsorted(start[adopts])
        by_position[2, rows] = steps[time] - start
        return cls(*by_position)


# A date within this fraction of a step after a period counts as that period: months are uneven.
_SAME_PERIOD = 0.1


def _dated_starts(
    dates: pd.Series,
    unit: Array,
    step: Array,
    start: Array,
    adopts: Array,
    periods: list[Any],
    steps: Array,
) -> Array:
    """Return the calendar's step at which each row's unit adopts, according to its date.

    `start` has the step at which the unit is first seen treated, which may be too late if it was
    not observed in the step before. The `periods` are in order, and are at these `steps`.
    """
    last_untreated = np.full(unit.max() + 1, -1)
    np.maximum.at(last_untreated, unit[step < start], step[step < start])
    earliest = last_untreated[unit] + 1
    unsure = adopts & (earliest > 0) & (earliest < start)
    date, labels = cols.factorize(dates[unsure])
    if not unsure.any() or date.min() < 0 or not lies_within(unit[unsure], date):
        return start
    places = on_calendar([*periods, *labels])
    if places is None:
        return start

    between = np.interp(places[len(periods) :], places[: len(periods)], steps)
    dated = start.copy()
    dated[unsure] = np.ceil(between - _SAME_PERIOD)[date].clip(earliest[unsure], start[unsure])
    return dated


def _check_zero_dates(
    indicator: Indicator, dates: pd.Series, treated: Array, periods: list[Any]
) -> None:
    """Refuse a date of zero that makes units always treated. In R's did it means never."""
    if not cols.holds_numbers(dates) or not cols.holds_numbers(pd.Series(periods)):
        return
    is_zero = dates.to_numpy(dtype=float, na_value=np.nan) <= 0
    if min(periods) > 1 and (is_zero & treated).any():
        date, period = dates.name, indicator.period_name
        raise MediationError(
            f"Some units have {date} = {dates.min():g}, so staggered({indicator.name}) takes them "
            f"as always treated. If that means never, write staggered(({date} > 0) & ({period} >= "
            f"{date})). If they were always treated, drop them."
        )


def _switches_off(
    indicator: Indicator, rows: Array, time: Array, treated: Array, off: Array
) -> MediationError:
    """Return the error for a treatment that is `off` again in some of these rows."""
    (unit, units), (period, labels, places) = indicator.units(rows), indicator.periods(rows)
    later = np.flatnonzero(off)[np.lexsort((time[off], unit[off]))[0]]
    earlier = np.argmin(np.where(treated & (unit == unit[later]), time, NEVER))
    who = ", ".join(f"{name} = {listing([units[name].iloc[later]])}" for name in units)
    name = indicator.period_name
    on, off_again = (listing([labels[period[row]]]) for row in (earlier, later))
    order = ""
    if places is None:
        order = f"The order of {name!r} is a guess: make it numbers or an ordered Categorical. "
    return MediationError(
        f"The treatment {indicator.name!r} switches off: {who} is treated at {name} = {on} and "
        f"untreated at {name} = {off_again}. staggered() is for a treatment that stays on. {order}"
        "Check that the unit is the first fixed effect and the period the second, and that "
        "control= is the untreated level. Or drop each unit's rows from its repeal on."
    )


# 3. The timing of the sample's rows


@dataclass(frozen=True)
class Adoption:
    """The timing of the sample's rows, and the strata between which the effects may differ.

    Every row is a cell of its own, and the variable `observation` is its number. So a law that is
    given some rows' columns can look up their strata and their own effects.
    """

    unit: int  # the index of the units' fixed effect among the variables
    observation: int  # that of the rows' numbers
    time: Array  # (rows,), as are all below
    cohort: Array  # the time of its unit's adoption, or NEVER
    adopts: Array  # whether its unit ever does
    since: Array | None  # the event time, if the periods have a known order
    treated: Array
    subgroup: Array  # its number, if effects are wanted by subgroup, and else zero

    def rows_of(self, columns: Columns) -> Array:
        """Return the positions in the sample of the rows that have these columns."""
        return columns[self.observation].astype(np.intp)

    @property
    def in_part(self) -> bool:
        """Whether some units are groups, of which some rows stay untreated after adoption."""
        return bool((~self.treated & (self.time >= self.cohort)).any())

    @cached_property
    def cohort_period(self) -> Array:
        """A code for each row's cohort and period, which treated and untreated rows never share."""
        keys = [self.cohort, self.time, 1 * self.treated]
        if self.since is not None:  # units may have adopted at different steps of one gap
            keys.append(self.since)
        return distinct(keys, len(self.time))[1]

    @cached_property
    def stratum(self) -> Array:
        """A code for each row's cohort, period and subgroup."""
        return distinct([self.cohort_period, self.subgroup], len(self.time))[1]


class UnitTraits(Block):
    """Mundlak terms, which replace the effects of units with few rows in a nonlinear model.

    They are the unit's cohort, any subgroup that it stays in, its first and last times, and its
    number of rows (Wooldridge, 2019 and 2023). In a linear model of a balanced panel they give the
    same estimates as the units' fixed effects.
    """

    def __init__(self, adoption: Adoption, unit_of_row: Array) -> None:
        unit = unit_of_row.astype(np.intp)
        order = np.lexsort((adoption.time, unit))
        rows = np.bincount(unit)
        first, last = order[rows.cumsum() - rows], order[rows.cumsum() - 1]
        stays = (adoption.subgroup == adoption.subgroup[first][unit]).all()
        cohort = distinct([adoption.cohort[first], adoption.subgroup[first] * stays], len(first))[1]
        in_cohort = np.equal.outer(cohort, np.unique(cohort))
        table = np.column_stack([in_cohort, adoption.time[first], adoption.time[last], 1.0 * rows])
        self._table = table[:, independent(table)]  # (units, traits)
        self.inputs = (adoption.unit,)
        self.width = self._table.shape[1]

    def matrix(self, columns: Columns) -> Array:
        return self._table.take(columns[self.inputs[0]].astype(np.intp), axis=0)

    def names(self, variables: Sequence[Variable]) -> list[str]:
        return [f"{self.describe(variables)}[{k + 1}]" for k in range(self.width)]

    def describe(self, variables: Sequence[Variable]) -> str:
        return f"cohort({variables[self.inputs[0]].name})"
