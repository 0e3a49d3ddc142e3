"""Regressors in whole numbers and labels, tabulated once so that predictions are look-ups."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from stmediation.arrays import Array, Columns
from stmediation.data.design import Block, Design
from stmediation.data.variables import Variables

_MOST_POINTS = 16_384


@dataclass(frozen=True)
class _Part:
    """Some blocks, which of the design's columns they are, and their table if they have one."""

    design: Design
    columns: Array
    table: Array | None


class Lattice:
    """One table for a whole design if that is small, else one for each set of its variables."""

    def __init__(self, design: Design, columns: Columns, variables: Variables) -> None:
        whole = [i for i in design.inputs if variables[i].integer and not variables[i].absorbed]
        self._axes = {i: (columns[i].min(), int(np.ptp(columns[i])) + 1) for i in whole}
        rows, every = len(columns[0]), np.arange(design.width)
        self._parts = [self._part(design, every, columns, rows * len(design.blocks))]
        if self._parts[0].table is None:
            groups: dict[frozenset[int], list[tuple[Block, Array]]] = {}
            for block, span in zip(design.blocks, design.spans, strict=True):
                if block.width:
                    groups.setdefault(frozenset(block.inputs), []).append((block, every[span]))
            self._parts = [
                self._part(Design(blocks), np.concatenate(spans), columns, rows // 4)
                for blocks, spans in (zip(*each, strict=True) for each in groups.values())
            ]

    def _part(self, design: Design, at: Array, columns: Columns, most: int) -> _Part:
        inputs = design.inputs
        sizes = [self._axes[i][1] if i in self._axes else math.inf for i in inputs]
        # A written term may be undefined between the values that occur.
        if not inputs or design.written or math.prod(sizes) > min(_MOST_POINTS, most):
            return _Part(design, at, None)
        grid = np.indices([int(size) for size in sizes]).reshape(len(inputs), -1)
        points: Columns = [np.zeros(grid.shape[1])] * len(columns)
        for i, steps in zip(inputs, grid, strict=True):
            points[i] = steps + self._axes[i][0]
        return _Part(design, at, design.matrix(points))

    def _find(self, part: _Part, columns: Columns, known: dict[Any, Any]) -> Array | None:
        """Each row's point in the part's table, or None if some row is off it."""
        at = None
        for i in part.design.inputs if part.table is not None else ():
            low, size = self._axes[i]
            if (key := (i, id(columns[i]))) not in known:
                steps = (offset := columns[i] - low).astype(np.intp)
                # Dropping any fraction would lower the sum.
                on = offset.min() >= 0 and steps.max() < size and steps.sum() == offset.sum()
                known[key] = steps if on else None, columns[i]  # which keeps its id from reuse
            if (found := known[key][0]) is None:
                return None
            at = found if at is None else at * size + found
        return at

    def dot(
        self, columns: Columns, intercept: Array, slopes: Array, known: dict[Any, Any]
    ) -> tuple[Array, Array | None]:
        """The linear predictor at some points, and each row's point (None: its own).

        `known` keeps what later calls with these coefficients can use again.
        """
        eta: Any = intercept + np.zeros((1, *slopes.shape[1:]))
        for k, part in enumerate(self._parts):
            if (at := self._find(part, columns, known)) is None:
                eta = eta + part.design.dot(columns, 0.0, slopes[part.columns])
                continue
            if k not in known:
                known[k] = part.table @ slopes[part.columns] + intercept * (len(self._parts) == 1)
            if len(self._parts) == 1:
                return known[k], at
            eta = eta + known[k].take(at, axis=0)
        return eta if self._parts else eta.repeat(len(columns[0]), axis=0), None

    def matrix(self, columns: Columns) -> Array:
        """The design's regressors."""
        width, known = sum(len(part.columns) for part in self._parts), dict[Any, Any]()
        out = np.empty((width, len(columns[0])))
        for part in self._parts:
            if (at := self._find(part, columns, known)) is None or part.table is None:
                out[part.columns] = part.design.matrix(columns).T
            else:
                for k, values in zip(part.columns, part.table.T, strict=True):
                    values.take(at, out=out[k], mode="wrap")
        return out.T

    def totals(self, columns: Columns, weights: Array) -> Array:
        """The weighted sum of each regressor."""
        out, known = (
            np.empty(sum(len(part.columns) for part in self._parts)),
            dict[Any, Any](),
        )
        for part in self._parts:
            if (at := self._find(part, columns, known)) is None or part.table is None:
                out[part.columns] = weights @ part.design.matrix(columns)
            else:
                out[part.columns] = np.bincount(at, weights, len(part.table)) @ part.table
        return out
