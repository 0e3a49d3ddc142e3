"""Replicate weights, lonely strata and clusters, against R's survey 4.5 and formulas by hand.

With one shifted mediator and least squares, the total effect is the difference in the groups'
weighted means. R's values are `SE(withReplicates(design, that difference))` and `degf(design)` on
the frame of `survey`, which needs no random numbers. They are given to ten digits.
"""

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, stats

import stmediation as stm
from tests.helpers import MAIN, prose, same, warns

ROW = np.arange(360)
PSU = ROW // 20
STRATUM = np.array([0, 0, 1, 1, 1, 2, 2, 3, 3, 3, 3, 4, 4, 5, 5, 5, 6, 6])  # of each cluster
SIZE = np.bincount(STRATUM)[STRATUM]
RSCALES = (SIZE - 1) / SIZE

JK1 = [(k != PSU) * 18 / 17 for k in range(18)]
JK2 = [np.where(k == PSU // 2, 2 * (PSU % 2), 1) for k in range(9)]
JKN = [np.where(STRATUM[PSU] == STRATUM[k], (k != PSU) / RSCALES[k], 1) for k in range(18)]


def half_samples(rho):
    return 1 + (1 - rho) * linalg.hadamard(16)[:, 1 + PSU // 2] * (1 - 2 * (PSU % 2))


def survey(factors=(), stem="rep"):
    a, w = ROW % 2, 1 + ROW % 7 / 4
    y = np.sin(ROW**2) + a * (1 + np.cos(3 * PSU) / 2)
    columns = {
        "a": a,
        "m": stats.norm.ppf((ROW // 2 * 77 % 180 + 0.5) / 180) + a / 5,
        "y": y,
        "w": w,
        "psu": PSU,
    }
    return pd.DataFrame(columns | {f"{stem}{k}": w * f for k, f in enumerate(factors, 1)})


def model(data, formula="y ~ a", dag="m", weights="w"):
    return stm.Mediation(formula, dag, data, weights=weights, outcome="ols", transport="shift")


def replicated(data, method, columns="rep*", **options):
    return model(data).fit(replicates=stm.ReplicateWeights(columns, method, **options))


def assert_design(result, error, df, tolerance=1e-8):
    total = result.summary_frame().loc["total"]
    assert total.std_err == pytest.approx(error, rel=tolerance)
    same(total.upper - total.estimate, stats.t.ppf(0.975, df) * total.std_err)


@pytest.mark.parametrize(
    ("factors", "method", "options", "error", "df"),
    [
        (JKN, "jkn", {}, 0.1415514632, 11),  # R is given the rscales that we read from the weights
        (JKN, "jkn", {"rscales": RSCALES, "mse": True}, 0.1415514738, 11),
        (JKN, "jkn", {"rscales": RSCALES, "scale": 0.8}, 0.1266074776, 11),
        (JKN, "jkn", {"rscales": [0, 0, *RSCALES[2:]]}, 0.1335979701, 11),
        (JKN, "other", {"rscales": RSCALES, "scale": 0.3, "df": 5}, 0.07753092946, 5),
        (JKN, "jk1", {"rscales": RSCALES}, 0.1375632955, 11),
        (JKN, "bootstrap", {"scale": 0.1}, 0.05892921518, 11),
        (JK2, "jk2", {}, 0.1173102478, 8),
        (JK2, "jk2", {"mse": True}, 0.1398806938, 8),
        (JK1, "jk1", {}, 0.1232846264, 17),
        (JK1, "jk1", {"scale": 0.9}, 0.1203488571, 17),
    ],
)
def test_errors_and_degrees_of_freedom_are_r_surveys(factors, method, options, error, df):
    assert_design(replicated(survey(factors), method, **options), error, df)


def test_a_subpopulations_jackknife_has_the_whole_designs_multipliers():
    data = survey(JKN).assign(w=lambda d: d.w.mask(d.psu.isin([1, 7]), 0))
    same(replicated(data, "jkn").bse, replicated(data, "jkn", rscales=RSCALES).bse)


@pytest.mark.parametrize(
    ("factors", "method", "options", "advice"),
    [
        (JKN, "jk1", {}, "method='jkn'"),
        (JKN, "jk2", {}, "method='jkn'"),
        (half_samples(0.1), "brr", {}, "method='fay' with rho=0.1"),
        (half_samples(0.3), "fay", {"rho": 0.5}, "method='fay' with rho=0.3"),
        (half_samples(0), "fay", {"rho": 0.2}, "method='brr'"),
        (half_samples(0), "sdr", {}, "method='brr'"),
    ],
)
def test_weights_of_another_method_are_refused(factors, method, options, advice):
    with pytest.raises(stm.MediationError, match=advice):
        replicated(survey(factors), method, **options)


def test_a_method_that_is_off_by_under_five_percent_is_only_warned_of():
    with warns(stm.DesignWarning, match="method='jk1'"):
        result = replicated(survey(JK1), "jk2")
    assert "method='jk1'" in prose(result)


@pytest.mark.parametrize("extra", ["rep", "rep0", "rep_flag"])
def test_a_flag_or_the_main_weight_is_no_replicate(extra):
    data = survey(half_samples(0))
    expected = replicated(data, "brr").bse
    data[extra] = 1 if extra == "rep_flag" else data.w

    result = replicated(data, "brr")

    same(result.bse, expected)
    assert f"{extra!r} is not taken as a replicate" in prose(result)
    with pytest.raises(stm.MediationError, match=f"{extra!r} is listed"):
        replicated(data, "brr", list(data.filter(like="rep")))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda d: replicated(d.assign(repp1=d.w, repp2=d.w), "jkn"), "several series"),
        (lambda d: replicated(d, "jkn", rscales=[1, 1]), "2 values, and there are 18"),
        (lambda d: replicated(d, "jkn", rscales=-1), "rscales must be"),
        (lambda d: replicated(d, "jkn", scale=0.5), "pass those too"),
        (lambda d: replicated(d, "other"), "Pass scale= or rscales="),
        (lambda d: replicated(d, "jk1", df=0), "df must be"),
        (lambda d: replicated(d.assign(rep1=d.rep1 * (1 + d.m / 5)), "jkn"), "needs rscales="),
        (lambda d: model(d).fit(lonely_psu="adjust"), "Pass strata="),
        (lambda d: model(d).fit(cluster="psu", strata="psu", lonely_psu="adjust"), "Every stratum"),
    ],
)
def test_designs_that_are_not_fully_given_are_refused(call, message):
    with pytest.raises(stm.MediationError, match=message):
        call(survey(JKN))


@pytest.mark.parametrize(
    ("choice", "error"),
    [
        ("certainty", 0.1408823),
        ("remove", 0.1408823),
        ("adjust", 0.1424593),
        ("average", 0.1626769),
    ],
)
def test_lonely_strata_have_r_surveys_errors(choice, error):
    """R's are linearised, by svyglm under survey.lonely.psu. Here a jackknife is within 0.2%."""
    data = survey().assign(stratum=np.append(STRATUM[:-1], 7)[PSU])
    design = {"cluster": "psu", "strata": "stratum", "lonely_psu": choice}

    jackknife = model(data).fit(bootstrap="jackknife", **design)
    linearised = model(data).fit(n_boot=0, rng=0, **design).outcome_models[0].bse

    assert_design(jackknife, error, 10, tolerance=0.002)
    assert "only one sampling unit in 2 of the strata" in prose(jackknife)
    # The bootstrap's 3,000 sums have a relative error of 1.3%.
    assert list(linearised) == pytest.approx(list(jackknife.outcome_models[0].bse), rel=0.04)


def panel(firms=40, years=6):
    rng = np.random.default_rng(0)
    firm, year = np.divmod(np.arange(firms * years), years)
    a = rng.integers(2, size=len(firm))
    m, k, noise = rng.normal(size=(3, len(firm)))
    y = m + k + a * 3 * rng.normal(size=firms)[firm] + noise
    return pd.DataFrame({"a": a, "m": m, "k": k, "y": y, "firm": firm, "year": year, "w": 1})


def test_the_two_way_covariance_is_one_that_adds_up():
    result = model(panel(), dag="m; k").fit(n_boot=18, cluster="firm + year", rng=0)
    covariance = result.cov_params()

    same(covariance.total, covariance.indirect + covariance.direct)
    same(covariance.indirect, covariance["indirect[m]"] + covariance["indirect[k]"])
    same(np.diag(covariance), result.bse**2)
    assert np.linalg.eigvalsh(covariance).min() > -1e-9
    difference = np.array([1, -1, 0])
    variance = difference @ covariance.loc[MAIN, MAIN] @ difference
    same(result.t_test("indirect = direct").sd ** 2, variance)


@pytest.mark.parametrize("written", ["state^year", "`state` ^ C(year)", ["state:year"]])
def test_a_combination_of_columns_is_their_cells(written):
    data = panel().assign(state=lambda d: d.firm % 8, cell=lambda d: d.state * 6 + d.year)
    data.loc[3, ["state", "cell"]] = np.nan
    combined, cells = (model(data).fit(n_boot=4, cluster=c, rng=0) for c in (written, "cell"))
    same(combined.draws, cells.draws)


def test_a_variants_fixed_effect_is_resampled_as_it_would_be_on_its_own():
    formula = "y ~ a | 1 | firm"
    by_firm = model(panel()).fit(n_boot=8, cluster="firm", rng=0)
    alone = model(panel(), formula).fit(n_boot=8, rng=0)

    comparison = model(panel()).fit(n_boot=8, rng=0).compare(within={"formula": formula})

    same(comparison.draws["within"], alone.draws)
    same(comparison.draws["transport"], by_firm.draws)
    assert comparison.to_list()[0].facts["Clustered by"] == "firm"


@pytest.mark.parametrize("cluster", [None, "firm"])
def test_strata_may_not_cut_a_fixed_effects_levels(cluster):
    with pytest.raises(stm.MediationError, match="several strata of 'year'"):
        model(panel(), "y ~ a | 1 | firm").fit(strata="year", cluster=cluster)


def test_strata_of_rows_cannot_serve_a_variant_that_needs_clusters():
    result = model(panel()).fit(n_boot=2, strata="year")
    with pytest.raises(stm.MediationError, match="Pass cluster="):
        result.compare(within={"formula": "y ~ a | 1 | firm"})


def test_an_effects_tests_across_quantiles_use_the_designs_errors():
    quantiles = replicated(survey(half_samples(0.5)), "fay", rho=0.5).distribution(0.2, 0.5, 0.8)
    same(quantiles.tests.zero_t["total"], quantiles.tvalues.loc["total"].abs().max())


def test_too_many_statistics_or_draws_are_refused_before_any_is_run():
    result = model(survey()).fit(n_boot=0)
    with pytest.raises(stm.MediationError, match="limit is 2,000"):
        result.distribution(np.arange(1, 10_000) / 10_000)
    with pytest.raises(stm.MediationError, match="limit on their product"):
        result.distribution(np.arange(1, 100) / 100, n_boot=10**6)


def test_an_effect_that_is_constant_by_construction_is_not_found_to_vary():
    """A shifted mediator in a linear model moves every quantile alike, up to rounding errors."""
    unbounded = np.random.default_rng(0).normal(size=len(ROW))
    result = replicated(survey(half_samples(0.5)).assign(y=unbounded), "fay", rho=0.5)
    tests = result.distribution(0.2, 0.5, 0.8).tests
    same(tests.loc["indirect", ["constant_t", "constant_pvalue"]], [0, 1])


def test_a_firm_level_mediator_survives_resamples_of_the_years():
    data = panel().assign(size=lambda d: np.sin(d.firm))
    result = model(data, dag="m; size").fit(n_boot=9, cluster=["firm", "year"], rng=0)
    assert len(result.draws) == 9
