"""Resamples, clusters, weights and failures."""

import numpy as np
import pytest
import statsmodels.formula.api as smf

import stmediation as stm
from benchmarks import problems
from tests.helpers import DAG, FORMULA, MAIN, ignoring, point, prose, same, slow_but, toy, warns


def fit(data, n_boot=20, dag=DAG, cluster=None, rng=0, **options):
    return stm.Mediation(FORMULA, dag, data, **options).fit(n_boot=n_boot, cluster=cluster, rng=rng)


def test_draws_depend_on_the_seed_alone_and_none_repeats(data):
    state = np.random.get_state()[1].copy()  # noqa: NPY002
    first, other = fit(data, 60), fit(data, 60, rng=1)
    assert first.draws.equals(fit(data.sample(frac=1, random_state=0), 60).draws)
    assert first.params.equals(other.params)
    assert len({*first.draws.total, *other.draws.total}) == 120
    assert (np.random.get_state()[1] == state).all()  # noqa: NPY002


@pytest.mark.parametrize("rng", [None, np.random.default_rng(5)])
def test_the_printed_seed_gives_the_draws_again(data, rng):
    result = fit(data, 99, rng=rng)
    assert f"Seed: {result.seed} " in prose(result)
    assert fit(data, 99, rng=result.seed).draws.equals(result.draws)


@pytest.mark.slow
def test_the_clustered_error_of_the_total_is_statsmodels():
    data = problems.clustered(1500, 0).data
    fitted = smf.ols("y ~ a", data).fit(cov_type="cluster", cov_kwds={"groups": data.school})
    result = fit(data, 1500, "m2 ~ m1", "school")
    # 1,500 draws give a standard error to within 2%.
    assert result.bse["total"] == pytest.approx(fitted.bse["a"], rel=0.06)
    assert result.bse["total"] > 1.2 * smf.ols("y ~ a", data).fit().bse["a"]


@pytest.mark.slow
def test_copying_each_row_into_a_cluster_does_not_shrink_the_intervals(data):
    copies = data.loc[data.index.repeat(10)]
    result = fit(copies, 400, cluster=copies.index)
    # Two errors from 400 draws each differ by 5% through chance.
    assert (result.bse[MAIN] > 0.85 * fit(data, 400).bse[MAIN]).all()
    ends = result.conf_int(method="bca").loc["total"]
    assert ends.upper - ends.lower == pytest.approx(3.92 * result.bse["total"], rel=0.2)


def test_a_group_in_one_cluster_is_refused(data):
    with pytest.raises(stm.MediationError, match="one cluster of 'a'"):
        fit(data, cluster="a")


def test_the_scale_of_the_weights_does_not_matter(data):
    cluster = data.index // 4
    first, second = (fit(data, cluster=cluster, weights=data.w * k) for k in (1, 1000))
    same(first.draws, second.draws, 1e-7)
    same(fit(data, weights=np.full(len(data), 7)).draws, fit(data).draws)


def test_a_zero_weight_is_a_dropped_row(data):
    data.loc[:49, "w"] = 0
    same(point(data, weights="w").params, point(data[50:], weights="w").params)


@pytest.mark.parametrize(
    "method",
    slow_but(["auto", "gaussian"], ["auto", "kernel", "gaussian", "quantreg", "forest", "ot"]),
)
def test_weights_undo_informative_sampling_in_every_method(method):
    case = problems.weighted(3000, 0)
    weighted = case.model(transport=method).fit(n_boot=0).params[MAIN]
    # The standard errors are near 0.05.
    np.testing.assert_allclose(weighted, case.effects[MAIN], atol=0.15)
    assert (point(case.data, dag=case.dag).params[MAIN] - case.effects[MAIN]).abs().max() > 0.3


def test_failed_replicates_are_counted_and_never_end_the_run():
    data = toy(200)
    data["k"] = (data.a == 1) * data.k
    data.loc[data.index[data.a == 0][:2], "k"] = 1  # one resample in seven loses both rows
    with ignoring(stm.OverlapWarning), warns(stm.BootstrapWarning, replicates=200) as caught:
        result = stm.Mediation("y ~ a", "m; k", data, outcome="ols").fit(n_boot=200, rng=0)
    failed = 200 - len(result.draws)
    assert 10 < failed < 50
    assert caught[0].affected == failed
    assert f"too little variation in 'k' ({failed})" in prose(result)
    assert result.bse.notna().all()


def test_a_level_that_a_resample_loses_is_noted_and_warned_of_if_many_units_have_it(data):
    def fit():
        return stm.Mediation("y ~ a", "k ~ m; g ~ m", data, outcome="ols").fit(n_boot=99, rng=0)

    data.loc[data.groupby("a").head(1).index, "g"] = "rare"
    result = fit()
    assert len(result.draws) == 99
    assert "rare level was absent" in prose(result)

    data.loc[data.index[data.a == 1][:40], "g"] = "rare"
    with (
        warns(stm.BootstrapWarning, replicates=99, match="'rare' of 'g'"),
        ignoring(stm.OverlapWarning),
    ):
        fit()


@pytest.mark.parametrize("options", [{"outcome": "ols"}, {"transport": "shift"}])
def test_a_resample_that_all_but_loses_a_covariates_spread_fails_and_does_not_explode(options):
    data = toy(200)
    treated = data.index[data.a == 1]
    data.loc[treated[2:], "c"] *= 1e-4  # one resample in seven loses the two rows with any spread
    with ignoring(stm.OverlapWarning), warns(stm.BootstrapWarning, match="'c'") as caught:
        result = stm.Mediation("y ~ a | c", "m", data, **options).fit(n_boot=200, rng=0)
    assert caught[0].affected == 200 - len(result.draws)
    assert 10 < 200 - len(result.draws) < 50
    assert result.bse["total"] < data.y.std()
