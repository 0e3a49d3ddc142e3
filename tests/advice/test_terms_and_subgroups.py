"""The advice on formulas, terms, hypotheses and subgroups works when it is followed."""

import io
from functools import cache, partial

import numpy as np
import pandas as pd
import pytest

import stmediation as stm
from benchmarks.staggered import FORMULA, panel
from tests.advice.following import follow
from tests.helpers import toy

TOY = toy(240).assign(
    row=np.arange(240),
    firm=np.arange(240) // 8,
    date=pd.date_range("2020", periods=240),
    text_date=lambda d: d.date.astype(str),
    rare=lambda d: d.site.mask(d.row < 4, "x"),
    small=lambda d: d.site.mask(d.row >= 226, "x"),
    positive=lambda d: np.exp(d.m - 2 * d.a),
    log_positive=lambda d: d.m - 2 * d.a,
    lag=lambda d: d.m.shift(),
    index=lambda d: d.m + d.k,
    apart=lambda d: d.w + 10 * d.a,
    job=np.arange(240) // 2,
    own=lambda d: d.w - d.w.mean(),
    a_copy=lambda d: d.a,
)


def fit(formula="y ~ a", dag="m", data=TOY, n_boot=0, **options):
    options = {"outcome": "ols", "transport": "shift", **options}
    return stm.Mediation(formula, dag, data, **options).fit(n_boot=n_boot, rng=0)


def formula(text, dag="m", **options):
    return partial(fit, text, dag, **options)


def dag(text, **options):
    return partial(fit, "y ~ a | c", text, **options)


def ask(method, *arguments, of=fit, **options):
    return lambda: getattr(of(), method)(*arguments, **options)


FORMULAS = [
    (formula("y ~ a | c | firm | g"), {"Write 'outcome ~": formula("y ~ a | c | firm + g")}),
    (
        formula("y + b ~ a"),
        {"a model for each": formula("b ~ a"), "inside I()": formula("I(y + b) ~ a")},
    ),
    (
        formula("y ~ continuous(w) + I(w^2)"),
        {"powers go in the DAG": formula("y ~ continuous(w)", "m ~ w + I(w^2)")},
    ),
    (formula("y ~ C(a, Treatment(1))"), {"control=": formula("y ~ C(a)", control=1)}),
    (
        formula("y ~ a * c | 1 | firm"),
        {
            "write 'y ~ a | c | firm'": formula("y ~ a | c | firm"),
            "write 'y ~ a | 1 | firm' and put 'c' in": formula("y ~ a | 1 | firm", "m; c"),
        },
    ),
    (formula("y ~ continuous(w, shift=0)"), {"not zero": formula("y ~ continuous(w, shift=0.4)")}),
    (
        formula("y ~ a | 1 | site[c]"),
        {
            "a^b for the combinations": formula("y ~ a | 1 | site^g + firm"),
            "goes among the covariates": formula("y ~ a | site:c | site"),
        },
    ),
    (formula("y ~ a | 1 | site*g"), {"with ^": formula("y ~ a | 1 | site^g")}),
    (formula("y ~ a | a + c"), {"one role": formula("y ~ a | c")}),
    (formula("y ~ a | ."), {"Name them": formula("y ~ a | c + w")}),
    (formula("y ~ a | c - 1"), {"Leave out the 0 or -1": formula("y ~ a | c")}),
    (formula("y ~ a | c^2"), {"write I(x^2)": formula("y ~ a | I(c^2)")}),
    (formula("y ~ a | c + I(2 * c)"), {"Take it out": formula("y ~ a | c")}),
    (
        formula("k ~ a | offset(log(w))"),
        {"pass exposure='t'": formula("k ~ a", exposure="w", outcome="poisson")},
    ),
    (
        formula("y ~ a | Age", data=TOY.assign(age=TOY.c, AGE=TOY.w)),
        {"in backticks": formula("y ~ a | `age`", data=TOY.assign(age=TOY.c, AGE=TOY.w))},
    ),
    (
        lambda: fit(data=pd.read_csv(io.StringIO(TOY.to_csv(sep=";")))),
        {
            "the right sep=": lambda: fit(
                data=pd.read_csv(io.StringIO(TOY.to_csv(sep=";")), sep=";")
            )
        },
    ),
    (
        formula("y ~ a | text_date.dt.month"),
        {"pd.to_datetime": formula("y ~ a | pd.to_datetime(text_date).dt.month")},
    ),
    (formula("y ~ a | center(m).shift()"), {"as a column": formula("y ~ a | center(lag)")}),
    (formula("y ~ a | bs(c, df=300)"), {"Ask for fewer": formula("y ~ a | bs(c, df=4)")}),
    (
        formula("y ~ a | te(bs(c, df=40), bs(w, df=40))"),
        {"a smaller df": formula("y ~ a | te(bs(c, df=3), bs(w, df=3))")},
    ),
    (
        formula("y ~ a | bs(c, df=30):C(k):g"),
        {"a smaller df": formula("y ~ a | bs(c, df=3):g")},
    ),
    (
        formula("y ~ a | C(firm):C(k)"),
        {
            "merge levels": formula("y ~ a | C(firm // 10):C(k > 2)"),
            "after a second bar": formula("y ~ a | 1 | firm^k"),
        },
    ),
]

