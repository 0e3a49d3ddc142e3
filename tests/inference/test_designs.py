"""Survey designs, few clusters and imputation, against their textbook formulas and statsmodels."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats
from statsmodels.iolib.summary2 import summary_col

import stmediation as stm
from benchmarks import designs
from tests.helpers import MAIN, point, prose, same, toy, warns

LINEAR = {"outcome": "ols", "transport": "shift"}
FAY = stm.ReplicateWeights("rep*", "fay", rho=0.5)


def model(data, **options):
    return stm.Mediation("y ~ a", "m", data, **{"weights": "w", **LINEAR, **options})


def gap(data, weights):
    return np.diff([np.average(data.y[data.a == k], weights=weights[data.a == k]) for k in (0, 1)])[
        0
    ]


def taylor(data):
    """The weighted gap's linearised standard error, with clusters drawn with replacement."""
    means = (data.y * data.w).groupby(data.a).transform("sum") / (
        mass := data.w.groupby(data.a).transform("sum")
    )
    totals = (
        ((2 * data.a - 1) * data.w * (data.y - means) / mass)
        .groupby([data.stratum, data.psu])
        .sum()
    )
    return np.sqrt((totals.groupby(level=0).var() * totals.groupby(level=0).size()).sum())


@pytest.fixture(scope="module")
def survey():
    return designs.survey(0)


@pytest.fixture(scope="module")
def fay(survey):
    return model(survey).fit(replicates=FAY)


@pytest.mark.parametrize("part", ["whole", "subpopulation", "rows"])
def test_strata_give_the_designs_standard_error(survey, part):
    if part == "subpopulation":  # five strata are left with rows in one cluster only
        survey = survey.assign(w=survey.w.mask((survey.stratum % 3 == 0) & (survey.psu == 0), 0))
    elif part == "rows":
        survey = survey.assign(psu=survey.index, y=survey.y + survey.stratum * survey.a)
    result = model(survey).fit(
        n_boot=800, strata="stratum", cluster=None if part == "rows" else "psu", rng=0
    )
    assert result.bse["total"] == pytest.approx(
        taylor(survey), rel=0.08
    )  # three Monte Carlo errors
    assert "Strata: stratum" in prose(result)
    if part != "rows":
        row = result.summary_frame(method="jackknife").loc["total"]
        assert row.std_err == pytest.approx(taylor(survey), rel=0.02)
        same(row.upper - row.estimate, stats.t.ppf(0.975, 15) * row.std_err)
        whole = model(survey).fit(strata="stratum", cluster="psu", bootstrap="jackknife")
        same(whole.bse.total, row.std_err)
        tail = stats.norm.cdf(stats.t.ppf(0.025, 15))
        ends = np.quantile(result.draws.total, [tail, 1 - tail], method="weibull")
        same(result.conf_int().loc["total"], ends)


@pytest.mark.parametrize(
    ("method", "rho", "factor"),
    [
        ("sdr", None, 4 / 16),
        ("brr", None, 1 / 16),
        ("fay", 0.3, 1 / 16 / 0.49),
        ("jk1", None, 15 / 16),
        ("bootstrap", None, 1 / 15),
    ],
)
def test_each_method_has_its_own_variance_factor(survey, method, rho, factor):
    columns = list(survey.filter(like="rep"))
    stretch = 1 / np.sqrt(16 * factor * 0.5**2)  # from Fay's factors to those that the method has
    survey = survey.assign(**{k: survey.w + stretch * (survey[k] - survey.w) for k in columns})
    survey = survey.assign(
        rep3=survey.rep3.mask(survey.index % 9 == 0, 0),
        rep4=survey.rep4.mask(survey.index == 5, -0.1),
    )
    result = model(survey).fit(replicates=stm.ReplicateWeights(columns, method, rho))
    gaps = np.array([gap(survey, survey[name].clip(lower=0)) for name in columns])
    centre = result.params.total if method == "sdr" else gaps.mean()
    same(result.bse.total, error := np.sqrt(factor * ((gaps - centre) ** 2).sum()))
    same(result.conf_int().upper.total - result.params.total, stats.t.ppf(0.975, 15) * error)
    assert "1 negative replicate weights" in prose(result)


