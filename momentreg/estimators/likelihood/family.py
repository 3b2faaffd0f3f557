"""The estimator behind the likelihood methods, with its influence rows and its tests.

These methods reweight the observations so that the moments g_i have mean zero, and choose the theta
that needs the least reweighting. A Cressie-Read divergence with the parameter gamma measures how
much that is. There are two families:

- The Cressie-Read family chooses the probabilities by the same divergence. Gamma is -1 for
  empirical likelihood (EL), 0 for exponential tilting (ET) and 1 for the Euclidean likelihood.
- Bravo's combined, or *tilted*, family always takes ET's probabilities. ETEL is its gamma = -1.

The estimate is a saddle point in theta and the *dual* variables, which begin with the moments'
Lagrange multipliers lam. ``estimate.state.dual`` holds them, and ``estimate.criterion`` is the
likelihood ratio of the moments. A row's *ratio* r_i is its implied probability over its mass m_i,
up to a constant.

The observations are ``problem.units``: rows, one-way clusters, or windows of periods. Overlapping
windows count each row ``problem.width`` times, so statistics are divided by that. Where the
likelihood ratio is not chi-squared (``efficient`` is False), the tests are efficient GMM's.
"""

from __future__ import annotations

import copy
from dataclasses import replace
from typing import Any

import numpy as np

from momentreg.applicability import applies_if
from momentreg.checks import count, number
from momentreg.estimators.base import Estimator
from momentreg.estimators.bias import BiasTerms, has_bias_terms
from momentreg.estimators.estimate import (
    Estimate,
    FittedProblem,
    Null,
    Profile,
    Score,
    Statistic,
    require_converged,
)
from momentreg.estimators.gmm.twostep import distance_from_gmm
from momentreg.estimators.influence import Influence, by_blocks, moment_covariance
from momentreg.estimators.likelihood.base import OnUnits
from momentreg.estimators.likelihood.conditions import Conditions
from momentreg.estimators.likelihood.cressie_read import CressieRead
from momentreg.estimators.likelihood.mse_gamma import mse_gamma
from momentreg.estimators.likelihood.search import LikelihoodSearch
from momentreg.estimators.likelihood.tilted import Tilted
from momentreg.estimators.problem import Observations, Problem
from momentreg.estimators.under_null import under_null
from momentreg.moments.wrappers import Recombined
from momentreg.numerics.arrays import Array, gram, reciprocal
from momentreg.numerics.linalg import SingularError, inverse_root, solve
from momentreg.numerics.newton import SearchResult

# Below this size of v = lam'g, the quotient (r - 1) / v is replaced by its limit of one.
_NEGLIGIBLE_V = 1e-8


