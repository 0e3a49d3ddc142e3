"""How far fixed effects shrink a residual."""

from typing import Any

import numpy as np

from stmediation.arrays import Columns
from stmediation.transport.laws.base import NodeData


class Freedom:
    """In a level of n rows a residual has sqrt(1 - 1 / n) of its error's spread.

    Left so, a group that is in smaller firms would seem to vary less. A row alone in its level has
    no residual at all: it is not `usable` for the law of the errors. `own` is the cells' factors.
    """

    def __init__(self, data: NodeData) -> None:
        self._factors, self.usable = {}, np.array(True)
        for block in (block for block in data.design.absorbed if block.fixed):
            codes = data.columns[block.inputs[0]].astype(np.intp)
            rows = np.bincount(codes, data.count, block.levels)
            self._factors[block.inputs[0]] = np.sqrt(1 - (rows > 1) / np.maximum(rows, 1))
            self.usable = self.usable & (rows[codes] > 1)
        self.usable = self.usable if self.usable.any() else np.array(True)
        self.own = self(data.columns)

    def __call__(self, columns: Columns) -> Any:
        factor: Any = 1.0
        for index, by_level in self._factors.items():
            factor = factor * by_level.take(columns[index].astype(np.intp))
        return factor
