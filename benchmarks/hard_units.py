"""Coverage and width of the units' 95% intervals, and of their share's, in hard cases.

    python -m benchmarks.hard_units {learners,staggered,shares} [problem ...] [--samples 5]

Each column of effects has the percentage of units whose interval holds their own effect, and the
intervals' mean width. `share` has the percentage of samples whose interval holds the population's
share, then the interval's mean ends and the true share. `inside` is how often it holds the
estimate.
"""

import argparse
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache, partial
from typing import Any

import joblib
import numpy as np
import pandas as pd
from scipy import special, stats
from sklearn.ensemble import GradientBoostingRegressor, RandomForestClassifier
from sklearn.linear_model import LinearRegression
from sklearn.tree import DecisionTreeRegressor

import stmediation as stm

REPLICATES = 39
PERIODS = 6
PANEL = "y ~ staggered(post) | 1 | unit + period"


@dataclass(frozen=True)
class Problem:
    """`simulate` gives the data and the true effects of the units, from a size and a generator."""

    simulate: Callable[[int, np.random.Generator], tuple[pd.DataFrame, pd.DataFrame]]
    size: int
    formula: str = "y ~ a | x"
    dag: str = "m"
    options: dict[str, Any] = field(default_factory=dict)
    effect: str = "indirect"  # whose share is taken
    above: float = 0.0
    correlation: float = 1.0


SURFACES = {
    "moderated": lambda m, x: m * (1 + x / 2),
    "step": lambda m, x: 2.0 * (m > 0.5) + x / 2,
    "switch": lambda m, x: 1.5 * np.abs(m) * (x > 0),  # which the default model cannot take
    "binary": lambda m, x: special.expit(m * (1 + x / 2)),
}


def surface(name, n, rng):
    """Two mediators, of which the treatment raises one by 1, and the other by 0.5."""
    a, (x, m, k, noise) = rng.integers(2, size=n), rng.normal(size=(4, n))
    slope, direct = (0.0, 0.0) if name == "binary" else (0.5, 1.0)
    mean = SURFACES[name](m + a, x) + slope * (k + 0.5 * a) + direct * a
    y = 1.0 * (special.ndtr(noise) < mean) if name == "binary" else mean + noise
    via_m = SURFACES[name](m + 1, x) - SURFACES[name](m, x)
    effects = pd.DataFrame({"indirect[m]": via_m, "indirect[k]": slope / 2, "direct": direct})
    effects["indirect"] = via_m + slope / 2
    effects["total"] = effects.indirect + direct
    return pd.DataFrame({"a": a, "x": x, "m": m + a, "k": k + 0.5 * a, "y": y}), effects[a == 0]


def learner(name, outcome):
    return Problem(partial(surface, name), 1000, dag="m; k", options={"outcome": outcome})


BOOSTED = GradientBoostingRegressor(n_estimators=50, learning_rate=0.2)
LEARNERS = {
    "forest": learner("moderated", "forest"),
    "shallow": learner("moderated", DecisionTreeRegressor(max_depth=2)),
    "boosted": learner("moderated", BOOSTED),
    "linear": learner("moderated", LinearRegression()),
    "classifier": learner("binary", RandomForestClassifier(30, min_samples_leaf=10)),
    "boosted_step": learner("step", BOOSTED),
    "boosted_switch": learner("switch", BOOSTED),
    "linear_switch": learner("switch", LinearRegression()),
}

# From an untreated index, the treatment's move and a normal noise, to the mediator.
MEDIATORS = {
    "number": lambda index, move, z: index + move + z,
    "stretched": lambda index, move, z: (index + z) * (1 + move / 2) + move,
    "squeezed": lambda index, move, z: (index + z) / (1 + move) + move,
    "binary": lambda index, move, z: 1.0 * (index - 0.9 + move + z > 0),
    "labels": lambda index, move, z: 1.0 * np.digitize(index + move + z, [0, 1.5]),
    "count": lambda index, move, z: stats.poisson.ppf(
        special.ndtr(z), np.exp(0.4 * (index + move))
    ),
    "zeros": lambda index, move, z: np.maximum(index + move + z, 0),
}