class Likelihood(OnUnits):
    """A member of the Cressie-Read family, or of the combined family.

    Parameters
    ----------
    label : str
        The method's name in summaries and messages.
    tilted : bool
        Whether it is in the combined family.
    gamma : float or "mse"
        The Cressie-Read parameter. With "mse", ``prepared`` chooses it from the data.
    smooth : int, optional
        Replace each period's moments by their mean over this many periods on each side.
    """

    def __init__(self, label: str, tilted: bool, gamma: Any, smooth: int | None = None) -> None:
        self.label = label
        self.tilted = tilted
        self.chooses_gamma = isinstance(gamma, str) and gamma.lower() == "mse" and not tilted
        self.gamma = np.nan if self.chooses_gamma else number(gamma, "gamma")
        self.smoothing_periods = 0 if smooth is None else count(smooth, "smooth", 0)

    @property
    def in_memory_option(self) -> str:
        """The option, if any, that rules out a Dask frame."""
        if self.smoothing_periods:
            return "smooth="
        if self.chooses_gamma:
            return "gamma='mse'"
        return ""

    # The estimate and its influence rows.

    def prepared(self, problem: Problem) -> Estimator:
        """Return the estimator with a number for gamma, if the data are to choose one."""
        if not self.chooses_gamma:
            return self
        with_gamma = copy.copy(self)
        with_gamma.gamma = mse_gamma(problem)
        return with_gamma

    def conditions(self, problem: Problem) -> Conditions:
        """Return the object that evaluates this method's criterion and first-order conditions."""
        family = Tilted if self.tilted else CressieRead
        return family(problem.units, problem.unit_mass, self.gamma)

    def fit(self, problem: Problem, warm: Estimate | None = None) -> Estimate:
        """Search for the saddle point: from ``warm`` if it is given, and else from two-step GMM."""
        return LikelihoodSearch(problem, self.conditions(problem)).run(warm)

    def robust(self, problem: Problem, estimate: Estimate) -> Influence:
        """Return the derivative of the estimate in each row's mass.

        The first-order conditions in theta and the dual are ``sum m_i s_i = 0``, for the scores
        s_i. If H is their derivative, ``dtheta/dm_i`` is the first k entries of ``-H^-1 s_i``.
        """
        conditions = self.conditions(problem)
        theta, dual = estimate.theta, estimate.state.dual
        system = conditions.system(theta, dual)
        if system is None:
            raise SingularError(
                "The likelihood is not finite at this point, so it has no derivatives."
            )
        score_to_theta = -solve(system.hessian, np.eye(len(system.score), len(theta)))

        def rows(observations: Observations) -> Array:
            units = observations.units
            # For a first step's effect, there can be a row for each member of a cluster instead.
            are_fitted_units = units.n == conditions.moments.n

            def block_rows(block: slice) -> Array:
                fitted_block = block if are_fitted_units else None
                local = units.at(theta, block)
                return conditions.score_rows(local, dual, fitted_block, score_to_theta)

            return observations.spread(by_blocks(units, block_rows))

        return rows

    def ratios(self, problem: Problem, estimate: Estimate) -> Array:
        """Return the ratio r_i of each observation."""
        conditions = self.conditions(problem)
        return conditions.ratios(problem.units.at(estimate.theta), estimate.state.dual)

    def multipliers(self, problem: Problem, estimate: Estimate) -> Array:
        """Return the q Lagrange multipliers lam of the moments."""
        return estimate.state.dual[: problem.moments.q]

    @applies_if(lambda _, problem: has_bias_terms(problem))
    def bias(self, problem: Problem, estimate: Estimate) -> Array:
        """Return the bias of order 1/n, from Newey and Smith (2004).

        It is EL's bias, plus ``(1 + gamma) / 2`` times the bias that GMM has from estimating the
        moments' covariance.
        """
        terms = BiasTerms(problem, estimate.theta)
        return terms.shared() + (1 + self.gamma) / 2 * terms.by_covariance()

    # Tests.

    def criterion(self, problem: Problem, estimate: Estimate) -> float:
        """Return the likelihood ratio of the moments."""
        return estimate.criterion / problem.width

    def borrows_from(self, solved: FittedProblem, test: str) -> str | None:
        """Name the method whose criterion this test borrows; None if it uses this method's own."""
        if not self.efficient(solved.problem):
            return super().borrows_from(solved, test)
        return "ET" if self.tilted and test == "score" else None

    def overidentification(self, solved: FittedProblem, kind: str | None) -> Statistic:
        """Test all moments: by the likelihood ratio, by J, or for "lm" by ``sum m (lam'g)^2``."""
        problem, estimate = solved.problem, solved.estimate
        if kind == "j" or not self.efficient(problem):
            return super().overidentification(solved, kind)
        if kind == "lm":
            v = problem.units.at(estimate.theta).dot(self.multipliers(problem, estimate))
            statistic = float(problem.unit_mass @ v**2) / problem.width
            return Statistic("Lagrange multiplier overidentification test", statistic)
        statistic = self.criterion(problem, estimate)
        return Statistic("Likelihood ratio overidentification test", statistic)

    def subset(self, solved: FittedProblem, kept: Array) -> Statistic:
        """Test some moments by how far the likelihood ratio falls in a fit without them.

        Each column of ``kept`` is a combination of the q moments that the smaller fit still uses.
        """
        problem, estimate = solved.problem, solved.estimate
        if not self.efficient(problem):
            return super().subset(solved, kept)
        covariance = moment_covariance(problem, estimate.theta, center=False)
        root = inverse_root(kept.T @ covariance @ kept)
        kept_moments = Recombined(problem.moments, kept)
        smaller_problem = problem.with_moments(
            kept_moments, one_step_root=root, start=estimate.theta
        )
        smaller_estimate = self.fit(smaller_problem)
        require_converged(smaller_estimate, "fit without those instruments")
        difference = estimate.criterion - smaller_estimate.criterion
        return Statistic("Difference-in-LR test", difference / problem.width)

    def ratio(self, solved: FittedProblem) -> Profile:
        """Return the likelihood ratio test, as a function of the parameter values under test."""
        if not self.efficient(solved.problem):
            return super().ratio(solved)

        def evaluate(fixed: Null) -> SearchResult:
            restricted = under_null(solved, fixed, self._fit_restricted).search
            rise = restricted.value - solved.estimate.criterion
            return SearchResult(restricted.x, rise / solved.problem.width, restricted.failure)

        return Profile("Likelihood ratio test", evaluate)

    def _fit_restricted(self, problem: Problem) -> SearchResult:
        """Fit a problem in which a hypothesis has fixed some parameters.

        The search starts from restricted GMM, and in a nonlinear model also from the problem's
        start. The result's value is the likelihood ratio, and its state is the ``Estimate``.
        """
        is_nonlinear = problem.moments.k > 0 and not problem.moments.linear
        starts = [problem.source.start] if is_nonlinear else []
        estimate = self.fit(replace(problem, starts=starts))
        return SearchResult(estimate.theta, estimate.criterion, estimate.failure, state=estimate)

    def score(self, solved: FittedProblem, fixed: Null, shifts: Array, matched: bool) -> Score:
        """Return the gradient under a null, and a root of its variance, as ``own_score`` explains.

        The combined family uses those of ET.
        """
        if not self.efficient(solved.problem):
            return super().score(solved, fixed, shifts, matched)
        member = Likelihood("ET", tilted=False, gamma=0.0) if self.tilted else self
        return member.own_score(solved, solved.problem, fixed, shifts, matched)

    def own_score(
        self, solved: FittedProblem, problem: Problem, fixed: Null, shifts: Array, matched: bool
    ) -> Score:
        """Return the gradient of a Cressie-Read criterion under a null, and a root of its variance.

        This follows Zuo, "Essays on Misspecified Models", chapter 1. Each column of ``shifts`` is
        a direction in which the moments may be slightly off, and counts as a further parameter.
        So a row's Jacobian G_i is extended to ``D_i = (G_i, -shifts)``. At the restricted estimate,
        the gradient is ``lam' sum m_i r_i D_i``, and its variance is ``D'S^-1 D``, where

            plain:        D = sum m_i D_i,        S = sum m_i g_i g_i';
            ``matched``:  D = sum m_i r_i D_i,    S = sum m_i g_i g_i' (r_i - 1) / lam'g_i.

        The matched S makes ``S lam`` exactly minus the moments' total, so that the shifts cancel.
        """
        null_fit = under_null(solved, fixed, self._fit_restricted, problem)
        result = null_fit.search
        if not np.isfinite(result.value):
            return Score(result)
        restricted_estimate = result.state
        local = problem.units.at(null_fit.theta)
        mass = problem.unit_mass
        lam = restricted_estimate.state.dual
        ratios = self.ratios(null_fit.problem, restricted_estimate)

        def extended_jacobian(row_mass: Array) -> Array:
            return np.hstack([local.jacobian(row_mass), -row_mass.sum() * shifts])

        reweighted_jacobian = extended_jacobian(mass * ratios)
        if matched:
            v = local.dot(lam)
            secants = np.where(np.abs(v) > _NEGLIGIBLE_V, (ratios - 1) * reciprocal(v), 1.0)
            variance_root = inverse_root(gram(local.rows(), mass * secants)) @ reweighted_jacobian
        else:
            variance_root = inverse_root(gram(local.rows(), mass)) @ extended_jacobian(mass)
        return Score(result, lam @ reweighted_jacobian, variance_root)

    # What the summary says.

    def constants(self, estimate: Estimate) -> dict[str, float]:
        """Return the value for ``result.gamma``."""
        return {"gamma": self.gamma}

    def details(self, estimate: Estimate) -> list[str]:
        """Return the length of the windows, if there are any, for the summary to print."""
        if not self.smoothing_periods:
            return []
        return [f"smoothed over {2 * self.smoothing_periods + 1} periods"]

    def distance_from_start(self, solved: FittedProblem) -> float:
        """Return the furthest that a parameter lies from two-step GMM, in GMM's standard errors.

        The likelihood ratio can be lowest at absurd values, so the summary notes a long distance.
        """
        return distance_from_gmm(solved.problem.independent(), solved.estimate.theta)

    @property
    def _is_fragile(self) -> bool:
        """Whether the ratios have a pole, as EL's do, so that one row can dominate."""
        return not self.tilted and self.gamma < 0

    def if_rejected(self) -> list[str]:
        """Return the summary's note for a fragile member whose moments are rejected."""
        if not self._is_fragile:
            return []
        return [
            f"{self.label} is fragile when the moments do not hold: a few observations can "
            "dominate the estimate. ETEL (method='etel') is more stable."
        ]

    def robust_limits(self, problem: Problem) -> list[str]:
        """Return the summary's note on a fragile member's misspecification-robust covariance."""
        if not self._is_fragile:
            return []
        return [
            f"If the model is wrong and the moments are unbounded, {self.label} is not root-n "
            "consistent (Schennach 2007), and no standard error is valid. Use method='etel'."
        ]


class GivenGamma(Likelihood):
    """A likelihood method whose gamma the user chose, so that the summary must state it."""

    def details(self, estimate: Estimate) -> list[str]:
        """Return gamma and any windows, for the summary to print after the label."""
        return [f"gamma = {self.gamma:.4g}", *super().details(estimate)]
