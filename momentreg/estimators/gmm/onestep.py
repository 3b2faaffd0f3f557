"""One-step GMM: minimise ``g'Wg`` for a weight matrix W that does not depend on the parameters.

Here g is the total of the moment rows g_i, and G is its Jacobian. The other GMM estimators extend
``OneStep``, and begin with its estimate.

The option ``weight_matrix`` chooses W:

- None: the model's default, which for instruments Z is the inverse of ``Z'Z``;
- an array, or "identity": that matrix, applied to the moments as the user knows them. Those are
  ``source.moment_basis @ g``, because the solvers work on orthogonalised moments;
- "diagonal": the inverse variances of the data moments, in a minimum-distance model;
- "hj" or "hj-cov": Hansen and Jagannathan's weights for an asset-pricing model, which are the
  inverse of the second moments or of the covariance of the assets' payoffs.

A ``Weighting`` is such a choice on given data. It gives a root of W, and the derivatives in each
row's mass that the robust influence rows need.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from momentreg.applicability import applies_if
from momentreg.checks import flag, listing, plural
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
from momentreg.numerics.newton import SearchResult

_WEIGHTING_NAMES = ("identity", "diagonal", "hj", "hj-cov")
# The asymmetry that a weight matrix may have, once it is scaled to a unit diagonal.
_ASYMMETRY = 1e-6
# If the criterion jumps, a remaining step of more standard errors than this is called large.
_LARGE_STEP = 0.5
# A moment's total counts as zero within the first share of the sum of its rows' absolute values,
# plus the second share, for rounding, of what the parameters contribute to it.
_SHARE_OF_ROWS = 1e-7
_SHARE_OF_PARAMETERS = 1e-10


@dataclass(frozen=True)
class GmmState:
    """What a GMM estimate keeps as its ``state``.

    Attributes
    ----------
    first_theta : Array
        The one-step estimate.
    one_step_root : Array
        A root of the weight matrix that gave the one-step estimate.
    root : Array
        A root of the final weight matrix. After a single step, it is ``one_step_root`` itself.
    """

    first_theta: Array
    one_step_root: Array
    root: Array


class OneStep(Estimator):
    """GMM with a given weight matrix.

    ``center`` does not change this estimate. It centres the moment rows wherever their covariance
    is estimated.
    """

    label = "One-step GMM"
    needs_rows = False

    def __init__(self, weight_matrix: Any = None, center: bool = False) -> None:
        self.weight_matrix = _checked_weight_matrix(weight_matrix)
        self.center = flag(center, "center")

    @property
    def in_memory_option(self) -> str:
        """The option that rules out a Dask frame, as the payoffs' weight matrix does; or empty."""
        return f"weight_matrix={self.weight_matrix!r}" if self._weights_by_payoffs else ""

    @property
    def _weights_by_payoffs(self) -> bool:
        """Whether the weights are Hansen and Jagannathan's."""
        return isinstance(self.weight_matrix, str) and self.weight_matrix.startswith("hj")

    @property
    def _is_priced(self) -> bool:
        """Whether Hansen and Jagannathan's weights are the final ones."""
        return self._weights_by_payoffs and not self.inverts_moment_covariance

    # The estimate.

    def prepared(self, problem: Problem) -> Estimator:
        """Refuse ``center=True`` under homoskedasticity, where S is not made from moment rows."""
        if self.center and problem.homoskedastic:
            raise OptionError(
                "center=True has no meaning with cov_type='unadjusted'. Leave out center=True, or "
                "use cov_type='robust'."
            )
        return self

    def fit(self, problem: Problem, warm: Estimate | None = None) -> Estimate:
        """Minimise ``g'Wg / 2``, from the model's start or the one-step estimate in ``warm``."""
        start = problem.source.start if warm is None else warm.state.first_theta
        root = self.first_weighting(problem).root(start)
        best, others = minimise_fixed(problem, root, [start, *problem.starts])
        state = GmmState(best.x, one_step_root=root, root=root)
        return Estimate(best.x, state, step_failure(problem, best), best.value, others)

    def first_weighting(self, problem: Problem) -> Weighting:
        """The weighting of the one-step estimate."""
        return self.chosen_weighting(problem, stage=None)

    def chosen_weighting(self, problem: Problem, stage: Stage | None) -> Weighting:
        """The weighting that ``weight_matrix`` asks for.

        It covers all moments, unless sequential GMM gives the ``stage``, or set of equations,
        that it is for.
        """
        matrix = self.weight_matrix
        if matrix is None:
            return problem.first_weighting()
        to_user = problem.source.moment_basis
        if stage is not None:
            to_user = to_user[list(stage.moment_positions)]
        if isinstance(matrix, np.ndarray):
            if len(matrix) != len(to_user):
                weighted = "the model" if stage is None else f"the last stage, {stage.name!r},"
                raise OptionError(
                    f"weight_matrix is {len(matrix)} x {len(matrix)}, but {weighted} has "
                    f"{len(to_user)} {plural('moment', len(to_user))}. Give it a row and a column "
                    "for each, in the order of model.moment_names."
                )
            return Fixed(np.linalg.cholesky(matrix).T @ to_user)
        if matrix == "identity":
            return Fixed(to_user)
        if matrix == "diagonal":
            return _diagonal_weighting(problem)
        return _payoff_weighting(problem, matrix, stage, n_payoffs=len(to_user))

    # Its covariance.

    def response(self, problem: Problem, estimate: Estimate) -> Array:
        """The (k, q) matrix ``H = (G'WG)^-1 G'W``, for the final weight matrix."""
        _, jacobian = problem.sums(estimate.theta)
        return sensitivity(estimate.state.root, jacobian)

    def conventional(self, problem: Problem, estimate: Estimate) -> Influence:
        """The rows ``-H g_i``, for the H of ``response``."""
        return linear_influence(estimate.theta, self.response(problem, estimate))

    def unadjusted(self, problem: Problem, estimate: Estimate) -> Array:
        """The sandwich ``H S H'``, for the H of ``response`` and the variance S of g."""
        response = self.response(problem, estimate)
        return response @ problem.covariance().matrix(estimate.theta) @ response.T

    def robust(self, problem: Problem, estimate: Estimate) -> Influence:
        """The exact influence rows, which are those of the one step that this method takes."""
        return self.first_influence(problem, estimate.state)

    def first_influence(self, problem: Problem, state: GmmState) -> StepInfluence:
        """The derivative of the one-step estimate in each row's mass."""
        theta = state.first_theta
        weighting = self.first_weighting(problem)
        return StepInfluence(
            problem, weighting, state.one_step_root, weighted_at=theta, theta=theta
        )

    def effect_of_partialling(self, problem: Problem, estimate: Estimate) -> Array | float | None:
        """Zero: partialling out effects or smooth terms adds nothing to the ``robust`` rows."""
        return 0.0

    # What tests and the summary ask.

    def weight_root(self, problem: Problem, estimate: Estimate) -> tuple[Array, bool]:
        """A root of the final weight matrix, and whether the user gave that matrix."""
        if self.inverts_moment_covariance and problem.solved_exactly(estimate.theta):
            # An efficient subclass skipped its second step. Report the matrix it would have used.
            return problem.covariance(self.center).root(estimate.theta), False
        state = estimate.state
        took_one_step = state.root is state.one_step_root
        return state.root, took_one_step and self._is_given(problem, state.root)

    def _is_given(self, problem: Problem, one_step_root: Array) -> bool:
        """Whether the first weight matrix is the user's array or the identity."""
        if isinstance(self.weight_matrix, np.ndarray):
            return True
        if self.weight_matrix is not None:
            return self.weight_matrix == "identity"
        # A moment function's default is the identity.
        identity_root = problem.source.moment_basis
        return one_step_root.shape == identity_root.shape and np.allclose(
            one_step_root, identity_root
        )

    @applies_if(lambda self, _: self._is_priced)
    def pricing_weighting(self, problem: Problem) -> Weighting | None:
        """Hansen and Jagannathan's weighting, if it was chosen and no second step replaces it."""
        return self.first_weighting(problem) if self._is_priced else None

    def borrows_from(self, solved: FittedProblem, test: str) -> str | None:
        """The name of efficient GMM, whose tests stand in; None if this estimate equals it.

        It does so for 2SLS on one homoskedastic equation, and whenever the moments are zero.
        """
        problem = solved.problem
        product = problem.moments.product_form()
        is_one_equation = product is not None and len(product.instruments) == 1
        if is_one_equation and problem.homoskedastic and self.weight_matrix is None:
            return None
        if problem.solved_exactly(solved.estimate.theta):
            return None
        return super().borrows_from(solved, test)

    def limits(self, problem: Problem, estimate: Estimate) -> list[str]:
        """If the criterion jumps, a note on how far from its target the search stopped."""
        if not problem.source.jumps or estimate.failure is not None:
            return []
        length = remaining_step(problem, estimate.state.root, estimate.theta).length
        note = (
            "The criterion jumps as the parameters change, so the search stops only near its "
            f"minimum. One more step would move the estimate by {length:.2f} standard errors."
        )
        if length > _LARGE_STEP:
            note += " That is large."
            if problem.source.separable is not None:  # Only such a model can be simulated.
                note += " If the model is simulated, use more simulations."
        return [note]


