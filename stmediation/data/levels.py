"""Reading the treatment: its groups, or its doses, and the pairs of them that are compared."""

import numbers
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from stmediation import spelling
from stmediation.arrays import Array
from stmediation.data import text
from stmediation.data.columns import as_numbers, factorize, finite
from stmediation.data.treatment import OBSERVED, Arms, Dose, Level, Pair, Shifted, Treatment
from stmediation.errors import LackingError, MediationError, listing, suggestion

_MOST_ARMS = 10  # numbers with more values are taken for a dose, unless they are listed


@dataclass(frozen=True)
class Assignment:
    """The treatment of each row: its position among the `levels`, or -1 if it is left out."""

    levels: tuple[Level, ...]  # the control first
    pairs: tuple[Pair, ...]
    group: Array
    dose: Array | None = None

    def treatment(self, name: str, index: int) -> Treatment:
        """The treatment of this name, which is the variable of this index."""
        compared = (level for pair in self.pairs for level in pair.levels)
        levels = tuple(dict.fromkeys([*self.levels, *compared]))
        kind = Arms if self.dose is None else Dose
        return kind(name, index, self.levels, levels, self.pairs)


def _is_list(value: Any) -> bool:
    return isinstance(value, Sequence | np.ndarray | pd.Index | pd.Series) and np.ndim(value) == 1


def _pairs(control: Level, treated: Sequence[Level], *, named: bool) -> tuple[Pair, ...]:
    if control in treated:
        raise MediationError(f"control and treated are both {control!r}. Name different levels.")
    if not 0 < len(set(treated)) == len(treated):
        raise MediationError(f"treated={treated!r} must name one level or more, each once.")
    return tuple(Pair(control, level, named) for level in treated)


def read_groups(series: pd.Series, name: str, control: Any, treated: Any) -> Assignment:
    levels, listed = factorize(series)[1], _is_list(treated)
    _check_levels(levels, name, control, treated)
    wanted = [] if treated is None else list(treated) if listed else [treated]
    arms = [levels[find_level(each, levels, "treated", name)] for each in wanted]
    rest = [level for level in levels if level not in arms]
    if control is not None:
        control = levels[find_level(control, levels, "control", name)]
    elif len(rest) == 1 or len(levels) == 2:
        control = (rest or levels)[0]
    else:
        raise MediationError(
            f"The treatment {name!r} has {len(levels):,} levels: {listing(levels)}. Name the two "
            "to compare with control= and treated=, or only the control to compare all the others "
            "with it."
        )
    arms = [level for level in levels if level != control] if treated is None else arms
    pairs = _pairs(control, arms, named=listed or len(arms) > 1)
    return Assignment((control, *arms), pairs, group_of(series, (control, *arms)))


def _check_levels(levels: list[Any], name: str, control: Any, treated: Any) -> None:
    numeric = all(isinstance(level, numbers.Real) for level in levels)
    if numeric:
        finite(np.array(levels, dtype=float), name)
    else:
        text.check_spelling(name, levels)
    if len(levels) < 2:
        raise LackingError(
            f"The treatment {name!r} has one level, {listing(levels)}, in the complete rows. "
            "Two groups are needed: check the filter, and which rows have missing values."
        )
    fractional = numeric and control is None and any(level % 1 for level in levels)
    many = numeric and len(levels) > 2 and (len(levels) > _MOST_ARMS or fractional)
    if many and (control is None or treated is None):
        raise MediationError(
            f"The treatment {name!r} looks continuous: it has {len(levels):,} values from "
            f"{min(levels):g} to {max(levels):g}. Write continuous({name}), make two groups, as in "
            f"I({name} >= {levels[len(levels) // 2]:g}), or name values with control= and treated=."
        )


def read_doses(
    series: pd.Series, name: str, shift: float | None, control: Any, treated: Any
) -> Assignment:
    """Everyone is in one group. The levels that are compared are values, or shifts."""
    dose = as_numbers(series, name)
    if dose is None:
        raise MediationError(
            f"continuous({name}) needs numbers, but it has {listing(factorize(series)[1], 3)}. "
            "Leave out continuous() to compare its levels."
        )
    low, high = float(dose.min()), float(dose.max())
    if low == high:
        raise LackingError(f"The treatment {name!r} is constant at {low:g}. Check the rows kept.")
    if control is None and treated is None:
        if abs(shift := 1 if shift is None else shift) > high - low:
            raise MediationError(
                f"A shift of {shift:g} takes every unit outside the range of {name!r}, {low:g} to "
                f"{high:g}. Write a smaller one, as in continuous({name}, shift={dose.std():.1g})."
            )
        pairs = _pairs(OBSERVED, [Shifted(shift)], named=False)
    elif control is None or treated is None or shift is not None:
        raise MediationError(
            f"continuous({name}) takes either a shift, or the values to compare in both control= "
            "and treated=. Give one or the other."
        )
    else:
        values = [control, *(treated if _is_list(treated) else [treated])]
        values = [x.item() if isinstance(x, np.generic) else x for x in values]
        for x in values:
            if not isinstance(x, numbers.Real) or not low <= float(x) <= high:
                problem = (
                    "outside the range"
                    if isinstance(x, numbers.Real)
                    else "not a number, as are the values"
                )
                raise MediationError(
                    f"{x!r} is {problem} of the treatment {name!r}. Give control= and treated= "
                    f"numbers from {low:g} to {high:g}."
                )
        # A grid from np.linspace has values such as 0.30000000000000004, which would be labels.
        values = [float(f"{x:.12g}") if isinstance(x, float) else x for x in values]
        pairs = _pairs(values[0], values[1:], named=_is_list(treated))
    return Assignment((OBSERVED,), pairs, np.zeros(len(dose), dtype=np.intp), dose)


def find_level(wanted: Any, levels: Sequence[Any], argument: str, name: str) -> int:
    """The position of the level that an argument names."""
    if np.ndim(wanted) == 0 and wanted is not pd.NA:
        for i, level in enumerate(levels):
            if level == wanted or str(level) == str(wanted):
                return i
        if len(found := spelling.matching(wanted, levels)) == 1:
            return found[0]
    raise LackingError(
        f"{argument}={wanted!r} is not a level of {name!r}.{suggestion(wanted, map(str, levels))}"
        f" Choose from {listing(levels, 10)}."
    )


def group_of(series: pd.Series, levels: Sequence[Any]) -> Array:
    """Which of these levels each row has, or -1 for any other."""
    codes, found = factorize(series)
    return np.asarray(np.array([levels.index(v) if v in levels else -1 for v in found])[codes])
