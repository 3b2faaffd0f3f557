"""The base class of the estimators for a conditional restriction, ``E[residual | Z] = 0``.

A model states such a restriction with ``given=``, which lists the conditioning variables Z. The
problem that these estimators get has no instruments. Its "moments" are the residuals themselves,
times any sampling weights, so ``moments.q`` is the number of equations. Z comes separately, in a
``Conditioning`` record: as given (``raw``), and ``standardised`` by its standard deviations.
"""

from __future__ import annotations

import numpy as np

from momentreg.applicability import never_applies
from momentreg.checks import plural
from momentreg.errors import IdentificationError, NotApplicableError
from momentreg.estimators.base import Estimator
from momentreg.estimators.estimate import Estimate, FittedProblem, Profile
from momentreg.estimators.influence import Influence
from momentreg.estimators.problem import Problem
from momentreg.moments.source import Conditioning


class Conditional(Estimator):
    """A method for ``E[residual | Z] = 0``.

    By default it refuses the misspecification-robust covariance and the likelihood ratio test. A
    subclass overrides those that it has.
    """

    instruments = "none"
    needs_lags = False
    zeroes_moments = False
    orthogonal = False

    def prepared(self, problem: Problem) -> Estimator:
        """Refuse a model without Z or with too few values of it, and the unadjusted covariance."""
        if problem.source.conditioning is None:
            raise NotApplicableError(
                f"{self.label} is for conditional restrictions, of the form E[residual | "
                "variables] = 0. Build the model with mr.Model(..., given=...), listing every "
                "exogenous variable."
            )
        _require_enough_values(problem)
        if problem.homoskedastic:
            raise NotApplicableError(
                f"{self.label} has no unadjusted covariance. Use cov_type='robust'."
            )
        return self

    def robust(self, problem: Problem, estimate: Estimate) -> Influence:
        """Refuse the misspecification-robust covariance, which a method with a bandwidth lacks."""
        raise NotApplicableError(
            f"{self.label} has no theory under misspecification, because its smoothing bias does "
            "not vanish at the root-n rate. For misspecified=True, use method='smd' or 'dl'."
        )

    def scale_bias(self, problem: Problem, estimate: Estimate) -> float:
        """Return zero, the bias of a method that does not reward rescaling the residual."""
        return 0.0

    def borrows_from(self, solved: FittedProblem, test: str) -> None:
        """Return None, as no test borrows GMM's criterion: there is no fixed set of moments."""
        return None

    @never_applies
    def ratio(self, solved: FittedProblem) -> Profile:
        """Refuse the likelihood ratio test."""
        raise NotApplicableError(
            f"{self.label} has no likelihood ratio. Use wald_test(), or method='smd'."
        )


def conditioning_of(problem: Problem) -> Conditioning:
    """Return the conditioning variables of a problem that is known to have them."""
    assert problem.source.conditioning is not None
    return problem.source.conditioning


def _require_enough_values(problem: Problem) -> None:
    """Refuse too few distinct values of Z. Each gives one restriction for each equation."""
    z = conditioning_of(problem).raw
    n_needed = problem.moments.k / problem.moments.q
    # One variable usually settles it, and is much quicker to count than whole rows.
    if len(np.unique(z[:, 0])) >= n_needed:
        return
    n_values = len(np.unique(z, axis=0))
    if n_values < n_needed:
        raise IdentificationError(
            f"The model is under-identified: it has {problem.moments.k} parameters, but the "
            f"conditioning variables take only {n_values} {plural('value', n_values)}. Add a "
            "variable to given=."
        )
