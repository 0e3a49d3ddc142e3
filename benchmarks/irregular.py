"""Problems that smooth, shrunk models get wrong: long tails, many labels, heaps and thresholds."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special, stats

from benchmarks.problems import Case, build


def _linear(g: int, x: pd.DataFrame) -> Any:
    return x.m + 0.3 * g


def _draw(shares: Any, ranks: Any) -> Any:
    """The class at each rank, under these unnormalised shares."""
    return np.searchsorted(np.cumsum(shares) / np.sum(shares), ranks)


def large_units(n: int, seed: int) -> Case:
    """A linear trial whose covariate is so skewed that one unit may dwarf the other group's."""
    rng = np.random.default_rng(seed)
    x, e = rng.lognormal(0, 2, n), rng.standard_normal(n)
    a = rng.random(n) < 0.5
    return build("m", a, lambda g: {"x": x, "m": (g + x) / 2 + e}, _linear, rng.normal, "x")


def rare_treatment(n: int, seed: int) -> Case:
    """One in thirty is treated, so their largest mediator is far below the controls'."""
    rng = np.random.default_rng(seed)
    x, e = rng.lognormal(size=n), rng.standard_normal(n)
    a = rng.random(n) < 1 / 30
    return build("m", a, lambda g: {"x": x, "m": x + 0.3 * (g + e)}, _linear, rng.normal, "x")


def rare_counts(n: int, seed: int) -> Case:
    """The same with a count."""
    rng = np.random.default_rng(seed)
    x, u = rng.lognormal(size=n), rng.random(n)
    a = rng.random(n) < 1 / 30

    def world(g: int) -> dict[str, Any]:
        return {"x": x, "m": stats.poisson.ppf(u, (2 + 0.4 * g) * x).astype(int)}

    return build("m", a, world, _linear, rng.normal, "x")


def censored(n: int, seed: int) -> Case:
    """A mediator with a floor at zero, which a very skewed covariate sets."""
    rng = np.random.default_rng(seed)
    x, e = rng.lognormal(0, 1.5, n), rng.standard_normal(n)
    a = rng.random(n) < 0.3

    def world(g: int) -> dict[str, Any]:
        return {"x": x, "m": np.maximum((g + x) / 2 + e, 0)}

    return build("m", a, world, _linear, rng.normal, "x")


def rounded(n: int, seed: int) -> Case:
    """A whole number that a covariate all but determines, and the treatment moves by a third."""
    rng = np.random.default_rng(seed)
    x, u = rng.integers(40, size=n), rng.random(n)

    def world(g: int) -> dict[str, Any]:
        return {"x": x, "m": x + np.floor(g / 3 + 2 * u)}

    return build("m", rng.random(n) < 0.5, world, _linear, rng.normal, "x")


def _jobs(n: int, seed: int, labels: int, shared: bool) -> Case:
    """The treated take better-paid jobs. Unless the pay is `shared`, theirs is all alike."""
    pay = 0.3 * np.random.default_rng(labels).standard_normal(labels)
    rng = np.random.default_rng(seed)
    u, a = rng.random(n), rng.random(n) < 0.5

    def world(g: int) -> dict[str, Any]:
        return {"m": np.char.add("job", _draw(np.exp((2 * g - 1) * pay), u).astype(str))}

    def mean(g: int, x: pd.DataFrame) -> Any:
        return pay[x.m.str[3:].astype(int)] * (shared or not g) + 0.3 * g

    return build("m", a, world, mean, rng.normal)


def jobs_90(n: int, seed: int) -> Case:
    """A mediator of 90 labels."""
    return _jobs(n, seed, 90, shared=True)


def jobs_90_apart(n: int, seed: int) -> Case:
    """The same, with effects in the control group alone."""
    return _jobs(n, seed, 90, shared=False)


def jobs_200(n: int, seed: int) -> Case:
    """A mediator of 200 labels."""
    return _jobs(n, seed, 200, shared=True)


def towns(n: int, seed: int) -> Case:
    """A covariate of 60 labels confounds the treatment and the mediator."""
    effects = 0.3 * np.random.default_rng(60).standard_normal(60)
    rng = np.random.default_rng(seed)
    town, e = rng.integers(60, size=n), rng.standard_normal(n)
    a = rng.random(n) < special.expit(2 * effects[town])

    def world(g: int) -> dict[str, Any]:
        return {"town": np.char.add("t", town.astype(str)), "m": 0.3 * g + effects[town] + e}

    return build("m", a, world, _linear, rng.normal, "town")


