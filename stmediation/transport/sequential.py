"""Sequential transport: going down the DAG, a unit keeps its rank in each mediator's law.

    x* = Q_other(F_own(x | own parents) | transported parents)

This is the Knothe-Rosenblatt map, conditioned on the DAG's parents alone, as in the paper.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cache, partial

import numpy as np

from stmediation.arrays import Array, Columns
from stmediation.data.design import Design
from stmediation.data.sample import Group, Level, Sample
from stmediation.progress import step
from stmediation.regression.penalised.balancing import balancing_terms
from stmediation.regression.penalised.forms import balanced, cells_of, form_of
from stmediation.regression.penalised.terms import Term
from stmediation.transport.laws.base import (
    Apart,
    GroupModels,
    Law,
    NodeData,
    NodeMethod,
    NumericLaw,
)
from stmediation.transport.laws.coupling import Coupling
from stmediation.transport.limits import prepare_limited
from stmediation.transport.ties import Units
from stmediation.transport.together import ByCluster, Unmoved, determined, fixed_within_clusters
from stmediation.transport.worlds import Counterfactuals


class Ranks(Counterfactuals):
    """Units as their ranks in their own group's laws."""

    def __init__(self, laws: Sequence[Mapping[Level, Law]], sample: Sample, units: Units) -> None:
        super().__init__(units, sample)
        self.laws = laws
        self.ranks = [law[units.level].rank(units, node) for node, law in enumerate(laws)]

    def quantile(self, level: Level, node: int, columns: Columns) -> Array:
        values = self.laws[node][level].quantile(self.ranks[node], self._sample.at(level, columns))
        return values if self.units.together else values + self._beyond(node)

    def _beyond(self, node: int) -> Array | float:
        """How far new units are past the ends of their own law. They stay so far past the other."""
        law, level = self.laws[node][self.units.level], self.units.level
        if not isinstance(law, NumericLaw) or self._sample.variables[node].levels:
            return 0.0
        x, own = self.units.columns[node], self._sample.at(level, self.units.columns)
        return np.asarray(
            x - x.clip(*(law.quantile(np.full(len(x), end), own) for end in (0.0, 1.0)))
        )

    def _transport(self, level: Level) -> Columns:
        columns = list(self.units.columns)
        for node in range(len(self.laws)):
            self._sample.assign(columns, node, self.quantile(level, node, columns))
        return columns


def node_data(
    sample: Sample,
    node: int,
    design: Design,
    groups: Sequence[Group],
    *,
    pooled: bool,
    curved: bool = True,
) -> list[NodeData]:
    """A node in these groups. Unless it is `pooled`, they share only what they must."""
    form = form_of(
        sample if pooled or sample.slopes else replace(sample, slopes="separate"),
        design,
        curved=curved,
    )
    switch = sample.switch if sample.shared else None
    return [NodeData(node, design, form, cells_of(g, sample), g.counts, switch) for g in groups]


class Sequential:
    """`models` has, for each node, the models of its law at the sample's modelled levels.

    A node is `pooled` if the user named no method for it.
    """

    def __init__(
        self, sample: Sample, methods: Sequence[NodeMethod], pooled: Sequence[bool]
    ) -> None:
        self._sample = sample
        self._by_cluster = [fixed_within_clusters(sample, node) for node in range(len(methods))]
        self.models = []
        # A group's laws are used at the other groups' covariates.
        balancing = cache(
            lambda: balancing_terms(
                sample.switch, sample.covariates, cells_of(sample.everyone, sample)
            )
        )
        for node, method in enumerate(methods):
            with step(sample.variables[node].name):
                self.models.append(self._prepare(node, method, pooled[node], balancing))

    def _prepare(
        self, node: int, method: NodeMethod, pooled: bool, balancing: Callable[[], tuple[Term, ...]]
    ) -> GroupModels:
        sample = self._sample
        if determined(sample, [node]):
            return Apart([Unmoved()])
        groups = [sample.fitted_on(level)[0] for level in sample.modelled]
        data = node_data(sample, node, sample.designs[node], groups, pooled=pooled)
        form = balanced(data[0].form, balancing, sample)
        data = [replace(each, form=form) for each in data]
        # The laws of labels obey their rules themselves, and a linear map promises none.
        limited = method.keeps_integers and not isinstance(method, Coupling)
        return prepare_limited(method, data) if limited else method.prepare_groups(data)

    def fit(self, weights: Array) -> Callable[[Units], Counterfactuals]:
        sample, laws = self._sample, []
        fitted_on = map(sample.fitted_on, sample.modelled)
        masses = [group.pool(weights[rows]) * group.kish for group, rows in fitted_on]
        for models, by_cluster in zip(self.models, self._by_cluster, strict=True):
            fitted = [ByCluster(law) if by_cluster else law for law in models.fit(masses)]
            laws.append(
                sample.by_level(dict(zip(sample.modelled, fitted, strict=True)).__getitem__)
            )
        return partial(Ranks, laws, sample)
