"""Bias and coverage with instruments, under the default models.

    python -m benchmarks.instruments [problem ...] [--rows 1000 5000] [--samples 600] [--boot 39]

    curved      a confounded mediator, on which the outcome is quadratic
    binary      a confounded mediator of two values, from a probit
    take_up     an offer, with non-compliance in both arms that is confounded with the outcome
    panel       a confounded mediator over five periods, with errors that persist within units

Two more are run only if named. They show the limits of a linear control function for take-up:

    logit       take-up is confounded with a mediator of two values
    spread      take-up is confounded with a mediator on which the outcome is quadratic

The truth is the control units' mean effect among two million rows. An interval's ends are the
replicates of rank (boot + 1) / 40 from each end. For a pivot those cover exactly 95%, as the
percentiles of many replicates do. With ``--boot 0`` there are only estimates.
"""

import argparse
import warnings
from collections.abc import Callable
from dataclasses import dataclass

import joblib
import numpy as np
import pandas as pd

import stmediation as stm

MAIN = ["indirect", "direct", "total"]
PERIODS = 5
FIRST_SEED = 300_000


@dataclass(frozen=True)
class Study:
    """Some rows, with each one's true effects, and the model that is fitted to them."""

    data: pd.DataFrame
    instruments: dict[str, str]
    formula: str = "y ~ a | x"

    @classmethod
    def of(cls, columns: dict, mediator: Callable, outcome: Callable, *model) -> "Study":
        """The study in which these functions give the mediator and the outcome."""
        a, untreated, treated = columns["a"], mediator(0), mediator(1)
        data = pd.DataFrame(columns).assign(m=mediator(a), y=outcome(a, mediator(a)))
        data["indirect"] = outcome(0, treated) - outcome(0, untreated)
        data["direct"] = outcome(1, treated) - outcome(0, treated)
        return cls(data.assign(total=data.indirect + data.direct), *model)


def curved(rows: int, rng: np.random.Generator) -> Study:
    x, z, u, e_m, e_y = rng.normal(size=(5, rows))
    a = 1 * (0.4 * x + rng.logistic(size=rows) > 0)

    def mediator(a):
        return 0.5 * a + 0.35 * z + 0.3 * x + 0.7 * u + 0.7 * e_m

    def outcome(a, m):
        return 0.3 * a + 0.6 * m + 0.2 * m**2 + 0.5 * x + u + 0.7 * e_y

    return Study.of({"a": a, "x": x, "z": z}, mediator, outcome, {"m": "z"})


def binary(rows: int, rng: np.random.Generator) -> Study:
    x, z, u, e_m, e_y = rng.normal(size=(5, rows))
    a = 1 * (0.4 * x + rng.logistic(size=rows) > 0)

    def mediator(a):
        return 1 * (0.6 * a + 0.5 * z + 0.3 * x + 0.7 * u + 0.7 * e_m > 0.5)

    def outcome(a, m):
        return 0.3 * a + m + 0.5 * x + 0.7 * u + 0.7 * e_y

    return Study.of({"a": a, "x": x, "z": z}, mediator, outcome, {"m": "z"})


def take_up(rows: int, rng: np.random.Generator) -> Study:
    x, u, e_a, e_m, e_y = rng.normal(size=(5, rows))
    z = rng.integers(2, size=rows)
    a = 1 * (1.2 * z + 0.3 * x + 0.7 * u + 0.7 * e_a > 1)

    def mediator(a):
        return 0.5 * a + 0.3 * x + e_m

    def outcome(a, m):
        return 0.3 * a + 0.6 * m + 0.2 * m**2 + 0.5 * x + 0.7 * u + 0.7 * e_y

    return Study.of({"a": a, "x": x, "z": z}, mediator, outcome, {"a": "z"})


