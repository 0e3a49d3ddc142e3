"""Staggered adoption. Expected values are least-squares imputation by statsmodels, or the truth."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import stmediation as stm
from benchmarks.staggered import FORMULA, panel
from tests.helpers import MAIN, point, prose, same, warns

LINEAR = {"outcome": "ols", "transport": "shift"}
WITH_X = "y ~ staggered(post) | x | unit + period"


@pytest.fixture(scope="module")
def data():
    data, rng = panel("unbalanced", 120, 0), np.random.default_rng(1)
    first = data.period.where(data.post).groupby(data.unit).transform("min")
    noise = rng.normal(size=(3, len(data)))
    return data.assign(
        x=noise[0],
        second=0.5 * data.m + 0.3 * data.post + noise[1],
        b=1 * (0.3 * data.m + data.post + noise[2] > 0.5),
        w=rng.uniform(0.5, 2, len(data)),
        half=data.unit % 2,
        since=data.period - first,
    )


@pytest.fixture(scope="module")
def result(data):
    return stm.Mediation(FORMULA, "m; b ~ m", data).fit(n_boot=99, rng=0)


def imputed(data, column, terms="x"):
    """Each row's residual from the two-way regression on the untreated rows, and that fit."""
    untreated = data[~data.post]
    fit = smf.wls(f"{column} ~ {terms} + C(unit) + C(period)", untreated, weights=untreated.w).fit()
    return data[column] - fit.predict(data), fit


def means(values, data, by):
    return (values * data.w).groupby(by).sum() / data.w.groupby(by).sum()


def test_linear_effects_are_those_of_least_squares_imputation(data):
    result = point(data, WITH_X, "second ~ m", weights="w", **LINEAR)
    slopes = imputed(data, "y", "x + m + second")[1].params
    rows = {"total": imputed(data, "y")[0]}
    for name in ("m", "second"):
        rows[f"indirect[{name}]"] = slopes[name] * imputed(data, name)[0]

    by_period, by_since = result.event_study().params, result.by("since").params
    treated = data[data.post]
    for label, values in rows.items():
        same(result.params[label], np.average(values[data.post], weights=treated.w), 1e-7)
        same(by_period.loc[label], means(values, data, data.since), 1e-7)
        same(by_since.loc[label], means(values[data.post], treated, treated.since), 1e-7)
    same(result.unit_effects.total, rows["total"][data.post], 1e-7)


def test_linear_paths_are_products_of_the_untreated_slopes(data):
    paths = point(data, WITH_X, "second ~ m", weights="w", **LINEAR).paths().params
    on_m = np.average(imputed(data, "m")[0][data.post], weights=data.w[data.post])
    on_second = imputed(data, "second", "x + m")[1].params.m
    on_y = imputed(data, "y", "x + m + second")[1].params.second
    same(paths["post -> m -> second -> y"], on_m * on_second * on_y, 1e-7)


def test_a_binary_mediator_is_imputed_by_the_logit_with_cohort_and_period_effects():
    data = panel("binary", 1500, 0)
    data["cohort"] = data.period.where(data.post).groupby(data.unit).transform("min").fillna(0)
    logit = smf.logit("m ~ C(cohort) + C(period)", data[~data.post]).fit(disp=0)
    untreated = point(data, FORMULA, "m").counterfactuals.m
    assert untreated.mean() == pytest.approx(logit.predict(data[data.post]).mean(), abs=0.002)


@pytest.mark.parametrize(
    "problem", ["curved", "spreading", "counts", "unbalanced", "binary_outcome"]
)
def test_effects_that_grow_are_the_true_ones(problem):
    data = panel(problem, 3000, 2)
    errors = 0.016 if problem == "binary_outcome" else 0.06  # the largest, from the benchmark
    same_rows = data.loc[data.post, MAIN].mean()
    np.testing.assert_allclose(point(data, FORMULA, "m").params[MAIN], same_rows, atol=3 * errors)


def test_a_subgroups_own_level_is_not_taken_for_an_effect_on_a_binary_outcome():
    data, rng = panel("growing", 2000, 12), np.random.default_rng(0)
    data["half"] = data.unit % 2
    data["y"] = 2 * data.half - 1 + 0.2 * data.period + rng.logistic(size=len(data)) > 0
    direct = point(data, FORMULA, "m").by("half").params.loc["direct"]
    assert direct.abs().max() < 0.07  # three errors; the halves' levels differ by 0.43


def test_a_treatment_that_spreads_a_mediator_is_undone():
    data = panel("spreading", 3000, 3)
    untreated = panel("growing", 3000, 3).eval("m - indirect / 0.8")[data.post]
    assert data.m[data.post].std() > 1.2 * untreated.std()
    assert point(data, FORMULA, "m").counterfactuals.m.std() == pytest.approx(untreated.std(), 0.06)