def step_failure(problem: Problem, minimum: SearchResult) -> str | None:
    """Why the end of a search is not a GMM estimate; None if it is one.

    With as many moments as parameters and no bound in the way, a minimum is not enough. The
    moments must also be zero there.
    """
    if minimum.failure is not None:
        return minimum.failure
    if problem.solved_exactly(minimum.x) and not _moments_vanish(problem, minimum.x):
        return (
            "the moments have no root at the minimum of the criterion, although an exactly "
            "identified model must set them all to zero"
        )
    return None


def _moments_vanish(problem: Problem, theta: Array) -> bool:
    """Whether the totals of the moments are zero at an exactly identified minimum.

    Linear moments always are. Moments that jump may have no exact solution, and pass too.
    """
    if problem.moments.linear or problem.source.jumps:
        return True
    local = problem.moments.at(theta)
    size_of_parameters = np.abs(local.jacobian(problem.mass)) @ np.abs(theta)
    size_of_rows = problem.mass @ np.abs(local.rows())
    tolerance = _SHARE_OF_ROWS * size_of_rows + _SHARE_OF_PARAMETERS * size_of_parameters
    return bool((np.abs(local.total(problem.mass)) <= tolerance).all())


def _checked_weight_matrix(matrix: Any) -> Array | str | None:
    """The option as None, a name in lower case, or a symmetric positive definite array."""
    if matrix is None:
        return None
    if isinstance(matrix, str) and matrix.lower() in _WEIGHTING_NAMES:
        return matrix.lower()
    try:
        values = np.array(matrix, dtype=float)
        np.linalg.cholesky(values)  # Raises unless the matrix is square and positive definite.
        scales = np.sqrt(values.diagonal())
        is_valid = (np.abs(values - values.T) < _ASYMMETRY * np.outer(scales, scales)).all()
    except (TypeError, ValueError, np.linalg.LinAlgError):
        is_valid = False
    if not is_valid:
        raise OptionError(
            f"weight_matrix must be {listing(map(repr, _WEIGHTING_NAMES))}, or a symmetric, "
            "positive definite array with a row and a column for each moment."
        )
    return (values + values.T) / 2


