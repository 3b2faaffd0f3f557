"""Instruments that are factors, kept as codes for the methods that need no dummies."""

from __future__ import annotations

import math
import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from momentreg.checks import listing
from momentreg.data.design import Design, stack
from momentreg.data.groups import groups
from momentreg.data.sample import Sample
from momentreg.data.table import Table
from momentreg.errors import IdentificationError
from momentreg.formula.equations import LinearSpec
from momentreg.formula.expressions import Expression
from momentreg.formula.terms import Term, term_label
from momentreg.models.equations.linear_view import LinearView
from momentreg.moments.source import CodedInstruments
from momentreg.numerics.arrays import scaled
from momentreg.numerics.leverage.hat import NEAR_ONE, Hat

# Other contrasts need not span all levels.
_PLAIN_FACTOR = re.compile(r"(C|factor|as_factor)\(_v\w+(, (contr\.t|T)reatment\([^()]*\))?\)")


def _labels(factor: Expression, table: Table) -> pd.Categorical | None:
    if factor.expectations() or not (factor.bare or _PLAIN_FACTOR.fullmatch(factor.code)):
        return None
    values = table.values(factor.references[0][1])
    return values if isinstance(values, pd.Categorical) else None


def factor_terms(spec: LinearSpec, table: Table) -> dict[Term, int]:
    """The instruments that are products of factors, each with the most dummies it can have."""
    out = {}
    for term in filter(None, spec.instruments or ()):
        labels = [_labels(factor, table) for factor in term]
        if all(own is not None for own in labels):
            out[term] = math.prod(len(own.categories) for own in labels if own is not None)
    return out


def excluded_terms(spec: LinearSpec) -> list[Term]:
    regressors = set(map(frozenset, spec.regressors))
    return [term for term in spec.instruments or () if frozenset(term) not in regressors]


def leave_one_out(spec: LinearSpec, sample: Sample) -> tuple[Sample, Hat]:
    """The rows whose first stage can be fitted without them, and the projection on Z and W."""
    while True:
        table, coded = sample.table, factor_terms(spec, sample.table)
        design = Design(tuple(term for term in spec.instruments or () if term not in coded))
        columns = stack(design.columns(table), table.n)
        root = np.sqrt(sample.weights_or_ones())
        factors = [groups(table, term) for term in (*spec.absorb, *coded)]
        hat = Hat(factors, scaled(columns, root), root)
        alone = hat.diagonal > 1 - NEAR_ONE
        if not alone.any():
            return sample, hat
        if alone.all():
            raise IdentificationError(
                "The instruments fit every row exactly, so none can be left out. Use fewer."
            )
        sample = sample.without(alone, "leverage one")


@dataclass(frozen=True)
class _Names:
    spec: LinearSpec
    table: Table

    def __call__(self, row: int) -> str:
        coded, names = factor_terms(self.spec, self.table), []
        for term in excluded_terms(self.spec):
            levels = (str(self.table.evaluate(factor, {})[row]) for factor in term if term in coded)
            level = ":".join(levels)
            names.append(term_label(term) + (f"[{level}]" if level else ""))
        return names[0] if len(names) == 1 else f"one of {listing(names)}"


def coded_instruments(spec: LinearSpec, view: LinearView, hat: Hat) -> CodedInstruments:
    """``view`` is that of the equation as built without instruments; it gets their names."""
    table, instruments = view.table, set(map(frozenset, spec.instruments or ()))
    columns = [column for column in view.design.columns(table) if column.name in view.names]
    own = {j: c for j, c in enumerate(columns) if frozenset(c.term) not in instruments}
    view.endogenous = tuple(column.name for column in own.values())
    view.instruments = tuple(map(term_label, excluded_terms(spec)))
    response = (view.response() - view.offset(table)) * hat.root
    raw = {j: column.values * hat.root for j, column in own.items()}
    return CodedInstruments(hat, response, raw, _Names(spec, table))
