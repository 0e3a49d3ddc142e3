"""Interventional effects: against closed forms, sums over cells, and draws by the definition."""

import pickle
from itertools import product

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import special, stats
from sklearn.linear_model import LinearRegression

import stmediation as stm
from stmediation.structural import redrawing
from tests.helpers import MAIN, ignoring, point, prose, same, slow_but, toy, warns

LINEAR = {"outcome": "ols", "transport": "shift"}


def simple(n, seed=0):
    rng = np.random.default_rng(seed)
    a, e = np.arange(n) % 2, rng.normal(size=(3, n))
    L = a + e[0]
    M = 0.5 * a + 0.8 * L + e[1]
    return pd.DataFrame({"a": a, "L": L, "M": M, "y": 0.3 * a + L + 0.5 * M + 0.4 * L * M + e[2]})


def split(y, reference="control"):
    """The three effects, from a function that gives the value of Y(a, G(b))."""
    start, end = y(0, 0), y(1, 1)
    if reference == "control":
        return np.array([y(0, 1) - start, end - y(0, 1), end - start])
    return np.array([end - y(1, 0), y(1, 0) - start, end - start])


def at_the_means(data):
    """With no covariate, E Y(a, G(b)) is group a's regression at the means of L in a and M in b."""
    means = data.groupby("a").mean()
    fits = [smf.ols("y ~ L * M", data[data.a == a]).fit() for a in (0, 1)]
    return lambda a, b: fits[a].predict(pd.DataFrame({"L": [means.L[a]], "M": [means.M[b]]}))[0]


# Closed forms


@pytest.mark.slow
@pytest.mark.parametrize(
    ("reference", "truth"), [("control", [0.65, 1.82]), ("treated", [1.17, 1.30])]
)
def test_the_defaults_find_the_closed_form(reference, truth):
    """E Y(a, G(b)) = 1.3 a + (0.5 + 0.4 a) 1.3 b. The standard errors are at most 0.02."""
    effects = point(simple(50_000), dag="M ~ L", reference=reference).interventional("M")

    np.testing.assert_allclose(effects.params[["indirect", "direct"]], truth, atol=0.06)


@pytest.mark.parametrize("reference", ["control", "treated"])
@pytest.mark.parametrize("population", ["control", "treated", "all"])
def test_a_product_of_independent_draws_is_the_product_of_their_means(population, reference):
    """The quadrature's error is held to a twentieth of the least standard error, which is 0.04."""
    data = simple(2000, seed=1)
    options = {"population": population, "reference": reference, **LINEAR}

    effects = point(data, dag="M ~ L; y ~ L * M", **options).interventional("M")

    expected = split(at_the_means(data), reference)
    np.testing.assert_allclose(effects.params[MAIN], expected, atol=0.002)


@pytest.mark.parametrize("formula", ["y ~ a | c", "y ~ a | c | firm", "y ~ continuous(dose) | c"])
def test_in_a_linear_model_they_are_products_of_coefficients(formula):
    """The indirect effect is the treatment's whole effect on k, times the slope of k."""
    data = toy().assign(firm=np.arange(400) % 8)
    data["dose"] = data.a + np.sin(data.index)
    treatment = "dose" if "dose" in formula else "a"
    given = f"{treatment} + c" + " + C(firm)" * ("firm" in formula)

    def slope(text, name):
        return smf.wls(text, data, weights=data.w).fit().params[name]

    with ignoring(stm.OverlapWarning, stm.OutcomeModelWarning):
        result = point(data, formula, "k ~ m", weights="w", slopes="shared", **LINEAR)
        effects = result.interventional("k").params

    same(effects["indirect"], slope(f"k ~ {given}", treatment) * slope(f"y ~ {given} + m + k", "k"))
    same(effects["total"], slope(f"y ~ {given}", treatment))


@pytest.mark.parametrize("options", [{}, {"population": "all"}, {"reference": "treated"}])
def test_with_every_mediator_drawn_they_are_the_natural_effects(options):
    result = point(toy(), "y ~ a | c", outcome="ols", **options)

    same(result.interventional(["m", "k", "g"]).params[MAIN], result.params[MAIN])


def test_with_no_confounder_the_indirect_effect_is_that_along_the_mediators_paths():
    result = point(toy(), "y ~ a | c", outcome="ols")

    along = result.paths("m", "m -> k", "m -> g").params["together"]
    same(result.interventional("m").params["indirect"], along)


# Sums over cells


