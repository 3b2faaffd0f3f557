"""Moments of the form g_i(theta) = d_i - mu(theta): data, less what a model predicts for them.

Minimum distance and the simulated method of moments have this form. The data d_i do not depend on
the parameters. So the covariance of the moments is known before any estimate, and a bootstrap
can redraw the data without calling the model again.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

from momentreg.moments.protocol import Moments
from momentreg.numerics.arrays import Array


class ModelMoments(Protocol):
    """The function mu(theta): the q moments that a model predicts from its k parameters.

    It has r rows: one that serves all observations, or one for each.
    """

    def __call__(self, theta: Array) -> Array:
        """The r x q values of mu."""

    def slopes(self, theta: Array) -> Array:
        """The r x q x k derivatives of mu."""

    def hessian(self, theta: Array, scalar: Callable[[Array], float]) -> Array:
        """The k x k Hessian of ``scalar(mu(theta))`` in theta, for a linear function ``scalar``."""

    def uneven(self, theta: Array, errors: Array, spread: Array) -> tuple[Array, Array]:
        """Two masks of the moments: those far from linear near theta, and the flat ones.

        Each parameter moves by two of its standard ``errors`` each way. The first mask marks the
        moments whose slopes miss much of the resulting change, judged against that change and
        against the moment's ``spread``. The second marks those among them whose slope is zero.
        """


@dataclass(frozen=True)
class Separable:
    """Moments that are data less a model, with the two kept apart.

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
