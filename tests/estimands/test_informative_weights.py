"""Sampling weights reach every step of a result's methods.

The weights here depend on what is estimated, so leaving them out of any step changes the answer.
"""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats

import stmediation as stm
from tests.helpers import MAIN, point, same, toy

LINEAR = {"outcome": "ols", "transport": "shift", "weights": "w"}


def test_the_outcomes_law_is_that_of_the_weighted_population():
    """The true direct effect is 1 at every quantile. Without the weights it would be 1.5."""
    a, (m, noise) = np.arange(4000) % 2, np.random.default_rng(0).normal(size=(2, 4000))
    noise += 0.5 * a  # of the treated, the survey reached more of the well paid
    weights = stats.norm.pdf(noise) / stats.norm.pdf(noise, 0.5 * a)
    data = pd.DataFrame({"a": a, "m": m, "y": a + 0.5 * m + noise, "w": weights})

    found = point(data, "y ~ a", "m", **LINEAR).distribution(0.25, 0.5, 0.75, "mean")

    # A quartile's effect has a standard error of about 0.05.
    np.testing.assert_allclose(found.params.loc["direct"], 1, atol=0.15)


def test_the_two_references_of_a_distribution_count_by_their_groups_weights():
    """By the definition of population="all", in which each group is its own reference."""
    a, (m, noise) = np.arange(600) % 2, np.random.default_rng(1).normal(size=(2, 600))
    m += 0.7 * a
    data = pd.DataFrame({"a": a, "m": m, "y": 2 * a * m + noise, "w": 1 + 3 * a})

    def effects(reference):
        result = point(data, "y ~ a", "m", population="all", reference=reference, **LINEAR)
        return result.distribution(0.5, "mean").params.loc[MAIN]

    by_control, by_treated = effects("control"), effects("treated")

    assert (by_treated - by_control).loc["indirect"].min() > 0.5  # the truth is 1.4
    same(effects(None), 0.2 * by_control + 0.8 * by_treated)


def test_a_target_is_met_at_the_units_weighted_ranks():
    """The monotone map takes a unit to SciPy's quantile at the middle of its share of weight."""
    data = toy(seed=2)
    data["w"] = np.exp(data.m)
    control, target = data[data.a == 0].sort_values("m"), stats.norm(0.5, 0.8)
    ranks = (control.w.cumsum() - control.w / 2) / control.w.sum()

    policy = point(data, "y ~ a", "m", **LINEAR).intervene({"m": stm.policy.Target(target)})

    same(policy.counterfactuals["control"].m[control.index], target.ppf(ranks))


def test_a_targets_shares_of_labels_are_shares_of_weight():
    """They are met but for whole units: each of two labels can be off by one unit's weight."""
    data = toy(1000, seed=3)
    data["w"] = data.g.map({"blue": 4.0, "green": 1.0, "red": 1.0})
    shares, weights = pd.Series({"blue": 0.3, "green": 0.3, "red": 0.4}), data.w[data.a == 0]
    result = point(data, "y ~ a", "g", outcome="ols", weights="w")

    policy = result.intervene({"g": stm.policy.Target(shares.to_dict())})

    labels = policy.counterfactuals["control"].g
    found = weights.groupby(labels).sum() / weights.sum()
    np.testing.assert_allclose(found[shares.index], shares, atol=2 * weights.max() / weights.sum())


def test_a_subgroups_effect_is_the_weighted_mean_of_its_units_when_rows_are_identical():
    """By definition. Rows with one count are fitted as one, whatever their outcomes."""
    data = toy(seed=4)
    data["y"] += data.a * data.k
    data["w"] = (1 + data.k) * np.where(data.y > 1, 3, 1)
    result = point(data, "y ~ a", "k", **LINEAR)

    found = result.by("y > 1").params

    for high, rows in data[data.a == 0].groupby(data.y > 1):
        effects = result.unit_effects.loc[rows.index, MAIN]
        same(found.loc[MAIN, high], np.average(effects, axis=0, weights=rows.w))


def test_a_benchmarks_shares_are_those_of_weighted_regressions():
    """Cinelli and Hazlett's (2020) section 4.4, on the partial R squared of statsmodels' WLS."""
    data = toy(seed=5)
    data["w"] = np.exp(data.c / 2)
    control = data[data.a == 0]

    def partial_r2(without):
        short = smf.wls(without, control, weights=control.w).fit()
        long = smf.wls(f"{without} + c", control, weights=control.w).fit()
        return 1 - long.ssr / short.ssr

    with_mediator, with_outcome = partial_r2("m ~ 1"), partial_r2("y ~ m")
    mediator_r2 = with_mediator / (1 - with_mediator)
    outcome_r2 = (1 + mediator_r2) / (1 - mediator_r2) * with_outcome / (1 - with_outcome)

    found = point(data, "y ~ a | c", "m", **LINEAR).sensitivity(benchmark="c").shares

    same(found.loc["indirect", ["outcome_r2", "mediator_r2"]], [outcome_r2, mediator_r2], 1e-7)


@pytest.mark.parametrize("rho", [1, 0.5, -0.3])
def test_a_confounder_at_the_robustness_value_brings_the_bound_to_zero(rho):
    """That is its definition, for any rho."""
    result = point(toy(seed=6), "y ~ a | c", "m", **LINEAR)
    share = result.sensitivity(rho=rho).robustness_value["indirect"]

    bounds = result.sensitivity(share, share, rho=rho).bounds

    same(bounds.lower["indirect"], 0)