def discrete(n, kind):
    rng = np.random.default_rng(2)
    c = rng.integers(2, size=n)
    a = 1 * (rng.random(n) < 0.35 + 0.3 * c)
    L = rng.binomial(1 if kind == "binary" else 2, 0.25 + 0.3 * a + 0.2 * c)
    M = rng.binomial(2, 0.2 + 0.15 * a + 0.2 * L + 0.1 * c)
    y = a + L + M * (0.5 + L + c) + rng.normal(size=n)
    if kind in ("labels", "ordered"):
        L = pd.Categorical.from_codes(L, ["low", "mid", "top"], ordered=kind == "ordered")
    return pd.DataFrame({"a": a, "c": c, "L": L, "M": M, "y": y, "w": 1 + c + M / 2})


def cell_sums(data, population, y=None):
    """E Y(a, G(b)) by the g-formula, from the cells' weighted frequencies and means."""
    data = data.assign(wy=data.w * (data.y if y is None else y))
    sums = data.groupby(["a", "c", "L", "M"], observed=False)[["w", "wy"]].sum()
    mass, total = (sums[name].to_numpy().reshape(2, 2, -1, 3) for name in ("w", "wy"))
    of_c = mass[population].sum(axis=(0, 2, 3)) / mass[population].sum()
    joint = mass / mass.sum(axis=(2, 3), keepdims=True)
    of_l, of_m, means = joint.sum(axis=3), joint.sum(axis=2), total / mass
    return lambda a, b: np.einsum("c,cl,cm,clm->", of_c, of_l[a], of_m[b], means[a])


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["binary", "count", "labels", "ordered"])
@pytest.mark.parametrize(
    ("population", "groups", "reference"), [("control", [0], "control"), ("all", [0, 1], "treated")]
)
def test_on_discrete_data_the_defaults_tend_to_the_cells_sums(kind, population, groups, reference):
    """The default models are shrunk, so they are allowed 0.01. The errors are 0.01 to 0.02."""
    data = discrete(100_000, kind)
    options = {"weights": "w", "population": population, "reference": reference}

    effects = point(data, "y ~ a | c", "M ~ L", **options).interventional("M")

    expected = split(cell_sums(data, groups), reference)
    np.testing.assert_allclose(effects.params[MAIN], expected, atol=0.01)


def test_saturated_models_give_the_cells_sums():
    """Whole units move, so each of 12 cells may be off by one unit in 10,000, of an effect of 2."""
    data = discrete(20_000, "binary").assign(w=1.0)
    dag = "L ~ c; M ~ L * c; y ~ L * M * c"
    labelled = data.assign(M=data.M.map({0: "none", 1: "some", 2: "whole"}))

    effects = point(labelled, "y ~ a | c", dag, outcome="ols").interventional("M")

    expected = cell_sums(data, [0])
    np.testing.assert_allclose(effects.params[MAIN], split(expected), atol=0.0024)
    same(effects.ratios().params["indirect"], expected(0, 1) / expected(0, 0), 0.0024)


@pytest.mark.slow
@pytest.mark.parametrize("ordered", [False, True])
def test_each_label_of_an_outcome_has_its_cells_sums(ordered):
    """The tolerance is about one standard error, for the default models' shrinkage."""
    data = discrete(100_000, "binary")
    grade = pd.cut(data.y, [-np.inf, 1, 2.5, np.inf], labels=["x", "y", "z"], ordered=ordered)

    effects = point(data.assign(y=grade), "y ~ a | c", "M ~ L", weights="w").interventional("M")

    for label in "xyz":
        expected = split(cell_sums(data, [0], grade == label))
        found = effects.params[[f"{label}: {name}" for name in MAIN]]
        np.testing.assert_allclose(found, expected, atol=0.003)


# Draws by the definition

DAG = "L ~ M1; M2 ~ M1 + L; D ~ M2 + L; both := L * M2"


def structural(a, c, seed, drawn=None):
    """M1 and M2 are to be drawn. The confounder L comes between them, and D follows both."""
    rng, n = np.random.default_rng(seed), len(c)
    e, u = rng.normal(size=(4, n)), rng.random(n)
    M1 = 0.5 * a + 0.8 * c + e[0] if drawn is None else drawn.M1
    L = 0.6 * a + 0.4 * M1 + 0.5 * c + (1 + 0.3 * a) * e[1]
    M2 = 1 * (u < special.expit(0.5 * a + 0.3 * M1 + L - 1)) if drawn is None else drawn.M2
    D = 0.3 * a + 0.8 * M2 + 0.3 * L + e[2]
    y = 3 + 0.3 * a + M1 * (0.4 + 0.5 * c) + (1 + a) * L * M2 + 0.5 * (L + D + c) + e[3]
    return pd.DataFrame({"a": a, "c": c, "M1": M1, "L": L, "M2": M2, "D": D, "y": y})


def by_definition(c, statistic=np.mean):
    """A statistic of Y(a, G(b)), where G is the mediators of a stranger with the same covariate."""
    c = np.resize(c, 600_000)
    return lambda a, b: statistic(structural(a, c, 1, drawn=structural(b, c, 2)).y)


