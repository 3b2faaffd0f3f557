"""The rows below the estimates of a comparison."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence

import numpy as np

from momentreg.formula.names import split_levels, variables_of
from momentreg.inference.outcomes import HypothesisTest
from momentreg.report.grid import figure
from momentreg.report.record import Record

Rows = list[list[str]]
# From the records, and the user's labels by name.
Footer = Callable[[Sequence[Record], Mapping[str, str]], Rows]


def _row(label: str, cell: Callable[[Record], str]) -> Footer:
    return lambda records, _: [[label, *map(cell, records)]]


def _fraction(value: float | None) -> str:
    return "" if value is None else "n/a" if np.isnan(value) else f"{value:.3f}"


def _pvalue(test: HypothesisTest | None) -> str:
    return _fraction(None if test is None else test.pvalue)


def _count(value: int | None) -> str:
    return "" if value is None else f"{value:,}"


def _first_stage(record: Record) -> str:
    test = record.first_stage
    if test is None:
        return ""
    return figure(test.statistic, 2) + (" (F-tilde)" if "F-tilde" in test.name else "")


def _union(lists: Iterable[Iterable[str]]) -> list[str]:
    return list(dict.fromkeys(name for own in lists for name in own))


def _responses(records: Sequence[Record], labels: Mapping[str, str]) -> Rows:
    def shown(record: Record) -> str:
        if record.response in labels or not record.equations:
            return labels.get(record.response, record.response)
        return ", ".join(labels.get(part, part) for part in record.response.split(", "))

    return [["Dependent variable", *map(shown, records)]]


def _alike(names: Sequence[str], labels: Mapping[str, str]) -> dict[str, set[frozenset[str]]]:
    """By label, the factors that it stands for. ``a:b`` is ``b:a``."""
    out: dict[str, set[frozenset[str]]] = {}
    found = {variables_of(name): labels[name] for name in names if name in labels}
    for name in names:
        out.setdefault(found.setdefault(variables_of(name), name), set()).add(variables_of(name))
    return out


def _effects_of(record: Record) -> set[frozenset[str]]:
    """Those that it absorbs, and those whose dummies every equation has."""
    dummies: dict[str, set[frozenset[str]]] = {own: set() for own in record.equations}
    for equation, name in map(record.split, record.names):
        term, levels = split_levels(name)
        if len(levels) == len(variables_of(term)):
            dummies.setdefault(equation, set()).add(variables_of(term))
    common = set.intersection(*dummies.values()) if dummies else set()
    return common | set(map(variables_of, record.absorbed))


def _effects(records: Sequence[Record], labels: Mapping[str, str]) -> Rows:
    rows = _alike(_union(own.absorbed for own in records), labels)
    present = list(map(_effects_of, records)) if rows else []
    return [
        [type(label)(f"{label} effects"), *("Yes" if own & factors else "No" for own in present)]
        for label, factors in rows.items()
    ]


def _clusters(records: Sequence[Record], labels: Mapping[str, str]) -> Rows:
    def cell(record: Record, factors: set[frozenset[str]]) -> str:
        return "; ".join(_count(n) for name, n in record.clusters if variables_of(name) in factors)

    rows = _alike(_union(dict(own.clusters) for own in records), labels)
    return [
        [type(label)(f"Clusters: {label}"), *(cell(own, factors) for own in records)]
        for label, factors in rows.items()
    ]


def _weights(records: Sequence[Record], _: Mapping[str, str]) -> Rows:
    cells = [{None: "", False: "No", True: "Yes"}[own.weighted] for own in records]
    return [["Weighted", *cells]] if "Yes" in cells else []


def _counts(records: Sequence[Record], _: Mapping[str, str]) -> Rows:
    tables = [dict(own.counts) for own in records]
    return [[name, *(_count(own.get(name)) for own in tables)] for name in _union(tables)]


def _tests(records: Sequence[Record], _: Mapping[str, str]) -> Rows:
    tables = [dict(own.tests) for own in records]
    return [
        [f"{name} p-value", *(_pvalue(own.get(name)) for own in tables)] for name in _union(tables)
    ]


FOOTER: dict[str, Footer] = {
    "response": _responses,
    "absorbed": _effects,
    "weights": _weights,
    "nobs": _row("Observations", lambda own: _count(own.nobs)),
    "counts": _counts,
    "clusters": _clusters,
    "rsquared": _row("R²", lambda own: _fraction(own.rsquared)),
    "rsquared_adj": _row("Adjusted R²", lambda own: _fraction(own.rsquared_adj)),
    "rsquared_within": _row("Within R²", lambda own: _fraction(own.rsquared_within)),
    "estimator": _row(
        "Estimator", lambda own: own.estimator + ("" if own.converged else " (not converged)")
    ),
    "covariance": _row("Covariance", lambda own: own.cov_label),
    "overid": _row("Overidentification p-value", lambda own: _pvalue(own.overidentification)),
    "first_stage": _row("First-stage F", _first_stage),
    "tests": _tests,
    "cautions": _row("Cautions", lambda own: str(len(own.cautions) or "")),
}
USUAL = [name for name in FOOTER if name != "rsquared_adj"]
