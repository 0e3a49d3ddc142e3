"""Clocks for work in this process, and the rows that report them."""

import math
import signal
import statistics
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path
from typing import Any, NamedTuple, TypeVar
from unittest import mock

from benchmarks import surveys
from stmediation.inference.resampler import Resampler

REPLICATES = 1000  # the default of fit()
_MOST_ROWS = (
    10_000  # of a fit that sets the scale: beyond, its time is taken to grow as the rows do
)

Row = TypeVar("Row")


@dataclass(frozen=True)
class Settings:
    """What the command line asked for."""

    replicates: int
    only: str
    against: Path | None
    patience: float

    def chosen(self, table: Mapping[str, Row]) -> dict[str, Row]:
        """The rows of a table that are to be timed."""
        return {name: row for name, row in table.items() if self.only in name}


def wall_seconds(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


class OutOfPatience(BaseException):
    """Work took too long. It is no Exception, so that nothing takes it for a failed replicate."""


@contextmanager
def within(seconds: float) -> Iterator[None]:
    """Stop the work in this block once it has had so much of the processor's time."""

    def stop(*_: object) -> None:
        raise OutOfPatience

    signal.signal(signal.SIGPROF, stop)
    signal.setitimer(signal.ITIMER_PROF, seconds)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)


class Timing(NamedTuple):
    """The processor's seconds for some work, and what it returned. NaN if it was stopped."""

    without_replicates: float
    in_all: float
    value: Any = None


def timed(work: Callable[[], object], settings: Settings, replicates: int | None = None) -> Timing:
    """Time some work on one core. If it runs only a few `replicates`, add the time of the rest.

    Each run of that many is extended at its median replicate's pace. Runs of any other length, such
    as a jackknife's, do not grow with their number.
    """
    runs: list[list[float]] = []
    evaluate = Resampler.evaluate

    def clocked(function: Callable[..., object], *arguments: object) -> object:
        start = time.thread_time()  # while a timer is set, the process's clock is coarse
        value = function(*arguments)
        runs[-1].append(time.thread_time() - start)
        return value

    def evaluate_clocked(self: Resampler, function: Any, *arguments: Any, **options: Any) -> Any:
        runs.append([])
        return evaluate(self, partial(clocked, function), *arguments, **options)

    start = time.process_time()
    try:
        with mock.patch.object(Resampler, "evaluate", evaluate_clocked), within(settings.patience):
            value = work()
    except OutOfPatience:
        return Timing(float("nan"), float("nan"))
    seconds = time.process_time() - start
    short = [run for run in runs if run and len(run) == replicates]
    rest = sum(statistics.median(run) * (settings.replicates - len(run)) for run in short)
    return Timing(seconds - sum(map(sum, runs)), seconds + rest, value)


def timed_fit(job: surveys.Job, settings: Settings, replicates: int) -> Timing:
    """Time a fit on one core, from a few replicates of its full bootstrap."""
    fit = partial(job.fit, n_boot=replicates, n_jobs=1, bootstrap="full")
    return timed(fit, settings, replicates)


@cache
def warm_up() -> None:
    """Load what is imported on first use, so that no row pays for it."""
    import matplotlib.pyplot as plt

    plt.switch_backend("agg")
    result = surveys.workers(300).fit(n_boot=3, n_jobs=1)
    for each in (result, result.units(n_boot=0), result.diagnostics(), result.baron_kenny()):
        str(each)
    result.plot().canvas.draw()
    plt.close("all")


@cache
def default_fit(rows: int, settings: Settings) -> float:
    """The seconds for the default fit to an ordinary study of so many rows, by a full bootstrap."""
    if rows > _MOST_ROWS:
        return default_fit(_MOST_ROWS, settings) * rows / _MOST_ROWS
    return timed_fit(surveys.workers(rows), settings, 20).in_all


# Rows of a table


def print_heading(title: str, sizes: Iterable[str]) -> None:
    sizes = list(sizes)
    print(f"\n{title:<50}" + "".join(f"{size:>34}" for size in sizes))
    print(f"{'':<50}" + f"{'no replicates':>16}{'in all':>10}{'fits':>8}" * len(sizes), flush=True)


def cell(timing: Timing, fit: float, settings: Settings) -> str:
    """A timing in seconds, and as a multiple of a fit that takes `fit` seconds."""
    if math.isnan(timing.in_all):
        return f"{f'stopped at {settings.patience:g} s':>34}"
    return f"{timing.without_replicates:14.2f} s{timing.in_all:8.2f} s{timing.in_all / fit:8.2f}"


def print_row(name: str, cells: Iterable[str]) -> None:
    print(f"  {name:<48}" + "".join(cells), flush=True)