def adopting(units, rng, kind="number", spread=1.0, half=False, serial=0.0, binary_outcome=False):
    """A panel in which a unit's move is 0.3 a period, times a factor of its own with the mean 1."""
    unit, period = np.divmod(np.arange(units * PERIODS), PERIODS)
    level = rng.normal(size=units)
    first = np.array([99, 4, 3, 2])[np.digitize(level + rng.normal(size=units), [-0.6, 0.2, 1])]
    exposure = np.maximum(period - first[unit] + 1, 0)
    factor = 2.0 * rng.integers(2, size=units) if half else 1 + spread * rng.normal(size=units)
    noise = rng.normal(size=(2, units, PERIODS))
    for t in range(1, PERIODS):
        noise[..., t] = serial * noise[..., t - 1] + np.sqrt(1 - serial**2) * noise[..., t]
    of_m, of_y = noise.reshape(2, -1)

    index, moves = level[unit] + 0.1 * period, (0.3 * exposure * factor[unit], 0)
    m, untreated = (MEDIATORS[kind](index, move, of_m) for move in moves)

    def expected(m, direct):
        mean = 0.8 * m + direct + 1.5 * level[unit] + np.sin(period)
        return special.expit(0.4 * mean - 0.5) if binary_outcome else mean

    mean, crossed = expected(m, 0.2 * exposure), expected(m, 0)
    y = 1.0 * (special.ndtr(of_y) < mean) if binary_outcome else mean + of_y
    data = pd.DataFrame({"unit": unit, "period": period, "post": exposure > 0, "m": m, "y": y})
    effects = pd.DataFrame({"indirect": crossed - expected(untreated, 0), "direct": mean - crossed})
    return data, effects.assign(total=effects.indirect + effects.direct)[data.post]


def panel(units=300, dag="m", transport="auto", **design):
    return Problem(partial(adopting, **design), units, PANEL, dag, {"transport": transport})


STAGGERED = {
    "alike": panel(spread=0.0),
    "differing": panel(),
    "shift": panel(transport="shift"),
    "gaussian": panel(transport="gaussian"),
    "half_unmoved": panel(half=True),
    "stretched": panel(kind="stretched", spread=0.0),
    "squeezed": panel(kind="squeezed", spread=0.0),
    "serial": panel(serial=0.8),
    "few_units": panel(units=30),
    "binary_outcome": panel(binary_outcome=True),
    "binary": panel(kind="binary"),
    "binary_wide": panel(kind="binary", spread=3.0),
    "labels": panel(kind="labels", dag="C(m)"),
    "count": panel(kind="count"),
    "count_wide": panel(kind="count", spread=3.0),
    "zeros": panel(kind="zeros"),
}


def with_idle(n, rng, affected=0.2):
    """A binary m changes for the `affected` share. No other mediator carries any effect."""
    a, (x, noise, *others), rank = rng.integers(2, size=n), rng.normal(size=(7, n)), rng.random(n)
    m = 1.0 * (rank < 0.3 + affected * a)
    data = pd.DataFrame({"a": a, "x": x, "m": m, "label": rng.choice(list("pqrs"), n)})
    data = data.assign(i=others[0], j=others[1], k=others[2], moved=others[3] + a, cause=others[4])
    data["y"] = m + a + 0.5 * data.cause + noise
    indirect = 1.0 * ((rank >= 0.3) & (rank < 0.3 + affected))
    return data, pd.DataFrame({"indirect": indirect, "direct": 1.0})[a == 0]


def in_one_half(n, rng):
    """The mediator moves for all, and matters only where the binary x is one."""
    a, x, (m, noise) = *rng.integers(2, size=(2, n)), rng.normal(size=(2, n))
    data = pd.DataFrame({"a": a, "x": x, "m": m + a, "y": (m + a) * x + a + noise})
    return data, pd.DataFrame({"indirect": 1.0 * x})[a == 0]


