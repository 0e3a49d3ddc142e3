"""Fixed effects, against known truth and against regressions on all their dummies."""

import numpy as np
import pandas as pd
import patsy
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import special
from sklearn.linear_model import LinearRegression

import stmediation as stm
from benchmarks import panels
from tests.helpers import MAIN, ignoring, point, prose, same, warns

FORMULA, DAG = "y ~ a | x | firm + year", "senior ~ skill"
LINEAR = {"outcome": "ols", "transport": "shift"}


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    return panels.firms(600, 0).data.assign(
        year=rng.integers(5, size=600), w=rng.uniform(1, 3, 600)
    )


@pytest.mark.parametrize(
    ("problem", "n", "errors"),
    [
        pytest.param(panels.firms, 40_000, 0.022, marks=pytest.mark.slow),
        (panels.firms_discrete, 20_000, 0.01),
        (panels.two_way, 40_000, 0.03),
    ],
)
# Units adopt at different times, but the effect is constant.
@pytest.mark.filterwarnings("ignore::stmediation.SpecificationWarning")
def test_effects_are_the_true_ones_where_the_raw_gap_is_far_off(problem, n, errors):
    case = problem(n, 1)
    result = case.model().fit(n_boot=0)
    np.testing.assert_allclose(
        result.params[:-1], case.effects[result.params.index[:-1]], atol=3 * errors
    )
    assert np.diff(case.data.groupby("a").y.mean()) > case.effects["total"] + 10 * errors


@pytest.mark.parametrize("most_factored", [1500, 0], ids=["factored", "iterated"])
def test_linear_sem_is_gelbachs_decomposition(data, monkeypatch, most_factored):
    monkeypatch.setattr("stmediation.regression.absorb._MOST_FACTORED", most_factored)

    def slopes(left, more=""):
        return (
            smf.wls(f"{left} ~ a + x + C(firm) + C(year){more}", data, weights=data.w).fit().params
        )

    full = slopes("y", " + skill + senior")
    ours = point(data, FORMULA, DAG, weights="w").compare("linear_sem").params.linear_sem
    same(ours[["direct", "total"]], [full["a"], slopes("y")["a"]], 1e-7)
    same(ours.iloc[3:5], [full[m] * slopes(m)["a"] for m in ("skill", "senior")], 1e-7)


def test_linear_models_share_the_levels_and_nothing_else(data):
    result, control = point(data, FORMULA, "skill", **LINEAR), data[data.a == 0]
    m, y = (
        smf.ols(f"{f} + C(firm) + C(year)", data).fit()
        for f in ("skill ~ a * x", "y ~ a * (skill + x)")
    )
    moved = control.assign(
        skill=control.skill + m.predict(control.assign(a=1)) - m.predict(control)
    )
    same(result.counterfactuals.skill, moved.skill, 1e-7)
    same(result.unit_effects.direct, y.predict(moved.assign(a=1)) - y.predict(moved), 1e-7)
    same(result.compare("oaxaca").params.oaxaca, result.params, 1e-7)
    reported = result.outcome_models[1]
    same(reported.params[["skill", "a:skill"]], y.params[["skill", "a:skill"]], 1e-6)
    same(reported.predict(control), y.predict(control.assign(a=1)), 1e-6)


def test_a_logit_with_large_levels_is_the_logit_on_their_dummies():
    data = panels.firms_discrete(3000, 0).data.assign(state=lambda d: d.firm % 8)
    ours = point(data, "y ~ a | 1 | state", "courses", outcome="logit").outcome_models[0]
    theirs = smf.glm("y ~ a * courses + C(state)", data, family=sm.families.Binomial()).fit()
    same(
        ours.predict(data), theirs.predict(data.assign(a=0)), 1e-3
    )  # our levels have a faint prior


def test_a_replicate_is_the_estimate_with_its_firms_repeated(data):
    result = stm.Mediation(FORMULA, "skill", data, **LINEAR).fit(n_boot=2, rng=0)
    assert "Clustered by: firm" in prose(result.summary(method="normal"))
    times = np.zeros(len(data), dtype=int)
    times[result._sample.everyone.position] = result._analysis.resampler.weights(1)
    same(
        result.draws.loc[1],
        point(data.loc[data.index.repeat(times)], FORMULA, "skill", **LINEAR).params,
        1e-6,
    )


