"""Codes for no answer, identifiers and sizes. Advice is held to the clean frame's result."""

import numpy as np
import pandas as pd
import pytest

import stmediation as stm
from tests.data.cases import LINEAR, effects, firms, fitted, follow_advice, refusal
from tests.data.cases import warnings_on_reading as warned
from tests.helpers import ignoring, same, warns

NUMERIC_ROLES = [
    {"formula": "v ~ a"},
    {"formula": "np.log(v) ~ a"},
    {"formula": "y ~ continuous(v)"},
    {"formula": "y ~ I(v > 20000)"},
    {"formula": "y ~ a | v"},
    {"formula": "y ~ a | np.log(v)"},
    {"dag": "v"},
    {"weights": "v"},
    {"formula": "hours ~ a", "outcome": "poisson", "exposure": "v"},
]


@pytest.mark.parametrize("role", NUMERIC_ROLES)
def test_nines_are_refused_in_every_role_and_the_advice_works(role):
    clean = firms().assign(v=lambda d: 100 + 100 * d.hours)
    coded = clean.assign(v=clean.v.mask(clean.index % 25 == 0, 9_999_999))
    assert not warned(clean, **role)
    assert not warned(coded, as_is="v", **role)
    message = refusal(coded, **role)
    assert "'v' has 9999999 in 16 rows" in message
    same(effects(follow_advice(message, coded), **role), effects(clean[coded.v == clean.v], **role))


@pytest.mark.parametrize(
    ("values", "codes"),
    [
        (np.arange(0, 700_000, 2000), [999_998, 999_999]),
        (np.arange(18, 66), [99]),
        (np.arange(21), [97, 98, 99]),
        (np.arange(1, 6), [8, 9]),
        (np.arange(2), [9]),
        (np.linspace(15, 40, 77), [999.9]),
        (np.arange(30), [777, 999]),
        (np.arange(0, 90_000, 250), [-5, -2, -1]),
        (np.arange(1, 8), [-9, -8]),
        (np.linspace(-3, 3, 77), [-999]),
        (np.linspace(-3, 3, 77), [-99.99]),
        (np.linspace(-3, 3, 77), [-999, 999]),
        (np.arange(-10, 11), [-88, -77, -66]),
        (np.arange(1, 6), [-1]),
        (np.arange(-3, 4), [9]),
        (np.linspace(-3, 3, 77), [9]),
        (np.arange(0, 90_000, 250), [9_999_999.99]),
        (np.arange(0, 900), [32767]),
    ],
)
def test_codes_are_told_from_the_values_beside_them(values, codes):
    data = firms().assign(v=1.0 * np.random.default_rng(1).choice(values, 400))
    assert not warned(data, "y ~ a | v")
    data.loc[:29, "v"] = np.resize(codes, 30)
    assert f"isin({codes})" in refusal(data, "y ~ a | v")


def test_one_row_with_a_code_is_enough():
    data = firms().assign(v=lambda d: np.where(d.index == 7, 999, 18 + d.index % 70))
    assert "'v' has 999 in 1 rows" in refusal(data, dag="v")


@pytest.mark.parametrize("dtype", ["float32", "Float64", "category", str, object])
@pytest.mark.parametrize("code", [999.9, 99_999_999, -999])
def test_a_code_is_found_and_its_advice_works_in_any_type(dtype, code):
    data = firms()
    coded = data.assign(y=data.y.mask(data.index < 9, code).astype(dtype))
    with ignoring(stm.CodingWarning):  # of numbers as text
        mended = follow_advice(refusal(coded), coded)
        same(effects(mended), effects(data[9:]), 1e-5)


@pytest.mark.parametrize(
    ("values", "code", "rows"), [(np.arange(18, 90), 99, 30), (np.arange(3, 7), 8, 100)]
)
def test_a_value_near_the_others_is_only_doubted(values, code, rows):
    data = firms().assign(v=np.resize(values, 400))
    data.loc[: rows - 1, "v"] = code  # an age, or a car's cylinders
    with warns(stm.MissingCodeWarning, ["v"], codes=(code,)):
        stm.Mediation("y ~ a | v", "m", data)


@pytest.mark.parametrize("spread", [0.5, 1, 2])
def test_a_top_code_is_a_real_value(spread):
    """Incomes are capped at 999,999, which from 1 to 40 of them reach."""
    rng = np.random.default_rng(0)
    for capped in (1, 2, 5, 40):
        income = rng.lognormal(0, spread, 400)
        below, above = np.sort(income)[[-capped - 1, -capped]]
        income = np.rint(1e6 * income / np.sqrt(below * above))
        with ignoring(stm.MissingCodeWarning):
            assert fitted(firms().assign(v=income.clip(max=999_999)), "v ~ a").nobs == 400


@pytest.mark.parametrize(
    "term", ["v.replace(999, 0)", "v + I(v == 999)", "np.where(v > 500, 0, v)", "v.where(v < 999)"]
)
def test_a_term_that_sees_to_a_code_is_not_refused(term):
    data = firms().assign(v=lambda d: np.where(d.index < 9, 999, d.index % 70))
    assert not warned(data, f"y ~ a | {term}")


