"""What counts as a large change in the parameters, judged by what it does to the moments.

A search must limit its steps, and choose other points to start from. The parameters' own sizes are
no guide, as they depend on the scale of the data and may be zero. So these functions compare the
change in each moment with that moment's own size.
"""

from __future__ import annotations

import numpy as np

from momentreg.moments.protocol import Moments
from momentreg.numerics.arrays import Array, reciprocal

# A result below this share of the numbers that it was computed from is taken for rounding.
_ROUNDING = 1e-12


def blended_slopes(moments: Moments, theta: Array) -> Array:
    """The n x k derivatives of one blend of the moments: how each parameter moves each row.

    Each moment is first divided by its mean absolute value. The blend's coefficients are arbitrary
    and irregular, so that the derivatives of different moments are unlikely to cancel.
    """
    local = moments.at(theta)
    blend = np.cos(1.0 + np.arange(moments.q))
    return local.pull(blend * reciprocal(np.abs(local.rows()).mean(axis=0)))


def natural_units(moments: Moments, theta: Array) -> Array:
    """For each entry of theta, a change that moves the moments by about their own size.

    An entry that does not move them gets its own absolute value, or one if that is larger.
    """
    changes = reciprocal(np.abs(blended_slopes(moments, theta)).mean(axis=0))
    is_usable = np.isfinite(changes) & (changes > 0)
    return np.where(is_usable, changes, np.maximum(np.abs(theta), 1.0))


def step_variances(total: Array, squares: Array, terms: Array, size: float) -> Array:
    """The variance of each moment's total, as a yardstick for the steps of a search.

    That is normally the moment's sum of squares. But a moment without data, such as ``a - 2 * b``,
    is the same in all rows and vanishes once it holds, so every step would look infinitely long.
    It is given the variance of a moment whose rows are as noisy as its terms are large. A moment
    that has no terms either gets an infinite variance, and so sets no limit.

    Parameters
    ----------
    total, squares : arrays of q
        The sum of each moment over the rows, and the sum of its squares.
    terms : array of q
        The size of the terms that cancel in each total: ``|G| @ |theta|``, for its Jacobian G.
    size : float
        The number of rows, counted by their mass.
    """
    is_constant = squares - total**2 / size <= _ROUNDING * squares
    has_vanished = squares <= (_ROUNDING * terms) ** 2 / size
    variances = np.where(is_constant | has_vanished, np.maximum(squares, terms**2 / size), squares)
    return np.where(variances > 0, variances, np.inf)
