"""Find the moments of a dynamic panel that earlier moments make redundant.

Entity i has the moments ``Z_i'(M_i u_i; u_i)``, where u_i holds its residuals in levels, M_i takes
their differences or forward deviations, and Z_i holds its instruments. Moments can be redundant
though the columns of Z_i are not: an instrument times a difference is itself a difference of two
moments in levels. So each moment is first written as a multiple of u_i alone,

    g_i = V_i'u_i,    V_i = (M_i', I) Z_i,

and rank is judged on V, the matrix of all the V_i, one below the other. V has a row for each usable
row of the data. It is formed, in pieces, only if its cross-product V'V leaves the rank in doubt.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import linalg

from momentreg.kinds.dynamic.moments.instruments import PanelInstruments
from momentreg.kinds.dynamic.moments.stacking import Stacking
from momentreg.numerics.arrays import Array, row_blocks
from momentreg.numerics.linalg import cholesky, independent_columns

# A block of entities holds about this many numbers while its rows of V are formed.
_BLOCK_CELLS = 2_000_000
# A shorter column of V is only rounding, as when the transform cancels a constant instrument.
# The instruments come scaled to a largest entry of one.
_ZERO_LENGTH = 1e-7
# A smaller loading of one unit-length column on another is set to zero.
_ZERO_LOADING = 1e-9

# The next four judge what the earlier columns leave of a column of unit length.
# If it is longer than this for every column, none is redundant.
_AMPLE_LENGTH = 1e-3
# The column is independent if the squared length exceeds this times the growth of rounding errors.
_SURELY_INDEPENDENT = 1e-11
# It is redundant if the squared length is below the first, and that growth is below the second.
_SURELY_REDUNDANT = 1e-13
_MOST_ERROR_GROWTH = 1e3


class Independent(NamedTuple):
    """The columns that earlier ones do not span, and how they make up all the columns.

    Attributes
    ----------
    kept : list of int
        Their indices.
    loadings : array, (kept columns, all columns)
        Column j gives column j of the matrix as a combination of the kept ones.
    """

    kept: list[int]
    loadings: Array


def independent_instruments(
    instruments: PanelInstruments, stacking: Stacking, cross_product: Array
) -> Independent:
    """Choose the independent columns of V.

    ``instruments`` holds the Z_i, ``stacking`` applies the M_i, and ``cross_product`` is V'V.
    """
    lengths = np.sqrt(np.maximum(cross_product.diagonal(), 0.0))
    # Dividing by infinity makes a column of rounding exactly zero. The others get length one.
    lengths[lengths < _ZERO_LENGTH] = np.inf
    independent = _by_cross_products(cross_product / np.outer(lengths, lengths))
    if independent is None:
        independent = _by_orthogonalisation(_triangular_root(instruments, stacking) / lengths)
    kept, loadings = independent
    loadings[np.abs(loadings) < _ZERO_LOADING] = 0.0
    # Scale the loadings back to the columns' own lengths.
    return Independent(kept, loadings * np.nan_to_num(lengths, posinf=0.0) / lengths[kept, None])


def _by_cross_products(cross_product: Array) -> Independent | None:
    """Choose among columns of unit length from their cross-product, which is fast.

    A cross-product keeps only half of the digits. So this returns None if rounding could have
    decided the fate of any column.
    """
    n_columns = len(cross_product)
    lower = cholesky(cross_product)
    if lower is not None and lower.diagonal().min() > _AMPLE_LENGTH:
        return Independent(list(range(n_columns)), np.eye(n_columns))

    # Regress each column on those kept so far. The top left of inverse_lower is the inverse
    # of their Cholesky factor, and gains a row with each column that is kept.
    inverse_lower = np.zeros((n_columns, n_columns))
    loadings = np.zeros((n_columns, n_columns))
    kept: list[int] = []
    for j in range(n_columns):
        rank = len(kept)
        projection = inverse_lower[:rank, :rank] @ cross_product[kept, j]
        coefficients = projection @ inverse_lower[:rank, :rank]
        unexplained = cross_product[j, j] - projection @ projection
        error_growth = (1 + np.abs(coefficients).sum()) ** 2
        if unexplained > _SURELY_INDEPENDENT * error_growth:
            inverse_lower[rank, : rank + 1] = np.append(-coefficients, 1.0) / np.sqrt(unexplained)
            loadings[rank, j] = 1.0
            kept.append(j)
        elif abs(unexplained) < _SURELY_REDUNDANT and error_growth < _MOST_ERROR_GROWTH:
            loadings[:rank, j] = coefficients
        else:
            return None
    return Independent(kept, loadings[: len(kept)])


def _by_orthogonalisation(columns: Array) -> Independent:
    """Choose among columns by their QR factorisation, which keeps all the digits."""
    kept, basis, upper = independent_columns(columns)
    return Independent(kept, linalg.solve_triangular(upper, basis.T @ columns))


def _triangular_root(instruments: PanelInstruments, stacking: Stacking) -> Array:
    """The R of V's QR factorisation, updated with one block of entities at a time."""
    upper = np.zeros((0, instruments.q))
    # Z_i has at most two rows for each period: one transformed, and one in levels.
    cells_per_entity = instruments.q * 2 * stacking.n_periods
    for block in row_blocks(stacking.n_entities, max(_BLOCK_CELLS // cells_per_entity, 1)):
        present = instruments.present[:, block]
        dense_z = np.zeros((instruments.q, *present.shape))  # (moments, rows of Z_i, entities)
        for position, moments, values in instruments.by_position(block):
            dense_z[moments, position] = values * present[position]
        rows_of_v = stacking.transpose_onto_grid(dense_z, block)[:, stacking.usable[:, block]].T
        upper = np.asarray(np.linalg.qr(np.vstack([upper, rows_of_v]), mode="r"))
    return upper
