"""The immutable sample that every estimator works on: the causal graph, and arrays of rows.

The `Graph` has the variables, their roles, and each equation's model matrix. The rows are those of
each treatment `Group` in turn, and weights are float vectors in that order. Within a group they are
sorted by their values, so that the order of the user's frame changes no result. Rows that agree on
every variable form a *cell* (a covariate pattern), so that tied data can be fitted quickly.

The clusters that are resampled are the user's, or else those that a fixed effect implies.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Self

import numpy as np

from stmediation.arrays import (
    TINY,
    Array,
    Columns,
    Recurring,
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
    """A variable that is a function of others. Its `sources` are the underived ones behind it."""

    index: int
    block: Block
    sources: frozenset[int]
    last_mediator: int  # the last mediator among its sources, or -1
    shown: bool  # whether the counterfactuals show it, as they do one that the user defined

    def compute(self, columns: Columns) -> None:
        """Recompute its own column from the others, in place."""
        columns[self.index] = self.block.matrix(columns)[:, 0]


@dataclass(frozen=True)
class Graph:
    """The variables, their roles, and each equation's model matrix.

    Variables are numbered with the mediators first, in topological order.
    """

    variables: tuple[Variable, ...]
    parents: tuple[tuple[int, ...], ...]  # for each mediator, the mediators that cause it
    covariates: tuple[int, ...]
    fixed: tuple[int, ...]  # the fixed effects, then any slopes in their levels
    derived: tuple[Derived, ...]  # in an order in which they can be computed
    mediator_matrices: tuple[ModelMatrix, ...]  # of each mediator's law
    outcome: Outcome
    outcome_matrix: ModelMatrix
    link_terms: tuple[Block, ...] = ()  # what replaces small fixed-effect levels in a nonlinear GLM
    moderators: tuple[int, ...] = ()  # the variables with which effects are to differ freely
    slopes_by_group: bool = True  # whether the moderators' interactions also differ by group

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
        """The indices of the covariates and fixed effects, which are the same in every world."""
        return (*self.covariates, *self.fixed)

    @property
    def fixed_effects(self) -> dict[int, Variable]:
        """By index, the fixed effects themselves, without the slopes within their levels."""
        return {i: self.variables[i] for i in self.fixed if self.variables[i].levels}

    @property
    def node_by_name(self) -> dict[str, int]:
        """The node of each of the user's columns. A set of dummies is one node with many names."""
        return {name: node for node in self.nodes for name in self.variables[node].names}

    def ancestors(self, *nodes: int) -> set[int]:
        """Return the mediators that cause any of these, directly or through others."""
        found = {parent for node in nodes for parent in self.parents[node]}
        for node in reversed(self.nodes):
            if node in found:
                found.update(self.parents[node])
        return found

    def assign(self, columns: Columns, node: int, values: Array) -> None:
        """Set a mediator in these columns, and update the derived variables that it completes."""
        columns[node] = values
        for derived in self.derived:
            if derived.last_mediator == node:
                derived.compute(columns)


# One group's rows


@dataclass(frozen=True)
class Group:
    """The rows of one treatment group, or of several, sorted by cell."""

    columns: Columns  # each (cells,)
    cell: Array  # (rows,) each row's cell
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
        """The number of rows in each cell."""
        return np.bincount(self.cell)

    @cached_property
    def mass(self) -> Array:
        """The sampling weight of each cell."""
        return self.pool(self.weights)

    @cached_property
    def kish(self) -> float:
        """The factor that makes the weights add up to Kish's effective sample size."""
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
    """Return the same group as a view of these `rows` of the `whole`, to save memory."""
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

_MOST_KEPT_LEVELS = 4  # each has its own copy of the models' matrices, so more would fill memory


@dataclass(frozen=True)
class Sharing:
    """What the groups' models have in common. The module `sharing` applies it."""

    inseparable: bool  # whether no group can be fitted alone, as under fixed effects
    slopes: str | None  # "shared" or "separate", if the user chose
    imputed: tuple[Level, ...] = ()  # the groups that have no models, and whose rows fit none
    # Whether units chose their group. A control function then corrects the groups' means, and a
    # difference in their spreads or shapes may be selection's and not the treatment's.
    self_selected: bool = False

    @property
    def together(self) -> bool:
        """Whether even the named models are pooled over all the groups."""
        return self.inseparable or self.slopes == "shared"


@dataclass(frozen=True)
class Sample:
    """The graph and the data. `everyone` has all the rows, and `rows` has each group's slice."""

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
        """Stack the groups, largest first, so that resamples do not depend on which is control."""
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
        index, at_level = self.treatment.index, partial(self.treatment.values, level)
        has_few_levels = len(self.treatment.levels) <= _MOST_KEPT_LEVELS
        if isinstance(columns, Recurring) and has_few_levels and columns.unchanged((index,)):
            columns = columns.recoded(index, level, at_level)
        else:
            columns = columns.copy()
            columns[index] = at_level(columns[index])
        for derived in self.graph.derived:
            if index in derived.sources:
                derived.compute(columns)
        return columns

    def group(self, level: Level) -> Group:
        """The group whose rows are the observations for a level."""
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
        """Which rows are of the imputed groups, and so fit no model."""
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
    """Whether `inner` is nested in `outer`: rows that share an inner code share an outer one."""
    outer_of_code = np.empty(inner.max() + 1, dtype=outer.dtype)
    outer_of_code[inner] = outer
    return bool((outer_of_code[inner] == outer).all())


def constant_within_clusters(sample: Sample, index: int) -> bool:
    """Whether there are clusters of several rows, and each has one value of this variable."""
    rows = sample.everyone
    if rows.clusters is None or rows.clusters.max() + 1 == len(rows.clusters):
        return False
    x = rows.columns[index][rows.cell]
    of_cluster = np.empty(rows.clusters.max() + 1)
    of_cluster[rows.clusters] = x
    return bool((of_cluster[rows.clusters] == x).all())


def levels_as_clusters(sample: Sample, index: int) -> tuple[Array, str]:
    """Each row's level of a fixed effect, numbered as cluster= would, and that effect's name."""
    rows, variable = sample.everyone, sample.graph.variables[index]
    level_of_row = rows.columns[index].astype(np.intp)[rows.cell]
    return np.argsort(variable.shown)[level_of_row], variable.name


def strata_cut_clusters(name: str, strata: str) -> MediationError:
    """The error for strata in which the levels of a fixed effect are not nested."""
    return MediationError(
        f"The small levels of the fixed effect {name!r} are resampled whole, but some have rows in "
        f"several strata of {strata!r}. Cutting them there would make the standard errors too "
        "small. Leave out strata=, or give each level one stratum. If the design's clusters are "
        f"those pieces, pass cluster='{name}^{strata}'."
    )


_LARGEST_UNIT = 0.05  # share of the rows: a commoner value is a heap, such as zero, and no unit


def _repeating_values(sample: Sample, index: int) -> tuple[Array, float]:
    """Return the values that are repeated, all at one treatment level, and their rows' share."""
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
    """Return the clusters by which a regression tests its nonlinear terms, or None.

    They are the user's, if there are any. Otherwise rows may be repeated measures of one unit, as
    in a panel whose clusters were not named. If the rows that share a value of a numeric predictor
    always share their treatment too, that value's effect cannot be told from one unit's noise.
    Where most rows are so, each such value is a cluster. Clustering estimates their correlation,
    and so costs nothing if they have none. Values that both groups have, such as hours or ages, are
    never taken as units.
    """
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
