"""A bound on an effect, against the two shares that a confounder explains."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from stmediation.arrays import Array
from stmediation.report.plots.canvas import GREY, PALETTE, RED, panel, plain, tidy


def plot_contours(
    bound: Callable[[Array, Array], Array],
    marks: Mapping[str, Any],
    robustness: float,
    names: tuple[str, str, str],
    ax: Axes | None,
) -> Figure:
    """`marks` has the shares of the outcome and of the cause; `names` the effect and those two."""
    figure, ax = panel(ax, 6, 5.4)
    reach = np.maximum(np.max([*marks.values()], axis=0) * 1.25, 1.8 * robustness).clip(0.02, 0.98)
    y, x = np.meshgrid(*(np.linspace(0, end, 121) for end in reach), indexing="ij")
    z, estimate = bound(y, x), bound(np.zeros(1), np.zeros(1))[0]
    levels = MaxNLocator(8).tick_values(*np.quantile(z, [0.03, 0.97]))
    lines = ax.contour(
        x,
        y,
        z,
        [k for k in levels if abs(k) > 1e-9 * np.ptp(z)],
        colors=GREY,
        linewidths=0.7,
        linestyles="solid",
    )
    ax.clabel(lines, fontsize=8)
    if z.min() < 0 < z.max():
        ax.clabel(ax.contour(x, y, z, [0], colors=RED, linestyles="dashed"), fmt="0", fontsize=9)
    ax.plot(0, 0, "k^", clip_on=False, label=f"no confounder: {estimate:.3g}")
    for k, (name, (outcome, cause)) in enumerate(marks.items()):
        label = plain(f"{name}: {bound(np.array(outcome), np.array(cause)):.3g}", 34)
        ax.plot(cause, outcome, "Dos"[k % 3], color=PALETTE[k % 7], clip_on=False, label=label)
    for axis, name in ((ax.yaxis, names[1]), (ax.xaxis, names[2])):
        axis.set_label_text(plain(f"Share explained of {name}", 50))
        axis.set_major_formatter(PercentFormatter(1))
    ax.set_title(plain(f"The bound on {names[0]} that is nearer to zero", 55), fontsize="medium")
    ax.legend(loc="upper right", framealpha=0.95, fontsize="small")
    tidy(ax)
    return figure
