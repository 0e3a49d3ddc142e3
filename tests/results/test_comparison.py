"""Comparisons: the same rows, resamples and labels for every method."""

import pytest

import stmediation as stm
from stmediation.transport import Kernel
from tests.helpers import DAG, FORMULA, point, prose, same, toy


def test_the_default_comparison_starts_with_the_result(result):
    table = result.compare()
    assert list(table.params) == ["transport", "linear_sem", "oaxaca"]
    same(table.params.transport, result.params)
    same(table.bse.transport, result.bse)
    same(table.params.iloc[3:-1].sum(), table.params.loc["indirect"])


def test_another_transport_is_its_own_fit_and_differences_are_paired(result):
    table = result.compare("shift")
    other = stm.Mediation(FORMULA, DAG, toy(), transport="shift").fit(n_boot=199, rng=0)
    same(table.params["shift"], other.params)
    gaps, ours = other.draws - result.draws, table.differences.loc["shift"]
    same(ours.estimate, other.params - result.params)
    same(ours[["lower", "upper"]], gaps.quantile([0.025, 0.975]).T)


@pytest.mark.parametrize("n_boot", [99, 250])
def test_another_number_of_replicates_stays_paired(result, n_boot):
    same(result.compare("auto", n_boot=n_boot).differences.std_err, 0)


def test_settings_of_one_method_get_their_own_columns(data):
    table = point(data).compare(Kernel(0.3), Kernel(1.0), {"m": "shift"})
    assert list(table.params)[1:] == ["kernel", "kernel (2)", "m: shift"]
    assert "kernel (2) uses Kernel(bandwidth=1.0)" in prose(table)


def test_the_linear_sem_follows_the_attribution(data):
    result = point(data, attribution="paths")
    paths = result.baron_kenny().paths.estimate
    first_steps = paths.groupby(paths.index.str[5], sort=False).sum()
    same(result.compare().params.linear_sem.iloc[3:-1], first_steps)


def test_every_method_is_checked_before_any_is_run(result):
    with pytest.raises(stm.MediationError, match="Did you mean 'oaxaca'"):
        result.compare("ot", "oxaca", n_boot=10**6)
