"""Long fits by the wall clock, each in a new process, beside any other checkout."""

from collections.abc import Callable
from functools import partial

from benchmarks import problems, surveys, wide
from benchmarks.speed.fresh import checkouts, measure
from benchmarks.speed.peers import for_all_replicates, gelbach
from benchmarks.speed.timing import Settings, wall_seconds
from benchmarks.surveys import Job


def simulated(problem: Callable[[int, int], problems.Case], n: int) -> Job:
    case = problem(n, 0)
    return Job(case.formula, case.dag, case.data)


LONG: dict[str, Callable[[], Job]] = {
    "savings": surveys.savings,
    "ten mediators": surveys.ten_mediators,
    "census": surveys.census,
}


def cores(settings: Settings) -> None:
    """Each fit has a process of its own, so it pays for starting its workers."""
    title = f"Cores, {settings.replicates:,} replicates"
    print(f"\n{title:<38}{'one':>10}{'two':>10}{'default':>10}{'one over two':>14}")
    for name, make in settings.chosen(LONG).items():
        job = make()
        for who, checkout in checkouts(settings.against).items():
            one, two, default = (
                measure(job, [{"n_boot": settings.replicates, "n_jobs": n}], checkout).seconds[0]
                for n in (1, 2, None)
            )
            cells = f"{one:8.1f} s{two:8.1f} s{default:8.1f} s{one / two:14.2f}"
            print(f"  {f'{name}, {who}':<36}{cells}", flush=True)


# By what grows: the job at a size, and the smaller of its two sizes.
GROWING: dict[str, tuple[Callable[[int], Job], int]] = {
    "rows": (surveys.workers, 4000),
    "covariates": (wide.covariates, 10),
    "labels": (wide.labels, 10),
    "arms": (wide.arms, 10),
}
_GROWTH_REPLICATES = 200  # enough that the estimate's own time blurs theirs little


def growth(settings: Settings) -> None:
    count = min(_GROWTH_REPLICATES, settings.replicates)
    fits = [{"n_boot": n, "n_jobs": 1} for n in (0, 0, count)]  # the first only warms up
    print(f"\n{'Ten times the size, on one core':<38}{'the estimate':>28}{'a replicate':>30}")
    for name, (make, size) in settings.chosen(GROWING).items():
        jobs = make(size), make(10 * size)
        for who, checkout in checkouts(settings.against).items():
            (_, small, small_all), (_, large, large_all) = (
                measure(job, fits, checkout).seconds for job in jobs
            )
            one, ten = 1000 * (small_all - small) / count, 1000 * (large_all - large) / count
            estimate = f"{small:8.2f} s{large:8.2f} s{large / small:7.1f}x"
            replicate = f"{one:8.1f} ms{ten:8.1f} ms{ten / one:7.1f}x"
            print(f"  {f'{name} from {size:,}, {who}':<36}{estimate}{replicate}", flush=True)


def report(name: str, job: Job, settings: Settings, timed: int = 0) -> None:
    """Print the seconds on one core and the peak memory. `timed` replicates stand for them all."""
    timed = min(timed, settings.replicates)
    fits = [{"n_boot": n, "n_jobs": 1} for n in dict.fromkeys([0, timed])]
    for who, checkout in checkouts(settings.against).items():
        (point, *others), peak = measure(job, fits, checkout)
        full = f"{point + (others[0] - point) * settings.replicates / timed:.0f} s" if timed else ""
        print(f"  {f'{name}, {who}':<44}{point:8.1f} s{full:>14}{peak:8.1f} GB", flush=True)


def print_heading(title: str) -> None:
    print(f"\n{f'{title}, on one core':<46}{'estimate':>10}{'with errors':>14}{'peak':>11}")


SCALED: dict[str, Callable[[], Job]] = {
    **{
        f"{name}, {n:,} rows": partial(make, n)
        for n in (10**6, 10**7)
        for name, make in {
            "gaussian": partial(simulated, problems.gaussian),
            "cells": surveys.cells,
            "census": surveys.census,
        }.items()
    },
    "30 mediators, 20,000 rows": partial(simulated, problems.many_mediators, 20_000),
}


def scaling(settings: Settings) -> None:
    print_heading("Scaling")
    for name, make in settings.chosen(SCALED).items():
        report(name, make(), settings)


# By name: the job, and the replicates that are timed.
SHAPES: dict[str, tuple[Callable[[], Job], int]] = {
    "union": (surveys.union, 300),
    "occupations": (surveys.occupations, 300),
    "states": (surveys.states, 300),
    # A large sample's scheme has work of its own to begin with, which must not be extrapolated.
    "cells": (surveys.cells, 1000),
    "census": (surveys.census, 1000),
    "detailed": (surveys.detailed, 0),
    "firms": (surveys.firms, 0),
}
# The same for pyfixest, with its formula and its treatment.
OF_PYFIXEST = {
    "pyfixest, union": (surveys.union, 10, "lwage ~ union + hours + C(nr) + C(year)", "union"),
    "pyfixest, census": (
        surveys.census,
        5,
        "pay ~ male + marital + school + hours + weeks + age + race + origin + native + region",
        "male",
    ),
}


def shapes(settings: Settings) -> None:
    print_heading("Shapes")
    for name, (make, timed) in settings.chosen(SHAPES).items():
        report(name, make(), settings, timed)
    for name, make in settings.chosen({"census, doubly robust": surveys.census}).items():
        result = make().fit(n_boot=0, n_jobs=1)
        print(f"  {name:<44}{wall_seconds(partial(result.compare, 'doubly_robust')):8.1f} s")
    for name, (make, timed, formula, treatment) in settings.chosen(OF_PYFIXEST).items():
        run = partial(gelbach, formula, treatment, make().data, nthreads=1)
        run(2)  # which compiles it
        point, full = for_all_replicates(run, timed, settings.replicates)
        print(f"  {name:<44}{point:8.1f} s{full:12.0f} s", flush=True)
