"""Numbers in single precision, as their own digits, and as the codes of an event.

The expected value is the result for the same numbers as doubles, or for 0 and 1.
"""

import numpy as np
import pandas as pd
import pytest

import stmediation as stm
from tests.data.cases import effects, firms, fitted
from tests.helpers import prose, same

SINGLE = 1e-5  # float32 has seven digits


def tenths():
    """v runs from 0.1 to 0.7. As float32 the first is a little more, and the last a little less."""
    data = firms()
    data["v"] = (4 + 1.5 * data.m + data.x).round().clip(1, 7) / 10
    return data.assign(y=data.y + 3 * (data.v > 0.3), pair=np.where(data.m > 0, 0.7, 0.1))


@pytest.mark.parametrize("dtype", ["float32", "Float32", "float32[pyarrow]"])
@pytest.mark.parametrize(
    "model",
    [
        {"formula": "y ~ I(v > 0.3)"},
        {"formula": "y ~ I(v == 0.3)"},
        {"formula": "y ~ v.isin([0.3, 0.5])"},
        {"formula": "I(v >= 0.7) ~ a"},
        {"formula": "y ~ a | I(v > 0.3)"},
        {"formula": "y ~ a | v.between(0.3, 0.7)"},
        {"formula": "y ~ a | C(v, Treatment(0.3))"},
        {"formula": "y ~ v", "control": 0.1, "treated": [0.3, 0.7]},
        {"formula": "y ~ continuous(v)", "control": 0.1, "treated": 0.7},
        {"formula": "y ~ continuous(v)", "dag": "m ~ I(v > 0.3)", "control": 0.3, "treated": 0.4},
        {"dag": "v; y ~ I(v > 0.3)", "transport": "auto"},
    ],
)
def test_single_precision_is_compared_as_it_was_typed(model, dtype):
    result, expected = (effects(d, **model) for d in (tenths().astype({"v": dtype}), tenths()))
    same(result, expected, SINGLE)
    assert result.index.equals(expected.index)


def test_a_threshold_or_a_level_may_be_a_value_of_the_column():
    data = tenths().astype({"v": "float32"})
    cut = data.v[np.isclose(data.v, 0.3)].iloc[0]
    result = stm.Mediation("y ~ I(v >= cut)", "m", data, outcome="ols", transport="shift")
    same(result.fit(n_boot=0).params, effects(tenths(), "y ~ I(v >= 0.3)"))
    for control in (cut, float(cut)):
        expected = effects(tenths(), "y ~ v", control=0.3, treated=0.4)
        same(effects(data, "y ~ v", control=control, treated=0.4), expected)


def test_subgroups_policies_and_new_rows_in_single_precision():
    frames = tenths().astype({"v": "float32", "pair": "float32"}), tenths()
    single, double = (fitted(d, "y ~ a | I(v > 0.3)", "pair", transport="auto") for d in frames)
    same(single.by("v > 0.3").params, double.by("v > 0.3").params, SINGLE)
    for rule in (0.1, lambda d: np.where(d.v > 0.3, 0.7, 0.1), stm.policy.Target([0.1, 0.7])):
        same(*(each.intervene({"pair": rule}).params for each in (single, double)), SINGLE)
    same(single.predict(frames[1]), double.predict(frames[0]), SINGLE)


def test_arithmetic_on_single_precision_is_done_in_double():
    data = firms().assign(t=lambda d: 2000.25 + d.index % 20)
    formula = "y ~ a | t + I(t**2) + I(t**3)"
    same(effects(data.astype({"t": "float32"}), formula), effects(data, formula))


def schooling():
    return firms().assign(educ=np.random.default_rng(1).choice([8, 12, 14, 16, 18], 400))


@pytest.mark.parametrize(
    "convert",
    [
        lambda x: x.astype(str).astype("category"),
        lambda x: x.astype("category").cat.as_ordered().cat.rename_categories(str),
        lambda x: x.map(lambda k: "16" if k == 16 else float(k)).astype("category"),
    ],
)
@pytest.mark.parametrize(
    "model",
    [
        {"formula": "y ~ I(educ >= 16)"},
        {"formula": "y ~ I(educ == 16)"},
        {"formula": "y ~ educ.isin([8, 16])"},
        {"formula": "y ~ I((educ > 12) & (g == 'p'))"},
        {"formula": "np.log(educ) ~ a"},
        {"formula": "y ~ a | I(educ >= 16)"},
        {"formula": "y ~ a | educ + I(educ**2)"},
        {"formula": "y ~ a | pd.cut(educ, [0, 12, 20])"},
        {"formula": "y ~ a | educ.groupby(firm).transform('mean')"},
        {"formula": "y ~ educ", "control": 8.0},
        {"dag": "educ; y ~ np.log(educ)"},
    ],
)
def test_numbers_that_are_labelled_with_their_digits_are_numbers_in_a_term(model, convert):
    data = schooling()
    same(effects(data.assign(educ=convert(data.educ)), **model), effects(data, **model))


@pytest.mark.parametrize("term", ["I(educ == '16')", "educ.str.endswith('6')", "educ.isin(['16'])"])
def test_digits_stay_text_for_a_term_that_wants_text(term):
    data = schooling().astype({"educ": str}).astype({"educ": "category"})
    same(effects(data, f"y ~ {term}"), effects(schooling(), "y ~ I(educ == 16)"))


def event(low=0, high=1):
    return firms().assign(y=lambda d: np.where(d.y > 4, high, low))


@pytest.mark.parametrize("outcome", ["auto", "ols", "poisson"])
def test_an_outcome_coded_1_and_2_is_the_event_everywhere(outcome):
    coded, plain = (fitted(d, outcome=outcome) for d in (event(1, 2), event()))
    same(coded.ratios().params, plain.ratios().params)
    same(coded.ratios(odds=True).params, plain.ratios(odds=True).params)
    same(coded.predict(event()), plain.predict(event()))
    same(coded.intervene({"m": 0}).params, plain.intervene({"m": 0}).params)
    same(coded.outcome_models[0].predict(event()), plain.outcome_models[0].predict(event()))


@pytest.mark.parametrize("odds", [False, True])
@pytest.mark.parametrize(
    ("codes", "formula"), [((-1, 1), "y ~ a"), ((0, 100), "y ~ a"), ((1, 5), "C(y) ~ a")]
)
def test_the_ratios_of_other_codes_are_the_events_and_say_so(codes, formula, odds):
    ratios = fitted(event(*codes), formula).ratios(odds=odds)
    same(ratios.params, fitted(event()).ratios(odds=odds).params)
    assert f"probability that y is {codes[1]} and not {codes[0]}" in prose(ratios)


@pytest.mark.parametrize(("values", "as_is"), [((1, 2), "y"), ((1, 5), "y"), ((150, 200), ())])
def test_two_amounts_have_the_ratio_of_their_means(values, as_is):
    data = event(*values)
    ratios = fitted(data, as_is=as_is).ratios()
    means = data.groupby("a").y.mean()
    same(ratios.params.total, means[1] / means[0])
    assert "in units of y" in prose(ratios)


@pytest.mark.parametrize("role", [{"formula": "v ~ a"}, {"formula": "y ~ continuous(v)"}, {}])
def test_dates_are_not_advised_as_labels_where_that_would_be_refused(role):
    days = 400 if not role else 5
    data = firms().assign(v=pd.Timestamp("2020") + pd.to_timedelta(np.arange(400) % days, "D"))
    with pytest.raises(stm.MediationError, match=r"days since a start\.$"):
        effects(data, **role or {"formula": "y ~ a | v"})
