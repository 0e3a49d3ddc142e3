"""Input that must be refused or doubted, with the column, the values seen and the remedy."""

import numpy as np
import pandas as pd
import pytest

import stmediation as stm
from tests.helpers import point, toy, warns


def among(series, mark):
    return series.round(2).astype(str).where(series.index != 3, mark)


REFUSED = {
    "'m'.*decimal=','": lambda d: d.assign(m=d.m.map(lambda v: f"{v:.2f}".replace(".", ","))),
    r"'m'.*'\$1,.*strip the symbols": lambda d: d.assign(
        m=d.m.map(lambda v: f"${1500 + 90 * v:,.0f}")
    ),
    "'k'.*%'.*C\\(k\\)": lambda d: d.assign(k=d.k.astype(str) + "%"),
    r"'m'.*na_values=\['\.'\]": lambda d: d.assign(m=among(d.m, ".")),
    r"'k'.*na_values=\['n/a'\]": lambda d: d.assign(k=among(d.k, "n/a")),
    "'y'.*na_values": lambda d: d.assign(y=among(d.y, "refused")),
    "'g' has 400 distinct labels.*identifier": lambda d: d.assign(g="person" + d.index.astype(str)),
    "'m' holds dates": lambda d: d.assign(m=pd.date_range("2020", periods=len(d))),
    "'g' holds dates": lambda d: d.assign(g=d.k.map("2020-01-1{}".format)),
    "'a' has one level": lambda d: d.assign(a=1),
    "'a' looks continuous": lambda d: d.assign(a=d.c),
    "'a' has 3 levels.*control= and treated=": lambda d: d.assign(a=d.index % 3),
    "too small.*treated.*4 rows": lambda d: d.assign(a=1 * (d.index < 4)),
    "outcome 'y' is constant": lambda d: d.assign(y=2.5),
    "'y' has 400 labels": lambda d: d.assign(y=d.g + d.index.astype(str)),
    "'m', 'k' are collinear in the control": lambda d: d.assign(k=2 * d.m + d.a * d.c),
    "'k' is constant at 0 in the control": lambda d: d.assign(k=d.k * d.a),
    "complete separation of 'y'": lambda d: d.assign(y=1 * (d.m > 0)),
    "'m' is infinite.*1 rows": lambda d: d.assign(m=d.m.where(d.index != 3, np.inf)),
    "2 columns named 'm'": lambda d: d.rename(columns={"c": "m"}),
    "the right sep=": lambda d: pd.DataFrame({"y;a;m": ["1;0;2"]}),
    "no rows": lambda d: d.head(0),
    "No row is complete": lambda d: d.assign(m=np.nan),
    "must be a pandas or polars": lambda d: d.to_numpy(),
}
DOUBTED = {
    "an identifier": (
        lambda d: d.assign(m=d.index + 1000),
        stm.CodingWarning,
        {"variables": ("m",)},
    ),
    "numbers as text": (
        lambda d: d.assign(k=d.k.astype(str)),
        stm.CodingWarning,
        {"variables": ("k",)},
    ),
    "no answer": (
        lambda d: d.assign(g=d.g.replace("red", "n/a")),
        stm.MissingCodeWarning,
        {"variables": ("g",), "codes": ("n/a",)},
    ),
    "constant among the controls": (
        lambda d: d.assign(c=d.c * d.a),
        stm.SparseDataWarning,
        {"variables": ("c",), "share": pytest.approx(1)},
    ),
    "a small group": (
        lambda d: d.assign(a=1 * (d.index < 15)),
        stm.SparseDataWarning,
        {"rows": 15},
    ),
}


@pytest.mark.parametrize("message", REFUSED)
def test_bad_data_is_refused(data, message):
    with pytest.raises(stm.MediationError, match=message):
        point(REFUSED[message](data))


@pytest.mark.parametrize("doubt", DOUBTED)
def test_doubtful_data_warns_at_the_users_line(data, doubt):
    spoil, kind, figures = DOUBTED[doubt]
    with pytest.warns(stm.MediationWarning) as caught:
        stm.Mediation("y ~ a | c", "k ~ m; g ~ m", spoil(data)).fit(n_boot=0)
    warning = caught.pop(kind)
    assert {name: getattr(warning.message, name) for name in figures} == figures
    assert {each.filename for each in (warning, *caught)} == {__file__}


