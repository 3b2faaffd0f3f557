"""The checks of user input, and the pieces of their messages, that every layer shares."""

from __future__ import annotations

import difflib
import math
import numbers
import re
import unicodedata
from collections.abc import Collection, Iterable, Sized
from typing import Any

from momentreg.errors import OptionError

_SHOWN = 26


def listing(names: Iterable[Any], most: int = 8) -> str:
    """Join names for a message, cutting a long list short."""
    shown = [str(name) for name in names]
    more = f" and {len(shown) - most} more" if len(shown) > most else ""
    return ", ".join(shown[:most]) + more


def plural(noun: str, size: int) -> str:
    return noun if size == 1 else f"{noun}s"


def _folded(name: str) -> str:
    return re.sub(r"[\s_\ufeff]|^ï»¿", "", unicodedata.normalize("NFC", name)).casefold()


def _shared_start(a: str, b: str) -> int:
    return next((j for j, pair in enumerate(zip(a, b)) if pair[0] != pair[1]), min(len(a), len(b)))


def _is_slip(typed: str, name: str) -> bool:
    """One letter missed, added, changed or swapped. Another first letter or digit, as in lwage or
    x2, makes another variable. In a name such as a:x, each part is judged on its own."""
    if ":" in typed and typed.count(":") == name.count(":"):
        differing = [pair for pair in zip(typed.split(":"), name.split(":")) if pair[0] != pair[1]]
        return len(differing) == 1 and _is_slip(*differing[0])
    if min(len(typed), len(name)) < 3 or typed[0] != name[0]:
        return False
    head = _shared_start(typed, name)
    tail = _shared_start(typed[head:][::-1], name[head:][::-1])
    a, b = (text[head : len(text) - tail] for text in (typed, name))
    return (a + b).isalpha() and (max(len(a), len(b)) == 1 or (len(a) == 2 and a == b[::-1]))


def suggestion(name: Any, valid: Iterable[Any]) -> str:
    """A sentence that gives the name if this is a plain misspelling, or else the valid names."""
    typed, folded = _folded(str(name)), {str(item): _folded(str(item)) for item in valid}
    meant = [item for item, text in folded.items() if text == typed]
    meant = meant or [item for item, text in folded.items() if _is_slip(typed, text)]
    if len(meant) == 1:
        return f"Did you mean {meant[0]!r}?"
    names = list(folded)
    if len(names) > _SHOWN:
        names.sort(key=lambda item: -difflib.SequenceMatcher(None, typed, folded[item]).ratio())
    return f"Valid names: {listing(map(repr, names), _SHOWN)}." if names else "There are none."


def choice(value: Any, valid: Collection[str], what: str) -> str:
    """Return the member of ``valid`` that ``value`` spells, in any letter case."""
    for item in valid:
        if isinstance(value, str) and value.lower() == item.lower():
            return item
    raise OptionError(f"Unknown {what} {value!r}. {suggestion(value, valid)}")


def position(name: Any, valid: list[str], what: str) -> int:
    """Index of a parameter, instrument or term. Spaces matter only if they tell names apart."""
    _refuse_values(name, what)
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


def column_names(given: Any) -> list[Any]:
    """As ``several``, where a data frame of any library stands for the names of its columns."""
    for attribute in ("column_names", "columns"):
        if hasattr(given, attribute):
            return list(getattr(given, attribute))
    names = several(given)
    for name in names:
        _refuse_values(name, "column")
    return names


def _refuse_values(name: Any, what: str) -> None:
    if isinstance(name, Sized) and not isinstance(name, str | tuple):
        raise OptionError(f"Give each {what} by its name, not as a {type(name).__name__}.")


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
