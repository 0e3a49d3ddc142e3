"""Simulated problems whose counterfactuals are known for every unit.

A problem is a function of the sample size and a seed. Each mediator's equation increases in its
own noise, and a unit has the same noise in both worlds, so its other world is exactly the
population's sequential transport.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special, stats

import stmediation as stm

World = Callable[[int], dict[str, Any]]
Mean = Callable[[int, pd.DataFrame], Any]


@dataclass(frozen=True)
class Case:
    formula: str
    dag: str
    data: pd.DataFrame
    truth: pd.DataFrame  # the control units' variables, had they been treated
    effects: pd.Series  # averaged over this sample's control units, with each mediator's step
    options: dict[str, Any] = field(default_factory=dict)
    cluster: str | None = None

    def model(self, **options: Any) -> stm.Mediation:
        return stm.Mediation(self.formula, self.dag, self.data, **(self.options | options))

    def error(self, counterfactuals: pd.DataFrame) -> float:
        """The RMSE of the last numeric mediator, in standard deviations of its truth."""
        last = counterfactuals.select_dtypes("number").columns[-1]
        miss = counterfactuals[last] - self.truth[last]
        return float(np.sqrt((miss**2).mean()) / self.truth[last].std())


def build(
    dag: str, a: Any, world: World, mean: Mean, observe: Callable[[Any], Any], given: str = ""
) -> Case:
    before, after = pd.DataFrame(world(0)), pd.DataFrame(world(1))
    seen = before.copy()
    seen[a] = after[a]
    y = observe(np.where(a, mean(1, seen), mean(0, seen)))
    start, middle, end = (mean(g, x[~a]).mean() for g, x in ((0, before), (0, after), (1, after)))
    effects = pd.Series({"indirect": middle - start, "direct": end - middle, "total": end - start})
    now = before[~a]
    for name in (name for name in before if name not in given.split(" + ")):
        then, now = now, now.assign(**{name: after[name]})
        effects[f"indirect[{name}]"] = (mean(0, now) - mean(0, then)).mean()
    formula = f"y ~ a | {given}" if given else "y ~ a"
    return Case(formula, dag, seen.assign(a=a.astype(int), y=y), after[~a], effects)


def coin(rng: np.random.Generator) -> Callable[[Any], Any]:
    return lambda p: (rng.random(len(p)) < p).astype(int)


def gaussian(n: int, seed: int) -> Case:
    """The paper's two normal mediators, whose correlation changes sign. Overlap is poor."""
    rng = np.random.default_rng(seed)
    e = rng.standard_normal((2, n))

    def world(a: int) -> dict[str, Any]:
        r = 0.7 - 1.2 * a
        return {"x1": 2 * a - 1 + e[0], "x2": 2 * a - 1 + r * e[0] + (1 - r**2) ** 0.5 * e[1]}

    a = rng.random(n) < 0.5
    return build("x2 ~ x1", a, world, lambda g, x: 3 * g + 2 * x.x1 - 1.5 * x.x2, rng.normal)


def curved(n: int, seed: int) -> Case:
    """Three mediators with curved means, skewed noise and a spread that follows a parent."""
    rng = np.random.default_rng(seed)
    first, third = rng.standard_normal((2, n))
    skewed = rng.gamma(4, size=n) / 2 - 2

    def world(a: int) -> dict[str, Any]:
        x1 = first + a * (0.5 + 0.2 * first)
        x2 = np.sin(1.5 * x1) + a * x1 / 2 + skewed * (0.3 + special.expit(2 * x1) / 2)
        x3 = 0.3 * x1**2 + x2 / 2 + a * (0.4 - 0.3 * x2) + 0.6 * third
        return {"x1": x1, "x2": x2, "x3": x3}

    def mean(g: int, x: pd.DataFrame) -> Any:
        return x.x1 + x.x2 / 2 - 0.8 * x.x3 + g * (1 - 0.2 * x.x3)

    return build("x2 ~ x1; x3 ~ x1 + x2", rng.random(n) < 0.5, world, mean, rng.normal)


def counts(n: int, seed: int) -> Case:
    """Negative binomial ages and counts, a third of them zero, and a binary outcome."""
    rng = np.random.default_rng(seed)
    u = rng.random((2, n))

    def world(a: int) -> dict[str, Any]:
        years = stats.nbinom.ppf(u[0], 2, 2 / (16 + 5 * a)).astype(int)
        rate = np.exp(0.7 - a / 2 + 0.02 * years)
        priors = stats.nbinom.ppf(u[1], 0.8, 0.8 / (0.8 + rate)).astype(int)
        return {"age": 18 + years, "priors": priors}

    def mean(g: int, x: pd.DataFrame) -> Any:
        return special.expit(0.8 - 0.1 * g - 0.045 * x.age + 0.16 * x.priors)

    return build("priors ~ age", rng.random(n) < 0.35, world, mean, coin(rng))


