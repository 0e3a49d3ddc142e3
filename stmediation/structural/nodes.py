"""The nodes of the structural model, and sequential transport through them.

A node is one variable's law given its parents, under each level g of the treatment. Going down the
DAG, a unit keeps the rank u that it has in its own group's law:

    u = F_own(x | its own parents),    x* = Q_g(u | its transported parents).

This is the Knothe-Rosenblatt map, conditioned on the DAG's parents alone, as in the paper.

    Sequential      a `NodeEquation` for each mediator, tuned once
    Nodes           a `Node` for each, fitted under one replicate's weights
    RankedGroup     one group's units, with their `Ranks` in each node
"""

import threading
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, cached_property, partial
from typing import Any

import numpy as np

from stmediation.arrays import Array, Columns, take
from stmediation.data import sharing
from stmediation.data.model_matrix import ModelMatrix
from stmediation.data.sample import Graph, Group, Sample, constant_within_clusters
from stmediation.data.treatment import Level
from stmediation.progress import step
from stmediation.regression.balancing import balancing_terms
from stmediation.regression.forms import balanced, cells_of, form_of
from stmediation.regression.rank import determined
from stmediation.regression.terms import Form, Term
from stmediation.structural.worlds import MovedGroup
from stmediation.threads import side_by_side
from stmediation.transport.auto import Auto
from stmediation.transport.constraints import prepare_constrained
from stmediation.transport.coupling import Coupling, LabelLaw
from stmediation.transport.law import (
    GroupModels,
    Law,
    LawModel,
    NodeData,
    NodeMethod,
    NumericLaw,
    SeparateModels,
    Unmoved,
)
from stmediation.transport.options import Option, asked_for, method_for
from stmediation.transport.ties import Units

# A node's equation --------------------------------------------------------------------------------


def node_data(
    sample: Sample, node: int, model_matrix: ModelMatrix, form: Form, groups: Sequence[Group]
) -> list[NodeData]:
    """Return the data on which a method tunes this node, for each of these sets of rows."""
    treatment = sample.treatment.index if sample.sharing.together else None
    return [
        NodeData(node, model_matrix, form, cells_of(group, sample), group.counts, treatment)
        for group in groups
    ]


def fitted_rows(sample: Sample) -> list[Group]:
    """Return the rows of each model that is fitted: each group's, or all of them if pooled."""
    return [sharing.fitted_on(sample, level)[0] for level in sharing.modelled(sample)]


def cell_weights(sample: Sample, groups: Sequence[Group], weights: Array) -> list[Array]:
    """Return the weights of each model's cells, from the rows', scaled by Kish's factor."""
    spans = [sharing.fitted_on(sample, level)[1] for level in sharing.modelled(sample)]
    pairs = zip(groups, spans, strict=True)
    return [group.pool(weights[span]) * group.kish for group, span in pairs]


@dataclass(frozen=True)
class NodeEquation:
    """A node's laws with their tuning settled, ready to be fitted under any weights.

    `models` gives one law for each set of `fitted_rows`. A pooled one serves several levels.
    """

    sample: Sample
    models: GroupModels

    def fit(self, weights: Sequence[Array]) -> dict[Level, Law]:
        """Return each level's law, under these weights of each model's cells."""
        laws = dict(zip(sharing.modelled(self.sample), self.models.fit(weights), strict=True))
        return sharing.by_level(self.sample, laws.__getitem__)


# A fitted node, and ranks in it -------------------------------------------------------------------


@dataclass(frozen=True)
class Node:
    """A variable's fitted law under each level of the treatment.

    The methods give one value for each row of the `columns`, which hold the parents.
    """

    sample: Sample
    index: int  # of its variable
    laws: Mapping[Level, Law]
    by_cluster: bool = False  # whether a cluster's rows have one value, and must move as one

    def mean(self, level: Level, columns: Columns) -> Array:
        """Return the expected value under this level."""
        return self.laws[level].mean(self.sample.at(level, columns))

    def cdf(self, level: Level, x: Array, columns: Columns) -> Array:
        """Return the probability of x or less under this level."""
        return self.laws[level].cdf(x, self.sample.at(level, columns))

    def quantile(self, level: Level, rank: Array, columns: Columns) -> Array:
        """Return the value that has this probability at or below it under this level."""
        return self.laws[level].quantile(rank, self.sample.at(level, columns))

    def without_own_effects(self, ranks: Any, units: Any, columns: Columns) -> Any:
        """Return drawn units' ranks, net of each unit's own deviation from the mean effect.

        Only a node that estimates that heterogeneity overrides this.
        """
        return ranks


