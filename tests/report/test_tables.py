"""Tables in each format, read back with the standard library's parsers."""

import csv
import io
import re
from html.parser import HTMLParser

import maketables
import numpy as np
import pytest
from statsmodels.iolib.summary import Summary
from statsmodels.iolib.summary2 import summary_col
from statsmodels.iolib.table import SimpleTable

import stmediation as stm
from tests.helpers import prose, toy

ODD, FORMULA_LIKE = "a_b & <c> $5 {x} 100%", "=x"
LONG = "a rather long name for a mediator that somebody copied from the questionnaire itself"


def reports(result):
    parts = result, result.compare(), result.baron_kenny(), result.diagnostics(), result.by("site")
    return [part.summary() for part in parts]


@pytest.fixture(scope="module")
def odd_reports():
    data = toy().rename(columns={"m": ODD, "k": FORMULA_LIKE, "c": LONG})
    data["a"] = data.a.map({0: "<b>no", 1: "@yes"})
    dag = f"`{FORMULA_LIKE}` ~ `{ODD}` + `{LONG}`; g"
    return reports(stm.Mediation("y ~ a", dag, data).fit(n_boot=99, rng=0))


@pytest.mark.slow
def test_the_summary_states_the_fit(compas_bootstrap):
    assert isinstance(compas_bootstrap.summary(), Summary)
    text = prose(compas_bootstrap)
    for expected in (
        "Outcome: recid",
        "Control: Non-White",
        "Treated: White",
        "Control rows: 4760",
        "Treated rows: 2454",
        "Rows dropped: 0",
        "Outcome model: logit",
        "Replicates: 1000",
        "Seed: 0",
        "Raw gap: -0.0864",
        "priors whole numbers race, age auto",
        "causal only if",
    ):
        assert expected in text


def test_a_comparison_has_standard_errors_beneath(result):
    table = result.compare()
    lines = str(table).splitlines()
    at = next(k for k, line in enumerate(lines) if line.startswith("direct"))
    assert lines[at].split()[1:] == [f"{x:.4f}" for x in table.params.loc["direct"]]
    assert lines[at + 1].split() == [f"({x:.4f})" for x in table.bse.loc["direct"]]


def test_text_keeps_to_80_columns(odd_reports, result):
    wide = result.compare(
        "linear_sem", "oaxaca", "doubly_robust", "shift", "gaussian", "gaussian_ot", "ot", n_boot=0
    )
    for report in [*odd_reports, wide.summary()]:
        assert max(map(len, report.as_text().splitlines())) == 80


@pytest.mark.parametrize("scale", [1e-6, 1e-3, 1, 1e3, 1e7, 1e12])
def test_numbers_keep_three_digits_at_any_scale(data, scale):
    result = stm.Mediation("y ~ a", "m", data.assign(y=data.y * scale)).fit(n_boot=99, rng=0)
    lines = str(result).splitlines()
    cells = next(line for line in lines if line.startswith("total")).split()[1:]
    expected = result.summary_frame().loc["total"].iloc[[0, 1, 4, 5]]
    np.testing.assert_allclose(np.array(cells)[[0, 1, 4, 5]].astype(float), expected, rtol=5e-3)
    assert max(map(len, lines)) == 80


def test_names_stay_text_in_html(odd_reports, result):
    for report in odd_reports:
        parser, tags, text = HTMLParser(), set(), []
        parser.handle_starttag = lambda tag, attributes, tags=tags: tags.add(tag)
        parser.handle_data = text.append
        parser.feed(report.as_html())
        assert tags <= {"table", "caption", "tr", "td", "th", "p", "span"}
        assert ODD in "".join(text)
    assert result._repr_html_() == result.summary().as_html()


def test_names_stay_text_in_latex(odd_reports):
    for report in odd_reports:
        latex = report.as_latex()
        assert r"a\_b \& \textless{}c\textgreater{} \$5 \{x\} 100\%" in latex
        for columns, body in re.findall(
            r"begin\{tabular\}\{(.*?)\}\n\\toprule(.*?)\\bottomrule", latex, re.S
        ):
            width = len(re.sub(r"\{.*?\}", "", columns))
            assert {row.count(" & ") + 1 for row in body.splitlines() if row.endswith(r"\\")} == {
                width
            }
        assert r"\midrule" in latex


