"""One unit's way from its own expected outcome to its counterfactual one, step by step."""

from typing import Any

import numpy as np
import pandas as pd

from stmediation.arrays import Array, take
from stmediation.data.columns import decode
from stmediation.data.groups import Group
from stmediation.data.treatment import Level
from stmediation.data.variables import Variable
from stmediation.effects.estimator import Fit
from stmediation.effects.keys import DIRECT, by_arm
from stmediation.effects.unit_draws import UnitDraws
from stmediation.errors import MediationError, listing
from stmediation.structural.dependence import DrawnUnits, Noise, place
from stmediation.structural.worlds import World
from stmediation.transport.ties import Ties


def _find(draws: UnitDraws, index: pd.Index, label: Any) -> tuple[int, Level, Group]:
    """The unit with this label: its number among the units, its level, and itself as a group."""
    positions = np.flatnonzero([each == label for each in index])
    if len(positions) != 1:
        found = f"labels {len(positions):,} rows" if len(positions) else "is not"
        raise MediationError(
            f"unit={label!r} {found} in the data's index, which starts {listing(index, 3)}. Give "
            "a label that one row has."
        )
    before = 0
    for level, group in draws.groups.items():
        for row in np.flatnonzero(group.position == positions[0]):
            columns = take(group.columns, group.cell[[row]])
            return before + int(row), level, Group.of(columns, np.zeros(1), np.ones(1), positions)
        before += len(group.position)
    raise MediationError(
        f"unit={label!r} is not among the units that were moved: it is incomplete, or of another "
        "group. Choose a label from unit_effects.index, or fit with population='all'."
    )


def _typical(variable: Variable, values: Array) -> Any:
    """The commonest of some labels, or the median of some numbers, as the user has it."""
    middle = np.sort(values)[len(values) // 2]
    if variable.kind == "nominal":
        middle = np.bincount(values.astype(np.intp)).argmax()
    if variable.levels or variable.pair:
        return decode(np.array([float(middle)]), variable)[0]
    return f"{middle:,.0f}" if variable.integer or abs(middle) >= 100 else f"{middle:.3g}"


def _in_worlds(
    draws: UnitDraws, level: Level, alone: Group, worlds: list[World]
) -> tuple[float, list[list[Any]]]:
    """The unit's expected outcome in the first world, and its typical mediators in each."""
    fit = draws.fit
    units = DrawnUnits(Ties(level, alone, fit.sample), alone.weights)
    expected, mediators = [], []
    for point in draws.points(64):
        drawn = units.drawn(Noise(point, spread=False), alone.weights)
        moved = place(fit.model, drawn, draws.correlations, fit.groups[level])
        expected.append(fit.model.expected(moved, worlds[0])[0])
        mediators.append([[x[0] for x in moved.walk(world)] for world in worlds])
    by_world = np.moveaxis(np.array(mediators), 0, -1)  # (worlds, variables, noises)
    graph = fit.sample.graph
    typical = [[_typical(graph.variables[j], own[j]) for j in graph.nodes] for own in by_world]
    return float(np.mean(expected)), typical


def _names(fit: Fit, mediator: str, before: list[Any], after: list[Any]) -> str:
    """A mediator's step in words. A sum of several has no value of its own."""
    node = fit.sample.graph.node_by_name.get(mediator)
    if node is None or fit.sample.graph.variables[node].members:
        return mediator
    if before[node] == after[node]:
        return f"{mediator}: {before[node]}, likely the same"
    return f"{mediator}: {before[node]} → likely {after[node]}"


def ways_of_unit(
    draws: UnitDraws, index: pd.Index, label: Any, means: Array, replicates: Array, alpha: float
) -> dict[Level | None, pd.DataFrame]:
    """For each arm, the expected outcome at the start and after each step, with its interval.

    `means` is (cells, keys) and `replicates` (draws, cells, keys). An interval is for the change
    since the start.
    """
    number, level, alone = _find(draws, index, label)
    cell, ways = draws.cell[number], {}
    for arm, columns in by_arm({key: k for k, key in enumerate(draws.keys)}).items():
        view = draws.fit.views[arm]
        pair, name = view.sample.pair, view.sample.treatment.name
        origin = pair.treated if level == pair.treated else pair.control
        shown, other = view.estimator.split[level].shown, pair.other(origin)
        worlds = [shown[pair.role(origin)], shown[pair.role(other)]]
        start, (before, after) = _in_worlds(draws, level, alone, worlds)

        steps = {
            _names(view, key.mediator, before, after): k
            for key, k in columns.items()
            if key.mediator is not None
        }
        steps[f"{name}: {origin} → {other}, all else"] = columns[DIRECT]
        at, sign = list(steps.values()), pair.sign(origin)
        ends = np.full((2, len(at)), np.nan)
        if len(replicates) > 1:
            totals = sign * replicates[:, cell, at].cumsum(axis=1)
            ends = np.quantile(totals, [alpha / 2, 1 - alpha / 2], axis=0, method="weibull")
        changes = np.column_stack([sign * means[cell, at].cumsum(), *ends])
        figures = start + np.vstack([[0, np.nan, np.nan], changes])
        ways[arm] = pd.DataFrame(
            figures, [f"{name} = {origin}", *steps], ["value", "lower", "upper"]
        )
    return ways
