"""Moments of the form g_i(theta) = d_i - mu(theta): data, less what a model predicts for them.

The data part does not depend on the parameters. So the covariance of the moments is known before
any estimate, and a bootstrap can redraw the data without calling the model again.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

from momentreg.moments.protocol import Moments
from momentreg.numerics.arrays import Array


class ModelMoments(Protocol):
    """mu(theta): one row of moments for all observations, or a row for each."""

    def __call__(self, theta: Array) -> Array: ...

    def slopes(self, theta: Array) -> Array:
        """Indexed (row, moment, parameter)."""

    def hessian(self, theta: Array, scalar: Callable[[Array], float]) -> Array:
        """That of a linear function of mu."""

    def uneven(self, theta: Array, errors: Array, spread: Array) -> tuple[Array, Array]:
        """The moments that the slopes describe badly near theta, and those that have none."""


@dataclass(frozen=True)
class Separable:
    """The two parts of moments that are data less a model.

    Attributes
    ----------
    data : Moments
        The rows d_i alone.
    published : bool
        Only the mean and the variance of the data are known. The rows d_i are then artificial ones
        with that mean and variance.
    inflation : float
        What every variance is multiplied by, to allow for the noise of a simulated model.
    jumps : bool
        The model is not smooth in the parameters, so it is differenced with fixed, wide steps.
    model : ModelMoments
        The function mu(theta).
    """

    data: Moments
    published: bool
    inflation: float
    jumps: bool
    model: ModelMoments