DAGS = [
    (dag("y := m + c"), {"in the formula, in I()": formula("I(m + c) ~ a", "k")}),
    (dag("m; 2z := m"), {"'name := expression'": dag("m; z := m^2")}),
    (dag("k ~ m ~ c"), {"separate lines with ';'": dag("k ~ m; m ~ c")}),
    (dag("1 ~ m"), {"Name one": dag("k ~ m")}),
    (dag("k ~ m; k ~ c"), {"on one line": dag("k ~ m + c")}),
    (dag("a ~ c; m"), {"remove the line": dag("m")}),
    (dag("c ~ m"), {"take it out of the formula": formula("y ~ a", "c ~ m")}),
    (
        formula("I(y - w) ~ a", "y ~ m"),
        {"as the formula has it": formula("I(y - w) ~ a", "I(y - w) ~ m")},
    ),
    (dag("log(positive) ~ c"), {"as a column": dag("log_positive ~ c")}),
    (dag("m ~ c + y"), {"remove it from the right": dag("m ~ c")}),
    (
        dag("y ~ I(a * m)"),
        {"with a colon": dag("y ~ a:m", slopes="shared"), "leave the treatment out": dag("y ~ m")},
    ),
    (dag("y ~ c"), {"Name at least one": dag("y ~ c + m")}),
    (
        dag("m ~ k; k ~ m"),
        {"Remove one": dag("k ~ m"), "each wave": dag("k ~ lag; m ~ k")},
    ),
    (dag("m; y ~ a"), {"Give its terms": dag("m; y ~ a + m"), "remove the line": dag("m")}),
    (dag("m -> k"), {"write 'k ~ m'": dag("k ~ m")}),
    (
        dag(
            [f"m{k}" for k in range(201)],
            data=TOY.join(TOY[["m"] * 201].set_axis([f"m{k}" for k in range(201)], axis=1)),
        ),
        {"into indices": dag("index")},
    ),
    (dag("m; z := bs(m, df=3)"), {"as a term": dag("y ~ bs(m, df=3)")}),
    (dag("m; w := m^2"), {"another name": dag("m; square := m^2")}),
    (
        dag("y ~ I(m - m.mean())"),
        {
            "center()": dag("y ~ center(m)"),
            "standardize()": dag("y ~ standardize(m)"),
            "a fixed number": dag("y ~ I(m - 0.3)"),
        },
    ),
    (dag("y ~ m + m.shift()"), {"to the data as a column": dag("y ~ m + lag")}),
    (
        dag("y ~ log(positive)"),
        {
            "a term that is defined there": dag("y ~ np.arcsinh(positive)"),
            "('auto')": dag("y ~ log(positive)", transport="auto"),
        },
    ),
    (
        formula("y ~ I(k > 2)", "m ~ k"),
        {
            "Leave it out": formula("y ~ I(k > 2)", "m"),
            "as the formula has it: I(k > 2)": formula("y ~ I(k > 2)", "m ~ I(k > 2)"),
        },
    ),
    (
        dag("m ~ a.shift()"),
        {"make that a covariate": formula("y ~ a | a.shift()", "m ~ a.shift()")},
    ),
    (
        formula("y ~ a | 1 | site", "m ~ a * site"),
        {"call by('site')": ask("by", "site", of=formula("y ~ a | 1 | site"))},
    ),
    (
        formula("y ~ a | 1 | firm", "m ~ a * C(firm)"),
        {"coarser ones": ask("by", "firm < 15", of=formula("y ~ a | 1 | firm"))},
    ),
]

