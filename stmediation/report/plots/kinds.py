"""From the kind of plot that was asked for to the function that draws it."""

from collections.abc import Callable, Sequence

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from stmediation.errors import MediationError, check_choice
from stmediation.report.plots.effects import plot_effects, plot_units
from stmediation.report.plots.graph import plot_dag
from stmediation.report.plots.moves import plot_distributions, plot_segments
from stmediation.report.plots.overlap import plot_overlap
from stmediation.results.analysis import Analysis

_PLOTS = {
    "units": plot_units,
    "transport": plot_distributions,
    "dag": plot_dag,
    "overlap": plot_overlap,
}


def plot(
    analysis: Analysis,
    kind: str,
    ax: Axes | None,
    pair: Sequence[str] | None,
    frame: Callable[[], pd.DataFrame],
    alpha: float,
) -> Figure:
    check_choice("kind", kind, ["effects", *_PLOTS])
    if pair is not None:
        if kind != "transport":
            raise MediationError(f"pair= is for kind='transport', not {kind!r}. Leave it out.")
        return plot_segments(analysis, pair, ax)
    if kind == "effects":
        return plot_effects(analysis, {"transport": frame()}, alpha, ax)
    return _PLOTS[kind](analysis, ax)
