"""The error of each unit's counterfactual, by method and by sample size.

python -m benchmarks.accuracy

It needs the flow extra.
"""

import argparse
import warnings
from collections.abc import Callable

import joblib
import numpy as np
import pandas as pd

import stmediation as stm
from benchmarks.problems import OTHER_SHAPES, REFERENCE, Case

JOINT = ("ot", "sinkhorn", "gaussian_ot")
METHODS = ("auto", "kernel", "gaussian", "shift", "quantreg", "forest", "flow", *JOINT)
SIZES = (200, 500, 2000, 10_000, 50_000)


def mean_error(problem: Callable[[int, int], Case], n: int, method: str, seeds: int) -> float:
    cases = [problem(n, seed) for seed in range(seeds)]
    if method in JOINT and "|" in cases[0].formula:  # joint transport takes no covariates
        return np.nan
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", stm.MediationWarning)  # some overlap poorly by design
        fits = [case.model(transport=method).fit(n_boot=0) for case in cases]
    return float(
        np.mean([c.error(fit.counterfactuals) for c, fit in zip(cases, fits, strict=True)])
    )


def table(columns: dict[object, tuple[int, str]], seeds: int) -> str:
    problems = (*REFERENCE, *OTHER_SHAPES)
    errors = joblib.Parallel(-1)(
        joblib.delayed(mean_error)(problem, n, method, seeds)
        for problem in problems
        for n, method in columns.values()
    )
    names = [problem.__name__ for problem in problems]
    frame = pd.DataFrame(np.reshape(errors, (len(names), -1)), names, list(columns))
    return frame.to_string(float_format="%.3f", na_rep="")


def compas_law() -> str:
    """The law of COMPAS's counterfactuals, and the labels that change for no reason."""
    data = stm.datasets.load_compas()

    def moved(frame: pd.DataFrame, method: str) -> pd.DataFrame:
        model = stm.Mediation("recid ~ race", "priors ~ age; charge ~ age", frame, transport=method)
        return model.fit(n_boot=0).counterfactuals

    def law(x: pd.DataFrame) -> dict[str, float]:
        felony = x.charge == "F"
        return {
            "mean priors": x.priors.mean(),
            "no priors": (x.priors == 0).mean(),
            "felony": felony.mean(),
            "felony, age < 30": felony[x.age < 30].mean(),
            "felony, age > 45": felony[x.age > 45].mean(),
        }

    def changed(frame: pd.DataFrame, method: str) -> float:
        charge = moved(frame, method).charge
        return float((charge != frame.charge[charge.index]).mean())

    tosses = [np.random.default_rng(seed).integers(2, size=len(data)) for seed in range(20)]
    out = {"target": law(data[data.race == "White"])}
    for method in ("auto", "simplex"):
        out[method] = law(moved(data, method)) | {
            "labels changed": changed(data, method),
            "after a coin toss": np.mean([changed(data.assign(race=t), method) for t in tosses]),
        }
    return pd.DataFrame(out).to_string(float_format="%.3f", na_rep="")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--auto", action="store_true", help="only the default, by sample size")
    options = parser.parse_args()
    seeds = options.seeds
    print(f"RMSE of the last numeric mediator, in standard deviations; mean of {seeds} seeds")
    if not options.auto:
        print("\nn = 2,000\n" + table({method: (2000, method) for method in METHODS}, seeds))
    print("\nauto, by n\n" + table({n: (n, "auto") for n in SIZES}, seeds))
    print("\nCOMPAS\n" + compas_law())


if __name__ == "__main__":
    main()
