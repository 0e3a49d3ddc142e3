"""What release 0.2.0 promised: its public names, and the numbers of the models that users name.

Every fit here names its outcome model and its transport, and has no mediator that would fall back
on "auto". So its numbers follow from a definition, and no better default may move them. Whatever
chooses its own terms is left out: the laws of labels, trim=, the doubly robust baseline,
distribution() and the diagnostics. Of those only the names are kept.

The record was made with that release installed, and is never edited:

    python -m tests.release.record_0_2 tests/release/0.2.0.json
"""

import json
import sys
import warnings
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import linalg, stats

import stmediation as stm
from tests.release.record import describe

ROWS, CLUSTERS, REPLICATE_WEIGHTS = 480, 48, 16
N_BOOT = 30
COLUMNS = ["estimate", "std_err", "lower", "upper"]


def survey():
    """Data of its own, so that no change to the other tests' helpers can reach the record."""
    rng = np.random.RandomState(2)  # its stream is the same in every NumPy
    firm = np.arange(ROWS) % CLUSTERS
    firm_effect = 0.5 * rng.normal(size=CLUSTERS)[firm]
    c = rng.normal(size=ROWS)
    a = 1 * (0.5 * c + rng.logistic(size=ROWS) > 0)
    arm = np.where(a == 1, rng.choice(["low", "high"], ROWS), "none")
    dose = a + 0.3 * c + rng.normal(size=ROWS)
    m = 0.4 * a + 0.2 * dose + 0.3 * c + firm_effect + (1 + 0.3 * a) * rng.normal(size=ROWS)
    k = 0.3 * a + 0.5 * m + rng.normal(size=ROWS)
    g = np.array(["blue", "green", "red"])[np.digitize(a + 2 * rng.normal(size=ROWS), [-1, 1])]
    y = a + m + 0.4 * k + 0.3 * a * m + 0.5 * (g == "red") + 0.5 * c + firm_effect
    y = y + rng.normal(size=ROWS)

    data = pd.DataFrame({"a": a, "arm": arm, "dose": dose, "c": c, "m": m, "k": k, "g": g, "y": y})
    data["b"] = 1 * (y + 2 * rng.logistic(size=ROWS) > 1)
    data["visits"] = rng.poisson(np.exp(0.5 + 0.15 * y))
    data["site"] = rng.choice(["north", "south"], ROWS)
    data["w"] = rng.uniform(0.5, 2, ROWS)
    data["firm"] = firm
    data["year"] = np.arange(ROWS) // CLUSTERS
    data["stratum"] = np.digitize(firm, [2, 6, 20])

    # Fay's replicate weights with rho = 0.5: each firm follows a column of a Hadamard matrix.
    signs = linalg.hadamard(REPLICATE_WEIGHTS)[:, 1 + firm % (REPLICATE_WEIGHTS - 1)]
    for number, sign in enumerate(signs):
        data[f"rep{number}"] = data.w * (1 + 0.5 * sign)
    return data


# What each fit changes in this model.
BASE = {"formula": "y ~ a | c", "dag": "k ~ m", "outcome": "ols", "transport": "shift"}
MODELS = {
    "plain": {"formula": "y ~ a"},
    "covariates": {"formula": "y ~ a | c + site"},
    "weights": {"weights": "w"},
    "treated population": {"population": "treated", "transport": "gaussian"},
    "whole population": {"population": "all", "weights": "w"},
    "treated reference": {"reference": "treated"},
    "paths attribution": {"formula": "b ~ a | c", "outcome": "logit", "attribution": "paths"},
    "shapley": {"dag": "m; k; y ~ m * k", "attribution": "shapley"},
    "fixed effects": {"formula": "y ~ a | c | firm"},
    "two fixed effects": {"formula": "y ~ a | c | firm + year", "transport": "gaussian"},
    "levels": {"formula": "y ~ arm | c", "control": "none"},
    "dose shift": {"formula": "y ~ continuous(dose, shift=0.5) | c"},
    "dose values": {"formula": "y ~ continuous(dose) | c", "control": 0, "treated": [1, 2]},
    "written lines": {"dag": "k ~ m + I(m^2); y ~ m * k + I(k^2)", "transport": "gaussian"},
    "written dose": {"formula": "y ~ continuous(dose) | c", "dag": "k ~ m; y ~ dose * m + k"},
    "derived": {"dag": "k ~ m; product := m * k"},
    "by mediator": {"transport": {"m": "gaussian", "k": "shift"}},
    "logit": {"formula": "b ~ a | c", "outcome": "logit", "weights": "w"},
    "probit": {"formula": "b ~ a | c", "outcome": "probit"},
    "poisson": {"formula": "visits ~ a | c", "outcome": "poisson"},
    "spline": {"outcome": "spline"},
    "gaussian": {"transport": "gaussian", "weights": "w"},
    "kernel": {"transport": "kernel", "weights": "w"},
    "quantreg": {"transport": stm.transport.QuantReg(3), "weights": "w"},
    "ot": {"formula": "y ~ a", "dag": "m; k", "transport": "ot"},
    "sinkhorn": {"formula": "y ~ a", "dag": "m; k", "transport": stm.transport.Sinkhorn(0.5)},
    "gaussian_ot": {"formula": "y ~ a", "dag": "m; k", "transport": "gaussian_ot", "weights": "w"},
}
WITHOUT_REPLICATES = ("kernel", "quantreg", "ot", "sinkhorn")  # theirs take too long

