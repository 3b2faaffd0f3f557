"""Find one quantile's bandwidth and starting values, by ever narrower smoothing.

At the quantile tau, the instruments multiply ``v(u) = Phi(u / h) - (1 - tau)``, a smoothed sign of
the residual u. A ``Kernel`` holds tau and the bandwidth h. With a narrow h the moments are flat
except close to their solution, so an estimator must start there. The default h, in turn, comes
from a rule that needs the residuals at the solution. So the search finds both together:

1. Fit the mean by 2SLS, and set h to the root mean square of the residuals.
2. Take a target bandwidth from the rule, at the current residuals. Solve the moments and halve h,
   again and again, until h is near the target.
3. Solve them at the target; failing that, at some multiples of it.
4. Repeat steps 2 and 3 a few times. A bandwidth that the user gave needs only one round.

With more moments than parameters, a *solution* is a minimum of the criterion of 2SLS. ``Criterion``
searches for one locally. ``Controls`` has sturdier searches for a linear equation without bounds.
They rely on its *controls*, the regressors that are their own instruments.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from momentreg.kinds.quantile.bandwidth import default_bandwidth
from momentreg.kinds.quantile.controls import Controls
from momentreg.kinds.quantile.criterion import Criterion
from momentreg.kinds.quantile.moments import Kernel, SmoothedEquation
from momentreg.moments.source import Source
from momentreg.moments.variance.weighting import instrument_gram
from momentreg.numerics.arrays import Array, times
from momentreg.numerics.linalg import inverse_root

# Rounds of the search. An outlier throws the start so far that the rule's bandwidth is still
# falling after the usual number, and the search then goes on.
_USUAL_ROUNDS = 3
_MOST_ROUNDS = 30
# A bandwidth within this multiple of the target needs no more halving.
_NEAR_TARGET = 1.5
# The multiples of the rule's bandwidth to try. Only a nonlinear equation can need a narrower one,
# as smoothing may ask for fitted values that it cannot give.
_LINEAR_MULTIPLES = (1.0, 1.5, 2.25)
_NONLINEAR_MULTIPLES = (*_LINEAR_MULTIPLES, 0.5, 0.25)
# The least density of rows near the fit along any direction of the parameters, over the greatest.
# Below the first figure that direction needs a coordinate of its own. Below the second it is lost
# in rounding.
_THIN = 1e-3
_FLAT = 1e-9


@dataclass(frozen=True)
class QuantileStart:
    """Where the search for one quantile ended.

    Attributes
    ----------
    theta : array of k
        The starting values.
    kernel : Kernel
        The quantile and its bandwidth.
    multiple : float
        That bandwidth over the rule's; one if the user gave it.
    solved : bool
        Whether theta is a solution.
    axes : array, k x k, or None
        If few rows lie near the fit along some directions, better coordinates for theta. They are
        the columns, and those directions come last.
    n_flat : int
        Along this many of the last axes, no row at all lies near the fit.
    """

    theta: Array
    kernel: Kernel
    multiple: float
    solved: bool
    axes: Array | None = None
    n_flat: int = 0


class QuantileSearch:
    """What the searches for all quantiles of one equation share.

    Attributes
    ----------
    source : Source
        The equation's model of the mean.
    residuals : Moments
        Its residual, times the root of the sampling weights, in one column.
    root_weight : array of n, or None
        The roots of the sampling weights.
    weight : array of n
        The sampling weights, or ones.
    z : array, n x q
        The instruments, made orthonormal.
    mean_theta : array of k
        The estimate of the mean by 2SLS.
    """

    def __init__(self, source: Source, root_weight: Array | None) -> None:
        form = source.moments.product_form()
        assert form is not None
        ones = np.ones(source.moments.n)
        self.source = source
        self.residuals = form.residuals
        self.root_weight = root_weight
        self.weight = ones if root_weight is None else root_weight**2
        self.z = times(form.instruments[0], inverse_root(instrument_gram(form, ones)).T)
        self._is_overidentified = source.moments.q > source.moments.k

        self._criterion = Criterion(self.z, self.weight, source.box)
        self.mean_theta = self._criterion.fit_mean(self.residuals, source.start)
        self._controls = None
        if source.moments.linear and source.box is None:
            self._controls = Controls(self.residuals, self.z, np.sqrt(self.weight))

    def u(self, theta: Array) -> Array:
        """The residuals, unweighted."""
        return self.residuals.at(theta).rows()[:, 0] / np.sqrt(self.weight)

    def equation(self, kernel: Kernel) -> SmoothedEquation:
        """The smoothed sign of the residual, as a function of theta."""
        return SmoothedEquation(self.residuals, kernel, self.root_weight)

    def start_at(self, tau: float, bandwidth: float | None) -> QuantileStart:
        """Search at one quantile, with the user's bandwidth or else the rule's.

        The last point is returned even if it solves nothing. The fit then says so.
        """
        theta = self.mean_theta
        h = float(np.sqrt(self.weight @ self.u(theta) ** 2 / self.weight.sum()))
        if bandwidth is None:
            start = self._by_rule(tau, theta, h)
        else:
            start = self._round(tau, theta, h, target=bandwidth, multiples=(1.0,))
        return self._well_conditioned(start)

    def _by_rule(self, tau: float, theta: Array, h: float) -> QuantileStart:
        """Run rounds from theta and the bandwidth h, each with a new target from the rule."""
        multiples = _LINEAR_MULTIPLES if self.source.moments.linear else _NONLINEAR_MULTIPLES
        for rounds_done in range(_MOST_ROUNDS):
            target = default_bandwidth(self.u(theta), self.weight, tau, len(theta))
            # Here h is half of the last target, so this says that the target fell by under 25%.
            has_settled = target > 1.5 * h
            if rounds_done >= _USUAL_ROUNDS and has_settled:
                break
            start = self._round(tau, theta, h, target, multiples)
            theta = start.theta
            h = target / 2
        return start

    def _round(
        self, tau: float, theta: Array, h: float, target: float, multiples: tuple[float, ...]
    ) -> QuantileStart:
        """Narrow the bandwidth from h, then try the target's multiples until one is solved."""
        while h > _NEAR_TARGET * target:
            # A wide bandwidth can have no solution, as when fitted values must be positive.
            solution = self._nearby_solution(Kernel(tau, h), theta)
            if solution is not None:
                theta = solution
            h /= 2

        for multiple in multiples:
            kernel = Kernel(tau, multiple * target)
            solution = self._any_solution(kernel, theta)
            if solution is not None:
                return QuantileStart(solution, kernel, multiple, solved=True)
        return QuantileStart(theta, Kernel(tau, target), multiple=1.0, solved=False)

    def _nearby_solution(self, kernel: Kernel, theta: Array) -> Array | None:
        """The solution that one search from theta reaches, or None."""
        controls = self._controls
        if controls is not None and not self._is_overidentified and not controls.endogenous.size:
            # All moments are those of controls, so the whole problem is convex.
            return controls.solve(kernel, theta)
        return self._criterion.fit_quantile(self.equation(kernel), theta)

    def _any_solution(self, kernel: Kernel, theta: Array) -> Array | None:
        """A solution near theta, or else one that the controls lead to; None if there is none."""
        solution = self._nearby_solution(kernel, theta)
        controls = self._controls
        if solution is not None or controls is None:
            return solution

        def starting_points() -> Iterator[Array]:
            yield theta
            # The grid is costly, so it is only made if theta fails.
            yield from controls.grid_starts(kernel, self.mean_theta)

        for point in starting_points():
            # Lower the squared moments as far as possible, which may stop short of a solution.
            lowest = controls.descend(kernel, point)
            if self._is_overidentified:
                solution = self._nearby_solution(kernel, lowest)
                if solution is not None:
                    return solution
            elif controls.is_solution(kernel, lowest):
                return lowest
        return None

    def _well_conditioned(self, start: QuantileStart) -> QuantileStart:
        """Give an axis of its own to any direction in which hardly a row lies near the fit.

        A dummy has such a direction if its quantile falls in a wide gap between two rows, as the
        median of an even number can. Its variance is then so large that its rounding would swamp
        the others.
        """
        controls = self._controls
        if controls is None or not controls.exogenous.size:
            return start
        kernel = start.kernel
        # With spare instruments, such a gap can itself be why no minimum was verified.
        theta = start.theta if start.solved else controls.descend(kernel, start.theta)
        # How densely rows lie near the fit along each of the controls' axes, the densest first.
        densities, axes = controls.principal_densities(kernel, theta)
        if not densities[-1] < _THIN * densities[0]:
            return start

        n_flat = int(np.count_nonzero(densities < _FLAT * densities[0]))
        if n_flat or not start.solved:
            # A minute share of a wider kernel picks one of the values that fit equally well.
            kernel = replace(kernel, wide_bandwidth=controls.covering_bandwidth(kernel, theta))
            solution = self._any_solution(kernel, theta)
            if solution is None:
                return start
            theta = solution
            axes = controls.principal_densities(kernel, theta).axes
        return replace(start, theta=theta, kernel=kernel, solved=True, axes=axes, n_flat=n_flat)
