"""The immutable sample that every estimator works on: the causal graph, and arrays of rows.

The `Graph` has the variables, their roles, and each equation's model matrix. The rows are those of
each treatment `Group` in turn, and weights are float vectors in that order. Within a group they are
sorted by their values, so that the order of the user's frame changes no result. Rows that agree on
every variable form a *cell* (a covariate pattern), so that tied data can be fitted quickly.

The clusters that are resampled are the user's, or else those that a fixed effect implies.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from stmediation.arrays import (
    TINY,
    Array,
    Columns,
    concatenated,
    distinct,
    kish_scale,
    ranked,
    take,
)
from stmediation.data.model_matrix import Block, ModelMatrix
from stmediation.data.treatment import Level, Pair, Treatment
from stmediation.data.variables import Outcome, Variable
from stmediation.errors import MediationError

# The graph


@dataclass(frozen=True)
class Derived:
    """A variable that is a function of others. Its `sources` are those that are not derived."""

    index: int
    block: Block
    sources: frozenset[int]
    last_mediator: int  # among its sources, or -1
    shown: bool  # in the counterfactuals, as one that the user defined

    def compute(self, columns: Columns) -> None:
        """Bring its own column up to date."""
        columns[self.index] = self.block.matrix(columns)[:, 0]


@dataclass(frozen=True)
class Graph:
    """Variables are numbered with the mediators first, in topological order."""

    variables: tuple[Variable, ...]
    parents: tuple[tuple[int, ...], ...]  # for each mediator, the mediators that cause it
    covariates: tuple[int, ...]
    fixed: tuple[int, ...]  # the fixed effects, then any slopes in their levels
    derived: tuple[Derived, ...]  # in an order in which they can be computed
    mediator_matrices: tuple[ModelMatrix, ...]  # of each mediator's law
    outcome: Outcome
    outcome_matrix: ModelMatrix
    link_terms: tuple[Block, ...] = ()  # what stands in for small levels, in a model with a link
    moderators: tuple[int, ...] = ()  # the variables with which effects are to differ freely
    slopes_by_group: bool = True  # whether the slopes at each value of those differ by group

    @property
    def nodes(self) -> range:
        """The mediators' indices."""
        return range(len(self.parents))

    @property
    def mediators(self) -> tuple[Variable, ...]:
        """The mediators' descriptions."""
        return self.variables[: len(self.parents)]

    @property
    def predictors(self) -> tuple[int, ...]:
        """The indices of the mediators and the covariates."""
        return (*self.nodes, *self.covariates)

    @property
    def background(self) -> tuple[int, ...]:
        """The indices of all that every model conditions on, and no world changes."""
        return (*self.covariates, *self.fixed)

    @property
    def fixed_effects(self) -> dict[int, Variable]:
        """By index, the fixed effects that have levels."""
        return {i: self.variables[i] for i in self.fixed if self.variables[i].levels}

    @property
    def node_by_name(self) -> dict[str, int]:
        """The node of each of the user's columns. A set of dummies is one node with many names."""
        return {name: node for node in self.nodes for name in self.variables[node].names}

    def assign(self, columns: Columns, node: int, values: Array) -> None:
        """Set a mediator in these columns, and the derived variables that were waiting for it."""
        columns[node] = values
        for derived in self.derived:
            if derived.last_mediator == node:
                derived.compute(columns)


# One group's rows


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
        """Return the group of these rows, sorted by their values."""
        first, cell = distinct(columns, len(y))
        order = np.lexsort((y, weights, cell)) if len(first) < len(y) else first
        return cls(take(columns, first), cell[order], y[order], weights[order], position[order])

    def by_row(self) -> Columns:
        """Return the columns with one entry for each row."""
        tied = len(self.columns[0]) < len(self.cell)
        return take(self.columns, self.cell) if tied else self.columns

    def pool(self, values: Array) -> Array:
        """Return the rows' values summed by cell, (cells,)."""
        cells = len(self.columns[0])
        if cells == len(values):
            return values
        if len(values) > 20 * cells:  # then sums of slices are quicker than a count
            return np.add.reduceat(values, self._first_rows)
        return np.bincount(self.cell, values)

    def pool_mean(self, values: Array, weights: Array) -> tuple[Array, Array]:
        """Return each cell's weighted mean of the rows' values, and its weight."""
        if len(self.columns[0]) == len(values):
            return values, weights
        mass = self.pool(weights)
        return self.pool(weights * values) / np.maximum(mass, TINY), mass

    @cached_property
    def _first_rows(self) -> Array:
        return np.asarray(self.counts.cumsum() - self.counts)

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


