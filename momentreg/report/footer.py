"""The rows below the estimates of a comparison."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence

import numpy as np

from momentreg.formula.names import in_term
from momentreg.inference.outcomes import HypothesisTest
from momentreg.report.grid import figure
from momentreg.report.record import Record

Rows = list[list[str]]
# From the records, and the user's labels by name.
Footer = Callable[[Sequence[Record], Mapping[str, str]], Rows]


def _row(label: str, cell: Callable[[Record], str]) -> Footer:
    return lambda records, _: [[label, *map(cell, records)]]


def _pvalue(test: HypothesisTest | None) -> str:
    return "" if test is None else "n/a" if np.isnan(test.pvalue) else f"{test.pvalue:.3f}"


def _share(value: float | None) -> str:
    return "" if value is None else "n/a" if np.isnan(value) else f"{value:.3f}"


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
    return [["Dependent variable", *(labels.get(own.response, own.response) for own in records)]]


def _effects(records: Sequence[Record], labels: Mapping[str, str]) -> Rows:
    """A fit that has a factor's dummies has its effects too."""

    def has(record: Record, name: str) -> bool:
        absorbed = any(set(own.split(":")) == set(name.split(":")) for own in record.absorbed)
        return absorbed or bool(in_term(name, record.names))

    distinct = {frozenset(own.split(":")): own for own in _union(r.absorbed for r in records)}
    return [
        [
            type(label := labels.get(name, name))(f"{label} effects"),
            *("Yes" if has(record, name) else "No" for record in records),
        ]
        for name in distinct.values()
    ]


def _clusters(records: Sequence[Record], labels: Mapping[str, str]) -> Rows:
    tables = [dict(own.clusters) for own in records]
    return [
        [
            type(label := labels.get(name, name))(f"Clusters: {label}"),
            *(_count(own.get(name)) for own in tables),
        ]
        for name in _union(tables)
    ]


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
    "nobs": _row("Observations", lambda own: _count(own.nobs)),
    "counts": _counts,
    "clusters": _clusters,
    "rsquared": _row("R²", lambda own: _share(own.rsquared)),
    "rsquared_adj": _row("Adjusted R²", lambda own: _share(own.rsquared_adj)),
    "rsquared_within": _row("Within R²", lambda own: _share(own.rsquared_within)),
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
