"""Columns as Stata, SPSS, SAS, Arrow and polars bring them.

The expected value is always the result for the same values in a plain frame of pandas.
"""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import stmediation as stm
from tests.data.cases import effects, firms, fitted, follow_advice, refusal, through_stata
from tests.data.cases import warnings_on_reading as warned
from tests.helpers import prose, same

ROLES = {
    "outcome": {"formula": "hours ~ a"},
    "part of the outcome": {"formula": "np.log1p(hours) ~ a"},
    "dose": {"formula": "y ~ continuous(hours)"},
    "part of the treatment": {"formula": "y ~ I(hours > 200.5)"},
    "mediator": {"dag": "hours"},
    "term": {"formula": "y ~ a | hours + I(hours**2)"},
    "weights": {"weights": "hours"},
}


def as_spss_gives(numbers, labels):
    """pd.read_spss makes an unordered Categorical of floats and of the labels that replace some."""
    return numbers.astype(float).map(lambda x: labels.get(x, x)).astype("category")


@pytest.mark.parametrize("role", ROLES)
def test_a_value_label_that_no_row_has_changes_nothing(role):
    labelled = through_stata(firms(), {"hours": {9999: "Not in universe"}})
    assert labelled.hours.dtype == "category"
    same(effects(labelled, **ROLES[role]), effects(firms(), **ROLES[role]))


@pytest.mark.parametrize("source", ["Stata", "SPSS"])
@pytest.mark.parametrize("role", [*ROLES, "covariate", "treatment"])
def test_a_label_that_hides_a_number_is_refused_with_the_way_to_get_it(role, source):
    others = {"covariate": {"formula": "y ~ a | hours"}, "treatment": {"formula": "y ~ hours"}}
    data = firms()
    labels = {int(data.hours.min()): "None"}
    labelled = through_stata(data, {"hours": labels})
    if source == "SPSS":
        labelled["hours"] = as_spss_gives(data.hours, labels)
    with pytest.raises(stm.MediationError, match=r"'hours' has value labels, 'None'.*=False"):
        effects(labelled, **(ROLES | others)[role])


def test_a_labelled_code_for_no_answer_gets_advice_that_works():
    data = firms()
    refused = data.index % 20 == 0
    labelled = through_stata(
        data.assign(hours=data.hours.mask(refused, 999)), {"hours": {999: "DK"}}
    )
    with pytest.raises(stm.MediationError) as error:
        effects(labelled, dag="hours")
    mended = follow_advice(str(error.value), labelled)
    same(effects(mended, dag="hours"), effects(data[~refused], dag="hours"))


