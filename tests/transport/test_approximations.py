"""Bins, knots and subsamples, against the computation that each one stands in for."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

import stmediation as stm
from benchmarks import problems
from stmediation.data.model_matrix import ModelMatrix
from stmediation.data.variables import Variable
from stmediation.regression.observations import Observations
from stmediation.regression.prior import FOR_A_LOCATION
from stmediation.regression.terms import Form
from stmediation.transport import Auto, Simplex
from stmediation.transport.law import NodeData
from tests.helpers import ignoring, point, toy


def node(parent, child):
    columns, ones = [parent, child.astype(float)], np.ones(len(parent))
    variables = [Variable.of_numbers(name, x) for name, x in zip("zx", columns, strict=True)]
    design, cells = ModelMatrix.of([0], variables), Observations(columns, ones, variables, ones)
    return NodeData(1, design, Form(design), cells, ones.astype(int))


@pytest.mark.parametrize("law", [stats.poisson, lambda m: stats.nbinom(2, 2 / (2 + m))])
def test_the_tilted_law_is_the_true_one_for_poisson_and_negative_binomial_counts(law):
    rng = np.random.default_rng(1)
    z = rng.normal(size=20_000)
    truth = law(np.exp(1 + 0.5 * z))
    data = node(z, truth.rvs(random_state=rng))
    fitted = Auto().prepare(data).fit(data.weights).interval(data.x, data.columns)[1]
    assert np.abs(fitted - truth.cdf(data.x)).mean() < 0.015


def test_tuning_on_a_subsample_changes_less_than_the_estimates_own_error(monkeypatch):
    case = problems.curved(6000, 0)
    with ignoring(stm.OverlapWarning):
        usual = case.model().fit(n_boot=0).counterfactuals.iloc[:, -1]
        fewer = replace(FOR_A_LOCATION, points=1500)
        monkeypatch.setattr("stmediation.transport.location_scale.FOR_A_LOCATION", fewer)
        changed = case.model().fit(n_boot=0).counterfactuals.iloc[:, -1]
    assert 0 < (changed - usual).std() < (usual - case.truth[usual.name]).std()


def test_merging_the_simplexs_points_hardly_moves_the_vectors():
    merged, exact = (
        point(toy(300), transport=Simplex(n_points=n)).label_probabilities("g") for n in (64, 300)
    )
    # The probabilities span about 0.6, so 64 points are about 0.01 apart.
    assert 0 < (merged - exact).abs().mean().max() < 0.01
