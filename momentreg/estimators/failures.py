"""Why an estimator may have failed."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from momentreg.errors import IdentificationError
from momentreg.estimators.gmm.twostep import TwoStep
from momentreg.estimators.problem import Problem
from momentreg.numerics.arrays import Array
from momentreg.numerics.distributions import tail

PERFECT_FIT = (
    "The model fits the data perfectly, in at least one equation or moment, so there is no "
    "variance to estimate. Check whether the response is an identity in the regressors."
)
_STRONG_REJECTION = 1e-3


def rounding_only(problem: Problem, theta: Array) -> Array:
    """Which residuals, or else which moments, are only the rounding of the terms that form them."""
    factors = problem.moments.product_form()
    moments = problem.moments if factors is None else factors.residuals
    rows = moments.at(theta).rows()
    terms = (moments.at(theta * (1 + 1e-6)).rows() - rows) / 1e-6
    return np.linalg.norm(rows, axis=0) <= 1e-12 * np.linalg.norm(terms, axis=0)


def fits_perfectly(problem: Problem, theta: Array) -> bool:
    return bool(rounding_only(problem, theta).any())


def strong_rejection(problem: Problem) -> str:
    """A sentence on two-step GMM's J test, if it rejects strongly."""
    df = problem.moments.q - problem.moments.k
    try:
        estimate = TwoStep().fit(replace(problem, starts=(), maxiter=200)) if df > 0 else None
    except IdentificationError:
        return ""
    if estimate is None or estimate.failure is not None:
        return ""
    pvalue = tail(estimate.criterion, df)
    if pvalue > _STRONG_REJECTION:
        return ""
    return (
        f"The likely cause is that the moments do not hold: after two-step GMM, J = "
        f"{estimate.criterion:.1f} on {df} degrees of freedom (p = {pvalue:.1g}). Reconsider the "
        "instruments, or use 'gmm' with misspecified=True."
    )
