"""Checks that the roles of a linear equation's variables make sense."""

from __future__ import annotations

from collections.abc import Iterable

from momentreg.errors import warn
from momentreg.formula.expressions import Expression, Shift
from momentreg.formula.terms import Term, term_label


def cells(factors: Iterable[Expression]) -> set[tuple[str, int]]:
    """The columns that these read, each with its period."""
    return {cell for factor in factors for cell in factor.cells()}


def _is_function_of(term: Term, source: Term) -> bool:
    """Whether a term reads all that the source does. Differences, which are valid instruments
    in some panels, are left to the user."""
    direct = {name for factor in term for name in factor.columns()}
    needed = cells(source)
    if needed and all(period == 0 for _, period in needed):
        return {name for name, _ in needed} <= direct
    return bool(needed) and needed <= cells(term)


def warn_of_roles(
    response: Expression, regressors: Iterable[Term], exogenous: Iterable[Term] | None
) -> None:
    """``exogenous`` lists every term that is taken as such; None if all regressors are."""
    regressors = list(regressors)
    trusted = regressors if exogenous is None else list(exogenous)
    known = set(map(frozenset, trusted))
    endogenous = [term for term in regressors if term and frozenset(term) not in known]
    sources = {name for name, _ in cells([response, *(f for term in endogenous for f in term)])}
    for term in trusted:
        if all(factor.names().isdisjoint(sources) for factor in term):
            continue
        if _is_function_of(term, (response,)):
            warn(
                f"{term_label(term)} is treated as exogenous, but it is a function of the response "
                f"{response.label}, and so of the error. Remove it."
            )
            continue
        # A term that is exogenous under another name, as x is beside bs(x), is no source.
        for source in (source for source in endogenous if _is_function_of(term, source)):
            if term in regressors:
                cure = "List it with the endogenous variables and add an instrument for it."
            elif cells(source) <= cells(f for t in trusted if t in regressors for f in t):
                continue
            else:
                cure = "Such an instrument is invalid, and pulls the estimate to OLS. Remove it."
            warn(
                f"{term_label(term)} is treated as exogenous, but it is a function of the "
                f"endogenous {term_label(source)}. {cure}"
            )
            break


def unlagged(term: Term) -> tuple[Term, int]:
    """A term without the lag that all its factors share, and that lag."""
    bases, lags = [], set()
    for factor in term:
        lag = 0
        while isinstance(shift := factor.bare, Shift) and shift.operation != "diff":
            factor, lag = shift.inner, lag + shift.periods * (1 if shift.operation == "lag" else -1)
        bases.append(factor)
        lags.add(lag)
    return (tuple(bases), lags.pop()) if len(lags) == 1 else (term, 0)
