"""From the kind of plot that was asked for to the function that draws it."""

from collections.abc import Sequence

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from stmediation.effects.estimator import Fit
from stmediation.errors import MediationError, check_choice
from stmediation.report.plots.effects import plot_units
from stmediation.report.plots.graph import plot_dag
from stmediation.report.plots.moves import plot_distributions, plot_segments
from stmediation.report.plots.overlap import plot_overlap

_PLOTS = {
    "units": plot_units,
    "transport": plot_distributions,
    "dag": plot_dag,
    "overlap": plot_overlap,
}


def plot(fit: Fit, kind: str, ax: Axes | None, pair: Sequence[str] | None) -> Figure:
    check_choice("kind", kind, ["effects", *_PLOTS])
    if pair is not None:
        if kind != "transport":
            raise MediationError(f"pair= is for kind='transport', not {kind!r}. Leave it out.")
        return plot_segments(fit, pair, ax)
    return _PLOTS[kind](fit, ax)
