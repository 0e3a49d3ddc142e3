"""The hand-written regressions, against statsmodels and scikit-learn."""

import numpy as np
import pytest
import statsmodels.api as sm
from sklearn.linear_model import LogisticRegression

from stmediation.data.design import Design
from stmediation.data.variables import Variable
from stmediation.regression.basis import Basis
from stmediation.regression.chosen import select_regression
from stmediation.regression.classes import SHRINKAGE, FewClasses
from stmediation.regression.glm import Regression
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
    return Design.of(range(len(columns)), variables), variables


@pytest.mark.parametrize("tied", [False, True])
@pytest.mark.parametrize("family", FAMILIES)
def test_fits_and_warm_refits_match_statsmodels(family, tied):
    rng = np.random.default_rng(0)
    x, new = rng.normal(size=(2, 2, 600)).round(0 if tied else 9)
    y = rng.gamma(2, np.exp(0.4 * x[0] - 0.2 * x[1]))
    y = 1.0 * (y > 2) if family in ("logit", "probit") else y
    weights, columns = rng.uniform(0.5, 1.5, 600), list(x)
    design, variables = described(columns)
    regression = Regression(Basis(design, columns, weights, variables), family, y, weights)
    resample = weights * rng.poisson(1, 600)
    # A refit stops within a hundredth of a standard error, here about 1e-3 of the mean.
    for fitted, w, tolerance in (
        (regression.full, weights, 1e-7),
        (regression.fit(y, resample), resample, 1e-3),
    ):
        exog, held = sm.add_constant(x.T), w > 0
        model = sm.GLM(y[held], exog[held], FAMILIES[family], var_weights=w[held]).fit(tol=1e-13)
        same(fitted(list(new)), model.predict(sm.add_constant(new.T)), tolerance)


@pytest.mark.parametrize("classes", [2, 4])
def test_class_probabilities_match_scikit_learn_under_the_same_penalty(classes):
    rng = np.random.default_rng(1)
    x, weights = rng.normal(size=(2, 500)), rng.uniform(0.5, 1.5, 500)
    codes = (np.outer(x[0], np.arange(classes) / 2) + rng.gumbel(size=(500, classes))).argmax(
        axis=1
    )
    design, variables = described(x)
    basis = Basis(design, list(x), weights, variables)
    inverse_penalty = (2 if classes == 2 else 1) / SHRINKAGE
    reference = LogisticRegression(C=inverse_penalty, tol=1e-10, max_iter=1000)
    standardised = basis.coordinates(list(x))[:, 1:]
    reference.fit(standardised, codes, weights)
    ours = FewClasses(basis, codes, classes, weights).full(list(x))
    same(ours, reference.predict_proba(standardised), 1e-5)


def test_selection_finds_a_curve_and_an_interaction_and_leaves_a_line_alone():
    rng = np.random.default_rng(2)
    x, noise, weights = list(rng.normal(size=(4, 3000))), rng.normal(size=3000), np.ones(3000)
    design, variables = described(x)
    truth = np.sin(2 * x[0]) + x[1] * x[2]
    curved = select_regression(design, x, truth + noise, weights, variables)
    # Some twenty coefficients on 3,000 rows leave an error near sqrt(20 / 3000) = 0.08.
    assert np.std(curved(x) - truth) < 0.13
    assert select_regression(design, x, x[0] + noise, weights, variables).basis.rank == 5
