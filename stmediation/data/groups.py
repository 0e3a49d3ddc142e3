"""The rows of one treatment group.

They have one order, which the frame's cannot change: that of their values. Rows that agree on every
variable form a *cell*, so that tied data can be fitted quickly.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from stmediation.arrays import TINY, Array, Columns, concatenated, distinct, kish_scale, take
from stmediation.data.treatment import Level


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
        """Return the group of these rows, sorted by their values."""
        first, cell = distinct(columns, len(y))
        order = np.lexsort((y, weights, cell)) if len(first) < len(y) else first
        return cls(take(columns, first), cell[order], y[order], weights[order], position[order])

    def by_row(self) -> Columns:
        """Return the columns with one entry for each row."""
        tied = len(self.columns[0]) < len(self.cell)
        return take(self.columns, self.cell) if tied else self.columns

    def pool(self, values: Array) -> Array:
        """Return the rows' values summed by cell, (cells,)."""
        cells = len(self.columns[0])
        if cells == len(values):
            return values
        if len(values) > 20 * cells:  # then sums of slices are quicker than a count
            return np.add.reduceat(values, self._first_rows)
        return np.bincount(self.cell, values)

    def pool_mean(self, values: Array, weights: Array) -> tuple[Array, Array]:
        """Return each cell's weighted mean of the rows' values, and its weight."""
        if len(self.columns[0]) == len(values):
            return values, weights
        mass = self.pool(weights)
        return self.pool(weights * values) / np.maximum(mass, TINY), mass

    @cached_property
    def _first_rows(self) -> Array:
        return np.asarray(self.counts.cumsum() - self.counts)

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


def pool_groups(
    levels: Sequence[Level], which: Array, columns: Columns, y: Array, weights: Array, rows: Array
) -> dict[Level, Group]:
    """Return the groups that have rows. `which` is each row's position among the `levels`."""
    groups = {}
    for position, level in enumerate(levels):
        own = which == position
        if own.any():
            groups[level] = Group.of(take(columns, own), y[own], weights[own], rows[own])
    return groups


def part_of(whole: Group, group: Group, rows: slice) -> Group:
    """Return the same group, in the memory of the `whole` that has it as these rows."""
    cells = slice(whole.cell[rows][0], whole.cell[rows][-1] + 1)
    return replace(
        group,
        columns=take(whole.columns, cells),
        y=whole.y[rows],
        weights=whole.weights[rows],
        position=whole.position[rows],
    )


def stacked(groups: Sequence[Group]) -> Group:
    """Return the rows of several groups, one after another. No cell holds two groups."""
    first_cells = np.cumsum([0, *(len(group.columns[0]) for group in groups[:-1])])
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
