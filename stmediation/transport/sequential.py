"""Sequential transport: going down the DAG, a unit keeps its rank in each mediator's law.

    x* = Q_other(F_own(x | own parents) | transported parents)

This is the Knothe-Rosenblatt map, conditioned on the DAG's parents alone, as in the paper.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import partial

import numpy as np

from stmediation.arrays import Array, Columns
from stmediation.data.sample import Level, Sample
from stmediation.progress import step
from stmediation.regression.forms import bent_in_the_dose
from stmediation.transport.auto.choice import Auto
from stmediation.transport.laws.base import Law, LawModel, NodeData, NodeMethod, NumericLaw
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


class Sequential:
    """`models` has, for each node, a model of its law at each treatment level."""

    def __init__(self, sample: Sample, methods: Sequence[NodeMethod]) -> None:
        self._sample = sample
        self._by_cluster = [fixed_within_clusters(sample, node) for node in range(len(methods))]
        self.models = []
        for node, method in enumerate(methods):
            with step(sample.variables[node].name):
                self.models.append(self._prepare(node, method))

    def _prepare(self, node: int, method: NodeMethod) -> dict[Level, LawModel]:
        sample = self._sample
        if determined(sample, [node]):
            return dict.fromkeys(sample.all_levels, Unmoved())
        levels, design = sample.modelled, sample.designs[node]
        if isinstance(method, Auto | Coupling):
            design = bent_in_the_dose(design, sample)
        data = [
            NodeData(
                node,
                design,
                g.columns,
                g.counts,
                g.mass * g.kish,
                sample.variables,
                sample.switch,
            )
            for g, _ in map(sample.fitted_on, levels)
        ]
        # The laws of labels obey their rules themselves, and a linear map promises none.
        limited = method.keeps_integers and not isinstance(method, Coupling)
        models = prepare_limited(method, data) if limited else method.prepare_groups(data)
        return sample.by_level(dict(zip(levels, models, strict=True)).__getitem__)

    def fit(self, weights: Array) -> Callable[[Units], Counterfactuals]:
        def mass(level: Level) -> Array:
            group, rows = self._sample.fitted_on(level)
            return group.pool(weights[rows]) * group.kish

        def law(node: int, level: Level) -> Law:
            fitted = self.models[node][level].fit(masses[level])
            return ByCluster(fitted) if self._by_cluster[node] else fitted

        masses = self._sample.by_level(mass)
        laws = [self._sample.by_level(partial(law, node)) for node in range(len(self.models))]
        return partial(Ranks, laws, self._sample)
