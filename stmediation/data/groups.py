"""The rows of one treatment group.

They have one order, which the frame's cannot change: that of their values. Rows that agree on every
variable form a *cell*, so that tied data can be fitted quickly.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from stmediation.arrays import TINY, Array, Columns, concatenated, distinct, kish_scale, take
from stmediation.data.treatment import Level

_CONTINUOUS = 50  # a variable with so many values, and one for every other cell


@dataclass(frozen=True)
class Group:
    """Some rows, sorted by cell."""

    columns: Columns  # each (cells,)
    cell: Array  # (rows,)
    y: Array  # (rows,)
    weights: Array  # (rows,) the sampling weights
    position: Array  # (rows,) in the user's frame
    clusters: Array | None = None  # (rows,) numbered from zero

    @classmethod
    def of(cls, columns: Columns, y: Array, weights: Array, position: Array) -> Self:
        first, cell = distinct(columns, len(y))
        order = np.lexsort((y, weights, cell)) if len(first) < len(y) else first
        return cls(take(columns, first), cell[order], y[order], weights[order], position[order])

    def pool(self, values: Array) -> Array:
        """The rows' values, summed by cell."""
        if len(self.columns[0]) == len(values):
            return values
        return (
            np.add.reduceat(values, self._starts) if self._long else np.bincount(self.cell, values)
        )

    def pool_mean(self, values: Array, weights: Array) -> tuple[Array, Array]:
        """Each cell's weighted mean of the rows' values, and its weight."""
        if len(self.columns[0]) == len(values):
            return values, weights
        mass = self.pool(weights)
        return self.pool(weights * values) / np.maximum(mass, TINY), mass

    @cached_property
    def _starts(self) -> Array:
        return np.asarray(self.counts.cumsum() - self.counts)

    @cached_property
    def _long(self) -> bool:
        """Whether the cells are long enough for sums of slices to beat a count."""
        return len(self.cell) > 20 * len(self.counts)

    @cached_property
    def counts(self) -> Array:
        """The rows in each cell."""
        return np.bincount(self.cell)

    @cached_property
    def mass(self) -> Array:
        """The sampling weight of each cell."""
        return self.pool(self.weights)

    @cached_property
    def kish(self) -> float:
        """The factor that makes the weights add up to the effective sample size."""
        return kish_scale(self.weights)

    @cached_property
    def copies(self) -> bool:
        """Whether a cell's rows are one unit seen again: they agree on a continuous variable."""
        cells = len(self.counts)
        many = max(_CONTINUOUS, cells / 2)
        return cells < len(self.cell) and any(len(np.unique(x)) >= many for x in self.columns)


def pool_groups(
    levels: Sequence[Level], which: Array, columns: Columns, y: Array, weights: Array, rows: Array
) -> dict[Level, Group]:
    """The groups that have rows. `which` says which of the `levels` each row has."""
    masks = {level: which == k for k, level in enumerate(levels) if (which == k).any()}
    return {k: Group.of(take(columns, m), y[m], weights[m], rows[m]) for k, m in masks.items()}


def stacked(groups: Sequence[Group]) -> Group:
    """The rows of several groups, one after another. No cell holds two groups."""
    first_cells = np.cumsum([0, *(len(group.counts) for group in groups[:-1])])
    cells = [group.cell + first for group, first in zip(groups, first_cells, strict=True)]
    clusters = [group.clusters for group in groups if group.clusters is not None]
    return Group(
        columns=concatenated([group.columns for group in groups]),
        cell=np.concatenate(cells),
        y=np.concatenate([group.y for group in groups]),
        weights=np.concatenate([group.weights for group in groups]),
        position=np.concatenate([group.position for group in groups]),
        clusters=np.concatenate(clusters) if clusters else None,
    )
