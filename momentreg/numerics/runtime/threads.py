"""Keep BLAS on one thread while it works on thin matrices.

Products of a few dozen columns are bound by memory, and waking threads for each block makes
them several times slower. NumPy's and SciPy's separate pools also fight for the cores.
"""

from __future__ import annotations

import threading
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from functools import cache
from typing import Any

# More threads pay only for wide matrices, and for products that take seconds.
_WIDE, _HEAVY = 150, 2e10

_OWNER = threading.Lock()


@cache
def _controller() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


@contextmanager
def one_thread(rows: int = 0, columns: int = 0) -> Iterator[None]:
    """Limit BLAS unless the matrix is large.

    The setting is the whole process's, and threadpoolctl lets only the thread that changed it
    change it back. So one caller at a time owns the limit, and the others run under it.
    """
    large = columns >= _WIDE and rows * columns**2 >= _HEAVY
    if large or not _OWNER.acquire(blocking=False):
        yield
        return
    try:
        busy = any(library.get_num_threads() != 1 for library in _controller().lib_controllers)
        with _controller().limit(limits=1) if busy else nullcontext():
            yield
    finally:
        _OWNER.release()
