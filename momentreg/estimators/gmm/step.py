"""The misspecification-robust influence rows of one step of GMM.

One-step, two-step and iterated GMM all build their ``robust`` rows from these.

A step minimises ``g'S^-1 g`` over theta, for the total g of the moments and a matrix S that is
evaluated at an earlier point and then held fixed. Its estimate solves ``G'p = 0``, where G is the
Jacobian of g and ``p = S^-1 g``. Raising the mass m_i of row i moves g by g_i, G by G_i, and S by
``dS/dm_i``. Differentiating the condition gives

    dtheta/dm_i = -A'g_i - B'G_i'p + A'(dS/dm_i) p,

where B is the inverse of the Hessian of half the criterion, and ``A = S^-1 G B``.
"""

from __future__ import annotations

from momentreg.estimators.influence import by_blocks
from momentreg.estimators.problem import Observations, Problem
from momentreg.estimators.quadratic import Linearised
from momentreg.moments.variance.weighting import Covariance, Weighting
from momentreg.numerics.arrays import Array, times


class StepInfluence:
    """A function from ``Observations`` to the (n, k) rows ``dtheta/dm_i`` of one step.

    ``observations.rows`` is the ``Moments`` on which to evaluate them. It is the problem's own, or
    a copy on slightly moved data, which is how the effect of a first step is found.

    The rows hold ``weighted_at`` fixed. If that point is itself an estimate, the caller adds its
    influence rows times ``carry()``. The constructor's ``root`` is a root of ``S^-1`` there.

    Attributes
    ----------
    weighting : Weighting
        The rule that gives S and its derivatives.
    weighted_at : Array
        The point at which S was evaluated.
    theta : Array
        The step's estimate.
    system : Linearised
        Holds p, A as ``on_g``, and B as ``on_slope``.
    weight_rows : callable
        Gives the rows ``A'(dS/dm_i) p``, for some moments and a block of their rows.
    """

    def __init__(
        self, problem: Problem, weighting: Weighting, root: Array, weighted_at: Array, theta: Array
    ) -> None:
        self.weighting = weighting
        self.weighted_at = weighted_at
        self.theta = theta
        self.system = Linearised.at(problem, root, theta)
        self.weight_rows = weighting.rows(weighted_at, self.system.p, self.system.on_g)

    def __call__(self, observations: Observations) -> Array:
        """The influence rows, by blocks unless the weighting needs the whole sample at once."""
        return by_blocks(
            observations.rows,
            lambda block: self.block_rows(observations, block),
            whole=self.weighting.rows_at_once,
        )

    def block_rows(self, observations: Observations, block: slice) -> Array:
        """The influence rows of one block of data rows."""
        system = self.system
        local = observations.rows.at(self.theta, block)
        through_moments = local.dot(system.on_g) + times(local.pull(system.p), system.on_slope)
        return self.weight_rows(observations.rows, block) - through_moments

    def carry(self) -> Array:
        """The (k, k) matrix that takes a row of changes in ``weighted_at`` to changes in theta.

        It is the transpose of ``dtheta / d weighted_at = A' d(S p)/d weighted_at``, at fixed p.
        Only a ``Covariance`` has it, as no other weighting depends on the parameters.
        """
        assert isinstance(self.weighting, Covariance)
        slope, _ = self.weighting.derivatives(self.weighted_at, self.system.p)
        return slope.T @ self.system.on_g