def test_whole_numbers_stay_whole_and_a_small_effect_on_them_is_kept():
    data = panel("growing", 1000, 4)
    data["m"] = np.rint(3 * (data.m - data.indirect / 0.8) + 0.3 * data.post).astype(int)
    moved = {
        name: point(data, FORMULA, "m", transport=name).counterfactuals.m
        for name in ("auto", "shift")
    }
    assert moved["auto"].dtype == int
    assert moved["auto"].mean() == pytest.approx(moved["shift"].mean(), abs=0.03)


def test_repeated_cross_sections_with_labels_and_one_date_are_the_true_ones():
    rng, n = np.random.default_rng(5), 12_000
    state, year = rng.integers(12, size=n), rng.integers(4, size=n)
    post = (state < 5) & (year >= 2)
    taste = rng.gumbel(size=(n, 3)) + np.outer(0.1 * state + 0.2 * year, [0, 1, -1])
    job, untreated = (
        (taste + np.outer(each, [0, 0, 1.5])).argmax(axis=1) for each in (post, 0 * post)
    )
    y = job + 0.5 * post + 0.3 * state + year + rng.normal(size=n)
    data = {"state": state, "year": year, "job": np.array(list("abc"))[job], "y": y}
    formula = "y ~ staggered((state < 5) & (year >= 2)) | 1 | state + year"
    found = point(data, formula, "job").params[["indirect", "direct"]]
    np.testing.assert_allclose(found, [(job - untreated)[post].mean(), 0.5], atol=0.11)  # 3 errors


def test_the_order_of_the_rows_and_the_names_of_the_units_do_not_matter(data):
    messy = data.sample(frac=1, random_state=0).assign(
        unit=lambda d: "u" + (500 - d.unit).astype(str)
    )
    same(point(messy, FORMULA, "m").params, point(data, FORMULA, "m").params, 1e-6)


def test_rows_that_cannot_be_imputed_are_dropped_and_counted():
    data = panel("growing", 200, 6)
    data = data[data.groupby("unit").post.transform("any")]  # none is untreated from period 4
    data = data.assign(post=data.post | (data.unit < 10))
    always = data.unit[data.unit < 10].nunique()
    usable = data[(data.unit >= 10) & (data.period < 4)]
    late = len(data) - len(usable) - 6 * always
    said = f"{6 * always} in {always} always-treated units of unit, {late} in 2 periods"
    with warns(stm.DroppedRowsWarning, ["post"], rows=6 * always + late):
        result = point(data, FORMULA, "m", **LINEAR)
    assert said in prose(result.summary())
    same(result.params, point(usable, FORMULA, "m", **LINEAR).params)


def test_a_row_with_no_outcome_still_dates_its_units_adoption():
    data = panel("growing", 200, 7)
    first_treated = data.post & ~data.groupby("unit").post.shift(fill_value=False)
    data.loc[first_treated & (data.unit < 30), "y"] = np.nan
    rows = point(data, FORMULA, "m").event_study().nobs
    assert rows[0] == (first_treated & (data.unit >= 30)).sum()


def test_a_treatment_that_switches_off_is_refused_with_the_unit():
    data = panel("growing", 50, 8)
    unit = data.unit[data.post & (data.period == 3)].iloc[0]
    data.loc[(data.unit == unit) & (data.period == 5), "post"] = False
    with pytest.raises(stm.MediationError, match=f"off: unit = {unit} .* untreated at period = 5"):
        point(data, FORMULA, "m")


