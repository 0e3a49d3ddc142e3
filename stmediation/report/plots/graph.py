"""The DAG in layers, with each mediator's contribution."""

from typing import Any

import networkx as nx
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from stmediation.effects.estimands import MAIN
from stmediation.effects.estimator import Fit
from stmediation.report.plots.canvas import BLUE, GREY, ORANGE, panel, plain
from stmediation.report.tables.cells import scaled_to

_BENDS = (0, 0.15, -0.15, 0.3, -0.3, 0.45, -0.45, 0.6, -0.6)


def _bend(start: Any, end: Any, others: Any) -> float:
    """The least curvature that takes an edge clear of the other nodes. Places are in inches."""
    t, span = np.linspace(0, 1, 41)[:, None], end - start
    clearance = []
    for bend in _BENDS:
        control = (start + end) / 2 + bend * np.array([span[1], -span[0]])
        curve = (1 - t) ** 2 * start + 2 * t * (1 - t) * control + t**2 * end
        apart = (np.abs(curve[:, None] - others) / (0.7, 0.4)).max(axis=2)
        clearance.append(min(apart.min(initial=1.0), 1.0))
    return _BENDS[int(np.argmax(clearance))]


def plot_dag(fit: Fit, ax: Axes | None) -> Figure:
    sample, size = fit.sample, len(fit.sample.parents)
    graph = nx.DiGraph()  # the mediators by number, then the treatment and the outcome
    graph.add_edges_from([*((size, j) for j in range(size)), (size, size + 1)])
    graph.add_edges_from((j, size + 1) for j in range(size))
    graph.add_edges_from((p, j) for j, parents in enumerate(sample.parents) for p in parents)
    layers = [sorted(layer) for layer in nx.topological_generations(graph)]
    effects = fit.estimate.values
    parts = [sum(effects[f"indirect[{name}]"] for name in v.names) for v in sample.mediators]
    number = scaled_to([*(effects[label] for label in MAIN), *parts])
    texts = [
        f"{plain(variable.name, 16)}\n{number(part)}"
        for variable, part in zip(sample.mediators, parts, strict=True)
    ]
    texts += [plain(sample.treatment, 16), plain(sample.outcome.name, 16)]
    step = 0.6 + 0.17 * max(text.count("\n") + 1 for text in texts)
    place = np.zeros((size + 2, 2))
    for x, layer in enumerate(layers):
        for y, node in enumerate(layer):
            # Mediators zigzag above the direct edge, so that few edges run through a node.
            raised = step * (len(layer) - y + 0.5 * (x % 2)) if node < size else 0
            place[node] = 1.9 * x, raised
    width, height = place.max(axis=0) + np.array([1.8, step + 0.6])
    figure, ax = panel(ax, width, height + 0.4)
    boxes = []
    for node, text in enumerate(texts):
        colour = BLUE if node < size else ORANGE
        box = {
            "boxstyle": "round,pad=0.4",
            "facecolor": "white",
            "edgecolor": colour,
            "linewidth": 1.5,
        }
        x, y = place[node]
        # Once under the edges, which end at its outline as drawn, and once over those that pass.
        for z in (5, 3):
            label = ax.text(x, y, text, ha="center", va="center", fontsize=9, bbox=box, zorder=z)
        boxes.append(label)
    for parent, child in graph.edges:
        strong = max(parent, child) < size or min(parent, child) >= size
        bend = _bend(place[parent], place[child], np.delete(place, [parent, child], axis=0))
        arrow = ax.annotate(
            "",
            tuple(place[child]),
            tuple(place[parent]),
            arrowprops={
                "arrowstyle": "-|>",
                "color": "black" if strong else "#B0B0B0",
                "connectionstyle": f"arc3,rad={bend}",
                "patchA": boxes[parent].get_bbox_patch(),
                "patchB": boxes[child].get_bbox_patch(),
            },
        )
        arrow.set_zorder(4)
    ax.text(place[-1, 0] / 2, -0.12, f"direct {number(effects['direct'])}", ha="center", va="top")
    title = f"indirect {number(effects['indirect'])} ({fit.options.attribution} attribution)"
    ax.set_title(title, color=GREY, fontsize="medium")
    ax.set(xlim=(-0.9, width - 0.9), ylim=(-0.6, height - 0.6))
    ax.set_axis_off()
    return figure
