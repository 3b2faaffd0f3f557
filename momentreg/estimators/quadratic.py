"""Minimise a quadratic form in the moments, with a fixed or a moving weight matrix."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from momentreg.estimators.base import Problem
from momentreg.estimators.search import Optima, best_of
from momentreg.moments.protocol import Moments
from momentreg.moments.weighting import Covariance
from momentreg.numerics.arrays import Array
from momentreg.numerics.linalg import SingularError, sensitivity
from momentreg.numerics.newton import Point, Solution, minimise


def curvature(moments: Moments, theta: Array, mass: Array, direction: Array) -> Array:
    """The Hessian of the moments' total times ``direction``."""
    out = np.zeros((moments.k, moments.k))
    if not moments.linear:
        for block in moments.blocks():
            out += moments.at(theta, block).curvature(mass[block], direction)
    return out


def minimise_fixed(
    problem: Problem, root: Array, starts: Sequence[Array]
) -> tuple[Solution, Optima]:
    """Minimise ``|root @ total|^2 / 2``."""
    moments, mass, box = problem.moments, problem.mass, problem.source.box
    if moments.linear and moments.k:
        total, jacobian = problem.linear_sums
        theta = -sensitivity(root, jacobian) @ total
        if box is None or not box.touches(theta).any():
            gap = root @ (total + jacobian @ theta)
            return Solution(theta, gap @ gap / 2), ()
        starts = [theta]
    reach, own = 2 * np.sqrt(mass.sum()), (root**2).sum(axis=0)

    def objective(theta: Array, ceiling: float) -> Point | None:
        local = moments.at(theta)
        gap = root @ local.total(mass)
        value = gap @ gap / 2
        if not value <= ceiling:
            return None
        jacobian = local.jacobian(mass)
        weighted, variance = root @ jacobian, mass @ local.rows() ** 2
        hessian = weighted.T @ weighted + local.curvature(mass, gap @ root)
        metric = (jacobian.T / np.maximum(variance, 1e-200)) @ jacobian
        noise = 1e-11 * value + 1e-14 * (own @ variance)
        return Point(value, gap @ weighted, hessian, metric, reach, noise)

    return best_of(
        lambda start: minimise(objective, start, box, problem.maxiter, problem.rough), starts
    )


def updated_system(
    problem: Problem,
    covariance: Covariance,
    theta: Array,
    root: Array,
    total: Array,
    jacobian: Array,
) -> tuple[Array, Array, Array, Array]:
    """For the continuously updated criterion: ``S^-1 g``, the gradient, the Hessian, and the
    Jacobian net of the weight matrix's own movement."""
    p = (root @ total) @ root
    slope, bend = covariance.derivatives(theta, p)
    net = jacobian - slope
    weighted = root @ net
    hessian = weighted.T @ weighted + curvature(problem.moments, theta, problem.mass, p) - bend
    return p, p @ (jacobian - slope / 2), hessian, net


def minimise_updated(
    problem: Problem, covariance: Covariance, starts: Sequence[Array]
) -> tuple[Solution, Optima]:
    """Minimise ``total' S(theta)^-1 total / 2``."""

    def objective(theta: Array, ceiling: float) -> Point | None:
        try:
            root = covariance.root(theta)
        except SingularError:
            return None
        total, jacobian = problem.sums(theta)
        gap = root @ total
        value = gap @ gap / 2
        if not value <= ceiling:
            return None
        _, gradient, hessian, _ = updated_system(problem, covariance, theta, root, total, jacobian)
        weighted = root @ jacobian
        return Point(
            value,
            gradient,
            hessian,
            weighted.T @ weighted,
            2 + np.sqrt(2 * value),
            1e-10 * (1 + value),
        )

    box = problem.source.box
    return best_of(lambda start: minimise(objective, start, box, problem.maxiter), starts)
