"""The immutable sample of arrays that every estimator works on.

Its rows have one order, which the frame's cannot change: by group, then by their values. Weights
are float vectors in that order. Rows that agree on every mediator and covariate form a *cell*, so
that tied data can be fitted quickly.
"""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self, TypeAlias, TypeVar

import numpy as np

from stmediation.arrays import TINY, Array, Columns, distinct, kish_scale, mean, take
from stmediation.data.design import Block, Design, Switched
from stmediation.data.variables import Outcome, Variable

Level: TypeAlias = Hashable  # of the treatment, as the user has it
T = TypeVar("T")
_CONTINUOUS = 50  # a variable with so many values, and one for every other cell


@dataclass(frozen=True)
class Group:
    """Some rows, sorted by cell."""

    columns: Columns  # each (cells,)
    cell: Array  # (rows,)
    y: Array  # (rows,)
    weights: Array  # (rows,) the sampling weights
    position: Array  # (rows,) in the user's frame
    clusters: Array | None = None  # (rows,) numbered from zero

    @classmethod
    def of(cls, columns: Columns, y: Array, weights: Array, position: Array) -> Self:
        first, cell = distinct(columns, len(y))
        order = np.lexsort((y, weights, cell)) if len(first) < len(y) else first
        return cls(take(columns, first), cell[order], y[order], weights[order], position[order])

    def pool(self, values: Array) -> Array:
        """The rows' values, summed by cell."""
        if len(self.columns[0]) == len(values):
            return values
        return (
            np.add.reduceat(values, self._starts) if self._long else np.bincount(self.cell, values)
        )

    def pool_mean(self, values: Array, weights: Array) -> tuple[Array, Array]:
        """Each cell's weighted mean of the rows' values, and its weight."""
        if len(self.columns[0]) == len(values):
            return values, weights
        mass = self.pool(weights)
        return self.pool(weights * values) / np.maximum(mass, TINY), mass

    @cached_property
    def _starts(self) -> Array:
        return np.asarray(self.counts.cumsum() - self.counts)

    @cached_property
    def _long(self) -> bool:
        """Whether the cells are long enough for sums of slices to beat a count."""
        return len(self.cell) > 20 * len(self.counts)

    @cached_property
    def counts(self) -> Array:
        """The rows in each cell."""
        return np.bincount(self.cell)

    @cached_property
    def mass(self) -> Array:
        """The sampling weight of each cell."""
        return self.pool(self.weights)

    @cached_property
    def kish(self) -> float:
        """The factor that makes the weights add up to the effective sample size."""
        return kish_scale(self.weights)

    @cached_property
    def copies(self) -> bool:
        """Whether a cell's rows are one unit seen again: they agree on a continuous variable."""
        cells = len(self.counts)
        many = max(_CONTINUOUS, cells / 2)
        return cells < len(self.cell) and any(len(np.unique(x)) >= many for x in self.columns)


def pool_groups(
    levels: Sequence[Level], which: Array, columns: Columns, y: Array, weights: Array, rows: Array
) -> dict[Level, Group]:
    """The groups that have rows. `which` says which of the `levels` each row has."""
    masks = {level: which == k for k, level in enumerate(levels) if (which == k).any()}
    return {k: Group.of(take(columns, m), y[m], weights[m], rows[m]) for k, m in masks.items()}


@dataclass(frozen=True)
class Derived:
    """A variable that is a function of others. It follows the mediator `after`, its last input."""

    index: int
    block: Block
    after: int
    shown: bool  # in the counterfactuals, as one that the user defined


