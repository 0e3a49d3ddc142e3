"""The regressions in outcome_models and baron_kenny().steps, held to statsmodels."""

import pickle

import maketables
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from statsmodels.iolib.summary2 import summary_col

import stmediation as stm
from tests.helpers import same, toy

DATA = toy(480).assign(
    t=lambda d: 1 + d.index % 3,
    firm=lambda d: d.index // 6,
    state=lambda d: d.index % 8,
    town=lambda d: d.index % 48,
    arm=lambda d: d.a * (1 + d.index % 2),
    dose=lambda d: d.a / 2 + np.random.default_rng(1).normal(size=480),
    bent=lambda d: 5 + d.y + d.m**2,
)
DATA.index = 2 * DATA.index[::-1]  # so that a position is no label
FAMILIES = {
    "logit": sm.families.Binomial(),
    "probit": sm.families.Binomial(sm.families.links.Probit()),
    "poisson": sm.families.Poisson(),
}
OUTCOMES = {"ols": "y", "logit": "b", "probit": "b", "poisson": "k"}


def fitted(formula, cluster=None, dag="m", **options):
    model = stm.Mediation(formula, dag, DATA, transport="shift", **options)
    return model.fit(n_boot=0, cluster=cluster)


def both(family, design):
    """Our model of the control group, and statsmodels' of the same rows."""
    outcome, control = OUTCOMES[family], DATA[DATA.a == 0]
    weights = control.w / control.w.mean() if design == "weights" else None
    options = {"weights": "w"} if design == "weights" else {}
    exposure = {"exposure": control.t} if design == "exposure" else {}
    options |= dict.fromkeys(exposure, "t")
    cluster = "town" if design == "clusters" else None
    ours = fitted(f"{outcome} ~ a | c + g", cluster, outcome=family, **options).outcome_models[0]

    errors = {"cov_type": "HC1"} if design == "weights" else {}
    if cluster:
        errors = {"cov_type": "cluster", "cov_kwds": {"groups": control.town}}
    formula = f"{outcome} ~ m + c + g"
    if family != "ols":
        model = smf.glm(formula, control, family=FAMILIES[family], var_weights=weights, **exposure)
        return ours, model.fit(tol=1e-13, **errors)
    model = (
        smf.ols(formula, control) if weights is None else smf.wls(formula, control, weights=weights)
    )
    return ours, model.fit(**errors)


TEXTBOOK = [(family, each) for family in OUTCOMES for each in (None, "weights", "clusters")]
TEXTBOOK.append(("poisson", "exposure"))


@pytest.mark.filterwarnings("ignore::FutureWarning", "ignore:cov_type not fully supported")
@pytest.mark.parametrize(("family", "design"), TEXTBOOK)
def test_whatever_a_named_model_offers_is_what_statsmodels_gives(family, design):
    ours, theirs = both(family, design)
    order = ours.params.index

    def aligned(value):
        has_names = isinstance(value, pd.Series | pd.DataFrame) and order[0] in value.index
        return value.loc[order] if has_names else value

    unlabelled = "HC", "cov_HC", "normalized"  # whose rows are in each formula's own order
    assert set(order) == set(theirs.params.index)
    compared = 0
    for name in dir(ours):
        value, expected = getattr(ours, name), getattr(theirs, name, None)
        is_number = isinstance(expected, float | int | np.number | np.ndarray | pd.Series)
        if is_number and not name.startswith(("_", *unlabelled)):
            np.testing.assert_allclose(value, aligned(expected), 1e-5, 1e-6, err_msg=name)
            compared += 1
    assert compared > 20

    same(ours.conf_int(0.1), aligned(theirs.conf_int(0.1)), 1e-5)
    same(ours.cov_params(), theirs.cov_params().loc[order, order], 1e-5)
    for text in ("m = 0.5", "m = c, g[T.red] = -0.1"):
        same(ours.t_test(text).summary_frame(), theirs.t_test(text).summary_frame(), 1e-5)
        same(ours.f_test(text).pvalue, theirs.f_test(text).pvalue, 1e-5)
        same(ours.wald_test(text).pvalue, theirs.wald_test(text, scalar=True).pvalue, 1e-5)

    new = DATA.head(9)
    exposure = {"exposure": new.t} if design == "exposure" else {}
    expected = theirs.get_prediction(new, **exposure).summary_frame(0.1)
    same(ours.get_prediction(new).summary_frame(0.1), expected, 1e-5)
    if family != "ols":
        same(
            ours.predict(new, which="linear"), theirs.predict(new, which="linear", **exposure), 1e-5
        )


@pytest.mark.parametrize(("family", "design"), TEXTBOOK[3:])
def test_marginal_effects_are_offered_only_where_statsmodels_has_them_right(family, design):
    ours, theirs = both(family, design)
    if design in ("weights", "exposure"):
        assert not hasattr(ours, "get_margeff")
    else:
        found = ours.get_margeff().summary_frame()
        same(found, theirs.get_margeff().summary_frame().loc[found.index], 1e-5)


