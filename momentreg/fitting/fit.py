"""A fitted model as arrays: what every test, confidence set and bootstrap starts from.

A ``Fit`` gathers the model, the estimator, the estimate and its covariance. It adds what inference
needs to know of them: the degrees of freedom, the small-sample corrections, and the refusals of
features that this fit cannot support. Its base class, ``BaseFit``, turns the covariance of theta
into standard errors for the user's parameters.

Below, n counts observations. The *inflation* is the multiplier by which simulated moments raise
every variance; it is one for any other model.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from momentreg.errors import (
    IdentificationError,
    NeedsAllRowsError,
    NotApplicableError,
    OptionError,
    quietly,
)
from momentreg.estimators.base import Estimator
from momentreg.estimators.estimate import Estimate, Null
from momentreg.estimators.failures import PERFECT_FIT
from momentreg.estimators.problem import Problem
from momentreg.fitting.base_fit import BaseFit
from momentreg.fitting.covariance.options import CovarianceOptions
from momentreg.fitting.covariance.sandwich import Sandwich, influence_rows
from momentreg.fitting.review.missing_errors import (
    FitPieces,
    missing_errors_warning,
    why_no_variance,
)
from momentreg.models.built import Built
from momentreg.models.features import Feature
from momentreg.moments.coordinates import Chart
from momentreg.moments.variance.records import Units
from momentreg.numerics.arrays import Array, times
from momentreg.numerics.distributions import Law
from momentreg.numerics.linalg import cholesky, solve


@dataclass(frozen=True)
class Fit(BaseFit):
    """One estimate of one model, with its covariance.

    Attributes
    ----------
    built : Built
        The model on its sample, with all names.
    method : str
        The estimator's name, as ``Model.fit`` takes it.
    estimator : Estimator
        That method with its options.
    problem : Problem
        The moments and the dependence that the estimator was given.
    estimate : Estimate
        What it returned, in theta.
    options : CovarianceOptions
        The checked ``cov_type``, clusters, ``small=`` and ``misspecified=``.
    sandwich : Sandwich
        The covariance of theta, before any small-sample correction.
    companion : callable
        ``companion(fit, built, method)`` fits another model on the same rows, with the same type
        of covariance. It is a field because the module that runs fits imports this one.
    """

    built: Built
    method: str
    estimator: Estimator
    problem: Problem
    estimate: Estimate
    options: CovarianceOptions
    sandwich: Sandwich
    companion: Callable[[Fit, Built, str], Fit]

    # The estimate and its covariance.

    @property
    def names(self) -> list[str]:
        """The names of the user's parameters."""
        return self.built.param_names

    @property
    def basis(self) -> Array:
        """The derivative of ``params`` in theta, with a row for each of the user's parameters."""
        return self.built.source.coordinates.basis

    @cached_property
    def params(self) -> Array:
        """The estimates of the user's parameters."""
        return self.built.source.coordinates.to_user(self.estimate.theta)

    @property
    def params_by_name(self) -> dict[str, float]:
        """The estimates, by the names of their parameters."""
        return dict(zip(self.names, self.params.tolist()))

    def fixed(self, gradients: Array) -> Array:
        """A mask of the functions that constraints fix, given the gradient of one in each row."""
        return self.built.source.coordinates.fixed_by_constraints(gradients)

    @cached_property
    def theta_covariance(self) -> Array:
        """The covariance of theta, with any small-sample correction and the inflation."""
        if self.options.adjusted:
            # HC2, HC3, CR2, CR3 and Bekker's covariance take no further correction.
            return self.sandwich.matrix * self.built.source.inflation
        return self.sandwich.matrix * self.small_sample_correction(self.n_equation_params)

    def influence(self, misspecified: bool | None = None) -> Array:
        """The change in each of ``params`` per unit of each row's mass, with n rows.

        These influence rows are scaled by the root of the inflation. ``misspecified`` asks for the
        form that does not assume that the moments hold; by default it is as in the fit.
        """
        if misspecified is None:
            misspecified = self.options.misspecified
        self.built.require(Feature.ROWS)
        in_theta = influence_rows(self.estimator, self.problem, self.estimate, misspecified)
        return times(in_theta, self.basis.T * self.built.source.inflation**0.5)

    def step_length(self, j: int) -> float:
        """A positive step length for a search along parameter j: its standard error, if it has one.

        Otherwise it is what the standard error would be if nothing cancelled, or else one.
        """
        error = self.errors[j]
        if error > 0:
            return error
        # The gross variances are what those of theta would be if nothing cancelled.
        gross_error = float(np.sqrt(self.basis[j] ** 2 @ self.sandwich.gross_variances))
        return gross_error if gross_error else 1

    # Related problems and fits.

    def restricted(self, fixed: Null, problem: Problem | None = None) -> tuple[Problem, Chart]:
        """A problem with some parameters fixed, and the chart that maps the rest back to theta.

        ``fixed`` maps positions to values. ``problem`` is the fit's own by default.
        """
        coordinates = self.built.source.coordinates
        for j, value in fixed.items():
            if not coordinates.lower[j] <= value <= coordinates.upper[j]:
                raise OptionError(
                    f"{self.names[j]} = {value:g} is outside its bounds, which are "
                    f"{coordinates.lower[j]:g} and {coordinates.upper[j]:g}."
                )
        if problem is None:
            problem = self.problem
        return problem.restricted(fixed, self._start_under_null(fixed))

    def _start_under_null(self, fixed: Null) -> Array:
        """The theta that meets a null and is nearest to the estimate in the Wald metric.

        That is ``theta + VR'(RVR')^-1 d``, for theta's covariance V, the tested rows R of
        ``basis``, and the null values less their estimates, d. If ``RVR'`` is singular, it is the
        estimate itself.
        """
        tested = list(fixed)
        covariance_with_tested = self.theta_covariance @ self.basis[tested].T
        if not np.isfinite(self.errors[tested]).all():
            return self.estimate.theta
        covariance_of_tested = self.basis[tested] @ covariance_with_tested
        if cholesky(covariance_of_tested) is None:  # It is not positive definite.
            return self.estimate.theta
        distances = np.array(list(fixed.values())) - self.params[tested]
        return self.estimate.theta + covariance_with_tested @ solve(covariance_of_tested, distances)

    @cached_property
    def with_dummies(self) -> Fit:
        """A fit that has the instruments as columns.

        That is this one, unless it keeps them as integer codes, as UJIVE does. Then it is 2SLS on
        the same rows.
        """
        if self.built.with_dummies is None:  # Otherwise it is a function that builds the columns.
            return self
        with quietly():
            return self.companion(self, self.built.with_dummies(), "2sls")

    @cached_property
    def first_stage_source(self) -> Fit:
        """The fit from which to compute this one's first stage.

        A nonlinear kind of model, such as IV quantile regression, uses 2SLS of the same equation.
        """
        if self.built.first_stage_model is None:
            return self.with_dummies
        with quietly():
            return self.companion(self, self.built.first_stage_model, "2sls")

    # Counts, degrees of freedom and small-sample corrections.

    @property
    def n(self) -> int:
        """The number of moment rows."""
        return self.problem.moments.n

    @property
    def units(self) -> Units:
        """What the covariance takes as independent: their name, number and codes."""
        return self.problem.dependence.units(self.n)

    @property
    def cluster_counts(self) -> list[int]:
        """The number of clusters in each dimension of clustering."""
        return self.problem.dependence.cluster_counts

    @property
    def n_equation_params(self) -> int:
        """The number of parameters in the largest equation, but at most the number of free ones."""
        n_free = self.basis.shape[1]
        largest = max((view.n_params for view in self.built.equations.values()), default=n_free)
        return min(largest, n_free)

    def residual_df(self, columns: int, nested: bool = False) -> int:
        """The residual degrees of freedom of a regression on ``columns`` columns.

        Absorbed effects and smooth terms are subtracted too. With ``nested``, effects that lie
        within clusters are not.
        """
        # ``nests`` has the groupings within which the covariance allows any correlation.
        clusters = self.problem.dependence.nests if nested else ()
        return self.built.nobs - columns - self.built.source.partialled_columns(clusters)

    def small_sample_correction(self, columns: int) -> float:
        """What multiplies the covariance of a regression on ``columns`` columns.

        It is the inflation, times Stata's small-sample correction if the user asked for that. For
        independent rows and k columns in all, the correction is ``n / (n - k)``.
        """
        inflation = self.built.source.inflation
        if not self.options.corrected:
            return inflation
        degrees = self.residual_df(columns, nested=True)
        if degrees < 1:
            raise IdentificationError(
                "No degrees of freedom are left for the small-sample correction, because the model "
                "has as many coefficients and fixed effects as observations. Use fewer terms."
            )
        return inflation * self.problem.dependence.small_sample_correction(self.built.nobs, degrees)

    def score_correction(self, controls: int = 0) -> float:
        """What divides a statistic that imposes its null, or is a criterion such as J.

        It is the inflation, times ``(n - 1) / (n - a)`` if the user asked for small-sample
        corrections. Only what is partialled out shrinks such a statistic's variance, so a counts
        absorbed effects, smooth terms and ``controls`` more columns. The ratio is at least one.
        """
        inflation = self.built.source.inflation
        if not self.options.corrected:
            return inflation
        degrees = max(self.residual_df(controls, nested=True), 1)
        return inflation * max((self.built.nobs - 1) / degrees, 1.0)

    def denominator(self, columns: int | None = None) -> int | None:
        """The denominator degrees of freedom of t and F with ``small=True``; otherwise None.

        They are for the fit's own equation, or for another regression on ``columns`` columns.
        """
        if not self.options.small:
            return None
        return self.problem.dependence.degrees_of_freedom(
            self.n, self.residual_df(columns or self.n_equation_params)
        )

    def law(
        self, restrictions: int, columns: int | None = None, spent: int = 0, j: float = 0.0
    ) -> Law:
        """The null distribution of a statistic that is made from the moments' covariance.

        It is usually chi-squared. With ``small=True`` it is F, if the statistic comes from a
        regression on ``columns`` columns. Under ``cov_type="EWC"`` it is always F, and allows for
        ``spent`` other moments that the statistic weights efficiently, whose J statistic is ``j``.
        """
        df_denom = None if columns is None else self.denominator(columns)
        return self.problem.dependence.law(restrictions, df_denom, spent, j)

    # Warnings, and the reasons for what is unavailable.

    @property
    def warnings(self) -> list[str]:
        """What the fit warns of, and its summary repeats."""
        messages = [
            *self.built.warnings,
            *self.estimate.warnings,
            missing_errors_warning(self._pieces()),
        ]
        return [message for message in messages if message]

    def why_untestable(self, restrictions: int) -> str:
        """Why the covariance of so many restrictions must be singular; empty if it need not be."""
        if self.sandwich.perfect:  # Some equation holds exactly in every row.
            return PERFECT_FIT
        if self.problem.dependence.rank(self.n) >= restrictions:
            return ""
        return self.problem.dependence.why_singular(self.n, restrictions)

    @property
    def why_degenerate(self) -> str:
        """Sentences on the cause, for use once a variance has proved to be only rounding noise."""
        return why_no_variance(self._pieces())

    def _pieces(self) -> FitPieces:
        return FitPieces(
            self.built, self.estimator, self.problem, self.estimate, self.options, self.sandwich
        )

    # Refusals. ``what`` names the refused feature, and ``instead`` is a sentence of advice.

    @property
    def conditional(self) -> bool:
        """Whether the method uses ``E[residual | Z] = 0``, and not a fixed set of moments."""
        return self.estimator.conditional

    def require_unconditional(self, what: str, instead: str) -> None:
        """Refuse a feature that needs a fixed set of moments, if the method is conditional."""
        if self.conditional:
            raise NotApplicableError(
                f"{what} does not apply to the conditional method {self.method!r}. {instead}"
            )

    def require_usual_law(self, what: str, instead: str) -> None:
        """Refuse a test if the covariance's statistics are not chi-squared, as under EWC."""
        dependence = self.problem.dependence
        if dependence.has_own_law:
            raise NotApplicableError(
                f"{what} has no known distribution under {self.options.label(dependence)}. "
                f"{instead}"
            )

    def require_in_memory(self, what: str, instead: str = "") -> None:
        """Refuse a feature that needs all rows at once, if the data are a Dask frame."""
        if self.built.sample.table.partitioned:
            raise NeedsAllRowsError(what, instead)

    def require_influence(self, what: str) -> None:
        """Refuse a feature that uses influence rows, if the covariance is made another way."""
        if self.options.adjusted:
            raise NotApplicableError(
                f"{what} is computed from each observation's influence on the estimates, which "
                f"cov_type={self.options.cov_type!r} does not use. Refit with cov_type='robust' or "
                "'cluster', and small=True."
            )
