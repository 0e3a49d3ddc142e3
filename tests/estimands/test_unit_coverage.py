"""Units' intervals under a learner and under staggered adoption, and the interval of a share.

The truth is known in each. benchmarks/hard_units.py has the coverage over many samples.
"""

import numpy as np
import pandas as pd
import pytest
from scipy import special
from sklearn.linear_model import LinearRegression
from sklearn.tree import DecisionTreeRegressor

import stmediation as stm
from benchmarks import hard_units as problems
from stmediation.identification.staggered.imputation import imputation_variances
from stmediation.inference.bands import ShareBounds
from tests.helpers import prose, same

LINEAR = {"outcome": "ols", "transport": "shift"}
SLOW = pytest.mark.slow
pytestmark = pytest.mark.filterwarnings("ignore::stmediation.MediationWarning")


def held(units, truth):
    """For each effect, the share of the units whose interval holds their own."""
    ends = units.conf_int()
    return pd.Series(
        {
            k: own.between(ends[k].lower - 1e-9, ends[k].upper + 1e-9).mean()
            for k, own in truth.items()
        }
    )


def panel(units, seed, **design):
    return problems.adopting(units, np.random.default_rng(seed), **design)


def imputed(data, dag="m", n_boot=0, **options):
    return stm.Mediation(problems.PANEL, dag, data, **options).fit(n_boot=n_boot, rng=0)


# Learners


@SLOW
@pytest.mark.parametrize(
    ("surface", "learner"),
    [
        ("moderated", LinearRegression()),  # only the default model has the product
        ("switch", DecisionTreeRegressor(min_samples_leaf=20)),  # only the learner has the switch
    ],
)
def test_intervals_hold_the_truth_if_the_learner_or_the_default_model_finds_it(surface, learner):
    """One sample's units miss together, so its coverage can be ten points under the mean."""
    data, truth = problems.surface(surface, 1000, np.random.default_rng(11))
    result = stm.Mediation("y ~ a | x", "m; k", data, outcome=learner).fit(n_boot=0, rng=0)
    units = result.units(n_boot=39)

    assert held(units, truth).min() > 0.85
    errors = (units.params.indirect - truth.indirect) / units.bse.indirect
    assert (errors.abs() < 2).mean() > 0.85
    share = units.share(above=1).conf_int().iloc[0]
    assert share.lower < (truth.indirect > 1).mean() < share.upper


# Staggered adoption


@pytest.mark.parametrize("transport", ["shift", "gaussian"])
def test_a_rows_estimate_follows_its_own_effect_as_far_as_theory_allows(transport):
    """The best linear prediction leaves the variance V N / (V + N) of a row's move.

    V is that of the moves in its stratum, and N = 1 + 1 / T that of its imputation error.
    """
    data, truth = panel(3000, 12)
    result = imputed(data, outcome="ols", transport=transport)
    found = result.units().params.indirect

    before, exposure = (
        (~data.post).groupby(data.unit).transform("sum"),
        data.post.groupby(data.unit).cumsum(),
    )
    moves, noise = (0.3 * exposure[data.post]) ** 2, 1 + 1 / before[data.post]
    expected = 0.8**2 * (moves * noise / (moves + noise)).mean()
    # 2,000 adopters give a mean square to within 3%. With one effect for all it is 1.6 times this.
    assert ((found - truth.indirect) ** 2).mean() == pytest.approx(expected, rel=0.1)
    assert found.mean() == pytest.approx(result.params.indirect, rel=0.01)


def test_rows_whose_effects_are_alike_are_given_alike_ones():
    """With 3,000 units k is within 0.1 of zero, so a row keeps under a tenth of its own noise."""
    data, truth = panel(3000, 13, spread=0.0)
    found = imputed(data, **LINEAR).units().params.indirect
    assert (found - truth.indirect).std() < 0.1


def test_the_imputation_error_has_the_serial_correlation_of_the_noise():
    """Noise of an AR(1) law, less its mean in the periods before adoption, has a known variance."""
    data, _ = panel(4000, 14, spread=0.0, serial=0.8)
    fit = imputed(data, **LINEAR)._analysis.fit
    sample, adoption = fit.sample, fit.identification.adoption
    x = sample.everyone.by_row()[0]
    found = imputation_variances(sample, adoption, x - 0.1 * adoption.time, sample.weights)

    covariance = 0.8 ** np.abs(np.subtract.outer(np.arange(6), np.arange(6)))
    for cohort, time in [(2, 2), (2, 5), (4, 4)]:
        contrast = (np.arange(6) == time) - (np.arange(6) < cohort) / cohort
        stratum = adoption.stratum[(adoption.cohort == cohort) & (adoption.time == time)][0]
        # 1,300 controls give a variance to within 4%.
        assert found[stratum] == pytest.approx(contrast @ covariance @ contrast, rel=0.12)


