"""The threefold and four-way splits."""

import numpy as np
import pytest
import statsmodels.formula.api as smf
from statsmodels.stats.oaxaca import OaxacaBlinder

import stmediation as stm
from benchmarks import scales
from tests.helpers import point, same, toy

LINEAR = {"outcome": "ols", "transport": "shift"}


@pytest.fixture(scope="module")
def risks():
    return stm.Mediation("b ~ a", "m; g ~ m", toy(800)).fit(n_boot=0, rng=0)


def test_the_threefold_split_is_that_of_statsmodels():
    data = toy()
    exog = data[["a", "m", "c"]].to_numpy()
    theirs = OaxacaBlinder(data.y.to_numpy(), exog, 0, hasconst=False).three_fold().params
    slope = smf.ols("y ~ m + c", data[data.a == 0]).fit().params.m
    params = point(data, "y ~ a", "m; c", **LINEAR).threefold().params

    same(params[["endowments", "coefficients", "interaction", "total"]], theirs)
    same(params["endowments[m]"], slope * np.diff(data.groupby("a").m.mean()))


def test_the_four_way_split_is_vanderweeles_closed_form():
    data, fixed = scales.Units(500, 0).frame("four_way"), 0.7
    theta, beta = (smf.ols(line, data).fit().params for line in ("y ~ a * m", "m ~ a"))
    expected = {
        "controlled_direct": theta.a + theta["a:m"] * fixed,
        "reference_interaction": theta["a:m"] * (beta.Intercept - fixed),
        "mediated_interaction": theta["a:m"] * beta.a,
        "pure_indirect": theta.m * beta.a,
    }
    params = point(data, "y ~ a", "m", **LINEAR).four_way({"m": fixed}).params
    assert list(params.index) == [*expected, "total"]
    same(params, [*expected.values(), sum(expected.values())])


def test_mediators_that_are_not_named_follow_the_treatment(risks):
    parts = risks.four_way({"m": 0}, n_boot=0).params
    same(parts["controlled_direct"], risks.intervene({"m": 0}, n_boot=0).params["gap"])
    along = risks.paths("m", "m -> g", n_boot=0).params["together"]
    same(parts[["pure_indirect", "total"]], [along, risks.params["total"]])


@pytest.mark.parametrize("at", [{}, 0, {"m": stm.policy.Held()}, {"nothing": 1}], ids=str)
def test_the_four_way_split_needs_values_of_mediators(risks, at):
    with pytest.raises(stm.MediationError, match=r"^at "):
        risks.four_way(at)
