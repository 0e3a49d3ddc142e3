"""Our solvers, against POT and statsmodels, and the forest's trees against their rule."""

import warnings

import numpy as np
import ot
import pytest
import quantile_forest
import statsmodels.api as sm

import stmediation as stm
from stmediation.transport.pinball import quantile_regressions
from stmediation.transport.plans import monotone_orders, solve_plan
from tests.helpers import ignoring, same, toy

LEVELS = np.array([0.05, 0.3, 0.5, 0.9])


def clouds(sources, targets, seed):
    rng = np.random.default_rng(seed)
    source, target = rng.normal(size=(sources, 2)), 3 + rng.exponential(size=(targets, 2))
    return source, target, rng.dirichlet(np.ones(sources)), rng.dirichlet(np.ones(targets))


@pytest.mark.parametrize("sizes", [(30, 20), (1, 5), (5, 1), (2, 2)])
@pytest.mark.parametrize("reg", [0.2, 5.0])
def test_the_entropic_plan_is_pots(sizes, reg):
    source, target, a, b = clouds(*sizes, seed=0)
    theirs = ot.sinkhorn(a, b, ot.dist(source, target), reg, numItermax=10**5, stopThr=1e-11)
    same(solve_plan(source, target, a, b, reg=reg, max_iter=1000), theirs, 1e-7)


def test_a_penalty_whose_kernel_underflows_gives_nearly_the_exact_plans_cost():
    """The entropic plan costs at most reg times log(its entries) more than the exact one."""
    source, target, a, b = clouds(15, 12, seed=1)
    target[0] += 20
    cost, reg = ot.dist(source, target), 0.01
    plan = solve_plan(source, target, a, b, reg=reg, max_iter=20_000)
    same(plan.sum(axis=0), b, 1e-7)
    assert -1e-4 < (plan * cost).sum() - ot.emd2(a, b, cost) < reg * np.log(cost.size)


def test_points_on_a_line_have_a_monotone_plan_and_points_in_a_plane_have_none():
    source, target, a, b = clouds(8, 6, seed=2)
    assert monotone_orders(source, target) is None
    source, target = source[:, :1] * [1, -1], target[:, :1] * [1, -1]
    i, j = monotone_orders(source, target)
    in_order = ot.emd_1d(np.arange(8.0), np.arange(6.0), a[i], b[j])
    same(ot.emd(a, b, ot.dist(source, target))[np.ix_(i, j)], in_order)


def regression(seed):
    rng = np.random.default_rng(seed)
    matrix = np.column_stack([np.ones(200), rng.normal(size=200), np.arange(200) < 20])
    return matrix, matrix[:, 1] + rng.normal(size=200), rng.poisson(1, 200).astype(float)


@pytest.mark.parametrize("products", [2**23, 0])
@pytest.mark.parametrize("loses_a_level", [False, True])
def test_the_quantile_regressions_are_statsmodels(loses_a_level, products, monkeypatch):
    monkeypatch.setattr("stmediation.transport.pinball._MOST_PRODUCTS", products)
    matrix, y, weights = regression(4)
    if loses_a_level:
        weights[:20] = 0
    factor = weights[weights > 0] / weights[weights > 0].mean()
    model = sm.QuantReg(y[weights > 0] * factor, matrix[weights > 0] * factor[:, None])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of its limit on iterations, and of the lost level
        theirs = np.transpose([model.fit(u, p_tol=1e-4, max_iter=200).params for u in LEVELS])
    # Both stop at a change of 1e-4, and the iterations magnify rounding error up to that.
    same(quantile_regressions(matrix, y, weights, LEVELS), theirs, 1e-4)


@pytest.mark.parametrize(
    ("sampling", "in_replicates"),
    [({"n_boot": 2}, 20), ({"bootstrap": "jackknife", "cluster": "tenth"}, 30)],
)
def test_only_a_resample_far_from_the_sample_grows_fewer_trees(
    sampling, in_replicates, monkeypatch
):
    grown, forest = [], quantile_forest.RandomForestQuantileRegressor

    def counting(**options):
        grown.append(options["n_estimators"])
        return forest(**options)

    monkeypatch.setattr(quantile_forest, "RandomForestQuantileRegressor", counting)
    data = toy().assign(tenth=np.arange(400) % 10)
    model = stm.Mediation("y ~ a", "k ~ m", data, transport=stm.transport.Forest(30))
    with ignoring(stm.BootstrapWarning, stm.DesignWarning):
        model.fit(rng=0, n_jobs=1, **sampling)
    assert grown[:2] == [30, 30]  # the estimate's, one in each group
    assert set(grown[2:]) == {in_replicates}
