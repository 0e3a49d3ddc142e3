"""Outcome models, against statsmodels and scikit-learn used directly."""

import pickle

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import LinearSVC

import stmediation as stm
from tests.helpers import COMPAS, point, prose, same

GLMS = {
    "ols": ("y", sm.families.Gaussian()),
    "logit": ("b", sm.families.Binomial()),
    "probit": ("b", sm.families.Binomial(sm.families.links.Probit())),
    "poisson": ("k", sm.families.Poisson()),
}


@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize("name", GLMS)
def test_glms_match_statsmodels_and_are_reported(data, name, weights):
    outcome, family = GLMS[name]
    result = point(data, f"{outcome} ~ a | c", "g ~ m", outcome=name, weights=weights)
    control = data[data.a == 0]
    w = control.w if weights else None
    fit = smf.glm(f"{outcome} ~ m + g + c", control, family=family, var_weights=w).fit(tol=1e-12)
    expected = fit.predict(control.assign(**result.counterfactuals)) - fit.predict(control)
    same(result.unit_effects.indirect, expected, 1e-6)
    same(result.outcome_models[0].params[fit.params.index], fit.params, 1e-5)
    new = data.assign(m=data.m.where(data.index != 5))
    predicted = pickle.loads(pickle.dumps(result)).outcome_models[0].predict(new)
    same(predicted, fit.predict(new), 1e-5)
    same(result.outcome_models[0].predict(), fit.predict(), 1e-5)


def test_a_spline_follows_a_curve_that_ols_misses():
    data = stm.datasets.simulate_gaussian(4000, 4000, distance=0.25, rng=0).data
    data["y"] = np.abs(data.x1) + 0.1 * data.x2.sample(frac=1, random_state=0).to_numpy()
    # |x1| has the same mean under N(-1/4, 1) and N(1/4, 1), so the indirect effect is zero.
    assert abs(point(data, dag="x1", outcome="spline").params["indirect"]) < 0.04
    assert abs(point(data, dag="x1").params["indirect"]) > 0.07


def test_the_default_forest_does_not_underfit_compas_as_a_shallow_one_does(compas):
    assert abs(point(compas, *COMPAS, outcome="forest").params["indirect"] + 0.09) < 0.008
    shallow = RandomForestRegressor(max_features=1, max_depth=3)
    assert abs(point(compas, *COMPAS, outcome=shallow).params["indirect"] + 0.056) < 0.008


def test_a_learner_is_cloned_and_gets_the_weights_in_every_replicate(data):
    learner = make_pipeline(StandardScaler(), LinearRegression())
    ours, theirs = (
        stm.Mediation("y ~ a", "k ~ m; g", data, weights="w", outcome=outcome).fit(n_boot=99, rng=0)
        for outcome in ("ols", learner)
    )
    same(theirs.draws, ours.draws, 1e-7)
    assert not hasattr(learner[-1], "coef_")
    assert len(theirs.outcome_models[1][-1].coef_) == 4
    assert "can cover less often" in prose(theirs)


def test_a_classifier_gives_probabilities(data):
    learner = LogisticRegression(C=1e9, tol=1e-9, max_iter=1000)
    same(point(data, "b ~ a", outcome=learner).params, point(data, "b ~ a").params, 1e-4)


def test_an_unseeded_learner_gives_one_point_estimate(data):
    model = stm.Mediation("y ~ a", "m", data, outcome=RandomForestRegressor(5))
    same(model.fit(n_boot=0, rng=1).params, model.fit(n_boot=0, rng=2).params)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ a", {"outcome": KNeighborsRegressor(), "weights": "w"}, "takes no sample_weight"),
        ("b ~ a", {"outcome": LinearSVC()}, "no probabilities"),
        ("y ~ a", {"outcome": LogisticRegression()}, "Pass a regressor"),
        ("y ~ a", {"outcome": LinearRegression}, "Pass an instance"),
    ],
)
def test_an_unsuitable_learner_is_refused(data, formula, options, message):
    with pytest.raises(stm.MediationError, match=message):
        point(data, formula, **options)
