"""The rows of an exponential model: without empty levels, singletons and separated zeros."""

from __future__ import annotations

import numpy as np

from momentreg.checks import listing, plural
from momentreg.data.design import Design, stack
from momentreg.data.groups import groups
from momentreg.data.sample import Sample
from momentreg.errors import DataError, warn
from momentreg.formula.equations import LinearSpec
from momentreg.formula.terms import Term, term_label, union
from momentreg.kinds.poisson.separation import separated
from momentreg.numerics.arrays import Array


def _outcome(spec: LinearSpec, sample: Sample) -> Array:
    y = sample.table.numbers(spec.response, {})
    if (y < 0).any() or not y.any():
        found = (
            f"is negative in {(y < 0).sum():,} rows, such as {y.min():g}"
            if y.any()
            else "is always zero"
        )
        raise DataError(
            f"{spec.response.label} {found}. An exponential mean needs an outcome of zero or more, "
            "in levels and not in logs."
        )
    return y


def _without_empty_levels(spec: LinearSpec, sample: Sample) -> Sample:
    positive, factors = _outcome(spec, sample) > 0, [groups(sample.table, t) for t in spec.absorb]
    empty, alone = np.zeros((2, len(positive)), dtype=bool)
    while True:
        before = (empty | alone).sum()
        for codes in factors:
            empty |= ~alone & (np.bincount(codes, positive & ~alone) == 0)[codes]
        for codes in factors:
            keep = ~(empty | alone)
            alone |= keep & (np.bincount(codes, keep) == 1)[codes]
        if (empty | alone).sum() == before:
            break
    if (empty | alone).all():
        raise DataError(
            "No rows are left once singletons and levels of all zeros are dropped. Absorb less."
        )
    if empty.any():
        sample = sample.without(empty, "in levels of all zeros")
    return sample.without(alone[~empty], "singleton") if alone.any() else sample


def _separated_by(terms: tuple[Term, ...], spec: LinearSpec, sample: Sample) -> Array:
    table = sample.table
    terms = union(((),) * bool(spec.absorb), terms)
    columns = Design(terms).columns(table) if terms else []
    values = stack([column for column in columns if column.term or not spec.absorb], table.n)
    if () in terms:
        values -= values.mean(axis=0) * (np.ptp(values, axis=0) > 0)
    return separated(
        _outcome(spec, sample) > 0, values, tuple(groups(table, t) for t in spec.absorb)
    )


def estimable_rows(spec: LinearSpec, sample: Sample, notes: list[str]) -> Sample:
    sample = _without_empty_levels(spec, sample)
    if _outcome(spec, sample).all():
        return sample
    instruments = spec.regressors if spec.instruments is None else spec.instruments
    exogenous = tuple(t for t in spec.regressors if frozenset(t) in map(frozenset, instruments))
    if (lost := _separated_by(exogenous, spec, sample)).any():
        notes.append(
            f"Dropped {lost.sum():,} separated {plural('row', lost.sum())}: the regressors and "
            f"effects predict their {spec.response.label} = 0 perfectly, so no finite estimate "
            "fits them."
        )
        warn(notes[-1])
        sample = _without_empty_levels(spec, sample.without(lost, "separated"))
    for terms, role in ((spec.regressors, "endogenous"), (instruments, "excluded instrument")):
        more = [term for term in terms if frozenset(term) not in map(frozenset, exogenous)]
        if more and (lost := _separated_by(terms, spec, sample)).any():
            raise DataError(
                f"The {role} {listing(map(term_label, more))} predicts {lost.sum():,} zeros of "
                f"{spec.response.label} perfectly, so the moments may have no solution. Remove it, "
                "or merge its rare values."
            )
    return sample
