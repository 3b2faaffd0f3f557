"""Two- and three-stage least squares, as cases of GMM."""

from __future__ import annotations

import numpy as np

from momentreg.errors import NotApplicableError
from momentreg.estimators.base import Estimator, efficient_covariance
from momentreg.estimators.estimate import Estimate
from momentreg.estimators.gmm.onestep import OneStep
from momentreg.estimators.gmm.twostep import TwoStep
from momentreg.estimators.problem import Problem
from momentreg.moments.variance.homoskedastic import Homoskedastic
from momentreg.moments.variance.weighting import Covariance
from momentreg.numerics.arrays import Array, squares
from momentreg.numerics.linalg import inverse_root


class TwoStage(OneStep):
    """Two-stage least squares."""

    label = "2SLS"

    def __init__(self) -> None:
        super().__init__()

    def prepared(self, problem: Problem) -> Estimator:
        problem.require_instruments(self.label)
        return self

    def kappa_from(self, share: Array, spare: Array) -> Array:
        return np.ones(len(share))


class LeastSquares(TwoStage):
    """2SLS where that is OLS: on linear equations whose regressors are all instruments."""

    label = "OLS"

    def prepared(self, problem: Problem) -> Estimator:
        factors = problem.moments.product_form()
        if factors is None or not problem.moments.linear:
            raise NotApplicableError("'ols' is for linear equations. Use '2sls' or 'gmm'.")
        slopes = factors.residuals.rows_and_slopes(problem.source.start)[1]
        for z, slope in zip(factors.instruments, slopes):
            explained = inverse_root(z.T @ z) @ (z.T @ slope)
            if ((explained**2).sum(axis=0) < (1 - 1e-10) * squares(slope)).any():
                raise NotApplicableError(
                    "The model has endogenous regressors, which 'ols' would take as exogenous. Use "
                    "'2sls', or leave the instruments out."
                )
        return self


class ThreeStage(TwoStep):
    """Two-step GMM weighted by the covariance of the 2SLS residuals."""

    label = "3SLS"
    instruments = "exogenous"
    weights_moments = False
    needs_rows = True

    def __init__(self) -> None:
        super().__init__()

    def prepared(self, problem: Problem) -> Estimator:
        problem.require_instruments(self.label)
        problem.require_regular(self.label)
        return self

    def covariance(self, problem: Problem) -> Covariance:
        return Homoskedastic(problem.moments, problem.mass)

    def unadjusted(self, problem: Problem, estimate: Estimate) -> Array:
        root = self.covariance(problem).root(estimate.state.first)
        return efficient_covariance(problem, estimate.theta, root)

    def efficient(self, problem: Problem) -> bool:
        return problem.homoskedastic and super().efficient(problem)

    def bias(self, problem: Problem, estimate: Estimate) -> Array:
        return Estimator.bias(self, problem, estimate)

    def robust_limits(self, problem: Problem) -> list[str]:
        return []


class SeeminglyUnrelated(ThreeStage):
    """Zellner's feasible GLS, which is 3SLS with all regressors as the instruments."""

    label = "SUR"
    instruments = "regressors"
