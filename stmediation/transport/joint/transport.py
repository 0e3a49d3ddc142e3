"""A joint method on a sample. Identical rows are pooled, and so share a destination."""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.spatial import KDTree

from stmediation.arrays import Array, Columns, mean
from stmediation.data.sample import Level, Sample
from stmediation.transport.joint.embedding import Embedding
from stmediation.transport.joint.methods import Cloud, JointMethod, Map
from stmediation.transport.plans import allocate
from stmediation.transport.ties import Units
from stmediation.transport.worlds import Counterfactuals

Solution = tuple[Map, dict[int, Array]]  # the map, and by mediator the label of each source point


class Joint:
    def __init__(self, sample: Sample, method: JointMethod) -> None:
        self.sample, self.method = sample, method
        self.embedding, self._points = Embedding(sample, range(len(sample.mediators))), {}
        for level, group in sample.groups.items():
            columns, point = self.embedding.design.distinct(group.columns)
            self._points[level] = self.embedding(columns), point[group.cell]

    def fit(self, weights: Array) -> Callable[[Units], Counterfactuals]:
        clouds = {}
        for level, (points, point) in self._points.items():
            mass = np.bincount(point, weights[self.sample.rows[level]])
            clouds[level] = points[mass > 0], mass[mass > 0]
        return partial(_Points, self, clouds, {})

    def solve(self, source: Cloud, target: Cloud) -> Solution:
        carry = self.method.solve(source, target)
        blocks, shares = self.embedding.restore(carry(source[0])), self.embedding.restore(target[0])
        labels = {
            j: allocate(blocks[j], source[1], mean(shares[j].round(), target[1])).argmax(axis=1)
            for j, variable in enumerate(self.sample.mediators)
            if variable.levels
        }
        return carry, labels


class _Points(Counterfactuals):
    """Units as points. `solved` keeps the fit's maps, for any units that come later."""

    def __init__(
        self,
        joint: Joint,
        clouds: dict[Level, Cloud],
        solved: dict[tuple[Level, Level], Solution],
        units: Units,
    ) -> None:
        super().__init__(units, joint.sample)
        self._joint, self._clouds, self._solved = joint, clouds, solved

    def _transport(self, level: Level) -> Columns:
        units, embedding, source = self.units, self._joint.embedding, self._clouds[self.units.level]
        if (units.level, level) not in self._solved:
            self._solved[units.level, level] = self._joint.solve(source, self._clouds[level])
        (carry, labels), points = self._solved[units.level, level], embedding(units.points)
        moved = [block[:, 0] for block in embedding.restore(carry(points))]
        if labels:
            nearest = KDTree(source[0]).query(points)[1]
            for j, label in labels.items():
                moved[j] = label[nearest].astype(float)
        columns = list(units.columns)
        for node, values in enumerate(moved):
            self._sample.assign(columns, node, units.by_unit(values))
        return columns
