"""Systems in which one equation's response is another's regressor."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

from momentreg.checks import listing
from momentreg.formula.equations import EquationSpec, LinearSpec
from momentreg.formula.roles import cells
from momentreg.formula.terms import Term, term_label, union


def _determined(spec: LinearSpec) -> dict[str, int]:
    """The columns that an equation determines, with the latest period in its response.

    A column that also stands among the equation's own regressors is given, as in ``I(y - x) ~ x``.
    """
    given = cells(factor for term in spec.regressors for factor in term)
    own = spec.response.cells()
    latest = max((period for _, period in own), default=0)
    return {name: latest for name, period in own - given if period == latest}


def _responses_in(term: Term, determined: Mapping[str, dict[str, int]]) -> set[str]:
    """The equations whose response this term reads, in its own period or a later one."""
    return {
        equation
        for equation, own in determined.items()
        if any(name in own and period >= own[name] for name, period in cells(term))
    }


def with_pooled_instruments(
    equations: Mapping[str, LinearSpec], responses_too: bool
) -> dict[str, EquationSpec]:
    """Every equation gets the regressors of all as its instruments, as in Stata's reg3."""
    determined = {name: _determined(spec) for name, spec in equations.items()}
    pooled = union((), tuple(term for spec in equations.values() for term in spec.regressors))
    kept = (term for term in pooled if responses_too or not _responses_in(term, determined))
    # Factors are coded against the terms before them, so main effects go first.
    instruments = tuple(sorted(kept, key=len))
    return {name: replace(spec, instruments=instruments) for name, spec in equations.items()}


def uninstrumented_responses(equations: Mapping[str, LinearSpec]) -> list[str]:
    """A warning, if a response stands as an exogenous regressor in another equation."""
    if len(equations) < 2:
        return []
    determined = {name: _determined(spec) for name, spec in equations.items()}
    found = [
        f"{term_label(term)} in {name}"
        for name, spec in equations.items()
        for term in spec.regressors
        if spec.instruments is None or frozenset(term) in map(frozenset, spec.instruments)
        if _responses_in(term, determined) - {name}
    ]
    if not found:
        return []
    return [
        f"Another equation's response is treated as exogenous: {listing(found)}. That is biased "
        "unless the system is recursive with uncorrelated errors. Name instruments for it; or "
        "name none at all and use '3sls', which then treats every response as endogenous."
    ]