def test_as_is_keeps_the_values_and_checks_its_names():
    data = firms().assign(y=lambda d: d.y.mask(d.index < 9, 9999))
    gap = data.groupby("a").y.mean().diff().iloc[1]
    same(effects(data, as_is=["y"]).total, gap)
    assert "Did you mean 'hours'" in refusal(data, as_is=["y", "hour"])


@pytest.mark.parametrize(
    "values",
    [np.arange(100), np.arange(10), np.arange(-3, 4), [-1, 1], [-2, -1, 1, 2], [92, 93, 95, 99]],
)
def test_real_values_that_look_like_codes_are_not_doubted(values):
    assert not warned(firms().assign(v=np.random.default_rng(1).choice(values, 400)), "y ~ a | v")


@pytest.mark.parametrize(
    "label",
    ["Refused", "Don\u2019t know", "-8. DK/NA", "N/A (not in universe)", "Prefer not to say"],
)
def test_labels_for_no_answer_are_doubted(label):
    data = firms().assign(g=lambda d: d.g.replace("r", label))
    with warns(stm.MissingCodeWarning, ["g"], codes=(label,)):
        stm.Mediation("y ~ a", "g", data)
    assert not warned(data, dag="C(g)")


@pytest.mark.parametrize("label", ["None", "Other", "No", "NA", "Missing teeth", "Refused credit"])
def test_labels_that_may_be_answers_are_not(label):
    assert not warned(firms().assign(g=lambda d: d.g.replace("r", label)), dag="g")


def test_a_label_for_no_answer_is_doubted_in_every_role():
    data = firms().assign(g=lambda d: d.g.replace("r", "Refused").astype("category"))
    assert "'Refused'" in warned(data, "y ~ a | g")
    assert "'Refused'" in warned(data, "y ~ a | 1 | g")
    assert "'Refused'" in warned(data, "y ~ g", control="p")
    assert not warned(data, "y ~ g", control="p", treated="q")
    for formula in ("y ~ g", "g ~ a"):
        with pytest.raises(stm.MediationError, match="marks missing values") as error:
            effects(data, formula)
        mended = follow_advice(str(error.value), data)
        same(effects(mended, formula), effects(data[data.g != "Refused"], formula))
    with warns(stm.MissingCodeWarning, ["g"], codes=("Refused",)):
        fitted(data).by("g")
    data["town"] = data.firm.map("t{}".format).replace("t0", "Unknown")
    with warns(stm.MissingCodeWarning, ["town"], codes=("Unknown",)):
        stm.Mediation("y ~ a", "m", data, **LINEAR).fit(n_boot=0, cluster="town")


@pytest.mark.parametrize("name", ["firm_id", "firmID", "statefip", "county", "nr"])
def test_an_identifier_after_one_bar_is_refused_and_each_remedy_is_quiet(name):
    data = firms().rename(columns={"firm": name})
    assert f"'y ~ a | 1 | {name}'" in refusal(data, f"y ~ a | {name} + year")
    assert not warned(data, f"y ~ a | 1 | {name}")
    assert not warned(data, f"y ~ a | I({name})")
    assert not warned(data, f"y ~ a | {name}", as_is=name)


def test_an_identifier_that_only_its_outcomes_or_a_common_noun_suggest_is_doubted():
    assert "identifier" in warned(firms().rename(columns={"firm": "v17"}), "y ~ a | v17")
    assert "identifier" in warned(firms().assign(region=lambda d: d.index % 4), "y ~ a | region")


@pytest.mark.parametrize("name", ["age", "paid", "covid", "year", "school"])
def test_an_amount_is_no_identifier_however_much_it_matters(name):
    amount = np.random.default_rng(1).integers(21, size=400)
    data = firms().assign(**{name: amount}, y=lambda d: d.y + amount**2)
    assert not warned(data, f"y ~ a | {name}")


def test_a_tensor_of_plain_columns_is_their_product():
    same(
        effects(firms(), "y ~ a | te(x, hours)"), effects(firms(), "y ~ a | x:hours")
    )  # as in patsy


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("bs(x, df=100000)", "100,000 columns, and the limit is 200"),
        ("cr(x, 201)", "limit is 200"),
        ("bs(x, knots=np.linspace(-1, 1, 5000))", "limit is 200"),
        ("poly(x, degree=10**6)", "limit is 200"),
        ("te(bs(x, df=40), bs(hours, df=40))", "1,600 columns, and the limit is 1,000"),
        ("bs(x, df=20):bs(hours, df=20)", "400 columns for 400 rows"),
    ],
)
def test_a_huge_basis_is_refused(term, message):
    with pytest.raises(stm.MediationError, match=message):
        stm.Mediation(f"y ~ a | {term}", "m", firms())


def test_too_many_arms_or_doses_are_refused():
    data = firms().assign(arm=pd.RangeIndex(400).map(lambda k: f"arm {k % 101}"))
    with pytest.raises(stm.MediationError, match=r"101 levels.*limit is 100"):
        stm.Mediation("y ~ arm", "m", data, control="arm 0")
    with pytest.raises(stm.MediationError, match=r"400 doses.*limit is 250"):
        stm.Mediation("y ~ continuous(x)", "m", data, control=0, treated=data.x)
