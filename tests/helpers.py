"""Small data and shorthands that the tests share."""

import warnings
from contextlib import contextmanager

import numpy as np
import pandas as pd

import stmediation as stm

MAIN = ["indirect", "direct", "total"]
COMPAS = ("recid ~ race", "priors ~ age; charge ~ age")
POOR_MODEL, POOR_TRANSPORT = "The outcome model is poor", "The moved units do not"
FORMULA, DAG = "y ~ a", "k ~ m; g ~ m"


def toy(n=400, seed=0):
    """A number m, a count k and labels g as mediators; covariates c and site; outcomes y and b."""
    rng = np.random.default_rng(seed)
    a, c = rng.integers(2, size=n), rng.standard_normal(n)
    m = 0.5 * a + 0.3 * c + rng.standard_normal(n)
    k = rng.poisson(np.exp(0.8 + 0.25 * m + 0.2 * a))
    g = np.array(["blue", "green", "red"])[np.digitize(m + a / 2 + 2 * rng.normal(size=n), [-1, 1])]
    y = a + m + 0.3 * k + 0.5 * (g == "red") + 0.5 * c + rng.standard_normal(n)
    b = (y + 2 * rng.logistic(size=n) > 2).astype(int)
    site, w = rng.choice(["north", "south"], n), rng.uniform(0.5, 2, n)
    return pd.DataFrame(
        {"a": a, "c": c, "m": m, "k": k, "g": g, "y": y, "b": b, "site": site, "w": w}
    )


def point(data, formula=FORMULA, dag=DAG, **options):
    return stm.Mediation(formula, dag, data, **options).fit(n_boot=0)


def same(first, second, tolerance=1e-9):
    np.testing.assert_allclose(first, second, rtol=tolerance, atol=tolerance)


@contextmanager
def poor_overlap(*others):
    """For problems whose groups are far apart, or whose models are wrong, by design."""
    with warnings.catch_warnings():
        for start in ("Poor overlap", *others):
            warnings.filterwarnings("ignore", start, stm.MediationWarning)
        yield


def prose(report):
    """A report's text on one line, to search whatever the wrapping."""
    return " ".join(str(report).split())
