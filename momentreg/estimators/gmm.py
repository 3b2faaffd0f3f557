"""GMM in one step, two steps, iterated or continuously updated; 2SLS and 3SLS are cases of it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from momentreg.errors import NotApplicableError, OptionError, flag
from momentreg.estimators.base import (
    Estimate,
    Estimator,
    Influence,
    by_blocks,
    efficient_covariance,
    linear_influence,
)
from momentreg.estimators.problem import Problem, View
from momentreg.estimators.quadratic import (
    Linearised,
    minimise_fixed,
    minimise_updated,
    updated_system,
)
from momentreg.moments.dependence import Serial
from momentreg.moments.weighting import (
    Covariance,
    Fixed,
    Homoskedastic,
    InstrumentMetric,
    Weighting,
)
from momentreg.numerics.arrays import Array, times
from momentreg.numerics.linalg import inverse, sensitivity


@dataclass(frozen=True)
class Steps:
    """The first-step estimate, and the roots of the first and the last weight matrix."""

    first: Array
    first_root: Array
    root: Array


def check_weight_matrix(matrix: Any) -> Array | str | None:
    """None, ``"identity"``, or a symmetric positive definite array."""
    if matrix is None or (isinstance(matrix, str) and matrix.lower() == "identity"):
        return matrix
    message = "weight_matrix must be 'identity' or a symmetric, positive definite q x q array."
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

    def __init__(self, weight_matrix: Any = None, center: bool = False) -> None:
        self.weight_matrix, self.center = check_weight_matrix(weight_matrix), flag(center, "center")

    def prepared(self, problem: Problem) -> Estimator:
        if self.center and problem.homoskedastic:
            raise OptionError("center=True has no meaning with cov_type='unadjusted'. Drop one.")
        return self

    def first_weighting(self, problem: Problem) -> Weighting:
        source, matrix = problem.source, self.weight_matrix
        if matrix is None and source.first_root is None:
            return InstrumentMetric(problem.moments, problem.mass)
        if matrix is None and source.first_root is not None:
            return Fixed(source.first_root)
        if not isinstance(matrix, np.ndarray):
            return Fixed(source.moment_basis)
        if len(matrix) != problem.moments.q:
            raise OptionError(
                f"weight_matrix is {len(matrix)} x {len(matrix)}, but the model has "
                f"{problem.moments.q} moments. Its order is that of model.moment_names."
            )
        return Fixed(np.linalg.cholesky(matrix).T @ source.moment_basis)

    def fit(self, problem: Problem, warm: Estimate | None = None) -> Estimate:
        start = problem.source.start if warm is None else warm.state.first
        root = self.first_weighting(problem).root(start)
        found, optima = minimise_fixed(problem, root, [start, *problem.starts])
        estimate = Estimate(found.x, Steps(found.x, root, root), found.failure, found.value, optima)
        if (
            found.failure is None
            and solved_exactly(problem, estimate)
            and not _is_root(problem, found.x)
        ):
            return replace(
                estimate, failure="the moments have no root where their criterion is least"
            )
        return estimate

    def conventional(self, problem: Problem, estimate: Estimate) -> Influence:
        jacobian = problem.sums(estimate.theta)[1]
        return linear_influence(estimate.theta, sensitivity(estimate.state.root, jacobian))

    def unadjusted(self, problem: Problem, estimate: Estimate) -> Array:
        response = sensitivity(estimate.state.root, problem.sums(estimate.theta)[1])
        return response @ problem.covariance().matrix(estimate.theta) @ response.T

    def robust(self, problem: Problem, estimate: Estimate) -> Influence:
        steps = estimate.state
        return _Stage(
            problem, self.first_weighting(problem), steps.first_root, steps.first, steps.first
        )


class _Stage:
    """Influence rows of ``G'p = 0, S(weighted_at) p = g``, holding ``weighted_at`` fixed."""

    def __init__(
        self, problem: Problem, weighting: Weighting, root: Array, weighted_at: Array, theta: Array
    ) -> None:
        self.weighting, self.weighted_at, self.theta = weighting, weighted_at, theta
        system = Linearised.at(problem, root, theta)
        self.p, self.on_g, self.on_slope = system.p, system.on_g, system.on_slope
        self.rows = weighting.rows(weighted_at, self.p, self.on_g)

    def carry(self) -> Array:
        """Maps rows for ``weighted_at`` to their effect on this stage."""
        assert isinstance(self.weighting, Covariance)
        return self.weighting.derivatives(self.weighted_at, self.p)[0].T @ self.on_g

    def block(self, view: View, block: slice) -> Array:
        local = view.rows.at(self.theta, block)
        own = local.dot(self.on_g) + times(local.pull(self.p), self.on_slope)
        return self.rows(view.rows, block) - own

    def __call__(self, view: View) -> Array:
        return by_blocks(view.rows, lambda block: self.block(view, block), self.weighting.whole)


