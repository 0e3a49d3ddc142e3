"""Positivity: whether mediators that are drawn apart from their parents get values that can occur.

The outcome's mean is known only where there are rows. Hours that are drawn apart from being in work
give some of the jobless forty hours, and no data show what those would earn. Each mediator's own
law says which values its parents rule out.
"""

from collections.abc import Sequence

import numpy as np

from stmediation.arrays import NULL_SD, Array, Columns, mean
from stmediation.data.treatment import Level
from stmediation.effects.estimator import Fit
from stmediation.structural.nodes import Node
from stmediation.structural.redrawing import one_draw
from stmediation.structural.worlds import World, as_population
from stmediation.transport.coupling import LabelLaw

# Independent draws always reach a little further than the rows do. So a number is ruled out only if
# it is beyond its law's range by this share of that range: 1.5 standard deviations, if normal.
_SLACK = 0.25
_NO_CHANCE = 1e-6  # of a label: less is a structural zero, or a model that separates


def _is_ruled_out(node: Node, level: Level, columns: Columns) -> Array:
    """Return whether each row's value is impossible under this level's law, at its parents."""
    x, law = columns[node.index], node.laws[level]
    if isinstance(law, LabelLaw):
        probabilities = law.probabilities(node.sample.at(level, columns))
        return np.asarray((probabilities * (law.values == x[:, None])).sum(axis=1) < _NO_CHANCE)
    low, high = (node.quantile(level, np.full(len(x), rank), columns) for rank in (0.0, 1.0))
    slack = _SLACK * (high - low) + NULL_SD * np.ptp(x)
    return np.asarray((x < low - slack) | (x > high + slack))


def share_ruled_out(fit: Fit, world: World, drawn: Sequence[int]) -> float:
    """Return the share of the population whose `drawn` mediators are impossible in a world."""
    nodes, units = fit.model.mediators.nodes, as_population(list(fit.groups.values()))
    columns = one_draw(nodes, units, world)
    by_node = [_is_ruled_out(nodes[node], world.outcome, columns) for node in drawn]
    return float(mean(np.any(by_node, axis=0), units.weights))
