"""The advice of the messages about columns and their codings. Each remedy is followed."""

import io
from functools import partial

import numpy as np
import pandas as pd
import pytest

import stmediation as stm
from tests.advice.following import follow
from tests.data.cases import estimate, firms, through_stata

DATA = firms()
ROW = DATA.index.to_series()
FIRST = ROW < 9  # the rows that are spoilt
COUNT = pd.Series(np.random.default_rng(2).integers(1, 6, 400))  # from 1 to 5
AGE = pd.Series(np.random.default_rng(1).integers(20, 60, 400))
EVENT = 1 * (DATA.y > 3)
OPTIONS = {"control", "treated", "weights", "exposure", "as_is", "missing", "population", "outcome"}


def model(formula="y ~ a", dag="m", data=DATA, **changes):
    """A call that makes a model. Each change is an option, or else a column."""
    options = {name: changes.pop(name) for name in OPTIONS & changes.keys()}
    data = data.assign(**changes) if changes else data
    return partial(stm.Mediation, formula, dag, data, **{"outcome": "ols"} | options)


def fit(*model_of, cluster=None, **changes):
    return lambda: estimate(model(*model_of, **changes)(), cluster=cluster)


def predict(new, *model_of, **changes):
    return lambda: fit(*model_of, **changes)().predict(new)


def ratios(*model_of, odds=False, **changes):
    return lambda: fit(*model_of, **changes)().ratios(odds=odds)


def from_csv(v, **options):
    text = DATA.assign(v=v).to_csv(sep=";", index=False)
    return pd.read_csv(io.StringIO(text), sep=";", **options)


def masked(values, *codes):
    return values.mask(values.isin(codes))


