"""`by` and `project` refit the models. Expected values are from statsmodels, or the truth."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import special

import stmediation as stm
from benchmarks.staggered import FORMULA, panel
from tests.helpers import MAIN, ignoring, point, prose, same, toy, warns

LINEAR = {"outcome": "ols", "transport": "shift"}
PARTS = ["indirect", "direct"]


def study(n=1200, seed=0):
    """In the small subgroup s both paths are steeper, and the direct effect has the other sign."""
    rng = np.random.default_rng(seed)
    g, (x, e, v, z) = rng.choice(list("pqs"), n, p=[0.5, 0.35, 0.15]), rng.normal(size=(4, n))
    s = 1 * (g == "s")
    a = 1 * (rng.random(n) < special.expit(0.3 * x + 0.4 * s))
    m = (0.5 + 0.3 * s) * a + 0.4 * x + 0.5 * s + e
    y = (0.5 + 0.5 * s) * m + (0.3 - 0.6 * s) * a + 0.3 * x + s + v
    others = {"w": rng.uniform(0.5, 2, n), "firm": rng.integers(20, size=n), "dose": a + z}
    return pd.DataFrame({"g": g, "s": s, "x": x, "a": a, "m": m, "y": y, **others})


@pytest.fixture(scope="module")
def data():
    return study()


def unit_effects(data, law, outcome, by_group=True):
    """The controls' effects under weighted least squares, in each group or in all the rows."""
    control = data[data.a == 0]
    parts = [data[data.a == arm] if by_group else data for arm in (0, 1)]
    laws = [smf.wls(law, rows, weights=rows.w).fit() for rows in parts]
    outcomes = [smf.wls(outcome, rows, weights=rows.w).fit() for rows in parts]
    treated = control.assign(a=1)
    moved = control.m + laws[1].predict(treated) - laws[0].predict(control)
    crossed = outcomes[0].predict(control.assign(m=moved))
    indirect = crossed - outcomes[0].predict(control)
    direct = outcomes[1].predict(treated.assign(m=moved)) - crossed
    return control.assign(indirect=indirect, direct=direct)


def means(effects, by="g"):
    totals = effects[PARTS].mul(effects.w, axis=0).groupby(effects[by]).sum()
    return totals.div(effects.w.groupby(effects[by]).sum(), axis=0).T


# Named models


@pytest.mark.parametrize("formula", ["y ~ a | x", "y ~ a | x + g", "y ~ a | x + C(s)"])
def test_a_subgroup_has_its_own_intercept_and_slopes_in_each_group(data, formula):
    found = point(data, formula, "m", weights="w", **LINEAR).by("g").params
    same(found.loc[PARTS], means(unit_effects(data, "m ~ g + x", "y ~ g * m + x")), 1e-7)


def test_with_no_covariates_a_subgroup_is_as_if_fitted_alone(data):
    data = data.assign(second=data.m + data.dose)
    dag = "second ~ m; y ~ m + I(m**2) + second"
    found = point(data, "y ~ a", dag, **LINEAR).by("g").params
    for label, rows in data.groupby("g"):
        same(found[label], point(rows, "y ~ a", dag, **LINEAR).params, 1e-7)


@pytest.mark.parametrize(
    ("formula", "slopes", "law", "outcome"),
    [
        ("y ~ a | x", "shared", "m ~ a * g + x", "y ~ (a + m) * g + x"),
        ("y ~ a | x | firm", None, "m ~ a * (g + x) + C(firm)", "y ~ a * (g * m + x) + C(firm)"),
        ("y ~ a | x | g", None, "m ~ a * (g + x)", "y ~ a * (g * m + x)"),
    ],
)
def test_groups_that_share_a_model_have_its_products(data, formula, slopes, law, outcome):
    found = point(data, formula, "m", weights="w", slopes=slopes, **LINEAR).by("g").params
    same(found.loc[PARTS], means(unit_effects(data, law, outcome, by_group=False)), 1e-6)


