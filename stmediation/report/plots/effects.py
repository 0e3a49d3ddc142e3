"""Plots of estimates: with intervals, along a quantile, a dose or time, by unit, and as bounds."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator, NullLocator, PercentFormatter

from stmediation.arrays import Array, mean, quantiles
from stmediation.data.sample import Sample
from stmediation.data.treatment import Level, Shifted, as_written
from stmediation.effects.estimator import Fit
from stmediation.effects.keys import DIRECT, INDIRECT, MAIN, TOTAL, Key, Kind, key_in_words
from stmediation.report.outline import Outline
from stmediation.report.plots.canvas import (
    BLUE,
    GREY,
    MARKERS,
    ORANGE,
    PALETTE,
    RED,
    legend_above,
    one_panel,
    panel,
    plain,
    stacked_panels,
    tidy,
)
from stmediation.report.tables import scaled_to

# Effects, a row for each

_AXIS_LABEL_WIDTH = 62  # letters that fit under the axis, beside the longest names of rows


def _effect_rows(
    keys: Sequence[Key], ax: Axes | None, height: float
) -> tuple[Figure, Axes, list[Key]]:
    """Axes with a row for each effect, and their order. Mediators are under the indirect one."""
    parts = [key for key in keys if key.mediator is not None]
    if parts:
        whole, *others = (key for key in keys if key.mediator is None and not key.is_share)
        order = [whole, *parts, *others]
        names = [f"via {plain(key.mediator, 26)}" if key in parts else str(key) for key in order]
    else:  # paths or policies, as they come
        order = [key for key in keys if not key.is_share]
        words = [str(key) if key.of else str(key).replace("_", " ") for key in order]
        names = [plain(text.replace("->", "→"), 44) for text in words]

    lines = max(name.count("\n") + 1 for name in names)
    figure, ax = panel(ax, 7, 1.2 + max(height, 0.19 * lines) * len(order))
    ax.set_yticks(range(len(order)), names)
    for tick, key in zip(ax.get_yticklabels(), order, strict=True):
        tick.set_fontweight("bold" if key in MAIN or (parts and key not in parts) else "normal")
    if parts:
        ax.axhspan(-0.5, len(parts) + 0.5, color="#F2F2F2", zorder=0)
    ax.set_ylim(len(order) - 0.5, -0.5)
    tidy(ax)
    return figure, ax, order


def _logarithmic(ax: Axes) -> None:
    """Give ratios a log scale, with plain round numbers as its ticks."""
    ax.set_xscale("log")
    low, high = ax.get_xlim()
    ax.xaxis.set_major_locator(
        MaxNLocator(7, steps=[1, 2, 5]) if high < 5 * low else LogLocator(subs=(1, 2, 5))
    )
    ax.xaxis.set_major_formatter("{x:g}")
    ax.xaxis.set_minor_locator(NullLocator())


def _axis_label(outline: Outline) -> str:
    """What the effects are of, in words."""
    outcome, treatment, pair = outline.outcome, outline.treatment.name, outline.treatment.pair
    control, treated = map(as_written, pair.levels)
    if pair.named:
        return f"Effect on {outcome}, against {treatment} = {control}"
    if isinstance(pair.treated, Shifted):
        return f"Effect on {outcome} of {treatment} {pair.treated.by:+g}"
    return f"Effect on {outcome} of {treatment} = {treated} against {control}"


def plot_effects(
    outline: Outline,
    frames: Mapping[str, pd.DataFrame],
    alpha: float,
    ax: Axes | None,
    ratios: str | None,
) -> Figure:
    """One summary frame, or one for each method or subgroup. Each is indexed by keys.

    `ratios` is their name, if the effects are ratios.
    """
    figure, ax, order = _effect_rows(
        list(next(iter(frames.values())).index), ax, 0.25 + 0.1 * len(frames)
    )
    for k, (name, frame) in enumerate(frames.items()):
        rows, colour = frame.loc[order], PALETTE[k % len(PALETTE)]
        y = np.arange(len(order)) + (k - (len(frames) - 1) / 2) * 0.75 / len(frames)
        ax.hlines(y, rows.lower, rows.upper, color=colour)
        marker = MARKERS[k % len(MARKERS)]
        ax.plot(rows.estimate, y, marker, color=colour, markersize=5, label=plain(name, 44))
    intervals = any(frame.lower.notna().any() for frame in frames.values())
    level = "\n" + plain(f"with {100 * (1 - alpha):g}% intervals") if intervals else ""
    title = (
        f"Differences in {outline.outcome} under the policy"
        if Key(Kind.GAP) in order
        else _axis_label(outline)
    )
    ax.set_xlabel(plain(title + (f", as {ratios}" if ratios else ""), _AXIS_LABEL_WIDTH) + level)
    ax.axvline(1 if ratios else 0, color=GREY, linewidth=0.8, zorder=1)  # beneath the markers
    if ratios:
        _logarithmic(ax)
    if len(frames) > 1:
        legend_above(ax, max(min(56 // (max(map(len, frames)) + 6), len(frames)), 1))
    return figure


def plot_unit_effects(fit: Fit, ax: Axes | None) -> Figure:
    """A histogram of the units' values of each effect, with its mean."""
    averages = fit.estimate.values
    figure, ax, order = _effect_rows(list(averages), ax, min(0.6, 10 / len(averages)))
    by_group = [fit.unit_effects(group) for group in fit.groups.values()]
    effects = {key: np.concatenate([each[key] for each in by_group]) for key in order}
    weights = np.concatenate(list(fit.counted().values()))
    means = [averages[key] for key in order]

    # The far tails are cut, or a few units would set the scale.
    ends = [quantiles(row, weights, np.array([0.005, 0.995])) for row in effects.values()]
    low, high = min(np.min(ends), *means), max(np.max(ends), *means)
    step = (high - low) / 80 or 1.0
    edges = step * (np.arange(np.floor(low / step), high / step + 2) - 0.5)  # zero is mid-bin
    for y, k in enumerate(order):
        mass = np.histogram(effects[k], edges, weights=weights)[0]
        base, label = y + 0.35, plain("units (central 99%)") if y == 0 else None
        top = base - 0.8 * mass / (mass.max() or 1)
        ax.stairs(top, edges, baseline=base, fill=True, color=BLUE, alpha=0.6, label=label)
    rows = np.arange(len(order)) + 0.35
    ax.plot(means, rows, "D", color=RED, markersize=5, label="mean")
    ax.axvline(0, color=GREY, linewidth=0.8)
    ax.set_xlabel(plain(_axis_label(Outline.of(fit)), _AXIS_LABEL_WIDTH))
    legend_above(ax, 2)
    return figure


