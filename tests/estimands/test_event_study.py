"""Periods on the calendar, dates of adoption, windows and the test of the placebos.

Expected values are those of the same panel with its periods numbered, or follow from counting.
"""

import numpy as np
import pandas as pd
import pytest

import stmediation as stm
from tests.helpers import prose, same

LINEAR = {"outcome": "ols", "transport": "shift"}
NEVER = 9999
MONTHS = pd.period_range("2018-09", periods=14, freq="M")
QUARTERS = pd.period_range("2018Q3", periods=14, freq="Q")
WORDS = [
    "one",
    "two",
    "three",
    "four",
    "five",
    "six",
    "seven",
    "eight",
    "nine",
    "ten",
    "eleven",
    "twelve",
    "more",
    "most",
]
SPELLINGS = {
    "2019m1": [f"{each.year}m{each.month}" for each in MONTHS],
    "2019q3": [f"{each.year}q{each.quarter}" for each in QUARTERS],
    "Q3 2019": [f"Q{each.quarter} {each.year}" for each in QUARTERS],
    "Jan 2019": MONTHS.strftime("%b %Y"),
    "31/01/2019": MONTHS.strftime("%d/%m/%Y"),
    "2019-01": MONTHS.strftime("%Y-%m"),
    "2010-11": [f"{year}-{year - 1999:02}" for year in range(2000, 2014)],
    "Q32019": [f"Q{each.quarter}{each.year}" for each in QUARTERS],
    "FY99": [f"FY{year % 100:02}" for year in range(1993, 2007)],
    "annual Periods": pd.period_range("2000", periods=14, freq="Y"),
    "wave10": [f"wave{k}" for k in range(1, 15)],
    "201912": 100 * MONTHS.year + MONTHS.month,
    "2019.4": QUARTERS.year + QUARTERS.quarter / 10,
    "twelfths": MONTHS.year + (MONTHS.month - 1) / 12,
    "biennial": 1990 + 2 * np.arange(14),
    "periods": MONTHS,
    "month ends": MONTHS.to_timestamp(how="end").normalize(),
    "dates": pd.Index(QUARTERS.to_timestamp().date),
    "weeks": pd.date_range("2019-03-04", periods=14, freq="7D", tz="Europe/Paris"),
    "Stata's days": (MONTHS.to_timestamp() - pd.Timestamp("1960-01-01")).days,
    "ordered": pd.Categorical(WORDS, WORDS, ordered=True),
    "sorted by pandas": pd.Categorical([f"wave{k}" for k in range(1, 15)], ordered=True),
}


def rollout(dates=(3, 6, 10, NEVER), periods=14, units=24, seed=0):
    """The effect grows by 0.3 a period. A date of NEVER is beyond every period."""
    rng = np.random.default_rng(seed)
    unit, t = np.divmod(np.arange(units * periods), periods)
    first = np.array(dates)[unit % len(dates)]
    m, noise = rng.normal(size=(2, len(t)))
    y = m + 0.3 * np.maximum(t - first + 1, 0) + noise
    return pd.DataFrame({"unit": unit, "t": t, "first": first, "post": t >= first, "m": m, "y": y})


def fit(data, indicator="post", period="t", n_boot=0, covariates="1", **options):
    formula = f"y ~ staggered({indicator}) | {covariates} | unit + {period}"
    return stm.Mediation(formula, "m", data, **LINEAR, **options).fit(n_boot=n_boot, rng=0)


@pytest.fixture(scope="module")
def data():
    """Period 6, in which a cohort adopts, is missing. So is period 8."""
    return rollout().query("t not in (6, 8)")


@pytest.fixture(scope="module")
def by_date(data):
    return fit(data, "t >= first").event_study()


def test_periods_count_from_the_date_of_adoption_across_gaps(data, by_date):
    adopters = data[data["first"] < NEVER]
    assert by_date.nobs.to_dict() == (adopters.t - adopters["first"]).value_counts().to_dict()


def test_without_a_date_a_unit_adopts_when_it_is_first_seen_treated(data):
    since = data.t - data.t.where(data.post).groupby(data.unit).transform("min")
    assert fit(data).event_study().nobs.to_dict() == since.value_counts().to_dict()


@pytest.mark.parametrize("name", SPELLINGS)
def test_any_spelling_of_the_periods_gives_the_same_study(data, by_date, name):
    labels = pd.Series(SPELLINGS[name])
    spelt = data.assign(
        when=labels.take(data.t).array, date=labels.reindex(data["first"]).array
    )  # never is a blank
    indicator = "when >= date"
    if name == "ordered":  # whose categories give the steps, but no date between two periods
        indicator, by_date = "post", fit(data).event_study()
    study = fit(spelt.sample(frac=1, random_state=0), indicator, "when").event_study()
    assert study.nobs.equals(by_date.nobs)
    same(study.params, by_date.params, 1e-6)


def test_periods_with_no_known_order_have_a_total_and_no_study(data):
    result = fit(data.assign(when=np.array(WORDS)[data.t]), period="when")
    same(result.params["total"], fit(data).params["total"], 1e-7)
    with pytest.raises(stm.MediationError, match="needs the order of 'when'"):
        result.event_study()


