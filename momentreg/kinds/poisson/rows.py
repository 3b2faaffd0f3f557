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

from collections.abc import Iterable

import numpy as np

from momentreg.checks import listing, plural
from momentreg.data.columns import stack
from momentreg.data.design import Design
from momentreg.data.groups import groups
from momentreg.data.sample import Sample
from momentreg.errors import DataError, warn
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
    separated = _separated_by(exogenous, spec, sample)
    if separated.any():
        count = separated.sum()
        note = (
            f"Dropped {count:,} separated {plural('row', count)}: the regressors and effects "
            f"predict their {spec.response.label} = 0 perfectly, so no finite estimate fits them."
        )
        warn(note)
        notes.append(note)
        sample = _without_zero_levels_and_singletons(spec, sample.without(separated, "separated"))

    # The exogenous terms separate nothing more. So any rows that all the regressors separate are
    # due to the endogenous ones, and any that all the instruments do are due to the excluded ones.
    for role, terms in (("endogenous", spec.regressors), ("excluded instrument", instruments)):
        not_exogenous = [term for term in terms if not _is_among(term, exogenous)]
        if not not_exogenous:
            continue
        count = _separated_by(terms, spec, sample).sum()
        if count:
            raise DataError(
                f"The {role} {listing(map(term_label, not_exogenous))} predicts {count:,} zeros of "
                f"{spec.response.label} perfectly, so the moments may have no solution. Remove it, "
                "or merge its rare values."
            )
    return sample, notes


def _is_among(term: Term, terms: Iterable[Term]) -> bool:
    """Whether a term is one of these, where ``a:b`` and ``b:a`` are the same."""
    return frozenset(term) in map(frozenset, terms)


def _checked_outcome(spec: LinearSpec, sample: Sample) -> Array:
    """The outcome, which must be nowhere negative and somewhere positive."""
    y = sample.table.numbers(spec.response, {})
    if (y < 0).any():
        fault = f"is negative in {(y < 0).sum():,} rows, such as {y.min():g}"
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
            "No rows are left once singletons and levels of all zeros are dropped. Absorb less."
        )
    if in_zero_level.any():
        sample = sample.without(in_zero_level, "in levels of all zeros")
    if singleton.any():
        sample = sample.without(singleton[~in_zero_level], "singleton")
    return sample


def _separated_by(terms: tuple[Term, ...], spec: LinearSpec, sample: Sample) -> Array:
    """A mask of the zeros that these terms separate, together with the absorbed effects."""
    table = sample.table
    # Absorbed effects span the intercept. So factors are coded as if the terms had one, and its
    # own column is left out.
    implied = (_INTERCEPT,) if spec.absorb else ()
    terms = union(implied, terms)
    columns = Design(terms).columns(table) if terms else []
    if spec.absorb:
        columns = [column for column in columns if column.term != _INTERCEPT]
    values = stack(columns, table.n)
    if _INTERCEPT in terms:
        # With an intercept, centring the columns that vary leaves their span as it is.
        values -= values.mean(axis=0) * (np.ptp(values, axis=0) > 0)

    positive = _checked_outcome(spec, sample) > 0
    factors = tuple(groups(table, term) for term in spec.absorb)
    return separated_rows(positive, values, factors)
