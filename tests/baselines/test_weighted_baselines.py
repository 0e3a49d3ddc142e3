"""The classical estimators under weights and clusters, against statsmodels."""

import numpy as np
import pytest
import statsmodels.formula.api as smf

import stmediation as stm
from tests.helpers import point, same, toy

LINEAR = {"outcome": "ols", "transport": "shift", "weights": "w"}


def test_oaxaca_for_everybody_weights_each_groups_slope_by_its_share():
    """This is Cotton's (1988) reference."""
    data = toy(seed=1)
    data["w"] *= 1 + 3 * data.a
    data["y"] += data.a * data.m
    groups = [data[data.a == 0], data[data.a == 1]]
    slopes = [smf.wls("y ~ m", rows, weights=rows.w).fit().params["m"] for rows in groups]
    slope = np.average(slopes, weights=[rows.w.sum() for rows in groups])
    shift = smf.wls("m ~ a", data, weights=data.w).fit().params["a"]

    found = point(data, "y ~ a", "m", population="all", **LINEAR).compare("oaxaca")

    same(found.params.loc["indirect", "oaxaca"], slope * shift, 1e-7)


@pytest.mark.parametrize("cluster", [None, "firm"])
def test_sobels_sandwich_has_statsmodels_small_sample_factors(cluster):
    """Where the first coefficient of a product is zero, its error is the second times the first's.

    With 60 rows in 12 clusters the factors are worth from 1% to 5%.
    """
    data = toy(60, seed=2)
    data["firm"] = data.index % 12
    data["m"] = smf.wls("m ~ a + c", data, weights=data.w).fit().resid
    errors = {"cov_type": "HC1"}
    if cluster:
        errors = {"cov_type": "cluster", "cov_kwds": {"groups": data.firm}}
    first = smf.wls("m ~ a + c", data, weights=data.w).fit(**errors)
    second = smf.wls("y ~ a + m + c", data, weights=data.w).fit()

    result = stm.Mediation("y ~ a | c", "m", data, **LINEAR).fit(n_boot=0, cluster=cluster)

    found = result.baron_kenny().sobel.std_err["indirect"]
    same(found, abs(second.params["m"]) * first.bse["a"], 1e-7)
