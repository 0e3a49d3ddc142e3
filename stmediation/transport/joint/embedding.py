"""Coordinates in which variables of any kind and unit count equally toward distances."""

from collections.abc import Sequence

import numpy as np

from stmediation.arrays import Array, Columns, mean
from stmediation.data.design import Design
from stmediation.data.sample import Sample


class Embedding:
    """Numbers as they are and labels as indicators, each scaled to a within-group variance of 1."""

    def __init__(self, sample: Sample, indices: Sequence[int]) -> None:
        self.design = Design.of(indices, sample.graph.variables)
        self._center, self._scale = np.zeros((2, self.design.width))
        for block, span in zip(self.design.blocks, self.design.spans, strict=True):
            variance = 0.0
            for group in sample.groups.values():
                matrix, weights = block.matrix(group.columns), group.mass
                center = mean(matrix, weights)
                self._center[span] += center / len(sample.groups)
                variance += mean((matrix - center) ** 2, weights).sum() / len(sample.groups)
            self._scale[span] = np.sqrt(variance) or 1.0

    def __call__(self, columns: Columns) -> Array:
        return np.asarray((self.design.matrix(columns) - self._center) / self._scale)

    def restore(self, points: Array) -> list[Array]:
        """Each variable's block of coordinates, back on its own scale."""
        matrix = points * self._scale + self._center
        return [matrix[:, span] for span in self.design.spans]
