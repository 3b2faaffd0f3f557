"""Warns of a term that a linear equation takes as exogenous, although it cannot be.

A common slip is to instrument e and leave its square among the controls, as in
``y ~ I(e^2) + [e ~ z]``. It is found by comparing what the terms read. A *cell* is a column's name
and a period, counted from the current row's, and a term is a tuple of the expressions that it
multiplies:

>>> from momentreg.formula.terms import parse_side
>>> from momentreg.formula.tokens import tokenize
>>> (term,) = parse_side(tokenize("lag(e, 2):lag(x, 2)")).terms
>>> sorted(cells(term))
[('e', -2), ('x', -2)]

Models with dynamics also need to know which terms are lags of which:

>>> current, lag = unlagged(term)
>>> term_label(current), lag
('e:x', 2)
"""

from __future__ import annotations

from collections.abc import Iterable
from itertools import chain

from momentreg.errors import warn
from momentreg.formula.expressions import Cell, Expression, Shift
from momentreg.formula.terms import Term, term_label


def cells(expressions: Iterable[Expression]) -> set[Cell]:
    """Each column that the expressions read, with its period: -1 for ``lag(x)``."""
    return {cell for expression in expressions for cell in expression.cells()}


def warn_of_roles(
    response: Expression, regressors: Iterable[Term], exogenous: Iterable[Term] | None
) -> None:
    """Warn of each exogenous term that is a function of the response or of an endogenous term.

    ``exogenous`` lists the controls and the excluded instruments. The regressors that it lacks are
    endogenous. None says that all regressors are exogenous.
    """
    regressors = list(regressors)
    exogenous = regressors if exogenous is None else list(exogenous)
    # As sets, a:b and b:a are the same term.
    exogenous_sets = set(map(frozenset, exogenous))
    endogenous = [term for term in regressors if term and frozenset(term) not in exogenous_sets]
    suspect_columns = {name for name, _ in cells([response, *chain(*endogenous)])}
    for term in exogenous:
        # names() has every column that an expression reads, in any period.
        if all(expression.names().isdisjoint(suspect_columns) for expression in term):
            continue
        if _is_function_of(term, (response,)):
            warn(
                f"{term_label(term)} is treated as exogenous, but it is a function of the "
                f"response {response.label}, and so is correlated with the error term. Remove it."
            )
        else:
            controls = [control for control in exogenous if control in regressors]
            _warn_if_made_from_endogenous(term, endogenous, controls)


def _warn_if_made_from_endogenous(term: Term, endogenous: list[Term], controls: list[Term]) -> None:
    """Warn, at most once, if an exogenous term is a function of an endogenous one."""
    for source in endogenous:
        if not _is_function_of(term, source):
            continue
        if term in controls:
            advice = "List it with the endogenous variables and add an instrument for it."
        elif cells(source) <= cells(chain(*controls)):
            # The source is exogenous under another name, as x is beside bs(x).
            continue
        else:
            advice = "Such an instrument is invalid, and pulls the estimate to OLS. Remove it."
        warn(
            f"{term_label(term)} is treated as exogenous, but it is a function of the "
            f"endogenous {term_label(source)}. {advice}"
        )
        return


def _is_function_of(term: Term, source: Term) -> bool:
    """Whether a term reads every cell that the source reads.

    If the source reads only the current period, the term must read those columns directly. So
    ``diff(e)`` does not count as a function of e: in some panels it is a valid instrument.
    """
    needed = cells(source)
    if not needed:
        return False
    if all(period == 0 for _, period in needed):
        read_directly = {name for expression in term for name in expression.columns()}
        return {name for name, _ in needed} <= read_directly
    return needed <= cells(term)


def unlagged(term: Term) -> tuple[Term, int]:
    """A term without the lag that all of its expressions share, and that lag.

    A lead counts as a negative lag. If the lags differ, the term comes back whole, with lag zero.
    """
    current_expressions = []
    lags = set()
    for expression in term:
        lag = 0
        # expression.bare is a Shift if the whole expression is one lag, lead or difference.
        while isinstance(expression.bare, Shift) and expression.bare.operation != "diff":
            shift = expression.bare
            lag += shift.periods if shift.operation == "lag" else -shift.periods
            expression = shift.inner
        current_expressions.append(expression)
        lags.add(lag)
    if len(lags) != 1:
        return term, 0
    return tuple(current_expressions), lags.pop()
