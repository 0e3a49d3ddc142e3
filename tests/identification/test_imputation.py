"""The total under staggered adoption, and the rows that can be imputed.

Expected values are statsmodels' fits to the untreated rows, or the ranks of dense matrices.
"""

import numpy as np
import pandas as pd
import patsy
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

import stmediation as stm
from benchmarks.staggered import FORMULA, panel
from tests.helpers import prose, same, warns

LINEAR = {"outcome": "ols", "transport": "shift"}
WITH_X = "y ~ staggered(post) | x | unit + period"


def point(data, formula=FORMULA, dag="m", **options):
    return stm.Mediation(formula, dag, data, **options).fit(n_boot=0)


@pytest.fixture(scope="module")
def data():
    data, rng = panel("curved", 120, 0), np.random.default_rng(1)
    first = data.period.where(data.post).groupby(data.unit).transform("min")
    return data.assign(
        first=first.fillna(99),
        x=rng.normal(size=len(data)),
        w=rng.uniform(0.5, 2, len(data)),
        b=1 * (data.m + rng.normal(size=len(data)) > 0.5),
        half=data.unit % 2,
        high=1 * (data.y + 3 * rng.logistic(size=len(data)) > 1),
        count=rng.poisson(np.exp(2 + 0.15 * data.y)),
        grade=pd.qcut(data.y + 3 * rng.logistic(size=len(data)), 3, labels=list("abc")),
    )


@pytest.mark.parametrize("dag", ["m", "b", "b ~ m", "m; y ~ m * x + I(m**2)"])
def test_the_default_total_is_the_imputation_estimators_whichever_mediators_are_named(data, dag):
    untreated = data[~data.post]
    fit = smf.wls("y ~ x + C(unit) + C(period)", untreated, weights=untreated.w).fit()
    rows = data.assign(total=data.y - fit.predict(data), since=data.period - data["first"])

    def means(rows, by):
        return (rows.total * rows.w).groupby(by).sum() / rows.w.groupby(by).sum()

    result, treated = point(data, WITH_X, dag, weights="w"), rows[data.post]
    same(result.params["total"], np.average(treated.total, weights=treated.w), 1e-7)
    same(result.params["indirect"] + result.params["direct"], result.params["total"])
    same(result.unit_effects.total, treated.total, 1e-7)
    same(result.unit_effects.direct, treated.total - result.unit_effects.indirect, 1e-7)
    same(result.by("half").params.loc["total"], means(treated, treated.half), 1e-7)
    adopters = rows[rows["first"] < 99]
    same(result.event_study().params.loc["total"], means(adopters, adopters.since), 1e-7)


def test_the_totals_draws_are_the_same_in_every_variant_and_pool(data):
    fits = [stm.Mediation(FORMULA, dag, data).fit(n_boot=20, rng=0) for dag in ("m", "b")]
    same(fits[0].draws.total, fits[1].draws.total, 1e-7)
    totals = fits[0].compare(n_boot=0).params.loc["total"]
    same(totals["linear"], totals["transport"], 1e-7)
    other = stm.Mediation(FORMULA, "m", data.assign(m=data.m + data.x)).fit(n_boot=20, rng=1)
    same(stm.pool([fits[0], other]).params["total"], totals["transport"], 1e-7)


@pytest.mark.parametrize("dag", ["m", "b"])
@pytest.mark.parametrize(
    ("y", "outcome", "terms", "family"),
    [
        ("count", "poisson", "C(unit)", sm.families.Poisson()),
        ("high", "auto", "C(first)", sm.families.Binomial()),  # cohorts stand in for small units
    ],
)
def test_an_outcome_with_a_link_is_imputed_on_it_with_no_mediator(
    data, dag, y, outcome, terms, family
):
    fit = smf.glm(f"{y} ~ {terms} + C(period)", data[~data.post], family=family).fit()
    observed, imputed = data[y][data.post].mean(), fit.predict(data[data.post]).mean()
    result = point(data, f"{y} ~ staggered(post) | 1 | unit + period", dag, outcome=outcome)
    same(result.params["total"], observed - imputed, 1e-3)  # the levels have a weak penalty
    ratios = result.ratios().params
    same(ratios["total"], observed / imputed, 1e-3)
    same(ratios["indirect"] * ratios["direct"], ratios["total"])


