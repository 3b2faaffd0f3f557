"""The base class of the estimators that minimise a weighted sum over pairs of residuals.

If ``E[u | Z] = 0``, the residuals u of rows with similar Z do not covary. So these estimators
minimise ``sum_ij W_ij u_i'u_j``, where a kernel W_ij measures how alike Z_i and Z_j are. With the
derivative J of u, the estimate solves ``(WJ)'u = 0``, so the rows of WJ act as its instruments.

That published, or *plain*, form can be biased in two ways. After a first fit, ``revised`` measures
both, and changes the form where they matter.

- *Related pairs*, whose errors are correlated, pull the estimate towards least squares. They can be
  left out of W. ``Related`` is a set of such pairs, and ``Exposure`` measures their bias.
- The fitted parameters take up part of the noise, so the minimum is negative on average, in
  proportion to the residual's variance. That rewards a parameter for inflating the residuals. The
  *scale-free* form therefore divides each residual by its root mean square at every theta.

The base class ``PairWeights`` gives the products with W and the pairs ``left_out``, and a subclass
supplies the kernel. ``left_out`` is a ``Related``, which always has each row's pair with itself, or
None to keep every pair. A ``Pairs`` record holds u, J, ``Wu`` (``neighbours``) and WJ at one theta.
"""

from __future__ import annotations

import copy
from typing import NamedTuple, Self

import numpy as np

from momentreg.checks import flag
from momentreg.estimators.conditional.base import Conditional, conditioning_of
from momentreg.estimators.conditional.pairwise.criterion import Criterion
from momentreg.estimators.conditional.pairwise.minima import CONSISTENT_BELOW
from momentreg.estimators.conditional.pairwise.pairs import Pairs, sum_over_equations
from momentreg.estimators.conditional.pairwise.related import (
    Exposure,
    Related,
    beyond_clusters,
    in_clusters,
)
from momentreg.estimators.conditional.pairwise.search import LinearInstruments, find_estimate
from momentreg.estimators.conditional.pairwise.starts import LinearPart
from momentreg.estimators.conditional.pairwise.weights import PairWeights
from momentreg.estimators.estimate import Estimate
from momentreg.estimators.influence import Influence
from momentreg.estimators.problem import Observations, Problem
from momentreg.numerics.arrays import ALL, Array, times
from momentreg.numerics.linalg import SingularError, inverse

# In standard errors. A bias of this size takes a 5% test to 6.9%.
TOLERATED_SCALE_BIAS = 0.4


class _TrialFit(NamedTuple):
    """A fit that was made to decide on the scale-free form, and need not be made again."""

    problem: Problem
    estimate: Estimate


