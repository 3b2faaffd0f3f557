"""Shi's weighted average of a robust estimate and a restricted one, for ``mr.average``.

The *robust* fit is consistent. The *restricted* fit is usually more precise, but is biased if its
restriction is wrong. Shi's average gives the restricted fit the weight that minimises an estimate
of the risk under a quadratic loss. The weight is small where the two estimates are far apart.

``Mixture`` has the formulas. The functions before it check the two fits, and supply its inputs: the
loss matrix, and the joint covariance of the two estimates, from influence rows or a bootstrap.
Throughout, ``fits`` is the pair (robust, restricted), and ``positions`` holds for each of them the
positions of the k parameters that are averaged.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from momentreg.errors import ConvergenceError, DataError, IdentificationError, NotApplicableError
from momentreg.estimators.base import Estimator
from momentreg.estimators.estimate import Estimate
from momentreg.estimators.problem import Problem
from momentreg.fitting.fit import Fit
from momentreg.fitting.refits import refit, require_reweighting
from momentreg.inference.resampling import resamplers
from momentreg.inference.resampling.bootstrap import report_failures
from momentreg.inference.resampling.units import blocks_or_entities, independent_units
from momentreg.models.equations.linear_view import LinearView
from momentreg.models.features import Feature
from momentreg.numerics.arrays import Array, scale_rows
from momentreg.numerics.distributions import critical_chi2
from momentreg.numerics.linalg import independent_columns
from momentreg.numerics.projection import Projector
from momentreg.numerics.runtime.replicates import replicate, seed_as_integer

# Shao's bootstrap clips a deviation at the size of its estimate, or at this if that is smaller.
_LEAST_TRUNCATION = 0.05
# The two-step interval takes its quantiles from this many normal draws.
_N_SIMULATIONS = 2000
# It tries this many random biases on the boundary of their confidence set, and this many inside.
_N_ON_BOUNDARY = 160
_N_INSIDE = 40
# Below this share of the robust fit's risk, the two estimates differ only by rounding.
_NEGLIGIBLE_RISK = 1e-14
# The guard takes an eigenvalue of a standardised matrix as negative only if it is below this.
_CLEARLY_NEGATIVE = -1e-10
# An eigenvalue of a standardised covariance counts towards its rank only if it is above this.
_CLEARLY_POSITIVE = 1e-12
# Keeps a length above zero.
_TINY = 1e-300


def require_comparable(first: Fit, second: Fit) -> None:
    """Raise an error unless two fits can be averaged, and share their rows and their dependence."""
    for fit in (first, second):
        fit.require_in_memory("Averaging")
    if not first.built.sample.table.same_data(second.built.sample.table):
        raise DataError(
            f"The two fits must use the same rows of the same data, in the same order; they use "
            f"{first.n:,} and {second.n:,} rows. Drop the rows that either lacks, then fit both."
        )
    # On the same rows, the counts differ only if one fit has a moment row for each entity.
    if first.n != second.n:
        raise NotApplicableError("A dynamic panel can be averaged only with another one.")
    for fit in (first, second):
        _require_averageable(fit)
    if not _have_same_dependence(first, second):
        raise DataError(
            "The two fits must allow the same dependence between observations, so that their "
            "joint covariance can be estimated. Give both the same cluster=, or the same HAC "
            "kernel and maxlags."
        )


def _require_averageable(fit: Fit) -> None:
    """Refuse a fit whose joint covariance with another fit cannot be estimated."""
    require_reweighting(fit.estimator, "Averaging")
    fit.built.require(Feature.ROWS)
    has_simulation_noise = fit.built.source.inflation > 1
    if has_simulation_noise:
        raise NotApplicableError(
            "A fit that uses simulated moments cannot be averaged, because the correlation of its "
            "simulation noise with the other fit is unknown."
        )
    fit.require_influence("The average")
    if fit.problem.dependence.has_own_law:  # EWC, whose statistics allow for its own noise.
        raise NotApplicableError(
            "The average treats its covariance as known, and cov_type='EWC' is too noisy for "
            "that. Refit both models with cov_type='HAC'."
        )


def _have_same_dependence(first: Fit, second: Fit) -> bool:
    """Whether two fits have the same n x n matrix K, judged by its product with one vector."""
    one = first.problem.dependence
    other = second.problem.dependence
    if bool(one.clusters) != bool(other.clusters):
        return False
    irregular_vector = np.cos(np.arange(first.n) ** 1.5)
    return np.allclose(one.apply(irregular_vector), other.apply(irregular_vector))


def prediction_loss(fits: tuple[Fit, Fit], names: list[str]) -> Array:
    """The (k, k) loss matrix that gives the mean square of a change in the robust predictions.

    It is ``X'MX / n``. X holds the regressors of the averaged parameters ``names``. M partials out
    the rest of the robust fit, which adjusts to the change: its other regressors, absorbed effects
    and smooth terms.

    M also removes the constant if either fit has a parameter that is not averaged. The intercept
    then depends on the origin of a regressor outside X, and must not decide the weight.
    """
    robust, _ = fits
    view, *other_views = robust.built.views("regressors").values()
    if other_views or not isinstance(view, LinearView):
        raise NotApplicableError(
            "loss='prediction' needs one linear equation as the first fit. Leave out loss=, or "
            "give it as a matrix with a row and a column for each averaged parameter."
        )
    if len(names) == 1:
        return np.eye(1)  # Every loss gives one parameter the same weight.
    weights = robust.built.sample.weights_or_ones()
    regressors = np.array(view.regressors(view.table), order="F")
    if view.partialling is not None:  # There are absorbed effects or smooth terms.
        Projector(view.partialling.span, weights).remove(regressors)
    elif view.constant and any(len(fit.names) > len(names) for fit in fits):
        # Subtracting a row first makes a constant column exactly zero, whatever the weights.
        regressors -= regressors[0].copy()
        regressors -= np.average(regressors, axis=0, weights=weights)
    regressors = scale_rows(regressors, np.sqrt(weights))
    averaged = regressors[:, [view.parameters.index(name) for name in names]]
    others = [j for j, name in enumerate(view.parameters) if name not in names]
    if others:
        _, basis_of_others, _ = independent_columns(regressors[:, others])
        averaged = averaged - basis_of_others @ (basis_of_others.T @ averaged)
    return averaged.T @ averaged / robust.n


def allows_false_moments(fit: Fit) -> bool:
    """Whether the fit has influence rows that stay valid when its moments do not hold."""
    estimator = fit.estimator
    # Moments that the estimate solves exactly cannot be false.
    if estimator.zeroes_moments and fit.problem.solved_exactly(fit.estimate.theta):
        return True
    if estimator.inverts_moment_covariance and not fit.built.allows(Feature.MISSPECIFIED_WEIGHTS):
        return False
    return estimator.has_robust and fit.built.allows(Feature.MISSPECIFIED)


def joint_from_influence(fits: tuple[Fit, Fit], positions: tuple[list[int], list[int]]) -> Array:
    """The (2k, 2k) covariance of the robust estimate and the restricted one, from influence rows.

    It must be consistent whether or not the restriction holds (Shi, after equation 3.12). So the
    restricted fit gives its misspecification-robust rows, if it has them. The moments of the
    robust fit hold either way, so it gives the rows behind its own standard errors.
    """
    robust, restricted = fits
    in_robust, in_restricted = positions
    misspecified = allows_false_moments(restricted)
    if np.array_equal(robust.params, restricted.params):
        # Nothing is restricted, and two sorts of rows would show a difference where there is none.
        misspecified = misspecified and robust.options.misspecified
    robust_rows = robust.influence()
    restricted_rows = restricted.influence(misspecified)
    rows = np.hstack([robust_rows[:, in_robust], restricted_rows[:, in_restricted]])
    return robust.problem.dependence.outer(rows - rows.mean(axis=0), robust.problem.mass)


class _Refittable(NamedTuple):
    """The parts of a fit that a bootstrap draw needs, and that are sent to other processes.

    ``to_averaged`` has k rows, and maps a change in theta to one in the averaged parameters.
    """

    estimator: Estimator
    problem: Problem
    estimate: Estimate
    to_averaged: Array


@dataclass(frozen=True)
class _JointDraw:
    """One bootstrap draw, in which both ``fits`` are fitted again under the same random mass."""

    fits: tuple[_Refittable, ...]
    resampler: resamplers.MassResampler

    def __call__(self, rng: np.random.Generator) -> Array | None:
        """The 2k deviations of the refits from the estimates; None if either refit fails."""
        mass = self.resampler.on_rows(self.resampler.unit_mass(rng))
        deviations = []
        for fit in self.fits:
            try:
                with np.errstate(all="ignore"):
                    drawn = refit(fit.estimator, fit.problem.reweighted(mass), fit.estimate)
            except (IdentificationError, ConvergenceError):
                return None
            if drawn.failure is not None:
                return None
            deviations.append(fit.to_averaged @ (drawn.theta - fit.estimate.theta))
        return np.concatenate(deviations)


def joint_from_bootstrap(
    fits: tuple[Fit, Fit],
    positions: tuple[list[int], list[int]],
    reps: int,
    seed: Any,
    n_jobs: int,
    truncate: bool,
) -> Array:
    """The (2k, 2k) covariance of the robust estimate and the restricted one, from a bootstrap.

    ``truncate`` clips each deviation at plus or minus ``max(|estimate|, 0.05)``, as Shao does.
    """
    resampler = _shared_resampler(fits)
    refittables = tuple(
        _Refittable(fit.estimator, fit.problem, fit.estimate, fit.basis[averaged])
        for fit, averaged in zip(fits, positions)
    )
    draws = replicate(_JointDraw(refittables, resampler), reps, seed, n_jobs, "bootstrap")
    deviations = np.array([draw for draw in draws if draw is not None])
    report_failures(
        len(deviations),
        reps,
        "A draw fails if it misses every row of a rare dummy, or if its fit does not converge. "
        "Use cov='influence', which needs no draws.",
    )
    if truncate:
        estimates = np.concatenate([fit.params[averaged] for fit, averaged in zip(fits, positions)])
        limit = np.maximum(np.abs(estimates), _LEAST_TRUNCATION)
        deviations = np.clip(deviations, -limit, limit)
    return np.cov(deviations.T, bias=True)


def _shared_resampler(fits: tuple[Fit, Fit]) -> resamplers.MassResampler:
    """A scheme that suits both fits: runs or entities under serial dependence, else pairs."""
    robust, _ = fits
    if robust.problem.dependence.serial:
        resampler, _description = blocks_or_entities(robust, length=None)
        return resampler
    # The coarser units keep the absorbed levels of both fits whole.
    coarser = min(map(independent_units, fits), key=lambda units: units.size)
    return resamplers.Counts(coarser.size, coarser.codes)


@dataclass(frozen=True)
class Mixture:
    """Shi's average of two estimates, with its weight and its confidence intervals.

    In the formulas, Vs and Vp are the covariances of the robust and the restricted estimate, and C
    is the covariance between them. The *gap* d is the restricted estimate less the robust one, and
    ``Vd = Vs + Vp - C - C'`` is its covariance.

    Attributes
    ----------
    robust, restricted : arrays of k
        The two estimates.
    joint : array, 2k x 2k
        Their joint covariance, ``[[Vs, C], [C', Vp]]``.
    loss : array, k x k
        The matrix U for which an estimation error e has the loss ``e'Ue``.
    guard : bool
        Whether the weight is set to zero unless ``Vs - Vp`` is positive semidefinite (Shi,
        equation 4.16).
    """

    robust: Array
    restricted: Array
    joint: Array
    loss: Array
    guard: bool

    @property
    def gap(self) -> Array:
        return self.restricted - self.robust

    @property
    def estimate(self) -> Array:
        """The average, ``robust + w d``, for the weight w."""
        return self.robust + self.weight(self.gap) * self.gap

    def raw_weight(self, d: Array) -> Array:
        """``tr[U (Vs - C)] / (tr[U Vd] + d'Ud)``, the estimated best weight (Shi, equation 3.8).

        The last axis of ``d`` holds one gap, and there is a weight for each. The weight is
        zero if the two estimates are the same apart from rounding.
        """
        gap_losses = ((d @ self.loss) * d).sum(axis=-1)
        denominator = np.trace(self.loss @ self._gap_covariance) + gap_losses
        robust_risk = np.trace(self.loss @ self._covariance_of(robust=1, restricted=0))
        negligible = denominator <= _NEGLIGIBLE_RISK * robust_risk
        return np.where(negligible, 0.0, self._gain / np.where(negligible, 1.0, denominator))

    def weight(self, d: Array) -> Array:
        """The weight on the restricted fit: the raw weight, clipped to [0, 1] and then guarded."""
        clipped = np.clip(self.raw_weight(d), 0, 1)
        return 0.0 * clipped if self.guarded else clipped

    @property
    def guarded(self) -> bool:
        """Whether the guard is on and the restricted fit is less precise in some direction."""
        if not self.guard:
            return False
        of_robust = self._covariance_of(robust=1, restricted=0)
        of_restricted = self._covariance_of(robust=0, restricted=1)
        std_errors = np.sqrt(of_robust.diagonal())
        difference = (of_robust - of_restricted) / np.outer(std_errors, std_errors)
        return np.linalg.eigvalsh(difference)[0] < _CLEARLY_NEGATIVE

    def dominance(self) -> float:
        """The trace of ``U (Vs - C)`` over its largest eigenvalue, with C made symmetric.

        At 4 or more, the average has a lower large-sample risk than the robust fit, however wrong
        the restriction is (Shi, Theorem 1). It is NaN if no eigenvalue is positive.
        """
        k = len(self.robust)
        difference = self.joint[:k, :k] - (self.joint[:k, k:] + self.joint[k:, :k]) / 2
        largest = np.linalg.eigvals(self.loss @ difference).real.max()
        return float(self._gain / largest) if largest > 0 else np.nan

    def naive_errors(self) -> Array:
        """The average's standard errors as if its weight were fixed in advance."""
        weight = float(self.weight(self.gap))
        return np.sqrt(self._covariance_of(robust=1 - weight, restricted=weight).diagonal())

    def two_step(self, alpha: float, seed: Any) -> tuple[Array, Array]:
        """The lower and upper limits of Shi's two-step intervals, as two arrays of k.

        The distribution of the average depends on the unknown bias of the restricted fit. The first
        step spends half of alpha on a confidence ellipsoid for that bias. The second simulates the
        average's error at many biases in the ellipsoid, with the weight estimated anew in each
        draw. The other half of alpha goes to the tails of that error, at the worst of the biases.
        """
        rng = np.random.default_rng(seed_as_integer(seed))
        k = len(self.robust)
        axes = _principal_axes(self.joint, np.sqrt(self.joint.diagonal()))
        noise = rng.standard_normal((_N_SIMULATIONS, axes.shape[1])) @ axes.T
        robust_noise = noise[:, :k]
        gap_noise = noise[:, k:] - robust_noise
        biases = self._plausible_biases(alpha / 2, rng)
        # These arrays have the shape (biases, simulations, k).
        d = gap_noise + biases[:, None, :]
        errors = robust_noise + self.weight(d)[..., None] * d
        low, high = np.quantile(errors, [alpha / 4, 1 - alpha / 4], axis=1)
        return self.estimate - high.max(axis=0), self.estimate - low.min(axis=0)

    def _plausible_biases(self, alpha: float, rng: np.random.Generator) -> Array:
        """As rows, biases b for which ``(d - b)' Vd^+ (d - b)`` passes a chi-squared test at alpha.

        They are that ellipsoid's centre, the ends of its axes, and random points on and in it.
        """
        robust_errors = np.sqrt(self.joint.diagonal()[: len(self.robust)])
        axes = _principal_axes(self._gap_covariance, robust_errors)
        rank = axes.shape[1]
        points = rng.standard_normal((_N_ON_BOUNDARY + _N_INSIDE, rank))
        points /= np.linalg.norm(points, axis=1, keepdims=True) + _TINY
        points[_N_ON_BOUNDARY:] *= rng.random((_N_INSIDE, 1)) ** (1 / max(rank, 1))
        in_unit_ball = np.vstack([np.zeros(rank), np.eye(rank), -np.eye(rank), points])
        radius = np.sqrt(critical_chi2(alpha, max(rank, 1)))
        return self.gap + radius * in_unit_ball @ axes.T

    def _covariance_of(self, *, robust: float, restricted: float) -> Array:
        """The (k, k) covariance of the sum of these multiples of the two estimates."""
        combination = np.kron([robust, restricted], np.eye(len(self.robust)))
        return combination @ self.joint @ combination.T

    @property
    def _gap_covariance(self) -> Array:
        return self._covariance_of(robust=-1, restricted=1)

    @property
    def _gain(self) -> float:
        """``tr[U (Vs - C)]``, which is half the rate at which the risk falls as w leaves zero."""
        k = len(self.robust)
        return np.trace(self.loss @ (self.joint[:k, :k] - self.joint[:k, k:]))


def _principal_axes(covariance: Array, scales: Array) -> Array:
    """A matrix A with ``AA' = covariance``, and as many columns as the covariance has rank.

    The rank is judged after dividing each variable by its entry in ``scales``.
    """
    scales = np.where(scales > 0, scales, 1.0)
    values, vectors = np.linalg.eigh(covariance / np.outer(scales, scales))
    keep = values > _CLEARLY_POSITIVE
    return scales[:, None] * vectors[:, keep] * np.sqrt(values[keep])
