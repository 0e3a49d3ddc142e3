"""Plots draw the result's own numbers, and leave matplotlib as they found it."""

import io

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.patches import FancyArrowPatch
from matplotlib.path import Path

import stmediation as stm
from tests.helpers import point, same, toy

matplotlib.use("Agg")
KINDS = ["effects", "units", "transport", "dag", "overlap"]
ORDER = ["indirect", "indirect[m]", "indirect[k]", "indirect[g]", "direct", "total"]


@pytest.fixture(autouse=True)
def no_show(monkeypatch):
    monkeypatch.setattr(plt, "show", lambda: pytest.fail("show was called"))
    yield
    plt.close("all")


@pytest.mark.parametrize("population", ["control", "all"])
@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_renders_odd_names_without_a_bootstrap_or_a_change_of_style(
    data, kind, population
):
    name = r"_pay in $\nonsense$ with a very long name that goes on"
    result = point(data.rename(columns={"m": name}), dag=f"k + g ~ `{name}`", population=population)
    style = dict(matplotlib.rcParams)
    result.plot(kind).savefig(io.BytesIO(), dpi=40)
    assert dict(matplotlib.rcParams) == style


@pytest.mark.parametrize("kind", ["effects", "units", "dag", "overlap"])
def test_one_panel_goes_in_the_users_axes(result, kind):
    figure, (_, ax) = plt.subplots(2)
    assert result.plot(kind, ax=ax) is figure
    assert len(plt.get_fignums()) == 1
    assert ax.has_data() or ax.texts


def test_effects_show_the_estimates_and_their_intervals(result):
    ax = result.plot(alpha=0.1).axes[0]
    same(ax.lines[0].get_xdata(), result.params[ORDER])
    same(np.array(ax.collections[0].get_segments())[:, :, 0], result.conf_int(0.1).loc[ORDER])


def test_a_comparison_shows_each_method(result):
    table = result.compare("oaxaca", "doubly_robust")
    ax = table.plot().axes[0]
    assert [text.get_text() for text in ax.get_legend().get_texts()] == list(table.params)
    same(ax.lines[1].get_xdata(), table.params.oaxaca[ORDER])


def test_segments_join_units_to_their_counterfactuals(data, result):
    ax = result.plot("transport", pair=("m", "k")).axes[0]
    moved = result.counterfactuals.m.set_axis(data.m[data.a == 0])
    segments = np.array(ax.collections[2].get_segments())
    same(moved[segments[:, 0, 0]], segments[:, 1, 0])


def test_the_dag_shows_each_contribution(result):
    texts = [text.get_text() for text in result.plot("dag").axes[0].texts]
    assert texts[texts.index("k") + 1] == f"{result.params['indirect[k]']:.4f}"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"kind": "overlaps"}, "Did you mean 'overlap'"),
        ({"kind": "transport", "pair": ("m", "g")}, "'g' is not an option"),
        ({"kind": "dag", "pair": ("m", "k")}, "kind='transport'"),
        ({"kind": "transport", "ax": 1}, "3 panels"),
    ],
)
def test_bad_options_are_refused(result, options, message):
    with pytest.raises(stm.MediationError, match=message):
        result.plot(**options)


def test_a_name_with_a_leading_underscore_stays_in_the_legend(data):
    figure = point(data.rename(columns={"a": "_a"}), "y ~ _a").plot("overlap")
    assert [t.get_text().strip() for t in figure.axes[0].get_legend().get_texts()] == [
        "_a = 0",
        "_a = 1",
    ]


def test_no_edge_of_the_dag_crosses_a_name_or_leaves_the_figure():
    names = [f"mediator_{k}" for k in range(8)]
    data = toy().join(pd.DataFrame(np.random.default_rng(1).normal(size=(400, 8)), columns=names))
    dag = [f"{name} ~ {' + '.join(names[:k:2] or '1')}" for k, name in enumerate(names)]
    figure = point(data, dag=dag, outcome="ols", transport="shift").plot("dag")
    figure.draw_without_rendering()
    ax = figure.axes[0]
    edges = [patch for patch in ax.patches if isinstance(patch, FancyArrowPatch)]
    assert len(edges) == 1 + 2 * 8 + sum(len(names[:k:2]) for k in range(8))
    for edge in edges:
        curves = [
            curve(np.linspace(0, 1, 50))
            for curve, code in edge.get_path().iter_bezier()
            if code != Path.CLOSEPOLY
        ]
        points = ax.transData.transform(np.vstack(curves))
        assert ax.bbox.count_contains(points) == len(points)
        assert not any(text.get_window_extent().count_contains(points) for text in ax.texts)


def test_every_bar_is_named_and_binary_mediators_get_bars(data):
    data = data.assign(job=(data.index % 23).map("job {:02}".format), union=data.b == 1)
    jobs, union = point(data, dag="job; union").plot("transport").axes
    assert [label.get_text() for label in jobs.get_yticklabels()] == sorted(set(data.job))
    assert [label.get_text() for label in union.get_yticklabels()] == ["False", "True"]
    same(union.patches[1].get_width(), data.union[data.a == 0].mean())


def test_the_axis_names_the_treatment(result):
    assert result.plot().axes[0].get_xlabel().startswith("Effect on y of a = 1 against 0")


def test_very_many_labels_and_mediators_are_summed_up_as_others(data):
    data = data.assign(job=(data.index % 40).map("job {}".format))
    data = data.join(pd.DataFrame(np.random.default_rng(1).normal(size=(400, 7))).add_prefix("x"))
    bars = point(data, dag="job").plot("transport").axes[0]
    assert bars.get_yticklabels()[-1].get_text() == "11 others"
    same(sum(bar.get_width() for bar in bars.containers[0]), 1)
    effects = point(data, dag="; ".join(data.filter(like="x")), outcome="ols").distribution()
    parts = [line.get_ydata() for line in effects.plot().axes[1].lines if "via" in line.get_label()]
    assert len(parts) == 6
    same(np.sum(parts, axis=0), effects.params.loc["indirect"])


def test_interventional_quantiles_have_no_panel_for_the_mediators_parts(data):
    """They have no such parts (docs/interventional.rst), so the panel would be empty."""
    effects = point(data, dag="k ~ m", outcome="ols").interventional("m").distribution(0.25, 0.75)
    (ax,) = effects.plot().axes
    curves = {line.get_label(): line.get_ydata() for line in ax.lines}
    same(curves["indirect"], effects.params.loc["indirect"])


def test_a_plot_of_combined_mediators_does_not_depend_on_the_plot_before(data):
    result = point(data, outcome="ols", transport="shift", dag="m; k")
    unit = result.unit_effects.index[0]
    result.plot("unit", unit=unit)
    figure = result.combine({"both": ["m", "k"]}).plot("unit", unit=unit)
    assert [label.get_text() for label in figure.axes[0].get_yticklabels()][1] == "both"


@pytest.mark.parametrize(
    ("settings", "text"),
    [
        ({}, r"via pay_1 (\$)"),
        ({"text.parse_math": False}, "via pay_1 ($)"),
        ({"text.usetex": True}, r"via pay\_1 (\$)"),
    ],
)
def test_names_are_escaped_for_whatever_will_set_them(data, settings, text):
    result = point(data.rename(columns={"m": "pay_1 ($)"}), dag="`pay_1 ($)`")
    with plt.rc_context(settings):
        figure = result.plot()
        assert figure.axes[0].get_yticklabels()[1].get_text() == text
