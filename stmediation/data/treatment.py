"""The treatment: its levels, the pairs of them that are compared, and its regressors.

It is either a set of `Arms`, each with its own rows, or a `Dose`, whose rows are all one group. The
rest of the package asks both the same questions. While the data are being read, an `Assignment` has
the level of each row.
"""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, Self, TypeAlias

import numpy as np
import pandas as pd

from stmediation import spelling
from stmediation.arrays import BLOCK_ENTRIES, Array
from stmediation.data.columns import factorize
from stmediation.data.labels import reads_as_number
from stmediation.errors import LackingError, MediationError, listing, suggestion

Level: TypeAlias = Hashable  # of the treatment, as the user has it


def as_written(level: object) -> str:
    """A level as a reader expects it: 1 and not 1.0, though its column holds floats.

    It is for prose, titles and legends. The index labels that scripts look up keep the plain `str`.
    """
    if isinstance(level, float | np.floating):
        return str(level or abs(level)).removesuffix(".0")  # a zero has no sign
    return str(level)


def listed_levels(levels: Iterable[object], most: int = 4) -> str:
    """The first few levels for a message: text in quotes, and numbers as they were written."""
    shown = [repr(str(each)) if isinstance(each, str) else as_written(each) for each in levels]
    more = f" and {len(shown) - most:,} more" if len(shown) > most else ""
    return ", ".join(shown[:most]) + more


@dataclass(frozen=True)
class Shifted:
    """A level of a dose: each unit's own dose, plus `by`."""

    by: float

    def __str__(self) -> str:
        return f"observed {self.by:+g}" if self.by else "observed"

    def __repr__(self) -> str:
        return repr(str(self))  # as it is typed, in a message that lists the levels


OBSERVED = Shifted(0)  # the one group that a dose has


@dataclass(frozen=True)
class Pair:
    """Two levels that are compared. It is `named` if its effects' labels name the treated level."""

    control: Level
    treated: Level
    named: bool = False

    @property
    def levels(self) -> tuple[Level, Level]:
        """The control, then the treated level."""
        return self.control, self.treated

    @property
    def arm(self) -> Level | None:
        """The level that its effects are labelled with, or None if they need no such label."""
        return self.treated if self.named else None

    def other(self, level: Level) -> Level:
        """The level that this one is compared with. For a third level it is the treated one."""
        return self.control if level == self.treated else self.treated

    def role(self, level: Level) -> str:
        """The word "control" or "treated"."""
        return "control" if level == self.control else "treated"

    def sign(self, start: Level) -> int:
        """The sign that makes a change from `start` to the other level treated minus control."""
        return 1 if start == self.control else -1


@dataclass(frozen=True)
class Treatment(ABC):
    """The treatment. `observed` has the levels with rows, and `levels` all that a world may set."""

    name: str
    index: int  # among the variables
    observed: tuple[Level, ...]  # the control first
    levels: tuple[Level, ...]
    pairs: tuple[Pair, ...]
    precision: Any = float  # of a dose in the data, so that the level 0.1 is the data's 0.1

    @property
    def pair(self) -> Pair:
        """The first pair, which is the one used by anything that compares just two levels."""
        return self.pairs[0]

    def comparing(self, control: Level, treated: Level) -> Self:
        """The same treatment, with just this pair."""
        return replace(self, pairs=(Pair(control, treated),))

    def population(self, role: str) -> list[Level]:
        """The groups that "control", "treated" or "all" stands for."""
        control, *treated = self.observed
        return {"control": [control], "treated": treated, "all": [control, *treated]}[role]

    @property
    @abstractmethod
    def varying(self) -> tuple[int, ...]:
        """Its variable's index if that varies within a group, as a dose does, and else nothing."""

    @property
    @abstractmethod
    def comparable(self) -> list[Level]:
        """The levels that a user may ask to compare, with the fit's control first."""

    @abstractmethod
    def values(self, level: Level, observed: Array) -> Array:
        """Its variable under this level, for units that have the `observed` values."""

    @abstractmethod
    def regressors(self, values: Array) -> dict[str, Array]:
        """By name, its columns in a linear model, for these values of its variable."""

    @abstractmethod
    def group_of(self, level: Level) -> Level:
        """The group whose rows are the observations for this level."""

    @abstractmethod
    def describe(self, level: Level, noun: str = "group") -> str:
        """A group, or its "units", in the words of a message."""

    @property
    def step(self) -> Array:
        """The change in its regressors from the control to the treated level."""
        ends = np.concatenate([self.values(level, np.zeros(1)) for level in self.pair.levels])
        return np.array([end - start for start, end in self.regressors(ends).values()])


