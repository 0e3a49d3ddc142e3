"""The hand-written regressions, against statsmodels and scikit-learn."""

import numpy as np
import pytest
import statsmodels.api as sm

from stmediation.data.model_matrix import ModelMatrix
from stmediation.data.variables import Variable
from stmediation.regression.glm import Basis, Glm
from tests.helpers import same

FAMILIES = {
    "ols": sm.families.Gaussian(),
    "logit": sm.families.Binomial(),
    "probit": sm.families.Binomial(sm.families.links.Probit()),
    "poisson": sm.families.Poisson(),
    "gamma": sm.families.Gamma(sm.families.links.Log()),
}


def described(columns):
    variables = [Variable.of_numbers(f"x{k}", x) for k, x in enumerate(columns)]
    return ModelMatrix.of(range(len(columns)), variables), variables


@pytest.mark.parametrize("tied", [False, True])
@pytest.mark.parametrize("family", FAMILIES)
def test_fits_and_warm_refits_match_statsmodels(family, tied):
    rng = np.random.default_rng(0)
    x, new = rng.normal(size=(2, 2, 600)).round(0 if tied else 9)
    y = rng.gamma(2, np.exp(0.4 * x[0] - 0.2 * x[1]))
    y = 1.0 * (y > 2) if family in ("logit", "probit") else y
    weights, columns = rng.uniform(0.5, 1.5, 600), list(x)
    design, variables = described(columns)
    regression = Glm(Basis(design, columns, weights, variables), family, y, weights)
    resample = weights * rng.poisson(1, 600)
    # A refit stops within a hundredth of a standard error, here about 1e-3 of the mean.
    for fitted, w, tolerance in (
        (regression.full, weights, 1e-7),
        (regression.fit(y, resample), resample, 1e-3),
    ):
        exog, held = sm.add_constant(x.T), w > 0
        model = sm.GLM(y[held], exog[held], FAMILIES[family], var_weights=w[held]).fit(tol=1e-13)
        same(fitted(list(new)), model.predict(sm.add_constant(new.T)), tolerance)
