"""Newey and Smith's (2004) bias of order 1/n."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from momentreg.errors import NotApplicableError
from momentreg.estimators import gmm
from momentreg.estimators.likelihood import Likelihood, unit_root
from momentreg.inference.conditional import plain_units
from momentreg.inference.fit import Fit
from momentreg.moments.dependence import Independent
from momentreg.moments.weighting import Empirical
from momentreg.numerics.arrays import Array
from momentreg.numerics.linalg import sensitivity


def bias(fit: Fit) -> Array:
    """Written in sums over the observations, which absorbs every factor of n."""
    estimator, theta = fit.estimator, fit.estimate.theta
    is_gmm = gmm.is_weighted_gmm(estimator)
    if not (is_gmm or estimator.on_units) or (is_gmm and fit.problem.homoskedastic):
        raise NotApplicableError(
            "bias() is for 'gmm', 'iterated' and 'cue' with a robust weight matrix, and for the "
            "likelihood and three-step methods."
        )

    problem = replace(fit.problem, pooling=plain_units(fit, "bias()"))
    local, mass = problem.units.at(theta), problem.unit_mass
    root, jacobian = unit_root(problem, theta), local.jacobian(mass)
    h = sensitivity(root, jacobian)
    sigma = h @ local.gram(mass) @ h.T
    p = root.T @ root @ (np.eye(len(root)) - jacobian @ h)
    by_h, by_p = local.dot(h.T), local.dot(p)

    bend = np.array([np.sum(sigma * local.curvature(mass, row)) for row in h]) / 2
    own = h @ sum(local.jacobian(mass * column)[:, j] for j, column in enumerate(by_h.T)) - bend
    by_covariance = h @ local.total(mass * (by_p * local.rows()).sum(axis=1))
    if isinstance(estimator, Likelihood):
        out = own + (1 + estimator.gamma) / 2 * by_covariance
    elif estimator.on_units:
        out = own  # The three-step estimators share the bias of EL.
    elif isinstance(estimator, gmm.ContinuouslyUpdated):
        out = own + by_covariance
    else:
        by_jacobian = -sigma @ sum(
            local.jacobian(mass * column)[j] for j, column in enumerate(by_p.T)
        )
        out = own + by_jacobian + by_covariance
        if not isinstance(estimator, gmm.Iterated):
            covariance = Empirical(problem.units, mass, Independent())
            gap = sensitivity(fit.estimate.state.first_root, jacobian) - h
            out -= h @ sum(covariance.derivatives(theta, row)[0][:, j] for j, row in enumerate(gap))
    return fit.basis @ out
