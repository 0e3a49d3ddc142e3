"""The result's own tables, tests and subgroups."""

from unittest.mock import Mock

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import stmediation as stm
from tests.helpers import point, prose, same, toy


def test_labels_are_in_the_fixed_order(result):
    parts = ["indirect[m]", "indirect[k]", "indirect[g]"]
    labels = ["indirect", "direct", "total", *parts, "share_mediated"]
    assert list(result.params.index) == list(result.draws) == labels
    assert list(result.unit_effects) == labels[:-1]


def test_editing_a_table_does_not_change_the_result(result):
    before = str(result), result.unit_effects.copy()
    for table in (result.params, result.bse, result.draws, result.unit_effects):
        table.iloc[0] = 0
    assert str(result) == before[0]
    assert result.unit_effects.equals(before[1])


def test_the_fitted_rows_as_new_rows_give_the_fitted_tables(data):
    result = point(data, "y ~ a | c + I(c^2) + site", weights="w", population="all")
    new = data.drop(columns="y")
    pd.testing.assert_frame_equal(result.transform(new), result.counterfactuals, rtol=1e-9)
    same(result.predict(new), result.unit_effects)


def test_new_rows_need_no_treatment_but_only_seen_levels(result, data):
    new = pd.DataFrame({"m": [0.0], "k": [1], "g": ["red"]}, index=["unit"])
    assert result.transform(new).m["unit"] == pytest.approx(0.5, abs=0.3)  # the true shift
    with pytest.raises(stm.MediationError, match="'g' has the level 'pink'"):
        result.predict(new.assign(g="pink"))
    with pytest.raises(stm.MediationError, match="'k' is not a column"):
        result.predict(new.drop(columns="k"))
    with pytest.raises(stm.MediationError, match="population='all'"):
        result.predict(data[data.a == 1])


def test_t_test_is_a_normal_test_on_the_draws(result):
    gap = result.params["indirect[m]"] - result.params["indirect[k]"] - 0.1
    z = gap / (result.draws["indirect[m]"] - result.draws["indirect[k]"]).std()
    for hypothesis in ("indirect[m] = indirect[k] + 0.1", ([0, 0, 0, 1, -1, 0, 0], 0.1)):
        same(result.t_test(hypothesis).pvalue, 2 * stats.norm.sf(abs(z)))
    same(result.t_test("indirect, direct").tvalue, result.tvalues[:2])


@pytest.mark.parametrize(
    ("hypothesis", "message"),
    [
        ("share_mediated = 1", "ratio"),
        ("indirect[z] = 0", "with the labels"),
        ("total = indirect + direct", "no sampling error"),
        ([1, 2], "7 labels"),
    ],
)
def test_a_hypothesis_that_cannot_be_tested_is_refused(result, hypothesis, message):
    with pytest.raises(stm.MediationError, match=message):
        result.t_test(hypothesis)


@pytest.mark.slow
def test_subgroups_average_the_unit_effects_on_the_same_resamples(result):
    data = toy()
    groups = result.by("g")
    same(groups.params[:-1], result.unit_effects.groupby(data.g).mean().T)
    whole = result.by(np.zeros(len(data)))
    same(whole.summary_frame(method="bca"), result.summary_frame(method="bca"), 1e-7)
    assert "g = red" in prose(groups)


@pytest.mark.slow
def test_the_test_of_equality_finds_a_real_difference_and_not_a_false_one():
    data = toy(1500)
    data["k"] += 2 * data.a * (data.c > 0)
    data["y"] += data.k
    result = stm.Mediation("y ~ a | c", "k ~ m", data).fit(n_boot=199, rng=0)
    assert result.by(data.c > 0).equality.pvalue["indirect"] < 0.001
    assert result.by("site").equality.pvalue["indirect"] > 0.01


def test_too_many_subgroups_are_refused(result):
    with pytest.raises(stm.MediationError, match=r"'c' has.*pd.cut"):
        result.by("c")


def test_without_a_bootstrap_everything_prints_and_leaves_the_inference_out(data):
    result = point(data)
    for shown in (result, result.compare(), result.by("site")):
        assert not {"nan", "std", "Seed:"} & set(str(shown).split())
        assert "indirect[m]" in shown.summary().as_latex()
    assert result.summary_frame(method="bca").iloc[:, 1:].isna().all().all()
    assert result.draws.shape == (0, 7)
    with pytest.raises(stm.MediationError, match="needs bootstrap draws"):
        result.t_test("indirect = 0")


def test_several_columns_give_their_combinations(data):
    result = stm.Mediation("y ~ a", "m; g ~ m", data).fit(n_boot=99, rng=0)
    groups, joined = result.by(["site", "b"]), result.by(data.site + data.b.astype(str))
    same(groups.params["south", 1], joined.params["south1"])
    same(groups.equality, joined.equality)
    assert groups.nobs.index.names == ["site", "b"]
    assert "refitted with 'site, b'" in prose(groups)
    assert "refitted" not in prose(result.by("g"))
    same(groups.t_test("north, 0: direct").effect, groups.params["north", 0]["direct"])


@pytest.mark.parametrize(("method", "argument"), [("by", "site"), ("compare", "gaussian")])
def test_a_summary_builds_its_printed_frame_once(monkeypatch, method, argument):
    estimates = getattr(point(toy(), dag="m", outcome="ols"), method)(argument)
    spy = Mock(wraps=estimates.summary_frame)
    monkeypatch.setattr(estimates, "summary_frame", spy)

    estimates.summary()

    assert spy.call_count == 1
