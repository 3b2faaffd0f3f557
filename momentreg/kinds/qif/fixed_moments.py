"""Quadratic inference functions whose factors are fixed at the GLM estimate.

The classical moments are ``D'A^(-1/2) M A^(-1/2) (y - mu)``, for the derivative D of the mean mu,
its variance A, and each basis matrix M. Here everything before ``y - mu`` is evaluated once, at the
estimate that ignores the correlation, which is called the pilot. The moments are then residuals
times instruments. Where the classical moments are regular, the two forms agree to first order.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from momentreg.errors import ConvergenceError
from momentreg.kinds.qif.moments import IDENTITY, QifMoments
from momentreg.moments.instrumented import InstrumentedLocal, Residual
from momentreg.moments.protocol import PILOT, Moments, Shifts
from momentreg.numerics.arrays import ALL, Array, scaled
from momentreg.numerics.linalg import SingularError, inverse, solve

_MOST_STEPS = 100
_MOST_HALVINGS = 40
# A Newton step that moves no linear predictor by this share of their size ends the search.
_CONVERGED = 1e-9


def _glm_scores(model: QifMoments) -> QifMoments:
    """The moments of the identity matrix alone."""
    return replace(model, matrices=(IDENTITY,))


def glm_estimate(model: QifMoments, mass: Array, start: Array) -> Array:
    """The root of the GLM scores under a mass, by Newton's method.

    A step is halved until the scores become smaller, as measured by the current Jacobian.
    """
    scores, theta = _glm_scores(model), start
    total, jacobian = scores.sums(theta, mass)
    for _ in range(_MOST_STEPS):
        try:
            step = -solve(jacobian, total)
        except SingularError:
            break
        size = np.abs(model.predictor(theta)).max()
        if model.family != "gamma":
            size += 1  # Only the reciprocal link's predictor is sure to differ from zero.
        if np.abs(model.regressors.values @ step).max() <= _CONVERGED * size:
            return theta + step
        for share in 0.5 ** np.arange(_MOST_HALVINGS):
            new_total, new_jacobian = scores.sums(theta + share * step, mass)
            if np.linalg.norm(solve(jacobian, new_total)) < np.linalg.norm(step):
                break
        else:
            break
        theta, total, jacobian = theta + share * step, new_total, new_jacobian
    raise ConvergenceError(
        f"The {model.family} GLM that ignores the correlation did not converge, and the fixed form "
        "needs its estimate. Look for a regressor or a level that predicts the outcome perfectly."
    )


class _ScaledResidual(Residual):
    """The residual ``(y - mu) / s0`` at one parameter value, for a fixed standard deviation s0.

    With a canonical link the standard deviation is ``s = |a|``. In terms of the factor a and the
    Pearson residual r, with primes for derivatives in the linear predictor,

        y - mu = r s,    mu' = a s,    mu'' = 2 a' s.
    """

    def __init__(self, model: QifMoments, theta: Array, deviation: Array) -> None:
        (factor, factor_slope, _), (pearson, _, _) = model.jets(theta)
        ratio = np.abs(factor) / deviation
        self.value = pearson * ratio
        self._regressors = model.regressors.values
        self._slope = scaled(self._regressors, -factor * ratio)
        self._bend = -2 * factor_slope * ratio

    def slope(self) -> Array:
        return self._slope

    def curvature(self, weight: Array) -> Array:
        return self._regressors.T @ scaled(self._regressors, weight * self._bend)


class FixedQifMoments(Moments):
    """The fixed form of a ``classical`` model: instruments times the residual ``(y - mu) / s0``.

    The instruments are the columns of ``M' diag(a) X`` for all basis matrices, times the matrix
    ``forward``. The factor a and the standard deviation s0 are those at the ``pilot``, which is the
    GLM estimate under ``mass``. It is fitted again whenever the mass or the data move.
    """

    def __init__(self, classical: QifMoments, mass: Array, pilot: Array, forward: Array) -> None:
        self.classical, self.mass, self.pilot, self.forward = classical, mass, pilot, forward
        self.n, self.q, self.k = classical.n, forward.shape[1], classical.k
        self.linear = classical.linear
        (factor, _, _), _ = classical.jets(pilot)
        self.deviation = np.abs(factor)
        self.glm_instruments = scaled(classical.regressors.values, classical.weight * factor)
        blocks = [
            classical.panel.apply(matrix, self.glm_instruments, transposed=True)
            for matrix in classical.matrices
        ]
        self.instruments = np.hstack(blocks) @ forward

    @classmethod
    def fitted(cls, classical: QifMoments, start: Array) -> FixedQifMoments:
        """All the moments, at the GLM estimate, which is sought from ``start``."""
        mass = np.ones(classical.n)
        return cls(classical, mass, glm_estimate(classical, mass, start), np.eye(classical.q))

    def combined(self, forward: Array) -> FixedQifMoments:
        """The same model with other combinations of the instruments."""
        return FixedQifMoments(self.classical, self.mass, self.pilot, forward)

    def at(self, theta: Array, block: slice = ALL) -> InstrumentedLocal:
        return InstrumentedLocal(
            _ScaledResidual(self.classical, theta, self.deviation), self.instruments
        )

    def under(self, mass: Array) -> Moments:
        pilot = glm_estimate(self.classical, mass, self.pilot)
        return FixedQifMoments(self.classical, mass, pilot, self.forward)

    def shifted(self, shifts: Shifts) -> Moments:
        classical = self.classical.shifted(shifts)
        if PILOT in shifts:
            pilot = self.pilot + shifts[PILOT]
        else:
            pilot = glm_estimate(classical, self.mass, self.pilot)
        return FixedQifMoments(classical, self.mass, pilot, self.forward)

    def pilot_influence(self) -> Array | None:
        if self.linear:
            return None  # The Gaussian factors are constants.
        scores = _glm_scores(self.classical).at(self.pilot)
        return scores.dot(-inverse(scores.jacobian(self.mass)).T)
