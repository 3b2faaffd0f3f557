"""The Cressie-Read family of likelihood criteria, and the solver for its Lagrange multipliers.

With the moment rows g_i, their mass m_i and the multipliers lam, a member of the family solves

    min over theta, max over lam of  sum m_i rho(v_i),    v_i = lam'g_i(theta).

The concave function rho is the *carrier*, and has ``rho'(v) = -(1 + gamma v)^(1/gamma)``. Gamma is
-1 for empirical likelihood, 0 for exponential tilting and 1 for the Euclidean likelihood. At the
maximum, the probabilities proportional to ``m_i r_i`` give the moments a mean of zero, where
``r_i = -rho'(v_i)`` is the row's *ratio*.

For gamma <= 0 the ratios are positive. The maximum then exists only if zero is inside the convex
hull of the g_i, which is "the hull" below.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from momentreg.estimators.likelihood.conditions import Conditions, System
from momentreg.moments.protocol import Local, Moments
from momentreg.numerics.arrays import ALL, Array, gram, scale_rows, times
from momentreg.numerics.linalg import cholesky, cholesky_solve

# The search for the multipliers gives up after this many Newton steps, or halvings of one step.
_MOST_STEPS = 200
_MOST_HALVINGS = 50
# It has converged if a step's gain (the gradient times the step) is below this ...
_NEGLIGIBLE_GAIN = 1e-12
# ... and no ratio changes by more than this share of itself.
_NEGLIGIBLE_CHANGE = 1e-4
# A step is accepted if the objective rises by this share of its gain (Armijo's rule).
_SUFFICIENT_RISE = 1e-4


class Carrier(NamedTuple):
    """The carrier and its derivatives, at each row's v.

    Attributes
    ----------
    value : Array
        ``rho(v) - rho(0)``.
    ratio : Array
        ``-rho'(v)``.
    curvature : Array
        ``-rho''(v)``.
    """

    value: Array
    ratio: Array
    curvature: Array


def carrier(v: Array, gamma: float) -> Carrier | None:
    """Evaluate the carrier and its derivatives; None if any v is outside its domain.

    For negative gamma, the domain is ``1 + gamma v > 0``. For positive gamma the power is
    continued as an odd function, so that ratios may be negative, as the Euclidean ones can be.
    """
    if gamma == 0:
        ratio = np.exp(v)
        return Carrier(1 - ratio, ratio, ratio)
    base = 1 + gamma * v
    if gamma == 1:
        return Carrier(-v - v * v / 2, base, np.ones_like(v))
    if gamma < 0 and not base.min() > 0:
        return None
    if gamma == -1:
        ratio = 1 / base
        return Carrier(np.log(base), ratio, ratio * ratio)
    # This is log|base|. Both branches see every row, so each is kept away from log(0).
    log_base = np.where(
        base > 0, np.log1p(np.maximum(gamma * v, -1 + 1e-16)), np.log(np.abs(base) + 1e-300)
    )
    return Carrier(
        value=-np.expm1(log_base * (gamma + 1) / gamma) / (gamma + 1),
        ratio=np.copysign(np.exp(log_base / gamma), base),
        curvature=np.exp(log_base / gamma - log_base),
    )


class _Trial(NamedTuple):
    """Multipliers, the objective there, each row's v, and the carrier's derivatives at v."""

    lam: Array
    objective: float
    v: Array
    ratio: Array
    curvature: Array


def solve_multipliers(
    rows: Array, mass: Array, gamma: float, start: Array | None = None, penalty: Array | None = None
) -> Array | None:
    """Return the lam that maximises ``sum m_i rho(lam'g_i) - lam' penalty lam / 2``.

    ``rows`` (n x q) holds the g_i, and ``penalty`` (q x q) is zero by default. The method is
    Newton's, with each step halved until it stays in the carrier's domain and gains enough.
    Returns None if it finds no maximum, as when zero is outside the hull.
    """
    if not mass.all():
        rows, mass = rows[mass > 0], mass[mass > 0]
    q = rows.shape[1]
    ridge = np.zeros((q, q)) if penalty is None else penalty
    needs_zero_in_hull = gamma <= 0 and penalty is None

    def evaluate(lam: Array) -> _Trial | None:
        v = rows @ lam
        rho = carrier(v, gamma)
        if rho is None:
            return None
        return _Trial(lam, mass @ rho.value - lam @ ridge @ lam / 2, v, rho.ratio, rho.curvature)

    def line_search(origin: _Trial, step: Array, gain: float) -> _Trial | None:
        for _ in range(_MOST_HALVINGS):
            trial = evaluate(origin.lam + step)
            target = origin.objective + _SUFFICIENT_RISE * gain
            target_less_rounding = target - 1e-15 * mass.sum() - 1e-13 * origin.objective
            if trial is not None and trial.objective >= target_less_rounding:
                return trial
            step = step / 2
            gain = gain / 2
        return None

    current = None if start is None else evaluate(start)
    if current is None or not current.objective > 0:
        current = evaluate(np.zeros(q))  # The objective is zero there, so this start is no worse.
    for _ in range(_MOST_STEPS):
        if current is None:
            return None
        triangle = cholesky(gram(rows, mass * current.curvature) + ridge)
        if triangle is None or (needs_zero_in_hull and _separates_from_zero(current.v)):
            return None
        gradient = -(mass * current.ratio) @ rows - ridge @ current.lam
        step = cholesky_solve(triangle, gradient)
        gain = gradient @ step
        # Near the hull's edge the gain vanishes while the ratios still change, so check both.
        if gain < _NEGLIGIBLE_GAIN and (gamma > 0 or _ratios_are_steady(current, rows @ step)):
            return current.lam + step
        current = line_search(current, step, gain)
    return None


def _separates_from_zero(v: Array) -> bool:
    """Whether all rows lie on one side of a plane through zero, which is then outside the hull."""
    return bool(v.max() <= 0 and v.min() < 0)


def _ratios_are_steady(trial: _Trial, change_in_v: Array) -> bool:
    """Whether this change in each row's v would leave every ratio almost as it is."""
    change_in_ratio = np.abs(change_in_v) * trial.curvature
    return bool((change_in_ratio <= _NEGLIGIBLE_CHANGE * trial.ratio + 1e-300).all())


class CressieRead(Conditions):
    """The first-order conditions of the Lagrangian ``sum m_i rho(lam'g_i)``. The dual is lam.

    A ``penalty`` (q x q) subtracts ``lam' penalty lam / 2``. The maximum is then finite even if
    zero is outside the hull, which lets a search find its way inside.
    """

    def __init__(
        self, moments: Moments, mass: Array, gamma: float, penalty: Array | None = None
    ) -> None:
        super().__init__(moments, mass, gamma)
        self.penalty = penalty

    def starting_dual(self, multipliers: Array) -> Array:
        """Return the multipliers as they are, since this family's dual has nothing else."""
        return multipliers

    def solve_dual(self, local: Local, start: Array) -> Array | None:
        """Return the lam that maximises the Lagrangian at the theta of ``local``, or None."""
        return solve_multipliers(local.rows(), self.mass, self.gamma, start, self.penalty)

    def system(self, theta: Array, dual: Array, stale: System | None = None) -> System | None:
        """Return the Lagrangian and its derivatives over all rows, with the penalty's terms."""
        system = super().system(theta, dual, stale)
        if system is not None and self.penalty is not None:
            k = len(theta)
            system.value -= dual @ self.penalty @ dual / 2
            system.score[k:] -= self.penalty @ dual
            system.hessian[k:, k:] -= self.penalty
            system.covariance = system.covariance + self.penalty
        return system

    def block_system(
        self, local: Local, dual: Array, block: slice, stale: System | None
    ) -> System | None:
        """Return the Lagrangian and its derivatives in (theta, lam), for one block of rows.

        The gradient of v_i is ``a_i = (G_i'lam, g_i)``, where G_i is the Jacobian of g_i. With
        ``s_i = -rho''(v_i)``, and the Hessian A_i of v_i,

            score = -sum m_i r_i a_i,        Hessian = -sum m_i (s_i a_i a_i' + r_i A_i).

        Given a ``stale`` system, its matrices stand in for new ones.
        """
        rho = carrier(self.zeroed_without_mass(local.dot(dual), block), self.gamma)
        if rho is None:
            return None
        mass = self.mass[block]
        value = float(mass @ rho.value)
        reweighted = mass * rho.ratio
        if stale is not None:
            # ``pull_total`` is the weighted sum of the G_i'lam.
            score = -np.concatenate([local.pull_total(reweighted, dual), local.total(reweighted)])
            return stale.updated(value, score)

        k = self.moments.k
        jacobian = local.jacobian(reweighted)
        score = -np.concatenate([dual @ jacobian, local.total(reweighted)])
        hessian = -local.joint_gram(mass * rho.curvature, dual)  # -sum m_i s_i a_i a_i'
        covariance = -hessian[k:, k:]
        hessian[k:, :k] -= jacobian
        hessian[:k, k:] -= jacobian.T
        if not self.moments.linear:
            hessian[:k, :k] -= local.curvature(reweighted, dual)
        return System(value, score, hessian, covariance, jacobian)

    def score_rows(
        self, local: Local, dual: Array, block: slice | None, combination: Array
    ) -> Array:
        """Return each row's score ``-r_i (G_i'lam, g_i)``, times the matrix ``combination``."""
        k = self.moments.k
        combined = times(local.pull(dual), combination[:k]) + local.dot(combination[k:])
        return scale_rows(combined, -self._ratios_at(local.dot(dual), block))

    def ratios(self, local: Local, dual: Array) -> Array:
        """Return each observation's ratio r_i."""
        return self._ratios_at(local.dot(dual), ALL)

    def _ratios_at(self, v: Array, block: slice | None) -> Array:
        """Return the ratios at a solution, where only rows without mass can be outside the domain.

        If ``block`` is None, the rows' mass is unknown, so those rows are told by their v.
        """
        if block is not None:
            v = self.zeroed_without_mass(v, block)
        elif self.gamma < 0:
            v = np.where(self.gamma * v > -1, v, 0.0)
        rho = carrier(v, self.gamma)
        assert rho is not None
        return rho.ratio
