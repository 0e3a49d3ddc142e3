"""Coverage and width of the default intervals when the effects rest on few clusters.

    python -m benchmarks.few_clusters [design ...] [--models named] [--samples 400] [--derived]

Clusters differ in their mediator, their outcome and their effects. The width is the median one
over that of an oracle, which knows the estimate's errors and takes their 95% quantile. An exact t
interval has 1.30 with 4 degrees of freedom, and 1.83 with 2. With --derived the estimates are those
of the result's methods.
"""

import argparse
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

import stmediation as stm

TRUTH = pd.Series({"indirect": 0.5, "direct": 0.3, "total": 0.8})
MODELS: dict[str, dict[str, str]] = {"named": {"outcome": "ols", "transport": "shift"}, "auto": {}}
PERIODS = 6


@dataclass(frozen=True)
class Study:
    """A frame with its formula, the arguments of ``fit``, and the true effects."""

    data: pd.DataFrame
    formula: str = "y ~ a"
    sampling: dict[str, str] = field(default_factory=lambda: {"cluster": "g"})
    truth: Any = field(default_factory=TRUTH.copy)


def people(g: Any, a: Any, rng: np.random.Generator, shared: Any = None) -> pd.DataFrame:
    """Rows in the clusters g. A fifth of each error's variance is `shared`, by default in g."""
    shared = g if shared is None else shared
    shift, effect = 0.25 * rng.standard_normal((2, g.max() + 1))[:, g]
    of_m, of_y = 0.5 * rng.standard_normal((2, shared.max() + 1))[:, shared]
    x, noise_of_m, noise_of_y = rng.standard_normal((3, len(g)))
    m = (0.5 + shift) * a + of_m + noise_of_m
    y = (0.3 + effect) * a + m + of_y + noise_of_y
    return pd.DataFrame({"g": g, "a": a, "x": x, "m": m, "y": y})


def trial(rng: np.random.Generator, sizes: Any, treated: Any) -> Study:
    """Whole clusters are treated."""
    g = np.arange(len(sizes)).repeat(sizes)
    return Study(people(g, 1 * np.isin(g, treated), rng))


def within(rng: np.random.Generator, sizes: Any) -> Study:
    """Rows are treated at random within each cluster."""
    g = np.arange(len(sizes)).repeat(sizes)
    return Study(people(g, rng.integers(2, size=len(g)), rng))


def dose(rng: np.random.Generator) -> Study:
    """Twelve clusters have one dose each, from a skewed law."""
    g = np.arange(12).repeat(30)
    return Study(people(g, rng.exponential(2, size=12)[g], rng), "y ~ continuous(a, shift=1)")


