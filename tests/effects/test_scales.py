"""Ratios, exposures, outcomes of several labels, and the threefold and four-way splits."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import special
from statsmodels.stats.oaxaca import OaxacaBlinder

import stmediation as stm
from benchmarks import scales
from tests.helpers import MAIN, ignoring, point, prose, same, toy

LINEAR = {"outcome": "ols", "transport": "shift"}
RATES = {"outcome": "poisson", "exposure": "time"}


@pytest.fixture(scope="module")
def risks():
    return stm.Mediation("b ~ a", "m; g ~ m", toy(800)).fit(n_boot=99, rng=0)


@pytest.fixture(scope="module")
def counts():
    return scales.Units(800, 0).frame("exposure")


@pytest.fixture(scope="module")
def labelled():
    return scales.Units(900, 0).frame("unordered")


@pytest.mark.parametrize("problem", scales.PROBLEMS)
def test_effects_are_the_true_ones(problem):
    true = scales.truth(problem, 400_000)
    with ignoring(stm.OverlapWarning):
        found = scales.estimates(problem, 6000, 12, 0)
    # Twelve draws give an error to within a fifth, hence four of them and not three.
    assert ((found.params[true.index] - true).abs() < 4 * found.bse[true.index]).all()


# Ratios


@pytest.mark.parametrize("reference", ["control", "treated"])
@pytest.mark.parametrize("odds", [False, True])
def test_ratios_of_a_saturated_model_are_those_of_its_cells(reference, odds):
    data = toy().assign(m=lambda d: 1 * (d.m > 0))
    cells, shares = data.pivot_table("b", "a", "m"), pd.crosstab(data.a, data.m, normalize="index")
    means = cells @ shares.T  # by the outcome's level, then the mediator's
    y = (means / (1 - means) if odds else means).to_numpy()
    before, after = (y[0, 0], y[0, 1]) if reference == "control" else (y[1, 0], y[1, 1])
    total, indirect = y[1, 1] / y[0, 0], after / before

    params = point(data, "b ~ a", "m", reference=reference, **LINEAR).ratios(odds).params

    same(params[MAIN], [indirect, total / indirect, total])
    same(params["share_mediated"], (after - before) / (y[1, 1] - y[0, 0]))


def test_ratios_multiply_and_keep_the_proportion_mediated(risks):
    ratios = risks.ratios()
    draws = ratios.draws
    same(draws["indirect[m]"] * draws["indirect[g]"] * draws.direct, draws.total)
    same(ratios.combine({"both": "*"}).params["indirect[both]"], ratios.params["indirect"])
    same(draws.share_mediated, risks.draws.share_mediated)


def test_ratios_are_tested_against_one_on_the_log_scale(risks):
    ratios = risks.ratios(odds=True)
    estimate, error = ratios.params["direct"], np.log(ratios.draws.direct).std()
    ends = np.log(ratios.conf_int(method="normal").loc["direct"])

    same(ends, np.log(estimate) + special.ndtri([0.025, 0.975]) * error)
    same(ratios.bse["direct"], estimate * error)
    same(ratios.cov_params().loc["direct", "direct"], (estimate * error) ** 2)
    same(ratios.tvalues["direct"], np.log(estimate) / error)
    same(ratios.t_test("direct = 1").statistic, np.log(estimate) / error)
    same(ratios.t_test("2 * direct = 3").statistic, np.log(estimate / 1.5) / error)
    same(ratios.to_list()[0].frame.estimate["direct"], estimate)
    with pytest.raises(stm.MediationError, match="log scale"):
        ratios.t_test("direct + indirect = 2")


def test_ratios_are_pooled_and_compared_as_logarithms():
    fits = [stm.Mediation("b ~ a", "m", toy(seed=k)).fit(n_boot=5, rng=0) for k in range(2)]
    pooled = stm.pool(fits).ratios()
    same(pooled.params[MAIN] ** 2, np.prod([fit.ratios().params[MAIN] for fit in fits], axis=0))
    comparison = fits[0].ratios().compare("shift", n_boot=0)
    quotients = comparison.params["shift"] / comparison.params["transport"]
    same(comparison.differences.estimate["shift"][MAIN], quotients[MAIN])


def test_ratios_are_drawn_about_one_on_a_log_axis(risks):
    (ax,) = risks.ratios().plot().axes
    assert ax.get_xscale() == "log" and list(ax.lines[-1].get_xdata()) == [1, 1]


@pytest.mark.parametrize(
    ("formula", "odds", "message"),
    [
        ("I(y - 9) ~ a", False, "positive. In one world it is -"),
        ("I(k / 3) ~ a", True, "is not a probability"),
    ],
)
def test_means_that_have_no_ratio_are_refused(formula, odds, message):
    with pytest.raises(stm.MediationError, match=message):
        point(toy(), formula, "m").ratios(odds=odds)


# Exposure


def test_counts_are_those_of_a_poisson_regression_with_an_offset(counts):
    offset = np.log(counts.time)
    glm = smf.glm(
        "y ~ a + m + x + C(firm)", counts, family=sm.families.Poisson(), offset=offset
    ).fit()
    shift = smf.ols("m ~ a + x + np.log(time) + C(firm)", counts).fit().params.a
    with ignoring(stm.OverlapWarning):
        result = point(counts, "y ~ a | x | firm", "m", slopes="shared", transport="shift", **RATES)

    same(
        np.log(result.ratios().params[["direct", "indirect"]]),
        [glm.params.a, glm.params.m * shift],
        1e-6,
    )
    control = glm.fittedvalues[counts.a == 0]
    same(result.unit_effects.indirect, control * np.expm1(glm.params.m * shift), 1e-6)
    same(result.outcome_models[0].params.m, glm.params.m, 1e-6)
    same(result.outcome_models[0].predict(counts)[counts.a == 0], control, 1e-6)


def test_levels_with_few_counts_beside_large_ones_do_not_move_a_poisson_slope(counts):
    size = np.where(counts.firm < 2, 300, 0.3)
    data = counts.assign(y=np.random.default_rng(0).poisson(size * np.exp(0.3 * counts.m)))
    glm = smf.glm("y ~ a + m + C(firm)", data, family=sm.families.Poisson()).fit()
    result = point(data, "y ~ a | 1 | firm", "m", slopes="shared", outcome="poisson")
    same(np.log(result.ratios().params["direct"]), glm.params.a, 1e-6)


def sized_units(seed, *, confounded, n=8000):
    """Large units have less of m, and respond less. Returns the controls' true indirect effect."""
    rng = np.random.default_rng(seed)
    log_size, noise = rng.normal(size=(2, n))
    a = 1 * (rng.random(n) < special.expit(0.6 * confounded * log_size))
    m0, m1 = (-0.6 * log_size + arm * (0.6 - 0.3 * log_size) + noise for arm in (0, 1))
    m, size = np.where(a, m1, m0), 5 * np.exp(log_size)
    data = pd.DataFrame({"a": a, "m": m, "size": size, "y": rng.poisson(size * np.exp(0.3 * m))})
    return data, (size * (np.exp(0.3 * m1) - np.exp(0.3 * m0)))[a == 0].mean()


