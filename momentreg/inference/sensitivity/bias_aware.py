"""Armstrong and Kolesár's (2021) intervals, which allow for the worst bias within a bound.

The user names some suspect moments, each with a scale. Their *violations* gamma say how wrong they
are, in units of those scales. The assumption is that gamma is at most ``size``: in its Euclidean
length, or in each entry, which makes a *box*. If an estimate has the standard error se, and the
slopes b in gamma, then

    max_bias = size |b|,        interval = estimate +- se cv(max_bias / se).

Here |b| is the Euclidean length, or for a box the sum of absolute values. cv(t) is the
``1 - alpha`` quantile of ``|N(t, 1)|``. The estimate is of one function of the parameters. It is
the fit's own or, with ``optimal``, the one whose weights on the moments give the shortest interval.

The caller starts with ``bounds_of``. Its ``Violations`` gives the effect of each violation on the
moments and on the fit's estimate. Its ``Functions`` has the function's value and gradient.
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

# The J test cannot see a violation if less than this share of it lies outside the Jacobian's span.
_UNSEEN = 1e-9
# The range of the logarithm of the penalty, relative to its natural scale, that is searched.
_LEAST_LOG_PENALTY = -14.0
_MOST_LOG_PENALTY = 6.0
# The number of sizes at which the search for a breakdown looks, each sqrt(2) times the last.
_BREAKDOWN_STEPS = 36
# The most suspects for which all corners of the box are tried.
_MOST_CORNER_SUSPECTS = 16
# Above this J, the square root of a noncentral chi-squared variable is taken as normal.
_HUGE_J = 1e5
# The minimisation in a box: its most sweeps, the relative change at which it stops, and what is
# added to the unit diagonal for a Newton step.
_MOST_SWEEPS = 200
_CONVERGED = 1e-11
_RIDGE = 1e-12


def critical_value(bias: float, alpha: float) -> float:
    """The ``1 - alpha`` quantile of ``|N(bias, 1)|``.

    It is ``bias + s``, where s solves ``Phi(-s) + Phi(-s - 2 bias) = alpha``. That s lies between
    the one-sided and two-sided normal critical values, so the search is stable for any bias.
    """

    def excess_probability(s: float) -> float:
        return scipy.special.ndtr(-s) + scipy.special.ndtr(-s - 2 * bias) - alpha

    one_sided, two_sided = -scipy.special.ndtri([alpha, alpha / 2])
    # The bracket is a little wider, as the solution can lie at either end.
    return bias + _find_zero(excess_probability, one_sided - 1e-6, two_sided + 1e-6)


def _find_zero(function: Callable[[float], float], low: float, high: float) -> float:
    """A zero of a function that changes its sign between ``low`` and a positive ``high``."""
    from scipy import optimize

    return float(optimize.brentq(function, low, high, xtol=1e-14 * high))


def _worst_bias(slopes: Array, *, box: bool) -> float:
    """The largest bias that violations of size one can give an estimate with these slopes: |b|."""
    return float(np.linalg.norm(slopes, 1 if box else 2))


@dataclass(frozen=True)
class Interval:
    """A bias-aware interval, which covers with a probability of at least ``1 - alpha``.

    Attributes
    ----------
    estimate, se : float
        Its centre, and the standard error of that.
    max_bias : float
        The estimate's largest bias under the assumption.
    alpha : float
        One minus the confidence level.
    """

    estimate: float
    se: float
    max_bias: float
    alpha: float

    @cached_property
    def half_width(self) -> float:
        return self.se * critical_value(self.max_bias / self.se, self.alpha)


class Reweighting:
    """The estimators that trade variance for less bias, by other weights on the moments.

    Let g and G be the totals of the moments and of their Jacobian, S the variance of g, and
    ``B gamma`` what the violations add to g. Let h and H be the function's value and gradient. One
    step from the estimate, efficient GMM is ``h + k0'g``. With

        k0 = -S^-1 G (G'S^-1 G)^-1 H,        R = S^-1 - S^-1 G (G'S^-1 G)^-1 G'S^-1,

    every weighting worth trying is ``k0 - RBt``, for a vector t with an entry for each suspect.

    Attributes
    ----------
    estimate, variance : float
        Those of efficient GMM: ``h + k0'g`` and ``k0'S k0``.
    slopes : array of suspects
        Its slopes in the violations, ``a = B'k0``. The weighting t has the slopes ``a - Ct``.
    cost : array, suspects x suspects
        ``C = B'RB``. The weighting t adds ``t'Ct`` to the variance.
    evidence : array of suspects
        ``B'Rg``. The weighting t subtracts ``t'B'Rg`` from the estimate.
    j_statistic, df : float, int
        The overidentification statistic ``g'Rg``, and its degrees of freedom.
    """

    def __init__(self, fit: Fit, function: Functions, violation_totals: Array) -> None:
        problem = fit.problem
        theta = fit.estimate.theta
        if fit.options.adjusted:  # Such a covariance, as CR2, has no small-sample correction.
            correction = problem.source.inflation
        else:
            correction = fit.small_sample_correction(fit.n_equation_params)
        # Multiplying by this root of S^-1 *whitens* the moments, so that their variance is I.
        root = inverse_root(correction * moment_covariance(problem, theta, fit.estimator.center))
        total, jacobian = problem.sums(theta)
        # ``spare`` spans the whitened moments that the estimate does not use up.
        left_inverse, spare = least_squares(root @ jacobian)
        # k0, for the whitened moments. ``fit.basis`` turns the gradient into one in theta.
        efficient_weights = -function.gradients[0] @ fit.basis @ left_inverse
        violations = root @ violation_totals
        spare_violations = spare.T @ violations
        spare_total = (root @ total) @ spare
        # A violation along G leaves only rounding in the spare moments.
        spare_lengths = np.linalg.norm(spare_violations, axis=0)
        spare_violations[:, spare_lengths < _UNSEEN * np.linalg.norm(violations, axis=0)] = 0.0

        self.estimate = float(function.values[0] + efficient_weights @ root @ total)
        self.variance = float(efficient_weights @ efficient_weights)
        self.slopes = efficient_weights @ violations
        self.cost = spare_violations.T @ spare_violations
        self.evidence = spare_total @ spare_violations
        self.j_statistic = float(spare_total @ spare_total)
        self.df = len(spare_total)

    def interval(self, penalty: float, size: float, alpha: float, *, box: bool) -> Interval:
        """The interval at one point of the best trade of bias for variance.

        A ``penalty`` of zero gives efficient GMM, and a larger one gives less bias. The weighting
        is ``t = penalty (I + penalty C)^-1 a``. For a box, t minimises ``t'Ct/2 - a't`` subject to
        ``|t_j| <= penalty``.
        """
        cost = self.cost
        slopes = self.slopes
        if box:
            t = _minimise_in_box(cost, slopes, penalty)
        else:
            t = penalty * solve(np.eye(len(slopes)) + penalty * cost, slopes)
        return Interval(
            estimate=float(self.estimate - t @ self.evidence),
            se=float(np.sqrt(self.variance + max(t @ cost @ t, 0.0))),
            max_bias=size * _worst_bias(slopes - cost @ t, box=box),
            alpha=alpha,
        )

    def shortest_interval(self, size: float, alpha: float, *, box: bool) -> Interval:
        """The interval whose penalty makes it shortest, found by a scan and then Brent's method."""
        from scipy import optimize

        penalty_scale = size**2
        if box:
            penalty_scale *= _worst_bias(self.slopes, box=True)
        if not penalty_scale or not self.cost.any():  # There is nothing to trade.
            return self.interval(0.0, size, alpha, box=box)

        def interval_at(log_penalty: float) -> Interval:
            return self.interval(penalty_scale * np.exp(log_penalty), size, alpha, box=box)

        def half_width(log_penalty: float) -> float:
            return interval_at(log_penalty).half_width

        scanned = min(np.arange(_LEAST_LOG_PENALTY, _MOST_LOG_PENALTY + 1), key=half_width)
        bracket = (max(scanned - 1, _LEAST_LOG_PENALTY), min(scanned + 1, _MOST_LOG_PENALTY))
        # The width is flat at its minimum while the estimate moves, so the tolerance is tight.
        refined = optimize.minimize_scalar(
            half_width, bounds=bracket, method="bounded", options={"xatol": 1e-9}
        )
        return interval_at(min(refined.x, scanned, key=half_width))


