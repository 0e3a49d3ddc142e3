"""The immutable sample of arrays that every estimator works on, and its resamples.

Rows that agree on group, mediators, covariates and weight are pooled into a *cell*, and cells
are sorted. So no estimate depends on the order of the rows, and tied data is fitted quickly.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from stmediation.arrays import Array, Columns, distinct, kish_scale, mean, take
from stmediation.errors import EstimationError

_CONTINUOUS = 50  # a variable with so many values, and one for every other cell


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


@dataclass(frozen=True)
class Weights:
    """One group in one resample."""

    rows: Array  # (rows,) how many times each row was drawn
    count: Array  # (cells,) how many rows were drawn from each cell
    weight: Array  # (cells,) count times sampling weight
    y: Array  # (cells,) mean outcome of the rows drawn


Draw = tuple[Weights, Weights]


@dataclass(frozen=True)
class Group:
    """The rows of one treatment level, sorted by cell."""

    columns: Columns  # each (cells,)
    weight: Array  # (cells,) the sampling weight of one row
    cell: Array  # (rows,)
    y: Array  # (rows,)
    position: Array  # (rows,) in the user's frame

    @classmethod
    def pool(cls, columns: Columns, weight: Array, y: Array, position: Array) -> Self:
        first, cell = distinct([*columns, weight], len(y))
        order = np.argsort(cell, kind="stable")
        return cls(take(columns, first), weight[first], cell[order], y[order], position[order])

    def weigh(self, rows: Array) -> Weights:
        """The weights of a resample that drew each row so many times."""
        if len(self.cell) == len(self.weight):
            return Weights(rows, rows, rows * self.weight, self.y)
        count = np.bincount(self.cell, rows)
        y = np.bincount(self.cell, rows * self.y) / np.maximum(count, 1)
        return Weights(rows, count.astype(np.intp), count * self.weight, y)

    @cached_property
    def full(self) -> Weights:
        """Every row once."""
        return self.weigh(np.ones(len(self.cell), dtype=np.intp))

    @cached_property
    def row_weight(self) -> Array:
        weight: Array = self.weight[self.cell]
        return weight

    @cached_property
    def effective(self) -> Array:
        """Cell weights that add up to Kish's effective sample size, for choosing models."""
        scaled: Array = self.full.weight * kish_scale(self.row_weight)
        return scaled

    @cached_property
    def copies(self) -> bool:
        """Whether a cell's rows are one unit seen again: they agree on a continuous variable."""
        cells = len(self.weight)
        many = max(_CONTINUOUS, cells / 2)
        return cells < len(self.cell) and any(len(np.unique(x)) >= many for x in self.columns)

    @cached_property
    def canonical(self) -> Array:
        """The rows sorted by outcome within cells: an order that the frame's cannot change."""
        if len(self.cell) == len(self.weight):
            return np.arange(len(self.cell))
        return np.lexsort((self.y, self.cell))


@dataclass(frozen=True)
class Rows:
    """Both groups, one entry a row."""

    columns: Columns
    treated: Array
    y: Array
    weight: Array
    position: Array


@dataclass(frozen=True)
class Sample:
    """Both groups, control first. Variables are numbered with the mediators first."""

    variables: tuple[Variable, ...]
    parents: tuple[tuple[int, ...], ...]  # for each mediator, in topological order
    covariates: tuple[int, ...]  # the variables that every model conditions on
    groups: tuple[Group, Group]
    outcome: Outcome
    treatment: str
    levels: tuple[Any, Any]

    @property
    def mediators(self) -> tuple[Variable, ...]:
        return self.variables[: len(self.parents)]

    @property
    def predictors(self) -> tuple[int, ...]:
        """The mediators and the covariates."""
        return (*range(len(self.parents)), *self.covariates)

    @property
    def nobs(self) -> int:
        return sum(len(group.cell) for group in self.groups)

    @property
    def full(self) -> Draw:
        return self.groups[0].full, self.groups[1].full

    @cached_property
    def weighted(self) -> bool:
        """Whether the sampling weights differ between rows."""
        return bool(np.ptp(np.concatenate([group.weight for group in self.groups])) > 0)

    @property
    def raw_gap(self) -> float:
        control, treated = (mean(w.y, w.weight) for w in self.full)
        return float(treated - control)

    @cached_property
    def slots(self) -> tuple[Array, Array]:
        """Where each group's rows stand in a vector over the whole sample.

        The larger group comes first, so a seed gives the same resamples whichever is the control.
        """
        n0, n1 = (len(group.cell) for group in self.groups)
        starts = (0, n0) if n0 >= n1 else (n1, 0)
        control, treated = (
            start + np.argsort(group.canonical)
            for start, group in zip(starts, self.groups, strict=True)
        )
        return control, treated

    def gather(self, control: Array, treated: Array) -> Array:
        """Values for each group's rows as one array over the whole sample."""
        out = np.empty((self.nobs, *control.shape[1:]), dtype=control.dtype)
        out[self.slots[0]], out[self.slots[1]] = control, treated
        return out

    def draw(self, counts: Array) -> Draw:
        """The weights of a resample, from counts over the whole sample."""
        control, treated = (counts[slot] for slot in self.slots)
        if not (control.any() and treated.any()):
            raise EstimationError("a group has no rows")
        return self.groups[0].weigh(control), self.groups[1].weigh(treated)

    def stacked(self) -> tuple[Columns, Array]:
        """The cells of both groups, control first, and the group of each."""
        control, treated = (group.columns for group in self.groups)
        columns = [np.concatenate(pair) for pair in zip(control, treated, strict=True)]
        return columns, np.repeat([0.0, 1.0], [len(control[0]), len(treated[0])])

    def by_row(self) -> Rows:
        """The sample unpooled, in the order of `gather`."""
        control, treated = self.groups
        sizes = len(control.cell), len(treated.cell)
        pairs = zip(control.columns, treated.columns, strict=True)
        return Rows(
            [self.gather(a[control.cell], b[treated.cell]) for a, b in pairs],
            self.gather(np.zeros(sizes[0]), np.ones(sizes[1])),
            self.gather(control.y, treated.y),
            self.gather(control.row_weight, treated.row_weight),
            self.gather(control.position, treated.position),
        )

    def describe(self, group: int) -> str:
        """A group's name in a message."""
        return (
            f"the {('control', 'treated')[group]} group ({self.treatment} = {self.levels[group]})"
        )