def test_a_group_that_adopts_in_part_keeps_its_other_rows_as_controls(data):
    groups = data.assign(unit=data.unit // 30)
    result = point(groups, WITH_X, "m", weights="w", **LINEAR)
    residuals = imputed(groups, "y")[0][data.post]
    same(result.params["total"], np.average(residuals, weights=data.w[data.post]), 1e-7)
    with pytest.raises(stm.MediationError, match="treated and untreated rows in one period"):
        result.event_study()


@pytest.mark.slow
def test_units_are_the_clusters_and_errors_are_near_the_clustered_ones(data):
    result = stm.Mediation(FORMULA, "m; b ~ m", data, **LINEAR).fit(rng=0)
    assert "Clustered by: unit" in prose(result.summary())
    # The direct effect is linear in y, so its clustered error follows from its weights on y.
    matrix = pd.get_dummies(data[["unit", "period"]].astype(str)).assign(m=data.m, b=data.b)
    before, after = (matrix[rows].to_numpy(dtype=float) for rows in (~data.post, data.post))
    weights = pd.Series(1 / len(after), data.index)
    weights[~data.post] = -after.mean(axis=0) @ np.linalg.pinv(before)
    coef = np.linalg.lstsq(before, data.y[~data.post], rcond=None)[0]
    residuals = data.y - matrix.to_numpy(dtype=float) @ coef
    residuals[data.post] -= residuals[data.post].mean()
    error = np.sqrt(((weights * residuals).groupby(data.unit).sum() ** 2).sum())
    assert result.bse["direct"] == pytest.approx(error, rel=0.1)  # 1,000 draws err by 2%


def test_the_periods_average_to_the_effects_and_the_plot_shows_them(result):
    study = result.event_study()
    after = study.nobs.loc[0:]
    same(study.params.loc["direct", 0:] @ after / after.sum(), result.params["direct"])
    assert "Joint test of the placebos" in prose(study.summary())
    lines = {line.get_label(): line for line in study.plot().axes[0].lines}
    for label in MAIN:
        same(lines[label].get_ydata(), study.params.loc[label, 0:])


@pytest.mark.filterwarnings("ignore::stmediation.OverlapWarning")
@pytest.mark.parametrize("column", ["m", "y"])
def test_the_placebos_find_a_trend_in_the_mediator_or_the_outcome(column):
    data = panel("growing", 300, 9)
    trend = 0.3 * data.period * data.groupby("unit").post.transform("any")
    data = data.assign(
        y=data.y + (0.8 if column == "m" else 1) * trend, m=data.m + (column == "m") * trend
    )
    result = stm.Mediation(FORMULA, "m", data, **LINEAR).fit(n_boot=99, rng=0)
    assert result.event_study().pretrend.pvalue < 0.001


def test_a_rows_interval_for_its_direct_effect_allows_for_its_own_noise():
    data = panel("growing", 150, 10)
    ends = stm.Mediation(FORMULA, "m", data).fit(n_boot=99, rng=0).units().conf_int()["direct"]
    true = data.direct[data.post]
    assert 0.9 < ((ends.lower < true) & (true < ends.upper)).mean() < 0.99  # of 290 rows


def test_a_resample_that_loses_a_periods_untreated_rows_is_still_imputed():
    data = panel("growing", 100, 11).assign(y=lambda d: d.y + 100 * d.period**2)
    adopts = data.groupby("unit").post.transform("any")
    data = data[adopts | (data.unit == data.unit[~adopts].iloc[0])]  # one unit is never treated
    draws = stm.Mediation(FORMULA, "m", data, **LINEAR).fit(n_boot=40, rng=0).draws
    assert len(draws) == 40 and draws.total.abs().max() < 5


def test_the_default_comparison_is_the_linear_imputation(data, result):
    comparison = result.combine({"both": ["m", "b"]}).compare(n_boot=0)
    same(comparison.params.linear[MAIN], point(data, FORMULA, "m; b ~ m", **LINEAR).params[MAIN])


@pytest.mark.parametrize(
    "options",
    [
        {"population": "control"},
        {"reference": "treated"},
        {"trim": 0.1},
        {"slopes": "shared"},
        {"outcome": "forest"},
        {"transport": "kernel"},
    ],
    ids=str,
)
def test_options_that_have_no_meaning_are_refused(data, options):
    with pytest.raises(stm.MediationError, match="does not go with staggered"):
        stm.Mediation(FORMULA, "m", data, **options)


@pytest.mark.parametrize(
    "call",
    [
        "distribution()",
        "intervene({'m': 0})",
        "paths('post -> y')",
        "sensitivity()",
        "baron_kenny()",
        "diagnostics()",
        "project('x')",
        "transform(data)",
        "compare('oaxaca')",
        "contrast(False, True)",
        "plot('overlap')",
    ],
)
def test_methods_that_have_no_meaning_are_refused(data, result, call):
    with pytest.raises(stm.MediationError, match="does not go with staggered"):
        eval(f"result.{call}", {"result": result, "data": data})


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ staggered(post) | unit + period", "After the second bar come the unit"),
        ("y ~ staggered(I(unit % 3)) | 1 | unit + period", "dates of adoption"),
        ("y ~ staggered(period > 2) | 1 | unit + period", "No treated row can be imputed"),
        ("y ~ post", "needs a treatment that units adopt"),
    ],
)
def test_a_formula_that_gives_no_adoption_is_refused(data, formula, message):
    with pytest.raises(stm.MediationError, match=message):
        stm.Mediation(formula, "m", data).fit(n_boot=0).event_study()


@pytest.mark.parametrize(
    ("weights", "total", "indirect"),
    [("popwt", 0.0751416, -0.0001706), (None, 0.0668998, -0.0000867)],
)
def test_castle_laws_give_the_totals_of_did2s(weights, total, indirect):
    data = pytest.importorskip("causaldata").castle.load_pandas().data
    formula = "l_homicide ~ staggered(post) | 1 | sid + year"
    params = point(data, formula, "l_police", weights=weights, **LINEAR).params
    same(params[["total", "indirect"]], [total, indirect], 6e-8)
