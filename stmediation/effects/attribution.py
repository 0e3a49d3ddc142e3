"""The mediation estimand, with its indirect effect split among the mediators.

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

from stmediation.arrays import mean, std
from stmediation.data.sample import Level, Sample
from stmediation.effects.estimands import Estimand, mediator_labels
from stmediation.transport.worlds import LawOf, OneLabel, Setting, ValueUnder, World

ATTRIBUTIONS = ("sequential", "paths", "shapley")
MAX_EXACT_SETS = 512  # each is one more prediction in every replicate
SAMPLED_ORDERS = 100
_MAX_SWEEPS = 40_000  # a chain of d mediators mixes in about d^2 log d sweeps
_SWAP = 0.7  # the chance of an allowed swap; at 1 the chain would only go round

Steps: TypeAlias = dict[tuple[frozenset[int], int], float]  # p(S, j)


class Decomposition(Estimand):
    """Treated minus control, by way of the `reference` group's outcome model.

    It goes from `start`, the reference group's world, to `crossed`, where that group's outcome
    model meets the other's mediators, and on to `end`, the other group's world.
    """

    def __init__(self, sample: Sample, reference: Level, attribution: str) -> None:
        other, size = sample.other(reference), len(sample.parents)
        self.levels = reference, other
        self.start = World.of(reference, size, outcome=reference)
        self.crossed = World.of(other, size, outcome=reference)
        self.end = World.of(other, size, outcome=other)
        setting = LawOf if attribution == "paths" else ValueUnder
        worlds = {frozenset[int](): self.start, frozenset(range(size)): self.crossed}

        def settings(crossed: frozenset[int]) -> list[Setting]:
            return [setting(other if node in crossed else reference) for node in range(size)]

        def world(crossed: frozenset[int]) -> World:
            return worlds.get(crossed) or World(tuple(settings(crossed)), reference)

        def shares(crossed: frozenset[int], node: int) -> Iterator[tuple[str, World, int]]:
            """v(crossed), shared among the node's rows, up to a constant that a step cancels."""
            variable, each = sample.variables[node], settings(crossed)
            *others, last = (f"indirect[{name}]" for name in variable.names)
            yield last, world(crossed), 1
            for label, code in zip(others, variable.member_codes, strict=False):
                if code != variable.shown[0]:
                    alone = OneLabel(each[node], code, variable.shown[0])
                    one = World((*each[:node], alone, *each[node + 1 :]), reference)
                    yield from ((label, one, 1), (last, one, -1))

        steps: Steps = {(frozenset(range(node)), node): 1.0 for node in range(size)}
        self.between = [world(before) for before, _ in steps][1:]  # in the written order
        if attribution == "shapley":
            steps = _exact_steps(sample.parents) or _sampled_steps(sample)
        sign, labels = 1 if reference == sample.control else -1, mediator_labels(sample)
        parts: dict[str, dict[World, float]] = {
            k: defaultdict(float, {self.start: 0}) for k in labels
        }
        for (before, node), share in steps.items():
            for crossed, step in ((before, -sign * share), (before | {node}, sign * share)):
                for label, each, times in shares(crossed, node):
                    parts[label][each] += step * times
        main = {
            "indirect": {self.crossed: sign, self.start: -sign},
            "direct": {self.end: sign, self.crossed: -sign},
            "total": {self.end: sign, self.start: -sign},
        }
        super().__init__({**main, **parts})


def _exact_steps(parents: Sequence[Sequence[int]]) -> Steps | None:
    """p(S, j) as the ways to reach S times the ways on from S + j. None for too many sets."""
    sets, steps = [frozenset[int]()], []
    ways_to = Counter(sets)
    for before in sets:  # grows as it goes, in order of size
        for node, needed in enumerate(parents):
            if node not in before and before.issuperset(needed):
                if before | {node} not in ways_to:
                    sets.append(before | {node})
                ways_to[before | {node}] += ways_to[before]
                steps.append((before, node))
        if len(sets) > MAX_EXACT_SETS:
            return None
    ways_on = Counter(sets[-1:])
    for before, node in reversed(steps):
        ways_on[before] += ways_on[before | {node}]
    return {(s, j): ways_to[s] * ways_on[s | {j}] / ways_on[sets[0]] for s, j in steps}


def _sampled_steps(sample: Sample) -> Steps:
    """Orders drawn by swapping unrelated neighbours, which converges to the uniform law."""
    size, everyone = len(sample.parents), sample.everyone
    edge, depth, gap = np.zeros((size, size), dtype=bool), np.zeros(size), np.zeros(size)
    for node, parents in enumerate(sample.parents):
        edge[list(parents), node] = True
        depth[node] = max((depth[p] + 1 for p in parents), default=0)
        x, treatment = everyone.columns[node], next(iter(sample.regressors().values()))
        centred = (x - mean(x, everyone.mass)) / std(x, everyone.mass)
        gap[node] = abs(mean(centred * treatment, everyone.mass))
    # The chains start from an order that the data set, not the order in which it was written.
    orders, rng = np.tile(np.lexsort((gap, depth)), (SAMPLED_ORDERS, 1)), np.random.default_rng(0)
    for sweep in range(min(10 * size**2, _MAX_SWEEPS)):
        left, right = orders[:, sweep % 2 : -1 : 2], orders[:, sweep % 2 + 1 :: 2]
        swap = (rng.random(left.shape) < _SWAP) & ~edge[left, right]
        left[swap], right[swap] = right[swap], left[swap]
    taken = Counter((frozenset(o[:k]), node) for o in orders.tolist() for k, node in enumerate(o))
    return {step: times / SAMPLED_ORDERS for step, times in taken.items()}
