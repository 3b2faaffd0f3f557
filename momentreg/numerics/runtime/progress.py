"""A progress bar that appears only on long runs that someone is watching."""

from __future__ import annotations

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

_DELAY_SECONDS = 2.0


def watched() -> bool:
    return getattr(sys.stderr, "isatty", lambda: False)() or "ipykernel" in sys.modules


class _Counter:
    """Counts steps of unknown number. Its bar is made only once the work has lasted."""

    def __init__(self) -> None:
        self.start, self.steps = time.monotonic(), 0
        self.bar: Any = None

    def tick(self, label: str) -> None:
        self.steps += 1
        if self.bar is not None:
            self.bar.set_description(label, refresh=False)
            self.bar.update()
        elif time.monotonic() - self.start > _DELAY_SECONDS and watched():
            from tqdm import tqdm

            self.bar = tqdm(desc=label, initial=self.steps, unit=" steps", leave=False)


_COUNTER: ContextVar[_Counter | None] = ContextVar("counter", default=None)


@contextmanager
def counting() -> Iterator[None]:
    """Show the calls of ``tick`` within, if they go on for long."""
    if _COUNTER.get() is not None:
        yield
        return
    token = _COUNTER.set(counter := _Counter())
    try:
        yield
    finally:
        _COUNTER.reset(token)
        if counter.bar is not None:
            counter.bar.close()


def tick(label: str) -> None:
    if (counter := _COUNTER.get()) is not None:
        counter.tick(label)


@contextmanager
def progress(total: int, label: str) -> Iterator[Callable[[int], object]]:
    """Yield a function that advances the bar."""
    if not watched():
        yield lambda _steps: None
        return
    from tqdm import tqdm

    with tqdm(total=total, desc=label, delay=_DELAY_SECONDS, leave=False) as bar:
        token = _COUNTER.set(None)  # This bar already shows that work goes on.
        try:
            yield bar.update
        finally:
            _COUNTER.reset(token)
