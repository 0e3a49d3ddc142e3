"""Estimates in maketables and summary_col, and the summaries of statsmodels' results."""

import pickle
import re

import maketables
import pytest
from statsmodels.iolib.summary2 import summary_col

import stmediation as stm
from tests.helpers import toy

pytestmark = pytest.mark.filterwarnings("ignore::stmediation.BootstrapWarning")


@pytest.fixture(scope="module")
def result():
    data = toy().rename(columns={"y": "log_pay", "a": "in_union", "m": "<m{1}"})
    data["site"] = data.site.map({"north": "12 years", "south": "<high school"})
    options = {"outcome": "ols", "transport": "shift"}
    return stm.Mediation("log_pay ~ in_union | site", "`<m{1}`", data, **options).fit(n_boot=5)


def test_each_subgroup_has_its_heading_its_units_and_the_outcomes_label(result):
    groups = result.by("site")

    table = maketables.ETable([groups], labels={"log_pay": "Pay"}).df.droplevel(0)

    assert list(table.columns.get_level_values(0)) == ["Pay", "Pay"]
    assert table.columns[0][1] == "site = 12 years"
    assert list(table.loc["Units in subgroup"]) == [str(n) for n in groups.nobs]
    assert list(table.loc["Observations"]) == ["400", "400"]
    assert list(table.loc["Treatment"]) == ["in union", "in union"]


def test_each_variant_has_its_own_facts(result):
    comparison = result.compare(more={"formula": "log_pay ~ in_union | c"})
    table = summary_col(list(comparison)).tables[0]
    assert list(table.loc["Covariates"]) == ["site", "c"]
    assert list(table.loc["Treatment"]) == ["in_union", "in_union"]


def test_default_labels_name_the_mediators(result, monkeypatch):
    monkeypatch.setattr(maketables.MTable, "DEFAULT_LABELS", {"<m{1}": "Skill", "log_pay": "Pay"})
    table = maketables.ETable([result]).df.droplevel(0)
    assert "via Skill" in table.index
    assert table.columns[0][0] == "Pay"


def test_no_name_becomes_markup_in_either_table(result):
    groups = result.by("site")
    table = summary_col([result, *groups])
    assert set(re.findall(r"</?(\w+)", table.as_html())) <= {"table", "tr", "th", "td", "br"}
    assert "m{1}" not in table.as_latex()
    latex = maketables.ETable([result, groups, result.baron_kenny()]).make(type="tex")
    assert not re.search(r"_|<(high|m)|m\{1", latex)


def test_baron_and_kennys_steps_are_columns(result):
    analysis = result.baron_kenny()
    table = maketables.ETable([analysis]).df.droplevel(0)
    printed = [
        float(cell.split()[0].rstrip("*")) for cell in table.filter(like="in union", axis=0).iloc[0]
    ]
    slopes = [step.params.iloc[1] for step in analysis.steps.values()]
    assert printed == pytest.approx(slopes, abs=5e-4)


@pytest.mark.parametrize("kind", ["summary", "summary2"])
def test_the_regressions_summaries_escape_names(result, kind):
    last_step = list(result.baron_kenny().steps.values())[-1]
    for regression in (pickle.loads(pickle.dumps(result.outcome_models[0])), last_step):
        summary = getattr(regression, kind)()
        assert "<m{1}" in summary.as_text()
        assert "&lt;m{1}" in summary.as_html()
        assert "<m{1}" not in summary.as_html()
        assert r"\textless{}m\{1\}" in summary.as_latex()


def test_subgroups_are_not_pooled_as_imputations(result):
    with pytest.raises(stm.MediationError, match="different columns"):
        stm.pool(result.by("site"))


def test_the_bounds_of_a_sensitivity_are_columns(result):
    found = result.sensitivity(0.1)
    table = maketables.ETable([found]).df.droplevel(0)
    printed = [float(cell.split()[0].rstrip("*")) for cell in table.loc["Indirect effect"]]
    assert printed == pytest.approx(list(found.bounds.loc["indirect"].iloc[:3]), abs=5e-4)
