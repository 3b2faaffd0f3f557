"""The package's errors and warnings, and the functions that give or withhold a warning.

Every error that we raise on purpose is a ``MomentRegError``, so one ``except`` catches them all.
Code in the package warns through ``warn``, and never through Python's ``warnings`` directly.
"""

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
    """A member that this result lacks. It is an AttributeError too, so ``hasattr`` says False."""


# The subject of a ``NeedsAllRowsError``'s message, until a caller says what was asked for.
_UNNAMED = "This"


class NeedsAllRowsError(NotApplicableError):
    """Something cannot be done from sums over the partitions of a Dask frame.

    ``what`` names it, and ``instead`` is advice on what to do. Low-level code does not know what
    the user asked for, and leaves ``what`` for a caller to fill in with ``naming``.
    """

    def __init__(self, what: str = _UNNAMED, instead: str = "") -> None:
        super().__init__(what, instead)

    def naming(self, what: str) -> NeedsAllRowsError:
        """This error with a name for what was asked, unless it has one already."""
        current_name, instead = self.args
        return NeedsAllRowsError(what, instead) if current_name == _UNNAMED else self

    def __str__(self) -> str:
        what, instead = self.args
        instead = instead or "Use data in memory: .compute() the frame, or a sample of it."
        return (
            f"{what} needs all rows together or in order, but a Dask frame is read one partition "
            f"at a time. {instead}"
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
def _with_attribute_error(error_class: type[MomentRegError]) -> type[MomentRegError]:
    """A subclass of an error class, with the same name, that is an AttributeError too.

    Pickle could not find this class by its name, so its errors are pickled as the original class.
    """

    def reduced(error: MomentRegError) -> tuple[Any, ...]:
        return error_class, error.args, vars(error)

    members = {
        "__module__": error_class.__module__,
        "__doc__": error_class.__doc__,
        "__reduce__": reduced,
    }
    return type(error_class.__name__, (error_class, AttributeError), members)


def missing_attribute(owner: object, name: str, advice: str) -> AttributeError:
    """Python's usual error for an attribute that ``owner`` lacks, followed by any advice."""
    message = f"{type(owner).__name__!r} object has no attribute {name!r}"
    if not advice:
        return AttributeError(message)
    # Without a name, Python does not add a guess of its own to the advice.
    return AttributeError(f"{message}. {advice}", name=None)


class Inspectable:
    """An object on which ``hasattr`` and ``inspect.getmembers`` never raise our errors.

    Those functions, and the editors that use them, expect only an AttributeError from a property.
    So any ``MomentRegError`` that a property raises becomes an AttributeError too. It keeps its
    class and its message.

    A subclass can add advice to the error for a name that it lacks, in ``_advice_on_missing``. A
    ``__getattr__`` would not do for that, because it would also replace a property's refusal.
    """

    @classmethod
    def _advice_on_missing(cls, name: str) -> str:
        """Sentences on what to type in place of a name that the class lacks; empty if none."""
        return ""

    # Hidden from type checkers. If they saw ``__getattribute__``, they would accept any attribute
    # of a subclass, even a misspelt one.
    if not TYPE_CHECKING:

        def __getattribute__(self, name: str) -> Any:
            try:
                return super().__getattribute__(name)
            except MomentRegError as error:
                if isinstance(error, AttributeError):
                    raise
                converted = _with_attribute_error(type(error))(*error.args)
                vars(converted).update(vars(error))
                raise converted.with_traceback(error.__traceback__) from None
            except AttributeError:
                owner = type(self)
                # If the class has the name, the error comes from within a property.
                advice = "" if hasattr(owner, name) else owner._advice_on_missing(name)
                if not advice:
                    raise
                raise missing_attribute(self, name, advice) from None


class MomentRegWarning(UserWarning):
    """Base class of every warning that momentreg gives."""


# Inside quietly(), the list that collects the warnings. Each thread has its own.
_WITHHELD: ContextVar[list[str] | None] = ContextVar("withheld", default=None)


@contextmanager
def quietly() -> Iterator[list[str]]:
    """Collect our warnings in the list that this yields, in place of giving them.

    ``warnings.catch_warnings`` would not do, because it affects every thread.
    """
    withheld: list[str] = []
    token = _WITHHELD.set(withheld)
    try:
        yield withheld
    finally:
        _WITHHELD.reset(token)


def warn(message: str) -> None:
    """Give a ``MomentRegWarning`` that points at the user's line which called the package."""
    if (withheld := _WITHHELD.get()) is not None:
        withheld.append(message)
        return
    # Properties and context managers put the standard library between the package's own frames.
    inside = (os.path.dirname(__file__) + os.sep, functools.__file__, contextlib.__file__)
    frame = sys._getframe()
    stacklevel = 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(inside):
        frame = frame.f_back
        stacklevel += 1
    warnings.warn(message, MomentRegWarning, stacklevel=stacklevel)
