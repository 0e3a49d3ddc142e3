"""How often the units' 95% intervals cover their own effects, and those of `project` its slope.

python -m benchmarks.units

Each problem builds a unit's two worlds from normal scores that correlate by a known amount, and
`units` is told that amount. A label is coupled with that chance, and else drawn afresh.
"""

import argparse
import warnings
from collections.abc import Callable
from dataclasses import dataclass

import joblib
import numpy as np
import pandas as pd
from scipy import special, stats

import stmediation as stm

Array = np.ndarray
CORRELATIONS = (1.0, 0.9, 0.6, 0.0)
REPLICATES = 99


@dataclass(frozen=True)
class Problem:
    """`second` gives the second mediator from the treatment, the first and a normal score."""

    first: Callable[[int, Array], Array]
    second: Callable[[int, Array, Array], Array]
    outcome: Callable[[Array, Array], Array]


def _poisson(rate: Array, score: Array) -> Array:
    return stats.poisson.ppf(special.ndtr(score), rate)


PROBLEMS = {
    "linear": Problem(
        lambda a, z: 0.6 * a + z,
        lambda a, m, z: 0.5 * m + 0.3 * a + (1 + 0.3 * a) * z,
        lambda m, k: m + 0.5 * k,
    ),
    "curved": Problem(
        lambda a, z: 0.5 * a + (1 + 0.2 * a) * z,
        lambda a, m, z: np.sin(m) + 0.4 * a + 0.7 * z,
        lambda m, k: m + 0.2 * m**2 + 0.5 * k + 0.2 * m * k,
    ),
    "counts": Problem(
        lambda a, z: 0.5 * a + z,
        lambda a, m, z: _poisson(np.exp(0.5 + 0.3 * m + 0.3 * a), z),
        lambda m, k: 0.5 * m + 0.4 * k,
    ),
    "binary": Problem(
        lambda a, z: 0.5 * a + z,
        lambda a, m, z: 1.0 * (special.ndtr(z) > special.expit(-0.5 * m - 0.7 * a)),
        lambda m, k: 0.5 * m + k,
    ),
    # The treatment takes units from the last of three labels to the first, and no others.
    "labels": Problem(
        lambda a, z: 0.5 * a + z,
        lambda a, m, z: np.array([0, 2, 1])[np.digitize(special.ndtr(z), [0.2 + 0.3 * a, 0.7])],
        lambda m, k: 0.5 * m + np.array([1, 0.4, 0])[k],
    ),
}


def simulate(name: str, n: int, correlation: float, seed: int) -> tuple[pd.DataFrame, pd.Series]:
    """The data, and the indirect effect of each control unit."""
    problem, rng = PROBLEMS[name], np.random.default_rng(seed)
    own, fresh = rng.normal(size=(2, 2, n))
    other = correlation * own + np.sqrt(1 - correlation**2) * fresh
    if name == "labels":
        other[1] = np.where(rng.random(n) < correlation, own[1], fresh[1])

    worlds = []
    for a, scores in enumerate([own, other]):
        m = problem.first(a, scores[0])
        worlds.append((m, problem.second(a, m, scores[1])))
    a = rng.integers(2, size=n)
    m, k = (np.where(a, treated, control) for control, treated in zip(*worlds, strict=True))
    data = pd.DataFrame({"a": a, "m": m, "k": k})
    data["y"] = problem.outcome(m, k) + 0.5 * a + rng.normal(size=n)
    effects = pd.Series(problem.outcome(*worlds[1]) - problem.outcome(*worlds[0]))
    return data, effects[a == 0]


def fitted(name: str, data: pd.DataFrame, seed: int) -> stm.MediationResult:
    dag = "C(k) ~ m" if name == "labels" else "k ~ m"
    return stm.Mediation("y ~ a", dag, data).fit(n_boot=0, rng=seed, progress=False)


def covered(name: str, n: int, correlation: float, seed: int) -> float:
    """The share of one sample's units whose interval holds their indirect effect."""
    data, effects = simulate(name, n, correlation, seed)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", stm.MediationWarning)
        ends = fitted(name, data, seed).units(correlation, n_boot=REPLICATES).conf_int()["indirect"]
    return float(effects.between(ends.lower, ends.upper).mean())


def slope_is_covered(name: str, n: int, seed: int) -> bool:
    """Whether the interval for the slope of the units' effects on their own m holds the truth."""
    population, effects = simulate(name, 200_000, 1.0, 0)
    slope = np.polyfit(population.m[effects.index], effects, 1)[0]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", stm.MediationWarning)
        found = fitted(name, simulate(name, n, 1.0, seed)[0], seed).project("m", n_boot=39)
    return bool(abs(found.params["m"] - slope) <= stats.t.ppf(0.975, 38) * found.bse["m"])


def main() -> None:
    parser = argparse.ArgumentParser()
    parser.add_argument("--jobs", type=int, default=-1)
    parallel, rows = joblib.Parallel(parser.parse_args().jobs), {}
    for n in (500, 5000):
        for name in PROBLEMS:
            row = {}
            for correlation in CORRELATIONS:
                # With ranks kept, all of a sample's units miss together, so it takes more samples.
                seeds = range(1, 31 if correlation == 1 else 7)
                each = parallel(joblib.delayed(covered)(name, n, correlation, s) for s in seeds)
                row[correlation] = 100 * np.mean(each)
            rows[n, name] = row
    print(pd.DataFrame(rows).T.to_string(float_format="%.1f"), flush=True)
    for name in ("curved", "counts"):
        each = parallel(joblib.delayed(slope_is_covered)(name, 500, s) for s in range(1, 101))
        print(f"project, {name}: {100 * np.mean(each):.0f}")


if __name__ == "__main__":
    main()
