"""The user's choices for a comparison, checked: which rows, under which labels, in which groups."""

from __future__ import annotations

import numbers
import re
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import Any

from momentreg.checks import position, several
from momentreg.errors import OptionError
from momentreg.formula.names import in_term, split_levels
from momentreg.report.record import Record

# Makes text of what the user typed, and marks it if it is raw LaTeX.
Text = Callable[[Any], str]


@dataclass
class Line:
    """One row of estimates. ``names`` is the parameter that it shows, by column."""

    label: str
    names: dict[str, str]


def _in_equations(records: Mapping[str, Record]) -> dict[str, tuple[str, str]]:
    return {name: record.split(name) for record in records.values() for name in record.names}


def _columns(given: Any, parts: Mapping[str, tuple[str, str]]) -> list[str]:
    """Those of a whole term: in the equation that it names, or else in all."""
    names, wanted = list(parts), set(in_term(given, [own for _, own in parts.values()]))
    wanted_whole = set(in_term(given, names))
    return [name for name in names if name in wanted_whole or parts[name][1] in wanted]


def _chosen(given: Any, parts: Mapping[str, tuple[str, str]]) -> list[str]:
    """A parameter's name that no fit has bare stands for it in every equation."""
    out: list[str] = []
    names = list(parts)
    for one in several(given):
        same = [name for name in names if name == one]
        same = same or [name for name, (_, own) in parts.items() if own == one]
        out += [*same, *_columns(one, parts)] or [names[position(one, names, "parameter")]]
    return list(dict.fromkeys(out))


def labels_of(records: Mapping[str, Record], rename: Any, text: Text) -> dict[str, str]:
    """By name. A term's label goes before the levels of each of its columns."""
    if not hasattr(rename, "items"):
        raise OptionError("rename must map names to labels, as in {'educ': 'Schooling'}.")
    parts, of_terms, exact = _in_equations(records), {}, {}
    others = {
        name
        for own in records.values()
        for name in (own.response, *own.response.split(", "), *own.absorbed, *dict(own.clusters))
    }
    for given, label in rename.items():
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
            for name in _chosen([given], parts):
                equation, own = parts[name]
                exact[name] = text(f"{equation}: {label}" if equation and own == given else label)
    return of_terms | exact


def lines_of(
    records: Mapping[str, Record], keep: Any, drop: Any, order: Any, labels: Mapping[str, str]
) -> list[Line]:
    """Parameters with one label share a row, unless they are of the same fit."""
    parts = _in_equations(records)
    kept = list(parts) if keep is None else _chosen(keep, parts)
    shown = set(kept) - set(_chosen(drop, parts))
    has = {column: set(record.names) for column, record in records.items()}
    out: list[Line] = []
    alike: dict[str, list[Line]] = {}
    for name in dict.fromkeys([*_chosen(order, parts), *kept]):
        if name not in shown:
            continue
        label, own = labels.get(name, name), {c: name for c in records if name in has[c]}
        free = [line for line in alike.setdefault(label, []) if not own.keys() & line.names.keys()]
        if free:
            free[0].names |= own
        else:
            out.append(Line(label, own))
            alike[label].append(out[-1])
    return out


def own_rows(rows: Any, columns: list[str], text: Text) -> list[list[str]]:
    """From a label to one value for all columns, a list of them, or a dict by column."""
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
        out.append([text(label), *(text(_cell(own)) for own in cells)])
    return out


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
