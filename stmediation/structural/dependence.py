"""Relaxing rank invariance, for the uncertainty of a unit's own counterfactuals.

The data show neither a unit's rank within its tie, nor whether it keeps that rank in another world.
With z the normal score of its rank at a node, a Gaussian copula gives its score there:

    z* = rho z + sqrt(1 - rho^2) e,    e ~ N(0, 1).

That is still standard normal, so each world keeps its law, whatever rho is. Three or more labels
have no scores: a unit is coupled with probability rho, and otherwise drawn independently.

A node that estimates how effects vary between rows perturbs the ranks further.
"""

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy import special

from stmediation.arrays import Array, Columns
from stmediation.data.treatment import Level
from stmediation.structural.model import StructuralModel
from stmediation.structural.nodes import Node, RankedGroup, Ranks
from stmediation.structural.worlds import MovedGroup
from stmediation.transport.coupling import LabelLaw
from stmediation.transport.law import NumericLaw
from stmediation.transport.ties import Units, irrational

PER_NODE = 3  # random numbers: the fraction of a tie, e in the control world, e in a treated one
OWN_EFFECT = 2  # imputed rows never go to a treated world, so the last draws their own effect


@dataclass(frozen=True)
class Noise:
    """One quasi-random draw of all that is unknown about the units: a `point` in the unit cube.

    If `per_row`, each row shifts that point by its own term of a Kronecker sequence, modulo one.
    The numbers are then uniform across the rows within a single draw. Otherwise all rows share
    them.
    """

    point: Array  # (PER_NODE * nodes,)
    per_row: bool
    used: set[int] = field(default_factory=set)  # the coordinates that have been asked for

    def uniform(self, node: int, which: int, rows: Array) -> Array:
        """Return one of a node's random numbers, for each of these rows."""
        coordinate = PER_NODE * node + which
        self.used.add(coordinate)
        steps = rows * irrational(coordinate) if self.per_row else np.zeros(len(rows))
        shifted = self.point[coordinate] + steps
        fractions = shifted - np.floor(shifted)  # which is far quicker than the remainder
        return np.asarray(fractions.clip(1e-9, 1 - 1e-9))


class DrawnUnits(Units):
    """Every row of a group, moved independently, with its unknowns taken from some `noise`."""

    exact_shares = False
    noise: Noise

    def drawn(self, noise: Noise, weights: Array, *, are_new: bool = False) -> Self:
        """Return the same rows under this noise. Those with no weight are still moved."""
        units = copy(self)
        units.noise, units.weights, units.are_new = noise, weights, are_new
        return units

    def with_values(self, node: int, values: Array) -> Self:
        """Return the same units, with these values of one mediator."""
        units = copy(self)
        units.columns = units.points = [*self.columns[:node], values, *self.columns[node + 1 :]]
        units.cell = np.arange(len(values))
        return units

    def fractions(self, node: int) -> Array:
        return self.noise.uniform(node, 0, self.rows)


def perturbed_ranks(ranks: Array, innovations: Array, rho: Array | float) -> Array:
    """Return the ranks whose scores are z*, where `innovations` are uniform and give e."""
    scores = special.ndtri(ranks.clip(1e-6, 1 - 1e-6))
    return np.asarray(special.ndtr(rho * scores + np.sqrt(1 - rho**2) * special.ndtri(innovations)))


class CorrelatedRanks(Ranks):
    """Ranks that have this correlation with those in any other world."""

    _units: DrawnUnits

    def __init__(self, node: Node, units: DrawnUnits, correlation: float) -> None:
        super().__init__(node, units)
        self._correlation = correlation

    def with_correlation(self, correlation: float) -> Self:
        """Return the same ranks, with another correlation."""
        ranks = copy(self)
        ranks._correlation = correlation
        return ranks

    def _moved(self, level: Level, columns: Columns) -> Array:
        law = self._node.laws[level]
        if level == self._units.level:
            return super()._moved(level, columns)
        if isinstance(law, LabelLaw):
            return self._relabelled(law, level, columns)
        ranks = self._ranks if self._correlation == 1 else self._perturbed(level)
        return law.move(self._node.without_own_effects(ranks, self._units, columns), columns)

    def _innovations(self, level: Level) -> Array:
        """Return the uniform numbers that give e in this level's world."""
        is_treated = level != self._node.sample.pair.control
        return self._units.noise.uniform(self._node.index, 1 + is_treated, self._units.rows)

    def _perturbed(self, level: Level) -> Any:
        """Return the ranks of a number in this level's world, in the form that its law takes."""
        node, units, innovations = self._node, self._units, self._innovations(level)
        if isinstance(node.laws[level], NumericLaw):
            return perturbed_ranks(self._ranks, innovations, self._correlation)
        # A linear map carries the unit's own error, so it is that which is drawn again.
        ranks = perturbed_ranks(self._probabilities, innovations, self._correlation)
        redrawn = units.with_values(node.index, node.quantile(units.level, ranks, units.columns))
        return self._law.rank(redrawn, node.index)

    def _relabelled(self, law: LabelLaw, level: Level, columns: Columns) -> Array:
        if self._correlation == 1:
            return super()._moved(level, columns)
        innovations = self._innovations(level)
        if len(law.values) > 2:
            coupled = max(self._correlation, 0)  # labels cannot go against each other
            independent = law.quantile((innovations - coupled) / (1 - coupled), columns)
            return np.where(innovations < coupled, super()._moved(level, columns), independent)
        return law.quantile(
            perturbed_ranks(self._probabilities, innovations, self._correlation), columns
        )

    @cached_property
    def _probabilities(self) -> Array:
        """Each unit's rank as a probability, under a law that ranks in another form."""
        node, units = self._node, self._units
        x = units.columns[node.index]
        gap = 1e-9 * np.ptp(node.sample.everyone.columns[node.index])
        below = node.cdf(units.level, x - gap, units.columns)
        through = node.cdf(units.level, x + gap, units.columns)
        return np.asarray(below + units.fractions(node.index) * (through - below))


def place(model: StructuralModel, units: DrawnUnits, correlations: Sequence[float]) -> MovedGroup:
    """Return these units ranked in the model, with each node's rho."""
    nodes = model.mediators.nodes
    if not nodes:  # joint transport has no ranks
        return model.mediators.place(units)
    ranks = [CorrelatedRanks(node, units, correlations[node.index]) for node in nodes]
    return RankedGroup(nodes[0].sample.graph, units, ranks)


def recorrelated(moved: MovedGroup, correlations: Sequence[float]) -> MovedGroup:
    """Return units that were `place`d, with other correlations. They need no ranking again."""
    if not isinstance(moved, RankedGroup):
        return moved
    ranks = []
    for own, correlation in zip(moved.ranks, correlations, strict=True):
        assert isinstance(own, CorrelatedRanks)
        ranks.append(own.with_correlation(correlation))
    return RankedGroup(moved.graph, moved.units, ranks)
