"""Instruments that are factors, kept as integer codes in place of dummies.

With thousands of judges as instruments, the dummies would fill the memory. UJIVE needs only the
projection on all instruments and its diagonal, the leverages. A ``Hat`` computes both from the
factors' codes. So the equation is built without its instruments, and this module supplies the rest.
"""

from __future__ import annotations

import math
import re
from functools import partial

import numpy as np
import pandas as pd

from momentreg.checks import listing
from momentreg.data.columns import stack
from momentreg.data.design import Design
from momentreg.data.groups import groups
from momentreg.data.sample import Sample
from momentreg.data.table import Table
from momentreg.errors import IdentificationError
from momentreg.formula.expressions import Expression
from momentreg.formula.specs import LinearSpec
from momentreg.formula.terms import Term, term_label
from momentreg.models.equations.linear_view import LinearView
from momentreg.moments.source import CodedInstruments
from momentreg.numerics.arrays import scale_rows
from momentreg.numerics.leverage.hat import NEAR_ONE, Hat

# The code of C(g), or of C(g, Treatment(...)), in which a variable goes by an alias such as _v0.
# Other contrasts need not span all levels, so the codes cannot stand in for them.
_PLAIN_FACTOR = re.compile(r"(C|factor|as_factor)\(_v\w+(, (contr\.t|T)reatment\([^()]*\))?\)")


def factor_terms(spec: LinearSpec, table: Table) -> dict[Term, int]:
    """The instruments that are factors or products of them, with the most dummies each can have."""
    widths = {}
    for term in spec.instruments or ():
        counts = [_count_levels(expression, table) for expression in term]
        known_counts = [count for count in counts if count is not None]
        # The intercept is the empty term.
        if term and len(known_counts) == len(term):
            widths[term] = math.prod(known_counts)
    return widths


def _count_levels(expression: Expression, table: Table) -> int | None:
    """The number of levels if the expression is a factor with plain dummies, and otherwise None."""
    # An expression is ``bare`` if it is just a variable, such as x or lag(x).
    is_plain = expression.bare or _PLAIN_FACTOR.fullmatch(expression.code)
    if expression.expectations() or not is_plain:
        return None
    _alias, variable = expression.references[0]
    values = table.values(variable)
    return len(values.categories) if isinstance(values, pd.Categorical) else None


def excluded_terms(spec: LinearSpec) -> list[Term]:
    """The instruments that are not also regressors. ``a:b`` and ``b:a`` count as one term."""
    regressors = set(map(frozenset, spec.regressors))
    return [term for term in spec.instruments or () if frozenset(term) not in regressors]


def leave_one_out_sample(spec: LinearSpec, sample: Sample) -> tuple[Sample, Hat]:
    """The rows whose first stage can be fitted without them, and the projection on those rows.

    A row with a leverage of one, such as a judge's only case, has no leave-one-out prediction.
    Such rows are dropped until none is left.
    """
    while True:
        hat = _projection(spec, sample)
        has_leverage_one = hat.diagonal > 1 - NEAR_ONE
        if not has_leverage_one.any():
            return sample, hat
        if has_leverage_one.all():
            raise IdentificationError(
                "The instruments fit every row exactly, so the leave-one-out first stage of "
                "'ujive' cannot predict any row. Use fewer instruments."
            )
        sample = sample.without(has_leverage_one, "leverage one")


def _projection(spec: LinearSpec, sample: Sample) -> Hat:
    """The weighted projection on all instruments and absorbed effects."""
    table = sample.table
    as_codes = factor_terms(spec, table)
    as_columns = Design(tuple(term for term in spec.instruments or () if term not in as_codes))
    columns = stack(as_columns.columns(table), table.n)
    root_weight = np.sqrt(sample.weights_or_ones())
    factors = [groups(table, term) for term in (*spec.absorb, *as_codes)]
    return Hat(factors, scale_rows(columns, root_weight), root_weight)


def coded_instruments(spec: LinearSpec, view: LinearView, hat: Hat) -> CodedInstruments:
    """The projection ``hat`` together with the weighted response and endogenous regressors.

    ``view`` belongs to the equation as it was built without instruments, so it takes every
    regressor for exogenous. This corrects its lists of endogenous regressors and instruments.
    """
    table = view.table
    instruments = set(map(frozenset, spec.instruments or ()))
    endogenous = {
        position: column
        for position, column in enumerate(view.kept_columns(table))
        if frozenset(column.term) not in instruments
    }
    view.endogenous = tuple(column.name for column in endogenous.values())
    view.instruments = tuple(map(term_label, excluded_terms(spec)))
    response = (view.response() - view.offset(table)) * hat.root_weight
    regressors = {
        position: column.values * hat.root_weight for position, column in endogenous.items()
    }
    return CodedInstruments(hat, response, regressors, partial(_instruments_of_row, spec, table))


def _instruments_of_row(spec: LinearSpec, table: Table, row: int) -> str:
    """The excluded instruments with their levels in one row, as ``judge[17]``, for a message."""
    as_codes = factor_terms(spec, table)
    names = []
    for term in excluded_terms(spec):
        level = ""
        if term in as_codes:
            level = ":".join(str(table.evaluate(factor, {})[row]) for factor in term)
        names.append(f"{term_label(term)}[{level}]" if level else term_label(term))
    return names[0] if len(names) == 1 else f"one of {listing(names)}"
