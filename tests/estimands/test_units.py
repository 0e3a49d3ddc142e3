"""Units' effects with their uncertainty, the share above a value, and their projection."""

import pickle
import re

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import special
from sklearn.linear_model import LinearRegression

import stmediation as stm
from benchmarks import units as problems
from tests.helpers import DAG, FORMULA, MAIN, point, prose, same, slow_but, toy

LINEAR = {"outcome": "ols", "transport": "shift"}
SLOW = pytest.mark.slow
pytestmark = pytest.mark.filterwarnings("ignore::stmediation.BootstrapWarning")


@pytest.fixture(scope="module")
def shifted():
    """One normal mediator that shifts by exactly its standard deviation, and raises the outcome."""
    n = 4000
    a, scores = np.arange(n) % 2, special.ndtri((np.arange(n) // 2 + 0.5) / (n // 2))
    noise = np.random.default_rng(0).normal(size=n)
    return pd.DataFrame({"a": a, "m": a + scores, "y": a + scores + 0.1 * noise})


@pytest.fixture(scope="module")
def fitted():
    return stm.Mediation(FORMULA, DAG, toy()).fit(n_boot=20, rng=0)


@pytest.fixture(scope="module")
def units(fitted):
    return fitted.units()


@pytest.mark.parametrize("transport", ["auto", "gaussian"])
@pytest.mark.parametrize("correlation", [1, 0.5, 0, -1])
def test_the_share_above_zero_has_its_closed_form(shifted, transport, correlation):
    """The effect is normal with mean 1 and variance 2 (1 - rho). Makarov gives the bound."""
    found = point(shifted, "y ~ a", "m", outcome="ols", transport=transport).units(correlation)
    share = found.share()

    expected = 1 if correlation == 1 else special.ndtr(1 / np.sqrt(2 * (1 - correlation)))
    assert share.params["share"] == pytest.approx(expected, abs=0.003)
    assert list(share.bounds) == pytest.approx([2 * special.ndtr(0.5) - 1, 1], abs=0.003)
    # Given its own score z, a unit expects to move by 1 - (1 - rho) z.
    own = shifted.m[found.params.index]
    assert (found.params.indirect - 1 + (1 - correlation) * own).abs().mean() < 0.02


@pytest.mark.slow
def test_the_summary_names_the_correlation_at_which_the_majority_is_in_doubt(shifted):
    """With a shift of a tenth of a standard deviation, loose ranks leave little of a majority."""
    data = shifted.assign(m=shifted.m - 0.9 * shifted.a)
    found = stm.Mediation("y ~ a", "m", data, **LINEAR).fit(n_boot=40, rng=0)
    pattern = r"positive indirect effect as long as their ranks correlate by more than (\S+)\."
    least, again = (float(re.search(pattern, prose(found.units(rho)))[1]) for rho in (1, 0.3))

    assert least == again
    # Two sets of 40 replicates give the margin there, about 0.03, to within a sixth.
    lower = found.units(least).share().conf_int(method="normal").lower.item()
    assert lower == pytest.approx(0.5, abs=0.01)
    assert "expected outcome, not" in prose(found.units())


def test_the_bounds_of_a_direct_effect_meet(units):
    share = units.share("direct", above=1)
    same(share.bounds, share.params["share"])


def test_with_nothing_unknown_they_are_the_unit_effects():
    result = point(toy(), "y ~ a | c", "k ~ m", population="all", **LINEAR)
    same(result.units().params, result.unit_effects)
    assert result.units().bse.isna().all(axis=None)


@pytest.mark.parametrize("correlation", [1, 0.4, {"k": 0, "g": 0.5}])
def test_average_effects_do_not_move_with_the_correlation(fitted, correlation):
    """They differ only by the noise of 200 units' ranks, a small part of their sampling error."""
    means = fitted.units(correlation, n_boot=0).params[MAIN].mean()
    assert ((means - fitted.params[MAIN]).abs() < 0.25 * fitted.bse[MAIN]).all()


def test_equal_rows_have_equal_results():
    data = toy(600)
    found = stm.Mediation("y ~ a", "k; g", data).fit(n_boot=10, rng=0).units(0.7)
    alike = [data.k[found.params.index], data.g[found.params.index]]
    for table in (found.params, found.bse, found.conf_int()):
        assert (table.groupby(alike).nunique() == 1).all(axis=None)


def test_the_tables_are_shaped_as_the_unit_effects(fitted, units):
    ends = units.conf_int(0.1)
    for table in (units.params, units.bse, ends.xs("lower", axis=1, level=1)):
        assert table.index.equals(fitted.unit_effects.index)
        assert table.columns.equals(fitted.unit_effects.columns)
    narrower = units.conf_int()["total", "upper"] - ends["total", "upper"]
    assert narrower.min() >= 0 and narrower.median() > 0
    same(pickle.loads(pickle.dumps(units)).bse, units.bse)


def test_a_linear_units_error_is_that_of_the_average_effect():
    """Every unit has the same indirect effect, under the bootstrap and under a jackknife."""
    data = toy().assign(cluster=lambda d: d.index % 40)
    model = stm.Mediation("y ~ a", "m", data, **LINEAR)
    bootstrap = model.fit(n_boot=200, rng=0)
    same(bootstrap.units().bse.indirect, bootstrap.bse.indirect, 1e-8)
    jackknife = model.fit(cluster="cluster", bootstrap="jackknife")
    assert jackknife.units().bse.indirect.mean() == pytest.approx(jackknife.bse.indirect, rel=0.05)


@pytest.mark.parametrize("name", slow_but(["counts"], ["counts", "binary", "labels"]))
def test_intervals_cover_the_units_own_effects(name):
    """One sample's 500 units give a coverage to within a point, beside the error of its fit."""
    assert 0.91 < problems.covered(name, 1000, 0.6, seed=1) < 0.985


@pytest.mark.slow
def test_new_rows_get_the_results_of_like_units(fitted):
    data, own = toy(), fitted.units(0.8, n_boot=5)
    new = data.loc[own.params.index[:30]].drop(columns="y")
    found = fitted.units(0.8, new=new, n_boot=5)

    spread = own.bse.indirect.head(30)
    assert ((found.params.indirect - own.params.indirect.head(30)).abs() < 0.1 * spread).all()
    same(fitted.units(0.8, new=new.head(3), n_boot=5).conf_int(), found.conf_int().head(3))
    assert "new rows" in str(found)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ arm | c", {"control": 0}),
        pytest.param("y ~ continuous(c)", {"control": 0, "treated": 1}, marks=SLOW),
        pytest.param("b ~ a | c | site", {"weights": "w", "population": "all"}, marks=SLOW),
        pytest.param("y ~ a", {"outcome": LinearRegression()}, marks=SLOW),
        ("y ~ a", {"transport": "gaussian_ot", "outcome": "ols"}),
    ],
)
@pytest.mark.slow
def test_every_design_has_units_a_share_and_a_plot(formula, options):
    data = toy().assign(arm=lambda d: d.a * (1 + d.index % 2))
    result = stm.Mediation(formula, "k ~ m", data, **options).fit(n_boot=5, rng=0)
    found = result.combine({"both": "*"}).units()

    same(found.params["indirect[both]"], found.params.indirect)
    assert found.params.index.equals(result.unit_effects.index)
    assert np.corrcoef(found.params.total, result.unit_effects.total)[0, 1] > 0.7
    assert (found.bse.total > 0).all() and "Share of the units" in str(found)
    share = found.share("total", above=0.5)
    assert np.all(np.ravel(share.bounds["lower"]) <= share.params.to_numpy())
    assert len(found.plot().axes) == len(found.plot(unit=data.index[data.a == 0][0]).axes)
    plt.close("all")


