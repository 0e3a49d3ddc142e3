"""Instruments: two-stage least squares where that applies, and the known truth elsewhere."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import stmediation as stm
from tests.helpers import MAIN, ignoring, point, prose, same, warns
from tests.identification.iv2sls import CASES, FIGURES, REPLICATES, study

pytestmark = [
    pytest.mark.filterwarnings("ignore::stmediation.OverlapWarning"),  # of a dose's shift
    pytest.mark.filterwarnings("ignore::stmediation.BootstrapWarning"),  # of so few draws
]

D = study()
STORED = json.loads(FIGURES.read_text())
TWO_STAGE = {"outcome": "ols", "transport": "shift", "slopes": "shared"}
PANELS = [name for name, case in CASES.items() if case.panel]


def two_stage(name, **sampling):
    case = CASES[name]
    treatment = "continuous(dose)" if case.treatment == "dose" else case.treatment
    formula = f"y ~ {treatment} | x + town" + (" | school" if case.panel else "")
    options = {"instruments": case.instruments, "weights": "w" if case.panel else None}
    model = stm.Mediation(formula, case.mediator, D, **options, **TWO_STAGE)
    return model.fit(**(sampling or {"n_boot": 0}))


# Two-stage least squares, from linearmodels' IV2SLS


@pytest.mark.parametrize("name", CASES)
def test_named_linear_models_are_two_stage_least_squares(name):
    same(two_stage(name).params[MAIN], [STORED[name][effect] for effect in MAIN], 1e-7)


@pytest.mark.parametrize("name", PANELS)
def test_each_replicate_is_two_stage_least_squares_under_its_weights(name):
    result = two_stage(name, replicates=stm.ReplicateWeights("replicate*", "bootstrap"))

    assert len(result.draws) == REPLICATES
    same(result.draws[["indirect", "direct"]], STORED[name]["replicates"], 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_the_bootstraps_errors_are_the_robust_ones(name):
    """A thousand replicates give an error to within 2.2%."""
    expected = pd.Series(STORED[name]["std_err"]).drop("slope", errors="ignore")

    result = two_stage(name, n_boot=1000, rng=0, n_jobs=1)

    np.testing.assert_allclose(result.bse[expected.index], expected, rtol=0.1)


@pytest.mark.parametrize("name", CASES)
def test_the_first_stages_f_is_the_robust_one(name):
    """linearmodels has no small-sample factor, which is under 1.5% here."""
    expected = pd.Series(STORED[name]["F"])

    found = two_stage(name).first_stage.F

    assert list(found.index) == list(expected.index)
    np.testing.assert_allclose(found, expected, rtol=0.015)


@pytest.mark.parametrize("name", [name for name in CASES if "slope" in STORED[name]["std_err"]])
def test_the_reported_regression_allows_for_the_first_stage(name):
    """The errors differ by the small-sample factor alone."""
    regression = next(iter(two_stage(name).outcome_models.values()))
    mediator = CASES[name].mediator

    same(regression.params[mediator], STORED[name]["slope"], 1e-7)
    assert regression.bse[mediator] == pytest.approx(STORED[name]["std_err"]["slope"], rel=0.01)
    same(regression.predict(D)[regression.fittedvalues.index], regression.fittedvalues, 1e-7)
    assert not hasattr(regression, "HC1_se")


@pytest.mark.parametrize("cluster", [None, "school"])
def test_a_single_instrument_has_statsmodels_coefficient_and_error(cluster):
    errors = {"cov_type": "cluster", "cov_kwds": {"groups": D.school}} if cluster else {}
    expected = smf.ols("high ~ random + x + z", D).fit(**(errors or {"cov_type": "HC1"}))
    data = D.assign(high=D.high.map({0: "a: low", 1: "b: high"}))
    model = stm.Mediation("y ~ random | x", "high", data, instruments={"high": "z"}, outcome="ols")

    found = model.fit(n_boot=0, cluster=cluster).first_stage.loc["high"]

    same([found.coef, found.std_err], [expected.params["z"], expected.bse["z"]])
    same(found.F, expected.tvalues["z"] ** 2)


def test_the_first_stages_f_follows_a_surveys_design():
    """Strata that are drawn at random leave the clusters' variance as it is, to within 10%."""
    data = D.assign(region=D.school % 3)
    model = stm.Mediation("y ~ random", "m", data, instruments={"m": "z"}, **TWO_STAGE)
    clustered, plain = (model.fit(n_boot=0, cluster=c).first_stage.F["m"] for c in ("school", None))

    surveyed = model.fit(n_boot=2, cluster="school", strata="region", rng=0).first_stage.F["m"]

    assert surveyed == pytest.approx(clustered, rel=0.1)
    assert surveyed < 0.8 * plain