@pytest.mark.parametrize("ordered", [True, False])
def test_each_labels_total_is_the_same_whichever_mediator_is_named(data, ordered):
    data = data.assign(y=data.grade if ordered else data.grade.astype(str))
    totals = [point(data, dag=dag).params.filter(like="total") for dag in ("m", "b")]
    same(totals[0], totals[1], 1e-7)
    assert abs(totals[0].sum()) < 1e-9 < totals[0].abs().min()


@pytest.mark.parametrize("column", ["m > 1", "y > 1", "copy"])
def test_subgroups_by_what_holds_a_rows_noise_are_refused(data, column):
    with pytest.raises(stm.MediationError, match="picks rows for their noise"):
        point(data.assign(copy=data.m > 1), **LINEAR).by(column)


def troubled(data):
    """Each column has some treated rows that the untreated ones cannot impute."""
    early, late = data["first"] == 2, data["first"] == 4
    return data.assign(
        label=np.where(early & data.post, "new", np.where(data.x > 0, "p", "q")),
        number=np.where(late & data.post, data.x, 0),
        # Of the untreated rows it has only whole units, whose effects absorb it.
        operator=np.where((early & data.post) | (data["first"] == 99), 9, data.unit % 3),
    )[data.unit < 60]


@pytest.mark.filterwarnings("ignore::stmediation.SparseDataWarning")
@pytest.mark.parametrize(
    ("bars", "terms", "reason"),
    [
        ("label | unit + period", "label", "in 1 level of label with no untreated row"),
        ("number | unit + period", "number", "determine the effect of number"),
        ("1 | unit + period + operator", "C(operator)", "determine the effect of operator"),
        (
            "C(unit):period + C(unit):I(period**2) | unit + period",
            "C(unit):period + C(unit):I(period**2)",
            "determine the effect of their trend",
        ),
    ],
)
@pytest.mark.filterwarnings("ignore::stmediation.SpecificationWarning")
def test_rows_outside_the_untreated_rows_span_are_dropped_and_counted(data, bars, terms, reason):
    data = troubled(data)
    matrix = np.asarray(patsy.dmatrix(f"C(unit) + C(period) + {terms}", data))
    before, after = matrix[~data.post], matrix[data.post]
    inverse = np.linalg.pinv(before, rcond=1e-10)
    is_spanned = np.abs(after @ inverse @ before - after).max(axis=1) < 1e-6
    effects = data.y[data.post] - after @ inverse @ data.y[~data.post]

    with warns(stm.DroppedRowsWarning, ["post"], rows=(~is_spanned).sum(), match=reason):
        result = point(data, f"y ~ staggered(post) | {bars}", **LINEAR)
    assert f"Rows dropped: {(~is_spanned).sum()} " in prose(result.summary())
    assert result.unit_effects.index.equals(effects.index[is_spanned])
    same(result.params["total"], effects[is_spanned].mean(), 1e-6)


def test_units_that_only_a_long_chain_links_to_a_period_are_kept():
    """Each unit is seen untreated in two neighbouring periods, and some are treated in the last."""
    rng, count = np.random.default_rng(2), 400
    unit = np.arange(3 * count)
    rows = [(unit, unit % count, False), (unit, unit % count + 1, False)]
    rows.append((unit[:20], count, True))
    data = pd.concat([pd.DataFrame({"unit": u, "period": t, "post": on}) for u, t, on in rows])
    data = data.assign(m=rng.normal(size=len(data)), y=rng.normal(size=len(data)))
    assert point(data, **LINEAR).nobs == len(data)


def test_a_mediator_that_changes_only_with_adoption_is_refused(data):
    data = data.assign(rate=np.sin(data.unit) + 0.1 * data.period + data.post * data.w)
    with pytest.raises(stm.MediationError, match="do not show how the mediator 'rate'"):
        stm.Mediation(FORMULA, "m; rate", data)


def test_resamples_that_lose_a_unit_lose_its_trend_with_it(data):
    formula = "y ~ staggered(post) | C(unit):period | unit + period"
    result = stm.Mediation(formula, "m", data[data.unit < 60], **LINEAR).fit(n_boot=10, rng=0)
    assert np.isfinite(result.draws.total).all()


def test_the_cheap_bootstrap_keeps_the_treated_clusters_t_law():
    data = panel("growing", 100, 3)
    model = stm.Mediation(FORMULA, "m", data, **LINEAR)
    result = model.fit(n_boot=260, bootstrap="fast", rng=0)
    assert "linearised" in prose(result.summary())
    assert result.t_test("total = 0").df_denom == data.unit[data.post].nunique() - 1
