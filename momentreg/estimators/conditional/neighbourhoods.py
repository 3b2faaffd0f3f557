"""Many small empirical likelihood problems, solved at once for smoothed empirical likelihood.

Each problem belongs to one row i, its *centre*. The centre's *neighbourhood* gives every
observation j a kernel weight w_ij, by how near its conditioning variables are. An observation is a
row, or with one-way clusters a cluster. The problem is to find the multipliers lam_i that maximise
``sum_j w_ij log(1 + lam_i'u_j)``, for the residuals u_j of q equations.

With c centres and N observations, the weights are c x N. The observations' *values*, such as their
residuals, have one of two shapes. Those of rows are the same in all neighbourhoods, and are N x d.
Those of clusters are means under each neighbourhood's weights, and are c x N x d. Here d is the
number of values that an observation has.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from momentreg.estimators.problem import Pooling
from momentreg.numerics.arrays import Array, reciprocal

# The search for the multipliers gives up after this many Newton steps, or halvings of one step.
_MOST_STEPS = 100
_MOST_HALVINGS = 60
# A step's gain is the gradient times the step. Up to the first of these, a step is taken without
# checking that it raises the objective. Up to the second, it is the last one.
_SAFE_GAIN = 1e-9
_NEGLIGIBLE_GAIN = 1e-15


class Neighbourhoods:
    """The neighbourhoods of some centres, on the rows and on the observations that they form.

    A cluster has the sum of its rows' weights, and their weighted mean as its value.

    Attributes
    ----------
    row_weights : Array
        The kernel weights of the n rows (c x n).
    pooling : Pooling or None
        The clusters: each row's code, and the sparse N x n ``matrix`` that sums rows by cluster.
        It is None if the observations are the rows.
    weights : Array
        The kernel weights of the observations (c x N).
    shares : Array
        With clusters, each row's share of its cluster's weight (c x n).
    """

    def __init__(self, row_weights: Array, pooling: Pooling | None) -> None:
        self.row_weights = row_weights
        self.pooling = pooling
        if pooling is None:
            self.weights = row_weights
        else:
            self.weights = (pooling.matrix @ row_weights.T).T
            self.shares = row_weights * reciprocal(self.weights)[:, pooling.codes]

    def observation_values(self, row_values: Array) -> Array:
        """Turn the rows' values (n x d) into the observations': c x N x d with clusters."""
        if self.pooling is None:
            return row_values
        n_centres, n_rows = self.shares.shape
        weighted = self.shares.T[:, :, None] * row_values[:, None, :]
        means = self.pooling.matrix @ weighted.reshape(n_rows, -1)
        return means.reshape(len(means), n_centres, -1).transpose(1, 0, 2)

    def to_rows(self, coefficients: Array) -> Array:
        """Turn a sum's coefficients on the observations (c x N) into those on the rows (c x n)."""
        if self.pooling is None:
            return coefficients
        return coefficients[:, self.pooling.codes] * self.shares


def local_sums(weights: Array, values: Array) -> Array:
    """Return each neighbourhood's weighted sum of the observations' values (c x d)."""
    if values.ndim == 2:
        return weights @ values
    return (weights[:, None, :] @ values)[:, 0]


def outer_products(left: Array, right: Array) -> Array:
    """Return each observation's outer product of two sets of values, flattened on the last axis."""
    products = left[..., :, None] * right[..., None, :]
    return products.reshape(*left.shape[:-1], left.shape[-1] * right.shape[-1])


class PseudoLog(NamedTuple):
    """A logarithm's value, its first derivative, and minus its second derivative."""

    value: Array
    slope: Array
    curvature: Array


def local_logs(lam: Array, residuals: Array) -> PseudoLog:
    """Evaluate ``log(1 + lam_i'u_j)`` for each centre and observation (c x N); lam is c x q.

    Below ``1 / N`` the logarithm is continued as a quadratic, so that it is defined for every lam.
    """
    if residuals.ndim == 2:
        argument = 1 + lam @ residuals.T
    else:
        argument = 1 + (residuals @ lam[:, :, None])[..., 0]
    floor = 1 / residuals.shape[-2]
    clipped = np.maximum(argument, floor)
    below_floor = (argument - clipped) / floor  # This is zero above the floor, and negative below.
    inverse = 1 / clipped
    return PseudoLog(
        value=np.log(clipped) + below_floor - below_floor * below_floor / 2,
        slope=inverse * (1 - below_floor),
        curvature=inverse * inverse,
    )


def local_multipliers(weights: Array, residuals: Array, squares: Array, start: Array) -> Array:
    """Return the multipliers (c x q) that maximise each neighbourhood's log likelihood.

    ``squares`` has the residuals' ``outer_products`` with themselves. Newton's method runs on all
    centres together from ``start``, and drops each as it converges. If any never does, the whole
    result is NaN.
    """
    q = residuals.shape[-1]
    lam = start.copy()
    active = np.arange(len(weights))
    for _ in range(_MOST_STEPS):
        active_weights = weights[active]
        active_residuals = _of_centres(residuals, active)
        logs = local_logs(lam[active], active_residuals)
        objective = (active_weights * logs.value).sum(axis=1)
        gradient = local_sums(active_weights * logs.slope, active_residuals)
        minus_hessian = local_sums(active_weights * logs.curvature, _of_centres(squares, active))
        step = np.linalg.solve(minus_hessian.reshape(-1, q, q), gradient[..., None])[..., 0]
        gain = (gradient * step).sum(axis=1)

        # Halve each step until it does not lower the objective. These are positions in ``active``.
        doubtful = np.flatnonzero(gain > _SAFE_GAIN)
        for _ in range(_MOST_HALVINGS):
            trial_lam = (lam[active] + step)[doubtful]
            trial_logs = local_logs(trial_lam, _of_centres(active_residuals, doubtful)).value
            trial_objective = (active_weights[doubtful] * trial_logs).sum(axis=1)
            accepted = trial_objective >= objective[doubtful]
            doubtful = doubtful[~accepted]
            if not len(doubtful):
                break
            step[doubtful] /= 2

        lam[active] += step
        converged = gain <= _NEGLIGIBLE_GAIN
        active = active[~converged]
        if not len(active):
            return lam
    return np.full_like(lam, np.nan)


def _of_centres(values: Array, centres: Array) -> Array:
    """Return the observations' values in the neighbourhoods of only these centres."""
    return values if values.ndim == 2 else values[centres]
