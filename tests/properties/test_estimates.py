"""What cannot matter to an estimate, and what must add up, for every method and design.

Each expected value is the same analysis of the same study, written another way. Unless a test says
otherwise the two agree by definition, so the tolerance is only the solvers'.
"""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import stmediation as stm
from tests.properties.cases import (
    DESIGNS,
    analysed,
    assert_same,
    cases,
    fit,
    original,
    study,
    tables,
    without_shares,
)

OF_MEDIATORS = ("counterfactuals", "transform")
# The tables that are not on the outcome's scale
NOT_OF_OUTCOME = (*OF_MEDIATORS, "trimmed", "label_probabilities", "first_stage")
OF_UNITS = (*NOT_OF_OUTCOME, "unit_effects", "predict")
# The designs in which named models leave nothing to choose, and no tie to share out.
SETTLED = [name for name in DESIGNS if name not in ("ties", "trimmed")]
OF_PAY = [name for name, design in DESIGNS.items() if design.formula.startswith("pay")]
NOISE = 0.05  # under half a standard error of the indirect effect


def without(found, names):
    return {name: table for name, table in found.items() if name not in names}


def repeated_by_weight(design):
    data = study(design).assign(person=lambda frame: frame.index)
    return data.loc[data.index.repeat(data.weight)]


def test_every_public_member_of_a_result_has_its_properties_checked():
    """A new method belongs in `cases.tables` or `cases.estimates`, or else in a list here."""
    of_errors = {"bse", "tvalues", "pvalues", "conf_int", "summary_frame", "draws", "cov_params"}
    of_errors |= {"t_test", "wald_test"}  # all in test_errors.py
    reports = {
        "remove_data",
        "summary",
        "plot",
        "default_model_infos",
        "outcome_models",
        "to_list",
        "model",
        "seed",
    }
    # tests/estimands/test_units.py ties these to unit_effects and by.
    reports |= {"units", "project"}
    reports |= {"ratios", "event_study"}  # test_scales.py and test_staggered.py tie them to params
    checked = {*original("weights", "auto"), *original("ties", "named")}
    checked |= {*original("instrumented mediator", "named")}

    public = {name for name in dir(stm.MediationResult) if not name.startswith("_")}

    assert public <= checked | of_errors | reports


@cases()
def test_the_order_of_rows_does_not_matter(design, model):
    shuffled = study(design).sample(frac=1, random_state=1)
    expected = original(design, model)
    if DESIGNS[design].tied:  # which of two identical rows gets which value is arbitrary
        expected = without(expected, ["unit_effects", "counterfactuals"])

    assert_same(tables(design, model, shuffled), expected)


@cases(SETTLED, models=["named"])
def test_a_weight_is_so_many_copies_of_a_row(design, model):
    """The Gaussian map corrects a spread by the rows in a fixed effect's level, not their weight.

    So that design has a shift in its place. Each copy has new ranks of its own in interventional(),
    which agrees to within its quadrature's error: a tenth of a standard error of 0.05 or more.
    """
    changes = {"transport": "shift"} if design == "fixed effects" else {}

    copied = tables(design, model, repeated_by_weight(design), weights=None, **changes)

    weighted = dict(original(design, model, weights="weight", **changes))
    drawn = {name: weighted.pop(name) for name in ["interventional"] if name in weighted}
    assert_same(copied, weighted)
    assert_same(copied, drawn, tolerance=0.005)


