"""Sum a function over the partitions of a Dask frame, on whichever scheduler is in use.

One such sum is a *pass*. The function, or *task*, is pickled once into a *parcel* of bytes, which
goes to each worker once. The results are added in a fixed tree, so the numbers depend on the
partitions and not on the workers. No pass relies on what an earlier one left on a worker, so Dask
can replace a worker that is lost.

A task returns a list with one result, or an empty list for a partition without usable rows.

Small totals are cached under a hash of the parcel, so that a repeated task does not read the data
again. A task must therefore be pure: it has no side effects, and its result depends only on the
partition and on what is pickled with it.
"""

from __future__ import annotations

import copy
import hashlib
import pickle
import threading
from collections.abc import Callable, Iterator, Sequence
from functools import reduce
from typing import Any

import cloudpickle
import dask
import numpy as np
from dask.callbacks import Callback

from momentreg.errors import DataError, quietly
from momentreg.numerics.runtime.passes import add_results, inside_a_pass
from momentreg.numerics.runtime.progress import counting, tick, watched
from momentreg.numerics.runtime.threads import one_thread

# How many results each node of the tree adds up.
_BRANCHES = 8
# The latest totals are kept, in case they are asked for again: this many, each below this size.
_MOST_REMEMBERED = 64
_MOST_REMEMBERED_BYTES = 200_000
# For each thread, the last parcel that it opened and the task that was in it.
_LAST_OPENED = threading.local()


class Passes:
    """Runs passes over the ``partitions`` of one frame, each of which is a ``dask.delayed``.

    ``count`` is the number of passes that it has run.
    """

    def __init__(self, partitions: Sequence[Any]) -> None:
        self.partitions = partitions
        self.count = 0
        self._remembered: dict[bytes, list[Any]] = {}

    def total(self, task: Callable[[Any], list[Any]]) -> list[Any]:
        """A list with the sum of the task's results; an empty one if no partition gave any."""
        parcel = cloudpickle.dumps(task)
        digest = hashlib.blake2b(parcel).digest()
        if digest in self._remembered:
            return copy.deepcopy(self._remembered[digest])
        self.count += 1
        shared_parcel = dask.delayed(parcel, traverse=False)
        leaves = [
            dask.delayed(_on_partition)(partition, shared_parcel, number)
            for number, partition in enumerate(self.partitions)
        ]
        with counting():
            total = self._compute(_sum_tree(leaves), leaves)
        self._remember(digest, total)
        return total

    def _remember(self, digest: bytes, total: list[Any]) -> None:
        """Keep a copy of the total if it is small, and forget the oldest if there are too many."""
        if _pickled_bytes(total) >= _MOST_REMEMBERED_BYTES:
            return
        entries = [*self._remembered.items(), (digest, copy.deepcopy(total))]
        self._remembered = dict(entries[-_MOST_REMEMBERED:])

    def _compute(self, tree: Any, leaves: list[Any]) -> list[Any]:
        """Compute the tree. If someone is watching, tick the progress bar as each leaf is done."""
        if not watched():
            return tree.compute()
        labels = (
            f"pass {self.count}, partition {j + 1} of {len(leaves)}" for j in range(len(leaves))
        )
        # On a cluster, Dask's scheduler function is a method of the client.
        client: Any = getattr(dask.base.get_scheduler(), "__self__", None)
        if hasattr(client, "scheduler_info"):
            return _watch_on_cluster(client, tree, leaves, labels)
        return _watch_locally(tree, leaves, labels)


def packed(task: Callable[[Any], Any]) -> Any:
    """The pickled task, as one node of a Dask graph, so that it goes to each worker once.

    It serves results that keep their rows, such as residuals, and so are no sum:
    ``frame.map_partitions(run_packed, packed(task))`` applies the task to each partition.
    """
    return dask.delayed(cloudpickle.dumps(task), traverse=False)


def run_packed(partition: Any, parcel: bytes) -> Any:
    """Run a parcel's task on one partition, without warnings and without starting threads."""
    with np.errstate(all="ignore"), quietly(), one_thread(), inside_a_pass():
        return _task_in(parcel)(partition)


def _task_in(parcel: bytes) -> Callable[[Any], Any]:
    """This thread's own copy of the task.

    Threads cannot share one, because a pandas index is not safe while it builds its hash table.
    """
    if getattr(_LAST_OPENED, "parcel", None) != parcel:
        _LAST_OPENED.task = pickle.loads(parcel)
        _LAST_OPENED.parcel = parcel
    return _LAST_OPENED.task


def _on_partition(partition: Any, parcel: bytes, number: int) -> list[Any]:
    """Run a parcel's task on one partition, and name the partition if its data are at fault."""
    try:
        return run_packed(partition, parcel)
    except DataError as error:
        raise DataError(f"In partition {number}: {error}") from None


def _sum_tree(leaves: list[Any]) -> Any:
    """The delayed sum of the leaves, which adds ``_BRANCHES`` neighbours at a time."""
    nodes = leaves
    while len(nodes) > 1:
        starts = range(0, len(nodes), _BRANCHES)
        nodes = [dask.delayed(_sum)(*nodes[start : start + _BRANCHES]) for start in starts]
    return nodes[0]


def _sum(*branches: list[Any]) -> list[Any]:
    """Add up lists of one result or none, and give such a list."""
    results = [result for branch in branches for result in branch]
    return [reduce(add_results, results)] if results else []


def _pickled_bytes(value: Any) -> int:
    """The size of a value's pickle, measured without copying its arrays."""
    buffers: list[Any] = []
    without_arrays = pickle.dumps(value, protocol=5, buffer_callback=buffers.append)
    return len(without_arrays) + sum(buffer.raw().nbytes for buffer in buffers)


def _watch_on_cluster(
    client: Any, tree: Any, leaves: list[Any], labels: Iterator[str]
) -> list[Any]:
    """Compute the tree on a cluster, and tick with the next label as each leaf is done."""
    from distributed import as_completed

    # A future of the leaf itself would keep its result in the worker's memory.
    markers = [dask.delayed(_discard)(leaf) for leaf in leaves]
    total, *futures = client.compute([tree, *markers])
    for future, label in zip(as_completed(futures), labels):
        if future.status == "error":
            break
        tick(label)
    return total.result()


def _discard(_result: Any) -> None:
    """Depend on a result without keeping it."""
    return None


def _watch_locally(tree: Any, leaves: list[Any], labels: Iterator[str]) -> list[Any]:
    """Compute the tree on a local scheduler, and tick with the next label as each leaf is done."""
    leaf_keys = {leaf.key for leaf in leaves}

    def after_task(key: Any, *_: Any) -> None:
        if key in leaf_keys:
            tick(next(labels))

    with Callback(posttask=after_task):
        return tree.compute()
