"""The paper's Monte Carlo studies: the bias and spread of each method's average effects.

python -m benchmarks.paper
"""

import argparse
import warnings
from collections.abc import Callable
from functools import partial

import joblib
import numpy as np
import pandas as pd

import stmediation as stm
from benchmarks import coverage, problems
from stmediation.datasets import Simulation, simulate_gaussian, simulate_mixed

METHODS = ("kernel", "ot", stm.transport.Sinkhorn(reg=0.2), "quantreg", "linear_sem")
N = 500


def replicate(simulate: Callable[..., Simulation], seed: int, outcome: str) -> pd.DataFrame:
    made = simulate(rng=seed)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", stm.MediationWarning)  # the groups overlap poorly
        result = stm.Mediation(made.formula, made.dag, made.data, outcome=outcome).fit(n_boot=0)
        params = result.compare(*METHODS).params
    return params.loc[["indirect", "direct"]].rename(columns={"transport": "auto"})


def study(
    title: str,
    settings: dict[str, tuple[Callable[..., Simulation], list[float]]],
    replications: int,
    outcome: str,
) -> None:
    """Each setting is a simulator with its true indirect and direct effects."""
    rows = {}
    for name, (simulate, truth) in settings.items():
        tables = joblib.Parallel(-1)(
            joblib.delayed(replicate)(simulate, seed, outcome) for seed in range(replications)
        )
        errors = pd.concat(table.sub(truth, axis=0) for table in tables)
        for effect, each in errors.groupby(level=0):
            rows[effect, name] = each.apply(lambda e: f"{e.mean():+.3f} ({e.std():.3f})")
    table = pd.DataFrame(rows).T.loc[["indirect", "direct"]]
    print(f"\n{title}: bias (standard deviation)\n{table.to_string()}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=200)
    parser.add_argument("--outcome", default="auto", help="the paper used forests")
    args = parser.parse_args()
    run = partial(study, replications=args.replications, outcome=args.outcome)
    run(
        "Gaussian mediators with means -d and d",
        {
            f"d = {d:.1f}": (partial(simulate_gaussian, N // 2, N // 2, distance=d), [d, 3])
            for d in np.linspace(0, 2, 11)
        },
    )
    run(
        "Gaussian mediators, by the share untreated",
        {
            f"{n / N:.0%}": (partial(simulate_gaussian, n, N - n), [1, 3])
            for n in range(N // 20, N, N // 20)
        },
    )
    truth = coverage.population(problems.mixed)[["indirect", "direct"]].tolist()
    run("Three mediators", {"400 and 200 units": (simulate_mixed, truth)})


if __name__ == "__main__":
    main()