@dataclass
class Bounds:
    """The bias-aware intervals of one function, as the ``size`` of the violations varies.

    Attributes
    ----------
    as_fitted : Interval
        The interval about the fit's own estimate, at a size of one.
    reweighting : Reweighting or None
        None if the moments' covariance cannot be used, which ``optimal`` does not allow.
    box : bool
        Whether the size bounds each violation, and not their Euclidean length.
    optimal : bool
        Whether the moments are weighted anew at each size, for the shortest interval.
    """

    as_fitted: Interval
    reweighting: Reweighting | None
    box: bool
    optimal: bool

    def at(self, size: float) -> Interval:
        """The interval if the violations are at most this size."""
        if not self.optimal:
            return replace(self.as_fitted, max_bias=size * self.as_fitted.max_bias)
        assert self.reweighting is not None
        return self.reweighting.shortest_interval(size, self.as_fitted.alpha, box=self.box)

    def breakdown(self, null: float) -> float:
        """The least size at which the interval holds ``null``; infinite if none is found."""

        def distance_outside(size: float) -> float:
            interval = self.at(size)
            return abs(interval.estimate - null) - interval.half_width

        if distance_outside(0.0) <= 0:
            return 0.0
        if not self.as_fitted.max_bias:
            return np.inf
        if not self.optimal:
            # The intervals are nested, and one with so much bias surely holds the null.
            ample_bias = 2 * abs(self.as_fitted.estimate - null) + 20 * self.as_fitted.se
            return _find_zero(distance_outside, 0.0, ample_bias / self.as_fitted.max_bias)

        # The centre moves with the size, so the intervals are not nested. Scan upwards for the
        # first crossing, from the size at which efficient GMM's bias is 1/16 of a standard error.
        assert self.reweighting is not None
        efficient_bias = _worst_bias(self.reweighting.slopes, box=self.box)
        first_size = np.sqrt(self.reweighting.variance) / (16 * efficient_bias)
        sizes = first_size * 2 ** (np.arange(_BREAKDOWN_STEPS) / 2)
        for low, high in itertools.pairwise([0.0, *sizes]):
            if distance_outside(high) <= 0:
                return _find_zero(distance_outside, low, high)
        return np.inf

    def min_size(self) -> float:
        """The least size that the overidentification test does not reject at significance alpha.

        Under violations gamma, J is noncentral chi-squared with the noncentrality
        ``gamma'C gamma``, for the reweighting's ``cost`` C. This is the size at which the worst
        gamma gives J a p-value of alpha. It is infinite if J rejects and cannot see these
        violations, and NaN if it cannot be computed.
        """
        reweighting = self.reweighting
        if reweighting is None:
            return np.nan
        j_statistic = reweighting.j_statistic
        df = reweighting.df
        if not df or tail(j_statistic, df) >= self.as_fitted.alpha:
            return 0.0
        if self.box and len(reweighting.cost) > _MOST_CORNER_SUSPECTS:
            return np.nan
        at_size_one = _largest_noncentrality(reweighting.cost, box=self.box)
        needed = _needed_noncentrality(j_statistic, df, self.as_fitted.alpha)
        return float(np.sqrt(needed / at_size_one)) if at_size_one > 0 else np.inf


