"""The GLM families of a QIF model, each with its canonical link.

Let eta be the linear predictor, mu the mean, and s the standard deviation that the family gives
that mean, without any dispersion. The moments need two functions of eta for each row:

    a = (d mu / d eta) / s,    the multiplier,
    r = (y - mu) / s,          the Pearson residual.

Their product, times the regressors, is the GLM's score. Newton's method needs two derivatives of
each, which are written out here.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy

from momentreg.formula.arithmetic.primitives import logistic
from momentreg.numerics.arrays import Array


class Derivatives(NamedTuple):
    """A function of eta at each row: its ``value``, and its ``first`` and ``second`` derivative."""

    value: Array
    first: Array
    second: Array


class ScorePieces(NamedTuple):
    """The ``multiplier`` a and the ``pearson`` residual r, each with its derivatives."""

    multiplier: Derivatives
    pearson: Derivatives


@dataclass(frozen=True)
class Family:
    """A variance function with its canonical link, and the responses that it allows.

    Attributes
    ----------
    score_pieces : callable
        Takes y and eta, and returns the ``ScorePieces``.
    mean, link : callable
        The map from eta to mu, and its inverse.
    low, high : float
        The limits of the response.
    kurtosis : callable
        For counts and binary outcomes, gives the excess kurtosis from the variance. Otherwise zero.
    """

    score_pieces: Callable[[Array, Array], ScorePieces]
    mean: Callable[[Array], Array]
    link: Callable[[Array], Array]
    low: float = -np.inf
    high: float = np.inf
    kurtosis: Callable[[Array], Array] = np.zeros_like


def _gaussian_pieces(y: Array, eta: Array) -> ScorePieces:
    """a and r for ``mu = eta`` and ``s = 1``."""
    one = np.ones_like(eta)
    zero = np.zeros_like(eta)
    return ScorePieces(Derivatives(one, zero, zero), Derivatives(y - eta, -one, zero))


def _poisson_pieces(y: Array, eta: Array) -> ScorePieces:
    """a and r for ``mu = exp(eta)`` and ``s^2 = mu``, so that ``a = s``."""
    s = np.exp(eta / 2)
    r = y / s - s
    return ScorePieces(Derivatives(s, s / 2, s / 4), Derivatives(r, -(y / s + s) / 2, r / 4))


def _binomial_pieces(y: Array, eta: Array) -> ScorePieces:
    """a and r for ``mu = logistic(eta)`` and ``s^2 = mu (1 - mu)``.

    Then ``a = 1 / (exp(eta/2) + exp(-eta/2))`` and ``r = y exp(-eta/2) - (1 - y) exp(eta/2)``.
    """
    sqrt_odds = np.exp(eta / 2)
    tanh = np.tanh(eta / 2)
    a = 1 / (sqrt_odds + 1 / sqrt_odds)
    success = y / sqrt_odds
    failure = (1 - y) * sqrt_odds
    r = success - failure
    return ScorePieces(
        Derivatives(a, -a * tanh / 2, a * (2 * tanh**2 - 1) / 4),
        Derivatives(r, -(success + failure) / 2, r / 4),
    )


def _gamma_pieces(y: Array, eta: Array) -> ScorePieces:
    """a and r for ``mu = 1 / eta`` and ``s = mu``, so that ``a = -mu``."""
    mu = _gamma_mean(eta)
    return ScorePieces(
        Derivatives(-mu, mu**2, -2 * mu**3), Derivatives(y * eta - 1, y, np.zeros_like(eta))
    )


def _gamma_mean(eta: Array) -> Array:
    """``1 / eta``, or NaN where that is not a valid, positive mean."""
    return 1 / np.where(eta > 0, eta, np.nan)


def _binomial_kurtosis(variance: Array) -> Array:
    """The excess kurtosis of a binary outcome with this variance."""
    return 1 / variance - 6


def _logit(mean: Array) -> Array:
    """The logit. This wrapper keeps ``scipy.special`` from being imported until it is used."""
    return scipy.special.logit(mean)


FAMILIES = {
    # np.positive is the identity function.
    "gaussian": Family(_gaussian_pieces, mean=np.positive, link=np.positive),
    "binomial": Family(
        _binomial_pieces, mean=logistic, link=_logit, low=0.0, high=1.0, kurtosis=_binomial_kurtosis
    ),
    "poisson": Family(_poisson_pieces, mean=np.exp, link=np.log, low=0.0, kurtosis=np.reciprocal),
    "gamma": Family(_gamma_pieces, mean=_gamma_mean, link=np.reciprocal, low=0.0),
}
