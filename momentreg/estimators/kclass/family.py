"""The k-class: a given kappa, LIML, and Fuller's modification."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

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
from momentreg.numerics.arrays import Array, beside, scaled, times
from momentreg.numerics.linalg import cholesky, inverse, solve


@dataclass(frozen=True)
class KClassState:
    kappa: float
    projections: Projections


class KClass(Estimator):
    """Solves ``X'(I - kappa M)u = 0``."""

    label = "k-class"
    zeroes_moments = False

    def __init__(self, kappa: float) -> None:
        self.given = number(kappa, "kappa")

    def kappa(self, problem: Problem, projections: Projections) -> float:
        return self.given

    def kappa_from(self, share: Array, spare: Array) -> Array:
        return np.full(len(share), self.given)

    def kappa_rows(
        self, problem: Problem, state: KClassState, both: Array, z: Array
    ) -> Array | float:
        """The derivative of kappa in each row's mass."""
        return 0.0

    def instrument_share(self, kappa: float) -> float:
        """The weight of the fitted regressors in the conventional scores."""
        return kappa

    def prepared(self, problem: Problem) -> Estimator:
        problem.require_instruments(self.label)
        problem.require_regular(self.label, or_constrained=False)
        factors = problem.moments.product_form()
        if factors is None or len(factors.instruments) > 1 or not problem.moments.linear:
            raise NotApplicableError(
                f"{self.label} is for one linear equation. Use 'cue' with cov_type='unadjusted', "
                "which extends LIML to systems and nonlinear models, or '2sls' or '3sls'."
            )
        if problem.source.box is not None:
            raise NotApplicableError(
                f"{self.label} cannot respect bounds. Use '2sls', 'gmm' or 'cue'."
            )
        return self

    def fit(self, problem: Problem, warm: Estimate | None = None) -> Estimate:
        # Cross-products about a fitted residual lose no digits to a large mean of the response.
        total, jacobian = problem.linear_sums
        centre = np.linalg.lstsq(jacobian, -total, rcond=None)[0] if warm is None else warm.theta
        projections = Projections.at(problem, centre)
        kappa = self.kappa(problem, projections)
        mixed = projections.mixed(kappa)
        if cholesky(mixed[:-1, :-1]) is None:
            raise IdentificationError(
                f"X'(I - kappa M)X is not positive definite at kappa = {kappa:.6g}. Choose a "
                "smaller kappa, or stronger instruments."
            )
        return Estimate(
            centre - inverse(mixed[:-1, :-1]) @ mixed[:-1, -1], KClassState(kappa, projections)
        )

    def unadjusted(self, problem: Problem, estimate: Estimate) -> Array:
        state = estimate.state
        contrast = np.append(estimate.theta - state.projections.centre, 1.0)
        variance = contrast @ state.projections.total @ contrast / problem.mass.sum()
        return variance * inverse(state.projections.mixed(state.kappa)[:-1, :-1])

    def conventional(self, problem: Problem, estimate: Estimate) -> Influence:
        state = estimate.state
        bread = -inverse(state.projections.mixed(state.kappa)[:-1, :-1])
        share = self.instrument_share(state.kappa)

        def rows(where: Observations) -> Array:
            u, slope, z = equation_arrays(where.rows, estimate.theta)
            out = times(z, share * state.projections.coefficients[:, :-1] @ bread)
            return scaled(out + times(slope, (1 - share) * bread), u)

        return rows

    def robust(self, problem: Problem, estimate: Estimate) -> Influence:
        """With X the residual's derivative, the estimate solves ``X'u - kappa (MX)'(Mu) = 0``.

        The first-stage coefficients minimise the sums of squares, so they drop out of

            dtheta/dm_i = -(X'(I - kappa M)X)^-1 [x_i u_i - kappa (MX)_i (Mu)_i - X'Mu dkappa/dm_i].
        """
        state = estimate.state
        kappa, projections = state.kappa, state.projections
        bread = -inverse(projections.mixed(kappa)[:-1, :-1])
        contrast = np.append(estimate.theta - projections.centre, 1.0)
        by_kappa = (projections.explained - projections.total)[:-1] @ contrast

        def rows(where: Observations) -> Array:
            u, slope, z = equation_arrays(where.rows, projections.centre)
            both = beside(slope, u[:, None])
            unexplained = both - times(z, projections.coefficients)
            out = scaled(slope, both @ contrast) - kappa * scaled(
                unexplained[:, :-1], unexplained @ contrast
            )
            return times(
                out + np.multiply.outer(self.kappa_rows(problem, state, both, z), by_kappa), bread
            )

        return rows

    def through_projection(self, problem: Problem, estimate: Estimate) -> float:
        return 0.0

    def drift(self, solved: FittedProblem) -> float:
        """From the nearest kappa that is consistent: those between 2SLS's and LIML's."""
        projections, kappa = solved.estimate.state.projections, solved.estimate.state.kappa
        if self.allows_many:
            return 0.0
        share = projections.smallest()[0] if solved.problem.overidentified else 0.0
        mixed = projections.mixed(float(np.clip(kappa, 1.0, 1 / (1 - share))))
        gap = solved.estimate.theta - projections.centre + solve(mixed[:-1, :-1], mixed[:-1, -1])
        return float(np.sqrt(gap @ solve(self.unadjusted(solved.problem, solved.estimate), gap)))

    def constants(self, estimate: Estimate) -> dict[str, float]:
        return {"kappa": estimate.state.kappa}

    def details(self, estimate: Estimate) -> list[str]:
        return [f"kappa = {estimate.state.kappa:.6g}"]


