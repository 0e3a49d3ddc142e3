"""Where a moved value may go: beyond the target's largest, and never beyond a real bound."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import stmediation as stm
from tests.helpers import ignoring, point, prose

ROWS = 1500


def moved(mediator, x, a, rng):
    """The controls' counterfactuals, for a mediator that is a function of the treatment."""
    m = np.where(a, mediator(1), mediator(0))
    data = pd.DataFrame({"a": a, "x": x, "m": m, "y": m + rng.normal(size=len(m))})
    with ignoring(stm.OverlapWarning):
        return point(data, "y ~ a | x", "m", outcome="ols").counterfactuals.m


@pytest.mark.parametrize("step", [0, 1, 0.25])
def test_a_unit_larger_than_all_the_treated_keeps_its_size(step):
    """The treatment adds 1. The largest control is at 200, and no treated unit is near it."""
    rng = np.random.default_rng(0)
    a, x, e = np.arange(ROWS) % 2, rng.lognormal(size=ROWS), 4 * rng.normal(size=ROWS)
    x[0], e[0] = 100, 0

    def mediator(g):
        exact = g + 2 * x + e
        return np.rint(exact / step) * step if step else exact

    found = moved(mediator, x, a, rng)
    # Each group's slope has an error of 0.07, which is 10 in their difference so far out.
    assert found[0] == pytest.approx(201, abs=20)
    assert not step or (found % step == 0).all()


@pytest.mark.parametrize("heap", [np.rint, lambda z: z.clip(0)], ids=["whole", "floor"])
@pytest.mark.parametrize("seed", range(3))
def test_a_heaped_number_that_a_skewed_parent_sets_moves_by_little(heap, seed):
    """The treatment adds 0.5, where the largest values are hundreds apart."""
    rng = np.random.default_rng(seed)
    a, x, e = np.arange(ROWS) % 2, rng.lognormal(0, 2, ROWS), rng.normal(size=ROWS)

    def mediator(g):
        return heap((g + x) / 2 + e)

    found = moved(mediator, x, a, rng)
    misses = found - mediator(1)[found.index]
    assert np.sqrt(np.mean(misses**2)) < 1  # the noise's own spread


def test_a_logarithm_gives_no_absurd_value_at_unusual_parents():
    """The treated's log has thrice the slope, and they have no x as large as the controls' are."""
    rng = np.random.default_rng(6)
    a, (z, e) = np.arange(ROWS) % 2, rng.normal(size=(2, ROWS))
    x = np.where(a, z / 3, z)
    data = pd.DataFrame({"a": a, "x": x, "m": np.exp(z + e / 2), "y": rng.normal(size=ROWS)})
    with ignoring(stm.OverlapWarning):
        result = point(data, "y ~ a | x", "m", outcome="ols")
    assert "mean of the log" in prose(result)
    assert data.m.max() < result.counterfactuals.m.max() <= 2 * data.m.max()


def test_counts_pass_the_largest_of_a_small_treated_group():
    """The treatment does nothing, so those above the treated's largest should mostly stay there."""
    rng = np.random.default_rng(1)
    a, x = 1 * (np.arange(ROWS) % 40 == 0), rng.lognormal(size=ROWS)
    x[a == 1] = x[a == 1].clip(max=3)
    counts = rng.poisson(2 * x)
    found = moved(lambda g: counts, x, a, rng)
    far_above = counts[found.index] > 2 * counts[a == 1].max()
    assert far_above.sum() >= 5
    assert (found[far_above] > counts[a == 1].max()).all()


BOUNDED = {
    "a top code on half a percent": (lambda z: np.minimum(z, 3.6), -np.inf, 3.6),
    "a share": (lambda z: special.expit(1.5 * z), 0, 1),
    "a percentage": (lambda z: 100 * special.expit(1.5 * z), 0, 100),
    "an amount": (lambda z: np.log1p(np.exp(2 * z)), 0, np.inf),
    "an edge that is no round number": (lambda z: 7 + 5 * stats.norm.cdf(z / 1.4), 7, 12),
}


@pytest.mark.parametrize("name", BOUNDED)
def test_a_real_floor_or_cap_holds(name):
    bounded, floor, cap = BOUNDED[name]
    rng = np.random.default_rng(2)
    a, (x, e) = np.arange(ROWS) % 2, rng.normal(size=(2, ROWS))
    assert moved(lambda g: bounded(0.5 * g + x + e), x, a, rng).between(floor, cap).all()


@pytest.mark.parametrize("cut", [np.asarray, np.rint])
def test_a_cap_that_only_the_treated_have_holds(cut):
    rng = np.random.default_rng(3)
    a, (x, e) = np.arange(ROWS) % 2, rng.normal(size=(2, ROWS))
    hours = cut(30 + 4 * x + 4 * e)
    assert moved(lambda g: np.minimum(hours, 35) if g else hours, x, a, rng).max() == 35


def test_a_bunch_under_a_threshold_is_carried_over():
    """The treated stay out of (0.5, 1), where 13% of the controls are."""
    rng = np.random.default_rng(4)
    a, (x, e) = np.arange(4000) % 2, rng.normal(size=(2, 4000))
    natural = 0.5 * x + e
    bunched = np.where((natural > 0.5) & (natural < 1), 0.3 + natural / 5, natural)
    found = moved(lambda g: bunched if g else natural, x, a, rng)
    assert found.between(0.55, 0.95).mean() < 0.01