def test_a_dose_has_its_own_slopes_in_each_subgroup(data):
    found = point(data, "y ~ continuous(dose) | x", "m", **LINEAR).by("g").params
    first = smf.ols("m ~ g / dose + x", data).fit().params
    second = smf.ols("y ~ g / (dose + m) + x", data).fit().params
    for label in "pqs":
        indirect = first[f"g[{label}]:dose"] * second[f"g[{label}]:m"]
        same(found.loc[PARTS, label], [indirect, second[f"g[{label}]:dose"]], 1e-7)


def test_a_contrast_of_arms_needs_only_its_own_groups_in_a_subgroup(data):
    arm = data.a * (1 + (data.index % 2) * (data.g != "s"))
    result = point(data.assign(arm=arm), "y ~ arm", "m", control=0, **LINEAR)
    with pytest.raises(stm.MediationError, match=r"g is 's', .*arm = 2 has no rows"):
        result.by("g")
    same(result.contrast(1).by("g").params, point(data[arm < 2], dag="m", **LINEAR).by("g").params)


def test_a_variant_is_refitted_for_the_subgroups_too(data):
    found = point(data, "y ~ a", "m", **LINEAR).by("g").compare(other={"formula": "y ~ a | x"})
    same(found.params["other"], point(data, "y ~ a | x", "m", **LINEAR).by("g").params)


def test_under_staggered_adoption_a_subgroup_has_its_own_untreated_slope():
    """By least-squares imputation. `kind` varies within units, so it needs a main effect too."""
    data = panel("growing", 120, 0)
    data["kind"] = np.random.default_rng(1).integers(2, size=len(data))
    data["y"] += data.kind * (1 + data.m)
    untreated, treated = data[~data.post], data[data.post]
    law = smf.ols("m ~ kind + C(unit) + C(period)", untreated).fit()
    outcome = smf.ols("y ~ kind * m + C(unit) + C(period)", untreated).fit()
    crossed, imputed = outcome.predict(treated), treated.assign(m=law.predict(treated))
    effects = treated.assign(w=1, indirect=crossed - outcome.predict(imputed))
    alone = smf.ols("y ~ kind + C(unit) + C(period)", untreated).fit()
    effects["direct"] = treated.y - alone.predict(treated) - effects.indirect

    found = point(data, FORMULA, "m", **LINEAR).by("kind").params

    same(found.loc[PARTS], means(effects, "kind"), 1e-6)


# The default


@pytest.mark.parametrize("formula", ["y ~ a | x", "y ~ a | x + g"])
def test_the_default_pulls_no_subgroup_toward_the_others(formula):
    """Where the truth is linear it is near least squares. The errors in s are about 0.2."""
    data = study().assign(w=1.0)
    found = point(data, formula, "m").by("g").params
    expected = means(unit_effects(data, "m ~ g + x", "y ~ g * m + x"))
    np.testing.assert_allclose(found.loc[PARTS], expected, atol=0.04)


