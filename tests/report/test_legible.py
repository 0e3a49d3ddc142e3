"""What is printed is fit for a paper, while the numbers and labels behind it stay as they are."""

import csv
import io
import re

import maketables
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.text import Text

import stmediation as stm
from stmediation.data.treatment import as_written
from tests.helpers import prose, toy

LINEAR = {"outcome": "ols", "transport": "shift"}
WHOLE_FLOAT = re.compile(r"(?<![\d.])\d+\.0(?![\d%])")


def rows(estimates, label, **options):
    """The cells that follow this label, in each printed row that has it."""
    table = csv.reader(io.StringIO(estimates.summary(**options).as_csv()))
    return [row[1:] for row in table if row[0] == label]


# Levels


@pytest.fixture(scope="module")
def floats():
    data = toy().astype({"a": float, "b": float})
    return data.assign(old=1.0 * (data.c > 0), arm=data.index % 3 * 1.0)


@pytest.mark.parametrize(
    ("level", "text"),
    [
        (1.0, "1"),
        (np.float32(20), "20"),
        (0.5, "0.5"),
        (100, "100"),
        ("1.0", "1.0"),
        (True, "True"),
    ],
)
def test_only_a_float_loses_its_decimal_zero(level, text):
    assert as_written(level) == text


def test_whole_levels_have_no_decimal_in_headers_notes_and_titles(floats):
    result = stm.Mediation("b ~ a | old", "m", floats, **LINEAR).fit(n_boot=0)
    groups = result.by("old")

    assert "a = 1 minus 0, in the probability that b is 1 and not 0" in prose(result)
    assert "old = 1 (" in prose(groups)
    for printed in (result, groups, result.intervene({"m": 0}), result.diagnostics()):
        assert not WHOLE_FLOAT.findall(prose(printed))
    assert maketables.ETable([result]).df.droplevel(0).loc["Contrast"].item() == "1 vs 0"


@pytest.mark.parametrize("kind", ["effects", "units", "transport", "dag", "overlap", "unit"])
@pytest.mark.parametrize("treatment", ["a", "arm"])
def test_whole_levels_have_no_decimal_in_figures(floats, treatment, kind):
    model = stm.Mediation(f"y ~ {treatment}", "old", floats, control=0, outcome="ols")
    result = model.fit(n_boot=0)
    unit = result.trimmed.index[0] if kind == "unit" else None

    figure = result.plot(kind, unit=unit)
    words = [
        text.get_text() for text in figure.findobj(Text) if re.search("[a-z]", text.get_text())
    ]
    plt.close(figure)

    assert any(treatment in text for text in words)
    assert not WHOLE_FLOAT.findall(" ".join(words))


def test_the_labels_that_scripts_look_up_keep_their_decimal(floats):
    result = stm.Mediation("y ~ arm | old", "m", floats, control=0, **LINEAR).fit(n_boot=9, rng=0)
    groups = result.contrast(1).by("old")

    assert result.params.index[0] == "1.0: indirect"
    assert groups.t_test("1.0: direct = 0").effect.item() == groups.params.loc["direct", 1.0]
    table = maketables.ETable([result], keep=["1.0, total"]).df.droplevel(0)
    assert table.index[0] == "1, total"


# Shares


