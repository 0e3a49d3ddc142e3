"""Hold every number and every text still while the code is reshaped.

    python tools/snapshot.py save FILE [word ...]    # before
    python tools/snapshot.py check FILE [word ...]   # after each step

Words choose the cases that have one in their name. Numbers must agree to 1e-9, and texts exactly.
A text that differs only in its spaces and rules is listed as a change of layout.
"""

import difflib
import pickle
import re
import sys
import warnings
from functools import partial

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from maketables import ETable
from sklearn.ensemble import RandomForestRegressor
from statsmodels.iolib.summary2 import summary_col

import stmediation as stm

N_BOOT = 3


def study(rows=360, seed=0):
    rng = np.random.RandomState(0)
    d = pd.DataFrame({"age": rng.normal(size=rows), "town": rng.choice(["east", "west"], rows)})
    d["person"], d["year"] = np.divmod(np.arange(rows), 6)
    d["school"], d["weight"] = rng.randint(12, size=rows), rng.randint(1, 4, rows)
    d["region"], d["job"] = d.person % 4, [f"job {k}" for k in rng.randint(110, size=rows)]
    d["course"] = 1 * (0.4 * d.age + rng.logistic(size=rows) > -0.2)
    d["track"] = d.course * rng.randint(1, 3, rows)
    d["weeks"] = 0.5 + 0.2 * d.age + rng.normal(size=rows)
    d["post"] = 1 * (d.year >= np.array([2, 4, 9])[d.person % 3])
    push = 0.4 * (d.course + d.post) + 0.2 * d.weeks + 0.3 * rng.normal(size=rows)[d.person]
    d["skill"] = push + 0.3 * d.age + rng.normal(size=rows)
    d["hours"] = push + 0.4 * d.skill + rng.normal(size=rows)
    d["pay"] = push + 0.5 * d.skill + 0.4 * d.hours + 0.15 * d.hours**2 + rng.normal(size=rows)
    d["hired"] = 1 * (d.pay + 2 * rng.logistic(size=rows) > 1)
    d["offers"] = rng.poisson(d.weight * np.exp(0.15 * d.pay))
    d["days"], d["union"] = d.hours.round().clip(0, 3), 1 * (d.hours > 0.5)
    grades = np.array(["basic", "fair", "good"])
    d["grade"] = grades[np.digitize(d.skill, [0, 1])]
    d["rank"] = pd.Categorical(grades[np.digitize(d.pay, [0.5, 2])], grades, ordered=True)
    d["sector"] = d["rank"].astype(str)
    d["skill"] += seed * np.sin(np.arange(rows)) / 10
    for k in range(4):
        d[f"without{k}"] = d.weight * (d.region != k) * 4 / 3
    return d


DAG, PANEL = "hours ~ skill", "staggered(post) | age | person + year"
LINEAR = {"outcome": "ols", "transport": "shift"}
# The formula, the DAG, the model's options, and the named models.
DESIGNS = {
    "plain": ("pay ~ course", DAG, {}, LINEAR),
    "covariates": ("pay ~ course | age + town", DAG, {"attribution": "paths"}, LINEAR),
    "weights": ("pay ~ course | age", DAG, {"weights": "weight", "population": "all"}, LINEAR),
    "fixed": ("pay ~ course | age | school", DAG, {"reference": "treated"}, LINEAR),
    "two-way": ("hired ~ post | 1 | person + year", DAG, {}, {"outcome": "logit"}),
    "levels": ("pay ~ track | age", DAG, {"control": 0, "trim": 0.2}, LINEAR),
    "dose": ("pay ~ continuous(weeks, shift=0.3) | age", DAG, {"trim": 0.02}, LINEAR),
    "doses": ("pay ~ continuous(weeks) | 1 | school", DAG, {"control": 0, "treated": [1, 2]}, {}),
    "binary": ("hired ~ course | age", "days ~ grade", {}, {"outcome": "probit"}),
    "exposure": ("offers ~ course | age", DAG, {"outcome": "poisson", "exposure": "weight"}, {}),
    "ordered": ("rank ~ course | age", DAG, {}, {"outcome": "logit"}),
    "unordered": ("sector ~ course", DAG, {}, {"outcome": "logit"}),
    "written": ("pay ~ course | age", "hours ~ skill * age; pay ~ skill * hours", {}, {}),
    "derived": ("pay ~ course", f"{DAG}; both := skill * hours", {"slopes": "shared"}, LINEAR),
    "staggered": (f"pay ~ {PANEL}", DAG, {}, LINEAR),
    "staggered binary": (f"hired ~ {PANEL}", "union ~ skill", {}, {"transport": "gaussian"}),
    "staggered labels": (f"rank ~ {PANEL}", "days ~ grade", {}, {}),
    "staggered counts": (f"offers ~ {PANEL}", DAG, {"outcome": "poisson"}, {}),
}
OTHER_MODELS = {
    **{name: {"transport": name} for name in ("kernel", "gaussian", "quantreg", "forest")},
    **{name: {"transport": name, "formula": "pay ~ course"} for name in ("ot", "gaussian_ot")},
    "simplex": {"transport": "simplex", "dag": "grade ~ hours"},
    "many labels": {"dag": "job; skill", "rows": 1500},
    "spline": {"outcome": "spline", "slopes": "separate", "attribution": "shapley"},
    "learner": {"outcome": RandomForestRegressor(4, max_depth=3)},
}
SAMPLINGS = {
    "clusters": {"cluster": "person"},
    "few clusters": {"cluster": "region"},
    "two-way clusters": {"cluster": ["person", "school"], "n_boot": 6},
    "strata": {"cluster": "person", "strata": "region"},
    "jackknife": {"cluster": "region", "bootstrap": "jackknife", "n_boot": None},
    "bca": {"cluster": "region", "interval": "bca"},
    "replicate weights": {"replicates": stm.ReplicateWeights("without*", "jk1"), "n_boot": None},
    "subsamples": {"bootstrap": "fast", "rows": 12_000},
    "linearised": {"bootstrap": "fast", "cluster": "school", "interval": "normal", "n_boot": 80},
}


