"""The maps between the user's parameters and the coordinates in which the solvers work.

The user's ``params`` may differ hugely in scale, or belong to nearly collinear regressors. Solvers
therefore work in ``theta``, a well-scaled linear transform of them, which ``Coordinates`` records.

A bound on one parameter, or a null hypothesis that fixes it, then involves several entries of
theta. A ``Chart`` is a further change of coordinates in which it involves only one.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from momentreg.errors import OptionError
from momentreg.numerics.arrays import Array, reciprocal, scale_rows
from momentreg.numerics.linalg import independent_columns, inverse, least_squares, solve
from momentreg.numerics.newton import Box

# A gradient counts as fixed by the constraints if they leave no more than this share of its length.
_NEGLIGIBLE_SHARE = 1e-10


@dataclass(frozen=True)
class Chart:
    """Coordinates y, with ``theta = offset + matrix @ y``, in which each bound limits one entry.

    If the chart holds some parameters fixed, y is shorter than theta by their number.

    Attributes
    ----------
    offset : array of k
        The theta at y = 0. It carries the values of the fixed parameters.
    matrix : array, k x len(y)
        The derivative of theta in y.
    back : array, len(y) x k
        The reverse map, ``y = back @ theta``.
    box : Box or None
        The lower and upper bounds on y, if there are any.
    """

    offset: Array
    matrix: Array
    back: Array
    box: Box | None

    def point(self, y: Array) -> Array:
        """The theta that ``y`` stands for."""
        return self.offset + self.matrix @ y


@dataclass(frozen=True)
class Coordinates:
    """The map ``params = offset + basis @ theta``, and the bounds on the user's parameters.

    Attributes
    ----------
    basis : array, len(params) x k
        It is square, unless linear constraints leave fewer coordinates than parameters.
    lower, upper : arrays of len(params)
        The bounds, which are infinite where there are none.
    offset : array or float
        Parameters that meet the constraints; zero without constraints.
    constrained : (array, array) or None
        None without constraints. Otherwise the square basis that there would be without them, and
        a matrix whose orthonormal columns are the directions in that basis that they leave free.
    """

    basis: Array
    lower: Array
    upper: Array
    offset: Array | float = 0.0
    constrained: tuple[Array, Array] | None = None

    def fixed_by_constraints(self, gradients: Array) -> Array:
        """A mask of the functions of the parameters whose value the constraints determine.

        ``gradients`` has a row for each function: its gradient in the user's parameters.
        """
        if self.constrained is None:
            return np.zeros(len(gradients), dtype=bool)
        unconstrained_basis, free_directions = self.constrained
        slopes = gradients @ unconstrained_basis
        free_length = np.linalg.norm(slopes @ free_directions, axis=1)
        return free_length <= _NEGLIGIBLE_SHARE * np.linalg.norm(slopes, axis=1)

    def to_user(self, theta: Array) -> Array:
        """The user's parameters at ``theta``."""
        # Clipping removes only the rounding of a value that sits on its bound.
        return np.clip(self.offset + self.basis @ theta, self.lower, self.upper)

    def from_user(self, params: Array) -> Array:
        """The theta that gives ``params``; by least squares if they break a constraint."""
        if self.constrained is None:
            return solve(self.basis, params)
        row_scale = reciprocal(np.linalg.norm(self.basis, axis=1))
        left_inverse = least_squares(scale_rows(self.basis, row_scale))[0]
        return left_inverse @ (row_scale * (params - self.offset))

    def chart(self, fixed: Mapping[int, float]) -> Chart:
        """The chart that holds some parameters fixed, and in which the bounds are a box.

        ``fixed`` maps positions among the user's parameters to values. Each bounded or fixed
        parameter j takes over one entry of theta, its *slot*, which becomes
        ``(params[j] - offset[j]) / |basis[j]|``. The slots of the fixed ones are then dropped.
        """
        k = self.basis.shape[1]
        offset = self.offset + np.zeros(len(self.basis))
        bounded = np.flatnonzero(np.isfinite(self.lower) | np.isfinite(self.upper))
        restricted = sorted({*fixed, *bounded.tolist()})
        lengths = np.linalg.norm(self.basis[restricted], axis=1)
        directions = scale_rows(self.basis[restricted], reciprocal(lengths))
        slots = self._slots(directions)
        from_theta = np.eye(k)
        from_theta[slots] = directions

        lower, upper = np.full(k, -np.inf), np.full(k, np.inf)
        lower[slots] = (self.lower - offset)[restricted] / lengths
        upper[slots] = (self.upper - offset)[restricted] / lengths

        fixed_values = np.zeros(k)
        is_free = np.ones(k, dtype=bool)
        for slot, j, length in zip(slots, restricted, lengths):
            if j in fixed:
                fixed_values[slot] = (fixed[j] - offset[j]) / length
                is_free[slot] = False

        to_theta = inverse(from_theta)
        has_bounds = np.isfinite(lower[is_free]).any() or np.isfinite(upper[is_free]).any()
        box = Box(lower[is_free], upper[is_free]) if has_bounds else None
        return Chart(to_theta @ fixed_values, to_theta[:, is_free], from_theta[is_free], box)

    def _slots(self, directions: Array) -> Array:
        """The entries of theta that these rows of the basis can replace, one for each row.

        Pivoting chooses them so that the change of coordinates stays far from singular.
        """
        count = len(directions)
        if self.constrained is not None and len(independent_columns(directions.T)[0]) < count:
            raise OptionError(
                "The model's constraints fix these parameters, or tie them to each other. Test "
                "only parameters that are free to vary, or refit without constraints=."
            )
        if count == 0:
            return np.zeros(0, dtype=int)
        _, _, pivots = linalg.qr(directions, pivoting=True)
        return pivots[:count]
