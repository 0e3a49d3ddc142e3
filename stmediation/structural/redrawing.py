"""Worlds in which some mediators are drawn afresh, and the quadrature that averages over them.

In such a world a unit keeps its own ranks in every node but the `redrawn` ones. For those it has
new ranks v, which are uniform and independent of all else. So its expected outcome is

    the integral of mu(its mediators at the ranks v, its covariates) dv.

Each unit is copied once for each *point* of a rule for that integral, and each copy has a *share*
of the unit's weight.

- A mediator with few values takes each of them in turn, with its probability as the share. That is
  exact.
- Any other takes the ranks (s + k / K) mod 1 for k = 0, ..., K - 1, and one minus each of those.
  Such antithetic pairs cancel whatever is linear in a symmetric error.

The shift s is the unit's own. The units are laid along (0, 1) in a fixed quasi-random order, each
as wide as its weight, as tied units are in `transport.ties`. So under any weights the ranks are
evenly spread over the population, and they change continuously with the weights. No random number
is used, and all worlds have the same ranks, so most of the error cancels in their contrasts.
"""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any, NamedTuple, Self

import numpy as np

from stmediation.arrays import MARGIN, Array, Columns, mid_ranks
from stmediation.data.treatment import Level
from stmediation.structural.nodes import Node
from stmediation.structural.outcome import OutcomeNode
from stmediation.structural.worlds import Counterfactuals, World
from stmediation.transport.coupling import LabelLaw
from stmediation.transport.ties import irrational
from stmediation.transport.tilted import TiltedLaw

# The rule


class Budget(NamedTuple):
    """Bounds on a rule's size. Each point is one more prediction for every unit in a replicate."""

    least_ranks: int
    most_points: int


# In benchmarks.interventional the error is then under a fifth of a standard error.
FOR_A_MEAN = Budget(least_ranks=2, most_points=8)
# A quantile turns on the few units near it, and antithetic pairs cancel nothing for it.
FOR_A_DISTRIBUTION = Budget(least_ranks=16, most_points=32)

_ROWS_TIMES_POINTS = 3000  # that a small sample can afford anyway, since its time is overhead
_LEAST_IF_DISCRETE = 4  # ranks, for counts and labels, whose steps no pair cancels
# Copies that are stacked for one prediction. With more, it is quicker to take one point at a time,
# since a model then reuses its terms in the columns that the points share.
_MOST_STACKED = 3000


def _listed_values(node: Node) -> Array | None:
    """Return a node's values, if every level's law gives a probability to each of the same list."""
    lists = []
    for law in node.laws.values():
        if not isinstance(law, LabelLaw | TiltedLaw):
            return None
        lists.append(law.values)
    return lists[0] if all(np.array_equal(each, lists[0]) for each in lists) else None


def _probabilities(node: Node, level: Level, columns: Columns) -> Array:
    """Return the probability of each of those values under this level: (values, rows)."""
    law, columns = node.laws[level], node.sample.at(level, columns)
    if isinstance(law, LabelLaw):
        return np.asarray(law.probabilities(columns).T)
    assert isinstance(law, TiltedLaw)
    below, at_or_below = law.interval(law.values[:, None].repeat(len(columns[0]), axis=1), columns)
    return np.asarray(at_or_below - below)


@dataclass(frozen=True)
class Rule:
    """The points of a quadrature: each combination of some nodes' values, with each of some ranks.

    `values` has those of each node that is summed over exactly. The others have `ranks` ranks.
    """

    values: Mapping[int, Array]
    ranks: int

    @classmethod
    def of(cls, nodes: Sequence[Node], budget: Budget) -> Self:
        """Return the rule for these nodes. It is the same under any weights."""
        sample = nodes[0].sample
        affordable = _ROWS_TIMES_POINTS // sample.nobs
        listed = {node.index: x for node in nodes if (x := _listed_values(node)) is not None}
        values: dict[int, Array] = {}
        most_ranks = max(budget.most_points, affordable)
        for index in sorted(listed, key=lambda index: len(listed[index])):
            is_last = len(values) == len(nodes) - 1
            if most_ranks // len(listed[index]) >= (1 if is_last else 2):  # the others need a pair
                values[index] = listed[index]
                most_ranks //= len(listed[index])

        ranked = [node for node in nodes if node.index not in values]
        if not ranked:
            return cls(values, ranks=1)
        wanted = max(budget.least_ranks, affordable)
        if any(sample.graph.variables[node.index].integer for node in ranked):
            wanted = max(wanted, _LEAST_IF_DISCRETE)
        pairs = min(wanted, most_ranks) // 2
        return cls(values, ranks=2 * pairs)

    @property
    def points(self) -> Array:
        """Each point's position among the ranks, then among each node's values: (points, ...)."""
        counts = self.ranks, *map(len, self.values.values())
        return np.array(list(product(*map(range, counts))))


# The walk at its points


@dataclass(frozen=True)
class Copies:
    """The units in one world, at some of a rule's points."""

    columns: Columns  # each (points * units,), with all the units at one point and then the next
    shares: Array  # (points, units) of each unit's weight


