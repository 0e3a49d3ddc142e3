"""Effects as ratios of means or of odds."""

import numpy as np
import pandas as pd
import pytest
from scipy import special

import stmediation as stm
from tests.helpers import MAIN, point, same, toy

LINEAR = {"outcome": "ols", "transport": "shift"}


@pytest.fixture(scope="module")
def risks():
    return stm.Mediation("b ~ a", "m; g ~ m", toy(800)).fit(n_boot=99, rng=0)


@pytest.mark.parametrize("reference", ["control", "treated"])
@pytest.mark.parametrize("odds", [False, True])
def test_ratios_of_a_saturated_model_are_those_of_its_cells(reference, odds):
    data = toy().assign(m=lambda d: 1 * (d.m > 0))
    cells, shares = data.pivot_table("b", "a", "m"), pd.crosstab(data.a, data.m, normalize="index")
    means = cells @ shares.T  # by the outcome's level, then the mediator's
    y = (means / (1 - means) if odds else means).to_numpy()
    before, after = (y[0, 0], y[0, 1]) if reference == "control" else (y[1, 0], y[1, 1])
    total, indirect = y[1, 1] / y[0, 0], after / before

    params = point(data, "b ~ a", "m", reference=reference, **LINEAR).ratios(odds).params

    same(params[MAIN], [indirect, total / indirect, total])
    same(params["share_mediated"], (after - before) / (y[1, 1] - y[0, 0]))


def test_ratios_multiply_and_keep_the_proportion_mediated(risks):
    ratios = risks.ratios()
    draws = ratios.draws
    same(draws["indirect[m]"] * draws["indirect[g]"] * draws.direct, draws.total)
    same(ratios.combine({"both": "*"}).params["indirect[both]"], ratios.params["indirect"])
    same(draws.share_mediated, risks.draws.share_mediated)


def test_ratios_are_tested_against_one_on_the_log_scale(risks):
    ratios = risks.ratios(odds=True)
    estimate, error = ratios.params["direct"], np.log(ratios.draws.direct).std()
    ends = np.log(ratios.conf_int(method="normal").loc["direct"])

    same(ends, np.log(estimate) + special.ndtri([0.025, 0.975]) * error)
    same(ratios.bse["direct"], estimate * error)
    same(ratios.cov_params().loc["direct", "direct"], (estimate * error) ** 2)
    same(ratios.tvalues["direct"], np.log(estimate) / error)
    same(ratios.t_test("direct = 1").statistic, np.log(estimate) / error)
    same(ratios.t_test("2 * direct = 3").statistic, np.log(estimate / 1.5) / error)
    same(ratios.to_list()[0].frame.estimate["direct"], estimate)
    with pytest.raises(stm.MediationError, match="log scale"):
        ratios.t_test("direct + indirect = 2")


def test_ratios_are_pooled_and_compared_as_logarithms():
    fits = [stm.Mediation("b ~ a", "m", toy(seed=k)).fit(n_boot=5, rng=0) for k in range(2)]
    pooled = stm.pool(fits).ratios()
    same(pooled.params[MAIN] ** 2, np.prod([fit.ratios().params[MAIN] for fit in fits], axis=0))
    comparison = fits[0].ratios().compare("shift", n_boot=0)
    quotients = comparison.params["shift"] / comparison.params["transport"]
    same(comparison.differences.estimate["shift"][MAIN], quotients[MAIN])


def test_ratios_are_drawn_about_one_on_a_log_axis(risks):
    (ax,) = risks.ratios().plot().axes
    assert ax.get_xscale() == "log" and list(ax.lines[-1].get_xdata()) == [1, 1]


@pytest.mark.parametrize(
    ("formula", "odds", "message"),
    [
        ("I(y - 9) ~ a", False, "positive. In one world it is -"),
        ("I(k / 3) ~ a", True, "is not a probability"),
    ],
)
def test_means_that_have_no_ratio_are_refused(formula, odds, message):
    with pytest.raises(stm.MediationError, match=message):
        point(toy(), formula, "m").ratios(odds=odds)
