"""Starting values for an exponential mean: the Poisson estimate, by iterated least squares.

The mean of the outcome y is ``mu = exp(eta)``, with ``eta = x'theta + offset + effects``. Any
instruments are ignored here. With sampling weights w, each round is a regression on x and the
absorbed factors, with weights w mu:

- The first guesses ``mu = (y + 1) / 2``, regresses log(mu) less the offset, and takes the fit as
  eta.
- Each later one is a Newton step for the Poisson likelihood. It regresses ``y / mu - 1``, and adds
  the fit to eta.

An ``Absorber`` removes the factors' effects from columns, by an iteration with a given tolerance.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from momentreg.kinds.poisson.effects import match_level_totals
from momentreg.numerics.absorbing.absorber import Absorber
from momentreg.numerics.arrays import Array, gram
from momentreg.numerics.linalg import SingularError, solve
from momentreg.numerics.runtime.progress import tick

_MOST_ROUNDS = 50
# The largest change that a round makes in eta. Above the first figure the solution is still far
# off, and below the second it is reached.
_FAR = 0.1
_SETTLED = 1e-5
# A Newton step is shortened so that it raises no eta by more than this.
_LARGEST_RISE = 2
# Tolerances for removing the effects, far from the solution and near it.
_ROUGH_TOLERANCE = 1e-4
_FINE_TOLERANCE = 1e-9
# How often a round that is far from the solution first rescales mu to the levels' totals.
_RESCALINGS = 3


class PoissonStart(NamedTuple):
    """Where the iteration ended, whether or not it converged.

    Attributes
    ----------
    theta : array of k
        The coefficients.
    eta : array of n
        The whole of log(mu), with the offset and the effects.
    x_within : array, n x k
        The regressors less their effects, under the last round's weights.
    """

    theta: Array
    eta: Array
    x_within: Array


def poisson_start(
    y: Array, x: Array, offset: Array, weight: Array, factors: tuple[Array, ...]
) -> PoissonStart:
    """Iterate towards the Poisson estimate, for an outcome y whose mean is one.

    ``factors`` has the codes of each absorbed factor, and may be empty.
    """
    eta = np.log((y + 1) / 2)
    theta = np.zeros(x.shape[1])
    # The regressors, and last the left side of the regression. Effects are removed in place, so
    # each round starts from regressors that are nearly right already.
    columns = np.asfortranarray(np.column_stack([x, eta - offset]))
    is_far = True
    for rounds_done in range(_MOST_ROUNDS):
        tick("Poisson start")
        is_newton_step = rounds_done > 0
        mu = np.exp(eta)
        relative_residual: Array | float = 0.0
        if is_newton_step:
            if factors and is_far:
                # Far from the solution, rescaling gains as much as a regression, for far less.
                for _ in range(_RESCALINGS):
                    match_level_totals(mu, y, weight, factors)
                eta = np.log(mu)
            relative_residual = y / mu - 1
            columns[:, -1] = relative_residual

        if factors:
            tolerance = _ROUGH_TOLERANCE if is_far else _FINE_TOLERANCE
            Absorber(factors, weight * mu, tolerance).remove(columns)
        cross = gram(columns, weight * mu)
        try:
            step = solve(cross[:-1, :-1], cross[:-1, -1])
        except SingularError:
            break
        # In a Newton step, this is the regression's fit, with its effects. In the first round it is
        # minus the regression's residual, which takes eta from the guess to the fit.
        move = relative_residual - columns[:, -1] + columns[:, :-1] @ step

        share = 1.0
        if is_newton_step and move.max() > _LARGEST_RISE:
            share = _LARGEST_RISE / move.max()
        eta = eta + share * move
        theta = theta + share * step

        longest = np.abs(move).max()
        if is_newton_step and longest < _SETTLED:
            break
        is_far = longest > _FAR
    return PoissonStart(theta, eta, np.asfortranarray(columns[:, :-1]))