def bounds_of(
    violations: Violations,
    function: Functions,
    scales: dict[int, float],
    box: bool,
    optimal: bool,
    alpha: float,
) -> Bounds:
    """The bias-aware intervals of a function. ``scales`` maps the suspects' positions to scales."""
    fit = violations.fit
    # Under EWC, estimated weights are noisy enough to change the distribution of a statistic.
    has_noisy_weights = fit.problem.dependence.has_own_law and fit.problem.overidentified
    if optimal and (fit.options.adjusted or has_noisy_weights):
        raise NotApplicableError(
            "optimal=True chooses new weights for the moments, and "
            f"cov_type={fit.options.cov_type!r} gives no valid standard error for the estimate "
            "that results. Use optimal=False, or refit with cov_type='robust', 'cluster' or "
            "'HAC'."
        )
    suspects = list(scales)
    suspect_scales = np.array(list(scales.values()))
    slopes = violations.slopes(function.gradients[0], suspects) * suspect_scales
    as_fitted = Interval(
        estimate=float(function.values[0]),
        se=standard_error(fit, function),
        max_bias=_worst_bias(slopes, box=box),
        alpha=alpha,
    )

    # A homoskedastic S is not made from the units' scores, so few units cannot lower its rank.
    why_singular = "" if fit.problem.homoskedastic else fit.why_untestable(fit.problem.moments.q)
    if why_singular and optimal:
        raise NotApplicableError(
            f"optimal=True needs to invert the covariance of all the moments. {why_singular} Use "
            "optimal=False."
        )
    # Without ``optimal``, the reweighting serves only ``min_size``, and may be missing.
    reweighting = None
    if not why_singular and not has_noisy_weights:
        violation_totals = violations.totals[:, suspects] * suspect_scales
        try:
            reweighting = Reweighting(fit, function, violation_totals)
        except SingularError:
            if optimal:
                raise
    return Bounds(as_fitted, reweighting, box, optimal)


