"""The advice in the refusals and the warning of interventional() works."""

import numpy as np
import pandas as pd
import pytest

import stmediation as stm
from tests.advice.following import follow, told
from tests.helpers import ignoring, point, toy


def fit(data=None, formula="y ~ a | c", dag="k ~ m", **options):
    return point(toy() if data is None else data, formula, dag, outcome="ols", **options)


def test_names_are_given_as_text_in_one_call():
    result = fit()

    def together():
        return result.interventional(["m", "k"])

    follow(lambda: result.interventional({"m": 0}), {"a list of names": together})
    follow(lambda: result.interventional("m").interventional("k"), {"in one call": together})


@pytest.mark.parametrize(
    ("options", "is_offered"),
    [({}, True), ({"trim": 0.1}, False), ({"instruments": {"m": "z"}}, False)],
)
def test_notes_point_to_interventional_effects_only_where_they_are_offered(options, is_offered):
    """The refusals are those of docs/interventional.rst and docs/instruments.rst."""
    data = toy()
    data["z"] = data.m + np.random.default_rng(0).normal(size=len(data))
    result = fit(data, **options)

    for effects in (result.paths(), result.four_way({"k": 1})):
        assert ("interventional()" in str(effects.summary())) == is_offered


@pytest.mark.parametrize("ask", [lambda r: r.paths(), lambda r: r.four_way({"k": 1})])
def test_the_split_that_the_notes_point_to_can_be_had(ask):
    result = fit()
    remedy = {"see interventional()": lambda: told(result.interventional("k"))}
    follow(lambda: told(ask(result)), remedy)


def test_a_joint_transport_gives_way_to_a_sequential_one():
    follow(
        lambda: fit(formula="y ~ a", transport="gaussian_ot").interventional("k"),
        {"transport='auto'": lambda: fit(formula="y ~ a", transport="auto").interventional("k")},
    )


def test_rows_are_dropped_by_their_covariates_in_place_of_trimming():
    follow(
        lambda: fit(trim=0.1).interventional("k"),
        {"Leave out trim=": lambda: fit(toy().query("c < 2")).interventional("k")},
    )


@pytest.mark.parametrize("column", ["m > 0", "y > 2", ["site", "k > 2"]])
def test_subgroups_precede_the_treatment(column):
    result = fit()
    remedy = {"precedes the treatment": lambda: result.interventional("k").by("site")}

    follow(lambda: result.interventional("k").by(column), remedy)
    follow(lambda: result.by(column).interventional("k"), remedy)


def test_under_staggered_adoption_there_are_paths():
    unit, year = np.divmod(np.arange(1200), 4)
    post, e = year >= 2 + unit % 3, np.random.default_rng(0).normal(size=(3, 1200))
    data = pd.DataFrame({"unit": unit, "year": year, "post": post, "m": post / 2 + e[0]})
    data["k"] = data.m / 2 + e[1]
    result = fit(data.assign(y=data.k + e[2]), "y ~ staggered(post) | 1 | unit + year")

    follow(lambda: result.interventional("k"), {"use paths()": lambda: result.paths("k", "m -> k")})


def test_a_mediator_that_its_parent_nearly_determines_is_drawn_with_it():
    data = toy(1000).assign(k=lambda d: d.m + np.sin(d.index) / 10)
    with ignoring(stm.OverlapWarning):
        result = fit(data, "y ~ a")

    follow(
        lambda: result.interventional("k"),
        {"interventional(['m', 'k'])": lambda: result.interventional(["m", "k"])},
    )
