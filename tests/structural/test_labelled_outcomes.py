"""Outcomes of several labels, ordered or not."""

import pytest
import statsmodels.formula.api as smf

import stmediation as stm
from benchmarks import scales
from tests.helpers import point, prose, same


@pytest.fixture(scope="module")
def labelled():
    return scales.Units(900, 0).frame("unordered")


def test_unordered_labels_have_statsmodels_multinomial_logit(labelled):
    data = labelled.assign(code=labelled.y.cat.codes)
    control = data[data.a == 0]
    logit = smf.mnlogit("code ~ m + x", control).fit(disp=0)
    result = point(data, "y ~ a | x", "m", outcome="logit")
    expected = logit.predict(control.assign(m=result.counterfactuals.m)) - logit.predict(control)
    found = result.unit_effects[[f"{label}: indirect" for label in scales.LABELS]]
    same(found, expected, 1e-4)


@pytest.mark.parametrize("outcome", ["auto", "probit"])
def test_the_highest_of_ordered_labels_is_a_binary_outcome(labelled, outcome):
    data = labelled.assign(y=labelled.y.cat.as_ordered())
    params = point(data, "y ~ a | x", "m", outcome=outcome).params
    alone = point(data, "I(y == 'high') ~ a | x", "m", outcome=outcome).params
    same(params[[f"high: {label}" for label in alone.index]], alone, 1e-6)


@pytest.mark.parametrize("formula", ["y ~ a | x | firm", "ordered(y) ~ continuous(x) | a"])
def test_effects_add_up_to_zero_over_the_labels(labelled, formula):
    result = stm.Mediation(formula, "b ~ m", labelled, weights="time").fit(n_boot=3, rng=0)
    assert result.model.exog_names == list(result.params.index)
    for estimates, effect in [
        (result.combine({"both": "*"}), "indirect[both]"),
        (result.threefold(), "interaction"),
        (result.paths("m"), "together"),
    ]:
        draws = estimates.draws[[f"{label}: {effect}" for label in scales.LABELS]]
        assert draws.abs().min(axis=None) > 0
        same(draws.sum(axis=1), 0)


def test_labels_follow_the_treated_level_and_the_summary_says_how_to_get_a_score(labelled):
    data = labelled.assign(a=labelled.a * (1 + labelled.firm % 2), y=labelled.y.cat.codes)
    result = point(data, "C(y) ~ a", "m", control=0)
    assert list(result.params.index[[0, 5, 15]]) == [
        "1: 0: indirect",
        "1: 1: indirect",
        "2: 0: indirect",
    ]
    assert "mean score" in prose(result.summary())
    assert len(result.diagnostics().misfit) == 2 * 3 * 3
    assert len(result.plot().axes[0].get_legend().texts) == 2 * 3


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("name ~ a", {}, "900 labels in 900 rows.*identifier"),
        ("y ~ a", {"outcome": "probit"}, "no order"),
        ("y ~ a", {"outcome": "forest"}, "does not go with an outcome of several labels"),
    ],
)
def test_labels_that_cannot_be_modelled_are_refused(labelled, formula, options, message):
    with pytest.raises(stm.MediationError, match=message):
        stm.Mediation(
            formula, "m", labelled.assign(name=labelled.index.map("n{}".format)), **options
        )
