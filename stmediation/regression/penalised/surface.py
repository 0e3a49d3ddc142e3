"""A fitted regression function."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from stmediation.arrays import Array, Columns, distinct, take
from stmediation.regression.basis import expand
from stmediation.regression.penalised.grid import Grid
from stmediation.regression.penalised.model import Model, chunks
from stmediation.regression.penalised.solver import Points

_WORTH_POOLING = 1500  # rows


@dataclass(frozen=True)
class Shortcuts:
    """Ways to predict at fewer points than there are rows."""

    grid: Grid | None
    nodes: Points | None  # the model on that grid
    tied: Sequence[int] | None  # the model's variables, if many rows agree on them all


@dataclass(frozen=True)
class Surface:
    model: Model
    coef: Array
    offset: Array
    shortcuts: Shortcuts
    # Worlds share most of their columns, so what was looked up for one serves the next.
    _memo: dict[Any, Any] = field(default_factory=dict, init=False, repr=False, compare=False)

    @cached_property
    def _slopes(self) -> Array:
        return self.model.slopes(self.coef)

    def predictors(self, columns: Columns) -> Array:
        """The linear predictors: (predictors, rows)."""
        model, out = self.model, []
        for rows in chunks(len(columns[0])):
            part = take(columns, rows)
            eta = model.times(self._slopes, part, self._memo) + self.offset
            if model.absorbed:
                eta += model.level_effects(self.coef, part)
            out.append(model.response.restrict(eta, part))
        return out[0] if len(out) == 1 else np.hstack(out)

    def at(self, points: Points) -> Array:
        """The means at points whose columns are ready."""
        etas = [eta for _, _, eta in points.predictors(self.coef, self.offset)]
        return self.model.response.mean(etas[0] if len(etas) == 1 else np.hstack(etas))

    @cached_property
    def _on_grid(self) -> Array:
        assert self.shortcuts.nodes is not None
        return self.at(self.shortcuts.nodes)

    def evaluate(self, columns: Columns) -> tuple[Array, Array | None]:
        """The means at some points, which are last, and each row's point (None: its own)."""
        grid, tied, size = self.shortcuts.grid, self.shortcuts.tied, len(columns[0])
        if (at := grid.find(columns) if grid else None) is not None:
            return self._on_grid, at
        if tied is not None and size > _WORTH_POOLING:
            first, at = distinct((columns[i] for i in tied), size)
            columns = take(columns, first)
        return self.model.response.mean(self.predictors(columns)), at

    def __call__(self, columns: Columns) -> Array:
        """The means: (rows,), or (rows, classes)."""
        means, at = self.evaluate(columns)
        return expand(means.T, at)
