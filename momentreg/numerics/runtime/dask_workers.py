"""Send a function to each worker of a Dask cluster once, however often it is called there.

The function, or *task*, that makes a bootstrap draw carries all of the model's data. Sending it
with every batch of draws would take longer than the draws. So it is stored on the workers, and
each batch carries only its name.
"""

from __future__ import annotations

import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from distributed import WorkerPlugin, get_worker


@contextmanager
def stored_on_workers(client: Any, task: Callable[[Any], Any]) -> Iterator[Callable[[Any], Any]]:
    """Store the task on the cluster's workers, and yield a caller of it that is cheap to send."""
    name = f"momentreg-{uuid.uuid4().hex}"
    client.register_plugin(_StoredTask(task), name=name)
    try:
        yield _TaskByName(name, task)
    finally:
        client.unregister_worker_plugin(name)


class _StoredTask(WorkerPlugin):
    """Holds the task on a worker.

    Unlike scattered data, a plugin outlives a lost worker and reaches its replacement.
    """

    def __init__(self, task: Callable[[Any], Any]) -> None:
        self.task = task


class _TaskByName:
    """Calls the task that the worker has stored under ``name``. Only the name is pickled.

    The original also keeps the task, because joblib runs it in this process if there is just one
    worker.
    """

    def __init__(self, name: str, task: Callable[[Any], Any] | None = None) -> None:
        self.name = name
        self.task = task

    def __reduce__(self) -> tuple[type, tuple[str]]:
        """Pickle the name, and leave the task behind."""
        return _TaskByName, (self.name,)

    def __call__(self, argument: Any) -> Any:
        if self.task is not None:
            return self.task(argument)
        return get_worker().plugins[self.name].task(argument)