def test_names_stay_text_in_csv(odd_reports):
    for report in odd_reports:
        cells = [cell for row in csv.reader(io.StringIO(report.as_csv())) for cell in row]
        assert any(ODD in cell for cell in cells)
        assert not [cell for cell in cells if re.match(r"[=@+(]|-\D", cell)]


@pytest.fixture(scope="module")
def specifications():
    data = toy().rename(columns={"y": "log_pay", "k": "k_%"}).assign(firm_id=np.arange(400) % 40)
    models = (("log_pay ~ a", "m", None), ("log_pay ~ a | c | site", "`k_%` ~ m", "firm_id"))
    return [stm.Mediation(f, dag, data).fit(n_boot=99, cluster=c, rng=0) for f, dag, c in models]


def test_maketables_is_fit_to_publish(specifications):
    table = maketables.ETable(specifications)
    rows, last = table.df.droplevel(0), specifications[1]
    names = ["Total effect", "Direct effect", "Indirect effect", "via m", "via k percent"]
    assert list(rows.index[:6]) == [*names, "Share mediated"]
    assert rows.iloc[2, 1].split() == [
        f"{last.params.indirect:.3f}***",
        f"({last.bse.indirect:.3f})",
    ]
    facts = [
        "Observations",
        "Population",
        "Outcome model",
        "Covariates",
        "Fixed effects",
        "Clustered by",
    ]
    assert rows.iloc[:, 1].loc[facts].tolist() == [
        "400",
        "control",
        "ols (auto)",
        "c",
        "site",
        "firm id",
    ]
    assert not re.search(r"[_%]|R\^2", re.sub(r"%\n", "", table.make(type="tex")))


def test_summary_cols_stars_are_those_of_the_results_own_p_values(specifications):
    table, last = summary_col(specifications, stars=True).tables[0], specifications[1]
    for label, pvalue in last.pvalues.items():
        stars = (pvalue < np.array([0.1, 0.05, 0.01])).sum()
        assert table.loc[label].iloc[1] == f"{last.params[label]:.4f}" + "*" * stars
    assert table.loc["Clustered by"].tolist() == ["none", "firm_id"]
    assert last.pvalues.total == 0.01  # the floor of 99 replicates, where z would give three stars


def test_derived_estimates_go_into_both_kinds_of_table(specifications):
    result = specifications[0]
    for derived in (result.combine({"all": "*"}), result.paths(), result.intervene({"m": 0})):
        first = derived.params.iloc[0]
        assert f"{first:.4f}" in summary_col([derived]).as_text()
        assert f"{first:.3f}" in maketables.ETable([derived]).df.to_string()
    quartiles = result.distribution(0.25, 0.75)
    table = maketables.ETable([quartiles]).df.droplevel(0)
    printed = [float(cell.split()[0].rstrip("*")) for cell in table.loc["Total effect"]]
    assert printed == pytest.approx(list(quartiles.params.loc["total"]), abs=5e-4)


def test_a_p_value_at_the_floor_prints_as_a_bound(result):
    row = next(line for line in str(result).splitlines() if line.startswith("total"))
    assert row.split()[4] == "<0.005"
    assert "$<0.005$" in result.summary().as_latex()
    assert "<0.001" in str(result.summary(method="normal"))


def test_a_wide_latex_table_goes_on_in_a_second_panel(result):
    variants = {f"the_variant_{k}": {"outcome": "ols"} for k in range(7)}
    latex = result.compare(n_boot=0, **variants).summary().as_latex()
    assert all(
        latex.count(name.replace("_", r"\_") + " ") == 2 for name in variants
    )  # and its note
    assert re.findall(r"begin\{tabular\}\{(\w*)", latex) == ["lrrrr", "lrrrr"]


def test_a_summary_can_be_edited_and_extended_as_statsmodels_can(result):
    summary = result.summary()
    summary.add_table_params(result.outcome_models[0])
    summary.tables.append(SimpleTable([[1.5, "50% & more"]], ["x", "text"], ["stub"]))
    summary.tables[0].title, summary.tables[1][1][0].data = "My title", "ACME"
    del summary.tables[1][2]
    summary.add_extra_txt(["My note"])
    for text in (str(summary), summary.as_latex(), summary.as_html(), summary.as_csv()):
        assert all(word in text for word in ("My title", "ACME", "Intercept", "stub", "My note"))
        assert f"{result.params['direct']:.4f}" not in text
    assert r"50\% \& more" in summary.as_latex()
