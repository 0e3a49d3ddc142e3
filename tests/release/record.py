"""What a release promised: its public names and its numbers.

To record a new release, run this file with that release installed:

    python -m tests.release.record tests/release/<version>.json

A record is never edited afterwards. Its numbers are the release's own.
"""

import inspect
import json
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.linear_model import Ridge

import stmediation as stm


def survey(n=800):
    """Data of its own, so that no change to the other tests' helpers can reach a record."""
    rng = np.random.RandomState(1)  # its stream is the same in every NumPy
    a, c = rng.randint(2, size=n), rng.normal(size=n)
    m = 0.5 * a + 0.3 * c + (1 + 0.2 * a) * rng.normal(size=n)
    k = rng.poisson(np.exp(0.8 + 0.25 * m + 0.2 * a))
    g = np.array(["blue", "green", "red"])[np.digitize(m + a / 2 + 2 * rng.normal(size=n), [-1, 1])]
    pay = (rng.rand(n) < 0.6 + 0.1 * a) * np.exp(0.3 * m + 0.5 * rng.normal(size=n))
    y = a + m + 0.3 * k + 0.5 * (g == "red") + 0.5 * c + 0.3 * pay + rng.normal(size=n)
    columns = {"a": a, "c": c, "m": m, "k": k, "g": g, "pay": pay, "y": y}
    return pd.DataFrame(columns).assign(
        b=(y + 2 * rng.logistic(size=n) > 2).astype(int),
        site=rng.choice(["north", "south"], n),
        w=rng.uniform(0.5, 2, n),
        firm=np.arange(n) // 5,
    )


DAG = "k ~ m; g ~ m"
COMPAS = "priors ~ age; charge ~ age"
TRANSPORTS = ["kernel", "gaussian", "shift", "quantreg", "simplex"]
JOINT = ["ot", "sinkhorn", "gaussian_ot"]
FITS = {
    "compas logit": ("recid ~ race", COMPAS, {"outcome": "logit"}),
    "compas ols": ("recid ~ race | sex", COMPAS, {"outcome": "ols", "population": "all"}),
    "ols": ("y ~ a", DAG, {"outcome": "ols"}),
    "logit": ("b ~ a | c", DAG, {"outcome": "logit"}),
    "probit": ("b ~ a", DAG, {"outcome": "probit", "population": "treated"}),
    "poisson": ("k ~ a | site", "g ~ m", {"outcome": "poisson"}),
    "spline": ("y ~ a | c", DAG, {"outcome": "spline"}),
    "forest": ("y ~ a", DAG, {"outcome": "forest"}),
    "learner": ("y ~ a | c", DAG, {"outcome": Ridge()}),
    "weights": ("y ~ a | c + site", DAG, {"outcome": "ols", "weights": "w"}),
    "point mass": ("y ~ a | c", "pay ~ m", {"outcome": "ols", "population": "all"}),
    "ordered": ("y ~ a", "ordered(k) ~ m", {"outcome": "ols", "control": 1}),
    "terms": ("y ~ a | I(c^2)", "k ~ bs(m, df=4); y ~ m * k", {"outcome": "ols"}),
    "paths": ("b ~ a", DAG, {"outcome": "logit", "attribution": "paths"}),
    "shapley": ("b ~ a", DAG, {"outcome": "logit", "attribution": "shapley"}),
    "trim": ("y ~ a", DAG, {"outcome": "ols", "trim": 0.3}),
    **{name: ("y ~ a", DAG, {"outcome": "ols", "transport": name}) for name in TRANSPORTS},
    "quantile forest": ("y ~ a", DAG, {"outcome": "ols", "transport": "forest"}),
    **{name: ("y ~ a", "m; k", {"outcome": "ols", "transport": name}) for name in JOINT},
}


def fit(name, n_boot=0, **options):
    formula, dag, arguments = FITS[name]
    data = stm.datasets.load_compas() if name.startswith("compas") else survey()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", stm.MediationWarning)  # warnings may come and go
        return stm.Mediation(formula, dag, data, **arguments).fit(n_boot=n_boot, rng=0, **options)


def tables():
    """The other tables of one clustered, weighted fit, each with the errors that scale it."""
    result = fit("weights", 199, cluster="firm")
    comparison, groups = result.compare("linear_sem", "oaxaca"), result.by("site")
    paths = result.baron_kenny().paths
    return {
        "bse": (result.bse, result.bse),
        **{
            f"{method} {end}": (result.conf_int(method=method)[end], result.bse)
            for method in ("percentile", "bc", "bca", "basic", "normal")
            for end in ("lower", "upper")
        },
        **{name: (comparison.params[name], comparison.bse[name]) for name in comparison.params},
        **{f"by {name}": (groups.params[name], groups.bse[name]) for name in groups.params},
        "paths": (paths.estimate, paths.std_err),
    }


def public_objects():
    result = fit("ols", 99)
    return {
        "stm": stm,
        "stm.transport": stm.transport,
        "stm.datasets": stm.datasets,
        "model": result.model,
        "result": result,
        "summary": result.summary(),
        "comparison": result.compare(),
        "subgroups": result.by("site"),
        "baron_kenny": result.baron_kenny(),
        "diagnostics": result.diagnostics(),
        "simulation": stm.datasets.simulate_gaussian(rng=0),
    }


def describe(value):
    """The arguments of a callable, with their kinds and defaults, or the columns of a frame."""
    if isinstance(value, pd.DataFrame):
        return {"columns": [str(name) for name in value.columns]}
    returned_only = (stm.MediationResult, stm.Comparison, stm.datasets.Simulation)
    if not callable(value) or value in returned_only:
        return {}
    if isinstance(value, type) and issubclass(value, Exception):
        return {"bases": [base.__name__ for base in value.__mro__]}
    arguments = inspect.signature(value).parameters.values()
    return {"arguments": [[a.name, a.kind.name, repr(a.default)] for a in arguments]}


def interface():
    found = {}
    for owner, thing in public_objects().items():
        names = getattr(thing, "__all__", None) or [n for n in dir(thing) if n[0] != "_"]
        if owner == "summary":
            names = ["as_text", "as_latex", "as_html", "as_csv", "tables"]
        found[owner] = {name: describe(getattr(thing, name)) for name in names}
    return found


def main():
    numbers = {}
    for name in FITS:
        result = fit(name, 99)
        numbers[name] = result.params, result.bse
    record = {"interface": interface()}
    for key, pairs in (("fits", numbers), ("tables", tables())):
        record[key] = {
            name: {label: [round(x[label], 8), round(error[label], 8)] for label in x.index}
            for name, (x, error) in pairs.items()
        }
    lines = [
        f' "{key}": {{\n'
        + ",\n".join(f'  "{k}": {json.dumps(v)}' for k, v in part.items())
        + "\n }"
        for key, part in record.items()
    ]
    Path(sys.argv[1]).write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")


if __name__ == "__main__":
    main()
