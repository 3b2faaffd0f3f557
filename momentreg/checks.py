"""Check the arguments that users give, and word the parts that many messages share.

Each check returns the value in its clean form, or raises an ``OptionError`` that says what was
expected. Its argument ``name`` or ``what`` is what the message calls the thing, as in "Unknown
*instrument* 'z9'". A name that is not found gets a suggestion, but is never corrected silently.
"""

from __future__ import annotations

import difflib
import math
import numbers
import re
import unicodedata
from collections.abc import Collection, Iterable, Sized
from typing import Any

from momentreg.errors import OptionError

# A message lists all valid names up to the first number. Of more, it shows the second number.
_LONGEST_WHOLE_LIST = 16
_NAMES_IN_CUT_LIST = 12
# The likeness to an unknown name, from 0 to 1, at which a valid one is moved to the front of the
# list, and at which it is offered as what was meant.
_SIMILAR = 0.5
_VERY_SIMILAR = 0.8


def listing(names: Iterable[Any], most: int = 8) -> str:
    """Join names with commas. After the first ``most``, say only how many more there are."""
    texts = [str(name) for name in names]
    more = f" and {len(texts) - most} more" if len(texts) > most else ""
    return ", ".join(texts[:most]) + more


def plural(noun: str, amount: int) -> str:
    """The noun, with an "s" unless there is exactly one."""
    return noun if amount == 1 else f"{noun}s"


def suggestion(name: Any, valid: Iterable[Any]) -> str:
    """Sentences to follow "Unknown name": the name that was probably meant, and the valid ones.

    The valid names are left out if one of them was surely meant. Otherwise those that resemble
    ``name`` come first, the nearest in front, and a long list is cut.
    """
    typed = _simplified(str(name))
    simplified = {str(candidate): _simplified(str(candidate)) for candidate in valid}
    if not simplified:
        return "There are none to choose from."
    meant = [candidate for candidate, text in simplified.items() if text == typed]
    if not meant:
        meant = [candidate for candidate, text in simplified.items() if _is_typo(typed, text)]
    if len(meant) == 1:
        return f"Did you mean {meant[0]!r}?"

    likeness = {
        candidate: difflib.SequenceMatcher(None, typed, text).ratio()
        for candidate, text in simplified.items()
    }
    similar = [candidate for candidate in simplified if likeness[candidate] >= _SIMILAR]
    similar.sort(key=likeness.__getitem__, reverse=True)
    names = list(dict.fromkeys([*similar, *simplified]))
    n_shown = len(names) if len(names) <= _LONGEST_WHOLE_LIST else _NAMES_IN_CUT_LIST
    valid_names = f"Valid names: {listing(map(repr, names), n_shown)}."
    nearest = names[0]
    if likeness[nearest] >= _VERY_SIMILAR and _may_be_same_variable(typed, simplified[nearest]):
        return f"Did you mean {nearest!r}? {valid_names}"
    return valid_names


def _may_be_same_variable(typed: str, name: str) -> bool:
    """Whether two similar names may be spellings of one variable, as fathereduc and fatheduc are.

    A prefix, a suffix or another digit marks a different variable: lwage, expersq, x2. So the two
    must begin alike, end alike and have the same digits.
    """
    have_same_ends = typed[:1] == name[:1] and typed[-1:] == name[-1:]
    have_same_digits = re.findall(r"\d+", typed) == re.findall(r"\d+", name)
    return (typed + name).isalnum() and have_same_ends and have_same_digits


def _simplified(name: str) -> str:
    """A name in lower case, without spaces, underscores, or the byte-order mark of a CSV file."""
    # The last pattern is that mark as it looks when a UTF-8 file is read as Latin-1.
    return re.sub(r"[\s_\ufeff]|^ï»¿", "", unicodedata.normalize("NFC", name)).casefold()