# The refitted first stage


def confounded(rows, seed=0, *, curve=0.0):
    """The treatment a raises m by 0.5. The outcome has 0.3 a + 0.6 m + curve m^2, and u."""
    rng = np.random.default_rng(seed)
    x, z, u, e_m, e_k, e_y = rng.normal(size=(6, rows))
    a = rng.integers(2, size=rows)
    m = 0.5 * a + 0.6 * z + 0.3 * x + 0.7 * u + 0.5 * e_m
    y = 0.3 * a + 0.6 * m + curve * m**2 + 0.5 * x + u + 0.5 * e_y
    data = pd.DataFrame({"a": a, "x": x, "z": z, "m": m, "y": y, "later": m + u + e_k})
    data["event"] = 1 * (y + rng.logistic(size=rows) > 0)
    data["count"] = rng.poisson(np.exp(y / 4))
    data["grade"] = pd.qcut(y + rng.logistic(size=rows), 3, ["low", "middle", "high"])
    data["took"] = 1 * (z + u + rng.normal(size=rows) > 0)
    return data.assign(sex=rng.integers(2, size=rows), w=1.0, other=rng.exponential(size=rows))


SHIFT = {"transport": "shift", "instruments": {"m": "z"}}
REFITTED = {
    "separate slopes": ("y ~ a | x", "m", {"outcome": "ols", **SHIFT}),
    "a written curve": ("y ~ a | x", "m; y ~ m + I(m**2)", SHIFT),
    "a later mediator": ("y ~ a | x", "later ~ m", {"outcome": "ols", **SHIFT}),
    "a probit": ("event ~ a | x", "m", {"outcome": "probit", **SHIFT}),
    "a count": ("count ~ a | x", "m", {"outcome": "poisson", **SHIFT}),
    "ordered labels": ("grade ~ a | x", "m", {"outcome": "logit", **SHIFT}),
    "take-up": (
        "event ~ took | x",
        "m",
        {"outcome": "logit", "transport": "gaussian", "instruments": {"took": "z"}},
    ),
}


