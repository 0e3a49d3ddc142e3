"""Small data and shorthands that the tests share."""

import warnings
from contextlib import contextmanager

import numpy as np
import pandas as pd
import pytest

import stmediation as stm

MAIN = ["indirect", "direct", "total"]
COMPAS = ("recid ~ race", "priors ~ age; charge ~ age")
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
def ignoring(*kinds):
    """Ignore these kinds of warning, where groups are far apart or models wrong by design."""
    with warnings.catch_warnings():
        for kind in kinds:
            warnings.simplefilter("ignore", kind)
        yield


@contextmanager
def warns(kind, variables=None, *, match=None, **figures):
    """Expect warnings of this kind, each about these variables and with these figures.

    `match` is for a name or a number that only the message holds. Any other kind is still an error.
    The list that is yielded has the warnings once the block has ended.
    """
    raised = []
    with pytest.warns(kind, match=match) as caught:
        yield raised
    raised += [each.message for each in caught if isinstance(each.message, kind)]
    for warning in raised:
        assert variables is None or set(warning.variables) == set(variables), warning.variables
        assert {name: getattr(warning, name) for name in figures} == figures, vars(warning)


def slow_but(quick, cases):
    """Parameters for a test whose cases take long together. All but those in `quick` are slow."""
    return [pytest.param(case, marks=() if case in quick else pytest.mark.slow) for case in cases]


def prose(report):
    """A report's text on one line, to search whatever the wrapping."""
    return " ".join(str(report).split())
