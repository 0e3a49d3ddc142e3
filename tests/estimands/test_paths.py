"""Effects along paths. Each is treated minus control, whoever moves or is the reference."""

from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import stmediation as stm
from stmediation.policy import LawOf
from tests.helpers import point, same

LINEAR = {"outcome": "ols", "transport": "shift"}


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


def test_in_a_linear_model_each_path_is_its_product_of_coefficients(data):
    result, control = point(data, dag="k ~ m; c ~ m + k", **LINEAR), data[data.a == 0]
    k, c, y = (smf.ols(f, control).fit().params for f in ("k ~ m", "c ~ m + k", "y ~ m + k + c"))
    push = {
        f[0]: (smf.ols(f, data[data.a == 1]).fit().predict(control) - control[f[0]]).mean()
        for f in ("m ~ 1", "k ~ m", "c ~ m + k")
    }
    paths = result.paths().params
    assert paths.index[:-1].equals(result.baron_kenny().paths.index)
    for path, effect in paths[:-1].items():
        nodes = path.split(" -> ")[1:]
        slopes = [{"k": k, "c": c, "y": y}[child][parent] for parent, child in pairwise(nodes)]
        same(effect, push[nodes[0]] * np.prod(slopes))


def test_named_paths_give_the_rows_that_the_outcome_sees(data):
    result, control = point(data), data[data.a == 0]
    chosen = result.paths("a -> m -> k -> y", "g")
    assert list(chosen.params.index) == ["a -> m -> k -> y", "a -> g -> y", "together"]
    rows, mu = chosen.counterfactuals, result.outcome_models[0].predict
    assert rows.m.equals(control.m)
    assert rows.k.equals(result.intervene(control={"m": LawOf(1)}).counterfactuals["control"].k)
    same(chosen.params["together"], (mu(rows) - mu(control)).mean(), 1e-7)
    every = result.paths("a -> y", *result.paths().params.index[:-1])
    same(every.params["together"], result.params["total"])


def test_paths_that_cannot_be_followed_are_refused(data):
    result = point(data, dag="k ~ m; g ~ k")
    for paths, cause in {
        ("m -> k", "k -> g"): "also form 'a -> (m -> k -> g|k) -> y'",
        ("m -> g",): "no edge m -> g",
        ("m -> kk",): "Did you mean 'k'",
    }.items():
        with pytest.raises(stm.MediationError, match=cause):
            result.paths(*paths)
    joint = point(data, dag="m", transport="ot")
    for method in (joint.paths, joint.intervene):
        with pytest.raises(
            stm.MediationError, match="follows the DAG, which 'ot' transport ignores"
        ):
            method()
