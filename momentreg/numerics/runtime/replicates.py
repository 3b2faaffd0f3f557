"""Repeat a random task on one core, on several or on a Dask cluster, with the same results.

A *replicate* is one run of the task, such as a bootstrap draw or a simulated sample. Its random
generator depends only on the seed and on its number, so it does not matter where it runs. joblib
shares out the replicates in batches, and uses a cluster if the user has chosen its Dask back end.
"""

from __future__ import annotations

import math
import numbers
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack
from typing import Any, TypeVar

import numpy as np

from momentreg.errors import OptionError
from momentreg.numerics.runtime.progress import progress
from momentreg.numerics.runtime.threads import one_thread

T = TypeVar("T")

# The replicates are cut into about this many batches, unless those would be too long. The progress
# bar moves once for each batch.
_BATCHES = 24
_LONGEST_SERIAL_BATCH = 10
_LONGEST_PARALLEL_BATCH = 250


def seed_as_integer(seed: Any) -> int:
    """The user's seed as an integer. One is drawn for None, a Generator or a SeedSequence."""
    if _is_whole_number(seed) and int(seed) >= 0:
        return int(seed)
    if seed is None or isinstance(seed, np.random.Generator | np.random.SeedSequence):
        return int(np.random.default_rng(seed).integers(2**63))
    raise OptionError(f"seed must be None, a whole number from 0 or a Generator, not {seed!r}.")


def replicate(
    task: Callable[[np.random.Generator], T], reps: int, seed: Any, n_jobs: int, label: str
) -> Iterator[T]:
    """Yield ``task(rng)`` for each of ``reps`` replicates, in order.

    ``n_jobs`` is the number of processes, or -1 for all cores. ``label`` names the progress bar.
    """
    if not _is_whole_number(n_jobs) or n_jobs == 0:
        raise OptionError(f"n_jobs must be a whole number, or -1 for all cores; got {n_jobs!r}.")
    base_seed = seed_as_integer(seed)
    client = _dask_client()
    # On a worker, tasks that wait for tasks of their own could hold every thread of the cluster.
    is_serial = (n_jobs == 1 and client is None) or _is_on_dask_worker()
    batches = _batches(reps, _LONGEST_SERIAL_BATCH if is_serial else _LONGEST_PARALLEL_BATCH)

    with progress(reps, label) as advance, ExitStack() as cleanup:
        results_by_batch: Iterable[list[T]]
        if is_serial:
            results_by_batch = (_run_batch(task, base_seed, batch) for batch in batches)
        else:
            if client is not None:
                from momentreg.numerics.runtime.dask_workers import stored_on_workers

                task = cleanup.enter_context(stored_on_workers(client, task))
            results_by_batch = _run_in_parallel(task, base_seed, batches, n_jobs)
        for results in results_by_batch:
            advance(len(results))
            yield from results


def require_serial(n_jobs: int, why: str) -> None:
    """Refuse, with the reason ``why``, if the user has asked for replicates in parallel."""
    if n_jobs != 1 or _dask_client() is not None:
        raise OptionError(f"{why}. Leave out n_jobs, and joblib's Dask back end.")


def _is_whole_number(value: Any) -> bool:
    return isinstance(value, numbers.Integral) and not isinstance(value, bool)


def _batches(reps: int, longest: int) -> list[range]:
    """The replicates' numbers, cut into batches of at most ``longest``."""
    length = max(1, min(math.ceil(reps / _BATCHES), longest))
    return [range(start, min(start + length, reps)) for start in range(0, reps, length)]


def _run_batch(task: Callable[[np.random.Generator], T], base_seed: int, batch: range) -> list[T]:
    """The task's result for each replicate whose number is in the batch."""
    # With one BLAS thread, workers do not fight for cores, and sums round alike for any n_jobs.
    with one_thread():
        seeds = (np.random.SeedSequence(base_seed, spawn_key=(number,)) for number in batch)
        return [task(np.random.default_rng(seed)) for seed in seeds]


def _run_in_parallel(
    task: Callable[[np.random.Generator], T], base_seed: int, batches: list[range], n_jobs: int
) -> Iterable[list[T]]:
    """Each batch's results, in order. They come as they finish, if joblib's back end allows."""
    import joblib

    backend, _ = joblib.parallel.get_active_backend()
    can_stream = getattr(backend, "supports_return_generator", True)
    # The default of one job gets here only with a Dask cluster, and then means all of it.
    parallel = joblib.Parallel(
        -1 if n_jobs == 1 else n_jobs,
        return_as="generator" if can_stream else "list",
        batch_size=1,
    )
    return parallel(joblib.delayed(_run_batch)(task, base_seed, batch) for batch in batches)


def _dask_client() -> Any:
    """The client of joblib's active back end if that is Dask, and otherwise None."""
    # The user cannot have chosen it without importing both, and they are slow to import.
    if "joblib" not in sys.modules or "distributed" not in sys.modules:
        return None
    from joblib.parallel import get_active_backend

    backend, _ = get_active_backend()
    return getattr(backend, "client", None)


def _is_on_dask_worker() -> bool:
    if "distributed" not in sys.modules:
        return False
    try:
        sys.modules["distributed"].get_worker()
    except ValueError:
        return False
    return True