ARMS = DATA.a.map({0: "untreated", 1: "treated"})
HALF_LABELLED = (DATA.a + 1.0).map({1: "No", 2: 2.0}).astype("category")
WORDS = COUNT.map({1: "low", 2: "low", 3: "mid", 4: "high", 5: "high"})
REFUSED = DATA.g.replace("r", "Refused")
NINES = AGE.mask(FIRST, 999)
MANY = pd.Series(pd.Categorical((DATA.hours // 2).map("h{:03}".format), ordered=True))
DAYS = pd.Timestamp("2020") + pd.to_timedelta(COUNT, "D")
TOP_CODED = COUNT.astype(str).replace("5", "5+")
DOTS = AGE.astype(str).mask(FIRST, ".")
DOLLARS = AGE.map("${}".format)
COMMAS = (AGE / 4).map("{:.2f}".format).str.replace(".", ",")
SPSS_AGE = AGE.astype(float).astype("category")
IDS = ROW.map("id{}".format)
SOME_PAIRS = pd.Series(np.r_[np.arange(140), np.arange(260)]).map("id{}".format)
CASES = DATA.g.replace({"p": "a", "q": "A"})
SPACED = DATA.g.replace({"p": "red", "q": "Red "})
LATIN = DATA.g.replace("p", "é").str.encode("latin-1")
DOSE = "y ~ continuous(v)"
RATE = {"outcome": "poisson", "y": COUNT}
DUMMIES = {name: 1 * (DATA.g == name) for name in "pq"}


def stata(labels, v=COUNT, **options):
    return through_stata(DATA.assign(v=v.astype("int16")), {"v": labels}, **options)


def refused_in_stata():
    data = stata({999: "Refused"}, NINES)
    return data.assign(v=masked(data.v, "Refused"))


ADVICE = {
    # The frame
    "not a frame": (
        model(data=DATA.to_records()),
        {"Convert it first": model(data=pd.DataFrame(DATA.to_records()))},
    ),
    "one name twice": (
        model(data=DATA.rename(columns={"x": "m"})),
        {"Rename or drop one": model(data=DATA.drop(columns="x"))},
    ),
    "another index": (
        model(weights=AGE.set_axis(ROW + 1)),
        {
            "Pass a column name": model(w=AGE, weights="w"),
            "an array in the order": model(weights=AGE.to_numpy()),
        },
    ),
    "lists": (model(m=[[k] for k in AGE]), {"one value a cell": model(m=AGE)}),
    "complex": (model(m=AGE + 1j), {"their real part": model(m=np.real(AGE + 1j))}),
    "log of zero": (
        model("np.log(v) ~ a", v=COUNT - 1),
        {
            "drop or recode": model("np.log(v) ~ a", data=DATA.assign(v=COUNT - 1)[COUNT > 1]),
            "np.log1p": model("np.log1p(v) ~ a", v=COUNT - 1),
        },
    ),
    # Text
    "bytes that are not UTF-8": (
        model(dag="v", v=LATIN),
        {".str.decode('latin-1')": fit(dag="v", v=LATIN.str.decode("latin-1"))},
    ),
    "digits": (
        model(m=COUNT.astype(str)),
        {"pd.to_numeric": model(m=COUNT), "C(m)": fit(dag="C(m)", m=COUNT.astype(str))},
    ),
    "top code": (
        model(m=TOP_CODED),
        {
            "replace those with the numbers": model(m=TOP_CODED.replace("5+", "5").astype(int)),
            "ordered(m)": fit(dag="ordered(m)", m=TOP_CODED),
            "C(m)": fit(dag="C(m)", m=TOP_CODED),
        },
    ),
    "dots": (
        model("v ~ a", data=from_csv(DOTS)),
        {"na_values=['.']": model("v ~ a", data=from_csv(DOTS, na_values=["."]))},
    ),
    "dollars": (
        model(m=DOLLARS),
        {"strip the symbols": model(m=pd.to_numeric(DOLLARS.str.lstrip("$")))},
    ),
    "decimal commas": (
        model(m=from_csv(COMMAS).v),
        {"decimal=','": model(m=from_csv(COMMAS, decimal=",").v)},
    ),
    "dates as a covariate": (
        model("y ~ a | v", v=DAYS),
        {
            "days since a start": fit("y ~ a | v", v=(DAYS - DAYS.min()).dt.days),
            "C(v)": fit("y ~ a | C(v)", v=DAYS),
        },
    ),
    "dates as a mediator": (model(m=DAYS), {"C(m)": fit(dag="C(m)", m=DAYS)}),
    "dates as text": (model(m=DAYS.astype(str)), {"C(m)": fit(dag="C(m)", m=DAYS.astype(str))}),
    "letter case": (model(m=CASES), {".str.lower()": model(m=CASES.str.lower())}),
    "spellings": (model(m=SPACED), {"Rename any": model(m=SPACED.replace("Red ", "crimson"))}),
    # Labels
    "no order": (
        model(dag="ordered(m)", m=WORDS),
        {
            "ordered=True": fit(
                dag="ordered(m)", m=pd.Categorical(WORDS, ["low", "mid", "high"], ordered=True)
            ),
            "C(m)": fit(dag="C(m)", m=WORDS),
        },
    ),
    "many ordered labels": (
        model(m=MANY),
        {".cat.codes": model(m=MANY.cat.codes), "C(m)": model(dag="C(m)", m=MANY)},
    ),
    "ordered numbers": (
        model("y ~ a | v", v=SPSS_AGE.cat.as_ordered()),
        {
            ".astype(float)": model("y ~ a | v", v=SPSS_AGE.astype(float)),
            "C(v)": model("y ~ a | C(v)", v=SPSS_AGE.cat.as_ordered()),
        },
    ),
    "numbers from SPSS": (
        model(m=SPSS_AGE),
        {".astype(float)": model(m=SPSS_AGE.astype(float)), "C(m)": model(dag="C(m)", m=SPSS_AGE)},
    ),
    "value labels": (
        model(dag="v", data=stata({1: "Good"})),
        {
            "ordered(v)": model(dag="ordered(v)", data=stata({1: "Good"})),
            "convert_categoricals=False": model(
                dag="v", data=stata({1: "Good"}, convert_categoricals=False)
            ),
        },
    ),
    "value labels on many numbers": (
        model(dag="v", data=stata({100: "Half"}, DATA.hours // 2)),
        {"C(v)": model(dag="C(v)", data=stata({100: "Half"}, DATA.hours // 2))},
    ),
    "a value label for no answer": (
        model("v ~ a", data=stata({999: "Refused"}, NINES)),
        {".isin(['Refused'])": model("v ~ a", data=refused_in_stata())},
    ),
    "a label for each row": (
        model("y ~ a | v", v=IDS),
        {
            "leave it out": model(),
            "cluster=": fit(v=IDS, cluster="v"),
            "merge rare labels": model("y ~ a | v", v=IDS.str[-1] + "x"),
        },
    ),
    "a label for most rows": (
        model("y ~ a | v", v=SOME_PAIRS),
        {"after a second bar": model("y ~ a | 1 | v", v=SOME_PAIRS)},
    ),
    "an identifier as a covariate": (
        model("y ~ a | firm_id", firm_id=DATA.firm),
        {
            "y ~ a | 1 | firm_id": fit("y ~ a | 1 | firm_id", firm_id=DATA.firm),
            "I(firm_id)": fit("y ~ a | I(firm_id)", firm_id=DATA.firm),
        },
    ),
    "an identifier as a mediator": (model(dag="m; v", v=ROW), {"take it out": model(v=ROW)}),
    # No answer
    "nines": (
        model(m=NINES),
        {".isin([999])": model(m=masked(NINES, 999)), "as_is=['m']": model(m=NINES, as_is=["m"])},
    ),
    "nines in an array": (
        model(weights=NINES.to_numpy()),
        {
            "replace it with NaN": model(weights=masked(NINES, 999).to_numpy()),
            "as_is=['weights']": model(weights=NINES.to_numpy(), as_is=["weights"]),
        },
    ),
    "a label for no answer": (
        model(m=DATA.g.mask(FIRST, "Refused")),
        {".isin(['Refused'])": model(m=DATA.g.mask(FIRST))},
    ),
    "missing values": (
        model(m=AGE.mask(FIRST), missing="raise"),
        {
            "Fill them": model(m=AGE.mask(FIRST).fillna(40), missing="raise"),
            "missing='drop'": model(m=AGE.mask(FIRST), missing="drop"),
        },
    ),
    "no complete row": (model("y ~ a | v", v=np.nan), {"leave out those": model(v=np.nan)}),
    "a subgroup's variable": (
        model(m=AGE.where(DATA.x > 0)),
        {"as 0 or 'none'": fit(dag="m ~ v", m=AGE.where(DATA.x > 0, 0), v=DATA.x > 0)},
    ),
    # The treatment
    "a control that sorts second": (
        model(a=ARMS),
        {
            "control='untreated'": model(a=ARMS, control="untreated"),
            "control='treated'": model(a=ARMS, control="treated"),
        },
    ),
    "a label and a number": (
        model(a=HALF_LABELLED),
        {
            "control='No'": model(a=HALF_LABELLED, control="No"),
            "control=2.0": model(a=HALF_LABELLED, control=2.0),
        },
    ),
    "one level twice": (model(control=1, treated=1), {"different": model(control=0, treated=1)}),
    "three levels": (
        model(a=REFUSED),
        {
            "control= and treated=": model(a=REFUSED, control="p", treated="q"),
            "only the control": model(a=REFUSED, control="p"),
            ".isin(['Refused'])": model(a=masked(REFUSED, "Refused")),
        },
    ),
    "too many levels": (
        model(a=(ROW % 101).map("arm{}".format), control="arm0"),
        {"Merge levels": model(a=(ROW % 101 % 3).map("arm{}".format), control="arm0")},
    ),
    "a dose": (
        model("y ~ v", v=AGE // 3),
        {
            "continuous(v)": model(DOSE, v=AGE // 3),
            "I(v >= 13)": model("y ~ I(v >= 13)", v=AGE // 3),
            "control= and treated=": model("y ~ v", v=AGE // 3, control=10, treated=15),
        },
    ),
    "a dose of words": (
        model(DOSE, v=WORDS),
        {"Leave out": model("y ~ v", v=WORDS, control="low")},
    ),
    "half a pair of doses": (
        model(DOSE, v=AGE, control=30),
        {"a shift": model(DOSE, v=AGE), "both": model(DOSE, v=AGE, control=30, treated=40)},
    ),
    "a long shift": (
        model(DOSE, v=AGE / 100),
        {"continuous(v, shift=0.1)": model("y ~ continuous(v, shift=0.1)", v=AGE / 100)},
    ),
    "too many doses": (
        model(DOSE, v=AGE, control=20, treated=np.linspace(21, 59, 300)),
        {"np.linspace": model(DOSE, v=AGE, control=20, treated=np.linspace(20, 59, 9)[1:])},
    ),
    "a dose beyond the data": (
        model(DOSE, v=(AGE / 100).astype("float32"), control=0, treated=1),
        {
            "from 0.2 to 0.59": model(
                DOSE, v=(AGE / 100).astype("float32"), control=0.2, treated=0.59
            )
        },
    ),
    # The outcome
    "no answer in the outcome": (
        model(y=REFUSED),
        {
            ".isin(['Refused'])": model(y=masked(REFUSED, "Refused")),
            "C(y)": model("C(y) ~ a", y=REFUSED),
        },
    ),
    "an event of a label and a number": (
        model("v ~ I(x > 0)", v=HALF_LABELLED),
        {
            "I(v == 'No')": model("I(v == 'No') ~ I(x > 0)", v=HALF_LABELLED),
            "I(v == 2.0)": model("I(v == 2.0) ~ I(x > 0)", v=HALF_LABELLED),
        },
    ),
    "too many outcomes": (
        model("C(y) ~ a", y=AGE),
        {"Merge rare labels": model("C(y) ~ a", y=AGE // 10), "scores": model(y=AGE)},
    ),
    "ratios of codes": (
        ratios(y=1 + 4 * EVENT),
        {
            "I(y == 5)": ratios("I(y == 5) ~ a", y=1 + 4 * EVENT),
            "as_is=['y']": ratios(y=1 + 4 * EVENT, as_is=["y"]),
        },
    ),
    "odds of amounts": (
        ratios(y=COUNT, odds=True),
        {
            "Leave out odds=": ratios(y=COUNT),
            "I(y > 1)": ratios("I(y > 1) ~ a", y=COUNT, odds=True),
        },
    ),
    "odds beyond one": (
        ratios(y=1 * (DATA.m + DATA.x > -1), m=DATA.m + 6 * DATA.a, odds=True),
        {
            "outcome='auto'": ratios(
                y=1 * (DATA.m + DATA.x > -1), m=DATA.m + 6 * DATA.a, odds=True, outcome="auto"
            ),
            "leave out odds=": ratios(y=1 * (DATA.m + DATA.x > -1), m=DATA.m + 6 * DATA.a),
        },
    ),
    "ratios of logs": (
        ratios(y=np.log(AGE / 100)),
        {"in levels": ratios(y=AGE / 100), "poisson": ratios(y=AGE / 100, outcome="poisson")},
    ),
    # Weights and exposures
    "no weight": (model(weights=0 * AGE), {"Give some rows weight": model(weights=AGE)}),
    "weights of words": (model(weights=WORDS), {"Replace those": model(weights=COUNT)}),
    "negative weights": (
        model(weights=AGE.mask(FIRST, -1)),
        {"replace it with NaN": model(weights=AGE.mask(FIRST))},
    ),
    "no exposure": (
        model(v=COUNT - 1, exposure="v", **RATE),
        {"Drop the rows": model(data=DATA.assign(v=COUNT - 1)[COUNT > 1], exposure="v", **RATE)},
    ),
    "an exposure that moves": (
        model(m=AGE, exposure="m", **RATE),
        {"Make the rate the outcome": fit("I(y / v) ~ a", m=AGE, v=AGE, **RATE)},
    ),
    "exposures apart": (
        model(v=AGE + 50 * DATA.a, exposure="v", **RATE),
        {"Make the rate the outcome": fit("I(y / v) ~ a", v=AGE + 50 * DATA.a, **RATE)},
    ),
    # New rows
    "new words": (predict(DATA.assign(m=WORDS)), {"Replace those": predict(DATA)}),
    "a new label": (
        predict(DATA.assign(g=DATA.g.mask(FIRST, "s")), dag="g"),
        {"Recode or drop": predict(DATA[~FIRST], dag="g")},
    ),
    "new nines": (
        predict(DATA.assign(m=NINES), m=AGE),
        {
            "replace it with NaN": predict(DATA.assign(m=masked(NINES, 999)), m=AGE),
            "as_is=['m']": predict(DATA.assign(m=NINES), m=AGE, as_is=["m"]),
        },
    ),
    "new rows of the other group": (
        predict(DATA[DATA.a == 1]),
        {"population='all'": predict(DATA[DATA.a == 1], population="all")},
    ),
    "new dummies that coincide": (
        predict(DATA.assign(p=1 * FIRST, q=1), dag="p + q", **DUMMIES),
        {"drop those rows": predict(DATA.assign(p=0, q=1)[~FIRST], dag="p + q", **DUMMIES)},
    ),
}


@pytest.mark.parametrize("trouble", ADVICE)
def test_the_advice_works(trouble):
    follow(*ADVICE[trouble])
