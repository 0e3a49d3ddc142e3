"""Rounding errors are not tested as if they were effects, and small effects are not rounded."""

import numpy as np
import pytest

import stmediation as stm
from tests.helpers import same, toy

pytestmark = pytest.mark.filterwarnings("ignore::stmediation.BootstrapWarning")  # few replicates


@pytest.mark.parametrize("outcome", ["auto", "ols"])
@pytest.mark.parametrize("cluster", [None, "group"])
def test_an_outcome_with_no_noise_has_no_test_of_what_is_exact(outcome, cluster):
    data = toy().assign(y=lambda d: 2 * d.m + d.c + 0.3 * d.a, group=lambda d: d.index % 6)
    model = stm.Mediation("y ~ a", "m; c", data, outcome=outcome, transport="shift")
    parts = model.fit(n_boot=10, rng=0, cluster=cluster).threefold()

    for method in ("normal", "percentile"):
        table = parts.summary_frame(method=method)
        # By construction the groups have the same slopes, and differ by 0.3 in their level.
        same(table.loc["interaction"], [0, 0, np.nan, 1, 0, 0])
        same(table.loc["coefficients"], [0.3, 0, np.nan, np.nan, 0.3, 0.3], 1e-6)
        assert table.std_err["endowments"] > 0.01
    with pytest.raises(stm.MediationError, match="no sampling error"):
        parts.t_test("interaction = 0")


def test_two_methods_that_are_one_do_not_differ_significantly():
    model = stm.Mediation("y ~ a", "m", toy(), outcome="ols", transport="shift")
    differences = model.fit(n_boot=10, rng=0).compare("oaxaca").differences

    same(differences.estimate, 0, 0)  # least squares with a shift is Oaxaca and Blinder's split
    assert differences.z.isna().all()


def test_a_tiny_effect_of_a_noisy_outcome_keeps_its_test():
    def z(unit):
        data = toy().assign(dose=lambda d: d.c * unit)
        model = stm.Mediation("y ~ continuous(dose)", "m", data, outcome="ols", transport="shift")
        return model.fit(n_boot=10, rng=0).tvalues

    same(z(1e7), z(100), 1e-5)  # a linear effect and its error are in proportion to the shift
