"""Effects along chosen paths (Avin, Shpitser and Pearl, 2005).

Along the paths' edges a node sees its parents' new values, and along all others their values in
the reference group's world. Nodes are numbered: 0 for the treatment, the mediators, the outcome.
"""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np

from stmediation import spelling
from stmediation.arrays import Array, Columns
from stmediation.data.needs import Need
from stmediation.data.sample import Sample
from stmediation.data.treatment import Level
from stmediation.effects.attribution import Decomposition
from stmediation.effects.estimator import Fit
from stmediation.effects.functional import ByGroup, Contrasts
from stmediation.effects.keys import Key, Kind
from stmediation.effects.paths import (
    Path,
    all_paths,
    check_listable,
    node_names,
    node_parents,
    path_label,
)
from stmediation.errors import MediationError, listing, suggestion
from stmediation.estimands.base import Answer, Estimand, Plan, check_follows_dag
from stmediation.estimands.interventional import InterventionalEffects
from stmediation.estimands.unit_tables import mediators_in, table_by_arm
from stmediation.structural.worlds import Counterfactuals, Setting, ValueUnder, World


@dataclass(frozen=True, eq=False)
class PathEffects(Estimand):
    """The effect along each of these paths, or with none along every path through a mediator."""

    paths: tuple[Any, ...] = ()

    method = "paths"
    if_repeated = "Name all the paths in one call."
    precedence = 1

    def check(self, fit: Fit) -> None:
        if not self.paths:
            check_listable(fit.sample)

    def contrasts(self, view: Fit) -> ByGroup:
        check_follows_dag(view, self.method)
        chosen, split = _read_paths(view.sample, self.paths), view.estimator.split
        if any(len(path) == 2 for path in chosen):
            view.offer.require("The direct path", Need.DIRECT_PATH)
        along = {whole: _along_paths(view.sample, whole, chosen) for whole in set(split.values())}
        return {level: along[whole] for level, whole in split.items()}

    def notes(self, plan: Plan) -> Iterator[str]:
        if self.paths:
            yield "together is the effect along all these paths at once, and need not be their sum."
        else:
            yield (
                "interaction is what the paths give together beyond their sum. With it they add up "
                "to indirect."
            )
        if any(plan.fit.sample.graph.parents) and InterventionalEffects.is_offered_by(plan.fit):
            yield "For a split that does not rest on units' ranks, see interventional()."

    def assumptions(self) -> Iterator[str]:
        yield (
            "Where a mediator passes a change along one edge and not another, the effect is "
            "identified only because units keep their ranks."
        )

    def describe(self, plan: Plan, answer: Answer) -> Answer:
        index = plan.analysis.dataset.frame.index
        counterfactuals = table_by_arm(
            plan.fit, lambda view: mediators_in(view, self.contrasts(view), "together", index)
        )
        title = f"Effects on {plan.fit.sample.graph.outcome.name} along each path"
        return replace(answer, title=title, unit_tables={"counterfactuals": counterfactuals})


def _along_paths(sample: Sample, whole: Decomposition, chosen: Sequence[Path]) -> Contrasts:
    """Each path's world against the reference world, and then the paths' joint effect."""
    outcome_node, sign = len(sample.graph.nodes) + 1, whole.sign

    def world(paths: Sequence[Path]) -> World:
        edges = frozenset(edge for path in paths for edge in pairwise(path))
        level = whole.other if (0, outcome_node) in edges else whole.reference
        return World(AlongEdges(edges, whole.reference, whole.other).seen_by(outcome_node), level)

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
    return Contrasts(contrasts, {"reference": whole.start, "together": together})


@dataclass(frozen=True)
class AlongEdges:
    """A mediator's value when the change from `reference` to `other` takes these edges alone."""

    edges: frozenset[tuple[int, int]]
    reference: Level
    other: Level

    def values(self, units: Counterfactuals, node: int, columns: Columns) -> Array:
        # Only the edges into this node and its ancestors matter, so other paths may share it.
        edges = frozenset(edge for edge in self.edges if edge[1] <= node + 1)
        key = edges, self.reference, self.other, node
        if key not in units.known:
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


def _read_paths(sample: Sample, given: Sequence[Any]) -> list[Path]:
    """The paths named. They are refused if their edges also form another."""
    import networkx as nx

    if len(given) == 1 and isinstance(given[0], list):
        given = given[0]
    paths = list(dict.fromkeys(_read_path(sample, each) for each in given))
    if not paths:
        return []
    graph = nx.DiGraph(edge for path in paths for edge in pairwise(path))
    for path in nx.all_simple_paths(graph, 0, len(sample.graph.nodes) + 1):
        if tuple(path) not in paths:
            raise MediationError(
                f"The edges of these paths also form {path_label(sample, path)!r}, and a node "
                "cannot pass a change on for one path but not another. Add that path, or drop one."
            )
    return paths


def _read_path(sample: Sample, given: Any) -> Path:
    """One path, from its text or a tuple of names. Its two ends may be left out."""
    names, parents = node_names(sample), node_parents(sample)
    nodes = {name: k for k, name in enumerate(names)}
    nodes |= {name: node + 1 for name, node in sample.graph.node_by_name.items()}
    if not isinstance(given, str | tuple):
        raise MediationError(
            f"A path is text, such as {path_label(sample, (0, 1, -1))!r}; got {given!r}."
        )

    path = []
    for name in re.split(r"\s*(?:->|→)\s*", given.strip()) if isinstance(given, str) else given:
        matches = spelling.matching(name, nodes)
        if len(matches) != 1:
            raise MediationError(
                f"{name!r} in the path {given!r} is not in the DAG.{suggestion(name, nodes)} Join "
                f"some of {listing(names, 12)} with ->."
            )
        path.append(list(nodes.values())[matches[0]])
    if path[:1] != [0]:
        path.insert(0, 0)
    if path[-1] != len(names) - 1:
        path.append(len(names) - 1)

    for parent, child in pairwise(path):
        if parent not in parents[child]:
            raise MediationError(
                f"The DAG has no edge {path_label(sample, (parent, child))}, which the path "
                f"{given!r} needs. See paths() for those that it has."
            )
    return tuple(path)