def solved_exactly(problem: Problem, estimate: Estimate) -> bool:
    """Whether the moments are zero at the estimate, so that no weight matrix matters."""
    box = problem.source.box
    return not problem.overidentified and (box is None or not box.touches(estimate.theta).any())


def _is_root(problem: Problem, theta: Array) -> bool:
    if problem.moments.linear:
        return True
    local = problem.moments.at(theta)
    rounding = np.abs(local.jacobian(problem.mass)) @ np.abs(theta)
    size = problem.mass @ np.abs(local.rows())
    return bool((np.abs(local.total(problem.mass)) <= 1e-7 * size + 1e-10 * rounding).all())


class TwoStep(OneStep):
    """Efficient GMM, weighted by the moment covariance at the one-step estimate."""

    label = "Two-step GMM"

    def covariance(self, problem: Problem) -> Covariance:
        return problem.covariance(self.center)

    def fit(self, problem: Problem, warm: Estimate | None = None) -> Estimate:
        first = OneStep.fit(self, problem, warm)
        if solved_exactly(problem, first):
            return first
        if first.failure is not None:
            return replace(first, failure=f"in the first step, {first.failure}")
        return self.second(problem, first, first.theta if warm is None else warm.theta)

    def second(self, problem: Problem, previous: Estimate, start: Array) -> Estimate:
        root = self.covariance(problem).root(previous.theta)
        found, optima = minimise_fixed(problem, root, [start, *problem.starts])
        optima = tuple((theta, 2 * value) for theta, value in optima)
        return Estimate(
            found.x, replace(previous.state, root=root), found.failure, 2 * found.value, optima
        )

    def robust(self, problem: Problem, estimate: Estimate) -> Influence:
        steps = estimate.state
        first = OneStep.robust(self, problem, estimate)
        assert isinstance(first, _Stage)
        last = _Stage(problem, self.covariance(problem), steps.root, steps.first, estimate.theta)
        carry = last.carry()

        def rows(view: View) -> Array:
            def block_rows(block: slice) -> Array:
                return last.block(view, block) + times(first.block(view, block), carry)

            return by_blocks(view.rows, block_rows, last.weighting.whole)

        return rows

    def cautions(self, problem: Problem) -> list[str]:
        if not isinstance(problem.dependence, Serial):
            return []
        return [
            "With a HAC weight matrix, misspecified GMM has no root-n theory (Hall and Inoue "
            "2003). These standard errors treat the bandwidth as fixed; method='onestep' "
            "avoids that."
        ]


