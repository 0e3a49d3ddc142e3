"""The transport: each mediator's distribution, and units' moves in a plane."""

import math
from collections.abc import Sequence

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from stmediation.arrays import Array, midpoints, quantiles, thin
from stmediation.data.columns import decode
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

_SEGMENTS = 60
_POINTS = 1000
_MOST_BARS = 30
Series = tuple[Array, Array, str, str]  # values, weights, colour and name


def _bars(ax: Axes, variable: Variable, series: Sequence[Series]) -> None:
    """Of very many labels the commonest are drawn, and the others as one."""
    values = np.array(variable.pair or variable.shown, dtype=float)
    labels, order = list(decode(values, variable)), np.argsort(values)
    shares = np.array(
        [
            np.bincount(order[midpoints(values[order]).searchsorted(x)], w, len(values)) / w.sum()
            for x, w, _, _ in series
        ]
    )
    if len(values) > _MOST_BARS:
        kept = np.sort(np.argsort(-shares.sum(axis=0), kind="stable")[: _MOST_BARS - 1])
        shares = np.column_stack([shares[:, kept], 1 - shares[:, kept].sum(axis=1)])
        labels = [*(labels[k] for k in kept), f"{len(values) - len(kept)} others"]
    for k, (_, _, colour, name) in enumerate(series):
        ax.barh(
            np.arange(len(labels)) + (k - (len(series) - 1) / 2) * 0.27,
            shares[k],
            0.27,
            color=colour,
            label=name,
        )
    ax.set_yticks(range(len(labels)), [plain(label, 22) for label in labels], fontsize="small")
    ax.set_ylim(len(labels) - 0.5, -0.5)
    ax.set_xlabel("share")


def _height(variable: Variable) -> float:
    """A panel's, in inches."""
    lines = [plain(label, 22).count("\n") + 1 for label in variable.levels[:_MOST_BARS]]
    return max(2.2, 0.9 + len(lines) * (0.02 + 0.15 * max(lines, default=1)))


def _histograms(ax: Axes, variable: Variable, series: Sequence[Series]) -> None:
    ends = [quantiles(x, weights, np.array([0.002, 0.998])) for x, weights, _, _ in series]
    low, high = np.min(ends), np.max(ends)
    if variable.integer:
        step = max(math.ceil((high - low) / 30), 1)
        edges = np.arange(math.floor(low) - 0.5, high + step + 0.5, step)
    else:
        edges = np.histogram_bin_edges([low, high], 30)
    for k, (x, weights, colour, name) in enumerate(series):
        shares = np.histogram(x, edges, weights=weights / weights.sum())[0]
        style = {"linewidth": 1.4, "zorder": 3} if k == 1 else {"fill": True, "alpha": 0.45}
        ax.stairs(shares, edges, color=colour, label=name, **style)  # type: ignore[arg-type]
    ax.set_ylabel("share")


def plot_distributions(fit: Fit, ax: Axes | None) -> Figure:
    sample, views = fit.sample, fit.views.values()
    moves = {(own, v.sample.pair.other(own)): v for v in views for own in fit.groups}
    panels, both = (
        [(j, *move) for j in sample.graph.nodes for move in moves],
        len(moves) > 1,
    )
    if len(panels) == 1:
        figure, ax = panel(ax, 6, max(3.6, _height(sample.graph.variables[0])))
        axes = [ax]
    else:
        one_panel(len(panels) * (ax is not None))
        across = min(len(moves), 4) if both else 2 if len(panels) in (2, 4) else 3
        across = 4 if len(panels) > 12 and not both else across
        heights = [_height(sample.graph.variables[j]) for j, *_ in panels]
        heights = [max(heights[k : k + across]) for k in range(0, len(panels), across)]
        figure = plt.figure(figsize=(3.3 * across, 0.5 + sum(heights)), layout="constrained")
        grid = figure.add_gridspec(len(heights), across, height_ratios=heights)
        axes = [figure.add_subplot(grid[k]) for k in range(len(panels))]
    for ax, (j, own, other) in zip(axes, panels, strict=True):
        moved, view, variable = fit.groups[own], moves[own, other], sample.graph.variables[j]
        series = [
            (moved.under(own)[j], moved.weights, *group_style(view.sample, own)),
            (moved.under(other)[j], moved.weights, "black", "transported"),
        ]
        if sample.both_observed:  # else no rows show the target
            colour, name = group_style(view.sample, other)
            series.append((*target(view, own, j), colour, "target" if sample.pair.named else name))
        (_bars if variable.levels or variable.pair else _histograms)(ax, variable, series)
        direction = f", {own} to {other}" * both
        ax.set_title(plain(variable.name + direction, 34), fontsize="medium")
        tidy(ax)
    if len(axes) == 1:
        axes[0].legend(frameon=False)
    else:
        handles = axes[0].containers or axes[0].patches
        figure.legend(handles=handles, loc="outside upper center", ncols=3, frameon=False)
    return figure


def plot_segments(fit: Fit, ax: Axes | None, pair: Sequence[str]) -> Figure:
    sample = fit.sample
    numeric = {v.name: j for j, v in enumerate(sample.graph.mediators) if v.kind == "numeric"}
    if isinstance(pair, str) or len(pair) != 2:
        raise MediationError(f"pair must name two numeric mediators; got {pair!r}.")
    for name in pair:
        check_choice("pair", name, numeric)
    plane = [numeric[name] for name in pair]
    figure, ax = panel(ax, 6, 5.4)
    shown = {*sample.pair.levels, *fit.groups}
    for g, group in ((g, group) for g, group in sample.groups.items() if g in shown):
        cells = group.cell[thin(len(group.cell), _POINTS)]
        x, y = (group.columns[j][cells] for j in plane)
        colour, name = group_style(sample, g)
        ax.scatter(x, y, 9, colour, alpha=0.4, linewidths=0, label=name)
    ends = np.concatenate(
        [
            np.array(
                [[m.under(side)[j][rows] for j in plane] for side in (k, sample.pair.other(k))]
            )
            for k, m in fit.groups.items()
            for rows in [thin(len(m.units.weights), _SEGMENTS // len(fit.groups))]
        ],
        axis=2,
    )
    ax.add_collection(LineCollection(list(ends.transpose(2, 0, 1)), colors=GREY, linewidths=0.6))
    ax.scatter(ends[1, 0], ends[1, 1], 14, "black", marker="^", label="counterfactual", zorder=3)
    ax.set(xlabel=plain(pair[0], 60), ylabel=plain(pair[1], 50))
    legend_above(ax, 3)
    tidy(ax)
    return figure
