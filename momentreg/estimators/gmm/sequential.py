"""One-step GMM on a system, stage by stage, so that later equations cannot move earlier estimates.

A *stage* is the equations of one entry of the model's formula; messages call it a block. Each
stage estimates the parameters that no earlier stage uses, with all other parameters held fixed.
The option ``weight_matrix`` applies to the last stage, and the others have the weights of 2SLS.

With the total g of all moments and its Jacobian G, stage b solves

    D_b'G'W_b g = 0.

Its weight matrix W_b is zero outside its own moments, and the columns of D_b are the directions in
theta of its own parameters. The influence rows come from these conditions taken together, so they
include the error that earlier stages pass on to later ones.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from momentreg.checks import plural
from momentreg.errors import IdentificationError, NotApplicableError
from momentreg.estimators.base import Estimator
from momentreg.estimators.estimate import Estimate, failure_in
from momentreg.estimators.gmm.onestep import GmmState, OneStep, step_failure
from momentreg.estimators.influence import Influence
from momentreg.estimators.problem import Observations, Problem
from momentreg.estimators.quadratic import minimise_fixed
from momentreg.moments.source import Stage
from momentreg.moments.variance.weighting import Weighting
from momentreg.moments.wrappers import Recombined
from momentreg.numerics.arrays import ALL, Array, times
from momentreg.numerics.linalg import inverse, least_squares, solve
from momentreg.numerics.newton import SearchResult


@dataclass(frozen=True)
class _WeightedStage:
    """One stage of equations, with what is needed to solve it.

    Attributes
    ----------
    definition : Stage
        The stage's name, and the positions of its equations and of its own parameters.
    positions : Array
        The positions of its moments in g.
    weighting : Weighting
        The rule that gives W_b, and its derivatives in each row's mass.
    root : Array
        A root of W_b, of shape (the stage's moments, q).
    directions : Array
        D_b, of shape (k, the stage's parameters).
    """

    definition: Stage
    positions: Array
    weighting: Weighting
    root: Array
    directions: Array


class Sequential(OneStep):
    """One-step GMM on each stage of equations in turn."""

    label = "Sequential GMM"
    needs_rows = True

    def prepared(self, problem: Problem) -> Estimator:
        """Refuse unless each stage has parameters of its own, and enough moments for them."""
        source = problem.source
        problem.require_instruments(self.label, "Use fit('onestep').")
        if not source.stages:
            raise NotApplicableError(
                "'sequential' fits the equations of mr.Model(...) one after another, so it does "
                "not apply to this model. Use fit('onestep')."
            )
        if source.coordinates.constrained is not None:
            raise NotApplicableError(
                "'sequential' does not go with constraints=. Use fit('onestep')."
            )
        for stage in source.stages:
            _require_identified(stage)
        return super().prepared(problem)

    def first_weighting(self, problem: Problem) -> Weighting:
        """The weighting that ``weight_matrix`` gives the last stage."""
        return self.chosen_weighting(problem, problem.source.stages[-1])

    def _weighted_stages(self, problem: Problem) -> list[_WeightedStage]:
        """The model's stages, in the order in which they are solved."""
        source = problem.source
        product = problem.moments.product_form()
        assert product is not None
        all_moments = np.arange(problem.moments.q)
        all_parameters = range(len(source.coordinates.basis))
        default_weighting = problem.first_weighting()
        default_root = default_weighting.root(source.start)

        stages = []
        for stage in source.stages:
            positions = np.concatenate([all_moments[product.slices[j]] for j in stage.parts])
            if stage is source.stages[-1] and self.weight_matrix is not None:
                weighting = self.first_weighting(problem)
                root = weighting.root(source.start)
            else:
                # The default root is block diagonal, so these rows touch no other moment.
                weighting = default_weighting
                root = default_root[positions]
            # With the others fixed at any values, a chart's matrix moves only these parameters.
            others_fixed = {j: 0.0 for j in all_parameters if j not in stage.parameters}
            directions = source.coordinates.chart(others_fixed).matrix
            stages.append(_WeightedStage(stage, positions, weighting, root, directions))
        return stages

    def fit(self, problem: Problem, warm: Estimate | None = None) -> Estimate:
        """Solve the stages in order. The weight matrix and criterion kept are the last stage's."""
        stages = self._weighted_stages(problem)
        theta = problem.source.start if warm is None else warm.theta
        failure = None
        for stage in stages:
            minimum = _solve_stage(problem, stage, theta)
            theta = minimum.x
            if minimum.failure is not None:
                failure = failure_in(f"the stage {stage.definition.name!r}", minimum.failure)
                break
        last_root = stages[-1].root
        state = GmmState(theta, one_step_root=last_root, root=last_root)
        return Estimate(theta, state, failure, minimum.value)

    def response(self, problem: Problem, estimate: Estimate) -> Array:
        """The (k, q) matrix H of the conventional rows ``-H g_i``.

        It is ``(AG)^-1 A``, where A stacks each stage's ``(J'W_b J)^-1 J'W_b`` for ``J = G D_b``.
        """
        _, jacobian = problem.sums(estimate.theta)
        stage_responses = []
        for stage in self._weighted_stages(problem):
            left_inverse, _ = least_squares(stage.root @ jacobian @ stage.directions)
            stage_responses.append(left_inverse @ stage.root)
        stacked = np.vstack(stage_responses)
        return solve(stacked @ jacobian, stacked)

    def robust(self, problem: Problem, estimate: Estimate) -> Influence:
        """The derivative of the estimate in each row's mass m_i.

        Let ``p_b = W_b g``, and let C_b be the Hessian of ``p_b'g`` at fixed p_b. The conditions'
        derivative in theta is the (k, k) matrix F that stacks ``D_b'(G'W_b G + C_b)``. Let E_b be
        stage b's columns of ``F^-1``, ``B_b = D_b E_b'`` and ``A_b = W_b G B_b``. Then

            dtheta/dm_i = sum_b [A_b'(dS_b/dm_i) p_b - A_b'g_i - B_b'G_i'p_b],

        where S_b is the inverse of W_b on the stage's moments.
        """
        theta = estimate.theta
        stages = self._weighted_stages(problem)
        total, jacobian = problem.sums(theta)
        p_by_stage = [(stage.root @ total) @ stage.root for stage in stages]

        condition_slopes = []
        for stage, p in zip(stages, p_by_stage):
            weighted_jacobian = stage.root @ jacobian
            moment_curvature = problem.moments.total_curvature(theta, problem.mass, p)
            hessian = weighted_jacobian.T @ weighted_jacobian + moment_curvature
            condition_slopes.append(stage.directions.T @ hessian)
        stage_ends = np.cumsum([len(slopes) for slopes in condition_slopes])
        # Each stage's E_b'.
        inverse_by_stage = np.vsplit(inverse(np.vstack(condition_slopes)).T, stage_ends[:-1])

        def rows(observations: Observations) -> Array:
            local = observations.rows.at(theta)
            influence = problem.moments.filled(np.zeros(len(theta)))  # Zeros, of shape (n, k).
            for stage, p, stage_inverse in zip(stages, p_by_stage, inverse_by_stage):
                on_slope = stage.directions @ stage_inverse  # B_b
                on_g = stage.root.T @ (stage.root @ jacobian @ on_slope)  # A_b
                through_weight_matrix = stage.weighting.rows(theta, p, on_g)
                influence += through_weight_matrix(observations.rows, ALL)
                influence -= local.dot(on_g) + times(local.pull(p), on_slope)
            return influence

        return rows


def _solve_stage(problem: Problem, stage: _WeightedStage, theta: Array) -> SearchResult:
    """Minimise one stage's criterion over its own parameters, with the others as in ``theta``.

    The result's ``x`` is the whole of the new theta.
    """
    params = problem.source.coordinates.to_user(theta)
    others = {j: value for j, value in enumerate(params) if j not in stage.definition.parameters}
    # The chart maps theta to the stage's parameters (``back``), and those to theta (``point``).
    restricted, chart = problem.restricted(others, theta)
    selection = np.eye(problem.moments.q)[:, stage.positions]
    stage_problem = restricted.with_moments(Recombined(restricted.moments, selection))
    starts = [chart.back @ start for start in (theta, *problem.starts)]
    minimum = minimise_fixed(stage_problem, stage.root[:, stage.positions], starts).best
    return SearchResult(chart.point(minimum.x), minimum.value, step_failure(stage_problem, minimum))


def _require_identified(stage: Stage) -> None:
    """Refuse a stage that has no parameters of its own, or fewer moments than such parameters."""
    n_moments = len(stage.moment_positions)
    n_parameters = len(stage.parameters)
    if n_parameters == 0:
        raise IdentificationError(
            f"'sequential' fits the equations in stages, but the stage {stage.name!r} has no "
            "parameter of its own to estimate. Reorder the equations, or use 'gmm' to fit them "
            "jointly."
        )
    if n_parameters > n_moments:
        raise IdentificationError(
            f"'sequential' fits the equations in stages, but the stage {stage.name!r} has only "
            f"{n_moments} {plural('moment', n_moments)} for {n_parameters} parameters that no "
            "earlier stage estimates. Reorder the equations, or use 'gmm' to fit them jointly."
        )
