"""A study with instruments, and linearmodels' figures for it, which are kept in iv2sls.json.

    pip install linearmodels
    python -m tests.identification.iv2sls

In a linear model every effect is made of coefficients of two-stage least squares. With a for the
treatment's effect on the mediator and b for the mediator's on the outcome, the indirect one is a b.
"""

import json
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

FIGURES = Path(__file__).with_suffix(".json")
REPLICATES = 3  # columns of replicate weights


def study(rows=1500):
    """A confounder drives `dose`, `took`, `m` and `y`, whose error is uneven and clustered."""
    rng = np.random.RandomState(0)
    x, z, z2, u, e_t, e_m, e_y = rng.normal(size=(7, rows))
    school = rng.randint(150, size=rows)
    level, shock = rng.normal(size=(2, 150))[:, school]
    z = z + 0.3 * x + 0.5 * level
    town, random = rng.choice(["east", "north", "west"], rows), rng.randint(2, size=rows)
    dose = 0.7 * z + 0.4 * z2 + 0.3 * x + 0.5 * u + e_t
    took = 1 * (dose > 0)
    m = 0.5 * random + 0.5 * took + 0.6 * z + 0.4 * z2 + 0.5 * (town == "west") + level + u + e_m
    y = 0.3 * random + 0.3 * took + 0.7 * m + x + level + shock * z + u + e_y * np.exp(z / 3)

    columns = {"x": x, "z": z, "z2": z2, "town": town, "school": school, "random": random}
    data = pd.DataFrame(columns).assign(dose=dose, took=took, m=m, high=1 * (m > 0.5), y=y)
    data["w"] = rng.uniform(0.5, 2, rows)
    for k in range(REPLICATES):
        data[f"replicate{k}"] = data.w * rng.poisson(size=150)[school]
    return data


@dataclass(frozen=True)
class Case:
    treatment: str
    instruments: dict
    mediator: str = "m"
    panel: bool = False  # whether it has weights, the schools' fixed effects, and their clusters


CASES = {
    "mediator": Case("random", {"m": "z"}),
    "treatment": Case("took", {"took": "z"}),
    "both": Case("dose", {"dose": "z", "m": "z"}),
    "binary mediator, two instruments": Case("random", {"high": "z + z2"}, "high"),
    "mediator, panel": Case("random", {"m": "z + z2"}, panel=True),
    "mediator, products": Case("random", {"m": "z + z:random"}),
    "treatment, panel": Case("dose", {"dose": "z + z2"}, panel=True),
    "both, panel": Case("took", {"took": "z", "m": "z"}, panel=True),
}


def figures(case, data, weights):
    """The effects, and the robust errors and first stages of those that are one coefficient."""
    from linearmodels.iv import IV2SLS

    data, weights = data[weights > 0].copy(), weights[weights > 0]
    t, m = case.treatment, case.mediator
    given = "1 + x + C(town)" + (" + C(school)" if case.panel else "")
    errors = {"cov_type": "clustered", "clusters": data.school} if case.panel else {}

    def fit(left, right):
        model = IV2SLS.from_formula(f"{left} ~ {given} + {right}", data, weights=weights)
        return model.fit(**errors)

    def first_stage(fitted, name):  # which linearmodels gives as a chi-square
        return fitted.first_stage.diagnostics["f.stat"][name] / (
            case.instruments[name].count("+") + 1
        )

    found = {"F": {}, "std_err": {}}
    if t in case.instruments:
        z = case.instruments[t]
        of_mediator, total = fit(m, f"[{t} ~ {z}]"), fit("y", f"[{t} ~ {z}]")
        found["F"][t] = first_stage(total, t)
        found["std_err"]["total"] = total.std_errors[t]
    else:
        of_mediator = fit(m, f"{t} + {case.instruments[m]}")
    a = of_mediator.params[t]
    if f"z:{t}" in of_mediator.params:  # the effect on the control units' mean
        control = data[t] == 0
        a += of_mediator.params[f"z:{t}"] * np.average(data.z[control], weights=weights[control])

    if m in case.instruments:
        outcome = fit("y", f"{t} + [{m} ~ {case.instruments[m]}]")
        found["F"][m] = first_stage(outcome, m)
        found["std_err"] |= {"direct": outcome.std_errors[t], "slope": outcome.std_errors[m]}
        b, direct = outcome.params[m], outcome.params[t]
    else:  # the mediator is unconfounded, given the treatment and its first stage's residual
        data["v"] = fit(t, z).resids
        b = fit("y", f"{t} + {m} + v").params[m]
        direct = total.params[t] - a * b
    return {"indirect": a * b, "direct": direct, "total": a * b + direct, "slope": b, **found}


def main():
    import linearmodels

    data, stored = study(), {"version": linearmodels.__version__}
    for name, case in CASES.items():
        stored[name] = figures(case, data, data.w if case.panel else 1 + 0 * data.w)
        if case.panel:
            replicates = [figures(case, data, data[f"replicate{k}"]) for k in range(REPLICATES)]
            stored[name]["replicates"] = [[each["indirect"], each["direct"]] for each in replicates]
    FIGURES.write_text(json.dumps(stored, indent=1) + "\n")


if __name__ == "__main__":
    main()
