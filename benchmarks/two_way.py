"""How often a plain two-way fit is refused, where it is sound and where it is biased.

    python -m benchmarks.two_way [problem ...] [--samples 300]

The noise has heavy tails, a spread of its own in each unit, and serial correlation. The effect is
the same in every row, on the model's scale, unless the problem's name starts with "growing".
"""

import argparse
import warnings

import numpy as np
import pandas as pd

import stmediation as stm

PERIODS = 10
PROBLEMS = {  # the units, and how the problem departs from a staggered panel
    "8 units": (8, ""),
    "20 units": (20, ""),
    "50 units": (50, ""),
    "300 units": (300, ""),
    "3 of 50 treated": (50, "few"),
    "on and off": (100, "switching"),
    "no panel": (100, "scattered"),
    "shocks to states": (200, "states"),
    "product with m": (300, "product"),
    "logit": (300, "logit"),
    "poisson": (100, "poisson"),
    "growing, 20 units": (20, "growing"),
    "growing, 50 units": (50, "growing"),
    "growing, 300 units": (300, "growing"),
}


def noise(rng, units):
    shocks = rng.standard_t(5, size=(units, PERIODS)) * rng.uniform(0.25, 0.75, size=(units, 1))
    for period in range(1, PERIODS):
        shocks[:, period] += 0.5 * shocks[:, period - 1]
    return shocks.ravel()


def panel(units, kind, rng):
    unit, period = np.divmod(np.arange(units * PERIODS), PERIODS)
    state = unit // 10 if kind == "states" else unit
    level = rng.normal(size=units)[state]
    first = np.array([2, 5, 8, 99])[state % 4] + (state % 8 > 3)
    if kind == "few":
        first = np.where(unit < 3, first, 99)
    post = period >= first
    if kind in ("switching", "scattered"):
        post = level + rng.logistic(size=len(unit)) > 0
    if kind == "scattered":  # two labels that cross at random, as schools and neighbourhoods do
        period = rng.integers(30, size=len(unit))

    size = post * (0.4 * (period - first + 1) if kind == "growing" else 1)
    m = level + 0.2 * period + 0.5 * size + noise(rng, units)
    y = 0.8 * m + 0.3 * size + level + np.sin(period)
    if kind == "product":
        y += 0.5 * post * m
    if kind == "states":
        y += noise(rng, units)[state * PERIODS + period]
    if kind == "logit":
        y = y / 2 + rng.logistic(size=len(y)) > 0.5
    elif kind == "poisson":
        y = rng.poisson(np.exp(y / 2))
    else:
        y += noise(rng, units)
    return pd.DataFrame(
        {"unit": unit, "state": state, "period": period, "post": post, "m": m, "y": y}
    )


def is_refused(units, kind, seed):
    data = panel(units, kind, np.random.default_rng(seed))
    outcome = kind if kind in ("logit", "poisson") else "ols"
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", stm.MediationWarning)
        formula = "y ~ post | 1 | unit + period"
        model = stm.Mediation(formula, "m", data, outcome=outcome, transport="shift")
        try:
            model.fit(n_boot=0, cluster="state" if kind == "states" else None)
        except stm.MediationError as error:
            if "Two-way" not in str(error):
                raise
            return True
    return False


def main():
    parser = argparse.ArgumentParser()
    parser.add_argument("problems", nargs="*", default=PROBLEMS)
    parser.add_argument("--samples", type=int, default=300)
    options = parser.parse_args()
    for name in options.problems:
        refused = sum(is_refused(*PROBLEMS[name], seed) for seed in range(options.samples))
        print(f"{name:20} refused in {refused} of {options.samples}", flush=True)


if __name__ == "__main__":
    main()
