"""The advice in the refusals of the model's options, and of a result's methods, works."""

import importlib.util
import pickle
from functools import cache

import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy import stats
from sklearn.linear_model import LinearRegression

import stmediation as stm
from stmediation.effects import paths
from stmediation.policy import Held, Target
from stmediation.transport import OT, Shift, Sinkhorn
from tests.advice.following import FOLLOWED, follow
from tests.helpers import prose, toy


@cache
def data(seed=0):
    """Toy data with dummies, three arms and many labels. Another seed imputes some values."""
    frame = toy(300)
    frame["m"] += seed * np.sin(frame.index) / 10
    frame["red"], frame["blue"] = 1 * (frame.g == "red"), 1 * (frame.g == "blue")
    frame["arm"], frame["school"] = frame.a * (1 + frame.index % 2), frame.index % 20
    return frame.assign(rare=frame.index % 150, positive=np.exp(frame.y / 3))


def fit(dag="k ~ m", formula="y ~ a", n_boot=0, seed=0, sampling=None, **options):
    model = stm.Mediation(formula, dag, data(seed), **{"outcome": "ols", **options})
    return model.fit(n_boot=n_boot, rng=0, **(sampling or {}))


def fits(**options):
    return [fit(n_boot=3, seed=seed, **options) for seed in (0, 1)]


def policy(rules, dag="k ~ m", **worlds):
    return lambda: fit(dag).intervene(rules, **worlds)


def of_fit(**options):
    return lambda: fit(**options)


def incomplete():
    return stm.Mediation("y ~ a", "k ~ m", data(1).iloc[3:], outcome="ols")


def without_data():
    result = fit()
    result.remove_data()
    return result


def one_panel():
    return plt.subplots()[1]


def with_no_row_of_its_own(label):
    frame = data().set_axis(["twice", "twice", *range(2, 300)])
    return (
        stm.Mediation("y ~ a", "m", frame, population="all").fit(n_boot=0).plot("unit", unit=label)
    )