@pytest.mark.parametrize("transport", ["auto", "shift"])
@pytest.mark.parametrize("confounded", [False, True])
def test_a_unit_is_moved_among_those_of_its_own_exposure(transport, confounded):
    """The truth is from both potential mediators. The estimate's standard error is about 0.06."""
    data, truth = sized_units(0, confounded=confounded)
    result = point(data, "y ~ a", "m", outcome="poisson", exposure="size", transport=transport)
    assert result.params["indirect"] == pytest.approx(truth, abs=0.18)


def test_an_exposure_is_in_the_laws_once_and_its_units_do_not_matter():
    """By least squares in each group: the move is linear in the log, or in what was written."""
    data, _ = sized_units(1, confounded=True, n=1000)
    control = data[data.a == 0]
    options = {"outcome": "poisson", "transport": "shift"}
    for formula, term in (("y ~ a", "np.log(size)"), ("y ~ a | np.sqrt(size)", "np.sqrt(size)")):
        laws = [smf.ols(f"m ~ {term}", data[data.a == arm]).fit() for arm in (0, 1)]
        moved = control.m + laws[1].predict(control) - laws[0].predict(control)
        result = point(data, formula, "m", exposure="size", **options)
        same(result.counterfactuals.m, moved, 1e-7)
        same(result.transform(control.head().assign(m=0.0)).m, (moved - control.m).head(), 1e-7)
    hours, minutes = (
        point(data, "y ~ a", "m", outcome="poisson", exposure=scale * data["size"]).params
        for scale in (1, 60)
    )
    same(hours, minutes, 1e-6)


