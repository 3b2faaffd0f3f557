"""How the variance of some estimates is spread over the rows or clusters of the data.

The estimates are m functions of the parameters, such as the slopes, and each figure has an entry
for each. A *unit* is a row, or a cluster if ``codes`` gives each row's cluster. A unit's *share* is
the part of an estimate's variance that it would have if all errors were alike and independent: its
partial leverage. The *effective* number of units is ``1 / sum share^2`` (Carter, Schnepel and
Steigerwald 2017). Shares do not depend on the residuals, which are too small just when a test
wrongly rejects.

One equation with instruments is a ``RegressionSpread``. Any other model is an ``InfluenceSpread``.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from momentreg.estimators.influence import with_first_steps
from momentreg.fitting.fit import Fit
from momentreg.inference.cautions.derivatives import MomentDerivatives
from momentreg.inference.cautions.sizes import UnitModel
from momentreg.numerics.arrays import (
    Array,
    column_squares,
    group_sums,
    in_partitions,
    looked_up,
    reciprocal,
    scale_rows,
    times,
    total_of,
)
from momentreg.numerics.linalg import inverse

# The units that a ``UnitModel`` follows one by one.
_FOLLOWED = 40
# Shares from derivatives are noise if their absolute values sum to more than this.
_MOST_GROSS_SHARE = 1.3
# An error's variance is taken to grow as a power of its unit's size. Before the data are seen, that
# power has this mean and standard deviation.
_USUAL_POWER = 0.7
_POWER_DOUBT = 0.3
# The variance of the logarithm of a squared normal variable, pi^2 / 2.
_LOG_SQUARE_VARIANCE = 4.93
# A few outliers raise the standard error as much as the estimate, so they make no test reject. The
# skewness is therefore measured with the most extreme residuals on each side pulled in: one for
# every so many units, and up to this number.
_UNITS_PER_OUTLIER = 25
_MOST_OUTLIERS = 3
# A skewness of the estimate below this needs no closer look.
_SLIGHT_SKEWNESS = 0.15


def evenness(values: Array) -> Array:
    """``(sum v)^2 / sum v^2`` by column: how many equal terms would be as concentrated."""
    return values.sum(axis=0) ** 2 * reciprocal(column_squares(values))


def _by_unit(values: Array, codes: Array | None) -> Array:
    """The sums of each cluster's rows; or the rows themselves, if there are no clusters."""
    return values if codes is None else group_sums(values, codes, int(codes.max()) + 1)


def _largest(shares: Array) -> Array:
    """The positions of the units that a ``UnitModel`` follows."""
    positions = np.arange(len(shares))
    if len(shares) > _FOLLOWED:
        positions = np.argpartition(shares, -_FOLLOWED)[-_FOLLOWED:]
    return positions[shares[positions] > 1e-12]


@dataclass(frozen=True)
class Regression:
    """One equation, seen as an IV regression near its estimate. Its rows are scaled by any weights.

    Attributes
    ----------
    instruments : array of shape (n, q)
        Z. Without endogenous regressors, it spans the regressors.
    root : array of shape (q, q)
        A root of ``(Z'Z)^-1``.
    jacobian : array of shape (q, k)
        The derivative of Z'u in theta.
    residuals : array of shape (n,)
        u.
    weights : array of shape (n,), or None
        The squares of the rows' scales.
    """

    instruments: Array
    root: Array
    jacobian: Array
    residuals: Array
    weights: Array | None


class Spread(ABC):
    """The figures of some functions, whose ``gradients`` in the user's parameters are m by k."""

    def __init__(self, fit: Fit, gradients: Array) -> None:
        self.fit = fit
        self.in_theta = gradients @ fit.basis

    @cached_property
    def derivatives(self) -> MomentDerivatives:
        return MomentDerivatives(self.fit, self.in_theta)

    @abstractmethod
    def scores(self, j: int) -> Array:
        """Each row's contribution to the error of function j, up to a common multiplier."""

    @abstractmethod
    def shares(self, j: int, codes: Array | None) -> Array:
        """Each unit's share in function j."""

    @abstractmethod
    def effective(self, codes: Array | None) -> Array:
        """The effective number of units of each function."""

    @abstractmethod
    def unit_model(self, j: int, codes: Array | None, absorbed: float) -> UnitModel:
        """The model that predicts the size of function j's t test.

        ``absorbed`` is the share of the rows' degrees of freedom that fixed effects use.
        """

    @abstractmethod
    def skewness(self, codes: Array | None) -> Array:
        """The absolute skewness of each function's estimate."""

    @property
    @abstractmethod
    def weighty_rows(self) -> Array:
        """The evenness of the squared scores. Normal regressors and errors give a ninth of n."""

    @property
    @abstractmethod
    def robust_over_unadjusted(self) -> Array:
        """Each function's robust standard error over its unadjusted one."""


