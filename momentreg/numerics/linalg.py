"""Factorisations of small matrices that refuse singular input.

NumPy and SciPy solve a nearly singular system without complaint, or judge it by a tolerance that
depends on the scale of the variables. Here each pivot is compared with its own row or column, so
measuring a variable in cents or in millions gives the same verdict. LAPACK is called directly,
without the overhead of SciPy's checks.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import linalg
from scipy.linalg import lapack

from momentreg.errors import IdentificationError
from momentreg.numerics.arrays import Array, products, reciprocal, total_of
from momentreg.numerics.virtual.base import Virtual

# A squared Cholesky pivot below this share of its diagonal entry counts as zero.
_SINGULAR_PIVOT = 1e-13
# Below this share, a Cholesky factor has too few correct digits to judge rank by.
_ACCURATE_PIVOT = 1e-6
# An LU pivot below this counts as zero, in a matrix whose rows have a largest entry of one.
_SINGULAR_BALANCED_PIVOT = 1e-14
# A column is collinear if other columns leave less than this share of its length. It is just above
# the rounding of float32, in which many data sets are stored.
COLLINEAR = 2e-7
# What is left of a column below this share of its length is always taken for rounding.
_ROUNDING = 1e-12


class SingularError(IdentificationError):
    """A matrix is singular.

    ``direction`` is a vector that the matrix takes to nearly zero, if one could be found. With it
    a caller can name the moments or parameters at fault.
    """

    def __init__(self, message: str, direction: Array | None = None) -> None:
        super().__init__(message)
        self.direction = direction


class SingularCovarianceError(SingularError):
    """Some combination of the moments has no variance."""


class SingularJacobianError(SingularError):
    """Some combination of the parameters does not move the moments."""


def cholesky(matrix: Array) -> Array | None:
    """The lower-triangular L with ``LL' = matrix``; None unless it is clearly positive definite."""
    lower, failed = lapack.dpotrf(matrix, lower=1)
    if failed or not (lower.diagonal() ** 2 > _SINGULAR_PIVOT * matrix.diagonal()).all():
        return None
    return lower


def cholesky_solve(lower: Array, right: Array) -> Array:
    """The x that solves ``LL'x = right``, given the L from ``cholesky``."""
    return lapack.dpotrs(lower, right, lower=1)[0]


def inverse_root(covariance: Array) -> Array:
    """A lower-triangular R such that ``R'R`` is the inverse of the moments' covariance.

    Raises ``SingularCovarianceError`` unless the covariance is clearly positive definite.
    """
    lower = cholesky(covariance)
    if lower is None:
        raise SingularCovarianceError(
            "The covariance of the moments is not positive definite.",
            _least_variable_combination(covariance),
        )
    return lapack.dtrtri(lower, lower=1)[0] if len(lower) else lower


def _least_variable_combination(covariance: Array) -> Array | None:
    """The correlation matrix's lowest eigenvector, in the original scale; None if not finite."""
    if not np.isfinite(covariance).all():
        return None
    deviations = np.sqrt(np.abs(covariance.diagonal()))
    deviations[deviations == 0] = 1.0
    _, vectors = np.linalg.eigh(covariance / np.outer(deviations, deviations))
    return vectors[:, 0] / deviations


def solve(matrix: Array, right: Array) -> Array:
    """The x that solves ``matrix @ x = right``; ``SingularJacobianError`` if it is singular.

    The matrix is first balanced, by scaling its rows, its columns and its rows again. Then its
    pivots can be compared with a fixed tolerance.
    """
    if not len(matrix):
        return np.zeros(right.shape)
    row_scale = reciprocal(np.sqrt(np.abs(matrix).max(axis=1)))
    balanced = matrix * row_scale[:, None]
    column_scale = reciprocal(np.abs(balanced).max(axis=0))
    balanced *= column_scale
    second_row_scale = reciprocal(np.abs(balanced).max(axis=1))
    balanced *= second_row_scale[:, None]

    balanced_right = (right.T * (row_scale * second_row_scale)).T
    lu, _, solution, failed = lapack.dgesv(balanced, balanced_right)
    if failed or not np.abs(lu.diagonal()).min() > _SINGULAR_BALANCED_PIVOT:
        direction = _null_direction(balanced)
        if direction is not None:
            # Undo the balancing. A column of zeros has the scale zero, and must stay in.
            direction = direction * np.where(column_scale, column_scale, 1)
        raise SingularJacobianError("The first-order conditions are singular.", direction)
    return (solution.T * column_scale).T


def _null_direction(matrix: Array) -> Array | None:
    """The unit vector that the matrix shrinks most; None if the matrix is not finite."""
    if not np.isfinite(matrix).all():
        return None
    _, _, right_vectors = np.linalg.svd(matrix)
    return right_vectors[-1]


def inverse(matrix: Array) -> Array:
    """The inverse of a square matrix; ``SingularJacobianError`` if it has none."""
    return solve(matrix, np.eye(len(matrix)))


def sensitivity(root: Array, jacobian: Array) -> Array:
    """``(G'WG)^-1 G'W``, which takes a change in the moments to minus that in GMM's estimate.

    G is the (q, k) Jacobian, and ``W = root.T @ root`` is the weight matrix. ``G'WG`` is never
    formed, as that would square the condition number.
    """
    if jacobian.shape[0] == jacobian.shape[1]:
        return inverse(jacobian)
    left_inverse, _ = least_squares(root @ jacobian)
    return left_inverse @ root


