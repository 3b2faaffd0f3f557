"""What the methods for conditional restrictions share."""

from __future__ import annotations

import numpy as np

from momentreg.errors import IdentificationError, NotApplicableError
from momentreg.estimators.base import Estimator
from momentreg.estimators.estimate import Estimate, FittedProblem, Profile
from momentreg.estimators.influence import Influence
from momentreg.estimators.problem import Problem
from momentreg.moments.source import Conditioning


class Conditional(Estimator):
    """A method for ``E[residual | Z] = 0``."""

    instruments = "none"
    needs_lags = False
    zeroes_moments = False
    orthogonal = False

    def prepared(self, problem: Problem) -> Estimator:
        if problem.source.conditioning is None:
            raise NotApplicableError(
                f"{self.label} is for conditional restrictions. Build the model with given=, "
                "listing every exogenous variable."
            )
        points, needed = problem.source.conditioning.raw, problem.moments.k / problem.moments.q
        if len(np.unique(points[:, 0])) < needed > (values := len(np.unique(points, axis=0))):
            raise IdentificationError(
                f"The model is under-identified: {problem.moments.k} parameters, but the "
                f"conditioning variables take only {values} values. Add a variable to given=."
            )
        if problem.homoskedastic:
            raise NotApplicableError(
                f"{self.label} has no unadjusted covariance. Use cov_type='robust'."
            )
        return self

    def robust(self, problem: Problem, estimate: Estimate) -> Influence:
        raise NotApplicableError(
            f"{self.label} has no theory under misspecification, as its smoothing bias does not "
            "vanish at the root-n rate. Use method='smd' or 'dl'."
        )

    @property
    def divides_by_scale(self) -> bool:
        """Whether the method is in its scale-free form."""
        return False

    def scale_bias(self, problem: Problem, estimate: Estimate) -> float:
        """The largest bias, in standard errors, from parameters that rescale the residual."""
        return 0.0

    def lender(self, solved: FittedProblem, test: str) -> None:
        return None

    def ratio(self, solved: FittedProblem) -> Profile:
        raise NotApplicableError(
            f"{self.label} has no likelihood ratio. Use wald_test(), or method='smd'."
        )


def scale_bias(estimator: Estimator, problem: Problem, estimate: Estimate) -> float:
    """A conditional method's ``scale_bias``; NaN for any other method."""
    return estimator.scale_bias(problem, estimate) if isinstance(estimator, Conditional) else np.nan


def divides_by_scale(estimator: Estimator) -> bool:
    """Whether this is a conditional method in its scale-free form."""
    return isinstance(estimator, Conditional) and estimator.divides_by_scale


def conditioning_of(problem: Problem) -> Conditioning:
    assert problem.source.conditioning is not None
    return problem.source.conditioning
