"""A fitted penalised regression as a function: its means at any rows, by the quickest route.

Every replicate predicts in several worlds, which takes as long as fitting. So rows are looked up on
a grid, or in a matrix that is kept, wherever their variables allow it.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from stmediation.arrays import (
    MANY_ROWS,
    MOST_KEPT,
    Array,
    Columns,
    Recurring,
    distinct,
    expand,
    row_blocks,
    take,
    whole_steps,
)
from stmediation.regression.absorb import indicators
from stmediation.regression.families import Mean
from stmediation.regression.local_effects import CellEffects
from stmediation.regression.objective import PenalisedMatrix, PenalisedModel
from stmediation.regression.observations import Observations
from stmediation.regression.terms import Memo

_MOST_NODES = 16_384  # every replicate predicts at all of them, whichever it needs
_BLOCKS_AT_ONCE = 4  # so few are predicted whole, which lets the memo serve the next world


@dataclass(frozen=True, eq=False)
class _GridAxis:
    """One variable of a grid. A step along it is `stride` nodes."""

    index: int
    least: float
    size: int
    stride: int

    def __call__(self, columns: Columns) -> Array | None:
        """What each row's value adds to its node's number, or None if any is off the axis."""
        steps = whole_steps(columns[self.index], self.least)
        if steps is None or steps.view(np.uintp).max() >= self.size:  # a negative one is then huge
            return None
        return steps * self.stride


class IntegerGrid:
    """A model at every combination of some whole numbers, so that a prediction is a look-up.

    That saves a third of the time of a fit to discrete variables. `axes` has each variable's least
    value and its number of values, and `nodes` is the model's matrix at the combinations.
    """

    def __init__(
        self, model: PenalisedModel, axes: dict[int, tuple[float, int]], variables: int
    ) -> None:
        sizes = [size for _, size in axes.values()]
        count = math.prod(sizes)
        steps = np.indices(sizes).reshape(len(sizes), count)
        columns = [np.zeros(count)] * variables
        self._axes = []
        for k, (i, (least, size)) in enumerate(axes.items()):
            columns[i] = least + steps[k]
            self._axes.append(_GridAxis(i, least, size, stride=math.prod(sizes[k + 1 :])))
        self.nodes = PenalisedMatrix(model, columns)

    @classmethod
    def over(cls, model: PenalisedModel, inputs: Sequence[int], data: Observations) -> Self | None:
        """Return the grid over the data's ranges, or None if there is none small enough to pay."""
        if not all(data.variables[i].integer for i in inputs):
            return None
        axes = {i: (data.columns[i].min(), int(np.ptp(data.columns[i])) + 1) for i in inputs}
        # A mean is predicted in several worlds, and a law of classes at one set of moved units.
        is_law = model.response.loadings.shape[1] > 2
        predictions = len(data.weights) // 2 if is_law else 2 * len(data.weights)
        if math.prod(size for _, size in axes.values()) > min(_MOST_NODES, predictions):
            return None
        return cls(model, axes, len(data.columns))

    def find(self, columns: Columns, memo: Memo) -> Array | None:
        """Return each row's node (rows,), or None if some row is off the grid."""
        node = np.zeros(len(columns[0]), dtype=np.intp)
        for axis in self._axes:
            along = memo.call(axis, (axis.index,), columns)
            if along is None:
                return None
            node += along
        return node


