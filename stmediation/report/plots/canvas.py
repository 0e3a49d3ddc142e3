"""What the plots share: colours, figures and safe text."""

import re
import textwrap
from typing import Any

import matplotlib.pyplot as plt
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from stmediation.data.sample import Sample
from stmediation.data.treatment import Level, as_written
from stmediation.errors import MediationError
from stmediation.report.formats import escape_latex

# Okabe and Ito's palette, which colour-blind readers can tell apart.
PALETTE = ("#0072B2", "#E69F00", "#009E73", "#D55E00", "#CC79A7", "#56B4E9", "#000000")
BLUE, ORANGE, _, RED = PALETTE[:4]
GROUP_COLOURS = {"control": BLUE, "treated": ORANGE}
GREY = "#666666"
MARKERS = "osD^vPX<>"
_BREAKS = re.compile(r"(\s+|(?<=[^\W_]_))")  # a long name breaks after an underscore


def plain(text: Any, width: int = 40) -> str:
    """Wrapped text that matplotlib will not read as mathematics, nor leave out of a legend."""
    wrapper = textwrap.TextWrapper(width)
    wrapper.wordsep_re = _BREAKS
    wrapped = wrapper.fill(str(text))
    if plt.rcParams["text.usetex"]:
        return escape_latex(wrapped)
    if plt.rcParams["text.parse_math"]:
        wrapped = wrapped.replace("$", r"\$")
    return f" {wrapped}" if wrapped.startswith("_") else wrapped


def panel(ax: Axes | None, width: float, height: float) -> tuple[Figure, Axes]:
    """The user's axes with their figure, or new ones of this size in inches."""
    if ax is None:
        return plt.subplots(figsize=(width, height), layout="constrained")
    if not isinstance(ax, Axes):
        raise MediationError(f"ax must be one matplotlib Axes; got {type(ax).__name__}.")
    figure: Any = ax.figure
    while not isinstance(figure, Figure):  # a subfigure
        figure = figure.figure
    return figure, ax


def one_panel(panels: int) -> None:
    """Refuse the user's axes for a plot with several panels."""
    if panels > 1:
        raise MediationError(
            f"This plot has {panels} panels, so it cannot go in one ax. Leave out ax, or draw part "
            "of it: two numeric mediators with pair=, or one treated level with contrast()."
        )


def stacked_panels(
    count: int, ax: Axes | None, height: float, *, shared: bool = False
) -> tuple[Figure, list[Axes]]:
    """Return stacked panels in a new figure of this height, or the user's axes for one panel."""
    if ax is not None:
        one_panel(count)
        return panel(ax, 0, 0)[0], [ax]
    figure = plt.figure(figsize=(7.5, height), layout="constrained")
    return figure, list(figure.subplots(count, sharex=shared, sharey=shared, squeeze=False).flat)


def tidy(ax: Axes) -> None:
    """Leave out the top and the right of the frame."""
    ax.spines[["top", "right"]].set_visible(False)


def legend_above(ax: Axes, columns: int) -> None:
    """Put the legend above the axes, where it hides nothing."""
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=columns, frameon=False)


def group_style(sample: Sample, level: Level) -> tuple[str, str]:
    """A group's colour, and its name in a legend."""
    colour = GROUP_COLOURS[sample.pair.role(level)] if level in sample.pair.levels else PALETTE[2]
    return colour, plain(f"{sample.treatment.name} = {as_written(level)}", 30)
