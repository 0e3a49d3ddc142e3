"""The transport: each mediator's distribution, and units' moves in a plane."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from stmediation.arrays import Array, Columns, midpoints, quantiles, thin
from stmediation.data.columns import decode
from stmediation.data.treatment import Level, as_written
from stmediation.data.variables import Variable
from stmediation.diagnostics.balance import target
from stmediation.effects.estimator import Fit
from stmediation.errors import MediationError, check_choice
from stmediation.report.plots.canvas import (
    GREY,
    group_style,
    legend_above,
    one_panel,
    panel,
    plain,
    tidy,
)

_SEGMENTS, _POINTS = 60, 1000  # moves and rows that are drawn: more would hide each other
_MOST_BARS = 30  # labels that fit on a page


@dataclass(frozen=True)
class _Series:
    """One weighted distribution, and how it is drawn."""

    values: Array
    weights: Array
    colour: str
    name: str


def _bars(ax: Axes, variable: Variable, series: Sequence[_Series]) -> None:
    """Draw each label's share. Of very many the commonest are drawn, and the others as one."""
    codes = np.array(variable.pair or variable.shown, dtype=float)
    labels = [as_written(label) for label in decode(codes, variable)]
    order = np.argsort(codes)
    shares = np.empty((len(series), len(codes)))
    for k, each in enumerate(series):
        nearest = order[midpoints(codes[order]).searchsorted(each.values)]
        shares[k] = np.bincount(nearest, each.weights, len(codes)) / each.weights.sum()
    if len(codes) > _MOST_BARS:
        commonest = np.sort(np.argsort(-shares.sum(axis=0), kind="stable")[: _MOST_BARS - 1])
        shares = np.column_stack([shares[:, commonest], 1 - shares[:, commonest].sum(axis=1)])
        labels = [*(labels[k] for k in commonest), f"{len(codes) - len(commonest)} others"]

    height = 0.27
    for k, each in enumerate(series):
        places = np.arange(len(labels)) + (k - (len(series) - 1) / 2) * height
        ax.barh(places, shares[k], height, color=each.colour, label=each.name)
    ax.set_yticks(range(len(labels)), [plain(label, 22) for label in labels], fontsize="small")
    ax.set_ylim(len(labels) - 0.5, -0.5)
    ax.set_xlabel("share")


def _histograms(ax: Axes, variable: Variable, series: Sequence[_Series]) -> None:
    """Draw each distribution without its far tails. The transported one is an outline."""
    ends = [quantiles(each.values, each.weights, np.array([0.002, 0.998])) for each in series]
    low, high = np.min(ends), np.max(ends)
    fewest_rows = min(len(each.values) for each in series)
    bins = int(np.clip(np.sqrt(fewest_rows), 10, 30))  # more would show a small sample's gaps
    edges = np.histogram_bin_edges([low, high], bins)
    if variable.integer:
        step = max(math.ceil((high - low) / bins), 1)
        edges = np.arange(math.floor(low) - 0.5, high + step + 0.5, step)
    for each in series:
        shares = np.histogram(each.values, edges, weights=each.weights / each.weights.sum())[0]
        if each.name == "transported":
            ax.stairs(shares, edges, color=each.colour, label=each.name, linewidth=1.4, zorder=3)
        else:
            ax.stairs(shares, edges, color=each.colour, label=each.name, fill=True, alpha=0.45)
    ax.set_ylabel("share")


def _height(variable: Variable) -> float:
    """The height of its panel, in inches."""
    lines = [plain(label, 22).count("\n") + 1 for label in variable.levels[:_MOST_BARS]]
    return max(2.2, 0.9 + len(lines) * (0.02 + 0.15 * max(lines, default=1)))


