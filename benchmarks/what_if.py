"""The bias and coverage of effects on distributions, of policies and of paths.

python -m benchmarks.what_if [distributions] [policies]

As in benchmarks.coverage, an interval is the third of 119 replicates from each end.
"""

import sys
import warnings
from collections.abc import Callable
from typing import Any

import joblib
import numpy as np
import pandas as pd

from benchmarks import worlds
from benchmarks.coverage import RANK, REPLICATES

SAMPLES, POPULATION = 300, 4_000_000
DECILES = np.arange(1, 10) / 10


def intervals(estimates: Any) -> pd.DataFrame:
    draws, frame = np.sort(estimates.draws, axis=0), estimates.summary_frame(method="normal")
    return frame[["estimate"]].assign(lower=draws[RANK - 1], upper=draws[-RANK])


def study(one: Callable[[int], pd.DataFrame], first_seed: int = 500_000) -> pd.DataFrame:
    def quiet(seed: int) -> pd.DataFrame:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return one(seed)

    frames = joblib.Parallel(-1)(joblib.delayed(quiet)(first_seed + k) for k in range(SAMPLES))
    return pd.concat(frames, keys=range(SAMPLES))


def score(frame: pd.DataFrame, by: list[int]) -> pd.DataFrame:
    errors = (frame.estimate - frame.truth).groupby(level=by, sort=False)
    covered = frame.truth.between(frame.lower, frame.upper).groupby(level=by, sort=False)
    return pd.DataFrame({"bias / sd": errors.mean() / errors.std(), "coverage": covered.mean()})


def distributions() -> None:
    for name in ("SKEWED", "EARNINGS"):
        model = getattr(worlds, name)
        truth = worlds.true_distribution(
            model, model.ranks(POPULATION, 0), lambda y: y.quantile(DECILES)
        )
        truth = truth.set_axis([f"q{k}0" for k in range(1, 10)], axis=1).unstack()

        def one(
            seed: int, model: worlds.Structure = model, truth: pd.Series = truth
        ) -> pd.DataFrame:
            effects = model.fit(2000, seed).distribution(n_boot=REPLICATES)
            frame = intervals(effects).join(effects.conf_int(uniform=True), rsuffix="_band")
            return frame.loc[truth.index].assign(truth=truth)

        frame = study(one, 600_000)
        inside = frame.truth.between(frame.lower_band, frame.upper_band).groupby(level=[0, 2]).all()
        table = score(frame, [1, 2]).unstack().round(3)
        print(f"{name}\n{table}\nband\n{inside.groupby(level=1).mean().round(3)}", flush=True)


def policies() -> None:
    truth = worlds.true_policies(worlds.CURVED.ranks(POPULATION, 0))
    truth |= worlds.true_regimes(worlds.REGIME.ranks(POPULATION, 0))

    def one(seed: int) -> pd.DataFrame:
        fits = [
            (m.fit(1000, seed), each)
            for m, each in ((worlds.CURVED, worlds.POLICIES), (worlds.REGIME, worlds.REGIMES))
        ]
        gaps = {
            name: intervals(result.intervene(**arguments, n_boot=REPLICATES)).loc["gap"]
            for result, each in fits
            for name, arguments in each.items()
        }
        paths = intervals(fits[0][0].paths(n_boot=REPLICATES)).drop("interaction")
        return pd.concat([pd.DataFrame(gaps).T, paths]).assign(truth=pd.Series(truth))

    print(score(study(one, 400_000), [1]).round(3).to_string())


if __name__ == "__main__":
    for part in (distributions, policies):
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            part()
