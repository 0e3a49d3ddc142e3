"""Time and memory with the defaults, beside the Python peers. Run it on an idle machine.

python -m benchmarks.speed
"""

import multiprocessing
import os
import platform
import resource
import statistics
import sys
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import stmediation as stm
from benchmarks import problems

REPLICATES = 1000


def seconds(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def compas() -> None:
    import pingouin
    import statsmodels.api as sm
    from statsmodels.stats.mediation import Mediation

    data = stm.datasets.load_compas()
    coded = data.assign(white=1 * (data.race == "White"), felony=1 * (data.charge == "F"))

    def ours(n_jobs: int | None = None) -> None:
        model = stm.Mediation("recid ~ race", "priors ~ age; charge ~ age", data)
        model.fit(n_boot=REPLICATES, rng=0, n_jobs=n_jobs, progress=False)

    def statsmodels() -> None:
        outcome = sm.GLM.from_formula(
            "recid ~ white + priors", coded, family=sm.families.Binomial()
        )
        mediator = sm.OLS.from_formula("priors ~ white", coded)
        Mediation(outcome, mediator, "white", "priors").fit(method="bootstrap", n_rep=REPLICATES)

    def linear() -> None:
        mediators = ["age", "priors", "felony"]
        pingouin.mediation_analysis(coded, "white", mediators, "recid", n_boot=REPLICATES, seed=0)

    print(f"COMPAS, {REPLICATES:,} replicates")
    base = statistics.median(seconds(ours) for _ in range(3))
    print(f"  {'stmediation, median of three runs':<44}{base:6.1f} s")
    for name, work in {
        "stmediation, n_jobs=2, starting the workers": partial(ours, 2),
        "stmediation, n_jobs=2, workers running": partial(ours, 2),
        "pingouin, three mediators, linear": linear,
        "statsmodels, one mediator, binomial": statsmodels,
    }.items():
        took = seconds(work)
        print(f"  {name:<44}{took:6.1f} s {took / base:6.1f} times ours", flush=True)


def measure(
    problem: Callable[[int, int], problems.Case], n: int, n_boot: int
) -> tuple[float, float]:
    """Seconds, and the peak gigabytes of the process, which also holds the data and the truth."""
    warnings.simplefilter("ignore", stm.MediationWarning)  # some overlap poorly by design
    case = problem(n, 0)
    took = seconds(lambda: case.model().fit(n_boot=n_boot, rng=0, progress=False))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return took, peak / (1e9 if sys.platform == "darwin" else 1e9 / 1024)


def alone(
    problem: Callable[[int, int], problems.Case], n: int, n_boot: int = 0
) -> tuple[float, float]:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(measure, problem, n, n_boot).result()


def main() -> None:
    print(f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}")
    print("Point estimate   100,000 rows  1,000,000 rows  ratio  peak memory")
    for problem in problems.REFERENCE:
        (small, _), (large, peak) = alone(problem, 10**5), alone(problem, 10**6)
        row = f"{small:13.1f} s{large:14.1f} s{large / small:7.1f}{peak:10.2f} GB"
        print(f"  {problem.__name__:<12}{row}", flush=True)
    for name, arguments in {
        "curved, 10,000 rows, 1,000 replicates": (problems.curved, 10_000, REPLICATES),
        "30 mediators of 3 parents, 20,000 rows": (problems.many_mediators, 20_000),
        "30 mediators, every edge, 20,000 rows": (
            partial(problems.many_mediators, parents=29),
            20_000,
        ),
        "a covariate of 50 levels, 20,000 rows": (problems.many_levels, 20_000),
    }.items():
        print(f"{name:<46}{alone(*arguments)[0]:6.1f} s", flush=True)
    compas()


if __name__ == "__main__":
    main()
