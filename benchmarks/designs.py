"""Coverage under a stratified two-stage sample, Fay's weights and imputation.

python -m benchmarks.designs [stratified] [fay] [imputed]
"""

import sys
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg, special

import stmediation as stm
from benchmarks.what_if import score, study

STRATA, REPLICATES, IMPUTATIONS = 15, 199, 10
# m moves by 0.5, and k's chance from the mean of expit(-0.4 + u) to that of expit(0.4 + u).
_U = special.ndtri((np.arange(100_000) + 0.5) / 100_000) / 2
_INDIRECT = 0.5 + (special.expit(0.4 + _U) - special.expit(_U - 0.4)).mean()
TRUTH = pd.Series({"indirect": _INDIRECT, "direct": 0.3, "total": _INDIRECT + 0.3})


def people(cluster: Any, rng: np.random.Generator, gain: Any = 0) -> pd.DataFrame:
    """Clusters differ in their mediators, outcomes and effects. `gain` adds to the direct one."""
    n, (u, shift, effect, level) = (
        len(cluster),
        rng.standard_normal((4, cluster.max() + 1))[:, cluster],
    )
    a = rng.integers(2, size=n)
    m = (0.5 + 0.2 * shift) * a + rng.standard_normal(n)
    k = 1 * (rng.random(n) < special.expit(0.8 * a - 0.4 + u / 2))
    y = (0.3 + gain + 0.2 * effect) * a + m + k + level / 2 + rng.standard_normal(n)
    return pd.DataFrame({"a": a, "m": m, "k": k, "y": y, "cluster": cluster})


def survey(seed: int) -> pd.DataFrame:
    """Two clusters of 40 in each stratum. Those with large weights have large direct effects."""
    cluster = np.arange(2 * STRATA).repeat(40)
    weight = np.linspace(1, 3, STRATA)[cluster // 2]
    data = people(
        cluster, np.random.default_rng(seed), (weight - np.average(weight, weights=weight)) / 2
    )
    signs = linalg.hadamard(STRATA + 1)[1:][cluster // 2] * (1 - 2 * (cluster % 2))[:, None]
    replicates = pd.DataFrame(weight[:, None] * (1 + signs / 2)).add_prefix("rep")
    return data.assign(w=weight, stratum=cluster // 2, psu=cluster % 2).join(replicates)


def model(data: pd.DataFrame, **options: Any) -> stm.Mediation:
    return stm.Mediation("y ~ a", "m; k", data, **options)


def stratified(seed: int) -> Any:
    return (
        model(survey(seed), weights="w")
        .fit(n_boot=2 * REPLICATES + 1, strata="stratum", cluster="psu", rng=seed)
        .summary_frame()
    )


def fay(seed: int) -> Any:
    return (
        model(survey(seed), weights="w")
        .fit(replicates=stm.ReplicateWeights("rep*", "fay", rho=0.5))
        .summary_frame()
    )


def imputed(seed: int) -> Any:
    """A third of m is missing, more where y is high. It is drawn from a regression's posterior."""
    rng = np.random.default_rng(seed)
    data = people(np.arange(600), rng)
    lost = (rng.random(600) < special.expit((data.y - 1) / 2 - 0.8)).to_numpy()
    x = np.column_stack([np.ones(600), data.y, data.k])
    x = np.hstack([x * (data[["a"]] == group).to_numpy() for group in (0, 1)])
    coef, (rss,), *_ = np.linalg.lstsq(x[~lost], data.m[~lost], rcond=None)
    root, fits = np.linalg.cholesky(np.linalg.inv(x[~lost].T @ x[~lost])), []
    for k in range(IMPUTATIONS):
        sigma = np.sqrt(rss / rng.chisquare((~lost).sum() - 6))
        m = x @ (coef + sigma * root @ rng.standard_normal(6)) + sigma * rng.standard_normal(600)
        fits.append(model(data.assign(m=data.m.mask(lost, m))).fit(n_boot=20, rng=seed * 100 + k))
    return stm.pool(fits).summary_frame()


if __name__ == "__main__":
    for design in (fay, imputed, stratified):
        if design.__name__ in sys.argv[1:] or not sys.argv[1:]:
            frame = study(lambda seed, one=design: one(seed).loc[TRUTH.index].assign(truth=TRUTH))
            print(score(frame, [1]).round(3).rename_axis(columns=design.__name__), flush=True)