def mixed(n: int, seed: int) -> Case:
    """The paper's three mediators, the last of them labels. Overlap is poor."""
    made = stm.datasets.simulate_mixed(n - n // 3, n // 3, rng=seed)
    now, truth = made.data[made.data.a == 0], made.counterfactuals[made.data.a == 0]
    effects = made.effects.copy()

    def mean(x: pd.DataFrame) -> float:  # in the control group, as the paper gives it
        return special.expit(x.x3.map({"A": -0.2, "B": 0, "C": -0.5}) + 0.6 * (x.x1 - x.x2)).mean()

    for name in truth:
        then, now = now, now.assign(**{name: truth[name]})
        effects[f"indirect[{name}]"] = mean(now) - mean(then)
    return Case(made.formula, made.dag, made.data, truth, effects)


def confounded(n: int, seed: int) -> Case:
    """Five covariates drive the treatment and the mediators."""
    rng = np.random.default_rng(seed)
    z = rng.standard_normal((6, n))
    given = {f"c{k + 1}": z[k] for k in range(4)} | {
        "site": rng.choice(["east", "north", "west"], n)
    }
    risk = np.array([0.7, 0.4, -0.3]) @ z[:3] + (given["site"] == "west") / 2

    def world(a: int) -> dict[str, Any]:
        m1 = risk + a / 2 + z[4]
        return given | {"m1": m1, "m2": 0.6 * m1 + 0.4 * z[3] + z[5] + 0.3 * a * (1 - z[5])}

    def mean(g: int, x: pd.DataFrame) -> Any:
        return 0.4 * g + (x.m1 + x.m2 + x.c1) / 2 + 0.3 * x.c2

    a = rng.random(n) < special.expit(risk)
    return build("m2 ~ m1", a, world, mean, rng.normal, " + ".join(given))


def _child(n: int, seed: int, equation: Callable[[int, Any, Any], Any], parents: int = 1) -> Case:
    """Normal parents that the treatment shifts, and a child made from them and a uniform rank."""
    rng = np.random.default_rng(seed)
    z, u = rng.standard_normal((parents, n)), rng.random(n)
    names = [f"x{k + 1}" for k in range(parents)]

    def world(a: int) -> dict[str, Any]:
        x = z + 0.5 * a / np.sqrt(parents)
        return dict(zip(names, x, strict=True)) | {"m": equation(a, x, u)}

    a, dag = rng.random(n) < 0.5, f"m ~ {' + '.join(names)}"
    return build(dag, a, world, lambda g, x: g + x.x1 + x.m / 2, rng.normal)


def skewing(n: int, seed: int) -> Case:
    """The treated group's skew turns from left to right along the parent."""

    def equation(a: int, x: Any, u: Any) -> Any:
        bend = 0.7 * np.tanh(1.5 * x[0]) if a else np.full(n, 0.3)
        return x[0] / 2 + np.expm1(bend * special.ndtri(u)) / bend

    return _child(n, seed, equation)


def fanning(n: int, seed: int) -> Case:
    """The spread fans out along the parent, in the treated group only."""
    return _child(n, seed, lambda a, x, u: x[0] + np.exp(0.6 * a * x[0]) * special.ndtri(u))


def widening(n: int, seed: int) -> Case:
    """The spread is in proportion to a log-normal covariate, and the treatment adds to it."""
    rng = np.random.default_rng(seed)
    x, e = rng.lognormal(0, 0.8, n), rng.standard_normal(n)

    def world(a: int) -> dict[str, Any]:
        return {"x": x, "m": x + a / 2 + (0.2 + (0.5 + 0.3 * a) * x) * e}

    a = rng.random(n) < 0.5
    return build("m", a, world, lambda g, x: g + x.m / 2, rng.normal, "x")


def bow_tie(n: int, seed: int) -> Case:
    """The spread fans out to both sides of the parent, in both groups."""
    return _child(n, seed, lambda a, x, u: x[0] + a / 2 + (0.2 + np.abs(x[0])) * special.ndtri(u))


def flaring(n: int, seed: int) -> Case:
    """The spread grows exponentially along the parent, in both groups."""
    return _child(n, seed, lambda a, x, u: x[0] + a / 2 + np.exp(x[0]) * special.ndtri(u))


def multiplying(n: int, seed: int) -> Case:
    """A log-normal mediator, which its two parents and the treatment multiply."""
    return _child(
        n, seed, lambda a, x, u: np.exp(0.3 * a + x.sum(axis=0) / 2 + special.ndtri(u)), 2
    )


def splitting(n: int, seed: int) -> Case:
    """The treated group's law splits into two humps as the parent grows."""

    def equation(a: int, x: Any, u: Any) -> Any:
        e = special.ndtri(u)
        return x[0] / 2 + 0.6 * e + 1.5 * a * special.expit(2 * x[0]) * np.tanh(4 * e)

    return _child(n, seed, equation)


def wide(n: int, seed: int) -> Case:
    """Eight parents, with a curve, an interaction and a changing spread."""

    def equation(a: int, x: Any, u: Any) -> Any:
        center = np.linspace(0.6, -0.3, 8) @ x + 0.4 * x[0] * x[1] + (0.2 + 0.3 * a) * x[2] ** 2
        return center + a / 2 + np.exp(0.25 * x[3] - 0.2 * a) * special.ndtri(u)

    return _child(n, seed, equation, 8)


def earnings(n: int, seed: int) -> Case:
    """Log-normal values with a point mass at zero, whose share follows a parent."""

    def equation(a: int, x: Any, u: Any) -> Any:
        idle = special.expit(-0.7 - 0.8 * x[0] - 0.6 * a)
        rank = np.clip((u - idle) / (1 - idle), 1e-12, 1)
        return (u > idle) * np.exp(0.3 * x[0] + 0.2 * x[1] + 0.2 * a + 0.5 * special.ndtri(rank))

    return _child(n, seed, equation, 2)


def heavy(n: int, seed: int) -> Case:
    """Student's t noise with four degrees of freedom, around a kinked mean."""
    return _child(n, seed, lambda a, x, u: np.abs(x[0]) + a * x[1] + stats.t.ppf(u, 4) / 2, 2)


def visits(n: int, seed: int) -> Case:
    """Poisson counts with three parents."""

    def equation(a: int, x: Any, u: Any) -> Any:
        return stats.poisson.ppf(u, np.exp(1 + 0.4 * a + np.array([0.4, -0.3, 0.2]) @ x)).astype(
            int
        )

    return _child(n, seed, equation, 3)


def _chain(rng: np.random.Generator, a: Any, shocks: Any, shift: float) -> Case:
    """Two linear mediators and an outcome, each with a shock of its own added."""
    e = rng.standard_normal((2, len(a))) + shocks[:2]

    def world(g: int) -> dict[str, Any]:
        m1 = shift * g + e[0]
        return {"m1": m1, "m2": 0.6 * shift * g + m1 / 2 + e[1]}

    def mean(g: int, x: pd.DataFrame) -> Any:
        return 0.4 * g + 0.6 * x.m1 + (0.5 + 0.2 * g) * x.m2

    return build("m2 ~ m1", a, world, mean, lambda m: rng.normal(m + shocks[2]))


def null(n: int, seed: int) -> Case:
    """The mediators affect the outcome, but the treatment does not move them."""
    rng = np.random.default_rng(seed)
    return _chain(rng, rng.random(n) < 0.5, np.zeros((3, n)), 0)


def clustered(n: int, seed: int) -> Case:
    """Clusters of five share their shocks and their odds of treatment."""
    rng = np.random.default_rng(seed)
    school = np.arange(n) // 5
    a = rng.random(n) < rng.beta(0.5, 0.5, school[-1] + 1)[school]
    case = _chain(rng, a, 0.7 * rng.standard_normal((3, school[-1] + 1))[:, school], 0.5)
    return replace(case, data=case.data.assign(school=school), cluster="school")


def weighted(n: int, seed: int) -> Case:
    """A survey that favours high outcomes and low mediators. `effects` is its population's."""
    rng = np.random.default_rng(seed)
    case = _chain(rng, rng.random(3 * n) < 0.5, np.zeros((3, 3 * n)), 0.5)
    data = case.data
    chance = 0.15 + 0.7 * special.expit(data.y - 1.5 * data.m1 * (1 - data.a) - 0.5)
    survey = data.assign(w=1 / chance)[rng.random(3 * n) < chance].iloc[:n]
    truth = case.truth.loc[survey.index[survey.a == 0]]
    return replace(case, data=survey, truth=truth, options={"weights": "w"})


def many_mediators(n: int, seed: int, parents: int = 3) -> Case:
    """Thirty mediators, each a child of the few before it."""
    rng = np.random.default_rng(seed)
    e, names = rng.standard_normal((30, n)), [f"m{k}" for k in range(30)]
    before = [names[max(k - parents, 0) : k] for k in range(30)]

    def world(a: int) -> dict[str, Any]:
        x: dict[str, Any] = {}
        for name, inputs, noise in zip(names, before, e, strict=True):
            x[name] = 0.05 * a + 0.6 / parents * sum(x[p] for p in inputs) + noise
        return x

    dag = "; ".join(f"{m} ~ {' + '.join(p) or 1}" for m, p in zip(names, before, strict=True))
    return build(dag, rng.random(n) < 0.5, world, lambda g, x: g + x.mean(axis=1), rng.normal)


def many_levels(n: int, seed: int) -> Case:
    """A covariate with fifty levels, each with its own effect on two mediators."""
    rng = np.random.default_rng(seed)
    code, e = rng.integers(50, size=n), rng.standard_normal((2, n))
    level = rng.standard_normal(50)[code]

    def world(a: int) -> dict[str, Any]:
        m1 = a / 2 + level + e[0]
        return {"state": np.char.add("s", code.astype(str)), "m1": m1, "m2": m1 / 2 - level + e[1]}

    a = rng.random(n) < special.expit(level / 2)
    return build("m2 ~ m1", a, world, lambda g, x: g + x.m1 + x.m2, rng.normal, "state")


REFERENCE = (gaussian, curved, counts, mixed, confounded)
OTHER_SHAPES = (
    *(skewing, fanning, widening, bow_tie, flaring, splitting),
    *(multiplying, wide, earnings, heavy, visits),
)
