"""Every method of a result can follow every other, or is refused in our own words."""

import pickle
from functools import cache
from itertools import product

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import stmediation as stm
from tests.helpers import MAIN, same, toy

LINEAR = {"outcome": "ols", "transport": "shift"}
LINKS = {
    "by": lambda x: x.by("site"),
    "combine": lambda x: x.combine({"both": "*"}),
    "compare": lambda x: x.compare("gaussian"),
    "contrast": lambda x: x.contrast(0, 1),
    "distribution": lambda x: x.distribution(0.25, 0.75, "mean"),
    "four_way": lambda x: x.four_way({"m": 0, "k": 2}),
    "intervene": lambda x: x.intervene({"m": lambda d: d.m + 0.2}),
    "interventional": lambda x: x.interventional("k"),
    "paths": lambda x: x.paths(),
    "threefold": lambda x: x.threefold(),
}
NO_MEDIATORS_ROWS = {"intervene", "interventional", "paths", "four_way"}
REFUSED = {
    *((name, name) for name in ("by", "compare", "distribution")),
    *product([*NO_MEDIATORS_ROWS, "threefold"], repeat=2),
    *product(NO_MEDIATORS_ROWS, ["combine"]),
}
OF_ONE_FIT = ["baron_kenny", "diagnostics", "predict", "transform", "unit_effects", "trimmed"]
pytestmark = pytest.mark.filterwarnings("ignore::stmediation.BootstrapWarning")


def fitted(data, formula="y ~ a | c", dag="k ~ m", **options):
    return stm.Mediation(formula, dag, data, **LINEAR, **options).fit(n_boot=5, rng=0)


@pytest.fixture(scope="module")
def fits():
    """To two frames that differ in a fifth of m, as imputations do."""
    data, rng = toy(), np.random.default_rng(1)
    imputed = data.index % 5 == 0
    return [fitted(data.assign(m=data.m + imputed * rng.normal(size=len(data)))) for _ in range(2)]


@pytest.fixture(scope="module")
def chain(fits):
    """The result of some methods in turn, which is computed once for the pairs that share it."""

    @cache
    def chain(*links):
        return LINKS[links[-1]](chain(*links[:-1])) if links else fits[0]

    return chain


@pytest.mark.parametrize(("first", "second"), list(product(LINKS, LINKS)))
def test_every_pair_of_methods_works_or_is_refused(chain, first, second):
    start = chain(first)
    if (first, second) in REFUSED:
        with pytest.raises(stm.MediationError, match=r"\(\)"):
            LINKS[second](start)
        return

    chained = chain(first, second)

    assert np.isfinite(chained.summary_frame().std_err).all()
    assert chained.summary().as_latex() and len(chained.to_list()) == chained.params.size // len(
        chained.params
    )
    if {first, second} & NO_MEDIATORS_ROWS and "combine" in (first, second):
        return
    # The same question in the other order has the same answer.
    same(chain(second, first).draws, chained.draws)


@pytest.mark.parametrize("name", LINKS)
def test_a_method_of_pooled_fits_follows_rubins_rules(fits, name):
    each = [LINKS[name](fit).summary_frame() for fit in fits]
    effects = ["share" not in str(label) for label in each[0].index]
    estimates, errors = (np.array([x[k][effects] for x in each]) for k in ("estimate", "std_err"))

    pooled = LINKS[name](stm.pool(fits))

    frame = pooled.summary_frame()[effects]
    same(frame.estimate, estimates.mean(axis=0))
    same(frame.std_err**2, (errors**2).mean(axis=0) + 1.5 * estimates.var(axis=0, ddof=1))
    assert "Rubin" in str(pooled)
    same(stm.pool([LINKS[name](fit) for fit in fits]).bse, pooled.bse)


@pytest.mark.parametrize("name", LINKS)
def test_what_belongs_to_one_fit_is_refused_elsewhere(fits, name):
    derived = LINKS[name](fits[0])
    if name in ("combine", "contrast"):  # these are still the split of one fit's mean
        same(derived.unit_effects.mean(), derived.params.drop("share_mediated"))
        same(derived.sensitivity().bounds.estimate, derived.params[MAIN])
        derived = LINKS[name](stm.pool(fits))
    else:
        with pytest.raises(stm.MediationError, match="cannot follow"):
            derived.sensitivity()
    for attribute in OF_ONE_FIT:
        assert not hasattr(derived, attribute)
        with pytest.raises(stm.MediationError, match="result of fit"):
            getattr(derived, attribute)


