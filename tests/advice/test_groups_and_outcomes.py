"""The advice on groups, outcome models and chains of methods."""

import numpy as np
import pandas as pd
import pytest

import stmediation as stm
from tests.advice.following import follow, told
from tests.helpers import toy

LINEAR = {"outcome": "ols", "transport": "shift"}
D = toy(200).assign(
    twice=lambda d: 2 * d.m,
    arm=lambda d: np.where(d.index < 4, 2, d.a),
    if_treated=lambda d: d.a * d.c,
    grade=lambda d: np.array(["low", "mid", "high"])[np.digitize(d.y + 3 * d.c, [1, 3])],
    warm=lambda d: d.g == "red",
    one=1.0,
)
RANKED = D.assign(grade=pd.Categorical(D.grade, ["low", "mid", "high"], ordered=True))
RARE = D.assign(g=D.g.mask((D.a == 1) & (D.c > 0), "rare"))
MERGED = RARE.replace({"g": {"rare": "red"}})
SURE = D.assign(b=D.b.mask(D.g == "red", 1))
MANY = pd.concat([D, D], ignore_index=True).assign(g=lambda d: "g" + (d.index % 101).astype(str))
COUNTS = {"outcome": "poisson", "exposure": "w"}


def fit(formula="y ~ a", dag="m", data=D, fitting=None, **options):
    model = stm.Mediation(formula, dag, data, **(LINEAR | options))
    return model.fit(**({"n_boot": 0} | (fitting or {})))


def cheaply(**fitting):
    return fit(fitting={"n_boot": 70, "rng": 0, "cluster": D.index % 9} | fitting)


def on_the_edge(**fitting):
    """A fit whose direct effect is moved to z = 1.96, where the two p-values straddle 0.05."""
    fitting = {"n_boot": 99, "rng": 0} | fitting
    found = fit(fitting=fitting)
    excess = found.params["direct"] - 1.96 * found.bse["direct"]
    for nudge in (-1e-3, 1e-3):  # on one side of it they must differ
        told(fit(data=D.assign(y=D.y - (excess + nudge) * D.a), fitting=fitting))