def bunching(n: int, seed: int) -> Case:
    """Whole hours, which the treated keep just under a threshold at which the outcome jumps."""
    rng = np.random.default_rng(seed)
    hours = np.rint(rng.normal(35, 12, n)).clip(1, 70)
    bunches = (hours >= 30) & (hours <= 34) & (rng.random(n) < 0.6)

    def world(g: int) -> dict[str, Any]:
        return {"m": np.where(bunches & bool(g), 29, hours)}

    def mean(g: int, x: pd.DataFrame) -> Any:
        return 0.02 * x.m + (x.m >= 30) + 0.3 * g

    return build("m", rng.random(n) < 0.5, world, mean, rng.normal)


def cliff(n: int, seed: int) -> Case:
    """The same with a continuous mediator, and a covariate."""
    rng = np.random.default_rng(seed)
    x, e = rng.standard_normal((2, n))
    natural = 0.5 * x + e
    bunches = (natural > 0.5) & (natural < 1)

    def world(g: int) -> dict[str, Any]:
        return {"x": x, "m": np.where(bunches & bool(g), 0.4 + (natural - 0.5) / 5, natural)}

    def mean(g: int, x: pd.DataFrame) -> Any:
        return 0.3 * x.m + (x.m > 0.5) + 0.3 * g

    return build("m", rng.random(n) < 0.5, world, mean, rng.normal, "x")


def zero_hours(n: int, seed: int) -> Case:
    """The outcome jumps as a mediator leaves zero, and the treated leave it by a little."""
    rng = np.random.default_rng(seed)
    x, u = rng.standard_normal(n), rng.random(n)

    def world(g: int) -> dict[str, Any]:
        idle = special.expit(x / 2 - 0.5 - g)
        return {"x": x, "m": ((u - idle) / (1 - idle)).clip(0) ** (2 + g)}

    def mean(g: int, x: pd.DataFrame) -> Any:
        return x.m + (x.m > 0) + 0.3 * g

    return build("m", rng.random(n) < 0.5, world, mean, rng.normal, "x")


def _confounded_by(flag: Any, given: dict[str, Any], rng: np.random.Generator) -> Case:
    """The treatment moves nothing, but a `flag` of the covariates raises it and the mediator."""
    a = rng.random(len(flag)) < 0.35 + 0.3 * flag
    m = flag + rng.standard_normal(len(flag))
    return build("m", a, lambda g: given | {"m": m}, _linear, rng.normal, " + ".join(given))


def rounded_ages(n: int, seed: int) -> Case:
    """Those who give a round age differ from the others. Other covariates make the cells small."""
    rng = np.random.default_rng(seed)
    age = rng.integers(20, 70, n)
    others = {"school": rng.integers(8, 20, n), "children": rng.poisson(2, n)}
    return _confounded_by(age % 5 == 0, {"age": age} | others, rng)


def pension(n: int, seed: int) -> Case:
    """Everything changes at an exact age."""
    rng = np.random.default_rng(seed)
    age = rng.normal(60, 8, n)
    return _confounded_by(age > 65, {"age": age}, rng)


def parity(n: int, seed: int) -> Case:
    """Three binary mediators act only through their product, which the treatment changes."""
    rng = np.random.default_rng(seed)
    u = rng.random((3, n))

    def world(g: int) -> dict[str, Any]:
        first, second = 1 * (u[:2] < 0.5)
        return {
            "b1": first,
            "b2": second,
            "m": 1 * (u[2] < 0.5 + g * (0.4 * (first ^ second) - 0.2)),
        }

    def mean(g: int, x: pd.DataFrame) -> Any:
        return (x.b1 ^ x.b2 ^ x.m) + 0.3 * g

    return build("b1; b2; m ~ b1 + b2", rng.random(n) < 0.5, world, mean, rng.normal)


def repeats(n: int, seed: int) -> Case:
    """Each unit is seen twenty times with the same mediator, and no clusters are named."""
    rng = np.random.default_rng(seed)
    unit = np.arange(n) // 20
    x, e, own = rng.standard_normal((3, unit[-1] + 1))[:, unit]

    def world(g: int) -> dict[str, Any]:
        return {"x": x, "m": g / 2 + 0.3 * x + e}

    return build("m", unit % 2 == 1, world, _linear, lambda mean: rng.normal(mean + own), "x")


IRREGULAR = (
    *(large_units, rare_treatment, rare_counts, censored, rounded),
    *(jobs_90, jobs_90_apart, jobs_200, towns),
    *(bunching, cliff, zero_hours, rounded_ages, pension, parity),
)
