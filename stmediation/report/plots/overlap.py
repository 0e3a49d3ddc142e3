"""Overlap: the propensities, and the counterfactuals' distances to their own group."""

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from stmediation.data.treatment import OBSERVED
from stmediation.diagnostics.overlap import OverlapCheck, propensities
from stmediation.effects.doses import DoseOverlap
from stmediation.effects.estimator import Fit
from stmediation.report.plots.canvas import group_style, legend_above, panel, plain, tidy


def _propensities(fit: Fit, ax: Axes) -> None:
    edges = np.linspace(0, 1, 41)
    for g in fit.sample.pair.levels:
        weights = fit.sample.groups[g].mass / fit.sample.groups[g].mass.sum()
        shares = np.histogram(propensities(fit, g), edges, weights=weights)[0]
        colour, name = group_style(fit.sample, g)
        ax.stairs(shares, edges, fill=True, alpha=0.5, color=colour, label=name)
    ax.set(xlabel="Estimated probability of treatment", ylabel="share")
    ax.legend(frameon=False)
    tidy(ax)


def _distances(fit: Fit, ax: Axes) -> None:
    for level in fit.groups:
        found = OverlapCheck.of(fit, level).crossed
        colour, name = group_style(fit.sample, level)[0], group_style(fit.sample, found.level)[1]
        ax.ecdf(found.own, color=colour, label=name)
        label = plain(f"where its model is used, {found.outside:.0%} outside", 34)
        ax.ecdf(found.moved, found.weights, color=colour, linestyle="--", label=label)
        ax.axvline(found.radius, color=colour, linestyle=":", linewidth=1)
    ax.set_xlabel("Distance to the group's nearest row\n(dotted: the edge of its support)")
    ax.set_ylabel("cumulative share")
    legend_above(ax, 1)
    tidy(ax)


def _doses(fit: Fit, ax: Axes | None) -> Figure:
    """Each dose against what the covariates predict: as observed, and as it is compared."""
    sample, rows = fit.sample, fit.sample.everyone
    assert isinstance(fit.overlap, DoseOverlap)
    expected = fit.overlap.expected(rows.columns)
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
    """Both panels; in the user's axes, the propensities alone."""
    if isinstance(fit.overlap, DoseOverlap):
        return _doses(fit, ax)
    if ax is None:
        figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
        _distances(fit, right)
    else:
        figure, left = panel(ax, 0, 0)
    _propensities(fit, left)
    return figure