@lru_cache(maxsize=4)
def _constant(value: float, rows: int) -> Array:
    """A constant column. It is the same object each time, so that caches recognise it."""
    # A short one is filled in, since NumPy is several times as slow on a broadcast array.
    return np.full(rows, value) if rows < BLOCK_ENTRIES else np.broadcast_to(value, rows)


class Arms(Treatment):
    """A categorical treatment of two levels or more. Its variable is the level's position."""

    @property
    def varying(self) -> tuple[int, ...]:
        return ()

    @property
    def comparable(self) -> list[Level]:
        return list(self.levels)

    def values(self, level: Level, observed: Array) -> Array:
        return _constant(float(self.levels.index(level)), len(observed))

    def regressors(self, values: Array) -> dict[str, Array]:
        return {
            f"{self.name}[T.{level}]": 1.0 * (values == self.levels.index(level))
            for level in self.population("treated")
        }

    def group_of(self, level: Level) -> Level:
        return level

    def describe(self, level: Level, noun: str = "group") -> str:
        if level not in self.pair.levels:
            return f"the {noun} with {self.name} = {as_written(level)}"
        if noun == "group":
            return f"the {self.pair.role(level)} group ({self.name} = {as_written(level)})"
        return f"the {self.pair.role(level)} {noun}"


class Dose(Treatment):
    """A continuous treatment. A level is one value for all units, or a shift of each one's own."""

    @property
    def varying(self) -> tuple[int, ...]:
        return (self.index,)

    @property
    def comparable(self) -> list[Level]:
        if OBSERVED in self.pair.levels:
            return list(self.levels)
        return [level for level in self.levels if level != OBSERVED]

    def values(self, level: Level, observed: Array) -> Array:
        if isinstance(level, Shifted):
            return observed + level.by
        return np.full(len(observed), level, dtype=self.precision).astype(float)

    def regressors(self, values: Array) -> dict[str, Array]:
        return {self.name: values}

    def group_of(self, level: Level) -> Level:
        return OBSERVED

    def describe(self, level: Level, noun: str = "group") -> str:
        return "the sample" if noun == "group" else f"all {noun}"


# Reading each row's level


@dataclass(frozen=True)
class Assignment:
    """The treatment of each row. `group` is its position among the `levels`, or -1 for none."""

    levels: tuple[Level, ...]  # the control first
    pairs: tuple[Pair, ...]
    group: Array
    dose: Array | None = None
    precision: Any = float  # the type of floats in which the data have the dose
    imputed: tuple[Level, ...] = ()  # the levels whose counterfactuals are imputed from others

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
    """Return whether an argument gives several values, in any one-dimensional container."""
    return isinstance(value, Sequence | np.ndarray | pd.Index | pd.Series) and np.ndim(value) == 1


def as_list(treated: Any) -> list[Any]:
    """Return the levels that ``treated=`` names: none, one or several."""
    if treated is None:
        return []
    return list(treated) if is_list(treated) else [treated]


def pairs_of(control: Level, treated: Sequence[Level], *, named: bool) -> tuple[Pair, ...]:
    """Return the comparison of each treated level with the control."""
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
    """Return whether two values are equal as numbers, though one is text or a widened float32."""
    if not (reads_as_number(level) and reads_as_number(wanted)):
        return False
    with np.errstate(over="ignore"):
        is_widened = float(level) % 1 != 0 and float(np.float32(level)) == float(wanted)
    return is_widened or float(level) == float(wanted)


def group_of(series: pd.Series, levels: Sequence[Any]) -> Array:
    """Return which of these levels each row has, or -1 for any other."""
    codes, found = factorize(series)
    positions = [levels.index(level) if level in levels else -1 for level in found]
    return np.asarray(np.array(positions)[codes])
