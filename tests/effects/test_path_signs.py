"""A path's effect is treated minus control, whoever moves and whoever is the reference."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

from tests.helpers import point, same


@pytest.mark.parametrize(
    ("population", "reference", "level"),
    [("treated", None, 1), ("control", "treated", 1), ("all", "treated", 1), ("all", "control", 0)],
)
def test_each_path_is_a_product_of_the_reference_groups_coefficients(population, reference, level):
    """The coefficients are statsmodels', and the treatment changes every one of them."""
    a, (e1, e2, e3) = np.arange(600) % 2, np.random.default_rng(0).normal(size=(3, 600))
    m = 0.5 * a + e1
    k = 0.3 * a + (0.4 + 0.2 * a) * m + e2
    data = pd.DataFrame({"a": a, "m": m, "k": k, "y": a + (1 + a) * m + (1 - a / 2) * k + e3})
    groups = [data[data.a == 0], data[data.a == 1]]
    of_y = smf.ols("y ~ m + k", groups[level]).fit().params
    of_k = [smf.ols("k ~ m", group).fit().params for group in groups]
    shift_in_m = groups[1].m.mean() - groups[0].m.mean()
    shift_in_k = (of_k[1] - of_k[0]) @ [1, groups[level].m.mean()]  # at the reference group's m
    expected = {
        "a -> m -> y": shift_in_m * of_y["m"],
        "a -> m -> k -> y": shift_in_m * of_k[level]["m"] * of_y["k"],
        "a -> k -> y": shift_in_k * of_y["k"],
    }

    options = {"population": population, "reference": reference}
    result = point(data, "y ~ a", "k ~ m", outcome="ols", transport="shift", **options)

    every, chosen = result.paths().params, result.paths("m", "m -> k").params
    same(every[list(expected)], list(expected.values()), 1e-7)
    same(every.sum(), result.params.indirect, 1e-7)
    same(chosen["together"], expected["a -> m -> y"] + expected["a -> m -> k -> y"], 1e-7)
