"""The split of a gap into its direct and indirect effects, and of the latter among the mediators.

Write v(S) for the reference group's mean outcome when the set S of mediators has crossed to the
other group. The indirect effect is v(all) - v(none), and mediator j's part is

    sum over S of p(S, j) [v(S + j) - v(S)],

where p(S, j) is the share of the orders in which j crosses right after S. "sequential" and "paths"
take the one order that was written. "shapley" takes every topological order alike, which gives the
asymmetric Shapley values of Frye, Rowat and Feige (2020). Under "paths" a mediator that has not
crossed follows its parents; otherwise it keeps its value.

A set of dummies crosses as one. A dummy's row is then what units gain by entering its label, less
what they lose by leaving it, both against the base: in a linear model, its coefficient times the
change in its share.
"""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from typing import TypeAlias

import numpy as np

from stmediation.arrays import Array, mean, std
from stmediation.data.sample import Sample
from stmediation.data.treatment import Level, Pair
from stmediation.effects.functional import Contrasts
from stmediation.effects.keys import DIRECT, INDIRECT, TOTAL, Key, Kind, mediator_keys
from stmediation.structural.worlds import LawUnder, OneLabel, Setting, ValueUnder, World

ATTRIBUTIONS = ("sequential", "paths", "shapley")
MAX_EXACT_SETS = 512  # each is one more prediction in every replicate
SAMPLED_ORDERS = 100  # the Monte Carlo error is then a tenth of the sd over the orders
_MAX_SWEEPS = 40_000  # a chain of d mediators mixes in about d^2 log d sweeps
_SWAP = 0.7  # the probability of an allowed swap; at 1 the chain would be periodic

Steps: TypeAlias = dict[tuple[frozenset[int], int], float]  # p(S, j)


class Decomposition(Contrasts):
    """The contrasts of the natural effects, treated minus control, for one `reference` level.

    They involve three worlds. `start` has the reference level's mediators and outcome model.
    `crossed` has the other level's mediators and the reference level's outcome model. `end` has
    both of the other level. `between` has the worlds in which only the first mediators have
    crossed.
    """

    def __init__(self, sample: Sample, pair: Pair, reference: Level, attribution: str) -> None:
        self._graph, size = sample.graph, len(sample.graph.nodes)
        self.reference, self.other, self.sign = (
            reference,
            pair.other(reference),
            pair.sign(reference),
        )
        self._setting = LawUnder if attribution == "paths" else ValueUnder
        self.start = World.of(reference, size, outcome=reference)
        self.crossed = World.of(self.other, size, outcome=reference)
        self.end = World.of(self.other, size, outcome=self.other)

        steps: Steps = {(frozenset(range(node)), node): 1.0 for node in range(size)}
        self.between = [self._world(before) for before, _ in steps if before]
        if attribution == "shapley":
            steps = _exact_steps(sample.graph.parents) or _sampled_steps(sample)

        main = {
            INDIRECT: {self.crossed: self.sign, self.start: -self.sign},
            DIRECT: {self.end: self.sign, self.crossed: -self.sign},
            TOTAL: {self.end: self.sign, self.start: -self.sign},
        }
        ends = {pair.role(world.outcome): world for world in (self.start, self.end)}
        shown = {"control": ends["control"], "crossed": self.crossed, "treated": ends["treated"]}
        super().__init__({**main, **self._parts(steps)}, shown)

    def _settings(self, crossed: frozenset[int]) -> list[Setting]:
        levels = (self.other if node in crossed else self.reference for node in self._graph.nodes)
        return [self._setting(level) for level in levels]

    def _world(self, crossed: frozenset[int]) -> World:
        """The world whose value is v(crossed)."""
        if not crossed:
            return self.start
        if len(crossed) == len(self._graph.nodes):
            return self.crossed
        return World(tuple(self._settings(crossed)), self.reference)

    def _parts(self, steps: Steps) -> dict[Key, dict[World, float]]:
        """Each mediator's contrast: the sum over S of p(S, j) [v(S + j) - v(S)]."""
        parts: dict[Key, dict[World, float]] = {
            key: defaultdict(float, {self.start: 0}) for key in mediator_keys(self._graph)
        }
        for (before, node), share in steps.items():
            for crossed, direction in ((before, -1), (before | {node}, 1)):
                for key, world, coefficient in self._shared_among_rows(crossed, node):
                    parts[key][world] += self.sign * direction * share * coefficient
        return parts

    def _shared_among_rows(
        self, crossed: frozenset[int], node: int
    ) -> Iterator[tuple[Key, World, int]]:
        """The terms (key, world, coefficient) that divide v(crossed) among a node's table rows.

        They hold up to a constant, which cancels in v(S + j) - v(S). Only a set of dummies has
        several rows. Each but the last gets the world in which the node keeps that one label, and
        the last gets the remainder.
        """
        variable, settings = self._graph.variables[node], self._settings(crossed)
        *others, last = (Key(Kind.INDIRECT, name) for name in variable.names)
        yield last, self._world(crossed), 1
        for key, code in zip(others, variable.member_codes, strict=False):
            if code != variable.shown[0]:
                alone = OneLabel(settings[node], code, variable.shown[0])
                world = World((*settings[:node], alone, *settings[node + 1 :]), self.reference)
                yield key, world, 1
                yield last, world, -1