@pytest.fixture(scope="module")
def several():
    rng = np.random.default_rng(3)
    c = rng.integers(3, size=60_000) - 1
    data = structural(1 * (rng.random(len(c)) < special.expit(0.7 * c)), c, seed=4)
    return data, point(data, "y ~ a | c", DAG).interventional(["M1", "M2"])


@pytest.mark.slow
def test_several_mediators_are_drawn_together_given_the_covariate(several):
    """Here and below, the tolerances are about three standard errors."""
    data, effects = several
    truth = by_definition(data.c[data.a == 0])

    np.testing.assert_allclose(effects.params[MAIN], split(truth), atol=0.06)
    ratios = np.exp(split(lambda a, b: np.log(truth(a, b))))
    np.testing.assert_allclose(effects.ratios().params[MAIN], ratios, atol=0.02)


@pytest.mark.slow
def test_a_subgroup_has_its_own_draws(several):
    by_c = several[1].by("c").params

    for c in (-1, 0, 1):
        np.testing.assert_allclose(by_c[c][MAIN], split(by_definition([c])), atol=0.12)


@pytest.mark.slow
def test_the_distribution_is_that_of_the_draws(several):
    data, effects = several
    quantiles = by_definition(data.c[data.a == 0], lambda y: np.quantile(y, [0.1, 0.5, 0.9]))

    found = effects.distribution(0.1, 0.5, 0.9, "mean")

    np.testing.assert_allclose(found.params.loc[MAIN].iloc[:, :3], split(quantiles), atol=0.1)
    same(found.params["mean"], effects.params)
    assert found.outcomes.index.equals(data.index[data.a == 0])
    assert list(found.outcomes) == ["control", "crossed", "treated"]


