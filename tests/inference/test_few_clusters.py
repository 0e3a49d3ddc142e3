"""The default with few clusters, against exact t intervals on the clusters' means."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import stmediation as stm
from benchmarks import few_clusters
from tests.helpers import prose, same, warns

LINEAR = {"outcome": "ols", "transport": "shift"}  # their total is the gap in means


def trial(clusters, treated, size=20, seed=0):
    """The first clusters are treated."""
    return few_clusters.trial(np.random.default_rng(seed), [size] * clusters, range(treated)).data


def fit(data, formula="y ~ a", options=LINEAR, **sampling):
    sampling = {"cluster": "g", "n_boot": 199, "rng": 0, **sampling}
    return stm.Mediation(formula, "m", data, **options).fit(**sampling)


def t_test(data, treated=1):
    """Student's test on the clusters' means."""
    first, second = (data[data.a == a].groupby("g").y.mean() for a in (treated, 0))
    return stats.ttest_ind(first, second)


def satterthwaite(first, second):
    """The jackknife's degrees of freedom for two arms of equal clusters, from its chi-squares."""
    parts = [1 / (n - 1) for n in (first, second)]
    return sum(parts) ** 2 / sum(part**3 for part in parts)


def critical(row):
    return (row.upper - row.estimate) / row.std_err