def test_the_released_spelling_is_the_same_model_and_names_the_levels(data):
    data = data.assign(firm="f" + data.firm.astype(str))
    with warns(stm.OverlapWarning, ["firm"], match="'f10'"):
        spelt = point(data, "y ~ a | x + C(firm) + C(year)", DAG)
    same(spelt.params, point(data, FORMULA, DAG).params)


def test_two_columns_combine_as_their_pairs_do(data):
    pairs = data.assign(side=data.firm % 7, pair=data.firm % 7 * 5 + data.year)
    same(
        point(pairs, "y ~ a | 1 | side^year", DAG).params,
        point(pairs, "y ~ a | 1 | pair", DAG).params,
    )


def test_dummies_for_group_and_period_give_the_difference_in_differences():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.integers(2, size=(800, 2)), columns=["exposed", "after"])
    data = data.assign(a=data.exposed * data.after, m=rng.normal(size=800) + data.exposed)
    data["y"] = data.m + data.a + 2 * data.after + rng.normal(size=800)
    with (
        ignoring(stm.SparseDataWarning),
        warns(stm.OverlapWarning, ["exposed", "after"], share=pytest.approx(1)),
    ):
        result = point(data, "y ~ a | exposed + after", "m", **LINEAR)
    totals = result.compare("linear_sem", "doubly_robust").params.loc["total"]
    np.testing.assert_allclose(
        totals, smf.ols("y ~ exposed * after", data).fit().params.iloc[3], atol=0.1
    )


def test_the_summary_counts_levels_singletons_and_identifying_rows(data):
    sizes, mixed = data.groupby("firm").size(), data.groupby("firm").a.nunique() == 2
    text = prose(point(data, FORMULA, DAG))
    assert f"firm {len(sizes)} {(sizes == 1).sum()} {mixed.sum()} {sizes[mixed].sum()}" in text
    assert f"Identifying rows: {sizes[mixed].sum()}" in text


@pytest.mark.parametrize(
    ("formula", "reason"),
    [
        ("y ~ odd | 1 | firm", "'firm': no level of it has rows of both groups"),
        ("y ~ high | x", "'x': one group has it up to"),
        ("y ~ odd | skill + rest", "'skill', 'rest': it is a sum of their effects"),
        ("y ~ a | 1 | firm[x]", "A slope for each level"),
        ("y ~ a | 1 | firm | year", "Cannot read the formula"),
        ("y ~ a | 1 | senior", "'senior' is a covariate"),
    ],
)
def test_what_is_not_identified_or_not_readable_is_refused(data, formula, reason):
    data = data.assign(odd=data.firm % 2, high=data.x > 0, rest=data.firm % 2 - data.skill)
    with pytest.raises(stm.MediationError, match=reason):
        point(data, formula, "senior")


def test_a_mediator_that_the_levels_determine_stays(data):
    with warns(stm.SpecificationWarning, ["u"]):
        result = point(data, "y ~ a | 1 | firm", "u; skill")
    assert result.counterfactuals.u.equals(data.u[data.a == 0])


def test_a_shift_of_less_than_one_step_is_not_rounded_away():
    rng, firm = np.random.default_rng(0), np.arange(30_000) // 3
    a, level = rng.integers(2, size=30_000), 20 + 4 * rng.normal(size=10_000)[firm]
    data = pd.DataFrame(
        {"a": a, "firm": firm, "k": np.rint(level + 0.3 * a + rng.normal(size=30_000))}
    )
    total = point(data.assign(y=data.k + rng.normal(size=30_000)), "y ~ a | 1 | firm", "k").params
    assert total["indirect"] == pytest.approx(0.3, abs=0.045)  # three standard errors