def _largest_noncentrality(cost: Array, *, box: bool) -> float:
    """The largest ``gamma'C gamma`` over violations gamma of size one, for the ``cost`` C."""
    if not box:
        return np.linalg.eigvalsh(cost)[-1]
    # It is at a corner. All are tried, since a local search can stop short.
    corners = np.array(list(itertools.product((1.0, -1.0), repeat=len(cost))))
    return ((corners @ cost) * corners).sum(axis=1).max()


def _needed_noncentrality(j_statistic: float, df: int, alpha: float) -> float:
    """The noncentrality of the chi-squared distribution under which J has a p-value of alpha."""
    if j_statistic > _HUGE_J:
        return (np.sqrt(j_statistic - df + 1) + scipy.special.ndtri(alpha)) ** 2
    return scipy.special.chndtrinc(j_statistic, df, 1 - alpha)


def _minimise_in_box(cost: Array, slopes: Array, limit: float) -> Array:
    """The t that minimises ``t'Ct/2 - a't`` subject to ``|t_j| <= limit``.

    C is ``cost``, which is often singular, and a is ``slopes``. Where ``C_jj`` is zero, t_j changes
    no estimator and stays zero. Sweeps of coordinate descent find the limits that bind, and Newton
    steps on the other coordinates speed up the rest.
    """
    t = np.zeros(len(slopes))
    if not limit:
        return t
    relevant = np.flatnonzero(cost.diagonal())
    scales = np.sqrt(cost.diagonal())
    for _ in range(_MOST_SWEEPS):
        before = t.copy()
        for j in relevant:
            unconstrained = t[j] + (slopes[j] - cost[j] @ t) / cost[j, j]
            t[j] = min(max(unconstrained, -limit), limit)
        if np.abs((t - before) * scales).max() <= _CONVERGED * np.abs(t * scales).max():
            break
        free = relevant[np.abs(t[relevant]) < limit]
        if len(free):
            step = _newton_step(cost[np.ix_(free, free)], (slopes - cost @ t)[free])
            # The share of the step that takes each coordinate to its limit.
            room = (limit - np.sign(step) * t[free]) / np.maximum(np.abs(step), 1e-300)
            t[free] += min(1.0, room.min()) * step
    return t


def _newton_step(hessian: Array, descent: Array) -> Array:
    """``hessian^-1 descent``, solved with the Hessian scaled to a unit diagonal.

    A small ridge gives a direction without curvature a huge step, which sends it to its limit.
    """
    scales = np.sqrt(hessian.diagonal())
    scaled_hessian = hessian / np.outer(scales, scales) + _RIDGE * np.eye(len(scales))
    return np.linalg.solve(scaled_hessian, descent / scales) / scales
