"""Intervals and p-values, against scipy.stats.bootstrap and their definitions."""

from functools import cache

import numpy as np
import pytest
from scipy import stats

import stmediation as stm
from benchmarks import coverage, problems
from stmediation.inference.intervals import METHODS, Inference
from stmediation.inference.schemes import Bootstrap
from tests.helpers import point, prose, same, toy, warns


@pytest.mark.parametrize("method", ["percentile", "basic", "bca"])
def test_intervals_are_at_scipys_levels_of_the_same_draws(method):
    """SciPy puts the level p at the rank 1 + (B - 1) p, and we put it at (B + 1) p."""
    x = np.random.default_rng(0).exponential(size=60)
    options = {"n_resamples": 999, "confidence_level": 0.8, "method": method, "random_state": 0}
    reference = stats.bootstrap((x,), np.var, **options)
    left_out = np.array([[np.delete(x, k).var(), 100.0 + k] for k in range(len(x))])
    draws = np.column_stack([reference.bootstrap_distribution] * 2)
    ours = Inference(
        np.full(2, x.var()), draws, np.zeros(2, bool), Bootstrap(999, 0), lambda: left_out
    )
    values = np.sort(2 * x.var() - draws[:, 0] if method == "basic" else draws[:, 0])
    ranks = np.arange(1, 1000)
    levels = np.interp(ours.conf_int(0.2, method)[0], values, ranks) / 1000
    same(levels, (np.interp(reference.confidence_interval, values, ranks) - 1) / 998)
    same(ours.bse[0], reference.standard_error)


def test_the_ends_are_the_draws_of_rank_b_plus_one_times_half_alpha(result):
    """Hesterberg (2015): of 199 draws, the fifth from each end."""
    ends = np.sort(result.draws["total"])[[4, -5]]
    same(result.conf_int().loc["total"], ends)
    same(result.conf_int(method="basic").loc["total"], 2 * result.params["total"] - ends[::-1])


@pytest.mark.parametrize("method", ["percentile", "basic", "bca"])
@pytest.mark.slow
def test_the_totals_interval_is_scipys_for_a_difference_in_means(method):
    data = toy(300).assign(y=lambda d: np.exp(d.y / 2))
    model = stm.Mediation("y ~ a", "m", data, transport="shift", outcome="ols")  # total = raw gap
    result = model.fit(n_boot=4000, rng=0)
    groups = [data.y[data.a == g] for g in (1, 0)]
    reference = stats.bootstrap(
        groups, lambda t, c, axis: t.mean(axis) - c.mean(axis), method=method, random_state=0
    )
    # The ends of 4,000 and 9,999 draws differ by 0.05 standard errors through chance alone.
    ends = result.conf_int(method=method).loc["total"]
    np.testing.assert_allclose(ends, reference.confidence_interval, atol=0.2 * result.bse["total"])


def test_normal_and_bias_corrected_intervals_follow_their_formulas(result):
    estimate, draws, z = (
        result.params["direct"],
        result.draws["direct"],
        stats.norm.ppf([0.05, 0.95]),
    )
    same(result.conf_int(0.1, "normal").loc["direct"], estimate + z * draws.std())
    bias = stats.norm.ppf((draws < estimate).mean())
    ends = np.quantile(draws, stats.norm.cdf(2 * bias + z), method="weibull")
    same(result.conf_int(0.1, "bc").loc["direct"], ends)
    same(result.cov_params(), result.draws.cov())


@cache
def fit_with_no_effect(clustered):
    cluster = np.arange(300) % 40 if clustered else None
    return problems.null(300, 1).model().fit(n_boot=299, cluster=cluster, rng=0)


@pytest.mark.parametrize("method", METHODS)
def test_p_is_below_alpha_exactly_when_the_interval_leaves_out_zero(method):
    result = fit_with_no_effect(clustered=method == "jackknife")
    for alpha in np.linspace(0.02, 0.98, 49):
        frame = result.summary_frame(alpha, method).drop("share_mediated")
        assert ((frame.pvalue < alpha) == ((frame.lower > 0) | (frame.upper < 0))).all()
        assert (frame.pvalue > 0).all()


def test_the_share_is_a_ratio_with_notes_and_no_normal_test(data):
    data["y"] -= 1.85 * data.a  # the direct effect all but cancels the indirect one
    result = stm.Mediation("y ~ a", "k ~ m; g ~ m", data).fit(n_boot=199, rng=0)
    assert abs(result.params["share_mediated"]) > 1
    assert result.summary_frame(method="normal").loc["share_mediated", ["z", "pvalue"]].isna().all()
    assert "total holds zero and the indirect and direct effects have opposite" in prose(result)


def test_too_few_replicates_for_the_alpha_warn(result):
    with warns(stm.BootstrapWarning, replicates=199, match="alpha=0.001"):
        result.conf_int(0.001)


@pytest.mark.parametrize("options", [{"alpha": 95}, {"method": "bca2"}])
def test_bad_interval_options_are_refused_with_or_without_draws(data, options):
    with pytest.raises(stm.MediationError, match=next(iter(options))):
        point(data).summary(**options)


@pytest.mark.slow
def test_intervals_cover_in_a_small_study():
    frames = [coverage.one_sample(problems.null, 300, seed, "auto") for seed in range(150)]
    table = coverage.score(frames, coverage.population(problems.null, 400_000))
    # 150 samples put the Monte Carlo error of a 95% coverage at 0.018, and of a spread at 6%.
    assert table.coverage.between(0.90, 0.995).all()
    assert table["se / rmse"].between(0.85, 1.2).all()
    assert table["rejects zero"]["indirect"] <= 0.1