class RegressionSpread(Spread):
    """The spread of 2SLS. It stands in for any method, as efficient weights hide outlying rows.

    Function j's error is ``sum_i a_ij u_i``. Each column of the *row weights* a has length one.

    Attributes
    ----------
    directions : array of shape (k, m)
        For each function, the change in theta that it measures when all else is estimated.
    loadings : array of shape (q, m)
        The instruments times these are the row weights.
    """

    def __init__(self, fit: Fit, gradients: Array, regression: Regression) -> None:
        super().__init__(fit, gradients)
        self.regression = regression
        # The fitted regressors, in an orthonormal basis of the instruments.
        self._explained = regression.root @ regression.jacobian
        directions = inverse(self._explained.T @ self._explained) @ self.in_theta.T
        lengths = np.linalg.norm(self._explained @ directions, axis=0)
        self.directions = directions * reciprocal(lengths)
        self.loadings = regression.root.T @ self._explained @ self.directions

    @cached_property
    def row_weights(self) -> Array:
        return times(self.regression.instruments, self.loadings)

    @cached_property
    def residuals(self) -> Array:
        """The residuals, scaled to have length one."""
        u = self.regression.residuals
        return u * (1 / np.sqrt(u @ u))

    @cached_property
    def _row_sums(self) -> tuple[Array, Array, Array, Array]:
        """For each function, the sums of ``a^3``, ``a^4``, ``(au)^2`` and ``(au)^4``."""

        def of_block(a: Array, u: Array) -> tuple[Array, Array, Array, Array]:
            shares = a * a
            squared_scores = scale_rows(shares, u * u)
            cubes = np.einsum("ij,ij->j", shares, a)
            variances = squared_scores.sum(axis=0)
            return cubes, column_squares(shares), variances, column_squares(squared_scores)

        return total_of(of_block, self.row_weights, self.residuals)

    def scores(self, j: int) -> Array:
        return self.row_weights[:, j] * self.residuals

    def shares(self, j: int, codes: Array | None) -> Array:
        return _by_unit(self.row_weights[:, j] ** 2, codes)

    def effective(self, codes: Array | None) -> Array:
        if codes is None:
            return reciprocal(self._row_sums[1])
        return evenness(_by_unit(self.row_weights**2, codes))

    @property
    def weighty_rows(self) -> Array:
        _, _, second, fourth = self._row_sums
        return second**2 * reciprocal(fourth)

    @property
    def robust_over_unadjusted(self) -> Array:
        return np.sqrt(self.fit.n * self._row_sums[2])

    def _sizes(self, codes: Array | None) -> Array:
        """Each unit's total weight, which without weights is its number of rows."""
        weights = self.regression.weights
        return _by_unit(self.fit.problem.mass if weights is None else weights, codes)

    def unit_model(self, j: int, codes: Array | None, absorbed: float) -> UnitModel:
        shares = np.asarray(self.shares(j, codes))
        followed = _largest(shares)
        hat = self._hat(j, codes, shares, followed)

        sizes = np.asarray(self._sizes(codes))
        absorbed_leverages = absorbed * sizes / sizes.mean()
        leverages = np.minimum(shares + absorbed_leverages, 0.9)
        leverages[followed] = np.minimum(hat.diagonal() + absorbed_leverages[followed], 0.9)
        errors = np.asarray(_by_unit(self.scores(j), codes)) * reciprocal(np.sqrt(shares))
        variances = _variances_by_size(errors / np.sqrt(1 - leverages), sizes)

        # HC2 and CR2 take the unweighted errors to have equal variances.
        assumed = np.ones(len(shares))
        weights = self.fit.built.sample.weight
        if weights is not None and not self.fit.options.inverse_variance:
            weighted_shares = _by_unit(self.row_weights[:, j] ** 2 * weights, codes)
            assumed = np.asarray(weighted_shares) * reciprocal(shares)

        # What the other regressors add to the leverage of the followed units, the rest have too.
        of_others = float(np.median(hat.diagonal() - shares[followed]))
        return UnitModel(
            shares[followed],
            hat,
            absorbed_leverages[followed],
            _relative_to_rest(variances, shares, followed),
            _relative_to_rest(assumed, shares, followed),
            rest_leverage=min(of_others + absorbed + shares[followed].min() / 2, 0.9),
        )

    def _hat(self, j: int, codes: Array | None, shares: Array, followed: Array) -> Array:
        """The hat matrix between the followed units, each in the direction of its row weights."""
        # Give each followed unit its place as its code, and all the others the next code.
        places = np.full(len(shares), len(followed))
        places[followed] = np.arange(len(followed))
        row_places = places if codes is None else looked_up(places, codes)
        weighted = scale_rows(self.regression.instruments, self.row_weights[:, j])
        on_instruments = group_sums(weighted, row_places, len(followed) + 1)[:-1]
        basis, _ = np.linalg.qr(self._explained)
        on_fitted = on_instruments @ (self.regression.root.T @ basis)
        on_fitted /= np.sqrt(shares[followed])[:, None]
        return on_fitted @ on_fitted.T

    def skewness(self, codes: Array | None) -> Array:
        """The skewness of the errors, times ``sum a^3``.

        It takes the errors' skewness from all residuals. The few units that matter often show none
        of their tail, and just then the test rejects. With clusters it is the larger of the figures
        for the rows and for the clusters' means.
        """
        skewness = self._skewness_in_rows
        if codes is None:
            return skewness
        weights = self.regression.weights
        root_weights = self.fit.problem.mass if weights is None else np.sqrt(weights)
        sizes = self._sizes(codes)
        to_mean = reciprocal(np.sqrt(sizes))
        of_means = scale_rows(_by_unit(scale_rows(self.row_weights, root_weights), codes), to_mean)
        errors = _by_unit(self.residuals * root_weights, codes) * to_mean
        # The rest of each column's length lies within the clusters.
        between = column_squares(of_means) ** 1.5
        return np.maximum(skewness, between * _skewness_of_sums(of_means, errors, sizes))

    @cached_property
    def _skewness_in_rows(self) -> Array:
        u = self.residuals
        rough = np.abs(self._row_sums[0] * float(np.einsum("i,i,i", u, u, u)) * self.fit.n**0.5)
        if rough.max() < _SLIGHT_SKEWNESS or in_partitions(u):
            return rough
        return _skewness_of_sums(np.asarray(self.row_weights), np.asarray(u), self._sizes(None))


