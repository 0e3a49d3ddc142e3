"""The bias and coverage of interventional effects, the error of their quadrature, and their cost.

python -m benchmarks.interventional [coverage] [quadrature] [cost]

An interval is the second of 79 replicates from each end, which covers exactly 95% for a pivot.
"""

import sys
import time
import warnings
from dataclasses import dataclass, field, replace
from typing import Any
from unittest.mock import patch

import numpy as np
import pandas as pd
from scipy import special, stats
from scipy.special import expit, ndtri

import stmediation as stm
from benchmarks.worlds import Equation, Structure
from stmediation.structural import redrawing

SAMPLES, REPLICATES, RANK = 400, 79, 2  # RANK / (REPLICATES + 1) is 2.5%
FIRST_SEED, POPULATION = 700_000, 4_000_000
MAIN = ["indirect", "direct", "total"]


@dataclass(frozen=True)
class Problem:
    """A structure with a covariate c that drives the treatment, and the mediators to draw."""

    structure: Structure
    named: list[str]
    options: dict[str, Any] = field(default_factory=dict)
    in_cluster: int = 1  # rows, which share their treatment and their ranks in c and L

    def data(self, rows: int, seed: int) -> pd.DataFrame:
        ranks, cluster = self.structure.ranks(rows, seed), np.arange(rows) // self.in_cluster
        ranks |= {name: ranks[name][cluster] for name in ("a", "c", "L")}
        a = self._treatment(ranks)
        return self.structure.world(ranks, a).assign(a=a, cluster=cluster)

    def _treatment(self, ranks: dict[str, Any]) -> Any:
        return 1 * (ranks["a"] < expit(0.4 * ndtri(ranks["c"])))

    def fit(self, rows: int, seed: int, n_boot: int = 0) -> stm.MediationResult:
        formula, dag = self.structure.formula, self.structure.dag
        model = stm.Mediation(formula, dag, self.data(rows, seed), **self.options)
        cluster = "cluster" if self.in_cluster > 1 else None
        return model.fit(n_boot=n_boot, cluster=cluster, rng=seed, n_jobs=1)

    def truth(self) -> pd.Series:
        """By the definition: the draw is the mediators of a stranger with the same covariate."""
        ranks = self.structure.ranks(POPULATION, 0)
        strangers = self.structure.ranks(POPULATION, 1) | {"c": ranks["c"]}
        counted = (self._treatment(ranks) == 0) | (self.options.get("population") == "all")

        def mean(a: int, b: int) -> float:
            drawn = self.structure.world(strangers, b)
            rules = {name: (lambda _, name=name: drawn[name]) for name in self.named}
            return float(self.structure.world(ranks, a, **rules).y[counted].mean())

        start, end = mean(0, 0), mean(1, 1)
        if self.options.get("reference") == "treated":
            crossed = mean(1, 0)
            return pd.Series([end - crossed, crossed - start, end - start], MAIN)
        crossed = mean(0, 1)
        return pd.Series([crossed - start, end - crossed, end - start], MAIN)


def _covariate(a: Any, x: dict[str, Any], u: Any) -> Any:
    return ndtri(u)


def _product(confounder: Equation) -> Problem:
    """A confounder L whose product with the mediator M is in the outcome."""
    equations: dict[str, Equation] = {
        "c": _covariate,
        "L": confounder,
        "M": lambda a, x, u: 0.5 * a + 0.8 * x["L"] + 0.3 * x["c"] + ndtri(u),
        "y": lambda a, x, u: 0.3 * a + x["L"] + x["M"] * (0.5 + 0.4 * x["L"]) + x["c"] + ndtri(u),
    }
    return Problem(Structure("y ~ a | c", "M ~ L", equations), ["M"])


def _one_of_thirty(a: Any, x: dict[str, Any], u: Any) -> Any:
    """A multinomial logit. Each label is named by its effect, and the effects are in no order."""
    of_treatment, of_covariate, effects = np.random.default_rng(0).normal(size=(3, 30))
    indices = 0.6 * np.outer(a, of_treatment) + 0.5 * np.outer(x["c"], of_covariate)
    cumulative = special.softmax(indices, axis=1).cumsum(axis=1)
    return effects[(cumulative[:, :-1] < u[:, None]).sum(axis=1)]


@dataclass(frozen=True)
class _WithLabels(Problem):
    """The same, with L as text whose order says nothing of its effects."""

    def data(self, rows: int, seed: int) -> pd.DataFrame:
        data = super().data(rows, seed)
        return data.assign(L=[f"job {abs(effect) * 1000 % 1:.6f}" for effect in data.L])


CONFOUNDERS = {
    "normal": _product(lambda a, x, u: a + 0.5 * x["c"] + ndtri(u)),
    "log-normal": _product(lambda a, x, u: np.exp(0.4 * a + 0.3 * x["c"] + 0.7 * ndtri(u))),
    "count": _product(lambda a, x, u: stats.poisson.ppf(u, np.exp(0.5 * a + 0.4 * x["c"]))),
    "binary": _product(lambda a, x, u: 1 * (u < expit(a + x["c"] - 0.5))),
    "30 labels": _WithLabels(_product(_one_of_thirty).structure, ["M"]),
}

