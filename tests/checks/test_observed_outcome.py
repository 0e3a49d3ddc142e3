"""The check with observed outcomes, against computations by hand and the score equations."""

import numpy as np
import pytest
import statsmodels.formula.api as smf
from sklearn.dummy import DummyRegressor
from sklearn.neighbors import KNeighborsRegressor

import stmediation as stm
from tests.helpers import MAIN, ignoring, point, prose, same


@pytest.mark.parametrize(("population", "level", "sign"), [("control", 0, 1), ("treated", 1, -1)])
def test_the_indirect_effect_is_the_moved_units_mean_less_their_observed_one(
    data, population, level, sign
):
    with ignoring(stm.OutcomeModelWarning):
        result = point(data, dag="m", outcome=KNeighborsRegressor(15), population=population)
    own = data[data.a == level]
    mu = KNeighborsRegressor(15).fit(own[["m"]], own.y).predict
    checks = result.diagnostics()
    table = checks.observed_outcome
    assert list(table.index) == ["indirect", "total"]
    same(table.estimate, result.params[table.index])
    same(table.observed["indirect"], sign * (mu(result.counterfactuals) - own.y).mean())
    same(table.difference, sign * (mu(own[["m"]]) - own.y).mean())
    assert abs(table.difference["indirect"]) > 1e-3
    assert "With observed outcomes in place of fitted ones" in prose(checks)


def test_only_the_units_that_trimming_keeps_count_each_by_its_weight(data):
    result = point(data, dag="m", outcome="ols", weights="w", trim=0.3)
    control = data[data.a == 0]
    mu = smf.wls("y ~ m", control, weights=control.w).fit().predict
    kept = ~result.trimmed
    by_hand = np.average((mu(result.counterfactuals) - control.y)[kept], weights=control.w[kept])
    assert not kept.all()
    same(result.diagnostics().observed_outcome.observed["indirect"], by_hand)


def test_under_the_other_groups_reference_the_observed_world_is_in_the_direct_effect(data):
    zero = DummyRegressor(strategy="constant", constant=0)
    with ignoring(stm.OutcomeModelWarning):
        result = point(data, dag="m", outcome=zero, population="all", reference="treated")
    # Every fitted outcome is 0, so only the observed ones are left.
    treated, control = (data.y[data.a == level].sum() / len(data) for level in (1, 0))
    table = result.diagnostics().observed_outcome
    same(table.observed[MAIN], [treated, -control, treated - control])


def test_between_two_fixed_doses_nobody_was_observed(data):
    checks = point(data, "y ~ continuous(c)", "m", control=0, treated=0.5).diagnostics()
    assert checks.observed_outcome.empty
    assert "With observed outcomes" not in prose(checks)


@pytest.mark.parametrize(
    ("formula", "options", "rows"),
    [
        ("I(5 + 3 * b) ~ a", {"outcome": "logit"}, 2),
        ("k ~ a", {"outcome": "poisson", "exposure": "w"}, 2),
        ("g ~ a", {"outcome": "logit"}, 6),
        ("y ~ g", {"outcome": "ols", "control": "blue"}, 4),
        ("y ~ a | c | site", {"outcome": "ols", "population": "all"}, 2),
        ("y ~ continuous(c, shift=0.2)", {"outcome": "ols"}, 2),
    ],
)
def test_a_model_whose_residuals_sum_to_zero_shows_no_difference(data, formula, options, rows):
    with ignoring(stm.OutcomeModelWarning):  # k was not made with an exposure
        checks = point(data, formula, "m", **options).diagnostics()
    table = checks.observed_outcome
    assert len(table) == rows
    same(table.estimate, checks.misfit.estimate[table.index])
    same(table.difference, 0, 1e-6)
