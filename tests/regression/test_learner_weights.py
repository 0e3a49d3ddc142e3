"""Weights reach the model inside an estimator, or the fit is refused."""

import numpy as np
import pandas as pd
import pytest
from sklearn import config_context
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.calibration import CalibratedClassifierCV
from sklearn.compose import TransformedTargetRegressor
from sklearn.cross_decomposition import PLSRegression
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.ensemble import StackingRegressor, VotingRegressor
from sklearn.linear_model import LinearRegression, Ridge
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import StandardScaler

import stmediation as stm

# The slope is 2 in the rows that have nearly all the weight, and 0 in the others.
RNG = np.random.default_rng(0)
DATA = pd.DataFrame({"a": np.arange(200) % 2, "heavy": np.arange(200) // 100})
DATA["m"] = DATA.a / 5 + RNG.normal(size=200)
DATA["y"] = 2 * DATA.heavy * DATA.m + RNG.normal(size=200) / 10
DATA = DATA.assign(w=0.001 + DATA.heavy, b=1 * (DATA.y + RNG.normal(size=200) > 0))


def asking(model, routed, wants=True):
    return model.set_fit_request(sample_weight=wants) if routed else model


def piped(model, routed):
    return Pipeline([("scale", asking(StandardScaler(), routed)), ("model", model)])


def searched(model, routed, grid=None):
    return GridSearchCV(model, grid or {}, cv=2, scoring=lambda *_, **__: 0.0)


def stacked(model, routed):
    return StackingRegressor([("one", model)], LinearRegression(), cv=2)


def voting(model, routed):
    return VotingRegressor([("line", asking(LinearRegression(), routed)), ("other", model)])


WRAPPERS = {
    "pipeline": piped,
    "nested pipeline": lambda model, routed: piped(piped(model, routed), routed),
    "search of a pipeline": lambda model, routed: searched(piped(model, routed), routed),
    "pipeline of a search": lambda model, routed: piped(searched(model, routed), routed),
    "vote": voting,
    "stack": stacked,
}


def model_of(outcome, formula="y ~ a"):
    return stm.Mediation(formula, "m", DATA, weights="w", outcome=outcome, transport="shift")


def slope(outcome):
    fitted = model_of(outcome).fit(n_boot=0).outcome_models[0]
    return np.diff(fitted.predict(np.array([[0.0], [1.0]]))).item()


@pytest.mark.filterwarnings("ignore:The scoring .* does not support sample_weight")
@pytest.mark.parametrize("routed", [False, True])
@pytest.mark.parametrize("wrapper", WRAPPERS)
def test_the_weights_reach_the_model_inside(wrapper, routed):
    if routed and wrapper == "stack":
        pytest.importorskip("sklearn", "1.6")  # in which stacks learnt to route
    with config_context(enable_metadata_routing=routed):
        estimator = WRAPPERS[wrapper](asking(LinearRegression(), routed), routed)
        assert slope(estimator) == pytest.approx(2, abs=0.05)


@pytest.mark.parametrize("routed", [False, True])
@pytest.mark.parametrize("wrapper", WRAPPERS)
def test_a_model_inside_that_takes_no_weights_is_refused(wrapper, routed):
    with config_context(enable_metadata_routing=routed):
        estimator = WRAPPERS[wrapper](PLSRegression(1), routed)
        with pytest.raises(stm.MediationError, match="every model inside"):
            slope(estimator)


@pytest.mark.parametrize("wants", [False, None, "other_weight"])
@pytest.mark.parametrize("wrapper", WRAPPERS)
def test_a_model_that_has_not_asked_for_routed_weights_is_refused(wrapper, wants):
    with config_context(enable_metadata_routing=True):
        estimator = WRAPPERS[wrapper](asking(Ridge(), True, wants), True)
        with pytest.raises(stm.MediationError, match="set_fit_request"):
            slope(estimator)


def test_each_candidate_of_a_search_must_take_them():
    with config_context(enable_metadata_routing=True):
        pipeline = piped(asking(Ridge(), True), True)
        with pytest.raises(stm.MediationError, match="every model inside"):
            slope(searched(pipeline, True, {"model": [PLSRegression(1)]}))


def test_weights_for_the_calibration_alone_are_refused():
    calibrated = CalibratedClassifierCV(LinearDiscriminantAnalysis())
    with pytest.raises(stm.MediationError, match="every model inside"):
        model_of(calibrated, "b ~ a").fit(n_boot=0)


class Swallowing(RegressorMixin, BaseEstimator):
    def fit(self, x, y, **_):
        return self

    def predict(self, x):
        return x[:, 0]


class Forwarding(LinearRegression):
    def fit(self, x, y, **options):
        return super().fit(x, y, **options)


def test_arguments_that_go_nowhere_are_told_from_those_that_are_handed_on():
    with pytest.raises(stm.MediationError, match="takes no sample_weight"):
        slope(Swallowing())
    for estimator in (Forwarding(), TransformedTargetRegressor()):
        assert slope(estimator) == pytest.approx(2, abs=0.05)
