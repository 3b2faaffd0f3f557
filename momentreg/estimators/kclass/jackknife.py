"""K-class estimates on many subsamples at once, from their cross-products alone.

The jackknife refits a model without each cluster. For one linear equation, a subsample's
cross-products are those of the full sample less the cluster's, so no refit needs the rows.

Let Z be the q instruments, u the residual at the full sample's estimate, and X its derivative in
the k parameters. P projects on Z, and ``M = I - P``. On a subsample, the estimate changes by

    -(X'(I - kappa M)X)^-1 X'(I - kappa M)u.

A subsample is fitted as the model would be on those rows. Instruments that it makes redundant are
left out, and the estimate does not move in directions that it cannot identify.

Arrays of matrices have the subsample as their first axis. In a cross-product of ``(X, u)``, the
last row and column belong to u, and ``[:-1]`` picks X.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from momentreg.estimators.base import Estimator
from momentreg.numerics.arrays import Array

# A combination of the instruments is redundant in a subsample that has less than this share of its
# sum of squares.
_NO_INSTRUMENT = 1e-9
# A combination of the regressors is not identified if the subsample's instruments explain less than
# this share of its sum of squares. Weak instruments make that share small in any sample.
_NO_REGRESSOR = 1e-13
# Added to the diagonal of a cross-product, so that a singular one can still be factorised.
_RIDGE = 1e-14


@dataclass(frozen=True)
class Refit:
    """The outcome of fitting again with some rows left out.

    Attributes
    ----------
    change : Array
        The new theta less the full sample's; NaN after a failure.
    lost : Array
        Has k rows, and a column for each direction in theta that the remaining rows do not
        identify. The change along such a direction means nothing.
    failure : str or None
        Why there is no estimate, as a clause of a sentence.
    """

    change: Array
    lost: Array
    failure: str | None = None

    @classmethod
    def failed(cls, k: int, reason: str) -> Refit:
        """The outcome of a refit of k parameters that gave no estimate."""
        return cls(np.full(k, np.nan), np.zeros((k, 0)), reason)


class Subsamples:
    """Refits a k-class estimator, given ``whole``, the full sample's cross-product of (Z, X, u).

    The columns are first standardised, so that on the full sample Z and X are each orthonormal and
    u has length one. An eigenvalue of a subsample's cross-product is then a share of the full
    sample's sum of squares, which can be compared with a fixed threshold.

    Attributes
    ----------
    standardiser : Array
        The square matrix by which (Z, X, u) is multiplied to standardise it.
    to_theta : Array
        Its (k, k) diagonal block for X, which also maps standardised directions back to theta.
    residual_scale : float
        The length by which it divides u.
    """

    def __init__(self, estimator: Estimator, whole: Array, q: int) -> None:
        self.estimator = estimator
        self.q = q
        self.to_theta = _whitener(whole[q:-1, q:-1])
        residual_length = np.sqrt(whole[-1, -1])
        self.residual_scale = 1.0 if residual_length == 0 else residual_length
        self.standardiser = linalg.block_diag(
            _whitener(whole[:q, :q]), self.to_theta, 1 / self.residual_scale
        )

    def refits(self, crosses: Array, spare: Array) -> Iterator[Refit]:
        """The refit on each subsample.

        ``crosses`` has each subsample's cross-product of (Z, X, u). ``spare`` has its number of
        rows, less the columns that were partialled out, such as absorbed levels.
        """
        q = self.q
        k = len(self.to_theta)
        crosses = self.standardiser.T @ crosses @ self.standardiser
        total = crosses[:, q:, q:]
        explained, n_redundant = _explained_by_instruments(crosses, q)
        degrees_of_freedom = spare - q + n_redundant

        lost = _null_vectors(explained[:, :-1, :-1], _NO_REGRESSOR)
        if lost.any():
            explained = _held_fixed(explained, lost)
            total = _held_fixed(total, lost)

        # A subsample that fails gets harmless stand-ins, so that the others can still be solved.
        kappa = self._kappas(explained, total, degrees_of_freedom)
        too_few_rows = (degrees_of_freedom <= 0) & self.estimator.allows_many
        kappa = np.where(too_few_rows, 1.0, kappa)
        mixed = total + kappa[:, None, None] * (explained - total)  # (X, u)'(I - kappa M)(X, u)
        indefinite = np.linalg.eigvalsh(mixed[:, :-1, :-1])[:, 0] < _NO_REGRESSOR / 2
        mixed[indefinite] = np.eye(k + 1)

        steps = -np.linalg.solve(mixed[:, :-1, :-1], mixed[:, :-1, -1:])[..., 0]
        changes = self.residual_scale * steps @ self.to_theta.T
        for j, change in enumerate(changes):
            if too_few_rows[j]:
                yield Refit.failed(k, f"{self.estimator.label} needs more rows than instruments")
            elif indefinite[j]:
                reason = f"X'(I - kappa M)X is not positive definite at kappa = {kappa[j]:.6g}"
                yield Refit.failed(k, reason)
            else:
                is_not_padding = lost[j].any(axis=0)
                yield Refit(change, self.to_theta @ lost[j][:, is_not_padding])

    def _kappas(self, explained: Array, total: Array, degrees_of_freedom: Array) -> Array:
        """Each subsample's kappa, from its ``(X, u)'P(X, u)`` and ``(X, u)'(X, u)``.

        LIML and Fuller, the estimators that allow many instruments, need the least share of a
        combination of (X, u) that the instruments explain. It is zero under exact identification.
        """
        k = len(self.to_theta)
        shares = np.zeros(len(total))
        if self.q > k and self.estimator.allows_many:
            roots = np.linalg.inv(np.linalg.cholesky(total + _RIDGE * np.eye(k + 1)))
            shares = np.linalg.eigvalsh(roots @ explained @ roots.transpose(0, 2, 1))[:, 0]
        kappas = self.estimator.kappa_from(np.maximum(shares, 0.0), degrees_of_freedom)
        assert kappas is not None
        return kappas


def _explained_by_instruments(crosses: Array, q: int) -> tuple[Array, Array]:
    """Each subsample's ``(X, u)'P(X, u)``, and how many of its instruments are redundant."""
    instrument_crosses = crosses[:, :q, :q]
    redundant = _null_vectors(instrument_crosses, _NO_INSTRUMENT)
    # Giving the redundant directions length one makes Z'Z invertible, and leaves P as it is.
    first_stage = np.linalg.solve(instrument_crosses + _projectors(redundant), crosses[:, :q, q:])
    return crosses[:, q:, :q] @ first_stage, redundant.any(axis=1).sum(axis=1)


def _whitener(cross: Array) -> Array:
    """A matrix T with ``T' cross T = I``."""
    return np.linalg.inv(np.linalg.cholesky(cross)).T