def test_other_methods_work_with_them_or_say_what_is_done(data):
    expected = point(data, FORMULA, DAG, outcome="ols").params[MAIN]
    for options in (
        {"transport": "quantreg"},
        {"transport": "gaussian"},
        {"outcome": LinearRegression()},
    ):
        # The standard errors are near 0.15.
        np.testing.assert_allclose(
            point(data, FORMULA, DAG, **options).params[MAIN], expected, atol=0.1
        )
    with warns(stm.SpecificationWarning, ["firm", "year"], match="'kernel'"):
        same(point(data, FORMULA, DAG, outcome="ols", transport="kernel").params[MAIN], expected)
    with pytest.raises(stm.MediationError, match="cannot condition on covariates or fixed"):
        point(data, "y ~ a | 1 | firm", DAG, transport="ot")


def test_baron_kenny_and_the_robust_comparison_have_the_dummy_regressions_errors(data):
    result = stm.Mediation(FORMULA, "skill", data).fit(n_boot=0, cluster=data.index)
    shared = data[data.duplicated("firm", keep=False)]  # as in fixest, a singleton is not counted
    full = smf.ols("y ~ a + skill + x + C(firm) + C(year)", shared).fit(cov_type="HC1")
    robust = result.compare("doubly_robust")
    same(robust.params.doubly_robust["direct"], full.params["a"], 1e-6)
    assert robust.bse.doubly_robust["direct"] == pytest.approx(full.bse["a"], rel=0.01)
    *_, last = point(data, "y ~ a | x | year", "skill").baron_kenny().steps.values()
    same(last.bse["skill"], smf.ols("y ~ a + skill + x + C(year)", data).fit().bse["skill"], 1e-7)


