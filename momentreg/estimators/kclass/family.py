"""The k-class estimators of one linear equation: a given kappa, LIML, and Fuller's modification.

Let u be the residual and X its derivative in theta, which stands for the regressors. P projects on
the instruments Z, and ``M = I - P``. A k-class estimate solves

    X'(I - kappa M)u = 0.

A kappa of zero gives OLS, and one gives 2SLS. LIML and Fuller choose kappa from the data, which
removes most of the bias that many instruments give 2SLS.

Everything is computed from ``Projections``: the cross-products of the k + 1 columns
``C = (X, u)``, with u evaluated at a point ``centre`` near the estimate. The last row and column of
such a matrix belong to u, and ``[:-1]`` picks X.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from momentreg.applicability import applies_if
from momentreg.checks import number
from momentreg.errors import IdentificationError, NotApplicableError
from momentreg.estimators.base import Estimator
from momentreg.estimators.efficient import updated_score
from momentreg.estimators.estimate import Estimate, FittedProblem, Null, Score, Statistic
from momentreg.estimators.influence import Influence
from momentreg.estimators.kclass.projections import Projections
from momentreg.estimators.problem import Observations, Problem
from momentreg.moments.projected import equation_arrays
from momentreg.moments.wrappers import Recombined
from momentreg.numerics.arrays import Array, beside, scale_rows, times
from momentreg.numerics.linalg import cholesky, inverse, solve

# An exclusive lower limit that admits zero.
_JUST_BELOW_ZERO = -1e-300


@dataclass(frozen=True)
class KClassState:
    """What a k-class estimate keeps as its ``state``: its kappa, and the cross-products."""

    kappa: float
    projections: Projections


class KClass(Estimator):
    """The k-class estimator with a kappa that the user gives."""

    label = "k-class"
    zeroes_moments = False

    def __init__(self, kappa: float) -> None:
        self.given_kappa = number(kappa, "kappa")

    # How kappa is chosen. ``Fuller`` overrides these four.

    def kappa(self, problem: Problem, projections: Projections) -> float:
        """The kappa to use on this sample."""
        return self.given_kappa

    def kappa_from(self, share: Array, spare: Array) -> Array:
        """The given kappa, once for each of several samples."""
        return np.full(len(share), self.given_kappa)

    def kappa_influence(
        self, problem: Problem, projections: Projections, columns: Array, instruments: Array
    ) -> Array | float:
        """The derivative of kappa in each row's mass, which is zero for a given kappa.

        ``columns`` and ``instruments`` are the rows of C and of Z, which ``Fuller`` needs.
        """
        return 0.0

    def conventional_kappa(self, kappa: float) -> float:
        """The kappa in the instruments ``(I - kappa M)X`` of the conventional influence rows."""
        return kappa

    # The estimate and its covariance.

    def prepared(self, problem: Problem) -> Estimator:
        """Refuse anything but one linear equation without bounds or constraints."""
        problem.require_instruments(self.label, "Use fit('gmm').")
        problem.require_regular(self.label, "Use '2sls' or 'gmm'.", or_constrained=False)
        product = problem.moments.product_form()
        if product is None or len(product.instruments) > 1 or not problem.moments.linear:
            obstacle = "is a system" if problem.moments.linear else "is nonlinear"
            raise NotApplicableError(
                f"{self.label} is for one linear equation, but this model {obstacle}. Use '2sls', "
                "or fit('cue', cov_type='unadjusted'), which extends LIML to such models."
            )
        if problem.source.box is not None:
            raise NotApplicableError(
                f"{self.label} cannot respect bounds. Use '2sls', 'gmm' or 'cue'."
            )
        return self

    def fit(self, problem: Problem, warm: Estimate | None = None) -> Estimate:
        """The closed form ``centre - (X'(I - kappa M)X)^-1 X'(I - kappa M) u(centre)``."""
        # Cross-products about a fitted residual lose no digits to a large mean of the response.
        total, jacobian = problem.linear_sums
        centre = np.linalg.lstsq(jacobian, -total, rcond=None)[0] if warm is None else warm.theta
        projections = Projections.at(problem, centre)
        kappa = self.kappa(problem, projections)
        mixed = projections.mixed(kappa)
        if cholesky(mixed[:-1, :-1]) is None:
            raise IdentificationError(
                f"The k-class estimate does not exist at kappa = {kappa:.6g}, because X'(I - "
                "kappa M)X is not positive definite. Choose a smaller kappa (2SLS has kappa = 1), "
                "or stronger instruments."
            )
        theta = centre - inverse(mixed[:-1, :-1]) @ mixed[:-1, -1]
        return Estimate(theta, KClassState(kappa, projections))

    def unadjusted(self, problem: Problem, estimate: Estimate) -> Array:
        """The homoskedastic covariance, ``(u'u / n) (X'(I - kappa M)X)^-1``."""
        projections = estimate.state.projections
        to_residual = projections.residual_combination(estimate.theta)
        residual_variance = to_residual @ projections.total @ to_residual / problem.mass.sum()
        return residual_variance * projections.bread(estimate.state.kappa)

    def conventional(self, problem: Problem, estimate: Estimate) -> Influence:
        """The influence rows ``-(X'(I - kappa M)X)^-1 f_i u_i``.

        The f_i are the rows of ``c PX + (1 - c) X``, where c is ``conventional_kappa``.
        """
        projections = estimate.state.projections
        minus_bread = -projections.bread(estimate.state.kappa)
        c = self.conventional_kappa(estimate.state.kappa)
        first_stage = projections.coefficients[:, :-1]

        def rows(observations: Observations) -> Array:
            residual, slope, instruments = equation_arrays(observations.rows, estimate.theta)
            from_fitted = times(instruments, c * first_stage @ minus_bread)
            return scale_rows(from_fitted + times(slope, (1 - c) * minus_bread), residual)

        return rows

    def robust(self, problem: Problem, estimate: Estimate) -> Influence:
        """The derivative of the estimate in each row's mass m_i.

        The estimate solves ``X'u - kappa (MX)'(Mu) = 0``. The first-stage coefficients minimise
        the sums of squares, so their own movement drops out, and

            dtheta/dm_i = -(X'(I - kappa M)X)^-1 [x_i u_i - kappa (MX)_i (Mu)_i - X'Mu dkappa/dm_i].
        """
        kappa = estimate.state.kappa
        projections = estimate.state.projections
        minus_bread = -projections.bread(kappa)
        to_residual = projections.residual_combination(estimate.theta)
        slope_in_kappa = (projections.explained - projections.total)[:-1] @ to_residual  # -X'Mu

        def rows(observations: Observations) -> Array:
            residual, slope, instruments = equation_arrays(observations.rows, projections.centre)
            columns = beside(slope, residual[:, None])
            unexplained = columns - times(instruments, projections.coefficients)
            at_fixed_kappa = scale_rows(slope, columns @ to_residual) - kappa * scale_rows(
                unexplained[:, :-1], unexplained @ to_residual
            )
            kappa_rows = self.kappa_influence(problem, projections, columns, instruments)
            return times(
                at_fixed_kappa + np.multiply.outer(kappa_rows, slope_in_kappa), minus_bread
            )

        return rows

    def effect_of_partialling(self, problem: Problem, estimate: Estimate) -> float:
        """Zero: partialling out effects or smooth terms adds nothing to the ``robust`` rows."""
        return 0.0

    # What the summary says.

    def drift(self, solved: FittedProblem) -> float:
        """The distance, in standard errors, to the estimate under the nearest consistent kappa.

        Those kappas lie between one, which is 2SLS's, and LIML's.
        """
        if self.allows_many:
            return 0.0  # LIML and Fuller choose a consistent kappa themselves.
        problem, estimate = solved.problem, solved.estimate
        projections = estimate.state.projections
        liml_kappa = 1 / (1 - _least_share(problem, projections))
        mixed = projections.mixed(float(np.clip(estimate.state.kappa, 1.0, liml_kappa)))
        difference = estimate.theta - projections.centre + solve(mixed[:-1, :-1], mixed[:-1, -1])
        return float(np.sqrt(difference @ solve(self.unadjusted(problem, estimate), difference)))

    def constants(self, estimate: Estimate) -> dict[str, float]:
        """The value for ``result.kappa``."""
        return {"kappa": estimate.state.kappa}

    def details(self, estimate: Estimate) -> list[str]:
        """The kappa, as the summary prints it after the label."""
        return [f"kappa = {estimate.state.kappa:.6g}"]


class Fuller(KClass):
    """Fuller's modification of LIML, with ``kappa = 1 / (1 - s) - alpha / (n - L)``.

    Here s is the least share of the sum of squares of a combination of the columns C that the
    instruments explain, so that the first term is LIML's kappa. L counts the instruments and the
    partialled columns.
    """

    label = "Fuller"
    conditions_on_strength = True
    allows_many = True

    def __init__(self, alpha: float = 1) -> None:
        self.alpha = number(alpha, "alpha", _JUST_BELOW_ZERO)

    def _spare_rows(self, problem: Problem) -> float:
        """``n - L``, which must be positive."""
        spare = problem.mass.sum() - problem.moments.q - problem.source.partialled_columns()
        if spare <= 0:
            raise IdentificationError(
                f"{self.label} needs more rows than instruments. Use fewer instruments."
            )
        return float(spare)

    def kappa(self, problem: Problem, projections: Projections) -> float:
        """Fuller's kappa on this sample."""
        spare = self._spare_rows(problem)
        return self.kappa_from(_least_share(problem, projections), spare)

    def kappa_from(self, share: Any, spare: Any) -> Any:
        """Fuller's kappa, given s and ``n - L`` as numbers or as arrays."""
        return 1 / (1 - share) - self.alpha / spare

    def kappa_influence(
        self, problem: Problem, projections: Projections, columns: Array, instruments: Array
    ) -> Array | float:
        """The derivative of kappa in each row's mass m_i, through s and through n.

        Let ``e = Cv`` be the combination that has the share s, scaled so that ``e'e = 1``. As v is
        optimal, its own movement drops out, and ``ds/dm_i = (1 - s) e_i^2 - (Me)_i^2``.
        """
        share, combination = projections.least_explained()
        combined = columns @ combination
        unexplained = combined - instruments @ (projections.coefficients @ combination)
        share_influence = (1 - share) * combined**2 - unexplained**2
        return share_influence / (1 - share) ** 2 + self.alpha / self._spare_rows(problem) ** 2

    def conventional_kappa(self, kappa: float) -> float:
        """One, the limit of kappa in large samples. Stata and linearmodels use that limit too."""
        return 1.0

    def response(self, problem: Problem, estimate: Estimate) -> Array:
        """The (k, q) matrix H for which the conventional rows are ``-H z_i u_i``."""
        projections = estimate.state.projections
        return projections.bread(estimate.state.kappa) @ projections.coefficients[:, :-1].T

    @applies_if(lambda self, _: self.alpha == 0)
    def criterion(self, problem: Problem, estimate: Estimate) -> float | None:
        """The likelihood ratio, which the estimate minimises only if alpha is zero."""
        if self.alpha != 0:
            return None
        return _likelihood_ratio(problem, estimate.state.projections)

    # Tests. LIML's likelihood assumes homoskedasticity, so other criteria stand in without it.

    def borrows_from(self, solved: FittedProblem, test: str) -> str | None:
        """The name of the method whose criterion a test uses; None if it is this method's own."""
        problem = solved.problem
        # Only the default, efficient GMM, allows for the generated regressors of expect().
        if problem.source.has_generated_regressors:
            return super().borrows_from(solved, test)
        if problem.homoskedastic:
            return None if self.alpha == 0 else "LIML"
        return super().borrows_from(solved, test) if test == "subset" else "CUE"

    def overidentification(self, solved: FittedProblem, kind: str | None) -> Statistic:
        """LIML's likelihood ratio, unless the errors are robust or another test is asked for."""
        if not solved.problem.homoskedastic or kind not in (None, "lr"):
            return super().overidentification(solved, kind)
        ratio = _likelihood_ratio(solved.problem, solved.estimate.state.projections)
        return Statistic("Anderson-Rubin overidentification test", ratio)

    def subset(self, solved: FittedProblem, kept: Array) -> Statistic:
        """LIML's likelihood ratio with all instruments, less that with only ``Z @ kept``."""
        problem = solved.problem
        if not problem.homoskedastic:
            return super().subset(solved, kept)
        projections = solved.estimate.state.projections
        trusted = problem.with_moments(Recombined(problem.moments, kept))
        with_trusted = _likelihood_ratio(trusted, Projections.at(trusted, projections.centre))
        with_all = _likelihood_ratio(problem, projections)
        return Statistic("Difference-in-LR test", with_all - with_trusted)

    def score(self, solved: FittedProblem, fixed: Null, shifts: Array, matched: bool) -> Score:
        """The score of Kleibergen's K test, which under homoskedasticity is LIML's own.

        It is taken with the parameters in ``fixed`` held at their values, and covers the directions
        ``shifts`` in which the moments may be off. ``matched`` is only for the likelihood methods.
        """
        if solved.problem.source.has_generated_regressors:
            return super().score(solved, fixed, shifts, matched)
        return updated_score(solved, fixed, shifts, center=False)


class Liml(Fuller):
    """Limited-information maximum likelihood, which is Fuller's estimator with an alpha of zero."""

    label = "LIML"

    def __init__(self) -> None:
        super().__init__(alpha=0.0)


def _least_share(problem: Problem, projections: Projections) -> float:
    """The share s in LIML's ``kappa = 1 / (1 - s)``. It is zero under exact identification."""
    return projections.least_explained().share if problem.overidentified else 0.0


def _likelihood_ratio(problem: Problem, projections: Projections) -> float:
    """The statistic ``n log(kappa)`` of the overidentifying restrictions, for LIML's kappa."""
    return -problem.moments.n * np.log1p(-projections.least_explained().share)
