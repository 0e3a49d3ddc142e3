"""Worker processes, which call a function on some numbers while their parent does other work.

They are joblib's loky processes, which never import the user's script, so it needs no main guard.
joblib's own pool would leave the parent idle, and send the function again with every batch. Here
it is written once to a file, whose arrays all the workers map into memory and so share.

A worker is only a help. If it cannot load the function, meets an error or dies, it has no answers,
and the parent makes those calls itself. So any error is raised there, with its traceback.
"""

import atexit
import mmap
import multiprocessing
import os
import pickle
import shutil
import signal
import tempfile
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any, TypeAlias

import cloudpickle

from stmediation.process import quiet_and_single_threaded

_IDLE_SECONDS = 60  # a worker waits so long for the next fit or method, and then ends
_LEAST_SHARED = 2**16  # bytes: a smaller array is quicker to copy than to map

# The file that holds a function, and the numbers to call it on.
Request: TypeAlias = tuple[Path, Sequence[int]]


# The function's file


@contextmanager
def _saved(function: object) -> Iterator[Path]:
    """Give the path at which the function will be, once a thread has written its large arrays.

    Only this user can read the files, and they are removed afterwards, since they hold the data.
    """
    arrays: list[memoryview] = []

    def stays_in_the_pickle(buffer: pickle.PickleBuffer) -> bool:
        if is_large := buffer.raw().nbytes >= _LEAST_SHARED:
            arrays.append(buffer.raw())
        return not is_large

    pickled = cloudpickle.dumps(function, protocol=5, buffer_callback=stays_in_the_pickle)
    path = Path(tempfile.mkdtemp(prefix="stmediation-"), "job")
    writing = threading.Thread(target=_write, args=(pickled, arrays, path))
    writing.start()
    try:
        yield path
    finally:
        writing.join()
        shutil.rmtree(path.parent, ignore_errors=True)
        if path.parent.exists():  # Windows keeps a file for as long as any worker has it mapped
            atexit.register(shutil.rmtree, path.parent, ignore_errors=True)


def _write(pickled: bytes, arrays: Sequence[memoryview], path: Path) -> None:
    """Write the arrays, each from the top of a page, and then the pickle with their places."""
    try:
        spans = []
        with path.with_suffix(".arrays").open("wb") as file:
            for array in arrays:
                start = file.tell()
                spans.append(slice(start, start + file.write(array)))
                file.write(bytes(-file.tell() % mmap.PAGESIZE))
            file.write(bytes(1))  # an empty file cannot be mapped
        path.with_suffix(".part").write_bytes(pickle.dumps((pickled, spans)))
        path.with_suffix(".part").rename(path)
    except OSError:  # the disk is full, which the workers learn from the folder's absence
        shutil.rmtree(path.parent, ignore_errors=True)


def _load(path: Path) -> Any:
    deadline = time.monotonic() + _IDLE_SECONDS
    while path.parent.exists() and not path.exists() and time.monotonic() < deadline:
        time.sleep(0.005)
    pickled, spans = pickle.loads(path.read_bytes())
    with path.with_suffix(".arrays").open("rb") as arrays:
        mapped = memoryview(mmap.mmap(arrays.fileno(), 0, access=mmap.ACCESS_COPY))
    return pickle.loads(pickled, buffers=[mapped[span] for span in spans])


# A worker


def _serve(parent: Connection) -> None:
    """A worker's life: answer each request with a list of results, or with None if that fails.

    A request of None says that the function is no longer needed.
    """
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # on Ctrl-C the parent stops its workers
    loaded: dict[Path, Callable[[int], object]] = {}
    with suppress(EOFError, OSError):  # the parent has ended
        while parent.poll(_IDLE_SECONDS):
            request: Request | None = parent.recv()
            if request is None:
                loaded.clear()
            else:
                parent.send(_results(*request, loaded))


def _results(
    path: Path, numbers: Sequence[int], loaded: dict[Path, Callable[[int], object]]
) -> list[object] | None:
    try:
        if path not in loaded:
            loaded[path] = _load(path)
        with quiet_and_single_threaded():
            return [loaded[path](number) for number in numbers]
    except Exception:
        return None


class Worker:
    """The parent's handle on one process. `unanswered` has its requests, the oldest first."""

    def __init__(self) -> None:
        context: Any = multiprocessing.get_context("loky")
        self._pipe, own_end = context.Pipe()
        self._process = context.Process(target=_serve, args=(own_end,), daemon=True)
        self._process.start()
        own_end.close()
        self._parent = os.getpid()
        self.unanswered: deque[Request] = deque()

    @property
    def is_alive(self) -> bool:
        """Whether it can take requests from this process, which may be a fork of its parent."""
        return self._parent == os.getpid() and not self._pipe.closed and self._process.is_alive()

    def send(self, request: Request | None) -> None:
        """Add a request to its queue."""
        if request is not None:
            self.unanswered.append(request)
        with suppress(OSError):  # it has died, as `answers` will find
            self._pipe.send(request)

    def answers(self, path: Path) -> Iterator[tuple[Sequence[int], list[Any] | None]]:
        """Yield the numbers and results of each request on this file that it has now answered."""
        while self.unanswered:
            try:
                if not self._pipe.poll():
                    return
                results = self._pipe.recv()
            except (EOFError, OSError):
                results = None
                self.stop()
            asked_of, numbers = self.unanswered.popleft()
            if asked_of == path:  # an earlier run may have finished without waiting for it
                yield numbers, results

    def stop(self) -> None:
        """End the process at once."""
        self._process.terminate()
        self._process.join()
        self._pipe.close()


# This process's workers


_workers: list[Worker] = []
_in_use = threading.Lock()  # the workers fill the cores, so they serve one thread at a time


def running() -> int:
    """Return the number of workers that earlier work has left running."""
    return sum(worker.is_alive for worker in list(_workers))


def _started(count: int) -> list[Worker]:
    """Return so many workers, of which any new ones are still starting."""
    _workers[:] = [worker for worker in _workers if worker.is_alive]
    while len(_workers) < count:
        _workers.append(Worker())
    return _workers[:count]


@contextmanager
def workers_with(function: object, count: int) -> Iterator[tuple[list[Worker], Path]]:
    """Give up to `count` workers, and the file from which they can load the function.

    There are none if another thread has them, if the function cannot be pickled, or if the system
    has no room for the file or the processes. An error or Ctrl-C in the block stops them.
    """
    with ExitStack() as stack:
        workers: list[Worker] = []
        path = Path()
        if _in_use.acquire(blocking=False):
            stack.callback(_in_use.release)
            stack.push(_stop_after_an_error)
            with suppress(Exception):
                starting = _started(count)
                path = stack.enter_context(_saved(function))
                workers = starting
        yield list(workers), path
        for worker in workers:
            worker.send(None)


def _stop_after_an_error(kind: type[BaseException] | None, *_: object) -> None:
    while kind is not None and _workers:
        _workers.pop().stop()
