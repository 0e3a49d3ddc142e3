"""Joint transport as the mediators' model: one map between the two groups' clouds of points.

It has no nodes, so it can take units to the other group's world and to no other. Identical rows are
one point of a cloud, and so share a destination.
"""

import numpy as np

from stmediation.arrays import Array, Columns, mean
from stmediation.data.sample import Sample
from stmediation.data.treatment import Level
from stmediation.structural.worlds import MovedGroup
from stmediation.transport.joint import Cloud, Embedding, JointMethod, Map
from stmediation.transport.plans import allocate, nearest_point
from stmediation.transport.ties import Units

# A map, and for each mediator of labels the new label of each point of the source.
_Solution = tuple[Map, dict[int, Array]]


class Joint:
    """Each group's distinct points, ready to be given weights."""

    def __init__(self, sample: Sample, method: JointMethod) -> None:
        self.sample, self.method = sample, method
        self.embedding = Embedding(sample, sample.graph.nodes)
        self._points, self._point_of_row = {}, {}
        for level, group in sample.groups.items():
            columns, point_of_cell = self.embedding.model_matrix.distinct(group.columns)
            self._points[level] = self.embedding(columns)
            self._point_of_row[level] = point_of_cell[group.cell]

    def fit(self, weights: Array) -> "Clouds":
        """Return the clouds under these weights of the sample's rows."""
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
        return _JointlyMovedGroup(self, self._joint.sample, units)

    def _solve(self, source: Cloud, target: Cloud) -> _Solution:
        embedding = self._joint.embedding
        source_points, source_mass = source
        target_points, target_mass = target
        transport_map = self._joint.method.solve(source, target)
        moved = embedding.restore(transport_map(source_points))
        observed = embedding.restore(target_points)
        labels = {}
        for node, variable in enumerate(self._joint.sample.graph.mediators):
            if variable.levels:  # the moved indicators are rounded to meet the target's shares
                shares = mean(observed[node].round(), target_mass)
                labels[node] = allocate(moved[node], source_mass, shares).argmax(axis=1)
        return transport_map, labels

    def transport(self, source: Level, target: Level, columns: Columns) -> Columns:
        """Return the mediators that these rows of one group are given in the other."""
        if (source, target) not in self._solutions:
            solution = self._solve(self._clouds[source], self._clouds[target])
            self._solutions[source, target] = solution
        transport_map, labels = self._solutions[source, target]
        embedding = self._joint.embedding
        points = embedding(columns)
        moved = [block[:, 0] for block in embedding.restore(transport_map(points))]
        if labels:
            source_points, _ = self._clouds[source]
            nearest = nearest_point(source_points, points)
            for node, label_of_point in labels.items():
                moved[node] = label_of_point[nearest].astype(float)
        return moved


class _JointlyMovedGroup(MovedGroup):
    """One group's units, which a joint map moves."""

    def __init__(self, clouds: Clouds, sample: Sample, units: Units) -> None:
        super().__init__(sample.graph, units)
        self._clouds = clouds

    def move(self, level: Level, node: int, columns: Columns) -> Array:
        raise NotImplementedError("Only a transport along the DAG can change a node's parents.")

    def _transport(self, level: Level) -> Columns:
        columns = list(self.observed)
        moved = self._clouds.transport(self.level, level, self.units.points)
        for node, values in enumerate(moved):
            self.graph.assign(columns, node, self.units.by_unit(values))
        return columns