@pytest.mark.parametrize("name", REFITTED)
def test_a_replicate_is_the_whole_fit_under_its_weights(name):
    """A link's replicate stops at a hundredth of a standard error, which is under 0.001 here."""
    formula, dag, options = REFITTED[name]
    data = confounded(800).assign(other2=lambda frame: frame.other[::-1].to_numpy())
    with ignoring(stm.MediationWarning):
        model = stm.Mediation(formula, dag, data, weights="w", **options)
        result = model.fit(replicates=stm.ReplicateWeights(["other", "other2"], "bootstrap"))
        afresh = point(data, formula, dag, weights="other", **options).params

    effects = afresh.index[~afresh.index.str.contains("share")]
    is_linear = formula.startswith("y")
    same(result.draws.iloc[0][effects], afresh[effects], 1e-8 if is_linear else 1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("outcome", ["ols", "auto"])
def test_a_large_samples_shortcut_allows_for_the_first_stage(outcome):
    """The reference is the sandwich of two-stage least squares, which linearmodels confirms above.

    The confounder is most of the outcome's error, and a fixed first stage would miss that part.
    """
    data = confounded(60_000)
    data["y"] += 3 * smf.ols("m ~ a + x + z", data).fit().resid
    options = {"instruments": {"m": "z"}, "slopes": "shared"}
    linear = point(data, "y ~ a | x", "m", outcome="ols", transport="shift", **options)
    model = stm.Mediation("y ~ a | x", "m", data, outcome=outcome, transport="shift", **options)

    result = model.fit(n_boot=500, rng=0, n_jobs=1)

    assert result.bse["direct"] == pytest.approx(linear.outcome_models[0].bse["a"], rel=0.1)


def test_a_resample_that_loses_the_instrument_fails():
    """The instrument is on in a few rows, which the first replicate leaves out."""
    data = confounded(400).assign(z=lambda frame: frame.index < 40)
    data = data.assign(
        m=data.m + 2 * data.z, without=data.other * ~data.z, other2=data.other[::-1].to_numpy()
    )
    model = stm.Mediation("y ~ a", "m", data, instruments={"m": "z"})
    replicates = stm.ReplicateWeights(["without", "other", "other2"], "bootstrap", scale=0.5)

    with ignoring(stm.DesignWarning):  # these weights are no survey's
        result = model.fit(replicates=replicates)

    assert "the instruments of 'm' have no first stage (1)" in prose(result.summary())


# The default models, against the truth


@pytest.mark.slow
def test_the_default_keeps_its_curve_and_loses_the_confounding():
    """With m of mean zero under control, the indirect effect is 0.6 * 0.5 + 0.2 * 0.5^2 = 0.35.

    Its standard error is 0.013.
    """
    data = confounded(20_000, curve=0.2)

    result, naive = (point(data, "y ~ a | x", "m", instruments=z) for z in ({"m": "z"}, None))

    assert result.params["indirect"] == pytest.approx(0.35, abs=0.04)
    assert naive.params["indirect"] > 0.6
    assert "curve(m)" in prose(result.summary())


def test_the_control_function_stays_one_linear_term():
    """The outcome has the residual's square, and its product with the treatment, to be found."""
    data = confounded(3000)
    residual = smf.ols("m ~ a + x + z", data).fit().resid
    data["y"] += residual**2 + data.a * residual
    result = point(data, "y ~ a | x", "m", instruments={"m": "z"})

    rows = pd.DataFrame({"a": 0, "x": 0.0, "m": 0.0, "z": [-2.0, 0.0, 2.0]})
    control, treated = (np.diff(model.predict(rows)) for model in result.outcome_models.values())

    same([*control, *treated], control[0], 1e-8)


@pytest.mark.slow
def test_a_later_mediator_may_share_the_confounder():
    """The later mediator follows m one for one. That slope's standard error is 0.02."""
    data = confounded(20_000)
    result = point(data, "y ~ a | x", "later ~ m", instruments={"m": "z"})

    moved = result.intervene({"m": lambda frame: frame.m + 1}).counterfactuals["control"]

    assert (moved.later - data.later[moved.index]).mean() == pytest.approx(1, abs=0.06)


@pytest.mark.slow
def test_partial_take_up_gets_the_effects_of_taking_up():
    """Those who take up an offer would do better anyway. The total's standard error is 0.03."""
    rng = np.random.default_rng(0)
    offer, (u, e_a, e_m, e_y) = rng.integers(2, size=20_000), rng.normal(size=(4, 20_000))
    took = offer * (u + e_a > -0.5)
    m = 0.5 * took + e_m
    data = pd.DataFrame({"offer": offer, "took": took, "m": m, "y": 0.3 * took + m + u + e_y})

    result = point(data, "y ~ took", "m", instruments={"took": "offer"})

    np.testing.assert_allclose(result.params[MAIN], [0.5, 0.3, 0.8], atol=0.09)
    assert point(data, "y ~ took", "m").params["direct"] > 0.8


@pytest.mark.slow
def test_a_binary_outcome_gets_the_average_structural_effects():
    """The truth moves m in the simulation itself. The standard errors are under 0.007."""
    data = confounded(20_000)
    control = data[data.a == 0]

    def probability(change):
        return (1 / (1 + np.exp(-control.y - change))).mean()

    result = point(data, "event ~ a | x", "m", instruments={"m": "z"})

    truth = [probability(0.3) - probability(0), probability(0.6) - probability(0.3)]
    np.testing.assert_allclose(result.params[["indirect", "direct"]], truth, atol=0.02)


def test_a_covariates_labels_do_not_act_as_instruments():
    """The regions move m far more than z does. Their own effects on y undo what m gives it.

    So a fit that shrank those effects would be near zero. Two-stage least squares does not.
    """
    data, rng = confounded(1000), np.random.default_rng(1)
    region = rng.integers(30, size=len(data))
    shift = 3 * rng.normal(size=30)[region]
    data = data.assign(region=[f"region {k}" for k in region], m=data.m + shift)

    with ignoring(stm.MediationWarning):
        default, linear = (
            point(data, "y ~ a | x + region", "m", instruments={"m": "z"}, **options)
            for options in ({"slopes": "shared"}, TWO_STAGE)
        )

    slopes = [each.outcome_models[0].params["m"] for each in (default, linear)]
    assert slopes[0] == pytest.approx(slopes[1], abs=0.03)  # half of its standard error


def with_own_slopes(rows):
    """The instrument moves m twice as far under the treatment. The indirect effect is still 0.3."""
    data = confounded(rows)
    more = 0.6 * data.a * data.z
    return data.assign(m=data.m + more, y=data.y + 0.6 * more)


@pytest.mark.slow
def test_an_instrument_whose_slope_differs_by_treatment_is_right_or_refused():
    data = with_own_slopes(40_000)
    with pytest.raises(stm.MediationError, match=r"'z \* a'"):
        point(data, "y ~ a | x", "m", instruments={"m": "z"})

    result = point(data, "y ~ a | x", "m", instruments={"m": "z * a"})

    np.testing.assert_allclose(result.params[MAIN], [0.3, 0.3, 0.6], atol=0.04)  # 3 errors


# The result's methods


@pytest.fixture(scope="module")
def default():
    model = stm.Mediation("y ~ a | x", "m", confounded(600), instruments={"m": "z"})
    return model.fit(n_boot=40, rng=0, n_jobs=1)


def test_compare_has_two_stage_least_squares_and_the_model_without_instruments(default):
    data = confounded(600)

    comparison = default.compare(n_boot=5)

    assert list(comparison.params) == ["transport", "2sls", "no_instruments"]
    linear = point(data, "y ~ a | x", "m", instruments={"m": "z"}, **TWO_STAGE)
    same(comparison.params["2sls"], linear.params)
    same(comparison.params["no_instruments"], point(data, "y ~ a | x", "m").params)
    paired = comparison.draws["2sls", "indirect"] - comparison.draws["transport", "indirect"]
    same(comparison.differences.std_err["2sls", "indirect"], paired.std())
    assert list(default.compare("2sls", n_boot=0).params) == ["transport", "2sls"]


def test_two_stage_least_squares_leaves_out_the_terms_that_were_written():
    data, instruments = confounded(600), {"m": "z"}
    written = point(data, "y ~ a | x", "m; y ~ m + I(m**2)", instruments=instruments)

    linear = point(data, "y ~ a | x", "m", instruments=instruments, **TWO_STAGE)

    same(written.compare().params["2sls"], linear.params)


@pytest.mark.parametrize("instruments", [{"m": "z"}, {"took": "z"}, {"took": "z", "m": "z"}])
def test_each_subgroup_has_its_own_two_stage_least_squares(instruments):
    """With no covariate to share, it is the fit to the subgroup's rows, in each replicate too."""
    data = confounded(2000)
    data["m"] += data.sex * data.z
    data["other2"] = data.other[::-1].to_numpy()
    replicates = stm.ReplicateWeights(["other", "other2"], "bootstrap")

    def fitted(rows):
        model = stm.Mediation("y ~ took", "m", rows, instruments=instruments, **TWO_STAGE)
        return model.fit(replicates=replicates)

    with ignoring(stm.MediationWarning):
        by_sex = fitted(data).by("sex")
        for sex, rows in data.groupby("sex"):
            alone = fitted(rows)
            same(by_sex.params[sex][MAIN], alone.params[MAIN], 1e-7)
            same(by_sex.draws[sex][MAIN], alone.draws[MAIN], 1e-7)


def test_a_policy_has_the_instrumented_slope():
    result = two_stage("mediator")

    policy = result.intervene({"m": lambda frame: frame.m + 1})

    same(policy.params["change[control]"], STORED["mediator"]["slope"], 1e-7)


def test_the_paths_are_products_of_instrumented_slopes():
    data = confounded(600)
    data["v"] = smf.ols("m ~ a + x + z", data).fit().resid
    first, later, outcome = (
        smf.ols(f"{line} + a + x", data).fit().params
        for line in ("m ~ z", "later ~ m + v", "y ~ m + later + v")
    )

    paths = point(data, "y ~ a | x", "later ~ m", instruments={"m": "z"}, **TWO_STAGE).paths()

    through_both = first["a"] * later["m"] * outcome["later"]
    expected = [first["a"] * outcome["m"], through_both, later["a"] * outcome["later"], 0]
    same(sorted(paths.params), sorted(expected))  # the zero is for all other paths


@pytest.mark.slow
def test_a_units_errors_allow_for_the_first_stage():
    """In a linear model every unit has the average effect, in every replicate."""
    result = two_stage("both", n_boot=200, rng=0, n_jobs=1)

    units = result.units()

    np.testing.assert_allclose(units.bse["direct"], result.bse["direct"], rtol=1e-6)


def test_a_new_row_has_its_own_residual():
    """Two rows that differ only in the instrument are at different places on the logit."""
    data = confounded(3000).assign(m=lambda frame: frame.m.round(), z=lambda frame: frame.z > 0)
    with ignoring(stm.MediationWarning):
        result = point(data, "event ~ took", "m", instruments={"took": "z"})
    cells = [data.took, data.m, data.z]

    predicted = result.predict(data)

    expected = result.unit_effects.groupby(cells).transform("mean")
    same(predicted.loc[expected.index], expected)


def test_the_summary_has_the_first_stage_and_the_assumptions(default):
    text = prose(default.summary())

    assert f"m z 1 {default.first_stage.F['m']:.1f}" in text
    assert "z acts only through m (the exclusion restriction)" in text
    assert default.default_model_infos["Instrumented"](default) == "m"


def test_a_weak_instrument_is_warned_of():
    data = confounded(600).assign(noisy=lambda frame: frame.z + 8 * frame.other)

    with warns(stm.SpecificationWarning, ["m", "noisy"], match="under 10"):
        result = point(data, "y ~ a | x", "m", instruments={"m": "noisy"})

    assert result.first_stage.F["m"] < 10
    assert "Weak instruments" in prose(result.summary())


def test_the_first_stage_outlasts_the_rows(default):
    result = pickle.loads(pickle.dumps(default))

    result.remove_data()

    stored = pickle.loads(pickle.dumps(result))
    pd.testing.assert_frame_equal(stored.first_stage, default.first_stage)
    assert str(stored.summary()) == str(default.summary())


def test_a_fit_without_instruments_has_no_first_stage():
    result = point(confounded(200), "y ~ a", "m", instruments={}, **TWO_STAGE)

    assert result.first_stage.empty and "F" in result.first_stage
    assert "nstrument" not in prose(result.summary())


def test_only_fits_with_the_same_instruments_are_pooled():
    def fitted(seed, instruments):
        data = confounded(300)
        data.loc[:9, "z"] = np.random.default_rng(seed).normal(size=10)
        model = stm.Mediation("y ~ a", "m", data, instruments=instruments, **TWO_STAGE)
        return model.fit(n_boot=10, rng=seed, n_jobs=1)

    fits = [fitted(0, {"m": "z+I(z**3)"}), fitted(1, {"m": ["z", "I(z**3)"]})]

    same(stm.pool(fits).params[MAIN], sum(each.params[MAIN] for each in fits) / 2)
    assert "instrumented by z" in prose(stm.pool(fits).summary())
    least = min(each.first_stage.F["m"] for each in fits)
    assert f"an F of {least:.1f} or more" in prose(stm.pool(fits).summary())
    with pytest.raises(stm.MediationError, match="instruments"):
        stm.pool([fits[0], fitted(1, None)])


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["a number", "a count"])
def test_a_spread_that_selection_narrows_is_not_taken_for_an_effect(kind):
    """The truth is the mean of the simulated units' own effects. Its error here is under 0.02."""
    rng, n = np.random.default_rng(0), 100_000
    u, e_a, e_m, e_y = rng.normal(size=(4, n))
    z = rng.integers(2, size=n)
    a = z * (u + 0.5 * e_a > 0)

    def mediator(a):
        m = 0.5 * a + u + 0.5 * e_m
        return m if kind == "a number" else np.floor(2 * m) / 2

    def outcome(m):
        return 0.4 * m + 0.4 * m**2

    data = pd.DataFrame({"a": a, "z": z, "m": mediator(a), "y": outcome(mediator(a)) + e_y})
    truth = (outcome(mediator(1)) - outcome(mediator(0)))[a == 0].mean()

    result = stm.Mediation("y ~ a", "m", data, instruments={"a": "z"}).fit(n_boot=0)

    assert result.params["indirect"] == pytest.approx(truth, abs=0.04)


