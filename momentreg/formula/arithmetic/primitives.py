"""The numerical functions behind a formula's mathematics, such as ``exp`` and ``normcdf``.

Each works elementwise on numbers or arrays. ``NUMERIC`` maps every spelling that a formula may use
to its function, which is NumPy's if NumPy has one:

>>> float(NUMERIC["logistic"](0.0)), NUMERIC["asin"] is np.arcsin
(0.5, True)

``power_log`` and ``product_with_zeros`` are not for users. The code that is generated for a
formula's derivatives calls them, to stay finite where a variable is zero. For example, the
derivative of ``x^b`` in b is ``x^b log(x)``, which NumPy would make NaN at x = 0.
"""

from __future__ import annotations

import functools
import math
from typing import Any

import numpy as np
import scipy

from momentreg.formula.syntax import MATH


def log_with_base(x: Any, base: Any = None) -> Any:
    """The logarithm as users write it: natural, unless a base is given."""
    return np.log(x) if base is None else np.log(x) / np.log(base)


def logistic(x: Any) -> Any:
    """The logistic distribution function, 1 / (1 + exp(-x))."""
    return scipy.special.expit(x)


def normcdf(x: Any) -> Any:
    """The standard normal distribution function, Φ(x)."""
    return scipy.special.ndtr(x)


def normpdf(x: Any) -> Any:
    """The standard normal density, φ(x)."""
    return np.exp(-(x**2) / 2) / np.sqrt(2 * np.pi)


def mills(x: Any) -> Any:
    """The inverse Mills ratio, φ(x) / Φ(x).

    Below about x = -38, both φ and Φ underflow to zero. So the ratio is computed as
    √(2/π) / erfcx(-x/√2), where erfcx(t) = exp(t²) erfc(t) is the scaled complementary error
    function.
    """
    return np.sqrt(2 / np.pi) / scipy.special.erfcx(-x / np.sqrt(2))


def power_log(base: Any, exponent: Any, n_logs: int) -> Any:
    """``base**exponent * log(base)**n_logs``: a power's derivative of that order in its exponent.

    Where the power is zero, as at a base of zero, the result is its limit, zero, and not 0 * inf.
    """
    power = np.power(base, exponent)
    if n_logs == 0:
        return power
    return power * np.log(np.where(power == 0, 1.0, base)) ** n_logs


def product_with_zeros(*multipliers: Any) -> Any:
    """The product, which is zero wherever a multiplier is, even if another is infinite or NaN."""
    is_zero = (np.equal(multiplier, 0) for multiplier in multipliers)
    has_zero = functools.reduce(np.logical_or, is_zero)
    return np.where(has_zero, 0.0, math.prod(multipliers))


NOT_IN_NUMPY = {"logistic": logistic, "normcdf": normcdf, "normpdf": normpdf, "mills": mills}
NUMERIC = {
    spelling: NOT_IN_NUMPY[name] if name in NOT_IN_NUMPY else getattr(np, name)
    for spelling, name in MATH.items()
}
