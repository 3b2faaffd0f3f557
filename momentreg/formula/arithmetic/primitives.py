"""The numerical functions that formulas can call."""

from __future__ import annotations

import functools
import math
from typing import Any

import numpy as np
import scipy

from momentreg.formula.syntax import MATH


def logistic(x: Any) -> Any:
    return scipy.special.expit(x)


def normcdf(x: Any) -> Any:
    return scipy.special.ndtr(x)


def normpdf(x: Any) -> Any:
    return np.exp(-(x**2) / 2) / np.sqrt(2 * np.pi)


def mills(x: Any) -> Any:
    """``normpdf(x) / normcdf(x)``, which as a quotient is 0/0 below -38."""
    return np.sqrt(2 / np.pi) / scipy.special.erfcx(-x / np.sqrt(2))


def power_log(base: Any, exponent: Any, logs: int) -> Any:
    """``base**exponent * log(base)**logs``, with its limit at a base of zero."""
    value = np.power(base, exponent)
    return value * np.log(np.where(value == 0, 1.0, base)) ** logs if logs else value


def product_with_zeros(*factors: Any) -> Any:
    """The product, which is zero wherever a factor is, even if another is infinite or NaN."""
    has_zero = functools.reduce(np.logical_or, (np.equal(factor, 0) for factor in factors))
    return np.where(has_zero, 0.0, math.prod(factors))


_OWN = {"logistic": logistic, "normcdf": normcdf, "normpdf": normpdf, "mills": mills}
NUMERIC = {name: _OWN.get(target) or getattr(np, target) for name, target in MATH.items()}
