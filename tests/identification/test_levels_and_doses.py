"""Several treated levels, and doses. Expected values are known truth, identities, or OLS."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import stmediation as stm
from benchmarks import doses
from tests.helpers import MAIN, ignoring, point, prose, same, toy, warns

LINEAR = {"outcome": "ols", "transport": "shift"}
DOSE, DAG = "y ~ continuous(d, shift=0.3) | c", "k ~ m; g ~ m"


@pytest.fixture(scope="module")
def data():
    data, rng = toy(900), np.random.default_rng(1)
    arm = np.where(data.a == 0, "none", rng.choice(["low", "high"], 900, p=[0.55, 0.45]))
    dose = data.a + 0.3 * data.c + rng.normal(size=900)
    return data.assign(arm=arm, d=dose, y=data.y + (arm == "high"), firm=np.arange(900) % 60)


@pytest.fixture(scope="module")
def arms(data):
    model = stm.Mediation("y ~ arm | c", DAG, data, control="none", treated=["low", "high"])
    return model.fit(n_boot=99, rng=0)


@pytest.fixture(scope="module")
def dose(data):
    return stm.Mediation(DOSE, DAG, data).fit(n_boot=99, rng=0)


@pytest.mark.parametrize("treated", ["low", "high"])
def test_each_level_has_the_effects_of_its_own_two_level_fit(data, treated):
    together = point(data, "y ~ arm | c", "k ~ m", control="none", **LINEAR)
    alone = point(data, "y ~ arm | c", "k ~ m", control="none", treated=treated, **LINEAR)
    same(together.params[f"{treated}: " + alone.params.index], alone.params)
    same(together.contrast(treated).params, alone.params)
    same(together.paths().params.filter(like=f"{treated}: "), alone.paths().params)
    held = {"treated": {"m": stm.policy.Held()}}
    same(together.intervene(**held).params[f"{treated}: gap"], alone.intervene(**held).params.gap)
    same(together.counterfactuals.loc[treated], alone.counterfactuals)
    same(together.unit_effects.loc[treated], alone.unit_effects)
    each = (
        r.compare("oaxaca", "doubly_robust").params for r in (together.contrast(treated), alone)
    )
    same(*each, 1e-7)


def test_contrasts_add_up_on_one_population_and_one_set_of_resamples(arms):
    step = arms.contrast("high", "low")
    same(step.draws.total, arms.draws["high: total"] - arms.draws["low: total"])
    same(arms.contrast("high").bse, arms.bse.filter(like="high: "))
    assert step.counterfactuals.index.equals(arms.counterfactuals.loc["low"].index)
    assert "averaged over the units with arm = none" in prose(step)
    test = arms.t_test("high: total = low: total")
    same([test.effect[0], test.sd[0]], [step.params.total, step.bse.total])
    same(step.compare(again={}, n_boot=0).params.again, step.params)


def test_the_wald_test_is_the_quadratic_form_without_what_is_implied(arms):
    labels = ["low: direct", "high: direct"]
    point_, covariance = arms.params[labels], arms.cov_params().loc[labels, labels]
    test = arms.wald_test("low: direct = 0, high: direct = 0, low: direct = high: direct")
    same(test.statistic, point_ @ np.linalg.solve(covariance, point_))
    assert test.df_denom == 2
    same(arms.wald_test("low: indirect").pvalue, arms.t_test("low: indirect").pvalue)


@pytest.mark.parametrize(("transport", "tolerance"), [("gaussian", 1e-9), ("auto", 0.03)])
def test_going_from_0_to_1_to_2_is_going_from_0_to_2(transport, tolerance):
    data = doses.simulate(6000, 0, arms=True).assign(k=lambda d: d.m + d.x)
    options = {"dag": "k ~ m", "transport": transport, "outcome": "ols"}
    with ignoring(stm.OutcomeModelWarning, stm.OverlapWarning):
        both = point(data, control=0, **options).counterfactuals
        onward = point(data, control=1, treated=2, **options).transform(both.loc[1])
    assert (onward - both.loc[2]).abs().mean().max() < tolerance


@pytest.mark.parametrize("fixed", ["", " | firm"])
def test_linear_sem_has_the_textbooks_coefficients(data, fixed):
    more = " + c" + " + C(firm)" * bool(fixed)
    for treatment, term, options, names in (
        ("continuous(d, shift=0.5)", "I(2 * d)", {}, {"": "I(2 * d)"}),
        ("arm", "arm", {"control": "high"}, {f"{k}: ": f"arm[T.{k}]" for k in ("low", "none")}),
    ):
        m, y = (smf.ols(f"{f} {term}{more}", data).fit() for f in ("m ~", "y ~ m +"))
        result = point(data, f"y ~ {treatment} | c{fixed}", "m", **options, **LINEAR)
        sem, sobel = result.compare("linear_sem").params.linear_sem, result.baron_kenny().sobel
        for prefix, name in names.items():
            a, b = m.params[name], y.params["m"]
            same(sem[[f"{prefix}indirect", f"{prefix}direct"]], [a * b, y.params[name]], 1e-8)
            error = np.hypot(a * y.bse["m"], b * m.bse[name])
            same(sobel.estimate[f"{prefix}indirect"], a * b, 1e-8)
            assert fixed or sobel.std_err[f"{prefix}indirect"] == pytest.approx(error)


def test_linear_models_of_a_dose_are_the_linear_sem(data):
    result = point(data, "y ~ continuous(d) | c", "k ~ m", control=0, treated=1.5, **LINEAR)
    same(result.params, result.compare().params.linear_sem, 1e-8)
    steps = list(result.baron_kenny().steps.values())
    same(steps[0].params["d"], smf.ols("y ~ d + c", data).fit().params["d"], 1e-8)


def test_written_terms_in_the_dose_fix_its_form(data):
    dag = "m ~ d + I(d**2); y ~ d * m"
    result = point(data, "y ~ continuous(d)", dag, control=0, treated=1, **LINEAR)
    m, y = (smf.ols(line, data).fit() for line in dag.split("; "))
    low, high = (data.m + m.predict(data.assign(d=k)) - m.fittedvalues for k in (0, 1))
    same(result.params.indirect, y.params["m"] * (high - low).mean(), 1e-8)
    same(result.params.direct, y.params["d"] + y.params["d:m"] * high.mean(), 1e-8)


@pytest.mark.parametrize("options", [{}, {"control": 0, "treated": 2}])
def test_a_confounded_dose_has_its_true_effects(options):
    data = doses.simulate(20_000, 0)
    result = point(data, f"y ~ continuous(a{'' if options else ', shift=0.5'}) | x", "m", **options)
    ends = options.values() or (data.a, data.a + 0.5)
    np.testing.assert_allclose(result.params[MAIN], doses.truth(data, *ends), atol=0.06)
    errors = result.counterfactuals.m - doses.mediator(list(ends)[1], data)
    assert errors.std() < 0.05  # a shift of the mean alone would miss by 0.1 and 0.25


@pytest.mark.parametrize("kind", ["arms", "dose"])
@pytest.mark.slow
def test_every_method_serves_both(kind, request, data):
    result, prefix = request.getfixturevalue(kind), "high: " * (kind == "arms")
    indirect, total = result.params[[f"{prefix}indirect", f"{prefix}total"]]
    groups = result.by("site")
    same(groups.params.loc[f"{prefix}total"] @ groups.nobs / groups.nobs.sum(), total, 0.01)
    assert groups.equality.pvalue.notna().all()
    same(result.intervene(n_boot=0).params[f"{prefix}gap"], total)
    same(result.paths(n_boot=0).params.filter(regex=f"^{prefix}").sum(), indirect)
    same(result.combine({"all": "*"}).params[f"{prefix}indirect[all]"], indirect)
    spread = result.distribution("mean", 0.25, 0.75, n_boot=0)
    assert spread.params["mean"][f"{prefix}total"] == pytest.approx(total, abs=0.1)
    others = result.compare("linear_sem", "doubly_robust", "quantreg", n_boot=0).params
    np.testing.assert_allclose(others.loc[f"{prefix}total"], total, atol=0.15)
    same(result.predict(data).mean(), result.unit_effects.mean(), 0.02)
    assert "Overlap" in prose(result.diagnostics())
    figures = [result.plot(k) for k in ("effects", "units", "transport", "dag", "overlap")]
    figures += [groups.plot(), spread.plot(), result.plot("transport", pair=("m", "k"))]
    assert all(figure.axes for figure in figures)
    plt.close("all")


def test_the_dose_response_figure_has_the_estimates_against_the_dose(data):
    result = point(data, "y ~ continuous(d) | c", control=0, treated=[-0.5, 0.5, 1])
    line = next(x for x in result.plot().axes[0].lines if x.get_label() == "direct")
    effects = result.params.filter(like=": direct").tolist()
    same(line.get_xydata().T, [[-0.5, 0, 0.5, 1], [effects[0], 0, *effects[1:]]])
    same(result.contrast(1, 0.5).params.total, np.diff(result.params[["0.5: total", "1: total"]]))
    plt.close("all")


def test_a_dose_that_the_covariates_rule_out_warns_and_trimming_mends_it(data):
    tight = data.assign(d=2 * data.c + data.d / 2)
    options = {"formula": "y ~ continuous(d) | c", "dag": "m", "control": 0, "treated": 1}
    with warns(stm.OverlapWarning, ["d"], match="trim=0.01"):
        point(tight, **options)
    assert 0.3 < point(tight, **options, trim=0.01).trimmed.mean() < 0.8


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ d", {}, r"continuous\(d\)"),
        ("y ~ continuous(d)", {"control": 0, "treated": [1, 99]}, "99 is outside the range"),
        ("y ~ continuous(d)", {"control": "0", "treated": 1}, "is not a number"),
        ("y ~ continuous(d)", {"treated": 1}, "both control= and treated="),
        ("y ~ continuous(d, shift=99)", {}, "outside the range"),
        ("y ~ continuous(d, shift=c)", {}, "Cannot read the shift"),
        ("y ~ continuous(arm)", {}, "needs numbers"),
        ("y ~ continuous(d)", {"population": "treated"}, "no treated group"),
        ("y ~ continuous(d)", {"transport": "ot"}, "couples two groups"),
        ("y ~ continuous(firm) | 1 | I(firm * 2)", {}, "both the treatment"),
        ("y ~ a | continuous(c)", {}, "marks the treatment"),
        ("y ~ arm", {}, "or only the control"),
        ("y ~ arm", {"control": "none", "treated": ["low", "none"]}, "different levels"),
        ("y ~ I(a + (c > 2.6))", {"control": 0}, "too small.*leave it out of treated="),
    ],
)
def test_bad_levels_and_doses_are_refused(data, formula, options, message):
    with pytest.raises(stm.MediationError, match=message):
        point(data, formula, **options)


def test_what_has_no_meaning_is_refused(dose, data):
    with pytest.raises(stm.MediationError, match="no meaning for a continuous"):
        dose.compare("oaxaca")
    everyone = point(data, "y ~ arm", control="none", population="all")
    assert isinstance(everyone.counterfactuals.index, pd.MultiIndex)
    with pytest.raises(stm.MediationError, match="population has others"):
        everyone.compare("doubly_robust")