def pool_groups(
    levels: Sequence[Level], which: Array, columns: Columns, y: Array, weights: Array, rows: Array
) -> dict[Level, Group]:
    """Return the groups that have rows. `which` is each row's position among the `levels`."""
    groups = {}
    for position, level in enumerate(levels):
        own = which == position
        if own.any():
            groups[level] = Group.of(take(columns, own), y[own], weights[own], rows[own])
    return groups


def part_of(whole: Group, group: Group, rows: slice) -> Group:
    """Return the same group, in the memory of the `whole` that has it as these rows."""
    cells = slice(whole.cell[rows][0], whole.cell[rows][-1] + 1)
    return replace(
        group,
        columns=take(whole.columns, cells),
        y=whole.y[rows],
        weights=whole.weights[rows],
        position=whole.position[rows],
    )


def stacked(groups: Sequence[Group]) -> Group:
    """Return the rows of several groups, one after another. No cell holds two groups."""
    first_cells = np.cumsum([0, *(len(group.columns[0]) for group in groups[:-1])])
    cells = [group.cell + first for group, first in zip(groups, first_cells, strict=True)]
    clusters = [group.clusters for group in groups if group.clusters is not None]
    return Group(
        columns=concatenated([group.columns for group in groups]),
        cell=np.concatenate(cells),
        y=np.concatenate([group.y for group in groups]),
        weights=np.concatenate([group.weights for group in groups]),
        position=np.concatenate([group.position for group in groups]),
        clusters=np.concatenate(clusters) if clusters else None,
    )


# The sample


@dataclass(frozen=True)
class Sharing:
    """What the groups' models have in common. The module `sharing` acts on it."""

    inseparable: bool  # whether no group can be fitted alone, as under fixed effects
    slopes: str | None  # "shared" or "separate", if the user chose
    imputed: tuple[
        Level, ...
    ] = ()  # the groups whose rows fit no model, and have none of their own

    @property
    def together(self) -> bool:
        """Whether even the named models are fitted to all the groups at once."""
        return self.inseparable or self.slopes == "shared"


@dataclass(frozen=True)
class Sample:
    """`everyone` has all the rows, and `rows` says which of them are each group's."""

    graph: Graph
    treatment: Treatment
    sharing: Sharing
    groups: Mapping[Level, Group]  # the control first
    everyone: Group
    rows: Mapping[Level, slice]
    cluster_name: str = ""

    @classmethod
    def of(
        cls, graph: Graph, treatment: Treatment, sharing: Sharing, groups: Mapping[Level, Group]
    ) -> Self:
        """Larger groups go first, so a seed's resamples do not depend on which is the control."""
        order = sorted(groups, key=lambda level: -len(groups[level].cell))
        rows, start = {}, 0
        for level in order:
            rows[level] = slice(start, start + len(groups[level].cell))
            start = rows[level].stop
        everyone = stacked([groups[level] for level in order])
        groups = {level: part_of(everyone, group, rows[level]) for level, group in groups.items()}
        return cls(graph, treatment, sharing, groups, everyone, rows)

    def with_clusters(self, codes: Array, name: str) -> Self:
        """The same sample, with each row in the cluster of this code."""
        groups = {
            level: replace(group, clusters=codes[self.rows[level]])
            for level, group in self.groups.items()
        }
        everyone = replace(self.everyone, clusters=codes)
        return replace(self, groups=groups, everyone=everyone, cluster_name=name)

    def comparing(self, control: Level, treated: Level) -> Self:
        """The same sample, for one pair of levels."""
        return replace(self, treatment=self.treatment.comparing(control, treated))

    def at(self, level: Level, columns: Columns) -> Columns:
        """A copy of the columns, with the treatment and all that derives from it at this level."""
        columns, index = list(columns), self.treatment.index
        columns[index] = self.treatment.values(level, columns[index])
        for derived in self.graph.derived:
            if index in derived.sources:
                derived.compute(columns)
        return columns

    def group(self, level: Level) -> Group:
        """The rows that show what a level is like."""
        return self.groups[self.treatment.group_of(level)]

    def in_group(self, level: Level) -> Array:
        """For each of everyone's cells, whether it is of this level."""
        flags = [np.full(len(self.groups[each].counts), each == level) for each in self.rows]
        return np.concatenate(flags)

    @property
    def fitted(self) -> list[Level]:
        """The groups whose rows fit the models."""
        return [level for level in self.groups if level not in self.sharing.imputed]

    @property
    def imputed_rows(self) -> Array:
        """Which rows are of the other groups."""
        is_imputed = np.zeros(self.nobs, dtype=bool)
        for level in self.sharing.imputed:
            is_imputed[self.rows[level]] = True
        return is_imputed

    def regressors(self) -> dict[str, Array]:
        """By name, the treatment's columns in a linear model, at each of everyone's cells."""
        return self.treatment.regressors(self.everyone.columns[self.treatment.index])

    @property
    def pair(self) -> Pair:
        """The first pair of levels that are compared."""
        return self.treatment.pair

    @property
    def both_observed(self) -> bool:
        """Whether each level of that pair has rows of its own."""
        return all(level in self.groups for level in self.pair.levels)

    @property
    def weights(self) -> Array:
        """Each row's sampling weight."""
        return self.everyone.weights

    @property
    def weighted(self) -> bool:
        """Whether the sampling weights differ between rows."""
        return bool(np.ptp(self.weights) > 0)

    @property
    def clusters(self) -> Array | None:
        """Each row's cluster, numbered from zero, if there are any."""
        return self.everyone.clusters

    @property
    def nobs(self) -> int:
        """The number of rows."""
        return len(self.weights)