project, by = partial(ask, "project"), partial(ask, "by")
joint = formula("y ~ a", "m; k", transport="gaussian_ot")
mediators = formula("y ~ a", "k; g", transport="auto")
jobs = formula("y ~ a", "C(job)", transport="auto")
SUBGROUPS = [
    (project(""), {"Name a column": project("c")}),
    (project("C(row)"), {"Merge them": project("C(row // 80)")}),
    (project("0"), {"must give from 1": project("1")}),
    (
        project("C(firm):C(row % 8)"),
        {"Merge labels": project("C(row // 120):C(k > 2)"), "drop terms": project("C(k > 2)")},
    ),
    (
        project("C(row // 2):C(firm)"),
        {"Merge labels": project("C(row // 120):site"), "multiply fewer": project("site")},
    ),
    (project("center(log(c))"), {"always defined": project("center(np.arcsinh(c))")}),
    (
        project("a + c"),
        {
            "Leave it out": project("c"),
            "population='all'": project("a + c", of=dag("m", population="all")),
        },
    ),
    (project("c + I(2 * c)"), {"Drop one": project("c")}),
    (project("C(k):g", of=mediators), {"merge rare labels": project("C(k > 2):g", of=mediators)}),
    (project("apart + c"), {"Leave it out": project("c")}),
    (
        project("c", of=jobs),
        {
            "pd.qcut(x, 4)": project("pd.qcut(c, 4)", of=jobs),
            "merge the labels": project("c", of=formula("y ~ a", "g", transport="auto")),
        },
    ),
    (lambda: fit().by("site").by("site"), {"each column once": lambda: fit().by("site").by("b")}),
    (by("c"), {"with pd.cut": by("pd.cut(c, [-9, 0, 9])")}),
    (by("1 > 0"), {"'age > 40'": by("c > 0")}),
    (
        by("rare"),
        {
            "Merge that subgroup": by("rare.replace('x', 'north')"),
            "making its value missing": by("rare.where(rare != 'x')"),
        },
    ),
    (by("small"), {"Merge small subgroups": by("small.replace('x', 'north')")}),
    (
        by("site", of=joint),
        {
            "transport='auto'": by("site", of=dag("m; k", transport="auto")),
            "each subgroup's rows": partial(joint, data=TOY[TOY.site == "north"]),
        },
    ),
    (
        project("own", of=formula("y ~ a | I(a_copy * own)")),
        {"Leave out that term": project("c", of=formula("y ~ a | I(a_copy * own)"))},
    ),
    (
        ask("sensitivity", benchmark="c"),
        {"Add one after a bar": ask("sensitivity", benchmark="c", of=dag("m"))},
    ),
    (
        ask("sensitivity", benchmark="w", of=dag("m")),
        {"Choose from 'c'": ask("sensitivity", benchmark="c", of=dag("m"))},
    ),
]


@cache
def two(n_boot=0):
    return fit(dag="k ~ m", n_boot=n_boot)


combine, drawn = partial(ask, "combine", of=two), partial(two, 20)
t_test, wald_test = partial(ask, "t_test", of=drawn), partial(ask, "wald_test", of=drawn)
ratios = formula("k ~ a", n_boot=20)
RESULTS = [
    (
        lambda: two().paths().combine({"both": ["m", "k"]}),
        {"name them in paths()": lambda: two().paths(["a -> m -> y", "a -> k -> y"])},
    ),
    (combine({"one": ["m", "k"], "two": "k"}), {"in one group": combine({"one": "m", "two": "k"})}),
    (combine({"m": "k"}), {"Rename that group": combine({"count": "k"})}),
    (
        t_test("indirekt = 0"),
        {"as in 'indirect = 0'": t_test("indirect = 0"), "as a matrix": t_test(np.eye(6)[0])},
    ),
    (
        t_test("share_mediated = 0.5"),
        {
            "'indirect = 0.5 * total'": t_test("indirect = 0.5 * total"),
            "its interval": lambda: drawn().conf_int().loc["share_mediated"],
        },
    ),
    (t_test("direct", of=two), {"n_boot=": t_test("direct")}),
    (
        wald_test("direct, indirect[m], indirect[k]", of=partial(two, 3)),
        {
            "Test fewer": wald_test("direct", of=partial(two, 3)),
            "raise n_boot": wald_test("direct, indirect[m], indirect[k]"),
        },
    ),
    (wald_test("direct = 1, direct = 2"), {"Leave out one": wald_test("direct = 1")}),
]


@pytest.mark.parametrize(("trouble", "remedies"), [*FORMULAS, *DAGS, *SUBGROUPS, *RESULTS])
def test_each_remedy_works(trouble, remedies):
    follow(trouble, remedies)


def test_a_design_that_is_too_large_can_be_made_smaller(monkeypatch):
    monkeypatch.setattr("stmediation.data.model_matrix.MAX_ENTRIES", 2000)
    remedies = {
        "Merge levels": formula("y ~ a | C(firm // 10)"),
        "fit a subsample": formula("y ~ a | C(firm // 2)", data=TOY[:80]),
        "after a second bar": formula("y ~ a | 1 | firm"),
    }
    follow(formula("y ~ a | C(firm // 2)"), remedies)


def test_too_many_slopes_by_subgroup_can_be_made_fewer(monkeypatch):
    monkeypatch.setattr("stmediation.estimands.subgroups._MOST_PRODUCTS", 8)
    labels = formula("y ~ a", "g", transport="auto")
    remedies = {
        "Merge subgroups": by("row // 120", of=labels),
        "the mediators' labels": by(
            "row // 60", of=partial(labels, data=TOY.replace("red", "blue"))
        ),
        "each subgroup's rows": partial(labels, data=TOY[:60]),
    }
    follow(by("row // 60", of=labels), remedies)


def test_a_panels_subgroup_whose_mediator_is_still_can_be_merged():
    data = panel("curved", 90, 0)
    data = data.assign(m=data.m.mask((data.unit % 3 == 0) & ~data.post, 0))
    result = formula(FORMULA, data=data)
    follow(by("unit % 3", of=result), {"Merge small subgroups": by("unit % 3 == 2", of=result)})
