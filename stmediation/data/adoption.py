"""What a sample under staggered adoption has beyond any other."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from stmediation.arrays import Array, Columns, distinct
from stmediation.data.design import Block, independent
from stmediation.data.variables import Variable


@dataclass(frozen=True)
class Adoption:
    """`time` and `cohort` have, for each of the sample's rows, positions among the periods.

    Every row is a cell of its own, and the variable `row` is its number. So a treated row's own
    figures, such as its outcome, can be looked up in any world.
    """

    unit: int  # among the variables, as is `row`
    row: int
    time: Array
    cohort: Array  # the time of its unit's adoption, which is beyond all the others if never
    adopts: Array  # whether its unit ever does
    since: Array | None  # the calendar's steps from then, if the periods have a known order
    treated: Array
    subgroup: Array  # its number, if effects are wanted by subgroup, and else zero

    def rows_of(self, columns: Columns) -> Array:
        """Return which of the sample's rows these are."""
        return columns[self.row].astype(np.intp)

    @property
    def in_part(self) -> bool:
        """Whether some units are groups, of which some rows stay untreated after adoption."""
        return bool((~self.treated & (self.time >= self.cohort)).any())

    @cached_property
    def cohort_period(self) -> Array:
        """A number for each row's cohort and period. A group's treated rows have their own."""
        keys = [self.cohort, self.time, 1 * self.treated]
        if self.since is not None:  # units may have adopted at different steps of one gap
            keys.append(self.since)
        return distinct(keys, len(self.time))[1]

    @cached_property
    def stratum(self) -> Array:
        """A number for each subgroup of those. Effects may differ freely between the strata."""
        return distinct([self.cohort_period, self.subgroup], len(self.time))[1]


class UnitTraits(Block):
    """What stands in for the effects of units that have few rows, in a model with a link.

    They are the unit's cohort, any subgroup that it stays in, and when and how often it is seen
    (Wooldridge, 2019 and 2023). In a linear model of a balanced panel they would give just what
    the units' effects do.
    """

    def __init__(self, adoption: Adoption, unit_of_row: Array) -> None:
        unit = unit_of_row.astype(np.intp)
        order = np.lexsort((adoption.time, unit))
        rows = np.bincount(unit)
        first, last = order[rows.cumsum() - rows], order[rows.cumsum() - 1]
        stays = (adoption.subgroup == adoption.subgroup[first][unit]).all()
        cohort = distinct([adoption.cohort[first], adoption.subgroup[first] * stays], len(first))[1]
        in_cohort = np.equal.outer(cohort, np.unique(cohort))
        table = np.column_stack([in_cohort, adoption.time[first], adoption.time[last], 1.0 * rows])
        self._table = table[:, independent(table)]  # (units, traits)
        self.inputs = (adoption.unit,)
        self.width = self._table.shape[1]

    def matrix(self, columns: Columns) -> Array:
        return self._table.take(columns[self.inputs[0]].astype(np.intp), axis=0)

    def names(self, variables: Sequence[Variable]) -> list[str]:
        return [f"{self.describe(variables)}[{k + 1}]" for k in range(self.width)]

    def describe(self, variables: Sequence[Variable]) -> str:
        return f"cohort({variables[self.inputs[0]].name})"
