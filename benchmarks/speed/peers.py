"""Small analyses by the wall clock, beside the Python peers and any other checkout."""

import re
import statistics
import subprocess
import sys
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import pandas as pd

from benchmarks import surveys
from benchmarks.speed import methods
from benchmarks.speed.fresh import checkouts, measure
from benchmarks.speed.timing import Settings, wall_seconds
from benchmarks.surveys import Job

# By name: the job, and whether pingouin can take its columns as they are.
SMALL: dict[str, tuple[Callable[[], Job], bool]] = {
    "wages": (surveys.wages, True),
    "births": (surveys.births, True),
    "schooling": (surveys.schooling, True),
    "union": (surveys.union, False),
    "occupations": (surveys.occupations, False),
    "COMPAS": (surveys.compas, False),
    "savings": (surveys.savings, False),
    "ten mediators": (surveys.ten_mediators, True),
    "staggered": (partial(methods.adoption, 18_000), False),
}


def for_all_replicates(run: Callable[[int], object], timed: int, every: int) -> tuple[float, float]:
    """Seconds for the point estimate, and for it with `every` replicate, from some of them."""
    point, timed = wall_seconds(partial(run, 0)), min(timed, every)
    return point, point + (wall_seconds(partial(run, timed)) - point) * every / timed


def gelbach(
    formula: str, treatment: str, data: pd.DataFrame, replicates: int, **options: Any
) -> None:
    """pyfixest's linear decomposition. By default it uses every core."""
    import pyfixest

    inference = {"reps": replicates, "seed": 0} if replicates else {"only_coef": True}
    pyfixest.feols(formula, data).decompose(decomp_var=treatment, **inference, **options)


def binomial_mediation(data: pd.DataFrame, replicates: int) -> None:
    """statsmodels' analysis of COMPAS, with one mediator."""
    import statsmodels.api as sm
    from statsmodels.stats.mediation import Mediation

    outcome = sm.GLM.from_formula("recid ~ white + priors", data, family=sm.families.Binomial())
    mediator = sm.OLS.from_formula("priors ~ white", data)
    if replicates:
        Mediation(outcome, mediator, "white", "priors").fit(method="bootstrap", n_rep=replicates)


def compas(settings: Settings) -> None:
    """Each at its defaults. A first call starts any workers, and the later ones may reuse them."""
    import pingouin

    job, count = surveys.compas(), settings.replicates
    coded = job.data.assign(
        white=1 * (job.data.race == "White"), felony=1 * (job.data.charge == "F")
    )
    mediators = ["age", "priors", "felony"]
    linear = partial(pingouin.mediation_analysis, coded, "white", mediators, "recid", seed=0)
    fixest = partial(gelbach, "recid ~ white + age + priors + felony", "white", coded)

    def ours(job: Job, checkout: Any, **options: Any) -> list[float]:
        return measure(job, [{"n_boot": count, **options}] * 3, checkout).seconds

    def thrice(work: Callable[[], object]) -> list[float]:
        return [wall_seconds(work) for _ in range(3)]

    def compiled_fixest(**options: int) -> list[float]:
        fixest(2, nthreads=1)
        return thrice(partial(fixest, count, **options))

    rows: dict[str, Callable[[], list[float]]] = {}
    for name, checkout in checkouts(settings.against).items():
        rows[name] = partial(ours, job, checkout)
        rows[f"{name}, one core"] = partial(ours, job, checkout, n_jobs=1)
        rows[f"{name}, logit"] = partial(ours, replace(job, options={"outcome": "logit"}), checkout)
    rows["pingouin, linear"] = partial(thrice, partial(linear, n_boot=count))
    rows["pyfixest, linear"] = compiled_fixest
    rows["pyfixest, linear, one core"] = partial(compiled_fixest, nthreads=1)
    rows["statsmodels, one mediator, from 200"] = lambda: (
        [for_all_replicates(partial(binomial_mediation, coded), 200, count)[1]] * 3
    )

    print(f"\n{f'COMPAS, {count:,} replicates':<40}{'first call':>20}{'later calls':>20}")
    print(f"{'':<40}" + f"{'times the top row':>20}" * 2)
    top = None
    for name, run in settings.chosen(rows).items():
        first, *later = run()
        times = first, statistics.mean(later)
        top = top or times
        cells = [f"{own:10.1f} s{own / base:8.2f}" for own, base in zip(times, top, strict=True)]
        print(f"  {name:<38}{''.join(cells)}", flush=True)


def pingouins_seconds(job: Job, replicates: int) -> float:
    """The time of pingouin's linear analysis of the same columns."""
    import pingouin

    outcome, treatment, *covariates = re.findall(r"\w+", job.formula)
    mediators = list(dict.fromkeys(re.findall(r"\w+", job.dag)))
    linear = partial(pingouin.mediation_analysis, job.data, treatment, mediators, outcome)
    return wall_seconds(partial(linear, covariates or None, n_boot=replicates, seed=0))


def small(settings: Settings) -> None:
    """Analyses of a few hundred or thousand rows."""
    print(f"\nOn one core, {settings.replicates:,} replicates: seconds, and times ours")
    fits = [{"n_boot": settings.replicates, "n_jobs": 1}]
    for name, (make, is_numeric) in settings.chosen(SMALL).items():
        job = make()
        times = {
            who: measure(job, fits, checkout).seconds[0]
            for who, checkout in checkouts(settings.against).items()
        }
        if is_numeric:
            times["pingouin"] = pingouins_seconds(job, settings.replicates)
        cells = [f"{who:>12}{s:7.1f} s{s / times['ours']:6.2f}" for who, s in times.items()]
        print(f"  {f'{name}, {len(job.data):,} rows':<28}{''.join(cells)}", flush=True)


def importing(settings: Settings) -> None:
    print("\nImporting")
    imports = {"pandas, scipy.special": ("pandas, scipy.special", None)}
    for name, checkout in checkouts(settings.against).items():
        imports[name] = "stmediation", checkout
    for name, (modules, folder) in settings.chosen(imports).items():
        command = [sys.executable, "-c", f"import {modules}"]
        start = partial(subprocess.run, command, cwd=folder, check=True)
        print(f"  {name:<36}{min(wall_seconds(start) for _ in range(5)):8.2f} s")
