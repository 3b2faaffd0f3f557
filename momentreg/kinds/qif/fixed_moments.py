"""The fixed form of quadratic inference functions (QIF), whose multipliers do not move with theta.

An entity's classical moments are ``D'A^(-1/2) M A^(-1/2) (y - mu)``, for the derivative D of the
mean mu, the diagonal matrix A of the variances, and each basis matrix M of the working correlation.
Here everything before ``y - mu`` is evaluated once, at the GLM estimate, which ignores the
correlation and serves as the pilot. The moments are then residuals times instruments. Where the
classical moments are regular, the two forms agree to first order.

For one row, s is the standard deviation, ``r = (y - mu) / s`` the Pearson residual, and the
*multiplier* a is the derivative of mu in the linear predictor, over s. With the canonical links
that are used here, ``s = |a|``.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from momentreg.errors import ConvergenceError
from momentreg.kinds.qif.basis_matrices import IDENTITY
from momentreg.kinds.qif.moments import QifMoments
from momentreg.moments.instrumented import InstrumentedLocal, Residual
from momentreg.moments.protocol import PILOT, Moments, Shifts
from momentreg.numerics.arrays import ALL, Array, scale_rows
from momentreg.numerics.linalg import SingularError, inverse, solve

_MOST_STEPS = 100
_MOST_HALVINGS = 40
# A Newton step that moves no linear predictor by this share of their size ends the search.
_CONVERGED = 1e-9


class FixedQifMoments(Moments):
    """The fixed form of a QIF model: instruments times the residual ``(y - mu) / s0``.

    With a0 and s0 for a and s at the pilot, each basis matrix M gives the instruments
    ``M' diag(a0) X``. The pilot is fitted again whenever the mass or the data move.

    Attributes
    ----------
    classical : QifMoments
        The same model in the classical form, which holds the data.
    mass : array
        The mass of each row, under which the pilot was fitted.
    pilot : array
        The GLM estimate.
    combinations : array, (classical moments, q)
        Each column is a combination of the instruments of all the matrices, and gives one moment.
    pilot_deviation : array
        s0, for each row.
    glm_instruments : array, (rows, k)
        ``diag(a0) X``, times the sampling weights: the instruments of M = I.
    instruments : array, (rows, q)
        The combined instruments.
    """

    def __init__(
        self, classical: QifMoments, mass: Array, pilot: Array, combinations: Array
    ) -> None:
        self.classical = classical
        self.mass = mass
        self.pilot = pilot
        self.combinations = combinations
        self.n = classical.n
        self.q = combinations.shape[1]
        self.k = classical.k
        self.linear = classical.linear
        multiplier = classical.score_pieces(pilot).multiplier.value
        self.pilot_deviation = np.abs(multiplier)
        self.glm_instruments = scale_rows(
            classical.regressors.values, classical.weight * multiplier
        )
        by_matrix = [
            classical.matrices.apply(name, self.glm_instruments, transposed=True)
            for name in classical.matrix_names
        ]
        self.instruments = np.hstack(by_matrix) @ combinations

    @classmethod
    def fitted(cls, classical: QifMoments, start: Array) -> FixedQifMoments:
        """Fit the pilot from ``start``, and return the fixed form of all the classical moments."""
        mass = np.ones(classical.n)
        return cls(classical, mass, _glm_estimate(classical, mass, start), np.eye(classical.q))

    def combined(self, combinations: Array) -> FixedQifMoments:
        """The same model with other combinations of the instruments."""
        return FixedQifMoments(self.classical, self.mass, self.pilot, combinations)

    def uncancelled_lengths(self, glm_columns: Array) -> Array:
        """For each classical moment, a yardstick for the length of a column that belongs to it.

        ``glm_columns`` are the k columns that M = I gives, such as its instruments. The yardstick
        is their length times the largest entry of the moment's own M. A column that is far shorter
        has been cancelled by M, and is zero but for rounding.
        """
        matrices = self.classical.matrices
        scales = [matrices.largest_entry(name) for name in self.classical.matrix_names]
        return np.kron(scales, np.linalg.norm(glm_columns, axis=0))

    def at(self, theta: Array, block: slice = ALL) -> InstrumentedLocal:
        """The moments at theta. ``block`` is ignored, as all rows form one block."""
        return InstrumentedLocal(
            _ScaledResidual(self.classical, theta, self.pilot_deviation), self.instruments
        )

    def under(self, mass: Array) -> Moments:
        """The same model, with its pilot fitted again under ``mass``."""
        pilot = _glm_estimate(self.classical, mass, self.pilot)
        return FixedQifMoments(self.classical, mass, pilot, self.combinations)

    def shifted(self, shifts: Shifts) -> Moments:
        """The model after its first steps have moved, and its pilot too if ``shifts`` says how."""
        classical = self.classical.shifted(shifts)
        if PILOT in shifts:
            pilot = self.pilot + shifts[PILOT]
        else:
            pilot = _glm_estimate(classical, self.mass, self.pilot)
        return FixedQifMoments(classical, self.mass, pilot, self.combinations)

    def pilot_influence(self) -> Array | None:
        """The pilot's influence rows ``-G^-1 g_i``, from the GLM's scores and their Jacobian."""
        if self.linear:
            return None  # The Gaussian multipliers are constants, so the pilot has no effect.
        scores = _glm_scores(self.classical).at(self.pilot)
        return scores.dot(-inverse(scores.jacobian(self.mass)).T)


class _ScaledResidual(Residual):
    """The residual ``(y - mu) / s0`` at one theta, for a fixed standard deviation s0.

    With primes for derivatives in the linear predictor,

        y - mu = r s,    mu' = a s,    mu'' = 2 a' s.
    """

    def __init__(self, model: QifMoments, theta: Array, pilot_deviation: Array) -> None:
        a, r = model.score_pieces(theta)
        s_over_s0 = np.abs(a.value) / pilot_deviation
        self.value = r.value * s_over_s0
        self._regressors = model.regressors.values
        self._slope = scale_rows(self._regressors, -a.value * s_over_s0)
        self._second_derivative = -2 * a.first * s_over_s0

    def slope(self) -> Array:
        """The derivative of each row's residual in theta, with shape (rows, k)."""
        return self._slope

    def curvature(self, weight: Array) -> Array:
        """The k x k Hessian of the weighted sum of the residuals."""
        return self._regressors.T @ scale_rows(self._regressors, weight * self._second_derivative)


