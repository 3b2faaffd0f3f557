"""The k-class on many subsamples at once, from their cross-products."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from momentreg.estimators.base import Estimator
from momentreg.numerics.arrays import Array

# The shares of the full sample's cross-products that count as none: of the instruments, and of
# the regressors that they explain. Weak instruments make the second small in any sample.
_NO_INSTRUMENT = 1e-9
_NO_REGRESSOR = 1e-13


@dataclass(frozen=True)
class Refit:
    """The ``change`` in an estimate when some rows are left out; NaN if there is a ``failure``.

    Each column of ``lost`` is a direction that the other rows do not identify. The change along
    such a direction means nothing.
    """

    change: Array
    lost: Array
    failure: str | None = None

    @classmethod
    def failed(cls, k: int, reason: str) -> Refit:
        return cls(np.full(k, np.nan), np.zeros((k, 0)), reason)


class Subsamples:
    """``whole`` is the cross-product of the q instruments, the residual's derivative and the
    residual, at the estimate on the full sample.

    A subsample is fitted as the model would be on those rows. Instruments that it makes redundant
    are left out, and the estimate does not move in directions that it cannot identify.
    """

    def __init__(self, estimator: Estimator, whole: Array, q: int) -> None:
        self.estimator = estimator
        self.q = q
        self.to_theta = _whitener(whole[q:-1, q:-1])
        residual_scale = np.sqrt(whole[-1, -1]) or 1.0
        # In these units the full sample's instruments are orthonormal, and so are its regressors.
        self.units = linalg.block_diag(_whitener(whole[:q, :q]), self.to_theta, 1 / residual_scale)
        self.residual_scale = residual_scale

    def refits(self, crosses: Array, spare: Array) -> Iterator[Refit]:
        """For each subsample's cross-product, and its rows less partialled columns."""
        q, k = self.q, len(self.to_theta)
        crosses = self.units.T @ crosses @ self.units
        redundant = _null_vectors(crosses[:, :q, :q], _NO_INSTRUMENT)
        spare = spare - q + redundant.any(axis=1).sum(axis=1)
        first_stage = np.linalg.solve(crosses[:, :q, :q] + _outer(redundant), crosses[:, :q, q:])
        explained, total = crosses[:, q:, :q] @ first_stage, crosses[:, q:, q:]

        lost = _null_vectors(explained[:, :-1, :-1], _NO_REGRESSOR)
        if lost.any():
            explained, total = (_held_fixed(matrices, lost) for matrices in (explained, total))
        share = np.zeros(len(crosses))
        if q > k and self.estimator.allows_many:
            root = np.linalg.inv(np.linalg.cholesky(total + 1e-14 * np.eye(k + 1)))
            share = np.linalg.eigvalsh(root @ explained @ root.transpose(0, 2, 1))[:, 0]
        kappa = self.estimator.kappa_from(np.maximum(share, 0.0), spare)
        assert kappa is not None

        too_few_rows = (spare <= 0) & self.estimator.allows_many
        kappa = np.where(too_few_rows, 1.0, kappa)
        mixed = total + kappa[:, None, None] * (explained - total)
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
                yield Refit(change, self.to_theta @ lost[j][:, lost[j].any(axis=0)])


def _whitener(cross: Array) -> Array:
    """The matrix T with ``T' cross T = I``."""
    return np.linalg.inv(np.linalg.cholesky(cross)).T


def _outer(matrices: Array) -> Array:
    return matrices @ matrices.transpose(0, 2, 1)


def _null_vectors(matrices: Array, floor: float) -> Array:
    """Each matrix's eigenvectors with an eigenvalue under the floor, padded with zero columns."""
    counts = (np.linalg.eigvalsh(matrices) < floor).sum(axis=1)
    out = np.zeros((*matrices.shape[:2], counts.max()))
    if counts.any():
        vectors = np.linalg.eigh(matrices[counts > 0])[1][..., : counts.max()]
        out[counts > 0] = vectors * (np.arange(counts.max()) < counts[counts > 0, None])[:, None]
    return out


def _held_fixed(matrices: Array, lost: Array) -> Array:
    """Cross-products of (regressors, residual) in which the ``lost`` directions have length one
    and are orthogonal to all else, so that a solution is zero along them."""
    on_lost = _outer(np.pad(lost, ((0, 0), (0, 1), (0, 0))))
    on_rest = np.eye(matrices.shape[1]) - on_lost
    return on_rest @ matrices @ on_rest + on_lost