def test_every_method_follows_the_replicate_weights(fay, survey):
    error = pytest.approx(taylor(survey), rel=0.02)
    assert fay.bse.total == error
    assert all(x == error for x in fay.compare("linear_sem", "oaxaca").bse.loc["total"])
    assert fay.compare("doubly_robust").bse.doubly_robust.total == pytest.approx(
        fay.bse.total, rel=0.1
    )
    assert fay.intervene().bse.gap == error
    assert fay.by(survey.w > 0).bse.iloc[2, 0] == error
    steps = fay.baron_kenny()
    assert steps.steps["y ~ a"].bse.iloc[1] == error
    assert steps.sobel.std_err.indirect == pytest.approx(
        fay.compare().bse.linear_sem.indirect, rel=0.03
    )
    slopes = [
        smf.wls("y ~ m", survey[survey.a == 0], weights=w[survey.a == 0]).fit().params.m
        for _, w in survey.filter(like="rep").items()
    ]
    assert fay.outcome_models[0].bse["m"] == pytest.approx(2 * np.std(slopes), rel=0.03)
    same(fay.sensitivity(0).bounds[["ci_lower", "ci_upper"]], fay.conf_int().loc[MAIN])
    same(fay.t_test("direct").pvalue, fay.pvalues.direct)
    same(fay.wald_test("direct").pvalue, fay.pvalues.direct)
    quartiles = fay.distribution(0.25, 0.5, 0.75)
    band, each = (
        quartiles.conf_int(uniform=u).eval("upper - lower").xs("total", level=1)
        for u in (True, False)
    )
    assert (band / each).between(1.05, 1.3).all()  # Bonferroni's would be 1.26
    assert "Intervals: t(15)" in prose(fay)


def test_the_jackknife_leaves_out_each_cluster_in_turn():
    data = toy().assign(state=np.arange(400) ** 2 % 23)
    result = model(data).fit(n_boot=0, cluster="state")
    each = np.array(
        [model(data[data.state != k]).fit(n_boot=0).params for k in data.state.unique()]
    )
    frame = result.summary_frame(method="jackknife")
    same(frame.std_err, error := each.std(axis=0) * np.sqrt(11))
    same(frame.upper - frame.estimate, stats.t.ppf(0.975, 11) * error)
    whole = model(data).fit(cluster="state", bootstrap="jackknife")
    same(whole.summary_frame().iloc[:-1], frame.iloc[:-1])
    assert f"({error[0]:.4f})" in summary_col([whole]).as_text()
    same(whole.by("site").draws.shape[0], 12)
    assert "jackknife, t(11)" in prose(whole)
    assert "jackknife, t(11)" in prose(result.summary(method="jackknife"))


def test_a_long_jackknife_of_tied_mediators_is_warned_of():
    result = point(data := toy(), **LINEAR).model.fit(n_boot=0, cluster=data.index % 80)
    with warns(stm.DesignWarning, ["k", "g"]):
        result.conf_int(method="jackknife")


@pytest.mark.parametrize("shock", [0, 1])
@pytest.mark.slow
def test_two_way_errors_are_statsmodels(shock):
    rng, (firm, year) = np.random.default_rng(0), np.divmod(np.arange(1600), 40)
    data = toy(1600).assign(firm=firm, year=year, w=1)
    data["y"] += shock * data.a * (rng.normal(size=40)[firm] + rng.normal(size=40)[year])
    result = model(data).fit(n_boot=1500, cluster=["firm", "year"], rng=0)
    errors = [
        smf.ols("y ~ a", data).fit(cov_type="cluster", cov_kwds={"groups": g}).bse["a"]
        for g in (np.column_stack([firm, year]), firm, year)
    ]
    assert result.bse.total == pytest.approx(max(errors), rel=0.15)
    assert result.baron_kenny().steps["y ~ a"].bse.iloc[1] == pytest.approx(max(errors), rel=0.1)
    assert "No. clusters: 40 and 40" in prose(result)


@pytest.fixture(scope="module")
def imputations():
    data, rng = toy(), np.random.default_rng(1)
    frames = [
        data.assign(m=data.m.mask(data.index % 4 == 0, rng.normal(data.y / 3))) for _ in range(4)
    ]
    return [model(each).fit(n_boot=60, rng=k) for k, each in enumerate(frames)]


def test_pooling_follows_rubins_rules(imputations):
    pooled = stm.pool(imputations)
    points, errors = (
        pd.concat([getattr(x, k) for x in imputations], axis=1).iloc[:2] for k in ("params", "bse")
    )
    between = 1.25 * points.var(axis=1)
    total = (errors**2).mean(axis=1) + between
    share = between / total
    df = 1 / (share**2 / 3 + 1 / (400 / 402 * 399 * (1 - share)))
    same(pooled.bse[:2], np.sqrt(total))
    same(pooled.df[:2], df)
    r = share / (1 - share)
    same(pooled.missing_information[:2], (r + 2 / (df + 3)) / (1 + r))
    same(pooled.conf_int().upper[:2], points.mean(axis=1) + stats.t.ppf(0.975, df) * np.sqrt(total))
    same(pooled.params.share_mediated, pooled.params.indirect / pooled.params.total)
    same(pooled.t_test("indirect").pvalue, pooled.pvalues.indirect)
    same(pooled.combine({"all": "*"}).bse["indirect[all]"], pooled.bse.indirect)
    same(pickle.loads(pickle.dumps(pooled)).bse, pooled.bse)
    assert "missing information" in prose(pooled)