CASES = {
    "a dose's treated group": (
        lambda: fit("y ~ continuous(c)", population="treated"),
        {"see by()": lambda: fit("y ~ continuous(c)").by("site")},
    ),
    "a dose's separate slopes": (
        lambda: fit("y ~ continuous(c)", slopes="separate"),
        {
            "Leave out slopes=": lambda: fit("y ~ continuous(c)"),
            "products in the DAG": lambda: fit("y ~ continuous(c)", "m; y ~ c * m"),
        },
    ),
    "a tiny group": (
        lambda: fit("y ~ a | c + w + k + site", data=D.groupby("a").head(7)),
        {"Get more rows": fit, "or use fewer mediators": lambda: fit(data=D.groupby("a").head(7))},
    ),
    "a tiny level": (
        lambda: fit("y ~ arm", control=0),
        {
            "leave it out of treated=": lambda: fit("y ~ arm", control=0, treated=[1]),
            "merge it": lambda: fit("y ~ arm", data=D.assign(arm=D.arm.clip(0, 1))),
        },
    ),
    "a small group": (
        lambda: fit("y ~ a | c + w + k + site", data=D.groupby("a").head(16)),
        {"Use fewer mediators": lambda: fit(data=D.groupby("a").head(16))},
    ),
    "a label that the reference lacks": (
        lambda: fit(dag="g", data=RARE),
        {"Merge rare levels": lambda: fit(dag="g", data=MERGED)},
    ),
    "a covariate's level that a group lacks": (
        lambda: fit("y ~ a | g", data=RARE),
        {
            "Drop those rows": lambda: fit("y ~ a | g", data=RARE.query("g != 'rare'")),
            "merge levels": lambda: fit("y ~ a | g", data=MERGED),
        },
    ),
    "a constant covariate": (lambda: fit("y ~ a | one"), {"Consider leaving it out": fit}),
    "a mediator of the treated alone": (
        lambda: fit(dag="if_treated"),
        {"Use reference='treated'": lambda: fit(dag="if_treated", reference="treated")},
    ),
    "a constant mediator": (lambda: fit(dag="m; one"), {"leave it out": fit}),
    "a dose's constant mediator": (
        lambda: fit("y ~ continuous(c)", "m; one"),
        {"Leave it out": lambda: fit("y ~ continuous(c)")},
    ),
    "collinear mediators": (
        lambda: fit(dag="m; twice"),
        {
            "Drop one": fit,
            "define it in the DAG": lambda: fit(dag="m; twice := 2 * m", data=D[["y", "a", "m"]]),
        },
    ),
    "collinear covariates": (
        lambda: fit("y ~ a | m + twice", "k"),
        {"Consider dropping one": lambda: fit("y ~ a | m", "k")},
    ),
    "nested labels": (
        lambda: fit(dag="warm; g", transport="auto"),
        {
            "Report it with combine()": lambda: fit(dag="g").combine({"both": ["g"]}),
        },
    ),
    "a variant that loses a group": (
        lambda: fit("y ~ arm", control=0, treated=1).compare(
            other={"formula": "y ~ I(arm == 2)", "control": None, "treated": None}
        ),
        {"Fit it on its own": lambda: fit("y ~ I(arm == 2)", data=pd.concat([D, D]))},
    ),
    "a subgroup by a part of the outcome": (
        lambda: fit("I(y - c) ~ a").by("c > 0"),
        {"add it to the covariates": lambda: fit("I(y - c) ~ a | c").by("c > 0")},
    ),
    "a subgroup of a mediator's labels": (
        lambda: fit(dag="g").by("warm"),
        {
            "add it to the covariates": lambda: fit("y ~ a | warm", "g").by("warm"),
            "as an expression": lambda: fit(dag="g").by("g.isin(['red'])"),
        },
    ),
    "the distribution of a count with an exposure": (
        lambda: fit("k ~ a", **COUNTS).distribution(0.5),
        {"Make the rate the outcome": lambda: fit("I(k / w) ~ a", weights="w").distribution(0.5)},
    ),
    "a classical split of such a count": (
        lambda: fit("k ~ a", **COUNTS).compare("oaxaca"),
        {"call compare() with no argument": lambda: fit("k ~ a", **COUNTS).compare()},
    ),
    "the sensitivity of labels": (
        lambda: fit("grade ~ a").sensitivity(),
        {
            "Make one label the outcome": lambda: fit("I(grade == 'high') ~ a").sensitivity(),
            "scores": lambda: fit(data=D.assign(y=RANKED.grade.cat.codes)).sensitivity(),
        },
    ),
    "labels as counts": (
        lambda: fit("grade ~ a", outcome="poisson"),
        {"Use outcome='auto'": lambda: fit("grade ~ a", outcome="auto")},
    ),
    "the mean of labels": (
        lambda: told(fit("grade ~ a")),
        {
            "make the scores the outcome": lambda: told(
                fit(data=D.assign(y=D.grade.map({"high": 0, "low": 2, "mid": 1}).astype(float)))
            )
        },
    ),
    "a probit of unordered labels": (
        lambda: fit("grade ~ a", outcome="probit"),
        {
            "ordered Categorical": lambda: fit("grade ~ a", data=RANKED, outcome="probit"),
            "outcome='logit'": lambda: fit("grade ~ a", outcome="logit"),
        },
    ),
    "many labels in a multinomial logit": (
        lambda: fit("grade ~ a", "g", MANY, outcome="logit"),
        {
            "Merge them": lambda: fit("grade ~ a", "g", outcome="logit"),
            "outcome='ols'": lambda: fit("grade ~ a", "g", MANY),
        },
    ),
    "complete separation": (
        lambda: fit("I(y > 2) ~ a", "copy", D.assign(copy=D.y), outcome="logit"),
        {
            "a column that restates": lambda: fit("I(y > 2) ~ a", outcome="logit"),
            "use outcome='ols'": lambda: fit("I(y > 2) ~ a", "copy", D.assign(copy=D.y)),
        },
    ),
    "separation at a level": (
        lambda: fit("b ~ a | g", data=SURE, outcome="logit"),
        {
            "Merge rare levels": lambda: fit(
                "b ~ a | g", data=SURE.replace({"g": {"red": "blue"}}), outcome="logit"
            )
        },
    ),
    "an outcome that a group never has": (
        lambda: fit("b ~ a", data=D.assign(b=D.b * D.a), outcome="logit"),
        {"outcome='ols'": lambda: fit("b ~ a", data=D.assign(b=D.b * D.a))},
    ),
    "an outcome beyond the link": (
        lambda: fit(outcome="poisson"),
        {"outcome='ols'": fit, "'spline'": lambda: fit(outcome="spline")},
    ),
    "a learner's shared slopes": (
        lambda: fit(outcome="forest", slopes="shared"),
        {
            "Leave out slopes='shared'": lambda: stm.Mediation("y ~ a", "m", D, outcome="forest"),
            "outcome='auto'": lambda: fit(outcome="auto", slopes="shared"),
        },
    ),
    "a cheap bootstrap": (
        lambda: told(cheaply(bootstrap="fast", interval="percentile")),
        {"bootstrap='full'": lambda: told(cheaply(bootstrap="full", interval="percentile"))},
    ),
    "z and p that disagree": (
        on_the_edge,
        {"interval='normal'": lambda: on_the_edge(interval="normal")},
    ),
    "one column": (
        lambda: fit().by("site")["north"].distribution(0.5),
        {"Call the method on all the columns": lambda: fit().by("site").distribution(0.5)},
    ),
    "two comparisons": (
        lambda: fit().compare("oaxaca").compare("linear_sem"),
        {"Name all the methods": lambda: fit().compare("oaxaca", "linear_sem")},
    ),
    "two distributions": (
        lambda: fit().distribution(0.5).distribution("sd"),
        {"Name all the statistics": lambda: fit().distribution(0.5, "sd")},
    ),
    "too many statistics": (
        lambda: fit().distribution(np.linspace(0.1, 0.9, 3000)),
        {"np.arange(1, 100) / 100": lambda: fit().distribution(np.arange(1, 100) / 100)},
    ),
    "the sensitivity of subgroups": (
        lambda: fit().by("site").sensitivity(),
        {"call it on the result of fit()": lambda: fit().sensitivity()},
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_each_remedy_works(case):
    follow(*CASES[case])
