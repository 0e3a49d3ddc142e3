"""Outcome models, against statsmodels used directly."""

import pickle

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

import stmediation as stm
from tests.helpers import ignoring, point, same, warns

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
    # The spline rounds the kink, which shows beside so little noise.
    with ignoring(stm.OutcomeModelWarning):
        assert abs(point(data, dag="x1", outcome="spline").params["indirect"]) < 0.04
    with warns(stm.OutcomeModelWarning, ["y"], effect="indirect"):
        assert abs(point(data, dag="x1", outcome="ols").params["indirect"]) > 0.07


def test_an_outcome_that_is_constant_in_one_group_is_refused_or_doubted(data):
    data = data.assign(b=data.b * data.a)
    with pytest.raises(stm.MediationError, match="constant in the control group"):
        point(data, "b ~ a")
    with warns(stm.SparseDataWarning, ["b"]):
        assert point(data, "b ~ a", outcome="ols").params.indirect == 0