@pytest.mark.parametrize("clusters", [6, 12, 30])
def test_equal_arms_get_the_exact_t_interval_on_the_clusters_means(clusters):
    data = trial(clusters, clusters // 2)
    result, exact = fit(data), t_test(data)

    same(result.conf_int().loc["total"], exact.confidence_interval(), 1e-6)
    same(result.pvalues["total"], exact.pvalue, 1e-6)
    same(result.tvalues["total"], exact.statistic, 1e-6)
    same(result.t_test("total = 0").pvalue, exact.pvalue, 1e-6)
    same(result.wald_test("total = 0").pvalue, exact.pvalue, 1e-6)
    assert f"adj. jackknife, t({clusters - 2})" in prose(result)


def test_a_treatment_within_clusters_gets_the_paired_t_interval():
    g, a = np.divmod(np.arange(8 * 30), 30)
    data = few_clusters.people(g, a % 2, np.random.default_rng(1))
    means = data.groupby(["g", "a"]).y.mean().unstack()

    exact = stats.ttest_rel(means[1], means[0]).confidence_interval()
    same(fit(data).conf_int().loc["total"], exact, 1e-6)


def test_matched_pairs_as_strata_get_no_more_than_the_designs_degrees_of_freedom():
    """Five strata of two have five, and a paired test of their means has four."""
    study = few_clusters.pairs(np.random.default_rng(2))
    result = fit(study.data, strata="s")
    assert "jackknife replicates of clusters of g within strata" in prose(result)
    assert 4 <= result.t_test("total = 0").df_denom <= 5


@pytest.mark.parametrize(("clusters", "tolerance"), [(50, 1e-6), (300, 0.02)])
def test_few_treated_among_many_set_the_degrees_of_freedom(clusters, tolerance):
    """Over 60 clusters are left out in sets, which the formula does not know of."""
    row = fit(trial(clusters, 4, size=5)).summary_frame().loc["total"]
    same(critical(row), stats.t.ppf(0.975, satterthwaite(4, clusters - 4)), tolerance)


def test_the_variance_is_unbiased_for_unequal_clusters_and_weights():
    """It is a quadratic form in the errors, so its mean is its sum over the unit vectors."""
    g = np.arange(6).repeat([2, 3, 9, 2, 4, 6])
    rng = np.random.default_rng(3)
    data = pd.DataFrame({"g": g, "a": 1 * (g < 3), "m": rng.normal(size=26), "w": 1 + g % 2})
    options = {**LINEAR, "weights": "w"}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", stm.MediationWarning)  # of so few rows
        fits = [fit(data.assign(y=data.m * 1e-9 + unit), options=options) for unit in np.eye(26)]

    true_variance = sum(each.params["total"] ** 2 for each in fits)
    same(sum(each.bse["total"] ** 2 for each in fits), true_variance, 1e-6)


@pytest.mark.parametrize(
    "formula", ["y ~ a | 1 | g + t", "y ~ staggered(a) | 1 | g + t"], ids=["two-way", "staggered"]
)
def test_a_panel_gets_the_t_law_of_a_test_on_the_units_changes(formula):
    data = few_clusters.panel(np.random.default_rng(4), 20, 10, staggered=False).data
    row = fit(data, formula).summary_frame().loc["total"]
    same(critical(row), stats.t.ppf(0.975, 18), 1e-3)  # the traces of left-out rows are 1e-4


def test_many_clusters_keep_the_bootstrap():
    result = fit(trial(40, 20, size=5))
    same(result.bse, result.draws.std())
    assert "few clusters" not in prose(result)


def test_a_named_method_stays_what_it_says():
    data = trial(8, 4)
    usual = fit(data)
    with warns(stm.DesignWarning, ["g"], clusters=8):
        named = fit(data, interval="percentile")

    same(usual.draws, named.draws)
    same(named.bse, named.draws.std())
    ends = np.quantile(named.draws.total, [0.05, 0.95], method="weibull")
    same(named.conf_int(0.1).loc["total"], ends)
    same(usual.conf_int(0.1, "percentile").loc["total"], ends)
    same(
        usual.combine({"all": ["m"]}).conf_int(0.1, "bc").loc["total"],
        named.conf_int(0.1, "bc").loc["total"],
    )
    same(critical(usual.summary_frame(method="jackknife").loc["total"]), stats.t.ppf(0.975, 7))
    assert "percentile intervals are likely too narrow" in prose(usual.summary(0.1, "percentile"))


def test_what_is_made_from_a_result_has_its_intervals():
    result = fit(trial(6, 3))
    ends = result.conf_int()

    same(result.paths().conf_int().iloc[0], ends.loc["indirect"])
    same(result.distribution("mean").conf_int().loc["mean", "total"], ends.loc["total"])
    comparison = pickle.loads(pickle.dumps(result.compare("oaxaca", "doubly_robust")))
    same(comparison.conf_int().loc["oaxaca", "total"], ends.loc["total"], 1e-6)
    for frame in (comparison.summary_frame(), result.project("x").summary_frame()):
        same(critical(frame.dropna()), stats.t.ppf(0.975, 4), 1e-6)
    same(comparison.draws["transport"], result.draws)


def test_pooling_starts_from_the_effects_own_degrees_of_freedom():
    """Barnard and Rubin (1999): with next to nothing missing they are d (d + 1) / (d + 3)."""
    data = trial(30, 3)
    fits = [fit(data.assign(y=data.y + 1e-4 * k * data.x)) for k in range(3)]
    d = satterthwaite(3, 27)
    same(stm.pool(fits).df["total"], d * (d + 1) / (d + 3), 1e-4)


def test_each_level_has_its_own_degrees_of_freedom_and_a_contrast_the_least():
    data = trial(27, 15)
    data["a"] = np.where(data.g < 3, 2, data.a)
    result = fit(data, options={**LINEAR, "control": 0})

    frame = result.summary_frame()
    same(critical(frame.loc["1: total"]), stats.t.ppf(0.975, 22), 1e-6)
    same(critical(frame.loc["2: total"]), stats.t.ppf(0.975, satterthwaite(3, 12)), 1e-6)
    same(result.t_test("1: total = 1: direct").df_denom, 22, 1e-6)
    same(result.t_test("1: total = 2: total").df_denom, satterthwaite(3, 12), 1e-6)


def test_a_subgroup_in_few_of_many_clusters_has_their_degrees_of_freedom():
    data = trial(50, 25, size=10)
    frame = fit(data).by(data.g % 25 < 5).summary_frame()
    same(critical(frame.loc[True, "total"]), stats.t.ppf(0.975, 8), 1e-6)
    same(critical(frame.loc[False, "total"]), stats.t.ppf(0.975, 38), 1e-6)


def test_a_period_with_one_treated_unit_has_no_interval():
    data = few_clusters.panel(np.random.default_rng(6), 12, 3, staggered=True).data
    study = fit(data, "y ~ staggered(a) | 1 | g + t", cluster=None).event_study()

    assert study.nobs[3] == 1
    assert study.conf_int().loc[3].isna().all().all()
    assert study.conf_int().loc[0].notna().all().all()
    assert "no error, test or interval if a single cluster" in prose(study)


def test_an_effect_that_one_cluster_identifies_has_no_interval():
    """Both groups have many clusters, but the fixed effects leave only one to compare them in."""
    data = trial(12, 6)
    data.loc[:9, "a"] = 0
    result = fit(data, "y ~ a | 1 | g")
    assert result.params.notna().all() and result.conf_int().isna().all().all()


def test_an_estimate_that_fails_without_some_cluster_has_no_interval():
    data = trial(8, 4)
    data["dose"] = data.x * (data.g % 4 == 0)
    with warns(stm.DesignWarning, ["g"], match="'dose'"):
        result = fit(data, "y ~ a | dose")
    assert result.bse.isna().all()


def test_a_quantile_on_a_heap_is_not_taken_for_exact():
    """No cluster alone moves either median off its heap, but a resample of them does."""
    data = trial(12, 6, seed=1).assign(y=lambda d: d.y.round())
    medians = fit(data).distribution(0.5)
    with warns(stm.DesignWarning, [], match="quantiles"):
        assert medians.summary_frame(method="jackknife").std_err["q50", "total"] < 1e-9

    row = medians.summary_frame().loc["q50", "total"]
    percentile = medians.summary_frame(method="percentile").loc["q50", "total"]
    margin = stats.t.ppf(0.975, 10) * percentile.std_err
    assert margin > 0
    same(row.lower, min(row.estimate - margin, percentile.lower), 1e-6)
    same(row.upper, max(row.estimate + margin, percentile.upper), 1e-6)
    for alpha in (0.1, 0.3, 0.6):
        frame = medians.summary_frame(alpha).dropna()
        assert ((frame.pvalue < alpha) == ((frame.lower > 0) | (frame.upper < 0))).all()


def test_two_way_clusters_have_the_degrees_of_freedom_of_few_treated():
    data = trial(40, 8).assign(year=lambda d: d.index % 20)
    row = fit(data, cluster=["g", "year"], n_boot=30).summary_frame().loc["total"]
    same(critical(row), stats.t.ppf(0.975, satterthwaite(8, 32)), 1e-6)
