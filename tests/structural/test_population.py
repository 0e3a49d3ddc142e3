"""A policy is one rule for the whole population, and a derived variable follows the dose."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import stmediation as stm
from tests.helpers import point, same

LINEAR = {"outcome": "ols", "transport": "shift"}


@pytest.fixture(scope="module")
def selected():
    """The groups differ in x, so their mediators differ even in one world."""
    rng, n = np.random.default_rng(0), 1000
    x = rng.normal(size=n)
    a = 1 * (rng.random(n) < special.expit(1.5 * x))
    m = x + 0.5 * a + rng.normal(size=n)
    data = pd.DataFrame({"a": a, "x": x, "m": m, "y": m * x + rng.normal(size=n)})
    return point(data, "y ~ a | x", "m; y ~ m * x", population="all", **LINEAR)


def test_a_cap_at_a_quantile_is_the_same_for_both_groups(selected):
    natural = selected.intervene().counterfactuals["control"].m
    capped = selected.intervene(control={"m": lambda d: d.m.clip(upper=d.m.quantile(0.8))})
    by_number = selected.intervene(control={"m": lambda d: d.m.clip(upper=natural.quantile(0.8))})

    same(capped.counterfactuals["control"].m, natural.clip(upper=natural.quantile(0.8)))
    same(capped.params, by_number.params)


def test_a_target_keeps_the_order_of_the_whole_population(selected):
    natural, target = selected.intervene().counterfactuals["control"].m, stats.norm(0, 1.2)
    moved = selected.intervene(control={"m": stm.policy.Target(target)})
    same(moved.counterfactuals["control"].m, target.ppf((natural.rank() - 0.5) / len(natural)))


@pytest.fixture(scope="module")
def careers():
    rng, n = np.random.default_rng(0), 800
    age = rng.uniform(30, 55, n)
    school = 12 + 0.05 * (age - 40) + 2 * rng.normal(size=n)
    skill, years = 0.5 * school + rng.normal(size=n), age - school - 6
    pay = 0.1 * school + 0.001 * years**2 + 0.2 * skill + 0.3 * rng.normal(size=n)
    return pd.DataFrame({"a": np.arange(n) % 2, "age": age, "school": school, "m": skill, "y": pay})


def test_a_derived_variable_of_the_dose_equals_its_terms_written_out(careers):
    formula = "y ~ continuous(school) | age"
    dag = "m; x := age - school - 6; y ~ school + m + I(x**2)"
    derived = point(careers, formula, dag, **LINEAR)
    written = point(careers, formula, "m; y ~ school + m + I((age - school - 6)**2)", **LINEAR)

    same(derived.params, written.params, 1e-7)
    same(derived.counterfactuals.x, careers.age - (careers.school + 1) - 6)


def test_a_derived_variable_does_not_hide_a_benchmark(careers):
    """Both models span the same regressors, so age explains as much in each."""
    plain, derived = (
        point(careers, "y ~ a | age", dag, **LINEAR).sensitivity(benchmark="age")
        for dag in ("m ~ school", "m ~ school; x := age - school - 6")
    )
    same(derived.shares, plain.shares, 1e-6)
