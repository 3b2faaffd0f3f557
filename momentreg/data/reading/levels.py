"""The levels of a factor: which labels are the same level, and which stand for a missing value.

Real data spell one level in several ways, such as 7 and "7", or "Ohio" and "ohio ". Labels that
are surely the same are merged, and those that only look alike get a warning. A factor is a
``pd.Categorical``: its ``categories`` are the levels, and its ``codes`` give each row's position
among them, with -1 for a missing value.
"""

from __future__ import annotations

import numbers
import re
import unicodedata
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from momentreg.checks import listing
from momentreg.errors import warn
from momentreg.numerics.arrays import Array

#: From here on, floating point cannot tell all whole numbers apart.
LONG_INTEGER = 2**53

# What Stata, SAS and SPSS write for a missing value.
_MISSING_DOT = re.compile(r"\.[a-z_]?|\.\.+")
# Other marks of a missing value. These may also be levels, as NA is for Namibia.
_POSSIBLY_MISSING = re.compile(r"#?n/?a|<na>|nan|null|-+|\?|#[a-z/0]+[!?]", re.I)


def _spelling(level: Any) -> str:
    """The text of a level, the same for 7, 7.0 and "7"."""
    if isinstance(level, numbers.Real) and not isinstance(level, bool) and level % 1 == 0:
        return str(int(level))  # type: ignore[call-overload]
    return str(level)


def level_positions(levels: Iterable[Any], known: Iterable[Any]) -> Array:
    """The position of each level among the ``known`` ones, or -1 if it is not there.

    A level is matched by its value, or failing that by its spelling, so that "7" finds 7.
    """
    by_value = {level: j for j, level in enumerate(known)}
    by_spelling = {_spelling(level): j for level, j in by_value.items()}
    positions = [by_value.get(level, by_spelling.get(_spelling(level), -1)) for level in levels]
    return np.array(positions, dtype=np.int64)


def without_unused_levels(values: pd.Categorical) -> pd.Categorical:
    """A copy of a factor with only the levels that occur.

    pandas' ``remove_unused_categories`` does the same, but sorts the rows to do it.
    """
    # One is added to the codes so that missing values, at -1, can be counted and left out.
    counts = np.bincount(values.codes.astype(np.int64) + 1, minlength=len(values.categories) + 1)
    is_used = counts[1:] > 0
    if is_used.all():
        return values.copy()
    return _recoded(values, np.cumsum(is_used) - 1, values.categories[is_used])


def _recoded(values: pd.Categorical, new_codes: Array, new_levels: pd.Index) -> pd.Categorical:
    """The factor with each code j replaced by ``new_codes[j]``. Missing values stay missing."""
    codes = np.append(new_codes, -1)[values.codes]
    return pd.Categorical.from_codes(codes, new_levels, values.ordered)


def tidied(values: pd.Categorical, name: str) -> pd.Categorical:
    """The factor with blanks and dots as missing, and each number merged with its text.

    Warns of those changes, and of levels that look alike or may stand for a missing value.
    """
    levels = values.categories
    if levels.dtype.kind != "O":
        _warn_if_rounded(levels, name)
        return values
    targets = _merge_targets(values, name)
    is_kept = targets == np.arange(len(levels))
    if not is_kept.all():
        position_among_kept = np.cumsum(is_kept) - 1
        new_codes = np.where(targets < 0, -1, position_among_kept[targets])
        values = _recoded(values, new_codes, levels[is_kept])
    used = without_unused_levels(values).categories.tolist()
    _warn_of_look_alikes(used, name)
    _warn_of_missing_marks(used, name)
    return values


def _merge_targets(values: pd.Categorical, name: str) -> Array:
    """For each level, the position of the level that it becomes, or -1 if it becomes missing.

    Most levels stay themselves. Warns of the dots that occur, and of merged numbers.
    """
    levels = values.categories.tolist()
    text_positions = {level: j for j, level in enumerate(levels) if isinstance(level, str)}
    targets = np.arange(len(levels))
    dots = []
    merged_numbers = []
    for j, level in enumerate(levels):
        if not isinstance(level, str):
            if _spelling(level) in text_positions:
                targets[j] = text_positions[_spelling(level)]
                merged_numbers.append(level)
        elif not level.strip():
            targets[j] = -1
        elif _MISSING_DOT.fullmatch(level.strip()):
            targets[j] = -1
            if (values.codes == j).any():
                dots.append(level)
    if dots:
        warn(
            f"In {name}, the text {listing(map(repr, dots))} is read as missing. To keep it as a "
            "level, replace it with another label."
        )
    if merged_numbers:
        number = merged_numbers[0]
        warn(
            f"{name} holds both the number {number} and the text {_spelling(number)!r}. "
            "Such pairs are read as one level. Give the column one type."
        )
    return targets


def _normal_form(level: Any, *, ignore_leading_zeros: bool) -> str:
    """A level's text without what a reader overlooks: case, spaces, a last stop, Unicode form."""
    text = " ".join(unicodedata.normalize("NFKC", _spelling(level)).casefold().split())
    # The zero-width space and the byte order mark are invisible.
    text = text.replace("\u200b", "").replace("\ufeff", "")
    text = text.rstrip(".,;") or text
    if text.isdigit() and not isinstance(level, str):
        text = text.lstrip("0")
    if ignore_leading_zeros:
        text = re.sub(r"^0+(?=\d+$)", "", text)
    return re.sub(r"^(\d+)\.0$", r"\1", text)


def _warn_of_look_alikes(levels: list[Any], name: str) -> None:
    """Warn of the first two levels that have the same normal form."""
    # Where one file's codes were read as numbers, they have lost their zeros.
    has_numbers = not all(isinstance(level, str) for level in levels)
    seen: dict[str, Any] = {}
    for level in levels:
        form = _normal_form(level, ignore_leading_zeros=has_numbers)
        if form in seen:
            warn(
                f"{name} has the levels {seen[form]!a} and {level!a}, which differ only in case, "
                "spaces, leading zeros, final punctuation or Unicode form. They are kept apart, "
                "as two levels. If they mean the same, clean the column, as with "
                ".str.strip().str.lower().str.normalize('NFKC')."
            )
            return
        seen[form] = level


def _warn_of_missing_marks(levels: list[Any], name: str) -> None:
    """Warn of the first level, such as "NA", that may stand for a missing value."""
    for level in levels:
        if isinstance(level, str) and _POSSIBLY_MISSING.fullmatch(level.strip()):
            warn(
                f"{name} has the level {level!r}, which is kept as a level. If it marks a "
                "missing value, replace it with NaN, or read the file with na_values=."
            )
            return


def _warn_if_rounded(levels: pd.Index, name: str) -> None:
    """Warn of floating-point levels so large that distinct identifiers may have been merged."""
    if levels.dtype.kind != "f":
        return
    # Infinity, or a lone 1e99 among small numbers, is a code for "never" and no identifier.
    magnitudes = np.abs(levels[np.isfinite(levels)])
    n_long = np.count_nonzero(magnitudes > LONG_INTEGER)
    is_lone_code = n_long == 1 and len(magnitudes) > 1 and magnitudes.max() >= 2**64
    if n_long and not is_lone_code:
        warn(
            f"{name} holds identifiers too long for floating point, so distinct ones may have "
            "merged. Read the column as text or as Int64."
        )
