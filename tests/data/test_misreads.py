"""Ordinary input that is easy to misread. The expected value is that of a plainer spelling."""

import re
import threading

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

import stmediation as stm
from tests.helpers import point, prose, same, warns


@pytest.mark.parametrize("descending", [False, True])
def test_a_foreign_categoricals_order_of_appearance_does_not_count(data, descending):
    data = data.assign(a=data.a.map({0: "no", 1: "yes"}), b=data.b.map({0: "lost", 1: "won"}))
    frame = pl.from_pandas(data).sort("a", "b", descending=descending)
    encoded = pa.table({k: pa.array(frame[k].to_list()) for k in frame.columns})
    for name in "abg":
        at = encoded.column_names.index(name)
        encoded = encoded.set_column(at, name, encoded[name].dictionary_encode())
    cast = frame.cast(dict.fromkeys("abg", pl.Categorical))
    for each in (cast, encoded, encoded.to_pandas(types_mapper=pd.ArrowDtype)):
        same(point(each, "b ~ a").params, point(data, "b ~ a").params)


def test_a_declared_order_does_count(data):
    frame = pl.from_pandas(data).with_columns(pl.col("a").cast(str).cast(pl.Enum(["1", "0"])))
    same(point(frame).params, point(data, control=1).params)


@pytest.mark.parametrize("dtype", [pl.Int128, pl.UInt8, pl.Float32, pl.Decimal(10, 2)])
def test_polars_numbers_are_numbers_and_unused_columns_are_left_alone(data, dtype):
    class Unconvertible:
        def __eq__(self, other):
            raise AssertionError

    unused = pl.Series([Unconvertible()] * len(data), dtype=pl.Object)
    frame = pl.from_pandas(data).with_columns(
        pl.col("k").cast(dtype), unused=unused, z=pl.lit(1, pl.Int128)
    )
    same(point(frame).params, point(data).params)


@pytest.mark.parametrize("dtype", [pa.string_view(), pa.large_string(), pa.binary()])
def test_arrow_text_is_labels(data, dtype):
    table = pa.Table.from_pandas(data.drop(columns="g")).append_column(
        "g", pa.array(data.g.tolist(), dtype)
    )
    for each in (table, table.to_pandas(types_mapper=pd.ArrowDtype)):
        same(point(each).params, point(data).params)


def test_subgroups_do_not_depend_on_the_order_of_identical_rows(data):
    first, second = (point(d, dag="k").by("site").params for d in (data, data[::-1]))
    same(first, second)
    assert first.loc["indirect"].nunique() == 2


@pytest.mark.parametrize(
    ("formula", "dag"),
    [
        ("y ~ a | {t} + I({t}**2) + I({t}**3)", "m"),
        ("y ~ a | {t} + {t}2 + {t}3", "m"),
        ("y ~ a | {t}", "y ~ m + I({t}**2) + I({t}**3)"),
    ],
)
def test_a_cubic_in_calendar_years_is_the_cubic_in_centred_ones(data, formula, dag):
    t = np.random.default_rng(1).integers(-10, 11, len(data))
    data = data.assign(t=t, t2=t**2, t3=t**3, y=data.y + t**3 / 100, year=2010 + t)
    data = data.assign(year2=data.year**2, year3=data.year**3)
    options = {"outcome": "ols", "transport": "shift"}
    centred, calendar = (
        point(data, formula.format(t=t), dag.format(t=t), **options) for t in ("t", "year")
    )
    same(calendar.params, centred.params, 1e-5)
    same(calendar.outcome_models[0].predict(data), centred.outcome_models[0].predict(data), 1e-5)


@pytest.mark.parametrize(
    "term", ["k - k.min()", "k / k.max()", "k.rank()", "m * c.std()", "k + len(k)"]
)
def test_a_term_that_depends_on_other_rows_is_refused_where_it_would_move(data, term):
    with pytest.raises(stm.MediationError, match="depends on other rows"):
        point(data, "y ~ a | c", f"y ~ I({term})")


@pytest.mark.parametrize(
    ("term", "made"),
    [
        ("I(c - c.min())", lambda d: d.c),
        ("C(c > c.median())", lambda d: d.c > d.c.median()),
        ("pd.qcut(c, 3)", lambda d: pd.qcut(d.c, 3).astype(str)),
    ],
)
def test_a_covariate_may_depend_on_other_rows_until_new_ones_come(data, term, made):
    options = {"outcome": "ols", "transport": "shift"}
    result = point(data, f"y ~ a | {term}", "m", **options)
    same(result.params, point(data.assign(made=made), "y ~ a | made", "m", **options).params)
    with pytest.raises(stm.MediationError, match=r"depends on other rows.*for new rows"):
        result.transform(data.head(50))


