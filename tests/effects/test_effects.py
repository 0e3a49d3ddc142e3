"""Effects and their attribution, against definitions worked by hand with statsmodels."""

from itertools import permutations

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import stmediation as stm
from benchmarks import problems
from tests.helpers import COMPAS, MAIN, ignoring, point, prose, same


def test_compas_gives_the_reference_figures(compas, compas_result):
    # A logit in each group on the treated group's real mediators gives -0.0922.
    params = compas_result.params
    assert abs(params["indirect"] + 0.092) < 0.004
    assert abs(params["total"] + 0.0864) < 0.003
    logit = point(compas, *COMPAS, outcome="logit").params
    np.testing.assert_allclose(logit.iloc[3:6], [-0.048, -0.042, -0.003], atol=0.002)
    same(params["share_mediated"], params["indirect"] / params["total"])


@pytest.mark.slow
def test_compas_gives_the_reference_standard_error(compas_bootstrap):
    assert compas_bootstrap.bse["indirect"] == pytest.approx(0.0056, rel=0.1)


def test_unit_effects_follow_their_definitions_in_both_groups(data):
    result = point(data, "y ~ a | c", population="all", outcome="ols")
    mu = [smf.ols("y ~ m + k + g + c", data[data.a == g]).fit().predict for g in (0, 1)]
    moved, units, treated = data.assign(**result.counterfactuals), result.unit_effects, data.a == 1
    same(units.indirect, np.where(treated, mu[1](data) - mu[1](moved), mu[0](moved) - mu[0](data)))
    same(units.direct, mu[1](moved) - mu[0](moved))


def test_paths_with_shift_nodes_are_products_of_coefficients(data):
    dag = "k ~ m; c ~ m + k"
    result = point(data, dag=dag, transport="shift", attribution="paths", outcome="ols")
    control, treated = data[data.a == 0], data[data.a == 1]
    k, c, y = (smf.ols(f, control).fit().params for f in ("k ~ m", "c ~ m + k", "y ~ m + k + c"))
    per_c = y.c
    per_k = y.k + c.k * per_c
    per_m = y.m + k.m * per_k + c.m * per_c
    # Each node's push is the gap between the groups' equations at the transported parents.
    pushes = [
        (treated[f[0]] - smf.ols(f, control).fit().predict(treated)).mean()
        for f in ("m ~ 1", "k ~ m", "c ~ m + k")
    ]
    same(result.params.iloc[3:6], np.multiply(pushes, [per_m, per_k, per_c]))


@pytest.mark.parametrize("attribution", ["paths", "shapley"])
@pytest.mark.parametrize("method", ["auto", "simplex"])
def test_every_attribution_splits_the_same_indirect_effect(data, attribution, method):
    options = {"transport": method, "population": "all"}
    units = point(data, "b ~ a", attribution=attribution, **options).unit_effects
    same(units[MAIN], point(data, "b ~ a", **options).unit_effects[MAIN])
    same(units.iloc[:, 3:].sum(axis=1), units.indirect)


def test_shapley_is_the_mean_of_the_steps_over_topological_orders(data):
    result = point(data, "b ~ a", "k ~ m; c", attribution="shapley", outcome="logit")
    control = data[data.a == 0]
    mu = smf.logit("b ~ m + k + c", control).fit(disp=0).predict
    steps = []
    for order in (o for o in permutations("mkc") if o.index("m") < o.index("k")):
        stops = [
            mu(control.assign(**result.counterfactuals[list(order[:j])])).mean() for j in range(4)
        ]
        steps.append(pd.Series(np.diff(stops), order))
    same(result.params.iloc[3:6], pd.DataFrame(steps).mean()[["m", "k", "c"]], 1e-7)


@pytest.mark.slow
def test_sampled_shapley_is_near_the_exact_one_whatever_the_written_order(monkeypatch):
    data = problems.many_mediators(600, 0).data.assign(y=lambda d: d.y > 0.5)
    names = [f"m{k}" for k in range(0, 30, 3)]

    def parts(dag):
        result = point(data, dag=dag, attribution="shapley", transport="shift")
        return result.params.iloc[3:-1].sort_index()

    sampled = parts(names)
    same(parts(names[::-1]), sampled)
    monkeypatch.setattr("stmediation.effects.attribution.MAX_EXACT_SETS", 2000)
    exact = parts(names)
    assert 0 < (sampled - exact).abs().max() < 0.02 * exact.abs().max()


@pytest.mark.slow
def test_covariates_remove_confounding():
    case = problems.confounded(20_000, 0)
    # The standard errors are near 0.017.
    np.testing.assert_allclose(
        case.model().fit(n_boot=0).params[MAIN], case.effects[MAIN], atol=0.05
    )


def test_trimming_leaves_units_out_of_the_averages_and_is_counted():
    with ignoring(stm.OverlapWarning):
        result = problems.gaussian(1000, 0).model(trim=0.05).fit(n_boot=99, rng=0)
    trimmed = result.trimmed
    assert 0.5 < trimmed.mean() < 0.95
    same(result.unit_effects[~trimmed].mean(), result.params[:-1])
    assert f"Units trimmed: {trimmed.sum()}" in prose(result)
    assert result.counterfactuals.x1[trimmed].mean() > result.counterfactuals.x1[~trimmed].mean()


def test_trimming_every_unit_is_refused(data):
    with pytest.raises(stm.MediationError, match=r"no unit is left.*trim"):
        point(data, trim=0.999)
