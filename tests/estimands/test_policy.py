"""Policies. Expected values are identities, or come from the structural equations."""

import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats
from sklearn.linear_model import LinearRegression

import stmediation as stm
from benchmarks import worlds
from stmediation.policy import Held, LawOf, Target
from tests.helpers import point, prose, same, toy, warns

LINEAR = {"outcome": "ols", "transport": "shift"}


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"weights": "w", "population": "all", "reference": "control"},
        {"outcome": LinearRegression()},
    ],
)
def test_the_fits_own_effects_are_policies_on_its_resamples(data, options):
    result = stm.Mediation("y ~ a | c", "k ~ m; g ~ m", data, **options).fit(
        n_boot=10, cluster=data.index // 2, rng=0
    )
    same(result.intervene().draws.gap, result.draws.total)
    crossed = result.intervene(control=dict.fromkeys("mkg", LawOf(1)))
    same(crossed.draws["change[control]"], result.draws.indirect)
    same(crossed.params[["gap", "change[treated]"]], [result.params["direct"], 0])
    same(result.paths().params.sum(), result.params["indirect"])


def test_holding_every_mediator_leaves_the_pure_direct_effect(data):
    result, pure = point(data), point(data, reference="treated").params["direct"]
    for where in ("treated", "policy"):
        same(result.intervene(**{where: dict.fromkeys("mkg", Held())}).params["gap"], pure)


@pytest.mark.parametrize("outcome", ["ols", "logit", "poisson"])
def test_means_are_on_the_outcomes_own_scale(data, outcome):
    data["y"] = 10 + 10 * data.b
    same(
        point(data, outcome=outcome).intervene().params["control"], data.y[data.a == 0].mean(), 1e-6
    )


def test_the_controlled_direct_effect_is_the_regressions(data):
    fitted, control = smf.ols("y ~ a * (m + c)", data).fit(), data[data.a == 0].assign(m=1.0)
    gap = (fitted.predict(control.assign(a=1)) - fitted.predict(control)).mean()
    same(point(data, "y ~ a | c", "m", **LINEAR).intervene({"m": 1}).params["gap"], gap)


@pytest.mark.slow
def test_policies_and_paths_are_the_true_ones_in_a_curved_model():
    truth, result = (
        worlds.true_policies(worlds.CURVED.ranks(1_000_000, 1)),
        worlds.CURVED.fit(40_000, 0),
    )
    found = {name: result.intervene(**each).params["gap"] for name, each in worlds.POLICIES.items()}
    found |= result.paths().params.drop("interaction").to_dict()
    assert found == pytest.approx(truth, abs=0.045)  # three standard errors


@pytest.mark.slow
def test_a_regime_over_three_periods_is_right_where_regression_is_not():
    truth, result = (
        worlds.true_regimes(worlds.REGIME.ranks(1_000_000, 1)),
        worlds.REGIME.fit(40_000, 0),
    )
    found = {name: result.intervene(**each).params["gap"] for name, each in worlds.REGIMES.items()}
    assert found == pytest.approx(truth, abs=0.08)  # three standard errors
    ranks = worlds.REGIME.ranks(40_000, 0)
    data = worlds.REGIME.world(ranks, a := 1 * (ranks["a"] < 0.5)).assign(a=a)
    for given in ("", " + h1 + h2"):
        regression = smf.ols(f"y ~ a + a2 + a3{given}", data).fit().params[["a", "a2", "a3"]].sum()
        assert abs(regression - truth["regime"]) > 0.5


def test_a_target_is_met_and_order_is_kept():
    data = toy(2000)
    result, control = point(data, weights="w"), data[data.a == 0]
    policy = {
        "m": Target(stats.norm(0.3, 0.5)),
        "k": Target([2, 3, 3, 4]),
        "g": Target({"red": 0.6, "blue": 0.4}),
    }
    rows = result.intervene(policy).counterfactuals["control"]
    assert rows.m.rank().equals(control.m.rank())
    means = np.average([rows.m, rows.k == 3, rows.g == "red", rows.g == "green"], 1, control.w)
    np.testing.assert_allclose(means, [0.3, 0.5, 0.6, 0], atol=0.003)
    alone = result.intervene({"g": policy["g"]}).counterfactuals["control"].g
    assert (alone[control.g == "red"] == "red").all()


