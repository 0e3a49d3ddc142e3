"""An expression means the same wherever it is written: it is the column that pandas makes of it."""

import numpy as np
import pandas as pd
import pytest

import stmediation as stm
from tests.helpers import ignoring, point, same

LINEAR = {"outcome": "ols", "transport": "shift"}
CUT = 25


def bend(x):
    return np.abs(x - CUT)


@pytest.fixture(autouse=True)
def _poor_overlap_will_do():
    with ignoring(stm.OverlapWarning):
        yield


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    firm, period = np.divmod(np.arange(360), 12)
    a, (x, u, e) = rng.integers(2, size=360), rng.normal(size=(3, 360))
    data = pd.DataFrame({"a": a, "x": x, "m": a + u, "firm": firm, "my/col": rng.normal(size=360)})
    return data.assign(
        y=a + data.m * (1 + x / 4) + e,
        k=rng.integers(10, 40, 360).astype("int8"),
        b=rng.random(360) < 0.5,
        g=rng.choice(["pa", "pb", "qa"], 360),
        date=pd.Timestamp("2020") + pd.to_timedelta(31 * period, "D"),
    )


# Each expression, with the columns that it needs, and its value.
NUMBERS = {
    "I(k^2)": ("k", lambda d: d.k.astype(float) ** 2),
    "I(-k^2 + 2^3*k)": ("k", lambda d: 8.0 * d.k - d.k.astype(float) ** 2),
    "I(k^-1)": ("k", lambda d: 1 / d.k),
    "I(`my/col`^2)": ("`my/col`", lambda d: d["my/col"] ** 2),
    "exp(Q('my/col'))": ("`my/col`", lambda d: np.exp(d["my/col"])),
    "bend(k)": ("k", lambda d: bend(d.k)),
    "I(k > CUT)": ("k", lambda d: d.k > CUT),
    "I(~b & (x > 0))": ("b + x", lambda d: ~d.b & (d.x > 0)),
    "I(x > x.median())": ("x", lambda d: d.x > d.x.median()),
    r"g.str.contains('\wa$')": ("g.str.len()", lambda d: d.g != "pb"),
    "date.dt.month": ("date.dt.day", lambda d: d.date.dt.month),
    "x.groupby(firm).shift()": ("x + I(firm)", lambda d: d.x.groupby(d.firm).shift()),
}


@pytest.fixture(scope="module")
def made(data):
    return data.assign(**{f"c{k}": each[1](data) for k, each in enumerate(NUMBERS.values())})


def column_of(text):
    return f"c{list(NUMBERS).index(text)}"


@pytest.mark.parametrize("text", NUMBERS)
def test_an_expression_is_its_column_in_the_formula_and_as_a_benchmark(made, text):
    written = stm.Mediation(f"y ~ a | {text}", "m", made, **LINEAR).fit(n_boot=0)
    column = point(made, f"y ~ a | {column_of(text)}", "m", **LINEAR)
    same(written.params, column.params)
    same(
        written.sensitivity(benchmark=text).benchmarks,
        column.sensitivity(benchmark=column_of(text)).benchmarks,
    )


@pytest.mark.parametrize("text", [text for text in NUMBERS if text[:2] not in ("g.", "da")])
def test_an_expression_is_its_column_on_a_line_and_in_a_definition(made, text):
    formula, column = f"y ~ a | {NUMBERS[text][0]}", column_of(text)
    expected = point(made, f"{formula} + {column}", "m", **LINEAR).params
    for dag in (f"m ~ {text}; y ~ m + {text}", f"z := {text}; m ~ z"):
        same(stm.Mediation(formula, dag, made, **LINEAR).fit(n_boot=0).params, expected)


@pytest.mark.parametrize("text", NUMBERS)
def test_an_expression_is_its_column_in_a_question(made, text):
    result, column = point(made, dag="m", **LINEAR), made[column_of(text)]
    same(result.project(text).params, result.project(column.name).params)
    median = column.astype(float).median().clip(max=column.max() - 0.5 * (column.dtype == bool))
    same(*(result.by(f"1.0 * {each} > {median}").params for each in (text, column.name)))


def test_a_projection_keeps_the_rows_that_its_term_fills(data):
    data = data.assign(z=data.x.mask(data.index % 5 == 0))
    result = point(data.assign(filled=data.z.fillna(0), gap=data.z.isna()), dag="m", **LINEAR)
    same(result.project("z.fillna(0) + z.isna()").params, result.project("filled + gap").params)


