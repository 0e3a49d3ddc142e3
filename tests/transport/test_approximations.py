"""Bins, knots and subsamples, against the computation that each one stands in for."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from benchmarks import problems
from stmediation.arrays import normal_scores
from stmediation.data.design import Design
from stmediation.data.variables import Variable
from stmediation.transport import Simplex
from stmediation.transport.auto.smoother import binned, choose_smoother
from stmediation.transport.auto.tilt import Tilt
from stmediation.transport.laws.base import NodeData
from tests.helpers import point, poor_overlap, toy


def node(parent, child):
    columns, ones = [parent, child.astype(float)], np.ones(len(parent))
    variables = [Variable.of_numbers(name, x) for name, x in zip("zx", columns, strict=True)]
    return NodeData(1, Design.of([0], variables), columns, ones.astype(int), ones, variables)


def test_the_binned_kernel_is_the_kernel_on_every_pair_of_rows(monkeypatch):
    monkeypatch.setattr("stmediation.transport.auto.smoother._BANDWIDTHS", (0.4,))
    rng = np.random.default_rng(0)
    z = rng.normal(size=4000)
    data = node(z, rng.binomial(4, stats.norm.cdf(z)))
    smoother = choose_smoother(data.x, data)
    bins = smoother.bins(data.columns, None)
    mass = smoother.smooth(smoother.tally(bins, data.codes, data.weights, 5))
    binned = (mass / mass.sum(axis=1, keepdims=True))[bins]
    # Normal scores have a known density, so a window shifted by h^2 times the score is centred.
    scores = normal_scores(z, data.weights)
    kernel = stats.norm.pdf(scores, scores[:, None] * (1 + 0.4**2), 0.4)
    exact = kernel @ np.eye(5)[data.codes] / kernel.sum(axis=1, keepdims=True)
    # A bin has one law, so it is set against the mean of its rows' laws. The bound is the
    # kernel's own standard error, sqrt(0.16 / 1500).
    exact = pd.DataFrame(exact).groupby(bins).transform("mean").to_numpy()
    assert np.abs(binned - exact).mean() < 0.01


@pytest.mark.parametrize("law", [stats.poisson, lambda m: stats.nbinom(2, 2 / (2 + m))])
def test_the_tilted_law_is_the_true_one_for_poisson_and_negative_binomial_counts(law):
    rng = np.random.default_rng(1)
    z = rng.normal(size=20_000)
    truth = law(np.exp(1 + 0.5 * z))
    data = node(z, truth.rvs(random_state=rng))
    fitted = Tilt(data).fit(data.weights).interval(data.x, data.columns)[1]
    # Bins 0.15 wide in z move a rank by about 0.01.
    assert np.abs(fitted - truth.cdf(data.x)).mean() < 0.015


def test_rounding_error_cannot_move_a_tied_index_into_another_bin():
    rng = np.random.default_rng(2)
    level = rng.integers(6, size=600)
    data = node(level.astype(float), rng.poisson(3, 600))
    refitted = rng.normal(size=6)[level]  # the levels change order, so edges fall within ties
    binning = binned(None, level.astype(float), data, 16)[0].following(refitted)
    found = [binning.bins(data.columns, refitted + error) for error in (-1e-15, 1e-15)]
    assert np.array_equal(*found)


@pytest.mark.parametrize(
    ("problem", "changes"),
    [
        (problems.skewing, {"transport.auto.location_scale._KNOTS": 20_000}),  # a knot at every row
        (
            problems.curved,
            {"data.design._MOST_SEARCHED": 1500},
        ),
    ],
)
def test_knots_and_subsamples_change_less_than_the_estimates_own_error(
    monkeypatch, problem, changes
):
    case = problem(6000, 0)
    with poor_overlap():
        usual = case.model().fit(n_boot=0).counterfactuals.iloc[:, -1]
        for name, value in changes.items():
            monkeypatch.setattr(f"stmediation.{name}", value)
        changed = case.model().fit(n_boot=0).counterfactuals.iloc[:, -1]
    assert 0 < (changed - usual).std() < (usual - case.truth[usual.name]).std()


def test_merging_the_simplexs_points_hardly_moves_the_vectors():
    merged, exact = (
        point(toy(300), transport=Simplex(n_points=n)).label_probabilities("g") for n in (64, 300)
    )
    # The probabilities span about 0.6, so 64 points are about 0.01 apart.
    assert 0 < (merged - exact).abs().mean().max() < 0.01
