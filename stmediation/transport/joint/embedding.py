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
        self._centre = np.zeros(self.design.width)
        self._scale = np.zeros(self.design.width)
        groups = len(sample.groups)
        for block, span in zip(self.design.blocks, self.design.spans, strict=True):
            variance = 0.0  # summed over a variable's indicators, and averaged over the groups
            for group in sample.groups.values():
                matrix = block.matrix(group.columns)
                centre = mean(matrix, group.mass)
                self._centre[span] += centre / groups
                variance += mean((matrix - centre) ** 2, group.mass).sum() / groups
            self._scale[span] = np.sqrt(variance) or 1.0

    def __call__(self, columns: Columns) -> Array:
        """Return the rows' coordinates: (rows, dimensions)."""
        return np.asarray((self.design.matrix(columns) - self._centre) / self._scale)

    def restore(self, points: Array) -> list[Array]:
        """Return each variable's block of coordinates (points, its width), on its own scale."""
        matrix = points * self._scale + self._centre
        return [matrix[:, span] for span in self.design.spans]
