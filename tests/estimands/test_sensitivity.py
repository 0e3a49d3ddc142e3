"""Sensitivity, against hidden confounders of known strength, and R's medsens and sensemakr."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import special

import stmediation as stm
from tests.helpers import MAIN, point, prose, same, slow_but, toy

LINEAR, N = {"outcome": "ols", "transport": "shift"}, 40_000


def partial_r2(data, left, right, added="u"):
    weights = data.get("w", 1.0)
    short, long = (
        smf.wls(f"{left} ~ {x}", data, weights=weights).fit().ssr
        for x in (right, f"{right} + {added}")
    )
    return 1 - long / short


def sensemakr(fitted, name):
    """Cinelli and Hazlett's robustness value of a coefficient."""
    f2 = fitted.tvalues[name] ** 2 / fitted.df_resid
    return (np.sqrt(f2**2 + 4 * f2) - f2) / 2


@pytest.fixture(scope="module")
def hidden():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(N, 5)), columns=["u", "c", "e1", "e2", "noise"])
    return data.assign(a=rng.integers(2, size=N), rank=rng.random(N), firm=np.arange(N) % 20)


@pytest.fixture(scope="module")
def result():
    return stm.Mediation("y ~ a | c + site", "k ~ m", toy(800)).fit(n_boot=199, rng=0)


@pytest.mark.parametrize("design", ["plain", "weights", "fixed effects"])
def test_with_one_linear_mediator_the_bound_is_the_long_regressions_effect(hidden, design):
    data = hidden[:3000].assign(m=lambda d: d.a + 0.6 * d.u + d.c + d.e1 + d.firm / 10)
    data = data.assign(
        y=data.a + data.m + data.u + data.c + data.noise,
        w=1.0 + (design == "weights") * data["rank"],
    )
    fixed = design == "fixed effects"
    result = point(data, "y ~ a | c" + " | firm" * fixed, "m", weights="w", **LINEAR)
    rows, given = (data, "a + c + C(firm)") if fixed else (data[data.a == 0], "c")
    shares = partial_r2(rows, "y", f"{given} + m"), partial_r2(rows, "m", given)
    bounds = result.sensitivity(*shares).bounds
    short, long = (
        smf.wls(f"y ~ {given} + {x}", rows, weights=rows.w).fit().params["m"]
        for x in ("m", "m + u")
    )
    moved = result.counterfactuals.m - data.m[data.a == 0]
    bias = (short - long) * np.average(moved, weights=data.w[moved.index])
    # Under fixed effects these shares are of both groups, and ours of the control alone.
    same((bounds.estimate - bounds.lower)["indirect"], bias, 0.02 if fixed else 1e-7)
    same(bounds.upper["direct"] + bounds.lower["indirect"], result.params.total)
    same(bounds.loc["total", ["lower", "upper"]], result.params.total)


@pytest.mark.parametrize(
    "kind", slow_but(["labels"], ["two mediators", "curved", "labels", "binary"])
)
def test_the_bounds_hold_the_true_effect_where_the_estimate_misses_it(hidden, kind):
    def world(a):
        m = 0.8 * a + 0.7 * hidden.u + 0.3 * hidden.c + hidden.e1
        k = 0.5 * a + 0.3 * m - 0.3 * hidden.u + hidden.e2
        return hidden.assign(m=m, k=k, g=np.array(list("pqr"))[np.digitize(m, [0, 1])])

    dag, terms, mean = {
        "two mediators": ("k ~ m", "m + k", lambda d: d.m + d.k + d.u),
        "curved": ("m", "m + I(m**2)", lambda d: d.m + 0.3 * d.m**2 + d.u),
        "labels": ("g", "g", lambda d: (d.g == "q") + 3.0 * (d.g == "r") + d.u),
        "binary": ("m", "bs(m, df=4)", lambda d: special.expit(0.5 * d.m + d.u - 0.5)),
    }[kind]
    data = world(hidden.a)
    data["y"] = 1 * (data["rank"] < mean(data)) if kind == "binary" else mean(data) + data.noise
    control, truth = data[data.a == 0], (mean(world(1)) - mean(world(0))).mean()
    shares = partial_r2(control, "y", f"c + {terms}"), partial_r2(control, "u", "c", terms)
    row = point(data, "y ~ a | c", dag).sensitivity(*shares).bounds.loc["indirect"]
    bias = row.estimate - truth
    assert bias > 0.1 * truth
    assert row.lower < truth + 0.1 * bias  # which allows for the sampling error
    # It is near the truth unless the confounder pulls two mediators in opposite ways.
    assert row.lower > truth - (2 if kind == "two mediators" else 0.5) * bias


