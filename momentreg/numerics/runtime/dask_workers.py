"""Send a task's data to each Dask worker once."""

from __future__ import annotations

import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from distributed import WorkerPlugin, get_worker


class _Payload(WorkerPlugin):
    """Unlike scattered data, a plugin outlives a lost worker and reaches its replacement."""

    def __init__(self, task: Callable[[Any], Any]) -> None:
        self.task = task


class _StandIn:
    """Travels without its task. It keeps it at home, where joblib works if there is one worker."""

    def __init__(self, name: str, task: Callable[[Any], Any] | None = None) -> None:
        self.name, self.task = name, task

    def __reduce__(self) -> tuple[type, tuple[str]]:
        return _StandIn, (self.name,)

    def __call__(self, argument: Any) -> Any:
        return (self.task or get_worker().plugins[self.name].task)(argument)


@contextmanager
def shipped(client: Any, task: Callable[[Any], Any]) -> Iterator[Callable[[Any], Any]]:
    """Yield a small stand-in for ``task`` that works on the cluster's workers."""
    name = f"momentreg-{uuid.uuid4().hex}"
    client.register_plugin(_Payload(task), name=name)
    try:
        yield _StandIn(name, task)
    finally:
        client.unregister_worker_plugin(name)
