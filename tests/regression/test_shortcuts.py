"""What saves time or memory, against the plain computation that it stands in for."""

import numpy as np
import pytest

from stmediation.arrays import systematic_sample
from stmediation.regression.families import Frequencies, Mean
from stmediation.regression.penalised import Penalised
from stmediation.regression.terms import Form
from tests.helpers import same
from tests.regression.test_penalised import observed


def fitting(classes):
    """A function that returns a regression's predictions: its own, and those of a replicate."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=(2, 2000))
    y = np.sin(x[0]) + x[0] * x[1] + rng.normal(size=2000)
    response = Mean("ols")
    if classes:
        y, response = np.digitize(y, [-1, 0, 1]), Frequencies.of_labels(classes)
    design, data = observed(x)
    resample = 1.0 * rng.poisson(size=2000)

    def fits():
        regression = Penalised(Form(design), response, y, data)
        return np.array([regression.full(list(x)), regression.fit(y, resample)(list(x))])

    return fits


def never_in_single_precision(monkeypatch):
    monkeypatch.setattr("stmediation.regression.penalised._MANY_ENTRIES", np.inf)


@pytest.mark.parametrize("classes", [None, 4], ids=["mean", "classes"])
def test_blocks_storage_and_dropping_undrawn_points_change_no_fit(classes, monkeypatch):
    never_in_single_precision(monkeypatch)
    fits = fitting(classes)
    usual = fits()
    monkeypatch.setattr("stmediation.arrays.BLOCK_ENTRIES", 20_000)
    for module in ("arrays", "regression.objective", "regression.prior"):
        monkeypatch.setattr(f"stmediation.{module}.GRAM_ROWS", 1)
    monkeypatch.setattr("stmediation.regression.objective._MOST_STORED", 0)
    monkeypatch.setattr("stmediation.regression.objective.MANY_ROWS", np.inf)

    same(fits(), usual, 1e-9)  # only the order of the sums differs


@pytest.mark.parametrize("classes", [None, 4], ids=["mean", "classes"])
def test_single_precision_leaves_the_estimate_and_hardly_moves_a_replicate(classes, monkeypatch):
    monkeypatch.setattr("stmediation.regression.penalised._MANY_ENTRIES", 0)
    fits = fitting(classes)
    estimate, replicate = fits()
    never_in_single_precision(monkeypatch)

    exact_estimate, exact_replicate = fits()

    assert np.array_equal(estimate, exact_estimate)
    rounding, sampling = (np.abs(replicate - each).mean() for each in (exact_replicate, estimate))
    assert 0 < rounding < 1e-3 * sampling


def test_a_fit_with_next_to_no_noise_keeps_double_precision(monkeypatch):
    monkeypatch.setattr("stmediation.regression.penalised._MANY_ENTRIES", 0)
    rng = np.random.default_rng(3)
    x = rng.normal(size=(40, 2000))
    y = x.sum(axis=0) + 1e-8 * rng.normal(size=2000)
    design, data = observed(x)
    regression = Penalised(Form(design, curved=False), Mean("ols"), y, data)

    replicate = regression.fit(y, 1.0 * rng.poisson(size=2000))

    # Least squares' predictions vary by the noise times the root of coefficients over rows.
    moved = np.std(replicate(list(x)) - regression.full(list(x)))
    assert moved == pytest.approx(1e-8 * np.sqrt(41 / 2000), rel=0.4)


def test_a_prediction_does_not_depend_on_those_before_it():
    rng = np.random.default_rng(1)
    x = rng.normal(size=(2, 500))
    design, data = observed(x)
    fitted = Penalised(
        Form(design), Mean("ols"), x[0] ** 2 * x[1] + rng.normal(size=500), data
    ).full
    first, second, third = rng.normal(size=(3, 50))
    worlds = [[first, second], [first, third], [third, second], [second, first], [first, second]]

    shared = [fitted(columns) for columns in worlds]

    same(shared, [fitted([column.copy() for column in columns]) for columns in worlds])


def test_a_systematic_sample_draws_each_row_within_one_of_its_share():
    weights = np.random.default_rng(2).gamma(0.5, size=200)

    times = np.bincount(systematic_sample(weights, 500), minlength=200)

    assert np.abs(times - 500 * weights / weights.sum()).max() < 1
