"""What the user adds to a comparison of fits: lines, headings above columns, and other text.

The functions here check the options ``rows=``, ``groups=`` and ``label=`` of ``compare``, and turn
them into strings for the table. Whatever the user typed passes through a ``ToText``, which carries
out the option ``escape=``.
"""

from __future__ import annotations

import numbers
import re
from collections.abc import Callable, Mapping
from itertools import groupby
from typing import Any

import numpy as np

from momentreg.checks import plural, position, several
from momentreg.errors import NotApplicableError, OptionError
from momentreg.report.coefficients import decimal_places
from momentreg.report.grid import Raw, format_number

#: Turns a value that the user gave into text for the table.
ToText = Callable[[Any], str]

# A key for LaTeX's \label has no spaces, and none of these special characters.
_VALID_LABEL = re.compile(r"[^\s\\{}%#~]+")


def text_converter(*, escape: bool) -> ToText:
    """The ``ToText`` for a table.

    Escaping happens later, when the table is written as LaTeX. With ``escape=False`` the text is
    marked as ``Raw``, a subclass of str that is then written as it stands.
    """

    def to_text(value: Any) -> str:
        require_printable(value)
        return str(value) if escape else Raw(value)

    return to_text


def require_printable(value: Any) -> None:
    """Raise an error if a label or a note is a function, which would print as its address."""
    if callable(value):
        raise OptionError(
            "A label or a note of a table must be text, not a function. Only the cells in rows= "
            "can be functions, as in `rows={'N': lambda fit: fit.nobs}`."
        )


def user_lines(
    rows: Any, results: Mapping[str, Any], digits: int | None, to_text: ToText
) -> list[list[str]]:
    """The lines that ``rows=`` asks for, each as its label and then a cell for each column.

    ``rows`` maps a label to one value for all columns, a list of values, or a dict by column. A
    value that is a function is called with that column's result, which ``results`` holds.
    """
    if rows is None:
        return []
    if not hasattr(rows, "items"):
        raise OptionError("rows must map labels to cells, as in {'Controls': ['No', 'Yes']}.")
    columns = list(results)
    lines = []
    for label, given in rows.items():
        values = _value_for_each_column(given, columns, label)
        for j, column in enumerate(columns):
            if callable(values[j]):
                place = f"row {label!r}, in column {column},"
                values[j] = _computed_value(values[j], results[column], digits, place)
        lines.append([to_text(label), *(to_text(_displayed(value)) for value in values)])
    return lines


def _value_for_each_column(given: Any, columns: list[str], label: Any) -> list[Any]:
    """One entry of ``rows=`` as a new list, with None for a column that its dict leaves out."""
    if hasattr(given, "items"):
        values = [None] * len(columns)
        for column, value in given.items():
            values[position(str(column), columns, "column")] = value
        return values
    values = several(given)
    if isinstance(given, str) or not hasattr(given, "__iter__"):
        values = values * len(columns)
    if len(values) != len(columns):
        raise OptionError(
            f"The row {label!r} has {len(values)} {plural('cell', len(values))} for {len(columns)} "
            f"{plural('column', len(columns))}. Give one for each, or a dict by column."
        )
    return values


def _computed_value(
    function: Callable[[Any], Any], result: Any, digits: int | None, place: str
) -> Any:
    """What the user's function gives for one result. A float is rounded and made text.

    It is None, for an empty cell, if the function reads a member that does not apply to this
    result. ``place`` names the cell in errors.
    """
    usage = "It must take a result and give one number or text, as `lambda fit: fit.nobs` does."
    try:
        value = function(result)
    except NotApplicableError:
        return None
    except Exception as error:
        raise OptionError(f"The function of {place} raised {error!r}. {usage}") from error
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, numbers.Real) and not isinstance(value, numbers.Integral):
        # Without digits=, a small number gets more places, as a standard error of its size would.
        places = decimal_places(abs(float(value)), digits)
        return format_number(float(value), places)
    if value is not None and not np.isscalar(value):
        raise OptionError(f"The function of {place} gave a {type(value).__name__}. {usage}")
    return value


def _displayed(value: Any) -> Any:
    """What a cell shows for a value: nothing for None, "Yes" or "No" for a boolean, else itself."""
    if value is None:
        return ""
    # Going by the text catches NumPy's booleans too, and leaves the numbers 1 and 0 alone.
    return {"True": "Yes", "False": "No"}.get(str(value), value)


def column_groups(groups: Any, columns: list[str], to_text: ToText) -> list[tuple[str, int]]:
    """The headings that ``groups=`` puts above the columns, each with how many columns it spans.

    ``groups`` maps a heading to the names of its columns, or to a number: so many columns after the
    previous group. Columns in no group get an empty heading. Without groups the list is empty.
    """
    if groups is None:
        return []
    if not hasattr(groups, "items"):
        raise OptionError("groups must map headings to columns, as in {'IV': ['(2)', '(3)']}.")
    heading_by_column = [""] * len(columns)
    next_column = 0
    for heading, given in groups.items():
        if isinstance(given, numbers.Integral):
            positions = list(range(next_column, next_column + int(given)))
        else:
            positions = sorted(position(str(name), columns, "column") for name in several(given))
        if not _is_free_run(positions, heading_by_column):
            raise OptionError(
                f"The group {heading!r} must cover adjacent columns that no other group has, and "
                f"the table has {len(columns)} {plural('column', len(columns))}. Change groups=, "
                "or reorder the fits so that those of each group are together."
            )
        for j in positions:
            heading_by_column[j] = to_text(heading)
        next_column = positions[-1] + 1
    if not groups:
        return []
    return [(heading, len(list(run))) for heading, run in groupby(heading_by_column)]


def _is_free_run(positions: list[int], heading_by_column: list[str]) -> bool:
    """Whether sorted positions are those of one or more adjacent columns without a heading."""
    if not positions or positions[-1] >= len(heading_by_column):
        return False
    are_adjacent = positions == list(range(positions[0], positions[-1] + 1))
    return are_adjacent and not any(heading_by_column[j] for j in positions)


def checked_label(label: Any) -> str:
    """The key for cross-references that ``label=`` gives; the empty string for None."""
    if label is None:
        return ""
    if not isinstance(label, str) or not _VALID_LABEL.fullmatch(label):
        raise OptionError(
            f"label must be a key such as 'tab:wages', without spaces or \\{{}}%#~; got {label!r}."
        )
    return label
