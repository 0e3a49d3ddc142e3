"""The walk along the DAG: each node's rank at its own parents, then its quantile at the new."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from stmediation.arrays import Array, Columns
from stmediation.data.design import Design
from stmediation.data.sample import Draw, Sample
from stmediation.transport.laws.base import Law, NodeData, NodeMethod
from stmediation.transport.ties import Units


@dataclass(frozen=True)
class Journey:
    """Units' variables in their own world and in the other."""

    own: Columns
    moved: Columns

    def reversed(self) -> "Journey":
        return Journey(self.moved, self.own)


class FittedTransport(Protocol):
    def move(self, group: int, units: Units) -> Journey:
        """Move units of this group to the other."""


class Transport(Protocol):
    """A transport of all the mediators, with its tuning settled."""

    def fit(self, draw: Draw) -> FittedTransport: ...


@dataclass(frozen=True)
class Walk(Journey):
    """A journey made node by node, which keeps the ranks."""

    ranks: list[Any]
    own_laws: Sequence[Law]
    other_laws: Sequence[Law]
    parents: Sequence[Sequence[int]]

    def reversed(self) -> "Walk":
        return Walk(self.moved, self.own, self.ranks, self.other_laws, self.own_laws, self.parents)

    def switching(self) -> Iterator[Columns]:
        """The variables as each node in turn switches law, and later nodes follow their parents."""
        now = self.own
        for node in range(len(self.parents)):
            now, changed = list(now), {node}
            now[node] = self.moved[node]
            for later in range(node + 1, len(self.parents)):
                if changed.intersection(self.parents[later]):
                    now[later] = self._follow(later, now)
                    changed.add(later)
            yield now

    def _follow(self, node: int, now: Columns) -> Array:
        same = np.logical_and.reduce([now[p] == self.own[p] for p in self.parents[node]])
        return np.where(same, self.own[node], self.own_laws[node].quantile(self.ranks[node], now))


@dataclass(frozen=True)
class _FittedLaws:
    laws: tuple[list[Law], list[Law]]
    parents: Sequence[Sequence[int]]

    def move(self, group: int, units: Units) -> Walk:
        own, other = self.laws[group], self.laws[1 - group]
        ranks = [law.rank(units, node) for node, law in enumerate(own)]
        moved = list(units.columns)
        for node, law in enumerate(other):
            moved[node] = law.quantile(ranks[node], moved)
        return Walk(units.columns, moved, ranks, own, other, self.parents)


class Sequential:
    """Sequential transport: a pair of conditional laws for each node."""

    def __init__(
        self, sample: Sample, designs: Sequence[Design], methods: Sequence[NodeMethod]
    ) -> None:
        self._parents = sample.parents
        groups = [(g.columns, g.full.count, g.effective, sample.variables) for g in sample.groups]
        pairs = [
            method.prepare_groups([NodeData(node, design, *group) for group in groups])
            for node, (design, method) in enumerate(zip(designs, methods, strict=True))
        ]
        self.models = pairs  # by node, then by group
        self._scales = [g.effective.sum() / g.full.weight.sum() for g in sample.groups]

    def fit(self, draw: Draw) -> _FittedLaws:
        weights = [w.weight * scale for w, scale in zip(draw, self._scales, strict=True)]
        control, treated = (
            [models[g].fit(w) for models in self.models] for g, w in enumerate(weights)
        )
        return _FittedLaws((control, treated), self._parents)