def fitted(formula="pay ~ course | age", dag=DAG, sampling=(), rows=360, seed=0, **options):
    sampling = {"n_boot": N_BOOT, **dict(sampling)}
    data = study(sampling.pop("rows", rows), seed)
    sampling = {name: value for name, value in sampling.items() if value is not None}
    return stm.Mediation(formula, dag, data, **options).fit(rng=0, **sampling)


def first(result):
    return result.counterfactuals.columns[0]


def coefficients(models):
    while isinstance(models, dict):
        models = next(iter(models.values()))
    return getattr(models, "params", type(models).__name__)


def texts(figure):
    found = [each.get_text() for each in figure.findobj(plt.Text) if each.get_text()]
    plt.close(figure)
    return "\n".join(found)


MAIN_METHODS = {
    "fit": lambda r: r,
    "by": lambda r: r.by("town"),
    "paths": lambda r: r.paths(),
    "distribution": lambda r: r.distribution(0.3, 0.7, "mean", "sd"),
    "compare": lambda r: r.compare(),
    "project": lambda r: r.project("age"),
    "counterfactuals": lambda r: r.counterfactuals,
    "unit_effects": lambda r: r.unit_effects,
    "sensitivity": lambda r: r.sensitivity(0.04, 0.08),
    "baron_kenny": lambda r: r.baron_kenny(),
}
METHODS = MAIN_METHODS | {
    "by an expression": lambda r: r.by("age > 0", n_boot=0),
    "by the outcome": lambda r: r.by("hired", n_boot=0),
    "combine": lambda r: r.combine({"all": "*"}),
    "contrast": lambda r: r.contrast(1),
    "intervene": lambda r: r.intervene({first(r): stm.policy.LawOf(0)}),
    "four_way": lambda r: r.four_way({first(r): r.counterfactuals.iloc[0, 0]}),
    "threefold": lambda r: r.threefold(),
    "ratios": lambda r: r.ratios(),
    "event_study": lambda r: r.event_study(window=(-2, 1)),
    "events by town": lambda r: r.by("town", n_boot=0).event_study(),
    "variant": lambda r: r.compare("doubly_robust", linear=LINEAR, n_boot=0),
    "units": lambda r: r.units(0.8, n_boot=2).conf_int(),
    "predict": lambda r: r.predict(study().head(9)),
    "transform": lambda r: r.transform(study().head(9)),
    "diagnostics": lambda r: r.diagnostics(),
    "outcome_models": lambda r: coefficients(r.outcome_models),
    "table": lambda r: ETable([r]).make(type="tex") + str(summary_col([r])),
}
ON_ONE_FIT = {
    "units": lambda r: r.units(0.8),
    "share": lambda r: r.units().share(above=0.1),
    "benchmark": lambda r: r.sensitivity(benchmark="age"),
    "a path": lambda r: r.paths("course -> skill -> pay").by("town").ratios(),
    "target": lambda r: r.intervene({"skill": stm.policy.Target([0, 1])}).distribution(0.5),
    "chain": lambda r: r.combine({"all": "*"}).by("town").compare("gaussian"),
    "column": lambda r: r.by("town")["east"],
    "tests": lambda r: str(r.t_test("indirect = direct")) + str(r.wald_test("direct = 0")),
    "formats": lambda r: r.summary().as_latex() + r.summary().as_html() + r.summary().as_csv(),
    "no meaning": lambda r: r.paths().threefold(),
    "removed": lambda r: (each := r.by("town"), each.remove_data())[0],
    **{
        f"plot {kind}": lambda r, kind=kind: texts(r.plot(kind))
        for kind in ("effects", "units", "transport", "dag", "overlap")
    },
    "plot unit": lambda r: texts(r.plot("unit", unit=r.unit_effects.index[0])),
}


