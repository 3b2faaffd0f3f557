"""Keep BLAS, the library behind NumPy's products, on one thread while it works on thin matrices.

Products of a few dozen columns are bound by memory, and waking threads for each block of rows makes
them several times slower. NumPy's and SciPy's separate pools of threads also fight for the cores.
"""

from __future__ import annotations

import threading
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from functools import cache
from typing import Any

# More threads pay only for a matrix with this many columns, whose cross-product also takes this
# many multiplications, which is seconds of work.
_WIDE_COLUMNS = 150
_HEAVY_MULTIPLICATIONS = 2e10

# Held by the caller that has set the limit.
_LIMIT_LOCK = threading.Lock()


@cache
def _blas() -> Any:
    """threadpoolctl's controller of the BLAS libraries that are loaded."""
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


@contextmanager
def one_thread(rows: int = 0, columns: int = 0) -> Iterator[None]:
    """Limit BLAS to one thread, unless the work is on a large matrix of this shape.

    The setting is the whole process's, and threadpoolctl lets only the thread that changed it
    change it back. So one caller at a time owns the limit, and the others run under it.
    """
    is_large = columns >= _WIDE_COLUMNS and rows * columns**2 >= _HEAVY_MULTIPLICATIONS
    if is_large or not _LIMIT_LOCK.acquire(blocking=False):
        yield
        return
    try:
        is_threaded = any(library.get_num_threads() != 1 for library in _blas().lib_controllers)
        with _blas().limit(limits=1) if is_threaded else nullcontext():
            yield
    finally:
        _LIMIT_LOCK.release()
