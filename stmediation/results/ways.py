"""One unit's way from its own expected outcome to its counterfactual one, step by step."""

import statistics
from typing import Any

import numpy as np
import pandas as pd

from stmediation.arrays import Array, take
from stmediation.data.columns import decode
from stmediation.data.groups import Group
from stmediation.data.treatment import Level, as_written
from stmediation.data.variables import Variable
from stmediation.effects.estimator import Fit
from stmediation.effects.keys import DIRECT, by_arm
from stmediation.effects.unit_draws import UnitDraws
from stmediation.errors import MediationError, listing
from stmediation.results.share import PASSES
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


def _value(variable: Variable, x: float) -> str:
    """A label as the user has it, or a number to three digits."""
    if variable.levels or variable.pair:
        return as_written(decode(np.array([x]), variable)[0])
    return f"{x:,.0f}" if abs(x) >= 100 else f"{x:.3g}"


def _change(variable: Variable, before: Array, after: Array) -> str:
    """What a mediator does between two worlds, from its values under many noises, in words."""
    if not (variable.levels or variable.pair):
        average = " on average" if np.ptp(after) else ""
        return f"{_value(variable, before.mean())} → {_value(variable, after.mean())}{average}"
    own = statistics.mode(before.tolist())
    others = after[after != own]
    if not len(others):
        return f"stays {_value(variable, own)}"
    likeliest = statistics.mode(others.tolist())
    chance = np.mean(after == likeliest)
    return f"{_value(variable, own)} → {_value(variable, likeliest)} ({chance:.0%} chance)"


def _in_worlds(
    draws: UnitDraws, level: Level, alone: Group, worlds: list[World]
) -> tuple[float, Array]:
    """The unit's expected outcome in the first world, and its (worlds, variables, noises)."""
    fit = draws.fit
    units = DrawnUnits(Ties(level, alone, fit.sample), alone.weights)
    expected, variables = [], []
    for point in draws.points(PASSES):
        drawn = units.drawn(Noise(point, spread=False), alone.weights, are_new=True)
        moved = place(fit.model, drawn, draws.correlations)
        expected.append(fit.model.expected(moved, worlds[0])[0])
        variables.append([np.ravel(moved.walk(world)) for world in worlds])
    return float(np.mean(expected)), np.moveaxis(np.array(variables), 0, -1)


def _step(fit: Fit, mediator: str, before: Array, after: Array) -> str:
    """The name of a mediator's step. A sum of several, or a dummy in a set, has no values."""
    node = fit.sample.graph.node_by_name.get(mediator)
    if node is None or fit.sample.graph.variables[node].members:
        return mediator
    return f"{mediator}: {_change(fit.sample.graph.variables[node], before[node], after[node])}"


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
            _step(view, key.mediator, before, after): k
            for key, k in columns.items()
            if key.mediator is not None
        }
        steps[f"{name}: {as_written(origin)} → {as_written(other)}, all else"] = columns[DIRECT]
        at, sign = list(steps.values()), pair.sign(origin)
        ends = np.full((2, len(at)), np.nan)
        if len(replicates) > 1:
            totals = sign * replicates[:, cell, at].cumsum(axis=1)
            ends = np.quantile(totals, [alpha / 2, 1 - alpha / 2], axis=0, method="weibull")
        changes = np.column_stack([sign * means[cell, at].cumsum(), *ends])
        figures = start + np.vstack([[0, np.nan, np.nan], changes])
        ways[arm] = pd.DataFrame(
            figures, [f"{name} = {as_written(origin)}", *steps], ["value", "lower", "upper"]
        )
    return ways
