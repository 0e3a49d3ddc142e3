"""The classical decompositions, against lavaan, R mediation, statsmodels and known truth."""

import numpy as np
import pytest
import statsmodels.formula.api as smf
from statsmodels.stats.oaxaca import OaxacaBlinder

import stmediation as stm
from benchmarks import problems
from tests.helpers import MAIN, ignoring, point, prose, same, slow_but

FRAMING = "treat | age + educ + gender + income"


def test_compas_matches_lavaan_and_statsmodels(compas_result):
    params = compas_result.compare("linear_sem", "oaxaca", "doubly_robust", n_boot=0).params
    np.testing.assert_allclose(params.linear_sem[:2], [-0.0865889, 0.0001899], atol=1e-6)
    np.testing.assert_allclose(params.oaxaca[:2], [-0.0913805, 0.0049815], atol=1e-6)
    assert abs(params.doubly_robust["indirect"] + 0.092) < 0.006


def test_compas_paths_match_lavaan(compas_result):
    classical = compas_result.baron_kenny()
    lavaan = {
        "race -> age -> recid": -0.0424201,
        "race -> age -> priors -> recid": 0.0095242,
        "race -> age -> charge -> recid": -0.0005845,
        "race -> priors -> recid": -0.0508361,
        "race -> charge -> recid": -0.0022725,
    }
    assert classical.paths.estimate.to_dict() == pytest.approx(lavaan, abs=1e-6)
    assert classical.sobel.std_err["indirect"] == pytest.approx(0.0051598, rel=0.01)
    assert "linear probability model is used for charge, recid" in prose(classical)


def test_the_framing_acme_matches_r_mediation(framing):
    result = point(framing, f"immigr ~ {FRAMING}", "emo", outcome="ols", transport="shift")
    assert result.compare().params.linear_sem["indirect"] == pytest.approx(0.2330774, abs=1e-6)


@pytest.mark.slow
def test_framing_with_a_probit_is_in_line_with_r_mediation(framing):
    model = stm.Mediation(f"cong_mesg ~ {FRAMING}", "emo", framing, outcome="probit")
    frame = model.fit(rng=0).summary_frame()[["estimate", "lower", "upper"]]
    # R pools the groups, which moves the figures by under a standard error: 0.028 and 0.068.
    np.testing.assert_allclose(frame.loc["indirect"], [0.084, 0.035, 0.145], atol=0.028)
    np.testing.assert_allclose(frame.loc["total"], [0.097, -0.034, 0.234], atol=0.068)


@pytest.mark.parametrize(("population", "group"), [("control", 0), ("treated", 1)])
def test_oaxaca_matches_statsmodels(data, population, group):
    ours = point(data, dag="k ~ m", population=population).compare("oaxaca").params.oaxaca
    model = OaxacaBlinder(data.y.to_numpy(), data[["a", "m", "k"]].to_numpy(), 0, False, swap=False)
    # statsmodels takes the first group minus the second, and weights the first one's slopes.
    unexplained, explained, gap = model.two_fold(
        two_fold_type="self_submitted", submitted_weight=1 - group
    ).params
    same(ours[MAIN], [-explained, -unexplained, -gap])


def test_sobel_is_the_textbook_formula_on_the_steps(data):
    classical = point(data, "y ~ a | c", "m").baron_kenny()
    first, second = smf.ols("m ~ a + c", data).fit(), smf.ols("y ~ a + m + c", data).fit()
    assert list(classical.steps) == ["y ~ a + c", "m ~ a + c", "y ~ a + m + c"]
    same(classical.steps["y ~ a + m + c"].bse, second.bse)
    a, b = first.params["a"], second.params["m"]
    expected = a * b, np.hypot(a * second.bse["m"], b * first.bse["a"])
    same(classical.sobel.loc["indirect", ["estimate", "std_err"]], expected)


def test_a_block_of_indicators_has_one_row_whatever_its_base(data):
    first = point(data).baron_kenny().paths
    second = point(data.assign(g=data.g.replace("blue", "violet"))).baron_kenny().paths
    assert len(first) == 5
    same(first, second, 1e-7)


@pytest.mark.slow
def test_delta_method_errors_with_weights_and_clusters_agree_with_the_bootstrap():
    data = problems.clustered(1500, 0).data.assign(w=lambda d: 1 + d.index % 4)
    model = stm.Mediation("y ~ a", "m2 ~ m1", data, weights="w")
    result = model.fit(n_boot=0, cluster="school", rng=0)
    resampled = result.compare("linear_sem", "doubly_robust", n_boot=500).bse
    # A bootstrap error from 500 draws is itself uncertain by 3%.
    sobel = result.baron_kenny().sobel.std_err
    np.testing.assert_allclose(sobel, resampled.linear_sem[sobel.index], rtol=0.1)
    np.testing.assert_allclose(
        resampled.doubly_robust["total"], resampled.linear_sem["total"], rtol=0.1
    )


def test_weights_in_the_baselines_equal_repeated_rows(data):
    data["w"] = 1 + data.index % 3
    weighted = point(data, "y ~ a | c", weights="w").compare().params
    repeated = point(data.loc[data.index.repeat(data.w)], "y ~ a | c").compare().params
    same(weighted.iloc[:, 1:], repeated.iloc[:, 1:], 1e-8)


@pytest.mark.slow
def test_doubly_robust_covers_the_truth_where_a_linear_model_is_wrong():
    hits, linear = [], []
    for seed in range(60):
        rng = np.random.default_rng(seed)
        a, c = rng.integers(2, size=800), rng.normal(size=800)
        m = 0.6 * a + 0.5 * c + rng.normal(size=800)
        data = {"a": a, "c": c, "m": m, "y": m**2 + 0.5 * a + c + rng.normal(size=800)}
        with ignoring(stm.OutcomeModelWarning):
            result = point(data, "y ~ a | c", "m", transport="shift", outcome="ols")
        table = result.compare("doubly_robust")
        miss = table.params.loc[MAIN].sub([0.36, 0.5, 0.86], axis=0)  # E m^2 rises by 0.6^2
        hits.append(miss.doubly_robust.abs() < 1.96 * table.bse.doubly_robust[MAIN])
        linear.append(miss.transport["indirect"])
    # 60 samples at 95% give 52 hits or more with probability 0.997.
    assert np.sum(hits, axis=0).min() >= 52
    assert np.mean(linear) < -0.3


@pytest.mark.parametrize("population", slow_but(["all"], ["control", "treated", "all"]))
def test_doubly_robust_adjusts_for_confounding_in_each_population(population):
    case = problems.confounded(6000, 0)
    table = case.model(population=population).fit(n_boot=0).compare("doubly_robust")
    # The effects are the same for all units on average: 0.5 * (0.5 + 0.6), and 0.4.
    miss = table.params.doubly_robust[MAIN] - [0.55, 0.4, 0.95]
    assert (miss.abs() < 3 * table.bse.doubly_robust[MAIN]).all()