# Effects against the quantile or the dose

_MOST_MEDIATORS = 6  # the largest are drawn, and the others as their sum


def _curve(ax: Axes, frame: pd.DataFrame, name: str, colour: str, k: int, *, banded: bool) -> None:
    ax.plot(frame.estimate, f"{MARKERS[k]}-", color=colour, markersize=3.5, label=plain(name, 22))
    if banded and frame.lower.notna().any():
        ax.fill_between(
            frame.index, frame.lower, frame.upper, color=colour, alpha=0.15, linewidth=0
        )


Curves = Mapping[Key, pd.DataFrame]  # by effect: the estimate and its band along the axis


def plot_doses(
    outline: Outline, frames: Sequence[pd.DataFrame], alpha: float, ax: Axes | None
) -> Figure:
    """Effects against the dose. `frames` has them at each treated value; at the control, zero."""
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
    """Effects against the quantile or the dose, with a row of panels for each treated level."""
    if ax is None:
        has_parts = any(key.mediator is not None for curves in rows.values() for key in curves)
        columns, width = (2, 10) if has_parts else (1, 6)
        size = width, 0.6 + 3.6 * len(rows)
        figure, grid = plt.subplots(
            len(rows), columns, figsize=size, sharey=True, squeeze=False, layout="constrained"
        )
    else:
        one_panel(len(rows))
        figure, ax = panel(ax, 0, 0)
        grid = np.array([[ax]])
    for axes, (arm, curves) in zip(grid, rows.items(), strict=True):
        _curves_of_level(axes, curves, along)
        axes[0].set_ylabel(plain(_axis_label(outline.in_arm(arm)), 40))
    return figure


