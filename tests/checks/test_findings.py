"""What a fit warns of, on problems whose faults are known, and that its remedies work."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest

import stmediation as stm
from benchmarks import bent, problems
from tests.helpers import point, prose, toy, warns


def warned(*arguments, **options):
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        result = point(*arguments, **options)
    return result, " ".join(str(warning.message) for warning in seen)


@pytest.fixture
def nested():
    """Two thirds of the control units are older than any treated one."""
    data = toy(1500)
    return data.assign(age=20 + np.random.default_rng(1).random(1500) * np.where(data.a, 10, 30))


def test_covariates_beyond_the_other_group_are_named_with_their_share(nested):
    result, text = warned(nested, "y ~ a | c + age", "m")
    found = re.search(
        r"(\d+)% of the control units have covariates.*typically age near (\d+)\.", text
    )
    assert int(found[1]) == pytest.approx(67, abs=5)
    assert int(found[2]) == pytest.approx(40, abs=2)
    assert result.diagnostics().overlap.covariates_scarce[0] > 0.6


def test_each_remedy_that_is_offered_works(nested):
    result, text = warned(nested, "y ~ a | c + age", "m")
    assert "population='treated'" in text
    point(nested, "y ~ a | c + age", "m", population="treated")
    trim = float(re.search(r"Another remedy .* trim=([\d.]+)", prose(result))[1])
    trimmed = point(nested, "y ~ a | c + age", "m", trim=trim).trimmed
    assert (trimmed == (nested.age[trimmed.index] > 30)).mean() > 0.93


def test_a_reference_is_offered_when_one_groups_mediators_hold_the_others(data):
    data["m"] *= np.where(data.a, 3, 0.5)
    assert "Use reference='treated', which avoids it" in warned(data, dag="m")[1]
    point(data, dag="m", reference="treated")


def test_a_small_group_alone_is_no_reason_to_trim():
    data = toy(6000)
    data = data[(data.a == 0) | (data.index < 200)]
    assert not point(data, "y ~ a | c", "m", trim=0.05).trimmed.any()


def test_mixtures_of_two_worlds_are_checked_too():
    rng = np.random.default_rng(0)
    a, e = rng.integers(2, size=2000), rng.normal(size=(3, 2000))
    data = pd.DataFrame({"a": a, "u": 0.7 * a + e[0], "y": e[0] + e[2]})
    data["v"] = data.u + 0.1 * e[1]
    assert "Poor overlap by mediator" in warned(data, dag="v ~ u")[1]
    point(data, dag="v ~ u", attribution="paths")


@pytest.mark.slow
def test_randomised_groups_with_right_models_rarely_draw_a_warning():
    texts = [warned(toy(400, seed), "y ~ a | c + site + w")[1] for seed in range(40)]
    assert sum(map(bool, texts)) <= 2


def test_a_line_through_a_curve_is_warned_of_with_the_right_value():
    result, text = warned(bent.spread(2000, 0).data, dag="m", outcome="ols")
    corrected = float(re.search(r"move indirect from \S+ to about (\S+),.*'auto'", text)[1])
    assert corrected == pytest.approx(-0.32, abs=0.09)  # three standard errors
    assert "What correcting each model would add" in prose(result.diagnostics())


def test_the_check_of_a_wrong_line_is_what_adding_the_square_would_do():
    data = bent.spread(2000, 1).data
    result = warned(data, dag="m", outcome="ols")[0]
    misfit = result.diagnostics().misfit
    right = point(data, dag="y ~ m + I(m**2)").params[misfit.index]
    np.testing.assert_allclose(misfit.estimate + misfit.outcome, right, atol=0.01)


def test_the_checks_standard_errors_are_near_the_bootstraps():
    case = problems.clustered(1500, 0)
    result = case.model(outcome="ols").fit(n_boot=300, cluster=case.cluster, rng=0)
    errors = result.diagnostics().misfit.std_err
    np.testing.assert_allclose(errors, result.bse[errors.index], rtol=0.15)  # 300 draws: 4% each


def test_an_omitted_edge_is_warned_of_only_where_it_moves_an_effect():
    curved, linear = bent.synergy(2000, 0).data, problems.clustered(2000, 0).data
    text = warned(curved, dag="x1; x2")[1]
    assert "'x2 ~ x1' in it would move indirect" in text
    assert f"about {point(curved, dag='x2 ~ x1').params['indirect']:.3g}," in text
    point(linear, dag="m1; m2", outcome="ols")
    assert "move indirect[m" in warned(linear, dag="m1; m2", outcome="ols", attribution="paths")[1]


def test_a_transport_that_misses_the_spread_is_warned_of():
    text = warned(bent.spread(2000, 0).data, dag="m", transport="shift")[1]
    assert re.search(
        "level's mediators: .* in the data, and .* in the model.*transport='auto'",
        text,
    )


@pytest.mark.parametrize("refused", [True, False])
def test_doubly_robust_says_when_its_weights_cannot_reach(refused):
    data = toy(1500)
    if refused:
        data["m"] = data.a * (1 + data.w)
    else:
        data["m"] = np.where((data.a == 0) & (data.c > 0.8), 9 + data.w, data.m)
    result = warned(data, dag="m", population="treated")[0]
    if refused:
        with pytest.raises(stm.MediationError, match=r"about (9[5-9]|100)% of the units"):
            result.compare("doubly_robust")
    else:
        with warns(stm.OverlapWarning, share=pytest.approx(0.21, abs=0.05)):
            result.compare("doubly_robust")
