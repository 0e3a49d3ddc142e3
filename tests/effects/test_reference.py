"""Whose outcome model carries the indirect effect. Expected values are statsmodels' regressions."""

import numpy as np
import pytest
import statsmodels.formula.api as smf

import stmediation as stm
from benchmarks import problems
from tests.helpers import MAIN, point, prose, same

GROUPS = {"control": 0, "treated": 1}


@pytest.mark.parametrize("reference", GROUPS)
def test_with_linear_models_it_is_the_acme_and_ade_of_imai_keele_and_tingley(framing, reference):
    given, r = "age + educ + gender + income", GROUPS[reference]
    options = {"outcome": "ols", "transport": "shift", "population": "all", "reference": reference}
    result = point(framing, f"immigr ~ treat | {given}", "emo", **options)
    mediator = smf.ols(f"emo ~ treat * ({given})", framing).fit()
    outcome = smf.ols(f"immigr ~ treat * (emo + {given})", framing).fit()

    def mean(treat, emo):
        world = framing.assign(treat=treat, emo=mediator.predict(framing.assign(treat=emo)))
        return outcome.predict(world).mean()

    expected = [mean(r, 1) - mean(r, 0), mean(1, 1 - r) - mean(0, 1 - r)]
    same(result.params[:2], expected, 1e-8)
    same(result.compare("oaxaca").params.oaxaca[:2], expected, 1e-8)
    assert f"The {reference} group's outcome model carries" in prose(result)


@pytest.mark.parametrize("reference", GROUPS)
def test_every_unit_takes_its_steps_from_the_reference_world(data, reference):
    result = point(data, "b ~ a | c", "k ~ m", population="all", reference=reference)
    r, moved = GROUPS[reference], data.assign(**result.counterfactuals)
    start, end = data.where(data.a == r, moved), moved.where(data.a == r, data)
    mu, sign = result.outcome_models[r].predict, 1 - 2 * r
    same(result.unit_effects.indirect, sign * (mu(end) - mu(start)), 1e-6)
    same(result.unit_effects["indirect[m]"], sign * (mu(start.assign(m=end.m)) - mu(start)), 1e-6)


@pytest.mark.parametrize("attribution", ["sequential", "paths", "shapley"])
def test_both_groups_units_estimate_one_split_when_treatment_is_random(attribution):
    data = problems.curved(8000, 0).data
    first, second = (
        point(
            data,
            dag="x2 ~ x1; x3 ~ x1 + x2",
            population=p,
            reference="treated",
            attribution=attribution,
            transport="gaussian",
            outcome="ols",
        )
        for p in GROUPS
    )
    # They differ by the linear laws' misfit and by chance; the parts are 0.5, 0.2 and -0.5.
    np.testing.assert_allclose(first.params[:-1], second.params[:-1], atol=0.03)


@pytest.mark.parametrize("reference", GROUPS)
def test_the_doubly_robust_estimator_follows_it(reference):
    rng = np.random.default_rng(0)
    c, e, noise = rng.normal(size=(3, 8000))
    a = 1 * (rng.random(8000) < 0.3 + 0.4 * (c > 0))
    m = 0.5 * a + c + e
    data = {"a": a, "c": c, "m": m, "y": m * (1 + a) + noise}
    options = {"population": "all", "reference": reference, "transport": "shift"}
    table = point(data, "y ~ a | c", "m", **options).compare("doubly_robust")
    truth = {"control": [0.5, 0.5, 1], "treated": [1, 0, 1]}[reference]
    assert (
        (table.params.doubly_robust[MAIN] - truth).abs() < 3 * table.bse.doubly_robust[MAIN]
    ).all()


def test_a_mediator_must_vary_in_the_reference_group(data):
    data["k"] *= data.a
    with pytest.raises(stm.MediationError, match=r"'k' is constant.*reference="):
        stm.Mediation("y ~ a", "k", data, population="treated", reference="control")
    with pytest.raises(stm.MediationError, match="reference='all' is not an option"):
        stm.Mediation("y ~ a", "m", data, reference="all")
