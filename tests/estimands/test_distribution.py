"""Effects on distributions, against known truth and against NumPy on the units' outcomes."""

import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import stmediation as stm
from benchmarks import panels, worlds
from stmediation.arrays import quantiles
from tests.helpers import MAIN, ignoring, point, prose, same, slow_but, toy, warns


@pytest.fixture(scope="module")
def effects():
    return worlds.SKEWED.fit(5000, 0).distribution(n_boot=199)


@pytest.mark.parametrize(("model", "error"), [(worlds.SKEWED, 0.02), (worlds.EARNINGS, 0.035)])
@pytest.mark.slow
def test_quantile_effects_are_the_true_ones(model, error):
    levels = [0.1, 0.5, 0.9]
    truth = worlds.true_distribution(model, model.ranks(1_000_000, 1), lambda y: y.quantile(levels))
    params = model.fit(30_000, 0).distribution(*levels).params
    np.testing.assert_allclose(params.loc[MAIN], truth, atol=3 * error)  # the error at the top
    assert np.ptp(truth.loc["total"]) > 6 * error


@pytest.mark.parametrize("attribution", ["sequential", "paths", "shapley"])
@pytest.mark.parametrize("population", ["control", "treated"])
def test_each_statistic_is_its_definition_on_the_outcomes(attribution, population):
    data = toy().assign(y=lambda d: np.exp(d.y / 4), w=lambda d: d.index % 3 + 1)
    result = point(data, "y ~ a | c", weights="w", population=population, attribution=attribution)

    def poor(values, weights):
        return weights @ (values < 1.5) / weights.sum()

    found = result.distribution(0.25, "q90-q10", "mean", "var", "sd", "gini", poor)
    outcomes, params = found.outcomes, found.params
    same(outcomes[population], data.y[outcomes.index])

    def by_hand(y):
        y = y.repeat(data.w[y.index]).to_numpy()
        q10, q25, q90 = np.quantile(y, [0.1, 0.25, 0.9], method="inverted_cdf")
        gini = np.abs(y - y[:, None]).mean() / 2 / y.mean()
        return np.array([q25, q90 - q10, y.mean(), y.var(), y.std(), gini, (y < 1.5).mean()])

    control, crossed, treated = (by_hand(outcomes[world]) for world in outcomes)
    assert list(params) == ["q25", "q90-q10", "mean", "var", "sd", "gini", "poor"]
    indirect = crossed - control if population == "control" else treated - crossed
    others = params.columns != "mean"  # which is the outcome model's own, with no noise of ranks
    same(params.loc["total", others], (treated - control)[others])
    same(params.loc["indirect", others], indirect[others])
    same(params["mean"], result.params)
    assert params.loc["total", "mean"] == pytest.approx((treated - control)[2], rel=0.05)
    same(params.iloc[3:-1].sum(), params.loc["indirect"])


def test_a_law_that_does_not_give_back_a_statistic_is_warned_of():
    """A line, where half of one group follows a steep parabola."""
    rng = np.random.default_rng(0)
    a, (c, m, e) = np.arange(6000) % 2, rng.normal(size=(3, 6000))
    data = {"a": a, "c": c, "m": m + a, "y": m + a + (3 * a * c) ** 2 * (m > 0) + 0.1 * e}
    with ignoring(stm.OutcomeModelWarning):
        result = point(data, "y ~ a | c", "m", outcome="ols")
    with warns(stm.OutcomeModelWarning, ["y"], effect="q50", match="a = 1"):
        result.distribution(0.1, 0.5, 0.9, "var")


def test_the_total_for_everybody_is_that_of_the_pooled_worlds(data):
    found = point(data, "y ~ a | c", population="all").distribution("var")
    same(
        found.params.loc["total"],
        found.outcomes.treated.var(ddof=0) - found.outcomes.control.var(ddof=0),
    )


# Units adopt at different times, but the effect is constant.
@pytest.mark.filterwarnings("ignore::stmediation.SpecificationWarning")
def test_under_fixed_effects_a_constant_effect_shifts_every_quantile():
    params = panels.two_way(30_000, 0).model().fit(n_boot=0).distribution(0.1, 0.5, 0.9).params
    np.testing.assert_allclose(params.loc[MAIN].T, [[0.5, 0.3, 0.8]] * 3, atol=0.11)  # three errors


def test_floors_heaps_and_top_codes_stay_where_they_belong():
    data = toy(4000)
    floor, pay = 5 + data.a, np.exp(1.5 + data.y / 4)
    data["y"] = np.where(data.c < -1.3, 0, np.where((pay - 10).abs() < 1, 10, pay.clip(floor, 20)))
    outcomes, treated = (
        point(data, dag="m; k ~ m; c").distribution(0.5).outcomes,
        data.y[data.a == 1],
    )
    for world, least in (("crossed", 5), ("treated", 6)):
        assert (outcomes[world].between(least, 20) | (outcomes[world] == 0)).all()
    for heap in (0, 6, 10, 20):
        assert (outcomes.treated == heap).mean() == pytest.approx(
            (treated == heap).mean(), abs=0.02
        )