@cases(models=["auto"])
def test_clustered_copies_say_no_more_than_a_weight(design, model):
    """Ties may fall otherwise among copies, so the averages agree only nearly.

    A quantile would move by a whole step with them, and other rows make other folds. The copies'
    design effects are estimated, so the curves are shrunk a little otherwise. That shows in their
    height at one point, as in a unit's prediction or the split at a fixed number of hours.
    """
    cluster = DESIGNS[design].cluster or "person"
    copied = tables(design, model, repeated_by_weight(design), weights=None, cluster=cluster)
    weighted = original(design, model, weights="weight")

    def averages(found):
        four_way = found["four_way"]
        at_one_point = four_way.index.str.contains("controlled_direct|reference_interaction")
        rest = without(found, (*OF_UNITS, "distribution", "doubly_robust", "by"))
        return {**rest, "four_way": four_way[~at_one_point]}

    assert_same(averages(copied), averages(weighted), NOISE)
    # Each town's effects rest on its own half of the rows, so their errors are root two as large.
    assert_same(copied, {"by": weighted["by"]}, np.sqrt(2) * NOISE)


@cases()
def test_the_scale_of_the_weights_does_not_matter(design, model):
    data = study(design)
    data["weight"] = data.weight / 700

    found = tables(design, model, data, weights="weight")

    assert_same(found, original(design, model, weights="weight"))


@cases()
def test_a_row_with_no_weight_does_not_matter(design, model):
    data = study(design)
    data = data.reindex([*data.index, *data.index[:20]]).reset_index(drop=True)
    added = data.index[-20:]
    data.loc[added, "weight"] = 0
    data.loc[added, ["age", "hours", "pay"]] += 50

    found = tables(design, model, data, weights="weight")

    assert_same(found, original(design, model, weights="weight"))


@cases()
def test_the_units_and_origins_of_mediators_and_covariates_do_not_matter(design, model):
    data = study(design)
    origin = 0 if design == "derived" else 40  # a product with other origins is another variable
    data["hours"] = 60 * (data.hours + origin)
    data["age"] = data.age / 12 + 2000
    if not DESIGNS[design].tied:
        data["skill"] = (data.skill - origin) / 20

    found = tables(design, model, data)

    for name in OF_MEDIATORS:
        found[name] = found[name] / 60 - origin
    assert_same(found, without_hashed_ties(design, original(design, model)))


@cases()
def test_the_names_of_labels_and_the_other_columns_do_not_matter(design, model):
    """The new names sort in another order. The frame also gains a column of no use."""
    data = study(design).iloc[:, ::-1].assign(notes=None)
    data["town"] = data.town.map({"east": "up", "west": "down"})
    data["school"] = "school " + (5 * data.school % 17).astype(str)
    data["family"] = -data.family
    data["hired"] = data.hired == 1
    old_names = {"up": "east", "down": "west"}
    if DESIGNS[design].tied:
        data["skill"] = data.skill.map({"basic": "low", "fair": "middle", "good": "high"})
        old_names |= {"low": "basic", "middle": "fair", "high": "good"}

    found = tables(design, model, data)

    found = {name: table.rename(columns=old_names) for name, table in found.items()}
    assert_same(found, without_hashed_ties(design, original(design, model)))


@cases([name for name in DESIGNS if name != "dose"])
def test_the_names_of_the_treatments_levels_do_not_matter(design, model):
    """The control no longer sorts first."""
    data, treatment = study(design), DESIGNS[design].treatment
    data[treatment] = data[treatment].map({0: "none", 1: "basic", 2: "advanced"})

    result = fit(design, model, data, control="none")

    labels = result.params.index.str.replace("basic", "1").str.replace("advanced", "2")
    found = without_shares(result.params.set_axis(labels).to_frame())
    assert_same({"params": found}, {"params": original(design, model)["params"]})


@cases()
def test_the_users_data_are_not_changed(design, model):
    original(design, model)

    pd.testing.assert_frame_equal(analysed(design), study(design))


@pytest.mark.filterwarnings("ignore::stmediation.MediationWarning")
@cases(["weights", "fixed effects"], models=["named"])
def test_reports_change_neither_the_data_nor_the_result(design, model):
    data = study(design)
    result = fit(design, model, data)
    params, units = result.params, result.unit_effects

    assert "indirect" in result.summary().as_text()
    assert result.default_model_infos and result.outcome_models
    result.plot(ax=Figure().subplots())

    pd.testing.assert_frame_equal(data, study(design))
    pd.testing.assert_series_equal(result.params, params)
    pd.testing.assert_frame_equal(result.unit_effects, units)


