"""The option ``gamma="mse"``, which chooses the Cressie-Read parameter gamma from the data.

All members of the Cressie-Read family have the same first-order variance, but their mean squared
errors differ at order 1/n^2. Zuo ("Essays on Misspecified Models", chapter 3) derives that term for
one model only: two independent variables z1 and z2 with a common mean mu, and with the same
variance, skewness and kurtosis. The term is least at

    gamma = -5/3 + 2 (kurtosis - 3) / (3 skewness^2).

This follows from the thesis's equation (3.4); its Remark 3.2.3 misprints the constant.
"""

from __future__ import annotations

import numpy as np

from momentreg.errors import NotApplicableError
from momentreg.estimators.problem import Problem
from momentreg.numerics.arrays import Array

# The formula is erratic where the skewness is small, so gamma is kept in this range. The range is
# our choice and not Zuo's. It keeps the implied probabilities positive.
_LOWEST_GAMMA, _HIGHEST_GAMMA = -2.0, 0.0
# A squared skewness below this counts as zero.
_NO_SKEWNESS = 1e-12
# How closely a moment's slope in mu must be the same 1 or -1 in every row.
_SLOPE_TOLERANCE = 1e-8


def mse_gamma(problem: Problem) -> float:
    """Return the gamma in [-2, 0] with the least estimated mean squared error.

    The skewness and kurtosis are those of both variables, pooled. Any other model is refused.
    """
    values = _two_variables(problem)
    if values is None:
        raise NotApplicableError(
            "gamma='mse' is derived only for the common mean of two variables, "
            "['~ z1 - mu', '~ z2 - mu'], with independent, unweighted rows. Give gamma a number."
        )
    standardised = (values - values.mean()) / values.std()
    skewness = float((standardised**3).mean())
    excess_kurtosis = float((standardised**4).mean()) - 3
    if skewness**2 < _NO_SKEWNESS:
        # The mean squared error is then linear in gamma, so it is least at one end of the range.
        return _HIGHEST_GAMMA if excess_kurtosis > 0 else _LOWEST_GAMMA
    best_gamma = -5 / 3 + 2 * excess_kurtosis / (3 * skewness**2)
    return float(np.clip(best_gamma, _LOWEST_GAMMA, _HIGHEST_GAMMA))


def _two_variables(problem: Problem) -> Array | None:
    """Return z1 and z2 (n x 2), or None if the problem is not Zuo's model.

    An estimator does not see the formula, so the model is recognised by its values. Each moment
    must be ``z - mu`` or ``mu - z``, which is checked at two values of mu besides zero.
    """
    source, moments = problem.source, problem.moments
    if (moments.k, moments.q) != (1, 2) or source.weighted or source.first_steps:
        return None
    if not problem.dependence.independent:
        return None
    theta_per_mu = source.coordinates.from_user(np.ones(1))

    def user_moments(mu: float) -> Array:
        return moments.at(mu * theta_per_mu).dot(source.moment_basis.T)

    at_zero = user_moments(0)
    data_scale = max(float(np.abs(at_zero).max()), 1e-300)
    for mu in (data_scale, -2 * data_scale):
        slopes = (user_moments(mu) - at_zero) / mu
        are_unit = np.abs(np.abs(slopes) - 1).max() < _SLOPE_TOLERANCE
        if not are_unit or np.ptp(slopes, axis=0).max() > _SLOPE_TOLERANCE:
            return None
    return -at_zero / slopes[0]
