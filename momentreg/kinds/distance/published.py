"""Artificial rows for a published vector of q moments m, with its covariance V.

Estimators work on rows, and find the moments and their covariance from them. A published vector has
no rows, so some are made up. With ``V = L L'``, and L_j the columns of L, the 2q rows are::

    m + q sqrt(2) L_j    and    m - q sqrt(2) L_j,    for j = 1, ..., q

Their mean is m. The usual covariance of that mean, which is the sum of the deviations' outer
products over ``(2q)^2``, is V. So GMM runs on them unchanged.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from momentreg.checks import labelled, listing, plural
from momentreg.errors import DataError
from momentreg.numerics.arrays import Array, reciprocal

# What rounding may explain in V, once it is scaled to a correlation matrix: this much asymmetry,
# and an eigenvalue this far below zero.
_MOST_ASYMMETRY = 1e-6
_LEAST_EIGENVALUE = -1e-9
# An eigenvalue up to this is taken as zero.
_ZERO_EIGENVALUE = 1e-13


def artificial_rows(vector: Any, cov: Any) -> pd.DataFrame:
    """Check m and V, and make their 2q x q rows. ``vector`` is a Series or an array."""
    mean = as_floats(vector, "moments")
    q = len(vector)
    names = list(map(str, vector.index)) if isinstance(vector, pd.Series) else default_names(q)

    matrix = np.atleast_2d(as_floats(cov, "cov"))
    if matrix.shape != (q, q):
        raise DataError(
            f"cov must be {q} x {q} for {q} {plural('moment', q)}; got {np.shape(cov)}."
        )
    if isinstance(cov, pd.DataFrame) and isinstance(vector, pd.Series):
        matrix = matrix[np.ix_(*_order_by_labels(cov, vector.index, names))]
    if not (np.isfinite(mean).all() and np.isfinite(matrix).all()):
        not_finite = np.array(names)[~np.isfinite(mean + matrix.diagonal())]
        raise DataError(
            f"The moments or their covariance are not finite: {listing(not_finite)}. "
            "Leave those out."
        )

    deviations = _deviations(matrix)
    return pd.DataFrame(np.vstack([mean + deviations, mean - deviations]), columns=names)


def default_names(q: int) -> list[str]:
    """The names m1, m2, ... of moments that came without any."""
    return [f"m{j + 1}" for j in range(q)]


def as_floats(values: Any, argument: str) -> Array:
    """A copy of the values as an array of floats; or an error that names the argument."""
    try:
        return np.array(values, dtype=float)
    except (TypeError, ValueError):
        raise DataError(f"{argument} must hold numbers, in a regular shape.") from None


def _order_by_labels(cov: pd.DataFrame, labels: pd.Index, names: list[str]) -> tuple[Array, Array]:
    """The order in which to take the rows of ``cov``, and its columns, to match the moments.

    ``labels`` is the index of the moments, and ``names`` is the same as text.
    """
    # Each is the position among the moments of every label; None if the labels ask for no change.
    row_positions = labelled(map(str, cov.index), names, "moment in cov")
    column_positions = labelled(map(str, cov.columns), names, "moment in cov")
    for axis in cov.axes:
        all_are_text = all(isinstance(label, str) for label in (*axis, *labels))
        if all_are_text and set(axis).isdisjoint(names):
            raise DataError(
                f"cov is labelled {listing(axis)}, but the moments are named {listing(names)}. Use "
                "the same names, or pass an array."
            )

    # An axis whose labels ask for no change follows the other one.
    if row_positions is None:
        row_positions = list(range(len(names))) if column_positions is None else column_positions
    if column_positions is None:
        column_positions = row_positions
    return np.argsort(row_positions), np.argsort(column_positions)


def _deviations(cov: Array) -> Array:
    """The q x q matrix with rows ``q sqrt(2) L_j``.

    L comes from the eigenvectors of the correlation matrix, so V may be singular, and the moments
    may have very different scales.
    """
    std = np.sqrt(np.abs(cov.diagonal()))
    correlation = cov * np.outer(reciprocal(std), reciprocal(std))
    values, vectors = np.linalg.eigh((correlation + correlation.T) / 2)
    asymmetry = np.abs(correlation - correlation.T).max()
    if asymmetry > _MOST_ASYMMETRY:
        raise DataError(
            "cov must be symmetric, and it is not. Check that each entry above the diagonal equals "
            "the one below it."
        )
    if values[0] < _LEAST_EIGENVALUE:
        raise DataError(
            "cov must be positive semi-definite, but it has a negative eigenvalue. Check its "
            "entries, and if they were rounded, give them with more digits."
        )
    values = np.where(values > _ZERO_EIGENVALUE, values, 0.0)
    return len(cov) * (std[:, None] * vectors * np.sqrt(2 * values)).T
