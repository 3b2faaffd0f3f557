"""Errors and warnings, and the checks of user input that every layer shares."""

from __future__ import annotations

import difflib
import math
import numbers
import os
import re
import sys
import warnings
from collections.abc import Collection, Iterable, Iterator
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
    package = os.path.dirname(__file__) + os.sep
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, MomentRegWarning, stacklevel=level)


def listing(names: Iterable[Any], most: int = 8) -> str:
    """Join names for a message, cutting a long list short."""
    shown = [str(name) for name in names]
    more = f" and {len(shown) - most} more" if len(shown) > most else ""
    return ", ".join(shown[:most]) + more


def plural(noun: str, size: int) -> str:
    return noun if size == 1 else f"{noun}s"


def suggestion(name: Any, valid: Iterable[Any]) -> str:
    """A sentence that gives the nearest valid name, or else the valid names."""
    lowered = {str(item).lower(): str(item) for item in valid}
    close = difflib.get_close_matches(str(name).lower(), lowered, n=1, cutoff=0.5)
    if close:
        return f"Did you mean {lowered[close[0]]!r}?"
    return f"Valid names: {listing(lowered.values(), 25)}." if lowered else "There are none."


def choice(value: Any, valid: Collection[str], what: str) -> str:
    """Return the member of ``valid`` that ``value`` spells, in any letter case."""
    for item in valid:
        if isinstance(value, str) and value.lower() == item.lower():
            return item
    raise OptionError(f"Unknown {what} {value!r}. {suggestion(value, valid)}")


def position(name: Any, valid: list[str], what: str) -> int:
    """Index of a parameter, instrument or term. Spaces matter only if they tell names apart."""
    if name in valid:
        return valid.index(name)
    close = [item for item in valid if isinstance(name, str) and squeezed(item) == squeezed(name)]
    if len(close) > 1:
        raise OptionError(f"The {what} {name!r} could be {listing(map(repr, close))}. Spell it so.")
    if close:
        return valid.index(close[0])
    raise OptionError(f"Unknown {what} {name!r}. {suggestion(name, valid)}")


def squeezed(name: str) -> str:
    """A name without what a formula may spell either way: spaces, ``np.``, and ``**`` for ``^``."""
    return re.sub(r"\bnp\.(?=\w+\()", "", "".join(name.split())).replace("**", "^")


def labelled(labels: Iterable[Any], valid: list[str], what: str) -> list[int] | None:
    """The position of each label's name; None if the axis is to be read by position.

    That is so if it has the full length, and each label is either no name or in its own place.
    """
    given, known = list(labels), set(map(squeezed, valid))
    named = [j for j, x in enumerate(given) if isinstance(x, str) and squeezed(x) in known]
    if not named:
        return None
    if len(given) == len(valid) and all(position(given[j], valid, what) == j for j in named):
        return None
    places = [position(label, valid, what) for label in given]
    if len(set(places)) < len(places):
        raise OptionError(f"A {what} stands twice among the labels {listing(given)}. Keep one.")
    return places


def several(names: Any) -> list[Any]:
    """One name, or any collection of names, as a list."""
    if isinstance(names, str) or not isinstance(names, Iterable):
        return [] if names is None else [names]
    return list(names)


def number(value: Any, name: str, low: float = -math.inf, high: float = math.inf) -> float:
    """Check that ``value`` is a real number strictly between the limits."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise OptionError(f"{name} must be a number, not {value!r}.")
    if not low < float(value) < high:
        raise OptionError(f"{name} must lie strictly between {low:g} and {high:g}; got {value}.")
    return float(value)


def count(value: Any, name: str, least: int = 1) -> int:
    """Check that ``value`` is a whole number of at least ``least``."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise OptionError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def flag(value: Any, name: str) -> bool:
    """Check that ``value`` is True or False."""
    if not any(
        value is item or (hasattr(value, "dtype") and value == item) for item in (True, False)
    ):
        raise OptionError(f"{name} must be True or False, not {value!r}.")
    return bool(value)