def _curves_of_level(axes: Sequence[Axes], curves: Curves, along: str) -> None:
    """The main effects in the first axes, and the mediators' parts in any second."""
    for k, (key, colour) in enumerate({TOTAL: "black", INDIRECT: BLUE, DIRECT: ORANGE}.items()):
        _curve(axes[0], curves[key], str(key), colour, k, banded=True)
    parts = {f"via {key.mediator}": x for key, x in curves.items() if key.mediator is not None}
    if len(parts) > _MOST_MEDIATORS:
        small = sorted(parts, key=lambda k: -parts[k].estimate.abs().max())[_MOST_MEDIATORS - 1 :]
        rest = pd.DataFrame({"estimate": sum(parts.pop(name).estimate for name in small)})
        parts[f"via {len(small)} others"] = rest
    for k, (name, frame) in enumerate(parts.items() if len(axes) > 1 else ()):
        _curve(axes[1], frame, name, PALETTE[(k + 2) % len(PALETTE)], k, banded=len(parts) <= 4)
    for each in axes:
        each.axhline(0, color=GREY, linewidth=0.8)
        each.set_xlabel(plain(along if each.collections else along.partition(", with ")[0], 60))
        legend_above(each, 3)
        tidy(each)


# Effects against the period since adoption

_PERIOD_COLOURS, _PERIOD_MARKERS = ("black", ORANGE, BLUE, *PALETTE[2:6]), "oDs^vPX"


def plot_periods(
    outcome: str,
    panels: Mapping[str, Mapping[str, pd.DataFrame]],
    few: Mapping[str, Sequence[int]],
    pooled: Mapping[int, str],
    alpha: float,
    ax: Axes | None,
    ratios: str | None,
) -> Figure:
    """An event study. `panels` maps a title to effects' summary frames, indexed by period.

    `few` has each panel's periods that rest on few clusters. `pooled` says of an end whether it
    holds the "earlier" or the "later" periods too.
    """
    figure, axes = stacked_panels(len(panels), ax, 0.8 + 3.4 * len(panels), shared=True)
    as_ratios = f" as {ratios}" if ratios else ""
    for each, (title, effects) in zip(axes, panels.items(), strict=True):
        for k, (name, frame) in enumerate(effects.items()):
            offset = (k - (len(effects) - 1) / 2) * 0.6 / len(effects)
            _event_study_series(each, frame, offset, plain(name.replace("->", "→"), 30), k)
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
    """Put ticks at whole periods. At a pooled end, the label says that it is pooled."""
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


def _event_study_series(ax: Axes, frame: pd.DataFrame, offset: float, name: str, k: int) -> None:
    colour, marker = (
        _PERIOD_COLOURS[k % len(_PERIOD_COLOURS)],
        _PERIOD_MARKERS[k % len(_PERIOD_MARKERS)],
    )
    x, before = frame.index.to_numpy() + offset, np.asarray(frame.index < 0)
    ax.vlines(x, frame.lower, frame.upper, color=colour, linewidth=1.1)
    ax.plot(x[before], frame.estimate[before], marker, color=colour, markersize=4.5, mfc="white")
    ax.plot(x[~before], frame.estimate[~before], marker, color=colour, markersize=4.5, label=name)


# Units' effects

_BLANK = {"color": "white", "pad": 0.5}  # behind a label, so that no line runs through it


