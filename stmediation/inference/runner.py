"""Evaluating a function of the weights on many replicates: on every core, and past failures.

A replicate's weights depend only on its number, so the values do not depend on who computes them.
This process starts on the replicates at once. If they will take long, it starts workers, and hands
them batches between its own. It never waits: at the end it does whatever they have not returned.

Under ``joblib.parallel_config`` with another backend, such as Dask, that backend runs them all.
"""

import multiprocessing
import time
from collections import Counter, deque
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass
from itertools import chain
from pathlib import Path
from typing import Any, TypeAlias

import cloudpickle
import joblib
import numpy as np

from stmediation.arrays import Array
from stmediation.errors import EstimationError, MediationError
from stmediation.inference import workers
from stmediation.process import quiet_and_single_threaded
from stmediation.progress import progress_bar

Evaluation: TypeAlias = tuple[Array, tuple[str, ...]]  # the values, and remarks on their fit
WeightFunction: TypeAlias = Callable[[Array], Evaluation]  # of the rows' weights, (rows,)
Attempt: TypeAlias = Evaluation | str  # or else why it failed
Numbered: TypeAlias = tuple[int, Attempt]  # with its replicate's number

# Seconds of work for each core that make a worker worth having. A new one takes about a second to
# import the package, and one that is running only has to load the job.
_WORTH_STARTING, _WORTH_SENDING = 0.75, 0.15
_TIMED = 0.03  # seconds of replicates, from which the time of the rest is predicted
_BATCH = 0.1  # seconds: long beside the cost of sending a batch, and short beside the whole run
_CLUSTER_BATCH = 0.5  # the same under another backend, whose batches cross a network
_QUEUED = 2  # batches for each worker, so that it has the next one when it finishes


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


# This machine's cores


def local_cores(n_jobs: int | None) -> int:
    """The most cores of this machine to use. Under another backend of joblib's that is one."""
    backend, configured = joblib.parallel.get_active_backend()
    if not isinstance(backend, joblib.parallel.LokyBackend):
        return 1
    if n_jobs is not None or configured is not None:
        return int(joblib.effective_n_jobs(n_jobs))
    in_a_pool = multiprocessing.current_process().name != "MainProcess"  # which has the cores
    return 1 if in_a_pool else int(joblib.cpu_count())


def _workers_for(seconds: float, cores: int) -> int:
    """The number of workers that would shorten so much work."""
    new = int(seconds / _WORTH_STARTING) - 1
    already_running = min(int(seconds / _WORTH_SENDING) - 1, workers.running())
    return min(max(new, already_running, 0), cores - 1)


def _agree(ours: Attempt, theirs: Attempt) -> bool:
    if isinstance(ours, str) or isinstance(theirs, str):
        return ours == theirs
    return np.allclose(ours[0], theirs[0], rtol=1e-9, atol=0, equal_nan=True)


class _SharedRun:
    """The replicates that are left, shared between this process and its `helpers`.

    A worker's first batch is a replicate whose result is `known`. It gets another if a function in
    the formula depends on something that was not pickled with it, and is then given no more.
    """

    def __init__(
        self, left: range, known: Numbered, helpers: list[workers.Worker], path: Path, pace: float
    ) -> None:
        self._known, self._helpers, self._path = known, helpers, path
        self._pace = pace  # seconds for each replicate
        self._unassigned = deque(left)
        self._unreturned: dict[int, None] = {}  # those given to the workers, in that order
        for worker in helpers:
            worker.send((path, [known[0]]))

    def attempts(self, job: ReplicateJob) -> Iterator[Numbered]:
        """Yield each replicate once, in any order."""
        while self._unassigned or self._unreturned:
            for worker in list(self._helpers):
                yield from self._exchange(worker)
            # Its own batches are shorter than theirs, so that their queues never run out.
            own = self._next_batch(_BATCH / 2)
            if not own and self._unreturned:
                own = [self._unreturned.popitem()[0]]  # the last that any worker would reach
            yield from ((replicate, job.attempt(replicate)) for replicate in own)

    def _next_batch(self, seconds: float) -> list[int]:
        """Take so many seconds' worth of replicates, or fewer as the end nears."""
        for_even_loads = len(self._unassigned) / (2 * _QUEUED * (len(self._helpers) + 1))
        size = max(1, int(min(seconds / self._pace, for_even_loads)))
        return [self._unassigned.popleft() for _ in range(min(size, len(self._unassigned)))]

    def _exchange(self, worker: workers.Worker) -> Iterator[Numbered]:
        """Yield what a worker has finished, and fill its queue."""
        known_replicate, known_attempt = self._known
        for batch, results in worker.answers(self._path):
            is_the_check = batch[0] == known_replicate
            if results is None or (is_the_check and not _agree(known_attempt, results[0])):
                self._helpers.remove(worker)
                return
            for replicate, attempt in zip(batch, results, strict=True):
                if replicate in self._unreturned:
                    del self._unreturned[replicate]
                    yield replicate, attempt
        while self._unassigned and len(worker.unanswered) < _QUEUED:
            batch = self._next_batch(_BATCH)
            self._unreturned.update(dict.fromkeys(batch))
            worker.send((self._path, batch))


