"""Recognise a 2SLS estimate of one linear equation, and give its second stage.

Leverages, and so HC2, HC3, CR2 and the wild bootstrap's t test, are defined only for OLS and 2SLS.
But other methods give the same estimate in special cases, as GMM does when the model is exactly
identified. So the check here looks at the estimate, and not at the method's name.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from momentreg.moments.projected import equation_arrays, is_one_linear_equation
from momentreg.moments.source import Source
from momentreg.moments.variance.weighting import instrument_gram, product_form_of
from momentreg.numerics.arrays import Array, times
from momentreg.numerics.linalg import inverse, inverse_root

# An estimate is 2SLS if it lies within about this many standard errors of it, apart from rounding.
_CLOSE_ENOUGH = 1e-6
_ROUNDING = 1e-12


@dataclass(frozen=True)
class SecondStage:
    """The second stage of 2SLS, in the solvers' coordinates.

    Attributes
    ----------
    residuals : array of shape (n,)
        The structural residuals u.
    fitted : array of shape (n, k)
        X, the residual's derivative projected on the instruments: the fitted regressors, up to
        their sign.
    loadings : array of shape (n, k)
        ``A = X (X'X)^-1``. Up to its sign, the estimate's error is A' times the true errors.
    """

    residuals: Array
    fitted: Array
    loadings: Array

    @classmethod
    def of(cls, source: Source, theta: Array) -> SecondStage:
        """The second stage of a model with one linear equation, at its estimate theta."""
        # The slope is the residuals' (n, k) derivative in theta, and z has the instruments.
        residuals, slope, z = equation_arrays(source.moments, theta)
        root = inverse_root(z.T @ z)
        # The first stage's coefficients on the orthonormal instruments, z @ root.T.
        coefficients = root @ (z.T @ slope)
        fitted = times(z, root.T @ coefficients)
        return cls(residuals, fitted, times(fitted, inverse(coefficients.T @ coefficients)))


def is_two_stage(source: Source, theta: Array, or_constrained: bool = False) -> bool:
    """Whether theta is the 2SLS estimate of one linear equation, whichever method found it.

    Let X be the fitted regressors, b the 2SLS estimate and s the root mean squared residual. The
    residuals at b are orthogonal to X, so what X explains of those at theta has the length
    ``|X (theta - b)|``. The unadjusted covariance of b is ``s^2 (X'X)^-1``, so that length over s
    is the distance from theta to b in standard errors. It must be negligible.

    A model with constraints on its parameters counts only with ``or_constrained``.
    """
    # UJIVE keeps its instruments' dummies as codes, so its source lacks the columns to check.
    if not is_one_linear_equation(source, or_constrained) or source.coded_instruments is not None:
        return False
    form = product_form_of(source.moments)
    mass = np.ones(source.moments.n)
    root = inverse_root(instrument_gram(form, mass))  # root'root = (Z'Z)^-1
    total, jacobian = source.moments.sums(theta, mass)
    # These are the residuals and the fitted regressors, in an orthonormal basis of the instruments.
    total, jacobian = root @ total, root @ jacobian
    fitted_basis, _ = np.linalg.qr(jacobian)
    explained = np.linalg.norm(total @ fitted_basis)  # |X (theta - b)|

    residuals = form.residuals.at(theta).rows()
    rounding = _ROUNDING * np.linalg.norm(jacobian @ theta)
    return bool(explained <= _CLOSE_ENOUGH * np.sqrt(np.mean(residuals**2)) + rounding)