# The arguments of fit() for each way of sampling. They go with the model "weights".
SAMPLINGS = {
    "clusters": {"cluster": "firm", "n_boot": N_BOOT},
    "two-way clusters": {"cluster": ["firm", "year"], "n_boot": N_BOOT},
    "jackknife": {"cluster": "firm", "bootstrap": "jackknife"},
    "strata": {"cluster": "firm", "strata": "stratum", "n_boot": N_BOOT},
    "stratified jackknife": {"cluster": "firm", "strata": "stratum", "bootstrap": "jackknife"},
    "replicate weights": {"replicates": stm.ReplicateWeights("rep*", "fay", rho=0.5)},
}
FITS = [*MODELS, *SAMPLINGS]


@cache
def fit(name):
    if name in SAMPLINGS:
        changes, sampling = MODELS["weights"], SAMPLINGS[name]
    else:
        changes = MODELS[name]
        sampling = {"n_boot": 0 if name in WITHOUT_REPLICATES else N_BOOT}
    model = stm.Mediation(data=survey(), **(BASE | changes))
    return model.fit(rng=0, **sampling)


def policies(result):
    target = stm.policy.Target(stats.norm(0.5, 1))
    control = {"m": target, "k": stm.policy.Held()}
    treated = {"m": lambda units: units.m.clip(upper=1)}
    return result.intervene(control=control, treated=treated).summary_frame()


def bounds(result, **confounder):
    """Each bound, with the end of its interval and its effect's error; and robustness values."""
    sensitivity = result.sensitivity(**confounder)
    table = sensitivity.bounds
    errors = result.bse[table.index]
    parts = {
        "lower": {"estimate": table.lower, "std_err": errors, "lower": table.ci_lower},
        "upper": {"estimate": table.upper, "std_err": errors, "upper": table.ci_upper},
        "robustness": {"estimate": sensitivity.robustness_value},
    }
    return pd.concat({name: pd.DataFrame(columns) for name, columns in parts.items()})


def classical(result):
    analysis = result.baron_kenny()
    return pd.concat([analysis.sobel, analysis.paths])


def some_units(result):
    effects = result.unit_effects.indirect.head(5)
    moved = result.counterfactuals.k.head(5)
    return pd.concat({"indirect": effects, "k": moved}).to_frame("estimate")


def pooled():
    """Three noisy copies of a mediator stand in for its imputations."""
    fits = []
    for seed in range(3):
        data = survey()
        data["m"] += 0.3 * np.random.RandomState(seed).normal(size=ROWS)
        model = stm.Mediation(data=data, **BASE)
        fits.append(model.fit(n_boot=N_BOOT, rng=seed))
    return stm.pool(fits)


