"""One pass over row blocks, on several threads if there are many.

Blocks form runs of a fixed length, and results are added in a fixed order, so the numbers do not
depend on how many threads there are.
"""

from __future__ import annotations

import os
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from functools import reduce
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from momentreg.numerics.runtime.partitions import Partitions
from momentreg.numerics.runtime.progress import tick

if TYPE_CHECKING:
    from concurrent.futures import Future

T = TypeVar("T")
# Memory, and Python's lock, leave little to gain from more threads.
_RUN, _FEWEST_RUNS, _MOST_THREADS = 8, 6, 8
_LONG_COLUMN = 200_000
_INSIDE: ContextVar[bool] = ContextVar("inside a pass", default=False)


def threads() -> int:
    """The cores that this process may use. ``OMP_NUM_THREADS`` caps them, and joblib sets it."""
    from joblib import cpu_count

    given = os.environ.get("OMP_NUM_THREADS", "")
    return max(1, min(cpu_count(), int(given) if given.isdigit() else _MOST_THREADS))


@contextmanager
def inside_a_pass() -> Iterator[None]:
    """The cores are shared out already, so passes within start no threads."""
    token = _INSIDE.set(True)
    try:
        yield
    finally:
        _INSIDE.reset(token)


def _by_runs(task: Callable[[Sequence[slice]], T], blocks: Sequence[slice]) -> Iterator[T]:
    runs = [blocks[start : start + _RUN] for start in range(0, len(blocks), _RUN)]
    return _in_order(task, runs, len(runs) >= _FEWEST_RUNS)


def _in_order(task: Callable[[Any], T], runs: Sequence[Any], heavy: bool) -> Iterator[T]:
    if not heavy or _INSIDE.get() or (workers := threads()) == 1:
        for run in runs:
            if not _INSIDE.get():
                tick("passes over the rows")
            yield task(run)
        return
    from concurrent.futures import ThreadPoolExecutor

    # Before NumPy 2 these belong to the thread, and not to the context.
    errors = np.geterr()

    def inside(run: Any) -> T:
        with inside_a_pass(), np.errstate(**errors):
            return task(run)

    with ThreadPoolExecutor(workers) as pool:
        # A short queue bounds the results in memory, and the wait after an interrupt.
        waiting: deque[Future[T]] = deque()
        for number, run in enumerate(runs, 1):
            waiting.append(pool.submit(copy_context().run, inside, run))
            while len(waiting) > (4 * workers if number < len(runs) else 0):
                tick("passes over the rows")
                yield waiting.popleft().result()


def added(first: Any, second: Any) -> Any:
    """The sum of two results, or of two tuples of them; None if either is."""
    if first is None or second is None:
        return None
    return tuple(map(added, first, second)) if isinstance(first, tuple) else first + second


def block_sum(of_block: Callable[[slice], T], blocks: Sequence[slice]) -> T:
    """The sum over blocks of anything that adds, or of tuples of it; None if any block's is."""
    if isinstance(blocks[0], Partitions):
        return blocks[0].total(of_block)
    if len(blocks) == 1:
        return of_block(blocks[0])
    return reduce(added, _by_runs(lambda run: reduce(added, map(of_block, run)), blocks))


def each_block(action: Callable[[slice], Any], blocks: Sequence[slice]) -> None:
    """Run an action that writes only to its own block."""
    deque(_by_runs(lambda run: deque(map(action, run), 0), blocks), 0)


def each_column(action: Callable[[int], Any], columns: int, rows: int) -> None:
    """Run an action that writes only to its own column."""
    deque(_in_order(action, range(columns), columns > 1 and rows >= _LONG_COLUMN), 0)