@dataclass(frozen=True)
class Surface:
    """A model with its coefficients. Calling it returns the means: (rows,), or (rows, classes)."""

    model: PenalisedModel
    coef: Array
    offset: Array  # (predictors, 1)
    grid: IntegerGrid | None
    inputs: Sequence[int]  # the model's variables
    tied: bool  # whether many rows agree on them all
    cell_effects: CellEffects | None = None
    rough: bool = False  # whether it predicts in single precision, as a replicate's law may

    @cached_property
    def _memo(self) -> Memo:
        return Memo()

    @cached_property
    def _slopes(self) -> Array:
        return self.model.slopes(self.coef)

    @cached_property
    def _arranged_slopes(self) -> Array:
        expansion = self.model.expansion
        return expansion.arranged(self._slopes[-1, : expansion.width])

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
        elif len(self.model.response.loadings) == 1:  # two labels, of which the first is the base
            eta = np.zeros((2, len(columns[0])))
            eta[1] = expansion.dot(self._arranged_slopes, columns, memo)
        else:
            precision = np.float32 if self.rough else np.float64
            slopes = self._slopes[:, : expansion.width].astype(precision)
            eta = slopes @ expansion(columns, memo, precision)
        for i, table in self._level_tables.items():
            eta += table.astype(eta.dtype, copy=False).take(columns[i].astype(np.intp), axis=1)
        if self.cell_effects:
            cells = self.cell_effects.cells
            cell = cells(columns) if memo is None else memo.call(cells, cells.inputs, columns)
            eta += self.cell_effects.table.take(cell, axis=1)
        return self.model.completed(eta, self.coef, self.offset, columns)

    def at(self, points: PenalisedMatrix) -> Array:
        """Return the means at points of the same model: (points,), or (classes, points)."""
        means = np.empty(0)
        for rows, _, eta in points.predictors(self.coef, self.offset):
            if self.cell_effects:
                cell = points.cell(self.cell_effects.cells)[rows]
                eta += self.cell_effects.table.take(cell, axis=1)
            block = self.model.response.mean(eta)
            if rows == slice(None):
                return block
            if not rows.start:
                means = np.empty((*block.shape[:-1], points.count), block.dtype)
            means[..., rows] = block
        return means

    def _at_kept(self, points: PenalisedMatrix) -> Array:
        """Return the same at points that every replicate uses, in the precision that it allows."""
        return self.at(points.in_single_precision if self.rough else points)

    @cached_property
    def _on_grid(self) -> Array:
        assert self.grid is not None
        return self._at_kept(self.grid.nodes)

    def evaluate(self, columns: Columns) -> tuple[Array, Array | None]:
        """Return the means at some points, shaped as by `at`, and each row's point.

        The second is None if each row is its own point. But rows that recur in every replicate have
        their points found, and their matrix built, only once. Else the points are the grid's nodes
        if the rows are on it, or the distinct rows if many are tied.
        """
        if isinstance(columns, Recurring) and columns.stands_for_source(self.inputs):
            if self.grid and (node := columns.source.once(self.grid, self._nodes)) is not None:
                return self._on_grid, columns.select(node)
            if columns.source.count * self.model.width <= MOST_KEPT:
                points, point = columns.source.once(self.model, self._points_of)
                return self._at_kept(points), columns.select(point)
        if (node := self._nodes(columns)) is not None:
            return self._on_grid, node
        if self.tied and len(columns[0]) > MANY_ROWS:
            columns, point = self._distinct(columns)
            return self.model.response.mean(self.predictors(columns)), point
        return self.model.response.mean(self.predictors(columns)), None

    def _nodes(self, columns: Columns) -> Array | None:
        return self.grid.find(columns, self._memo) if self.grid else None

    def _points_of(self, columns: Columns) -> tuple[PenalisedMatrix, Array]:
        points, point = self._distinct(columns)
        return PenalisedMatrix(self.model, points), point

    def _distinct(self, columns: Columns) -> tuple[Columns, Array]:
        """Return the distinct rows of the model's variables, and which of them each row is."""
        first, point = distinct((columns[i] for i in self.inputs), len(columns[0]))
        return take(columns, first), point

    @cached_property
    def parameters(self) -> Array:
        """The coefficients, and then any cells' effects."""
        return np.append(self.coef, self.cell_effects.table) if self.cell_effects else self.coef

    def with_parameters(self, parameters: Array) -> Self:
        """Return the same model with other `parameters`."""
        coef, of_cells = np.split(parameters, [len(self.coef)])
        effects = self.cell_effects
        if effects:
            effects = replace(effects, table=of_cells.reshape(effects.table.shape))
        return replace(self, coef=coef, cell_effects=effects)

    def gradient(self, columns: Columns, weights: Array) -> Array:
        """Return the derivative of a weighted sum of the rows' means in each of the `parameters`.

        `weights` is (rows,) or (sums, rows). The model must have one predictor.
        """
        model, response = self.model, self.model.response
        assert isinstance(response, Mean)
        slopes = np.atleast_2d(weights) * response.mean_slope(self.predictors(columns))
        of_columns = np.zeros((len(slopes), model.width))
        for rows in row_blocks(len(columns[0]), model.width):
            of_columns += slopes[:, rows] @ model.matrix(take(columns, rows)).T

        codes = [columns[block.inputs[0]] for block in model.absorbed]
        sizes = [block.levels for block in model.absorbed]
        if self.cell_effects:
            codes.append(self.cell_effects.cells(columns))
            sizes.append(self.cell_effects.table.size)
        gradient = of_columns[:, model.column]
        if codes:
            gradient = np.hstack([gradient, slopes @ indicators(codes, sizes)])
        return gradient.reshape(*weights.shape[:-1], -1)

    def __call__(self, columns: Columns) -> Array:
        means, point = self.evaluate(columns)
        return expand(means.T, point)