def test_numbers_as_text_pass_as_labels_when_c_says_so(data):
    data["band"] = data.g.map({"blue": "10%", "green": "20%", "red": "30%"})
    assert set(point(data, dag="C(band)").counterfactuals.band) == {"10%", "20%", "30%"}


@pytest.mark.parametrize(
    ("formula", "dag"), [("np.log(k) ~ a", "m"), ("y ~ a", "m ~ log(k)"), ("y ~ a | log(k)", "m")]
)
def test_the_log_of_zero_is_refused(data, formula, dag):
    with pytest.raises(stm.MediationError, match=r"log\(k\)' is infinite.*log1p"):
        point(data, formula, dag)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"control": "zero"}, "control='zero' is not a level of 'a'.*0, 1"),
        ({"control": 1, "treated": 1}, "both 1"),
        ({"weights": "c"}, "'c' are negative"),
        ({"weights": [1, 2]}, "one value for each of the 400 rows"),
        ({"population": "controls"}, "Did you mean 'control'"),
        ({"transport": "kernal"}, "Did you mean 'kernel'"),
        ({"transport": {"mm": "shift"}}, "'mm', which is not a mediator"),
        ({"transport": {"g": "shift"}}, "'g' holds labels"),
        ({"transport": {"m": "ot"}}, "all the mediators at once"),
        ({"transport": "ot", "attribution": "paths"}, "follows the DAG"),
        ({"transport": stm.transport.Kernel}, "not the class"),
        ({"outcome": "logistic"}, "Did you mean 'logit'"),
        ({"outcome": "logit"}, "needs an outcome with two values"),
        ({"attribution": None}, "attribution=None"),
        ({"trim": 1.5}, "between 0 and 1"),
        ({"missing": "none"}, "'drop', 'raise'"),
    ],
)
def test_options_are_checked_when_the_model_is_made(data, options, message):
    with pytest.raises(stm.MediationError, match=message):
        stm.Mediation("y ~ a", "k ~ m; g ~ m", data, **options)


@pytest.mark.parametrize(
    "options",
    [
        {"n_boot": -1},
        {"n_boot": 1.5},
        {"n_boot": 10**9},
        {"rng": "x"},
        {"n_jobs": 0},
        {"progress": 3},
        {"cluster": "z"},
    ],
)
def test_options_of_fit_are_checked_before_the_bootstrap(data, options):
    with pytest.raises(stm.MediationError, match=repr(*options.values())):
        stm.Mediation("y ~ a", "m", data).fit(**{"n_boot": 10**6, **options})


def test_a_design_that_would_not_fit_in_memory_is_refused():
    rows = np.arange(420_000)
    data = {"y": rows % 7, "a": rows % 2, "m": np.sqrt(rows), "town": rows // 2 % 1000}
    with pytest.raises(stm.MediationError, match=r"too large.*1,001 columns"):
        stm.Mediation("y ~ a | C(town)", "m", data, outcome="forest").fit(n_boot=0)


def test_sizes_past_the_limits_are_refused():
    data = toy(2000)
    with pytest.raises(stm.MediationError, match=r"1,001 distinct labels.*limit is 1,000"):
        point(toy(3000).assign(many=np.arange(3000) % 1001), dag="C(many)")
    names = [f"x{k}" for k in range(201)]
    noise = pd.DataFrame(np.random.default_rng(0).normal(size=(2000, 201)), columns=names)
    with pytest.raises(stm.MediationError, match="more than 200 mediators"):
        point(data.join(noise), dag=names)
    complete = [f"{names[k]} ~ {' + '.join(names[:k])}" for k in range(1, 13)]
    with pytest.raises(stm.MediationError, match="8,191 paths"):
        point(data.join(noise), dag=complete, transport="shift").baron_kenny()


def test_a_label_that_separates_a_logit_is_warned_of_and_needs_no_warning_when_shrunk(data):
    data["y"] = data.b.where(data.g != "blue", 0)
    with warns(stm.SparseDataWarning, ["g"], share=pytest.approx(0.32, abs=0.01)):
        point(data, outcome="logit")
    assert point(data).outcome_models[0].params.abs().max() < 10