def _is_typo(typed: str, name: str) -> bool:
    """Whether one letter was missed, added or changed, or two neighbours were swapped.

    A different first letter or a different digit does not count, since lwage and wage, or x1 and
    x2, are different variables. In a name such as a:x, each part is judged on its own.
    """
    if ":" in typed and typed.count(":") == name.count(":"):
        parts = zip(typed.split(":"), name.split(":"))
        differing = [(left, right) for left, right in parts if left != right]
        return len(differing) == 1 and _is_typo(*differing[0])
    if min(len(typed), len(name)) < 3 or typed[0] != name[0]:
        return False
    # Cut off what the two share at either end, and judge the letters that remain.
    head = _common_prefix_length(typed, name)
    tail = _common_prefix_length(typed[head:][::-1], name[head:][::-1])
    wrong = typed[head : len(typed) - tail]
    right = name[head : len(name) - tail]
    is_one_letter = max(len(wrong), len(right)) == 1
    is_swap = len(wrong) == 2 and wrong == right[::-1]
    return (wrong + right).isalpha() and (is_one_letter or is_swap)


def _common_prefix_length(first: str, second: str) -> int:
    for j, (left, right) in enumerate(zip(first, second)):
        if left != right:
            return j
    return min(len(first), len(second))


def choice(value: Any, valid: Collection[str], what: str) -> str:
    """Return the member of ``valid`` that ``value`` spells, in any letter case."""
    for candidate in valid:
        if isinstance(value, str) and value.lower() == candidate.lower():
            return candidate
    raise OptionError(f"Unknown {what} {value!r}. {suggestion(value, valid)}")


def position(name: Any, valid: list[str], what: str) -> int:
    """The index in ``valid`` of the parameter, instrument or term that a user names.

    An exact match wins. Otherwise another spelling of the same formula will do, such as
    ``I(x**2)`` for ``I(x ^ 2)``, if it matches only one name.
    """
    _require_name(name, what)
    if name in valid:
        return valid.index(name)
    matches = []
    if isinstance(name, str):
        matches = [candidate for candidate in valid if squeezed(candidate) == squeezed(name)]
    if len(matches) > 1:
        raise OptionError(
            f"The {what} {name!r} could be any of {listing(map(repr, matches))}. Write the one "
            "that you mean exactly as it is shown here."
        )
    if not matches:
        raise OptionError(f"Unknown {what} {name!r}. {suggestion(name, valid)}")
    return valid.index(matches[0])


def squeezed(name: str) -> str:
    """A name from a formula in one spelling: no spaces, no ``np.``, and ``^`` for powers."""
    return re.sub(r"\bnp\.(?=\w+\()", "", "".join(name.split())).replace("**", "^")


def labelled(labels: Iterable[Any], valid: list[str], what: str) -> list[int] | None:
    """Match the labels on one axis of a user's Series or DataFrame with the ``valid`` names.

    Returns the position in ``valid`` of each label. Returns None if the axis should be read by
    position instead: when no label is a valid name, or when the axis has the full length and every
    label that is a valid name already stands in its right place.
    """
    given = list(labels)
    known = set(map(squeezed, valid))
    recognised = [
        j for j, label in enumerate(given) if isinstance(label, str) and squeezed(label) in known
    ]
    if not recognised:
        return None
    if len(given) == len(valid) and all(position(given[j], valid, what) == j for j in recognised):
        return None
    positions = [position(label, valid, what) for label in given]
    if len(set(positions)) < len(positions):
        raise OptionError(f"Two of the labels {listing(given)} name the same {what}. Keep one.")
    return positions


def several(values: Any) -> list[Any]:
    """An argument that may be None, one value or a collection of them, as a list."""
    if values is None:
        return []
    if isinstance(values, str) or not isinstance(values, Iterable):
        return [values]
    return list(values)


def column_names(given: Any) -> list[Any]:
    """One name or several, as a list. A data frame of any library stands for its columns' names."""
    for attribute in ("column_names", "columns"):
        if hasattr(given, attribute):
            return list(getattr(given, attribute))
    names = several(given)
    for name in names:
        _require_name(name, "column")
    return names


def _require_name(name: Any, what: str) -> None:
    """Raise an error if a column's values, such as a Series, were given in place of its name."""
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
    """Check that ``value`` is True or False, either Python's or NumPy's."""
    if isinstance(value, bool) or (hasattr(value, "dtype") and value in (True, False)):
        return bool(value)
    raise OptionError(f"{name} must be True or False, not {value!r}.")