@pytest.mark.parametrize(
    ("changes", "design", "message"),
    [
        ({"population": "all"}, {}, "population is 'control' in the first and 'all' in number 5"),
        ({"weights": None}, {}, "weights is"),
        ({}, {"strata": "site"}, "the design is"),
        ({}, {"n_boot": 0}, "standard errors"),
    ],
)
def test_fits_that_differ_are_not_pooled(imputations, changes, design, message):
    with pytest.raises(stm.MediationError, match=message):
        stm.pool([*imputations, model(toy(), **changes).fit(**{"n_boot": 5, **design})])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda d: model(d[d.cluster > 0]).fit(strata="stratum", cluster="psu"),
            "only one cluster.*Merge",
        ),
        (lambda d: model(d).fit(replicates=FAY, cluster="psu", n_boot=9), "cluster= and n_boot="),
        (lambda d: model(d).fit(replicates=FAY).conf_int(method="percentile"), "no meaning"),
        (lambda d: model(d).fit(replicates=FAY).compare(n_boot=5), "needs all"),
        (lambda d: model(d, weights=None).fit(replicates=FAY), "do not average"),
        (lambda d: model(d.assign(rep2=d.rep2 - 2)).fit(replicates=FAY), "negative"),
        (lambda d: model(d.assign(rep2=d.rep2.shift())).fit(replicates=FAY), "'rep2' is missing"),
        (lambda d: model(d).fit(replicates=stm.ReplicateWeights("r?", "brr")), "names 0 of"),
        (lambda d: stm.ReplicateWeights("rep*", "fay"), "rho must be"),
        (lambda d: stm.ReplicateWeights("rep*", "sdr", rho=0.5), "rho is for"),
        (lambda d: model(d).fit(cluster=["psu", "k"], strata="stratum"), "one or the other"),
        (lambda d: model(d).fit(strata="stratum", bootstrap="fast"), "no fast bootstrap"),
        (lambda d: model(d).fit(n_boot=0).conf_int(method="jackknife"), "Pass cluster="),
        (lambda d: model(d).fit(bootstrap="jackknife"), "Pass cluster="),
        (lambda d: model(d.assign(rep1=d.rep1 * d.a)).fit(replicates=FAY), "'rep1' is zero in all"),
        (lambda d: stm.pool([model(d).fit(n_boot=5)]), "two or more"),
    ],
)
def test_designs_that_cannot_be_followed_are_refused(survey, call, message):
    with pytest.raises(stm.MediationError, match=message):
        call(survey)


def test_pooled_fits_take_the_jackknife_and_go_into_tables():
    frames = [
        toy().assign(y=lambda d, k=k: d.y + k * d.c / 9, firm=np.arange(400) % 30) for k in (0, 1)
    ]
    fits = [model(each).fit(n_boot=20, cluster="firm", rng=0) for each in frames]
    pooled, each = stm.pool(fits), [x.summary_frame(method="jackknife").loc["total"] for x in fits]
    variance = np.mean([x.std_err**2 for x in each]) + 1.5 * np.var(
        [x.estimate for x in each], ddof=1
    )
    same(pooled.summary_frame(method="jackknife").std_err.total, np.sqrt(variance))
    assert "2 imputations" in summary_col([pooled]).as_text()
    with pytest.raises(stm.MediationError, match="t intervals"):
        pooled.conf_int(method="bca")


def test_rows_without_a_stratum_or_a_cluster_are_dropped(survey):
    holed = survey.assign(
        stratum=survey.stratum.mask(survey.index == 3), psu=survey.psu.mask(survey.index == 90)
    )
    fits = [
        model(d).fit(n_boot=5, strata="stratum", cluster="psu", rng=0)
        for d in (holed, holed.dropna())
    ]
    same(*(each.draws for each in fits))


def test_a_joint_test_is_hotellings_under_a_design(fay):
    labels, test = ["indirect", "direct"], fay.wald_test("indirect = 0.7, direct = 0.3")
    gaps = fay.params[labels] - [0.7, 0.3]
    squared = gaps @ np.linalg.solve(fay.cov_params().loc[labels, labels], gaps)
    same(test.pvalue, stats.f.sf(squared * 14 / 30, 2, 14))


def test_replicate_weights_that_belie_their_method_are_refused(survey):
    with pytest.raises(stm.MediationError, match=r"vary 0\.25 times"):
        model(survey).fit(replicates=stm.ReplicateWeights("rep*", "brr"))


def test_a_column_outside_the_series_of_replicates_is_warned_of(survey):
    option = stm.ReplicateWeights("re*", "fay", 0.5)
    with warns(stm.DesignWarning, ["remote"]):
        model(survey.assign(remote=survey.index % 3)).fit(replicates=option)
