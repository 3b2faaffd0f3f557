"""The coefficients from regressing several columns on the same instruments, and their Wald tests.

Take c columns, such as a residual and the endogenous regressors, and L orthonormal instruments. The
coefficients are an (L, c) matrix P. For a vector b of c numbers, the combination b of the columns
has the coefficients ``Pb``, with an (L, L) covariance V(b). The Wald statistic

    wald(b) = (Pb)' V(b)^-1 (Pb)

tests that the instruments do not explain that combination, and does not depend on the length of b.
If the combination is the residual under a null, it is the Anderson-Rubin statistic. If it is one
regressor, it is L times the first-stage F. Its minimum over b tests that P has less than full rank.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from momentreg.numerics.arrays import Array
from momentreg.numerics.linalg import cholesky, cholesky_solve, quadratic_form
from momentreg.numerics.newton import Point, minimise

# The search for the least Wald statistic: its iterations, the length of its first step, and the
# relative rounding error of its objective.
_MAX_ITERATIONS = 30
_FIRST_STEP = 0.5
_ROUNDING = 1e-12


@dataclass(frozen=True)
class Coefficients:
    """The matrix P of estimated coefficients, with its covariance.

    Attributes
    ----------
    values : array of shape (L, c)
        P, with a row for each instrument and a column for each column that was regressed.
    covariance : array of shape (c, L, c, L)
        Entry ``[a, i, b, j]`` is the covariance of ``values[i, a]`` and ``values[j, b]``. So
        ``covariance[a, :, b]`` is the (L, L) block for columns a and b.
    """

    values: Array
    covariance: Array

    def covariance_of(self, left: Array, right: Array) -> Array:
        """The (L, L) covariance of ``P @ left`` with ``P @ right``."""
        return np.einsum("a,aibj,b->ij", left, self.covariance, right)

    def wald(self, b: Array) -> float:
        """The Wald statistic of ``Pb = 0``; NaN if V(b) is singular."""
        return quadratic_form(self.values @ b, self.covariance_of(b, b))

    def combined(self, combinations: Array) -> Coefficients:
        """The coefficients of m new columns, which are the old ones times a (c, m) matrix."""
        covariance = np.einsum("ac,aibj,bd->cidj", combinations, self.covariance, combinations)
        return Coefficients(self.values @ combinations, covariance)

    def without_first_column(self) -> Coefficients:
        """The coefficients of all columns but the first."""
        return self.combined(np.eye(self.values.shape[1])[:, 1:])

    def least_wald(self) -> float:
        """The minimum of ``wald(b)`` over b; NaN if no search finds a finite value.

        Under homoskedasticity the stationary points are c generalised eigenvectors. With any other
        covariance there may be several local minima, so a search starts from each of those vectors.
        """
        n_columns = self.values.shape[1]
        if n_columns == 1:
            return self.wald(np.ones(1))
        explained = self.values.T @ self.values
        noise = np.einsum("aibi->ab", self.covariance)  # What sampling error adds to P'P.
        # The stationary points of b'(explained)b / b'(noise)b. Adding ``explained`` to the
        # denominator changes none of them, and keeps it positive definite if ``noise`` is singular.
        _, starts = linalg.eigh(explained, explained + noise)
        # Rolling makes each start in turn the first column.
        minima = [
            self.combined(np.roll(starts, -j, axis=1))._minimum_near_first_column()
            for j in range(n_columns)
        ]
        return min((value for value in minima if np.isfinite(value)), default=np.nan)

    def _minimum_near_first_column(self) -> float:
        """Minimise ``wald(b)`` over ``b = (1, x)`` by Newton's method, starting from ``x = 0``."""
        start = np.zeros(self.values.shape[1] - 1)
        return 2 * minimise(self._half_wald, start, box=None, maxiter=_MAX_ITERATIONS).value

    def _half_wald(self, x: Array, ceiling: float) -> Point | None:
        """``wald(b) / 2`` at ``b = (1, x)``, with its derivatives in x.

        None if V(b) is singular, or the value is above ``ceiling``. Let ``p = V^-1 Pb``, and let
        column a of D be ``(dV / db_a) p``. In b, the gradient is ``p'(P - D / 2)``, and the Hessian
        is ``(P - D)' V^-1 (P - D)`` less half the second derivatives of ``p'Vp`` at a fixed p.
        """
        b = np.append(1.0, x)
        lower = cholesky(self.covariance_of(b, b))
        if lower is None:
            return None
        p = cholesky_solve(lower, self.values @ b)
        value = float(p @ self.values @ b) / 2
        if not value <= ceiling:
            return None
        through_left = np.einsum("aibj,b,j->ia", self.covariance, b, p)
        through_right = np.einsum("aibj,a,j->ib", self.covariance, b, p)
        d = through_left + through_right
        gradient = p @ (self.values - d / 2)
        net = self.values - d
        curvature_of_v = np.einsum("i,aibj,j->ab", p, self.covariance, p)
        hessian = net.T @ cholesky_solve(lower, net) - curvature_of_v
        return Point(
            value=value,
            gradient=gradient[1:],
            hessian=hessian[1:, 1:],
            metric=np.eye(len(x)),  # Steps are measured by their plain length.
            reach=_FIRST_STEP,
            noise=_ROUNDING * (1 + value),
        )