@dataclass(frozen=True)
class Sample:
    """Variables are numbered with the mediators first, in topological order."""

    variables: tuple[Variable, ...]
    parents: tuple[tuple[int, ...], ...]  # for each mediator
    covariates: tuple[int, ...]  # the variables that every model conditions on
    designs: tuple[Design, ...]  # of each mediator's law
    outcome: Outcome
    outcome_design: Design
    treatment: str
    groups: dict[Level, Group]  # the control first
    derived: tuple[Derived, ...] = ()  # in an order in which they can be computed
    fixed: tuple[int, ...] = ()  # the fixed effects, then any slopes in their levels
    switch: int | None = None  # the treatment, as a variable, if the groups share their models
    cluster_name: str = ""

    @property
    def mediators(self) -> tuple[Variable, ...]:
        return self.variables[: len(self.parents)]

    @property
    def predictors(self) -> tuple[int, ...]:
        """The mediators and the covariates."""
        return (*range(len(self.parents)), *self.covariates)

    @property
    def dimensions(self) -> list[int]:
        """The fixed effects that have levels."""
        return [i for i in self.fixed if self.variables[i].levels]

    def assign(self, columns: Columns, node: int, values: Array) -> None:
        """Set a mediator in these columns, and the variables that are derived from it."""
        columns[node] = values
        for each in self.derived:
            if each.after == node:
                columns[each.index] = each.block.matrix(columns)[:, 0]

    def fitted_on(self, level: Level) -> tuple[Group, slice]:
        """The rows that a level's models are fitted to: its own, or with fixed effects all."""
        if self.switch is None:
            return self.groups[level], self.rows[level]
        return self.everyone, slice(None)

    def by_level(self, build: Callable[[Level], T]) -> dict[Level, T]:
        """A model for each level. One that the groups share is built once."""
        if self.switch is None:
            return {level: build(level) for level in self.groups}
        return dict.fromkeys(self.groups, build(self.control))

    def at(self, level: Level, columns: Columns) -> Columns:
        """The columns as this level's models take them."""
        if self.switch is None:
            return columns
        treated = np.full(len(columns[0]), float(level == self.treated))
        return [*columns[: self.switch], treated, *columns[self.switch + 1 :]]

    def completed(self, design: Design) -> Design:
        """A design as it is fitted: if the groups share it, with all that this needs.

        That is the fixed effects, the treatment, and its product with each regressor that varies
        in both groups. So all but the fixed effects may still differ between the groups.
        """
        if self.switch is None:
            return design
        added = (self.switch, *self.fixed)
        blocks = [block for block in design.blocks if not set(added) & set(block.inputs)]
        for block in [block for block in blocks if block.width]:
            each = [
                block.matrix(Design((block,)).distinct(g.columns)[0]) for g in self.groups.values()
            ]
            kept = np.flatnonzero(np.all([np.ptp(matrix, axis=0) > 0 for matrix in each], axis=0))
            blocks += [Switched(self.switch, block, kept, each[0].mean(axis=0)[kept])] * bool(
                len(kept)
            )
        return Design(tuple(blocks)).plus(Design.of(added, self.variables).blocks)

    def linear(self, inputs: Iterable[int]) -> Design:
        """The design with these variables entered once."""
        return self.completed(Design.of(inputs, self.variables))

    def with_clusters(self, codes: Array, name: str) -> Self:
        groups = {k: replace(g, clusters=codes[self.rows[k]]) for k, g in self.groups.items()}
        return replace(self, groups=groups, cluster_name=name)

    @property
    def clusters(self) -> Array | None:
        return self.everyone.clusters

    @property
    def control(self) -> Level:
        return next(iter(self.groups))

    @property
    def treated(self) -> Level:
        return self.other(self.control)

    def other(self, level: Level) -> Level:
        """The level that this one is compared with."""
        return next(other for other in self.groups if other != level)

    def levels(self, role: str) -> list[Level]:
        """Those that "control", "treated" or "all" stands for."""
        return [level for level in self.groups if role in ("all", self.role(level))]

    def role(self, level: Level) -> str:
        return "control" if level == self.control else "treated"

    def describe(self, level: Level) -> str:
        """A group's name in a message."""
        return f"the {self.role(level)} group ({self.treatment} = {level})"

    @cached_property
    def rows(self) -> dict[Level, slice]:
        """The larger group is first, so a seed's resamples do not depend on which is control."""
        order = sorted(self.groups, key=lambda level: -len(self.groups[level].cell))
        ends = np.cumsum([0, *(len(self.groups[level].cell) for level in order)]).tolist()
        return {level: slice(ends[k], ends[k + 1]) for k, level in enumerate(order)}

    def join(self, parts: Mapping[Level, Array]) -> Array:
        """Values for each group's rows, or its cells, as one array for the whole sample."""
        return np.concatenate([parts[level] for level in self.rows])

    @cached_property
    def everyone(self) -> Group:
        """All the rows. No cell holds two groups."""
        groups = [self.groups[level] for level in self.rows]
        starts = np.cumsum([0, *(len(group.counts) for group in groups)])
        parts = [
            (g.cell + start, g.y, g.weights, g.position)
            for g, start in zip(groups, starts, strict=False)
        ]
        columns = [np.concatenate(x) for x in zip(*(g.columns for g in groups), strict=True)]
        clusters = [g.clusters for g in groups if g.clusters is not None]
        cell, y, weights, position = (np.concatenate(x) for x in zip(*parts, strict=True))
        return Group(columns, cell, y, weights, position, np.hstack(clusters) if clusters else None)

    def in_group(self, level: Level) -> Array:
        """For each of everyone's cells, whether it is of this level."""
        return self.join({k: np.full(len(g.counts), k == level) for k, g in self.groups.items()})

    @property
    def weights(self) -> Array:
        return self.everyone.weights

    @property
    def nobs(self) -> int:
        return len(self.weights)

    @cached_property
    def weighted(self) -> bool:
        """Whether the sampling weights differ between rows."""
        return bool(np.ptp(self.weights) > 0)

    @property
    def raw_gap(self) -> float:
        control, treated = (mean(group.y, group.weights) for group in self.groups.values())
        return float(treated - control)