def loose(n, rng):
    """A shift of 0.5, with ranks that correlate by 0.6."""
    a, (x, own, fresh, noise) = rng.integers(2, size=n), rng.normal(size=(4, n))
    other = 0.5 + 0.6 * own + 0.8 * fresh
    m = np.where(a, other, own)
    data = pd.DataFrame({"a": a, "x": x, "m": m, "y": m + a + noise})
    return data, pd.DataFrame({"indirect": other - own})[a == 0]


def idle(dag, **arguments):
    return Problem(with_idle, 1000, "y ~ a", dag, **arguments)


SHARES = {
    "none_idle": idle("m"),
    "one_idle": idle("m; i"),
    "three_idle": idle("m; i; j; k"),
    "idle_labels": idle("m; label"),
    "moved_only": idle("m; moved"),
    "cause_only": idle("m; cause"),
    "no_effect": Problem(partial(with_idle, affected=0.0), 1000, "y ~ a", "cause"),
    "idle_above_half": idle("m; i", above=0.5),
    "at_the_effect": idle("m", effect="direct", above=1.0),
    "one_half": Problem(in_one_half, 1000),
    "smooth": Problem(partial(surface, "moderated"), 1000, dag="m; k", above=1.0),
    "loose_ranks": Problem(loose, 1000, "y ~ a", correlation=0.6),
}
KINDS = {"learners": LEARNERS, "staggered": STAGGERED, "shares": SHARES}


@cache
def true_share(kind, name):
    problem = KINDS[kind][name]
    effects = problem.simulate(200_000, np.random.default_rng(10**6))[1]
    return (effects[problem.effect] > problem.above + 1e-9).mean()


def one_sample(kind, name, seed):
    """The share with its interval, and each effect's coverage and width over the units."""
    problem = KINDS[kind][name]
    data, effects = problem.simulate(problem.size, np.random.default_rng(seed))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", stm.MediationWarning)
        model = stm.Mediation(problem.formula, problem.dag, data, **problem.options)
        result = model.fit(n_boot=0, rng=seed, n_jobs=1, progress=False)
        units = result.units(problem.correlation, n_boot=REPLICATES)
        share = units.share(problem.effect, problem.above).summary_frame().iloc[0]
        found = dict(share[["estimate", "lower", "upper"]])
        if kind == "shares":
            return found
        ends = units.conf_int()
    for effect, true in effects.items():
        lower, upper = ends[effect].lower, ends[effect].upper
        # A unit that does not move is at zero, but for rounding.
        found[effect] = 100 * true.between(lower - 1e-9, upper + 1e-9).mean()
        found[f"{effect} width"] = (upper - lower).mean()
    return found


def main():
    parser = argparse.ArgumentParser()
    parser.add_argument("kind", choices=KINDS)
    parser.add_argument("problems", nargs="*")
    parser.add_argument("--samples", type=int, default=5)
    parser.add_argument("--jobs", type=int, default=1)
    options = parser.parse_args()
    for name in options.problems or KINDS[options.kind]:
        runs = joblib.Parallel(options.jobs)(
            joblib.delayed(one_sample)(options.kind, name, seed) for seed in range(options.samples)
        )
        runs, true = pd.DataFrame(runs), true_share(options.kind, name)
        means, covered = runs.mean(), (runs.lower <= true) & (true <= runs.upper)
        effects = [each for each in runs if f"{each} width" in runs]
        columns = [f"{each} {means[each]:.0f} ({means[f'{each} width']:.2f})" for each in effects]
        columns.append(
            f"share {100 * covered.mean():.0f} ({means.lower:.2f} to {means.upper:.2f}; {true:.2f})"
        )
        columns.append(f"inside {100 * runs.estimate.between(runs.lower, runs.upper).mean():.0f}")
        print(f"{name:16}", *columns, sep="  ", flush=True)


if __name__ == "__main__":
    main()