def _projectors(bases: Array) -> Array:
    """The projection ``VV'`` for each matrix V whose columns are orthonormal or zero."""
    return bases @ bases.transpose(0, 2, 1)


def _null_vectors(matrices: Array, floor: float) -> Array:
    """The eigenvectors of each symmetric matrix whose eigenvalues are under ``floor``.

    They are the columns of one matrix for each subsample, padded with zeros to a common width.
    """
    counts = (np.linalg.eigvalsh(matrices) < floor).sum(axis=1)
    width = counts.max()
    null_vectors = np.zeros((*matrices.shape[:2], width))
    if counts.any():
        is_singular = counts > 0
        _, vectors = np.linalg.eigh(matrices[is_singular])  # The least eigenvalues come first.
        is_null = np.arange(width) < counts[is_singular, None]
        null_vectors[is_singular] = vectors[..., :width] * is_null[:, None]
    return null_vectors


def _held_fixed(crosses: Array, lost: Array) -> Array:
    """Cross-products of (X, u), changed so that the estimate does not move along ``lost``.

    Those directions are given length one, and are made orthogonal to everything else.
    """
    lost_with_zero_for_u = np.pad(lost, ((0, 0), (0, 1), (0, 0)))
    on_lost = _projectors(lost_with_zero_for_u)
    on_rest = np.eye(crosses.shape[1]) - on_lost
    return on_rest @ crosses @ on_rest + on_lost