def _exact_steps(parents: Sequence[Sequence[int]]) -> Steps | None:
    """p(S, j) by counting topological orders, or None if there are too many sets S.

    The orders in which j follows S number (orders of S) x (orders of the mediators outside S + j).
    """
    empty, everything = frozenset[int](), frozenset(range(len(parents)))
    sets, steps, orders_to = [empty], [], Counter([empty])
    for before in sets:  # a breadth-first search, which appends to `sets`
        for node, needed in enumerate(parents):
            if node not in before and before.issuperset(needed):
                after = before | {node}
                if after not in orders_to:
                    sets.append(after)
                orders_to[after] += orders_to[before]
                steps.append((before, node))
        if len(sets) > MAX_EXACT_SETS:
            return None

    orders_from = Counter([everything])
    for before, node in reversed(steps):
        orders_from[before] += orders_from[before | {node}]
    orders = orders_from[empty]
    return {(s, j): orders_to[s] * orders_from[s | {j}] / orders for s, j in steps}


def _starting_order(sample: Sample) -> Array:
    """A topological order that depends on the data, and not on how the DAG was written.

    Mediators of the same depth are sorted by their association with the treatment.
    """
    rows, treatment = sample.everyone, next(iter(sample.regressors().values()))
    depth, association = np.zeros((2, len(sample.graph.nodes)))
    for node, parents in enumerate(sample.graph.parents):
        depth[node] = max((depth[parent] + 1 for parent in parents), default=0)
        x = rows.columns[node]
        standardised = (x - mean(x, rows.mass)) / std(x, rows.mass)
        association[node] = abs(mean(standardised * treatment, rows.mass))
    return np.lexsort((association, depth))


def _sampled_steps(sample: Sample) -> Steps:
    """p(S, j) from random topological orders.

    They come from a Markov chain that swaps neighbours with no edge, whose stationary law is
    uniform.
    """
    size = len(sample.graph.nodes)
    is_edge = np.zeros((size, size), dtype=bool)
    for node, parents in enumerate(sample.graph.parents):
        is_edge[list(parents), node] = True

    orders, rng = np.tile(_starting_order(sample), (SAMPLED_ORDERS, 1)), np.random.default_rng(0)
    for sweep in range(min(10 * size**2, _MAX_SWEEPS)):
        first = sweep % 2  # the neighbours are paired off from the first or the second, in turn
        left, right = orders[:, first:-1:2], orders[:, first + 1 :: 2]
        swap = (rng.random(left.shape) < _SWAP) & ~is_edge[left, right]
        left[swap], right[swap] = right[swap], left[swap]

    taken: Counter[tuple[frozenset[int], int]] = Counter()
    for order in orders.tolist():
        taken.update((frozenset(order[:k]), node) for k, node in enumerate(order))
    return {step: times / SAMPLED_ORDERS for step, times in taken.items()}