@pytest.mark.parametrize(("method", "text"), [("project", "{}"), ("by", "{} > 0")])
def test_a_question_refuses_a_code_for_no_answer_as_the_formula_does(data, method, text):
    data = data.assign(z=data.x.mask(data.index % 9 == 0, 9999))
    ask = getattr(point(data.assign(clean=data.z.where(data.z < 9)), dag="m", **LINEAR), method)
    with pytest.raises(stm.MediationError, match="code for no answer"):
        ask(text.format("z"))
    same(ask(text.format("z.where(z != 9999)")).params, ask(text.format("clean")).params)
    getattr(point(data, dag="m", as_is=["z"], **LINEAR), method)(text.format("z"))


def test_columns_are_combined_by_a_caret_however_they_are_quoted(data):
    result = point(data.assign(**{"is/high": 2 * (data.x > 0)}), dag="m", **LINEAR)
    for text in ("`is/high`^b", "Q('is/high') ^ C(b)"):
        same(result.by(text).params, result.by(["is/high", "b"]).params)


def test_a_benchmark_is_any_spelling_of_its_term(data):
    result = point(data, "y ~ a | C(g, Poly) + x:`my/col`", "m", **LINEAR)
    for spellings in (["g", "factor(g)", "C(g,Poly)"], ["x:`my/col`", 'Q("my/col") : x']):
        first, *others = (result.sensitivity(benchmark=each).benchmarks for each in spellings)
        for other in others:
            same(other, first)


def test_a_power_of_a_call_is_not_left_out(data):
    with pytest.raises(stm.MediationError, match="bare power"):
        stm.Mediation("y ~ a | log(k)^2", "m", data)


MARKED = {
    "continuous": ("y ~ continuous(x, shift=2^2)", "m"),
    "staggered": ("y ~ staggered(post) | 1 | firm + date", "m"),
    "ordered": ("y ~ a", "ordered(g)"),
    "C": ("y ~ a | C(g)", "m"),
    "factor": ("y ~ a | factor(g)", "m"),
    "I": ("y ~ a | I(x^2)", "m"),
    "Q": ("y ~ a | Q('x')", "m"),
    "te": ("y ~ a | te(bs(x, df=3), k)", "m"),
    "shift": ("y ~ a | y.groupby(firm).shift()", "m"),
    "Treatment": ("y ~ a | C(g, Treatment) + C(b, Treatment(True))", "m"),
    "Sum": ("y ~ a | C(g, contrast=Sum)", "m"),
    "Poly": ("y ~ a | C(g, Poly())", "m"),
    "np": ("y ~ a | np.exp(x)", "m"),
    "pd": ("y ~ a | pd.cut(x, 2)", "m"),
}


@pytest.mark.parametrize("name", MARKED)
def test_nothing_of_the_callers_hides_a_word_of_the_grammar(data, name):
    post = data.date.dt.month > 4 + 3 * (data.firm % 4)
    data = data.assign(post=post, g=pd.Categorical(data.g, ["pb", "qa", "pa"], name == "ordered"))

    def estimates(frame, **scope):
        scope |= {"stm": stm, "arguments": (*MARKED[name], frame), "options": LINEAR}
        if name == "ordered":
            scope["options"] = {"outcome": "ols"}
        return eval("stm.Mediation(*arguments, **options)", scope).fit(n_boot=0).params

    expected = estimates(data)
    same(estimates(data, **{name: lambda x, *_, **__: x}), expected)
    same(estimates(data, **{name: 3}), expected)
    same(estimates(data.assign(**{name: 1.0})), expected)


@pytest.mark.parametrize("name", ["C", "I", "factor", "scale", "continuous"])
def test_a_constant_may_have_the_name_of_a_function(data, name):
    formula = f"y ~ continuous(k) | C(g) + I(scale(x) > {name})"
    model = eval("make(*arguments, **options)", {name: 0.5}, {
        "make": stm.Mediation, "arguments": (formula, "m", data), "options": LINEAR
    })  # fmt: skip
    expected = point(data, "y ~ continuous(k) | C(g) + I(scale(x) > 0.5)", "m", **LINEAR)
    same(model.fit(n_boot=0).params, expected.params)


def test_a_function_of_the_callers_comes_before_a_transform_of_ours(data):
    def center(x):
        return x**2

    own = stm.Mediation("y ~ a | center(x)", "m", data, **LINEAR).fit(n_boot=0)
    same(own.params, point(data, "y ~ a | I(x^2)", "m", **LINEAR).params)