def _diagonal_weighting(problem: Problem) -> Weighting:
    """The inverse variances of the data, for moments that are data less a model's prediction."""
    separable = problem.source.separable
    if separable is None:
        raise NotApplicableError(
            "weight_matrix='diagonal' is only for Model.from_moments, where the variances of the "
            "moments do not depend on the parameters. Give the matrix as an array."
        )
    covariance = Empirical(separable.data, problem.mass, problem.dependence, center=True)
    # Published variances were given with the moments, so they do not move with the mass.
    return Diagonal(Known(covariance) if separable.published else covariance, separable.data)


def _payoff_weighting(
    problem: Problem, name: str, stage: Stage | None, n_payoffs: int
) -> Weighting:
    """Hansen and Jagannathan's weighting, "hj" or "hj-cov", of one stage's equations or of all.

    The payoffs are the columns that the model's ``each=`` puts into a pricing equation.
    """
    source = problem.source
    equations = range(len(source.payoffs)) if stage is None else stage.parts
    has_payoffs = [source.payoffs[j] is not None for j in equations]
    if not any(has_payoffs):
        raise NotApplicableError(
            f"weight_matrix={name!r} needs the payoffs of each=, which the equations that it "
            "weights do not use. List the assets in the model, as in each={'r': ['r1', 'r2']}, "
            "and write r in the pricing equation."
        )
    if source.irregular_option:
        raise NotApplicableError(
            f"weight_matrix={name!r} does not go with {source.irregular_option}. Give the matrix "
            "as an array, or leave weight_matrix out."
        )
    if not all(has_payoffs):
        raise NotApplicableError(
            f"weight_matrix={name!r} needs the payoffs of each= in every equation that it "
            "weights, but some equations have none. If those only estimate something such as a "
            "mean, list them first and use method='sequential'."
        )
    if problem.moments.n <= n_payoffs:
        raise IdentificationError(
            f"There are {n_payoffs} payoffs but only {problem.moments.n} periods, so the matrix "
            "of their second moments cannot be inverted. Use fewer assets than periods."
        )
    if not multiplies_payoffs(source, equations):
        raise NotApplicableError(
            f"weight_matrix={name!r} takes the placeholder of each= as the payoff, but that is "
            "not what the discount factor multiplies. Put the arithmetic in each=, as in "
            "{'r': {'small': 'r1 - rf'}}, and write 'r * (1 - b * f)'."
        )
    return Payoffs(source, problem.mass, equations, centred=name == "hj-cov")
