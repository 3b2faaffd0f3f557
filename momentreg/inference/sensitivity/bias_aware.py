"""Armstrong and Kolesar's (2021) intervals, which allow for the worst bias within a bound.

All is in totals: g and G are those of the moments, S is the variance of g, and B holds what each
scaled violation adds to g.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy

from momentreg.errors import NotApplicableError
from momentreg.estimators.influence import moment_covariance
from momentreg.fitting.fit import Fit
from momentreg.inference.hypotheses.wald import Functions
from momentreg.inference.sensitivity.violations import Violations, standard_error
from momentreg.numerics.arrays import Array
from momentreg.numerics.distributions import tail
from momentreg.numerics.linalg import SingularError, inverse_root, least_squares, solve

_MOST_SIGNS = 16


def _root(function: Callable[[float], float], low: float, high: float) -> float:
    from scipy import optimize

    return float(optimize.brentq(function, low, high, xtol=1e-14 * high))


def critical_value(bias: float, alpha: float) -> float:
    """The ``1 - alpha`` quantile of ``|N(bias, 1)|``, found as its excess over the bias."""
    low, high = -scipy.special.ndtri([alpha, alpha / 2])
    return bias + _root(
        lambda s: scipy.special.ndtr(-s) + scipy.special.ndtr(-s - 2 * bias) - alpha,
        low - 1e-6,
        high + 1e-6,
    )


@dataclass(frozen=True)
class Interval:
    estimate: float
    se: float
    max_bias: float
    alpha: float

    @cached_property
    def half(self) -> float:
        return self.se * critical_value(self.max_bias / self.se, self.alpha)


class Reweighting:
    """``R = S^-1 - S^-1 G (G'S^-1 G)^-1 G'S^-1``, and the efficient weights k0 on g.

    ``cost`` is ``C = B'RB``, ``slopes`` is ``a = B'k0``, and ``evidence`` is ``B'Rg``.
    """

    def __init__(self, fit: Fit, function: Functions, columns: Array) -> None:
        problem, theta = fit.problem, fit.estimate.theta
        factor = problem.source.inflation if fit.options.adjusted else fit.small_factor(fit.width)
        root = inverse_root(factor * moment_covariance(problem, theta, fit.estimator.center))
        total, jacobian = problem.sums(theta)
        solver, rest = least_squares(root @ jacobian)
        weights, whitened = -function.gradients[0] @ fit.basis @ solver, root @ columns
        seen, gap = rest.T @ whitened, (root @ total) @ rest
        # A violation along G leaves only rounding there.
        seen[:, np.linalg.norm(seen, axis=0) < 1e-9 * np.linalg.norm(whitened, axis=0)] = 0.0
        self.estimate = float(function.values[0] + weights @ root @ total)
        self.variance, self.slopes = float(weights @ weights), weights @ whitened
        self.cost, self.evidence, self.j, self.df = (
            seen.T @ seen,
            gap @ seen,
            float(gap @ gap),
            len(gap),
        )


@dataclass
class Bounds:
    """The intervals of one function, as the bound on the scaled violations varies.

    The bound is Euclidean, or on each violation if ``box``. ``own`` is the fit's interval at a
    bound of one, and ``optimal`` ignores it.
    """

    own: Interval
    reweighting: Reweighting | None
    box: bool
    optimal: bool

    def _dual(self, slopes: Array) -> float:
        return float(np.linalg.norm(slopes, 1 if self.box else 2))

    def at(self, size: float) -> Interval:
        if not self.optimal:
            return replace(self.own, max_bias=size * self.own.max_bias)
        from scipy import optimize

        assert self.reweighting is not None
        scale = size**2 * (self._dual(self.reweighting.slopes) if self.box else 1.0)
        if not scale or not self.reweighting.cost.any():
            return self._penalised(0.0, size)

        def length(log_penalty: float) -> float:
            return self._penalised(scale * np.exp(log_penalty), size).half

        best = min(np.arange(-14.0, 6.5), key=length)
        around = (max(best - 1, -14), min(best + 1, 6))
        found = optimize.minimize_scalar(
            length, bounds=around, method="bounded", options={"xatol": 1e-9}
        )
        return self._penalised(scale * np.exp(min(found.x, best, key=length)), size)

    def _penalised(self, penalty: float, size: float) -> Interval:
        """The weights ``k0 - RBt`` have variance ``k0'Sk0 + t'Ct`` and slopes ``a - Ct``."""
        assert self.reweighting is not None
        own, a, cost = self.reweighting, self.reweighting.slopes, self.reweighting.cost
        if self.box:
            t = _in_box(cost, a, penalty)
        else:
            t = penalty * solve(np.eye(len(a)) + penalty * cost, a)
        se, bias = np.sqrt(own.variance + max(t @ cost @ t, 0.0)), size * self._dual(a - cost @ t)
        return Interval(float(own.estimate - t @ own.evidence), float(se), bias, self.own.alpha)

    def breakdown(self, null: float) -> float:
        """The least bound at which the interval holds ``null``."""

        def margin(size: float) -> float:
            interval = self.at(size)
            return abs(interval.estimate - null) - interval.half

        if margin(0.0) <= 0:
            return 0.0
        if not self.optimal:
            reach = 2 * abs(self.own.estimate - null) + 20 * self.own.se
            return _root(margin, 0.0, reach / self.own.max_bias) if self.own.max_bias else np.inf
        assert self.reweighting is not None
        if not self.own.max_bias:
            return np.inf
        # The centre moves with the bound, so the intervals are not nested.
        first = np.sqrt(self.reweighting.variance) / (16 * self._dual(self.reweighting.slopes))
        for low, high in itertools.pairwise([0.0, *first * 2 ** (np.arange(36) / 2)]):
            if margin(high) <= 0:
                return _root(margin, low, high)
        return np.inf

    def min_size(self) -> float:
        """The bound under whose worst violation J, a noncentral chi-squared, has p-value alpha."""
        own, alpha = self.reweighting, self.own.alpha
        if own is None:
            return np.nan
        if not own.df or tail(own.j, own.df) >= alpha:
            return 0.0
        if not self.box:
            worst = np.linalg.eigvalsh(own.cost)[-1]
        elif len(own.cost) > _MOST_SIGNS:
            return np.nan
        else:
            signs = np.array(list(itertools.product((1.0, -1.0), repeat=len(own.cost))))
            worst = ((signs @ own.cost) * signs).sum(axis=1).max()
        # Far out, the root of a noncentral chi-squared is normal.
        shift = (
            (np.sqrt(own.j - own.df + 1) + scipy.special.ndtri(alpha)) ** 2
            if own.j > 1e5
            else (scipy.special.chndtrinc(own.j, own.df, 1 - alpha))
        )
        return float(np.sqrt(shift / worst)) if worst > 0 else np.inf


def _in_box(cost: Array, slopes: Array, limit: float) -> Array:
    """Minimise ``t'Ct/2 - a't`` for ``|t_j| <= limit``; C is often singular.

    Coordinate descent finds the bounds that bind, and steps on the free coordinates finish it.
    """
    t, live = np.zeros(len(slopes)), np.flatnonzero(cost.diagonal())
    size = np.sqrt(cost.diagonal())
    for _ in range(200 * bool(limit)):
        before = t.copy()
        for j in live:
            t[j] = min(max(t[j] + (slopes[j] - cost[j] @ t) / cost[j, j], -limit), limit)
        if np.abs((t - before) * size).max() <= 1e-11 * np.abs(t * size).max():
            break
        if len(free := live[np.abs(t[live]) < limit]):
            # The ridge sends a direction without curvature to its bound.
            unit = cost[np.ix_(free, free)] / np.outer(size[free], size[free])
            step = (
                np.linalg.solve(
                    unit + 1e-12 * np.eye(len(free)), (slopes - cost @ t)[free] / size[free]
                )
                / size[free]
            )
            room = (limit - np.sign(step) * t[free]) / np.maximum(np.abs(step), 1e-300)
            t[free] += min(1.0, room.min()) * step
    return t


def bounds_of(
    violations: Violations,
    function: Functions,
    scales: dict[int, float],
    box: bool,
    optimal: bool,
    alpha: float,
) -> Bounds:
    fit, chosen, scale = violations.fit, list(scales), np.array(list(scales.values()))
    noisy_weights = fit.problem.dependence.has_own_law and fit.problem.overidentified
    if optimal and (fit.options.adjusted or noisy_weights):
        raise NotApplicableError(
            f"optimal=True reweights the moments, which cov_type={fit.options.cov_type!r} has no "
            "covariance for. Use optimal=False, or refit with cov_type='robust' or 'cluster'."
        )
    slopes = violations.slopes(function.gradients[0], chosen) * scale
    bias = float(np.linalg.norm(slopes, 1 if box else 2))
    own = Interval(float(function.values[0]), standard_error(fit, function), bias, alpha)
    reason = "" if fit.problem.homoskedastic else fit.why_untestable(fit.problem.moments.q)
    if reason and optimal:
        raise NotApplicableError(f"optimal=True weights all moments. {reason} Use optimal=False.")
    try:
        reweighting = (
            None
            if reason or noisy_weights
            else Reweighting(fit, function, violations.totals[:, chosen] * scale)
        )
    except SingularError:
        if optimal:
            raise
        reweighting = None
    return Bounds(own, reweighting, box, optimal)
