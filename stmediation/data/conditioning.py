"""Terms that are all but collinear, such as the powers of a calendar year."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import linalg

from stmediation.arrays import Array, Columns
from stmediation.data.design import Block, Design, independent
from stmediation.data.variables import Variable

_EXACT = 1e-13  # of a computed column's size: some hundreds of rounding errors
_NEARLY = 1e-4  # of its spread: any closer to the earlier columns, and a regression would lose it


class Net(Block):
    """A block's columns that add something to the `given` design and to each other.

    One that adds very little is replaced by its residual on those before it. That spans the same
    functions, and loses nothing to rounding. `kept` is their positions in the block.
    """

    def __init__(self, block: Block, given: Design, columns: Columns) -> None:
        self._block, self._all, self.written = block, given.plus([block]), block.written
        matrix = self._all.matrix(columns)
        used = np.flatnonzero(independent(matrix, _EXACT * np.linalg.norm(matrix, axis=0)))
        own, self.kept = used >= given.width, used[used >= given.width] - given.width
        self.inputs, self.width = self._all.inputs, len(self.kept)
        centre = matrix[:, used].mean(axis=0)
        r: Any = np.linalg.qr(matrix[:, used] - centre, mode="r")
        near = np.abs(r.diagonal()) < _NEARLY * np.linalg.norm(r, axis=0)
        self.netted, self._used, self._centre = near[own], used, centre
        self._residuals = (
            linalg.solve_triangular(r, np.diag(r.diagonal())[:, near & own]) if len(r) else r
        )

    def matrix(self, columns: Columns) -> Array:
        if not self.netted.any():
            return self._block.matrix(columns)[:, self.kept]
        matrix = self._all.matrix(columns)[:, self._used]
        out = matrix[:, -self.width :].copy()
        out[:, self.netted] = (matrix - self._centre) @ self._residuals
        return out

    def names(self, variables: Sequence[Variable]) -> list[str]:
        names = self._block.names(variables)
        pairs = zip(self.kept, self.netted, strict=True)
        return [names[k] + " (net of earlier terms)" * bool(netted) for k, netted in pairs]

    def describe(self, variables: Sequence[Variable]) -> str:
        return self._block.describe(variables)