class Ranks:
    """The ranks of one group's units in one node, from which they can move to any level."""

    def __init__(self, node: Node, units: Units) -> None:
        self._node = node
        # For a cluster-level mediator, one leader is ranked, and its cluster's rows follow it.
        self._leaders: Array | slice = slice(None)
        self._followed: Array | slice = slice(None)
        if node.by_cluster:
            units, self._leaders, self._followed = units.leaders
        self._units, self._law = units, node.laws[units.level]
        self._ranks = self._law.rank(units, node.index)

    def move(self, level: Level, columns: Columns) -> Array:
        """Return each unit's value in that level's law, at the parents in `columns`."""
        values = self._moved(level, self._at(level, columns))
        if self._units.are_new:
            values = values + self._excess
        return values[self._followed]

    def destinations(self, level: Level, columns: Columns) -> Array:
        """For labels, each unit's probability of each one after that move: (units, labels)."""
        law = self._node.laws[level]
        assert isinstance(law, LabelLaw)
        return np.asarray(law.destinations(self._ranks, self._at(level, columns))[self._followed])

    def _moved(self, level: Level, columns: Columns) -> Array:
        return self._node.laws[level].move(self._ranks, columns)

    def _at(self, level: Level, columns: Columns) -> Columns:
        return self._node.sample.at(level, take(columns, self._leaders))

    @cached_property
    def _excess(self) -> Array | float:
        """How far new rows lie outside their own law's range. They keep that when they move."""
        node, units = self._node, self._units
        if not isinstance(self._law, NumericLaw) or node.sample.graph.variables[node.index].levels:
            return 0.0
        x = units.columns[node.index]
        lowest = node.quantile(units.level, np.zeros(len(x)), units.columns)
        highest = node.quantile(units.level, np.ones(len(x)), units.columns)
        return np.asarray(x - x.clip(lowest, highest))


# Sequential transport -----------------------------------------------------------------------------


class RankedGroup(MovedGroup):
    """One group's units, as their `ranks` in each node."""

    def __init__(self, graph: Graph, units: Units, ranks: Sequence[Ranks]) -> None:
        super().__init__(graph, units)
        self.ranks = ranks

    def move(self, level: Level, node: int, columns: Columns) -> Array:
        return self.ranks[node].move(level, columns)

    def _transport(self, level: Level) -> Columns:
        columns = self.observed.copy()
        for node in self.graph.nodes:
            self.graph.assign(columns, node, self.move(level, node, columns))
        return columns


@dataclass(frozen=True)
class Nodes:
    """The fitted law of each mediator."""

    nodes: Sequence[Node]

    def place(self, units: Units) -> MovedGroup:
        """Return these units with their ranks in every node, ready to move."""
        ranks = [Ranks(node, units) for node in self.nodes]
        return RankedGroup(self.nodes[0].sample.graph, units, ranks)


class Sequential:
    """Each mediator's equation, tuned by the method that the option gives it."""

    def __init__(self, sample: Sample, option: Option) -> None:
        self._sample, self._rows = sample, fitted_rows(sample)
        self._by_cluster = [constant_within_clusters(sample, node) for node in sample.graph.nodes]

        @cache
        def fitted_balancing() -> tuple[Term, ...]:
            cells = cells_of(sample.everyone, sample)
            return balancing_terms(sample.treatment.index, sample.graph.covariates, cells)

        fitting = threading.Lock()

        def balancing() -> tuple[Term, ...]:
            """The terms that correct for covariate shift between the groups, for every node."""
            with fitting:
                return fitted_balancing()

        def equation(node: int) -> NodeEquation:
            with step(sample.graph.variables[node].name):
                return NodeEquation(sample, self._tune(node, option, balancing))

        self.equations = side_by_side([partial(equation, node) for node in sample.graph.nodes])

    def _tune(
        self, node: int, option: Option, balancing: Callable[[], tuple[Term, ...]]
    ) -> GroupModels:
        if determined(self._sample, [node]):
            unmoved = LawModel("none: the fixed effects determine it", Unmoved(node).fit)
            return SeparateModels([unmoved])
        return self._tune_terms(node, self._sample.graph.mediator_matrices[node], option, balancing)

    def _tune_terms(
        self,
        node: int,
        model_matrix: ModelMatrix,
        option: Option,
        balancing: Callable[[], tuple[Term, ...]],
    ) -> GroupModels:
        sample = self._sample
        # Under a named method the groups share only what they must, or were asked to.
        named = not isinstance(asked_for(option, sample, node), Auto)
        slopes = sample.sharing.slopes or ("separate" if named else None)
        form = form_of(sharing.with_sharing(sample, slopes=slopes), model_matrix)
        data = node_data(sample, node, model_matrix, balanced(form, balancing, sample), self._rows)

        method = method_for(option, sample, node)
        assert isinstance(method, NodeMethod)
        # A law of labels imposes its own structural zeros, and a linear map ignores the support.
        if isinstance(method, Coupling) or not method.keeps_integers:
            return method.prepare_groups(data)
        return prepare_constrained(method, data)

    def fit(self, weights: Array) -> Nodes:
        """Return the nodes fitted under these weights of the sample's rows."""
        of_cells = cell_weights(self._sample, self._rows, weights)
        nodes = [
            Node(self._sample, node, equation.fit(of_cells), self._by_cluster[node])
            for node, equation in enumerate(self.equations)
        ]
        return Nodes(nodes)