class Quadrature:
    """Some units under a rule, ready to be taken to worlds that redraw the same nodes."""

    def __init__(self, nodes: Sequence[Node], units: Counterfactuals, rule: Rule) -> None:
        self._nodes, self._units, self._rule = nodes, units, rule
        self._ranks: dict[int, Array] = {}
        self._tables: dict[Hashable, tuple[Columns, Array]] = {}

    def walk(self, worlds: Sequence[World], *, stacked: bool) -> Iterator[tuple[World, Copies]]:
        """Yield each world's copies at each point in turn, or at all at once if `stacked`."""
        at_own_ranks = {world: self._units.walk(world) for world in worlds}
        points = self._rule.points
        for some in [points] if stacked else points[:, None]:
            yield from self._walk_at(some, at_own_ranks)

    def _walk_at(
        self, points: Array, at_own_ranks: Mapping[World, Columns]
    ) -> Iterator[tuple[World, Copies]]:
        """Yield each world's copies at these points.

        The worlds have most of their columns in common. Those are known by their identity, and are
        repeated or drawn once.
        """
        graph = self._units.graph
        repeated = {id(x): x for columns in at_own_ranks.values() for x in columns}
        if len(points) > 1:
            repeated = {key: np.concatenate([x] * len(points)) for key, x in repeated.items()}
        drawn: dict[Hashable, tuple[Array, Array | float]] = {}

        for world, own in at_own_ranks.items():
            columns = [repeated[id(x)] for x in own]
            shares = np.full((len(points), len(own[0])), 1 / self._rule.ranks)
            for node in graph.nodes[min(world.redrawn) :]:
                values = columns[node]
                if node in world.redrawn:
                    key = self._key(node, world.outcome, columns)
                    if key not in drawn:
                        drawn[key] = self._draw(node, world.outcome, points, columns)
                    values, probabilities = drawn[key]
                    shares *= probabilities
                graph.assign(columns, node, values)
            yield world, Copies(columns, shares)

    def _key(self, node: int, level: Level, columns: Columns) -> Hashable:
        """Return what identifies a node's law at these parents, for as long as they are kept."""
        return node, level, *(id(columns[i]) for i in self._units.graph.parents[node])

    def _draw(
        self, node: int, level: Level, points: Array, columns: Columns
    ) -> tuple[Array, Array | float]:
        """Return a node's values at these points, and any probabilities (points, units) of them."""
        if node in self._rule.values:
            of_point = points[:, 1 + list(self._rule.values).index(node)]
            of_copy = of_point.repeat(len(self._units.weights))
            probabilities = self._table(node, level, columns)[of_copy, np.arange(len(of_copy))]
            return self._rule.values[node][of_copy], probabilities.reshape(len(points), -1)

        ranks = self._new_ranks(node)[points[:, 0]].ravel()
        law = self._nodes[node].laws[level]
        if isinstance(law, LabelLaw):  # as its `quantile`, but without a new table at each point
            passed = self._table(node, level, columns)[:-1].cumsum(axis=0) < ranks
            return law.values[passed.sum(axis=0)], 1.0
        return self._nodes[node].quantile(level, ranks, columns), 1.0

    def _table(self, node: int, level: Level, columns: Columns) -> Array:
        """Return a node's probabilities, which serve every point that has the same parents."""
        key = self._key(node, level, columns)
        if key not in self._tables:
            self._tables[key] = list(columns), _probabilities(self._nodes[node], level, columns)
        return self._tables[key][1]

    def _new_ranks(self, node: int) -> Array:
        """Return the units' new ranks in a node: (ranks, units)."""
        if node not in self._ranks:
            units, count = self._units, self._rule.ranks
            # The ties of the mediators and of the outcome have taken the earlier irrationals.
            step = irrational(len(units.graph.variables) + 1 + node)
            shifts = mid_ranks(units.positions(node) * step % 1, np.abs(units.weights))

            pairs = (count + 1) // 2
            strata = np.argsort(np.arange(pairs) * step % 1)  # in an order of the node's own
            ranks = (shifts + strata[:, None] / pairs) % 1
            self._ranks[node] = np.vstack([ranks, 1 - ranks])[:count].clip(MARGIN, 1 - MARGIN)
        return self._ranks[node]


# What is asked of it


def expected_over_draws(
    nodes: Sequence[Node], outcome: OutcomeNode, units: Counterfactuals, worlds: Sequence[World]
) -> Iterator[tuple[World, Array]]:
    """Yield each world with its units' expected outcomes, or probabilities of its label."""
    rule = Rule.of([nodes[node] for node in worlds[0].redrawn], FOR_A_MEAN)
    stacked = len(rule.points) * len(units.weights) <= _MOST_STACKED
    unlabelled = list(dict.fromkeys(world.unlabelled for world in worlds))

    sums: dict[World, Any] = dict.fromkeys(unlabelled, 0.0)  # each (labels, units)
    for world, copies in Quadrature(nodes, units, rule).walk(unlabelled, stacked=stacked):
        means = outcome.means_of_labels(world.outcome, copies.columns)
        by_point = means.reshape(-1, *copies.shares.shape)
        sums[world] = sums[world] + (by_point * copies.shares).sum(axis=1)
    for world in worlds:
        yield world, sums[world.unlabelled][world.label or 0]


def copies_in(nodes: Sequence[Node], units: Counterfactuals, world: World) -> list[Copies]:
    """Return the units in a world at each point, for a distribution. With no draw there is one."""
    if not world.redrawn:
        return [Copies(units.walk(world), np.ones((1, len(units.weights))))]
    rule = Rule.of([nodes[node] for node in world.redrawn], FOR_A_DISTRIBUTION)
    return [copies for _, copies in Quadrature(nodes, units, rule).walk([world], stacked=False)]


def one_draw(nodes: Sequence[Node], units: Counterfactuals, world: World) -> Columns:
    """Return the units' variables in a world, with a single draw of each node that it redraws."""
    if not world.redrawn:
        return units.walk(world)
    quadrature = Quadrature(nodes, units, Rule(values={}, ranks=1))
    ((_, copies),) = quadrature.walk([world], stacked=False)
    return copies.columns
