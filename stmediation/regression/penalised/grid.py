"""Every combination of some whole numbers, so that a prediction is a look-up."""

import math
from collections.abc import Sequence
from typing import Self

import numpy as np

from stmediation.arrays import Array, Columns
from stmediation.data.variables import Variables

_MOST_NODES = 16_384  # every replicate predicts at all of them, whichever it needs


class Grid:
    """`axes` has each variable's least value and its number of values. `columns` has the nodes."""

    def __init__(self, axes: dict[int, tuple[float, int]], variables: int) -> None:
        self._axes = axes
        sizes = [size for _, size in axes.values()]
        nodes = math.prod(sizes)
        steps = np.indices(sizes).reshape(len(sizes), nodes)
        self.columns: Columns = [np.zeros(nodes)] * variables
        for k, (i, (least, _)) in enumerate(axes.items()):
            self.columns[i] = least + steps[k]

    @classmethod
    def over(cls, inputs: Sequence[int], columns: Columns, variables: Variables) -> Self | None:
        """Return the grid over these rows' ranges, or None if it would outnumber them by much."""
        if not all(variables[i].integer for i in inputs):
            return None
        axes = {i: (columns[i].min(), int(np.ptp(columns[i])) + 1) for i in inputs}
        nodes = math.prod(size for _, size in axes.values())
        if nodes > min(_MOST_NODES, 2 * len(columns[0])):
            return None
        return cls(axes, len(columns))

    def find(self, columns: Columns) -> Array | None:
        """Return each row's node (rows,), or None if some row is off the grid."""
        node = np.zeros(len(columns[0]), dtype=np.intp)
        for i, (least, size) in self._axes.items():
            offsets = columns[i] - least
            steps = offsets.astype(np.intp)
            has_fractions = steps.sum() != offsets.sum()  # dropping any would lower the sum
            if offsets.min() < 0 or steps.max() >= size or has_fractions:
                return None
            node *= size
            node += steps
        return node
