"""One-step GMM on a system, block by block, so that later equations cannot move earlier estimates.

A block is the equations of one entry of the model's formula; the model calls it a ``Stage``. Each
block estimates the parameters that no earlier block uses, with all other parameters held fixed.
The option ``weight_matrix`` applies to the last block, and the others have the weights of 2SLS.

With the total g of all moments and its Jacobian G, block b solves

    D_b'G'W_b g = 0.

Its weight matrix W_b is zero outside its own moments, and the columns of D_b are the directions in
theta of its own parameters. The influence rows come from these conditions taken together, so they
include the error that earlier blocks pass on to later ones.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from momentreg.errors import IdentificationError, NotApplicableError
from momentreg.estimators.base import Estimator
from momentreg.estimators.estimate import Estimate
from momentreg.estimators.gmm.onestep import GmmState, OneStep, step_failure
from momentreg.estimators.influence import Influence
from momentreg.estimators.problem import Observations, Problem
from momentreg.estimators.quadratic import curvature, minimise_fixed
from momentreg.moments.source import Stage
from momentreg.moments.variance.weighting import Weighting
from momentreg.moments.wrappers import Recombined
from momentreg.numerics.arrays import ALL, Array, times
from momentreg.numerics.linalg import inverse, least_squares, solve
from momentreg.numerics.newton import SearchResult


@dataclass(frozen=True)
class _Block:
    """One block of equations, with what is needed to solve it.

    Attributes
    ----------
    stage : Stage
        The block's name, and the positions of its equations and of its own parameters.
    positions : Array
        The positions of its moments in g.
    weighting : Weighting
        The rule that gives W_b, and its derivatives in each row's mass.
    root : Array
        A root of W_b, of shape (the block's moments, q).
    directions : Array
        D_b, of shape (k, the block's parameters).
    """

    stage: Stage
    positions: Array
    weighting: Weighting
    root: Array
    directions: Array


class Sequential(OneStep):
    """One-step GMM on each block of equations in turn."""

    label = "Sequential GMM"
    needs_rows = True

    def prepared(self, problem: Problem) -> Estimator:
        """Refuse unless each block has parameters of its own, and enough moments for them."""
        source = problem.source
        problem.require_instruments(self.label)
        if not source.stages or source.coordinates.constrained is not None:
            raise NotApplicableError(
                "'sequential' is for the equations of Model, without constraints=. Use 'onestep'."
            )
        for stage in source.stages:
            n_moments = len(stage.moment_positions)
            n_parameters = len(stage.parameters)
            if not 0 < n_parameters <= n_moments:
                raise IdentificationError(
                    f"The block {stage.name!r} has {n_moments} moments for "
                    f"{n_parameters} parameters that no earlier block uses. 'sequential' "
                    "needs one or more, and as many moments. Reorder the equations, or use 'gmm'."
                )
        return super().prepared(problem)

    def first_weighting(self, problem: Problem) -> Weighting:
        """The weighting that ``weight_matrix`` gives the last block."""
        return self.chosen_weighting(problem, problem.source.stages[-1])

    def _blocks(self, problem: Problem) -> list[_Block]:
        """The model's blocks, in the order in which they are solved."""
        source = problem.source
        product = problem.moments.product_form()
        assert product is not None
        all_moments = np.arange(problem.moments.q)
        all_parameters = range(len(source.coordinates.basis))
        default_weighting = problem.first_weighting()
        default_root = default_weighting.root(source.start)

        blocks = []
        for stage in source.stages:
            positions = np.concatenate([all_moments[product.slices[j]] for j in stage.parts])
            if stage is source.stages[-1] and self.weight_matrix is not None:
                weighting = self.first_weighting(problem)
                root = weighting.root(source.start)
            else:
                # The default root is block diagonal, so these rows touch no other moment.
                weighting = default_weighting
                root = default_root[positions]
            others_fixed = {j: 0.0 for j in all_parameters if j not in stage.parameters}
            directions = source.coordinates.chart(others_fixed).matrix
            blocks.append(_Block(stage, positions, weighting, root, directions))
        return blocks

    def fit(self, problem: Problem, warm: Estimate | None = None) -> Estimate:
        """Solve the blocks in order. The weight matrix and criterion kept are the last block's."""
        blocks = self._blocks(problem)
        theta = problem.source.start if warm is None else warm.theta
        failure = None
        for block in blocks:
            minimum = _solve_block(problem, block, theta)
            theta = minimum.x
            if minimum.failure is not None:
                failure = f"in the block {block.stage.name!r}, {minimum.failure}"
                break
        last_root = blocks[-1].root
        return Estimate(theta, GmmState(theta, last_root, last_root), failure, minimum.value)

    def response(self, problem: Problem, estimate: Estimate) -> Array:
        """The (k, q) matrix H of the conventional rows ``-H g_i``.

        It is ``(AG)^-1 A``, where A stacks each block's ``(J'W_b J)^-1 J'W_b`` for ``J = G D_b``.
        """
        _, jacobian = problem.sums(estimate.theta)
        block_responses = []
        for block in self._blocks(problem):
            left_inverse, _ = least_squares(block.root @ jacobian @ block.directions)
            block_responses.append(left_inverse @ block.root)
        stacked = np.vstack(block_responses)
        return solve(stacked @ jacobian, stacked)

    def robust(self, problem: Problem, estimate: Estimate) -> Influence:
        """The derivative of the estimate in each row's mass m_i.

        Let ``p_b = W_b g``, and let C_b be the Hessian of ``p_b'g`` at fixed p_b. The conditions'
        derivative in theta is the (k, k) matrix F that stacks ``D_b'(G'W_b G + C_b)``. Let E_b be
        block b's columns of ``F^-1``, ``B_b = D_b E_b'`` and ``A_b = W_b G B_b``. Then

            dtheta/dm_i = sum_b [A_b'(dS_b/dm_i) p_b - A_b'g_i - B_b'G_i'p_b],

        where S_b is the inverse of W_b on the block's moments.
        """
        theta = estimate.theta
        blocks = self._blocks(problem)
        total, jacobian = problem.sums(theta)
        p_by_block = [(block.root @ total) @ block.root for block in blocks]

        condition_slopes = []
        for block, p in zip(blocks, p_by_block):
            weighted_jacobian = block.root @ jacobian
            moment_curvature = curvature(problem.moments, theta, problem.mass, p)
            hessian = weighted_jacobian.T @ weighted_jacobian + moment_curvature
            condition_slopes.append(block.directions.T @ hessian)
        block_ends = np.cumsum([len(slopes) for slopes in condition_slopes])
        # Each block's E_b'.
        inverse_parts = np.vsplit(inverse(np.vstack(condition_slopes)).T, block_ends[:-1])

        def rows(observations: Observations) -> Array:
            local = observations.rows.at(theta)
            influence = problem.moments.filled(np.zeros(len(theta)))
            for block, p, inverse_part in zip(blocks, p_by_block, inverse_parts):
                on_slope = block.directions @ inverse_part  # B_b
                on_g = block.root.T @ (block.root @ jacobian @ on_slope)  # A_b
                influence += block.weighting.rows(theta, p, on_g)(observations.rows, ALL)
                influence -= local.dot(on_g) + times(local.pull(p), on_slope)
            return influence

        return rows


def _solve_block(problem: Problem, block: _Block, theta: Array) -> SearchResult:
    """Minimise one block's criterion over its own parameters, with the others as in ``theta``.

    The result's ``x`` is the whole of the new theta.
    """
    params = problem.source.coordinates.to_user(theta)
    others = {j: value for j, value in enumerate(params) if j not in block.stage.parameters}
    # The chart maps theta to the block's parameters (``back``), and those to theta (``point``).
    restricted, chart = problem.restricted(others, theta)
    selection = np.eye(problem.moments.q)[:, block.positions]
    block_problem = restricted.with_moments(Recombined(restricted.moments, selection))
    starts = [chart.back @ start for start in (theta, *problem.starts)]
    minimum = minimise_fixed(block_problem, block.root[:, block.positions], starts).best
    return SearchResult(chart.point(minimum.x), minimum.value, step_failure(block_problem, minimum))