def _grid(heights: Sequence[float], moves: int, ax: Axes | None) -> tuple[Figure, list[Axes]]:
    """Panels of at least these heights. If there are several moves, each has a column."""
    if len(heights) == 1:
        figure, ax = panel(ax, 6, max(3.6, heights[0]))
        return figure, [ax]
    if ax is not None:
        one_panel(len(heights))
    if moves > 1:
        across = min(moves, 4)
    else:
        across = 2 if len(heights) in (2, 4) else 4 if len(heights) > 12 else 3
    rows = [max(heights[k : k + across]) for k in range(0, len(heights), across)]
    figure = plt.figure(figsize=(3.3 * across, 0.5 + sum(rows)), layout="constrained")
    grid = figure.add_gridspec(len(rows), across, height_ratios=rows)
    return figure, [figure.add_subplot(grid[k]) for k in range(len(heights))]


def _series(view: Fit, own: Level, node: int, *, name_target: bool) -> list[_Series]:
    """A group's mediator as observed and as transported, and its target if any rows show that."""
    moved, other = view.groups[own], view.sample.pair.other(own)
    series = [
        _Series(moved.observed[node], moved.weights, *group_style(view.sample, own)),
        _Series(moved.under(other)[node], moved.weights, "black", "transported"),
    ]
    if view.sample.both_observed and not view.sample.sharing.imputed:
        colour, name = group_style(view.sample, other)
        series.append(_Series(*target(view, own, node), colour, name if name_target else "target"))
    return series


def plot_distributions(fit: Fit, ax: Axes | None) -> Figure:
    """A panel for each mediator, and each move from one level to another."""
    graph = fit.sample.graph
    moves = {
        (own, view.sample.pair.other(own)): view
        for view in fit.views.values()
        for own in fit.groups
    }
    panels = list(product(graph.nodes, moves))
    figure, axes = _grid([_height(graph.variables[node]) for node, _ in panels], len(moves), ax)
    for ax, (node, (own, other)) in zip(axes, panels, strict=True):
        variable = graph.variables[node]
        draw = _bars if variable.levels or variable.pair else _histograms
        draw(ax, variable, _series(moves[own, other], own, node, name_target=None in fit.views))
        direction = f", {as_written(own)} to {as_written(other)}" if len(moves) > 1 else ""
        ax.set_title(plain(variable.name + direction, 34), fontsize="medium")
        tidy(ax)

    if len(axes) == 1:
        axes[0].legend(frameon=False)
    else:
        handles = axes[0].containers or axes[0].patches
        figure.legend(handles=handles, loc="outside upper center", ncols=3, frameon=False)
    return figure


def plot_segments(fit: Fit, ax: Axes | None, pair: Sequence[str]) -> Figure:
    """The groups in the plane of two mediators, with a line for each of some units' moves."""
    sample = fit.sample
    numeric = {v.name: j for j, v in enumerate(sample.graph.mediators) if v.kind == "numeric"}
    if isinstance(pair, str) or len(pair) != 2:
        raise MediationError(f"pair must name two numeric mediators; got {pair!r}.")
    for name in pair:
        check_choice("pair", name, numeric)

    def in_plane(columns: Columns, rows: Array) -> Array:
        return np.column_stack([columns[numeric[name]][rows] for name in pair])

    figure, ax = panel(ax, 6, 5.4)
    for level, group in sample.groups.items():
        if level in sample.pair.levels or level in fit.groups:
            x, y = in_plane(group.columns, group.cell[thin(len(group.cell), _POINTS)]).T
            colour, name = group_style(sample, level)
            ax.scatter(x, y, 9, colour, alpha=0.4, linewidths=0, label=name)

    starts, ends = [], []
    for level, moved in fit.groups.items():
        rows = thin(len(moved.weights), _SEGMENTS // len(fit.groups))
        starts += list(in_plane(moved.observed, rows))
        ends += list(in_plane(moved.under(sample.pair.other(level)), rows))
    segments = np.stack([starts, ends], axis=1)
    ax.add_collection(LineCollection(list(segments), colors=GREY, linewidths=0.6))
    x, y = np.transpose(ends)
    ax.scatter(x, y, 14, "black", marker="^", label="counterfactual", zorder=3)
    ax.set(xlabel=plain(pair[0], 60), ylabel=plain(pair[1], 50))
    legend_above(ax, 3)
    tidy(ax)
    return figure
