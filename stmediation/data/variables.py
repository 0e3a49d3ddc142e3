"""What is known of each column."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self, TypeAlias

import numpy as np

from stmediation.arrays import Array, Columns

MOST_INDICATORS = 100  # labels that are entered as columns; absorbing more is quicker
MAX_MEDIATOR_LEVELS = 1000  # enough for the census's occupations and industries
LONGEST_SCALE = 20  # ratings, grades and years of school have no more points than this
EXACT_INTEGERS = 2**53  # a float holds every whole number below this


def most_labels(rows: int) -> float:
    """Return how many labels a column of so many rows may have, as a mediator or a covariate."""
    return min(max(rows / 2, LONGEST_SCALE), MAX_MEDIATOR_LEVELS)


@dataclass(frozen=True)
class Variable:
    """What is known of one column. Its values are floats: the numbers, or the labels' codes."""

    name: str
    kind: str  # "numeric", "ordinal" or "nominal"
    dtype: Any = None  # the user's, to give results back in
    levels: tuple[Any, ...] = ()  # the label of each code
    shown: tuple[int, ...] = ()  # the codes in the user's order; the first is the base level
    integer: bool = True
    pair: tuple[float, float] | None = None  # the values of numbers that take only two
    fixed: bool = False  # a fixed effect or a slope in one of its levels, which the groups share
    is_moderator: bool = False  # one between whose levels the treatment's effect may differ
    has_small_levels: bool = False  # one whose levels have too few rows for a logit to estimate
    shrunk: bool = False  # a mediator with so many labels that the rare ones are shrunk
    members: tuple["Variable", ...] = ()  # the dummies that were merged into these labels
    flag: tuple[float, float] = (0.0, 1.0)  # such a dummy's values when it is off, and on

    @property
    def absorbed(self) -> bool:
        """Whether regressions take it out by a within transformation."""
        return self.fixed or len(self.levels) > MOST_INDICATORS

    @property
    def names(self) -> list[str]:
        """The user's columns that it stands for."""
        return [member.name for member in self.members] or [self.name]

    @property
    def member_codes(self) -> tuple[int, ...]:
        """The label of each member. The base, which is shown first, may be none of them."""
        return self.shown[len(self.shown) - len(self.members) :]

    @classmethod
    def of_numbers(cls, name: str, values: Array, dtype: Any = None) -> Self:
        """Return the description of these numbers."""
        low = float(values.min())
        high = float(values.max())
        is_binary = low < high and bool(((values == low) | (values == high)).all())
        is_whole = bool(np.array_equal(values, np.rint(values)))
        integer = is_whole and max(-low, high) < EXACT_INTEGERS
        return cls(name, "numeric", dtype, integer=integer, pair=(low, high) if is_binary else None)

    @classmethod
    def of_labels(
        cls, name: str, codes: Array, levels: Sequence[Any], *, mediator: bool = False, **facts: Any
    ) -> tuple[Self, Array]:
        """Return the description of unordered labels, and their new codes.

        Codes go by frequency, so that no estimate depends on how the labels are spelt.
        """
        by_frequency = np.argsort(-np.bincount(codes), kind="stable")
        new_code = np.argsort(by_frequency)
        variable = cls(
            name,
            "nominal",
            levels=tuple(levels[k] for k in by_frequency),
            shown=tuple(new_code.tolist()),
            shrunk=mediator and len(levels) > MOST_INDICATORS,
            **facts,
        )
        return variable, new_code[codes].astype(float)

    def as_number(self, values: Array) -> Array:
        """Return numbers as they are, and labels as numbers that no sum of others can match."""
        return np.sin(1000 * values) if self.levels else values


Variables: TypeAlias = Sequence[Variable]


@dataclass(frozen=True)
class Outcome:
    """What is known of the outcome. One with two values is held as 0 and `step`."""

    name: str
    levels: tuple[Any, Any] | None = None
    step: float = 1.0
    low: float = 0.0  # what was taken off, which a model of the numbers themselves adds back
    has_line: bool = False  # in the DAG, which fixes its terms
    labels: tuple[Any, ...] = ()  # if it has three or more, which are then held as their codes
    ordered: bool = False  # whether those have an order
    exposure: int | None = None  # the variable that a count's mean is proportional to
    as_is: bool = False  # whether its two values are known to be amounts, and not codes

    @property
    def is_probability(self) -> bool:
        """Whether its mean is the probability of the second of two values."""
        return self.levels is not None and (self.low, self.step) == (0, 1)

    @property
    def is_event(self) -> bool:
        """Whether its ratios and odds are those of the probability of the second of two values.

        That holds also for -1 and 1, whose means have no ratio, and for 0 and 100.
        """
        is_signed = (self.low, self.step) == (-1, 2) and not self.as_is
        return self.levels is not None and (is_signed or (self.low == 0 and self.step >= 1))

    def at_risk(self, columns: Columns) -> Array:
        """Return each row's exposure, which is one if there is none."""
        return np.ones(len(columns[0])) if self.exposure is None else columns[self.exposure]