def test_the_order_of_identical_rows_does_not_matter(data):
    same(*(point(d, dag="g; k").distribution().params for d in (data, data[::-1])))


@pytest.mark.slow
def test_the_band_holds_95_percent_of_the_draws_and_the_tests_follow_it(effects):
    band, pointwise = (effects.conf_int(uniform=u).xs("total", level=1) for u in (True, False))
    draws = effects.draws.xs("total", axis=1, level=1)
    inside = [(draws.ge(e.lower) & draws.le(e.upper)).all(axis=1).mean() for e in (band, pointwise)]
    assert 0.945 < inside[0] < 0.97
    assert inside[1] < 0.9
    # By construction the total rises from 0.2 to 0.8.
    assert (effects.tests.loc["total", ["zero_pvalue", "constant_pvalue"]] <= 0.01).all()
    assert "Tests across the quantiles" in prose(effects)


def test_a_pure_shift_passes_for_constant_and_a_mediator_without_effect_for_zero():
    data = toy(2000).assign(y=lambda d: d.a + np.random.default_rng(1).normal(size=2000))
    tests = stm.Mediation("y ~ a", "m", data).fit(n_boot=0, rng=0).distribution(n_boot=99).tests
    assert tests.zero_pvalue["total"] == 0.01
    assert min(tests.constant_pvalue["total"], tests.zero_pvalue["indirect"]) > 0.01


@pytest.mark.slow
def test_the_figure_draws_the_estimates_and_the_band(effects):
    main, parts = (figure := effects.plot()).axes
    same(main.lines[0].get_xydata(), np.c_[np.arange(1, 10) / 10, effects.params.loc["total"]])
    top = effects.conf_int(uniform=True).upper.xs("total", level=1).max()
    same(main.collections[0].get_paths()[0].vertices[:, 1].max(), top)
    assert [t.get_text() for t in parts.get_legend().get_texts()] == ["via skill", "via union"]
    plt.close(figure)


def test_it_uses_the_fits_resamples_and_can_be_pickled(result):
    found = result.distribution(lambda y, w: y @ w / w.sum())
    assert np.corrcoef(found.draws["lambda", "total"], result.draws.total)[0, 1] > 0.97
    assert str(pickle.loads(pickle.dumps(found))) == str(found)


@pytest.mark.parametrize(
    ("formula", "statistic", "cause"),
    [
        ("b ~ a", 0.5, "two values"),
        ("y ~ a", "gini", "no negative values"),
        ("y ~ a", 50, "between 0 and 1"),
        ("y ~ a", "vra", "Did you mean 'var'"),
        ("y ~ a", np.sort, "array of values and one of weights"),
        ("y ~ a", np.add, "one finite number"),
    ],
)
def test_a_statistic_with_no_meaning_is_refused(data, formula, statistic, cause):
    with pytest.raises(stm.MediationError, match=cause):
        point(data, formula).distribution(statistic)


@pytest.mark.slow
def test_in_a_large_sample_of_cells_the_quantiles_are_those_of_reweighting():
    rng, n = np.random.default_rng(0), 120_000
    a = rng.integers(2, size=n)
    school, years = rng.binomial(5, 0.4 + 0.1 * a), rng.integers(6, size=n)
    y = 0.1 * school + 0.2 * (school == years) + (0.3 + 0.05 * school) * rng.normal(size=n)
    data = pd.DataFrame({"a": a, "school": school, "years": years, "y": y})
    effects = point(data, dag="years ~ school", outcome="ols").distribution(0.1, 0.9)
    share = data.groupby(["school", "years"]).a.transform("mean")[a == 0].to_numpy()
    ends = [quantiles(y[a == 0], w, np.array([0.1, 0.9])) for w in (share**0, share / (1 - share))]
    np.testing.assert_allclose(effects.params.loc["indirect"], ends[1] - ends[0], atol=0.005)


@pytest.mark.parametrize("population", slow_but(["control"], ["control", "treated"]))
@pytest.mark.parametrize("heaped", [False, True])
def test_the_mean_as_a_function_is_the_mean(population, heaped):
    """The law of a skewed outcome is on another scale than its mean. A heap stays a heap."""
    data = toy(1500).assign(y=lambda d: np.exp(d.y / 4))
    data["y"] = data.y.clip(lower=1) if heaped else data.y
    result = point(data, "y ~ a | c", population=population)

    def average(values, weights):
        return np.average(values, weights=weights)

    whole = result.distribution(average)
    same(whole.params.loc[MAIN, "average"], result.params[MAIN], 1e-3)
    same(whole.outcomes.treated.mean() - whole.outcomes.control.mean(), result.params.total, 1e-3)
    by_site = result.by("site").distribution("mean", average).params
    same(*(by_site.xs(name, axis=1, level=-1).loc[MAIN] for name in ("mean", "average")), 2e-3)
