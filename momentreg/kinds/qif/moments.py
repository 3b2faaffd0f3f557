"""Quadratic inference functions: a GLM score for each basis matrix of the working correlation.

Row t holds ``x_t a_t (M r)_t``, with r the Pearson residual and a the derivative of the mean
over its standard deviation. Only the sums over an entity are the model's moments.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace

import numpy as np
import scipy

from momentreg.formula.arithmetic.primitives import logistic
from momentreg.moments.columns import Columns
from momentreg.moments.protocol import Local, Moments, Shifts
from momentreg.numerics.arrays import ALL, Array, gram, group_sums, scaled

# A function of the linear predictor, with its first two derivatives.
Jet = tuple[Array, Array, Array]


def _gaussian(y: Array, eta: Array) -> tuple[Jet, Jet]:
    one, zero = np.ones_like(eta), np.zeros_like(eta)
    return (one, zero, zero), (y - eta, -one, zero)


def _poisson(y: Array, eta: Array) -> tuple[Jet, Jet]:
    root = np.exp(eta / 2)
    pearson = y / root - root
    return (root, root / 2, root / 4), (pearson, -(y / root + root) / 2, pearson / 4)


def _binomial(y: Array, eta: Array) -> tuple[Jet, Jet]:
    odds, tilt = np.exp(eta / 2), np.tanh(eta / 2)
    a = 1 / (odds + 1 / odds)
    up, down = y / odds, (1 - y) * odds
    return (a, -a * tilt / 2, a * (2 * tilt**2 - 1) / 4), (
        up - down,
        -(up + down) / 2,
        (up - down) / 4,
    )


def _binomial_kurtosis(variance: Array) -> Array:
    return 1 / variance - 6


def _logit(mean: Array) -> Array:
    return scipy.special.logit(mean)


def _gamma(y: Array, eta: Array) -> tuple[Jet, Jet]:
    mean = _reciprocal_mean(eta)
    return (-mean, mean**2, -2 * mean**3), (y * eta - 1, y, np.zeros_like(eta))


def _reciprocal_mean(eta: Array) -> Array:
    return 1 / np.where(eta > 0, eta, np.nan)


@dataclass(frozen=True)
class Family:
    """A variance function with its canonical link, and the responses that it allows.

    For counts and binary outcomes, ``kurtosis`` gives the excess kurtosis from the variance.
    """

    jets: Callable[[Array, Array], tuple[Jet, Jet]]
    mean: Callable[[Array], Array]
    link: Callable[[Array], Array]
    low: float = -np.inf
    high: float = np.inf
    kurtosis: Callable[[Array], Array] = np.zeros_like


FAMILIES = {
    "gaussian": Family(_gaussian, np.positive, np.positive),
    "binomial": Family(_binomial, logistic, _logit, 0.0, 1.0, _binomial_kurtosis),
    "poisson": Family(_poisson, np.exp, np.log, 0.0, np.inf, np.reciprocal),
    "gamma": Family(_gamma, _reciprocal_mean, np.reciprocal, 0.0),
}

IDENTITY = "identity"


def is_scalar(matrix: Array) -> bool:
    """Whether a square matrix is a multiple of the identity."""
    return np.array_equal(matrix, matrix[0, 0] * np.eye(len(matrix)))


@dataclass(frozen=True)
class Panel:
    """How the rows of a panel are arranged, which defines the basis matrices.

    ``entity`` has each row's entity. The rows ``earlier`` and ``later`` form the pairs that are one
    period apart, and ``corners`` marks each entity's first and last row. ``given`` holds the user's
    own matrices by name, and ``position`` has each row's place in them.
    """

    entity: Array
    earlier: Array
    later: Array
    corners: Array
    given: Mapping[str, Array] = field(default_factory=dict)
    position: Array | None = None

    def is_identity(self, matrix: str) -> bool:
        """Whether the basis matrix of this name is a multiple of the identity."""
        return is_scalar(self.given[matrix]) if matrix in self.given else matrix == IDENTITY

    def largest_entry(self, matrix: str) -> float:
        """The scale of the basis matrix of this name."""
        return float(np.abs(self.given[matrix]).max()) if matrix in self.given else 1.0

    def apply(self, matrix: str, values: Array, transposed: bool = False) -> Array:
        """Multiply each entity's values by the basis matrix of this name, or by its transpose."""
        if matrix in self.given:
            # An entity's absent periods are zeros, which removes their columns from the matrix.
            entries = self.given[matrix].T if transposed else self.given[matrix]
            grid = np.zeros((len(entries), self.entity.max() + 1, *values.shape[1:]))
            grid[self.position, self.entity] = values
            return np.tensordot(entries, grid, axes=1)[self.position, self.entity]
        if matrix == IDENTITY:
            return values
        if matrix == "others":
            return group_sums(values, self.entity, self.entity.max() + 1)[self.entity] - values
        if matrix == "corners":
            return scaled(values, self.corners)
        out = np.zeros_like(values)
        out[self.earlier] = values[self.later]
        out[self.later] += values[self.earlier]
        return out


