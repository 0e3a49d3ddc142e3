"""Standard errors over the estimates' true spread, where clusters meet fixed effects or balance.

    python -m benchmarks.designed_errors [design ...]

Each design is drawn 300 times for that spread. The first 20 samples are also resampled.
"""

import sys
import warnings

import numpy as np
import pandas as pd

import stmediation as stm

EFFECTS = ["indirect", "direct", "total"]
SAMPLES, RESAMPLED = 300, 20


def pairs(rng, site, shock=0.0, size=2):
    """Levels of `size` rows with an effect each. A site's `shock` falls on its treated rows."""
    level, a = np.arange(len(site)) // size, np.arange(len(site)) % 2
    m = 0.5 * a + rng.normal(size=len(a))
    y = m + a + rng.normal(size=len(a))[level] + rng.normal(size=len(a))
    y += shock * a * rng.normal(size=site.max() + 1)[site]
    data = pd.DataFrame({"level": level, "site": site, "a": a, "m": m, "y": y})
    return "y ~ a | 1 | level", data, "site"


def villages(rng):
    """Pairs of villages, of which one is treated. Each has ten rows and a shock of its own."""
    site = np.arange(1000) // 10
    m = 0.5 * (site % 2) + rng.normal(size=1000)
    y = m + site % 2 + rng.normal(size=100)[site] + rng.normal(size=1000)
    data = pd.DataFrame({"level": site // 2, "site": site, "a": site % 2, "m": m, "y": y})
    return "y ~ a | 1 | level", data, "site"


def panel(rng, a, of_firms=8.0, of_years=0.0, on_treated=0.0):
    """Forty firms in forty years. A year's shock may fall `on_treated` rows alone."""
    firm, year = np.divmod(np.arange(1600), 40)
    m = 0.5 * a + rng.normal(size=1600)
    y = m + a + of_firms * rng.normal(size=40)[firm] + rng.normal(size=1600)
    y += (of_years + on_treated * a) * rng.normal(size=40)[year]
    data = pd.DataFrame({"firm": firm, "year": year, "a": a, "m": m, "y": y})
    return "y ~ a", data, ["firm", "year"]


def in_each_firm(rng):
    return rng.permuted(np.tile(np.arange(40) % 2, (40, 1)), axis=1).ravel()


DESIGNS = {
    "pairs": lambda rng: pairs(rng, rng.integers(150, size=900)),
    "pairs_with_shocks": lambda rng: pairs(rng, rng.integers(150, size=900), shock=1.5),
    "fours": lambda rng: pairs(rng, rng.integers(150, size=900), size=4),
    "villages": villages,
    "balanced_in_firms": lambda rng: panel(rng, in_each_firm(rng)),
    "and_years_shocks": lambda rng: panel(rng, in_each_firm(rng), on_treated=1),
    "balanced_in_both": lambda rng: panel(rng, sum(np.divmod(np.arange(1600), 40)) % 2, of_years=8),
    "treated_firms": lambda rng: panel(rng, np.arange(1600) // 40 % 2, of_firms=0.5, of_years=8),
    "by_chance": lambda rng: panel(rng, rng.integers(2, size=1600), of_firms=2, of_years=2),
}


def ratios(design, **options):
    """The root mean square of the standard errors, over the estimates' standard deviation."""
    estimates, errors = [], []
    for seed in range(SAMPLES):
        formula, data, cluster = design(np.random.default_rng(seed))
        resampling = {"n_boot": 150, "cluster": cluster} if seed < RESAMPLED else {"n_boot": 0}
        result = stm.Mediation(formula, "m", data, **options).fit(rng=seed, **resampling)
        estimates.append(result.params[EFFECTS])
        errors.append(result.bse[EFFECTS])
    return np.sqrt((pd.DataFrame(errors) ** 2).mean()) / pd.DataFrame(estimates).std()


if __name__ == "__main__":
    warnings.simplefilter("ignore", stm.MediationWarning)
    for name in sys.argv[1:] or DESIGNS:
        found = ratios(DESIGNS[name], outcome="ols", transport="shift")
        print(f"{name:20}", *(f"{effect} {ratio:.2f}" for effect, ratio in found.items()))
