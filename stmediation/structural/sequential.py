"""Sequential transport: going down the DAG, a unit keeps its rank in each mediator's law.

    x* = Q_other(F_own(x | own parents) | transported parents)

This is the Knothe-Rosenblatt map, conditioned on the DAG's parents alone, as in the paper.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache

from stmediation.arrays import Array, Columns
from stmediation.data import sharing
from stmediation.data.design import Design
from stmediation.data.graph import Graph
from stmediation.data.sample import Sample
from stmediation.data.treatment import Level
from stmediation.progress import step
from stmediation.regression.balancing import balancing_terms
from stmediation.regression.identification import determined
from stmediation.regression.penalised.forms import balanced, cells_of, form_of
from stmediation.regression.terms import Term
from stmediation.structural.equations import Equation, cell_weights, fitted_rows, node_data
from stmediation.structural.nodes import Node, Ranks, constant_within_clusters
from stmediation.structural.population import MovedGroup
from stmediation.transport.auto.choice import Auto
from stmediation.transport.laws.base import Apart, GroupModels, NodeMethod
from stmediation.transport.laws.coupling import Coupling
from stmediation.transport.laws.unmoved import Unmoved
from stmediation.transport.limits import prepare_limited
from stmediation.transport.options import Option, asked_for, method_for
from stmediation.transport.ties import Units


class RankedGroup(MovedGroup):
    """One group's units, as their `ranks` in each node."""

    def __init__(self, graph: Graph, units: Units, ranks: Sequence[Ranks]) -> None:
        super().__init__(graph, units)
        self.ranks = ranks

    def move(self, level: Level, node: int, columns: Columns) -> Array:
        return self.ranks[node].move(level, columns)

    def _transport(self, level: Level) -> Columns:
        columns = list(self.observed)
        for node in self.graph.nodes:
            self.graph.assign(columns, node, self.move(level, node, columns))
        return columns


@dataclass(frozen=True)
class Nodes:
    """The fitted law of each mediator."""

    nodes: Sequence[Node]

    def place(self, units: Units) -> MovedGroup:
        ranks = [Ranks(node, units) for node in self.nodes]
        return RankedGroup(self.nodes[0].sample.graph, units, ranks)


class Sequential:
    """Each mediator's equation, tuned by the method that the option gives it."""

    def __init__(self, sample: Sample, option: Option) -> None:
        self._sample, self._rows = sample, fitted_rows(sample)
        self._by_cluster = [constant_within_clusters(sample, node) for node in sample.graph.nodes]

        @cache
        def balancing() -> tuple[Term, ...]:
            """A group's laws are used at the other groups' covariates."""
            cells = cells_of(sample.everyone, sample)
            return balancing_terms(sample.treatment.index, sample.graph.covariates, cells)

        self.equations = []
        for node, variable in enumerate(sample.graph.mediators):
            with step(variable.name):
                self.equations.append(Equation(sample, self._tune(node, option, balancing)))

    def _tune(
        self, node: int, option: Option, balancing: Callable[[], tuple[Term, ...]]
    ) -> GroupModels:
        if determined(self._sample, [node]):
            return Apart([Unmoved(node)])
        return self._tune_design(node, self._sample.graph.designs[node], option, balancing)

    def _tune_design(
        self, node: int, design: Design, option: Option, balancing: Callable[[], tuple[Term, ...]]
    ) -> GroupModels:
        sample = self._sample
        # Under a named method the groups share only what they must, or were asked to.
        named = not isinstance(asked_for(option, sample, node), Auto)
        slopes = sample.sharing.slopes or ("separate" if named else None)
        form = form_of(sharing.with_sharing(sample, slopes=slopes), design)
        data = node_data(sample, node, design, balanced(form, balancing, sample), self._rows)

        method = method_for(option, sample, node)
        assert isinstance(method, NodeMethod)
        # The laws of labels obey their rules themselves, and a linear map promises none.
        if isinstance(method, Coupling) or not method.keeps_integers:
            return method.prepare_groups(data)
        return prepare_limited(method, data)

    def fit(self, weights: Array) -> Nodes:
        """The laws under these weights of the sample's rows."""
        masses = cell_weights(self._sample, self._rows, weights)
        return Nodes(
            [
                Node(self._sample, node, equation.fit(masses), self._by_cluster[node])
                for node, equation in enumerate(self.equations)
            ]
        )
