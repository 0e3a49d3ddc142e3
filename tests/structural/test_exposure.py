"""Counts with an exposure, against statsmodels' offsets and known truth."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import special

import stmediation as stm
from benchmarks import scales
from tests.helpers import ignoring, point, same

RATES = {"outcome": "poisson", "exposure": "time"}


@pytest.fixture(scope="module")
def counts():
    return scales.Units(800, 0).frame("exposure")


def test_counts_are_those_of_a_poisson_regression_with_an_offset(counts):
    offset = np.log(counts.time)
    glm = smf.glm(
        "y ~ a + m + x + C(firm)", counts, family=sm.families.Poisson(), offset=offset
    ).fit()
    shift = smf.ols("m ~ a + x + np.log(time) + C(firm)", counts).fit().params.a
    with ignoring(stm.OverlapWarning):
        result = point(counts, "y ~ a | x | firm", "m", slopes="shared", transport="shift", **RATES)

    same(
        np.log(result.ratios().params[["direct", "indirect"]]),
        [glm.params.a, glm.params.m * shift],
        1e-6,
    )
    control = glm.fittedvalues[counts.a == 0]
    same(result.unit_effects.indirect, control * np.expm1(glm.params.m * shift), 1e-6)
    same(result.outcome_models[0].params.m, glm.params.m, 1e-6)
    same(result.outcome_models[0].predict(counts)[counts.a == 0], control, 1e-6)


def test_levels_with_few_counts_beside_large_ones_do_not_move_a_poisson_slope(counts):
    size = np.where(counts.firm < 2, 300, 0.3)
    data = counts.assign(y=np.random.default_rng(0).poisson(size * np.exp(0.3 * counts.m)))
    glm = smf.glm("y ~ a + m + C(firm)", data, family=sm.families.Poisson()).fit()
    result = point(data, "y ~ a | 1 | firm", "m", slopes="shared", outcome="poisson")
    same(np.log(result.ratios().params["direct"]), glm.params.a, 1e-6)


def sized_units(seed, *, confounded, n=8000):
    """Large units have less of m, and respond less. Returns the controls' true indirect effect."""
    rng = np.random.default_rng(seed)
    log_size, noise = rng.normal(size=(2, n))
    a = 1 * (rng.random(n) < special.expit(0.6 * confounded * log_size))
    m0, m1 = (-0.6 * log_size + arm * (0.6 - 0.3 * log_size) + noise for arm in (0, 1))
    m, size = np.where(a, m1, m0), 5 * np.exp(log_size)
    data = pd.DataFrame({"a": a, "m": m, "size": size, "y": rng.poisson(size * np.exp(0.3 * m))})
    return data, (size * (np.exp(0.3 * m1) - np.exp(0.3 * m0)))[a == 0].mean()


@pytest.mark.parametrize("transport", ["auto", "shift"])
@pytest.mark.parametrize("confounded", [False, True])
def test_a_unit_is_moved_among_those_of_its_own_exposure(transport, confounded):
    """The truth is from both potential mediators. The estimate's standard error is about 0.06."""
    data, truth = sized_units(0, confounded=confounded)
    result = point(data, "y ~ a", "m", outcome="poisson", exposure="size", transport=transport)
    assert result.params["indirect"] == pytest.approx(truth, abs=0.18)


def test_an_exposure_is_in_the_laws_once_and_its_units_do_not_matter():
    """By least squares in each group: the move is linear in the log, or in what was written."""
    data, _ = sized_units(1, confounded=True, n=1000)
    control = data[data.a == 0]
    options = {"outcome": "poisson", "transport": "shift"}
    for formula, term in (("y ~ a", "np.log(size)"), ("y ~ a | np.sqrt(size)", "np.sqrt(size)")):
        laws = [smf.ols(f"m ~ {term}", data[data.a == arm]).fit() for arm in (0, 1)]
        moved = control.m + laws[1].predict(control) - laws[0].predict(control)
        result = point(data, formula, "m", exposure="size", **options)
        same(result.counterfactuals.m, moved, 1e-7)
        same(result.transform(control.head().assign(m=0.0)).m, (moved - control.m).head(), 1e-7)
    hours, minutes = (
        point(data, "y ~ a", "m", outcome="poisson", exposure=scale * data["size"]).params
        for scale in (1, 60)
    )
    same(hours, minutes, 1e-6)


def test_an_exposure_that_the_treatment_or_a_mediator_sets_is_refused(counts):
    with pytest.raises(stm.MediationError, match="no exposure in common"):
        stm.Mediation("y ~ a", "m", counts.assign(time=1 + counts.a), **RATES)
    with pytest.raises(stm.MediationError, match="cannot also be 'time'"):
        stm.Mediation("y ~ a", "m; time", counts, **RATES)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ a", RATES | {"exposure": "b"}, "must be positive"),
        ("y ~ a", {"exposure": "time"}, "needs outcome='poisson'"),
        ("y ~ a | offset(np.log(time))", {}, "pass exposure="),
        ("y ~ a + offset(log(time))", {}, "pass exposure="),
    ],
)
def test_an_exposure_that_cannot_be_used_is_refused(counts, formula, options, message):
    with pytest.raises(stm.MediationError, match=message):
        stm.Mediation(formula, "m", counts, **options)


def test_an_exposure_that_is_a_trait_of_the_levels_is_no_cause_for_a_warning(counts):
    """Warnings are errors here. The direct ratio is statsmodels' coefficient."""
    data = counts.assign(time=1 + counts.firm)
    glm = smf.glm("y ~ a + m + C(firm)", data, family=sm.families.Poisson()).fit()
    result = point(data, "y ~ a | 1 | firm", "m", slopes="shared", **RATES)
    same(np.log(result.ratios().params["direct"]), glm.params.a, 1e-6)