def test_a_cluster_left_out_of_a_resample_is_no_rare_level():
    data = panels.firms(1000, 0).data.assign(g=np.arange(1000) % 40, a=np.arange(1000) // 40 % 2)
    result = stm.Mediation("y ~ a | C(g)", "skill", data).fit(n_boot=99, cluster="g", rng=0)
    assert "rare level" not in prose(result)


def _shapes(u, e, rank):
    return {
        "zeros": lambda a: (rank < special.expit(0.5 * a + u - 0.5)) * np.exp(1 + (u + e) / 2),
        "censored": lambda a: np.maximum(0, a + 1.5 * u + e),
        "take-up": lambda a: a * (rank < special.expit(u - 0.5)) * np.exp(0.5 + 0.3 * u + e / 2),
        "scale": lambda a: np.clip(np.round(3.6 + 0.5 * a + u + 0.8 * e), 1, 5),
    }


@pytest.mark.parametrize("shape", ["zeros", "censored", "take-up", "scale"])
def test_point_masses_move_by_the_true_shift_in_levels_of_three_rows(shape):
    rng, n = np.random.default_rng(0), 30_000
    u = rng.normal(size=n // 3).repeat(3)
    a, m = 1 * (rng.random(n) < special.expit(u)), _shapes(u, rng.normal(size=n), rng.random(n))
    data = pd.DataFrame({"unit": np.arange(n) // 3, "a": a, "m": m[shape](a), "y": m[shape](a) + u})
    result = point(data, "y ~ a | 1 | unit", "m", reference="treated", outcome="ols")
    shift = (m[shape](1) - m[shape](0))[a == 0].mean()
    assert result.params["indirect"] == pytest.approx(shift, abs=0.08)


def test_a_transport_that_misses_the_shift_within_levels_is_warned_of():
    rng, n = np.random.default_rng(0), 6000
    u, x = rng.normal(size=n // 6).repeat(6), rng.normal(size=n)
    a = 1 * (rng.random(n) < special.expit(u + x**2 - 1))
    data = pd.DataFrame({"unit": np.arange(n) // 6, "a": a, "x": x})
    data["y"] = (m := x**2 + u + rng.normal(size=n)) + rng.normal(size=n)
    # The groups hardly overlap, so even the default is a little off. The truth is zero.
    assert abs(point(data.assign(m=m), "y ~ a | x | unit", "m").params["indirect"]) < 0.15
    with warns(stm.TransportWarning, ["m"]) as caught:
        point(data.assign(m=m), "y ~ a | x | unit", "m", transport="shift")
    assert abs(caught[0].estimate - caught[0].corrected) > 10 * caught[0].std_err


@pytest.mark.filterwarnings("ignore::stmediation.SpecificationWarning")
def test_trends_within_levels_are_shared_as_the_levels_are():
    data = panels.two_way(400, 0).data
    result = point(data, "y ~ a | C(unit):year | unit + year", "m", **LINEAR)
    matrix = np.column_stack([data.a, patsy.dmatrix("C(unit) * year + C(year)", data)])
    m, total = np.linalg.lstsq(matrix, data[["m", "y"]], rcond=1e-10)[0][0]
    same(result.counterfactuals.m - data.m[data.a == 0], m, 1e-6)
    same(result.compare("linear_sem").params.linear_sem["total"], total, 1e-6)
    same(next(iter(result.baron_kenny().steps.values())).params["a[T.1]"], total, 1e-6)


def test_the_doubly_robust_estimator_refuses_mediators_that_give_the_treatment_away(data):
    with ignoring(stm.OverlapWarning):
        result = point(data.assign(skill=data.skill + 30 * data.a), FORMULA, "skill", **LINEAR)
    with pytest.raises(stm.MediationError, match="leave only"):
        result.compare("doubly_robust")


def test_the_diagnostics_look_within_the_levels():
    data = panels.firms(6000, 0).data
    checks = point(data, "y ~ a | x | firm", DAG).diagnostics()
    assert (checks.balance.after < checks.balance.before / 2).all()
    assert point(data, "y ~ a | x | firm", "skill; senior").diagnostics().dag.flagged.all()


def test_effects_that_differ_between_levels_are_averaged_over_the_population():
    """A within regression would give about 1.9, since it favours the sites with half treated."""
    rng = np.random.default_rng(0)
    site = rng.integers(8, size=4000)
    a = 1 * (rng.random(4000) < np.where(site % 2, 0.5, 0.1))
    effect = 0.5 + 2 * (site % 2)
    m = rng.normal(size=8)[site] + a * effect + rng.normal(size=4000)
    data = pd.DataFrame({"a": a, "site": site, "m": m, "y": m + rng.normal(size=4000)})

    with ignoring(stm.OverlapWarning):
        found = point(data, "y ~ a | 1 | site", "m").params["indirect"]
    assert abs(found - effect[a == 0].mean()) < 0.2  # three standard errors


@pytest.mark.parametrize("population", ["control", "treated"])
def test_two_covariates_of_which_the_treatment_is_the_product_give_the_textbook_model(population):
    """A difference in differences. Least squares gives the total and its error."""
    rng = np.random.default_rng(0)
    exposed, after = rng.integers(2, size=(2, 3000))
    a = exposed * after
    m = 0.5 * a + exposed - after + rng.normal(size=3000)
    y = m + 0.3 * a + exposed + after + rng.normal(size=3000)
    data = pd.DataFrame({"a": a, "exposed": exposed, "after": after, "m": m, "y": y})
    textbook = smf.ols("y ~ a + exposed + after", data).fit()

    # No treated row is unexposed, or before.
    with ignoring(stm.OverlapWarning, stm.SparseDataWarning, stm.TransportWarning):
        model = stm.Mediation("y ~ a | exposed + after", "m", data, population=population)
        result = model.fit(n_boot=40, rng=0)
    assert abs(result.params["total"] - textbook.params["a"]) < textbook.bse["a"] / 2
    assert 0.67 < result.bse["total"] / textbook.bse["a"] < 1.5  # 40 draws err by 11%


@pytest.mark.filterwarnings("ignore::stmediation.MediationWarning")
def test_the_transport_is_not_checked_against_rows_that_cannot_exist():
    """In a difference in differences no treated row has a control's covariates."""
    rng = np.random.default_rng(0)
    exposed, after = rng.integers(2, size=(2, 3000))
    m = exposed - after + rng.normal(size=3000)
    y = m + 0.3 * m * exposed + rng.normal(size=3000)
    data = pd.DataFrame({"a": exposed * after, "exposed": exposed, "after": after, "m": m, "y": y})

    result = stm.Mediation("y ~ a | exposed + after", "m", data).fit(n_boot=0)

    assert (result.diagnostics().misfit.transport == 0).all()