class Fuller(KClass):
    """LIML's kappa less ``alpha / (n - L)``."""

    label = "Fuller"
    conditions_on_strength = True
    allows_many = True

    def __init__(self, alpha: float = 1) -> None:
        self.alpha = number(alpha, "alpha", -1e-300)

    def _spare(self, problem: Problem) -> float:
        """Rows less instruments, counting partialled columns as instruments."""
        spare = problem.mass.sum() - problem.moments.q - problem.source.partialled_columns()
        if spare <= 0:
            raise IdentificationError(f"{self.label} needs more rows than instruments.")
        return float(spare)

    def kappa(self, problem: Problem, projections: Projections) -> float:
        spare = self._spare(problem)
        share = projections.smallest()[0] if problem.overidentified else 0.0
        return self.kappa_from(share, spare)

    def kappa_from(self, share: Any, spare: Any) -> Any:
        return 1 / (1 - share) - self.alpha / spare

    def kappa_rows(
        self, problem: Problem, state: KClassState, both: Array, z: Array
    ) -> Array | float:
        """``kappa = 1/(1 - s) - alpha/(n - L)``, where ``1 - s`` is the most that ``|MWv|^2``
        can be if ``|Wv| = 1``. At that v, ``ds/dm_i = (1 - s)(Wv)_i^2 - (MWv)_i^2``."""
        projections = state.projections
        share, vector = projections.smallest()
        value = both @ vector
        unexplained = value - z @ (projections.coefficients @ vector)
        by_share = (1 - share) * value**2 - unexplained**2
        return by_share / (1 - share) ** 2 + self.alpha / self._spare(problem) ** 2

    def instrument_share(self, kappa: float) -> float:
        # As Stata and linearmodels do; kappa tends to one.
        return 1.0

    def criterion(self, problem: Problem, estimate: Estimate) -> float | None:
        return None if self.alpha else _likelihood_ratio(problem, estimate.state.projections)

    def response(self, problem: Problem, estimate: Estimate) -> Array:
        state = estimate.state
        bread = inverse(state.projections.mixed(state.kappa)[:-1, :-1])
        return bread @ state.projections.coefficients[:, :-1].T

    def overidentification(self, solved: FittedProblem, kind: str | None) -> Statistic:
        if not solved.problem.homoskedastic or kind not in (None, "lr"):
            return super().overidentification(solved, kind)
        ratio = _likelihood_ratio(solved.problem, solved.estimate.state.projections)
        return Statistic("Anderson-Rubin overidentification test", ratio)

    def lender(self, solved: FittedProblem, test: str) -> str | None:
        problem = solved.problem
        if problem.source.generated or (test == "subset" and not problem.homoskedastic):
            return super().lender(solved, test)
        if not problem.homoskedastic:
            return "CUE"
        return "LIML" if self.alpha else None

    def subset(self, solved: FittedProblem, kept: Array) -> Statistic:
        problem, whole = solved.problem, solved.estimate.state.projections
        if not problem.homoskedastic:
            return super().subset(solved, kept)
        smaller = problem.with_moments(Recombined(problem.moments, kept))
        without = _likelihood_ratio(smaller, Projections.at(smaller, whole.centre))
        return Statistic("Difference-in-LR test", _likelihood_ratio(problem, whole) - without)

    def score(self, solved: FittedProblem, fixed: Null, shifts: Array, matched: bool) -> Score:
        """Kleibergen's K, which under homoskedasticity is the score of LIML."""
        if solved.problem.source.generated:
            return super().score(solved, fixed, shifts, matched)
        return updated_score(solved, fixed, shifts, False)


def _likelihood_ratio(problem: Problem, projections: Projections) -> float:
    """``n log(kappa)``, for LIML's kappa."""
    return -problem.moments.n * np.log1p(-projections.smallest()[0])


class Liml(Fuller):
    """Limited-information maximum likelihood."""

    label = "LIML"

    def __init__(self) -> None:
        super().__init__(0.0)