# Reading the instruments


@pytest.mark.parametrize(
    ("written", "columns"),
    [
        ("C(band)", "middle + top"),
        ("label", "middle + top"),
        ("z + I(z**2) + z:x", "z + square + product"),
        ("I(x > 0) + z", "positive + z"),
        ("z + z.groupby(sex).shift()", "z + lag"),
    ],
)
def test_instruments_are_terms_of_a_formula(written, columns):
    data = confounded(600)
    band = np.digitize(data.z, [-0.5, 0.5])
    data = data.assign(band=band, label=np.array(["low", "mid", "top"])[band], square=data.z**2)
    data = data.assign(middle=band == 1, top=band == 2, product=data.z * data.x)
    data = data.assign(positive=data.x > 0, lag=data.z.groupby(data.sex).shift())

    found, expected = (
        point(data, "y ~ a | x", "m", instruments={"m": text}, **TWO_STAGE)
        for text in (written, columns)
    )

    same(found.params, expected.params)
    same(found.first_stage[["F", "df"]], expected.first_stage[["F", "df"]])


def test_a_row_that_lacks_an_instrument_is_dropped():
    data = confounded(600)
    holes = data.assign(z=data.z.mask(data.index < 10))

    found, expected = (
        point(rows, "y ~ a | x", "m", instruments={"m": "z"}) for rows in (holes, data[10:])
    )

    same(found.params, expected.params)
    assert found.nobs == 590


