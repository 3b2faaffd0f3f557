"""Exponential tilting combined with a Cressie-Read criterion: ETEL, ETHD and their kin.

With ``x = (g, 1)`` and ``r = exp(b'x)``, each row's Lagrangian is ``F(r) + m'(r x - e)``, where e
picks the constant and F is the divergence. The dual is (b, m).
"""

from __future__ import annotations

import numpy as np

from momentreg.estimators.likelihood.cressie_read import multipliers
from momentreg.estimators.likelihood.saddle import Conditions, System
from momentreg.moments.protocol import Local
from momentreg.numerics.arrays import ALL, Array, beside, filled_like, gram, scaled, times
from momentreg.numerics.linalg import cholesky, cholesky_solve


def _box_cox(v: Array, power: float) -> Array:
    """``(r^power - 1) / power`` for ``r = exp(v)``."""
    return v if power == 0 else np.expm1(power * v) / power


def _divergence(v: Array, gamma: float) -> tuple[Array, Array, Array, Array]:
    """r, F(r), its derivative in v, and ``r^(gamma + 1)``; each stays finite as r underflows."""
    r = np.exp(v)
    if gamma == -1:
        return r, r - 1 - v, r - 1, np.ones_like(v)
    power = np.exp((gamma + 1) * v)
    if gamma > -0.5:
        slope = r * _box_cox(v, gamma)
        return r, (slope - (r - 1)) / (gamma + 1), slope, power
    return r, (_box_cox(v, gamma + 1) - (r - 1)) / gamma, (power - r) / gamma, power


def _with_constant(local: Local) -> Array:
    rows = local.rows()
    return beside(rows, filled_like(rows, [1.0]))


class Tilted(Conditions):
    """Minimises the divergence of the exponential-tilting probabilities."""

    def guess(self, multipliers: Array) -> Array:
        return np.concatenate([multipliers, np.zeros(len(multipliers) + 2)])

    def profile(self, local: Local, dual: Array) -> Array | None:
        lam = multipliers(local.rows(), self.mass, 0.0, dual[: self.moments.q])
        if lam is None:
            return None
        v = self.exponent(local.dot(lam), ALL)
        top = v.max()
        constant = -top - np.log(self.mass @ np.exp(v - top) / self.mass.sum())
        r, _, slope, _ = _divergence(v + constant, self.gamma)
        x = _with_constant(local)
        factor = cholesky(gram(x, self.mass * r))
        if factor is None:
            return None
        return np.concatenate([lam, [constant], -cholesky_solve(factor, (self.mass * slope) @ x)])

    def _scalars(self, local: Local, dual: Array, block: slice | None) -> tuple[Array, ...]:
        """Each row's Lagrangian, r, and the Lagrangian's first two derivatives in v."""
        both = dual.reshape(2, -1)
        v, w = local.dot(both[:, :-1].T).T + both[:, -1:]
        r, level, slope, power = _divergence(
            v if block is None else self.exponent(v, block), self.gamma
        )
        first = slope + r * w
        return level + r * w - dual[-1], r, first, first + power

    def piece(self, local: Local, dual: Array, block: slice, stale: System | None) -> System | None:
        """With ``v = b'x`` and ``w = m'x``, a row's Lagrangian is ``L = F(r) + r w - m'e``.

        ``first`` and ``second`` are its derivatives in v, and r is that in w and in both. So for
        the gradients dv and dw in (theta, b, m), and their Hessians d2v and d2w,

            score = sum (first dv + r dw) - n e,
            Hessian = sum (second dv dv' + r (dv dw' + dw dv') + first d2v + r d2w).

        ``lam`` and ``kappa`` are b and m without their constants.
        """
        k, q, mass = self.moments.k, self.moments.q, self.mass[block]
        lam, kappa = dual[:q], dual[q + 1 : -1]
        level, r, first, second = self._scalars(local, dual, block)
        r, first = mass * r, mass * first
        score = np.empty(k + len(dual))
        score[k : k + q], score[k + q] = local.total(first), first.sum()
        score[k + q + 1 : -1], score[-1] = local.total(r), r.sum() - mass.sum()
        if stale is not None:
            score[:k] = local.pull_total(first, lam) + local.pull_total(r, kappa)
            return System(float(mass @ level), score, stale.hessian, stale.spread, stale.slope)
        # The rows of dv and dw in (theta, b) and (theta, m); the Hessian is made of their products.
        size = k + q + 1
        by_v = np.empty((size, len(mass)))
        by_v[:k], by_v[k:-1], by_v[-1] = local.pull(lam).T, local.rows().T, 1.0
        own = (by_v * (mass * second)) @ by_v.T
        by_w = by_v * r
        by_w[:k] = local.pull(kappa).T * r
        cross = by_w @ by_v.T
        slope, tilt = local.jacobian(r), local.jacobian(first)
        score[:k] = lam @ tilt + kappa @ slope
        hessian = np.zeros((len(score),) * 2)
        hessian[:k, :size], hessian[size:, :size] = cross[:k], cross[k:]
        hessian[k : k + q, :k] = tilt
        hessian[size:-1, :k] += slope
        hessian = hessian + hessian.T
        hessian[:size, :size] += own
        if not self.moments.linear:
            hessian[:k, :k] += local.curvature(first, lam) + local.curvature(r, kappa)
        return System(float(mass @ level), score, hessian, cross[k:-1, k:-1], slope)

    def rows(self, local: Local, dual: Array, block: slice | None, weights: Array) -> Array:
        k, q = self.moments.k, self.moments.q
        _, r, first, _ = self._scalars(local, dual, block)
        on_theta, on_b, on_m = weights[:k], weights[k : k + q + 1], weights[k + q + 1 :]
        by_v = times(local.pull(dual[:q]), on_theta) + local.dot(on_b[:-1]) + on_b[-1]
        by_w = times(local.pull(dual[q + 1 : -1]), on_theta) + local.dot(on_m[:-1]) + on_m[-1]
        return scaled(by_v, first) + scaled(by_w, r) - on_m[-1]

    def ratios(self, local: Local, dual: Array) -> Array:
        return self._scalars(local, dual, ALL)[1]
