"""The order of labels. The expected value is that of the same data as 0 and 1, or in pandas."""

import subprocess
import sys

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import stmediation as stm
from tests.data.cases import LINEAR, effects, estimate, firms, fitted, refusal
from tests.data.cases import warnings_on_reading as warned
from tests.helpers import same

LABELS = {"when": ["spring", "autumn"], "grade": ["low", "mid", "high"], "won": ["worse", "better"]}


def labelled(ordered=True):
    data = firms()
    codes = {"when": data.a, "grade": pd.qcut(data.m, 3, False), "won": 1 * (data.y > 3)}
    for name, labels in LABELS.items():
        data[name] = pd.Categorical.from_codes(codes[name], labels, ordered=ordered)
    return data


def in_polars(data):
    return pl.from_pandas(data).cast({name: pl.Enum(each) for name, each in LABELS.items()})


CONTAINERS = {
    "lazy frame": lambda d: in_polars(d).lazy(),
    "dict of polars": lambda d: in_polars(d).to_dict(),
    "dict of Arrow arrays": lambda d: {name: pa.array(d[name]) for name in d},
    "dict of chunked arrays": lambda d: {name: pa.chunked_array([pa.array(d[name])]) for name in d},
    "dict of several": lambda d: {**d, "when": in_polars(d)["when"], "won": pa.array(d.won)},
    "record batch": pa.RecordBatch.from_pandas,
}
COLUMNS = {
    "polars": lambda d: in_polars(d)["grade"],
    "Arrow array": lambda d: pa.array(d.grade),
    "Arrow in pandas": lambda d: pd.arrays.ArrowExtensionArray(pa.array(d.grade)),
    "index": lambda d: pd.CategoricalIndex(d.grade),
}


@pytest.mark.parametrize("container", CONTAINERS)
def test_a_declared_order_holds_in_every_container_and_in_new_rows(container):
    data, convert = labelled(), CONTAINERS[container]
    result, expected = (
        fitted(each, "won ~ when", "grade", transport="auto") for each in (convert(data), data)
    )
    same(result.params, expected.params)
    same(result.predict(convert(data.head(30))), expected.predict(data.head(30)))


def test_a_table_from_pandas_keeps_the_order_of_unordered_categories():
    same(effects(pa.Table.from_pandas(labelled(ordered=False)), "y ~ when"), effects(firms()))


@pytest.mark.parametrize("column", COLUMNS)
def test_a_declared_order_holds_in_an_argument(column):
    subgroups = fitted(firms()).by(COLUMNS[column](labelled()))
    assert list(subgroups.params) == LABELS["grade"]


@pytest.mark.parametrize("convert", [pa.array, pl.Series, pd.array, pd.Index])
def test_weights_and_clusters_may_be_any_column(convert):
    data = firms().assign(w=lambda d: 1 + d.hours / 100)
    given, named = (
        estimate(stm.Mediation("y ~ a", "m", data, weights=w, **LINEAR), 3, cluster=firm, rng=0)
        for w, firm in ((convert(data.w.tolist()), convert(data.firm.tolist())), ("w", "firm"))
    )
    same(given.draws, named.draws)


WITHOUT_PYARROW = """
import sys
sys.modules["pyarrow"] = None
import datetime, numpy as np, polars as pl, stmediation as stm
a, (m, e) = np.arange(200) % 2, np.random.default_rng(0).normal(size=(2, 200))
frame = pl.DataFrame({"a": a, "m": m, "y": m + a + e, "high": np.arange(200) % 3 == 2})
frame = frame.with_columns(
    arm=pl.Series([["spring", "autumn"][k] for k in a], dtype=pl.Enum(["spring", "autumn"])),
    x=pl.Series(np.arange(200) % 3 / 10, dtype=pl.Float32),
    day=pl.Series([datetime.date(2020, 1 + k % 5, 1) for k in range(200)]),
    month=np.arange(200) % 5,
    site=pl.Series([[None, "p", "q"][k % 7 % 3] for k in range(200)], dtype=pl.Categorical),
)
def total(formula, data):
    return stm.Mediation(formula, "m", data, outcome="ols").fit(n_boot=0).params.total
expected = total("y ~ a | high + month + site", frame)
for data in (frame, frame.lazy(), frame.to_dict()):
    assert np.isclose(total("y ~ arm | I(x > 0.1) + day.dt.month + site", data), expected, 1e-3)
"""


