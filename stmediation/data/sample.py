"""The immutable sample of arrays that every estimator works on.

Its rows have one order, which the frame's cannot change: by group, then by their values. Weights
are float vectors in that order. Rows that agree on every mediator and covariate form a *cell*, so
that tied data can be fitted quickly.
"""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self, TypeAlias, TypeVar

import numpy as np

from stmediation.arrays import TINY, Array, Columns, distinct, kish_scale, mean, take
from stmediation.data.design import Block, Design, Switched
from stmediation.data.variables import Outcome, Variable

Level: TypeAlias = Hashable  # of the treatment, as the user has it
Pairs: TypeAlias = dict[str, tuple[Level, Level]]  # control and treated, by their labels' prefix
T = TypeVar("T")
_CONTINUOUS = 50  # a variable with so many values, and one for every other cell


@dataclass(frozen=True)
class Shifted:
    """A level of a continuous treatment: each unit's own dose, plus so much."""

    by: float

    def __str__(self) -> str:
        return f"observed {self.by:+g}" if self.by else "observed"

    def __repr__(self) -> str:
        return repr(str(self))  # as it is typed, in a message that lists the levels


OBSERVED = Shifted(0)  # the one group that a continuous treatment has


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
    pairs: Pairs  # what is compared; `control` and `treated` are the first pair
    switch: int  # the treatment, as a variable
    derived: tuple[Derived, ...] = ()  # in an order in which they can be computed
    fixed: tuple[int, ...] = ()  # the fixed effects, then any slopes in their levels
    inseparable: bool = False  # whether no group can be fitted alone, as under fixed effects
    slopes: str | None = None  # "shared" or "separate", if the user chose
    cluster_name: str = ""

    @property
    def shared(self) -> bool:
        """Whether even the named models are fitted to all the groups together."""
        return self.inseparable or self.slopes == "shared"

    @property
    def mediators(self) -> tuple[Variable, ...]:
        return self.variables[: len(self.parents)]

    @property
    def predictors(self) -> tuple[int, ...]:
        """The mediators and the covariates."""
        return (*range(len(self.parents)), *self.covariates)

    @property
    def dose(self) -> tuple[int, ...]:
        """The treatment's variable, if it is continuous."""
        return (self.switch,) if self.continuous else ()

    @property
    def dimensions(self) -> list[int]:
        """The fixed effects that have levels."""
        return [i for i in self.fixed if self.variables[i].levels]

    @property
    def fixed_effects(self) -> list[Variable]:
        return [self.variables[i] for i in self.dimensions]

    def assign(self, columns: Columns, node: int, values: Array) -> None:
        """Set a mediator in these columns, and the variables that are derived from it."""
        columns[node] = values
        for each in self.derived:
            if each.after == node:
                columns[each.index] = each.block.matrix(columns)[:, 0]

    def fitted_on(self, level: Level) -> tuple[Group, slice]:
        """The rows that a level's models are fitted to: its own, or if they are shared all."""
        if not self.shared:
            return self.groups[level], self.rows[level]
        return self.everyone, slice(None)

    def by_level(self, build: Callable[[Level], T]) -> dict[Level, T]:
        """A model for each level. One that the groups share is built once."""
        if not self.shared:
            return {level: build(level) for level in self.groups}
        return dict.fromkeys(self.all_levels, build(self.modelled[0]))

    @property
    def modelled(self) -> list[Level]:
        """One level for each model that is fitted."""
        return list(self.groups)[: 1 if self.shared else None]

    def at(self, level: Level, columns: Columns) -> Columns:
        """The columns as this level's models take them."""
        if isinstance(level, Shifted):
            treated = columns[self.switch] + level.by
        else:
            value: Any = level if self.continuous else self.all_levels.index(level)
            treated = np.full(len(columns[0]), float(value))
        return [*columns[: self.switch], treated, *columns[self.switch + 1 :]]

    def completed(self, design: Design) -> Design:
        """A design as it is fitted: if the groups share it, with all that this needs.

        That is the fixed effects, the treatment, and its product with each regressor that varies
        in both groups. So all but the fixed effects may still differ between the groups.
        """
        if not self.shared:
            return design
        if self.continuous or self.slopes == "shared":  # a dose's products are not implied
            added = [i for i in (self.switch, *self.fixed) if i not in design.inputs]
            return design.plus(Design.of(added, self.variables).blocks)
        added = [self.switch, *self.fixed]
        blocks = [block for block in design.blocks if not set(added) & set(block.inputs)]
        for block in [block for block in blocks if block.width]:
            base, *arms = (
                block.matrix(Design((block,)).distinct(g.columns)[0]) for g in self.groups.values()
            )
            for code, matrix in enumerate(arms, 1):
                if len(
                    kept := np.flatnonzero(np.minimum(np.ptp(base, axis=0), np.ptp(matrix, axis=0)))
                ):
                    blocks.append(Switched(self.switch, code, block, kept, base.mean(axis=0)[kept]))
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
    def continuous(self) -> bool:
        return OBSERVED in self.groups

    @cached_property
    def all_levels(self) -> list[Level]:
        """The groups, then any doses that are compared."""
        return list(
            dict.fromkeys([*self.groups, *(k for each in self.pairs.values() for k in each)])
        )

    @property
    def pair(self) -> tuple[Level, Level]:
        return next(iter(self.pairs.values()))

    @property
    def control(self) -> Level:
        return self.pair[0]

    @property
    def treated(self) -> Level:
        return self.pair[1]

    @property
    def several(self) -> bool:
        """Whether the labels name their treated level."""
        return "" not in self.pairs

    def comparing(self, control: Level, treated: Level) -> Self:
        """The same rows, for one pair of levels."""
        view = copy(self)  # which shares what has been worked out
        vars(view).update(all_levels=self.all_levels, pairs={"": (control, treated)})
        return view

    def without_slopes(self) -> Self:
        """The same rows, for a baseline that has its own rule for the groups' slopes."""
        view = copy(self)
        vars(view).update(slopes=None)
        return view

    @property
    def views(self) -> dict[str, Self]:
        return {prefix: self.comparing(*pair) for prefix, pair in self.pairs.items()}

    def other(self, level: Level) -> Level:
        """The level that this one is compared with, or that a third group is moved to."""
        return self.control if level == self.treated else self.treated

    def group(self, level: Level) -> Group:
        """The rows that show what a level is like. For a dose that is all of them."""
        return self.groups[OBSERVED if self.continuous else level]

    def levels(self, role: str) -> list[Level]:
        """The groups that "control", "treated" or "all" stands for."""
        return list(self.groups)[int(role == "treated") : 1 if role == "control" else None]

    def role(self, level: Level) -> str:
        return "control" if level == self.control else "treated"

    def describe(self, level: Level, noun: str = "group") -> str:
        """A group's name in a message."""
        if self.continuous:
            return "the sample" if noun == "group" else f"all {noun}"
        if level not in self.pair:
            return f"the {noun} with {self.treatment} = {level}"
        return f"the {self.role(level)} {noun}" + f" ({self.treatment} = {level})" * (
            noun == "group"
        )

    def regressors(self) -> dict[str, Array]:
        """The treatment in each of everyone's cells: the dose, or each treated level's dummy."""
        if self.continuous:
            return {self.treatment: self.everyone.columns[self.dose[0]]}
        return {f"{self.treatment}[T.{k}]": 1.0 * self.in_group(k) for k in self.levels("treated")}

    @property
    def step(self) -> Array:
        """The change in those regressors from the control to the treated level."""
        if self.continuous:
            return np.diff(np.array([getattr(k, "by", k) for k in self.pair], dtype=float))
        return np.array([(k == self.treated) - (k == self.control) for k in self.levels("treated")])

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
        control, treated = (mean(group.y, group.weights) for group in map(self.group, self.pair))
        return float(treated - control)