class Pairwise(Conditional, PairWeights):
    """An estimator that minimises ``sum_ij W_ij u_i'u_j``.

    Attributes
    ----------
    scale_free : bool or None
        Whether to use the scale-free form. None starts with the plain one, and lets ``revised``
        choose.
    omits_own_pairs : bool
        Whether the method as published leaves out each row's pair with itself.
    plain_theta : Array or None
        The plain estimate that showed the need for the scale-free form, which also searches from
        there.
    """

    omits_own_pairs = False
    plain_theta: Array | None = None
    _trial: _TrialFit | None = None

    def __init__(self, scale_free: bool | None = None) -> None:
        self.scale_free = None if scale_free is None else flag(scale_free, "scale_free")

    @property
    def divides_by_scale(self) -> bool:
        """Whether this is the scale-free form."""
        return bool(self.scale_free)

    def criterion_of(self, problem: Problem) -> Criterion:
        """Return this method's criterion on a problem, as a function of theta."""
        return Criterion(problem, self, scale_free=self.divides_by_scale)

    def pairs(self, problem: Problem, theta: Array) -> Pairs:
        """Return the residuals and their derivatives at ``theta``, with their products with W."""
        return self.criterion_of(problem).pairs(theta)

    def prepared(self, problem: Problem) -> Self:
        """Return a copy with its kernel built, less the pairs that this form always leaves out."""
        super().prepared(problem)
        estimator = copy.copy(self)
        omits_clusters = self.omits_own_pairs or self.scale_free
        estimator.left_out = in_clusters(problem) if omits_clusters else None
        return estimator.on_rows(conditioning_of(problem), ALL)

    def fit(self, problem: Problem, warm: Estimate | None = None) -> Estimate:
        """Minimise the criterion, unless ``revised`` has already tried this very fit."""
        trial = self._trial
        if warm is None and trial is not None and trial.problem is problem:
            return trial.estimate
        return find_estimate(self.criterion_of(problem), warm, self.plain_theta)

    def details(self, estimate: Estimate) -> list[str]:
        """Return the ways in which the form differs from the published one, for the summary."""
        details = ["scale-free"] if self.scale_free else []
        if self.left_out is not None and (self.left_out.groupings or not self.omits_own_pairs):
            details.append(self.left_out.describe())
        return details

    # The choice of the form.

    def revised(self, problem: Problem, estimate: Estimate) -> Self | None:
        """Return a form without the biases that this estimate shows to matter; None if none do."""
        with_fewer_pairs = self.without_related(problem, estimate)
        current = self if with_fewer_pairs is None else with_fewer_pairs
        scale_free = current._scale_free_if_needed(problem, estimate)
        return with_fewer_pairs if scale_free is None else scale_free

    def fit_as_pilot(self, problem: Problem) -> tuple[Self, Estimate]:
        """Fit for the use of another method or a test, in the scale-free form if that is needed.

        Returns the form that was chosen, and its estimate.
        """
        estimate = self.fit(problem)
        scale_free = self._scale_free_if_needed(problem, estimate)
        if scale_free is None:
            return self, estimate
        return scale_free, scale_free.fit(problem)

    def without_related(self, problem: Problem, estimate: Estimate) -> Self | None:
        """Return a copy without each further set of related pairs that could bias the estimate.

        Returns None if no set could.
        """
        candidates = list(beyond_clusters(problem))
        # The pairs within clusters come first, unless they are left out already.
        if self.left_out is None or len(self.left_out.groupings) < len(problem.dependence.clusters):
            candidates.insert(0, in_clusters(problem))
        if not candidates or estimate.failure is not None:
            return None
        pairs = self.pairs(problem, estimate.theta)
        u, mass = pairs.residuals, problem.mass
        exposure = Exposure.of(problem, pairs)
        current = self
        for candidate in candidates:
            thinned = current.without((current.left_out or Related()) | candidate)
            # Sets overlap, so only the pairs that are not left out yet count against this one.
            newly_left_out = thinned.left_out_sums(u, mass) - current.left_out_sums(u, mass)
            if exposure.biased_by(mass @ (u * newly_left_out)):
                current = thinned
        return None if current is self else current

    def scale_bias(self, problem: Problem, estimate: Estimate) -> float:
        """Return the largest bias, in standard errors, that the scale-free form would remove."""
        if self.scale_free:
            return 0.0
        pairs = self.pairs(problem, estimate.theta)
        if self.left_out is None:
            own_pair_sums = (problem.mass * self.diagonal()) @ pairs.residuals**2
        else:
            own_pair_sums = np.zeros(problem.moments.q)
        return Exposure.of(problem, pairs).actual_bias(own_pair_sums)

    def _scale_free_if_needed(self, problem: Problem, plain: Estimate) -> Self | None:
        """Return the scale-free form if the ``plain`` estimate shows the need; otherwise None.

        The user's own choice stands. A linear model keeps its closed form, and has a caution
        instead.
        """
        if self.scale_free is not None or problem.moments.linear:
            return None
        scale_free = self.without(self.left_out or in_clusters(problem))
        scale_free.scale_free = True
        if plain.failure is not None or plain.warnings:
            # The plain criterion may fall without limit as the residuals grow.
            trial = scale_free._try_fit(problem)
            return scale_free if trial.failure is None and not trial.warnings else None
        scale_free.plain_theta = plain.theta
        if self._has_scale_bias(problem, plain) or scale_free._cures_collapse(problem, plain.theta):
            return scale_free
        return None

    def _has_scale_bias(self, problem: Problem, estimate: Estimate) -> bool:
        """Whether the bias from rescaling the residual is too large, or cannot be measured."""
        try:
            return not self.scale_bias(problem, estimate) <= TOLERATED_SCALE_BIAS
        except SingularError:
            return True

    def _cures_collapse(self, problem: Problem, plain_theta: Array) -> bool:
        """Whether the plain minimum is low only because its residuals have all but vanished.

        This is asked of the scale-free form. At ``plain_theta``, the residuals must be far smaller
        than at the model's start, and yet reject the restriction once they are rescaled. This
        form's own estimate must then be consistent with the restriction, with far larger residuals.
        """
        linear_part = LinearPart(problem)
        if not linear_part.has_shrunk(plain_theta, problem.source.start):
            return False
        criterion = self.criterion_of(problem)
        if criterion.studentised(linear_part.fitted(plain_theta)) < CONSISTENT_BELOW:
            return False
        trial = self._try_fit(problem)
        return (
            trial.failure is None
            and criterion.studentised(trial.theta) < CONSISTENT_BELOW
            and linear_part.has_shrunk(plain_theta, trial.theta)
        )

    def _try_fit(self, problem: Problem) -> Estimate:
        """Fit, and remember the estimate, so that ``fit`` can return it if this form is chosen."""
        estimate = self.fit(problem)
        self._trial = _TrialFit(problem, estimate)
        return estimate

    def without(self, left_out: Related | None, rows: Array | slice = ALL) -> Self:
        """Return a copy that leaves out these pairs, and so has no use for a remembered fit."""
        changed = super().without(left_out, rows)
        changed._trial = None
        return changed

    # Influence rows.

    def conventional(self, problem: Problem, estimate: Estimate) -> Influence:
        """Return the influence rows ``-(J'WJ)^-1 (WJ)_i'u_i``, which treat WJ as instruments."""
        if isinstance(estimate.state, LinearInstruments):  # A closed-form fit kept WJ and J'WJ.
            instruments, bread = estimate.state.instruments, estimate.state.bread
            scale = None
        else:
            pairs = self.pairs(problem, estimate.theta)
            instruments, bread = pairs.instruments, pairs.bread(problem.mass)
            scale = pairs.scale
        score_to_theta = -inverse(bread).T

        def rows(observations: Observations) -> Array:
            u = observations.rows.at(estimate.theta).rows()
            if scale is not None:
                u = u / scale.rms
            return times(sum_over_equations(instruments, u), score_to_theta)

        return rows

    def robust(self, problem: Problem, estimate: Estimate) -> Influence:
        """Return the derivative of the estimate in each row's mass m_i.

        The gradient is ``sum_ij m_i m_j W_ij J_i'u_j``. A row enters its pairs in two ways, by its
        residual and by its derivative. So for the criterion's Hessian H,

            dtheta/dm_i = -H^-1 [(W m J)_i'u_i + J_i'(W m u)_i + its effects on W and the scale].
        """
        criterion = self.criterion_of(problem)
        pairs = criterion.pairs(estimate.theta)
        score_to_theta = -inverse(criterion.hessian(estimate.theta, pairs))
        through_kernel = self.scores_of_kernel(pairs, problem.mass)

        def rows(observations: Observations) -> Array:
            u, slopes = pairs.on_same_scale(*observations.rows.rows_and_slopes(estimate.theta))
            scores = sum_over_equations(pairs.instruments, u)
            scores = scores + sum_over_equations(slopes, pairs.neighbours)
            through_scale = pairs.scores_of_scale(problem.mass, u, slopes)
            return times(scores + through_kernel + through_scale, score_to_theta)

        return rows

    def scores_of_kernel(self, pairs: Pairs, mass: Array) -> Array | float:
        """Return each row's effect on the gradient through W; zero unless W depends on the mass."""
        return 0.0
