"""The default outcome model, against known truth and statsmodels."""

import numpy as np
import pytest
from scipy import special

import stmediation as stm
from benchmarks import bent, coverage, problems
from tests.helpers import MAIN, ignoring, point, prose, same, toy, warns


@pytest.mark.parametrize("problem", bent.BENT)
def test_bent_outcomes_give_their_true_effects(problem):
    result = problem(4000, 0).model().fit(n_boot=40, rng=0)
    miss = (result.params - coverage.population(problem, 400_000)).dropna()
    assert (miss.abs() < 3.5 * result.bse[miss.index]).all()  # 39 effects pass 98% of the time


@pytest.mark.parametrize("problem", [bent.kink, bent.wealth, bent.ten_covariates, bent.threshold])
def test_the_reported_models_predict_the_unit_effects_from_a_frame(problem):
    case = problem(3000, 1)
    result, control = case.model().fit(n_boot=0), case.data[case.data.a == 0]
    moved, (mu0, mu1) = control.assign(**result.counterfactuals), result.outcome_models.values()
    same(result.unit_effects.indirect, mu0.predict(moved) - mu0.predict(control), 1e-5)
    same(result.unit_effects.direct, mu1.predict(moved) - mu0.predict(moved), 1e-5)
    same(result.unit_effects.mean(), result.params[:-1])
    assert mu0.params.index.is_unique


def test_the_summary_says_what_was_chosen():
    text = prose(bent.synergy(2000, 0).model().fit(n_boot=0))
    for expected in ("Outcome model: ols (auto)", "x1 both empirical law", "ols with x1:x2"):
        assert expected in text
    assert "curve(m)" in prose(bent.wealth(2000, 0).model().fit(n_boot=0))


def test_a_written_line_fixes_the_terms():
    data = bent.spread(1000, 0).data
    with warns(stm.OutcomeModelWarning, ["y"], effect="indirect"):
        assert list(point(data, dag="y ~ m").outcome_models[0].params.index) == ["Intercept", "m"]


@pytest.mark.slow
def test_a_faint_curve_that_would_bias_the_effect_is_mostly_kept():
    cases = [bent.mild(2000, seed) for seed in range(30)]
    misses = [(case.model().fit(n_boot=0).params - case.effects)["direct"] for case in cases]
    # The omitted square would be worth 0.06 * 0.8^2 = 0.038; the mean of 30 has an error of 0.01.
    assert abs(np.mean(misses)) < 0.025


@pytest.mark.slow
def test_little_is_lost_where_the_line_is_true_and_the_groups_are_far_apart():
    errors = []
    for seed in range(40):
        case = problems.gaussian(500, seed)
        with ignoring(stm.OverlapWarning):
            result = case.model(transport="gaussian").fit(n_boot=0)
        params = result.compare(linear={"outcome": "ols"}).params
        errors.append(params.loc["indirect"] - 1)
    auto, linear = np.sqrt(np.mean(np.square(errors), axis=0))
    assert auto < 1.15 * linear  # the project's limit


@pytest.mark.parametrize("outcome", ["y", "b"])
def test_a_reported_models_fitted_values_are_its_predictions(data, outcome):
    model = point(data, f"{outcome} ~ a | c").outcome_models[1]
    offset = 0 if outcome == "b" else data.y[data.a == 1] - model.model.endog
    same(model.fittedvalues + offset, model.predict(data[data.a == 1]), 1e-7)
    assert "g[T.green]" in str(model.summary())


def test_the_terms_do_not_depend_on_units_population_or_transport():
    data = bent.wealth(2000, 2).data
    expected = point(data, dag="m").outcome_models[0].predict()
    for frame, options in (
        (data.assign(m=1e4 * data.m - 3e5), {}),
        (data, {"population": "all", "transport": "kernel"}),
    ):
        same(point(frame, dag="m", **options).outcome_models[0].predict(), expected, 1e-6)


def test_copies_of_rows_are_not_taken_for_evidence_of_curves(data):
    copies, once = (point(d, dag="m; c") for d in (data.loc[data.index.repeat(10)], data))
    copied, single = (r.outcome_models[0].predict(data) for r in (copies, once))
    # Three coefficients on 200 rows have an error of 0.12. Fitting the copies' noise would add it.
    assert (copied - single).std() < 0.06


def test_a_mediator_with_two_long_tails_is_moved_on_the_asinh_scale():
    rng = np.random.default_rng(0)
    a, c, e = rng.integers(2, size=4000), *rng.normal(size=(2, 4000))
    m = np.sinh(0.5 + 0.5 * a + c + 1.2 * e)
    data = {"a": a, "c": c, "m": m, "y": 1 * (rng.random(4000) < special.expit(np.arcsinh(m)))}
    result = point(data, "y ~ a | c", "m")
    # On that scale the move is 0.5 for all, and a quantile of 2,000 rows is off by about 0.05.
    assert np.std(np.arcsinh(result.counterfactuals.m) - np.arcsinh(m[a == 0])) < 0.15
    assert "mean of the asinh" in prose(result)


def test_rare_labels_and_rare_events_do_not_break_the_replicates():
    data = toy(600, 3)
    data["g"] = data.g.where(data.index % 40 != 0, "rare")
    data["b"] = 1 * (data.y + np.random.default_rng(0).logistic(size=600) > 5.5)
    result = stm.Mediation("b ~ a | c", "k ~ m; g ~ m", data).fit(n_boot=60, rng=0)
    assert len(result.draws) == 60
    assert (result.bse[MAIN] < 0.06).all()  # twice the raw gap's standard error
