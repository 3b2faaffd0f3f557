"""How much memory this process may still use, so that a request too large is refused in time."""

from __future__ import annotations

import os
import sys
from collections.abc import Iterator
from pathlib import Path

from momentreg.errors import DataError

_CGROUPS, _OWN = Path("/sys/fs/cgroup"), Path("/proc/self")
# Less than this is not worth reading the limits for.
_SMALL = 5e7


def _text(path: Path) -> str:
    try:
        return path.read_text()
    except OSError:
        return ""


def _container_limits() -> Iterator[float]:
    """The limits of this process's control groups and their parents, in versions 2 and 1."""
    for line in _text(_OWN / "cgroup").splitlines():
        _, controllers, place = line.split(":", 2)
        if controllers and "memory" not in controllers.split(","):
            continue
        own = Path(place.lstrip("/"))
        for folder in (own, *own.parents):
            name = "memory.limit_in_bytes" if controllers else "memory.max"
            limit = _text(_CGROUPS / controllers / folder / name).strip()
            if limit.isdigit():
                yield float(limit)


def available() -> float:
    """In bytes: the least that the machine, the container and the process's own limits leave."""
    if sys.platform == "win32":
        return 16e9
    import resource

    page = os.sysconf("SC_PAGE_SIZE")
    pages = _text(_OWN / "statm").split() or ["0"] * 6
    mapped, resident, data = (page * int(pages[j]) for j in (0, 1, 5))
    left = [
        limit - resident for limit in (page * os.sysconf("SC_PHYS_PAGES"), *_container_limits())
    ]
    for kind, used in ((resource.RLIMIT_AS, mapped), (resource.RLIMIT_DATA, data)):
        limit = resource.getrlimit(kind)[0]
        if limit != resource.RLIM_INFINITY:
            left.append(limit - used)
    return max(float(min(left)), 0.0)


def require_memory(cells: float, what: str, cure: str) -> None:
    """Refuse unless this many numbers fit."""
    needed = 8.0 * cells
    if needed > _SMALL and needed > (left := available()):
        raise DataError(
            f"{what} would need about {needed / 1e9:.1f} GB, and this process can have "
            f"{left / 1e9:.1f} GB more. {cure}"
        )
