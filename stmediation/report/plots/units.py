"""The units' effects in order, and one unit's way to its counterfactual."""

from collections.abc import Callable, Mapping

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from stmediation.arrays import Array, mean
from stmediation.data.sample import Sample
from stmediation.data.treatment import Level, as_written
from stmediation.effects.keys import Key
from stmediation.report.plots.canvas import (
    BLUE,
    GREY,
    ORANGE,
    legend_above,
    one_panel,
    panel,
    plain,
    tidy,
)
from stmediation.report.tables.cells import scaled_to
from stmediation.report.words import key_in_words

_BLANK = {"color": "white", "pad": 0.5}  # behind a label, so that no line runs through it


def _panels(count: int, ax: Axes | None, height: float) -> tuple[Figure, list[Axes]]:
    """One panel for each treated level, one above the other."""
    if ax is not None:
        one_panel(count)
        return panel(ax, 0, 0)[0], [ax]
    size = 7.5, height * count
    figure, grid = plt.subplots(count, figsize=size, squeeze=False, layout="constrained")
    return figure, list(grid.flat)


def plot_sorted(
    sample: Sample, bands: Mapping[Key, Array], weights: Array, alpha: float, ax: Axes | None
) -> Figure:
    """Each band is the units' estimates, lower ends and upper ends: (3, units)."""
    figure, axes = _panels(len(bands), ax, 4)
    for ax, (key, (estimate, lower, upper)) in zip(axes, bands.items(), strict=True):
        order = np.argsort(estimate, kind="stable")
        percentile = 100 * (weights[order].cumsum() - weights[order] / 2) / weights.sum()
        if np.isfinite(lower).any():
            # Neighbours' intervals differ, so each hundredth of the units gets their mean one.
            hundredth = np.unique(percentile.astype(int), return_inverse=True)[1]
            middle, low, high = (
                np.bincount(hundredth, x) / np.bincount(hundredth)
                for x in (percentile, lower[order], upper[order])
            )
            label = plain(f"their {100 * (1 - alpha):g}% intervals")
            ax.fill_between(middle, low, high, color=BLUE, alpha=0.2, linewidth=0, label=label)
        ax.plot(percentile, estimate[order], color=BLUE, label="units' effects")
        ax.axhline(mean(estimate, weights), color="black", linestyle="--", lw=1, label="mean")
        ax.axhline(0, color=GREY, linewidth=0.8)
        ax.set(xlim=(0, 100), xlabel="Units, in order of their effect (percentile)")
        ax.set_ylabel(plain(f"{key_in_words(key)} effect on {sample.graph.outcome.name}", 40))
        legend_above(ax, 3)
        tidy(ax)
    return figure


def _outcome_scale(sample: Sample, values: Array) -> tuple[str, Callable[[float], str]]:
    """What an expected outcome is called, and how one is written."""
    outcome = sample.graph.outcome
    if outcome.levels is not None and (outcome.low, outcome.step) == (0, 1):
        event = as_written(outcome.levels[1])
        return f"Probability that {outcome.name} is {event}", "{:.0%}".format
    return f"Expected {outcome.name}", scaled_to(values)


def plot_ways(
    sample: Sample,
    ways: Mapping[Level | None, pd.DataFrame],
    title: str,
    alpha: float,
    ax: Axes | None,
) -> Figure:
    """Each way has a row for the start and for each step, with the outcome reached there."""
    figure, axes = _panels(len(ways), ax, 1.4 + 0.55 * len(next(iter(ways.values()))))
    for ax, way in zip(axes, ways.values(), strict=True):
        values, rows = way["value"].to_numpy(), np.arange(len(way))
        quantity, number = _outcome_scale(sample, values)
        colours = [*[BLUE] * (len(way) - 2), ORANGE]  # the last step is the direct one
        ax.barh(rows[1:], np.diff(values), 0.4, values[:-1], color=colours, alpha=0.6)
        ax.vlines(values[:-1], rows[:-1], rows[1:], color=GREY, linewidth=0.8)
        ends = way[["lower", "upper"]]
        if sample.graph.outcome.levels is not None:  # a change can take it no further than these
            low = sample.graph.outcome.low
            ends = ends.clip(min(low, *values), max(low + sample.graph.outcome.step, *values))
        ax.hlines(rows, ends["lower"], ends["upper"], color="black", linewidth=1)
        ax.plot(values, rows, "o", color="black", markersize=4)
        for value, row in zip(values, rows, strict=True):
            text = plain(number(value))
            place = value, row - 0.24
            ax.annotate(text, place, ha="center", va="bottom", fontsize="small", bbox=_BLANK)
        ax.set_yticks(rows, [plain(name, 30) for name in way.index])
        ax.set_ylim(len(way) - 0.5, -0.7)
        ax.use_sticky_edges = False
        ax.margins(x=0.08)
        intervals = f", with {100 * (1 - alpha):g}% intervals for the change so far"
        ax.set_xlabel(plain(quantity + intervals if way["lower"].notna().any() else quantity, 60))
        ax.set_title(plain(title, 60), fontsize="medium")
        tidy(ax)
    return figure
