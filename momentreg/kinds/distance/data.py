"""The data moments: rows, or a published vector with its covariance."""

from __future__ import annotations

from collections.abc import Mapping
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from momentreg.checks import labelled, listing
from momentreg.errors import DataError, OptionError
from momentreg.numerics.arrays import Array, reciprocal


def read_moments(moments: Any, cov: Any) -> tuple[Any, bool]:
    """Rows whose means are the moments, and whether they are artificial."""
    if hasattr(moments, "params") and hasattr(moments, "cov_params"):
        if cov is not None:
            raise OptionError("A fitted result brings its own covariance. Leave out cov=.")
        moments, cov = moments.params, moments.cov_params()
    if isinstance(moments, Mapping) and all(map(_is_number, moments.values())):
        moments = pd.Series(moments)
    if isinstance(moments, list | tuple):
        moments = _numbers(moments, "moments")
    if cov is not None:
        moments = _as_vector(moments, len(np.atleast_2d(_numbers(cov, "cov"))))
    elif _has_no_rows(moments):
        raise OptionError(
            "moments has one value of each moment, and no rows from which to find their "
            "covariance. Pass that covariance as cov=."
        )
    if isinstance(moments, pd.Series | np.ndarray) and moments.ndim == 1:
        if cov is None:
            raise OptionError(
                "A vector of moments needs cov=, its covariance. For the rows of one moment, pass "
                "a frame with one column."
            )
        return _artificial_rows(moments, cov), True
    if cov is not None:
        raise OptionError(
            "With cov=, moments must be one vector, with a value for each of the "
            f"{len(np.atleast_2d(cov))} rows of cov. If moments has a row for each observation, "
            "those give their own covariance: leave out cov=."
        )
    if isinstance(moments, np.ndarray):
        if moments.ndim != 2:
            raise DataError(
                f"moments must be rows by moments, or a vector; got shape {moments.shape}."
            )
        return pd.DataFrame(moments, columns=_plain_names(moments.shape[1]), copy=True), False
    return (moments.rename(columns=str) if isinstance(moments, pd.DataFrame) else moments), False


def _is_number(value: Any) -> bool:
    return np.ndim(value) == 0 and not isinstance(value, Mapping)


def _has_no_rows(moments: Any) -> bool:
    """Whether it is a single row, or a dict of vectors with no label in common."""
    if isinstance(moments, pd.DataFrame | np.ndarray):
        return moments.shape[:-1] == (1,)
    if not isinstance(moments, Mapping):
        return False
    parts = list(moments.values())
    if all(isinstance(part, Mapping | pd.Series) for part in parts) and len(parts) > 1:
        labels = [pd.Series(part).index for part in parts]
        return not len(reduce(pd.Index.intersection, labels))
    return all(np.shape(part) == (1,) for part in parts)


def _as_vector(moments: Any, size: int) -> Any:
    """One vector of this size from a single row or column, or from a dict of vectors.

    Anything else is returned as it is.
    """
    if isinstance(moments, Mapping) and all(np.ndim(part) < 2 for part in moments.values()):
        joined = pd.Series(flattened(moments))
        return joined if len(joined) == size else moments
    if isinstance(moments, pd.DataFrame) and moments.shape in ((1, size), (size, 1)):
        return moments.iloc[0] if len(moments) == 1 else moments.iloc[:, 0]
    if isinstance(moments, np.ndarray) and moments.shape in ((1, size), (size, 1)):
        return np.asarray(moments).ravel()
    return moments


def flattened(groups: Mapping[Any, Any]) -> dict[str, Any]:
    """The numbers in a dict of numbers and vectors, each by its name or by ``group:label``."""
    values = {}
    for group, part in groups.items():
        if _is_number(part):
            values[str(group)] = part
        else:
            values.update({f"{group}:{label}": x for label, x in pd.Series(part).items()})
    return values


def _plain_names(size: int) -> list[str]:
    return [f"m{j + 1}" for j in range(size)]


def _numbers(values: Any, what: str) -> Array:
    try:
        return np.array(values, dtype=float)
    except (TypeError, ValueError):
        raise DataError(f"{what} must hold numbers, in a regular shape.") from None


def _artificial_rows(vector: Any, cov: Any) -> pd.DataFrame:
    """``m +- q sqrt(2) L_j``, for a root L of V: their mean is m, and its centred covariance V."""
    mean, size = _numbers(vector, "moments"), len(vector)
    names = list(map(str, vector.index)) if isinstance(vector, pd.Series) else _plain_names(size)
    matrix = np.atleast_2d(_numbers(cov, "cov"))
    if matrix.shape != (size, size):
        raise DataError(f"cov must be {size} x {size} for {size} moments; got {np.shape(cov)}.")
    if isinstance(cov, pd.DataFrame) and isinstance(vector, pd.Series):
        rows, columns = (labelled(map(str, axis), names, "moment in cov") for axis in cov.axes)
        for axis in cov.axes:
            if all(isinstance(x, str) for x in (*axis, *vector.index)) and not {*axis} & {*names}:
                raise DataError(
                    f"cov is labelled {listing(axis)}, but the moments {listing(names)}. Use the "
                    "same names, or pass an array."
                )
        matrix = matrix[
            np.ix_(*(np.argsort(own or columns or rows or range(size)) for own in (rows, columns)))
        ]
    if not (np.isfinite(mean).all() and np.isfinite(matrix).all()):
        lost = ~np.isfinite(mean + matrix.diagonal())
        raise DataError(
            f"The moments or their covariance are not finite: {listing(np.array(names)[lost])}. "
            "Leave those out."
        )
    scale = np.sqrt(np.abs(matrix.diagonal()))
    unit = matrix * np.outer(reciprocal(scale), reciprocal(scale))
    values, vectors = np.linalg.eigh((unit + unit.T) / 2)
    if np.abs(unit - unit.T).max() > 1e-6 or values[0] < -1e-9:
        raise DataError(
            "cov must be symmetric and positive semi-definite. Give it with more digits."
        )
    root = size * (scale[:, None] * vectors * np.sqrt(2 * np.where(values > 1e-13, values, 0.0))).T
    return pd.DataFrame(np.vstack([mean + root, mean - root]), columns=names)
