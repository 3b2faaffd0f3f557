"""The classical moments of quadratic inference functions (QIF), after Qu, Lindsay and Li.

Each basis matrix M of the working correlation gives one moment for each regressor:

    g_i = D'A^(-1/2) M A^(-1/2) (y - mu) = sum over t of x_t a_t (M r)_t.

Here t runs over entity i's rows, mu is their mean, D its derivative in the parameters, and A the
diagonal matrix of their variances. On the right, x_t holds the regressors, r is the Pearson
residual, and the *multiplier* a is the mean's derivative in the linear predictor, over the standard
deviation. With M = I these are the scores of a GLM.

The moment rows are the single summands, one for each row of the data. Only their sums over an
entity are the model's moments, so every covariance clusters them by entity.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from momentreg.kinds.qif.basis_matrices import BasisMatrices
from momentreg.kinds.qif.families import FAMILIES, Derivatives, ScorePieces
from momentreg.moments.columns import Columns
from momentreg.moments.protocol import Local, Moments, Shifts
from momentreg.numerics.arrays import ALL, Array, gram, scale_rows


@dataclass
class QifMoments(Moments):
    """The rows ``x_t a_t (M r)_t``, with the k moments of one matrix M after those of another.

    Attributes
    ----------
    response : array
        The outcome y.
    regressors, offset : Columns
        The k regressors, and one column that is added to the linear predictor. A ``Columns`` holds
        an array of ``values``, and knows how they move with any first step.
    weight : array
        The sampling weight of each row's entity.
    family : str
        The name of the GLM family.
    matrix_names : tuple of str
        The basis matrices in use.
    matrices : BasisMatrices
        Multiplies by a basis matrix, given its name.
    """

    response: Array
    regressors: Columns
    offset: Columns
    weight: Array
    family: str
    matrix_names: tuple[str, ...]
    matrices: BasisMatrices

    def __post_init__(self) -> None:
        self.n, self.k = self.regressors.values.shape
        self.q = self.k * len(self.matrix_names)
        self.linear = self.family == "gaussian"

    @property
    def starts_with_glm(self) -> bool:
        """Whether the first matrix is the identity, so that the first k moments are the GLM's."""
        return self.matrices.is_identity(self.matrix_names[0])

    def predictor(self, theta: Array) -> Array:
        """The linear predictor of each row."""
        return self.regressors.values @ theta + self.offset.values[:, 0]

    def score_pieces(self, theta: Array) -> ScorePieces:
        """The multiplier a and the Pearson residual r, with their derivatives in the predictor."""
        return FAMILIES[self.family].score_pieces(self.response, self.predictor(theta))

    def at(self, theta: Array, block: slice = ALL) -> Local:
        """The moments at theta. ``block`` is ignored, as all rows form one block."""
        return _QifLocal(self, self.score_pieces(theta))

    def shifted(self, shifts: Shifts) -> QifMoments:
        """The same model after first steps have moved its regressors and its offset."""
        return replace(
            self, regressors=self.regressors.shifted(shifts), offset=self.offset.shifted(shifts)
        )


class _QifLocal(Local):
    """The rows ``x_t a_t (M r)_t`` at one theta, and the products with their derivatives.

    Here a includes the weights. Each list has an item for each basis matrix M. Primes in the
    docstrings are derivatives in the linear predictor, or after a matrix, its transpose.
    """

    def __init__(self, model: QifMoments, pieces: ScorePieces) -> None:
        self._x = model.regressors.values
        self._matrices = model.matrices
        self._names = model.matrix_names
        self._a = Derivatives(*(model.weight * derivative for derivative in pieces.multiplier))
        self._r = pieces.pearson
        self._m_r = [self._matrices.apply(name, self._r.value) for name in self._names]
        self._rows = np.concatenate([self._x.T * (self._a.value * m_r) for m_r in self._m_r]).T
        self._cached_slopes: list[Array] | None = None

    def rows(self) -> Array:
        """The moments, with shape (rows, q)."""
        return self._rows

    def jacobian(self, weight: Array) -> Array:
        """The q x k derivative of the rows' weighted total."""
        return np.vstack([(self._x.T * weight) @ slope for slope in self._slopes_of_a_m_r()])

    def pull(self, direction: Array) -> Array:
        """The gradient in theta of each row times ``direction``, with shape (rows, k)."""
        pairs = zip(self._slopes_of_a_m_r(), self._x_times(direction))
        return np.sum([scale_rows(slope, x_direction) for slope, x_direction in pairs], axis=0)

    def curvature(self, weight: Array, direction: Array) -> Array:
        """The Hessian of the sum, over the matrices M, of ``sum_t c_t a_t (M r)_t``.

        Here c_t is the weight times ``x_t'direction``, for M's k entries of the direction. Each M
        adds

            X' diag(c a'' M r + r'' M'(c a)) X + T + T',    T = X' diag(c a') M diag(r') X.
        """
        x = self._x
        a = self._a
        r = self._r
        k = x.shape[1]
        hessian = np.zeros((k, k))
        by_matrix = zip(self._names, self._m_r, self._slopes_of_m_r(), self._x_times(direction))
        for name, m_r, slope_of_m_r, x_direction in by_matrix:
            c = weight * x_direction
            diagonal = c * a.second * m_r
            diagonal += self._matrices.apply(name, c * a.value, transposed=True) * r.second
            cross_term = (x.T * (c * a.first)) @ slope_of_m_r
            hessian += gram(x, diagonal) + cross_term + cross_term.T
        return hessian

    def _slopes_of_m_r(self) -> list[Array]:
        """The derivative of ``M r`` in theta, which is ``M diag(r') X``, of shape (rows, k)."""
        if self._cached_slopes is None:
            slope_of_r = scale_rows(self._x, self._r.first)
            self._cached_slopes = [self._matrices.apply(name, slope_of_r) for name in self._names]
        return self._cached_slopes

    def _slopes_of_a_m_r(self) -> list[Array]:
        """The derivative of ``a_t (M r)_t`` in theta, by the product rule, of shape (rows, k)."""
        return [
            scale_rows(self._x, self._a.first * m_r) + scale_rows(slope_of_m_r, self._a.value)
            for m_r, slope_of_m_r in zip(self._m_r, self._slopes_of_m_r())
        ]

    def _x_times(self, direction: Array) -> Array:
        """``x_t'`` times each matrix's k entries of ``direction``, of shape (matrices, rows)."""
        return direction.reshape(len(self._names), -1) @ self._x.T
