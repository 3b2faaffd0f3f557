"""Send a task's data to each Dask worker once."""

from __future__ import annotations

import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

from distributed import WorkerPlugin, get_worker


class _Payload(WorkerPlugin):
    """Unlike scattered data, a plugin outlives a lost worker and reaches its replacement."""

    def __init__(self, task: Callable[[Any], Any]) -> None:
        self.task = task


def _call(name: str, argument: Any) -> Any:
    return get_worker().plugins[name].task(argument)


@contextmanager
def shipped(client: Any, task: Callable[[Any], Any]) -> Iterator[Callable[[Any], Any]]:
    """Yield a small stand-in for ``task`` that works on the cluster's workers."""
    name = f"momentreg-{uuid.uuid4().hex}"
    client.register_plugin(_Payload(task), name=name)
    try:
        yield partial(_call, name)
    finally:
        client.unregister_worker_plugin(name)
