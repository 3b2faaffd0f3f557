"""Systems of linear equations in which one equation's response is another's regressor.

Such a regressor is endogenous. If the user names no instruments, 3SLS must leave it out of those
that it gathers, and any other method should warn of it. Both are decided from the formulas alone.

A *cell* is a column of the data with a period: 0 for the row's own, -1 for its lag, and so on. An
equation *determines* the columns in its response, from the latest period there onwards. Earlier
values are predetermined, so a lagged response counts as exogenous.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

from momentreg.checks import listing
from momentreg.formula.roles import cells
from momentreg.formula.specs import EquationSpec, LinearSpec
from momentreg.formula.terms import Term, term_label, union


def with_pooled_instruments(
    equations: Mapping[str, LinearSpec], *, include_responses: bool
) -> dict[str, EquationSpec]:
    """The equations, each with the regressors of all as its instruments, as in Stata's reg3.

    A term that reads some equation's response is left out for 3SLS. SUR takes every regressor as
    exogenous, and asks to ``include_responses``.
    """
    determined = {name: _determined_columns(spec) for name, spec in equations.items()}
    terms = union((), tuple(term for spec in equations.values() for term in spec.regressors))
    if not include_responses:
        terms = tuple(term for term in terms if not _equations_read_by(term, determined))
    # Factors are coded against the terms before them, so main effects go first.
    instruments = tuple(sorted(terms, key=len))
    return {name: replace(spec, instruments=instruments) for name, spec in equations.items()}


def simultaneity_warnings(equations: Mapping[str, LinearSpec]) -> tuple[str, ...]:
    """One warning if a response stands as an exogenous regressor in another equation; else none."""
    if len(equations) < 2:
        return ()
    determined = {name: _determined_columns(spec) for name, spec in equations.items()}
    offenders = []
    for name, spec in equations.items():
        for term in spec.regressors:
            other_equations = _equations_read_by(term, determined) - {name}
            if other_equations and _is_taken_as_exogenous(term, spec):
                offenders.append(f"{term_label(term)} in {name}")
    if not offenders:
        return ()
    return (
        f"Another equation's response is treated as exogenous: {listing(offenders)}. The "
        "estimates are biased unless the system is recursive with uncorrelated errors. Name "
        "instruments for that response. Or name none in any equation and use fit('3sls'), which "
        "then treats every response as endogenous.",
    )


def _is_taken_as_exogenous(term: Term, spec: LinearSpec) -> bool:
    """Whether a regressor is its own instrument. ``a:b`` and ``b:a`` count as one term."""
    return spec.instruments is None or frozenset(term) in map(frozenset, spec.instruments)


def _determined_columns(spec: LinearSpec) -> dict[str, int]:
    """The columns that an equation determines, each with the latest period in its response.

    A cell that also stands among the equation's regressors is given, as x is in ``I(y - x) ~ x``.
    """
    in_regressors = cells(expression for term in spec.regressors for expression in term)
    in_response = spec.response.cells()
    latest = max((period for _, period in in_response), default=0)
    return {column: latest for column, period in in_response - in_regressors if period == latest}


def _equations_read_by(term: Term, determined: Mapping[str, dict[str, int]]) -> set[str]:
    """The equations whose response a term reads, in the period that is determined or a later one.

    ``determined`` has the result of ``_determined_columns`` for each equation.
    """
    equations = set()
    for column, period in cells(term):
        for equation, first_period in determined.items():
            if column in first_period and period >= first_period[column]:
                equations.add(equation)
    return equations
