"""A plain two-way fit beside the imputation estimate. Expected values are statsmodels', or true."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import stmediation as stm
from benchmarks.two_way import panel
from tests.helpers import same, warns

LINEAR = {"outcome": "ols", "transport": "shift"}
PLAIN = "y ~ post | 1 | unit + period"


def point(data, formula=PLAIN, cluster=None, **options):
    return stm.Mediation(formula, "m", data, **(LINEAR | options)).fit(n_boot=0, cluster=cluster)


def drawn(kind, units=200):
    return panel(units, kind, np.random.default_rng(0))


def test_the_refusal_gives_both_estimates_and_shared_slopes_give_the_textbook_one():
    data = drawn("growing")
    untreated = smf.ols("y ~ C(unit) + C(period)", data[~data.post]).fit()
    imputed = (data.y - untreated.predict(data))[data.post].mean()
    with pytest.raises(stm.MediationError, match=f"from the untreated rows gives {imputed:.3g}"):
        point(data)
    textbook = smf.ols("y ~ post + C(unit) + C(period)", data).fit().params["post[T.True]"]
    same(point(data, slopes="shared").params["total"], textbook, 1e-7)


@pytest.mark.filterwarnings("ignore::stmediation.OverlapWarning")
@pytest.mark.parametrize(
    ("bars", "advice"),
    [
        ("1 | period + unit", "unit + period"),
        ("C(unit) + C(period)", "unit + period"),
        ("C(period) | unit", "unit + period"),
        ("1 | unit + word", "unit + word"),
        ("1 | unit + half^period", "unit + period + half^period"),
    ],
)
def test_any_spelling_of_the_two_way_model_is_refused_and_told_its_unit(bars, advice):
    data = drawn("growing")
    words = np.array(
        ["one", "two", "three", "four", "five", "six", "seven", "eight", "nine", "ten"]
    )
    data = data.assign(word=words[data.period], half=data.unit // 100)
    with pytest.raises(stm.MediationError) as refusal:
        point(data, f"y ~ post | {bars}")
    assert f"Write staggered(post), with '{advice}' after" in str(refusal.value)


def test_a_bias_in_the_split_is_refused_though_the_total_has_none():
    data = drawn("growing").assign(y=drawn("").y)
    with pytest.raises(stm.MediationError, match="an effect on the mediator 'm'"):
        point(data)


def test_a_count_is_judged_on_the_log_scale():
    data = drawn("growing").assign(m=drawn("").m)
    data["y"] = np.random.default_rng(1).poisson(np.exp(data.y / 3))
    with pytest.raises(stm.MediationError, match="on the log of the mean of 'y'"):
        point(data, outcome="poisson")


@pytest.mark.filterwarnings("ignore::stmediation.SpecificationWarning")
@pytest.mark.parametrize("kind", ["", "product", "logit", "poisson", "switching", "scattered"])
def test_a_sound_fit_is_not_refused_however_precise(kind):
    outcome = kind if kind in ("logit", "poisson") else "ols"
    assert point(drawn(kind, 2000), outcome=outcome).params["total"] > 0


@pytest.mark.filterwarnings("ignore::stmediation.SpecificationWarning")
def test_shocks_that_the_named_clusters_share_are_not_taken_for_a_bias():
    for seed in range(5):  # judged by units of their own, over half would be refused
        data = panel(200, "states", np.random.default_rng(seed))
        data = pd.concat([data.assign(unit=data.unit + 200 * k) for k in range(10)])
        assert np.isfinite(point(data, cluster="state").params["total"])


def test_staggered_dates_are_warned_of_despite_a_repeal_and_one_date_is_not():
    data = drawn("")
    point(data.assign(post=(data.period > 4) & (data.unit % 2 == 0), m=data.y, y=data.m))
    data.loc[9, "post"] = False
    with warns(stm.SpecificationWarning, ["post", "unit", "period"], match=r"\b6 .*repeal"):
        point(data)


@pytest.mark.filterwarnings("ignore::stmediation.OverlapWarning")
def test_a_covariate_beside_labels_that_become_fixed_effects_keeps_its_own_effects():
    """The effect is 2 in one sex and 0 in the other, and few of the other are treated."""
    rng, n = np.random.default_rng(1), 6000
    firm, sex = rng.integers(30, size=n), rng.integers(2, size=n)
    a = 1 * (rng.random(n) < np.where(sex, 0.6, 0.1) * (firm > 2))
    m, noise = rng.normal(size=(2, n))
    data = pd.DataFrame(
        {"a": a, "m": m, "y": m + 2 * a * sex + noise / 2, "firm": firm, "sex": sex}
    )
    total = point(data, "y ~ a | C(firm) + C(sex)").params["total"]
    assert total == pytest.approx(2 * sex[a == 0].mean(), abs=0.15)  # three errors; shared, 1.5


@pytest.mark.filterwarnings("ignore::stmediation.SparseDataWarning")
def test_dummies_of_the_periods_make_a_two_way_model_too():
    data = drawn("growing")
    dummies = {f"d{period}": 1 * (data.period == period) for period in range(1, 10)}
    with pytest.raises(stm.MediationError, match=r"'unit \+ period' after.*'d1', 'd2'"):
        point(data.assign(**dummies), f"y ~ post | {' + '.join(dummies)} | unit")


def test_one_repeal_among_few_adopters_does_not_hide_their_dates():
    data = drawn("", units=10)
    data.loc[data.index[data.post & (data.period == 9)][0], "post"] = False
    with warns(stm.SpecificationWarning, ["post", "unit", "period"]):
        point(data)