def _variances_by_size(errors: Array, sizes: Array) -> Array:
    """The variance of each unit's error, up to a multiplier, as a power of the unit's size.

    The power is 0 if a large unit is a sum of independent parts, and 1 if it is as noisy as a small
    one and only counts for more. It is estimated by regressing the log of the squared errors on
    that of the sizes, and shrunk towards ``_USUAL_POWER``.
    """
    is_usable = (np.abs(errors) > 1e-9 * np.abs(errors).max()) & (sizes > 0)
    if not is_usable.any():
        return np.ones(len(sizes))
    log_sizes = np.log(sizes[is_usable])
    log_sizes -= log_sizes.mean()
    prior = _LOG_SQUARE_VARIANCE / _POWER_DOUBT**2
    covariation = log_sizes @ np.log(errors[is_usable] ** 2) + prior * _USUAL_POWER
    power = np.clip(covariation / (log_sizes @ log_sizes + prior), 0.0, 1.0)
    return (sizes / sizes.mean()) ** power


def _relative_to_rest(variances: Array, shares: Array, followed: Array) -> Array:
    """The followed units' variances, over the mean of the others' or else over their own median."""
    rest_shares = shares.copy()
    rest_shares[followed] = 0.0
    if rest_shares.sum() < 1e-6:
        return variances[followed] / np.median(variances[followed])
    return variances[followed] / np.average(variances, weights=rest_shares)


