"""The effects: their averages with intervals, and their spread over units."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator, NullLocator

from stmediation.arrays import quantiles
from stmediation.data.treatment import Shifted, as_written
from stmediation.effects.estimator import Fit
from stmediation.effects.keys import MAIN, Key, Kind
from stmediation.report.outline import Outline
from stmediation.report.plots.canvas import (
    BLUE,
    GREY,
    PALETTE,
    RED,
    legend_above,
    panel,
    plain,
    tidy,
)

_MARKERS = "osD^vPX<>"
_LABEL_WIDTH = 62  # letters that fit under the axis, beside the longest names of rows


def _rows(keys: Sequence[Key], ax: Axes | None, height: float) -> tuple[Figure, Axes, list[Key]]:
    """Axes with a row for each effect, and their order. Mediators are under the indirect one."""
    parts = [key for key in keys if key.mediator is not None]
    if parts:
        whole, *others = (key for key in keys if key.mediator is None and not key.is_share)
        order = [whole, *parts, *others]
        names = [f"via {plain(key.mediator, 26)}" if key in parts else str(key) for key in order]
    else:  # paths or policies, as they come
        order = [key for key in keys if not key.is_share]
        words = [str(key) if key.of else str(key).replace("_", " ") for key in order]
        names = [plain(text.replace("->", "→"), 44) for text in words]

    lines = max(name.count("\n") + 1 for name in names)
    figure, ax = panel(ax, 7, 1.2 + max(height, 0.19 * lines) * len(order))
    ax.set_yticks(range(len(order)), names)
    for tick, key in zip(ax.get_yticklabels(), order, strict=True):
        tick.set_fontweight("bold" if key in MAIN or (parts and key not in parts) else "normal")
    if parts:
        ax.axhspan(-0.5, len(parts) + 0.5, color="#F2F2F2", zorder=0)
    return figure, _ruled(ax, len(order)), order


def _ruled(ax: Axes, rows: int) -> Axes:
    ax.set_ylim(rows - 0.5, -0.5)
    tidy(ax)
    return ax


def _logarithmic(ax: Axes) -> None:
    """Give ratios a log scale, with plain round numbers as its ticks."""
    ax.set_xscale("log")
    low, high = ax.get_xlim()
    ax.xaxis.set_major_locator(
        MaxNLocator(7, steps=[1, 2, 5]) if high < 5 * low else LogLocator(subs=(1, 2, 5))
    )
    ax.xaxis.set_major_formatter("{x:g}")
    ax.xaxis.set_minor_locator(NullLocator())


def axis_label(outline: Outline) -> str:
    """What the effects are of, in words."""
    outcome, treatment, pair = outline.outcome, outline.treatment.name, outline.treatment.pair
    control, treated = map(as_written, pair.levels)
    if pair.named:
        return f"Effect on {outcome}, against {treatment} = {control}"
    if isinstance(pair.treated, Shifted):
        return f"Effect on {outcome} of {treatment} {pair.treated.by:+g}"
    return f"Effect on {outcome} of {treatment} = {treated} against {control}"


def plot_effects(
    outline: Outline,
    frames: Mapping[str, pd.DataFrame],
    alpha: float,
    ax: Axes | None,
    ratios: str | None,
) -> Figure:
    """One summary frame, or one for each method or subgroup. Each is indexed by keys.

    `ratios` is their name, if the effects are ratios.
    """
    figure, ax, order = _rows(list(next(iter(frames.values())).index), ax, 0.25 + 0.1 * len(frames))
    for k, (name, frame) in enumerate(frames.items()):
        rows, colour = frame.loc[order], PALETTE[k % len(PALETTE)]
        y = np.arange(len(order)) + (k - (len(frames) - 1) / 2) * 0.75 / len(frames)
        ax.hlines(y, rows.lower, rows.upper, color=colour)
        marker = _MARKERS[k % len(_MARKERS)]
        ax.plot(rows.estimate, y, marker, color=colour, markersize=5, label=plain(name, 44))
    intervals = any(frame.lower.notna().any() for frame in frames.values())
    level = "\n" + plain(f"with {100 * (1 - alpha):g}% intervals") if intervals else ""
    title = (
        f"Differences in {outline.outcome} under the policy"
        if Key(Kind.GAP) in order
        else axis_label(outline)
    )
    ax.set_xlabel(plain(title + (f", as {ratios}" if ratios else ""), _LABEL_WIDTH) + level)
    ax.axvline(1 if ratios else 0, color=GREY, linewidth=0.8, zorder=1)  # beneath the markers
    if ratios:
        _logarithmic(ax)
    if len(frames) > 1:
        legend_above(ax, max(min(56 // (max(map(len, frames)) + 6), len(frames)), 1))
    return figure


def plot_units(fit: Fit, ax: Axes | None) -> Figure:
    """A histogram of the units' values of each effect, with its mean."""
    averages = fit.estimate.values
    figure, ax, order = _rows(list(averages), ax, min(0.6, 10 / len(averages)))
    by_group = [fit.unit_effects(group) for group in fit.groups.values()]
    effects = {key: np.concatenate([each[key] for each in by_group]) for key in order}
    weights = np.concatenate(list(fit.counted().values()))
    means = [averages[key] for key in order]

    # The far tails are cut, or a few units would set the scale.
    ends = [quantiles(row, weights, np.array([0.005, 0.995])) for row in effects.values()]
    low, high = min(np.min(ends), *means), max(np.max(ends), *means)
    step = (high - low) / 80 or 1.0
    edges = step * (np.arange(np.floor(low / step), high / step + 2) - 0.5)  # zero is mid-bin
    for y, k in enumerate(order):
        mass = np.histogram(effects[k], edges, weights=weights)[0]
        base, label = y + 0.35, plain("units (central 99%)") if y == 0 else None
        top = base - 0.8 * mass / (mass.max() or 1)
        ax.stairs(top, edges, baseline=base, fill=True, color=BLUE, alpha=0.6, label=label)
    rows = np.arange(len(order)) + 0.35
    ax.plot(means, rows, "D", color=RED, markersize=5, label="mean")
    ax.axvline(0, color=GREY, linewidth=0.8)
    ax.set_xlabel(plain(axis_label(Outline.of(fit)), _LABEL_WIDTH))
    legend_above(ax, 2)
    return figure