def group_sizes(sample: Sample) -> list[int]:
    """Return the number of rows in each group."""
    return [len(group.cell) for group in sample.groups.values()]


# Clusters

FEW_CLUSTERS = 30  # where tests begin to over-reject (Cameron, Gelbach and Miller, 2008)


def lies_within(inner: Array, outer: Array) -> bool:
    """Whether the rows that share a code in `inner` all share one in `outer`."""
    outer_of_code = np.empty(inner.max() + 1, dtype=outer.dtype)
    outer_of_code[inner] = outer
    return bool((outer_of_code[inner] == outer).all())


def levels_as_clusters(sample: Sample, index: int) -> tuple[Array, str]:
    """Each row's level of a fixed effect, numbered as cluster= would, and that effect's name."""
    rows, variable = sample.everyone, sample.graph.variables[index]
    level_of_row = rows.columns[index].astype(np.intp)[rows.cell]
    return np.argsort(variable.shown)[level_of_row], variable.name


def strata_cut_clusters(name: str, strata: str) -> MediationError:
    """The refusal of strata that would break up the levels of a fixed effect."""
    return MediationError(
        f"The small levels of the fixed effect {name!r} are resampled whole, but some have rows in "
        f"several strata of {strata!r}. Cutting them there would make the standard errors too "
        "small. Leave out strata=, or give each level one stratum. If the design's clusters are "
        f"those pieces, pass cluster='{name}^{strata}'."
    )


_LARGEST_UNIT = 0.05  # of the rows: a value that more have is a heap, such as zero


def _repeating_values(sample: Sample, index: int) -> tuple[Array, float]:
    """Return the values that several rows have under one treatment alone, and those rows' share."""
    cells = sample.everyone
    x = cells.columns[index]
    codes, count = ranked(x)
    if count == sample.nobs:
        return np.empty(0), 0.0
    rows = np.bincount(codes, cells.counts)
    first_of_pair, _ = distinct([x, cells.columns[sample.treatment.index]], len(x))
    treatments = np.bincount(codes[first_of_pair], minlength=count)
    repeats = (treatments == 1) & (rows > 1) & (rows <= _LARGEST_UNIT * sample.nobs)
    return np.unique(x[repeats[codes]]), float(rows[repeats].sum() / sample.nobs)


def evidence_clusters(group: Group, sample: Sample) -> Array | None:
    """Return each row's cluster: the user's, or else its unit if most rows repeat one."""
    if group.clusters is not None:
        return group.clusters
    for index in sample.graph.predictors:
        if sample.graph.variables[index].levels or sample.graph.variables[index].pair:
            continue
        values, share = _repeating_values(sample, index)
        if share > 1 / 2:
            x = group.columns[index][group.cell]
            unit = values.searchsorted(x)
            is_repeat = values.take(unit, mode="clip") == x
            return np.where(is_repeat, unit, len(values) + np.arange(len(x)))
    return None
