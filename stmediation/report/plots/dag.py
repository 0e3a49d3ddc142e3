"""The DAG, with each mediator's contribution.

The mediators are in one column, in their order, so that no edge need cross a name. The treatment's
edges come in from the left, and the outcome's leave to the right. An edge to the next mediator goes
straight down. A mediator's longer edges share one vertical line on the right, its *lane*, and
branch off at a dot. So ten mediators need at most eight lines, however many edges they have.

Positions are in inches, with y downward and the middle of the column at x = 0.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import FancyArrowPatch, FancyBboxPatch
from matplotlib.path import Path

from stmediation.effects.estimator import Fit
from stmediation.effects.keys import DIRECT, INDIRECT, MAIN, Key, Kind
from stmediation.report.plots.canvas import BLUE, GREY, ORANGE, PALETTE, panel, plain
from stmediation.report.tables import scaled_to

Point = tuple[float, float]
_LETTER, _LINE, _PAD = 0.075, 0.16, 0.09  # a letter's width, a line's height, and a box's margin
_ROW_GAP, _LANE_GAP, _TURN = 0.22, 0.17, 0.04  # between boxes, between lanes, a corner's radius
_LIGHT = "#BBBBBB"


@dataclass(frozen=True)
class _MediatorBoxes:
    """Half the width and half the height of a mediator's box, and the y of each one's middle."""

    half_width: float
    half_height: float
    rows: list[float]

    def lane(self, number: int) -> float:
        """The x of a lane. The first is nearest to the boxes."""
        return self.half_width + 0.3 + number * _LANE_GAP


def _half_size(texts: Sequence[str]) -> Point:
    """Half the width and half the height of a box that holds any of these."""
    lines = [text.split("\n") for text in texts]
    letters = max(len(line) for each in lines for line in each)
    return letters * _LETTER / 2 + 1.5 * _PAD, max(map(len, lines)) * _LINE / 2 + _PAD


def _box(ax: Axes, middle: Point, half_size: Point, colour: str) -> None:
    (x, y), (half_width, half_height) = middle, half_size
    corner, style = (x - half_width, y - half_height), "round,pad=0,rounding_size=0.06"
    box = FancyBboxPatch(corner, 2 * half_width, 2 * half_height, style, fc="white", ec=colour)
    ax.add_patch(box).set(linewidth=1.4, zorder=2.5)


def _towards(start: Point, end: Point) -> Point:
    """The point at a corner's radius from the start, on a horizontal or vertical line."""
    (x, y), (dx, dy) = start, (end[0] - start[0], end[1] - start[1])
    share = _TURN / (abs(dx) + abs(dy))
    return x + share * dx, y + share * dy


def _edge(ax: Axes, corners: Sequence[Point], colour: str) -> None:
    """Draw an arrow through these points, with its corners rounded."""
    points = [corners[0]]
    codes: list[Any] = [Path.MOVETO]
    for before, corner, after in zip(corners, corners[1:], corners[2:], strict=False):
        points += [_towards(corner, before), corner, _towards(corner, after)]
        codes += [Path.LINETO, Path.CURVE3, Path.CURVE3]
    path = Path([*points, corners[-1]], [*codes, Path.LINETO])
    arrow = FancyArrowPatch(path=path, arrowstyle="-|>", mutation_scale=9, color=colour, lw=0.9)
    ax.add_patch(arrow).set_zorder(1 if colour == _LIGHT else 2)


def _lanes(parents: Sequence[Sequence[int]]) -> dict[int, int]:
    """The lane of each mediator that has a child beyond the next row.

    Later mediators take the inner lanes, so that few lines cross. Two share a lane only if no row
    lies beside both.
    """
    lanes: dict[int, int] = {}
    for node in reversed(range(len(parents))):
        children = [child for child, own in enumerate(parents) if node in own]
        last_child = max(children, default=node)
        if last_child > node + 1:
            taken = {lane for later, lane in lanes.items() if later <= last_child}
            lanes[node] = min(set(range(len(taken) + 1)) - taken)
    return lanes


