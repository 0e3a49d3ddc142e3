"""The advice that the checks of a fit give works, and a default that they condemn is refused."""

import re
from functools import partial

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import stmediation as stm
from benchmarks import bent
from stmediation.checks import misfit
from tests.advice.following import follow
from tests.helpers import ignoring, point, toy

LINEAR = {"outcome": "ols", "transport": "shift"}


def normal(n, count, seed=0):
    """A treatment of alternate rows, and some independent normal columns."""
    return np.arange(n) % 2, *np.random.default_rng(seed).normal(size=(count, n))


def advice(call):
    """The text of the one warning of poor overlap."""
    with pytest.warns(stm.OverlapWarning) as caught:
        call()
    return str(caught[0].message)


def two_regimes(n=3000):
    """m is near 3 or near -3, with odds that rise with x in one group and fall in the other."""
    a, x, noise, error, _ = normal(n, 4)
    rank = np.random.default_rng(1).random(n)
    m0, m1 = (np.where(rank < expit(sign * 2 * x), 3, -3) + 0.3 * noise for sign in (-1, 1))
    m = np.where(a, m1, m0)
    truth = ((m1 - m0) * x)[a == 0].mean()
    return pd.DataFrame({"a": a, "x": x, "m": m, "y": m * x + 0.5 * error}), truth


def test_a_default_transport_that_is_clearly_wrong_is_refused():
    data, truth = two_regimes()
    fit = partial(point, data, "y ~ a | x", "m")
    with pytest.raises(stm.MediationError, match="default transport") as refusal:
        fit()
    reported = float(re.search(r"from ([\d.]+) to", str(refusal.value))[1])
    assert reported < 0.92 * truth  # so the refusal was due

    with ignoring(stm.OverlapWarning):
        named = fit(transport={"m": "kernel"}).params["indirect"]
    assert abs(named - truth) < abs(reported - truth)
    follow(fit, {"transport={'m': 'kernel'}": partial(fit, transport={"m": "kernel"})})


def test_a_default_outcome_model_that_is_clearly_wrong_is_refused(monkeypatch):
    """The default seldom fails this check, so it is given a linear model's table."""
    data = bent.spread(2000, 0).data
    fit = partial(point, data, dag="m")
    with ignoring(stm.OutcomeModelWarning):
        table = fit(outcome="ols").diagnostics().misfit
    of_line = misfit.Misfit(**{name: table[name].to_numpy() for name in table})
    monkeypatch.setattr(misfit.MisfitFinder, "__call__", lambda *_: of_line)
    follow(
        fit,
        {
            "Write the outcome's terms": partial(fit, dag="m; y ~ bs(m, df=4)"),
            "name a model with outcome=": partial(fit, outcome="spline"),
        },
    )


def test_a_covariate_that_one_group_lacks_is_not_blamed_on_the_transport():
    """The laws and the outcome are linear, but for a jump in a year with no treated rows."""
    a, noise, error = normal(8000, 2)
    year = np.random.default_rng(1).integers(8, size=8000)
    a = a * (year != 5)
    m = 0.5 * a + noise
    data = pd.DataFrame({"a": a, "year": year, "m": m, "y": m + 2 * (year == 5) + error})
    with ignoring(stm.OverlapWarning):
        misfit = point(data, "y ~ a | year", "m").diagnostics().misfit
    assert abs(misfit.transport["direct"]) < misfit.std_err["direct"] / 2


def test_the_advice_on_a_named_outcome_model_works():
    fit = partial(point, bent.spread(2000, 0).data, dag="m")
    follow(partial(fit, outcome="ols"), {"outcome='auto'": fit})
    follow(partial(fit, dag="m; y ~ m"), {"more terms": partial(fit, dag="m; y ~ bs(m, df=6)")})


def test_the_advice_on_a_named_transport_works():
    a, x, noise, error = normal(4000, 3)

    def fit(m, dag="m", y=np.square, **options):
        data = pd.DataFrame({"a": a, "x": x, "m": m, "y": y(m) + error})
        return partial(point, data, "y ~ a | x", dag, **options)

    wider = noise * (1 + a / 2)
    follow(fit(wider, transport="shift"), {"transport='auto'": fit(wider)})
    steeper = fit(noise + a * x / 2, "m; y ~ m * x", y=lambda m: m * x)
    follow(partial(steeper, slopes="shared"), {"Leave out slopes='shared'": steeper})
    curved = partial(fit, 1 * (noise + a * (x**2 - 1) > 0), y=lambda m: m * x**2)
    follow(
        curved("m ~ I(x > 0)"),
        {"parents alone": curved("m"), "more terms": curved("m ~ I(x > 0) + I(x**2)")},
    )


def test_the_line_that_a_large_sample_is_given_works(monkeypatch):
    monkeypatch.setattr(misfit, "_MOST_REFITTED", 100)
    a, m, noise, error = normal(3000, 3)
    k = noise + (2 * a - 1) * m / 2 + m / 4
    fit = partial(point, pd.DataFrame({"a": a, "m": m, "k": k, "y": m * k + error}))
    follow(partial(fit, dag="m; k"), {"write 'k ~ m'": partial(fit, dag="k ~ m")})


