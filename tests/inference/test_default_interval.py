"""`fit(interval=)`, against the normal law and the same method asked for by name."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import stmediation as stm
from stmediation.inference.intervals import PercentileInterval
from stmediation.report.notes import disagreement
from tests.helpers import ignoring, prose, same, toy


@pytest.fixture(scope="module")
def model():
    return stm.Mediation("y ~ a | c", "k ~ m", toy(), outcome="ols", transport="shift")


def test_normal_intervals_follow_the_standard_error_in_all_that_is_made(model):
    result = model.fit(n_boot=99, rng=0, interval="normal")
    made = [result, result.by("site"), result.paths(), result.compare()]

    for each in [*made, result.combine({"both": ["m", "k"]})]:
        frame = each.summary_frame().dropna()
        same(frame.upper, frame.estimate + stats.norm.ppf(0.975) * frame.std_err)
        same(frame.pvalue, 2 * stats.norm.sf(frame.z.abs()))
    same(result.pvalues.dropna(), 2 * stats.norm.sf(result.tvalues.dropna().abs()))
    assert "interval='normal'" not in prose(result)


def test_any_method_can_be_the_default_and_another_still_be_asked_for(model):
    usual, basic = (model.fit(n_boot=99, rng=0, interval=k) for k in ("percentile", "basic"))

    same(basic.conf_int(), usual.conf_int(method="basic"))
    same(basic.conf_int(method="percentile"), usual.conf_int())
    assert "basic" in prose(basic)


def test_a_method_that_the_design_cannot_give_is_refused_before_the_work(model):
    with pytest.raises(stm.MediationError, match="interval"):
        model.fit(interval="wald")
    with pytest.raises(stm.MediationError, match="Pass cluster="):
        model.fit(interval="jackknife")
    with pytest.raises(stm.MediationError, match="Leave out interval="):
        model.fit(cluster=np.arange(400) // 10, bootstrap="jackknife", interval="bca")


@pytest.mark.slow
def test_the_summary_says_why_z_and_the_p_value_disagree():
    """A product of two weak paths is skewed, so its percentile interval is not z's."""
    notes = []
    for seed in range(12):
        a, (e, noise) = np.arange(120) % 2, np.random.default_rng(seed).normal(size=(2, 120))
        data = pd.DataFrame({"a": a, "m": 0.5 * a + e, "y": 0.35 * (0.5 * a + e) + noise})
        options = {"outcome": "ols", "transport": "shift", "slopes": "shared"}
        with ignoring(stm.OverlapWarning):
            result = stm.Mediation("y ~ a", "m", data, **options).fit(n_boot=199, rng=0)
        by_draws, by_z = result.pvalues["indirect"], 2 * stats.norm.sf(result.tvalues["indirect"])
        if by_draws < 0.05 < by_z:
            notes.append(prose(result))

    assert notes
    assert all("For indirect, z =" in text and "interval='normal'" in text for text in notes)


def test_p_values_that_earn_the_same_stars_draw_no_note():
    tests = pd.DataFrame({"z": [2.2], "pvalue": [0.04], "by_z": [0.028]}, index=["indirect"])
    assert not list(disagreement(tests))


def test_one_draw_beyond_zero_keeps_a_p_value_off_its_floor():
    draws = np.linspace(0.5, 2, 199)
    assert PercentileInterval(draws).pvalue(np.inf) == pytest.approx(1 / 200)

    draws[0] = 0
    assert PercentileInterval(draws).pvalue(np.inf) == pytest.approx(2 / 200)  # its rank, twice
