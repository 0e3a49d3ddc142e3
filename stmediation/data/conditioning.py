"""Terms that are all but collinear, such as the powers of a calendar year.

Each block here spans the same functions as the one that it wraps, and loses less to rounding.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg

from stmediation.arrays import Array, Columns
from stmediation.data.design import Block, Design, independent
from stmediation.data.variables import Variable

_ROUNDING = 1e-13  # of a computed column's length: some hundreds of rounding errors


class Net(Block):
    """Those of a block's columns that add something to the `given` design and to each other.

    A column is replaced by its residual on those before it if that is below the share `nearly` of
    its spread, where a regression would lose it. `kept` has the columns' positions in the block,
    and `is_residual` says which of them were replaced.
    """

    def __init__(self, block: Block, given: Design, columns: Columns, nearly: float = 1e-4) -> None:
        self._block = block
        self._design = given.plus([block])
        self.inputs = self._design.inputs
        self.written = block.written

        matrix = self._design.matrix(columns)
        floors = _ROUNDING * np.linalg.norm(matrix, axis=0)
        self._independent = np.flatnonzero(independent(matrix, floors))
        is_own = self._independent >= given.width
        self.kept = self._independent[is_own] - given.width
        self.width = len(self.kept)

        # With X = QR, the residual of column j on those before it is Q_j R_jj = X R⁻¹ e_j R_jj.
        matrix = matrix[:, self._independent]
        self._centre = matrix.mean(axis=0)
        r: Any = np.linalg.qr(matrix - self._centre, mode="r")
        is_nearly_spanned = np.abs(r.diagonal()) < nearly * np.linalg.norm(r, axis=0)
        self.is_residual = is_nearly_spanned[is_own]
        if self.is_residual.any():
            diagonal = np.diag(r.diagonal())[:, is_nearly_spanned & is_own]
            self._to_residuals = linalg.solve_triangular(r, diagonal)

    def matrix(self, columns: Columns) -> Array:
        if not self.is_residual.any():
            return self._block.matrix(columns)[:, self.kept]
        matrix = self._design.matrix(columns)[:, self._independent]
        own = matrix[:, -self.width :].copy()
        own[:, self.is_residual] = (matrix - self._centre) @ self._to_residuals
        return own

    def names(self, variables: Sequence[Variable]) -> list[str]:
        written = self._block.names(variables)
        names = []
        for position, is_residual in zip(self.kept, self.is_residual, strict=True):
            name = written[position]
            names.append(f"{name} (net of earlier terms)" if is_residual else name)
        return names

    def describe(self, variables: Sequence[Variable]) -> str:
        return self._block.describe(variables)


class WithinLevels(Block):
    """A block's columns less their means in each level of a fixed effect.

    So a state's trend in calendar years, or in seconds since 1970, no longer looks like its dummy.
    """

    def __init__(self, block: Block, index: int, columns: Columns) -> None:
        self._block = block
        self._index = index
        self.inputs = tuple(dict.fromkeys([*block.inputs, index]))
        self.width = block.width
        self.written = block.written

        self._levels, level = np.unique(columns[index], return_inverse=True)
        matrix = block.matrix(columns)
        # The least value goes first. That step is exact, however far from zero the values are.
        self._least = pd.DataFrame(matrix).groupby(level).min().to_numpy()
        self._means = pd.DataFrame(matrix - self._least[level]).groupby(level).mean().to_numpy()

    def matrix(self, columns: Columns) -> Array:
        level = self._levels[:-1].searchsorted(columns[self._index])
        return np.asarray(self._block.matrix(columns) - self._least[level] - self._means[level])

    def names(self, variables: Sequence[Variable]) -> list[str]:
        return self._block.names(variables)

    def describe(self, variables: Sequence[Variable]) -> str:
        return self._block.describe(variables)
