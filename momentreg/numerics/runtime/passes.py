"""Work through the blocks of the data's rows, on several threads if there are many.

A *block* is a slice of a few thousand rows, and a *pass* visits every block once. Neighbouring
blocks form *runs* of a fixed length, and a thread takes one run at a time. Results are added within
each run and then in the order of the runs, so the numbers do not depend on the number of threads.
"""

from __future__ import annotations

import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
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

# The number of blocks in a run.
_RUN = 8
# Threads start only for this many runs, or for columns with this many rows.
_FEWEST_RUNS = 6
_LONG_COLUMN = 200_000
# Memory, and Python's lock, leave little to gain from more threads.
_MOST_THREADS = 8
# A short queue bounds the results in memory, and the wait after an interrupt.
_QUEUED_PER_THREAD = 4

_PROGRESS_LABEL = "passes over the rows"
_IS_INSIDE_A_PASS: ContextVar[bool] = ContextVar("inside a pass", default=False)


def block_sum(of_block: Callable[[slice], T], blocks: Sequence[slice]) -> T:
    """The sum of ``of_block(block)`` over the blocks; None if that is None for any block.

    The results may be anything that adds, or tuples of such things. For a Dask frame, the one
    block is its ``Partitions``, which has the workers take the sum.
    """
    if isinstance(blocks[0], Partitions):
        return blocks[0].total(of_block)
    if len(blocks) == 1:
        return of_block(blocks[0])
    run_totals = _map_over_runs(lambda run: reduce(add_results, map(of_block, run)), blocks)
    return reduce(add_results, run_totals)


def add_results(first: Any, second: Any) -> Any:
    """The sum of two results, entry by entry if they are tuples; None if either is None."""
    if first is None or second is None:
        return None
    if isinstance(first, tuple):
        return tuple(map(add_results, first, second))
    return first + second


def each_block(action: Callable[[slice], Any], blocks: Sequence[slice]) -> None:
    """Call ``action(block)`` for every block, perhaps on threads. It must write only there."""
    _exhaust(_map_over_runs(lambda run: _exhaust(map(action, run)), blocks))


def each_column(action: Callable[[int], Any], columns: int, rows: int) -> None:
    """Call ``action(j)`` for every column j of a matrix with this many columns and rows.

    Threads may share the columns, so the action must write only to column j.
    """
    is_heavy = columns > 1 and rows >= _LONG_COLUMN
    _exhaust(_map_in_order(action, range(columns), is_heavy))


def threads() -> int:
    """How many threads a pass may use. ``OMP_NUM_THREADS`` caps them, and joblib sets it."""
    from joblib import cpu_count

    setting = os.environ.get("OMP_NUM_THREADS", "")
    cap = int(setting) if setting.isdigit() else _MOST_THREADS
    return max(1, min(cpu_count(), cap))


@contextmanager
def inside_a_pass() -> Iterator[None]:
    """Keep the passes within this context from starting threads, as the cores are all in use."""
    token = _IS_INSIDE_A_PASS.set(True)
    try:
        yield
    finally:
        _IS_INSIDE_A_PASS.reset(token)


def _map_over_runs(task: Callable[[Sequence[slice]], T], blocks: Sequence[slice]) -> Iterator[T]:
    """``task(run)`` for each run of blocks, in order."""
    runs = [blocks[start : start + _RUN] for start in range(0, len(blocks), _RUN)]
    return _map_in_order(task, runs, is_heavy=len(runs) >= _FEWEST_RUNS)


def _map_in_order(task: Callable[[Any], T], items: Sequence[Any], is_heavy: bool) -> Iterator[T]:
    """``task(item)`` for each item, in order. Heavy work goes to threads, if cores are free."""
    if _IS_INSIDE_A_PASS.get():
        return map(task, items)
    n_threads = threads() if is_heavy else 1
    if n_threads == 1:
        return _map_on_this_thread(task, items)
    return _map_on_threads(task, items, n_threads)


def _map_on_this_thread(task: Callable[[Any], T], items: Sequence[Any]) -> Iterator[T]:
    """``task(item)`` for each item, in order, with a tick of the progress bar for each."""
    for item in items:
        tick(_PROGRESS_LABEL)
        yield task(item)


def _map_on_threads(task: Callable[[Any], T], items: Sequence[Any], n_threads: int) -> Iterator[T]:
    """``task(item)`` for each item, in order, from threads that have the caller's settings."""
    from concurrent.futures import ThreadPoolExecutor

    # Before NumPy 2 these belong to the thread, and not to the context.
    error_settings = np.geterr()

    def on_thread(item: Any) -> T:
        with inside_a_pass(), np.errstate(**error_settings):
            return task(item)

    with ThreadPoolExecutor(n_threads) as pool:
        queue: deque[Future[T]] = deque()
        for item in items:
            queue.append(pool.submit(copy_context().run, on_thread, item))
            if len(queue) > _QUEUED_PER_THREAD * n_threads:
                tick(_PROGRESS_LABEL)
                yield queue.popleft().result()
        while queue:
            tick(_PROGRESS_LABEL)
            yield queue.popleft().result()


def _exhaust(results: Iterable[Any]) -> None:
    """Run an iterator to its end, and keep none of its results."""
    deque(results, maxlen=0)
