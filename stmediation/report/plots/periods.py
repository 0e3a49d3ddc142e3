"""Effects against the period since adoption."""

from collections.abc import Mapping, Sequence

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from stmediation.report.plots.canvas import (
    BLUE,
    GREY,
    ORANGE,
    PALETTE,
    legend_above,
    one_panel,
    panel,
    plain,
    tidy,
)

_COLOURS, _MARKERS = ("black", ORANGE, BLUE, *PALETTE[2:6]), "oDs^vPX"


def plot_periods(
    outcome: str,
    panels: Mapping[str, Mapping[str, pd.DataFrame]],
    few: Mapping[str, Sequence[int]],
    pooled: Mapping[int, str],
    alpha: float,
    ax: Axes | None,
    ratios: str | None,
) -> Figure:
    """By its title, each panel has some effects' summary frames, which are indexed by period.

    `few` has each panel's periods that rest on few clusters. `pooled` says of an end whether it
    holds the "earlier" or the "later" periods too.
    """
    if ax is None:
        size = 7.5, 0.8 + 3.4 * len(panels)
        figure, grid = plt.subplots(
            len(panels), figsize=size, sharex=True, sharey=True, squeeze=False, layout="constrained"
        )
        axes = list(grid.flat)
    else:
        one_panel(len(panels))
        figure, ax = panel(ax, 0, 0)
        axes = [ax]

    as_ratios = f" as {ratios}" if ratios else ""
    for each, (title, effects) in zip(axes, panels.items(), strict=True):
        for k, (name, frame) in enumerate(effects.items()):
            offset = (k - (len(effects) - 1) / 2) * 0.6 / len(effects)
            _series(each, frame, offset, plain(name.replace("->", "→"), 30), k)
        for period in few[title]:
            each.axvspan(period - 0.5, period + 0.5, color=GREY, alpha=0.15, linewidth=0)
        each.axhline(1 if ratios else 0, color=GREY, linewidth=0.8)
        each.axvline(-0.5, color=GREY, linewidth=0.8, linestyle="--")
        _mark_periods(each, frame.index, pooled)
        level = f", with {100 * (1 - alpha):g}% intervals" if frame.lower.notna().any() else ""
        each.set_ylabel(plain(f"Effect on {outcome}{as_ratios}{level}", 45))
        each.set_title(plain(title, 60), loc="left", y=0.92, x=0.01, fontsize="medium")
        tidy(each)
    legend_above(axes[0], 3)
    shaded = "; shaded periods rest on few clusters" if any(few.values()) else ""
    axes[-1].set_xlabel(f"Periods since adoption (open markers are placebos{shaded})")
    return figure


def _mark_periods(ax: Axes, periods: pd.Index, pooled: Mapping[int, str]) -> None:
    """Put ticks at whole periods, and one that says so at each end that is pooled."""
    locator = MaxNLocator(20, integer=True)
    if not pooled:
        ax.xaxis.set_major_locator(locator)
        return
    ticks = np.asarray(locator.tick_values(periods[0], periods[-1]), dtype=int)
    inside = ticks[(ticks >= periods[0]) & (ticks <= periods[-1])]
    clear = [k for k in inside if min(abs(k - end) for end in pooled) >= ticks[1] - ticks[0]]
    labels = {k: str(k) for k in clear}
    labels |= {end: f"{'≤' if words == 'earlier' else '≥'}{end}" for end, words in pooled.items()}
    ax.set_xticks(list(labels), [label.replace("-", "\N{MINUS SIGN}") for label in labels.values()])


def _series(ax: Axes, frame: pd.DataFrame, offset: float, name: str, k: int) -> None:
    colour, marker = _COLOURS[k % len(_COLOURS)], _MARKERS[k % len(_MARKERS)]
    x, before = frame.index.to_numpy() + offset, np.asarray(frame.index < 0)
    ax.vlines(x, frame.lower, frame.upper, color=colour, linewidth=1.1)
    ax.plot(x[before], frame.estimate[before], marker, color=colour, markersize=4.5, mfc="white")
    ax.plot(x[~before], frame.estimate[~before], marker, color=colour, markersize=4.5, label=name)
