"""The simplex, against the conditional laws that the paper's allocation must meet."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import stmediation as stm
from tests.helpers import ignoring, point, prose, same


def two_labels(z, a, probability, rng):
    c = np.where(rng.random(len(a)) < probability, "yes", "no")
    return pd.DataFrame({"a": a, "z": z, "c": c, "y": (c == "yes") + rng.normal(size=len(a))})


def by_simplex(data, **options):
    return point(data, dag="c ~ z", transport={"c": "simplex"}, outcome="ols", **options)


@pytest.mark.parametrize("weights", [None, "w"])
def test_each_label_of_a_parent_gets_the_targets_shares(weights):
    rng, a = np.random.default_rng(0), np.arange(3000) % 2
    z = np.where(rng.random(3000) < 0.4 + 0.2 * a, "p", "q")
    data = two_labels(z, a, np.where(z == "p", 0.3, 0.6) + 0.1 * a, rng)
    data["w"] = rng.uniform(0.5, 2, 3000) if weights else 1.0
    moved = by_simplex(data, weights=weights).counterfactuals.join(data.w)

    def shares(rows):
        return (rows.w * (rows.c == "yes")).groupby(rows.z).sum() / rows.w.groupby(rows.z).sum()

    # The logit is saturated, so only rounding parts them. A random draw would miss by 0.02.
    assert (shares(moved) - shares(data[a == 1])).abs().max() < 0.01


def test_a_continuous_parent_keeps_its_true_slope_in_new_rows_too():
    rng, a = np.random.default_rng(1), np.arange(4000) % 2
    z = 0.3 * a + rng.normal(size=4000)
    data = two_labels(z, a, expit(a - 0.5 + z), rng)
    result = by_simplex(data)
    new = pd.DataFrame({"z": rng.normal(size=4000), "c": rng.choice(["no", "yes"], 4000)})
    for moved in (result.counterfactuals, result.transform(new)):
        missed = ((moved.c == "yes") - expit(0.5 + moved.z)).groupby(pd.qcut(moved.z, 4).cat.codes)
        assert missed.mean().abs().max() < 0.06  # three standard errors of a share of 500 rows


def test_two_children_of_a_count_stay_independent_given_it():
    """A moved count takes in units from two old ones, which must not decide both their labels."""
    rng, a = np.random.default_rng(2), np.arange(4000) % 2
    z = rng.poisson(6 + 0.5 * a)
    c, d = 1 * (rng.random((2, 4000)) < expit(0.15 * (z - 6) + 0.2 * a))
    data = pd.DataFrame({"a": a, "z": z, "c": c, "d": d, "y": c + d + rng.normal(size=4000)})
    moved = point(data, dag="c ~ z; d ~ z", transport="simplex", outcome="ols").counterfactuals
    within = moved[["c", "d"]] - moved.groupby("z").transform("mean")
    assert abs(within.c.corr(within.d)) < 0.07  # three standard errors in 2,000 units


def test_on_compas_felonies_follow_age_as_the_targets_do(compas):
    result = point(compas, "recid ~ race", "charge ~ age", transport="simplex")
    ours, target = (
        (rows.charge == "F").groupby(np.digitize(rows.age, [30, 46])).mean()
        for rows in (result.counterfactuals, compas[compas.race == "White"])
    )
    assert (ours - target).abs().max() < 0.02  # the standard error of the target's shares
    assert "ignores its own label" in prose(result)


@pytest.mark.parametrize("mediator", ["b", "g"])
def test_the_monotone_plans_are_those_of_the_general_solver(data, mediator, monkeypatch):
    def vectors():
        result = point(data.head(150), dag=f"{mediator} ~ m", transport="simplex", outcome="ols")
        return result.label_probabilities(mediator)

    quick = vectors()
    monkeypatch.setattr("stmediation.transport.simplex.monotone_orders", lambda *clouds: None)
    same(quick, vectors())


def test_a_label_that_the_target_rules_out_at_a_parent_is_never_allocated_there():
    rng, a = np.random.default_rng(3), np.arange(800) % 2
    works = 1 * (rng.random(800) < 0.5 + 0.2 * a)
    job = np.where(works, rng.choice(["clerk", "nurse"], 800), "none")
    data = pd.DataFrame({"a": a, "works": works, "job": job, "y": works + rng.normal(size=800)})
    with ignoring(stm.SparseDataWarning):  # having a job and working are collinear
        moved = point(data, dag="job ~ works", transport="simplex").counterfactuals
    assert ((moved.job == "none") == (moved.works == 0)).all()
