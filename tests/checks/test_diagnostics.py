"""Diagnostics on problems whose faults are known."""

import numpy as np
import pytest
import statsmodels.formula.api as smf
from scipy import stats

import stmediation as stm
from benchmarks import problems
from tests.helpers import ignoring, point, prose, same, toy, warns


def test_the_overlap_warning_fires_on_the_gaussian_problem_with_its_number():
    with warns(stm.OverlapWarning, ["x1", "x2"]) as caught:
        result = problems.gaussian(2000, 0).model().fit(n_boot=0)
    assert caught[0].share >= 0.1
    same(caught[0].share, result.diagnostics().overlap.loc[0, ["eta", "scarce"]].max())
    assert "Poor overlap" in prose(result)


def test_compas_overlaps(compas_result):
    assert compas_result.diagnostics().overlap.eta["Non-White"] < 0.01


def test_eta_is_the_share_outside_a_known_support():
    rng = np.random.default_rng(0)
    a = rng.integers(2, size=6000)
    data = {"a": a, "m": rng.random(6000) + 0.3 * a, "y": rng.normal(size=6000)}
    with ignoring(stm.OverlapWarning):
        assert point(data, dag="m").diagnostics().overlap.eta[0] == pytest.approx(0.3, abs=0.03)


def test_balance_is_scipys_distance_and_falls_after_transport(data, result):
    balance, target = result.diagnostics().balance, data.m[data.a == 1]
    same(balance.before["m"], stats.ks_2samp(data.m[data.a == 0], target).statistic)
    same(balance.after["m"], stats.ks_2samp(result.counterfactuals.m, target).statistic)
    assert (balance.after < balance.before / 3).all()


def test_balance_under_whole_weights_is_scipys_distance_between_the_repeated_rows():
    data = toy(seed=1)
    data["w"] = 1 + 3 * (data.m > 0.5)
    result = point(data, "y ~ a", "m", outcome="ols", transport="shift", weights="w")
    control, treated = data[data.a == 0], data[data.a == 1]
    target = treated.m.repeat(treated.w)

    balance = result.diagnostics().balance.loc["m"]

    for column, values in {"before": control.m, "after": result.counterfactuals.m}.items():
        same(balance[column], stats.ks_2samp(values.repeat(control.w), target).statistic)


def test_balance_with_covariates_is_to_the_reweighted_target():
    balance = problems.confounded(4000, 0).model().fit(n_boot=0).diagnostics().balance
    assert (balance.after < 0.04).all()  # the 5% critical distance for these sizes is 0.043


def test_a_dropped_edge_is_found_with_the_line_that_restores_it():
    data = problems.curved(1500, 0).data
    with ignoring(stm.OverlapWarning):
        diagnostics = point(data, dag="x2 ~ x1; x3 ~ x1").diagnostics()
    assert diagnostics.dag.line[diagnostics.dag.flagged].tolist() == ["x3 ~ x1 + x2"]
    assert "To add the edge: x3 ~ x1 + x2" in prose(diagnostics)


@pytest.mark.slow
def test_a_true_dag_is_flagged_at_about_the_nominal_rate():
    tables = [
        point(toy(500, seed), "y ~ a | c", transport="shift").diagnostics().dag
        for seed in range(100)
    ]
    pvalues = [table.pvalue[0] for table in tables]
    assert sum(table.flagged.any() for table in tables) <= 11  # 99.6% under a 5% test
    assert stats.kstest(pvalues, "uniform").pvalue > 0.005


def test_outcome_fits_are_statsmodels_and_the_total_meets_the_raw_gap(data):
    diagnostics = point(data, outcome="ols").diagnostics()
    same(
        diagnostics.outcomes.r_squared[1],
        smf.ols("y ~ m + k + g", data[data.a == 1]).fit().rsquared,
    )
    assert f"raw gap {data.groupby('a').y.mean().diff()[1]:.4f}" in prose(diagnostics)