def pairs(rng: np.random.Generator) -> Study:
    """One cluster is treated in each of five strata of two."""
    data = trial(rng, [30] * 10, range(0, 10, 2)).data
    return Study(data.assign(s=data.g // 2), sampling={"cluster": "g", "strata": "s"})


def panel(rng: np.random.Generator, units: int, treated: int, *, staggered: bool) -> Study:
    """Units' levels differ. Under staggered adoption the clusters are implied."""
    g, t = np.divmod(np.arange(units * PERIODS), PERIODS)
    a = 1 * ((g < treated) & (t >= (2 + g % 3 if staggered else 3)))
    data = people(g, a, rng, shared=2 * g + (t >= 3))
    data["y"] += rng.standard_normal(units)[g] + np.sin(t)
    if staggered:
        return Study(data.assign(t=t), "y ~ staggered(a) | 1 | g + t", {})
    return Study(data.assign(t=t), "y ~ a | 1 | g + t")


def binary(rng: np.random.Generator) -> Study:
    """Ten clusters, half of them treated, with a binary mediator and a binary outcome."""
    g = np.arange(10).repeat(40)
    of_m, of_y = 0.5 * rng.standard_normal((2, 10))[:, g]
    a = g % 2
    m = rng.random(len(g)) < special.expit(a - 0.5 + of_m)
    y = rng.random(len(g)) < special.expit(0.4 * a + m - 0.7 + of_y)

    shocks = 0.5 * special.ndtri((np.arange(10_000) + 0.5) / 10_000)

    def mean(of_mediator: int, of_outcome: int) -> float:
        chance = special.expit(of_mediator - 0.5 + shocks).mean()
        low, high = (special.expit(0.4 * of_outcome + k - 0.7 + shocks).mean() for k in (0, 1))
        return float(low + chance * (high - low))

    effects = [mean(1, 0) - mean(0, 0), mean(1, 1) - mean(1, 0), mean(1, 1) - mean(0, 0)]
    data = pd.DataFrame({"g": g, "a": a, "m": 1 * m, "y": 1 * y})
    return Study(data, truth=pd.Series(effects, TRUTH.index))


UNEQUAL = np.geomspace(10, 150, 12).astype(int)
DESIGNS: dict[str, Callable[[np.random.Generator], Study]] = {
    "3_of_6": partial(trial, sizes=[50] * 6, treated=range(3)),
    "15_of_30": partial(trial, sizes=[12] * 30, treated=range(15)),
    "3_of_30": partial(trial, sizes=[12] * 30, treated=range(3)),
    "6_of_100": partial(trial, sizes=[8] * 100, treated=range(6)),
    "6_of_12_unequal": partial(trial, sizes=UNEQUAL, treated=range(0, 12, 2)),
    "within_6": partial(within, sizes=[50] * 6),
    "within_12_unequal": partial(within, sizes=UNEQUAL),
    "dose_12": dose,
    "pairs_5": pairs,
    "binary_10": binary,
    "two_way_4_of_20": partial(panel, units=20, treated=4, staggered=False),
    "staggered_5_of_30": partial(panel, units=30, treated=5, staggered=True),
    "staggered_9_of_12": partial(panel, units=12, treated=9, staggered=True),
}


def own(result: Any, study: Study) -> Iterator[tuple[str, Any, Any]]:
    """The name of some estimates, their intervals, and their true values."""
    yield "fit", result.summary_frame(), study.truth


def derived(result: Any, study: Study) -> Iterator[tuple[str, Any, Any]]:
    """The same for the result's methods. Effects are alike in all subgroups and periods."""
    data = study.data
    yield "by", result.by(data.x > 0).summary_frame().loc[True], TRUTH
    if "staggered" in study.formula:
        yield "period 2", result.event_study().summary_frame().loc[2], TRUTH
        return
    # The errors are symmetric, so the effects on the median are those on the mean.
    yield "median", result.distribution(0.5).summary_frame().loc["q50"], TRUTH
    methods = result.compare("linear_sem", "doubly_robust").summary_frame()
    for name in methods.index.unique(0)[1:]:
        yield name, methods.loc[name], TRUTH


def one_sample(design: str, models: str, seed: int, estimates: Any) -> pd.DataFrame:
    study = DESIGNS[design](np.random.default_rng(seed))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", stm.MediationWarning)
        model = stm.Mediation(study.formula, "m", study.data, **MODELS[models])
        found = estimates(model.fit(rng=seed, **study.sampling), study)
        return pd.concat({name: f.loc[truth.index].assign(truth=truth) for name, f, truth in found})


def score(samples: pd.DataFrame) -> pd.Series:
    """One estimate's figures. A sample with no interval counts as a miss."""
    oracle = 2 * (samples.estimate - samples.truth).abs().quantile(0.95)
    coverage = samples.truth.between(samples.lower, samples.upper).mean()
    width = (samples.upper - samples.lower).median() / oracle
    return pd.Series({"coverage": round(100 * coverage, 1), "width": round(width, 2)})


def main() -> None:
    parser = argparse.ArgumentParser()
    parser.add_argument("designs", nargs="*", default=DESIGNS)
    parser.add_argument("--models", choices=MODELS, default="auto")
    parser.add_argument("--samples", type=int, default=400)
    parser.add_argument("--derived", action="store_true")
    options = parser.parse_args()
    estimates = derived if options.derived else own
    for design in options.designs:
        frames = [one_sample(design, options.models, k, estimates) for k in range(options.samples)]
        table = pd.concat(frames).groupby(level=[0, 1], sort=False).apply(score).unstack(sort=False)
        print(table.rename_axis(design).to_string(), flush=True)


if __name__ == "__main__":
    main()
