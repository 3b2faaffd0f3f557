"""The levels of a factor: which labels are one level, which are no level, and which look alike."""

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

# What Stata, SAS and SPSS write for a missing value.
_DOT = re.compile(r"\.[a-z_]?|\.\.+")
# These may be levels, as NA is for Namibia.
_MARK = re.compile(r"#?n/?a|<na>|nan|null|-+|\?|#[a-z/0]+[!?]", re.I)


def spelling(level: Any) -> str:
    """The text of a level, the same for 7, 7.0 and "7"."""
    if isinstance(level, numbers.Real) and not isinstance(level, bool) and level % 1 == 0:
        return str(int(level))  # type: ignore[call-overload]
    return str(level)


def positions(levels: Iterable[Any], known: Iterable[Any]) -> Array:
    """Where each level stands among the known ones, by value or else by spelling; or -1."""
    places = {level: j for j, level in enumerate(known)}
    spelled = {spelling(level): j for level, j in places.items()}
    found = [places.get(level, spelled.get(spelling(level), -1)) for level in levels]
    return np.array(found, dtype=np.int64)


def tidied(values: pd.Categorical, name: str) -> pd.Categorical:
    """Blanks and dots as missing, and a number as one level with its text. Warns of look-alikes."""
    levels = values.categories
    if levels.dtype.kind != "O":
        _warn_if_rounded(levels, name)
        return values
    labels = levels.tolist()
    texts = {label: j for j, label in enumerate(labels) if isinstance(label, str)}
    target, dots, doubled = np.arange(len(labels)), [], []
    for j, label in enumerate(labels):
        if not isinstance(label, str):
            if spelling(label) in texts:
                target[j] = texts[spelling(label)]
                doubled.append(label)
        elif not label.strip() or _DOT.fullmatch(label.strip()):
            target[j] = -1
            dots += [label] if label.strip() and (values.codes == j).any() else []
    if dots:
        warn(f"In {name}, {listing(map(repr, dots))} is read as missing. To keep it, rename it.")
    if doubled:
        warn(
            f"{name} holds both the number {doubled[0]} and the text {spelling(doubled[0])!r}. "
            "Such pairs are read as one level. Give the column one type."
        )
    kept = target == np.arange(len(labels))
    if not kept.all():
        codes = np.append(np.where(target < 0, -1, (np.cumsum(kept) - 1)[target]), -1)
        values = pd.Categorical.from_codes(codes[values.codes], levels[kept], values.ordered)
    _warn_of_look_alikes(used_levels(values).categories.tolist(), name)
    return values


def _likeness(label: Any) -> str:
    text = " ".join(unicodedata.normalize("NFKC", spelling(label)).casefold().split())
    text = text.replace("\u200b", "").replace("\ufeff", "")
    text = text.rstrip(".,;") or text
    return text.lstrip("0") if text.isdigit() and not isinstance(label, str) else text


def _warn_of_look_alikes(labels: list[Any], name: str) -> None:
    seen: dict[str, Any] = {}
    numeric = not all(isinstance(label, str) for label in labels)
    for label in labels:
        key = _likeness(label)
        # Where one file's codes were read as numbers, they have lost their zeros.
        key = re.sub(r"^0+(?=\d+$)", "", key) if numeric else key
        key = re.sub(r"^(\d+)\.0$", r"\1", key)
        if key in seen:
            warn(
                f"{name} has the levels {seen[key]!a} and {label!a}, which differ only in case, "
                "spaces, zeros, a last stop or Unicode form. They are kept apart. If they are "
                "one, clean the column, as with "
                ".str.strip().str.lower().str.normalize('NFKC')."
            )
            break
        seen[key] = label
    if marks := [x for x in labels if isinstance(x, str) and _MARK.fullmatch(x.strip())]:
        warn(
            f"{name} has the level {marks[0]!r}, which is kept as a level. If it marks a "
            "missing value, replace it with NaN, or read the file with na_values=."
        )


def _warn_if_rounded(levels: pd.Index, name: str) -> None:
    """Infinity, or a lone 1e99 among small numbers, is a code for "never" and no identifier."""
    if levels.dtype.kind != "f":
        return
    sizes = np.abs(levels[np.isfinite(levels)])
    long = np.count_nonzero(sizes > 2**53)
    if long > 1 or (long == 1 and (len(sizes) == 1 or sizes.max() < 2**64)):
        warn(
            f"{name} holds identifiers too long for floating point, so distinct ones may have "
            "merged. Read the column as text or as Int64."
        )


def used_levels(values: pd.Categorical) -> pd.Categorical:
    """As ``remove_unused_categories``, which sorts the rows."""
    used = (
        np.bincount(values.codes.astype(np.int64) + 1, minlength=len(values.categories) + 1)[1:] > 0
    )
    if used.all():
        return values.copy()
    codes = np.append(np.cumsum(used) - 1, -1)[values.codes]
    return pd.Categorical.from_codes(codes, values.categories[used], values.ordered)