@pytest.mark.parametrize(
    ("dag", "instruments", "words"),
    [
        ("m", {"m": "x"}, "both an instrument and a covariate"),
        ("m", {"m": "doubled"}, "no first stage"),
        ("m", {"m": "orthogonal"}, "no first stage"),
        ("m", {"m": "w"}, "constant"),
        ("m; later", {"m": "later"}, "is a mediator"),
        ("m", {"m": "a"}, "is the treatment"),
        ("m", {"a": "z:a"}, "is the treatment"),
        ("m", {"m": "log(abs(y))"}, "is the outcome"),
        ("m", {"x": "z"}, "neither the treatment nor a mediator"),
        ("m", {"m": "nothing"}, "not a column"),
        ("m", {"m": "1"}, "Cannot read"),
        ("m", {"m": ""}, "must be a dict"),
        ("m", "z", "must be a dict"),
        ("m; later", {"m": "z", "later": "z"}, "not identified"),
        ("m", {"a": "z + other", "m": "z + other"}, "not identified"),
    ],
)
def test_an_instrument_that_identifies_nothing_is_refused(dag, instruments, words):
    data = confounded(200)
    data["doubled"] = 2 * data.x
    data["orthogonal"] = smf.ols("z ~ a + x + m", data).fit().resid

    with pytest.raises(stm.MediationError, match=words):
        stm.Mediation("y ~ a | x", dag, data, instruments=instruments)


@pytest.mark.parametrize(
    "formula",
    ["y ~ a | x | m ~ z", "y ~ a | x | sex | m ~ z", "y ~ a | (m ~ z)", "y ~ a + [m ~ z] + x"],
)
def test_another_packages_instruments_are_refused_with_the_argument(formula):
    with pytest.raises(stm.MediationError, match=r"instruments=\{'m': 'z'\}"):
        stm.Mediation(formula, "m", confounded(200))


def test_a_negation_among_the_covariates_is_no_instrument():
    data = confounded(200).assign(flag=lambda frame: frame.sex == 1)

    negated, plain = (
        point(data, f"y ~ a | (x + z):{flag}", "m", **TWO_STAGE) for flag in ("I(~flag)", "flag")
    )

    same(negated.params, plain.params)
