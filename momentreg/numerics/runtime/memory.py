"""Refuse an array that would not fit in memory, before it is made.

A process that runs out of memory is often killed without a message. So code that is about to make
a large array calls ``require_memory``, which raises an error that says what to do.
"""

from __future__ import annotations

import os
import sys
from collections.abc import Iterator
from pathlib import Path

from momentreg.errors import DataError

# Where Linux describes the control groups, which limit a container, and this process.
_CGROUPS = Path("/sys/fs/cgroup")
_OWN = Path("/proc/self")
# A request for no more bytes than this is not worth reading the limits for.
_SMALL = 5e7
# On Windows the limits are not read, and this many bytes are taken to be available.
_ASSUMED_ON_WINDOWS = 16e9
_BYTES_PER_NUMBER = 8.0


def require_memory(cells: float, what: str, cure: str) -> None:
    """Raise a ``DataError`` unless ``cells`` more floats fit in memory.

    The message starts with ``what``, which names the array, and ends with the advice in ``cure``.
    """
    needed = _BYTES_PER_NUMBER * cells
    if needed > _SMALL:
        room = available()
        if needed > room:
            raise DataError(
                f"{what} would need about {needed / 1e9:.1f} GB, and this process can have "
                f"{room / 1e9:.1f} GB more. {cure}"
            )


def available() -> float:
    """How many more bytes this process may use.

    That is the least that the machine, the container and the process's own limits leave. What
    other processes use is not counted.
    """
    if sys.platform == "win32":
        return _ASSUMED_ON_WINDOWS
    import resource

    page_bytes = os.sysconf("SC_PAGE_SIZE")
    # This file counts the process's pages. Where there is none, as on macOS, take them as zero.
    page_counts = _read_or_empty(_OWN / "statm").split() or ["0"] * 6
    mapped = page_bytes * int(page_counts[0])
    resident = page_bytes * int(page_counts[1])
    data = page_bytes * int(page_counts[5])

    physical = page_bytes * os.sysconf("SC_PHYS_PAGES")
    room = [limit - resident for limit in (physical, *_container_limits())]
    for limited_resource, used in ((resource.RLIMIT_AS, mapped), (resource.RLIMIT_DATA, data)):
        soft_limit, _ = resource.getrlimit(limited_resource)
        if soft_limit != resource.RLIM_INFINITY:
            room.append(soft_limit - used)
    return max(float(min(room)), 0.0)


def _container_limits() -> Iterator[float]:
    """The memory limits, in bytes, of this process's control groups and of their parents."""
    for line in _read_or_empty(_OWN / "cgroup").splitlines():
        _, controllers, group_path = line.split(":", 2)
        # Version 2 of control groups names no controllers, and version 1 has a line for each.
        if not controllers:
            file_name = "memory.max"
        elif "memory" in controllers.split(","):
            file_name = "memory.limit_in_bytes"
        else:
            continue
        group = Path(group_path.lstrip("/"))
        for folder in (group, *group.parents):
            limit = _read_or_empty(_CGROUPS / controllers / folder / file_name).strip()
            if limit.isdigit():
                yield float(limit)


def _read_or_empty(path: Path) -> str:
    try:
        return path.read_text()
    except OSError:
        return ""
