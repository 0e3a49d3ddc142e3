"""Reading the treatment: its groups, or its doses, and the pairs of them that are compared."""

import numbers
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from stmediation import spelling
from stmediation.arrays import Array
from stmediation.data import label_order, value_labels
from stmediation.data.columns import as_numbers, factorize, finite, precision
from stmediation.data.label_spellings import check_case
from stmediation.data.missing_codes import is_no_answer, masking_advice, warn_of_no_answers
from stmediation.data.treatment import OBSERVED, Arms, Dose, Level, Pair, Shifted, Treatment
from stmediation.errors import CodingError, LackingError, MediationError, listing, suggestion
from stmediation.warning.kinds import CodingWarning
from stmediation.warning.raising import warn

MAX_ARMS = 100  # with the control: twice the states of the USA, or the arms of a megastudy
MAX_DOSES = 250  # a smooth curve takes about 100


@dataclass(frozen=True)
class Assignment:
    """The treatment of each row. `group` is its position among the `levels`, or -1 for none."""

    levels: tuple[Level, ...]  # the control first
    pairs: tuple[Pair, ...]
    group: Array
    dose: Array | None = None
    precision: Any = float  # the type of floats in which the data have the dose

    @property
    def masks(self) -> list[Array]:
        """For each level, which rows have it."""
        return [self.group == k for k in range(len(self.levels))]

    def of_rows(self, rows: Array) -> Self:
        """Return the assignment of some of the rows."""
        dose = None if self.dose is None else self.dose[rows]
        return replace(self, group=self.group[rows], dose=dose)

    def treatment(self, name: str, index: int) -> Treatment:
        """Return the treatment of this name, which is the variable of this index."""
        levels = list(self.levels)
        for pair in self.pairs:
            levels += pair.levels
        kind = Arms if self.dose is None else Dose
        each_once = tuple(dict.fromkeys(levels))
        return kind(name, index, self.levels, each_once, self.pairs, self.precision)


def _is_list(value: Any) -> bool:
    return isinstance(value, Sequence | np.ndarray | pd.Index | pd.Series) and np.ndim(value) == 1


def _as_list(treated: Any) -> list[Any]:
    if treated is None:
        return []
    return list(treated) if _is_list(treated) else [treated]


def _pairs(control: Level, treated: Sequence[Level], *, named: bool) -> tuple[Pair, ...]:
    if control in treated:
        raise MediationError(f"control and treated are both {control!r}. Name different levels.")
    if not treated or len(set(treated)) < len(treated):
        raise MediationError(f"treated={treated!r} must name one level or more, each once.")
    return tuple(Pair(control, level, named) for level in treated)


def read_groups(series: pd.Series, name: str, control: Any, treated: Any) -> Assignment:
    """Return the assignment of complete rows to the arms that `control` and `treated` name."""
    levels = factorize(series)[1]
    _check_levels(levels, name)
    if control is None or treated is None:
        _check_not_continuous(series, levels, name, control)
    wanted = _as_list(treated)
    arm_count = len(levels) if treated is None else len(wanted) + 1
    if arm_count > MAX_ARMS:
        raise MediationError(
            f"The treatment {name!r} has {arm_count:,} levels to compare, such as "
            f"{listing(levels[:3])}, and the limit is {MAX_ARMS}. Check that it is not an "
            "identifier. Merge levels, or name a few with control= and treated=."
        )

    arms = [levels[find_level(each, levels, "treated", name)] for each in wanted]
    if control is None:
        control = _default_control(levels, arms, name)
        if treated is None:
            _check_default_control(series, name, levels)
    else:
        control = levels[find_level(control, levels, "control", name)]
    if treated is None:
        arms = [level for level in levels if level != control]
        warn_of_no_answers(name, arms)
    pairs = _pairs(control, arms, named=_is_list(treated) or len(arms) > 1)
    return Assignment((control, *arms), pairs, group_of(series, (control, *arms)))