class Iterated(TwoStep):
    """Two-step GMM repeated until the estimate weights itself."""

    label = "Iterated GMM"

    def fit(self, problem: Problem, warm: Estimate | None = None) -> Estimate:
        estimate = TwoStep.fit(self, problem) if warm is None else warm
        if warm is not None and not problem.overidentified:
            return TwoStep.fit(self, problem, warm)
        if estimate.failure is not None or solved_exactly(problem, estimate):
            return estimate
        optima, plain, last = estimate.optima, replace(problem, starts=()), np.inf
        for _ in range(problem.maxiter):
            previous, estimate = estimate, self.second(plain, estimate, estimate.theta)
            if estimate.failure is not None:
                return estimate
            metric = estimate.state.root @ plain.sums(estimate.theta)[1]
            size = float(np.sum((metric @ (estimate.theta - previous.theta)) ** 2))
            if size < 1e-22 or last <= size < 1e-14:
                return replace(estimate, optima=optima)
            if last / 20 < size < 0.1:
                estimate = self._extrapolated(plain, previous.theta, estimate, metric)
            last = size
        return replace(estimate, failure="the weight matrix did not settle; it may be cycling")

    def _extrapolated(
        self, problem: Problem, before: Array, after: Estimate, metric: Array
    ) -> Estimate:
        """Jump to where slow iterations are heading, if they contract and that is near."""
        stage = _Stage(problem, self.covariance(problem), after.state.root, before, after.theta)
        slope = stage.carry().T
        if not np.abs(np.linalg.eigvals(slope)).max() < 1:
            return after
        limit = before + np.linalg.solve(np.eye(len(slope)) - slope, after.theta - before)
        box = problem.source.box
        inside = box is None or not (box.touches(limit) | box.touches(after.theta)).any()
        near = np.linalg.norm(metric @ (limit - after.theta)) < 0.5
        return replace(after, theta=limit) if inside and near else after

    def robust(self, problem: Problem, estimate: Estimate) -> Influence:
        theta = estimate.theta
        stage = _Stage(problem, self.covariance(problem), estimate.state.root, theta, theta)
        feedback = inverse(np.eye(len(theta)) - stage.carry())
        return lambda view: times(stage(view), feedback)


class ContinuouslyUpdated(TwoStep):
    """The minimum of the criterion whose weight matrix moves with the parameters."""

    label = "Continuously updated GMM"

    def fit(self, problem: Problem, warm: Estimate | None = None) -> Estimate:
        start = (
            TwoStep.fit(self, problem, warm) if warm is None or not problem.overidentified else warm
        )
        if start.failure is not None or solved_exactly(problem, start):
            return start
        covariance = self.covariance(problem)
        found, optima = minimise_updated(problem, covariance, [start.theta, *problem.starts])
        steps = (
            start.state
            if np.isinf(found.value)
            else replace(start.state, root=covariance.root(found.x))
        )
        return Estimate(
            found.x, steps, found.failure, 2 * found.value, tuple((x, 2 * v) for x, v in optima)
        )

    def robust(self, problem: Problem, estimate: Estimate) -> Influence:
        theta, root, covariance = estimate.theta, estimate.state.root, self.covariance(problem)
        p, _, hessian, net = updated_system(problem, covariance, theta, root, *problem.sums(theta))
        on_slope = inverse(hessian)
        on_g = root.T @ (root @ net) @ on_slope
        weight_rows = covariance.rows(theta, p, on_g, on_slope)

        def rows(view: View) -> Array:
            def block_rows(block: slice) -> Array:
                local = view.rows.at(theta, block)
                return (
                    weight_rows(view.rows, block) - local.dot(on_g) - times(local.pull(p), on_slope)
                )

            return by_blocks(view.rows, block_rows, covariance.whole)

        return rows


def is_weighted_gmm(estimator: Estimator) -> bool:
    """Whether this is GMM whose weight matrix follows the covariance type."""
    return isinstance(estimator, TwoStep) and not isinstance(estimator, ThreeStage)


def require_instruments(problem: Problem, what: str) -> None:
    if problem.moments.factors() is None:
        raise NotApplicableError(
            f"{what} needs residuals and instruments, which a moment function or a QIF model "
            "does not have. Use 'onestep' or 'gmm' with robust errors."
        )


class TwoStage(OneStep):
    """Two-stage least squares."""

    label = "2SLS"

    def __init__(self) -> None:
        super().__init__()

    def prepared(self, problem: Problem) -> Estimator:
        require_instruments(problem, self.label)
        return self


class ThreeStage(TwoStep):
    """Two-step GMM weighted by the covariance of the 2SLS residuals."""

    label = "3SLS"

    def __init__(self) -> None:
        super().__init__()

    def prepared(self, problem: Problem) -> Estimator:
        require_instruments(problem, self.label)
        return self

    def covariance(self, problem: Problem) -> Covariance:
        return Homoskedastic(problem.moments, problem.mass)

    def unadjusted(self, problem: Problem, estimate: Estimate) -> Array:
        root = self.covariance(problem).root(estimate.state.first)
        return efficient_covariance(problem, estimate.theta, root)

    def cautions(self, problem: Problem) -> list[str]:
        return []
