"""GMM with a given weight matrix."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from momentreg.checks import flag, listing
from momentreg.errors import IdentificationError, NotApplicableError, OptionError
from momentreg.estimators.base import Estimator
from momentreg.estimators.estimate import Estimate, FittedProblem
from momentreg.estimators.gmm.step import StepInfluence
from momentreg.estimators.influence import Influence, linear_influence
from momentreg.estimators.jumps import remaining_step
from momentreg.estimators.problem import Problem
from momentreg.estimators.quadratic import minimise_fixed
from momentreg.moments.source import Stage
from momentreg.moments.variance.payoffs import Payoffs, multiplies_payoffs
from momentreg.moments.variance.weighting import Diagonal, Empirical, Fixed, Known, Weighting
from momentreg.numerics.arrays import Array
from momentreg.numerics.linalg import sensitivity

_NAMED = ("identity", "diagonal", "hj", "hj-cov")


@dataclass(frozen=True)
class Steps:
    """The first-step estimate, and the roots of the first and the last weight matrix."""

    first: Array
    first_root: Array
    root: Array


def check_weight_matrix(matrix: Any) -> Array | str | None:
    """None, the name of a weighting, or a symmetric positive definite array."""
    if matrix is None or (isinstance(matrix, str) and matrix.lower() in _NAMED):
        return matrix and matrix.lower()
    message = (
        f"weight_matrix must be {listing(map(repr, _NAMED))}, or a symmetric, positive definite "
        "q x q array."
    )
    try:
        values = np.array(matrix, dtype=float)
        np.linalg.cholesky(values)
        size = np.sqrt(values.diagonal())
        if not (np.abs(values - values.T) < 1e-6 * np.outer(size, size)).all():
            raise ValueError
    except (TypeError, ValueError, np.linalg.LinAlgError):
        raise OptionError(message) from None
    return (values + values.T) / 2


class OneStep(Estimator):
    """GMM with a given weight matrix, by default the inverse of ``Z'Z``."""

    label = "One-step GMM"
    needs_rows = False

    def __init__(self, weight_matrix: Any = None, center: bool = False) -> None:
        self.weight_matrix, self.center = check_weight_matrix(weight_matrix), flag(center, "center")

    @property
    def needs_all_rows(self) -> str:
        return f"weight_matrix={self.weight_matrix!r}" if self._prices else ""

    @property
    def _prices(self) -> bool:
        return isinstance(self.weight_matrix, str) and self.weight_matrix.startswith("hj")

    def prepared(self, problem: Problem) -> Estimator:
        if self.center and problem.homoskedastic:
            raise OptionError("center=True has no meaning with cov_type='unadjusted'. Drop one.")
        return self

    def first_weighting(self, problem: Problem) -> Weighting:
        return self.weighting_of(problem, None)

    def weighting_of(self, problem: Problem, stage: Stage | None) -> Weighting:
        """That of ``weight_matrix``, for one stage's moments or for all."""
        source, matrix = problem.source, self.weight_matrix
        if matrix is None:
            return problem.first_weighting()
        basis = source.moment_basis if stage is None else source.moment_basis[list(stage.named)]
        if isinstance(matrix, np.ndarray):
            if len(matrix) != len(basis):
                raise OptionError(
                    f"weight_matrix is {len(matrix)} x {len(matrix)}, but the "
                    f"{'model' if stage is None else 'last block'} has {len(basis)} moments. Its "
                    "order is that of model.moment_names."
                )
            return Fixed(np.linalg.cholesky(matrix).T @ basis)
        if matrix == "identity":
            return Fixed(basis)
        if matrix == "diagonal":
            return _diagonal(problem)
        parts = range(len(source.payoffs)) if stage is None else stage.parts
        if not parts or source.irregular or any(source.payoffs[j] is None for j in parts):
            raise NotApplicableError(
                f"weight_matrix={matrix!r} needs the payoffs of each= in every equation that it "
                "weights, on all rows. If an equation such as a mean precedes them, use "
                "'sequential'."
            )
        if problem.moments.n <= len(basis):
            raise IdentificationError(
                f"There are {len(basis)} payoffs for {problem.moments.n} periods, so their second "
                "moments are singular. Use fewer assets."
            )
        if not multiplies_payoffs(source, parts):
            raise NotApplicableError(
                f"weight_matrix={matrix!r} takes the placeholder of each= as the payoff, but "
                "that is "
                "not what the discount factor multiplies. Put the arithmetic in each=, as in "
                "{'r': {'small': 'r1 - rf'}}, and write 'r * (1 - b * f)'."
            )
        return Payoffs(source, problem.mass, parts, centred=matrix == "hj-cov")

    def weights(self, problem: Problem, estimate: Estimate) -> tuple[Array, bool]:
        if self.weights_moments and problem.solved_exactly(estimate.theta):
            return problem.covariance(self.center).root(estimate.theta), False
        root = estimate.state.root
        last_is_first = root is estimate.state.first_root
        named = isinstance(self.weight_matrix, str) and self.weight_matrix != "identity"
        # A moment function's default is the identity.
        plain = root.shape == problem.source.moment_basis.shape and np.allclose(
            root, problem.source.moment_basis
        )
        return root, last_is_first and not named and (self.weight_matrix is not None or plain)

    def limits(self, problem: Problem, estimate: Estimate) -> list[str]:
        if not problem.source.jumps or estimate.failure is not None:
            return []
        left = remaining_step(problem, estimate.state.root, estimate.theta)[1]
        advice = " That is large; use more simulations." * (left > 0.5)
        return [
            f"The criterion jumps. One more step would move the estimate by {left:.2f} standard "
            f"errors.{advice}"
        ]

    def priced(self, problem: Problem) -> Weighting | None:
        return self.first_weighting(problem) if self._prices and not self.weights_moments else None

    def fit(self, problem: Problem, warm: Estimate | None = None) -> Estimate:
        start = problem.source.start if warm is None else warm.state.first
        root = self.first_weighting(problem).root(start)
        found, optima = minimise_fixed(problem, root, [start, *problem.starts])
        estimate = Estimate(found.x, Steps(found.x, root, root), found.failure, found.value, optima)
        if (
            found.failure is None
            and problem.solved_exactly(estimate.theta)
            and not is_root(problem, found.x)
        ):
            return replace(
                estimate, failure="the moments have no root where their criterion is least"
            )
        return estimate

    def conventional(self, problem: Problem, estimate: Estimate) -> Influence:
        return linear_influence(estimate.theta, self.response(problem, estimate))

    def response(self, problem: Problem, estimate: Estimate) -> Array:
        return sensitivity(estimate.state.root, problem.sums(estimate.theta)[1])

    def unadjusted(self, problem: Problem, estimate: Estimate) -> Array:
        response = self.response(problem, estimate)
        return response @ problem.covariance().matrix(estimate.theta) @ response.T

    def robust(self, problem: Problem, estimate: Estimate) -> Influence:
        return self.first_influence(problem, estimate.state)

    def through_projection(self, problem: Problem, estimate: Estimate) -> Array | float | None:
        return 0.0

    def lender(self, solved: FittedProblem, test: str) -> str | None:
        """None where this estimate is efficient GMM's."""
        problem, factors = solved.problem, solved.problem.moments.product_form()
        single = factors is not None and len(factors.instruments) == 1
        two_stage = problem.homoskedastic and single and self.weight_matrix is None
        if two_stage or problem.solved_exactly(solved.estimate.theta):
            return None
        return super().lender(solved, test)

    def first_influence(self, problem: Problem, steps: Steps) -> StepInfluence:
        return StepInfluence(
            problem, self.first_weighting(problem), steps.first_root, steps.first, steps.first
        )


def _diagonal(problem: Problem) -> Weighting:
    separable = problem.source.separable
    if separable is None:
        raise NotApplicableError(
            "weight_matrix='diagonal' is for Model.from_moments, whose variances are free of the "
            "parameters. Give the matrix as an array."
        )
    own = Empirical(separable.data, problem.mass, problem.dependence, center=True)
    return Diagonal(Known(own) if separable.published else own, separable.data)


def is_root(problem: Problem, theta: Array) -> bool:
    if problem.moments.linear or problem.source.jumps:
        return True
    local = problem.moments.at(theta)
    rounding = np.abs(local.jacobian(problem.mass)) @ np.abs(theta)
    size = problem.mass @ np.abs(local.rows())
    return bool((np.abs(local.total(problem.mass)) <= 1e-7 * size + 1e-10 * rounding).all())
