"""The formula and the DAG. Expected values come from the grammar that the manual states."""

import random
import warnings

import numpy as np
import pytest

import stmediation as stm
from tests.helpers import point, prose, same


def mediators(data, dag, formula="y ~ a"):
    return [label[9:-1] for label in stm.Mediation(formula, dag, data).exog_names[3:-1]]


@pytest.mark.parametrize(
    ("dag", "expected"),
    [
        ("m", ["m"]),
        ("m ~ 1", ["m"]),
        ("k ~ m", ["m", "k"]),
        ("g + k ~ m", ["m", "g", "k"]),
        ("c; k ~ m", ["c", "m", "k"]),
        ("g ~ k; k ~ m; c", ["m", "k", "g", "c"]),
        ("y ~ k + m", ["k", "m"]),
    ],
)
def test_mediators_are_in_topological_order_then_by_first_mention(data, dag, expected):
    assert mediators(data, dag) == expected


@pytest.mark.parametrize(
    "dag",
    [
        "k + g ~ m",
        ["k ~ m", "g ~ m"],
        "m\nk ~ m  # a comment; with a semicolon\n\n  g ~ m;",
        "m ~ a; k ~ a + m; g ~ m + a",
        "m ~ 1\r\nk ~\r\n m\r\nC(g) ~ m",
        "k ~ m; factor(g) ~ m; y ~ m + k + g",
    ],
)
def test_spellings_of_one_dag_agree(data, dag):
    same(point(data, dag=dag, outcome="ols").params, point(data, outcome="ols").params)


def test_c_makes_labels_of_numbers_and_ordered_gives_labels_an_order(data):
    data["code"] = data.g.map({"blue": 30, "green": 10, "red": 20})
    same(point(data, dag="k ~ m; C(code) ~ m").params, point(data).params)
    assert "code 3 ordered labels a, m auto" in prose(point(data, dag="ordered(code) ~ m"))


def test_outcome_and_treatment_may_be_expressions(data):
    other = data.assign(wage=np.exp(data.y), educ=12 + 4 * data.a + data.k % 3)
    same(point(other, "np.log(wage) ~ I(educ >= 16)").params, point(data).params)


@pytest.mark.parametrize(
    ("formula", "dag", "message"),
    [
        ("y ~ a + c", "m", r"'y ~ a \| c'.*put 'c' in the DAG"),
        ("y ~ a", "m ~ k; k ~ c; c ~ m", "cycle: m -> c -> k -> m"),
        ("y ~ a", "m ~ m", "cycle: m -> m"),
        ("y ~ a", "m ~ siet", "'siet'.*Did you mean 'site'"),
        ("yy ~ a", "m", "'yy'.*not a column"),
        ("y ~ a", "k ~ m; k ~ c", "'k' is defined twice"),
        ("y ~ a", "m ~ y", "outcome 'y' is a parent"),
        ("y ~ a | c", "c ~ m", "'c' is a covariate"),
        ("y ~ a", "a ~ m", "'a' is the treatment"),
        ("y ~ a", "m -> k -> g", "write 'k ~ m; g ~ k'"),
        ("y ~ a", "k ~ m^2", r"I\(x\^2\)"),
        ("y ~ a", "k ~ .", "Name them"),
        ("y ~ a", "k ~ m - 1", "intercept"),
        ("y ~ a", "np.abs(m) ~ k", "add it to the data"),
        ("y ~ a", "# nothing", "no mediator"),
        ("y ~ a", {"k": ["m"]}, "must be a string"),
        ("y", "m", "outcome ~ treatment"),
        ("y + b ~ a", "m", "one outcome"),
        ("y ~ a | a", "m", "both the treatment and a covariate"),
        ("y ~ a", "k ~ nowhere(m)", "function 'nowhere'"),
        ("y ~ a", "y ~ I(m - m.mean())", "depends on other rows"),
    ],
)
def test_mistakes_are_named(data, formula, dag, message):
    with pytest.raises(stm.MediationError, match=message):
        stm.Mediation(formula, dag, data)


@pytest.mark.slow
def test_random_text_gives_a_model_or_a_mediation_error(data):
    pieces = (
        "m k g c a y 1 0 ~ ~ + + - * : ; | ( ) ^ ** 2 , C( I( bs( Q( df=4 ' \" ` # . -> { } [ é / %"
    )
    pieces = [*pieces.split(), "\n", " ", "np.exp(", "ordered(", "center("]
    chooser, small, outcomes = random.Random(0), data.head(120), set()
    for _ in range(1500):
        parts = [
            ["y", "~", "a", "|", "c"],
            ["k", "~", "m", ";", "g", "~", "I(", "m", "^", "2", ")"],
        ]
        edited = chooser.choice(parts)
        for _ in range(chooser.randint(1, 3)):
            at = chooser.randrange(len(edited) + 1)
            edited[at : at + chooser.randint(0, 1)] = chooser.choices(
                pieces, k=chooser.randint(0, 2)
            )
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", stm.MediationWarning)
            try:
                stm.Mediation(*(chooser.choice(["", " "]).join(part) for part in parts), small)
                outcomes.add("model")
            except stm.MediationError:
                outcomes.add("error")
    assert outcomes == {"model", "error"}
