"""The standard errors of the schemes for large samples, over those of the full bootstrap.

python -m benchmarks.schemes [design ...]
"""

import sys
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd

import stmediation as stm
from benchmarks import surveys

ROWS, REPLICATES = 60_000, 1000  # two such errors differ by 3% through chance, and by 5% if null


def with_idle_mediators(job: surveys.Job) -> surveys.Job:
    """The same analysis, with a count and some labels that nothing moves and that move nothing."""
    rng, rows = np.random.default_rng(1), len(job.data)
    idle = {"idle_count": rng.poisson(2, rows), "idle_labels": rng.choice(list("abc"), rows)}
    return replace(job, dag=f"{job.dag}; idle_count; idle_labels", data=job.data.assign(**idle))


def main() -> None:
    warnings.simplefilter("ignore", stm.MediationWarning)
    census = with_idle_mediators(surveys.census(ROWS))
    census = replace(census, data=census.data.assign(state=census.data.area % 50))
    jobs = {
        "rows": census,
        "weights, clusters": replace(census, options={"weights": "weight"}, cluster="area"),
        "50 clusters": replace(census, cluster="state"),
        "fixed effects": with_idle_mediators(surveys.firms(ROWS)),
        "linear": replace(census, options={"outcome": "ols", "transport": "shift"}),
    }
    for name in sys.argv[1:] or jobs:
        job = jobs[name]
        fast, full = (job.fit(n_boot=REPLICATES, bootstrap=kind).bse for kind in ("auto", "full"))
        ratios = (fast / full).drop("share_mediated")
        print(pd.DataFrame({name: ratios}).T.round(2).to_string(), flush=True)


if __name__ == "__main__":
    main()