def test_pooled_bounds_are_the_mean_of_the_fits(fits):
    columns = ["estimate", "lower", "upper"]
    each = [fit.sensitivity(0.05, benchmark="c") for fit in fits]
    pooled = stm.pool(fits).sensitivity(0.05, benchmark="c")
    same(pooled.bounds[columns], (each[0].bounds[columns] + each[1].bounds[columns]) / 2)
    assert (pooled.bounds.ci_lower < pooled.bounds.lower).all()


def test_a_subgroups_quantiles_are_those_of_its_units_outcomes(fits):
    quantiles = fits[0].by("site").distribution(0.25, 0.75)
    outcomes = quantiles.outcomes.groupby(toy().site)
    for site, own in outcomes:
        control, treated = np.quantile(
            own[["control", "treated"]], 0.75, axis=0, method="inverted_cdf"
        )
        same(quantiles.params[site, "q75"]["total"], treated - control)
    assert list(quantiles.tests.index.names) == ["site", "effect"]


def test_a_shift_of_a_linear_mediator_shifts_each_subgroups_mean_by_its_own_slope():
    data = toy()
    slopes = smf.ols("y ~ site / (m + k) + c", data[data.a == 0]).fit().params
    shifted = fitted(data).intervene({"k": lambda d: d.k + 0.5}).by("site")
    same(shifted.params.loc["change[control]"], 0.5 * slopes[["site[north]:k", "site[south]:k"]])


def test_a_baseline_is_refused_where_it_has_no_estimate(fits):
    with pytest.raises(stm.MediationError, match=r"'linear_sem' gives only.*by"):
        fits[0].by("site").compare()


def test_chains_survive_a_pickle_and_can_be_drawn(fits):
    chain = stm.pool(fits).intervene({"m": lambda d: d.m + 0.2}).by("site").distribution(0.3, 0.6)
    copy = pickle.loads(pickle.dumps(chain))
    same(copy.contrast(0, 1).params.loc["gap"], -chain.params.loc["gap"])
    band, pointwise = chain.conf_int(uniform=True), chain.conf_int()
    assert (band.upper >= pointwise.upper).all() and (band.upper > pointwise.upper).any()
    assert len(chain.plot().axes[0].get_legend().texts) == 4
    plt.close("all")


def test_one_column_is_estimates_of_its_own(fits):
    sites = fits[0].by("site")
    same(sites["south"].bse, sites.bse["south"])
    with pytest.raises(KeyError, match="'north', 'south'"):
        sites["east"]
    with pytest.raises(stm.MediationError, match="one column"):
        sites["south"].paths()


def test_a_name_is_never_read_as_part_of_a_label():
    data = toy().assign(arm=lambda d: d.a * (1 + d.index % 2))
    names = {"m": "x: indirect", "k": "x[1]"}
    levels = {0: "none", 1: "a", 2: "a: total"}
    odd_data = data.rename(columns=names).assign(arm=data.arm.map(levels))
    plain = fitted(data, "y ~ arm", control=0)
    odd = fitted(odd_data, "y ~ arm", "`x[1]` ~ `x: indirect`", control="none")

    same(odd.params, plain.params)
    same(odd.combine({"z": "x[1]"}).bse, plain.combine({"z": "k"}).bse)
    same(odd.contrast("a: total").params, plain.contrast(2).params)
    same(odd.paths().params, plain.paths().params)
    same(odd.t_test("a: indirect[x[1]] = 0").sd, plain.t_test("1: indirect[k] = 0").sd)
    ticks = [tick.get_text() for tick in odd.plot().axes[0].get_yticklabels()]
    plt.close("all")
    assert ticks == ["indirect", "via x: indirect", "via x[1]", "direct", "total"]
    assert isinstance(odd.unit_effects.index, pd.MultiIndex)