def test_a_confounder_of_the_treatment_is_bounded_as_in_each_regression(hidden):
    data = hidden.assign(a=1 * (hidden.u + hidden.c / 2 + 2 * hidden.e2 > 0))
    data["m"] = 0.5 * data.a + data.e1
    data["y"] = data.a + data.m + data.u + data.c + data.noise
    result = point(data, "y ~ a | c", "m", population="all", **LINEAR)
    for label, given, truth in (("total", "c", 1.5), ("direct", "c + m", 1)):
        shares = partial_r2(data, "y", f"a + {given}"), None, partial_r2(data, "a", given)
        found = result.sensitivity(*shares)
        assert found.bounds.lower[label] == pytest.approx(truth, abs=0.04)
        expected = sensemakr(smf.ols(f"y ~ a + {given}", data).fit(), "a")
        assert found.robustness_value[label] == pytest.approx(expected, rel=0.03)
    assert found.bounds.lower["indirect"] == found.bounds.upper["indirect"]


def test_the_robustness_value_and_the_benchmark_are_sensemakrs():
    class Darfur:  # the package's own example
        tvalues, df_resid = pd.Series({"x": 4.18445}), 783

    assert sensemakr(Darfur, "x") == pytest.approx(0.13878, abs=5e-6)
    data = toy(800).drop(columns="w")
    control = data[data.a == 0]
    found = point(data, "y ~ a | c + site", "m", **LINEAR).sensitivity(benchmark="c")
    same(
        found.robustness_value["indirect"],
        sensemakr(smf.ols("y ~ m + c + site", control).fit(), "m"),
    )
    d, y = partial_r2(control, "m", "site", "c"), partial_r2(control, "y", "m + site", "c")
    f = d / (1 - d)  # their equations 21 and 22, with k = 1
    same(found.shares.loc["indirect"], [((1 + f) / np.sqrt(1 - f**2)) ** 2 * y / (1 - y), f])


def test_the_bounds_trace_medsens_on_the_framing_data(framing):
    """Its ACME at each rho, from pooled models. Ours are fitted in each group."""
    formula = "immigr ~ treat | age + educ + gender + income"
    result = point(framing, formula, "emo", population="all", **LINEAR)
    for rho, acme in {-0.2: 0.3174929, 0.2: 0.1486620, 0.4: 0.0525898, 0.5: -0.0056851}.items():
        row = result.sensitivity(1, rho**2).bounds.loc["indirect"]
        moved = (row.upper if rho < 0 else row.lower) - row.estimate
        assert moved == pytest.approx(acme - 0.2330774, rel=0.1)


def test_the_intervals_and_robustness_values_agree_with_the_bounds(result):
    none, some = result.sensitivity(0), result.sensitivity()
    same(none.bounds[["ci_lower", "ci_upper"]], result.conf_int().loc[MAIN])
    value, doubt = some.robustness_value["indirect"], some.robustness_value_ci["indirect"]
    assert 0 < doubt < value < 1 == some.robustness_value["total"]
    same(result.sensitivity(value).bounds.lower["indirect"], 0)
    same(result.sensitivity(doubt).bounds.ci_lower["indirect"], 0, 1e-6)
    half = result.sensitivity(rho=0.5).bounds
    same(2 * (half.upper - half.estimate), some.bounds.upper - some.bounds.estimate)


