"""Ties and labels. Expected values come from the laws that the transport must meet."""

import numpy as np
import pandas as pd
import pytest

import stmediation as stm
from benchmarks import problems
from tests.helpers import ignoring, point, same, toy, warns


def two_groups(control, treated):
    data = pd.concat([pd.DataFrame(control).assign(a=0), pd.DataFrame(treated).assign(a=1)])
    return data.reset_index(drop=True).assign(y=np.random.default_rng(0).normal(size=len(data)))


def test_a_tie_is_spread_evenly_over_its_ranks():
    data = two_groups({"k": [0] * 60 + [1] * 30 + [2] * 10}, {"k": [0] * 20 + [1] * 50 + [2] * 30})
    moved = point(data, dag="k").counterfactuals.k
    assert pd.crosstab(data.k, moved).to_numpy().tolist() == [[20, 40, 0], [0, 10, 20], [0, 0, 10]]


def test_ties_are_split_apart_from_the_outcome_other_mediators_and_other_ties():
    rng, n = np.random.default_rng(0), 4000
    groups = [
        {"u": rng.poisson(r, n), "v": rng.poisson(r, n), "x": rng.normal(size=n)} for r in (0.2, 1)
    ]
    data = two_groups(*groups).sort_values("y")
    with ignoring(stm.OverlapWarning):
        moved, again = (
            point(d, dag="u; v; x").counterfactuals for d in (data, data.assign(y=-data.y))
        )
    tied = moved.assign(y=data.y)[(data.u[moved.index] == 0) & (data.v[moved.index] == 0)]
    # Independent splits give correlations with a standard error of 0.02.
    assert np.abs(np.triu(tied.corr(), 1)).max() < 0.06
    assert again.equals(moved)


@pytest.mark.parametrize("method", ["auto", "kernel", "quantreg"])
def test_whole_numbers_stay_whole_and_ordered_labels_stay_labels(method):
    data = toy(1500)
    data["g"] = pd.Categorical(data.g, ["blue", "green", "red"], ordered=True)
    moved, target = point(data, transport=method).counterfactuals, data[data.a == 1]
    assert moved.dtypes.equals(data[["m", "k", "g"]].dtypes)
    # Mapping through the right-continuous distribution function would add about half a unit.
    assert abs(moved.k.mean() - target.k.mean()) < 0.15


def test_coupling_moves_no_more_labels_than_the_shares_demand():
    data = two_groups(
        {"g": [*"x" * 50, *"y" * 30, *"z" * 20]}, {"g": [*"x" * 20, *"y" * 40, *"z" * 40]}
    )
    result = point(data, dag="g")
    table = pd.crosstab(data.g, result.counterfactuals.g).to_numpy().tolist()
    assert table == [[20, 10, 20], [0, 30, 0], [0, 0, 20]]
    same(result.label_probabilities("g").iloc[0], [0.4, 0.2, 0.4], 1e-6)


@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize("node", ["g", "b"])
def test_rounding_meets_the_transported_shares_with_many_parents(data, node, weights):
    result = point(data, "y ~ a | c + site", f"{node} ~ m + k", weights=weights)
    vectors = result.label_probabilities(node)
    w = data.w[vectors.index] if weights else np.ones(len(vectors))
    for label in vectors:
        missed = w @ ((result.counterfactuals[node] == label) - vectors[label])
        assert abs(missed) <= 1.5 * w.max()  # half a unit for each of up to three roundings


def test_coupling_meets_the_dependence_on_the_parents():
    case = problems.mixed(9000, 0)
    with ignoring(stm.OverlapWarning):
        moved = case.model().fit(n_boot=0).counterfactuals
    ours, truth = (pd.crosstab(x.x1 > x.x2, x.x3, normalize="index") for x in (moved, case.truth))
    # Shares of 1,500 treated rows have a standard error of 0.013, and the truth's 0.009.
    assert (ours - truth).abs().max().max() < 0.045


def test_coupling_copes_with_separation_and_levels_that_one_group_lacks():
    data = toy(800)
    data["g"] = np.where(data.m > 0.5, "high", "low")
    data.loc[data[data.a == 0].index[:9], "g"] = "control only"
    data.loc[data[data.a == 1].index[:40], "g"] = "treated only"
    with warns(stm.SparseDataWarning, ["g"], match="'treated only'"), ignoring(stm.OverlapWarning):
        moved = point(data).counterfactuals
    shares = moved.g.value_counts(normalize=True) - data.g[data.a == 1].value_counts(normalize=True)
    assert shares.abs().max(skipna=False) < 0.025
    assert (moved.g[moved.m > 1] != "low").all()


@pytest.mark.parametrize("reg", [None, 0.05])
def test_simplex_allocation_meets_the_target_shares(data, reg):
    result = point(data, transport=stm.transport.Simplex(reg=reg))
    shares = result.counterfactuals.g.value_counts(normalize=True)
    target = data.g[data.a == 1].value_counts(normalize=True)
    assert (shares - target).abs().max() < 0.015  # three units of 200
    vectors = result.label_probabilities("g")
    same(vectors.sum(axis=1), 1)
    assert (vectors.mean() - target).abs().max() < 0.03


def test_simplex_argmax_takes_the_largest_entry_and_ignores_the_own_label(data):
    result = point(data, transport=stm.transport.Simplex(rounding="argmax"))
    assert list(result.counterfactuals.g) == list(result.label_probabilities("g").idxmax(axis=1))
    twins = pd.DataFrame({"m": 0.3, "k": 2, "g": ["blue", "green", "red"]})
    assert result.transform(twins).g.nunique() == 1


def test_numbers_have_no_label_probabilities(result):
    with pytest.raises(stm.MediationError, match="gives no probabilities"):
        result.label_probabilities("m")
