"""Descriptions of the variables and of the outcome: their kinds, levels and coding."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self, TypeAlias

import numpy as np

from stmediation.arrays import Array, Columns

MOST_INDICATORS = 100  # levels that get indicator columns; more are quicker to absorb
MAX_MEDIATOR_LEVELS = 1000  # enough for the census's occupations and industries
LONGEST_SCALE = 20  # ratings, grades and years of school have no more points than this
EXACT_INTEGERS = 2**53  # a float holds every whole number below this


def most_labels(rows: int) -> float:
    """Return the most levels that a categorical mediator or covariate of so many rows may have."""
    return min(max(rows / 2, LONGEST_SCALE), MAX_MEDIATOR_LEVELS)


@dataclass(frozen=True)
class Variable:
    """The description of one variable. Its values are floats: its numbers, or its levels' codes."""

    name: str
    kind: str  # "numeric", "ordinal" or "nominal"
    dtype: Any = None  # the user's, to give results back in
    levels: tuple[Any, ...] = ()  # the label of each code
    shown: tuple[int, ...] = ()  # the codes in the user's order; the first is the base level
    integer: bool = True
    pair: tuple[float, float] | None = None  # the two values of a binary numeric variable
    fixed: bool = False  # a fixed effect, or a slope within its levels: common to the groups
    is_moderator: bool = False  # a fixed effect across whose levels the effects may differ
    has_small_levels: bool = False  # a fixed effect with too few rows a level for a logit
    shrunk: bool = False  # a mediator with so many levels that their coefficients are shrunk
    basis_of: tuple[int, ...] = ()  # what it is made of, if it is a column of a very large term
    members: tuple["Variable", ...] = ()  # the dummies that were merged into these labels
    flag: tuple[float, float] = (0.0, 1.0)  # of one such dummy, its values when off and when on

    @property
    def absorbed(self) -> bool:
        """Whether regressions absorb it by the within transformation, with no indicator columns."""
        return self.fixed or len(self.levels) > MOST_INDICATORS

    @property
    def names(self) -> list[str]:
        """The user's columns that it stands for."""
        return [member.name for member in self.members] or [self.name]

    @property
    def member_codes(self) -> tuple[int, ...]:
        """The code of each member dummy. The base level, shown first, may have no dummy."""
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
        """Return the description of a nominal variable, and its new codes.

        Codes go by descending frequency, so that no estimate depends on how the labels are spelt.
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
        """Return numbers as they are, and codes scrambled so as to be collinear with nothing."""
        return np.sin(1000 * values) if self.levels else values


Variables: TypeAlias = Sequence[Variable]


@dataclass(frozen=True)
class Outcome:
    """The description of the outcome. A binary one is held as 0 and `step`."""

    name: str
    levels: tuple[Any, Any] | None = None  # the two values of a binary outcome
    step: float = 1.0
    low: float = 0.0  # the lower value, if it was subtracted and predictions must add it back
    has_line: bool = False  # whether the DAG has a line for it, which fixes its terms
    labels: tuple[Any, ...] = ()  # of a categorical outcome with three or more, held as codes
    ordered: bool = False  # whether such an outcome is ordinal
    exposure: int | None = None  # the variable that a count's mean is proportional to
    as_is: bool = False  # whether its two values are known to be amounts, and not codes

    @property
    def is_probability(self) -> bool:
        """Whether its mean is the probability of the second of two values."""
        return self.levels is not None and (self.low, self.step) == (0, 1)

    @property
    def is_event(self) -> bool:
        """Whether it is a binary event, so that risk ratios and odds ratios apply.

        That holds also for the coding -1 and 1, whose means have no ratio, and for 0 and 100.
        """
        is_signed = (self.low, self.step) == (-1, 2) and not self.as_is
        return self.levels is not None and (is_signed or (self.low == 0 and self.step >= 1))

    def at_risk(self, columns: Columns) -> Array:
        """Return each row's exposure, which is one if there is none."""
        return np.ones(len(columns[0])) if self.exposure is None else columns[self.exposure]
