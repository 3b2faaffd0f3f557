"""Run seeded replicates on one core, several, or a Dask cluster, with the same results."""

from __future__ import annotations

import numbers
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from typing import Any, TypeVar

import numpy as np

from momentreg.errors import OptionError
from momentreg.numerics.runtime.progress import progress
from momentreg.numerics.runtime.threads import one_thread

T = TypeVar("T")


def entropy(seed: Any) -> int:
    """Turn a user's seed (None, an integer or a Generator) into an integer."""
    if isinstance(seed, numbers.Integral) and not isinstance(seed, bool) and int(seed) >= 0:
        return int(seed)
    if seed is None or isinstance(seed, np.random.Generator | np.random.SeedSequence):
        return int(np.random.default_rng(seed).integers(2**63))
    raise OptionError(f"seed must be None, a whole number from 0 or a Generator, not {seed!r}.")


def replicate(
    task: Callable[[np.random.Generator], T], reps: int, seed: Any, n_jobs: int, label: str
) -> Iterator[T]:
    """Yield ``task(rng)`` for each replicate, in order. Replicate i always gets the same rng."""
    if isinstance(n_jobs, bool) or not isinstance(n_jobs, numbers.Integral) or n_jobs == 0:
        raise OptionError(f"n_jobs must be a whole number, or -1 for all cores; got {n_jobs!r}.")
    root, client = entropy(seed), _dask_client()
    serial = (n_jobs == 1 and client is None) or _on_dask_worker()
    size = max(1, min(-(-reps // 24), 10 if serial else 250))
    chunks = [range(start, min(start + size, reps)) for start in range(0, reps, size)]
    with progress(reps, label) as advance, ExitStack() as stack:
        if serial:
            batches: Any = (_run(task, root, chunk) for chunk in chunks)
        else:
            import joblib

            if client is not None:
                from momentreg.numerics.runtime.dask_workers import shipped

                task = stack.enter_context(shipped(client, task))
            streams = getattr(
                joblib.parallel.get_active_backend()[0], "supports_return_generator", True
            )
            parallel = joblib.Parallel(
                -1 if n_jobs == 1 else n_jobs,
                return_as="generator" if streams else "list",
                batch_size=1,
            )
            batches = parallel(joblib.delayed(_run)(task, root, chunk) for chunk in chunks)
        for batch in batches:
            advance(len(batch))
            yield from batch


def require_serial(n_jobs: int, why: str) -> None:
    if n_jobs != 1 or _dask_client() is not None:
        raise OptionError(f"{why}. Leave out n_jobs, and joblib's Dask back end.")


def _run(task: Callable[[np.random.Generator], T], root: int, chunk: range) -> list[T]:
    # One BLAS thread: workers do not fight for cores, and sums round alike for any n_jobs.
    with one_thread():
        seeds = (np.random.SeedSequence(root, spawn_key=(index,)) for index in chunk)
        return [task(np.random.default_rng(seed)) for seed in seeds]


def _dask_client() -> Any:
    """The client of joblib's active back end, if that is Dask."""
    if "joblib" not in sys.modules or "distributed" not in sys.modules:
        return None
    from joblib.parallel import get_active_backend

    return getattr(get_active_backend()[0], "client", None)


def _on_dask_worker() -> bool:
    """Tasks that wait for tasks of their own can hold every thread of a cluster."""
    if "distributed" not in sys.modules:
        return False
    try:
        sys.modules["distributed"].get_worker()
    except ValueError:
        return False
    return True
