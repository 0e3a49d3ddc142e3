"""Each scheme's constants, on designs where a wrong one would show.

With one shifted mediator and least squares, the total effect is the difference in the groups'
means. So its replicates and its variance are known.
"""

from itertools import combinations_with_replacement, product

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import linalg, stats
from statsmodels.stats.sandwich_covariance import cov_cluster_2groups

import stmediation as stm
from stmediation.inference.crossed_clusters import TwoWayBootstrap
from tests.helpers import same

FIRMS, YEARS = 40, 25


def study(rows, seed):
    rng = np.random.default_rng(seed)
    a = rng.permutation(rows) % 2
    m = rng.binomial(6, 0.4 + 0.1 * a)
    return pd.DataFrame({"a": a, "m": m, "y": a + 0.5 * m + rng.normal(size=rows)})


def fit(data, weights=None, **design):
    model = stm.Mediation("y ~ a", "m", data, outcome="ols", transport="shift", weights=weights)
    return model.fit(rng=0, **design)


def gap(data, weights):
    treated = data.a.to_numpy() == 1
    treated_mean = np.average(data.y[treated], weights=weights[treated])
    control_mean = np.average(data.y[~treated], weights=weights[~treated])
    return treated_mean - control_mean


def panel(seed):
    data = study(FIRMS * YEARS, seed)
    return data.assign(firm=data.index % FIRMS, year=data.index // FIRMS)


def test_rao_wu_draws_one_cluster_fewer_and_scales_each_stratum_back_up():
    """Strata of two and three clusters allow 2 x 6 resamples (Rao and Wu, 1988).

    Their factors n / (n - 1) are 2 and 1.5. In strata of one size the factor would cancel.
    """
    data = study(200, seed=1)
    data["cluster"] = data.index % 5
    data["stratum"] = 1 * (data.cluster >= 2)
    possible = []
    for first, second in product([0, 1], combinations_with_replacement([2, 3, 4], 2)):
        factors = 2 * np.bincount([first], minlength=5) + 1.5 * np.bincount(second, minlength=5)
        possible.append(gap(data, factors[data.cluster]))

    draws = fit(data, cluster="cluster", strata="stratum", n_boot=40).draws.total

    distances = np.abs(np.subtract.outer(draws.to_numpy(), possible))
    assert len(draws) == 40
    same(distances.min(axis=1), 0, 1e-7)


def test_subsamples_of_nearly_half_the_rows_give_welchs_standard_error():
    """There the n - m of Politis and Romano (1994) is worth a factor of 1.38 in the error."""
    data, n_boot = study(21_000, seed=2), 300
    by_group = data.groupby("a").y
    expected = np.sqrt((by_group.var() / by_group.size()).sum())

    result = fit(data, bootstrap="fast", n_boot=n_boot)

    assert "subsamples" in str(result.summary())
    simulation_error = 1 / np.sqrt(2 * n_boot)  # of a standard deviation, relative to itself
    assert result.bse.total == pytest.approx(expected, rel=3 * simulation_error)


def test_two_way_clusters_count_what_both_share_only_once():
    """Against statsmodels. With independent rows its three variances are about equal.

    So their plain sum, without the third taken off, would be about twice the variance.
    """
    data, n_boot = panel(seed=3), 900
    fitted = smf.ols("y ~ a", data).fit()
    matrices = cov_cluster_2groups(fitted, data.firm.to_numpy(), data.year.to_numpy())
    both, by_firm, by_year = (matrix[1, 1] for matrix in matrices)
    by_cell = by_firm + by_year - both

    found = fit(data, cluster=["firm", "year"], n_boot=n_boot).bse.total ** 2

    simulation_error = np.linalg.norm([by_firm, by_year, by_cell]) * np.sqrt(2 / (n_boot / 3))
    assert found == pytest.approx(max(both, (by_firm + by_year) / 2), abs=3 * simulation_error)


def test_the_two_way_covariance_is_the_manuals_formula_in_the_draws():
    """Cameron, Gelbach and Miller's (2011), with its eigenvalues raised to the one-way mean's.

    With so few draws that floor holds in some directions, and not in the others.
    """
    rng, turn = np.random.default_rng(0), np.arange(18) % 3
    firm, year = np.arange(FIRMS * YEARS) % FIRMS, np.arange(FIRMS * YEARS) // FIRMS
    scheme = TwoWayBootstrap(18, 0, (firm, year, np.arange(FIRMS * YEARS)), "firm and year")
    floored = []
    for draws in rng.normal(size=(8, 18, 3)):
        by_firm, by_year, by_cell = (
            np.cov(draws[turn == k].T) * clusters / (clusters - 1)
            for k, clusters in enumerate([FIRMS, YEARS, FIRMS * YEARS])
        )
        floor = (by_firm + by_year) / 2
        values, vectors = linalg.eigh(by_firm + by_year - by_cell, floor)
        expected = floor @ (vectors * values.clip(min=1)) @ vectors.T @ floor

        same(scheme.covariance(scheme.reconciled(draws), np.arange(18), np.zeros(3)), expected)
        floored += list(values < 1)
    assert any(floored) and not all(floored)


@pytest.mark.parametrize("cluster", [["firm", "year"], ["year", "firm"]])
def test_two_way_intervals_take_the_t_law_of_the_smaller_dimension(cluster):
    """As the manual says, with SciPy's quantile."""
    total = fit(panel(seed=4), cluster=cluster, n_boot=12).summary_frame().loc["total"]

    same(total.upper, total.estimate + stats.t.ppf(0.975, YEARS - 1) * total.std_err)


def test_a_test_across_quantiles_counts_the_estimate_among_its_draws():
    """A Monte Carlo p-value is (1 + the draws as extreme) / (1 + the draws), and so never zero."""
    data = study(300, seed=5)
    data["y"] += 20 * data.a  # no draw strays so far

    tests = fit(data, n_boot=19).distribution(0.3, 0.7).tests

    same(tests.zero_pvalue["total"], 1 / 20)
