"""Effects against the quantile."""

from collections.abc import Mapping

import matplotlib.pyplot as plt
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from stmediation.data.sample import Sample
from stmediation.report.plots.canvas import (
    BLUE,
    GREY,
    ORANGE,
    PALETTE,
    legend_above,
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


def plot_curves(
    sample: Sample, curves: Mapping[str, pd.DataFrame], alpha: float, ax: Axes | None
) -> Figure:
    """`curves` has, by label, the estimate and its band at each quantile."""
    if ax is None:
        figure, axes = plt.subplots(1, 2, figsize=(10, 4.2), sharey=True, layout="constrained")
    else:
        figure, ax = panel(ax, 0, 0)
        axes = [ax]
    for k, (label, colour) in enumerate(
        {"total": "black", "indirect": BLUE, "direct": ORANGE}.items()
    ):
        _curve(axes[0], curves[label], label, colour, k, banded=True)
    parts = {
        f"via {k[len('indirect[') : -1]}": v for k, v in curves.items() if k.startswith("indirect[")
    }
    if len(parts) > _MOST_PARTS:
        small = sorted(parts, key=lambda k: -parts[k].estimate.abs().max())[_MOST_PARTS - 1 :]
        rest = pd.DataFrame({"estimate": sum(parts.pop(name).estimate for name in small)})
        parts[f"via {len(small)} others"] = rest
    for k, (name, frame) in enumerate(parts.items() if ax is None else ()):
        _curve(axes[1], frame, name, PALETTE[(k + 2) % len(PALETTE)], k, banded=len(parts) <= 4)
    banded = curves["total"].lower.notna().any()
    for each in axes:
        each.axhline(0, color=GREY, linewidth=0.8)
        each.set_xlabel(
            "Quantile"
            + f", with {100 * (1 - alpha):g}% uniform bands"
            * int(banded and bool(each.collections))
        )
        legend_above(each, 3)
        tidy(each)
    axes[0].set_ylabel(plain(axis_label(sample), 45))
    return figure