def _glm_scores(model: QifMoments) -> QifMoments:
    """The GLM's scores, which are the moments of the identity matrix alone."""
    return replace(model, matrix_names=(IDENTITY,))


def _glm_estimate(model: QifMoments, mass: Array, start: Array) -> Array:
    """Solve the GLM's score equations under a mass, by Newton's method.

    A step is halved until the scores become smaller, as measured by the current Jacobian.
    """
    scores = _glm_scores(model)
    theta = start
    total, jacobian = scores.sums(theta, mass)
    for _ in range(_MOST_STEPS):
        try:
            step = -solve(jacobian, total)
        except SingularError:
            break
        predictor_size = np.abs(model.predictor(theta)).max()
        if model.family != "gamma":
            predictor_size += 1  # Only the reciprocal link's predictor is sure to differ from zero.
        if np.abs(model.regressors.values @ step).max() <= _CONVERGED * predictor_size:
            return theta + step
        for share in 0.5 ** np.arange(_MOST_HALVINGS):
            new_total, new_jacobian = scores.sums(theta + share * step, mass)
            if np.linalg.norm(solve(jacobian, new_total)) < np.linalg.norm(step):
                break
        else:
            break  # No shorter step helps.
        theta = theta + share * step
        total = new_total
        jacobian = new_jacobian
    raise ConvergenceError(
        f"The {model.family} GLM that ignores the correlation did not converge, and form='fixed' "
        "needs its estimate. Look for a regressor, or a level of a factor, that predicts the "
        "outcome perfectly."
    )