def _edges_between_mediators(
    ax: Axes, boxes: _MediatorBoxes, parents: Sequence[Sequence[int]], lanes: dict[int, int]
) -> None:
    """A long edge leaves by its parent's lower right, and enters by its child's upper right."""
    side, offset = boxes.half_width, 0.6 * boxes.half_height
    colours = [colour for colour in PALETTE if colour != ORANGE]  # that of the two ends
    for child, own in enumerate(parents):
        for parent in own:
            above, below = boxes.rows[parent], boxes.rows[child]
            if child == parent + 1:
                ends = (0, above + boxes.half_height), (0, below - boxes.half_height)
                _edge(ax, ends, "black")
                continue
            x, leaves, enters = boxes.lane(lanes[parent]), above + offset, below - offset
            colour = colours[lanes[parent] % len(colours)]
            _edge(ax, [(side, leaves), (x, leaves), (x, enters), (side, enters)], colour)
            ax.plot(x, enters, "o", color=colour, markersize=4.5, zorder=3)


def plot_dag(fit: Fit, ax: Axes | None) -> Figure:
    """The treatment and the outcome at the top, and the mediators in a column between them."""
    graph, effects = fit.sample.graph, fit.estimate.values
    parts = []
    for variable in graph.mediators:
        parts.append(sum(effects[Key(Kind.INDIRECT, name)] for name in variable.names))
    number = scaled_to([*(effects[key] for key in MAIN), *parts], one_notation=True)
    names = [plain(variable.name, 24) for variable in graph.mediators]
    cause, outcome = plain(fit.sample.treatment.name, 16), plain(graph.outcome.name, 16)

    end_width, end_height = _half_size([cause, outcome])
    half_width, half_height = _half_size(names)
    half_width += (2 + max(len(number(part)) for part in parts)) * _LETTER / 2
    first_row, row_height = end_height + 0.3 + half_height, 2 * half_height + _ROW_GAP
    rows = [first_row + k * row_height for k in range(len(names))]
    boxes, lanes = _MediatorBoxes(half_width, half_height, rows), _lanes(graph.parents)
    left = -half_width - max(0.8, end_width)
    right = max(-left, boxes.lane(max(lanes.values(), default=0)) + 0.3)

    x_limits = left - end_width - 0.1, right + end_width + 0.1
    bottom, top = rows[-1] + half_height + 0.1, -end_height - 0.2
    figure, ax = panel(ax, x_limits[1] - x_limits[0] + 0.1, bottom - top + 0.45)
    for name, part, y in zip(names, parts, rows, strict=True):
        _box(ax, (0, y), (half_width, half_height), BLUE)
        ax.text(_PAD - half_width, y, name, ha="left", va="center", fontsize=9)
        ax.text(half_width - _PAD, y, number(part), ha="right", va="center", fontsize=9)
        _edge(ax, [(left, end_height), (left, y), (-half_width, y)], _LIGHT)
        _edge(ax, [(half_width, y), (right, y), (right, end_height)], _LIGHT)
    _edges_between_mediators(ax, boxes, graph.parents, lanes)

    for name, x in ((cause, left), (outcome, right)):
        _box(ax, (x, 0), (end_width, end_height), ORANGE)
        ax.text(x, 0, name, ha="center", va="center", fontsize=9)
    _edge(ax, [(left + end_width, 0), (right - end_width, 0)], "black")
    direct = f"direct {number(effects[DIRECT])}"
    ax.text((left + right) / 2, -0.05, direct, ha="center", va="bottom", fontsize=9)
    title = f"indirect {number(effects[INDIRECT])} ({fit.options.attribution} attribution)"
    ax.set_title(title, color=GREY, fontsize=9)
    ax.set(xlim=x_limits, ylim=(bottom, top))
    ax.set_axis_off()
    return figure
