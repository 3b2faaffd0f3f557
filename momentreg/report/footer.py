"""The footer of a comparison of fits: the lines under the estimates, such as "Observations".

The footer is made of *parts*, which the user can choose by name with ``footer=``. A part is a
function that gives any number of lines; "clusters" gives one for each cluster variable. A *line* is
a label and then a cell for each fit, which is empty where the line does not apply. Each part takes

- ``records``, the ``Record`` of each fit, in the order of the columns;
- ``labels``, the user's labels from ``rename=``, by the name that each replaces.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

from momentreg.checks import choice, several
from momentreg.formula.names import split_levels, variables_of
from momentreg.inference.outcomes import F_TILDE_TEST, HypothesisTest
from momentreg.report.coefficients import three_places
from momentreg.report.grid import Raw, format_number
from momentreg.report.record import Record

Lines = list[list[str]]
Part = Callable[[Sequence[Record], Mapping[str, str]], Lines]
# A factor as the set of its variables, which ``variables_of`` finds in its name. Fits then agree on
# it however they spell it: ``firm:year`` and ``C(year):C(firm)`` are both {"firm", "year"}.
Factor = frozenset[str]

#: The label of the line that counts each fit's cautions.
CAUTIONS_LABEL = "Cautions"


def footer_lines(
    records: Sequence[Record], requested: Any, labels: Mapping[str, str], added_lines: Lines
) -> Lines:
    """The lines of the parts that ``requested`` names, with the user's own ``added_lines``.

    If ``requested`` is None, the usual parts are shown, without the lines that apply to no fit. The
    added lines follow the part on fixed effects, or come first if that is not shown.
    """
    given = _USUAL_PARTS if requested is None else several(requested)
    names = [choice(name, _PARTS, "footer row") for name in given]
    parts = [_PARTS[name](records, labels) for name in names]
    if requested is None:
        parts = [_without_empty_lines(part) for part in parts]
    place = names.index("absorbed") + 1 if "absorbed" in names else 0
    parts.insert(place, added_lines)
    return [line for part in parts for line in part]


def _without_empty_lines(lines: Lines) -> Lines:
    """The lines that have some text besides their label."""
    return [[label, *cells] for label, *cells in lines if any(cells)]


# The parts.


def _response_lines(records: Sequence[Record], labels: Mapping[str, str]) -> Lines:
    """The line of dependent variables. Those of a system may be renamed together or one by one."""
    cells = []
    for record in records:
        if record.response in labels or not record.equations:
            cells.append(labels.get(record.response, record.response))
        else:
            cells.append(", ".join(labels.get(name, name) for name in record.response.split(", ")))
    return [["Dependent variable", *cells]]


def _effect_lines(records: Sequence[Record], labels: Mapping[str, str]) -> Lines:
    """For each factor that some fit absorbs, a line that says which fits control for it."""
    absorbed = _distinct(name for record in records for name in record.absorbed)
    if not absorbed:
        return []
    controlled_by_fit = [_controlled_factors(record) for record in records]
    lines = []
    for label, factors in _factors_by_label(absorbed, labels).items():
        cells = ["Yes" if factors & controlled else "No" for controlled in controlled_by_fit]
        lines.append([_raw_like(label, f"{label} effects"), *cells])
    return lines


def _weight_lines(records: Sequence[Record], labels: Mapping[str, str]) -> Lines:
    """The line that says which fits have sampling weights, if any has."""
    if not any(record.weighted for record in records):
        return []
    answers = {True: "Yes", False: "No", None: ""}
    return [["Weighted", *(answers[record.weighted] for record in records)]]


def _count_lines(records: Sequence[Record], labels: Mapping[str, str]) -> Lines:
    """A line for each count that some kind of model reports, such as its number of instruments."""
    counts_by_fit = [dict(record.counts) for record in records]
    lines = []
    for name in _distinct(name for counts in counts_by_fit for name in counts):
        lines.append([name, *(_count_cell(counts.get(name)) for counts in counts_by_fit)])
    return lines


def _cluster_lines(records: Sequence[Record], labels: Mapping[str, str]) -> Lines:
    """For each variable that some fit clusters on, a line with each fit's number of clusters."""
    names = _distinct(name for record in records for name, _ in record.clusters)
    lines = []
    for label, factors in _factors_by_label(names, labels).items():
        line = [_raw_like(label, f"Clusters: {label}")]
        for record in records:
            counts = [count for name, count in record.clusters if variables_of(name) in factors]
            line.append("; ".join(map(_count_cell, counts)))
        lines.append(line)
    return lines