def without_hashed_ties(design, found):
    """A new row's place in a tie is a hash of its values, so it changes with their units."""
    return without(found, ["predict", "transform"]) if DESIGNS[design].tied else found


@cases(OF_PAY)
def test_effects_take_the_outcomes_units_and_not_its_origin(design, model):
    data = study(design)
    data["pay"] = 250 * data.pay + 3000

    found = tables(design, model, data)

    is_mean = found["intervene"].index.str.contains(r"(?:control|treated)$")
    found["intervene"] = found["intervene"].sub(3000 * is_mean, axis=0)
    for name in without(found, NOT_OF_OUTCOME):
        found[name] = found[name] / 250
    assert_same(found, original(design, model))


@cases()
def test_swapping_the_groups_changes_only_the_signs(design, model):
    """The same units move both times, with the outcome model of the level 0."""
    forward = {"control": 0, "treated": 1}
    backward = {"control": 1, "treated": 0}
    if not DESIGNS[design].has_groups:
        backward["reference"] = "treated"
    elif "population" not in DESIGNS[design].options:
        backward["population"] = "treated"

    found = tables(design, model, study(design), **backward)

    unchanged = [*NOT_OF_OUTCOME, "diagnostics", "contrast"]  # the last names both its levels
    for name in without(found, unchanged):
        found[name] = -found[name].rename(columns={"lower": "upper", "upper": "lower"})
    # The worlds of a policy change their names, and its gaps their signs.
    gaps = ["gap", "change[gap]"]
    found["intervene"] = found["intervene"].loc[gaps]
    expected = dict(original(design, model, **(forward if design == "levels" else {})))
    expected["intervene"] = expected["intervene"].loc[gaps]
    expected = without(expected, ["threefold", "four_way"])  # they start from the control's model
    if not DESIGNS[design].has_groups:  # these go by the treated dose, which is now the other
        expected = without(expected, [*OF_MEDIATORS, "contrast"])
    assert_same(found, expected)


def of_each_level(table):
    """The table's rows for each treated level, with plain labels."""
    if "1: indirect" not in table.index and "1: interaction" not in table.index:
        return [table]
    parts = [table[table.index.str.startswith(prefix)] for prefix in ("1: ", "2: ")]
    return [part.set_axis(part.index.str[len("1: ") :]) for part in parts]


@cases()
def test_the_parts_add_up(design, model):
    found = original(design, model)
    decompositions = [found[name].T for name in ("unit_effects", "predict")]
    for name in ("params", "by", "combine", "contrast", "compare", "distribution"):
        if name in found:
            decompositions += of_each_level(found[name])

    for table in decompositions:
        mediators = table[table.index.str.startswith("indirect[")]
        indirect, direct, total = (table.loc[label] for label in ("indirect", "direct", "total"))
        np.testing.assert_allclose(mediators.sum(), indirect, atol=1e-9, equal_nan=False)
        np.testing.assert_allclose(indirect + direct, total, atol=1e-9, equal_nan=False)

    levels = zip(of_each_level(found["paths"]), of_each_level(found["params"]), strict=True)
    for paths, effects in levels:
        assert paths[0].sum() == pytest.approx(effects.loc["indirect", 0], abs=1e-9)


@cases()
def test_the_effects_are_the_weighted_means_of_the_units(design, model):
    found = original(design, model, weights="weight")
    units = found["unit_effects"]
    weights = study(design).weight * (1 - found["trimmed"].trimmed)
    by_level = [units.loc[1], units.loc[2]] if design == "levels" else [units]

    for own, effects in zip(by_level, of_each_level(found["params"]), strict=True):
        means = np.average(own[effects.index], axis=0, weights=weights[own.index])
        np.testing.assert_allclose(means, effects[0], atol=1e-9, equal_nan=False)