def many_labels(transport):
    frame = toy(1500).assign(job=lambda d: [f"job {k}" for k in d.index // 2 % 120])
    frame["a"] = frame.index % 2
    return stm.Mediation("y ~ a", "job", frame, transport=transport).fit(n_boot=0)


DUMMIES, CHAIN = "red; blue", "k ~ m; b ~ m + k"
JACKKNIFE = {"cluster": "school", "bootstrap": "jackknife"}
TREATED_UNIT = data().index[data().a == 1][0]
ADVICE = {
    # Policies
    "two values in a four-way split": (
        lambda: fit().four_way({"m": [0, 1]}),
        {
            "once for each value": lambda: fit().four_way({"m": 1}),
            "intervene()": policy({"m": Target([0, 1])}),
        },
    ),
    "a rule given twice": (
        policy({"m": 0}, control={"m": 1}),
        {"once for each": policy(None, control={"m": 1}, treated={"m": 0})},
    ),
    "a derived variable": (
        policy({"sq": 0}, "m; sq := m**2"),
        {"what it is computed from": policy({"m": 0}, "m; sq := m**2")},
    ),
    "two dummies on": (
        policy({"red": 1, "blue": 1}, DUMMIES),
        {
            "Turn one on": policy({"red": 1}, DUMMIES),
            "name the set": policy({"red + blue": "red"}, DUMMIES),
        },
    ),
    "a function for a dummy": (
        policy({"red": lambda d: d.red}, DUMMIES),
        {
            "Turn it on": policy({"red": 1}, DUMMIES),
            "the rule for 'red + blue'": policy({"red + blue": "blue"}, DUMMIES),
        },
    ),
    "a class": (policy({"m": Held}), {"an instance": policy({"m": Held()})}),
    "a bare law": (policy({"m": stats.norm()}), {"Target()": policy({"m": Target(stats.norm())})}),
    "a law for labels": (
        policy({"g": Target(stats.norm())}, "g"),
        {"a dict of their shares": policy({"g": Target({"red": 0.5, "blue": 0.5})}, "g")},
    ),
    "missing values": (
        policy({"m": lambda d: d.m.where(d.m > 0)}),
        {"every unit one": policy({"m": lambda d: d.m.where(d.m > 0, 0)})},
    ),
    "text for a number": (policy({"m": "high"}), {"Give numbers": policy({"m": 1})}),
    "half of two values": (
        policy({"b": 0.5}, "b"),
        {"a dict of shares": policy({"b": Target({0: 0.5, 1: 0.5})}, "b")},
    ),
    "one value from a function": (
        policy({"m": lambda d: np.zeros(3)}),
        {"the value itself": policy({"m": 0})},
    ),
    "two policies": (
        lambda: fit().intervene({"m": 0}).intervene({"k": 2}),
        {"in one call": policy({"m": 0, "k": 2})},
    ),
    # Paths
    "paths that form another": (
        lambda: fit(CHAIN).paths("a -> m -> k -> y", "a -> k -> b -> y", "a -> m -> y"),
        {"drop one": lambda: fit(CHAIN).paths("a -> m -> k -> y", "a -> m -> y")},
    ),
    "a path with no edge": (
        lambda: fit().paths("a -> k -> m -> y"),
        {"See paths()": lambda: fit().paths(fit().paths().params.index[0])},
    ),
    "paths twice": (
        lambda: fit().paths("a -> m -> y").paths("a -> k -> y"),
        {"in one call": lambda: fit().paths("a -> m -> y", "a -> k -> y")},
    ),
    # Statistics
    "quantiles of two values": (
        lambda: fit(formula="b ~ a").distribution(0.5),
        {"own effects": of_fit(formula="b ~ a")},
    ),
    "the Gini of a logarithm": (
        lambda: fit(formula="I(np.log(positive) - 1) ~ a").distribution("gini"),
        {
            "in levels": lambda: fit(formula="positive ~ a").distribution("gini"),
            "'sd' or 'q90-q10'": lambda: fit().distribution("sd", "q90-q10"),
        },
    ),
    "the Gini under a ruinous policy": (
        lambda: fit(formula="I(y + 3) ~ a").intervene({"m": -30}).distribution("gini"),
        {"'sd' or 'q90-q10'": lambda: fit().intervene({"m": -30}).distribution("sd", "q90-q10")},
    ),
    "a band with no quantiles": (
        lambda: fit().distribution("sd").conf_int(uniform=True),
        {"for some": lambda: fit().distribution("sd", 0.5).conf_int(uniform=True)},
    ),
    "a jackknife of quantiles": (
        lambda: stm.Mediation("y ~ a", "m", data()).fit(**JACKKNIFE).distribution(0.5),
        {"the bootstrap": lambda: fit(n_boot=3, sampling={"cluster": "rare"}).distribution(0.5)},
    ),
    # Other methods
    "a variant with other data": (
        lambda: fit().compare(other={"data": data()}),
        {"in one frame": lambda: fit().compare(other={"formula": "y ~ a | c"})},
    ),
    "a method after a projection": (
        lambda: fit().project("c").paths(),
        {"on the result of fit()": lambda: fit().paths()},
    ),
    "one level twice": (lambda: fit().contrast(0), {"two levels": lambda: fit().contrast(1)}),
    "a share of new rows": (
        lambda: fit().units(new=data().head(20)).share(),
        {"without new=": lambda: fit().units().share()},
    ),
    "a third value in new rows": (
        lambda: fit("b").predict({"b": [0, 2]}),
        {"Recode or drop": lambda: fit("b").predict({"b": [0, 1]})},
    ),
    "probabilities of a number": (
        lambda: fit().label_probabilities("m"),
        {
            "'coupling'": lambda: fit("g", transport="coupling").label_probabilities("g"),
            "'simplex'": lambda: fit("g", transport="simplex").label_probabilities("g"),
        },
    ),
    # Plots
    "many panels in one": (
        lambda: fit().plot("transport", ax=one_panel()),
        {
            "Leave out ax": lambda: fit().plot("transport"),
            "pair=": lambda: fit().plot("transport", ax=one_panel(), pair=["m", "k"]),
        },
    ),
    "a panel for each level in one": (
        lambda: fit(formula="y ~ arm", control=0).distribution(0.3, 0.7).plot(ax=one_panel()),
        {
            "contrast()": lambda: (
                fit(formula="y ~ arm", control=0).distribution(0.3, 0.7).contrast(2)
            ).plot(ax=one_panel())
        },
    ),
    "a pair for the effects": (
        lambda: fit().plot(pair=["m", "k"]),
        {"Leave it out": lambda: fit().plot()},
    ),
    "a label of two rows": (
        lambda: with_no_row_of_its_own("twice"),
        {"that one row has": lambda: with_no_row_of_its_own(5)},
    ),
    "a unit that was not moved": (
        lambda: fit().plot("unit", unit=TREATED_UNIT),
        {
            "unit_effects.index": lambda: fit().plot("unit", unit=fit().unit_effects.index[0]),
            "population='all'": lambda: fit(population="all").plot("unit", unit=TREATED_UNIT),
        },
    ),
    # Pooling
    "different columns": (
        lambda: stm.pool(
            [f.by("site")[k] for f, k in zip(fits(), ["north", "south"], strict=True)]
        ),
        {"the same estimates": lambda: stm.pool([f.by("site")["north"] for f in fits()])},
    ),
    "different subgroups": (
        lambda: stm.pool([f.by(data().school % k) for f, k in zip(fits(), [2, 3], strict=True)]),
        {"Merge the subgroups": lambda: stm.pool([f.by(data().school % 2) for f in fits()])},
    ),
    "pooled twice": (
        lambda: stm.pool([stm.pool(fits()), fit(n_boot=3, seed=2)]),
        {"in one list": lambda: stm.pool([*fits(), fit(n_boot=3, seed=2)])},
    ),
    "no errors to pool": (
        lambda: stm.pool([fit(), fit(seed=1)]),
        {"n_boot=": lambda: stm.pool(fits())},
    ),
    "different policies": (
        lambda: stm.pool([f.intervene({"m": k}) for k, f in enumerate(fits())]),
        {"on the pooled result": lambda: stm.pool(fits()).intervene({"m": 0})},
    ),
    "one imputation twice": (
        lambda: stm.pool([fit(n_boot=3), fit(n_boot=3)]),
        {"its own seed": lambda: stm.pool(fits())},
    ),
    "imputations of different sizes": (
        lambda: stm.pool([fit(n_boot=3), incomplete().fit(n_boot=3, rng=0)]),
        {"Impute every column": lambda: stm.pool(fits())},
    ),
    # Stored results
    "a column that the pickle lacks": (
        lambda: pickle.loads(pickle.dumps(fit())).by("site"),
        {
            "Make the model again": lambda: fit().by("site"),
            "before you pickle": lambda: pickle.loads(pickle.dumps(fit().by("site"))).paths(),
        },
    ),
    "rows that were removed": (
        lambda: without_data().paths(),
        {"before you remove them": lambda: fit().paths().remove_data()},
    ),
    # Transports
    "a class of transport": (of_fit(transport=Shift), {"an instance": of_fit(transport=Shift())}),
    "a joint method for one": (
        of_fit(transport={"m": "ot"}),
        {"transport='ot'": of_fit(transport="ot")},
    ),
    "a method that serves none": (of_fit(transport="simplex"), {"Leave out transport=": fit}),
    "a method for another kind": (
        of_fit(dag="g", transport={"g": "kernel"}),
        {"Use 'auto'": of_fit(dag="g", transport={"g": "auto"})},
    ),
    "a method with no slopes": (
        of_fit(transport="kernel", slopes="shared"),
        {
            "Leave out slopes=": of_fit(transport="kernel"),
            **{
                repr(name): of_fit(transport=name, slopes="shared")
                for name in ("auto", "shift", "gaussian", "quantreg")
            },
        },
    ),
    "a method with no fixed effects": (
        of_fit(formula="y ~ a | 1 | school", transport="kernel"),
        {
            f"{name}'": of_fit(formula="y ~ a | 1 | school", transport=name)
            for name in ("auto", "shift", "gaussian", "quantreg")
        },
    ),
    "joint transport and paths": (
        of_fit(transport="ot", attribution="paths"),
        {
            repr(name): of_fit(transport="ot", attribution=name)
            for name in ("sequential", "shapley")
        },
    ),
    "joint transport and a policy": (
        lambda: fit(transport="ot").intervene({"m": 0}),
        {"transport='auto'": policy({"m": 0})},
    ),
    "joint transport and ranks": (
        lambda: fit(transport="ot").units(0.5),
        {
            "Leave out rank_correlation": lambda: fit(transport="ot").units(),
            "'auto'": lambda: fit().units(0.5),
        },
    ),
    "joint transport of three arms": (
        of_fit(formula="y ~ arm", control=0, transport="ot"),
        {
            "one treated level": of_fit(formula="y ~ arm", control=0, treated=1, transport="ot"),
            "transport='auto'": of_fit(formula="y ~ arm", control=0),
        },
    ),
    "joint transport and covariates": (
        of_fit(formula="y ~ a | c", transport="ot"),
        {"transport='auto'": of_fit(formula="y ~ a | c")},
    ),
    "joint transport of many labels": (
        lambda: many_labels("ot"),
        {"transport='auto'": lambda: many_labels("auto")},
    ),
    "too large a plan": (
        of_fit(transport=OT(max_memory=1e-6)),
        {"transport='auto'": fit, "raise the limit": of_fit(transport=OT(max_memory=1))},
    ),
    "too few exact iterations": (
        of_fit(transport=OT(max_iter=5)),
        {"Raise max_iter": of_fit(transport=OT(max_iter=10**6)), "sequential transport": fit},
    ),
    "too few of Sinkhorn's iterations": (
        of_fit(transport=Sinkhorn(max_iter=30)),
        {
            "Raise reg": of_fit(transport=Sinkhorn(reg=20, max_iter=30)),
            "max_iter": of_fit(transport=Sinkhorn(max_iter=20_000)),
            "exact transport": of_fit(transport="ot"),
        },
    ),
    "too much trimming": (of_fit(trim=0.99), {"Lower trim=": of_fit(trim=0.1)}),
}


@pytest.mark.parametrize(("trouble", "remedies"), ADVICE.values(), ids=ADVICE)
def test_the_advice_works(trouble, remedies):
    follow(trouble, remedies)
    plt.close("all")


def test_the_advice_on_too_many_paths_works(monkeypatch):
    monkeypatch.setattr(paths, "MAX_PATHS", 2)
    remedies = {
        "Name some": lambda: fit().paths("a -> m -> y"),
        "attribution='paths'": of_fit(attribution="paths"),
    }
    follow(lambda: fit().paths(), remedies)


@pytest.mark.parametrize(("name", "module"), [("forest", "quantile_forest"), ("flow", "zuko")])
def test_a_missing_extra_names_the_packages_that_the_method_looks_for(monkeypatch, name, module):
    installed = {"torch"}
    monkeypatch.setattr(importlib.util, "find_spec", lambda each: each in installed or None)

    def once_installed():
        installed.add(module)
        return stm.Mediation("y ~ a", "m", data(), transport=name)

    follow(of_fit(transport=name), {module.replace("_", "-"): once_installed})


def test_the_reference_that_a_note_advises_gives_one_split_of_the_ratios():
    def ratios(**options):
        return fit(formula="b ~ a", population="all", **options).ratios()

    assert "reference='treated'" in prose(ratios())
    assert "geometric" not in prose(ratios(reference="treated"))
    FOLLOWED.append(prose(ratios()))


class Overflowing(LinearRegression):
    """A learner whose predictions overflow beyond the values that it has seen."""

    def fit(self, X, y):
        self.largest_ = X.max()
        return super().fit(X, y)

    def predict(self, X):
        return np.where(X.max(axis=1) > self.largest_ + 5, np.inf, super().predict(X))


def test_an_effect_that_overflows_is_finite_under_a_simpler_model():
    def fit_far_apart(outcome):
        frame = data().assign(m=lambda d: d.m + 20 * d.a)
        with np.errstate(all="ignore"):
            return stm.Mediation("y ~ a", "m", frame, outcome=outcome).fit(n_boot=0)

    remedies = {"a simpler outcome model": lambda: fit_far_apart("ols")}
    follow(lambda: fit_far_apart(Overflowing()), remedies)
