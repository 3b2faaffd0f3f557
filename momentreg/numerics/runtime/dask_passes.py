"""One pass over the partitions of a Dask collection, on whichever scheduler is in use.

Results are added in a fixed tree, so the numbers depend on the partitions and not on the workers.
Nothing stays on a worker between passes, so Dask can replace one that is lost.
"""

from __future__ import annotations

import copy
import hashlib
import pickle
import threading
from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

import cloudpickle
import dask
import numpy as np
from dask.callbacks import Callback

from momentreg.errors import DataError, quietly
from momentreg.numerics.runtime.passes import added, inside_a_pass
from momentreg.numerics.runtime.progress import counting, tick, watched
from momentreg.numerics.runtime.threads import one_thread

_BRANCHES = 8
# Sums that are asked for again are remembered, if they are small.
_REMEMBERED, _SMALL_BYTES = 64, 200_000
_THREAD = threading.local()


def _opened(parcel: bytes) -> Callable[[Any], Any]:
    """Each thread has its own copy: a pandas index is not safe while it builds its hash table."""
    if getattr(_THREAD, "parcel", None) != parcel:
        _THREAD.task, _THREAD.parcel = pickle.loads(parcel), parcel
    return _THREAD.task


def packed(task: Callable[[Any], Any]) -> Any:
    """A task as one key of the graph, which goes to each worker once."""
    return dask.delayed(cloudpickle.dumps(task), traverse=False)


def run_packed(partition: Any, parcel: bytes) -> Any:
    with np.errstate(all="ignore"), quietly(), one_thread(), inside_a_pass():
        return _opened(parcel)(partition)


def _on_partition(partition: Any, parcel: bytes, number: int) -> list[Any]:
    try:
        return run_packed(partition, parcel)
    except DataError as error:
        raise DataError(f"In partition {number}: {error}") from None


def _sum(*found: list[Any]) -> list[Any]:
    """Each is a list of one result, or of none for an empty partition."""
    results = [result for own in found for result in own]
    return [reduce(added, results)] if results else []


def _nothing(_: Any) -> None:
    return None


class Passes:
    """``count`` is the number of passes so far."""

    def __init__(self, partitions: Sequence[Any]) -> None:
        self.partitions, self.count = partitions, 0
        self._known: dict[bytes, list[Any]] = {}

    def total(self, task: Callable[[Any], list[Any]]) -> list[Any]:
        """The sum of what ``task`` gives for each partition, in a list as in ``_sum``."""
        parcel = cloudpickle.dumps(task)
        key = hashlib.blake2b(parcel).digest()
        if key in self._known:
            return copy.deepcopy(self._known[key])
        self.count += 1
        shared = dask.delayed(parcel, traverse=False)
        level = leaves = [
            dask.delayed(_on_partition)(own, shared, j) for j, own in enumerate(self.partitions)
        ]
        while len(level) > 1:
            starts = range(0, len(level), _BRANCHES)
            level = [dask.delayed(_sum)(*level[j : j + _BRANCHES]) for j in starts]
        with counting():
            found = self._computed(level[0], leaves)
        buffers: list[Any] = []
        size = len(pickle.dumps(found, 5, buffer_callback=buffers.append))
        if size + sum(own.raw().nbytes for own in buffers) < _SMALL_BYTES:
            self._known = dict([*self._known.items(), (key, copy.deepcopy(found))][-_REMEMBERED:])
        return found

    def _computed(self, root: Any, leaves: list[Any]) -> list[Any]:
        if not watched():
            return root.compute()
        labels = (
            f"pass {self.count}, partition {j + 1} of {len(leaves)}" for j in range(len(leaves))
        )
        client: Any = getattr(dask.base.get_scheduler(), "__self__", None)
        if hasattr(client, "scheduler_info"):
            from distributed import as_completed

            total, *marks = client.compute([root, *map(dask.delayed(_nothing), leaves)])
            for mark, label in zip(as_completed(marks), labels):
                if mark.status == "error":
                    break
                tick(label)
            return total.result()
        keys = {leaf.key for leaf in leaves}

        def finished(key: Any, *_: Any) -> None:
            if key in keys:
                tick(next(labels))

        with Callback(posttask=finished):
            return root.compute()
