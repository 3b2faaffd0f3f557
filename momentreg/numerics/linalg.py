"""Small factorisations that refuse singular input, whatever its units."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import linalg
from scipy.linalg import lapack

from momentreg.errors import IdentificationError
from momentreg.numerics.arrays import Array, products, reciprocal, total_of
from momentreg.numerics.virtual.base import Virtual

_SINGULAR_PIVOT = 1e-13
# Just above the rounding of float32, in which many data sets are stored.
COLLINEAR = 2e-7
_ROUNDING = 1e-12


class SingularError(IdentificationError):
    """A matrix is singular. ``direction`` lets a higher layer name the culprits."""

    def __init__(self, message: str, direction: Array | None = None) -> None:
        super().__init__(message)
        self.direction = direction


class SingularCovarianceError(SingularError):
    """Some combination of the moments has no variance."""


class SingularJacobianError(SingularError):
    """Some combination of the parameters does not move the moments."""


def cholesky(matrix: Array) -> Array | None:
    """The lower factor, or None unless the matrix is clearly positive definite."""
    factor, info = lapack.dpotrf(matrix, lower=1)
    if info or not (factor.diagonal() ** 2 > _SINGULAR_PIVOT * matrix.diagonal()).all():
        return None
    return factor


def cholesky_solve(factor: Array, right: Array) -> Array:
    """Solve a system from its lower Cholesky factor."""
    return lapack.dpotrs(factor, right, lower=1)[0]


def inverse_root(covariance: Array) -> Array:
    """A matrix ``root`` with ``root.T @ root`` the inverse of a moment covariance."""
    factor = cholesky(covariance)
    if factor is not None:
        return lapack.dtrtri(factor, lower=1)[0] if len(factor) else factor
    direction = None
    if np.isfinite(covariance).all():
        size = np.sqrt(np.abs(covariance.diagonal()))
        size[size == 0] = 1.0
        direction = np.linalg.eigh(covariance / np.outer(size, size))[1][:, 0] / size
    raise SingularCovarianceError(
        "The covariance of the moments is not positive definite.", direction
    )


def solve(matrix: Array, right: Array) -> Array:
    """Solve a square system after balancing its rows and columns."""
    if not len(matrix):
        return np.zeros(right.shape)
    rows = reciprocal(np.sqrt(np.abs(matrix).max(axis=1)))
    balanced = matrix * rows[:, None]
    columns = reciprocal(np.abs(balanced).max(axis=0))
    balanced *= columns
    again = reciprocal(np.abs(balanced).max(axis=1))
    balanced *= again[:, None]
    factor, _, solution, info = lapack.dgesv(balanced, (right.T * (rows * again)).T)
    if info or not np.abs(factor.diagonal()).min() > 1e-14:
        finite = np.isfinite(balanced).all()
        direction = (
            np.linalg.svd(balanced)[2][-1] * np.where(columns, columns, 1) if finite else None
        )
        raise SingularJacobianError("The first-order conditions are singular.", direction)
    return (solution.T * columns).T


def inverse(matrix: Array) -> Array:
    """The inverse of a square matrix that must not be singular."""
    return solve(matrix, np.eye(len(matrix)))


def sensitivity(root: Array, jacobian: Array) -> Array:
    """``(G'WG)^-1 G'W`` for ``W = root.T @ root``, without forming ``G'WG``."""
    if jacobian.shape[0] == jacobian.shape[1]:
        return inverse(jacobian)
    return least_squares(root @ jacobian)[0] @ root


def least_squares(tall: Array) -> tuple[Array, Array]:
    """The left inverse of a matrix, and an orthonormal basis of what its columns leave.

    With the largest rows first and pivoted columns, Householder QR stays accurate on rows of
    very different size.
    """
    (q, k), order = tall.shape, np.argsort(-np.abs(tall).max(axis=1))
    packed, pivots, tau, _, _ = lapack.dgeqp3(tall[order])
    square, orthogonal, left = np.zeros((q, q), order="F"), np.empty((q, q)), np.empty((k, q))
    square[:, :k] = packed
    orthogonal[order] = lapack.dorgqr(square, tau)[0]
    left[pivots - 1], info = lapack.dtrtrs(packed[:k], orthogonal[:, :k].T)
    if info or not np.isfinite(left).all():
        direction = np.linalg.svd(tall)[2][-1] if np.isfinite(tall).all() else None
        raise SingularJacobianError("The Jacobian of the moments is singular.", direction)
    return left, orthogonal[:, k:]


@dataclass(frozen=True)
class Stacked:
    """Rows, of which a sum keeps only the triangular factor."""

    rows: Array

    def __add__(self, other: Stacked) -> Stacked:
        return Stacked(np.asarray(np.linalg.qr(np.vstack([self.rows, other.rows]), mode="r")))


def accurate_root(cross: Array) -> Array | None:
    """The upper Cholesky factor, unless squaring the columns has cost too many digits."""
    factor = cholesky(cross)
    if factor is not None and (factor.diagonal() ** 2 > 1e-6 * cross.diagonal()).all():
        return factor.T
    return None


def triangle(tall: Array, cross: Array | None = None) -> Array:
    """A small matrix with the inner products of ``tall``, accurate enough to judge rank.

    ``cross`` is its cross-product, if that is at hand.
    """
    if isinstance(tall, Virtual) and (known := tall.triangle()) is not None:
        return known
    if cross is None:
        cross = total_of(lambda rows: products(rows, rows), tall)
    if (factor := accurate_root(cross)) is not None:
        return factor
    return total_of(lambda rows: Stacked(rows[:0]) + Stacked(rows), tall).rows


def independent_columns(small: Array, floor: Array | None = None) -> tuple[list[int], Array, Array]:
    """Keep each column that the earlier ones do not span.

    A column goes when what is left of it is below its ``floor``, by default a share of its
    length. Returns the kept positions and their factors Q and R.
    """
    length = np.linalg.norm(small, axis=0)
    floor = np.maximum(COLLINEAR * length if floor is None else floor, _ROUNDING * length)
    rows, columns = small.shape
    if 0 < columns <= rows:
        basis, upper = linalg.qr(small, mode="economic", check_finite=False)
        if (np.abs(upper.diagonal()) > floor).all():
            signs = np.sign(upper.diagonal())
            return list(range(columns)), basis * signs, upper * signs[:, None]
    basis, upper = np.zeros((rows, columns), order="F"), np.zeros((columns, columns))
    kept: list[int] = []
    for j in range(columns):
        rank = len(kept)
        span, rest = basis[:, :rank], small[:, j]
        loading = rest @ span
        rest = rest - span @ loading
        # A second pass restores orthogonality after heavy cancellation.
        more = rest @ span
        rest = rest - span @ more
        left = np.sqrt(rest @ rest)
        if left > floor[j]:
            basis[:, rank], upper[:rank, rank], upper[rank, rank] = (
                rest / left,
                loading + more,
                left,
            )
            kept.append(j)
    rank = len(kept)
    return kept, basis[:, :rank], upper[:rank, :rank]


def triangular_inverse(upper: Array) -> Array:
    """The inverse of an upper-triangular factor."""
    return lapack.dtrtri(upper)[0] if len(upper) else upper


def complement(columns: Array) -> Array:
    """An orthonormal basis of what the (independent) columns do not span."""
    if not columns.shape[1]:
        return np.eye(len(columns))
    return linalg.qr(columns, check_finite=False)[0][:, columns.shape[1] :]


def quadratic_form(vector: Array, covariance: Array) -> float:
    """``vector' covariance^-1 vector``; NaN unless the covariance is positive definite."""
    factor = cholesky(covariance)
    return np.nan if factor is None else float(vector @ cholesky_solve(factor, vector))
