"""Errors where clusters cut the absorbed levels, are few, or are crossed with a balanced design."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats

import stmediation as stm
from tests.helpers import same

LINEAR = {"outcome": "ols", "transport": "shift"}
FORMULA = "y ~ a | 1 | pair"
TRUE_ERROR = np.sqrt(4 / 600)  # of the total: a pair's difference has the variance 4


@pytest.fixture(scope="module")
def pairs():
    """Each pair has an effect of its own, and is split between two of 200 sites."""
    rng, (pair, a) = np.random.default_rng(0), np.divmod(np.arange(1200), 2)
    m = 0.5 * a + rng.normal(size=1200)
    y = m + a + rng.normal(size=600)[pair] + rng.normal(size=1200)
    site, year = rng.integers(200, size=1200), rng.integers(4, size=1200)
    return pd.DataFrame({"pair": pair, "a": a, "m": m, "y": y, "site": site, "year": year})


def fit(data, formula=FORMULA, n_boot=0, cluster=None, **options):
    model = stm.Mediation(formula, "m", data, **LINEAR | options)
    return model.fit(n_boot=n_boot, cluster=cluster, rng=0)


def last_step(result):
    return list(result.baron_kenny().steps.values())[-1]


def test_cut_levels_are_counted_as_their_dummies_would_be(pairs):
    """statsmodels counts every dummy, as Stata's areg does."""
    data = pairs.head(240).assign(site=lambda d: d.site % 40)
    errors = {"cov_type": "cluster", "cov_kwds": {"groups": data.site}}
    first, second = (smf.ols(f"{f} + C(pair)", data).fit(**errors) for f in ("m ~ a", "y ~ a + m"))
    result = fit(data, cluster="site", slopes="shared")
    same(last_step(result).bse[1:], second.bse[["a", "m"]], 1e-6)
    same(result.outcome_models[0].bse["m"], second.bse["m"], 1e-6)

    # Where the first slope of a product is zero, its error is the second slope times the first's.
    sobel = fit(data.assign(m=first.resid), cluster="site").baron_kenny().sobel
    same(sobel.std_err["indirect"], abs(second.params["m"]) * first.bse["a"], 1e-6)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("cluster", ["site", "block"])