def panel(rows: int, rng: np.random.Generator) -> Study:
    unit, period = np.divmod(np.arange(rows), PERIODS)

    def persistent():
        """A stationary autoregression within each unit, whose correlation is 0.6."""
        series = rng.normal(size=(rows // PERIODS, PERIODS))
        for t in range(1, PERIODS):
            series[:, t] = 0.6 * series[:, t - 1] + 0.8 * series[:, t]
        return series.ravel()

    level = rng.normal(size=rows // PERIODS)[unit]
    x, z, u, e_a, e_m, e_y = (persistent() for _ in range(6))
    a, z = 1 * (0.5 * level + e_a > 0), z + 0.5 * level

    def mediator(a):
        return 0.5 * a + 0.4 * z + 0.3 * x + 0.5 * level + 0.1 * period + 0.7 * u + 0.7 * e_m

    def outcome(a, m):
        return 0.3 * a + 0.6 * m + 0.5 * x + level + np.sin(period) + u + 0.7 * e_y

    columns = {"a": a, "x": x, "z": z, "unit": unit, "period": period}
    return Study.of(columns, mediator, outcome, {"m": "z"}, "y ~ a | x | unit + period")


def logit(rows: int, rng: np.random.Generator) -> Study:
    x, u, e_a, e_m, e_y = rng.normal(size=(5, rows))
    z = rng.integers(2, size=rows)
    a = 1 * (1.2 * z + 0.3 * x + 0.7 * u + 0.7 * e_a > 1)

    def mediator(a):
        return 1 * (0.5 * a + 0.3 * x + 0.7 * u + 0.7 * e_m > 0.3)

    def outcome(a, m):
        return 0.3 * a + 0.8 * m + 0.5 * x + e_y

    return Study.of({"a": a, "x": x, "z": z}, mediator, outcome, {"a": "z"})


def spread(rows: int, rng: np.random.Generator) -> Study:
    x, u, e_a, e_m, e_y = rng.normal(size=(5, rows))
    z = rng.integers(2, size=rows)
    a = z * (0.6 * x + 0.7 * u + 0.7 * e_a > 0)

    def mediator(a):
        return 0.5 * a + 0.3 * x + 0.7 * u + 0.7 * e_m

    def outcome(a, m):
        return 0.3 * a + 0.6 * m + 0.2 * m**2 + 0.5 * x + e_y

    return Study.of({"a": a, "x": x, "z": z}, mediator, outcome, {"a": "z"})


PROBLEMS = {each.__name__: each for each in (curved, binary, take_up, panel, logit, spread)}
USUAL = ["curved", "binary", "take_up", "panel"]


def truth(problem: str) -> pd.Series:
    data = PROBLEMS[problem](2_000_000, np.random.default_rng(0)).data
    return data.loc[data.a == 0, MAIN].mean()


def one_sample(problem: str, rows: int, boot: int, seed: int) -> pd.DataFrame | None:
    """By effect: the estimate, its error, its interval, F and any warning. None if refused."""
    study = PROBLEMS[problem](rows, np.random.default_rng(seed))
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always", stm.MediationWarning)
        model = stm.Mediation(study.formula, "m", study.data, instruments=study.instruments)
        try:
            result = model.fit(n_boot=boot, rng=seed, n_jobs=1)  # a panel's units are its clusters
        except stm.MediationError:  # as a sound two-way fit is, once in a thousand
            return None
    frame = pd.DataFrame({"estimate": result.params, "std_err": result.bse}).loc[MAIN]
    lower = upper = np.nan
    if boot:
        draws, rank = np.sort(result.draws[MAIN], axis=0), (boot + 1) // 40
        lower, upper = draws[rank - 1], draws[-rank]
    return frame.assign(lower=lower, upper=upper, F=result.first_stage.F.iloc[0], warns=bool(seen))


def score(frames: list[pd.DataFrame], true: pd.Series) -> pd.DataFrame:
    def across(column: str) -> pd.DataFrame:
        return pd.DataFrame([frame[column] for frame in frames]).reset_index(drop=True)

    estimates, lower, upper = map(across, ("estimate", "lower", "upper"))
    covers = lower.le(true) & upper.ge(true)
    table = {
        "truth": true,
        "sd": estimates.std(),
        "bias / sd": (estimates.mean() - true) / estimates.std(),
        "coverage": covers.mean().where(lower.notna().all()),
        "se / sd": np.sqrt((across("std_err") ** 2).mean()) / estimates.std(),
        "least F": across("F").min(),
        "median F": across("F").median(),
        "warns": across("warns").mean(),
    }
    return pd.DataFrame(table).astype(float)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="*", default=USUAL)
    parser.add_argument("--rows", nargs="+", type=int, default=[1000, 5000])
    parser.add_argument("--samples", type=int, default=600)
    parser.add_argument("--boot", type=int, default=39)
    parser.add_argument("--first-seed", type=int, default=FIRST_SEED)
    parser.add_argument("--jobs", type=int, default=1)
    options = parser.parse_args()
    seeds = range(options.first_seed, options.first_seed + options.samples)
    print(
        f"Simulation errors: {len(seeds) ** -0.5:.3f} for bias / sd, and "
        f"{np.sqrt(0.95 * 0.05 / len(seeds)):.3f} for a coverage"
    )
    for rows in options.rows:
        for problem in options.problems:
            frames = joblib.Parallel(options.jobs)(
                joblib.delayed(one_sample)(problem, rows, options.boot, seed) for seed in seeds
            )
            fitted = [frame for frame in frames if frame is not None]
            title = f"{problem}, {rows:,} rows, {len(frames) - len(fitted)} refused"
            table = score(fitted, truth(problem)).rename_axis(columns=title)
            print(table.round(3).to_string(), flush=True)


if __name__ == "__main__":
    main()
