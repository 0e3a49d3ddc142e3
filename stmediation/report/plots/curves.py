"""Effects against the quantile, or against the dose."""

from collections.abc import Mapping, Sequence

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from stmediation.data.treatment import Level
from stmediation.effects.keys import DIRECT, INDIRECT, TOTAL, Key
from stmediation.report.outline import Outline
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
from stmediation.report.plots.effects import axis_label

_MOST_PARTS = 6  # the largest are drawn, and the others as their sum
_MARKERS = "osD^vP"


def _curve(ax: Axes, frame: pd.DataFrame, name: str, colour: str, k: int, *, banded: bool) -> None:
    ax.plot(frame.estimate, f"{_MARKERS[k]}-", color=colour, markersize=3.5, label=plain(name, 22))
    if banded and frame.lower.notna().any():
        ax.fill_between(
            frame.index, frame.lower, frame.upper, color=colour, alpha=0.15, linewidth=0
        )


Curves = Mapping[Key, pd.DataFrame]  # by effect: the estimate and its band along the axis


def plot_doses(
    outline: Outline, frames: Sequence[pd.DataFrame], alpha: float, ax: Axes | None
) -> Figure:
    """`frames` has the estimates at each treated value. At the control they are zero."""
    treatment = outline.treatment
    doses = [treatment.pair.control, *(pair.treated for pair in treatment.pairs)]
    frames = [0 * frames[0], *frames]
    curves = {
        key: pd.DataFrame([frame.iloc[k] for frame in frames], pd.Index(doses)).sort_index()
        for k, key in enumerate(frames[0].index)
    }
    level = f" (shaded: {100 * (1 - alpha):g}% intervals)" * bool(frames[-1].lower.notna().any())
    return plot_curves(outline, {None: curves}, treatment.name + level, ax)


def plot_curves(
    outline: Outline, rows: Mapping[Level | None, Curves], along: str, ax: Axes | None
) -> Figure:
    """A row of panels for each treated level."""
    if ax is None:
        size = 10, 0.6 + 3.6 * len(rows)
        figure, grid = plt.subplots(
            len(rows), 2, figsize=size, sharey=True, squeeze=False, layout="constrained"
        )
    else:
        one_panel(len(rows))
        figure, ax = panel(ax, 0, 0)
        grid = np.array([[ax]])
    for axes, (arm, curves) in zip(grid, rows.items(), strict=True):
        _row(axes, curves, along)
        axes[0].set_ylabel(plain(axis_label(outline.in_arm(arm)), 40))
    return figure


def _row(axes: Sequence[Axes], curves: Curves, along: str) -> None:
    for k, (key, colour) in enumerate({TOTAL: "black", INDIRECT: BLUE, DIRECT: ORANGE}.items()):
        _curve(axes[0], curves[key], str(key), colour, k, banded=True)
    parts = {f"via {key.mediator}": x for key, x in curves.items() if key.mediator is not None}
    if len(parts) > _MOST_PARTS:
        small = sorted(parts, key=lambda k: -parts[k].estimate.abs().max())[_MOST_PARTS - 1 :]
        rest = pd.DataFrame({"estimate": sum(parts.pop(name).estimate for name in small)})
        parts[f"via {len(small)} others"] = rest
    for k, (name, frame) in enumerate(parts.items() if len(axes) > 1 else ()):
        _curve(axes[1], frame, name, PALETTE[(k + 2) % len(PALETTE)], k, banded=len(parts) <= 4)
    for each in axes:
        each.axhline(0, color=GREY, linewidth=0.8)
        each.set_xlabel(plain(along if each.collections else along.partition(", with ")[0], 60))
        legend_above(each, 3)
        tidy(each)
