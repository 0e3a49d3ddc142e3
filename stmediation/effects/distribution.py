"""Effects on any statistic of the outcome's distribution.

A unit keeps its rank u in its own group's law of the outcome. So in a world with the mediators x
and the outcome law of level g it has the outcome

    y = Q_g(u | x, covariates),

and the value of a world is a statistic of these over the whole population. That holds even for a
contrast that belongs to one group, since a quantile cannot be averaged over groups.
"""

from collections.abc import Mapping

import numpy as np

from stmediation.arrays import Array, Columns
from stmediation.data.treatment import Level
from stmediation.effects.statistics import Statistics
from stmediation.structural.outcome import OutcomeNode
from stmediation.structural.population import MovedGroup, split, together
from stmediation.structural.worlds import World


class Outcomes:
    """The outcomes that some groups' units would have in any world.

    `units` has each group's, with the outcome as their last column.
    """

    def __init__(
        self, node: OutcomeNode, groups: Mapping[Level, MovedGroup], weights: Array
    ) -> None:
        self._groups = list(groups.values())
        self._population = together(self._groups)
        self.units = {level: node.equation.law.units(level, weights) for level in groups}
        self._ranks = {level: node.ranks(units) for level, units in self.units.items()}

    def __call__(self, world: World) -> Array:
        """The outcome of each unit, group after group."""
        parts = split(self._groups, self._population.walk(world))
        return np.concatenate([self._of_group(group, world.outcome, own) for group, own in parts])

    def _of_group(self, group: MovedGroup, level: Level, columns: Columns) -> Array:
        """A unit for which nothing has changed keeps the outcome that was observed."""
        observed = self.units[group.level].columns[-1]
        unchanged = np.full(len(observed), level == group.level)
        for node in group.graph.nodes:
            unchanged &= columns[node] == group.observed[node]
        if unchanged.all():
            return observed
        moved = self._ranks[group.level].move(level, [*columns, observed])
        return np.where(unchanged, observed, moved)


def statistics_of(outcomes: Array, weights: Array, statistics: Statistics) -> Array:
    """The statistics (statistics,), or with weights for each subgroup (subgroups, statistics)."""
    if weights.ndim == 2:
        return np.array([statistics_of(outcomes, own, statistics) for own in weights])
    counted = weights > 0
    if not counted.any():
        return np.full(len(statistics.names), np.nan)
    return statistics(outcomes[counted], weights[counted])
