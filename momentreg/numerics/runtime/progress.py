"""Progress bars that appear only on long runs that someone is watching.

Work with a known number of steps, such as a bootstrap, uses ``progress``. A fit does not know how
many steps it will take. It runs inside ``counting``, and the code that it calls reports each step
with ``tick``.
"""

from __future__ import annotations

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

# No bar appears until the work has taken this long.
_DELAY_SECONDS = 2.0


def watched() -> bool:
    """Whether a bar would be seen: standard error is a terminal, or this is a notebook."""
    is_terminal = hasattr(sys.stderr, "isatty") and sys.stderr.isatty()
    return is_terminal or "ipykernel" in sys.modules


class _Counter:
    """Counts steps of unknown number. Its bar is made only once the work has lasted."""

    def __init__(self) -> None:
        self.start_time = time.monotonic()
        self.n_steps = 0
        self.bar: Any = None

    def tick(self, label: str) -> None:
        self.n_steps += 1
        if self.bar is not None:
            self.bar.set_description(label, refresh=False)
            self.bar.update()
        elif time.monotonic() - self.start_time > _DELAY_SECONDS and watched():
            from tqdm import tqdm

            self.bar = tqdm(desc=label, initial=self.n_steps, unit=" steps", leave=False)


# The counter that ``tick`` advances, or None where ticks are not shown.
_COUNTER: ContextVar[_Counter | None] = ContextVar("counter", default=None)


@contextmanager
def counting() -> Iterator[None]:
    """Show the calls of ``tick`` within, if they go on for long. Nested uses share one bar."""
    if _COUNTER.get() is not None:
        yield
        return
    counter = _Counter()
    token = _COUNTER.set(counter)
    try:
        yield
    finally:
        _COUNTER.reset(token)
        if counter.bar is not None:
            counter.bar.close()


def tick(label: str) -> None:
    """Report one step of the work that ``label`` names. Outside ``counting`` it does nothing."""
    counter = _COUNTER.get()
    if counter is not None:
        counter.tick(label)


@contextmanager
def progress(total: int, label: str) -> Iterator[Callable[[int], object]]:
    """Show a bar for ``total`` steps, and yield a function that advances it by some of them."""
    if not watched():
        yield lambda _steps: None
        return
    from tqdm import tqdm

    with tqdm(total=total, desc=label, delay=_DELAY_SECONDS, leave=False) as bar:
        token = _COUNTER.set(None)  # Hide the ticks: this bar already shows that work goes on.
        try:
            yield bar.update
        finally:
            _COUNTER.reset(token)