def _default_control(levels: list[Any], arms: list[Any], name: str) -> Any:
    """Return the first of two levels, or the only one that is not among the treated arms."""
    others = [level for level in levels if level not in arms]
    if len(others) == 1 or len(levels) == 2:
        control = (others or levels)[0]
        warn_of_no_answers(name, [control])
        return control
    message = (
        f"The treatment {name!r} has {len(levels):,} levels: {listing(levels)}. Name the two to "
        "compare with control= and treated=, or only the control to compare all the others with it."
    )
    marks = [level for level in levels if is_no_answer(level)]
    if marks:
        message += (
            f" If {listing(marks)} marks missing values, write {masking_advice(name, marks)}."
        )
    raise MediationError(message)


def _check_default_control(series: pd.Series, name: str, levels: list[Any]) -> None:
    """Refuse to take the first of two levels as the control if only its spelling put it there."""
    first, second = levels
    if value_labels.order_is_lost(series, levels):
        raise MediationError(
            f"{value_labels.cause(name, levels)} So it is not known which was the lower. Name the "
            f"control, with control={first!r} or control={second!r}."
        )
    are_numbers = all(map(value_labels.reads_as_number, levels))  # sorted so, or else declared
    if are_numbers or not label_order.control_is_second(first, second):
        return
    problem = (
        f"The treatment {name!r} has {first!r} as its first level, which makes that the control "
        f"and the effects {second!r} minus {first!r}."
    )
    remedy = f"Pass control={second!r}, or control={first!r} if that is meant."
    if not label_order.is_declared(series):
        raise CodingError(f"{problem} {remedy}")
    warn(CodingWarning(problem, remedy, variables=[name]))


def _check_levels(levels: list[Any], name: str) -> None:
    if all(isinstance(level, numbers.Real) for level in levels):
        finite(np.array(levels, dtype=float), name)
    else:
        check_case(name, levels)
    if len(levels) < 2:
        raise LackingError(
            f"The treatment {name!r} has one level, {listing(levels)}, in the complete rows. "
            "Two groups are needed: check the filter, and which rows have missing values."
        )


def _check_not_continuous(series: pd.Series, levels: list[Any], name: str, control: Any) -> None:
    """Refuse numbers with more than ten values, or with fractions and no control, as a dose."""
    has_many = len(levels) > 10
    numbers_held = [level for level in levels if isinstance(level, numbers.Real)]
    if len(numbers_held) > 10 and value_labels.is_partly_labelled(series, levels):
        raise MediationError(
            f"{value_labels.describe(name, levels)} Then write continuous({name}). Or name the "
            "levels to compare with control= and treated=."
        )
    if len(numbers_held) < len(levels) or len(levels) == 2:
        return
    if has_many or (control is None and any(level % 1 for level in levels)):
        spread = max(levels) - min(levels)
        shift = "" if spread > 1 else f", shift={spread / 10:.1g}"  # the default of 1 is too far
        raise MediationError(
            f"The treatment {name!r} looks continuous: it has {len(levels):,} values from "
            f"{min(levels):g} to {max(levels):g}. Write continuous({name}{shift}), make two "
            f"groups, as in I({name} >= {levels[len(levels) // 2]:.12g}), or name values with "
            "control= and treated=."
        )


def at_other_levels(series: pd.Series, control: Any, treated: Any) -> Array:
    """Return which rows have none of the levels that `control` and `treated` name."""
    codes, levels = factorize(series)
    wanted = [control, *_as_list(treated)[:MAX_ARMS]]
    compared = [find_level(each, levels, "level", str(series.name)) for each in wanted]
    return ~np.isin(codes, compared)


