"""Bias and coverage with a continuous treatment, and with several levels.

python -m benchmarks.doses

The dose is confounded, the responses are curved, and the mediator's spread grows with the dose.
"""

from typing import Any

import numpy as np
import pandas as pd

import stmediation as stm
from benchmarks.coverage import REPLICATES
from benchmarks.what_if import POPULATION, intervals, score, study

N = 2000


def mediator(dose: Any, units: pd.DataFrame) -> Any:
    return 0.6 * dose - 0.1 * dose**2 + 0.5 * units.x + np.exp(0.15 * dose) * units.e


def outcome(dose: Any, m: Any, units: pd.DataFrame) -> Any:
    return np.sin(dose / 2) + 0.5 * m + 0.15 * m**2 + 0.2 * dose * m + units.x


def simulate(n: int, seed: int, *, arms: bool = False) -> pd.DataFrame:
    """With `arms` the dose is cut to 0, 1 and 2."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.standard_normal((n, 2)), columns=["x", "e"])
    dose = 1 + 0.5 * data.x + rng.standard_normal(n)
    data["a"] = np.digitize(dose, [0.5, 1.5]) if arms else dose
    data["m"] = mediator(data.a, data)
    return data.assign(y=outcome(data.a, data.m, data) + rng.standard_normal(n))


def truth(units: pd.DataFrame, control: Any, treated: Any) -> pd.Series:
    """The main effects, with the control's outcome model carrying the indirect one."""
    start, crossed, end = (
        outcome(a, mediator(b, units), units).mean()
        for a, b in ((control, control), (control, treated), (treated, treated))
    )
    return pd.Series({"indirect": crossed - start, "direct": end - crossed, "total": end - start})


def main() -> None:
    units, arms = (simulate(POPULATION, 0, arms=kind) for kind in (False, True))
    settings = {
        "shift": ("continuous(a, shift=0.5)", {}, truth(units, units.a, units.a + 0.5)),
        "values": ("continuous(a)", {"control": 0, "treated": 2}, truth(units, 0, 2)),
        "levels": (
            "a",
            {"control": 0},
            pd.concat(truth(arms[arms.a == 0], 0, k).add_prefix(f"{k}: ") for k in (1, 2)),
        ),
    }

    def one(seed: int) -> pd.DataFrame:
        frames = {}
        for name, (treatment, options, true) in settings.items():
            data = simulate(N, seed, arms=name == "levels")
            model = stm.Mediation(f"y ~ {treatment} | x", "m", data, **options)
            frame = intervals(model.fit(n_boot=REPLICATES, rng=seed))
            frames[name] = frame.loc[true.index].assign(truth=true)
        return pd.concat(frames)

    print(score(study(one), [1, 2]).round(3).to_string())


if __name__ == "__main__":
    main()
