"""The immutable sample of arrays that every estimator works on.

Its rows are those of each group in turn. Weights are float vectors in that order.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from stmediation.arrays import Array, Columns
from stmediation.data.graph import Graph
from stmediation.data.groups import Group, part_of, stacked
from stmediation.data.treatment import Level, Pair, Treatment


@dataclass(frozen=True)
class Sharing:
    """What the groups' models have in common. The module `sharing` acts on it."""

    inseparable: bool  # whether no group can be fitted alone, as under fixed effects
    slopes: str | None  # "shared" or "separate", if the user chose
    imputed: tuple[
        Level, ...
    ] = ()  # the groups whose rows fit no model, and have none of their own

    @property
    def together(self) -> bool:
        """Whether even the named models are fitted to all the groups at once."""
        return self.inseparable or self.slopes == "shared"


@dataclass(frozen=True)
class Sample:
    """`everyone` has all the rows, and `rows` says which of them are each group's."""

    graph: Graph
    treatment: Treatment
    sharing: Sharing
    groups: Mapping[Level, Group]  # the control first
    everyone: Group
    rows: Mapping[Level, slice]
    cluster_name: str = ""

    @classmethod
    def of(
        cls, graph: Graph, treatment: Treatment, sharing: Sharing, groups: Mapping[Level, Group]
    ) -> Self:
        """Larger groups go first, so a seed's resamples do not depend on which is the control."""
        order = sorted(groups, key=lambda level: -len(groups[level].cell))
        rows, start = {}, 0
        for level in order:
            rows[level] = slice(start, start + len(groups[level].cell))
            start = rows[level].stop
        everyone = stacked([groups[level] for level in order])
        groups = {level: part_of(everyone, group, rows[level]) for level, group in groups.items()}
        return cls(graph, treatment, sharing, groups, everyone, rows)

    def with_clusters(self, codes: Array, name: str) -> Self:
        """The same sample, with each row in the cluster of this code."""
        groups = {
            level: replace(group, clusters=codes[self.rows[level]])
            for level, group in self.groups.items()
        }
        everyone = replace(self.everyone, clusters=codes)
        return replace(self, groups=groups, everyone=everyone, cluster_name=name)

    def comparing(self, control: Level, treated: Level) -> Self:
        """The same sample, for one pair of levels."""
        return replace(self, treatment=self.treatment.comparing(control, treated))

    def at(self, level: Level, columns: Columns) -> Columns:
        """A copy of the columns, with the treatment and all that derives from it at this level."""
        columns, index = list(columns), self.treatment.index
        columns[index] = self.treatment.values(level, columns[index])
        for derived in self.graph.derived:
            if index in derived.sources:
                derived.compute(columns)
        return columns

    def group(self, level: Level) -> Group:
        """The rows that show what a level is like."""
        return self.groups[self.treatment.group_of(level)]

    def in_group(self, level: Level) -> Array:
        """For each of everyone's cells, whether it is of this level."""
        flags = [np.full(len(self.groups[each].counts), each == level) for each in self.rows]
        return np.concatenate(flags)

    @property
    def fitted(self) -> list[Level]:
        """The groups whose rows fit the models."""
        return [level for level in self.groups if level not in self.sharing.imputed]

    @property
    def imputed_rows(self) -> Array:
        """Which rows are of the other groups."""
        is_imputed = np.zeros(self.nobs, dtype=bool)
        for level in self.sharing.imputed:
            is_imputed[self.rows[level]] = True
        return is_imputed

    def regressors(self) -> dict[str, Array]:
        """By name, the treatment's columns in a linear model, at each of everyone's cells."""
        return self.treatment.regressors(self.everyone.columns[self.treatment.index])

    @property
    def pair(self) -> Pair:
        """The first pair of levels that are compared."""
        return self.treatment.pair

    @property
    def both_observed(self) -> bool:
        """Whether each level of that pair has rows of its own."""
        return all(level in self.groups for level in self.pair.levels)

    @property
    def weights(self) -> Array:
        """Each row's sampling weight."""
        return self.everyone.weights

    @property
    def weighted(self) -> bool:
        """Whether the sampling weights differ between rows."""
        return bool(np.ptp(self.weights) > 0)

    @property
    def clusters(self) -> Array | None:
        """Each row's cluster, numbered from zero, if there are any."""
        return self.everyone.clusters

    @property
    def nobs(self) -> int:
        """The number of rows."""
        return len(self.weights)


def group_sizes(sample: Sample) -> list[int]:
    """Return the number of rows in each group."""
    return [len(group.cell) for group in sample.groups.values()]
