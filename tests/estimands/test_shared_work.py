"""Work that is shared or kept gives what doing it afresh does, and long work shows progress."""

from unittest import mock

import numpy as np
import pandas as pd
import pytest

import stmediation as stm
from stmediation.estimands.unit_draws import EffectsUnder, UnitDraws
from stmediation.results.unit_effects import _weibull_quantiles
from tests.helpers import DAG, FORMULA, toy

pytestmark = pytest.mark.filterwarnings("ignore::stmediation.BootstrapWarning")


@pytest.fixture(scope="module")
def fitted():
    model = stm.Mediation(FORMULA, DAG, toy(200))
    with mock.patch("stmediation.estimands.unit_replicates._ENOUGH_DRAWS", 10):
        yield model.fit(n_boot=5, rng=0, n_jobs=1, progress=True)


@pytest.mark.slow
def test_one_run_for_the_summary_gives_what_two_runs_do(fitted):
    together, apart = fitted.units(0.8), fitted.units(0.8)
    intervals = apart.conf_int()
    assert str(together) == str(apart)
    pd.testing.assert_frame_equal(together.conf_int(), intervals)


def test_kept_effects_are_those_of_a_fresh_evaluation(fitted):
    draws = fitted.units()._units
    weights = fitted._analysis.resampler.weights(0)
    keeping, centre = draws.refit(weights), np.full(draws.dimension, 0.5)
    for point in (centre, centre / 3, centre):
        for rho in (1, 0.5, -1, 1):
            own = draws.with_correlations([rho] * len(draws.correlations))
            fresh = EffectsUnder(keeping.model, weights)
            np.testing.assert_array_equal(keeping(own, point), fresh(own, point))


def test_a_draw_without_its_centre_is_the_centre_plus_the_change(fitted):
    draws, rng = fitted.units(0.7)._units, np.random.default_rng(0)
    replicate = draws.refit(fitted._analysis.resampler.weights(1))
    point = rng.random(draws.dimension)
    centre, change = draws.at_replicate(replicate, point, rng)
    np.testing.assert_allclose(draws.draw(replicate, point, rng, 1), centre + change, atol=1e-12)


def test_a_pass_over_the_ranks_that_fails_is_not_left_out(fitted):
    at_estimate = UnitDraws.at_estimate

    def failing(draws, point):
        if point[0] > 0.99:
            raise stm.MediationError("a term is undefined")
        return at_estimate(draws, point)

    with (
        mock.patch.object(UnitDraws, "at_estimate", failing),
        pytest.raises(stm.MediationError, match="undefined"),
    ):
        fitted.units()


@pytest.mark.parametrize("count", [2, 39, 200])
def test_the_units_quantiles_are_numpys(count):
    draws, levels = np.random.default_rng(count).normal(size=(count, 7)), [0.025, 0.3, 0.975]
    expected = np.quantile(draws, levels, axis=0, method="weibull")
    np.testing.assert_allclose(_weibull_quantiles(draws, levels), expected)


@pytest.mark.parametrize(
    ("ask", "title"),
    [
        (lambda result: result.units(), "the ranks"),
        (lambda result: result.by("c > 0", n_boot=0), "the models"),
        (lambda result: result.project("c", n_boot=0), "the models"),
    ],
)
def test_work_before_the_replicates_shows_progress(fitted, capsys, ask, title):
    ask(fitted)
    assert title in capsys.readouterr().err
