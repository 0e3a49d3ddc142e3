"""What is known of each column."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from stmediation.arrays import Array


@dataclass(frozen=True)
class Variable:
    """What is known of one column."""

    name: str
    kind: str  # "numeric", "ordinal" or "nominal"
    dtype: Any = None  # the user's, to give results back in
    levels: tuple[Any, ...] = ()  # the label of each code
    shown: tuple[int, ...] = ()  # the codes in the user's order; the first is the base level
    integer: bool = True
    pair: tuple[float, float] | None = None  # the values of numbers that take only two

    @classmethod
    def of_numbers(cls, name: str, values: Array, dtype: Any = None) -> Self:
        low, high = float(values.min()), float(values.max())
        two = low < high and bool(((values == low) | (values == high)).all())
        integer = bool(np.array_equal(values, np.rint(values))) and max(-low, high) < 2**53
        return cls(name, "numeric", dtype, integer=integer, pair=(low, high) if two else None)


@dataclass(frozen=True)
class Outcome:
    """What is known of the outcome. One with two values is held as 0 and `step`."""

    name: str
    levels: tuple[Any, Any] | None = None
    step: float = 1.0
    has_line: bool = False  # in the DAG, which fixes its terms