@pytest.mark.slow
def test_polars_needs_no_pyarrow():
    done = subprocess.run([sys.executable, "-c", WITHOUT_PYARROW], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def with_arms(control, treated, dtype=object):
    return firms().assign(a=lambda d: d.a.map({0: control, 1: treated}).astype(dtype))


@pytest.mark.parametrize("dtype", [object, "category"])
@pytest.mark.parametrize(
    ("control", "treated"),
    [
        ("untreated", "treated"),
        ("Unexposed", "Exposed"),
        ("placebo", "drug"),
        ("control", "active"),
        ("control", "case"),
        ("usual care", "intervention"),
        ("TreatmentAsUsual", "CBT"),
        ("wait-list", "therapy"),
        ("not insured", "insured"),
        ("ineligible", "eligible"),
        ("nonmembers", "member"),
        ("without loan", "with loan"),
        ("before", "after"),
        ("pretest", "posttest"),
        ("2. No", "1. Yes"),
        ("5 mg", "10 mg"),
        ("under 65", "65+"),
    ],
)
def test_a_control_that_sorts_second_is_asked_for(control, treated, dtype):
    assert f"Pass control={control!r}" in refusal(with_arms(control, treated, dtype))


@pytest.mark.parametrize(("control", "treated"), [("non-smoker", "Smoker"), ("no", "Yes")])
def test_pandas_sorts_capitals_first_and_that_is_no_declared_order(control, treated):
    same(effects(with_arms(control, treated)), effects(firms()))
    data = with_arms(control, treated, "category")
    assert f"Pass control={control!r}" in refusal(data)
    same(effects(data, control=control), effects(firms()))
    same(effects(data, treated=treated), effects(firms()))


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ("female", "male"),
        ("Black", "White"),
        ("Black", "Non-Hispanic White"),
        ("Non-White", "White"),
        ("no", "yes"),
        ("control", "placebo"),
        ("control", "no training"),
        ("healthy", "unhealthy"),
        ("placebo", "treated"),
        ("inpatient", "outpatient"),
        ("adult", "pre-school"),
        ("north", "south"),
        ("5", "10"),
    ],
)
def test_an_ordinary_treatment_needs_no_control(first, second):
    same(effects(with_arms(first, second)), effects(firms()))


def test_a_declared_order_is_followed_and_doubted_if_it_seems_reversed():
    data = with_arms("treated", "control", pd.CategoricalDtype(["treated", "control"]))
    assert "Pass control='control'" in warned(data)


@pytest.mark.parametrize(
    "convert",
    [
        lambda x: x,
        lambda x: x.astype("category"),
        lambda x: x.astype("category").cat.as_ordered(),
    ],
)
@pytest.mark.parametrize(
    "bands",
    [
        ["5 or less", "6-10", "11-15", "16 or more"],
        ["Under $5,000", "$5,000-$9,999", "$10,000-$24,999", "$25,000+"],
        ["(-inf,-5]", "(-5,5]", "(5,100]", "(100,200]"],
        ["<5", "5", "6", "10+"],
        ["Q1", "Q2", "Q9", "Q10"],
        ["Stage I", "Stage II", "Stage III", "Stage IV"],
        ["A", "B", "C", "F"],
    ],
)
def test_labels_that_show_their_order_move_as_their_ranks_do(bands, convert):
    data = firms().assign(rank=lambda d: pd.qcut(d.m, 4, labels=False))
    data["band"] = convert(data["rank"].map(dict(enumerate(bands))))
    result, expected = (
        fitted(data, dag=f"ordered({name})", transport="auto") for name in ("band", "rank")
    )
    same(result.unit_effects, expected.unit_effects)


@pytest.mark.parametrize("dtype", [object, "category"])
@pytest.mark.parametrize("role", [{"dag": "ordered(g)"}, {"formula": "ordered(g) ~ a"}])
@pytest.mark.parametrize(
    "words",
    [
        ["low", "medium", "high"],
        ["S", "M", "L"],
        ["6 months", "1 year", "2 years"],
        ["$500", "$1k", "$5k"],
        ["1-2", "3+", "none"],
    ],
)
def test_words_that_nobody_ordered_are_refused(words, role, dtype):
    data = firms().assign(g=pd.Series(np.resize(words, 400), dtype=object).astype(dtype))
    assert "ordered(g) needs an order" in refusal(data, **role)
