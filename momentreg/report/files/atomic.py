"""Writes a file whole or not at all.

A full disk or an interrupt must not destroy a result that was saved earlier under the same name.
So the content goes to a temporary file, which takes the target's place only when it is complete.
"""

from __future__ import annotations

import os
import shutil
import uuid
from pathlib import Path
from typing import Any

from momentreg.errors import OptionError


def file_path(path: Any) -> Path:
    """The user's ``path`` argument, checked, and with a leading ``~`` expanded."""
    if not isinstance(path, str | os.PathLike):
        raise OptionError(f"path must be the name of a file, not {path!r}.")
    return Path(path).expanduser()


def write_atomically(path: Path, content: bytes) -> None:
    """Write ``content`` to ``path``. A failure leaves any earlier file there as it was.

    A file that is replaced keeps its permissions. If ``path`` is a symbolic link, the file that it
    points to is replaced, and the link stays.
    """
    target = path.resolve()
    # It must be in the target's folder, as a rename is atomic only within one file system.
    temporary = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with temporary.open("xb") as file:
            if target.is_file():
                shutil.copymode(target, temporary)
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        os.replace(temporary, target)
    except OSError as error:
        # Name the path that the user gave, and not the temporary file.
        raise OSError(error.errno, error.strerror or str(error), str(path)) from None
    finally:
        if temporary.exists():
            temporary.unlink()
