"""Splitting the indirect effect among the mediators.

Each rule takes a journey, a function that gives the outcome model's value for any variables, and
that value at the journey's two ends. It returns one part for each mediator.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from itertools import islice, pairwise
from typing import TypeAlias

import numpy as np

from stmediation.arrays import Array, Columns, mean, std
from stmediation.data.sample import Sample
from stmediation.transport.walk import Journey, Walk

ATTRIBUTIONS = ("sequential", "paths", "shapley")
MAX_EXACT_SETS = 512
SAMPLED_ORDERS = 100

Value: TypeAlias = Callable[[Columns], Array]
Rule: TypeAlias = Callable[[Journey, Value, Array, Array], Sequence[Array]]


def stops(journey: Journey, mediators: int, *, paths: bool) -> Iterable[Columns]:
    """The variables between a journey's ends, as each mediator moves or switches its law."""
    if not paths:
        return (journey.moved[:k] + journey.own[k:] for k in range(1, mediators))
    assert isinstance(journey, Walk)
    return islice(journey.switching(), mediators - 1)


class Steps:
    """The step in the outcome model as each mediator moves in turn, or switches its law."""

    def __init__(self, mediators: int, *, paths: bool) -> None:
        self._mediators, self._paths = mediators, paths

    def __call__(self, journey: Journey, value: Value, first: Array, last: Array) -> list[Array]:
        between = map(value, stops(journey, self._mediators, paths=self._paths))
        return [after - before for before, after in pairwise([first, *between, last])]


class Shapley:
    """The sequential steps averaged over the topological orders.

    An order's steps go between sets of mediators that have moved, held here as bit masks. Each
    set is evaluated once, with the weight that it carries in each mediator's part.
    """

    def __init__(self, sample: Sample) -> None:
        size = len(sample.parents)
        steps = _exact_steps(sample.parents) or _sampled_steps(sample)
        weights: dict[int, Array] = defaultdict(lambda: np.zeros(size))
        for (before, node), share in steps.items():
            weights[before][node] -= share
            weights[before | 1 << node][node] += share
        self._first, self._last = weights.pop(0), weights.pop((1 << size) - 1)
        self._weights = dict(weights)

    def __call__(self, journey: Journey, value: Value, first: Array, last: Array) -> list[Array]:
        parts = np.multiply.outer(self._first, first) + np.multiply.outer(self._last, last)
        pairs = list(enumerate(zip(journey.own, journey.moved, strict=True)))
        for mask, weights in self._weights.items():
            level = value([pair[mask >> j & 1] for j, pair in pairs])
            for j in weights.nonzero()[0]:
                parts[j] += weights[j] * level
        return list(parts)


def _exact_steps(parents: Sequence[Sequence[int]]) -> dict[tuple[int, int], float] | None:
    """The share of the orders that take each step, or None if there are too many sets."""
    needs = [sum(1 << p for p in own) for own in parents]
    ways_to, sets, steps = {0: 1}, [0], []
    for mask in sets:  # grows as it goes, in order of size
        for node, need in enumerate(needs):
            if not mask >> node & 1 and mask & need == need:
                after = mask | 1 << node
                if after not in ways_to:
                    sets.append(after)
                ways_to[after] = ways_to.get(after, 0) + ways_to[mask]
                steps.append((mask, node))
        if len(sets) > MAX_EXACT_SETS:
            return None
    ways_on = defaultdict(int, {sets[-1]: 1})
    for mask, node in reversed(steps):
        ways_on[mask] += ways_on[mask | 1 << node]
    return {(m, j): ways_to[m] * ways_on[m | 1 << j] / ways_on[0] for m, j in steps}


def _sampled_steps(sample: Sample) -> dict[tuple[int, int], float]:
    """Orders drawn by swapping unrelated neighbours, which converges to the uniform law."""
    size = len(sample.parents)
    edge, depth = np.zeros((size, size), dtype=bool), np.zeros(size)
    for node, parents in enumerate(sample.parents):
        edge[list(parents), node] = True
        depth[node] = max((depth[p] + 1 for p in parents), default=0)

    def gap(j: int) -> float:
        control, treated = (mean(g.columns[j], g.full.weight) for g in sample.groups)
        both = np.concatenate([g.full.weight for g in sample.groups])
        return float(abs(treated - control) / std(columns[j], both))

    # The chains start from an order that the data set, not the order in which it was written.
    columns = sample.stacked()[0]
    orders = np.tile(
        np.lexsort(np.array([list(map(gap, range(size))), depth])), (SAMPLED_ORDERS, 1)
    )
    rng = np.random.default_rng(0)
    for sweep in range(min(10 * size**2, 40_000)):
        left, right = orders[:, sweep % 2 : -1 : 2], orders[:, sweep % 2 + 1 :: 2]
        swap = (rng.random(left.shape) < 0.7) & ~edge[left, right]
        left[swap], right[swap] = right[swap], left[swap]
    steps: dict[tuple[int, int], float] = defaultdict(float)
    for order in orders.tolist():
        mask = 0
        for node in order:
            steps[mask, node] += 1 / SAMPLED_ORDERS
            mask |= 1 << node
    return steps


def attribution_rule(name: str, sample: Sample) -> Rule:
    return (
        Shapley(sample) if name == "shapley" else Steps(len(sample.parents), paths=name == "paths")
    )
