"""Continuously updated GMM (CUE), whose weight matrix moves with the parameters.

It minimises ``g(theta)'S(theta)^-1 g(theta)``, where g is the total of the moment rows g_i, and S
is its covariance under the fit's covariance type. With independent observations this gives the
estimate of the Euclidean likelihood, so CUE extends that method to any dependence between rows.

The class builds on two-step GMM, which gives its starting point, its conventional standard errors
and its J test. ``estimate.state`` is two-step GMM's, with ``root`` a root of ``S^-1`` at the CUE
estimate. ``efficient`` is inherited too, and says whether the criterion is chi-squared.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from momentreg.estimators.base import Estimator
from momentreg.estimators.bias import BiasTerms
from momentreg.estimators.efficient import EFFICIENT_GMM, EfficientGmm, updated_score
from momentreg.estimators.estimate import Estimate, FittedProblem, Null, Profile, Score
from momentreg.estimators.gmm.twostep import TwoStep, distance_from_gmm
from momentreg.estimators.influence import Influence, by_blocks
from momentreg.estimators.likelihood.family import Likelihood
from momentreg.estimators.problem import Observations, Pooling, Problem
from momentreg.estimators.quadratic import minimise_updated, updated_system
from momentreg.estimators.under_null import updated_under_null
from momentreg.numerics.arrays import Array, times
from momentreg.numerics.linalg import inverse
from momentreg.numerics.newton import SearchResult


class ContinuouslyUpdated(TwoStep):
    """The continuously updated GMM estimator.

    Parameters
    ----------
    weight_matrix : optional
        The one-step weight matrix of the two-step GMM fit from which the search starts.
    center : bool
        Whether S is the covariance of the centred moments.
    """

    label = "Continuously updated GMM"

    def __init__(self, weight_matrix: Any = None, center: bool = False) -> None:
        # This signature is the list of the method's options, so it leaves out ``windmeijer``.
        super().__init__(weight_matrix, center)

    def fit(self, problem: Problem, warm: Estimate | None = None) -> Estimate:
        """Search from two-step GMM, or from ``warm`` if the model is overidentified.

        If that start has itself failed, or makes the moments zero, it is returned as it is. A
        search that fails is tried once more from the model's start, but only if there is no
        ``warm``, and that start is more than a linear model's default of zero.
        """
        start = warm if warm is not None and problem.overidentified else super().fit(problem, warm)
        if start.failure is not None or problem.solved_exactly(start.theta):
            return start
        covariance = self.covariance(problem)
        best, other_optima = minimise_updated(problem, covariance, [start.theta, *problem.starts])
        if best.failure is not None and warm is None and problem.has_own_start:
            retry, retry_optima = minimise_updated(problem, covariance, [problem.source.start])
            if not retry.failure:
                best, other_optima = retry, retry_optima
        state = start.state
        if not np.isinf(best.value):  # Otherwise S may be singular there.
            state = replace(state, root=covariance.root(best.x))
        # The search minimises half the criterion.
        optima = tuple((theta, 2 * value) for theta, value in other_optima)
        return Estimate(best.x, state, best.failure, criterion=2 * best.value, optima=optima)

    def effect_of_partialling(self, problem: Problem, estimate: Estimate) -> None:
        """Return None, so that a first step's effect on ``robust`` is found by differences.

        The closed form that two-step GMM has for it does not hold here.
        """
        return None

    def robust(self, problem: Problem, estimate: Estimate) -> Influence:
        """Return the derivative of the estimate in each row's mass m_i.

        It is minus the inverse Hessian of half the criterion, times the derivative of the gradient
        in m_i. Let G be the Jacobian of g, ``p = S^-1 g``, and ``N = G - d(S p)/dtheta`` at a fixed
        p. With the inverse Hessian B (``on_slope``) and ``A = S^-1 N B`` (``on_g``),

            dtheta/dm_i = -A'g_i - B G_i'p + d/dm_i [A'S p + B d(p'S p / 2)/dtheta].

        The last term is the row's effect through S.
        """
        theta = estimate.theta
        root = estimate.state.root
        covariance = self.covariance(problem)
        total, jacobian = problem.sums(theta)
        p, _, hessian, net_jacobian = updated_system(
            problem, covariance, theta, root, total, jacobian
        )
        on_slope = inverse(hessian)
        on_g = root.T @ (root @ net_jacobian) @ on_slope
        through_covariance = covariance.rows(theta, p, on_g, on_slope)

        def rows(observations: Observations) -> Array:
            def block_rows(block: slice) -> Array:
                local = observations.rows.at(theta, block)
                return (
                    through_covariance(observations.rows, block)
                    - local.dot(on_g)
                    - times(local.pull(p), on_slope)
                )

            # Centring or dependence links the rows, and then needs the whole sample at once.
            return by_blocks(observations.rows, block_rows, whole=covariance.rows_at_once)

        return rows

    def efficient_gmm(self, solved: FittedProblem) -> EfficientGmm:
        """Return the GMM fit, weighted at this estimate, that stands in for CUE in some tests.

        Two-step GMM is its own stand-in. CUE cannot be, as its estimate does not minimise the
        criterion with its weight matrix held fixed.
        """
        return Estimator.efficient_gmm(self, solved)

    def borrows_from(self, solved: FittedProblem, test: str) -> str | None:
        """Name efficient GMM if this test borrows its criterion; None if it uses CUE's own.

        ``test`` is "ratio", "score" or "subset". CUE's score test is that of the Euclidean
        likelihood, which reweights independent rows or clusters. So GMM's stands in under any
        other dependence. It also stands in for the separable moments of minimum distance.
        """
        problem = solved.problem
        if not self.efficient(problem) or test == "subset":
            return EFFICIENT_GMM
        if test == "ratio":
            return None
        is_likelihood = (
            problem.dependence.has_independent_groups and problem.source.separable is None
        )
        return None if is_likelihood else EFFICIENT_GMM

    def ratio(self, solved: FittedProblem) -> Profile:
        """Return the rise in the criterion, as a function of the parameter values under test."""
        problem, estimate = solved.problem, solved.estimate
        if not self.efficient(problem):
            return super().ratio(solved)
        minimum = 0.0 if problem.solved_exactly(estimate.theta) else estimate.criterion

        def evaluate(fixed: Null) -> SearchResult:
            restricted = updated_under_null(solved, fixed, self.center).search
            return replace(restricted, value=2 * restricted.value - minimum)

        return Profile("CUE criterion difference test", evaluate)

    def score(self, solved: FittedProblem, fixed: Null, shifts: Array, matched: bool) -> Score:
        """Return the criterion's gradient under a null, and a root of that gradient's variance.

        They are the Euclidean likelihood's, or under homoskedasticity Kleibergen's, as for LIML.

        Parameters
        ----------
        fixed : Null
            The values that the null gives to some parameters.
        shifts : Array
            Has q rows, and a column for each direction in which the moments may be slightly off.
            The gradient covers those directions too.
        matched : bool
            Whether the likelihood's variance reweights the rows as its gradient does.
        """
        problem = solved.problem
        if self.borrows_from(solved, "score") is not None:
            return super().score(solved, fixed, shifts, matched)
        if problem.homoskedastic:
            return updated_score(solved, fixed, shifts, self.center)
        on_clusters = replace(problem, pooling=Pooling.clusters(problem.dependence))
        euclidean = Likelihood("CUE", tilted=False, gamma=1.0)
        return euclidean.own_score(solved, on_clusters, fixed, shifts, matched)

    def bias_from(self, terms: BiasTerms, estimate: Estimate) -> Array:
        """Return the bias of order 1/n (Newey and Smith 2004): EL's, plus that of estimating S."""
        return terms.shared() + terms.by_covariance()

    def distance_from_start(self, solved: FittedProblem) -> float:
        """Return the furthest that a parameter lies from two-step GMM, in GMM's standard errors.

        This criterion can be lowest at absurd values, so the summary notes a long distance.
        """
        return distance_from_gmm(solved.problem, solved.estimate.theta)
