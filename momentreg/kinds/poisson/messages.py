"""Where absorbed effects bias a Poisson regression, and what else such a model refuses.

Poisson pseudo-maximum likelihood (PPML) needs strictly exogenous regressors if each effect rests on
few rows. A lag of the outcome is not one, and neither is an endogenous regressor. With instruments
(IV-PPML), L absorbed levels and n rows, the bias over the standard error is of the order
``L / sqrt(n)``.

A ``LinearView`` is the formula as a linear equation on its sample. Its ``partialling`` holds the
codes of the absorbed factors, and is None if there are none.
"""

from __future__ import annotations

from collections.abc import Iterator

from momentreg.checks import listing
from momentreg.errors import NotApplicableError
from momentreg.formula.roles import cells
from momentreg.formula.specs import LinearSpec
from momentreg.formula.terms import Term, term_label
from momentreg.models.equations.linear_view import LinearView
from momentreg.models.features import Feature

_USE_CONTROL_FUNCTION = (
    "Use a control function instead. Fit the linear first stage with the same fixed effects, add "
    "its residual as a regressor, and bootstrap both steps by cluster."
)


def refusals(spec: LinearSpec) -> dict[Feature, str]:
    """For each feature that the model lacks, the message that explains why."""
    reasons = {Feature.RSQUARED: "A Poisson regression has no R-squared."}
    if spec.absorb:
        # That covariance would need the influence of the effects on the weight matrix.
        reasons[Feature.MISSPECIFIED_WEIGHTS] = (
            "With absorbed fixed effects, a Poisson regression has no misspecification-robust "
            "covariance if its weight matrix is estimated. Use fit('onestep', misspecified=True). "
            "Or leave out misspecified=, and use cov_type='CR3' or bootstrap()."
        )
    return reasons


def bias_warnings(spec: LinearSpec, view: LinearView) -> Iterator[str]:
    """Warnings of the bias from absorbed effects. IV-PPML with far too many levels is refused."""
    if view.partialling is None:
        return
    lags = _lags_of_outcome(spec)
    if lags:
        are_lags = "is a lag" if len(lags) == 1 else "are lags"
        yield (
            f"{listing(map(term_label, lags))} {are_lags} of the outcome, so absorbing fixed "
            "effects biases the estimates in a short panel. Use Model.dynamic with "
            "transform='none', and write a quasi-difference that removes the effects."
        )
    if not view.endogenous:
        return

    n = view.table.n
    n_levels = sum(int(codes.max()) + 1 for codes in view.partialling.factors)
    problem = (
        f"IV-PPML is biased by many fixed effects, and this model absorbs {n_levels:,} levels in "
        f"{n:,} rows"
    )
    # Both limits come from simulations of one design. Its 95% intervals covered about 94% of the
    # time with sqrt(n) levels, and 91% with five times as many.
    most_levels = 5 * n**0.5
    if n_levels > most_levels:
        raise NotApplicableError(
            f"{problem}, and the limit is 5 sqrt(n) = {most_levels:.0f}. {_USE_CONTROL_FUNCTION}"
        )
    if n_levels > n**0.5:
        yield (f"{problem}, which is more than sqrt(n) = {n**0.5:.0f}. {_USE_CONTROL_FUNCTION}")


def _lags_of_outcome(spec: LinearSpec) -> list[Term]:
    """The regressors that read an earlier period of every column that the outcome reads."""
    # A cell is a column's name with its period relative to the row: -1 for lag(y).
    outcome_columns = {name for name, _ in spec.response.cells()}
    lags = []
    for term in spec.regressors:
        lagged_columns = {name for name, period in cells(term) if period < 0}
        if outcome_columns <= lagged_columns:
            lags.append(term)
    return lags