def pooled():
    return stm.pool([fitted(seed=seed, **LINEAR) for seed in (0, 1)])


def cases():
    """Yield each case's name, the call that fits it, and the methods to try on it."""
    for name, (formula, dag, options, named) in DESIGNS.items():
        yield f"{name}, default", partial(fitted, formula, dag, **options), METHODS
        if named:
            yield f"{name}, named", partial(fitted, formula, dag, **options | named), METHODS
    for name, options in OTHER_MODELS.items():
        methods = METHODS if name in ("learner", "gaussian_ot") else MAIN_METHODS
        yield f"model {name}", partial(fitted, **options), methods
    for name, sampling in SAMPLINGS.items():
        options = {"weights": "weight", **LINEAR}
        yield f"sampling {name}", partial(fitted, sampling=sampling, **options), MAIN_METHODS
    yield "one fit", fitted, ON_ONE_FIT
    on_units = {
        name: ON_ONE_FIT[name] for name in ("units", "share", "plot unit", "plot transport")
    }
    yield "staggered units", partial(fitted, f"pay ~ {PANEL}", **LINEAR), on_units
    yield "pooled", pooled, MAIN_METHODS | {"ratios": METHODS["ratios"]}


def contents(value):
    if isinstance(value, str | pd.DataFrame | pd.Series):
        return {"": value}
    found = {"text": str(value)}
    for name in ("params", "bse", "draws", "bounds", "sobel", "misfit", "overlap", "differences"):
        if isinstance(getattr(value, name, None), pd.DataFrame | pd.Series):
            found[name] = getattr(value, name)
    return found


def observed(call):
    """A call's value or None, and all that it shows."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            value = call()
            found = contents(value)
        except stm.MediationError as error:
            value, found = None, {"refusal": str(error)}
    told = {f"{each.category.__name__}: {each.message}" for each in caught}
    return value, found | {"warnings": "\n".join(sorted(told))}


def record(words):
    found = {}
    for name, fit, methods in cases():
        if words and not any(word in name for word in words):
            continue
        result, found[name, "model"] = observed(fit)
        for method, ask in methods.items() if result is not None else ():
            found[name, method] = observed(partial(ask, result))[1]
    return found


def difference(old, new):
    if not isinstance(old, str):
        try:
            pd.testing.assert_frame_equal(*map(pd.DataFrame, (old, new)), rtol=1e-9, atol=1e-9)
        except (AssertionError, ValueError) as error:
            return f"NUMBERS {str(error)[:300]}"
        return ""
    if old == new:
        return ""
    if re.sub(r"\s|[-=]{3,}", "", old) == re.sub(r"\s|[-=]{3,}", "", str(new)):
        return "layout"
    lines = difflib.unified_diff(old.splitlines(), str(new).splitlines(), lineterm="", n=0)
    return "TEXT\n" + "\n".join(list(lines)[3:9])


def main(action, path, *words):
    found = record(words)
    if action == "save":
        with open(path, "wb") as file:
            return pickle.dump(found, file)
    with open(path, "rb") as file:
        saved = pickle.load(file)
    changes = 0
    for key, new in found.items():
        for part in {**saved.get(key, {}), **new}:
            if change := difference(saved.get(key, {}).get(part, ""), new.get(part, "")):
                changes += 1
                print(*key, part, change, sep=" | ")
    print(f"{changes} changes in {len(found)} answers")
    return int(changes > 0)


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
