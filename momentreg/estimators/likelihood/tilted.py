"""The criterion of Bravo's combined estimators: ETEL, ETHD, ETEU and any other gamma.

At each theta, these take the probabilities of exponential tilting (ET), which are always positive.
They then choose theta to minimise the Cressie-Read divergence of those probabilities. The source
is Bravo, "Two-step combined nonparametric likelihood estimation of misspecified semiparametric
models".

Let g_i be a moment row with the mass m_i, and ``x_i = (g_i, 1)``. The *ratio* of the row's ET
probability to its share of the mass is ``r_i = exp(v_i)``, where ``v_i = b'x_i`` and
``b = (lam, c)``. ET's multipliers lam and the constant c solve

    sum m_i (r_i x_i - e) = 0,    e = (0, ..., 0, 1),

so that the reweighted moments are zero and the ratios have a mean of one. The criterion is
``sum m_i F(r_i)``, for the divergence

    F(r) = (r^(gamma + 1) - 1) / (gamma (gamma + 1)) - (r - 1) / gamma.

The equations for b are constraints, with multipliers ``mu = (kappa, nu)`` of their own. So with
``w_i = mu'x_i``, a row's Lagrangian is ``L_i = F(r_i) + r_i w_i - nu``. The vector of dual
variables is ``(lam, c, kappa, nu)``, of length 2 (q + 1).
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from momentreg.estimators.likelihood.conditions import Conditions, System
from momentreg.estimators.likelihood.cressie_read import solve_multipliers
from momentreg.moments.protocol import Local
from momentreg.numerics.arrays import ALL, Array, beside, filled_like, gram, scale_rows, times
from momentreg.numerics.linalg import cholesky, cholesky_solve


class _Divergence(NamedTuple):
    """For each row: the ratio r, F(r), the derivative of F in v, and ``r^(gamma + 1)``."""

    ratio: Array
    value: Array
    slope: Array
    power: Array


class _Lagrangian(NamedTuple):
    """For each row: the ratio r, the Lagrangian L, and its first and second derivatives in v."""

    ratio: Array
    value: Array
    slope: Array
    curvature: Array


def _box_cox(v: Array, power: float) -> Array:
    """Return ``(r^power - 1) / power`` for ``r = exp(v)``, or its limit v if the power is zero."""
    return v if power == 0 else np.expm1(power * v) / power


def _divergence(v: Array, gamma: float) -> _Divergence:
    """Evaluate F at ``r = exp(v)``, in forms that stay finite as r underflows.

    The formula for F divides by both gamma and gamma + 1. Each branch uses a form that divides
    only by the one which is far from zero.
    """
    ratio = np.exp(v)
    if gamma == -1:
        return _Divergence(ratio, ratio - 1 - v, ratio - 1, np.ones_like(v))
    power = np.exp((gamma + 1) * v)
    if gamma > -0.5:
        slope = ratio * _box_cox(v, gamma)
        value = (slope - (ratio - 1)) / (gamma + 1)
    else:
        slope = (power - ratio) / gamma
        value = (_box_cox(v, gamma + 1) - (ratio - 1)) / gamma
    return _Divergence(ratio, value, slope, power)


class Tilted(Conditions):
    """The first-order conditions of the Lagrangian ``sum m_i L_i``, in theta, b and mu."""

    def starting_dual(self, multipliers: Array) -> Array:
        """Return the dual with these multipliers as lam, and zero for c, kappa and nu."""
        return np.concatenate([multipliers, np.zeros(len(multipliers) + 2)])

    def solve_dual(self, local: Local, start: Array) -> Array | None:
        """Solve for the dual at the theta of ``local``; None if ET has no solution there.

        ET gives lam, and c normalises the ratios. The condition for b is linear in mu, and gives
        ``mu = -(sum m_i r_i x_i x_i')^-1 sum m_i (dF/dv_i) x_i``.
        """
        lam = solve_multipliers(local.rows(), self.mass, gamma=0.0, start=start[: self.moments.q])
        if lam is None:
            return None
        exponents = self.zeroed_without_mass(local.dot(lam), ALL)
        largest = exponents.max()  # It is taken out so that the exponentials cannot overflow.
        c = -largest - np.log(self.mass @ np.exp(exponents - largest) / self.mass.sum())
        divergence = _divergence(exponents + c, self.gamma)
        x = _with_constant(local.rows())
        triangle = cholesky(gram(x, self.mass * divergence.ratio))
        if triangle is None:
            return None
        mu = -cholesky_solve(triangle, (self.mass * divergence.slope) @ x)
        return np.concatenate([lam, [c], mu])

    def _lam_and_kappa(self, dual: Array) -> tuple[Array, Array]:
        """Return b and mu without their constants."""
        q = self.moments.q
        return dual[:q], dual[q + 1 : -1]

    def _lagrangian(self, local: Local, dual: Array, block: slice | None) -> _Lagrangian:
        """Evaluate each row's Lagrangian. ``block`` is None if the rows' mass is unknown."""
        b_and_mu = dual.reshape(2, -1)
        v, w = local.dot(b_and_mu[:, :-1].T).T + b_and_mu[:, -1:]
        if block is not None:
            v = self.zeroed_without_mass(v, block)
        divergence = _divergence(v, self.gamma)
        nu = dual[-1]
        slope = divergence.slope + divergence.ratio * w
        return _Lagrangian(
            ratio=divergence.ratio,
            value=divergence.value + divergence.ratio * w - nu,
            slope=slope,
            curvature=slope + divergence.power,
        )

    def block_system(
        self, local: Local, dual: Array, block: slice, stale: System | None
    ) -> System | None:
        """Return the Lagrangian and its derivatives in (theta, b, mu), for one block of rows.

        A row's L depends on these through v, w and nu. Write L_v and L_vv for its derivatives in
        v. Its derivative in w is r, and so is that in both v and w. With the gradients dv, dw
        and dnu, and the Hessians d2v and d2w,

            score = sum m (L_v dv + r dw - dnu),
            Hessian = sum m (L_vv dv dv' + r (dv dw' + dw dv') + L_v d2v + r d2w).

        Given a ``stale`` system, its matrices stand in for new ones.
        """
        k, q = self.moments.k, self.moments.q
        mass = self.mass[block]
        lam, kappa = self._lam_and_kappa(dual)
        lagrangian = self._lagrangian(local, dual, block)
        value = float(mass @ lagrangian.value)
        mass_ratio = mass * lagrangian.ratio
        mass_slope = mass * lagrangian.slope

        # The positions of the variables are: theta, lam, c, and from mu_start on kappa and nu.
        mu_start = k + q + 1
        at_lam, at_kappa = slice(k, k + q), slice(mu_start, -1)
        score = np.empty(k + len(dual))
        score[at_lam] = local.total(mass_slope)
        score[k + q] = mass_slope.sum()
        score[at_kappa] = local.total(mass_ratio)
        score[-1] = mass_ratio.sum() - mass.sum()
        if stale is not None:
            # ``pull_total`` is the weighted sum of the G_i'a, for the vector a that it is given.
            score[:k] = local.pull_total(mass_slope, lam) + local.pull_total(mass_ratio, kappa)
            return stale.updated(value, score)

        dv_dv, dw_dv = self._gradient_products(local, dual, mass * lagrangian.curvature, mass_ratio)
        jacobian_by_ratio = local.jacobian(mass_ratio)
        jacobian_by_slope = local.jacobian(mass_slope)
        score[:k] = lam @ jacobian_by_slope + kappa @ jacobian_by_ratio

        # First come the terms that also appear transposed: r dw dv', and the cross-derivatives of
        # v and w in theta and their multipliers.
        half = np.zeros((len(score), len(score)))
        half[:k, :mu_start] = dw_dv[:k]
        half[mu_start:, :mu_start] = dw_dv[k:]
        half[at_lam, :k] = jacobian_by_slope
        half[at_kappa, :k] += jacobian_by_ratio
        hessian = half + half.T
        hessian[:mu_start, :mu_start] += dv_dv
        if not self.moments.linear:
            hessian[:k, :k] += local.curvature(mass_slope, lam) + local.curvature(mass_ratio, kappa)
        covariance = dw_dv[k:-1, k:-1]  # This is sum m r g g'.
        return System(value, score, hessian, covariance, jacobian_by_ratio)

    def _gradient_products(
        self, local: Local, dual: Array, mass_curvature: Array, mass_ratio: Array
    ) -> tuple[Array, Array]:
        """Return ``sum m L_vv dv dv'`` and ``sum m r dw dv'``, without the gradients' zeros.

        For the Jacobian G of g, the gradient of v in (theta, b) is ``dv = (G'lam, g, 1)``, and
        that of w in (theta, mu) is ``dw = (G'kappa, g, 1)``.
        """
        k, q = self.moments.k, self.moments.q
        lam, kappa = self._lam_and_kappa(dual)
        dv = np.empty((k + q + 1, len(mass_ratio)))
        dv[:k] = local.pull(lam).T
        dv[k:-1] = local.rows().T
        dv[-1] = 1.0
        dv_dv = (dv * mass_curvature) @ dv.T
        weighted_dw = dv * mass_ratio
        weighted_dw[:k] = local.pull(kappa).T * mass_ratio
        return dv_dv, weighted_dw @ dv.T

    def score_rows(
        self, local: Local, dual: Array, block: slice | None, combination: Array
    ) -> Array:
        """Return each row's score ``L_v dv + r dw - dnu``, times the matrix ``combination``."""
        lam, kappa = self._lam_and_kappa(dual)
        lagrangian = self._lagrangian(local, dual, block)
        k, q = self.moments.k, self.moments.q
        on_theta, on_b, on_mu = np.split(combination, [k, k + q + 1])
        combined_dv = times(local.pull(lam), on_theta) + local.dot(on_b[:-1]) + on_b[-1]
        combined_dw = times(local.pull(kappa), on_theta) + local.dot(on_mu[:-1]) + on_mu[-1]
        on_nu = on_mu[-1]
        return (
            scale_rows(combined_dv, lagrangian.slope)
            + scale_rows(combined_dw, lagrangian.ratio)
            - on_nu
        )

    def ratios(self, local: Local, dual: Array) -> Array:
        """Return each observation's ratio r_i."""
        return self._lagrangian(local, dual, ALL).ratio


def _with_constant(rows: Array) -> Array:
    """Return the rows ``x_i = (g_i, 1)``."""
    return beside(rows, filled_like(rows, [1.0]))