def test_ages_that_are_labelled_with_their_own_digits_are_doubted():
    data = firms().assign(age=lambda d: d.hours // 8)
    labels = {int(k): str(k) for k in data.age} | {int(data.age.max()): "90 or more"}
    assert "'age' has value labels" in warned(through_stata(data, {"age": labels}), "y ~ a | age")


def test_a_short_scale_with_labelled_ends_is_ordered_labels_and_is_doubted_until_declared():
    data = firms().assign(rating=lambda d: np.rint(3 + d.m).clip(1, 5).astype("int8"))
    labelled = through_stata(data, {"rating": {1: "Good", 5: "Bad"}})
    assert "write ordered(rating)" in warned(labelled, dag="rating")
    options = {"dag": "ordered(rating)", "transport": "auto"}
    same(effects(labelled, **options), effects(data, **options))


def test_a_label_on_one_of_two_values_changes_nothing():
    data = firms().assign(b=lambda d: 1 * (d.y > 3), c=lambda d: 1 * (d.x > 0))
    labelled = through_stata(data, {"a": {1: "Treated"}, "b": {0: "No"}, "c": {1: "Yes"}})
    same(effects(labelled, "b ~ a | c"), effects(data, "b ~ a | c"))


@pytest.mark.parametrize("formula", ["y ~ b", "b ~ a"])
def test_spss_loses_the_order_of_a_label_and_a_number(formula):
    data = firms().assign(b=lambda d: as_spss_gives(1 * (d.x > 0), {0: "No"}))
    assert "it is not known which was" in refusal(data, formula)
    event = 1 * (data.x > 0)  # but a zero is the lower
    labelled = data.assign(b=as_spss_gives(event, {1: "Yes"}))
    same(effects(labelled, formula), effects(data.assign(b=event), formula))


def test_labels_on_identifiers_and_on_new_rows_change_nothing():
    data = firms()
    labelled = through_stata(
        data, {"firm": {0: "Acme"}, "year": {2000: "Base"}, "hours": {-1: "?"}}
    )
    first, second = (
        stm.Mediation("y ~ a | x | firm", "hours", each, outcome="ols", transport="shift").fit(
            n_boot=4, cluster="firm", rng=0
        )
        for each in (labelled, data)
    )
    same(first.draws, second.draws)
    same(first.by("year").params, second.by("year").params)
    same(first.predict(labelled), second.predict(data))


@pytest.mark.parametrize(
    ("column", "message"),
    [
        (lambda d: pd.Categorical(d.hours // 8, ordered=True), "so it is read as numbers"),
        (lambda d: as_spss_gives(d.hours // 8, {}), r"convert it with .astype(float)"),
    ],
)
def test_a_covariate_of_many_numbers_as_categories_says_how_it_is_read(column, message):
    assert message in warned(firms().assign(z=column), "y ~ a | z")


def test_amounts_that_spss_made_categories_do_not_move_as_labels():
    data = firms().assign(z=lambda d: as_spss_gives(d.hours // 8, {}))
    assert "convert it with .astype(float)" in refusal(data, dag="z")


def test_ordered_on_hundreds_of_numbers_keeps_their_values():
    same(effects(firms(), dag="ordered(hours)"), effects(firms(), dag="hours"))
    text = firms().assign(
        hours=lambda d: pd.Categorical((d.hours // 2).map("h{:03}".format), ordered=True)
    )
    assert "cannot use their order" in refusal(text, dag="hours")


@pytest.mark.parametrize("column", ["y", "a", "m", "x", "firm", "hours"])
def test_statas_missing_value_objects_are_missing_values(column):
    data = firms().astype({column: float})
    data.loc[::21, column] = np.nan
    options = {"formula": "y ~ a | x | firm", "weights": "hours"}
    same(effects(through_stata(data, convert_missing=True), **options), effects(data, **options))


def test_the_bytes_and_the_zeros_of_sas_are_text_and_zeros():
    data = firms().assign(g=lambda d: d.g.replace("p", "é").mask(d.index < 5))
    text = data.g.fillna(" ").str.encode("utf-8")
    from_sas = data.assign(g=text, a=data.a.replace(0, 5.397605346934028e-79))
    formula = "y ~ a | I(g == 'é')"
    same(effects(from_sas, formula, control=0), effects(data, formula))


def test_bytes_in_another_encoding_are_refused_with_a_remedy_that_works():
    data = firms().assign(g=lambda d: d.g.replace("p", "é").mask(d.index < 5))
    from_sas = data.assign(g=data.g.str.encode("latin-1"))
    formula = "y ~ a | I(g == 'é')"
    message = refusal(from_sas, formula)
    assert "not UTF-8" in message

    names = {"data": from_sas}
    exec(message[message.index("data[") :].rstrip("."), names)
    same(effects(names["data"], formula), effects(data, formula))


@pytest.mark.parametrize(
    "convert",
    [
        pa.Table.from_pandas,
        lambda d: pa.Table.from_pandas(d).to_pandas(types_mapper=pd.ArrowDtype),
        lambda d: pa.concat_tables([pa.Table.from_pandas(x) for x in (d[:150], d[150:])]),
        lambda d: pl.from_pandas(d).cast(
            {name: pl.Enum(list(d[name].cat.categories)) for name in ("when", "grade", "won")}
        ),
    ],
)
def test_a_declared_order_holds_in_every_role(convert):
    data = firms()
    data["when"] = pd.Categorical.from_codes(data.a, ["before", "after"], ordered=True)
    data["grade"] = pd.qcut(data.m, 3, labels=["low", "mid", "high"])
    data["won"] = pd.qcut(data.y, 2, labels=["worse", "better"])
    result, expected = (
        fitted(each, "won ~ when", "grade", transport="auto") for each in (convert(data), data)
    )
    same(result.params, expected.params)
    assert "3 ordered labels" in prose(result)
    assert list(result.by("grade").params) == ["low", "mid", "high"]


def test_long_identifiers_with_a_null_stay_distinct():
    data = firms()
    ids = [None, *(2**60 + int(k) for k in data.firm[1:])]
    frame = pl.from_pandas(data).with_columns(firm=pl.Series(ids))
    same(effects(frame, "y ~ a | x | firm"), effects(data[1:], "y ~ a | x | firm"))


@pytest.mark.parametrize("convert", [pd.DataFrame.copy, pa.Table.from_pandas])
def test_a_level_of_the_index_serves_in_every_role(convert):
    data = firms()
    indexed = convert(data.set_index(["firm", "year", "a", "m", "hours"]))
    options = {"formula": "y ~ a | x + I(year * x) | firm", "weights": "hours"}
    result, expected = fitted(indexed, **options), fitted(data, **options)
    same(result.params, expected.params)
    same(result.predict(indexed), expected.predict(data))
