"""Which parameters a comparison of fits shows, in what order, and under which labels.

This module reads the options ``keep=``, ``drop=``, ``order=`` and ``rename=`` of ``compare``. In
each, the user may name one parameter, or a whole term: ``C(year)`` stands for all its dummies.

Fits may spell one parameter differently, as ``x:w`` and ``w:x``. ``Spellings`` has already given
each parameter one *common name*, and the functions here work with those. In a system, a name is an
equation and a *bare name*, as in ``demand:price``. A *column* is one fit's column of the table.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from momentreg.checks import position, several
from momentreg.errors import OptionError
from momentreg.formula.names import columns_of_term, split_levels
from momentreg.report.options.additions import ToText, require_printable
from momentreg.report.options.spellings import Spellings
from momentreg.report.record import Record


@dataclass
class ShownParameter:
    """One line of estimates in the table.

    Attributes
    ----------
    label : str
        The text at its left.
    name_by_column : dict
        For each fit that has an estimate on this line, that fit's own name for the parameter.
    """

    label: str
    name_by_column: dict[str, str]


def shown_parameters(
    spellings: Spellings, keep: Any, drop: Any, order: Any, labels: Mapping[str, str]
) -> list[ShownParameter]:
    """The lines of estimates, from top to bottom.

    They show the parameters of ``keep``, or all if that is None, less those of ``drop``. Those of
    ``order`` come first. Parameters to which ``labels`` gives the same label share a line, unless
    one fit has both.
    """
    kept = list(spellings.parameters) if keep is None else _selected(keep, spellings)
    wanted = set(kept) - set(_selected(drop, spellings))
    ordered = dict.fromkeys([*_selected(order, spellings), *kept])

    lines = []
    lines_by_label: dict[str, list[ShownParameter]] = {}
    for name in ordered:
        if name not in wanted:
            continue
        label = labels.get(name, name)
        name_by_column = spellings.name_by_column(name)
        with_this_label = lines_by_label.setdefault(label, [])
        with_room = [
            line
            for line in with_this_label
            if name_by_column.keys().isdisjoint(line.name_by_column)
        ]
        if with_room:
            with_room[0].name_by_column.update(name_by_column)
        else:
            new_line = ShownParameter(label, name_by_column)
            lines.append(new_line)
            with_this_label.append(new_line)
    return lines


def labels_from_rename(
    rename: Any, records: Mapping[str, Record], spellings: Spellings, to_text: ToText
) -> dict[str, str]:
    """The labels that ``rename=`` gives, by a parameter's common name or by a name in the footer.

    A label for a whole term labels each of its dummies. A dummy's own label wins over that.
    ``to_text`` turns what the user typed into text for the table.
    """
    if rename is None:
        return {}
    if not hasattr(rename, "items"):
        raise OptionError("rename must map names to labels, as in {'educ': 'Schooling'}.")
    footer_names = _names_in_footer(records)
    through_terms: dict[str, str] = {}
    direct: dict[str, str] = {}
    for given, label in rename.items():
        require_printable(label)
        dummy_labels = _labels_of_dummies(given, label, spellings, to_text)
        through_terms |= dummy_labels
        if given in footer_names or given in spellings.parameters:
            direct[given] = to_text(label)
        elif not dummy_labels:
            # It is another spelling of a parameter, or a bare name that several equations may have.
            for name in _selected([given], spellings):
                equation = spellings.parameters[name].equation
                if equation and not given.startswith(f"{equation}:"):
                    direct[name] = to_text(f"{equation}: {label}")
                else:
                    direct[name] = to_text(label)
    return through_terms | direct


def _names_in_footer(records: Mapping[str, Record]) -> set[str]:
    """What can be renamed besides parameters: responses, absorbed factors and cluster variables."""
    names = set()
    for record in records.values():
        names.add(record.response)
        # The responses of a system can also be renamed one by one.
        names.update(record.response.split(", "))
        names.update(record.absorbed)
        names.update(name for name, _ in record.clusters)
    return names


def _labels_of_dummies(
    term: Any, term_label: Any, spellings: Spellings, to_text: ToText
) -> dict[str, str]:
    """By common name, a label such as "Year 2004" for each dummy of a term; empty for no term."""
    proposed = {}
    for name in _dummies_of(term, spellings):
        _, levels = split_levels(name)
        equation = spellings.parameters[name].equation
        prefix = f"{equation}: " if equation else ""
        proposed[name] = f"{prefix}{term_label} {', '.join(levels)}"
    # One level under two codings is two parameters, as a contrast and a mean are. One label would
    # put them on one line, so they keep their names.
    uses = Counter(proposed.values())
    return {name: to_text(label) if uses[label] == 1 else name for name, label in proposed.items()}


def _selected(given: Any, spellings: Spellings) -> list[str]:
    """The common names that a name, a term or a list of those stands for, in the order given."""
    names = list(spellings.parameters)
    selected: list[str] = []
    for request in several(given):
        matches = [*spellings.matching(request), *_dummies_of(request, spellings)]
        if not matches:
            # position() allows for other spacing, and raises the error if that does not help.
            matches = [names[position(request, names, "parameter")]]
        selected += matches
    return list(dict.fromkeys(selected))


def _dummies_of(term: Any, spellings: Spellings) -> list[str]:
    """The common names of a term's parameters, one for each level; none if it has no factor.

    In a system they are those of the equation that ``term`` starts with, or else of all equations.
    """
    parameters = spellings.parameters
    bare_names = [parameter.bare_name for parameter in parameters.values()]
    bare_matches = set(columns_of_term(term, bare_names))
    full_matches = set(columns_of_term(term, list(parameters)))
    return [
        name
        for name, parameter in parameters.items()
        if name in full_matches or parameter.bare_name in bare_matches
    ]
