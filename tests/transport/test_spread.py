"""Moved units take the true spread, where weights or fixed effects hide it in the sample."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from tests.helpers import point


@pytest.mark.parametrize("transport", ["auto", "gaussian", "kernel", "quantreg", "gaussian_ot"])
def test_units_are_moved_onto_the_weighted_law(transport):
    """In both populations k is 0.3 m plus a standard normal error.

    Among the treated who were sampled, the error's mean is 0.5 and its deviation 1.5.
    """
    a, (m, error, noise) = np.arange(3000) % 2, np.random.default_rng(0).normal(size=(3, 3000))
    error = 0.5 * a + (1 + 0.5 * a) * error
    weights = stats.norm.pdf(error) / stats.norm.pdf(error, 0.5 * a, 1 + 0.5 * a)
    k = 0.3 * m + error
    data = pd.DataFrame({"a": a, "m": m, "k": k, "y": k + noise, "w": weights})

    result = point(data, "y ~ a", "k ~ m", outcome="ols", transport=transport, weights="w")

    # About 1,200 effective rows give each a standard error of at most 0.03.
    assert result.counterfactuals.k.mean() == pytest.approx(0, abs=0.1)
    assert result.counterfactuals.k.std() == pytest.approx(np.hypot(0.3, 1), abs=0.1)


def test_a_group_in_small_firms_is_not_taken_to_vary_less():
    """The errors have one spread, so the true map stretches nothing.

    In a firm of two a residual has half its error's variance. Left so, the stretch would be 0.78.
    """
    rng = np.random.default_rng(1)
    sizes = np.repeat([2, 20], [1000, 100])
    firm = np.arange(len(sizes)).repeat(sizes)
    a = 1 * (rng.random(len(firm)) < np.where(sizes[firm] == 2, 0.9, 0.1))
    m = 0.5 * a + rng.normal(size=len(sizes))[firm] + rng.normal(size=len(firm))
    data = pd.DataFrame({"a": a, "m": m, "y": m + rng.normal(size=len(firm)), "firm": firm})

    result = point(data, "y ~ a | 1 | firm", "m", outcome="ols", transport="gaussian")

    control = data[data.a == 0].assign(moved=result.counterfactuals.m)
    within = control[["m", "moved"]] - control.groupby("firm")[["m", "moved"]].transform("mean")
    stretch = within.moved.std() / within.m.std()
    assert stretch == pytest.approx(1, abs=0.08)  # three times its standard error of 0.027
