"""The user's choices for a comparison, checked: which rows, under which labels, in which groups."""

from __future__ import annotations

import numbers
import re
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import Any

import numpy as np

from momentreg.checks import position, several
from momentreg.errors import NotApplicableError, OptionError
from momentreg.formula.names import in_term, split_levels
from momentreg.report.coefficients import decimals
from momentreg.report.grid import figure
from momentreg.report.options.spellings import Spellings
from momentreg.report.record import Record

# Makes text of what the user typed, and marks it if it is raw LaTeX.
Text = Callable[[Any], str]


@dataclass
class Line:
    """One row of estimates. ``names`` is the parameter that it shows, by column."""

    label: str
    names: dict[str, str]


def _columns(given: Any, parts: Mapping[str, tuple[str, str]]) -> list[str]:
    """Those of a whole term: in the equation that it names, or else in all."""
    names, wanted = list(parts), set(in_term(given, [own for _, own in parts.values()]))
    wanted_whole = set(in_term(given, names))
    return [name for name in names if name in wanted_whole or parts[name][1] in wanted]


def _chosen(given: Any, spellings: Spellings) -> list[str]:
    """A parameter's name that no fit has bare stands for it in every equation."""
    out: list[str] = []
    names = list(spellings.parts)
    for one in several(given):
        found = [*spellings.matching(one), *_columns(one, spellings.parts)]
        out += found or [names[position(one, names, "parameter")]]
    return list(dict.fromkeys(out))


def labels_of(
    records: Mapping[str, Record], spellings: Spellings, rename: Any, text: Text
) -> dict[str, str]:
    """By common name. A term's label goes before the levels of each of its columns."""
    if not hasattr(rename, "items"):
        raise OptionError("rename must map names to labels, as in {'educ': 'Schooling'}.")
    parts, of_terms, exact = spellings.parts, {}, {}
    others = {
        name
        for own in records.values()
        for name in (own.response, *own.response.split(", "), *own.absorbed, *dict(own.clusters))
    }
    for given, label in rename.items():
        require_printable(label)
        columns = {
            name: f"{parts[name][0]}: " * bool(parts[name][0])
            + f"{label} {', '.join(split_levels(name)[1])}"
            for name in _columns(given, parts)
        }
        # One level under two codings is two parameters, as a contrast and a mean are.
        repeats = Counter(columns.values())
        for name, own in columns.items():
            of_terms[name] = text(own) if repeats[own] == 1 else name
        if given in others or given in parts:
            exact[given] = text(label)
        elif not columns:
            for name in _chosen([given], spellings):
                equation = parts[name][0]
                in_every_equation = equation and not given.startswith(f"{equation}:")
                exact[name] = text(f"{equation}: {label}" if in_every_equation else label)
    return of_terms | exact


def lines_of(
    spellings: Spellings, keep: Any, drop: Any, order: Any, labels: Mapping[str, str]
) -> list[Line]:
    """Parameters with one label share a row, unless they are of the same fit."""
    kept = list(spellings.parts) if keep is None else _chosen(keep, spellings)
    shown = set(kept) - set(_chosen(drop, spellings))
    out: list[Line] = []
    alike: dict[str, list[Line]] = {}
    for name in dict.fromkeys([*_chosen(order, spellings), *kept]):
        if name not in shown:
            continue
        label = labels.get(name, name)
        own = {c: names[name] for c, names in spellings.by_column.items() if name in names}
        free = [line for line in alike.setdefault(label, []) if not own.keys() & line.names.keys()]
        if free:
            free[0].names |= own
        else:
            out.append(Line(label, own))
            alike[label].append(out[-1])
    return out


def own_rows(
    rows: Any, results: Mapping[str, Any], digits: int | None, text: Text
) -> list[list[str]]:
    """From a label to one value for all columns, a list of them, or a dict by column.

    A function stands for its value at the result in that column.
    """
    columns = list(results)
    if not hasattr(rows, "items"):
        raise OptionError("rows must map labels to cells, as in {'Controls': ['No', 'Yes']}.")
    out = []
    for label, given in rows.items():
        if hasattr(given, "items"):
            placed = {position(str(name), columns, "column"): own for name, own in given.items()}
            cells = [placed.get(j) for j in range(len(columns))]
        else:
            cells = several(given) * (len(columns) if _is_single(given) else 1)
        if len(cells) != len(columns):
            raise OptionError(
                f"The row {label!r} has {len(cells)} cells for {len(columns)} columns. Give one "
                "for each, or a dict by column."
            )
        cells = [
            _computed(cell, result, digits, f"row {label!r}, in column {column},")
            if callable(cell)
            else cell
            for cell, (column, result) in zip(cells, results.items())
        ]
        out.append([text(label), *(text(_cell(own)) for own in cells)])
    return out


def _computed(function: Callable[[Any], Any], result: Any, digits: int | None, place: str) -> Any:
    """A cell from the user's function. It is empty if the result lacks what the function reads."""
    usage = "It must take a result and give one number or text, as `lambda fit: fit.nobs` does."
    try:
        value = function(result)
    except NotApplicableError:
        return None
    except Exception as error:
        raise OptionError(f"The function of {place} raised {error!r}. {usage}") from error
    if isinstance(value, np.ndarray) and not value.ndim:
        value = value.item()
    if isinstance(value, numbers.Real) and not isinstance(value, numbers.Integral):
        return figure(float(value), decimals(abs(float(value)), digits))
    if value is not None and not np.isscalar(value):
        raise OptionError(f"The function of {place} gave a {type(value).__name__}. {usage}")
    return value


def require_printable(value: Any) -> Any:
    """Return a label or a note, unless it is a function, which would print as its address."""
    if callable(value):
        raise OptionError(
            "A label or a note of a table must be text, not a function. Only the cells in rows= "
            "can be functions, as in `rows={'N': lambda fit: fit.nobs}`."
        )
    return value


def _is_single(value: Any) -> bool:
    return isinstance(value, str) or not hasattr(value, "__iter__")


def _cell(value: Any) -> Any:
    return "" if value is None else {"True": "Yes", "False": "No"}.get(str(value), value)


def column_groups(groups: Any, columns: Sequence[str], text: Text) -> list[tuple[str, int]]:
    """Each run of columns, with its heading or none. A number takes the next so many."""
    if not hasattr(groups, "items"):
        raise OptionError("groups must map headings to columns, as in {'IV': ['(2)', '(3)']}.")
    headings, end = [""] * len(columns), 0
    for heading, given in groups.items():
        if isinstance(given, numbers.Integral):
            places = list(range(end, end + int(given)))
        else:
            places = sorted(position(str(own), list(columns), "column") for own in several(given))
        adjacent = places and places == list(range(places[0], places[0] + len(places)))
        if not adjacent or places[-1] >= len(columns) or any(headings[j] for j in places):
            raise OptionError(
                f"The group {heading!r} must cover adjacent columns that no other group has, out "
                f"of {len(columns)}. Reorder the fits."
            )
        end = places[-1] + 1
        headings[places[0] : end] = [text(heading)] * len(places)
    return [(heading, len(list(run))) for heading, run in groupby(headings)] if groups else []


def checked_label(label: Any) -> str:
    if label is not None and not (isinstance(label, str) and re.fullmatch(r"[^\s\\{}%#~]+", label)):
        raise OptionError(
            f"label must be a key such as 'tab:wages', without spaces or \\{{}}%#~; got {label!r}."
        )
    return label or ""