def test_a_function_sees_its_world_and_descendants_follow(data):
    result, seen = point(data, "y ~ a | c", "k ~ m; g; z := 2 * m"), []

    def floor(frame):
        seen.append(list(frame))
        return frame.k.where(frame.m < 1, frame.k.clip(lower=3))

    policy = result.intervene({"m": lambda d: d.m + 0.2, "k": floor, "g": "red"})
    rows, control = policy.counterfactuals["control"], data[data.a == 0]
    assert seen[0] == ["m", "k", "c", "z"]
    same(rows.z, 2 * (control.m + 0.2))
    assert (rows.g == "red").all()
    assert rows.k[rows.m >= 1].min() == 3
    assert rows.k[rows.m < 1].mean() > control.k[rows.m < 1].mean()
    assert str(pickle.loads(pickle.dumps(policy))) == str(policy)
    assert (
        "In both worlds m is set by a function; k is set by a function; g is set to red"
        in prose(policy)
    )


def test_a_dummy_of_a_set_is_set_as_its_label(data):
    dummies = data.join(pd.get_dummies(data.g).astype(int))
    expected = point(data, dag="g").intervene({"g": "red"}).params
    same(point(dummies, dag="red; green").intervene({"red": 1, "green": 0}).params, expected)


def test_a_policy_beyond_the_data_warns_with_the_share(data):
    with warns(stm.OverlapWarning, ["m", "k"], share=pytest.approx(1, abs=0.005)):
        point(data).intervene(control={"m": 10})


def test_the_figures_draw_the_estimates(result):
    for estimates, first in ((result.paths(), 0), (result.intervene({"k": 2}), 2)):
        figure = estimates.plot()
        same(figure.axes[0].lines[-2].get_xdata(), estimates.params[first:])  # then zero
        plt.close(figure)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"policy": {"mm": 1}}, "not a mediator. Did you mean 'm'"),
        ({"policy": {"g": "pink"}}, "the label 'pink'"),
        ({"policy": {"g": Target({"red": 0.5})}}, "add up to 1"),
        ({"policy": {"g": Target(stats.norm())}}, "dict of their shares"),
        ({"policy": {"m": "high"}}, "holds numbers"),
        ({"policy": {"m": stats.norm()}}, r"Target\(\)"),
        ({"policy": {"m": Held}}, "not the class"),
        ({"policy": {"m": LawOf(2)}}, "not a level of 'a'"),
        ({"policy": {"m": lambda d: d.m[:5]}}, r"got shape \(5,\)"),
        ({"policy": {"m": lambda d: d.m.where(d.m > 0)}}, "missing values"),
        ({"policy": {"m": lambda d: d.k}}, "its ancestors and the covariates: 'm'"),
        ({"policy": {"m": 1}, "treated": {"m": 2}}, "is in policy= and in treated="),
        ({"control": "m"}, "must be a dict"),
    ],
)
def test_a_policy_that_cannot_be_read_is_refused(result, arguments, cause):
    with pytest.raises(stm.MediationError, match=cause):
        result.intervene(**arguments)


def test_a_dummy_of_a_set_can_be_closed_and_a_zero_beside_a_one_says_nothing():
    data = (data := toy()).join(pd.get_dummies(data.g).astype(int))
    result = point(data, dag="green; red")
    moved = result.intervene({"red": 0}).counterfactuals["control"]
    assert not moved.red.any()
    assert moved.green.equals(data.green[moved.index])
    same(*(result.intervene(rule).params for rule in ({"red": 1}, {"red": 1, "green": 0})))
    with pytest.raises(stm.MediationError, match="must stay exclusive"):
        result.intervene({"red": lambda d: d.red})