def least_squares(tall: Array) -> tuple[Array, Array]:
    """``(A'A)^-1 A'`` for a (q, k) matrix A, and a (q, q - k) orthonormal basis of its residuals.

    With the largest rows first and pivoted columns, Householder QR stays accurate on rows of
    very different size. Raises ``SingularJacobianError`` if the inverse is not finite.
    """
    q, k = tall.shape
    largest_first = np.argsort(-np.abs(tall).max(axis=1))
    # LAPACK packs R and the reflections that make Q into one matrix, and counts pivots from one.
    packed, pivots, reflection_scales, _, _ = lapack.dgeqp3(tall[largest_first])
    padded = np.zeros((q, q), order="F")
    padded[:, :k] = packed
    orthogonal = np.empty((q, q))
    orthogonal[largest_first] = lapack.dorgqr(padded, reflection_scales)[0]
    left_inverse = np.empty((k, q))
    left_inverse[pivots - 1], failed = lapack.dtrtrs(packed[:k], orthogonal[:, :k].T)
    if failed or not np.isfinite(left_inverse).all():
        direction = _null_direction(tall)
        raise SingularJacobianError("The Jacobian of the moments is singular.", direction)
    return left_inverse, orthogonal[:, k:]


@dataclass(frozen=True)
class CompressedRows:
    """Rows of which only the columns' inner products matter.

    ``a + b`` puts the rows of a on top of those of b, and keeps only the R of their QR
    factorisation, which has the same inner products. So a sum over blocks factorises a tall matrix
    without holding it.
    """

    rows: Array

    def __add__(self, other: CompressedRows) -> CompressedRows:
        return CompressedRows(
            np.asarray(np.linalg.qr(np.vstack([self.rows, other.rows]), mode="r"))
        )


def accurate_root(cross: Array) -> Array | None:
    """The upper-triangular R with ``R'R = cross``, for the cross-product of some columns.

    It is None if the columns are so near collinear that squaring them has cost too many digits.
    """
    lower = cholesky(cross)
    if lower is not None and (lower.diagonal() ** 2 > _ACCURATE_PIVOT * cross.diagonal()).all():
        return lower.T
    return None


def gram_root(tall: Array, cross: Array | None = None) -> Array:
    """A small matrix R with ``R'R = tall' tall``, accurate enough to judge the rank of ``tall``.

    Pass ``tall' tall`` as ``cross`` if it is at hand. R is triangular, unless ``tall`` is a
    stand-in for an array that knows some other root of its own.
    """
    if isinstance(tall, Virtual):
        known = tall.known_root()
        if known is not None:
            return known
    if cross is None:
        cross = total_of(lambda rows: products(rows, rows), tall)
    root = accurate_root(cross)
    if root is not None:
        return root
    # QR is slower, but loses no digits. Adding to no rows at all factorises even a single block.
    return total_of(lambda rows: CompressedRows(rows[:0]) + CompressedRows(rows), tall).rows


def independent_columns(small: Array, floor: Array | None = None) -> tuple[list[int], Array, Array]:
    """Keep each column of a small matrix that the earlier columns do not span.

    A column is dropped if the length of what they leave of it is below its entry of ``floor``. By
    default that is ``COLLINEAR`` times its own length.

    Returns
    -------
    kept
        The positions of the kept columns.
    basis, upper
        The Q and R of ``small[:, kept] = QR``. The diagonal of R is positive.
    """
    lengths = np.linalg.norm(small, axis=0)
    if floor is None:
        floor = COLLINEAR * lengths
    floor = np.maximum(floor, _ROUNDING * lengths)
    n_rows, n_columns = small.shape
    if 0 < n_columns <= n_rows:
        # Usually every column is kept, and one call of LAPACK shows it.
        basis, upper = linalg.qr(small, mode="economic", check_finite=False)
        if (np.abs(upper.diagonal()) > floor).all():
            signs = np.sign(upper.diagonal())
            return list(range(n_columns)), basis * signs, upper * signs[:, None]
    return _gram_schmidt(small, floor)


def _gram_schmidt(small: Array, floor: Array) -> tuple[list[int], Array, Array]:
    """The result of ``independent_columns``, found by orthogonalising one column at a time."""
    n_rows, n_columns = small.shape
    basis = np.zeros((n_rows, n_columns), order="F")
    upper = np.zeros((n_columns, n_columns))
    kept: list[int] = []
    for j in range(n_columns):
        rank = len(kept)
        earlier = basis[:, :rank]
        loadings = small[:, j] @ earlier
        residual = small[:, j] - earlier @ loadings
        # Projecting a second time restores orthogonality after heavy cancellation.
        correction = residual @ earlier
        residual = residual - earlier @ correction
        length = np.sqrt(residual @ residual)
        if length > floor[j]:
            basis[:, rank] = residual / length
            upper[:rank, rank] = loadings + correction
            upper[rank, rank] = length
            kept.append(j)
    rank = len(kept)
    return kept, basis[:, :rank], upper[:rank, :rank]


def triangular_inverse(upper: Array) -> Array:
    """The inverse of an upper-triangular matrix, which the caller knows not to be singular."""
    return lapack.dtrtri(upper)[0] if len(upper) else upper


def complement(columns: Array) -> Array:
    """An orthonormal basis of the vectors that are orthogonal to some independent columns."""
    n_rows, n_columns = columns.shape
    if not n_columns:
        return np.eye(n_rows)
    orthogonal, _ = linalg.qr(columns, check_finite=False)
    return orthogonal[:, n_columns:]


def quadratic_form(vector: Array, covariance: Array) -> float:
    """``vector' covariance^-1 vector``; NaN unless the covariance is positive definite."""
    lower = cholesky(covariance)
    return np.nan if lower is None else float(vector @ cholesky_solve(lower, vector))
