"""Drop the rows of an exponential model that have no finite fit, or that carry no information.

An exponential mean is never zero. So if a model can fit some zero outcomes perfectly, it does so
only as a coefficient or an effect runs to infinity. Three sorts of rows are dropped:

- those in an absorbed level whose outcomes are all zero;
- *singletons*, which are alone in an absorbed level, so that its effect fits them exactly;
- *separated* zeros. Some combination of the regressors and effects is positive on them, zero on all
  positive outcomes, and nowhere negative.

A ``LinearSpec`` is the parsed formula. A ``Sample`` is the rows in use, and counts those dropped
under each reason for the summary.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable

import numpy as np

from momentreg.checks import listing, plural
from momentreg.data.columns import Column, stack
from momentreg.data.design import Design
from momentreg.data.groups import groups
from momentreg.data.sample import Sample
from momentreg.errors import DataError, quietly, warn
from momentreg.formula.specs import LinearSpec
from momentreg.formula.terms import Term, term_label, union
from momentreg.kinds.poisson.separation import separated_rows
from momentreg.numerics.arrays import Array

# The term that multiplies no expressions.
_INTERCEPT: Term = ()


def estimable_rows(spec: LinearSpec, sample: Sample) -> tuple[Sample, list[str]]:
    """The sample without the three sorts of rows, and a note if any were separated.

    Only the exogenous regressors may separate rows. It is an error if the endogenous ones, or the
    excluded instruments, would separate more.
    """
    notes: list[str] = []
    sample = _without_zero_levels_and_singletons(spec, sample)
    if (_checked_outcome(spec, sample) > 0).all():
        return sample, notes  # Only zeros can be separated.

    instruments = spec.regressors if spec.instruments is None else spec.instruments
    exogenous = tuple(term for term in spec.regressors if _is_among(term, instruments))
    separated = _separated_by(_columns(exogenous, spec, sample), spec, sample)
    if separated.any():
        count = separated.sum()
        note = (
            f"Dropped {count:,} separated {plural('row', count)}: the regressors and any fixed "
            f"effects predict {spec.response.label} = 0 there perfectly, so no finite estimate "
            "would exist otherwise."
        )
        warn(note)
        notes.append(note)
        sample = _without_zero_levels_and_singletons(spec, sample.without(separated, "separated"))

    # The exogenous terms separate nothing more. So any rows that all the regressors separate are
    # due to the endogenous ones, and any that all the instruments do are due to the excluded ones.
    _refuse_separation("endogenous regressor", spec.regressors, exogenous, spec, sample)
    _refuse_separation("excluded instrument", instruments, exogenous, spec, sample)
    return sample, notes


def _refuse_separation(
    role: str,
    terms: tuple[Term, ...],
    exogenous: tuple[Term, ...],
    spec: LinearSpec,
    sample: Sample,
) -> None:
    """Raise an error if the ``terms`` separate any zeros, and name those that are at fault.

    The ``exogenous`` terms alone separate none. ``role`` is what the message calls the others.
    """
    suspects = [term for term in terms if not _is_among(term, exogenous)]
    if not suspects:
        return
    columns = _columns(terms, spec, sample)
    count = _separated_by(columns, spec, sample).sum()
    if not count:
        return

    def separate_as_many(kept: list[Column]) -> bool:
        return bool(_separated_by(kept, spec, sample).sum() >= count)

    candidates = [column for column in columns if _is_among(column.term, suspects)]
    with quietly():  # A trial that does not settle only leaves its columns among those named.
        needed = _without_unneeded(columns, candidates, separate_as_many)
    at_fault = {column.name for column in needed}
    names = []
    for term in suspects:
        of_term = [column.name for column in candidates if _is_among(column.term, [term])]
        if len(of_term) > 1 and at_fault.issuperset(of_term):
            names.append(term_label(term))
        else:
            names += [name for name in of_term if name in at_fault]

    verb, cure = "predicts", "Remove it, or merge its rare values."
    if len(names) > 1:
        verb, cure = "predict", "Remove them, or merge their rare values."
    raise DataError(
        f"The {plural(role, len(names))} {listing(names)} {verb} {count:,} {plural('zero', count)} "
        f"of {spec.response.label} perfectly, so the moments may have no solution. {cure}"
    )


def _without_unneeded(
    columns: list[Column], candidates: list[Column], suffice: Callable[[list[Column]], bool]
) -> list[Column]:
    """The ``columns`` without those ``candidates`` that they do not need in order to ``suffice``.

    The candidates are tried in halves, so a few needed ones among hundreds take few trials.
    """
    left_out = {column.name for column in candidates}
    others = [column for column in columns if column.name not in left_out]
    if suffice(others):
        return others
    if len(candidates) == 1:
        return columns
    half = len(candidates) // 2
    columns = _without_unneeded(columns, candidates[half:], suffice)
    return _without_unneeded(columns, candidates[:half], suffice)


def _is_among(term: Term, terms: Iterable[Term]) -> bool:
    """Whether a term is one of these, where ``a:b`` and ``b:a`` are the same."""
    return frozenset(term) in map(frozenset, terms)


def _checked_outcome(spec: LinearSpec, sample: Sample) -> Array:
    """The outcome, which must be nowhere negative and somewhere positive."""
    y = sample.table.numbers(spec.response, {})
    n_negative = int((y < 0).sum())
    if n_negative:
        fault = f"is negative in {n_negative:,} {plural('row', n_negative)}, such as {y.min():g}"
    elif not y.any():
        fault = "is always zero"
    else:
        return y
    raise DataError(
        f"{spec.response.label} {fault}. An exponential mean needs an outcome of zero or more, "
        "in levels and not in logs."
    )


def _without_zero_levels_and_singletons(spec: LinearSpec, sample: Sample) -> Sample:
    """Drop absorbed levels of all zeros, and singletons, until dropping makes no more of either."""
    positive = _checked_outcome(spec, sample) > 0
    factors = [groups(sample.table, term) for term in spec.absorb]
    in_zero_level = np.zeros(len(positive), dtype=bool)
    singleton = np.zeros(len(positive), dtype=bool)
    while True:
        n_dropped = (in_zero_level | singleton).sum()
        for codes in factors:
            positives_per_level = np.bincount(codes, positive & ~singleton)
            in_zero_level |= ~singleton & (positives_per_level == 0)[codes]
        for codes in factors:
            kept = ~(in_zero_level | singleton)
            rows_per_level = np.bincount(codes, kept)
            singleton |= kept & (rows_per_level == 1)[codes]
        if (in_zero_level | singleton).sum() == n_dropped:
            break

    if n_dropped == len(positive):
        raise DataError(
            "No rows are left once singletons, and absorbed levels whose outcomes are all zeros, "
            "are dropped. Absorb fewer fixed effects."
        )
    if in_zero_level.any():
        sample = sample.without(in_zero_level, "in levels of all zeros")
    if singleton.any():
        sample = sample.without(singleton[~in_zero_level], "singleton")
    return sample


def _columns(terms: tuple[Term, ...], spec: LinearSpec, sample: Sample) -> list[Column]:
    """The columns of these terms in the sample."""
    # Absorbed effects span the intercept. So factors are coded as if the terms had one, and its
    # own column is left out.
    implied = (_INTERCEPT,) if spec.absorb else ()
    terms = union(implied, terms)
    columns = Design(terms).columns(sample.table) if terms else []
    if spec.absorb:
        columns = [column for column in columns if column.term != _INTERCEPT]
    return columns


def _separated_by(columns: list[Column], spec: LinearSpec, sample: Sample) -> Array:
    """A mask of the zeros that these columns separate, together with the absorbed effects."""
    table = sample.table
    values = stack(columns, table.n)
    if spec.absorb or any(column.term == _INTERCEPT for column in columns):
        # With an intercept, centring the columns that vary leaves their span as it is.
        values -= values.mean(axis=0) * (np.ptp(values, axis=0) > 0)

    positive = _checked_outcome(spec, sample) > 0
    factors = tuple(groups(table, term) for term in spec.absorb)
    return separated_rows(positive, values, factors)