@pytest.mark.parametrize("levels", ["pair", "pair + year"])
def test_clustered_errors_are_pyfixests(pairs, levels, cluster):
    """The blocks hold their pairs whole. Some rows are alone in their pair."""
    pyfixest = pytest.importorskip("pyfixest")
    data = pairs.assign(block=pairs.pair // 5).drop(range(0, 600, 4))
    theirs = pyfixest.feols(f"y ~ a + m | {levels}", data, vcov={"CRV1": cluster})
    same(last_step(fit(data, f"y ~ a | 1 | {levels}", cluster=cluster)).bse[1:], theirs.se(), 1e-6)


@pytest.mark.parametrize(
    "cluster", ["site", pytest.param(["site", "block"], marks=pytest.mark.slow)]
)
def test_analytic_errors_are_near_the_true_one(pairs, cluster):
    """Two hundred clusters give an error to about 5%. Uncounted, it is 29% too small."""
    result = fit(pairs.assign(block=pairs.index % 151), cluster=cluster)
    errors = [result.baron_kenny().steps["y ~ a | pair"].bse.iloc[1]]
    if cluster == "site":
        errors.append(result.compare("doubly_robust").bse.doubly_robust["total"])
    assert errors == pytest.approx([TRUE_ERROR] * len(errors), rel=0.15)


def test_the_bootstrap_of_clusters_that_cut_pairs_has_the_true_error(pairs):
    """With 400 draws it is known to about 6%. The plain bootstrap's is 38% too large."""
    result = fit(pairs, n_boot=400, cluster="site")
    assert result.bse.total == pytest.approx(TRUE_ERROR, rel=0.18)
    same(result.draws.indirect + result.draws.direct, result.draws.total)


def test_a_variant_that_adds_the_pairs_has_the_true_error_too(pairs):
    comparison = fit(pairs, "y ~ a", cluster="site").compare(
        within={"formula": FORMULA}, n_boot=300
    )
    assert comparison.bse.within["total"] == pytest.approx(TRUE_ERROR, rel=0.18)


def test_a_clusters_shock_keeps_more_of_the_bootstrap(pairs):
    shocks = 2 * pairs.a * np.random.default_rng(1).normal(size=200)[pairs.site]
    plain, shocked = (
        fit(each, cluster="site")._analysis.resampler.scheme.factors(0, 200).std()
        for each in (pairs, pairs.assign(y=pairs.y + shocks))
    )
    assert shocked > 1.05 * plain


def test_sensitivity_counts_the_absorbed_levels(pairs):
    """Cinelli and Hazlett's bias is se sqrt(df r r / (1 - r)), with the dummy regression's df."""
    data = pairs.head(240)
    dummies = smf.ols("y ~ a + C(pair)", data).fit()
    bounds = fit(data, cluster="site", slopes="shared").sensitivity(0.1, treatment_r2=0.1).bounds
    bias = dummies.bse["a"] * np.sqrt(dummies.df_resid * 0.1 * 0.1 / 0.9)
    same(bounds.upper["total"] - bounds.estimate["total"], bias, 1e-6)


def trial(clusters, treated):
    rng, site = np.random.default_rng(0), np.arange(20 * clusters) // 20
    m = rng.normal(size=clusters)[site] / 2 + rng.normal(size=len(site))
    y = m + rng.normal(size=len(site))
    return pd.DataFrame({"site": site, "a": 1 * (site < treated), "m": m, "y": y})


def test_a_step_on_six_equal_clusters_has_students_exact_interval():
    data = trial(6, 3)
    means = data.groupby("site").mean()
    exact = stats.ttest_ind(means.y[means.a == 1], means.y[means.a == 0])
    step = fit(data, "y ~ a", cluster="site").baron_kenny().steps["y ~ a"]
    same(step.conf_int().iloc[1], exact.confidence_interval(), 1e-7)
    same(step.t_test("a[T.1] = 0").pvalue, exact.pvalue, 1e-7)


@pytest.mark.parametrize("clusters", [25, 100])
def test_two_treated_clusters_give_about_one_degree_of_freedom(clusters):
    """Their mean's variance rests on one difference. The mediator's slope rests on them all."""
    analysis = fit(trial(clusters, 2), "y ~ a", cluster="site").baron_kenny()
    last, sobel = analysis.steps["y ~ a + m"], analysis.sobel.loc["indirect"]
    critical = (last.conf_int()[1] - last.params) / last.bse
    assert critical["a[T.1]"] > stats.t.ppf(0.975, 2) and critical["m"] < 2.2
    assert (sobel.upper - sobel.estimate) / sobel.std_err > stats.t.ppf(0.975, 2)
    same(last.t_test("m = 1").conf_int()[0], last.conf_int().loc["m"])


def test_a_coefficient_of_one_cluster_has_no_error():
    data = trial(8, 0).assign(a=lambda d: d.index % 2)
    last = last_step(fit(data, "y ~ a | C(site)", cluster="site"))
    assert last.bse.filter(like="site").isna().all()
    same(last.t_test("m = 0").sd, last.bse["m"])


@pytest.mark.slow
@pytest.mark.parametrize("balanced_in", ["firm", "year", "both"])
def test_two_way_errors_leave_out_the_effects_that_a_balanced_treatment_cancels(balanced_in):
    """The total's variance is then 4 * 2 / rows. With those effects its error is 4 times larger."""
    rng, (firm, year) = np.random.default_rng(1), np.divmod(np.arange(900), 30)
    table = rng.permuted(np.tile(np.arange(30) % 2, (30, 1)), axis=1)
    a = {"firm": table.ravel(), "year": table.T.ravel(), "both": (firm + year) % 2}[balanced_in]
    effects = 8 * rng.normal(size=(2, 30))
    m = 0.5 * a + rng.normal(size=900)
    y = m + a + rng.normal(size=900)
    y += (balanced_in != "year") * effects[0, firm] + (balanced_in != "firm") * effects[1, year]
    data = pd.DataFrame({"firm": firm, "year": year, "a": a, "m": m, "y": y})
    result = fit(data, "y ~ a", n_boot=300, cluster=["firm", "year"])
    errors = result.bse.total, result.baron_kenny().steps["y ~ a"].bse.iloc[1]
    assert errors == pytest.approx([np.sqrt(8 / 900)] * 2, rel=0.45)  # three times their noise
