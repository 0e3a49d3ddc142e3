"""Overlap: the propensities, and the counterfactuals' distances to their own group."""

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from stmediation.diagnostics.overlap import Reaches, propensities
from stmediation.report.plots.canvas import GROUP_COLOURS, panel, plain, tidy
from stmediation.results.analysis import Analysis


def _propensities(analysis: Analysis, ax: Axes) -> None:
    edges = np.linspace(0, 1, 41)
    for g, group in enumerate(analysis.sample.groups):
        weights = group.full.weight / group.full.weight.sum()
        shares = np.histogram(propensities(analysis, g), edges, weights=weights)[0]
        name = plain(analysis.group_name(g), 30)
        ax.stairs(shares, edges, fill=True, alpha=0.5, color=GROUP_COLOURS[g], label=name)
    ax.set(xlabel="Estimated probability of treatment", ylabel="share")
    ax.legend(frameon=False)
    tidy(ax)


def _distances(analysis: Analysis, ax: Axes) -> None:
    for move in analysis.moves:
        found = Reaches(analysis, move).crossed
        colour, name = GROUP_COLOURS[move.source], analysis.group_name(found.group)
        ax.ecdf(found.own, color=colour, label=plain(name, 34))
        label = plain(f"where its model is used, {found.eta:.0%} outside", 34)
        ax.ecdf(found.moved, found.weight, color=colour, linestyle="--", label=label)
        ax.axvline(found.radius, color=colour, linestyle=":", linewidth=1)
    ax.set_xlabel("Distance to the group's nearest row\n(dotted: the edge of its support)")
    ax.set_ylabel("cumulative share")
    ax.legend(frameon=False, loc="lower right")
    tidy(ax)


def plot_overlap(analysis: Analysis, ax: Axes | None) -> Figure:
    """Both panels; in the user's axes, the propensities alone."""
    if ax is None:
        figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
        _distances(analysis, right)
    else:
        figure, left = panel(ax, 0, 0)
    _propensities(analysis, left)
    return figure
