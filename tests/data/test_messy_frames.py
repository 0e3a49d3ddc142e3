"""Frames as people have them. The expected value is always the clean frame's result."""

from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import stmediation as stm
from tests.helpers import point, prose, same, toy

FORMULA = "y ~ a | c + site"
MESSES = {
    "nullable": lambda d: d.convert_dtypes(),
    "arrow": lambda d: d.convert_dtypes(dtype_backend="pyarrow"),
    "string": lambda d: d.astype({"g": "string", "site": "string"}),
    "objects": lambda d: d.astype(object),
    "decimals": lambda d: d.assign(m=d.m.map(Decimal)),
    "narrow": lambda d: d.astype({"k": "uint8", "a": bool}),
    "categories": lambda d: d.astype({"g": "category", "site": "category", "a": "category"}),
    "unused categories": lambda d: d.assign(
        g=pd.Categorical(d.g, ["red", "none", "green", "blue"]), a=pd.Categorical(d.a, [7, 0, 1])
    ),
    "polars": pl.from_pandas,
    "arrow table": pa.Table.from_pandas,
    "duplicated index": lambda d: d.set_axis(d.index % 7),
    "unsorted index": lambda d: d.set_axis(d.index[::-1]),
    "multi-level index": lambda d: d.set_axis(
        pd.MultiIndex.from_arrays([d.index % 3, d.index // 3])
    ),
    "missing in an unused column": lambda d: d.assign(b=np.nan),
    "treatment 1/2": lambda d: d.assign(a=d.a + 1),
    "treatment as text": lambda d: d.assign(a=d.a.map({0: "no", 1: "yes"})),
}


@pytest.fixture(scope="module")
def clean():
    return point(toy(), FORMULA)


@pytest.mark.parametrize("mess", MESSES)
def test_a_messy_frame_gives_the_clean_result_and_is_unchanged(data, clean, mess):
    messy = MESSES[mess](data)
    result = point(messy, FORMULA)
    same(result.params, clean.params)
    same(result.unit_effects, clean.unit_effects)
    assert list(result.counterfactuals.g) == list(clean.counterfactuals.g)
    assert messy.equals(MESSES[mess](data))
    if isinstance(messy, pd.DataFrame):
        assert result.counterfactuals.index.equals(messy.index[data.a == 0])
        assert result.counterfactuals.g.dtype == messy.g.dtype


def test_float32_differs_by_its_rounding_alone_and_keeps_its_dtype(data):
    result = point(data.astype({"m": "float32", "y": "float32", "k": "Int16"}))
    same(result.params, point(data).params, 1e-5)
    assert [str(dtype) for dtype in result.counterfactuals.dtypes[:2]] == ["float32", "Int16"]


def test_a_round_trip_through_stata_changes_nothing(data, tmp_path):
    data.astype({"k": "int8", "a": "int8"}).to_stata(tmp_path / "data.dta", write_index=False)
    same(point(pd.read_stata(tmp_path / "data.dta"), FORMULA).params, point(data, FORMULA).params)


@pytest.mark.parametrize("levels", [(1, 2), (False, True), ("no", "yes")])
def test_codings_of_a_binary_outcome_agree_and_are_stated(data, levels):
    result = point(data.assign(b=data.b.map(dict(enumerate(levels)))), "b ~ a")
    same(result.params, point(data, "b ~ a").params)
    assert f"b is {levels[1]} and not {levels[0]}" in prose(result)


@pytest.mark.parametrize("dtype", [bool, object])
def test_a_bool_mediator_equals_zeros_and_ones(data, dtype):
    result = point(data.assign(k=(data.k > 2).astype(dtype)))
    same(result.params, point(data.assign(k=1 * (data.k > 2))).params)
    assert result.counterfactuals.k.dtype == bool


@pytest.mark.parametrize(
    ("name", "typed"),
    [
        ("hours worked", "hours worked"),
        ("hours worked", "`hours worked`"),
        ("pay (€/h)", "Q('pay (€/h)')"),
        ("educ.years", "educ.years"),
        ("âge", "âge"),
        ("class", "class"),
        ("lambda", "lambda"),
        ("C", "C"),
        ("np", "np"),
    ],
)
def test_odd_column_names_work_bare_and_in_terms(data, name, typed):
    dag = "k ~ {0}; C(g) ~ {0}; y ~ {0} + np.abs({0}) + k + C(g)"
    result = point(data.rename(columns={"m": name}), dag=dag.format(typed))
    same(result.params, point(data, dag=dag.format("m")).params)
    assert result.params.index[3] == f"indirect[{name}]"


def test_missing_values_anywhere_give_one_common_sample(data):
    data["firm"] = np.arange(len(data)) // 4
    holed = data.astype({"a": "Int64", "k": float, "firm": float})
    for row, column in enumerate(["y", "a", "m", "k", "g", "c", "site", "w", "firm"]):
        holed.loc[row, column] = None
    first, second = (
        stm.Mediation(FORMULA, "k ~ m; g ~ m", frame, weights="w").fit(
            n_boot=99, cluster="firm", rng=0
        )
        for frame in (holed, data.iloc[9:])
    )
    same(first.summary_frame(), second.summary_frame())
    assert first.nobs == len(data) - 9
    assert "9 with missing values" in prose(first)
    with pytest.raises(stm.MediationError, match="1 in 'm'"):
        point(holed, missing="raise")


def test_later_edits_of_the_frame_do_not_reach_the_result(data):
    result = point(data)
    before = result.by("site").params
    data.loc[:, "site"] = "north"
    same(result.by("site").params, before)
