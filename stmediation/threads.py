"""Steps of a large estimate that do not depend on each other, run side by side in threads.

NumPy lets other threads run while it works on a long array, so on a large sample they use several
cores without copying the data. Results, warnings and errors come in the order of the steps, as if
those had run one after another.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from functools import partial
from multiprocessing.pool import ThreadPool
from typing import TypeVar

from stmediation.warning import MediationWarning, holding_back, warn

Result = TypeVar("Result")

# On fewer rows the threads mostly wait for each other. On more, each step's arrays take gigabytes.
_LEAST_ROWS, _MOST_ROWS = 30_000, 2_000_000
_MOST_THREADS = 4  # each holds its own step's arrays, and more would only wait for Python's lock

_threads: ContextVar[int] = ContextVar("threads", default=1)


@contextmanager
def on_cores(cores: int, rows: int) -> Iterator[None]:
    """Let the steps in this block use so many cores, if that pays for a sample of these rows."""
    token = _threads.set(min(cores, _MOST_THREADS) if _LEAST_ROWS <= rows <= _MOST_ROWS else 1)
    try:
        yield
    finally:
        _threads.reset(token)


def side_by_side(steps: Sequence[Callable[[], Result]]) -> list[Result]:
    """Return each step's result."""
    threads = min(_threads.get(), len(steps))
    if threads < 2:
        return [step() for step in steps]
    # Unlike an executor's, this pool's threads do not keep Ctrl-C waiting.
    with ThreadPool(threads) as pool:
        # The last nodes of a DAG have the most parents, so they are started first.
        found: list[list[MediationWarning]] = [[] for _ in steps]
        started = [
            pool.apply_async(copy_context().run, [partial(_holding_warnings, step, own)])
            for step, own in reversed(list(zip(steps, found, strict=True)))
        ]
        results = []
        for running, own in zip(reversed(started), found, strict=True):
            running.wait()
            warn(*own)
            results.append(running.get())
        return results


def _holding_warnings(step: Callable[[], Result], found: list[MediationWarning]) -> Result:
    with holding_back(found):
        return step()
