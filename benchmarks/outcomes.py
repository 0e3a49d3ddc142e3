"""The bias and error of the default outcome model, beside a linear one and the doubly robust one.

python -m benchmarks.outcomes
"""

import argparse
import warnings
from collections.abc import Callable

import joblib
import numpy as np
import pandas as pd

import stmediation as stm
from benchmarks import coverage
from benchmarks.bent import BENT
from benchmarks.coverage import LINEAR
from benchmarks.problems import Case

SAMPLES = {500: 150, 2000: 200, 10_000: 80}
_MAX_LINEAR_ROWS = 2000
FIRST_SEED = 300_000


def one_sample(problem: Callable[[int, int], Case], n: int, seed: int) -> pd.DataFrame:
    """The default beside its rival: the linear model where that is true, else the robust one."""
    case = problem(n, seed)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", stm.MediationWarning)  # some overlap poorly by design
        result = case.model().fit(n_boot=0)
        if problem in LINEAR:
            linear = "logit" if case.data.y.nunique() == 2 else "ols"
            comparison = result.compare(linear={"outcome": linear})
        else:
            comparison = result.compare("doubly_robust")
    return comparison.params.loc[["indirect", "direct"]]


def score(frames: list[pd.DataFrame], truth: pd.Series) -> pd.Series:
    errors = np.array([frame.sub(truth[frame.index], axis=0) for frame in frames])
    rmse = np.sqrt((errors**2).mean(axis=0))
    columns = {
        "bias/sd": errors[..., 0].mean(axis=0) / errors[..., 0].std(axis=0),
        "rmse": rmse[:, 0],
        "/rival": rmse[:, 0] / rmse[:, 1],
    }
    return pd.DataFrame(columns, frames[0].index).stack()


def main() -> None:
    known = {problem.__name__: problem for problem in (*BENT, *LINEAR)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", nargs="+", choices=known, default=list(known))
    parser.add_argument("--sizes", nargs="+", type=int, default=list(SAMPLES))
    parser.add_argument("--samples", type=int, help=f"by default, by size: {SAMPLES}")
    parser.add_argument("--first-seed", type=int, default=FIRST_SEED)
    parser.add_argument("--n-jobs", type=int, default=-1)
    args = parser.parse_args()
    truths = {name: coverage.population(known[name]) for name in args.problems}
    for n in args.sizes:
        seeds, rows = args.first_seed + np.arange(args.samples or SAMPLES[n]), {}
        for name, truth in truths.items():
            if known[name] in LINEAR and n > _MAX_LINEAR_ROWS:
                continue
            frames = joblib.Parallel(args.n_jobs)(
                joblib.delayed(one_sample)(known[name], n, seed) for seed in seeds.tolist()
            )
            rows[name] = score(frames, truth)
        table = pd.DataFrame(rows).T.to_string(float_format="%.3f")
        print(f"\nn = {n:,}, {len(seeds)} samples\n{table}", flush=True)


if __name__ == "__main__":
    main()
