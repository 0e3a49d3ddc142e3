"""Data that are wide in one way each: in covariates, arms, labels or a written term's columns."""

import numpy as np
import pandas as pd
from scipy import special

from benchmarks.surveys import Job


def covariates(count: int = 100, n: int = 2000, binary: float = 0.0, seed: int = 0) -> Job:
    """Many covariates, of which the last share `binary` are dummies. The first few confound.

    The outcome is linear, with an indirect effect of 0.5 and a direct one of 1.
    """
    rng = np.random.default_rng(seed)
    x = rng.standard_normal((n, count))
    dummies = slice(count - round(binary * count), count)
    x[:, dummies] = x[:, dummies] > rng.uniform(-1, 1, count)[dummies]
    index = (x - x.mean(axis=0)) @ (1 / np.arange(2, count + 2))
    a = 1 * (rng.random(n) < special.expit(index / 2))
    m = 0.5 * a + index / 2 + rng.standard_normal(n)
    y = a + m + index + rng.standard_normal(n)
    data = pd.DataFrame(x).add_prefix("x")
    return Job(f"y ~ a | {' + '.join(data.columns)}", "m", data.assign(a=a, m=m, y=y))


def dummies(count: int = 100, n: int = 2000) -> Job:
    """Many covariates, all binary."""
    return covariates(count, n, binary=1.0)


def mixed(count: int = 100, n: int = 2000) -> Job:
    """Many covariates, half of them binary."""
    return covariates(count, n, binary=0.5)


def arms(count: int = 100, n: int = 10_000) -> Job:
    """A trial of many arms, with one covariate and one mediator."""
    rng = np.random.default_rng(0)
    arm, x = rng.integers(count, size=n), rng.standard_normal(n)
    m = arm / count + 0.3 * x + rng.standard_normal(n)
    y = arm / count + m + 0.3 * x + rng.standard_normal(n)
    data = pd.DataFrame({"arm": [f"arm {k:02}" for k in arm], "x": x, "m": m, "y": y})
    return Job("y ~ arm | x", "m", data, {"control": "arm 00"})


def labels(count: int = 100, n: int = 20_000) -> Job:
    """A mediator of many labels, which depends on the treatment and on a covariate."""
    rng = np.random.default_rng(0)
    a, x = rng.integers(2, size=n), rng.standard_normal(n)
    lean = np.outer(0.5 * a + 0.3 * x, np.linspace(-1, 1, count))
    job = (lean + rng.gumbel(size=(n, count))).argmax(axis=1)
    y = a + job / count + np.sin(job) / 2 + 0.3 * x + rng.standard_normal(n)
    return Job("y ~ a | x", "C(job)", pd.DataFrame({"a": a, "x": x, "job": job, "y": y}))


def _surface(df: int) -> str:
    return f"te(cr(x, df={df}), cr(w, df={df}))"


def tensor(df: int = 30, n: int = 2000) -> Job:
    """A surface in two covariates, written as a tensor product of `df` times `df` columns."""
    rng = np.random.default_rng(0)
    a, (x, w) = rng.integers(2, size=n), rng.random((2, n))
    surface = np.sin(6 * x) * np.cos(4 * w)
    m = 0.5 * a + surface + rng.standard_normal(n)
    y = a + m + surface + rng.standard_normal(n)
    data = pd.DataFrame({"a": a, "x": x, "w": w, "m": m, "y": y})
    return Job(f"y ~ a | {_surface(df)}", "m", data)


def tensor_in_the_dag(df: int = 30, n: int = 4000) -> Job:
    """The same surface, on the outcome's own line. Each group has its own copy of it."""
    return Job("y ~ a | x + w", f"m; y ~ m + {_surface(df)}", tensor(df, n).data)


def moderated_tensor(df: int = 11, n: int = 2000, seed: int = 0) -> Job:
    """A surface in x and w, where x confounds and moderates. The effects are (1 + x) / 2 and 2x."""
    rng = np.random.default_rng(seed)
    x, w = rng.random((2, n))
    a = 1 * (rng.random(n) < special.expit(3 * x - 1.5))
    surface = np.sin(6 * x) * np.cos(4 * w)
    m = 0.5 * a + surface + rng.standard_normal(n)
    y = 2 * x * a + (1 + x) * m + surface + rng.standard_normal(n)
    data = pd.DataFrame({"a": a, "x": x, "w": w, "m": m, "y": y})
    return Job(f"y ~ a | {_surface(df)}", "m", data)