def _test_lines(records: Sequence[Record], labels: Mapping[str, str]) -> Lines:
    """A line of p-values for each further test that some fit reports, such as a panel's AR(2)."""
    tests_by_fit = [dict(record.tests) for record in records]
    lines = []
    for name in _distinct(name for tests in tests_by_fit for name in tests):
        cells = [_pvalue_cell(tests.get(name)) for tests in tests_by_fit]
        lines.append([f"{name} p-value", *cells])
    return lines


def _one_line(label: str, cell_of: Callable[[Record], str]) -> Part:
    """The part that has just one line, with this label and with ``cell_of`` each record."""
    return lambda records, labels: [[label, *map(cell_of, records)]]


# Single cells.


def _count_cell(count: int | None) -> str:
    return "" if count is None else f"{count:,}"


def _rsquared_cell(rsquared: float | None) -> str:
    return "" if rsquared is None else three_places(rsquared)


def _pvalue_cell(test: HypothesisTest | None) -> str:
    return "" if test is None else three_places(test.pvalue)


def _estimator_cell(record: Record) -> str:
    return record.estimator if record.converged else f"{record.estimator} (not converged)"


def _first_stage_cell(record: Record) -> str:
    """The first-stage F. The jackknife's F-tilde is another statistic, and is marked as such."""
    test = record.first_stage
    if test is None:
        return ""
    statistic = format_number(test.statistic, 2)
    return f"{statistic} (F-tilde)" if test.name == F_TILDE_TEST else statistic


def _cautions_cell(record: Record) -> str:
    return str(len(record.cautions)) if record.cautions else ""


# Matching factors across fits.


def _distinct(names: Iterable[str]) -> list[str]:
    """Each name once, in the order of first appearance."""
    return list(dict.fromkeys(names))


def _factors_by_label(names: Sequence[str], labels: Mapping[str, str]) -> dict[str, set[Factor]]:
    """The label of each line on these factors, with the factors that share the line.

    A factor goes by the user's label for any of its spellings, or else by its first spelling.
    Factors share a line if the user gave them the same label.
    """
    label_of = {variables_of(name): labels[name] for name in names if name in labels}
    factors_by_label: dict[str, set[Factor]] = {}
    for name in names:
        factor = variables_of(name)
        label = label_of.setdefault(factor, name)
        factors_by_label.setdefault(label, set()).add(factor)
    return factors_by_label


def _controlled_factors(record: Record) -> set[Factor]:
    """The factors that a fit absorbs, and those that have dummies in each of its equations."""
    with_dummies: dict[str, set[Factor]] = {equation: set() for equation in record.equations}
    for equation, name in map(record.split_name, record.names):
        term, levels = split_levels(name)
        variables = variables_of(term)
        # A dummy has a level for each variable. ``C(g)[T.b]:x`` has none for x, and is a slope.
        if len(levels) == len(variables):
            with_dummies.setdefault(equation, set()).add(variables)
    in_every_equation = set.intersection(*with_dummies.values()) if with_dummies else set()
    return in_every_equation | set(map(variables_of, record.absorbed))


def _raw_like(label: str, text: str) -> str:
    """Text that contains ``label``, marked as the user's own LaTeX if the label is."""
    return Raw(text) if isinstance(label, Raw) else text


# By the name that footer= takes, in the default order.
_PARTS: dict[str, Part] = {
    "response": _response_lines,
    "absorbed": _effect_lines,
    "weights": _weight_lines,
    "nobs": _one_line("Observations", lambda record: _count_cell(record.nobs)),
    "counts": _count_lines,
    "clusters": _cluster_lines,
    "rsquared": _one_line("R²", lambda record: _rsquared_cell(record.rsquared)),
    "rsquared_adj": _one_line("Adjusted R²", lambda record: _rsquared_cell(record.rsquared_adj)),
    "rsquared_within": _one_line(
        "Within R²", lambda record: _rsquared_cell(record.rsquared_within)
    ),
    "estimator": _one_line("Estimator", _estimator_cell),
    "covariance": _one_line("Covariance", lambda record: record.cov_label),
    "overid": _one_line(
        "Overidentification p-value", lambda record: _pvalue_cell(record.overidentification)
    ),
    "first_stage": _one_line("First-stage F", _first_stage_cell),
    "tests": _test_lines,
    "cautions": _one_line(CAUTIONS_LABEL, _cautions_cell),
}
_USUAL_PARTS = [name for name in _PARTS if name != "rsquared_adj"]
