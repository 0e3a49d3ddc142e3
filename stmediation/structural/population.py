"""The units that are taken through worlds: one group's, or several groups' as one population."""

from collections.abc import Iterator, Sequence

import numpy as np

from stmediation.arrays import Array, Columns, concatenated, take
from stmediation.data.graph import Graph
from stmediation.data.treatment import Level
from stmediation.structural.worlds import Counterfactuals
from stmediation.transport.ties import Units


class MovedGroup(Counterfactuals):
    """The units of one group. A transport says how they move."""

    def __init__(self, graph: Graph, units: Units) -> None:
        clusters = None if units.group.clusters is None else units.group.clusters[units.rows]
        super().__init__(graph, units.columns, units.weights, clusters)
        self.units, self.level = units, units.level
        self._under[self.level] = self.observed


class Population(Counterfactuals):
    """Several groups' units, one after another.

    Each group moves by its own ranks, but a setting sees them all at once. So a policy that depends
    on the distribution, such as a cap at the median, is one rule for everybody.
    """

    def __init__(self, groups: Sequence[MovedGroup]) -> None:
        clusters = [group.clusters for group in groups if group.clusters is not None]
        super().__init__(
            groups[0].graph,
            concatenated([group.observed for group in groups]),
            np.concatenate([group.weights for group in groups]),
            np.concatenate(clusters) if clusters else None,
        )
        self._groups = groups

    def _transport(self, level: Level) -> Columns:
        return concatenated([group.under(level) for group in self._groups])

    def move(self, level: Level, node: int, columns: Columns) -> Array:
        parts = split(self._groups, columns)
        return np.concatenate([group.move(level, node, own) for group, own in parts])


def together(groups: Sequence[MovedGroup]) -> Counterfactuals:
    """These groups' units as one population."""
    return groups[0] if len(groups) == 1 else Population(groups)


def split(groups: Sequence[MovedGroup], columns: Columns) -> Iterator[tuple[MovedGroup, Columns]]:
    """Each group, with its own rows of their population's columns."""
    start = 0
    for group in groups:
        end = start + len(group.weights)
        yield group, take(columns, slice(start, end))
        start = end
