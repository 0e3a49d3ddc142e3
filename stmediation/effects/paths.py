"""Effects along chosen paths (Avin, Shpitser and Pearl, 2005).

Along the paths' edges a node sees its parents' new values, and along all others their values in
the reference group's world. Nodes are numbered: 0 for the treatment, the mediators, the outcome.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, TypeAlias

import networkx as nx
import numpy as np

from stmediation import spelling
from stmediation.arrays import Array, Columns
from stmediation.data.sample import Sample
from stmediation.data.treatment import Level
from stmediation.effects.attribution import Decomposition
from stmediation.effects.functional import Contrasts
from stmediation.effects.keys import Key, Kind
from stmediation.errors import MediationError, listing, suggestion
from stmediation.structural.worlds import Counterfactuals, Setting, ValueUnder, World

MAX_PATHS = 5000
Path: TypeAlias = tuple[int, ...]


def node_parents(sample: Sample) -> list[list[int]]:
    return [
        [],
        *([0, *(p + 1 for p in own)] for own in sample.graph.parents),
        [*range(len(sample.graph.parents) + 1)],
    ]


def _names(sample: Sample) -> list[str]:
    return [
        sample.treatment.name,
        *(variable.name for variable in sample.graph.mediators),
        sample.graph.outcome.name,
    ]


def path_label(sample: Sample, path: Sequence[int]) -> str:
    return " -> ".join(_names(sample)[node] for node in path)


def all_paths(sample: Sample) -> list[Path]:
    """Every path from the treatment to the outcome through a mediator."""
    parents, ways = node_parents(sample), [1]
    for own in parents[1:]:
        ways.append(sum(ways[p] for p in own))
    if ways[-1] - 1 > MAX_PATHS:
        raise MediationError(
            f"The DAG has {ways[-1] - 1:,} paths, and the limit for listing them is {MAX_PATHS:,}. "
            "Name some in paths(), or sum them by first mediator with attribution='paths'."
        )
    graph = nx.DiGraph((p, k) for k, own in enumerate(parents) for p in own)
    paths = (tuple(path) for path in nx.all_simple_paths(graph, 0, len(ways) - 1) if len(path) > 2)
    return sorted(paths, key=lambda path: (path[1], len(path), path))


def read_paths(sample: Sample, given: Sequence[Any]) -> list[Path]:
    """The paths named, if their edges form no other."""
    given = given[0] if len(given) == 1 and isinstance(given[0], list) else given
    paths, last = (
        list(dict.fromkeys(_read(sample, each) for each in given)),
        len(sample.graph.parents) + 1,
    )
    graph = nx.DiGraph(edge for path in paths for edge in pairwise(path))
    for path in nx.all_simple_paths(graph, 0, last) if paths else ():
        if tuple(path) not in paths:
            raise MediationError(
                f"The edges of these paths also form {path_label(sample, path)!r}, and a node "
                "cannot pass a change on for one path but not another. Add that path, or drop one."
            )
    return paths


def _read(sample: Sample, given: Any) -> Path:
    names, parents = _names(sample), node_parents(sample)
    nodes = {name: k for k, name in enumerate(names)}
    nodes |= {name: node + 1 for name, node in sample.graph.node_by_name.items()}
    if not isinstance(given, str | tuple):
        raise MediationError(
            f"A path is text, such as {path_label(sample, (0, 1, -1))!r}; got {given!r}."
        )
    path = []
    for name in re.split(r"\s*(?:->|→)\s*", given.strip()) if isinstance(given, str) else given:
        if len(at := spelling.matching(name, nodes)) != 1:
            raise MediationError(
                f"{name!r} in the path {given!r} is not in the DAG.{suggestion(name, nodes)} Join "
                f"some of {listing(names, 12)} with ->."
            )
        path.append(list(nodes.values())[at[0]])
    path = [0] * (path[:1] != [0]) + path + [len(names) - 1] * (path[-1:] != [len(names) - 1])
    for parent, child in pairwise(path):
        if parent not in parents[child]:
            raise MediationError(
                f"The DAG has no edge {path_label(sample, (parent, child))}, which the path "
                f"{given!r} needs. See paths() for those that it has."
            )
    return tuple(path)


@dataclass(frozen=True)
class Along:
    """A mediator's value when the change from `reference` to `other` takes these edges alone."""

    edges: frozenset[tuple[int, int]]
    reference: Level
    other: Level

    def values(self, units: Counterfactuals, node: int, columns: Columns) -> Array:
        # Only the edges into this node and its ancestors matter, so other paths may share it.
        edges = frozenset(edge for edge in self.edges if edge[1] <= node + 1)
        if (key := (edges, self.reference, self.other, node)) not in units.known:
            inputs = units.walk(World(self.seen_by(node + 1)[:node], None))
            level = self.other if (0, node + 1) in edges else self.reference
            units.known[key] = units.follow(level, node, inputs)
        return np.asarray(units.known[key])

    def seen_by(self, child: int) -> tuple[Setting, ...]:
        """The earlier mediators as a node sees them."""
        return tuple(
            self if (parent, child) in self.edges else ValueUnder(self.reference)
            for parent in range(1, child)
        )


class PathEffects(Contrasts):
    """The effect along each path `chosen`, or with none along each that passes through a mediator."""

    def __init__(self, sample: Sample, whole: Decomposition, chosen: Sequence[Path]) -> None:
        outcome_node, sign = len(sample.graph.nodes) + 1, whole.sign

        def world(paths: Sequence[Path]) -> World:
            edges = frozenset(edge for path in paths for edge in pairwise(path))
            level = whole.other if (0, outcome_node) in edges else whole.reference
            return World(Along(edges, whole.reference, whole.other).seen_by(outcome_node), level)

        worlds = {
            Key(Kind.PATH, path_label(sample, path)): world([path])
            for path in chosen or all_paths(sample)
        }
        contrasts = {key: {each: sign, whole.start: -sign} for key, each in worlds.items()}
        together = world(chosen) if chosen else whole.crossed
        if chosen:
            contrasts[Key(Kind.TOGETHER)] = {together: sign, whole.start: -sign}
        else:  # the indirect effect, less that along each path
            contrasts[Key(Kind.INTERACTION)] = {
                whole.crossed: sign,
                whole.start: sign * (len(worlds) - 1),
                **dict.fromkeys(worlds.values(), -sign),
            }
        super().__init__(contrasts, {"reference": whole.start, "together": together})
