"""One-step GMM block by block, so that later equations cannot move earlier estimates."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from momentreg.errors import IdentificationError, NotApplicableError
from momentreg.estimators.base import Estimator
from momentreg.estimators.estimate import Estimate
from momentreg.estimators.gmm.onestep import OneStep, Steps, is_root
from momentreg.estimators.influence import Influence
from momentreg.estimators.problem import Observations, Problem
from momentreg.estimators.quadratic import curvature, minimise_fixed
from momentreg.moments.variance.weighting import Weighting
from momentreg.moments.wrappers import Recombined
from momentreg.numerics.arrays import ALL, Array, times
from momentreg.numerics.linalg import inverse, least_squares, solve


@dataclass(frozen=True)
class _Block:
    """Its internal moments, its weighting with that one's root, and its own directions."""

    moments: Array
    weighting: Weighting
    root: Array
    directions: Array


class Sequential(OneStep):
    """Block b solves ``D_b'G'W_b g = 0``, along the directions D_b of its own parameters."""

    label = "Sequential GMM"
    needs_rows = True

    def prepared(self, problem: Problem) -> Estimator:
        source = problem.source
        problem.require_instruments(self.label)
        if not source.stages or source.coordinates.constrained is not None:
            raise NotApplicableError(
                "'sequential' is for the equations of Model, without constraints=. Use 'onestep'."
            )
        for stage in source.stages:
            if not 0 < len(stage.parameters) <= len(stage.named):
                raise IdentificationError(
                    f"The block {stage.name!r} has {len(stage.named)} moments for "
                    f"{len(stage.parameters)} parameters that no earlier block uses. 'sequential' "
                    "needs one or more, and as many moments. Reorder the equations, or use 'gmm'."
                )
        return super().prepared(problem)

    def first_weighting(self, problem: Problem) -> Weighting:
        return self.weighting_of(problem, problem.source.stages[-1])

    def _blocks(self, problem: Problem) -> list[_Block]:
        source, factors, out = problem.source, problem.moments.product_form(), []
        assert factors is not None
        default, slices = problem.first_weighting(), factors.slices
        whole, every = default.root(source.start), range(len(source.coordinates.basis))
        for stage in source.stages:
            own = np.concatenate([np.arange(problem.moments.q)[slices[j]] for j in stage.parts])
            given = stage is source.stages[-1] and self.weight_matrix is not None
            weighting = self.first_weighting(problem) if given else default
            chart = source.coordinates.chart({j: 0.0 for j in every if j not in stage.parameters})
            root = weighting.root(source.start) if given else whole[own]
            out.append(_Block(own, weighting, root, chart.matrix))
        return out

    def fit(self, problem: Problem, warm: Estimate | None = None) -> Estimate:
        source, blocks = problem.source, self._blocks(problem)
        theta, failure = source.start if warm is None else warm.theta, None
        for stage, block in zip(source.stages, blocks):
            others = enumerate(source.coordinates.to_user(theta))
            own, chart = problem.restricted(
                {j: v for j, v in others if j not in stage.parameters}, theta
            )
            own = own.with_moments(
                Recombined(own.moments, np.eye(problem.moments.q)[:, block.moments])
            )
            starts = [chart.back @ start for start in (theta, *problem.starts)]
            found = minimise_fixed(own, block.root[:, block.moments], starts)[0]
            theta, failure = chart.point(found.x), found.failure
            if failure is None and own.solved_exactly(found.x) and not is_root(own, found.x):
                failure = "the moments have no root where their criterion is least"
            if failure is not None:
                failure = f"in the block {stage.name!r}, {failure}"
                break
        return Estimate(theta, Steps(theta, blocks[-1].root, blocks[-1].root), failure, found.value)

    def response(self, problem: Problem, estimate: Estimate) -> Array:
        """``(AG)^-1 A``, where A stacks the blocks' own ``(G'WG)^-1 G'W``."""
        jacobian = problem.sums(estimate.theta)[1]
        stacked = np.vstack(
            [
                least_squares(b.root @ jacobian @ b.directions)[0] @ b.root
                for b in self._blocks(problem)
            ]
        )
        return solve(stacked @ jacobian, stacked)

    def robust(self, problem: Problem, estimate: Estimate) -> Influence:
        """With ``p_b = W_b g`` and its curvature C_b, the conditions have the derivative
        ``H = [D_b'(G'W_b G + C_b)]``. Block b's columns of ``H^-1`` carry its rows, which are
        those of ``StepInfluence``, to all parameters."""
        theta, blocks = estimate.theta, self._blocks(problem)
        total, jacobian = problem.sums(theta)
        slopes, pulls = [], []
        for block in blocks:
            weighted = block.root @ jacobian
            pulls.append((block.root @ total) @ block.root)
            bend = curvature(problem.moments, theta, problem.mass, pulls[-1])
            slopes.append(block.directions.T @ (weighted.T @ weighted + bend))
        carried = np.vsplit(inverse(np.vstack(slopes)).T, np.cumsum([len(s) for s in slopes])[:-1])

        def rows(where: Observations) -> Array:
            local, out = where.rows.at(theta), problem.moments.filled(np.zeros(len(theta)))
            for block, p, carry in zip(blocks, pulls, carried):
                on_slope = block.directions @ carry
                on_g = block.root.T @ (block.root @ jacobian @ on_slope)
                out += block.weighting.rows(theta, p, on_g)(where.rows, ALL)
                out -= local.dot(on_g) + times(local.pull(p), on_slope)
            return out

        return rows
