"""The advice on designs, replicates, learners, comparisons and sensitivity works."""

import warnings
from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import linalg
from sklearn import config_context
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.svm import SVC

import stmediation as stm
from stmediation.inference import intervals, resampler
from stmediation.regression import absorb, classes
from tests.advice.following import follow
from tests.helpers import prose, toy

ROW = np.arange(240)
DATA = toy(240).assign(psu=ROW % 12, stratum=ROW % 12 // 2, firm=ROW // 6, year=ROW % 6, row=ROW)
LINEAR = {"outcome": "ols", "transport": "shift"}


def model(formula="y ~ a", dag="m", data=DATA, **options):
    return stm.Mediation(formula, dag, data, **LINEAR | options)


def point(*args, **options):
    return lambda: model(*args, **options).fit(n_boot=0)


def designed(data=DATA, **design):
    """A fit under this design, with few replicates unless the design sets their number."""
    whole = "replicates" in design or design.get("bootstrap") == "jackknife"
    return lambda: model(data=data).fit(rng=0, **({} if whole else {"n_boot": 6}) | design)


@cache
def result(**design):
    return designed(**design)()


def surveyed(factors, method, columns="rep*", data=DATA, weights="w", **options):
    """A fit with the replicate weights that have these factors on the twelve clusters."""
    table = {f"rep{k + 1}": DATA.w * np.asarray(each)[DATA.psu] for k, each in enumerate(factors)}
    frame = pd.concat([data, pd.DataFrame(table).drop(columns=data, errors="ignore")], axis=1)
    return lambda: model(data=frame, weights=weights).fit(
        replicates=stm.ReplicateWeights(columns, method, **options)
    )


PSU = np.arange(12)
SIGNS = linalg.hadamard(8)[:, 1 + PSU // 2] * (1 - 2 * (PSU % 2))
BRR, FAY = 1 + SIGNS, 1 + 0.7 * SIGNS
JK1 = (1 - np.eye(12)) * 12 / 11
JKN = np.where(PSU[:, None] // 2 == PSU // 2, 2 * (1 - np.eye(12)), 1)
RAKED = JKN * (1 + 0.1 * np.sin(np.arange(144).reshape(12, 12)))
UNEVEN = 1 + SIGNS * np.linspace(0.1, 0.9, 12)
NAMES = [f"rep{k}" for k in range(1, 9)]
LONELY = DATA.assign(stratum=np.minimum(DATA.psu // 2, 5) + (DATA.psu == 11))
MISSING = DATA.assign(rep1=(DATA.w * BRR[0, DATA.psu]).mask(ROW == 3))

DESIGNS = [
    (
        designed(replicates=stm.ReplicateWeights("rep*", "brr"), cluster="psu"),
        {"Leave out cluster=": surveyed(BRR, "brr")},
    ),
    (
        designed(bootstrap="jackknife", n_boot=50),
        {"Pass cluster=, and no n_boot=": designed(bootstrap="jackknife", cluster="psu")},
    ),
    (
        designed(lonely_psu="adjust"),
        {"Pass strata=": designed(lonely_psu="adjust", strata="site"), "leave it out": designed()},
    ),
    (designed(strata=["site", "g"]), {"Write a^b": designed(strata="site^g")}),
    (
        designed(cluster=["firm", "year"], strata="site"),
        {"Pass one": designed(cluster=["firm", "year"]), "or the other": designed(strata="site")},
    ),
    (designed(strata="site", bootstrap="fast"), {"Leave out bootstrap=": designed(strata="site")}),
    (
        designed(cluster="row", bootstrap="jackknife"),
        {"Use the bootstrap": designed(cluster="row")},
    ),
    (designed(cluster="a"), {"Cluster at a finer level": designed(cluster="firm")}),
    (
        designed(interval="jackknife"),
        {"Pass cluster=": designed(interval="jackknife", cluster="psu")},
    ),
    (
        designed(cluster=["firm", "year"], interval="bca"),
        {"Leave out interval=": designed(cluster=["firm", "year"])},
    ),
    (designed(cluster="psu", interval="bc"), {"name no method": designed(cluster="psu")}),
    (
        designed(strata="psu", cluster="psu"),
        {
            "Merge similar strata": designed(strata="stratum", cluster="psu"),
            "leave out strata=": designed(cluster="psu"),
        },
    ),
    (
        designed(LONELY, strata="stratum", cluster="psu"),
        {
            "Merge it with a similar stratum": designed(strata="stratum", cluster="psu"),
            **{
                f"{choice!r}": designed(LONELY, strata="stratum", cluster="psu", lonely_psu=choice)
                for choice in ("certainty", "adjust", "average")
            },
        },
    ),
    (
        designed(DATA[DATA.psu > 0], strata="stratum", cluster="psu"),
        {
            "with weight zero": lambda: model(weights=1 * (DATA.psu > 0)).fit(
                n_boot=6, strata="stratum", cluster="psu"
            )
        },
    ),
    (
        lambda: model(dag="k").fit(cluster=ROW % 61, bootstrap="jackknife"),
        {"Use the bootstrap": lambda: model(dag="k").fit(cluster=ROW % 61, n_boot=6)},
    ),
    (
        lambda: result(cluster="psu", bootstrap="jackknife").by("site", n_boot=5),
        {
            "Leave out n_boot": lambda: result(cluster="psu", bootstrap="jackknife").by("site"),
            "pass 0": lambda: result(cluster="psu", bootstrap="jackknife").by("site", n_boot=0),
        },
    ),
    (
        lambda: result().summary_frame(0.5),
        {"Fit with n_boot=100": lambda: result(n_boot=100).summary_frame(0.5)},
    ),
    (
        lambda: stm.pool([result(), designed(toy(240, 1))()]).conf_int(method="bca"),
        {"Leave out method=": lambda: stm.pool([result(), designed(toy(240, 1))()]).conf_int()},
    ),
]

REPLICATE_WEIGHTS = [
    (surveyed(BRR, "brr", [*NAMES, "w"]), {"Leave it out": surveyed(BRR, "brr", NAMES)}),
    (surveyed(BRR, "brr", data=MISSING), {"Give each row a number": surveyed(BRR, "brr")}),
    (surveyed(BRR, "brr", weights=None), {"Pass the full-sample weight": surveyed(BRR, "brr")}),
    (
        surveyed(JKN, "jkn", rscales=[0.5, 0.5]),
        {
            "one for each": surveyed(JKN, "jkn", rscales=[0.5] * 12),
            "one for all": surveyed(JKN, "jkn", rscales=0.5),
        },
    ),
    (surveyed(RAKED, "jkn"), {"Pass (n - 1) / n": surveyed(RAKED, "jkn", rscales=0.5)}),
    (surveyed(JK1, "jk2"), {"use method='jk1'": surveyed(JK1, "jk1")}),
    (surveyed(JKN, "jk1"), {"use method='jkn'": surveyed(JKN, "jkn")}),
    (surveyed(RAKED, "jk1"), {"with its rscales": surveyed(RAKED, "jkn", rscales=0.5)}),
    (surveyed(BRR, "sdr"), {"use method='brr'": surveyed(BRR, "brr")}),
    (surveyed(FAY, "brr"), {"method='fay' with rho=0.3": surveyed(FAY, "fay", rho=0.3)}),
    (
        surveyed(UNEVEN, "brr"),
        {
            "Check the method, and rho": surveyed(UNEVEN, "fay", rho=0.5),
            "pass that as scale=": surveyed(UNEVEN, "brr", scale=1 / 8),
        },
    ),
    (
        surveyed(JK1, "jk1", data=DATA.assign(a=1 * (DATA.psu < 1))),
        {"Compare a wider group": surveyed(JK1, "jk1", data=DATA.assign(a=1 * (DATA.psu < 4)))},
    ),
    (surveyed(BRR, "brr", rho=0.5), {"Leave it out": surveyed(BRR, "brr")}),
    (
        surveyed(BRR, "other"),
        {
            "Pass scale=": surveyed(BRR, "other", scale=1 / 8),
            "or rscales=": surveyed(BRR, "other", rscales=1 / 8),
        },
    ),
    (
        surveyed(JKN, "jkn", scale=0.5),
        {"pass rscales=1": surveyed(JKN, "jkn", scale=0.5, rscales=1)},
    ),
    (
        surveyed(BRR, "brr", "r*"),
        {"list the columns": surveyed(BRR, "brr", NAMES)},
    ),
]

LEARNERS = [
    (point(outcome=Ridge), {"Pass an instance": point(outcome=Ridge())}),
    (point(outcome=LogisticRegression()), {"Pass a regressor": point(outcome=Ridge())}),
    (
        point("b ~ a", outcome=SVC()),
        {
            "with predict_proba": point("b ~ a", outcome=LogisticRegression()),
            "or a regressor": point("b ~ a", outcome=Ridge()),
        },
    ),
    (
        point(outcome=KNeighborsRegressor(), weights="w"),
        {
            "Pass an estimator that does": point(outcome=Ridge(), weights="w"),
            "leave out weights=": point(outcome=KNeighborsRegressor()),
        },
    ),
    (
        point(outcome=Ridge(-1)),
        {"Check its settings": point(outcome=Ridge(1)), "outcome='auto'": point(outcome="auto")},
    ),
]


def compared(*methods, formula="y ~ a", dag="m", data=DATA, fitting=None, **variants):
    return lambda: point(formula, dag, data, **fitting or {})().compare(*methods, **variants)


def bounded(*args, **options):
    return lambda: point("y ~ a | c + near", data=NEAR)().sensitivity(*args, **options)


def noted(call):
    """A call that raises the text of another's summary as a warning, so that it can be followed."""
    return lambda: warnings.warn(stm.MediationWarning(prose(call())), stacklevel=1)


ARMS = DATA.assign(arm=ROW % 3)
GAPS = DATA.assign(c=DATA.c.mask(ROW < 60))
NEAR = DATA.assign(near=DATA.m + np.sin(ROW**2))
APART = DATA.assign(c=DATA.c.mask((DATA.a == 0) & (ROW < 60), DATA.c + 30))
TAKE_UP = DATA.assign(m=DATA.m + 20 * DATA.a)
MANY = toy(1200).assign(job=lambda d: (d.index // 4).astype(str) + "th")
BY_FIRM = {"formula": "y ~ a | 1 | firm"}
DOSE = {"formula": "y ~ continuous(c)"}
THREE = {"formula": "y ~ arm", "data": ARMS}

COMPARISONS = [
    (
        compared("doubly_robust", **THREE, fitting={"control": 0, "population": "all"}),
        {"population='control'": compared("doubly_robust", **THREE, fitting={"control": 0})},
    ),
    (
        compared("doubly_robust", formula="y ~ a | c", data=APART),
        {
            "Keep only the rows": compared(
                "doubly_robust", formula="y ~ a | c", data=APART[APART.c < 9]
            )
        },
    ),
    (
        compared("doubly_robust", data=TAKE_UP),
        {"compare 'oaxaca' or 'linear_sem'": compared("oaxaca", "linear_sem", data=TAKE_UP)},
    ),
    (
        lambda: point(dag="C(job)", data=MANY, transport="auto")().baron_kenny(),
        {
            "compare('linear_sem')": compared(
                "linear_sem", dag="C(job)", data=MANY, fitting={"transport": "auto"}
            )
        },
    ),
    (
        lambda: result(n_boot=0).by("site").compare(),
        {
            "name transports": lambda: result(n_boot=0).by("site").compare("gaussian"),
            "compare(linear=": lambda: result(n_boot=0).by("site").compare(linear=LINEAR),
        },
    ),
    (
        compared(**THREE, fitting={"control": 0}, other={"control": 1}),
        {"Fit it on its own": point(**THREE, control=1)},
    ),
    (
        compared(data=GAPS, other={"formula": "y ~ a | c"}),
        {"Drop the others": compared(data=GAPS.dropna(), other={"formula": "y ~ a | c"})},
    ),
    (
        compared("oaxaca", **DOSE),
        {"Compare with 'linear_sem'": compared("linear_sem", **DOSE)},
    ),
    (
        compared("doubly_robust", data=TAKE_UP, **BY_FIRM),
        {"Compare with 'linear_sem'": compared("linear_sem", data=TAKE_UP, **BY_FIRM)},
    ),
    (compared(transport=LINEAR), {"Rename the variant": compared(other=LINEAR)}),
    (
        lambda: result(strata="psu").compare(within=BY_FIRM),
        {"on its own": lambda: model(**BY_FIRM).fit(n_boot=6)},
    ),
    (
        lambda: designed(strata=ROW // 120)().compare(within=BY_FIRM),
        {
            "Pass cluster=": lambda: designed(strata=ROW // 120, cluster="firm")().compare(
                within=BY_FIRM
            )
        },
    ),
    (
        bounded(mediator_r2=0.1, treatment_r2=0.1),
        {"Pass mediator_r2": bounded(mediator_r2=0.1), "again for": bounded(treatment_r2=0.1)},
    ),
    (bounded(mediator_r2=1), {"Pass a share below 1": bounded(mediator_r2=0.99)}),
    (bounded(kd=2), {"Pass benchmark= too": bounded(kd=2, benchmark="c")}),
    (
        bounded(benchmark="c", kd=[1, 2], ky=[1, 2, 3]),
        {
            "as many of each": bounded(benchmark="c", kd=[1, 2], ky=[2, 3]),
            "or one": bounded(benchmark="c", kd=[1, 2], ky=3),
        },
    ),
    (
        bounded(benchmark="near"),
        {
            "weaker benchmark": bounded(benchmark="c"),
            "smaller kd": bounded(benchmark="near", kd=0.2),
        },
    ),
    (
        noted(bounded()),
        {"Pass your own": noted(bounded(0.1)), "or benchmark=": noted(bounded(benchmark="c"))},
    ),
    (
        lambda: result().outcome_models[0].predict(DATA[["m"]].to_numpy()),
        {"Pass a frame": lambda: result().outcome_models[0].predict(DATA[["m"]])},
    ),
]


def resampled(formula="y ~ a", dag="m", data=DATA, cluster=None, **options):
    return lambda: model(formula, dag, data, **options).fit(n_boot=30, cluster=cluster, rng=0)


CONTROLS = DATA.index[DATA.a == 0]
SCARCE = DATA.assign(k=(DATA.a * DATA.k).mask(DATA.index == CONTROLS[0], 1))
RARE = DATA.assign(g=DATA.g.mask((DATA.a == 1) & (ROW < 100) | (CONTROLS[0] == ROW), "rare"))
SHARP = DATA.assign(b=1 * (DATA.m + DATA.c / 8 > 0))
IN_ONE = DATA.assign(k=DATA.k.where((DATA.a == 1) | (DATA.psu == 0), 0))
LABELS = {"dag": "g", "transport": "auto"}

FAILURES = [
    (resampled(dag="m; k", data=SCARCE), {"drop what hardly varies": resampled(data=SCARCE)}),
    (
        resampled(data=RARE, **LABELS),
        {"merge rare levels": resampled(data=RARE.replace("rare", "red"), **LABELS)},
    ),
    (
        resampled("b ~ a", data=SHARP, outcome="logit"),
        {"Use outcome='ols'": resampled("b ~ a", data=SHARP)},
    ),
    (
        resampled(dag="m; k", data=IN_ONE, cluster="psu"),
        {"Drop the terms": resampled(data=IN_ONE, cluster="psu")},
    ),
]

CASES = [*DESIGNS, *REPLICATE_WEIGHTS, *LEARNERS, *COMPARISONS, *FAILURES]


@pytest.mark.parametrize(("trouble", "remedies"), CASES, ids=[next(iter(x)) for _, x in CASES])
def test_each_remedy_works(trouble, remedies):
    follow(trouble, remedies)


@pytest.mark.parametrize("cluster", [None, "firm"])
def test_one_adopter_has_an_estimate_without_replicates(cluster):
    data = DATA.assign(post=1 * ((DATA.firm == 0) & (DATA.year > 2)))
    adoption = model("y ~ staggered(post) | 1 | firm + year", data=data)
    follow(
        lambda: adoption.fit(cluster=cluster),
        {"Pass n_boot=0": lambda: adoption.fit(cluster=cluster, n_boot=0)},
    )


def test_a_routed_model_can_ask_for_the_weights():
    with config_context(enable_metadata_routing=True):
        asking = make_pipeline(Ridge().set_fit_request(sample_weight=True))
        follow(
            point(outcome=make_pipeline(Ridge()), weights="w"),
            {"set_fit_request": point(outcome=asking, weights="w")},
        )


def test_each_way_under_a_limit_of_size_works(monkeypatch):
    """The limits are lowered, so that small requests meet them."""
    fitted = result()
    monkeypatch.setattr(resampler, "MAX_DRAWS", 70)
    follow(
        lambda: fitted.distribution(0.25, 0.5, 0.75),
        {
            "fewer quantiles": lambda: fitted.distribution(0.5),
            "a smaller n_boot": lambda: fitted.distribution(0.25, 0.5, 0.75, n_boot=3),
        },
    )
    monkeypatch.setattr(intervals, "MAX_COVARIANCE", 8)
    follow(
        lambda: fitted.by("site").cov_params(),
        {"of one column": lambda: fitted.by("site")["north"].cov_params()},
    )
    monkeypatch.setattr(classes, "MAX_ENTRIES", 100_000)
    follow(
        point("y ~ a | c", "C(job)", MANY, transport="auto"),
        {
            "Merge rare labels": point("y ~ a | c", "g", MANY, transport="auto"),
            "round its": point("y ~ a | c", "C(job)", MANY.round({"c": 0}), transport="auto"),
        },
    )


def test_fixed_effects_that_do_not_converge_can_be_fewer(monkeypatch):
    monkeypatch.setattr(absorb, "_MOST_FACTORED", 0)
    monkeypatch.setattr(absorb, "_MOST_ITERATIONS", 2)
    chained = DATA.assign(worker=(ROW + 3) // 6)
    follow(
        point("y ~ a | 1 | firm + worker", data=chained),
        {"leave out one of the fixed effects": point("y ~ a | 1 | firm", data=chained)},
    )