def read_doses(
    series: pd.Series, name: str, shift: float | None, control: Any, treated: Any
) -> Assignment:
    """Return the assignment of a dose. All rows are one group, and levels are values or shifts."""
    dose = as_numbers(series, name)
    if dose is None:
        raise MediationError(
            f"continuous({name}) needs numbers, but it has {listing(factorize(series)[1], 3)}. "
            "Leave out continuous(), and name the control with control=, to compare its levels."
        )
    if np.ptp(dose) == 0:
        raise LackingError(
            f"The treatment {name!r} is constant at {dose[0]:g}. Check the rows kept."
        )
    held = precision(series.dtype)
    if control is None and treated is None:
        pairs = _shifted_pair(dose, name, 1 if shift is None else shift)
    elif control is None or treated is None or shift is not None:
        raise MediationError(
            f"continuous({name}) takes either a shift, or the values to compare in both control= "
            "and treated=. Give one or the other."
        )
    else:
        pairs = _pairs_of_doses(dose.astype(held), name, control, treated)
    return Assignment((OBSERVED,), pairs, np.zeros(len(dose), dtype=np.intp), dose, held)


def _shifted_pair(dose: Array, name: str, shift: float) -> tuple[Pair, ...]:
    if abs(shift) > np.ptp(dose):
        raise MediationError(
            f"A shift of {shift:g} takes every unit outside the range of {name!r}, "
            f"{dose.min():g} to {dose.max():g}. Write a smaller one, as in "
            f"continuous({name}, shift={dose.std():.1g})."
        )
    return _pairs(OBSERVED, [Shifted(shift)], named=False)


def _pairs_of_doses(dose: Array, name: str, control: Any, treated: Any) -> tuple[Pair, ...]:
    low, high = dose.min(), dose.max()
    wanted = _as_list(treated)
    if len(wanted) > MAX_DOSES:
        raise MediationError(
            f"treated= has {len(wanted):,} doses of {name!r}, and the limit is {MAX_DOSES}. Give "
            f"the few to compare, or a grid between {low:g} and {high:g} from np.linspace, "
            "without the control."
        )
    values = []
    for given in (control, *wanted):
        value = given.item() if isinstance(given, np.generic) else given
        if isinstance(given, np.float32):
            value = float(str(given))  # as it was typed
        is_number = isinstance(value, numbers.Real)
        if not is_number or not low <= dose.dtype.type(value) <= high:
            problem = "outside the range" if is_number else "not a number, as are the values"
            raise MediationError(
                f"{value!r} is {problem} of the treatment {name!r}. Give control= and treated= "
                f"numbers from {low:g} to {high:g}."
            )
        # A grid from np.linspace has values such as 0.30000000000000004, which would be labels.
        values.append(float(f"{value:.12g}") if isinstance(value, float) else value)
    return _pairs(values[0], values[1:], named=_is_list(treated))


def find_level(wanted: Any, levels: Sequence[Any], argument: str, name: str) -> int:
    """Return the position of the level that an argument names."""
    if np.ndim(wanted) == 0 and wanted is not pd.NA:
        for position, level in enumerate(levels):
            if level == wanted or str(level) == str(wanted):
                return position
        for position, level in enumerate(levels):
            if _is_same_number(level, wanted):
                return position
        found = spelling.matching(wanted, levels)
        if len(found) == 1:
            return found[0]
    raise LackingError(
        f"{argument}={wanted!r} is not a level of {name!r}.{suggestion(wanted, map(str, levels))}"
        f" Choose from {listing(levels, 10)}."
    )


def _is_same_number(level: Any, wanted: Any) -> bool:
    """Return whether two values are one number, though one is its digits or is widened float32."""
    if not (value_labels.reads_as_number(level) and value_labels.reads_as_number(wanted)):
        return False
    with np.errstate(over="ignore"):
        is_widened = float(level) % 1 != 0 and float(np.float32(level)) == float(wanted)
    return is_widened or float(level) == float(wanted)


def group_of(series: pd.Series, levels: Sequence[Any]) -> Array:
    """Return which of these levels each row has, or -1 for any other."""
    codes, found = factorize(series)
    positions = [levels.index(level) if level in levels else -1 for level in found]
    return np.asarray(np.array(positions)[codes])