@dataclass
class QifMoments(Moments):
    """The extended score of a marginal model, in the classical form of Qu, Lindsay and Li."""

    response: Array
    regressors: Columns
    offset: Columns
    weight: Array
    family: str
    matrices: tuple[str, ...]
    panel: Panel

    def __post_init__(self) -> None:
        self.n, self.k = self.regressors.values.shape
        self.q, self.linear = self.k * len(self.matrices), self.family == "gaussian"

    def predictor(self, theta: Array) -> Array:
        """The linear predictor of each row."""
        return self.regressors.values @ theta + self.offset.values[:, 0]

    def jets(self, theta: Array) -> tuple[Jet, Jet]:
        """The factor a and the Pearson residual r, with their derivatives in the predictor."""
        return FAMILIES[self.family].jets(self.response, self.predictor(theta))

    def at(self, theta: Array, block: slice = ALL) -> Local:
        return _QifLocal(self, *self.jets(theta))

    def shifted(self, shifts: Shifts) -> QifMoments:
        return replace(
            self, regressors=self.regressors.shifted(shifts), offset=self.offset.shifted(shifts)
        )


class _QifLocal(Local):
    """The rows ``x_t a_t (M r)_t`` and their derivatives, from the jets of a and r."""

    def __init__(self, model: QifMoments, a: Jet, r: Jet) -> None:
        self.x = model.regressors.values
        self.apply = model.panel.apply
        self.matrices = model.matrices
        self.r = r
        self.a = [model.weight * derivative for derivative in a]
        self.mixed = [self.apply(matrix, self.r[0]) for matrix in self.matrices]
        self._rows = np.concatenate([self.x.T * (self.a[0] * mixed) for mixed in self.mixed]).T
        self._slopes: list[Array] | None = None

    def rows(self) -> Array:
        return self._rows

    def _mixed_slopes(self) -> list[Array]:
        if self._slopes is None:
            own = scaled(self.x, self.r[1])
            self._slopes = [self.apply(matrix, own) for matrix in self.matrices]
        return self._slopes

    def _scalar_slopes(self) -> list[Array]:
        """For each basis matrix, the derivative of ``a_t (M r)_t``."""
        return [
            scaled(self.x, self.a[1] * mixed) + scaled(slope, self.a[0])
            for mixed, slope in zip(self.mixed, self._mixed_slopes())
        ]

    def _loadings(self, direction: Array) -> Array:
        return direction.reshape(len(self.matrices), -1) @ self.x.T

    def jacobian(self, weight: Array) -> Array:
        return np.vstack([(self.x.T * weight) @ slope for slope in self._scalar_slopes()])

    def pull(self, direction: Array) -> Array:
        pieces = zip(self._scalar_slopes(), self._loadings(direction))
        return np.sum([scaled(slope, loading) for slope, loading in pieces], axis=0)

    def curvature(self, weight: Array, direction: Array) -> Array:
        """For each M the sum is ``sum_t c_t a_t (M r)_t``, with c the weight times ``x'direction``.

        With primes for derivatives in the linear predictor, its Hessian is

            X' diag(c a'' M r + r'' M'(c a)) X + T + T',    T = X' diag(c a') M diag(r') X.
        """
        out = np.zeros((self.x.shape[1],) * 2)
        pieces = zip(self.matrices, self.mixed, self._mixed_slopes(), self._loadings(direction))
        for matrix, mixed, slope, loading in pieces:
            c = weight * loading
            diagonal = c * self.a[2] * mixed
            diagonal += self.apply(matrix, c * self.a[0], transposed=True) * self.r[2]
            cross = (self.x.T * (c * self.a[1])) @ slope
            out += gram(self.x, diagonal) + cross + cross.T
        return out
