"""Checks for two causes of a failed fit, so that its error can name the cause.

A model that fits perfectly has moments without variance, which cannot be weighted. A model whose
moments are far from holding may have no optimum for a search to find.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from momentreg.checks import plural
from momentreg.errors import IdentificationError
from momentreg.estimators.gmm.twostep import TwoStep
from momentreg.estimators.problem import DEFAULT_MAXITER, Problem
from momentreg.numerics.arrays import Array
from momentreg.numerics.distributions import tail

PERFECT_FIT = (
    "The model fits the data perfectly, in at least one equation or moment, so there is no "
    "variance to estimate. Check whether the dependent variable is an exact function of the "
    "regressors, as in an accounting identity."
)
# A J test is blamed for a failure if its p-value is at most this.
_STRONG_REJECTION = 1e-3
# The relative change of theta that measures how much the parameters contribute to a residual.
_RELATIVE_STEP = 1e-6
# A residual is rounding error if it is at most this share of that contribution.
_ROUNDING = 1e-12


def rounding_only(problem: Problem, theta: Array) -> Array:
    """For each equation, whether its residual at theta is nothing but rounding error.

    If the model has no residuals, the answer is for each moment. A residual such as ``y - X theta``
    is compared with ``X theta``, which is found as its change when theta is scaled up.
    """
    product = problem.moments.product_form()
    residuals = problem.moments if product is None else product.residuals
    rows = residuals.at(theta).rows()
    contributions = (residuals.at(theta * (1 + _RELATIVE_STEP)).rows() - rows) / _RELATIVE_STEP
    return np.linalg.norm(rows, axis=0) <= _ROUNDING * np.linalg.norm(contributions, axis=0)


def fits_perfectly(problem: Problem, theta: Array) -> bool:
    """Whether some equation or moment holds in every row, up to rounding."""
    return bool(rounding_only(problem, theta).any())


def strong_rejection(problem: Problem) -> str:
    """Sentences that blame the moments, if two-step GMM's J test rejects strongly; else empty."""
    df = problem.moments.q - problem.moments.k
    if df <= 0:
        return ""
    try:
        # This search has the default settings, whatever the user chose for the fit that failed.
        estimate = TwoStep().fit(replace(problem, starts=(), maxiter=DEFAULT_MAXITER))
    except IdentificationError:
        return ""
    if estimate.failure is not None:
        return ""
    pvalue = tail(estimate.criterion, df)
    if pvalue > _STRONG_REJECTION:
        return ""
    return (
        "The likely cause is that the moments do not hold: after two-step GMM, J = "
        f"{estimate.criterion:.1f} on {df} {plural('degree', df)} of freedom (p = {pvalue:.1g}). "
        "Reconsider the instruments, or use 'gmm' with misspecified=True."
    )
