"""Changes to the state of the whole process, made so that fits can run in several threads.

Python's filters of warnings and the number of BLAS threads are global. The usual context managers
save them and put them back, so two that overlap in time leave the first one's change for good.
"""

import threading
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController

_is_quiet: ContextVar[bool] = ContextVar("is_quiet", default=False)
_limiting_blas = threading.Lock()

# Held while a global random generator is seeded, so that no other fit draws from it or reseeds it.
seeding = threading.RLock()


class _WhileQuiet(type):
    def __subclasscheck__(cls, category: type) -> bool:
        return _is_quiet.get()


class _RaisedWhileQuiet(Warning, metaclass=_WhileQuiet):
    """As a filter's category, it matches every warning of a quiet block, and no other."""


@contextmanager
def quiet() -> Iterator[None]:
    """Ignore other packages' warnings in this block. Other threads still get theirs."""
    filters: Any = warnings.filters
    ignoring = ("ignore", None, _RaisedWhileQuiet, None, 0)
    token = _is_quiet.set(True)
    filters.insert(0, ignoring)
    try:
        yield
    finally:
        _is_quiet.reset(token)
        with suppress(ValueError):  # the filters were reset meanwhile
            filters.remove(ignoring)


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Limit BLAS to one thread, unless a block that began earlier has done so and will undo it.

    Our matrices are narrow, so threads only slow them, and one gives the same digits everywhere.
    """
    with ExitStack() as undo:
        if _limiting_blas.acquire(blocking=False):
            undo.callback(_limiting_blas.release)
            undo.enter_context(ThreadpoolController().select(user_api="blas").limit(limits=1))
        yield


@contextmanager
def quiet_and_single_threaded() -> Iterator[None]:
    """The state in which replicates run, so that every process gives them the same digits.

    OpenMP's limit is each thread's own.
    """
    openmp = ThreadpoolController().select(user_api="openmp")
    with one_blas_thread(), openmp.limit(limits=1), quiet(), np.errstate(all="ignore"):
        yield