@pytest.mark.slow
@pytest.mark.parametrize("of_cluster", ["L", "M"])
def test_a_mediator_of_whole_clusters_is_drawn_as_any_other(of_cluster):
    """A cluster moves as one, so its transport is held only to half a standard error."""
    data = simple(1000, seed=5).loc[np.arange(4000) // 4].reset_index(names="cluster")
    other, rng = {"L": "M", "M": "L"}[of_cluster], np.random.default_rng(5)
    data[other] += rng.normal(size=4000) / 2
    data["y"] = data.L * data.M + rng.normal(size=4000)
    with ignoring(stm.OverlapWarning):
        model = stm.Mediation("y ~ a", "M ~ L; y ~ L * M", data, **LINEAR)
        effects = model.fit(n_boot=40, cluster="cluster", rng=0).interventional("M")

    expected = split(at_the_means(data))
    assert (abs(effects.params[MAIN] - expected) < effects.bse[MAIN] / 2).all()


def test_each_arm_has_the_effects_of_its_own_contrast():
    data = toy(600).assign(arm=lambda d: d.a * (1 + d.index % 2))
    result = point(data, "y ~ arm | c", "k ~ m", control=0, population="all", outcome="ols")

    effects = result.interventional("k").params

    for arm in (1, 2):
        alone = result.contrast(arm).interventional("k").params
        same(effects[[f"{arm}: {name}" for name in MAIN]], alone[MAIN])


def test_by_the_treatment_they_are_the_effects_on_each_group():
    fits = {
        population: point(toy(), "y ~ a | c", "k ~ m", population=population, outcome="ols")
        for population in ("all", "control")
    }

    by_group = fits["all"].interventional("k").by("a").params

    same(by_group[0], fits["control"].interventional("k").params)


# The quadrature

CONFOUNDERS = {
    "number": lambda index: index,
    "skewed": lambda index: np.exp(index / 2),
    "count": lambda index: stats.poisson.ppf(special.ndtr(index / 1.5), 6),
    "labels": lambda index: np.char.add("job ", (index * 3).round().clip(-4, 7).astype(str)),
}


def confounded(kind, n=200):
    rng = np.random.default_rng(6)
    a, c, e = np.arange(n) % 2, rng.normal(size=n), rng.normal(size=(3, n))
    index = 0.5 * a + 0.3 * c + e[0]
    M = 0.5 * a + 0.5 * index + e[1]
    y = a + index + M * (0.5 + 0.4 * index) + c + e[2]
    return pd.DataFrame({"a": a, "c": c, "L": CONFOUNDERS[kind](index), "M": M, "y": y})


@pytest.mark.filterwarnings("ignore::stmediation.MediationWarning")
@pytest.mark.parametrize("kind", slow_but(["skewed"], CONFOUNDERS))
def test_a_finer_rule_moves_neither_the_estimates_nor_their_errors(kind, monkeypatch):
    """A fifth of a standard error adds 2% to it."""
    result = stm.Mediation("y ~ a | c", "M ~ L", confounded(kind)).fit(n_boot=40, rng=0, n_jobs=1)
    ours = result.interventional("M")

    monkeypatch.setattr(redrawing, "FOR_A_MEAN", redrawing.Budget(32, 32))
    fine = result.interventional("M")

    assert (abs(ours.params - fine.params) < fine.bse / 5).all()
    np.testing.assert_allclose(ours.bse[MAIN], fine.bse[MAIN], rtol=0.05)


@pytest.mark.parametrize("sampling", [{}, {"cluster": "cluster"}])
def test_neither_the_seed_nor_the_order_of_the_rows_matters(sampling):
    """Most rows are tied with others, so which of them gets which counterfactual is arbitrary."""
    data = toy(500).assign(m=lambda d: (2 * d.m).round(), cluster=np.arange(500) // 4)

    def estimates(frame, rng):
        model = stm.Mediation("b ~ a | site", "k ~ m", frame, population="all", reference="treated")
        return model.fit(n_boot=0, rng=rng, **sampling).interventional("k").params

    same(estimates(data.sample(frac=1, random_state=0), rng=1), estimates(data, rng=2))


@pytest.mark.parametrize("kind", ["number", "skewed"])
def test_the_estimates_are_smooth_in_the_weights(kind):
    """A step of a tenth the size moves them a tenth as far, to within 10%."""
    data = confounded(kind, 2000)
    direction = np.random.default_rng(7).choice([-1, 1], len(data))

    def estimates(step):
        weighted = data.assign(w=1 + step * direction)
        result = point(weighted, "y ~ a | c", "M ~ L; y ~ L * M", weights="w", **LINEAR)
        return result.interventional("M").params[MAIN]

    with ignoring(stm.MediationWarning):
        long, short = (estimates(step) - estimates(-step) for step in (0.2, 0.02))

    assert np.linalg.norm(10 * short - long) < 0.1 * np.linalg.norm(long)


# What the user sees


def test_the_summary_says_what_is_drawn_and_assumed(result):
    effects = result.interventional(["k"], n_boot=0)

    assert list(effects.params.index) == [*MAIN, "share_mediated"]
    text = prose(effects)
    assert "Interventional effects for y" in text and "a random draw of k given" in text
    assert "through m, g count as direct" in text and "need not be the fit's total" in text
    assert prose(pickle.loads(pickle.dumps(effects))) == text
    figure = effects.plot()
    assert [label.get_text() for label in figure.axes[0].get_yticklabels()] == MAIN
    plt.close(figure)


def test_a_dummy_stands_for_its_set_and_the_order_of_names_is_immaterial():
    data = toy().assign(red=lambda d: 1 * (d.g == "red"), blue=lambda d: 1 * (d.g == "blue"))
    result = point(data, dag="red + blue ~ m", outcome="ols")

    one, both = result.interventional("red"), result.interventional(("blue", "red"))

    same(one.params, both.params)
    assert both._origin.estimand == result.interventional(["red", "blue"])._origin.estimand


def test_a_learner_gives_what_the_same_named_model_does():
    fits = [point(toy(), dag="k ~ m", outcome=each) for each in ("ols", LinearRegression())]
    named, learnt = (fit.interventional("k").params[MAIN] for fit in fits)

    # The learner is cross-fitted, which moves an effect by a fraction of its error of 0.1.
    np.testing.assert_allclose(learnt, named, atol=0.03)


@pytest.mark.parametrize("as_labels", [False, True])
def test_draws_that_the_data_rule_out_are_warned_of(as_labels):
    """Half the units work. Drawn apart from that, half of all get impossible hours."""
    rng = np.random.default_rng(8)
    a = np.arange(2000) % 2
    works = 1 * (rng.random(2000) < 0.45 + 0.1 * a)
    hours = works * rng.uniform(20, 40, 2000)
    data = pd.DataFrame({"a": a, "works": works, "hours": hours, "y": rng.normal(hours / 10)})
    if as_labels:
        data["hours"] = np.array(["none", "part", "full"])[np.digitize(hours, [1, 30])]
    with ignoring(stm.SparseDataWarning):  # one label is the same as not working
        result = point(data, dag="hours ~ works")

    with warns(stm.OverlapWarning, ["hours", "works"], share=pytest.approx(0.5, abs=0.06)):
        result.interventional("hours")


@pytest.mark.parametrize(
    ("mediators", "message"),
    [
        *product([[], None, 3, ["m", 1], {"m": 0}], ["must be a mediator's name"]),
        ("c", "names 'c', which is not a mediator"),
        ("twice", "It is derived"),
    ],
)
def test_anything_but_names_of_mediators_is_refused(mediators, message):
    result = point(toy(), "y ~ a | c", "k ~ m; twice := m * k", **LINEAR)

    with pytest.raises(stm.MediationError, match=message):
        result.interventional(mediators)