def test_a_quiet_cohorts_effects_are_not_taken_for_noise():
    """The adopters' mediator has a quarter of the others' noise, and so has its imputation."""
    data, _ = panel(4000, 15, spread=0.0)
    adopts = data.post.groupby(data.unit).transform("any")
    noise = np.random.default_rng(15).normal(size=len(data))
    data["m"] = np.where(adopts, 0.5, 1) * noise
    last = data.post.groupby(data.unit).transform("sum").isin([0, 2])  # one cohort, in period 4
    fit = imputed(data[last], **LINEAR)._analysis.fit
    sample, adoption = fit.sample, fit.identification.adoption
    found = imputation_variances(sample, adoption, sample.everyone.by_row()[0], sample.weights)
    assert found[found > 0] == pytest.approx([0.25 * (1 + 1 / 4)] * 2, rel=0.15)


@SLOW
@pytest.mark.parametrize(
    ("design", "dag"),
    [
        ({}, "m"),
        ({"serial": 0.9}, "m"),
        ({"kind": "squeezed", "spread": 0.0}, "m"),
        ({"kind": "count", "spread": 3.0}, "m"),
        ({"kind": "labels", "spread": 3.0}, "C(m)"),
    ],
)
def test_intervals_hold_the_rows_own_effects_under_staggered_adoption(design, dag):
    """400 adopters give a coverage to within a point or two, beside the error of the fit."""
    data, truth = panel(600, 16, **design)
    assert held(imputed(data, dag).units(n_boot=39), truth).min() > 0.88


def test_a_row_that_is_alone_in_its_cohort_has_the_error_of_its_imputation():
    """No resample shows it. With unit noise and two periods before, it is 0.8 sqrt(1.5)."""
    data, _ = panel(1000, 17, spread=0.0)
    periods = data.post.groupby(data.unit).transform("sum")
    data = data[(periods == 0) | (data.unit == data.unit[periods == 4].iloc[0])]
    errors = imputed(data, **LINEAR).units(n_boot=40).bse.indirect
    assert errors.mean() == pytest.approx(0.8 * np.sqrt(1.5), rel=0.15)


@SLOW
def test_the_share_allows_that_half_of_the_adopters_are_unmoved():
    """A normal law with the same mean and variance would have 84% above zero."""
    data, _ = panel(3000, 18, half=True)
    share = imputed(data, **LINEAR).units(n_boot=39).share().conf_int().iloc[0]
    assert 0 < share.lower < 0.5 < share.upper


# Shares


@pytest.fixture(scope="module")
def idle():
    return problems.with_idle(1500, np.random.default_rng(19))[0]


@pytest.mark.parametrize(
    "dag", ["m; i", "m; moved", "m; cause", pytest.param("m; i; j; label", marks=SLOW)]
)
def test_an_idle_mediator_leaves_the_true_share_in_its_interval(idle, dag):
    """A fifth of the units are affected, each by 1, so a threshold of a half tells them apart."""
    units = stm.Mediation("y ~ a", dag, idle).fit(n_boot=0, rng=0).units(n_boot=39)
    at_zero, at_half = (units.share(above=t).summary_frame().iloc[0] for t in (0, 0.5))

    assert 0 < at_zero.lower < 0.2 < at_zero.upper
    assert at_zero.lower <= at_zero.estimate <= at_zero.upper
    assert 0 < at_half.lower < 0.2 < at_half.upper < 0.35


@SLOW
@pytest.mark.parametrize("n_boot", [0, 39])
def test_an_idle_mediator_makes_no_majority(idle, n_boot):
    units = stm.Mediation("y ~ a", "m; i; j", idle).fit(n_boot=0, rng=0).units(n_boot=n_boot)
    assert "Most units have" not in prose(units)
    assert ("not sure that most" in prose(units)) == bool(n_boot)


@SLOW
@pytest.mark.parametrize("method", ["percentile", "normal", "basic"])
def test_every_method_design_and_pool_keeps_the_true_share(idle, method):
    model = stm.Mediation("y ~ a", "m; i", idle.assign(site=idle.index % 30))
    shares = [model.fit(n_boot=0, rng=seed).units(n_boot=39).share() for seed in (0, 1)]
    jackknife = model.fit(cluster="site", bootstrap="jackknife").units().share()

    for ends in (
        shares[0].conf_int(method=method),
        stm.pool(shares).conf_int(),
        jackknife.conf_int(),
    ):
        assert 0 <= ends.lower.item() < 0.2 < ends.upper.item() <= 1
    frame = shares[0].summary_frame()
    same(shares[0].bse, frame.std_err)
    same(shares[0].tvalues, frame.estimate / frame.std_err)


def test_a_band_that_is_linear_gives_the_interval_of_two_independent_errors():
    scores = np.linspace(-3, 3, 61)
    band = ShareBounds(scores, 0.5 + 0.03 * scores, np.full(61, 0.04))
    margin = (
        special.ndtri(0.975) * np.hypot(0.03, 0.04) * 1.2
    )  # and a tenth of its width for strays
    assert band.ends(0.05) == pytest.approx((0.5 - margin, 0.5 + margin), abs=1e-3)
