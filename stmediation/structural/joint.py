"""Joint transport: all the mediators move at once, by a map between the two groups' clouds.

It has no nodes, so it can take units to the other group's world and to no other. Identical rows are
one point of a cloud, and so share a destination.
"""

from dataclasses import dataclass

import numpy as np

from stmediation.arrays import Array, Columns, mean
from stmediation.data.sample import Sample
from stmediation.data.treatment import Level
from stmediation.structural.population import MovedGroup
from stmediation.transport.joint.embedding import Embedding
from stmediation.transport.joint.methods import Cloud, JointMethod, Map
from stmediation.transport.plans import allocate
from stmediation.transport.ties import Units


@dataclass(frozen=True)
class _Solution:
    carry: Map
    labels: dict[int, Array]  # by mediator of labels, the new one of each point of the source


class Joint:
    """Each group's distinct points, ready to be given weights."""

    def __init__(self, sample: Sample, method: JointMethod) -> None:
        self.sample, self.method = sample, method
        self.embedding = Embedding(sample, sample.graph.nodes)
        self._points, self._point_of_row = {}, {}
        for level, group in sample.groups.items():
            columns, point_of_cell = self.embedding.design.distinct(group.columns)
            self._points[level] = self.embedding(columns)
            self._point_of_row[level] = point_of_cell[group.cell]

    def fit(self, weights: Array) -> "Clouds":
        """The clouds under these weights of the sample's rows."""
        clouds = {}
        for level, points in self._points.items():
            mass = np.bincount(self._point_of_row[level], weights[self.sample.rows[level]])
            clouds[level] = points[mass > 0], mass[mass > 0]
        return Clouds(self, clouds)


class Clouds:
    """The groups' weighted points. A map between two is solved once, when it is first needed."""

    nodes = ()

    def __init__(self, joint: Joint, clouds: dict[Level, Cloud]) -> None:
        self._joint, self._clouds = joint, clouds
        self._solutions: dict[tuple[Level, Level], _Solution] = {}

    def place(self, units: Units) -> MovedGroup:
        return _Points(self, self._joint.sample, units)

    def _solve(self, source: Cloud, target: Cloud) -> _Solution:
        (points, mass), embedding = source, self._joint.embedding
        carry = self._joint.method.solve(source, target)
        moved, wanted = embedding.restore(carry(points)), embedding.restore(target[0])
        labels = {}
        for node, variable in enumerate(self._joint.sample.graph.mediators):
            if (
                variable.levels
            ):  # the moved indicators are rounded so as to meet the target's shares
                shares = mean(wanted[node].round(), target[1])
                labels[node] = allocate(moved[node], mass, shares).argmax(axis=1)
        return _Solution(carry, labels)

    def carry(self, source: Level, target: Level, columns: Columns) -> Columns:
        """The mediators that these rows of one group are given in the other."""
        if (source, target) not in self._solutions:
            solution = self._solve(self._clouds[source], self._clouds[target])
            self._solutions[source, target] = solution
        solution, points = self._solutions[source, target], self._joint.embedding(columns)
        moved = [block[:, 0] for block in self._joint.embedding.restore(solution.carry(points))]
        if solution.labels:
            from scipy.spatial import KDTree  # which is slow to import

            nearest = KDTree(self._clouds[source][0]).query(points)[1]
            for node, labels in solution.labels.items():
                moved[node] = labels[nearest].astype(float)
        return moved


class _Points(MovedGroup):
    def __init__(self, clouds: Clouds, sample: Sample, units: Units) -> None:
        super().__init__(sample.graph, units)
        self._clouds = clouds

    def move(self, level: Level, node: int, columns: Columns) -> Array:
        raise NotImplementedError("Only a transport along the DAG can change a node's parents.")

    def _transport(self, level: Level) -> Columns:
        columns = list(self.observed)
        for node, values in enumerate(self._clouds.carry(self.level, level, self.units.points)):
            self.graph.assign(columns, node, self.units.by_unit(values))
        return columns
