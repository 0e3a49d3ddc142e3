"""Counterfactuals against known truth and closed forms."""

import numpy as np
import pandas as pd
import pytest

import stmediation as stm
from benchmarks import problems
from tests.helpers import COMPAS, ignoring, point, same


def error(problem, n=2000, seeds=range(5), **options):
    with ignoring(stm.OverlapWarning):
        cases = [problem(n, seed) for seed in seeds]
        return np.mean([c.error(c.model(**options).fit(n_boot=0).counterfactuals) for c in cases])


@pytest.mark.parametrize(
    ("problem", "target"),
    list(zip(problems.REFERENCE, [0.12, 0.16, 0.30, 0.12, 0.15], strict=True)),
)
@pytest.mark.slow
def test_auto_meets_the_projects_accuracy_targets(problem, target):
    assert error(problem) <= target


@pytest.mark.parametrize("problem", [problems.skewing, problems.fanning, problems.splitting])
@pytest.mark.slow
def test_auto_is_consistent_where_the_shape_changes(problem):
    # Even a kernel's rate, n^(-1/3) or better, more than halves the error over this range.
    assert error(problem, 32_000, [0, 1]) < error(problem, 1000) / 2


@pytest.mark.parametrize("problem", [problems.wide, problems.visits, problems.earnings])
@pytest.mark.slow
def test_auto_beats_the_plain_kernel_with_several_parents(problem):
    assert error(problem, seeds=[0, 1]) < error(problem, seeds=[0, 1], transport="kernel")


@pytest.mark.parametrize("method", ["kernel", "gaussian", "quantreg", "forest"])
def test_each_method_beats_fairadapts_error_on_the_gaussian_problem(method):
    # fairadapt's error is 0.76; leaving the units where they are gives over 2.
    assert error(problems.gaussian, seeds=[0], transport=method) < 0.76 / 2


def test_one_gaussian_mediator_gives_alpha_beta_and_gamma():
    rng, n, (alpha, beta, gamma) = np.random.default_rng(0), 40_000, (0.8, 1.5, -0.6)
    a = rng.integers(2, size=n)
    m = alpha * a + rng.standard_normal(n)
    data = pd.DataFrame({"a": a, "m": m, "y": beta * m + gamma * a + rng.standard_normal(n)})
    # The standard errors are about 0.016 and 0.012.
    np.testing.assert_allclose(point(data, dag="m").params[:2], [alpha * beta, gamma], atol=0.05)


@pytest.mark.parametrize("method", ["auto", "gaussian"])
def test_the_two_mediator_chain_gives_the_papers_affine_map(method):
    made = stm.datasets.simulate_gaussian(20_000, 20_000, rng=1)
    with ignoring(stm.OverlapWarning):
        result = point(made.data, dag=made.dag, transport=method)
    new = pd.DataFrame({"x1": [-1.5, -1.0, 0.0], "x2": [-1.4, -2.0, 0.5]})
    residual = (new.x2 + 1 - 0.7 * (new.x1 + 1)) / np.sqrt(1 - 0.7**2)
    x2 = 1 - 0.5 * (new.x1 + 1) + np.sqrt(1 - 0.5**2) * residual
    # A quantile of 20,000 rows has a standard error near 0.015, and two enter each value.
    np.testing.assert_allclose(result.transform(new), np.c_[new.x1 + 2, x2], atol=0.07)


def test_the_kernel_equals_the_brute_force_formula(monkeypatch):
    monkeypatch.setattr("stmediation.arrays.BLOCK_ENTRIES", 1000)  # several blocks
    data = problems.null(300, 0).data.assign(site=lambda d: np.where(d.index % 2, "e", "w"))
    method = stm.transport.Kernel(bandwidth=0.5)
    moved = point(data, "y ~ a | site", "m2 ~ m1", transport=method).counterfactuals

    def cdf(group, m1, site):
        rows = data[data.a == group].sort_values("m2")
        weights = np.exp(-(((rows.m1 - m1) / (0.5 * rows.m1.std(ddof=0))) ** 2) / 2) * (
            rows.site == site
        )
        return rows.m2, (weights.cumsum() - weights / 2) / weights.sum()

    for unit, row in data.loc[moved.index].iterrows():
        rank = np.interp(row.m2, *cdf(0, row.m1, row.site))
        values, ranks = cdf(1, moved.m1[unit], row.site)
        same(
            np.interp(moved.m2[unit], values, ranks), np.clip(rank, ranks.min(), ranks.max()), 1e-6
        )


def test_compas_counterfactuals_have_the_treated_groups_law(compas, compas_result):
    moved, target = compas_result.counterfactuals, compas[compas.race == "White"]

    def gap(statistic):
        return abs(statistic(moved) - statistic(target))

    assert gap(lambda x: x.priors.mean()) < 0.05
    assert gap(lambda x: (x.priors == 0).mean()) < 0.01
    assert gap(lambda x: (x.charge == "F").mean()) < 0.005
    assert gap(lambda x: (x.charge[x.age < 30] == "F").mean()) < 0.04
    assert gap(lambda x: (x.charge[x.age > 45] == "F").mean()) < 0.04


def test_identical_groups_keep_their_labels(compas):
    changed = []
    for seed in range(5):
        tossed = compas.assign(race=np.random.default_rng(seed).integers(2, size=len(compas)))
        moved = point(tossed, *COMPAS).counterfactuals
        changed.append((moved.charge != compas.charge[moved.index]).mean())
    assert np.mean(changed) < 0.03