# Two mediators are drawn together. L comes between them, and D follows them.
_SEVERAL = Structure(
    "y ~ a | c",
    "L ~ M1; M2 ~ M1 + L; D ~ M2",
    {
        "c": _covariate,
        "M1": lambda a, x, u: 0.5 * a + 0.5 * x["c"] + ndtri(u),
        "L": lambda a, x, u: 0.6 * a + 0.4 * x["M1"] + 0.4 * x["c"] + ndtri(u),
        "M2": lambda a, x, u: 1 * (u < expit(0.5 * a + 0.3 * x["M1"] + x["L"] - 0.5)),
        "D": lambda a, x, u: 0.3 * a + 0.8 * x["M2"] + ndtri(u),
        "y": lambda a, x, u: (
            0.3 * a
            + x["M1"] * (0.4 + 0.4 * x["c"])
            + x["M2"] * (0.5 + 0.6 * x["L"])
            + 0.5 * (x["L"] + x["D"] + x["c"])
            + ndtri(u)
        ),
    },
)
# A binary confounder of whole clusters, a count as the mediator, and a binary outcome.
_CLUSTERED = Structure(
    "y ~ a | c",
    "M ~ L",
    {
        "c": _covariate,
        "L": lambda a, x, u: 1 * (u < expit(a + 0.5 * x["c"] - 0.5)),
        "M": lambda a, x, u: stats.poisson.ppf(u, np.exp(0.3 * a + 0.5 * x["L"] + 0.2 * x["c"])),
        "y": lambda a, x, u: 1 * (u < expit(0.3 * a + x["L"] + 0.4 * x["M"] + x["c"] / 2 - 1.5)),
    },
)
PROBLEMS = {
    "product": CONFOUNDERS["normal"],
    "several": Problem(_SEVERAL, ["M1", "M2"], {"population": "all", "reference": "treated"}),
    "clustered": Problem(_CLUSTERED, ["M"], in_cluster=5),
}


def coverage(rows: int = 1000) -> None:
    error = np.sqrt(0.95 * 0.05 / SAMPLES)
    print(f"{SAMPLES} samples of {rows} rows; the simulation error of a coverage is {error:.3f}")
    for name, problem in PROBLEMS.items():
        truth, found = problem.truth().to_numpy(), []
        for seed in range(FIRST_SEED, FIRST_SEED + SAMPLES):
            effects = problem.fit(rows, seed).interventional(problem.named, n_boot=REPLICATES)
            draws = np.sort(effects.draws[MAIN], axis=0)
            found.append([effects.params[MAIN], effects.bse[MAIN], draws[RANK - 1], draws[-RANK]])
        estimates, errors, lower, upper = np.moveaxis(np.array(found), 1, 0)
        deviation = estimates.std(axis=0, ddof=1)
        table = {
            "truth": truth,
            "coverage": ((lower <= truth) & (truth <= upper)).mean(axis=0),
            "bias / sd": (estimates.mean(axis=0) - truth) / deviation,
            "se / sd": np.sqrt((errors**2).mean(axis=0)) / deviation,
        }
        print(pd.DataFrame(table, MAIN).rename_axis(columns=name).round(3), flush=True)


def quadrature(samples: int = 8, replicates: int = 30) -> None:
    """The gap from a rule of 48 points, and the ratio of their errors on the same resamples."""
    for name, problem in CONFOUNDERS.items():
        for rows in (200, 2000):
            gaps, ratios = [], []
            for seed in range(FIRST_SEED, FIRST_SEED + samples):
                result = problem.fit(rows, seed)
                ours = result.interventional("M", n_boot=replicates)
                with patch.object(redrawing, "FOR_A_MEAN", redrawing.Budget(48, 48)):
                    fine = result.interventional("M", n_boot=replicates)
                gaps.append(((ours.params - fine.params) / fine.bse)[MAIN])
                ratios.append((ours.bse / fine.bse)[MAIN])
            gap, ratio = np.sqrt(np.mean(np.square(gaps), axis=0)), np.mean(ratios, axis=0)
            print(f"{name:>10} {rows:>5}  rms gap / se {gap.round(3)}  se ratio {ratio.round(3)}")


def cost(replicates: int = 200) -> None:
    """The processor time of interventional() over that of the fit, with as many replicates."""
    linear = replace(CONFOUNDERS["normal"], options={"outcome": "ols", "transport": "shift"})
    linear.fit(200, 0).interventional("M")  # which loads the libraries
    for name, problem in {**CONFOUNDERS, **PROBLEMS, "linear": linear}.items():
        for rows in (1000, 10_000) if name != "product" else ():
            start = time.process_time()
            result = problem.fit(rows, FIRST_SEED, replicates)
            fitted = time.process_time()
            result.interventional(problem.named)
            ratio = (time.process_time() - fitted) / (fitted - start)
            print(
                f"{name:>10} {rows:>6}  fit {fitted - start:5.2f} s  ratio {ratio:.2f}", flush=True
            )


if __name__ == "__main__":
    warnings.simplefilter("ignore", stm.MediationWarning)
    for part in (coverage, quadrature, cost):
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            part()
