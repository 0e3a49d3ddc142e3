"""Structural models in which any world can be computed, for distributions, policies and paths."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special, stats

import stmediation as stm

Equation = Callable[[Any, dict[str, Any], Any], Any]  # of the group, earlier values and a rank


@dataclass(frozen=True)
class Structure:
    formula: str
    dag: str
    equations: dict[str, Equation]  # the covariates, the mediators and y, in order

    def ranks(self, n: int, seed: int) -> dict[str, Any]:
        rng = np.random.default_rng(seed)
        return {name: rng.random(n) for name in (*self.equations, "a")}

    def world(self, ranks: dict[str, Any], group: Any, **rules: Any) -> pd.DataFrame:
        """A rule is a function of the natural value, or a tuple with a group for that law alone."""
        values: dict[str, Any] = {}
        for name, equation in self.equations.items():
            rule = rules.get(name, lambda x: x)
            own = rule[0] if isinstance(rule, tuple) else group
            values[name] = equation(own, values, ranks[name])
            values[name] = values[name] if isinstance(rule, tuple) else rule(values[name])
        return pd.DataFrame(values)

    def fit(self, n: int, seed: int, n_boot: int = 0, **options: Any) -> stm.MediationResult:
        """On a sample in which the treatment is randomised."""
        ranks = self.ranks(n, seed)
        data = self.world(ranks, a := 1 * (ranks["a"] < 0.5)).assign(a=a)
        return stm.Mediation(self.formula, self.dag, data, **options).fit(n_boot=n_boot, rng=seed)


def _skewed(rank: Any) -> Any:
    return np.expm1(0.5 * special.ndtri(rank)) * 2


SKEWED = Structure(
    "y ~ a",
    "union ~ skill",
    {
        "skill": lambda a, x, u: 0.5 * a + special.ndtri(u),
        "union": lambda a, x, u: 1 * (u < special.expit(-0.8 * a - 0.3 * x["skill"])),
        "y": lambda a, x, u: (
            0.2 * a
            + 0.6 * x["skill"]
            + 0.4 * x["union"]
            + np.exp(0.15 * a + 0.2 * x["skill"] - 0.4 * x["union"]) * _skewed(u) / 2
        ),
    },
)
EARNINGS = Structure(
    "y ~ a | age",
    "school",
    {
        "age": lambda a, x, u: special.ndtri(u),
        "school": lambda a, x, u: stats.binom.ppf(u, 8, special.expit(0.4 * a - 0.2 * x["age"])),
        "y": lambda a, x, u: np.exp(
            0.1 * a
            + 0.12 * x["school"]
            + 0.2 * x["age"]
            + (0.3 + 0.03 * x["school"] + 0.05 * a) * special.ndtri(u)
        ),
    },
)
CURVED = Structure(
    "y ~ a",
    "m2 ~ m1",
    {
        "m1": lambda a, x, u: 0.5 * a + special.ndtri(u),
        "m2": lambda a, x, u: 0.3 * a + 0.4 * x["m1"] + 0.2 * x["m1"] ** 2 + special.ndtri(u),
        "y": lambda a, x, u: (
            0.3 * a + x["m1"] / 2 + x["m2"] * (0.6 + 0.3 * x["m1"] + 0.2 * a) + special.ndtri(u)
        ),
    },
)
# Health responds to treatment, and the sick are treated: regression errs with it or without it.
REGIME = Structure(
    "y ~ a",
    "a2 ~ h1; h2 ~ h1 + a2; a3 ~ h2 + a2",
    {
        "h1": lambda a, x, u: 0.5 * a + special.ndtri(u),
        "a2": lambda a, x, u: 1 * (u < special.expit(0.5 * a - 0.7 * x["h1"])),
        "h2": lambda a, x, u: 0.5 * x["h1"] + 0.7 * x["a2"] + special.ndtri(u),
        "a3": lambda a, x, u: 1 * (u < special.expit(0.5 * x["a2"] - 0.7 * x["h2"])),
        "y": lambda a, x, u: (
            0.2 * (a + x["a2"] + x["a3"])
            + x["h1"] / 2
            + x["h2"]
            + 0.15 * x["h2"] ** 2
            + special.ndtri(u)
        ),
    },
)


def true_distribution(
    model: Structure, ranks: dict[str, Any], statistic: Callable[[Any], Any]
) -> pd.DataFrame:
    """The main effects, down, on what a function of the outcomes gives."""
    start, end = (statistic(model.world(ranks, group).y) for group in (0, 1))
    crossed = statistic(model.world(ranks, 1, y=(0,)).y)
    return pd.DataFrame(
        {"indirect": crossed - start, "direct": end - crossed, "total": end - start}
    ).T


def _set(value: float) -> Callable[[Any], Any]:
    return lambda natural: 0 * natural + value


def _onto_normal(natural: Any) -> Any:
    return 0.25 + 0.7 * special.ndtri(stats.rankdata(natural) / (len(natural) + 1))


def _gap(
    model: Structure, ranks: dict[str, Any], control: dict[str, Any], treated: dict[str, Any]
) -> float:
    return float((model.world(ranks, 1, **treated).y - model.world(ranks, 0, **control).y).mean())


def true_policies(ranks: dict[str, Any]) -> dict[str, float]:
    """The gap under each of POLICIES, and the effect along each path of CURVED."""
    rules = {
        "controlled": {"m1": _set(0.5)},
        "one law": {"m1": (1,)},
        "floor": {"m1": lambda x: x.clip(0)},
    }
    truths = {
        k: _gap(CURVED, ranks, rule, rule)
        for k, rule in (rules | {"target": {"m1": _onto_normal}}).items()
    }
    old, mu = CURVED.world(ranks, 0), lambda x: CURVED.equations["y"](0, x, 0.5).mean()
    seen = {
        "a -> m1 -> y": old.assign(m1=CURVED.world(ranks, 1).m1),
        "a -> m1 -> m2 -> y": old.assign(m2=CURVED.world(ranks, 0, m1=(1,)).m2),
        "a -> m2 -> y": CURVED.world(ranks, 0, m2=(1,)),
    }
    return truths | {path: mu(world) - mu(old) for path, world in seen.items()}


def true_regimes(ranks: dict[str, Any]) -> dict[str, float]:
    never, always = (dict.fromkeys(["a2", "a3"], _set(k)) for k in (0, 1))
    kept = REGIME.world(ranks, 0, **never)
    held = always | {name: (lambda _, name=name: kept[name]) for name in ("h1", "h2")}
    return {"regime": _gap(REGIME, ranks, never, always), "held": _gap(REGIME, ranks, never, held)}


POLICIES = {
    "controlled": {"policy": {"m1": 0.5}},
    "one law": {"policy": {"m1": stm.policy.LawOf(1)}},
    "floor": {"policy": {"m1": lambda d: d.m1.clip(lower=0)}},
    "target": {"policy": {"m1": stm.policy.Target(stats.norm(0.25, 0.7))}},
}
_NEVER, _ALWAYS = {"a2": 0, "a3": 0}, {"a2": 1, "a3": 1}
REGIMES = {
    "regime": {"control": _NEVER, "treated": _ALWAYS},
    "held": {
        "control": _NEVER,
        "treated": _ALWAYS | dict.fromkeys(["h1", "h2"], stm.policy.Held()),
    },
}