KINDS = {
    "curves": ("bent ~ a | c + g", {}),
    "default logit": ("b ~ a | c", {}),
    "weights": ("bent ~ a | c", {"weights": "w"}),
    "clusters": ("bent ~ a | c", {"cluster": "town"}),
    "few clusters": ("bent ~ a | c", {"cluster": "state"}),
    "fixed effects": ("bent ~ a | c | firm + state", {}),
    "named fixed effects": ("y ~ a | c | firm", {"outcome": "ols"}),
    "logit on thin levels": ("b ~ a | c | firm", {}),
    "probit on thin levels": ("b ~ a | c | firm", {"outcome": "probit"}),
    "exposure and levels": ("k ~ a | c | state", {"outcome": "poisson", "exposure": "t"}),
    "spline": ("bent ~ a | c", {"outcome": "spline"}),
    "shared": ("y ~ a | c", {"outcome": "ols", "slopes": "shared"}),
    "three levels": ("bent ~ arm | c", {"control": 0}),
    "dose": ("bent ~ continuous(dose) | c", {}),
    "written terms": ("bent ~ a | c", {"dag": "m; bent ~ m * c + I(m**2)"}),
}


@pytest.mark.filterwarnings("ignore:The bic value")  # statsmodels' own, before 0.15
@pytest.mark.parametrize("kind", KINDS)
def test_predictions_fitted_values_and_residuals_agree(kind):
    """statsmodels guarantees each of these identities."""
    formula, options = KINDS[kind]
    result = fitted(formula, **options)
    models = [*result.outcome_models.values()]
    if "exposure" not in options:
        models += result.baron_kenny().steps.values()
    for model in pickle.loads(pickle.dumps(models)):
        rows = DATA.loc[model.fittedvalues.index]
        shuffled = rows[rows.columns[::-1]]
        same(model.predict(), model.fittedvalues)
        same(model.predict(shuffled), model.fittedvalues, 1e-7)
        same(model.get_prediction(shuffled).predicted_mean, model.fittedvalues, 1e-7)
        same(model.fittedvalues + model.resid, rows[model.model.endog_names])
        link = model.family.link if hasattr(model, "family") else np.asarray
        same(model.predict(rows, which="linear"), link(model.fittedvalues), 1e-6)
        same(model.t_test(model.params.index[1]).pvalue, model.pvalues.iloc[1])
        same(model.t_test(np.eye(len(model.params))[-1]).conf_int(), model.conf_int()[-1:])
    assert all(getattr(models[0], name) is not None for name in dir(models[0]) if name[0] != "_")
    assert "m" in summary_col(models).tables[0].index
    assert "m" in maketables.ETable(models[:1]).df.index.get_level_values(-1)


def test_the_labels_of_an_outcome_have_models_of_their_events():
    models = fitted("g ~ a | c").outcome_models[0]
    assert set(models) == {"g == blue", "g == green", "g == red"}
    for label, model in models.items():
        rows = DATA.loc[model.fittedvalues.index]
        same(model.predict(rows) + model.resid, rows.g == label.removeprefix("g == "))


def test_a_step_with_fixed_effects_is_the_regression_on_their_dummies():
    *_, ours = fitted("y ~ a | c | state + t").baron_kenny().steps.values()
    theirs = smf.ols("y ~ C(a) + m + c + C(state) + C(t)", DATA).fit()
    new = DATA.head(20).assign(a=1, m=2.0)
    same(ours.predict(new), theirs.predict(new), 1e-7)
    same(ours.resid, theirs.resid, 1e-7)
    same(ours.conf_int().loc[["m", "c"]], theirs.conf_int().loc[["m", "c"]], 1e-7)


@pytest.mark.parametrize("family", FAMILIES)
def test_errors_under_a_link_allow_for_the_absorbed_levels(family):
    outcome = OUTCOMES[family]
    data = DATA.assign(m=DATA.m + DATA.state)  # so that the levels take most of its variance
    model = stm.Mediation(f"{outcome} ~ a | 1 | state", "m", data, outcome=family, slopes="shared")
    theirs = smf.glm(f"{outcome} ~ a + m + C(state)", data, family=FAMILIES[family]).fit()
    ours = model.fit(n_boot=0).outcome_models[0]
    assert ours.bse["m"] == pytest.approx(
        theirs.bse["m"], rel=0.01
    )  # our levels have a faint prior


def test_a_curves_error_is_in_its_predictions():
    """The truth is a parabola, so the errors should be about those of the regression on it."""
    ours = fitted("bent ~ a | c").outcome_models[0]
    theirs = smf.ols("bent ~ m + I(m**2) + c", DATA[DATA.a == 0]).fit()
    far = pd.DataFrame({"m": [-2.5, 2.5], "c": 0.0})
    ratios = ours.get_prediction(far).se_mean / theirs.get_prediction(far).se_mean
    assert ratios.min() > 0.95 and ratios.max() < 1.5


@pytest.mark.parametrize("formula", ["bent ~ a | c", "y ~ a | c | state"])
def test_what_would_leave_out_curves_or_levels_is_not_offered(formula):
    model = fitted(formula).outcome_models[0]
    assert not any(hasattr(model, name) for name in ("aic", "get_influence", "HC3_se"))
    with pytest.raises(stm.MediationError, match="data's own columns"):
        model.predict(model.model.exog)


def test_the_errors_of_means_are_refused_with_absorbed_levels():
    with pytest.raises(stm.MediationError, match="absorbed levels"):
        fitted("y ~ a | c | state").outcome_models[0].get_prediction().summary_frame()


def test_a_textbook_model_takes_its_regressors_and_a_single_row():
    model = fitted("y ~ a | g", outcome="ols").outcome_models[0]
    same(model.predict(model.model.exog), model.fittedvalues)
    same(model.get_prediction(model.model.exog).se_mean, model.get_prediction().se_mean)
    same(model.predict(DATA.iloc[3]), model.predict(DATA).iloc[3])
