"""Keep BLAS on one thread while it works on thin matrices.

Products of a few dozen columns are bound by memory, and waking threads for each block makes
them several times slower. NumPy's and SciPy's separate pools also fight for the cores.
"""

from __future__ import annotations

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

# More threads pay only for wide matrices, and for products that take seconds.
_WIDE, _HEAVY = 150, 2e10

_lock = threading.Lock()
_state: dict[str, Any] = {"users": 0, "pools": None, "saved": []}


@contextmanager
def one_thread(rows: int = 0, columns: int = 0) -> Iterator[None]:
    """Limit BLAS unless the matrix is large. The last caller to leave restores the setting."""
    if columns >= _WIDE and rows * columns**2 >= _HEAVY:
        yield
        return
    with _lock:
        if _state["pools"] is None:
            from threadpoolctl import ThreadpoolController

            _state["pools"] = ThreadpoolController().select(user_api="blas").lib_controllers
        if not _state["users"]:
            _state["saved"] = [(pool, pool.get_num_threads()) for pool in _state["pools"]]
            for pool in _state["pools"]:
                pool.set_num_threads(1)
        _state["users"] += 1
    try:
        yield
    finally:
        with _lock:
            _state["users"] -= 1
            if not _state["users"]:
                for pool, threads in _state["saved"]:
                    pool.set_num_threads(threads)