def test_a_units_way_ends_at_its_total_effect(fitted, units):
    label = units.params.index[0]
    ax = fitted.plot("unit", unit=label).axes[0]
    plt.close("all")
    values = ax.lines[0].get_xdata()

    same(values[0], fitted.outcome_models[0].predict(toy().loc[[label]]).item())
    same(np.diff(values), units.params.loc[label].iloc[[3, 4, 5, 1]])
    assert ax.get_yticklabels()[2].get_text().startswith(f"k: {toy().k[label]}")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda r: r.units(1.2), "from -1 to 1"),
        (lambda r: r.units(np.nan), "from -1 to 1"),
        (lambda r: r.units({"mm": 0.5}), "'mm', which is not a mediator. Did you mean 'm'"),
        (lambda r: r.units(n_boot=0).share("indirekt"), "Did you mean 'indirect'"),
        (lambda r: r.units(n_boot=0).share(above="0"), "above must be a number"),
        (lambda r: r.plot("unit"), "go together"),
        (lambda r: r.plot("unit", unit="nobody"), "not in the data's index"),
        (lambda r: r.plot("unit", unit=0), "not among the units that were moved"),
        (lambda r: r.project("sight"), "not a column of the data. Did you mean 'site'"),
        (lambda r: r.project("a"), "constant among"),
        (lambda r: r.units(n_boot=0).share(above=np.nan), "above must be a number"),
        (lambda r: r.project("y ~ c"), "terms alone"),
        (lambda r: r.project("c + I(2 * c)"), "collinear"),
        (lambda r: r.project("c", n_boot=0).by("site"), r"by\(\) cannot follow project"),
        (lambda r: r.by("site").project("c"), "result of fit"),
    ],
)
def test_bad_arguments_are_refused(fitted, call, message):
    with pytest.raises(stm.MediationError, match=message):
        call(fitted)


def test_a_repeated_label_and_correlated_joint_transport_are_refused():
    repeated = point(toy().set_axis(np.arange(400) // 2), dag="m")
    with pytest.raises(stm.MediationError, match="labels 2 rows"):
        repeated.plot("unit", unit=1)
    with pytest.raises(stm.MediationError, match="has no ranks"):
        point(toy(), dag="m; k", transport="gaussian_ot").units(0.5)


def test_a_projection_on_labels_is_the_subgroups(fitted):
    sites, projected = fitted.by("site"), fitted.project("C(site)")
    north, south = (sites.draws[site, "indirect"] for site in ("north", "south"))
    same(projected.draws["Intercept"], north)
    same(projected.draws["C(site)[T.south]"], south - north)