def test_the_summary_and_the_figure_show_the_benchmarks(result):
    found = result.sensitivity(benchmark=["site", "c"])
    same(found.bounds, found.benchmarks.loc["c"][found.bounds.columns])
    assert f"at least {found.robustness_value['indirect']:.1%} of the residual" in prose(found)
    same(result.sensitivity(0.03, benchmark="C(site)").bounds, result.sensitivity().bounds)
    assert "One as strong as c, which explains" in prose(found)
    marks = {line.get_label().partition(":")[0]: line for line in found.plot().axes[0].lines}
    same(marks["as strong as c"].get_xydata()[0, ::-1], found.shares.loc["indirect"])
    plt.close("all")


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("b ~ a | c", {"outcome": "probit"}),
        ("y ~ a | bs(c, df=4)", {"outcome": "forest", "population": "all"}),
        ("y ~ g | c", {"control": "green"}),
        ("y ~ continuous(k) | c", {"trim": 0.01}),
    ],
)
@pytest.mark.slow
def test_other_models_have_about_the_linear_ones_bias(formula, options):
    fits = [point(toy(1500), formula, "m", **(options | x)) for x in ({}, {"outcome": "ols"})]
    for kind in ({"benchmark": "c"}, {"treatment_r2": 0.1}):
        ours, linear = (fit.sensitivity(**kind).bounds.eval("upper - lower") for fit in fits)
        np.testing.assert_allclose(ours, linear, rtol=0.3, atol=1e-12)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"outcome_r2": 1.2}, "outcome_r2 must be a number from 0 to 1"),
        ({"mediator_r2": -0.1}, "mediator_r2 must be"),
        ({"treatment_r2": 1}, "no bound"),
        ({"mediator_r2": 0.1, "treatment_r2": 0.1}, "or of the treatment"),
        ({"rho": 2}, "rho must be"),
        ({"benchmark": "m"}, "not a covariate.*'c'"),
    ],
)
def test_bad_strengths_are_refused(result, options, message):
    with pytest.raises(stm.MediationError, match=message):
        result.sensitivity(**options)


def test_a_benchmark_for_the_treatment_has_each_regressions_shares():
    data = toy(800).drop(columns="w").assign(c=lambda d: d.c + d.a / 2)
    result = point(data, "y ~ a | c", "m", population="all", **LINEAR)
    found = result.sensitivity(treatment_r2=0.1, benchmark="c").benchmarks.loc["c"]
    for label, given in {"total": "1", "direct": "m"}.items():
        d = partial_r2(data, "a", given, "c")
        same(found.treatment_r2[label], d / (1 - d))


@pytest.mark.parametrize(("kd", "ky", "name"), [(1, 1, "both"), (2, 3, "2/3x both")])
def test_a_multiple_of_a_group_has_cinelli_and_hazletts_shares(kd, ky, name):
    """Their equations 21 and 22 by hand, with partial R squareds from statsmodels."""
    data = toy(800).drop(columns="w").assign(z=lambda d: np.sin(d.index))
    control = data[data.a == 0]
    d = partial_r2(control, "m", "z", "c + site")
    y = partial_r2(control, "y", "m + z", "c + site")
    induced = kd * d**2 / ((1 - kd * d) * (1 - d))
    eta = (np.sqrt(ky) + np.sqrt(induced)) / np.sqrt(1 - induced)

    result = point(data, "y ~ a | c + site + z", "m", **LINEAR)
    found = result.sensitivity(benchmark={"both": ["c", "site"]}, kd=kd, ky=ky)

    same(found.benchmarks.loc[name, "indirect"].iloc[:2], [eta**2 * y / (1 - y), kd * d / (1 - d)])
    listed = result.sensitivity(benchmark=[["c", "site"], "z"], kd=[1, 2]).benchmarks
    assert list(listed.index.unique(0)) == ["c + site", "2x c + site", "z", "2x z"]


@pytest.mark.parametrize(
    ("term", "namesake"), [("`{}`", "c (spouse)"), ("I(`{}`**3)", "c:z"), ("`{}`:site", "log(c)")]
)
def test_a_benchmark_has_its_own_terms_and_no_namesakes(term, namesake):
    data = toy().assign(z=lambda d: np.sin(d.index) + d.y / 20)

    def shares(name, benchmark):
        formula = f"y ~ a | c + I(c**2) + {term.format(name)}"
        result = point(data.rename(columns={"z": name}), formula, "m", **LINEAR)
        return result.sensitivity(benchmark=benchmark).shares

    same(shares(namesake, "c"), shares("z", [["c", "I(c^2)"]]))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"kd": 2}, "Pass benchmark="),
        ({"benchmark": "c", "kd": 0}, "kd must be"),
        ({"benchmark": "c", "kd": 1000}, "smaller kd"),
        ({"benchmark": "c", "kd": [1, 2], "ky": [1, 2, 3]}, "as many of each"),
        ({"benchmark": [[]]}, "a list of one or more"),
    ],
)
def test_bad_benchmarks_are_refused(options, message):
    with pytest.raises(stm.MediationError, match=message):
        point(toy(), "y ~ a | c", "m", **LINEAR).sensitivity(**options)