def test_an_exposure_that_the_treatment_or_a_mediator_sets_is_refused(counts):
    with pytest.raises(stm.MediationError, match="no exposure in common"):
        stm.Mediation("y ~ a", "m", counts.assign(time=1 + counts.a), **RATES)
    with pytest.raises(stm.MediationError, match="cannot also be 'time'"):
        stm.Mediation("y ~ a", "m; time", counts, **RATES)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ a", RATES | {"exposure": "b"}, "must be positive"),
        ("y ~ a", {"exposure": "time"}, "needs outcome='poisson'"),
        ("y ~ a | offset(np.log(time))", {}, "pass exposure="),
        ("y ~ a + offset(log(time))", {}, "pass exposure="),
    ],
)
def test_an_exposure_that_cannot_be_used_is_refused(counts, formula, options, message):
    with pytest.raises(stm.MediationError, match=message):
        stm.Mediation(formula, "m", counts, **options)


# Outcomes of several labels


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


# The threefold and four-way splits


def test_the_threefold_split_is_that_of_statsmodels():
    data = toy()
    exog = data[["a", "m", "c"]].to_numpy()
    theirs = OaxacaBlinder(data.y.to_numpy(), exog, 0, hasconst=False).three_fold().params
    slope = smf.ols("y ~ m + c", data[data.a == 0]).fit().params.m
    params = point(data, "y ~ a", "m; c", **LINEAR).threefold().params

    same(params[["endowments", "coefficients", "interaction", "total"]], theirs)
    same(params["endowments[m]"], slope * np.diff(data.groupby("a").m.mean()))


def test_the_four_way_split_is_vanderweeles_closed_form():
    data, fixed = scales.Units(500, 0).frame("four_way"), 0.7
    theta, beta = (smf.ols(line, data).fit().params for line in ("y ~ a * m", "m ~ a"))
    expected = {
        "controlled_direct": theta.a + theta["a:m"] * fixed,
        "reference_interaction": theta["a:m"] * (beta.Intercept - fixed),
        "mediated_interaction": theta["a:m"] * beta.a,
        "pure_indirect": theta.m * beta.a,
    }
    params = point(data, "y ~ a", "m", **LINEAR).four_way({"m": fixed}).params
    assert list(params.index) == [*expected, "total"]
    same(params, [*expected.values(), sum(expected.values())])


def test_mediators_that_are_not_named_follow_the_treatment(risks):
    parts = risks.four_way({"m": 0}, n_boot=0).params
    same(parts["controlled_direct"], risks.intervene({"m": 0}, n_boot=0).params["gap"])
    along = risks.paths("m", "m -> g", n_boot=0).params["together"]
    same(parts[["pure_indirect", "total"]], [along, risks.params["total"]])


@pytest.mark.parametrize("at", [{}, 0, {"m": stm.policy.Held()}, {"nothing": 1}], ids=str)
def test_the_four_way_split_needs_values_of_mediators(risks, at):
    with pytest.raises(stm.MediationError, match=r"^at "):
        risks.four_way(at)


def test_an_exposure_that_is_a_trait_of_the_levels_is_no_cause_for_a_warning(counts):
    """Warnings are errors here. The direct ratio is statsmodels' coefficient."""
    data = counts.assign(time=1 + counts.firm)
    glm = smf.glm("y ~ a + m + C(firm)", data, family=sm.families.Poisson()).fit()
    result = point(data, "y ~ a | 1 | firm", "m", slopes="shared", **RATES)
    same(np.log(result.ratios().params["direct"]), glm.params.a, 1e-6)
