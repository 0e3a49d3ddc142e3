"""Terms see the frame as it was given.

The expected value is the result for a column that pandas made from the same frame beforehand.
"""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import stmediation as stm
from tests.data.cases import (
    LINEAR,
    effects,
    estimate,
    firms,
    fitted,
    warnings_on_reading,
)
from tests.helpers import ignoring, prose, same


def previous(values, units):
    return values.groupby(units).shift()


def with_holes():
    data, rng = firms(), np.random.default_rng(1)
    data["z"] = rng.normal(size=400)
    for name in ("y", "x", "z"):
        data[name] = data[name].mask(rng.random(400) < 0.1)
    return data.assign(w=rng.integers(4, size=400))


ACROSS_ROWS = {
    "z.groupby(firm).shift()": lambda d: previous(d.z, d.firm),
    "z.groupby(firm).shift(fill_value=0)": lambda d: d.z.groupby(d.firm).shift(fill_value=0),
    "z.groupby(firm).transform('sum')": lambda d: d.z.groupby(d.firm).transform("sum"),
    "z.groupby(firm).rolling(2).mean()": lambda d: (d.z + previous(d.z, d.firm)) / 2,
    "previous(z, firm)": lambda d: previous(d.z, d.firm),
    "np.exp(z.groupby(firm).diff() / 9)": lambda d: np.exp((d.z - previous(d.z, d.firm)) / 9),
    "z.rank()": lambda d: d.z.rank(),
    "z.where(z < 1)": lambda d: d.z.where(d.z < 1),
}


@pytest.mark.parametrize("term", ACROSS_ROWS)
def test_a_covariate_is_computed_before_rows_are_dropped(term):
    data = with_holes().assign(made=ACROSS_ROWS[term])
    with ignoring(stm.DroppedRowsWarning):
        result = estimate(stm.Mediation(f"y ~ a | x + {term}", "m", data, weights="w", **LINEAR))
    same(result.params, effects(data, "y ~ a | x + made", weights="w"))
    assert result.nobs == len(data.query("w > 0").dropna(subset=["y", "x", "made"]))


@pytest.mark.parametrize(
    ("formula", "dag"),
    [
        ("{} ~ a", "m"),
        ("standardize({}) ~ a", "m"),
        ("y ~ continuous({}, shift=0.1)", "m"),
        ("y ~ I({} > 0)", "m"),
        ("y ~ a | bs({}, df=4)", "m"),
        ("y ~ a | C({} > 0)", "m"),
        ("y ~ a | x:{}", "m"),
        ("y ~ a | 1 | I({} > 0) + firm", "m"),
        ("y ~ a | {}", "y ~ m * {}"),
    ],
)
def test_a_lag_is_the_same_as_its_column_in_every_role(formula, dag):
    data = with_holes().assign(lag=lambda d: previous(d.z, d.firm))
    found, expected = (
        effects(data, formula.format(each), dag.format(each))
        for each in ("z.groupby(firm).shift()", "lag")
    )
    same(found, expected, 1e-7)


@pytest.mark.parametrize("column", ["y", "m", "a"])
def test_the_lag_of_a_column_with_another_role_may_be_a_covariate(column):
    data = with_holes().assign(lag=lambda d: previous(d[column], d.firm))
    found = effects(data, f"y ~ a | {column}.groupby(firm).shift() | firm")
    same(found, effects(data, "y ~ a | lag | firm"))
    with pytest.raises(stm.MediationError, match="covariate"):
        effects(data, f"y ~ a | {column}.groupby(firm).shift(-1)")


def test_a_lag_may_group_by_the_index_and_is_refused_for_new_rows():
    data = with_holes().assign(lag=lambda d: previous(d.z, d.firm))
    result = fitted(data.set_index(["firm", "year"]), "y ~ a | z.groupby(level='firm').shift()")
    same(result.params, effects(data, "y ~ a | lag"))
    with pytest.raises(stm.MediationError, match="depends on other rows"):
        result.predict(data.set_index(["firm", "year"]))


@pytest.mark.parametrize(
    ("term", "made"),
    [
        ("x.astype(int)", lambda d: np.trunc(d.x)),
        ("I(x > np.median(x))", lambda d: (1.0 * (d.x > d.x.median())).where(d.x.notna())),
    ],
)
def test_a_function_that_cannot_take_missing_values_is_spared_them(term, made):
    data = with_holes().assign(made=made)
    same(effects(data, f"y ~ a | {term}"), effects(data, "y ~ a | made"))


