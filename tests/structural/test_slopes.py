"""`slopes=`, against statsmodels' regressions and known truth."""

import numpy as np
import pytest
import statsmodels.formula.api as smf

import stmediation as stm
from tests.helpers import MAIN, point, same, toy

LINEAR = {"outcome": "ols", "transport": "shift"}


@pytest.mark.parametrize("formula", ["y ~ a | c", "y ~ a | c | site"])
def test_shared_linear_slopes_give_the_linear_sem(data, formula):
    result = point(data, formula, "k ~ m", slopes="shared", weights="w", **LINEAR)

    given = "c + site" if "site" in formula else "c"
    total = smf.wls(f"y ~ a + {given}", data, weights=data.w).fit().params["a"]
    direct = smf.wls(f"y ~ a + m + k + {given}", data, weights=data.w).fit().params["a"]
    same(result.params[MAIN], [total - direct, direct, total], 1e-7)


def test_shared_slopes_give_every_unit_one_direct_effect_under_auto(data):
    assert np.ptp(point(data, "y ~ a | c", slopes="shared").unit_effects.direct) < 1e-9
    assert np.ptp(point(data, "y ~ a | c").unit_effects.direct) > 1e-3


def test_only_a_separate_fit_ignores_the_other_groups_outcomes(data):
    changed = data.assign(y=data.y + data.a * data.m**2)

    def moved(slopes):
        first, second = (point(d, slopes=slopes).params["indirect"] for d in (data, changed))
        return abs(first - second)

    assert moved("separate") < 1e-9
    assert moved(None) > 1e-4


def test_named_models_are_separate_by_default(data):
    results = (point(data, dag="k ~ m", slopes=slopes, **LINEAR) for slopes in (None, "separate"))
    same(*(result.params for result in results))


def test_the_baselines_keep_their_own_slopes(data):
    results = (point(data, "y ~ a | c", slopes=slopes) for slopes in (None, "shared"))
    same(*(r.compare("oaxaca", "doubly_robust").params.iloc[:3, 1:] for r in results))


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ a", {"slopes": "pooled"}, "slopes"),
        ("y ~ a", {"slopes": "shared", "outcome": "forest"}, "no slopes"),
        ("y ~ a", {"slopes": "shared", "transport": "kernel"}, "no slopes"),
        ("y ~ a", {"slopes": "shared", "transport": "ot"}, "no slopes"),
        ("y ~ continuous(c)", {"slopes": "separate"}, "no groups"),
    ],
)
def test_what_has_no_meaning_is_refused(formula, options, message):
    with pytest.raises(stm.MediationError, match=message):
        stm.Mediation(formula, "k ~ m", toy(), **options)
