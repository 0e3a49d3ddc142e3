"""Comparisons: the same rows, resamples and labels for every method."""

import numpy as np
import pytest

import stmediation as stm
from stmediation.transport import Kernel
from tests.helpers import DAG, FORMULA, point, prose, same, toy, warns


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
    same(ours[["lower", "upper"]], np.quantile(gaps, [0.025, 0.975], axis=0, method="weibull").T)


@pytest.mark.parametrize("n_boot", [99, 250])
@pytest.mark.slow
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


def test_a_variant_is_its_own_fit_on_the_same_resamples(data):
    def fit(dag=DAG, **options):
        return stm.Mediation(FORMULA, dag, data, **options).fit(
            n_boot=99, rng=0, cluster=data.index // 4
        )

    result, linear = fit(), fit(outcome="ols", weights="w")
    table = result.compare(linear={"outcome": "ols", "weights": "w"})
    assert list(table.params) == ["transport", "linear"]
    same(table.params.linear, linear.params)
    same(table.differences.loc["linear"].std_err, (linear.draws - result.draws).std())
    assert "linear is the model with outcome='ols', weights='w'" in prose(table)


@pytest.mark.slow
def test_variants_with_other_mediators_stay_paired_and_line_up_by_label(result):
    def square(x):
        return x**2

    table = result.compare("oaxaca", other={"dag": "y ~ c + m + square(m)", "transport": "shift"})
    assert list(table.params.index[3:]) == [*(f"indirect[{v}]" for v in "mkgc"), "share_mediated"]
    assert list(table.params.loc["indirect[c]"].isna()) == [True, True, False]
    # Both totals are near the raw gap, so on the same resamples they hardly differ.
    assert table.differences.std_err["other", "total"] < 0.2 * result.bse["total"]
    assert len(table.plot().axes[0].get_yticks()) == 7


def test_a_variant_keeps_to_the_fits_rows_and_says_when_it_has_fewer(data):
    data.loc[:39, "k"], data.loc[360:, "c"] = None, None
    result = point(data, dag="k ~ m")
    same(result.compare(less={"dag": "m"}).params.less.dropna(), point(data[40:], dag="m").params)
    with warns(stm.DroppedRowsWarning, ["k", "c"], rows=80, match="40 in 'c'") as caught:
        comparison = result.compare(more={"formula": "y ~ a | c"})
    assert len(caught) == 1
    assert "only 320 of the fit's 360 rows" in caught[0].findings[1]
    assert "only 320 of the fit's 360 rows" in prose(comparison)


@pytest.mark.parametrize(
    ("variants", "message"),
    [
        ({"linear": "ols"}, "must be a dict"),
        ({"transport": {}}, "Rename the variant"),
        ({"v": {"data": None}}, "cannot have other data"),
        ({"v": {"outcomes": "ols"}}, "Did you mean 'outcome'"),
    ],
)
def test_a_bad_variant_is_refused(result, variants, message):
    with pytest.raises(stm.MediationError, match=message):
        result.compare(**variants)


def test_a_method_that_cannot_serve_is_left_out_unless_it_is_the_only_one(data):
    result = point(data, "y ~ continuous(c)", "m", outcome="ols", transport="shift")
    with warns(stm.SpecificationWarning, match="oaxaca"):
        table = result.compare("oaxaca", "linear_sem", binary={"outcome": "logit"})
    assert list(table.params) == ["transport", "linear_sem"]
    assert "oaxaca is left out" in prose(table)
    assert "binary is left out" in prose(table)
    with pytest.raises(stm.MediationError, match="compares two groups"):
        result.compare("oaxaca")
