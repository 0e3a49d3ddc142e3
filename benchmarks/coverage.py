"""How often the default 95% intervals cover the population's effects.

python -m benchmarks.coverage
python -m benchmarks.coverage --problems curved --outcome forest --samples 100 --n-boot 99
"""

import argparse
import warnings
from collections.abc import Callable

import joblib
import numpy as np
import pandas as pd

import stmediation as stm
from benchmarks import problems
from benchmarks.problems import Case

PROBLEMS = (*problems.REFERENCE, problems.clustered, problems.weighted, problems.null)
EFFECTS = ["indirect", "direct", "total"]


def population(problem: Callable[[int, int], Case], rows: int = 4_000_000) -> pd.Series:
    """The true effects, averaged over many units. The seeds are none of the study's."""
    return sum(problem(rows // 8, 10**6 + k).effects for k in range(8)) / 8


def one_sample(
    problem: Callable[[int, int], Case], n: int, seed: int, n_boot: int, outcome: str
) -> pd.DataFrame:
    case = problem(n, seed)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", stm.MediationWarning)  # some overlap poorly by design
        result = case.model(outcome=outcome).fit(n_boot=n_boot, cluster=case.cluster, rng=seed)
        return result.summary_frame().loc[EFFECTS]


def score(frames: list[pd.DataFrame], truth: pd.Series) -> pd.DataFrame:
    def across(column: str) -> pd.DataFrame:
        return pd.DataFrame([frame[column] for frame in frames]).reset_index(drop=True)

    estimates = across("estimate")
    return pd.DataFrame(
        {
            "truth": truth,
            "coverage": (across("lower").le(truth) & across("upper").ge(truth)).mean(),
            "rejects zero": (across("pvalue") < 0.05).mean(),
            "bias / sd": (estimates.mean() - truth) / estimates.std(),
            "se / sd": np.sqrt((across("std_err") ** 2).mean()) / estimates.std(),
        }
    )


def main() -> None:
    known = {problem.__name__: problem for problem in PROBLEMS}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", nargs="+", choices=known, default=list(known))
    parser.add_argument("--samples", type=int, default=500)
    parser.add_argument("--n", type=int, default=500)
    parser.add_argument("--n-boot", type=int, default=399)
    parser.add_argument("--outcome", default="auto")
    parser.add_argument("--n-jobs", type=int, default=-1)
    args = parser.parse_args()
    error = np.sqrt(0.95 * 0.05 / args.samples)
    print(f"{args.samples} samples of n = {args.n}; Monte Carlo error of a coverage {error:.3f}")
    for name in args.problems:
        frames = joblib.Parallel(args.n_jobs)(
            joblib.delayed(one_sample)(known[name], args.n, seed, args.n_boot, args.outcome)
            for seed in range(args.samples)
        )
        table = score(frames, population(known[name])).rename_axis(columns=name)
        print(table.round(3).to_string(), flush=True)


if __name__ == "__main__":
    main()
