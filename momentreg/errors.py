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
from typing import TYPE_CHECKING, Any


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


class UnavailableError(NotApplicableError, AttributeError):
    """An attribute that this result lacks. Other packages look for such with ``hasattr``."""


class NeedsAllRowsError(NotApplicableError):
    """Something cannot be done from sums over the partitions of a Dask frame."""

    def __init__(self, what: str = "This", instead: str = "") -> None:
        super().__init__(what, instead)

    def naming(self, what: str) -> NeedsAllRowsError:
        """With a name for what was asked, if it has none."""
        return NeedsAllRowsError(what, self.args[1]) if self.args[0] == "This" else self

    def __str__(self) -> str:
        what, instead = self.args
        instead = instead or "Use data in memory: .compute() the frame, or a sample of it."
        return (
            f"{what} needs all rows together or in order, but those of a Dask frame lie in "
            f"partitions. {instead}"
        )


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


class MissingExtraError(MomentRegError, ImportError):
    """An optional dependency is not installed."""


@functools.cache
def _with_attribute_error(kind: type[MomentRegError]) -> type[MomentRegError]:
    """A subclass of the same name that is an AttributeError too, and is pickled as ``kind``."""

    def reduced(error: MomentRegError) -> tuple[Any, ...]:
        return kind, error.args, vars(error)

    members = {"__module__": kind.__module__, "__doc__": kind.__doc__, "__reduce__": reduced}
    return type(kind.__name__, (kind, AttributeError), members)


class Inspectable:
    """An object on which ``hasattr`` and ``inspect.getmembers`` never raise our errors.

    Those functions, and the editors that use them, expect only an AttributeError from a property.
    So a property's refusal keeps its class and its message, and becomes an AttributeError too.
    """

    # A type checker would take this method to allow every name.
    if not TYPE_CHECKING:

        def __getattribute__(self, name: str) -> Any:
            try:
                return super().__getattribute__(name)
            except MomentRegError as error:
                if isinstance(error, AttributeError):
                    raise
                refusal = _with_attribute_error(type(error))(*error.args)
                vars(refusal).update(vars(error))
                raise refusal.with_traceback(error.__traceback__) from None


class MomentRegWarning(UserWarning):
    """Base class of every warning that momentreg gives."""


_WITHHELD: ContextVar[list[str] | None] = ContextVar("withheld", default=None)


@contextmanager
def quietly() -> Iterator[list[str]]:
    """Withhold our warnings in this thread, in a list. Python's filters are all threads'."""
    withheld: list[str] = []
    token = _WITHHELD.set(withheld)
    try:
        yield withheld
    finally:
        _WITHHELD.reset(token)


def warn(message: str) -> None:
    """Warn, pointing at the first line outside the package."""
    if (withheld := _WITHHELD.get()) is not None:
        withheld.append(message)
        return
    # Properties and context managers put the standard library between the package's own frames.
    inside = (os.path.dirname(__file__) + os.sep, functools.__file__, contextlib.__file__)
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(inside):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, MomentRegWarning, stacklevel=level)
