"""Coverage of by() in each subgroup and of project()'s slope, and the size of the equality test.

python -m benchmarks.subgroups
python -m benchmarks.subgroups curved_equal --samples 1000 --n 4000

The default model is fitted with the covariate x alone. The subgroups g hold 50%, 35% and 15% of the
rows, and z is a number. In the "equal" problems neither matters to the effects. In the others the
smallest subgroup is treated more often, has steeper paths and a direct effect of the other sign,
and z moderates the treatment's effect on the mediator.

To save time an interval is the range of 39 replicates, which for a pivot covers exactly 95%. The
test of equality needs their covariance, and gets 119.
"""

import argparse
import warnings

import joblib
import numpy as np
import pandas as pd
from scipy import special, stats

import stmediation as stm

PROBLEMS = ("curved_equal", "curved", "counts_equal", "counts")
MAIN = ["indirect", "direct", "total"]
FOR_AN_INTERVAL, FOR_A_TEST = 39, 119


def simulate(problem: str, n: int, seed: int) -> pd.DataFrame:
    """A sample, with each row's true effects. In "counts" m is a count and y is binary."""
    rng, differ = np.random.default_rng(seed), not problem.endswith("equal")
    g, (x, z, noise) = rng.choice(list("pqs"), n, p=[0.5, 0.35, 0.15]), rng.normal(size=(3, n))
    s = differ * (g == "s")
    a = 1 * (rng.random(n) < special.expit(0.4 * x + 0.5 * s))
    counts = problem.startswith("counts")

    def mediator(arm):
        index = (0.5 + 0.3 * s + 0.2 * differ * z) * arm + 0.3 * x + 0.3 * s
        if counts:
            return stats.poisson.ppf(stats.norm.cdf(noise), np.exp(0.5 + 0.6 * index))
        return index + noise

    def mean(arm, m):
        index = (0.3 - 0.7 * s) * arm + (0.4 + 0.3 * s) * m + 0.3 * x
        return special.expit(index - 1) if counts else index + 0.15 * m**2

    m0, m1 = mediator(0), mediator(1)
    m = np.where(a, m1, m0)
    y = 1 * (rng.random(n) < mean(a, m)) if counts else rng.normal(mean(a, m))
    data = pd.DataFrame({"g": g, "x": x, "z": z, "a": a, "m": m, "y": y})
    data = data.assign(indirect=mean(0, m1) - mean(0, m0), direct=mean(1, m1) - mean(0, m1))
    return data.assign(total=data.indirect + data.direct)


def truth(problem: str) -> pd.Series:
    """The controls' effects by subgroup and label, and the slope of their indirect effect on z."""
    controls = simulate(problem, 500_000, 10**6).query("a == 0")
    effects = controls.groupby("g")[MAIN].mean().stack()
    effects["z", "slope"] = np.polyfit(controls.z, controls.indirect, 1)[0]
    return effects


def one_sample(problem: str, n: int, seed: int) -> tuple[pd.DataFrame, pd.Series]:
    """Each estimate with its interval, and the p-values of equality."""
    replicates = FOR_A_TEST if problem.endswith("equal") else FOR_AN_INTERVAL
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", stm.MediationWarning)
        model = stm.Mediation("y ~ a | x", "m", simulate(problem, n, seed))
        result = model.fit(n_boot=0, rng=seed, n_jobs=1)
        groups = result.by("g", n_boot=replicates)
        line = result.project("z", n_boot=FOR_AN_INTERVAL)
        pvalues = groups.equality.pvalue[MAIN]
    estimates, draws = groups.params.loc[MAIN].T.stack(), groups.draws[:FOR_AN_INTERVAL].copy()
    estimates["z", "slope"], draws["z", "slope"] = line.params["z"], line.draws["z"]
    frame = pd.DataFrame({"estimate": estimates, "lower": draws.min(), "upper": draws.max()})
    return frame.loc[estimates.index], pvalues


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="*", default=PROBLEMS)
    parser.add_argument("--n", type=int, default=1000)
    parser.add_argument("--samples", type=int, default=150)
    parser.add_argument("--jobs", type=int, default=1)
    options = parser.parse_args()
    for problem in options.problems:
        runs = joblib.Parallel(options.jobs)(
            joblib.delayed(one_sample)(problem, options.n, seed) for seed in range(options.samples)
        )
        estimate, lower, upper = (
            pd.DataFrame([frame[column] for frame, _ in runs]).reset_index(drop=True)
            for column in ("estimate", "lower", "upper")
        )
        true = truth(problem).loc[estimate.columns].to_numpy()
        table = {
            "truth": true,
            "coverage": 100 * ((lower <= true) & (true <= upper)).mean(),
            "bias / sd": (estimate.mean() - true) / estimate.std(),
        }
        rejections = 100 * (pd.DataFrame([pvalues for _, pvalues in runs]) < 0.05).mean()
        print(pd.DataFrame(table).rename_axis(columns=problem).round(2).to_string())
        print(f"Equality is rejected, in percent: {rejections.round(1).to_dict()}\n", flush=True)


if __name__ == "__main__":
    main()
