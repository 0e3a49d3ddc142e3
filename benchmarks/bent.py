"""Problems whose outcome is not linear in the mediators and covariates."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from benchmarks.problems import Case, build, coin


def _start(n: int, seed: int, noises: int) -> tuple[np.random.Generator, Any, Any]:
    """The generator, a randomised treatment, and standard normal noises."""
    rng = np.random.default_rng(seed)
    return rng, rng.random(n) < 0.5, rng.standard_normal((noises, n))


def spread(n: int, seed: int) -> Case:
    """The treatment narrows the mediator and leaves its mean; the outcome is convex in it."""
    rng, a, e = _start(n, seed, 1)
    return build(
        "m", a, lambda g: {"m": (1 - 0.4 * g) * e[0]}, lambda g, x: x.m**2 / 2 + 0.3 * g, rng.normal
    )


def synergy(n: int, seed: int) -> Case:
    """The treatment makes two mediators move together, and the outcome rewards their product."""
    rng, a, e = _start(n, seed, 2)

    def world(g: int) -> dict[str, Any]:
        x1 = g / 2 + e[0]
        return {"x1": x1, "x2": g * (0.4 + x1 / 2) + 0.8 * e[1]}

    return build("x2 ~ x1", a, world, lambda g, x: x.x1 * (0.5 + 0.6 * x.x2) + 0.3 * g, rng.normal)


def selected(n: int, seed: int) -> Case:
    """A covariate confounds through its square."""
    rng, _, (c1, c2, e) = _start(n, seed, 3)
    a = rng.random(n) < special.expit(0.6 * np.minimum(c1**2 - 1, 2.5) + 0.4 * c2)

    def world(g: int) -> dict[str, Any]:
        return {"c1": c1, "c2": c2, "m": g / 2 + 0.4 * c1 + e}

    def mean(g: int, x: pd.DataFrame) -> Any:
        return (x.m + x.c1**2) / 2 + 0.3 * x.c2 + 0.2 * g

    return build("m", a, world, mean, rng.normal, "c1 + c2")


def threshold(n: int, seed: int) -> Case:
    """The outcome jumps where the mediator passes a pass mark."""
    rng, a, e = _start(n, seed, 1)

    def mean(g: int, x: pd.DataFrame) -> Any:
        return 1.5 * (x.m > 0.8) + 0.3 * g

    return build("m", a, lambda g: {"m": 0.6 * g + e[0]}, mean, rng.normal)


def kink(n: int, seed: int) -> Case:
    """Hours past a point pay off in one sector of three."""
    rng, a, e = _start(n, seed, 1)
    taste = rng.gumbel(size=(n, 3))

    def world(g: int) -> dict[str, Any]:
        hours = 0.6 * g + e[0]
        utility = taste + np.outer(0.3 * hours + 0.4 * g, [0, 0.5, 1])
        return {
            "hours": hours,
            "sector": np.array(["farm", "shop", "bank"])[utility.argmax(axis=1)],
        }

    def mean(g: int, x: pd.DataFrame) -> Any:
        return 0.2 * x.hours + 1.5 * (x.sector == "bank") * np.maximum(x.hours - 0.5, 0) + 0.3 * g

    return build("sector ~ hours", a, world, mean, rng.normal)


def wealth(n: int, seed: int) -> Case:
    """A heavy-tailed mediator, some of it debt, with falling returns on a binary outcome."""
    rng, a, e = _start(n, seed, 1)

    def mean(g: int, x: pd.DataFrame) -> Any:
        return special.expit(0.7 * np.arcsinh(x.m) - 1.2 + 0.2 * g)

    return build("m", a, lambda g: {"m": np.sinh(0.8 + 0.6 * g + 1.4 * e[0])}, mean, coin(rng))


def income(n: int, seed: int) -> Case:
    """A log-normal mediator, whose logarithm is what the outcome follows."""
    rng, a, e = _start(n, seed, 1)

    def mean(g: int, x: pd.DataFrame) -> Any:
        return 0.8 * np.log(x.m) + 0.3 * g

    return build("m", a, lambda g: {"m": np.exp(0.5 * g + 1.2 * e[0])}, mean, rng.normal)


def ten_covariates(n: int, seed: int) -> Case:
    """Ten covariates; a square and a product among them confound, and the mediator saturates."""
    rng, _, z = _start(n, seed, 11)
    given = {f"c{k + 1}": z[k] for k in range(10)}
    risk = 0.3 * (z[0] - z[3] + z[1] * z[2]) + 0.25 * (z[0] ** 2 - 1)
    a = rng.random(n) < special.expit(np.clip(risk, -2, 2))

    def world(g: int) -> dict[str, Any]:
        return given | {"m": g / 2 + 0.3 * (z[0] + z[4]) + z[10]}

    def mean(g: int, x: pd.DataFrame) -> Any:
        linear = x[list(given)] @ np.linspace(0.4, -0.2, 10)
        return linear + 0.25 * x.c1**2 + 0.3 * x.c2 * x.c3 + 1.2 * np.tanh(x.m) + 0.3 * g

    return build("m", a, world, mean, rng.normal, " + ".join(given))


def mild(n: int, seed: int) -> Case:
    """A curve too slight for a test of fit to be sure of, under a shift that makes it matter."""
    rng, a, e = _start(n, seed, 1)

    def mean(g: int, x: pd.DataFrame) -> Any:
        return 0.4 * x.m + 0.06 * x.m**2 + 0.3 * g

    return build("m", a, lambda g: {"m": 0.8 * g + e[0]}, mean, rng.normal)


def faint_product(n: int, seed: int) -> Case:
    """A product that a test of fit would mostly miss, of two mediators that both shift."""
    rng, a, e = _start(n, seed, 2)

    def world(g: int) -> dict[str, Any]:
        return {"x1": 0.7 * g + e[0], "x2": 0.7 * g + e[1]}

    def mean(g: int, x: pd.DataFrame) -> Any:
        return 0.3 * (x.x1 + x.x2) + 0.13 * x.x1 * x.x2 + 0.3 * g

    return build("x1; x2", a, world, mean, rng.normal)


def _long_hours(n: int, seed: int, premiums: tuple[float, float]) -> Case:
    """Long hours pay in one sector of three, by so much in each group."""
    rng, a, e = _start(n, seed, 1)
    taste = rng.gumbel(size=(n, 3))

    def world(g: int) -> dict[str, Any]:
        best = (taste + g * np.array([0, 0.3, 0.9])).argmax(axis=1)
        return {"hours": 0.7 * g + e[0], "sector": np.array(["farm", "shop", "bank"])[best]}

    def mean(g: int, x: pd.DataFrame) -> Any:
        extra = (x.sector == "bank") * np.maximum(x.hours - 0.3, 0)
        return 0.2 * x.hours + premiums[g] * extra + 0.3 * g

    return build("hours; sector", a, world, mean, rng.normal)


def overtime(n: int, seed: int) -> Case:
    """Long hours pay in one sector only."""
    return _long_hours(n, seed, (0.9, 0.9))


def three_way(n: int, seed: int) -> Case:
    """The same in the control group alone, though mostly the treated work such hours."""
    return _long_hours(n, seed, (0.9, 0.0))


BENT = (
    *(spread, synergy, selected, threshold, kink, wealth, income, ten_covariates),
    *(mild, faint_product, overtime, three_way),
)
