"""What is said about a quantile regression before any fit: its notes and warnings.

At the quantile tau, the moments replace the indicator ``1{u > 0}`` of the residual u by
``Phi(u / h)``, for a bandwidth h. Standard errors then rest on the rows within about h of the fit.
Most of these messages say that such rows are too few or are tied, or that h is too wide.

They can be given before the fit because building the model already solves each quantile by 2SLS. A
``QuantileSearch`` does that, and a ``QuantileStart`` is where it ended for one quantile.
A start's ``kernel`` holds tau and h. The search's ``u(theta)`` gives the residuals, its ``weight``
the sampling weights, and its ``z`` the orthonormal instruments.

``mean_model`` is always the same equation, built as a model of the mean.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from momentreg.checks import listing
from momentreg.formula.arithmetic.primitives import normpdf
from momentreg.kinds.quantile.search import QuantileSearch, QuantileStart
from momentreg.models.built import Built
from momentreg.models.equation_view import EquationView
from momentreg.models.features import Advice
from momentreg.numerics.arrays import Array

# Tied rows are a mass point if they carry more than this share of the density at the fit.
_MASS_POINT_SHARE = 0.5
# A coefficient is undetermined if more than this share of its movement is along flat directions.
_FLAT_SHARE = 1e-3

_IF_MISSPECIFIED = (
    "These standard errors treat the bandwidth as fixed. If the model is wrong, the estimate "
    "converges more slowly as the bandwidth shrinks."
)


def title(starts: Sequence[QuantileStart]) -> str:
    """What the summary calls the model."""
    return "Quantile " + listing((f"{start.kernel.tau:g}" for start in starts), 3)


def bandwidth_line(starts: Sequence[QuantileStart]) -> tuple[str, str]:
    """The line at the head of the summary that lists quantiles and bandwidths, as (label, text)."""
    pairs = (f"{start.kernel.tau:g} ({start.kernel.bandwidth:.4g})" for start in starts)
    return "Quantile (bandwidth)", listing(pairs, 20)


def advice(view: EquationView, starts: Sequence[QuantileStart]) -> Advice:
    """The sentences that a quantile regression adds to messages that all models share."""
    return Advice(on_failure=_failure_advice(view, starts), if_misspecified=_IF_MISSPECIFIED)


def _failure_advice(view: EquationView, starts: Sequence[QuantileStart]) -> str:
    """What to add to the message of a failed fit, if the search for its start failed too."""
    unsolved = listing(f"{start.kernel.tau:g}" for start in starts if not start.solved)
    if not unsolved:
        return ""
    remark = f"No solution was found at the quantile {unsolved}."
    if not view.endogenous:
        return f"{remark} Build the model with another bandwidth=, which may give one."
    return (
        f"{remark} The instruments may be weak for the observations near that quantile. Build the "
        "model with a wider bandwidth=, and then use conf_set(name, kind='ar'), which allows for "
        "weak instruments."
    )


def notes(mean_model: Built, starts: Sequence[QuantileStart]) -> Iterator[str]:
    """Notes on the coefficients whose quantile falls in a wide gap between two rows."""
    for start in starts:
        if start.axes is None or not start.n_flat:
            continue
        # moves[i, j] is the change in the user's parameter i along axis j. The last axes are flat:
        # along them, no row lies near the fit.
        moves = mean_model.source.coordinates.basis @ start.axes
        shares = np.linalg.norm(moves[:, -start.n_flat :], axis=1) / np.linalg.norm(moves, axis=1)
        names = [name for name, share in zip(mean_model.param_names, shares) if share > _FLAT_SHARE]
        yield (
            f"At the quantile {start.kernel.tau:g}, no row that determines {listing(names)} lies "
            "within the bandwidth of the fit. A range of values fits equally well, so those "
            "standard errors are huge. The other coefficients are not affected."
        )


# Warnings.


def warnings(
    mean_model: Built, search: QuantileSearch, starts: Sequence[QuantileStart]
) -> Iterator[str]:
    """Warnings of a bandwidth that had to be raised, and of a quantile at a mass point."""
    response, label = _response(mean_model, starts[0].theta)
    ties = _tie_codes(response)
    # If all codes are zero, the response is constant, and its ties say nothing.
    can_have_mass_point = np.isfinite(response).all() and ties.any()
    for start in starts:
        tau = start.kernel.tau
        h = start.kernel.bandwidth
        if start.multiple > 1:  # The ratio of h to the default rule's bandwidth.
            yield (
                f"At the quantile {tau:g} the default bandwidth gave no solution, so it was raised "
                f"by a factor of {start.multiple:g}, to {h:.4g}. A wider bandwidth adds bias."
            )
        if not can_have_mass_point:
            continue

        # For each value that several rows have, their share of the density at the fit.
        density = search.weight * normpdf(search.u(start.theta) / h)
        shares = np.bincount(ties, density) * (np.bincount(ties) > 1) / density.sum()
        if shares.max() > _MASS_POINT_SHARE:
            # Adding zero turns -0.0 into 0.0.
            value = np.round(response[ties == shares.argmax()].mean(), 9) + 0.0
            yield (
                f"At the quantile {tau:g}, rows with {label} = {value:g} make up "
                f"{shares.max():.0%} of the estimated density. Quantile regression needs a "
                "continuous response, so at such a mass point the estimates and their standard "
                "errors are not valid. Choose a quantile away from it."
            )


def _response(mean_model: Built, theta: Array) -> tuple[Array, str]:
    """The equation's left side, as its residuals plus its predictions at theta; and its name.

    If the equation is written as a residual alone, its value at zero parameters stands in.
    """
    (view,) = mean_model.equations.values()
    names = mean_model.param_names
    if not view.predicts:
        return view.residuals(dict.fromkeys(names, 0.0)), "a response"
    params = dict(zip(names, mean_model.source.coordinates.to_user(theta)))
    return view.residuals(params) + view.predict(mean_model.sample.table, params), view.label


def _tie_codes(response: Array) -> Array:
    """An integer code for each row, shared by the rows whose response agrees to nine digits.

    The response was computed as residuals plus predictions, so ties are exact only up to rounding.
    """
    scale = np.quantile(np.abs(response), 0.99)
    if scale == 0:
        scale = np.abs(response).max()
    if scale == 0:
        scale = 1
    _, codes = np.unique(np.round(response / scale, 9), return_inverse=True)
    return codes
