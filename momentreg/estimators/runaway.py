"""A second attempt at a search that failed because some parameter ran away.

A parameter that is a ratio passes through infinity where the model is perfectly regular. In a
Taylor rule with the intercept ``(1 - rho) * a``, the parameter ``a`` does so as ``rho`` passes one.
In ``x / tau``, the parameter ``tau`` does so as the slope changes sign. A search in such parameters
crawls along a curved valley, and never reaches a minimum on the other side.

The second attempt has two remedies. It restarts with the runaway parameters on the other side, and
it takes Newton steps that are straight lines in the total g of the moments, however they curve in
theta. The ordinary search, ``minimise``, then verifies the point that it reaches.

An ``Objective`` is a function of theta and a ceiling. It returns a ``Point``, with the criterion's
value, gradient and Hessian, or None if the value is not finite or is above the ceiling. A ``Point``
also has the longest first step in standard errors (``reach``), and the value's rounding error
(``noise``).
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from momentreg.estimators.search import no_higher
from momentreg.moments.protocol import Moments
from momentreg.numerics.arrays import Array
from momentreg.numerics.linalg import SingularError, least_squares, solve
from momentreg.numerics.newton import Box, Objective, Point, SearchResult, minimise
from momentreg.numerics.runtime.passes import block_sum

# A parameter has run away if it has moved by this many times its starting value.
_RAN_AWAY = 10.0
# The shares of a runaway move that are tried in the opposite direction. The small ones are there
# because a search may stop so far out that the derivatives are rounding errors.
_OPPOSITE_SHARES = (1e-6, 1e-3, 1.0)
# The second attempt takes few steps if it works at all.
_MAXITER = 40
# The shares of a Newton step that are tried, in this order.
_STEP_SHARES = (1.0, 1 / 4, 1 / 16, 1 / 64, 1 / 256)
# No eigenvalue of the Hessian counts as less than this share of the largest.
_LEAST_EIGENVALUE = 1e-6
# A step is not taken if its squared length, in standard errors, is at most this.
_NEGLIGIBLE = 1e-16
# The theta that makes a given step in the moments is sought in at most this many iterations, and
# may miss by this share of the step.
_INVERSION_MAXITER = 8
_INVERSION_TOLERANCE = 1e-4


def opposite_starts(start: Array, end: Array) -> Iterator[Array]:
    """New starts for a search that went from ``start`` to ``end``; none if nothing ran away.

    The parameters that ran away are moved from their start in the opposite direction, by ever
    larger distances. The others stay where the search ended.
    """
    move = end - start
    ran_away = np.abs(move) > _RAN_AWAY * np.abs(start)
    for share in _OPPOSITE_SHARES:
        exceeds_start = share * np.abs(move) > np.abs(start)
        if (ran_away & exceeds_start).any():
            yield np.where(ran_away, start - share * move, end)


@dataclass(frozen=True)
class SecondAttempt:
    """Searches again for a minimum that the ordinary search may have missed.

    Attributes
    ----------
    objective : Objective
        The criterion to minimise.
    moments, mass
        The moments on which the criterion is based, and the mass on their rows.
    box : Box or None
        The bounds on theta.
    maxiter : int
        The user's limit on the iterations of a search.
    """

    objective: Objective
    moments: Moments
    mass: Array
    box: Box | None
    maxiter: int

    def added_to(self, starts: Sequence[Array], attempts: list[SearchResult]) -> list[SearchResult]:
        """The searches from these starts, with the lowest replaced if a second attempt works."""
        lowest = int(np.argmin([attempt.value for attempt in attempts]))
        mended = self.after(starts[lowest], attempts[lowest])
        if mended is None:
            return attempts
        return [*attempts[:lowest], mended, *attempts[lowest + 1 :]]

    def after(self, start: Array, ended: SearchResult) -> SearchResult | None:
        """A verified minimum to replace the search from ``start`` that ``ended``; or None.

        Linear moments get no second attempt, as they have no ratios. If their estimate runs away,
        the model is badly wrong or weakly identified, and an error that says so serves better
        than a remote optimum.
        """
        if not np.isfinite(ended.value) or self.moments.linear:
            return None
        if ended.failure is None:
            # A minimum is narrow if the parameters are nearly collinear there.
            return self._lower_minimum(ended) if ended.narrow else None
        for new_start in (start, *opposite_starts(start, ended.x)):
            inside = new_start if self.box is None else self.box.clip(new_start)
            minimum = self._ordinary_search(self._descend(inside))
            if minimum.failure is None and no_higher(minimum.value, ended.value):
                return minimum
        return None

    def _lower_minimum(self, ended: SearchResult) -> SearchResult | None:
        """A lower minimum, if what passed for one was only a slow stretch of a curved valley."""
        theta = self._descend(ended.x)
        if theta is ended.x:
            return None
        minimum = self._ordinary_search(theta)
        if minimum.failure is None and not no_higher(ended.value, minimum.value):
            return minimum
        return None

    def _ordinary_search(self, theta: Array) -> SearchResult:
        """Run a short trust-region search from theta, which verifies any minimum that it finds."""
        return minimise(self.objective, theta, self.box, min(self.maxiter, _MAXITER))

    def _descend(self, theta: Array) -> Array:
        """Where steps that are straight in the moments lead; ``theta`` itself if none is taken.

        Such steps do not depend on how the model is parametrised. If it is a linear model in
        disguise, they are the steps of that linear model.
        """
        point = self.objective(theta, np.inf)
        if point is None:
            return theta
        for _ in range(min(self.maxiter, _MAXITER)):
            try:
                stepped = self._step(theta, point)
            except (SingularError, np.linalg.LinAlgError):
                break
            if stepped is None:
                break
            theta, point = stepped
        return theta

    def _step(self, theta: Array, point: Point) -> tuple[Array, Point] | None:
        """The new theta and its ``Point`` after one Newton step; None if no step gains anything.

        The step is taken in the coordinates ``y = A g(theta)``. A is a left inverse of the
        Jacobian of g, so y moves as theta does to first order. The criterion therefore has the
        same gradient d in y, and its Hessian in y is that in theta less the Hessian of ``d'A g``.
        """
        total, jacobian = self.moments.sums(theta, self.mass)
        inverse_errors = 1 / np.sqrt(self._sums_of_squares(theta))
        standardised = jacobian * inverse_errors[:, None]
        if not np.isfinite(standardised).all():
            return None
        standardised_inverse, _ = least_squares(standardised)
        left_inverse = standardised_inverse * inverse_errors
        direction = point.gradient @ left_inverse
        hessian = point.hessian - self.moments.total_curvature(theta, self.mass, direction)

        # The columns of ``axes`` are moves of about one standard error each. The step is measured
        # along them, and is no longer than the first step that the criterion allows a search.
        axes = np.linalg.inv(np.linalg.qr(standardised, mode="r"))
        step = _downhill_step(point.gradient @ axes, axes.T @ hessian @ axes)
        if not step @ step > _NEGLIGIBLE:
            return None
        step *= min(1.0, point.reach / np.linalg.norm(step))

        to_axes = np.linalg.solve(axes, left_inverse)
        for share in _STEP_SHARES:
            new_theta = self._theta_after(share * step, theta, total, to_axes)
            if new_theta is None:
                continue
            new_point = self.objective(new_theta, point.value + point.noise)
            if new_point is not None:
                return new_theta, new_point
        return None

    def _theta_after(self, step: Array, theta: Array, total: Array, to_axes: Array) -> Array | None:
        """The x inside the bounds that solves ``to_axes @ (g(x) - total) = step``; or None.

        Newton's method starts at ``theta``, where g is ``total``. Its steps are not damped. That
        lets them jump across infinity, as two of them solve a product of parameters exactly.
        """
        for _ in range(_INVERSION_MAXITER):
            new_total, jacobian = self.moments.sums(theta, self.mass)
            shortfall = step - to_axes @ (new_total - total)
            if not (np.isfinite(shortfall).all() and np.isfinite(jacobian).all()):
                return None
            if np.linalg.norm(shortfall) <= _INVERSION_TOLERANCE * np.linalg.norm(step):
                return theta
            try:
                theta = theta + solve(to_axes @ jacobian, shortfall)
            except SingularError:
                return None
            if self.box is not None and self.box.touches(theta).any():
                return None
        return None

    def _sums_of_squares(self, theta: Array) -> Array:
        """The sum of squares of each moment, which stands in for the variance of its total."""

        def of_block(block: slice) -> Array:
            return self.mass[block] @ self.moments.at(theta, block).rows() ** 2

        return block_sum(of_block, self.moments.blocks())


def _downhill_step(gradient: Array, hessian: Array) -> Array:
    """Newton's step, with the Hessian's eigenvalues made positive so that it points downhill."""
    values, vectors = np.linalg.eigh(hessian)
    values = np.maximum(np.abs(values), _LEAST_EIGENVALUE * np.abs(values).max())
    return -vectors @ (vectors.T @ gradient / values)