def _on_this_machine(job: ReplicateJob, total: int, cores: int) -> Iterator[Numbered]:
    """The attempts, with the help of as many workers as their time is worth."""
    first = 0, job.attempt(0)  # which is not timed, since it fills the caches
    yield first
    start = time.perf_counter()
    for replicate in range(1, total):
        yield replicate, job.attempt(replicate)
        elapsed = time.perf_counter() - start
        if cores > 1 and elapsed > _TIMED:
            left, pace = range(replicate + 1, total), elapsed / replicate
            if count := _workers_for(pace * len(left), cores):
                with workers.workers_with(job.attempt, count) as (helpers, path):
                    yield from _SharedRun(left, first, helpers, path, pace).attempts(job)
                return
            cores = 1


# Another backend of joblib's


def _run_batch(job: ReplicateJob, replicates: Sequence[int]) -> list[Numbered]:
    with quiet_and_single_threaded():
        return [(replicate, job.attempt(replicate)) for replicate in replicates]


def _on_a_backend(job: ReplicateJob, total: int, backend: Any, n_jobs: int) -> Iterator[Numbered]:
    """The attempts, of which the first is made here to size the batches."""
    start = time.perf_counter()
    yield 0, job.attempt(0)
    pace, left = time.perf_counter() - start, range(1, total)
    for_even_loads = len(left) / (4 * n_jobs)
    size = max(1, int(min(_CLUSTER_BATCH / pace, for_even_loads)))
    batches = [left[start : start + size] for start in range(0, len(left), size)]
    sent: Any = job
    if hasattr(backend, "client"):
        # Dask: a task, unlike scattered data, can be run again if the worker holding it is lost.
        sent = backend.client.submit(cloudpickle.loads, cloudpickle.dumps(job), pure=False)
    mode = "generator" if backend.supports_return_generator else "list"
    parallel = joblib.Parallel(n_jobs, return_as=mode, batch_size=1)
    for batch in parallel(joblib.delayed(_run_batch)(sent, batch) for batch in batches):
        yield from batch


# The entry


def _attempts(job: ReplicateJob, total: int, n_jobs: int | None) -> Generator[Numbered, None, None]:
    """The first `total` attempts, in any order."""
    backend, _ = joblib.parallel.get_active_backend()
    is_local = isinstance(backend, joblib.parallel.LokyBackend)
    if is_local or (count := joblib.effective_n_jobs(n_jobs)) == 1:
        yield from _on_this_machine(job, total, local_cores(n_jobs))
    else:
        yield from _on_a_backend(job, total, backend, count)


def run(
    job: ReplicateJob, total: int, width: int, title: str, n_jobs: int | None, progress: bool | None
) -> ReplicateValues:
    """Run replicates 0 to `total` - 1 of a function that gives `width` values."""
    values = np.full((total, width), np.nan)
    if total == 0:
        return ReplicateValues(values, Counter(), Counter())
    # Causes and remarks are kept by replicate, so that their order does not depend on the workers.
    causes: dict[int, str] = {}
    remarks: list[tuple[str, ...]] = [()] * total
    with (
        progress_bar(total, title, progress) as bar,
        quiet_and_single_threaded(),
        closing(_attempts(job, total, n_jobs)) as attempts,  # on Ctrl-C this stops the workers
    ):
        for replicate, attempt in attempts:
            if isinstance(attempt, str):
                causes[replicate] = attempt
            else:
                values[replicate], remarks[replicate] = attempt
            bar.update()
    failures = Counter(causes[replicate] for replicate in sorted(causes))
    return ReplicateValues(values, failures, Counter(chain.from_iterable(remarks)))
