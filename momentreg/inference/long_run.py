"""The long-run effect of a regressor in a linear equation that has lags."""

from __future__ import annotations

from typing import Any

import numpy as np

from momentreg.checks import listing, position, several
from momentreg.errors import NotApplicableError, OptionError, warn
from momentreg.fitting.fit import Fit
from momentreg.formula.roles import cells, unlagged
from momentreg.formula.terms import Term, term_label
from momentreg.inference.hypotheses.wald import Functions
from momentreg.models.equations.linear_view import LinearView


def lag_structure(fit: Fit) -> tuple[dict[str, list[int]], dict[int, int]] | None:
    """The parameters of each variable and its lags, and those of the lagged response by lag.

    None unless the model is one equation whose response is linear in them.
    """
    view = next(iter(fit.built.equations.values()), None)
    if len(fit.built.equations) > 1 or not isinstance(view, LinearView) or not view.terms:
        return None
    variables: dict[str, list[int]] = {}
    own: dict[int, int] = {}
    for name, term in view.terms.items():
        base, lag = unlagged(term)
        if base == (view.spec.response,):
            own[lag] = fit.names.index(name)
        else:
            label = term_label(base) + name.removeprefix(term_label(term))
            key = label if name.startswith(term_label(term)) else name
            variables.setdefault(key, []).append(fit.names.index(name))
    return variables, own


def require_long_run(fit: Fit) -> None:
    """Refuse a model in which no regressor has a long-run effect that ``long_run`` can find."""
    _, response_lags = _required_lag_structure(fit)
    _require_plain_response_lags(fit, response_lags)


def _required_lag_structure(fit: Fit) -> tuple[dict[str, list[int]], dict[int, int]]:
    structure = lag_structure(fit)
    if structure is None:
        raise NotApplicableError("long_run is for one linear equation. Write it out for delta().")
    return structure


def long_run(fit: Fit, terms: Any) -> Functions:
    """``sum(b) / (1 - sum(a))``, for a variable's coefficients b and the lagged response's a."""
    found = _required_lag_structure(fit)
    (variables, own), known, labels = found, list(found[0]), several(terms)
    if not labels:
        raise OptionError("Name at least one regressor, as in long_run('w').")
    _require_plain_response_lags(fit, own)
    _warn_if_unstable(fit, own)
    labels = [known[position(label, known, "regressor")] for label in labels]
    for label in labels:
        _require_plain_lags(fit, label, variables[label], own)
    lagged, gradients = list(own.values()), np.zeros((len(labels), len(fit.names)))
    rest = 1 - fit.params[lagged].sum()
    values = np.array([fit.params[variables[label]].sum() for label in labels]) / rest
    for row, label, value in zip(gradients, labels, values):
        row[variables[label]], row[lagged] = 1 / rest, value / rest
    return Functions(labels, values, gradients, np.zeros(len(labels)))


def _other_terms(fit: Fit, view: LinearView, used: list[int]) -> list[Term]:
    """The offsets, the smooth terms, and the terms without any of these parameters."""
    own = {view.terms[fit.names[j]] for j in used}
    rest = [term for term in dict.fromkeys(view.terms.values()) if term not in own]
    return [
        *rest,
        *((item,) for item in view.spec.offsets),
        *(smooth.arguments for smooth in view.spec.smooths),
    ]


def _require_plain_lags(fit: Fit, label: str, used: list[int], own: dict[int, int]) -> None:
    (view,) = fit.built.equations.values()
    assert isinstance(view, LinearView)
    columns = {name for name, _ in cells(view.terms[fit.names[used[0]]])}
    others = _other_terms(fit, view, [*used, *own.values()])
    if also := [t for t in others if columns and columns <= {name for name, _ in cells(t)}]:
        raise NotApplicableError(
            f"{label} also enters through {listing(map(term_label, also))}, which long_run would "
            f"leave out. Write its lags as lag({label}, 1), or the effect out for delta()."
        )


def _require_plain_response_lags(fit: Fit, own: dict[int, int]) -> None:
    (view,) = fit.built.equations.values()
    assert isinstance(view, LinearView)
    response = {name for name, _ in view.spec.response.cells()}
    hidden = [
        term_label(term)
        for term in _other_terms(fit, view, [*own.values()])
        if response <= {column for column, at in cells(term) if at}
    ]
    if hidden or min(own, default=1) < 1:
        raise NotApplicableError(
            f"long_run needs the response's past as plain lags, such as lag({view.label}, 1), and "
            f"not as {listing(hidden) or 'leads'}. Write the effect out for delta()."
        )


def _warn_if_unstable(fit: Fit, own: dict[int, int]) -> None:
    polynomial = np.zeros(max(own, default=0) + 1)
    polynomial[[0, *own]] = 1.0, *-fit.params[list(own.values())]
    if own and (largest := np.abs(np.roots(polynomial)).max()) >= 1:
        warn(
            f"The lag polynomial has a root of modulus {1 / largest:.3g}, on or inside the unit "
            "circle, so the response does not settle and this ratio is no long-run effect."
        )
