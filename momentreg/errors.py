"""Errors and warnings."""

from __future__ import annotations

import contextlib
import functools
import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any


class MomentRegError(Exception):
    """Base class of every error that momentreg raises."""


class FormulaError(MomentRegError, ValueError):
    """A formula cannot be read, or names something that does not exist."""


class DataError(MomentRegError, ValueError):
    """The data cannot be used as they are."""


class OptionError(MomentRegError, ValueError):
    """An argument has a name or a value that is not valid."""


class NotApplicableError(MomentRegError):
    """A method, test or result does not exist for this kind of model or fit."""


class IdentificationError(MomentRegError):
    """The moments do not determine the parameters or the weight matrix."""


class ConvergenceError(MomentRegError):
    """A solver did not reach a verified optimum.

    Attributes
    ----------
    params : pandas.Series or None
        The last iterate.
    """

    def __init__(self, message: str, params: Any = None) -> None:
        super().__init__(message)
        self.params = params


class MomentRegWarning(UserWarning):
    """Base class of every warning that momentreg gives."""


_QUIET = ContextVar("quiet", default=False)


@contextmanager
def quietly() -> Iterator[None]:
    """Give no warnings of ours in this thread. Python's own filters are shared by all threads."""
    token = _QUIET.set(True)
    try:
        yield
    finally:
        _QUIET.reset(token)


def warn(message: str) -> None:
    """Warn, pointing at the first line outside the package."""
    if _QUIET.get():
        return
    # Properties and context managers put the standard library between the package's own frames.
    inside = (os.path.dirname(__file__) + os.sep, functools.__file__, contextlib.__file__)
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(inside):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, MomentRegWarning, stacklevel=level)
