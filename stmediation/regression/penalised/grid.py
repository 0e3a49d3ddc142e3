"""Every combination of some whole numbers, so that a prediction is a look-up."""

import math
from collections.abc import Sequence

import numpy as np

from stmediation.arrays import Array, Columns
from stmediation.data.variables import Variables

_MOST_NODES = 16_384


class Grid:
    """`columns` has the nodes."""

    def __init__(self, axes: dict[int, tuple[float, int]], variables: int) -> None:
        self._axes = axes  # by variable, its least value and the number of its values
        sizes = [size for _, size in axes.values()]
        steps = np.indices(sizes).reshape(len(sizes), math.prod(sizes))
        self.columns: Columns = [np.zeros(steps.shape[1])] * variables
        for (i, (low, _)), own in zip(axes.items(), steps, strict=True):
            self.columns[i] = low + own

    @classmethod
    def over(cls, inputs: Sequence[int], columns: Columns, variables: Variables) -> "Grid | None":
        """The grid over these rows' ranges, if it is not much larger than they are."""
        if not all(variables[i].integer for i in inputs):
            return None
        axes = {i: (columns[i].min(), int(np.ptp(columns[i])) + 1) for i in inputs}
        nodes = math.prod(size for _, size in axes.values())
        return cls(axes, len(columns)) if nodes <= min(_MOST_NODES, 2 * len(columns[0])) else None

    def find(self, columns: Columns) -> Array | None:
        """Each row's node, or None if some row is off the grid."""
        node = np.zeros(len(columns[0]), dtype=np.intp)
        for i, (low, size) in self._axes.items():
            offset = columns[i] - low
            steps = offset.astype(np.intp)
            # Dropping any fraction would lower the sum.
            if offset.min() < 0 or steps.max() >= size or steps.sum() != offset.sum():
                return None
            node *= size
            node += steps
        return node
