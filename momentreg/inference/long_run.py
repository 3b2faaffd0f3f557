"""The long-run effect of a regressor in a linear equation that has lags, for ``long_run``.

In ``y_t = sum_l a_l y_(t-l) + sum_l b_l x_(t-l) + ...``, a lasting rise of one in x finally raises
y by ``sum(b) / (1 - sum(a))``. This module finds the a and the b among the parameters, by reading
the formula's terms. The ratio would be wrong if x or the past of y entered in any other way, such
as through an interaction or a difference, so that is refused.

``cells(term)`` gives the data that a term reads, as pairs of a column's name and a period relative
to the present. ``unlagged(term)`` splits a term into its form without a lag, and that lag.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from momentreg.checks import listing, position, several
from momentreg.errors import NotApplicableError, OptionError, warn
from momentreg.fitting.fit import Fit
from momentreg.formula.arithmetic.hypotheses import Functions
from momentreg.formula.roles import cells, unlagged
from momentreg.formula.terms import Term, term_label
from momentreg.models.equations.linear_view import LinearView

_USE_DELTA = "Give the formula of the long-run effect to delta(), as in delta('b / (1 - a)')."


class LagStructure(NamedTuple):
    """The parameters of a linear equation, grouped by the variable that they multiply.

    Attributes
    ----------
    regressors : dict
        By a regressor's label without its lag, the positions of its coefficients b.
    response_lags : dict
        By lag, the position of the lagged response's coefficient a. A lead has a negative lag.
    """

    regressors: dict[str, list[int]]
    response_lags: dict[int, int]


def lag_structure(fit: Fit) -> LagStructure | None:
    """Group the parameters by variable; None unless the model is one linear equation with terms."""
    view = next(iter(fit.built.equations.values()), None)
    if len(fit.built.equations) > 1 or not isinstance(view, LinearView) or not view.terms:
        return None
    structure = LagStructure(regressors={}, response_lags={})
    for name, term in view.terms.items():
        j = fit.names.index(name)
        without_lag, lag = unlagged(term)
        if without_lag == (view.spec.response,):
            structure.response_lags[lag] = j
            continue
        label = name
        if name.startswith(term_label(term)):
            # What follows the term in the name, such as a factor's level, stays in the label.
            label = term_label(without_lag) + name.removeprefix(term_label(term))
        structure.regressors.setdefault(label, []).append(j)
    return structure


def long_run(fit: Fit, terms: Any) -> Functions:
    """The long-run effects of the regressors that a user names, and their gradients."""
    regressors, response_lags = _required_lag_structure(fit)
    requested = several(terms)
    if not requested:
        raise OptionError("Name at least one regressor, as in long_run('w').")
    _require_plain_response_lags(fit, response_lags)
    _warn_if_unstable(fit, response_lags)
    known = list(regressors)
    labels = [known[position(name, known, "regressor")] for name in requested]
    a_positions = list(response_lags.values())
    for label in labels:
        _require_plain_regressor_lags(fit, label, regressors[label], a_positions)

    denominator = 1 - fit.params[a_positions].sum()
    effects = np.array([fit.params[regressors[label]].sum() for label in labels]) / denominator
    gradients = np.zeros((len(labels), len(fit.names)))
    for gradient, label, effect in zip(gradients, labels, effects):
        gradient[regressors[label]] = 1 / denominator
        gradient[a_positions] = effect / denominator

    below = " - ".join(["1", *(fit.names[j] for j in a_positions)])
    above = [" + ".join(fit.names[j] for j in regressors[label]) for label in labels]
    formulas = [f"({total}) / ({below})" for total in above]
    return Functions(labels, effects, gradients, np.zeros(len(labels)), formulas)


def require_long_run(fit: Fit) -> None:
    """Refuse a model in which no regressor has a long-run effect that ``long_run`` can find."""
    _require_plain_response_lags(fit, _required_lag_structure(fit).response_lags)


def _required_lag_structure(fit: Fit) -> LagStructure:
    """The fit's lag structure. A fit without one is refused."""
    structure = lag_structure(fit)
    if structure is None:
        raise NotApplicableError(f"long_run is for one linear equation. {_USE_DELTA}")
    return structure


def _require_plain_response_lags(fit: Fit, response_lags: dict[int, int]) -> None:
    """Refuse an equation that has leads of the response, or its lags inside other terms."""
    view = _only_equation(fit)
    response_columns = {column for column, _ in view.spec.response.cells()}
    hiding_a_lag = []
    for term in _other_terms(fit, list(response_lags.values())):
        columns_at_other_periods = {column for column, period in cells(term) if period}
        if response_columns <= columns_at_other_periods:
            hiding_a_lag.append(term_label(term))
    if hiding_a_lag or any(lag < 1 for lag in response_lags):
        instead = listing(hiding_a_lag) or "a lead of it"
        raise NotApplicableError(
            f"long_run needs the response's past as plain lags, such as lag({view.label}, 1), but "
            f"the model has {instead}. {_USE_DELTA}"
        )


def _require_plain_regressor_lags(
    fit: Fit, label: str, b_positions: list[int], a_positions: list[int]
) -> None:
    """Refuse a regressor if some term beside its own lags reads all of its columns."""
    first_term = _only_equation(fit).terms[fit.names[b_positions[0]]]
    columns = _columns_of(first_term)
    if not columns:
        return  # The intercept.
    others = _other_terms(fit, [*b_positions, *a_positions])
    also_in = [term_label(term) for term in others if columns <= _columns_of(term)]
    if also_in:
        raise NotApplicableError(
            f"{label} also enters through {listing(also_in)}, which long_run would leave out. If "
            f"that is a lag, write it in the form lag({label}, 1). Otherwise, give the formula of "
            "the long-run effect to delta()."
        )


def _warn_if_unstable(fit: Fit, response_lags: dict[int, int]) -> None:
    """Warn if the lag polynomial ``1 - sum_l a_l z^l`` is zero on or inside the unit circle."""
    if not response_lags:
        return
    polynomial = np.zeros(max(response_lags) + 1)
    polynomial[0] = 1.0
    for lag, j in response_lags.items():
        polynomial[lag] = -fit.params[j]
    # NumPy reads the highest power first, so these are the reciprocals of the solutions z.
    largest = np.abs(np.roots(polynomial)).max()
    if largest >= 1:
        warn(
            f"The lag polynomial has a root of modulus {1 / largest:.3g}, on or inside the unit "
            "circle. The response therefore does not settle after a change, and the number "
            "reported is not a long-run effect."
        )


def _other_terms(fit: Fit, positions: list[int]) -> list[Term]:
    """The terms that have none of these parameters, followed by the offsets and smooth terms."""
    view = _only_equation(fit)
    excluded = {view.terms[fit.names[j]] for j in positions}
    terms = [term for term in dict.fromkeys(view.terms.values()) if term not in excluded]
    # A term is a tuple of expressions.
    terms += [(offset,) for offset in view.spec.offsets]
    terms += [smooth.arguments for smooth in view.spec.smooths]
    return terms


def _columns_of(term: Term) -> set[Any]:
    """The names of the data's columns that a term reads, at any period."""
    return {column for column, _ in cells(term)}


def _only_equation(fit: Fit) -> LinearView:
    (view,) = fit.built.equations.values()
    assert isinstance(view, LinearView)
    return view
