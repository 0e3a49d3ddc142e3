"""A fitted regression function, and the quickest way to evaluate it at some rows."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from stmediation.arrays import (
    MANY_ROWS,
    Array,
    Columns,
    Recurring,
    distinct,
    expand,
    row_blocks,
    take,
)
from stmediation.regression.penalised.cells import CellEffects
from stmediation.regression.penalised.grid import Grid
from stmediation.regression.penalised.memo import Memo
from stmediation.regression.penalised.model import Model
from stmediation.regression.penalised.solver import Points

_MOST_KEPT = 1_000_000  # entries of a model's matrix at recurring columns: 8 MB for each model
_BLOCKS_AT_ONCE = 4  # so few are quicker whole, since what one world looked up then serves the next


@dataclass(frozen=True)
class Shortcuts:
    """Ways to predict at fewer points than there are rows."""

    grid: Grid | None
    nodes: Points | None  # the model on that grid
    inputs: Sequence[int]  # the model's variables
    tied: bool  # whether many rows agree on them all


@dataclass(frozen=True)
class Surface:
    """A model with its coefficients. Calling it returns the means: (rows,), or (rows, classes)."""

    model: Model
    coef: Array
    offset: Array  # (predictors, 1)
    shortcuts: Shortcuts
    cell_effects: CellEffects | None = None

    @cached_property
    def _memo(self) -> Memo:
        return Memo()

    @cached_property
    def _slopes(self) -> Array:
        return self.model.slopes(self.coef)

    @cached_property
    def _arranged_slopes(self) -> Array:
        expansion = self.model.expansion
        return expansion.arranged(self._slopes[0, : expansion.width])

    @cached_property
    def _level_tables(self) -> dict[int, Array]:
        return self.model.level_tables(self._slopes)

    def predictors(self, columns: Columns) -> Array:
        """Return the linear predictors: (predictors, rows)."""
        blocks = row_blocks(len(columns[0]), self.model.expansion.height)
        if len(blocks) <= _BLOCKS_AT_ONCE:
            return self._block_predictors(columns, self._memo)
        return np.hstack([self._block_predictors(take(columns, rows), None) for rows in blocks])

    def _block_predictors(self, columns: Columns, memo: Memo | None) -> Array:
        expansion = self.model.expansion
        if len(self._slopes) == 1:
            eta = expansion.dot(self._arranged_slopes, columns, memo)[None]
        else:
            eta = self._slopes[:, : expansion.width] @ expansion(columns, memo)
        for i, table in self._level_tables.items():
            eta += table.take(columns[i].astype(np.intp), axis=1)
        if self.cell_effects:
            cells = self.cell_effects.cells
            cell = cells(columns) if memo is None else memo.call(cells, cells.inputs, columns)
            eta += self.cell_effects.table.take(cell, axis=1)
        return self.model.completed(eta, self.coef, self.offset, columns)

    def at(self, points: Points) -> Array:
        """Return the means at points of the same model: (points,), or (classes, points)."""
        blocks = []
        for rows, _, eta in points.predictors(self.coef, self.offset):
            if self.cell_effects:
                cell = points.cell(self.cell_effects.cells)[rows]
                eta += self.cell_effects.table.take(cell, axis=1)
            blocks.append(self.model.response.mean(eta))
        return blocks[0] if len(blocks) == 1 else np.hstack(blocks)

    @cached_property
    def _on_grid(self) -> Array:
        assert self.shortcuts.nodes is not None
        return self.at(self.shortcuts.nodes)

    def evaluate(self, columns: Columns) -> tuple[Array, Array | None]:
        """Return the means at some points, shaped as by `at`, and each row's point.

        The second is None if each row is its own point.
        """
        grid = self.shortcuts.grid
        point = grid.find(columns, self._memo) if grid else None
        if point is not None:
            return self._on_grid, point
        count = len(columns[0])
        if isinstance(columns, Recurring) and count * self.model.width <= _MOST_KEPT:
            points, point = self._points_of(columns)
            return self.at(points), point
        if self.shortcuts.tied and count > MANY_ROWS:
            first, point = distinct((columns[i] for i in self.shortcuts.inputs), count)
            columns = take(columns, first)
        return self.model.response.mean(self.predictors(columns)), point

    def _points_of(self, columns: Recurring) -> tuple[Points, Array]:
        """Return the model at these columns' distinct points, and each row's point."""
        if self.model not in columns.known:
            first, point = distinct((columns[i] for i in self.shortcuts.inputs), len(columns[0]))
            columns.known[self.model] = Points(self.model, take(columns, first)), point
        points, point = columns.known[self.model]
        return points, point

    def __call__(self, columns: Columns) -> Array:
        means, point = self.evaluate(columns)
        return expand(means.T, point)
