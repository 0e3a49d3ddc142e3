"""Progress bars, shown only on long work that someone is watching."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from stmediation.process import quiet

_DELAY = 2.0  # seconds
_bar: ContextVar[Any] = ContextVar("bar", default=None)


def _someone_is_watching() -> bool:
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return hasattr(shell, "kernel") or bool(sys.stderr and sys.stderr.isatty())


def progress_bar(total: int, title: str, progress: bool | None, **options: Any) -> Any:
    with quiet():  # a notebook without widgets gets the text bar
        from tqdm.auto import tqdm

    shown = _someone_is_watching() if progress is None else progress
    delay = _DELAY if progress is None else 0
    return tqdm(total=total, desc=title, disable=not shown, delay=delay, leave=False, **options)


@contextmanager
def steps(total: int, title: str, progress: bool | None) -> Iterator[None]:
    """A bar for the work inside, which each `step` there moves on."""
    with progress_bar(total, title, progress, unit="step", miniters=0, mininterval=0) as bar:
        token = _bar.set(bar)
        try:
            yield
        finally:
            _bar.reset(token)


@contextmanager
def step(name: str) -> Iterator[None]:
    bar = _bar.get()
    if counted := bar is not None and not bar.disable and bar.n < bar.total:
        note(name)
    yield
    if counted:
        bar.update()


def note(text: str) -> None:
    """Say beside the bar how far a long step has got."""
    if (bar := _bar.get()) is not None and not bar.disable:
        bar.set_postfix_str(text, refresh=False)
        bar.update(0)
