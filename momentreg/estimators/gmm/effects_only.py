"""The estimator for a model that has absorbed effects and no coefficient.

Such a model has no moments and no parameters: its effects are fitted when it is built. Users still
want its residuals and ``fixed_effects()``. So ``fit`` puts ``EffectsOnly`` in the place of whatever
method was asked for, and the real estimators need not handle an empty problem.
"""

from __future__ import annotations

import numpy as np

from momentreg.applicability import never_applies
from momentreg.errors import NotApplicableError
from momentreg.estimators.base import Estimator
from momentreg.estimators.estimate import Estimate
from momentreg.estimators.influence import Influence
from momentreg.estimators.problem import Problem
from momentreg.numerics.arrays import Array


class EffectsOnly(Estimator):
    """An estimator of no parameters. Its estimate is empty, and its rows have no columns."""

    label = "Absorbed effects only"
    reweights = False
    why_no_reweighting = "The model has no coefficients, only absorbed effects. Add a regressor."

    def fit(self, problem: Problem, warm: Estimate | None = None) -> Estimate:
        """The empty estimate."""
        return Estimate(np.zeros(0))

    def conventional(self, problem: Problem, estimate: Estimate) -> Influence:
        """Rows of shape (n, 0). The moment rows have that shape too, so they serve."""
        return lambda observations: observations.rows.at(estimate.theta).rows()

    def robust(self, problem: Problem, estimate: Estimate) -> Influence:
        """The same rows without columns as ``conventional`` gives."""
        return self.conventional(problem, estimate)

    def effect_of_partialling(self, problem: Problem, estimate: Estimate) -> float:
        """Zero, as there is no parameter for the absorbed effects to move."""
        return 0.0

    @never_applies
    def response(self, problem: Problem, estimate: Estimate) -> Array:
        """Refuse: there are no moments for an estimate to respond to."""
        raise _no_moments()

    @never_applies
    def weight_root(self, problem: Problem, estimate: Estimate) -> tuple[Array, bool]:
        """Refuse: there are no moments to weight."""
        raise _no_moments()


def _no_moments() -> NotApplicableError:
    """The refusal for a quantity that needs moments."""
    return NotApplicableError(
        "The model has only absorbed effects, so it has no coefficients and no moments. Use "
        "fixed_effects() to see the estimated effects."
    )
