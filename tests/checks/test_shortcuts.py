"""The checks' shortcuts find what the long way does."""

from unittest import mock

import numpy as np
import pandas as pd
import pytest
from scipy import special
from scipy.spatial.distance import cdist

import stmediation as stm
from stmediation.checks import findings
from stmediation.checks.neighbours import Neighbours
from stmediation.checks.representers import MissedTerms
from stmediation.effects.estimator import Estimator, Fit
from stmediation.effects.propensity import GroupPropensityModel
from tests.helpers import point, toy


@pytest.mark.parametrize("dimension", [1, 3, 12])  # a tree for the first two, and none for the last
def test_distances_to_neighbours_are_scipys(dimension):
    rng = np.random.default_rng(0)
    points, queries = rng.normal(size=(2, 700, dimension))
    neighbours, some = Neighbours(points), np.arange(0, 700, 3)
    np.testing.assert_allclose(neighbours.to_nearest(queries), cdist(queries, points).min(axis=1))
    to_others = np.sort(cdist(points[some], points), axis=1)[:, 1]
    np.testing.assert_allclose(neighbours.to_nearest_other(some), to_others)


@pytest.mark.parametrize("dimension", [0, 2])
def test_a_point_that_is_alone_is_at_no_distance_from_another(dimension):
    assert Neighbours(np.ones((1, dimension))).to_nearest_other(np.array([0])) == 0


def test_the_product_in_which_the_groups_differ_is_ranked_first():
    """Of fifteen products, only that of u and w has another mean among the treated."""
    rng = np.random.default_rng(1)
    data = pd.DataFrame(rng.normal(size=(1000, 7)), columns=[*"mstuvwy"])
    data["a"] = 1 * (rng.random(1000) < special.expit(data.u * data.w))
    sample = stm.Mediation("y ~ a | s + t + u + v + w", "m", data)._dataset.sample
    assert MissedTerms(sample).of(sample.treatment)[-1].name == "u:w"


def test_a_randomised_trial_needs_no_propensity_score_of_its_own():
    with mock.patch.object(GroupPropensityModel, "fit") as tuning:
        point(toy(400), "y ~ a | c", "m")
    tuning.assert_not_called()


@pytest.mark.slow
def test_the_first_look_changes_no_finding():
    """The groups move apart in a curve of x, from good overlap through the threshold to poor."""
    found = []
    for seed, strength in enumerate(np.linspace(0, 4, 17)):
        rng = np.random.default_rng(seed)
        x, u, e = rng.normal(size=(3, 800))
        a = 1 * (rng.random(800) < special.expit(strength * np.sin(2 * x)))
        data = pd.DataFrame({"a": a, "x": x, "m": a + u, "y": a + u * np.sin(2 * x) + e})
        model = stm.Mediation("y ~ a | x", "m", data)
        dataset = model._dataset
        fit = Fit(Estimator.tune(dataset.sample, dataset.identification, model._options))
        found.append(list(map(str, findings.check_fit(fit, dataset.spec))))
        with mock.patch.object(findings, "rough_propensity", return_value=None):
            assert found[-1] == list(map(str, findings.check_fit(fit, dataset.spec)))
    assert not found[0]
    assert "Poor overlap" in found[-1][0]