def test_labels_and_counts_keep_each_subgroups_own_gap():
    """In a trial, a subgroup's total is its raw gap. That is 0.15 or more from the others'."""
    rng, n = np.random.default_rng(0), 2400
    a, g = np.arange(n) % 2, np.array(list("pppqqs"))[np.arange(n) // 2 % 6]
    push = a * np.where(g == "s", -0.4, 0.4)
    job = np.digitize(push + rng.normal(size=n), [-0.5, 0.5])
    count = rng.poisson(np.exp(0.5 + push / 2))
    y = job * np.where(g == "s", 0.2, 0.6) + 0.2 * count + rng.normal(size=n) / 4
    data = pd.DataFrame({"a": a, "g": g, "job": job, "count": count, "y": y})
    gaps = data.groupby(["g", "a"]).y.mean().unstack().diff(axis=1)[1]

    found = point(data, "y ~ a", "C(job); count ~ C(job)").by("g").params

    np.testing.assert_allclose(found.loc["total"], gaps, atol=0.02)


@pytest.mark.slow
def test_a_learner_that_misses_a_subgroup_has_that_bias_in_its_error():
    """A stump cannot give s its slope of 1, so the indirect effect there is far from 0.8."""
    from sklearn.tree import DecisionTreeRegressor

    model = stm.Mediation("y ~ a | x", "m", study(4000), outcome=DecisionTreeRegressor(max_depth=1))
    with warns(stm.OutcomeModelWarning, ["y"]):
        result = model.fit(n_boot=40, rng=0)
    groups = result.by("g")
    miss = abs(groups.params.loc["indirect", "s"] - 0.8)
    assert 0.3 < miss < 2 * groups.bse.loc["indirect", "s"]
    same(result.project("1").bse, result.bse[["indirect"]], 1e-6)


# What the subgroups are made of


def test_an_expression_is_missing_where_its_columns_are_and_sees_the_callers_names(data):
    data = data.assign(x=data.x.mask(data.index % 5 == 0))
    result, cut = point(data, "y ~ a", "m", **LINEAR), 0.3  # noqa: F841
    groups = result.by("x > cut")
    assert groups.params.columns.tolist() == [False, True]
    same(groups.params[False], point(data[data.x <= 0.3], dag="m", **LINEAR).params, 1e-7)
    assert "units with no value of x > cut are left out" in prose(groups)


@pytest.mark.parametrize("how", ["expression", "series", "array", "column"])
def test_by_a_mediators_values_the_fits_own_effects_are_averaged(data, how):
    high = data.m > 0.2
    result = point(data.assign(high=high), "y ~ a | x", "m", **LINEAR)
    given = {"expression": "m > 0.2", "series": high, "array": high.to_numpy(), "column": "high"}
    same(result.by(given[how]).params.loc[MAIN], result.unit_effects[MAIN].groupby(high).mean().T)


def test_beside_a_mediator_a_column_is_still_in_the_models(data):
    found = point(data, "y ~ a | x", "m", weights="w", **LINEAR).by(["g", "m > 0"]).params
    effects = unit_effects(data, "m ~ g + x", "y ~ g * m + x")
    same(found.xs(True, axis=1, level=1).loc[PARTS], means(effects[effects.m > 0]), 1e-7)


def test_subgroups_of_tied_rows_are_resampled_as_in_the_fit(data):
    """A new covariate reorders tied rows. A total in one half is a difference of its means."""
    data = data.assign(m=data.m.round(), half=data.index % 2)
    result = stm.Mediation("y ~ a", "m", data, **LINEAR).fit(n_boot=0, rng=0)
    resampler = result._analysis.resamples(3)
    rows = data.iloc[resampler.sample.everyone.position]

    draws = result.by("half", n_boot=3).draws[1, "total"]

    for k, draw in enumerate(draws):
        gap = smf.wls("y ~ a", rows, weights=resampler.weights(k) * rows.half).fit().params.a
        same(draw, gap, 1e-7)


def test_what_a_subgroups_rows_cannot_show_is_refused(data):
    def by(frame, column="g", formula="y ~ a", dag="m", **options):
        point(frame, formula, dag, **(LINEAR | options)).by(column)

    in_s = data.g == "s"
    with pytest.raises(stm.MediationError, match=r"g is 's', the treated group .* has no rows"):
        by(data[~in_s | (data.a == 0)])
    refusal = pytest.raises(stm.MediationError, match="'m' hardly varies in the control group")
    with ignoring(stm.OutcomeModelWarning), refusal:
        by(data.assign(m=data.m.mask(in_s & (data.a == 0), 0)))
    with pytest.raises(stm.MediationError, match="is True, 'a' does not vary once"):
        by(data.assign(a=data.a.mask(data.firm < 4, data.firm % 2)), "firm < 4", "y ~ a | 1 | firm")
    with pytest.raises(stm.MediationError, match=r"Joint transport .* cannot condition on 'g'"):
        by(data, transport="gaussian_ot")
    with pytest.raises(stm.MediationError, match="Each label of 'g' has one value of 's'"):
        by(data, "s", dag="g; m")
    with pytest.raises(stm.MediationError, match="'x', which is a part of the outcome"):
        by(data, "x > 0", "I(y - x) ~ a")


def test_the_remedy_for_a_subgroup_that_lacks_a_group_works(data):
    data = data[(data.g != "s") | (data.a == 0)]
    found = point(data, dag="m", **LINEAR).by(data.g.where(data.g != "s")).params
    same(found, point(data[data.g != "s"], dag="m", **LINEAR).by("g").params, 1e-7)


def test_a_subgroup_in_one_cluster_gets_no_interval(data):
    data = data.assign(firm=np.where(data.g == "s", -1, data.index % 60))
    result = stm.Mediation("y ~ a", "m", data, **LINEAR).fit(n_boot=0, cluster="firm", rng=0)
    with warns(stm.DesignWarning, ["firm"]):
        errors = result.by("g", n_boot=50).bse.loc["total"]
    assert errors.isna().tolist() == (errors.index == "s").tolist()
    with warns(stm.DesignWarning, ["firm"]):
        assert result.project("C(g)", n_boot=50).bse.isna().all()


@pytest.mark.parametrize("outcome", ["auto", "ols"])
def test_hundreds_of_labels_have_their_own_effects_in_each_subgroup(outcome):
    rng = np.random.default_rng(0)
    pay, a, w = np.linspace(-1.7, 1.7, 120), np.arange(12_000) % 2, rng.integers(2, size=12_000)
    shares = np.exp(0.6 * pay) / np.exp(0.6 * pay).sum()
    job = np.where(a, rng.choice(120, 12_000, p=shares), rng.choice(120, 12_000))
    data = pd.DataFrame({"a": a, "w": w, "job": job, "y": w * pay[job] + rng.normal(size=12_000)})
    groups = point(data, dag="C(job)", outcome=outcome).by("w")
    # The truth, within three errors: the gap in the mean pay of 3,000 rows a side has one of 0.025.
    np.testing.assert_allclose(groups.params.loc["indirect"], [0, shares @ pay], atol=0.08)
    same(groups.intervene({"job": lambda rows: rows.job}).params.loc["change[gap]"], 0)


# Projections


@pytest.mark.parametrize("formula", ["y ~ a", "y ~ a | x"])
def test_a_projection_is_of_the_effects_in_models_that_have_its_terms(data, formula):
    data = data.assign(z=data.x**2)
    found = point(data, formula, "m", weights="w", **LINEAR).project("x + C(g) + I(x^2)", "direct")
    effects = unit_effects(data, "m ~ x + g + z", "y ~ (x + g + z) * m")
    expected = smf.wls("direct ~ x + C(g) + I(x ** 2)", effects, weights=effects.w).fit().params
    same(found.params[expected.index], expected, 1e-7)


def test_a_projection_leaves_out_the_rows_that_lack_a_term(data):
    data = data.assign(x=data.x.mask(data.index % 7 == 0))
    found = point(data, dag="m", **LINEAR).project("x")
    same(found.params, point(data.dropna(), dag="m", **LINEAR).project("x").params, 1e-7)
    assert "with a missing value are left out" in prose(found)


def test_a_projection_on_a_number_that_one_group_lacks_is_refused(data):
    with pytest.raises(stm.MediationError, match="share no range of 'x'"):
        point(data.assign(x=data.x * (1 - data.a)), dag="m", **LINEAR).project("x")


def test_a_projection_without_an_intercept_gives_the_subgroups(data):
    result = point(data, "y ~ a | x", "m")
    same(result.project("0 + g").params, result.by("g").params.loc["indirect"])


def test_each_call_of_by_keeps_the_constants_that_it_was_given():
    result = point(toy(800), dag="m", outcome="ols", transport="shift")
    cut = 0
    first = result.by("c > cut")
    cut = 1.2  # noqa: F841, since the expression reads it
    same(first.by("w > cut").params, result.by("c > 0").by("w > 1.2").params)
