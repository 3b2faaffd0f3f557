"""The derivative of one step of GMM in each row's mass."""

from __future__ import annotations

from momentreg.estimators.influence import by_blocks
from momentreg.estimators.problem import Observations, Problem
from momentreg.estimators.quadratic import Linearised
from momentreg.moments.variance.weighting import Covariance, Weighting
from momentreg.numerics.arrays import Array, times


class StepInfluence:
    """Influence rows of the estimate ``theta`` that solves ``G'p = 0``, for ``p = S^-1 g``.

    S is ``weighting`` at ``weighted_at``, and ``root`` is a root of its inverse. In the mass m_i,
    g moves by g_i, G by G_i, and ``S p`` by ``(dS/dm_i) p``. With A and B as in ``Linearised``,

        dtheta/dm_i = -A'g_i - B'G_i'p + A'(dS/dm_i) p,

    while ``weighted_at`` stays where it is. ``carry`` gives what its own movement adds.
    """

    def __init__(
        self, problem: Problem, weighting: Weighting, root: Array, weighted_at: Array, theta: Array
    ) -> None:
        self.weighting, self.weighted_at, self.theta = weighting, weighted_at, theta
        self.system = Linearised.at(problem, root, theta)
        self.weight_rows = weighting.rows(weighted_at, self.system.p, self.system.on_g)

    def carry(self) -> Array:
        """D', for ``D = dtheta / d weighted_at = A' d(S p)/d weighted_at``."""
        assert isinstance(self.weighting, Covariance)
        return self.weighting.derivatives(self.weighted_at, self.system.p)[0].T @ self.system.on_g

    def block(self, where: Observations, block: slice) -> Array:
        local, system = where.rows.at(self.theta, block), self.system
        own = local.dot(system.on_g) + times(local.pull(system.p), system.on_slope)
        return self.weight_rows(where.rows, block) - own

    def __call__(self, where: Observations) -> Array:
        return by_blocks(where.rows, lambda block: self.block(where, block), self.weighting.whole)
