"""The schemes and bounded searches for large samples, against the full work that they replace."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from sklearn.linear_model import LogisticRegression

import stmediation as stm
from benchmarks import panels, problems, surveys
from stmediation.data.model_matrix import ModelMatrix
from stmediation.data.variables import Variable
from stmediation.regression.classes import ManyClasses
from tests.helpers import FORMULA, point, prose, same, toy

LINEAR = {"outcome": "ols", "transport": "shift"}


@pytest.mark.parametrize(
    ("cluster", "weights", "scheme"),
    [
        (None, None, "subsamples"),
        (None, "w", "subsamples"),
        ("many", "w", "subsamples"),
        ("few", None, "linearised"),
    ],
)
@pytest.mark.slow
def test_a_large_samples_errors_are_the_sandwichs(cluster, weights, scheme):
    rng, data = np.random.default_rng(0), problems.clustered(50_000, 0).data
    data = data.assign(w=rng.lognormal(0, 0.5, len(data)), many=data.school, few=data.school % 60)
    data["y"] += data.a * rng.normal(size=60)[data.few] * (cluster == "few")
    model = stm.Mediation(FORMULA, "m1", data, weights=weights, **LINEAR)
    result = model.fit(n_boot=600, cluster=cluster, rng=0)
    errors = (
        {"cov_type": "cluster", "cov_kwds": {"groups": data[cluster]}}
        if cluster
        else {"cov_type": "HC1"}
    )
    gap = smf.wls("y ~ a", data, weights=data.w if weights else 1.0).fit(**errors)
    assert result.bse["total"] == pytest.approx(gap.bse["a"], rel=0.1)  # 600 draws err by 3%
    np.testing.assert_allclose(
        result.conf_int().loc["total"], gap.conf_int().loc["a"], atol=0.4 * gap.bse["a"]
    )
    same(result.draws.share_mediated, result.draws.indirect / result.draws.total)
    assert f"Bootstrap: {scheme}" in prose(result)


@pytest.mark.slow
def test_the_full_bootstrap_can_be_asked_for_and_comparisons_stay_paired(from_workers):
    data = problems.clustered(50_000, 0).data
    model = stm.Mediation(FORMULA, "m1", data, **LINEAR)
    assert "Bootstrap:" not in prose(model.fit(n_boot=2, bootstrap="full").summary(method="normal"))
    result = model.fit(n_boot=100, rng=0)
    assert result.compare("oaxaca").differences.std_err.max() < 1e-8  # they are one estimator here
    assert result.draws.equals(model.fit(n_boot=100, rng=0, n_jobs=2).draws)
    assert from_workers
    with pytest.raises(stm.MediationError, match="Did you mean 'full'"):
        model.fit(bootstrap="ful")


def idle_mediator():
    rng, n = np.random.default_rng(0), 100_000
    data = pd.DataFrame({"a": rng.integers(2, size=n), "z": rng.normal(size=n)})
    return data.assign(y=data.a + rng.normal(size=n))


@pytest.mark.slow
def test_an_idle_mediators_error_is_that_of_a_product_of_two_estimates():
    data = idle_mediator()
    result = stm.Mediation("y ~ a", "z", data, **LINEAR).fit(n_boot=1000, rng=0)
    assert "Bootstrap: subsamples" in prose(result)

    # Goodman's (1960) variance of a product, from statsmodels' fits of its two factors.
    shift, slope = smf.ols("z ~ a", data).fit(), smf.ols("y ~ z", data[data.a == 0]).fit()
    a, b = shift.params["a"], slope.params["z"]
    var_a, var_b = shift.bse["a"] ** 2, slope.bse["z"] ** 2
    exact = np.sqrt(a**2 * var_b + b**2 * var_a + var_a * var_b)
    assert result.bse["indirect"] == pytest.approx(exact, rel=0.12)  # such draws err by 4%


def test_a_classical_method_gives_an_idle_mediator_the_same_error():
    """Under linear models Oaxaca-Blinder is the same estimator, on the same subsamples."""
    result = stm.Mediation("y ~ a", "z", idle_mediator(), **LINEAR).fit(n_boot=100, rng=0)

    errors = result.compare("oaxaca").bse.loc["indirect"]

    assert errors["oaxaca"] == pytest.approx(errors["transport"], rel=0.05)


@pytest.mark.parametrize(("dag", "is_linear"), [("m", True), ("m; z", False)])
def test_replicates_are_predicted_only_if_every_effect_is_nearly_linear(dag, is_linear):
    """An idle mediator's effect is a product of two errors, which no line predicts."""
    data = toy(2000).assign(g=np.arange(2000) % 40, z=np.sin(np.arange(2000) ** 2))
    data["z"] = smf.ols("z ~ a * (m + y)", data).fit().resid
    model = stm.Mediation("y ~ a", dag, data, **LINEAR)
    fast, full = (
        model.fit(n_boot=150, cluster="g", bootstrap=kind, rng=0) for kind in ("fast", "full")
    )
    assert fast.draws[:130].equals(full.draws[:130])
    assert fast.draws.equals(full.draws) != is_linear


