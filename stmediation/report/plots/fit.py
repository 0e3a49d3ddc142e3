"""Plots of one fit: the transport of its mediators, and its overlap. `plot` chooses by name."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import product

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from stmediation.arrays import Array, Columns, evenly_spaced, midpoints, quantiles
from stmediation.checks.misfit import target_distribution
from stmediation.checks.overlap import GroupOverlap, propensities
from stmediation.data.columns import decode
from stmediation.data.treatment import OBSERVED, Level, as_written
from stmediation.data.variables import Variable
from stmediation.effects.estimator import Fit
from stmediation.effects.propensity import DosePropensity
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
from stmediation.report.plots.dag import plot_dag
from stmediation.report.plots.effects import plot_unit_effects

# The transport

_SEGMENTS, _POINTS = 60, 1000  # moves and rows that are drawn: more would hide each other
_MOST_BARS = 30  # labels that fit on a page


@dataclass(frozen=True)
class _DrawnDistribution:
    """One weighted distribution, and how it is drawn."""

    values: Array
    weights: Array
    colour: str
    name: str


def _bars(ax: Axes, variable: Variable, series: Sequence[_DrawnDistribution]) -> None:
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


def _histograms(ax: Axes, variable: Variable, series: Sequence[_DrawnDistribution]) -> None:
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


def _panel_height(variable: Variable) -> float:
    """The height of a mediator's panel, in inches."""
    lines = [plain(label, 22).count("\n") + 1 for label in variable.levels[:_MOST_BARS]]
    return max(2.2, 0.9 + len(lines) * (0.02 + 0.15 * max(lines, default=1)))


def _mediator_panels(
    heights: Sequence[float], moves: int, ax: Axes | None
) -> tuple[Figure, list[Axes]]:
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


def _distributions(
    view: Fit, own: Level, node: int, *, name_target: bool
) -> list[_DrawnDistribution]:
    """A mediator's observed and transported distributions, and the target's if it is observed."""
    moved, other = view.groups[own], view.sample.pair.other(own)
    series = [
        _DrawnDistribution(moved.observed[node], moved.weights, *group_style(view.sample, own)),
        _DrawnDistribution(moved.under(other)[node], moved.weights, "black", "transported"),
    ]
    if view.sample.both_observed and not view.sample.sharing.imputed:
        colour, name = group_style(view.sample, other)
        series.append(
            _DrawnDistribution(
                *target_distribution(view, own, node), colour, name if name_target else "target"
            )
        )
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
    figure, axes = _mediator_panels(
        [_panel_height(graph.variables[node]) for node, _ in panels], len(moves), ax
    )
    for ax, (node, (own, other)) in zip(axes, panels, strict=True):
        variable = graph.variables[node]
        draw = _bars if variable.levels or variable.pair else _histograms
        draw(
            ax,
            variable,
            _distributions(moves[own, other], own, node, name_target=None in fit.views),
        )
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
            x, y = in_plane(group.columns, group.cell[evenly_spaced(len(group.cell), _POINTS)]).T
            colour, name = group_style(sample, level)
            ax.scatter(x, y, 9, colour, alpha=0.4, linewidths=0, label=name)

    starts, ends = [], []
    for level, moved in fit.groups.items():
        rows = evenly_spaced(len(moved.weights), _SEGMENTS // len(fit.groups))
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


# Overlap


def _propensity_histograms(fit: Fit, ax: Axes) -> None:
    edges = np.linspace(0, 1, 41)
    for level in fit.sample.pair.levels:
        weights = fit.sample.groups[level].mass / fit.sample.groups[level].mass.sum()
        shares = np.histogram(propensities(fit, level), edges, weights=weights)[0]
        colour, name = group_style(fit.sample, level)
        ax.stairs(shares, edges, fill=True, alpha=0.5, color=colour, label=name)
    ax.set(xlabel="Estimated probability of treatment", ylabel="share")
    ax.legend(frameon=False)
    tidy(ax)


def _distances_to_support(fit: Fit, ax: Axes) -> None:
    for level in fit.groups:
        found = GroupOverlap.of(fit, level).crossed
        colour, name = group_style(fit.sample, level)[0], group_style(fit.sample, found.level)[1]
        ax.ecdf(found.own, color=colour, label=name)
        label = plain(f"where its model is used, {found.outside:.0%} outside", 34)
        ax.ecdf(found.moved, found.weights, color=colour, linestyle="--", label=label)
        ax.axvline(found.radius, color=colour, linestyle=":", linewidth=1)
    ax.set_xlabel("Distance to the group's nearest row\n(dotted: the edge of its support)")
    ax.set_ylabel("cumulative share")
    legend_above(ax, 1)
    tidy(ax)


def _dose_residuals(fit: Fit, propensity: DosePropensity, ax: Axes | None) -> Figure:
    """Plot the dose's residuals given the covariates, at the observed and the compared doses."""
    sample, rows = fit.sample, fit.sample.everyone
    expected = propensity.expected(rows.columns)
    residuals = {
        level: sample.at(level, rows.columns)[sample.treatment.index] - expected
        for level in (OBSERVED, *sample.pair.levels)
    }
    edges = np.histogram_bin_edges(list(residuals.values()), 40)
    figure, ax = panel(ax, 6, 3.8)
    for level, residual in residuals.items():
        shares = np.histogram(residual, edges, weights=rows.mass)[0] / rows.mass.sum()
        colour, name = group_style(sample, level)
        ax.stairs(shares, edges, fill=True, alpha=0.5, color=colour, label=name)
    ax.set(
        xlabel=plain(f"{sample.treatment.name} less its prediction from the covariates", 60),
        ylabel="share",
    )
    ax.legend(frameon=False)
    tidy(ax)
    return figure


def plot_overlap(fit: Fit, ax: Axes | None) -> Figure:
    """The propensity scores and the distances to the support; in the user's axes, the first."""
    if isinstance(fit.propensity, DosePropensity):
        return _dose_residuals(fit, fit.propensity, ax)
    if ax is None:
        figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
        _distances_to_support(fit, right)
    else:
        figure, left = panel(ax, 0, 0)
    _propensity_histograms(fit, left)
    return figure


# The choice of a plot

_PLOTS: dict[str, Callable[[Fit, Axes | None], Figure]] = {
    "units": plot_unit_effects,
    "transport": plot_distributions,
    "dag": plot_dag,
    "overlap": plot_overlap,
}


def plot(fit: Fit, kind: str, ax: Axes | None, pair: Sequence[str] | None) -> Figure:
    """Draw the `kind` of plot that was asked for, once for each treated level."""
    check_choice("kind", kind, ["effects", "unit", *_PLOTS])
    if pair is not None and kind != "transport":
        raise MediationError(f"pair= is for kind='transport', not {kind!r}. Leave it out.")
    draw = _PLOTS[kind] if pair is None else partial(plot_segments, pair=pair)
    if draw is plot_distributions or not fit.sample.pair.named:
        return draw(fit, ax)
    if ax is not None:
        one_panel(len(fit.views))
    # One above the other, each as large as it would be alone.
    alone, views = draw(next(iter(fit.views.values())), None), fit.views.values()
    width, height = alone.get_size_inches() / (len(alone.axes), 1)
    plt.close(alone)
    figure = plt.figure(figsize=(width, (height + 0.3) * len(views)), layout="constrained")
    for part, view in zip(figure.subfigures(len(views), squeeze=False).flat, views, strict=True):
        treated = as_written(view.sample.pair.treated)
        part.suptitle(plain(f"{fit.sample.treatment.name} = {treated}", 60))
        draw(view, part.subplots())
    return figure
