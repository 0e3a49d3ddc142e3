"""Plots draw the result's own numbers, and leave matplotlib as they found it."""

import io

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pytest

import stmediation as stm
from tests.helpers import point, same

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
    same(ax.lines[-1].get_xdata(), result.params[ORDER])
    same(np.array(ax.collections[0].get_segments())[:, :, 0], result.conf_int(0.1).loc[ORDER])


def test_a_comparison_shows_each_method(result):
    table = result.compare("oaxaca", "doubly_robust")
    ax = table.plot().axes[0]
    assert [text.get_text() for text in ax.get_legend().get_texts()] == list(table.params)
    same(ax.lines[-2].get_xdata(), table.params.oaxaca[ORDER])


def test_segments_join_units_to_their_counterfactuals(data, result):
    ax = result.plot("transport", pair=("m", "k")).axes[0]
    moved = result.counterfactuals.m.set_axis(data.m[data.a == 0])
    segments = np.array(ax.collections[2].get_segments())
    same(moved[segments[:, 0, 0]], segments[:, 1, 0])


def test_the_dag_shows_each_contribution(result):
    texts = [text.get_text() for text in result.plot("dag").axes[0].texts]
    assert f"k\n{result.params['indirect[k]']:.4f}" in texts


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"kind": "unit"}, "Did you mean 'units'"),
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