def _skewness_of_sums(unit_weights: Array, errors: Array, sizes: Array) -> Array:
    """The absolute skewness of ``sum_g a_g e_g`` for each column a of ``unit_weights``.

    The errors e are taken to have one distribution, apart from a scale that grows with their size.
    """
    if len(errors) < 5:
        return np.zeros(unit_weights.shape[1])
    scales = np.sqrt(_variances_by_size(errors, sizes))
    standardised = errors * reciprocal(scales)
    n_outliers = int(np.clip(len(errors) // _UNITS_PER_OUTLIER, 1, _MOST_OUTLIERS))
    inner = [n_outliers, -1 - n_outliers]
    standardised = np.clip(standardised, *np.partition(standardised, inner)[inner])
    standardised -= standardised.mean()
    of_errors = np.mean(standardised**3) * reciprocal(np.mean(standardised**2) ** 1.5)
    scaled = scale_rows(unit_weights, scales)
    cubes = np.einsum("ij,ij,ij->j", scaled, scaled, scaled)
    return np.abs(of_errors * cubes * reciprocal(column_squares(scaled) ** 1.5))


def model_from_shares(fit: Fit, all_shares: Array, absorbed: float) -> UnitModel:
    """A model with equal variances, in which the other parameters use their average share."""
    shares = all_shares[_largest(all_shares)]
    of_others = absorbed + (fit.n_equation_params - 1) / fit.built.nobs
    ones = np.ones(len(shares))
    return UnitModel(
        shares,
        hat=np.sqrt(np.outer(shares, shares)),
        absorbed=of_others * (1 - shares),
        variances=ones,
        assumed_variances=ones,
        rest_leverage=min(of_others + shares.min() / 2, 0.9),
    )


class InfluenceSpread(Spread):
    """The spread of any estimator, from its influence rows and the derivatives of the moments."""

    @cached_property
    def _unscaled_influence(self) -> Array:
        fit = self.fit
        rows_of = fit.estimator.conventional_without_options(fit.problem, fit.estimate)
        return times(with_first_steps(fit.problem, rows_of, all_steps=False), self.in_theta.T)

    @cached_property
    def _robust_errors(self) -> Array:
        return np.sqrt(column_squares(self._unscaled_influence))

    def scores(self, j: int) -> Array:
        return self._unscaled_influence[:, j] * reciprocal(self._robust_errors)[j]

    @cached_property
    def _row_leverages(self) -> list[Array] | None:
        """For each function, how much of a change in it each row's moments register.

        In least squares these are the shares. They are None if the moments have no derivatives.
        """
        if self.fit.conditional or self.fit.built.source.jumps:
            return None
        if self.fit.built.source.coded_instruments is not None:
            return None
        return [self.derivatives.leverages(j) for j in range(len(self.in_theta))]

    def _leverage_shares(self, j: int, codes: Array | None) -> Array | None:
        """The shares by the derivatives; None if noise dominates them, as with weak instruments."""
        if self._row_leverages is None:
            return None
        gross = np.abs(_by_unit(self._row_leverages[j], codes))
        total = float(gross.sum())
        return gross * (1 / total) if 0 < total < _MOST_GROSS_SHARE else None

    def shares(self, j: int, codes: Array | None) -> Array:
        shares = self._leverage_shares(j, codes)
        if shares is not None:
            return shares
        # The squared scores stand in, pulled towards equal shares. If the units are alike and
        # normal, chance alone makes the sum of their squares three times too large.
        squares = _by_unit(self.scores(j), codes) ** 2
        by_scores = squares * (1 / max(float(squares.sum()), 1e-300))
        return by_scores * 3**-0.5 + (1 - 3**-0.5) / len(by_scores)

    def effective(self, codes: Array | None) -> Array:
        shares = (self.shares(j, codes) for j in range(len(self.in_theta)))
        return np.array([1 / float(column @ column) for column in shares])

    def unit_model(self, j: int, codes: Array | None, absorbed: float) -> UnitModel:
        return model_from_shares(self.fit, np.asarray(self.shares(j, codes)), absorbed)

    def skewness(self, codes: Array | None) -> Array:
        """Zero, as it is unknown: the scores' own skewness is small just when a test rejects."""
        return np.zeros(len(self.in_theta))

    @cached_property
    def weighty_rows(self) -> Array:
        return evenness((self._unscaled_influence * reciprocal(self._robust_errors)) ** 2)

    @property
    def robust_over_unadjusted(self) -> Array:
        """It is meant for a fit whose own standard errors are unadjusted."""
        unadjusted = ((self.in_theta @ self.fit.theta_covariance) * self.in_theta).sum(axis=1)
        return self._robust_errors * reciprocal(np.sqrt(unadjusted))
