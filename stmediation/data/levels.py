"""Reading the treatment: its groups, or its doses, and the pairs of them that are compared."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from stmediation import spelling
from stmediation.arrays import Array
from stmediation.data import value_labels
from stmediation.data.columns import factorize
from stmediation.data.treatment import Arms, Dose, Level, Pair, Treatment
from stmediation.errors import LackingError, MediationError, listing, suggestion


@dataclass(frozen=True)
class Assignment:
    """The treatment of each row. `group` is its position among the `levels`, or -1 for none."""

    levels: tuple[Level, ...]  # the control first
    pairs: tuple[Pair, ...]
    group: Array
    dose: Array | None = None
    precision: Any = float  # the type of floats in which the data have the dose
    imputed: tuple[Level, ...] = ()  # the levels whose rows will fit no model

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


def is_list(value: Any) -> bool:
    return isinstance(value, Sequence | np.ndarray | pd.Index | pd.Series) and np.ndim(value) == 1


def as_list(treated: Any) -> list[Any]:
    if treated is None:
        return []
    return list(treated) if is_list(treated) else [treated]


def pairs_of(control: Level, treated: Sequence[Level], *, named: bool) -> tuple[Pair, ...]:
    if control in treated:
        raise MediationError(f"control and treated are both {control!r}. Name different levels.")
    if not treated or len(set(treated)) < len(treated):
        raise MediationError(f"treated={treated!r} must name one level or more, each once.")
    return tuple(Pair(control, level, named) for level in treated)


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
