"""Sequential transport: going down the DAG, a unit keeps its rank in each mediator's law.

    x* = Q_other(F_own(x | own parents) | transported parents)

This is the Knothe-Rosenblatt map, conditioned on the DAG's parents alone, as in the paper.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import partial

from stmediation.arrays import Array, Columns
from stmediation.data.sample import Level, Sample
from stmediation.transport.laws.base import Law, NodeData, NodeMethod
from stmediation.transport.ties import Units
from stmediation.transport.worlds import Counterfactuals


class Ranks(Counterfactuals):
    """Units as their ranks in their own group's laws."""

    def __init__(
        self, laws: Sequence[Mapping[Level, Law]], parents: Sequence[Sequence[int]], units: Units
    ) -> None:
        super().__init__(units, parents)
        self.laws = laws
        self.ranks = [law[units.level].rank(units, node) for node, law in enumerate(laws)]

    def quantile(self, level: Level, node: int, columns: Columns) -> Array:
        return self.laws[node][level].quantile(self.ranks[node], columns)

    def _transport(self, level: Level) -> Columns:
        columns = list(self.units.columns)
        for node in range(len(self.laws)):
            columns[node] = self.quantile(level, node, columns)
        return columns


class Sequential:
    """`models` has, for each node, a model of its law at each treatment level."""

    def __init__(self, sample: Sample, methods: Sequence[NodeMethod]) -> None:
        self._sample = sample
        groups = [(g.columns, g.counts, g.mass * g.kish) for g in sample.groups.values()]
        self.models = []
        for node, (design, method) in enumerate(zip(sample.designs, methods, strict=True)):
            data = [NodeData(node, design, *group, sample.variables) for group in groups]
            self.models.append(dict(zip(sample.groups, method.prepare_groups(data), strict=True)))

    def fit(self, weights: Array) -> Callable[[Units], Counterfactuals]:
        sample = self._sample
        mass = {k: g.pool(weights[sample.rows[k]]) * g.kish for k, g in sample.groups.items()}
        laws = [{k: model.fit(mass[k]) for k, model in node.items()} for node in self.models]
        return partial(Ranks, laws, sample.parents)
