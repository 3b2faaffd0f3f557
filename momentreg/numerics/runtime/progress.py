"""A progress bar that appears only on long runs that someone is watching."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

_DELAY_SECONDS = 2.0


@contextmanager
def progress(total: int, label: str) -> Iterator[Callable[[int], object]]:
    """Yield a function that advances the bar."""
    terminal = getattr(sys.stderr, "isatty", lambda: False)()
    if not (terminal or "ipykernel" in sys.modules):
        yield lambda _steps: None
        return
    from tqdm import tqdm

    with tqdm(total=total, desc=label, delay=_DELAY_SECONDS, leave=False) as bar:
        yield bar.update