@pytest.mark.parametrize("units", [8, 24])
def test_named_units_in_the_periods_place_are_not_put_in_order_of_adoption(units):
    data = rollout(units=units)
    swapped = data.assign(
        unit=data.t + 2000, t=[f"{WORDS[k % 9]} {WORDS[k // 9]}" for k in data.unit]
    )
    with pytest.raises(stm.MediationError, match="Check that the unit is the first fixed effect"):
        fit(swapped)


@pytest.mark.parametrize("dtype", [float, "Int64"])
@pytest.mark.parametrize(
    "indicator", ["date <= t", "(date > 0) & (t >= date)", "t - date >= 0", "since >= 0"]
)
def test_a_blank_date_of_adoption_means_never(data, indicator, dtype):
    date = data["first"].where(data["first"] < NEVER).astype(dtype)
    result = fit(data.assign(date=date, since=data.t - date), indicator, missing="raise")
    same(result.params, fit(data).params, 1e-7)
    assert "is taken to mean that the unit never adopts" in prose(result.summary())


@pytest.mark.parametrize(
    "indicator", ["t.ge(date)", "(t - date).ge(0)", "t.between(date, 99)", "np.less_equal(date, t)"]
)
def test_a_blank_date_means_never_however_the_comparison_is_spelt(data, indicator):
    blank = data.assign(date=data["first"].where(data["first"] < NEVER))
    same(fit(blank, indicator).params, fit(data).params, 1e-7)


@pytest.mark.parametrize("indicator", ["dose > 0", "age >= 20", "(size > 0) & (t >= 5)"])
def test_other_blanks_in_the_indicator_are_missing_values(data, indicator):
    columns = {"dose": data.post * data.m.abs(), "age": 20 + data.t - data["first"].clip(0, 19)}
    columns["size"] = data.unit % 2
    blank = data.assign(**{name: x.where(data.unit > 0) for name, x in columns.items()})
    assert fit(blank, indicator).nobs == (data.unit > 0).sum()


def test_a_window_pools_the_periods_beyond_it_into_its_ends(data, by_date):
    study = fit(data, "t >= first").event_study(window=(-3, 4))
    ends = np.clip(by_date.nobs.index, -3, 4)
    assert study.nobs.to_dict() == by_date.nobs.groupby(ends).sum().to_dict()
    sums = (by_date.params.loc["total"] * by_date.nobs).groupby(ends).sum()
    same(study.params.loc["total"], sums / study.nobs)
    assert "-3 or earlier (placebo)" in str(study) and "4 or later" in str(study)
    ticks = [label.get_text() for label in study.plot().axes[0].get_xticklabels()]
    assert {"≤\N{MINUS SIGN}3", "0", "≥4"} <= set(ticks)


def test_periods_with_few_clusters_are_marked_in_the_table_and_the_plot():
    study = fit(
        rollout((2, 4, NEVER, NEVER, NEVER), 6, 30)
    ).event_study()  # six units in each cohort
    table = [line.split("  ")[0] for line in str(study).splitlines()]
    assert {"-4 (placebo, 6 clusters)", "-2 (placebo)", "1", "2 (6 clusters)"} <= set(table)
    ax = study.plot().axes[0]
    to_data = ax.transData.inverted()
    shaded = [to_data.transform(each.get_window_extent())[:, 0].mean() for each in ax.patches]
    same(shaded, [-4, -3, 2, 3], 1e-6)


@pytest.mark.filterwarnings("ignore::stmediation.DroppedRowsWarning")
@pytest.mark.parametrize(
    ("dates", "covariates", "free"),
    [
        ((4, 5, NEVER), "1", 4),  # of five placebos, which add up to zero
        ((4, 5, NEVER), "C(unit):t", 3),  # and have no trend
        ((3, 4, 5), "1", 3),  # nor have they if every unit adopts
    ],
)
def test_the_placebos_test_counts_only_free_constraints(dates, covariates, free):
    study = fit(rollout(dates, 6, 45), n_boot=40, covariates=covariates).event_study()
    assert study.pretrend.df_num == 2 * free  # an indirect and a direct effect in each


@pytest.mark.filterwarnings("ignore::stmediation.DroppedRowsWarning")
def test_rounding_errors_are_not_tested():
    assert np.isnan(fit(rollout((1, 2), 3, 100), n_boot=20).event_study().pretrend.pvalue)
    exact = rollout((3, 4, NEVER), 6, 45).assign(y=lambda d: d.unit / 7 + d.t / 3 + d.post)
    assert np.isnan(fit(exact, n_boot=20).event_study().pretrend.pvalue)


def test_more_placebos_than_clusters_still_have_a_test_that_finds_a_trend():
    data = rollout((20, 22, NEVER), 24, 36)
    trending = data.assign(y=data.y + 0.3 * data.t * (data["first"] < NEVER))
    test = fit(trending, n_boot=40).event_study().pretrend
    assert test.df_num <= test.df_denom and test.pvalue < 0.01