METHODS = {
    "by": lambda result: result.by("site").summary_frame(),
    "paths": lambda result: result.paths().summary_frame(),
    "one path": lambda result: result.paths("m -> k").summary_frame(),
    "combine": lambda result: result.combine({"both": ["m", "k"]}).summary_frame(),
    "contrast": lambda result: result.contrast("high", "low").summary_frame(),
    "intervene": policies,
    "law of": lambda result: result.intervene({"m": stm.policy.LawOf(1)}).summary_frame(),
    "sensitivity": lambda result: bounds(result, outcome_r2=0.05, mediator_r2=0.1, rho=0.8),
    "treatment sensitivity": lambda result: bounds(result, treatment_r2=0.05),
    "benchmark": lambda result: bounds(result, benchmark="c"),
    "linear_sem": lambda result: result.compare("linear_sem").summary_frame().loc["linear_sem"],
    "oaxaca": lambda result: result.compare("oaxaca").summary_frame().loc["oaxaca"],
    "baron_kenny": classical,
    "units": some_units,
    "bc": lambda result: result.summary_frame(method="bc"),
    "bca": lambda result: result.summary_frame(method="bca"),
    "basic": lambda result: result.summary_frame(method="basic"),
    "normal": lambda result: result.summary_frame(method="normal"),
    "jackknife": lambda result: result.summary_frame(method="jackknife"),
}
EVERYWHERE = ["by", "paths", "intervene", "sensitivity", "linear_sem", "baron_kenny"]
TABLES = {
    "clusters": [name for name in METHODS if name != "contrast"],
    "whole population": [*EVERYWHERE, "oaxaca", "units"],
    "treated reference": ["paths", "one path", "sensitivity", "oaxaca"],
    "fixed effects": [*EVERYWHERE, "oaxaca"],
    "levels": [*EVERYWHERE, "oaxaca", "contrast"],
    "dose shift": EVERYWHERE,
    "written lines": ["paths", "intervene", "units"],
    "derived": ["paths", "intervene"],
    "logit": ["paths", "intervene", "sensitivity"],
    "strata": ["by", "oaxaca", "baron_kenny"],
    "replicate weights": [*EVERYWHERE, "oaxaca"],
}


def table_names():
    """Each fit's own table has its name, and a method's is named as in "levels / contrast"."""
    names = list(FITS)
    for name, methods in TABLES.items():
        names += [f"{name} / {method}" for method in methods]
    return [*names, "imputations"]


def table(name):
    """The numbers of one table, in the record's columns and with text for labels."""
    fit_name, _, method = name.partition(" / ")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", stm.MediationWarning)  # warnings may come and go
        if name == "imputations":
            frame = pooled().summary_frame()
        elif method:
            frame = METHODS[method](fit(fit_name))
        else:
            frame = fit(fit_name).summary_frame()
    labels = [" / ".join(map(str, key)) if isinstance(key, tuple) else key for key in frame.index]
    return frame.reindex(columns=COLUMNS).set_axis(labels)


def public_objects():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", stm.MediationWarning)
        result = fit("covariates")
        return {
            "stm": stm,
            "stm.transport": stm.transport,
            "stm.policy": stm.policy,
            "stm.datasets": stm.datasets,
            "model": result.model,
            "result": result,
            "summary": result.summary(),
            "comparison": result.compare(),
            "subgroups": result.by("site"),
            "combined": result.combine({"both": ["m", "k"]}),
            "contrast": fit("levels").contrast("high", "low"),
            "distribution": result.distribution(0.25, 0.75, n_boot=3),
            "intervention": result.intervene({"m": 0}),
            "paths": result.paths(),
            "sensitivity": result.sensitivity(benchmark="c"),
            "pooled": pooled(),
            "baron_kenny": result.baron_kenny(),
            "diagnostics": result.diagnostics(),
            "replicate weights": SAMPLINGS["replicate weights"]["replicates"],
            "simulation": stm.datasets.simulate_gaussian(rng=0),
        }


def describe_member(thing, name):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", stm.MediationWarning)  # some tables are made on first use
        return describe(getattr(thing, name))


def interface():
    found = {}
    for owner, thing in public_objects().items():
        names = getattr(thing, "__all__", None) or [name for name in dir(thing) if name[0] != "_"]
        if owner == "summary":  # the others are statsmodels' own
            names = ["as_text", "as_latex", "as_html", "as_csv", "tables"]
        found[owner] = {name: describe_member(thing, name) for name in names}
    return found


def numbers():
    """By table and label, the values of the record's columns. A missing one is None."""
    found = {}
    for name in table_names():
        rows = table(name).round(9)
        rows = rows.astype(object).where(rows.notna(), None)
        found[name] = {label: row.tolist() for label, row in rows.iterrows()}
    return found


def main():
    sections = []
    for title, entries in {"interface": interface(), "tables": numbers()}.items():
        lines = [f"  {json.dumps(name)}: {json.dumps(entry)}" for name, entry in entries.items()]
        sections.append(f' "{title}": {{\n' + ",\n".join(lines) + "\n }")
    Path(sys.argv[1]).write_text("{\n" + ",\n".join(sections) + "\n}\n", encoding="utf-8")


if __name__ == "__main__":
    main()
