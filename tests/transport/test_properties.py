"""What must hold on any data, by the mathematics of the method."""

import sys
from functools import partial

import numpy as np
import pandas as pd
import pytest

import stmediation as stm
from benchmarks import problems
from tests.helpers import DAG, MAIN, point, same, toy

METHODS = ["auto", "kernel", "gaussian", "shift", "quantreg", "forest", "simplex"]
JOINT = ["ot", "sinkhorn", "gaussian_ot"]
TIES = 0.01  # under a tenth of a standard error of the effects in these samples


@pytest.mark.parametrize("method", METHODS + JOINT)
def test_the_parts_add_up_and_row_order_and_names_do_not_matter(method):
    data = toy(200, 1)
    result = point(data, transport=method, population="all")
    units = result.unit_effects
    same(units.indirect + units.direct, units.total)
    same(units.iloc[:, 3:].sum(axis=1), units.indirect)
    same(units.mean(), result.params[:-1])
    other = data.sample(frac=1, random_state=0).rename(columns={"m": "z", "k": "b2", "g": "aa"})
    same(
        point(other, dag="b2 ~ z; aa ~ z", transport=method, population="all").params, result.params
    )


@pytest.mark.parametrize("seed", range(3))
def test_units_spelling_and_the_order_of_lines_do_not_matter(seed):
    data = toy(1000, seed)
    linear = partial(point, outcome="ols")
    expected = linear(data).params[MAIN]
    rescaled = data.assign(m=1e6 * data.m - 3e7, k=data.k / 7)
    respelt = data.assign(g=data.g.map({"blue": "z", "green": "a", "red": "m"}))
    for result in (linear(rescaled), linear(respelt), linear(data, dag="g ~ m; k ~ m")):
        np.testing.assert_allclose(result.params[MAIN], expected, atol=TIES)


@pytest.mark.parametrize(("population", "mirror"), [("control", "treated"), ("all", "all")])
def test_swapping_the_groups_flips_the_signs(data, population, mirror):
    first = point(data, "y ~ a | c", population=population)
    second = point(data, "y ~ a | c", population=mirror, control=1)
    same(first.unit_effects, -second.unit_effects)
    assert first.counterfactuals.equals(second.counterfactuals)


def test_all_is_the_two_populations_together(data):
    control, treated, both = (point(data, population=p) for p in ("control", "treated", "all"))
    same(pd.concat([control.unit_effects, treated.unit_effects]).sort_index(), both.unit_effects)


@pytest.mark.parametrize("method", METHODS[:-1])
@pytest.mark.parametrize("problem", [problems.skewing, problems.earnings, problems.visits])
def test_for_given_parents_a_map_never_reverses_two_values(problem, method):
    case = problem(500, 0)
    result = case.model(transport=method).fit(n_boot=0)
    values = np.unique(case.data.m)
    for parent in (-1.3, 0.4):
        moved = result.transform(pd.DataFrame({"x1": parent, "x2": 0.1, "x3": 0.2, "m": values}))
        assert (np.diff(moved.m) >= -1e-12).all()
        assert moved.m.nunique() > 3


def test_a_point_mass_is_carried_over():
    case = problems.earnings(4000, 0)
    moved = case.model().fit(n_boot=0).counterfactuals
    # The share of zeros falls from 0.35 to 0.20; its standard error is 0.009.
    assert abs((moved.m == 0).mean() - (case.data.m[case.data.a == 1] == 0).mean()) < 0.02


def test_two_levels_of_three_are_compared_and_the_rest_left_out(data):
    data["arm"] = np.where(data.index % 5 == 0, "other", np.where(data.a, "drug", "placebo"))
    result = point(data, "y ~ arm", control="placebo", treated="drug")
    same(result.params, point(data[data.arm != "other"]).params)


def test_methods_mix_by_node_and_one_name_serves_what_it_can(data):
    mixed = point(data, transport={"m": "shift"}).counterfactuals
    gap = data.groupby("a").m.mean().diff()[1]
    same(mixed.m, data.m[mixed.index] + gap)
    assert mixed.k.dtype == data.k.dtype
    shifted = point(data, dag=DAG, transport="shift").counterfactuals
    assert shifted.k.dtype == float
    assert shifted.g.equals(mixed.g)


def test_a_missing_forest_extra_says_how_to_install_it(data, monkeypatch):
    monkeypatch.setitem(sys.modules, "quantile_forest", None)
    with pytest.raises(stm.MediationError, match="pip install quantile-forest"):
        point(data, transport="forest")