def test_small_levels_are_never_broken_up():
    case = panels.firms(50_000, 0)
    model = case.model(**LINEAR)
    assert type(model.fit(n_boot=0)._analysis.resampler.scheme).__name__ == "Subsamples"
    assert (
        type(model.fit(n_boot=0, cluster=case.data.index)._analysis.resampler.scheme).__name__
        == "Bootstrap"
    )


@pytest.mark.slow
def test_a_heaped_census_is_moved_onto_the_other_groups_law():
    job = surveys.census(40_000)
    data = job.data.assign(male=np.random.default_rng(1).permutation(job.data.male))
    data["hours"] = np.minimum(data.hours + 5 * data.male * (data.hours > 45), 99)
    result = point(data, job.formula, "hours ~ school")
    assert "tilted frequencies" in prose(result)
    moved, target = result.counterfactuals.hours, data.hours[data.male == 1]
    assert moved.isin(data.hours).all()
    # The covariates are balanced by chance, to within a standard error of about 0.02 hours.
    assert moved.mean() == pytest.approx(target.mean(), abs=0.06)
    assert (moved == 40).mean() == pytest.approx((target == 40).mean(), abs=0.005)


def test_iterative_scaling_gives_scikit_learns_multinomial_logit():
    rng = np.random.default_rng(0)
    z, g = rng.normal(size=20_000), rng.integers(4, size=20_000)
    eta = np.outer(z, rng.normal(size=12) / 2) + rng.normal(size=(4, 12))[g] / 2
    codes = (eta + rng.gumbel(size=eta.shape)).argmax(axis=1)
    variables = [Variable.of_numbers("z", z), Variable("g", "nominal", levels=tuple("abcd"))]
    columns, matrix = [z, 1.0 * g], np.column_stack([z, np.eye(4)[g]])
    model = ManyClasses(
        ModelMatrix.of([0, 1], variables), columns, codes, 12, np.ones(20_000), variables
    )
    for weights in (np.ones(20_000), 1.0 * rng.poisson(size=20_000)):
        theirs = LogisticRegression(C=1e6, tol=1e-8, max_iter=1000).fit(matrix, codes, weights)
        # A tenth of the probabilities' standard errors.
        assert np.abs(model.fit(weights)(columns) - theirs.predict_proba(matrix)).mean() < 4e-4


@pytest.mark.parametrize(
    ("formula", "dag"), [("y ~ a | C(k) * C(h)", "m"), ("y ~ a | c", "m ~ C(np.round(c, 3))")]
)
def test_a_term_with_too_many_columns_is_refused_before_it_is_built(monkeypatch, formula, dag):
    monkeypatch.setattr("stmediation.data.model_matrix.FittedTerms", None)
    data = toy(3000).assign(k=np.arange(3000) // 30, h=np.arange(3000) % 50)
    with pytest.raises(stm.MediationError, match=r"has \d,\d+ columns for 3,000 rows.*second bar"):
        point(data, formula, dag)


def test_a_long_point_estimate_shows_its_steps(data, capsys):
    stm.Mediation(FORMULA, "k ~ m", data).fit(n_boot=0, progress=True)
    shown = capsys.readouterr().err
    assert all(text in shown for text in ("the estimate", "5/5", "moving the units"))
