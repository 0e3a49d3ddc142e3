"""What each transport and outcome model costs, as a multiple of the default fit to its data."""

from dataclasses import replace
from functools import cache
from importlib import import_module
from importlib.util import find_spec
from typing import Any

import stmediation as stm
from benchmarks import surveys
from benchmarks.speed.timing import Settings, cell, print_heading, print_row, timed_fit, warm_up
from benchmarks.surveys import Job

ROWS = (500, 2000)  # some methods' time grows with the square of these
FEW = 5  # replicates, from which the time of them all is extrapolated

USUAL = surveys.WORKERS
ALONE = "pay ~ male"  # joint transport takes no covariates
BINARY = "I(pay > 12) ~ male | age + region"


def boosting() -> Any:
    from sklearn.ensemble import HistGradientBoostingRegressor

    return HistGradientBoostingRegressor(max_iter=50)


def table() -> dict[str, tuple[str, dict[str, Any]]]:
    """By name: the formula, and the options that differ from the default's."""
    transports = [getattr(stm.transport, name).name for name in stm.transport.__all__]
    joint = ("ot", "sinkhorn", "gaussian_ot")
    return {
        **{
            f"transport={name!r}": (ALONE if name in joint else USUAL, {"transport": name})
            for name in transports
        },
        **{
            f"outcome={name!r}": (USUAL, {"outcome": name})
            for name in ("ols", "poisson", "spline", "forest")
        },
        **{f"outcome={name!r}": (BINARY, {"outcome": name}) for name in ("logit", "probit")},
        "outcome=a scikit-learn estimator": (USUAL, {"outcome": boosting()}),
        "outcome='ols', transport='shift'": (USUAL, {"outcome": "ols", "transport": "shift"}),
        "attribution='paths'": (USUAL, {"attribution": "paths"}),
        "attribution='shapley'": (USUAL, {"attribution": "shapley"}),
        "population='all'": (USUAL, {"population": "all"}),
        "trim=0.05": (USUAL, {"trim": 0.05}),
        "slopes='separate'": (USUAL, {"slopes": "separate"}),
        "slopes='shared'": (USUAL, {"slopes": "shared"}),
    }


def job(formula: str, rows: int, **options: Any) -> Job:
    return replace(surveys.workers(rows), formula=formula, options=options)


@cache
def default(formula: str, rows: int, settings: Settings) -> float:
    return timed_fit(job(formula, rows), settings, 4 * FEW).in_all


def models(settings: Settings) -> None:
    warm_up()
    for optional in ("ot", "zuko"):  # so that no row pays for an import
        if find_spec(optional):
            import_module(optional)
    print_heading(f"Models, {settings.replicates:,} replicates", [f"{n:,} rows" for n in ROWS])
    for name, (formula, options) in settings.chosen(table()).items():
        if options.get("transport") == "flow" and not find_spec("zuko"):
            print_row(name, ["  needs the extra 'flow'"])
            continue
        cells = []
        for rows in ROWS:
            timing = timed_fit(job(formula, rows, **options), settings, FEW)
            cells.append(cell(timing, default(formula, rows, settings), settings))
        print_row(name, cells)