def with_total(total):
    """Data whose groups differ in their mean outcome by exactly this total."""
    rng = np.random.default_rng(0)
    a = np.arange(400) % 2
    m = a / 3 + rng.normal(size=400)
    y = pd.Series(m + rng.normal(size=400))
    y += total * a - y.groupby(a).transform("mean")
    return pd.DataFrame({"a": a, "m": m, "y": y + 10, "half": np.arange(400) // 200})


def fit_with_total(total):
    return stm.Mediation("y ~ a", "m", with_total(total), **LINEAR).fit(n_boot=99, rng=0)


@pytest.fixture(scope="module")
def near_zero():
    return fit_with_total(0.02)  # a seventh of its standard error


@pytest.mark.parametrize(
    "derive",
    [
        lambda result: result,
        lambda result: result.by("half"),
        lambda result: result.ratios(),
        lambda result: result.combine({"all": "*"}),
        lambda result: result.distribution("mean").by("half"),
    ],
    ids=["fit", "by", "ratios", "combine", "distribution"],
)
def test_a_share_whose_total_may_be_zero_prints_its_estimate_alone(near_zero, derive):
    estimates = derive(near_zero)
    printed = rows(estimates, "share_mediated")

    assert printed
    assert all(row[0] and not any(row[1:]) for row in printed)
    assert "if its total may be zero" in prose(estimates)
    assert np.all(estimates.bse.loc["share_mediated"] > 1)
    assert estimates.summary_frame().std_err.notna().all()


def test_a_comparison_prints_no_error_under_such_a_share(near_zero):
    comparison = near_zero.compare()
    assert rows(comparison, "total (std err)")
    assert not rows(comparison, "share_mediated (std err)")


def test_a_share_of_a_sure_total_keeps_its_error_and_interval():
    result = fit_with_total(2)
    expected = result.summary_frame().loc["share_mediated", ["std_err", "lower", "upper"]]
    (row,) = rows(result, "share_mediated")
    assert [row[1], row[4], row[5]] == [f"{x:.4f}" for x in expected]


def test_a_share_loses_only_its_error_if_one_replicate_decides_that():
    nearest = fit_with_total(2).draws.total.min()
    result = fit_with_total(2 - nearest + 1e-4)  # which takes that replicate's total to 1e-4

    (row,) = rows(result, "share_mediated")

    assert result.conf_int().lower["total"] > 0
    assert result.bse["share_mediated"] > 100
    assert not row[1]
    assert row[4] and row[5]
    assert "a few replicates with a total near zero" in prose(result)


def test_a_share_of_a_total_that_is_a_rounding_error_is_blank():
    (row,) = rows(fit_with_total(0), "share_mediated")
    assert not any(row)


# Rounding errors


@pytest.mark.parametrize("unit", [1e-12, 1, 1e12])
def test_an_effect_that_is_zero_by_construction_has_no_test(unit):
    rng = np.random.default_rng(1)
    pair, a = np.divmod(np.arange(200), 2)
    m = rng.normal(size=100)[pair]  # the same in both rows of a pair, so no resample moves it
    data = pd.DataFrame({"a": a, "m": m, "y": unit * (m + a + rng.normal(size=200)), "pair": pair})
    result = stm.Mediation("y ~ a", "m", data, **LINEAR).fit(n_boot=99, cluster="pair", rng=0)

    (indirect,), (direct,) = rows(result, "indirect"), rows(result, "direct")

    assert float(indirect[0]) == float(indirect[1]) == 0
    assert indirect[2:4] == ["", ""]
    assert all(direct[:6])
    assert "For indirect" not in prose(result)
    assert not re.search(r"\*", maketables.ETable([result]).df.droplevel(0).loc["via m"].item())


@pytest.fixture(scope="module")
def linear():
    return stm.Mediation("y ~ a", "m", toy(), slopes="shared", **LINEAR).fit(n_boot=99, rng=0)


def test_methods_that_agree_up_to_rounding_have_no_test_of_their_difference(linear):
    (row,) = rows(linear.compare("linear_sem"), "linear_sem: indirect")
    assert row[:4] == ["0.0000", "0.0000", "", ""]


def test_a_slope_has_no_test_if_it_is_rounding_but_has_one_if_its_term_is_huge(linear):
    (of_constant_effects,) = rows(linear.project("m"), "m")
    assert of_constant_effects[2:4] == ["", ""]

    data = toy().assign(huge=lambda frame: 1e13 * frame.m)
    varying = stm.Mediation("y ~ a", "m", data, **LINEAR).fit(n_boot=99, rng=0)
    (of_huge_term,) = rows(varying.project("huge", "direct"), "huge")
    assert all(of_huge_term[2:4])


# z and t


def test_the_notes_say_t_where_the_table_does():
    model = stm.Mediation("y ~ a", "m", with_total(0.25), **LINEAR)  # so that p is near 0.05
    design = {"cluster": np.arange(400) // 10, "strata": "half"}
    results = [model.fit(n_boot=99, rng=seed, **design) for seed in range(6)]
    texts = [prose(each) for result in results for each in (result, result.threefold())]
    noted = [text for text in texts if "would give" in text]

    assert noted
    for text in noted:
        assert "std err t p-value" in text
        assert ", t = " in text
        assert not re.search(r"\bz\b", text)


# Event studies


@pytest.fixture(scope="module")
def event_study():
    rng = np.random.default_rng(2)
    unit, year = np.divmod(np.arange(600), 5)
    post = 1 * (year >= 2 + unit % 4)
    police, prisoners, noise = rng.normal(size=(3, 600))
    data = {"unit": unit, "year": year, "post": post, "y": post + police + noise / 1000}
    data |= {"log_police": police, "log_prisoners": prisoners, "log_income": rng.normal(size=600)}
    dag = "log_police; log_prisoners; log_income"
    model = stm.Mediation("y ~ staggered(post) | 1 | unit + year", dag, data, **LINEAR)
    return model.fit(n_boot=19, rng=0).event_study()


def test_an_event_study_prints_every_number_with_fixed_decimals(event_study):
    tiny = event_study.params.loc["indirect[log_prisoners]"].abs()
    assert ((tiny > 1e-9) & (tiny < 5e-5)).any()
    assert not re.search(r"\de-\d", str(event_study))


def test_an_event_study_breaks_no_heading(event_study):
    text = str(event_study)
    assert set(event_study.params.index[:-1]) <= set(text.split())
    assert max(map(len, text.splitlines())) == 80


def test_etable_marks_the_placebos_and_has_no_shares(event_study):
    table = maketables.ETable([event_study]).df.droplevel(0)
    headings = list(table.columns.get_level_values(1))

    assert headings[3:5] == ["period -1 (placebo)", "period 0"]
    assert ["placebo" in heading for heading in headings] == list(event_study.params.columns < 0)
    assert not table.index.str.contains("Share").any()
