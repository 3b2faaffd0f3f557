"""The Cressie-Read family: its carrier function, multipliers and first-order conditions."""

from __future__ import annotations

import numpy as np

from momentreg.estimators.likelihood.saddle import Conditions, System
from momentreg.moments.protocol import Local, Moments
from momentreg.numerics.arrays import ALL, Array, gram, scaled, times
from momentreg.numerics.linalg import cholesky, cholesky_solve


def carrier(v: Array, gamma: float) -> tuple[Array, Array, Array] | None:
    """``rho(v) - rho(0)``, ``-rho'(v)`` and ``-rho''(v)``; None outside the domain.

    ``-rho'(v) = (1 + gamma v)^(1/gamma)``. For positive gamma it is continued as an odd function,
    so that weights may be negative, as they are for the Euclidean member.
    """
    if gamma == 0:
        ratio = np.exp(v)
        return 1 - ratio, ratio, ratio
    base = 1 + gamma * v
    if gamma == 1:
        return -v - v * v / 2, base, np.ones_like(v)
    if gamma < 0 and not base.min() > 0:
        return None
    if gamma == -1:
        ratio = 1 / base
        return np.log(base), ratio, ratio * ratio
    logs = np.where(
        base > 0, np.log1p(np.maximum(gamma * v, -1 + 1e-16)), np.log(np.abs(base) + 1e-300)
    )
    ratio = np.copysign(np.exp(logs / gamma), base)
    return -np.expm1(logs * (gamma + 1) / gamma) / (gamma + 1), ratio, np.exp(logs / gamma - logs)


def multipliers(
    rows: Array, mass: Array, gamma: float, start: Array | None = None, penalty: Array | None = None
) -> Array | None:
    """Maximise ``sum(mass * rho(rows @ lam)) - lam' penalty lam / 2``; None if unbounded.

    A multiplier that makes every ``rows @ lam`` negative proves that zero is outside the hull.
    """
    if not mass.all():
        rows, mass = rows[mass > 0], mass[mass > 0]
    ridge = np.zeros((rows.shape[1],) * 2) if penalty is None else penalty

    def evaluate(lam: Array) -> tuple[float, Array, Array, Array]:
        v = rows @ lam
        parts = carrier(v, gamma)
        if parts is None:
            return -np.inf, v, v, v
        return mass @ parts[0] - lam @ ridge @ lam / 2, v, parts[1], parts[2]

    lam = np.zeros(rows.shape[1]) if start is None else start
    value, v, ratio, bend = evaluate(lam)
    if not value > 0:
        lam = np.zeros(rows.shape[1])
        value, v, ratio, bend = evaluate(lam)
    for _ in range(200):
        factor = cholesky(gram(rows, mass * bend) + ridge)
        if factor is None or (gamma <= 0 and penalty is None and v.max() <= 0 > v.min()):
            return None
        gradient = -(mass * ratio) @ rows - ridge @ lam
        step = cholesky_solve(factor, gradient)
        gain = gradient @ step
        # Near the hull's edge the gain vanishes while the weights still change, so check both.
        if gain < 1e-12 and (
            gamma > 0 or (np.abs(rows @ step) * bend <= 1e-4 * ratio + 1e-300).all()
        ):
            return lam + step
        for _ in range(50):
            trial = evaluate(lam + step)
            if trial[0] >= value + 1e-4 * gain - 1e-15 * mass.sum() - 1e-13 * value:
                break
            step, gain = step / 2, gain / 2
        else:
            return None
        lam, (value, v, ratio, bend) = lam + step, trial
    return None


class CressieRead(Conditions):
    """The saddle point of ``sum(mass * rho(lam'g))``. A ``penalty`` keeps it finite everywhere."""

    def __init__(
        self, moments: Moments, mass: Array, gamma: float, penalty: Array | None = None
    ) -> None:
        super().__init__(moments, mass, gamma)
        self.penalty = penalty

    def guess(self, multipliers: Array) -> Array:
        return multipliers

    def profile(self, local: Local, dual: Array) -> Array | None:
        return multipliers(local.rows(), self.mass, self.gamma, dual, self.penalty)

    def system(self, theta: Array, dual: Array, stale: System | None = None) -> System | None:
        out = super().system(theta, dual, stale)
        if out is not None and self.penalty is not None:
            k = len(theta)
            out.value -= dual @ self.penalty @ dual / 2
            out.score[k:] -= self.penalty @ dual
            out.hessian[k:, k:] -= self.penalty
            out.spread = out.spread + self.penalty
        return out

    def piece(self, local: Local, dual: Array, block: slice, stale: System | None) -> System | None:
        """With ``v_i = lam'g_i``, ``r_i = -rho'(v_i)``, ``s_i = -rho''(v_i)`` and the gradient
        ``a_i = (G_i'lam, g_i)`` of v_i in (theta, lam):

            score = -sum r_i a_i,        Hessian = -sum (s_i a_i a_i' + r_i da_i/d(theta, lam)).
        """
        parts = carrier(self.exponent(local.dot(dual), block), self.gamma)
        if parts is None:
            return None
        mass = self.mass[block]
        value, ratio = float(mass @ parts[0]), mass * parts[1]
        if stale is not None:
            score = -np.concatenate([local.pull_total(ratio, dual), local.total(ratio)])
            return System(value, score, stale.hessian, stale.spread, stale.slope)
        k, slope = self.moments.k, local.jacobian(ratio)
        score = -np.concatenate([dual @ slope, local.total(ratio)])
        hessian = -local.joint_gram(mass * parts[2], dual)
        spread = -hessian[k:, k:]
        hessian[k:, :k] -= slope
        hessian[:k, k:] -= slope.T
        if not self.moments.linear:
            hessian[:k, :k] -= local.curvature(ratio, dual)
        return System(value, score, hessian, spread, slope)

    def rows(self, local: Local, dual: Array, block: slice | None, weights: Array) -> Array:
        k = self.moments.k
        out = times(local.pull(dual), weights[:k]) + local.dot(weights[k:])
        return scaled(out, -self._ratios(local.dot(dual), block))

    def ratios(self, local: Local, dual: Array) -> Array:
        return self._ratios(local.dot(dual), ALL)

    def _ratios(self, v: Array, block: slice | None) -> Array:
        if block is not None:
            v = self.exponent(v, block)
        elif self.gamma < 0:
            v = np.where(self.gamma * v > -1, v, 0.0)  # Only rows without mass lie outside.
        parts = carrier(v, self.gamma)
        assert parts is not None
        return parts[1]