@pytest.mark.parametrize(
    ("formula", "dag", "term"),
    [
        ("y ~ a | c + I(2 * c)", "m", "I(2 * c)"),
        ("y ~ a", "y ~ m + I(m + 1)", "I(m + 1)"),
    ],
)
def test_no_term_is_dropped_without_a_warning(data, formula, dag, term):
    with warns(stm.SpecificationWarning, [term]):
        point(data, formula, dag)


def test_exp10_is_ten_to_the_power(data):
    same(point(data, "exp10(c / 4) ~ a").params, point(data, "I(10 ** (c / 4)) ~ a").params)


def test_the_outcomes_line_does_not_change_how_a_mediator_moves(data):
    data["k"] = data.k.clip(upper=4)
    assert point(data, dag="y ~ C(k)").counterfactuals.equals(point(data, dag="k").counterfactuals)


def test_an_outcome_with_two_values_keeps_its_origin(data):
    data["y"], own = 10 + 10 * data.b, data.a == 0
    result = point(data, dag="m", outcome="poisson")
    mu = smf.glm("y ~ m", data[own], family=sm.families.Poisson()).fit().predict
    same(result.unit_effects.indirect, mu(result.counterfactuals) - mu(data[own]), 1e-6)
    linear = point(data, dag="m", outcome="ols")
    same(linear.outcome_models[0].params, smf.ols("y ~ m", data[own]).fit().params)
    same(
        next(iter(linear.baron_kenny().steps.values())).params, smf.ols("y ~ a", data).fit().params
    )


@pytest.mark.parametrize("coded", [lambda x: pd.Categorical(x), lambda x: "0" + x])
def test_digits_that_are_labels_get_no_slope(data, coded):
    digits = data.assign(g=coded(data.g.map({"blue": "1", "green": "2", "red": "3"})))
    same(point(digits, "y ~ a | g", "m").params, point(data, "y ~ a | g", "m").params)


@pytest.mark.parametrize("unit", [1e-15, 1e15])
@pytest.mark.parametrize(("formula", "outcome"), [("y ~ a | c", "ols"), ("b ~ a | c", "logit")])
def test_reported_regressions_survive_extreme_units(data, unit, formula, outcome):
    usual, extreme = (
        point(d, formula, "m", outcome=outcome) for d in (data, data.assign(m=data.m * unit))
    )
    same(extreme.outcome_models[0].tvalues, usual.outcome_models[0].tvalues, 1e-6)
    for first, second in zip(
        *(r.baron_kenny().steps.values() for r in (usual, extreme)), strict=True
    ):
        same(first.tvalues, second.tvalues, 1e-6)


def test_many_lost_rows_are_warned_of_and_blamed(data):
    data = data.assign(works=1 * (data.c > -0.5), hours=data.m.where(data.c > -0.5))
    rows = data.hours.isna().sum()
    lost = f"{rows} in 'hours'"
    with warns(stm.DroppedRowsWarning, ["hours"], rows=rows, share=pytest.approx(rows / len(data))):
        assert lost in prose(point(data, dag="hours"))
    with pytest.raises(stm.MediationError, match=rf"{lost}.*wherever 'works' is 0\), code it"):
        point(data, dag="hours ~ works")


def test_spellings_of_one_label_are_merged_everywhere(data):
    data["a"], formula = data.a.map({0: "male", 1: "féminin"}), "y ~ a | I(site == 'north')"
    messy = data.rename(columns={"m": " M", "g": "\ufeffg"})
    messy.loc[:9, "a"] = messy.a[:10].str.upper().str.normalize("NFD")
    messy.loc[::3, "site"] = messy.site[::3].str.title() + "\u00a0"
    with warns(stm.CodingWarning, ["a", "site"]) as caught:
        result = point(messy, formula, control="Male")
    assert "'MALE' into 'male'" in str(caught[0])
    pd.testing.assert_series_equal(result.params, point(data, formula, control="male").params)
    new = data.assign(a=data.a.str.title(), g=data.g + " ")
    assert result.transform(new).m.equals(result.counterfactuals.m)


