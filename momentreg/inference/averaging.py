"""Shi's average of a robust and a restricted estimate, on arrays."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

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
from momentreg.numerics.arrays import Array, scaled
from momentreg.numerics.distributions import critical_chi2
from momentreg.numerics.linalg import independent_columns
from momentreg.numerics.projection import Projector
from momentreg.numerics.runtime.replicates import entropy, replicate

_SIMULATIONS, _BOUNDARY, _INSIDE = 2000, 160, 40


def require_comparable(first: Fit, second: Fit) -> None:
    for fit in (first, second):
        fit.require_in_memory("Averaging")
    tables = first.built.sample.table, second.built.sample.table
    if not tables[0].same_data(tables[1]):
        raise DataError(
            f"The two fits must use the same rows of the same data, in the same order; they use "
            f"{first.n:,} and {second.n:,} rows. Drop the rows that either lacks, then fit both."
        )
    if first.n != second.n:
        raise NotApplicableError("A dynamic panel can be averaged only with another one.")
    for fit in (first, second):
        require_reweighting(fit.estimator, "Averaging")
        fit.built.require(Feature.ROWS)
        if fit.built.source.inflation > 1:
            raise NotApplicableError(
                "The joint noise of two simulations is unknown. Average other fits."
            )
        fit.require_influence("The average")
        if fit.problem.dependence.has_own_law:
            raise NotApplicableError(
                "The average treats its covariance as known. Use cov_type='HAC'."
            )
    probe = np.cos(np.arange(first.n) ** 1.5)
    a, b = first.problem.dependence, second.problem.dependence
    if bool(a.clusters) != bool(b.clusters) or not np.allclose(a.apply(probe), b.apply(probe)):
        raise DataError(
            "The two fits must allow the same dependence. Give both the same cluster=, or the "
            "same HAC kernel and maxlags."
        )


def prediction_loss(fits: tuple[Fit, Fit], names: list[str]) -> Array:
    """The mean square of a change in the robust fit's predictions, as a matrix in ``names``.

    It is ``X'MX / n``. X holds the averaged regressors, and M partials out the rest of the robust
    fit, which adjusts to the change: its other regressors, absorbed effects and smooth terms.

    M also removes the constant if either fit has a parameter that is not averaged. The intercept
    then depends on the origin of a regressor outside X, and must not decide the weight.
    """
    robust = fits[0]
    view, *others = robust.built.views("regressors").values()
    if others or not isinstance(view, LinearView):
        raise NotApplicableError(
            "loss='prediction' needs one linear equation. Give the loss as a matrix."
        )
    if len(names) == 1:
        return np.eye(1)  # Every loss gives one parameter the same weight.
    weight = robust.built.sample.weights_or_ones()
    regressors = np.array(view.regressors(view.table), order="F")
    if view.partialling is not None:
        Projector(view.partialling.span, weight).remove(regressors)
    elif view.constant and any(len(fit.names) > len(names) for fit in fits):
        # Subtracting a row first makes a constant column exactly zero, whatever the weights.
        regressors -= regressors[0].copy()
        regressors -= np.average(regressors, axis=0, weights=weight)
    regressors = scaled(regressors, np.sqrt(weight))
    averaged = regressors[:, [view.parameters.index(name) for name in names]]
    rest = [j for j, name in enumerate(view.parameters) if name not in names]
    if rest:
        span = independent_columns(regressors[:, rest])[1]
        averaged = averaged - span @ (span.T @ averaged)
    return averaged.T @ averaged / robust.n


def allows_false_moments(fit: Fit) -> bool:
    """Whether the fit has influence rows that stay valid when its moments do not hold."""
    estimator = fit.estimator
    if estimator.zeroes_moments and fit.problem.solved_exactly(fit.estimate.theta):
        return True
    if estimator.weights_moments and not fit.built.allows(Feature.MISSPECIFIED_WEIGHTS):
        return False
    return estimator.has_robust and fit.built.allows(Feature.MISSPECIFIED)


def joint_from_influence(fits: tuple[Fit, Fit], positions: tuple[list[int], list[int]]) -> Array:
    """The covariance of the robust estimate stacked on the restricted one.

    It must be consistent whether or not the restriction holds (Shi, after equation 3.12). So the
    restricted fit gives its misspecification-robust rows, if it has them. The moments of the
    robust fit hold either way, so it gives the rows behind its own standard errors.
    """
    robust, restricted = fits
    misspecified = allows_false_moments(restricted)
    if np.array_equal(robust.params, restricted.params):
        # Nothing is restricted, and two kinds of rows would show a difference where there is none.
        misspecified = misspecified and robust.options.misspecified
    robust_rows = robust.rows()
    restricted_rows = restricted.rows(misspecified)
    rows = np.hstack([robust_rows[:, positions[0]], restricted_rows[:, positions[1]]])
    return robust.problem.dependence.outer(rows - rows.mean(axis=0), robust.problem.mass)


@dataclass(frozen=True)
class _JointDraw:
    members: tuple[tuple[Estimator, Problem, Estimate, Array], ...]
    resampler: resamplers.MassResampler

    def __call__(self, rng: np.random.Generator) -> Array | None:
        mass, out = self.resampler.on_rows(self.resampler.unit_mass(rng)), []
        for estimator, problem, warm, rows in self.members:
            try:
                with np.errstate(all="ignore"):
                    estimate = refit(estimator, problem.reweighted(mass), warm)
            except (IdentificationError, ConvergenceError):
                return None
            if estimate.failure is not None:
                return None
            out.append(rows @ (estimate.theta - warm.theta))
        return np.concatenate(out)


def joint_from_bootstrap(
    fits: tuple[Fit, Fit],
    positions: tuple[list[int], list[int]],
    reps: int,
    seed: Any,
    n_jobs: int,
    truncate: bool,
) -> Array:
    """Both fits on the same resamples; ``truncate`` clips the deviations as Shao does."""
    if fits[0].problem.dependence.serial:
        resampler: resamplers.MassResampler = blocks_or_entities(fits[0], None)[0]
    else:
        # The coarser units keep the absorbed levels of both fits whole.
        units = min(map(independent_units, fits), key=lambda found: found.size)
        resampler = resamplers.Counts(units.size, units.codes)
    members = tuple(
        (f.estimator, f.problem, f.estimate, f.basis[own]) for f, own in zip(fits, positions)
    )
    found = [
        d
        for d in replicate(_JointDraw(members, resampler), reps, seed, n_jobs, "bootstrap")
        if d is not None
    ]
    report_failures(
        len(found),
        reps,
        "A draw fails if it loses a rare dummy or does not converge; cov='influence' needs none.",
    )
    deviations = np.array(found)
    if truncate:
        limit = np.maximum(
            np.abs(np.concatenate([f.params[own] for f, own in zip(fits, positions)])), 0.05
        )
        deviations = np.clip(deviations, -limit, limit)
    return np.cov(deviations.T, bias=True)


@dataclass(frozen=True)
class Mixture:
    """Two estimates, the covariance of both stacked, and the loss matrix."""

    robust: Array
    restricted: Array
    joint: Array
    loss: Array
    guard: bool

    def _form(self, first: float, second: float) -> Array:
        """The covariance of ``first * robust + second * restricted``."""
        combination = np.kron([first, second], np.eye(len(self.robust)))
        return combination @ self.joint @ combination.T

    @property
    def gain(self) -> Array:
        """The loss matrix times the robust variance less the covariance."""
        k = len(self.robust)
        return self.loss @ (self.joint[:k, :k] - self.joint[:k, k:])

    @property
    def guarded(self) -> bool:
        """Whether the guard is on and the restricted fit is not more precise in every direction."""
        robust = self._form(1, 0)
        size = np.sqrt(robust.diagonal())
        return (
            self.guard
            and np.linalg.eigvalsh((robust - self._form(0, 1)) / np.outer(size, size))[0] < -1e-10
        )

    def raw_weight(self, gaps: Array) -> Array:
        """The estimated optimal weight, for each row of differences between the estimates."""
        risk = np.trace(self.loss @ self._form(-1, 1)) + ((gaps @ self.loss) * gaps).sum(axis=-1)
        negligible = risk <= 1e-14 * np.trace(self.loss @ self._form(1, 0))
        return np.where(negligible, 0.0, np.trace(self.gain) / np.where(negligible, 1.0, risk))

    def weight(self, gaps: Array) -> Array:
        return np.clip(self.raw_weight(gaps), 0, 1) * (not self.guarded)

    @property
    def gap(self) -> Array:
        return self.restricted - self.robust

    @property
    def estimate(self) -> Array:
        return self.robust + self.weight(self.gap) * self.gap

    def dominance(self) -> float:
        """Trace over largest eigenvalue of the gain; at 4 or more, averaging dominates."""
        k = len(self.robust)
        difference = self.joint[:k, :k] - (self.joint[:k, k:] + self.joint[k:, :k]) / 2
        largest = np.linalg.eigvals(self.loss @ difference).real.max()
        return float(np.trace(self.gain) / largest) if largest > 0 else np.nan

    def naive_errors(self) -> Array:
        weight = float(self.weight(self.gap))
        return np.sqrt(self._form(1 - weight, weight).diagonal())

    def two_step(self, alpha: float, seed: Any) -> tuple[Array, Array]:
        """Half of alpha bounds the bias of the restricted fit; half covers the worst case in it."""
        rng, k = np.random.default_rng(entropy(seed)), len(self.robust)
        root = _root(self.joint, np.sqrt(self.joint.diagonal()))
        noise = rng.standard_normal((_SIMULATIONS, root.shape[1])) @ root.T
        own, difference = noise[:, :k], noise[:, k:] - noise[:, :k]
        axes = _root(self._form(-1, 1), np.sqrt(self.joint.diagonal()[:k]))
        rank = axes.shape[1]
        directions = rng.standard_normal((_BOUNDARY + _INSIDE, rank))
        directions /= np.linalg.norm(directions, axis=1, keepdims=True) + 1e-300
        directions[_BOUNDARY:] *= rng.random((_INSIDE, 1)) ** (1 / max(rank, 1))
        ball = np.vstack([np.zeros(rank), np.eye(rank), -np.eye(rank), directions])
        biases = self.gap + np.sqrt(critical_chi2(alpha / 2, max(rank, 1))) * ball @ axes.T
        gaps = difference + biases[:, None, :]
        errors = own + self.weight(gaps)[..., None] * gaps
        low, high = np.quantile(errors, [alpha / 4, 1 - alpha / 4], axis=1)
        return self.estimate - high.max(axis=0), self.estimate - low.min(axis=0)


def _root(covariance: Array, size: Array) -> Array:
    """A root with as many columns as the covariance has rank, relative to ``size``."""
    size = np.where(size > 0, size, 1.0)
    values, vectors = np.linalg.eigh(covariance / np.outer(size, size))
    keep = values > 1e-12
    return size[:, None] * vectors[:, keep] * np.sqrt(values[keep])
