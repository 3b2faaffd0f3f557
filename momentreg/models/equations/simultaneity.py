"""Systems in which one equation's response is another's regressor."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import replace

from momentreg.errors import listing
from momentreg.formula.equations import EquationSpec, LinearSpec
from momentreg.formula.expressions import Expression, Variable
from momentreg.formula.terms import Term, term_label, union


def _sources(expressions: Iterable[Expression]) -> set[object]:
    """The columns, lags and first steps that are read, whether as numbers or as labels."""
    return {
        reference.name if isinstance(reference, Variable) else reference
        for expression in expressions
        for _, reference in expression.references
    }


def _responses_in(term: Term, equations: Mapping[str, LinearSpec]) -> list[str]:
    """The equations whose response this term is a function of. A lag is another variable."""
    used = _sources(term)
    return [name for name, spec in equations.items() if _sources([spec.response]) <= used]


def with_pooled_instruments(
    equations: Mapping[str, LinearSpec], responses_too: bool
) -> dict[str, EquationSpec]:
    """Every equation gets the regressors of all as its instruments, as in Stata's reg3."""
    pooled = union((), tuple(term for spec in equations.values() for term in spec.regressors))
    kept = (term for term in pooled if responses_too or not _responses_in(term, equations))
    # Factors are coded against the terms before them, so main effects go first.
    instruments = tuple(sorted(kept, key=len))
    return {name: replace(spec, instruments=instruments) for name, spec in equations.items()}


def uninstrumented_responses(equations: Mapping[str, LinearSpec]) -> list[str]:
    """A warning, if a response stands as an exogenous regressor in another equation."""
    found = [
        f"{term_label(term)} in {name}"
        for name, spec in equations.items()
        for term in spec.regressors
        if spec.instruments is None or frozenset(term) in map(frozenset, spec.instruments)
        if set(_responses_in(term, equations)) - {name}
    ]
    if not found:
        return []
    return [
        f"Another equation's response is treated as exogenous: {listing(found)}. That is biased "
        "unless the system is recursive with uncorrelated errors. Name instruments for it; or "
        "name none at all and use '3sls', which then treats every response as endogenous."
    ]