def test_the_advice_on_the_labels_of_a_joint_transport_works():
    a = np.arange(2000) % 2
    data = toy(2000).assign(a=a, g=np.where(np.arange(2000) % 10 < 2 + 5 * a, "p", "q"))
    fit = partial(point, data, dag="g")
    follow(partial(fit, transport="ot"), {"which splits ties": fit})


def test_the_advice_on_the_law_of_the_outcome_works():
    a, m, error = normal(4000, 2)
    data = pd.DataFrame({"a": a, "m": m + a, "y": (m + a) ** 2 + error})

    def quantiles(**options):
        return lambda: point(data, dag="m", **options).distribution(0.05, 0.5, 0.95)

    follow(quantiles(outcome="ols"), {"with no line for the outcome": quantiles()})


def test_a_default_law_of_the_outcome_that_is_clearly_wrong_is_refused(monkeypatch):
    """The default seldom fails this check, so here it gives the treated half their spread."""
    from stmediation.structural.outcome import OutcomeNode

    quantile = OutcomeNode.quantile
    monkeypatch.setattr(
        OutcomeNode, "quantile", lambda node, level, *at: quantile(node, level, *at) / (1 + level)
    )
    fit = partial(point, toy(2000), dag="m")
    follow(
        lambda: fit().distribution("sd"),
        {
            "Ask for other statistics": lambda: fit().distribution("mean"),
            "Or name a model": lambda: fit(outcome="ols").distribution("sd"),
        },
    )


def test_the_options_that_are_advised_for_poor_overlap_work():
    a, noise, error = normal(1000, 2)
    m = noise * np.where(a, 3, 1)
    fit = partial(point, pd.DataFrame({"a": a, "m": m, "y": m + error}), dag="m")
    follow(fit, {"Use reference='treated'": partial(fit, reference="treated")})


@pytest.mark.parametrize("levels", [2, 3])
def test_the_trim_that_is_advised_leaves_out_the_share_that_it_says(levels):
    _, noise, error = normal(1800, 2)
    a = np.arange(1800) % levels
    m = noise + np.array([0, 2.5, 3])[a]
    data = pd.DataFrame({"a": a, "m": m, "y": m + error})
    fit = partial(point, data, dag="m", control=0, **LINEAR)
    found = re.search(r"trim=([\d.]+), which leaves out about (\d+)%", advice(fit))
    trimmed = partial(fit, trim=float(found[1]))
    follow(fit, {found[0]: trimmed})
    assert round(100 * trimmed().trimmed.mean()) == int(found[2])


def test_groups_that_are_far_apart_overlap_in_fewer_variables():
    a, m, k, error = normal(600, 3)
    data = pd.DataFrame({"a": a, "m": m + 12 * a, "k": k, "y": m + error})
    fit = partial(point, data, **LINEAR)
    follow(partial(fit, dag="m; k"), {"fewer or coarser": partial(fit, dag="k")})


def test_the_sum_of_the_mediators_rows_needs_no_overlap_of_their_mixtures():
    a, m, noise, error = normal(1500, 3)
    m = m + a
    data = pd.DataFrame({"a": a, "m": m, "k": m + 0.1 * noise, "y": m + error})
    with pytest.warns(stm.OverlapWarning, match="Report their sum"):
        result = point(data, dag="k ~ m", **LINEAR)
    summed = partial(result.combine, {"both": ["m", "k"]})
    follow(partial(point, data, dag="k ~ m", **LINEAR), {"Report their sum": summed})
    assert summed().params["indirect[both]"] == pytest.approx(result.params["indirect"])


def doses(spread):
    """A dose that varies far more between the units than within them."""
    _, noise, m, error = normal(1200, 3)
    unit = np.arange(1200) // 12
    dose = unit / 10 + spread * noise
    return pd.DataFrame({"unit": unit, "dose": dose, "m": m + dose, "y": m + error})


def test_a_shift_that_no_unit_could_have_gets_a_smaller_one_and_no_trim():
    def fit(dose, **options):
        return partial(point, doses(0.05), f"y ~ {dose} | 1 | unit", "m", **LINEAR, **options)

    text = advice(fit("continuous(dose)"))
    shift = re.search(r"shift=[\d.]+", text)[0]
    assert "trim" not in text
    follow(fit("continuous(dose)"), {shift: fit(f"continuous(dose, {shift})")})

    small = fit("continuous(dose, shift=0.01)")
    follow(fit("continuous(dose)", control=2, treated=8), {"a small shift": small})


def test_a_shift_that_some_units_could_have_gets_a_trim_too():
    fit = partial(point, doses(0.6), "y ~ continuous(dose) | 1 | unit", "m", **LINEAR)
    follow(fit, {"trim=0.01": partial(fit, trim=0.01)})


def test_a_milder_policy_stays_within_the_data():
    result = point(toy(), dag="m", **LINEAR)
    follow(lambda: result.intervene({"m": 9}), {"milder": lambda: result.intervene({"m": 0.5})})


def test_closer_doses_move_the_mediators_less():
    _, dose, noise, error = normal(1500, 3)
    data = pd.DataFrame({"dose": dose, "m": 4 * dose + noise, "y": dose + noise + error})
    fit = partial(point, data, "y ~ continuous(dose)", "m", **LINEAR)
    follow(partial(fit, control=-1, treated=1), {"closer": partial(fit, control=0, treated=0.1)})
