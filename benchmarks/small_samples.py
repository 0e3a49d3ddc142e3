"""The default's indirect effect over many small samples, beside the linear SEM's.

python -m benchmarks.small_samples real
python -m benchmarks.small_samples real --n 3000 --samples 60 --replicates 0
python -m benchmarks.small_samples simulated --replicates 20
python -m benchmarks.small_samples irregular --n 3000 --samples 50 --replicates 20

`to linear` is its root mean squared error over the SEM's, and `robust` is the doubly robust
estimator's over its own. `coverage` is that of normal 95% intervals. The others are in standard
deviations of the estimate: `off centre` is the 95th percentile of its gap to its draws' mean.
"""

import argparse
import warnings
from collections.abc import Callable

import joblib
import numpy as np
import pandas as pd
from scipy import stats

import stmediation as stm
from benchmarks.bent import BENT
from benchmarks.coverage import LINEAR
from benchmarks.irregular import IRREGULAR
from benchmarks.populations import REAL
from benchmarks.problems import Case

FIRST_SEED = 300_000
PROBLEMS = {"real": REAL, "simulated": (*LINEAR, *BENT), "irregular": IRREGULAR}


def one_sample(case: Case, seed: int, replicates: int, robust: bool) -> dict[str, float]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", stm.MediationWarning)
        result = case.model().fit(n_boot=replicates, rng=seed, cluster=case.cluster, progress=False)
        methods = ["linear_sem", "doubly_robust"] if robust else ["linear_sem"]
        estimates = result.compare(*methods, n_boot=0).params.loc["indirect"]
    draws = {"error": result.bse["indirect"], "centre": result.draws["indirect"].mean()}
    return {**estimates, **draws, "truth": case.effects["indirect"]}


def study(
    problem: Callable[[int, int], Case], n: int, samples: int, replicates: int, robust: bool
) -> pd.Series:
    # Each sample has its own resamples too, or the noise of one set of them would be in every row.
    seeds = range(FIRST_SEED, FIRST_SEED + samples)
    found = pd.DataFrame(one_sample(problem(n, seed), seed, replicates, robust) for seed in seeds)
    truth, spread = found.truth.mean(), found.transport.std()
    errors = np.sqrt(((found - truth) ** 2).mean())
    row = {
        "to linear": errors.transport / errors.linear_sem,
        "bias": (found.transport.mean() - truth) / spread,
    }
    if robust:
        row["robust"] = errors.doubly_robust / errors.transport
    if replicates:
        # Student's quantile allows for the noise of a standard error from so few replicates.
        reach = stats.t.ppf(0.975, replicates - 1) * found.error
        row["coverage"] = ((found.transport - truth).abs() <= reach).mean()
        row["median error"] = found.error.median() / spread
        row["largest"] = found.error.max() / spread
        row["off centre"] = (found.centre - found.transport).abs().quantile(0.95) / spread
    return pd.Series(row, name=problem.__name__)


def main() -> None:
    parser = argparse.ArgumentParser()
    parser.add_argument("problems", choices=PROBLEMS)
    parser.add_argument("--n", type=int, default=500)
    parser.add_argument("--samples", type=int, default=100)
    parser.add_argument("--replicates", type=int, default=40)
    parser.add_argument("--jobs", type=int, default=-1)
    options = parser.parse_args()
    real = options.problems == "real"
    sizes = options.n, options.samples, options.replicates
    rows = joblib.Parallel(options.jobs)(
        joblib.delayed(study)(problem, *sizes, robust=real and options.n <= 500)
        for problem in PROBLEMS[options.problems]
    )
    table = pd.DataFrame(rows)
    print(table.to_string(float_format="%.2f"))
    print(f"Geometric mean of 'to linear': {stats.gmean(table['to linear']):.2f}")


if __name__ == "__main__":
    main()