@pytest.mark.parametrize("pair", [("a", "A"), ("Aa", "AA"), ("xK3", "Xk3")])
def test_codes_that_case_may_tell_apart_are_refused(data, pair):
    with pytest.raises(stm.MediationError, match="may be one label or two"):
        point(data.assign(g=data.g.replace(dict(zip(["red", "blue"], pair, strict=True)))))


def test_a_name_that_could_be_two_columns_is_refused(data):
    with pytest.raises(stm.MediationError, match="could be any of the columns 'pay ', 'Pay'"):
        point(data.rename(columns={"m": "Pay", "c": "pay "}), dag="pay")


def test_a_top_code_gets_advice_that_keeps_it(data):
    data["k"], clean = data.k.astype(str).where(data.k < 11, "11+"), data.k.clip(upper=11)
    data.loc[0, "k"], clean[0] = "11+", 11
    with pytest.raises(stm.MediationError, match=r"'11\+'.*ordered\(k\)") as caught:
        point(data, dag="k")
    assert "na_values" not in str(caught.value)
    moved = point(data, dag="ordered(k)").counterfactuals.k
    same(moved.str.rstrip("+").astype(int), point(data.assign(k=clean), dag="k").counterfactuals.k)


@pytest.mark.parametrize(
    ("term", "plain"),
    [
        ("C(g, Treatment(1))", "g"),
        ("C(g, Sum(omit='red'))", "g"),
        ("C(g, Sum)", "g"),
        ("C(g, contrast=Helmert)", "g"),
        ("0 + C(g)", "g"),
        ("c + I(center(c) * center(c))", "c + I(c**2)"),
        ("patsy.standardize(c)", "c"),
        ("te(cr(c, df=3), cr(w, df=3))", "cr(c, df=3) * cr(w, df=3)"),
        ("I(date.dt.month)", "month"),
        ("C(`date`.dt.quarter)", "C(quarter)"),
        ("g.str.startswith('r')", "I(g == 'red')"),
    ],
)
def test_patsys_spellings_and_pandas_accessors_work(data, term, plain):
    date = pd.Series(pd.date_range("2020", periods=len(data)))
    data = data.assign(date=date, month=date.dt.month, quarter=date.dt.quarter)
    options = {"outcome": "ols", "transport": "shift"}
    ours, theirs = (point(data, f"y ~ a | {each}", "m", **options) for each in (term, plain))
    same(ours.params, theirs.params, 1e-7)
    same(ours.transform(data), theirs.counterfactuals, 1e-7)


@pytest.mark.slow
def test_only_the_values_that_a_formula_uses_are_taken(data, from_workers):
    class Job:
        power, lock = 2, None

    job, settings = Job(), {"shift": 1, "lock": threading.Lock()}
    job.lock = threading.Lock()
    model = stm.Mediation("y ~ a", "y ~ m + I((m + settings['shift']) ** job.power)", data)
    job.power, settings["shift"] = 3, 0
    expected = stm.Mediation("y ~ a", "y ~ m + I(m**2)", data).fit(n_boot=8, rng=0).draws
    same(model.fit(n_boot=8, rng=0, n_jobs=2).draws, expected, 1e-7)
    assert from_workers


@pytest.mark.parametrize("term", ["c.clip(0).pow(2)", "np.abs(c).round(1)", "(c > 0).astype(int)"])
def test_a_chain_of_methods_is_one_term(data, term):
    same(*(point(data, f"y ~ a | {each} + site").params for each in (term, f"I({term})")))


def test_terms_that_fill_missing_values_keep_their_rows(data):
    holed = data.assign(c=data.c.mask(data.index % 4 == 0))
    result = point(holed, "y ~ a | c.fillna(0) + c.isna()")
    filled = holed.assign(c=holed.c.fillna(0), hole=holed.c.isna())
    same(result.params, point(filled, "y ~ a | c + hole").params)
    assert len(result.transform(holed)) == (data.a == 0).sum()


def test_advice_fits_the_columns_role(data):
    capped = data.assign(y=data.k.astype(str).mask(data.k > 3, "4+"))
    with pytest.raises(stm.MediationError, match="top code") as error:
        point(capped, dag="m")
    assert not re.search(r"ordered\(|C\(", str(error.value))
    with warns(stm.DroppedRowsWarning, ["y"], rows=(data.c > 0.5).sum()):
        point(data.assign(y=data.y.mask(data.c > 0.5)))
    with pytest.raises(stm.MediationError, match="negative") as error:
        point(data.assign(m=data.m.mask(data.index < 3)), weights="c")
    assert "dropped" not in str(error.value)
