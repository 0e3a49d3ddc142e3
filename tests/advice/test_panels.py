"""The advice on staggered adoption and fixed effects. Each case is a trouble and its remedies."""

import numpy as np
import pandas as pd
import pytest

import stmediation as stm
from tests.advice.following import follow, told

LINEAR = {"outcome": "ols", "transport": "shift"}


def _panel():
    """A quarter of 120 units adopt in each of the periods 1, 3 and 5, and their effects grow."""
    rng = np.random.default_rng(0)
    unit, t = np.divmod(np.arange(720), 6)
    first = np.array([1, 3, 5, 99])[unit % 4]
    m, x, noise = rng.normal(size=(3, 720))
    y = m + np.maximum(t - first + 1, 0) + noise / 3
    return pd.DataFrame(
        {"unit": unit, "t": t, "first": first, "post": 1 * (t >= first), "m": m, "x": x, "y": y}
    )


D = _panel()
WORDS = ["one", "two", "three", "four", "five", "six"]
DATED = D.assign(date=pd.to_datetime({"year": 2000 + D.t, "month": 1, "day": 1}))
NAMED = D.assign(t=np.array(WORDS)[D.t])
IN_ORDER = NAMED.assign(t=pd.Categorical(NAMED.t, WORDS, ordered=True))
UNEVEN = (D.t != 2) | (D.unit % 4 < 2) & (D.unit % 40 != 1) & (D.unit % 8 != 5)  # many treated then
ZEROS = D.assign(t=D.t + 2000, first=(D["first"] + 2000).where(D["first"] < 99, 0))
WAVES = D.assign(t="w" + (D.t + 7).astype(str), first="w" + (D["first"] + 7).astype(str))
REPEALED = D.assign(post=D.post.mask((D.unit == 0) & (D.t == 4), 0))
BEFORE_REPEAL = REPEALED.query("unit > 0 or t < 4")
STEADY = D.assign(y=D.m + D.post + D.x)
ARMS = D.assign(post=D.post * (1 + (D.unit % 8 > 3)))
TRAIT = D.assign(x=np.sin(D.unit), half=D.unit % 8 // 4, wave=D.t % 2)
NEW_LABELS = D.assign(m=np.where(D.post & (D.x > 0), "c", np.where(D.m > 0, "a", "b")), second=D.m)


def plain(data=D, bars="1 | unit + t", dag="m", treatment="post", fitting=None, **options):
    model = stm.Mediation(f"y ~ {treatment} | {bars}", dag, data, **(LINEAR | options))
    return model.fit(**({"n_boot": 0} | (fitting or {})))


def imputed(data=D, bars="1 | unit + t", dag="m", on="post", **options):
    return plain(data, bars, dag, f"staggered({on})", **options)


def left_out(**option):
    return lambda: imputed(**option), {"Leave it out": imputed}


CASES = {
    "a biased two-way fit": (
        plain,
        {
            "Write staggered(post), with 'unit + t' after": imputed,
            "pass slopes='shared'": lambda: plain(slopes="shared"),
        },
    ),
    "a two-way fit that may be biased": (
        lambda: plain(STEADY),
        {
            "Write staggered(post)": lambda: imputed(STEADY),
            "pass slopes='shared'": lambda: plain(STEADY, slopes="shared"),
        },
    ),
    "a two-way fit with a repeal": (
        lambda: plain(REPEALED),
        {
            "drop each unit's rows from its repeal on": lambda: imputed(BEFORE_REPEAL),
            "pass slopes='shared'": lambda: plain(REPEALED, slopes="shared"),
        },
    ),
    "a two-way fit of three levels": (
        lambda: plain(ARMS, control=0),
        {
            "after the second bar and treated=1": lambda: imputed(ARMS, control=0, treated=1),
            "pass slopes='shared'": lambda: plain(ARMS, control=0, slopes="shared"),
        },
    ),
    "a two-way fit by a learner": (
        lambda: plain(outcome=pytest.importorskip("sklearn.linear_model").Ridge()),
        {"slopes='shared' with outcome='auto'": lambda: plain(slopes="shared", outcome="auto")},
    ),
    "dates as the period": (
        lambda: plain(DATED, "date | unit", slopes="shared"),
        {"C(date)": lambda: imputed(DATED, "1 | unit + C(date)").event_study()},
    ),
    "dates as a covariate": (
        lambda: plain(DATED, "date | unit", slopes="shared"),
        {"C(date)": lambda: plain(DATED, "C(date) | unit", slopes="shared")},
    ),
    "a repeal": (
        lambda: imputed(REPEALED),
        {"drop each unit's rows from its repeal on": lambda: imputed(BEFORE_REPEAL)},
    ),
    "periods in a guessed order": (
        lambda: imputed(NAMED[UNEVEN]),
        {"ordered Categorical": lambda: imputed(IN_ORDER[UNEVEN])},
    ),
    "a study of periods with no order": (
        lambda: imputed(NAMED).event_study(),
        {
            "Make it numbers": lambda: imputed().event_study(),
            "dates": lambda: imputed(DATED, "1 | unit + date").event_study(),
            "ordered Categorical": lambda: imputed(IN_ORDER).event_study(),
        },
    ),
    "dates for an indicator": (
        lambda: imputed(ZEROS, on="first"),
        {
            "staggered((first > 0) & (t >= first))": lambda: imputed(
                ZEROS.replace({"first": {0: np.nan}}), on="(first > 0) & (t >= first)"
            ),
            "staggered(first > 0)": lambda: imputed(
                D.assign(first=D.post * D.x.abs()), on="first > 0"
            ),
        },
    ),
    "a date of zero": (
        lambda: imputed(ZEROS, on="t >= first"),
        {
            "(first > 0) & (t >= first)": lambda: imputed(ZEROS, on="(first > 0) & (t >= first)"),
            "drop them": lambda: imputed(ZEROS.query("first > 0"), on="t >= first"),
        },
    ),
    "text in a comparison": (
        lambda: imputed(WAVES, on="(first != 'w106') & (t >= first)"),
        {"Write the comparison alone": lambda: imputed(WAVES, on="t >= first")},
    ),
    "no row to impute": (
        lambda: imputed(D.query("first == 3")),
        {"units that adopt later or never": lambda: imputed(D.query("first > 1"))},
    ),
    "a term of treated rows": (
        lambda: imputed(D.assign(x=D.x * D.post), "x | unit + t"),
        {"leave out a term": imputed},
    ),
    "rows that are dropped": (
        lambda: imputed(D.query("t > 0 and first < 99")),
        {"add earlier periods or later adopters": imputed},
    ),
    "a mediator that only adoption changes": (
        lambda: imputed(D.assign(x=D.unit % 5 + D.post * D.x), dag="m; x"),
        {"Leave it out of the DAG": imputed},
    ),
    "a label that only adoption gives": (
        lambda: imputed(NEW_LABELS),
        {"merge its labels": lambda: imputed(NEW_LABELS.replace({"m": {"c": "a"}}))},
    ),
    "a mediator that is constant until adoption": (
        lambda: imputed(D.assign(x=D.post * D.x), dag="m; x"),
        {"leave it out": imputed},
    ),
    "an absorbed covariate": (
        lambda: imputed(TRAIT, "x | unit + t"),
        {
            "Leave it out": imputed,
            "its product with the period": lambda: imputed(TRAIT, "x:C(t) | unit + t"),
        },
    ),
    "an absorbed covariate of a plain fit": (
        lambda: plain(TRAIT, "x | unit"),
        {"leave it out": lambda: plain(TRAIT, "1 | unit")},
    ),
    "an absorbed mediator": (
        lambda: plain(TRAIT, "1 | unit", "m; x"),
        {"Take it out of the DAG": lambda: plain(TRAIT, "1 | unit")},
    ),
    "a treatment of whole units": (
        lambda: plain(TRAIT, "1 | unit", treatment="half"),
        {"as cluster=": lambda: plain(TRAIT, "1", treatment="half", fitting={"cluster": "unit"})},
    ),
    "labels that become a fixed effect": (
        lambda: plain(bars="C(unit)"),
        {
            "Drop those rows": lambda: plain(D.query("first < 99"), "C(unit)"),
            "write it after a second bar": lambda: plain(bars="1 | unit"),
        },
    ),
    "strata that cut the units": (
        lambda: plain(TRAIT, "1 | unit", fitting={"strata": "wave"}),
        {
            "Leave out strata=": lambda: plain(TRAIT, "1 | unit"),
            "one stratum": lambda: plain(TRAIT, "1 | unit", fitting={"strata": "half"}),
            "cluster='unit^wave'": lambda: plain(
                TRAIT, "1 | unit", fitting={"strata": "wave", "cluster": "unit^wave"}
            ),
        },
    ),
    "the within regression": (
        lambda: told(plain(bars="1 | unit")),
        {"see compare('linear_sem')": lambda: plain(bars="1 | unit").compare("linear_sem")},
    ),
    "a study of a plain fit": (
        lambda: plain(bars="1").event_study(),
        {"Write the formula as": lambda: imputed().event_study()},
    ),
    "a study of units that adopt in part": (
        lambda: imputed(D.assign(unit=D.unit // 4)).event_study(),
        {"the unit that adopts as a whole": lambda: imputed().event_study()},
    ),
    "a window without placebos": (
        lambda: imputed().event_study(window=(0, 3)),
        {"window=(-5, 10)": lambda: imputed().event_study(window=(-5, 10))},
    ),
    "periods with few clusters": (
        lambda: told(imputed(D.query("unit < 32")).event_study()),
        {"pass window=": lambda: told(imputed(D.query("unit < 32")).event_study(window=(-1, 0)))},
    ),
    "population=": left_out(population="all"),
    "reference=": left_out(reference="treated"),
    "slopes=": left_out(slopes="shared"),
    "trim=": left_out(trim=0.1),
    "a learner": (
        lambda: imputed(outcome="forest"),
        {"Use outcome='auto'": lambda: imputed(outcome="auto")},
    ),
    "a classical method": (
        lambda: imputed().compare("oaxaca"),
        {"call compare() with no argument": lambda: imputed().compare()},
    ),
    "a new row": (
        lambda: imputed(D.iloc[:-1]).transform(D.iloc[-1:]),
        {"Add it to the data": lambda: imputed().counterfactuals},
    ),
    "a projection": (
        lambda: imputed(TRAIT).project("half"),
        {"Use by()": lambda: imputed(TRAIT).by("half")},
    ),
    "a subgroup of noise": (
        lambda: imputed().by("m > 0"),
        {"a column that the treatment does not change": lambda: imputed().by("x > 0")},
    ),
    "a share of direct effects": (
        lambda: imputed().units().share(effect="direct"),
        {"Ask for an indirect effect": lambda: imputed().units().share(effect="indirect")},
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_each_remedy_works(case):
    follow(*CASES[case])