def plot_sorted(
    sample: Sample, bands: Mapping[Key, Array], weights: Array, alpha: float, ax: Axes | None
) -> Figure:
    """The units' effects in order. A band is their estimates and intervals' ends: (3, units)."""
    figure, axes = stacked_panels(len(bands), ax, 4 * len(bands))
    for ax, (key, (estimate, lower, upper)) in zip(axes, bands.items(), strict=True):
        order = np.argsort(estimate, kind="stable")
        percentile = 100 * (weights[order].cumsum() - weights[order] / 2) / weights.sum()
        if np.isfinite(lower).any():
            # Neighbours' intervals differ, so each hundredth of the units gets their mean one.
            hundredth = np.unique(percentile.astype(int), return_inverse=True)[1]
            middle, low, high = (
                np.bincount(hundredth, x) / np.bincount(hundredth)
                for x in (percentile, lower[order], upper[order])
            )
            label = plain(f"their {100 * (1 - alpha):g}% intervals")
            ax.fill_between(middle, low, high, color=BLUE, alpha=0.2, linewidth=0, label=label)
        ax.plot(percentile, estimate[order], color=BLUE, label="units' effects")
        ax.axhline(mean(estimate, weights), color="black", linestyle="--", lw=1, label="mean")
        ax.axhline(0, color=GREY, linewidth=0.8)
        ax.set(xlim=(0, 100), xlabel="Units, in order of their effect (percentile)")
        ax.set_ylabel(plain(f"{key_in_words(key)} effect on {sample.graph.outcome.name}", 40))
        legend_above(ax, 3)
        tidy(ax)
    return figure


def _outcome_scale(sample: Sample, values: Array) -> tuple[str, Callable[[float], str]]:
    """Return the name of an expected outcome, and the format of its values."""
    outcome = sample.graph.outcome
    if outcome.levels is not None and (outcome.low, outcome.step) == (0, 1):
        event = as_written(outcome.levels[1])
        return f"Probability that {outcome.name} is {event}", "{:.0%}".format
    return f"Expected {outcome.name}", scaled_to(values)


def plot_waterfalls(
    sample: Sample,
    waterfalls: Mapping[Level | None, pd.DataFrame],
    title: str,
    alpha: float,
    ax: Axes | None,
) -> Figure:
    """One unit's expected outcome as each mediator moves: a row for the start and each step."""
    height = 1.4 + 0.55 * len(next(iter(waterfalls.values())))
    figure, axes = stacked_panels(len(waterfalls), ax, height * len(waterfalls))
    for ax, steps in zip(axes, waterfalls.values(), strict=True):
        values, rows = steps["value"].to_numpy(), np.arange(len(steps))
        quantity, number = _outcome_scale(sample, values)
        colours = [*[BLUE] * (len(steps) - 2), ORANGE]  # the last step is the direct one
        ax.barh(rows[1:], np.diff(values), 0.4, values[:-1], color=colours, alpha=0.6)
        ax.vlines(values[:-1], rows[:-1], rows[1:], color=GREY, linewidth=0.8)
        ends = steps[["lower", "upper"]]
        if sample.graph.outcome.levels is not None:  # a change can take it no further than these
            low = sample.graph.outcome.low
            ends = ends.clip(min(low, *values), max(low + sample.graph.outcome.step, *values))
        ax.hlines(rows, ends["lower"], ends["upper"], color="black", linewidth=1)
        ax.plot(values, rows, "o", color="black", markersize=4)
        for value, row in zip(values, rows, strict=True):
            text = plain(number(value))
            place = value, row - 0.24
            ax.annotate(text, place, ha="center", va="bottom", fontsize="small", bbox=_BLANK)
        ax.set_yticks(rows, [plain(name, 30) for name in steps.index])
        ax.set_ylim(len(steps) - 0.5, -0.7)
        ax.use_sticky_edges = False
        ax.margins(x=0.08)
        intervals = f", with {100 * (1 - alpha):g}% intervals for the change so far"
        ax.set_xlabel(plain(quantity + intervals if steps["lower"].notna().any() else quantity, 60))
        ax.set_title(plain(title, 60), fontsize="medium")
        tidy(ax)
    return figure


# Sensitivity to a confounder


def plot_contours(
    bound: Callable[[Array, Array], Array],
    marks: Mapping[str, Any],
    robustness: float,
    names: tuple[str, str, str],
    ax: Axes | None,
) -> Figure:
    """The `bound` on an effect, against the partial R-squared of a confounder with each side.

    `marks` has each benchmark's two shares, the outcome's first. `names` are those of the effect,
    the outcome and the cause.
    """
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