def test_the_log_of_a_negative_lag_is_still_refused():
    with pytest.raises(stm.MediationError, match="undefined"):
        effects(firms(), "y ~ a | np.log(x.groupby(firm).shift())")


@pytest.mark.parametrize("dtype", ["int32", "Int64", "float64", object, "category"])
@pytest.mark.parametrize("formula", ["y ~ a | C({})", "y ~ a | {}", "y ~ a | 1 | {}"])
def test_whole_numbers_have_their_own_digits(formula, dtype):
    data = firms().assign(digit=lambda d: (d.firm % 10).map("d{}".format))
    data["code"] = (100 * data.hours + data.firm).astype(dtype)
    if dtype != "int32":
        data.loc[0, ["code", "digit"]] = None
    found = effects(data, formula.format("code.astype(str).str[-1:]"))
    same(found, effects(data, formula.format("digit")))


def test_whole_numbers_neither_overflow_nor_round():
    data = firms().assign(big=lambda d: 2**60 + d.firm, wage=lambda d: d.hours.astype(int) * 10**5)
    same(effects(data, "y ~ a | 1 | I(big % 4)"), effects(data, "y ~ a | 1 | I(firm % 4)"))
    for power in ("wage**3 / 1e21", "wage.pow(3) / 1e21", "(wage + 1)**-1"):
        floats = data.astype({"wage": float})
        same(effects(data, f"I({power}) ~ a"), effects(floats, f"I({power}) ~ a"))


@pytest.mark.parametrize("source", ["pandas", "polars", "arrow"])
@pytest.mark.parametrize(
    "formula", ["y ~ a | {}", "y ~ a | I({}**2)", "y ~ a | 1 | {}", "y ~ continuous({})", "{} ~ a"]
)
def test_the_month_of_a_date_is_the_same_as_its_column(formula, source):
    dates = pd.Series(pd.date_range("2020", periods=400))
    data = firms().assign(date=dates, month=dates.dt.month)
    as_days = pa.Table.from_pandas(data.assign(date=dates.dt.date))
    frame = {"pandas": data, "polars": pl.from_arrow(as_days), "arrow": as_days}[source]
    same(effects(frame, formula.format("date.dt.month")), effects(data, formula.format("month")))


def test_dates_held_as_text_get_the_remedy():
    with pytest.raises(stm.MediationError, match=r"'date' does not hold dates.*pd.to_datetime"):
        effects(firms().assign(date="2020-01-01"), "y ~ a | date.dt.month")


@pytest.mark.parametrize("outcome", ["ols", "auto"])
@pytest.mark.parametrize(
    ("origin", "step", "degree"),
    [(2000, 1, 3), (20200101, 1, 1), (737425, 7, 2), (1.6e9, 86400, 2)],
)
def test_units_trends_do_not_depend_on_the_origin_of_time(origin, step, degree, outcome):
    data = firms().sample(frac=0.9, random_state=0)
    data = data.assign(unit=data.firm % 8, t=data.year - 2000)
    data = data.assign(time=origin + step * data.t, y=data.y + data.unit * data.t**2 / 20)

    def with_trends(time):
        trends = " + ".join(f"C(unit):I({time}**{power})" for power in range(1, degree + 1))
        return effects(data, f"y ~ a | {trends} | unit + year", outcome=outcome)

    # Both span the same functions. The cube of 2,000 leaves about six digits for its residual.
    same(with_trends("time"), with_trends("t"), 1e-5)


@pytest.mark.parametrize("column", ["y", "a", "m", "x", "firm"])
def test_rows_of_zero_weight_may_lack_anything(column):
    data = firms().assign(w=lambda d: 1.0 * (d.index % 3 > 0))
    holed = data.assign(**{column: data[column].where(data.w > 0)})
    options = {"formula": "y ~ a | x | firm", "weights": "w", "missing": "raise"}
    result = fitted(holed, **options)
    same(result.params, effects(data[data.w > 0], **options))
    assert "Rows dropped: 134 with zero weight." in prose(result)


def test_rows_at_other_levels_of_the_treatment_may_lack_anything():
    data = firms().assign(m=lambda d: d.m.where(d.g != "r"))
    options = {"formula": "y ~ g", "control": "p", "treated": "q", "missing": "raise"}
    assert not warnings_on_reading(data, **options)
    assert f"dropped: {data.m.isna().sum()} at other levels of g." in prose(fitted(data, **options))
