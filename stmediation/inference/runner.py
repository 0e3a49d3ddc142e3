"""Evaluating a function of the weights on many replicates: in parallel, and past failures.

A replicate's weights depend only on its number, so the values do not depend on the workers.
"""

import time
from collections import Counter
from collections.abc import Callable, Generator, Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from typing import Any, TypeAlias

import cloudpickle
import joblib
import numpy as np
from threadpoolctl import ThreadpoolController

from stmediation.arrays import Array
from stmediation.errors import EstimationError, MediationError
from stmediation.process import one_blas_thread, quiet
from stmediation.progress import progress_bar

Evaluation: TypeAlias = tuple[Array, tuple[str, ...]]  # the values, and remarks on their fit
WeightFunction: TypeAlias = Callable[[Array], Evaluation]  # of the rows' weights, (rows,)
Attempt: TypeAlias = Evaluation | str  # or else why it failed


@dataclass(frozen=True)
class ReplicateJob:
    """All that a worker needs: a function of the weights, and each replicate's weights."""

    function: WeightFunction
    weights: Callable[[int], Array]

    def attempt(self, replicate: int) -> Attempt:
        """One replicate's values and remarks, or why it failed.

        Only what a resample can cause counts as a failure. Any other error is a bug, and is raised.
        """
        try:
            return self.function(self.weights(replicate))
        except EstimationError as error:
            return error.cause
        except MediationError as error:  # a function in a formula refused these values
            return str(error).partition(". ")[0]
        except np.linalg.LinAlgError:
            return "a singular design"


@dataclass(frozen=True)
class ReplicateValues:
    """The values of the replicates, with a count of each cause of failure and of each remark."""

    values: Array  # (replicates, estimates); a failed replicate is a row of NaN
    failures: Counter[str]
    remarks: Counter[str]


@contextmanager
def _quiet_and_single_threaded() -> Iterator[None]:
    """One thread gives the same digits in every worker. OpenMP's limit is each thread's own."""
    openmp = ThreadpoolController().select(user_api="openmp")
    with one_blas_thread(), openmp.limit(limits=1), quiet(), np.errstate(all="ignore"):
        yield


def _run_batch(job: ReplicateJob, replicates: range) -> list[Attempt]:
    with _quiet_and_single_threaded():
        return [job.attempt(replicate) for replicate in replicates]


def _in_parallel(
    job: ReplicateJob, replicates: range, seconds: float, n_jobs: int | None
) -> Iterator[Attempt]:
    """The attempts in order, from workers that take about `seconds` for each."""
    # Half a second hides the cost of sending a batch, and is soon interrupted.
    in_half_a_second = 0.5 / seconds
    for_even_loads = len(replicates) / (4 * joblib.effective_n_jobs(n_jobs))
    size = max(1, int(min(in_half_a_second, for_even_loads)))
    batches = [replicates[start : start + size] for start in range(0, len(replicates), size)]
    backend = joblib.parallel.get_active_backend()[0]
    sent: Any = job
    if hasattr(backend, "client"):
        # Dask: a task, unlike scattered data, can be run again if the worker holding it is lost.
        sent = backend.client.submit(cloudpickle.loads, cloudpickle.dumps(job), pure=False)
    mode = "generator" if backend.supports_return_generator else "list"
    parallel = joblib.Parallel(n_jobs, return_as=mode, batch_size=1)
    for batch in parallel(joblib.delayed(_run_batch)(sent, batch) for batch in batches):
        yield from batch


def _attempts(job: ReplicateJob, total: int, n_jobs: int | None) -> Generator[Attempt, None, None]:
    """The first `total` attempts, in order."""
    if joblib.effective_n_jobs(n_jobs) == 1:
        yield from map(job.attempt, range(total))
    elif total:
        start = time.perf_counter()
        yield job.attempt(0)  # run here, to size the batches
        yield from _in_parallel(job, range(1, total), time.perf_counter() - start, n_jobs)


def run(
    job: ReplicateJob, total: int, width: int, title: str, n_jobs: int | None, progress: bool | None
) -> ReplicateValues:
    """Run replicates 0 to `total` - 1 of a function that gives `width` values."""
    replicates = ReplicateValues(np.full((total, width), np.nan), Counter(), Counter())
    if total == 0:
        return replicates
    with (
        progress_bar(total, title, progress) as bar,
        _quiet_and_single_threaded(),
        closing(_attempts(job, total, n_jobs)) as attempts,  # on Ctrl-C this stops the workers
    ):
        for replicate, attempt in enumerate(attempts):
            if isinstance(attempt, str):
                replicates.failures[attempt] += 1
            else:
                values, remarks = attempt
                replicates.values[replicate] = values
                replicates.remarks.update(remarks)
            bar.update()
    return replicates
