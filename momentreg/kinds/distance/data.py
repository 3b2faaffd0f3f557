"""Read the arguments ``moments`` and ``cov`` of ``Model.from_moments``.

The moments of the data, which a model is to match, come in one of two ways:

- As *rows*, one for each observation, whose column means are the moments. They give their own
  covariance.
- As a *published* vector, with its covariance in ``cov``. A fitted result stands for its estimates
  and their covariance. The vector is turned into artificial rows with that mean and covariance, so
  that the rest of the package sees rows in both cases.

Either may be held in a list, a dict, an array or a pandas object. Most of this module tells which
was meant.
"""

from __future__ import annotations

from collections.abc import Mapping
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from momentreg.errors import DataError, OptionError
from momentreg.kinds.distance.published import artificial_rows, as_floats, default_names


class DataMoments(NamedTuple):
    """The data moments, as rows.

    Attributes
    ----------
    rows
        A data frame of any library, or a dict of columns. It has a column for each moment.
    published : bool
        Whether the rows are artificial ones, made from a vector and its covariance.
    """

    rows: Any
    published: bool


def read_moments(moments: Any, cov: Any) -> DataMoments:
    """Check the two arguments, and turn them into rows whose means are the data moments."""
    if hasattr(moments, "params") and hasattr(moments, "cov_params"):
        if cov is not None:
            raise OptionError("A fitted result brings its own covariance. Leave out cov=.")
        fitted = moments
        moments = fitted.params
        cov = fitted.cov_params()
    if isinstance(moments, Mapping) and all(map(_is_scalar, moments.values())):
        moments = pd.Series(moments)
    if isinstance(moments, list | tuple):
        moments = as_floats(moments, "moments")

    if cov is None:
        return DataMoments(_checked_rows(moments), published=False)
    return DataMoments(artificial_rows(_checked_vector(moments, cov), cov), published=True)


def flattened(groups: Mapping[Any, Any]) -> dict[str, Any]:
    """Turn a dict of numbers and vectors into one of numbers.

    A number keeps its key. An entry of a vector is named ``key:label``, by its label or position.
    """
    numbers = {}
    for key, group in groups.items():
        if _is_scalar(group):
            numbers[str(key)] = group
        else:
            for label, value in pd.Series(group).items():
                numbers[f"{key}:{label}"] = value
    return numbers


def _is_scalar(value: Any) -> bool:
    """Whether a value is a single one. A dict is not, though NumPy gives it no dimension."""
    return np.ndim(value) == 0 and not isinstance(value, Mapping)


def _is_vector(value: Any) -> bool:
    """Whether a value is a Series or a one-dimensional array."""
    return isinstance(value, pd.Series | np.ndarray) and value.ndim == 1


# Without cov, the moments must be rows.


def _checked_rows(moments: Any) -> Any:
    """The rows, with text for the names of an array's or a pandas frame's columns."""
    if _has_one_value_each(moments):
        raise OptionError(
            "moments has one value of each moment, and no rows from which to find their "
            "covariance. Pass that covariance as cov=."
        )
    if _is_vector(moments):
        raise OptionError(
            "A vector of moments needs cov=, its covariance. For the rows of one moment, pass "
            "a frame with one column."
        )
    if isinstance(moments, np.ndarray):
        if moments.ndim != 2:
            raise DataError(
                "moments must be a vector, or a matrix with a row for each observation and a "
                f"column for each moment; got shape {moments.shape}."
            )
        return pd.DataFrame(moments, columns=default_names(moments.shape[1]), copy=True)
    if isinstance(moments, pd.DataFrame):
        return moments.rename(columns=str)
    return moments


def _has_one_value_each(moments: Any) -> bool:
    """Whether the moments are a single row, or a dict of vectors with no label in common."""
    if isinstance(moments, pd.DataFrame | np.ndarray):
        return moments.ndim == 2 and len(moments) == 1
    if not isinstance(moments, Mapping):
        return False
    groups = list(moments.values())
    if len(groups) > 1 and all(isinstance(group, Mapping | pd.Series) for group in groups):
        labels = [pd.Series(group).index for group in groups]
        return len(reduce(pd.Index.intersection, labels)) == 0
    return all(np.shape(group) == (1,) for group in groups)


# With cov, they must be one vector.


def _checked_vector(moments: Any, cov: Any) -> Any:
    """The moments as a Series or a one-dimensional array."""
    q = len(np.atleast_2d(as_floats(cov, "cov")))
    vector = _as_vector(moments, q)
    if not _is_vector(vector):
        raise OptionError(
            "With cov=, moments must be one vector, with a value for each row of cov, which is "
            f"{q} x {q}. If moments has a row for each observation, those give their own "
            "covariance: leave out cov=."
        )
    return vector


def _as_vector(moments: Any, q: int) -> Any:
    """Make one vector of a single row, a single column or a dict of vectors, if it has q values.

    Anything else is returned as it is.
    """
    if isinstance(moments, Mapping) and all(np.ndim(group) < 2 for group in moments.values()):
        joined = pd.Series(flattened(moments))
        return joined if len(joined) == q else moments
    row_or_column = ((1, q), (q, 1))
    if isinstance(moments, pd.DataFrame) and moments.shape in row_or_column:
        return moments.iloc[0] if len(moments) == 1 else moments.iloc[:, 0]
    if isinstance(moments, np.ndarray) and moments.shape in row_or_column:
        return np.asarray(moments).ravel()
    return moments
