"""The DAG, with each mediator's contribution.

The mediators are in one column, in their order, so that no edge need cross a name: the treatment's
come in from the left, the outcome's leave to the right, and their own curve round the right.
"""

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import FancyArrowPatch, FancyBboxPatch
from matplotlib.path import Path

from stmediation.effects.estimator import Fit
from stmediation.effects.keys import DIRECT, INDIRECT, MAIN, Key, Kind
from stmediation.report.plots.canvas import BLUE, GREY, ORANGE, panel, plain
from stmediation.report.tables.cells import scaled_to

Point = tuple[float, float]  # in inches, with y downward
_LETTER, _LINE, _PAD, _LIGHT = 0.075, 0.16, 0.09, "#A8A8A8"


def _size(texts: list[str]) -> Point:
    """Half the width and the height of a box that holds any of these."""
    lines = [text.split("\n") for text in texts]
    width = max(len(line) for each in lines for line in each) * _LETTER
    return width / 2 + 1.5 * _PAD, max(map(len, lines)) * _LINE / 2 + _PAD / 1.5


def _box(ax: Axes, text: str, at: Point, size: Point, colour: str) -> None:
    corner, style = (at[0] - size[0], at[1] - size[1]), "round,pad=0,rounding_size=0.06"
    ax.add_patch(
        FancyBboxPatch(corner, 2 * size[0], 2 * size[1], style, fc="white", ec=colour, lw=1.4)
    )
    ax.text(*at, text, ha="center", va="center", fontsize=9)


def _edge(ax: Axes, points: list[Point], codes: list[object], colour: str) -> None:
    path = Path(points, [Path.MOVETO, *codes])  # type: ignore[arg-type]
    arrow = FancyArrowPatch(path=path, arrowstyle="-|>", mutation_scale=9, color=colour, lw=0.9)
    ax.add_patch(arrow).set_zorder(1 + (colour != _LIGHT))


def plot_dag(fit: Fit, ax: Axes | None) -> Figure:
    sample, effects = fit.sample, fit.estimate.values
    parts = [
        sum(effects[Key(Kind.INDIRECT, name)] for name in v.names) for v in sample.graph.mediators
    ]
    number = scaled_to([*(effects[label] for label in MAIN), *parts])
    texts = [
        f"{plain(v.name, 24)}   {number(x)}"
        for v, x in zip(sample.graph.mediators, parts, strict=True)
    ]
    cause, outcome = plain(sample.treatment.name, 16), plain(sample.graph.outcome.name, 16)
    (half, tall), ends = _size(texts), _size([cause, outcome])
    edges = [(p, j) for j, parents in enumerate(sample.graph.parents) for p in parents]
    bulges = [0.15 + 0.3 * (j - p) ** 0.6 for p, j in edges]
    left, right = -half - max(0.8, ends[0]), half + max(0.8, ends[0], *(b + 0.2 for b in bulges))
    rows = [ends[1] + 0.5 + tall + k * (2 * tall + 0.16) for k in range(len(texts))]
    limits = (left - ends[0] - 0.1, right + ends[0] + 0.1), (rows[-1] + tall + 0.1, -ends[1] - 0.2)
    figure, ax = panel(ax, limits[0][1] - limits[0][0] + 0.1, limits[1][0] - limits[1][1] + 0.45)
    elbow, turn = [Path.LINETO, Path.CURVE3, Path.CURVE3, Path.LINETO], 0.15
    for text, y in zip(texts, rows, strict=True):
        _box(ax, text, (0, y), (half, tall), BLUE)
        _edge(
            ax,
            [(left, ends[1]), (left, y - turn), (left, y), (left + turn, y), (-half, y)],
            [*elbow],
            _LIGHT,
        )
        _edge(
            ax,
            [(half, y), (right - turn, y), (right, y), (right, y - turn), (right, ends[1])],
            [*elbow],
            _LIGHT,
        )
    for (parent, child), bulge in zip(edges, bulges, strict=True):
        start, end = rows[parent] + tall / 2, rows[child] - tall / 2
        points = [(half, start), (half + bulge, start), (half + bulge, end), (half, end)]
        _edge(ax, points, [Path.CURVE4] * 3, "black")
    for text, x in ((cause, left), (outcome, right)):
        _box(ax, text, (x, 0), ends, ORANGE)
    _edge(ax, [(left + ends[0], 0), (right - ends[0], 0)], [Path.LINETO], "black")
    ax.text(
        (left + right) / 2,
        -0.05,
        f"direct {number(effects[DIRECT])}",
        ha="center",
        va="bottom",
        fontsize=9,
    )
    title = f"indirect {number(effects[INDIRECT])} ({fit.options.attribution} attribution)"
    ax.set_title(title, color=GREY, fontsize=9)
    ax.set(xlim=limits[0], ylim=limits[1])
    ax.set_axis_off()
    return figure
