"""Zuo's data-driven Cressie-Read parameter, for the common mean of two variables."""

from __future__ import annotations

import numpy as np

from momentreg.errors import NotApplicableError
from momentreg.estimators.problem import Problem
from momentreg.numerics.arrays import Array


def _observations(problem: Problem) -> Array | None:
    """The two variables, if the moments are their deviations from one parameter."""
    source, moments = problem.source, problem.moments
    if (moments.k, moments.q) != (1, 2) or source.weighted or source.steps:
        return None
    if not problem.dependence.independent:
        return None
    step = source.coordinates.from_user(np.ones(1))
    at_zero = moments.at(0 * step).dot(source.moment_basis.T)
    size = max(float(np.abs(at_zero).max()), 1e-300)
    for shift in (size, -2 * size):
        change = (moments.at(shift * step).dot(source.moment_basis.T) - at_zero) / shift
        if not np.abs(np.abs(change) - 1).max() < 1e-8 or np.ptp(change, axis=0).max() > 1e-8:
            return None
    return -at_zero / change[0]


def mse_gamma(problem: Problem) -> float:
    """The minimiser on [-2, 0] of the estimated higher-order mean squared error."""
    values = _observations(problem)
    if values is None:
        raise NotApplicableError(
            "gamma='mse' is derived only for the common mean of two variables, "
            "['~ z1 - mu', '~ z2 - mu'], with independent, unweighted rows. Give gamma a number."
        )
    standard = (values - values.mean()) / values.std()
    skew, excess = float((standard**3).mean()), float((standard**4).mean()) - 3
    if skew**2 < 1e-12:
        return 0.0 if excess > 0 else -2.0
    return float(np.clip(-5 / 3 + 2 * excess / (3 * skew**2), -2, 0))
