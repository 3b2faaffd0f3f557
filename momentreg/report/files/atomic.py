"""Write a file whole or not at all."""

from __future__ import annotations

import os
import shutil
import uuid
from pathlib import Path
from typing import Any

from momentreg.errors import OptionError


def file_path(path: Any) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise OptionError(f"path must be the name of a file, not {path!r}.")
    return Path(path).expanduser()


def write_atomically(path: Path, content: bytes) -> None:
    """A failure leaves any earlier file as it was. A link keeps pointing to its target."""
    target = path.resolve()
    draft = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with draft.open("xb") as file:
            if target.is_file():
                shutil.copymode(target, draft)
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, target)
    except OSError as error:
        raise OSError(error.errno, error.strerror or str(error), str(path)) from None
    finally:
        if draft.exists():
            draft.unlink()
