"""Units whose place in a tie is unknown, and who need not keep their ranks.

With z the normal score of a unit's rank at a node, its score in another world is

    z* = rho z + sqrt(1 - rho^2) e,    e ~ N(0, 1).

That is still standard normal, so each world keeps its law, whatever rho is. Three labels or more
have no scores under coupling. A unit is coupled with the chance rho, and else drawn afresh.

Where the data show that rows differ in their effects, the node loosens their ranks further.
"""

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy import special

from stmediation.arrays import Array, Columns
from stmediation.data.treatment import Level
from stmediation.structural.model import StructuralModel
from stmediation.structural.nodes import Node, Ranks
from stmediation.structural.population import MovedGroup
from stmediation.structural.sequential import RankedGroup
from stmediation.transport.laws.base import NumericLaw
from stmediation.transport.laws.coupling import LabelLaw
from stmediation.transport.ties import Units, irrational

PER_NODE = 3  # random numbers: the place in a tie, e in the control world, and e in a treated one
OWN_EFFECT = 2  # Imputed rows never go to a treated world, so for them the last is free.


@dataclass(frozen=True)
class Noise:
    """One draw of all that is unknown about the units, as a `point` in the unit cube.

    If it is `spread`, each row turns that point by its own step of a Kronecker sequence. One draw
    then already has every place in a tie, and every e, in its right share.
    """

    point: Array  # (PER_NODE * nodes,)
    spread: bool

    def uniform(self, node: int, which: int, rows: Array) -> Array:
        """One of a node's random numbers, for each of these rows."""
        coordinate = PER_NODE * node + which
        steps = rows * irrational(coordinate) if self.spread else np.zeros(len(rows))
        return np.asarray(((self.point[coordinate] + steps) % 1).clip(1e-9, 1 - 1e-9))


class DrawnUnits(Units):
    """Every row of a group, each standing alone, with its unknowns drawn from some `noise`."""

    together = False
    noise: Noise

    def drawn(self, noise: Noise, weights: Array, *, are_new: bool = False) -> Self:
        """The same rows under this noise. Those with no weight are still moved."""
        units = copy(self)
        units.noise, units.weights, units.are_new = noise, weights, are_new
        return units

    def with_values(self, node: int, values: Array) -> Self:
        """The same units, with these values of one mediator."""
        units = copy(self)
        units.columns = units.points = [*self.columns[:node], values, *self.columns[node + 1 :]]
        units.cell = np.arange(len(values))
        return units

    def fractions(self, node: int) -> Array:
        return self.noise.uniform(node, 0, self.rows)


def loosened(ranks: Array, fresh: Array, rho: Array | float) -> Array:
    """The ranks whose scores are z*, for uniform numbers that give e."""
    scores = special.ndtri(ranks.clip(1e-6, 1 - 1e-6))
    return np.asarray(special.ndtr(rho * scores + np.sqrt(1 - rho**2) * special.ndtri(fresh)))


class CorrelatedRanks(Ranks):
    """Ranks that have this correlation with those in any other world."""

    _units: DrawnUnits

    def __init__(self, node: Node, units: DrawnUnits, correlation: float) -> None:
        super().__init__(node, units)
        self._correlation = correlation

    def _moved(self, level: Level, columns: Columns) -> Array:
        law = self._node.laws[level]
        if level == self._units.level:
            return super()._moved(level, columns)
        if isinstance(law, LabelLaw):
            return self._relabelled(law, level, columns)
        ranks = self._ranks if self._correlation == 1 else self._loose_ranks(level)
        return law.move(self._node.without_own_effects(ranks, self._units, columns), columns)

    def _fresh(self, level: Level) -> Array:
        """The uniform numbers that give e in this level's world."""
        is_treated = level != self._node.sample.pair.control
        return self._units.noise.uniform(self._node.index, 1 + is_treated, self._units.rows)

    def _loose_ranks(self, level: Level) -> Any:
        """The ranks of a number in this level's world, in the form that its law takes."""
        node, units, fresh = self._node, self._units, self._fresh(level)
        if isinstance(node.laws[level], NumericLaw):
            return loosened(self._ranks, fresh, self._correlation)
        # A linear map carries the unit's own error, so it is that which is drawn again.
        ranks = loosened(self._probabilities(), fresh, self._correlation)
        redrawn = units.with_values(node.index, node.quantile(units.level, ranks, units.columns))
        return self._law.rank(redrawn, node.index)

    def _relabelled(self, law: LabelLaw, level: Level, columns: Columns) -> Array:
        if self._correlation == 1:
            return super()._moved(level, columns)
        fresh = self._fresh(level)
        if len(law.values) > 2:
            coupled = max(self._correlation, 0)  # labels cannot go against each other
            independent = law.quantile((fresh - coupled) / (1 - coupled), columns)
            return np.where(fresh < coupled, super()._moved(level, columns), independent)
        return law.quantile(loosened(self._probabilities(), fresh, self._correlation), columns)

    def _probabilities(self) -> Array:
        """Each unit's rank as a probability, under a law that ranks in another form."""
        node, units = self._node, self._units
        x = units.columns[node.index]
        gap = 1e-9 * np.ptp(node.sample.everyone.columns[node.index])
        below = node.cdf(units.level, x - gap, units.columns)
        through = node.cdf(units.level, x + gap, units.columns)
        return np.asarray(below + units.fractions(node.index) * (through - below))


def place(model: StructuralModel, units: DrawnUnits, correlations: Sequence[float]) -> MovedGroup:
    """These units in the model, with each node's correlation."""
    nodes = model.mediators.nodes
    if not nodes:  # joint transport has no ranks
        return model.mediators.place(units)
    ranks = [CorrelatedRanks(node, units, correlations[node.index]) for node in nodes]
    return RankedGroup(nodes[0].sample.graph, units, ranks)
