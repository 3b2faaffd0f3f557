"""OLS, 2SLS, 3SLS and SUR, as special cases of GMM.

Their moments are residuals times instruments Z. 2SLS is one-step GMM with the weight matrix
``(Z'Z)^-1``, equation by equation. 3SLS adds a second step that assumes homoskedastic errors. The
estimates and influence rows are inherited, so these classes only fix the options, refuse the
models that they do not fit, and say where they differ from GMM.
"""

from __future__ import annotations

import numpy as np

from momentreg.applicability import never_applies
from momentreg.errors import NotApplicableError
from momentreg.estimators.base import Estimator, efficient_covariance
from momentreg.estimators.estimate import Estimate
from momentreg.estimators.gmm.onestep import OneStep
from momentreg.estimators.gmm.twostep import TwoStep
from momentreg.estimators.problem import Problem
from momentreg.moments.variance.homoskedastic import Homoskedastic
from momentreg.moments.variance.weighting import Covariance
from momentreg.numerics.arrays import Array, column_squares
from momentreg.numerics.linalg import inverse_root

# A regressor is endogenous if the instruments leave more than this share of its sum of squares.
_UNEXPLAINED = 1e-10


class _WithoutOptions(OneStep):
    """GMM on residuals and instruments, with every option at its default."""

    #: The method to advise for a model whose moments are not residuals times instruments.
    general_method = "onestep"

    def __init__(self) -> None:
        # The signature is the list of a method's options, so this one hides those of GMM.
        super().__init__()

    def prepared(self, problem: Problem) -> Estimator:
        """Refuse a model whose moments are not residuals times instruments."""
        problem.require_instruments(self.label, f"Use fit({self.general_method!r}).")
        return self


class TwoStage(_WithoutOptions):
    """Two-stage least squares."""

    label = "2SLS"

    def kappa_from(self, share: Array, spare: Array) -> Array:
        """The kappa of each jackknife sample: always one, which makes the k-class 2SLS.

        The arguments, which LIML needs for its kappa, give only the number of samples here.
        """
        return np.ones(len(share))


class LeastSquares(TwoStage):
    """OLS, which is 2SLS on linear equations whose regressors are all instruments."""

    label = "OLS"

    def prepared(self, problem: Problem) -> Estimator:
        """Refuse a model on which 2SLS would not be OLS."""
        super().prepared(problem)
        product = problem.moments.product_form()
        if product is None or not problem.moments.linear:
            raise NotApplicableError(
                "'ols' is for linear equations, but this model is nonlinear in its parameters. "
                "Use '2sls' or 'gmm'."
            )
        # The derivative of a linear residual is its regressors, in the solvers' coordinates.
        _, slopes = product.residuals.rows_and_slopes(problem.source.start)
        for instruments, slope in zip(product.instruments, slopes):
            if _leave_some_unexplained(instruments, slope):
                raise NotApplicableError(
                    "The model has endogenous regressors, which 'ols' would take as exogenous. Use "
                    "'2sls', or leave the instruments out."
                )
        return self


def _leave_some_unexplained(instruments: Array, columns: Array) -> bool:
    """Whether any of the columns is not a linear combination of the instruments."""
    coordinates = inverse_root(instruments.T @ instruments) @ (instruments.T @ columns)
    explained_squares = (coordinates**2).sum(axis=0)
    return bool((explained_squares < (1 - _UNEXPLAINED) * column_squares(columns)).any())


class ThreeStage(_WithoutOptions, TwoStep):
    """Three-stage least squares: two-step GMM that weights as if the errors were homoskedastic.

    The weight matrix is the inverse of S, whose submatrix for equations a and b is
    ``sigma_ab Z_a'Z_b``. Here sigma is the covariance of the 2SLS residuals. The fit's
    ``cov_type`` changes only the standard errors.
    """

    label = "3SLS"
    general_method = "gmm"
    instruments = "exogenous"
    inverts_moment_covariance = False
    needs_rows = True

    def prepared(self, problem: Problem) -> Estimator:
        """Also refuse unless each equation has one residual on every row."""
        super().prepared(problem)
        problem.require_regular(self.label, "Use '2sls' or 'gmm'.")
        return self

    def covariance(self, problem: Problem) -> Covariance:
        """The homoskedastic S, whatever the fit's ``cov_type``."""
        return Homoskedastic(problem.moments, problem.mass)

    def unadjusted(self, problem: Problem, estimate: Estimate) -> Array:
        """``(G'S^-1 G)^-1``, for the moments' Jacobian G, with S still at the 2SLS estimate."""
        root = self.covariance(problem).root(estimate.state.first_theta)
        return efficient_covariance(problem, estimate.theta, root)

    def efficient(self, problem: Problem) -> bool:
        """Whether the criterion is chi-squared, which here requires homoskedasticity too."""
        return problem.homoskedastic and super().efficient(problem)

    @never_applies
    def bias(self, problem: Problem, estimate: Estimate) -> Array:
        """Refuse, as the formula that two-step GMM uses is for a robust weight matrix."""
        return Estimator.bias(self, problem, estimate)

    def robust_limits(self, problem: Problem) -> list[str]:
        """No notes: two-step GMM's is about a HAC weight matrix, which 3SLS never has."""
        return []


class SeeminglyUnrelated(ThreeStage):
    """Zellner's feasible GLS, which is 3SLS with the regressors of all equations as instruments."""

    label = "SUR"
    instruments = "regressors"
