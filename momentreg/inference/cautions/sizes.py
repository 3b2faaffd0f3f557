"""Predictions of how often a 5% t test rejects a true null hypothesis, under normal errors.

``scaled_size`` and ``shifted_size`` are for a standard error that is too small and for a biased
estimate. ``UnitModel`` is for robust and clustered standard errors that depend on few units, where
a *unit* is a row or a cluster.
"""

from __future__ import annotations

import enum
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy

from momentreg.numerics.arrays import Array
from momentreg.numerics.distributions import critical_ratio, two_sided

#: The significance level at which sizes are predicted, and its normal critical value.
ALPHA = 0.05
NORMAL_CRITICAL = 1.959964
# The nodes of the midpoint rule in Craig's integral, as sin^2 of angles between 0 and pi / 2.
_SQUARED_SINES = np.sin((np.arange(24) + 0.5) * np.pi / 48) ** 2
# A unit with a higher leverage is fitted exactly, so no covariance can see its noise.
_FULL_LEVERAGE = 0.99
# Such a unit does no harm if it has less than this share of the estimate's variance.
_NEGLIGIBLE_SHARE = 0.01


def scaled_size(critical: float, variance_ratio: float, df: float | None = None) -> float:
    """The size if the estimated variance is on average ``variance_ratio`` times the true one.

    The estimate has ``df`` degrees of freedom, or no noise at all if that is None.
    """
    return float(two_sided(critical * max(variance_ratio, 0.0) ** 0.5, df))


def shifted_size(bias: float) -> float:
    """The size if the estimate is biased by so many standard errors."""
    return float(scipy.special.ndtr([bias - NORMAL_CRITICAL, -bias - NORMAL_CRITICAL]).sum())


class Rescaling(enum.Enum):
    """How a covariance scales up the squared residual of a unit whose leverage is h."""

    #: Not at all, as in the usual robust and clustered covariances.
    NONE = enum.auto()
    #: So that it has no bias, as in HC2 and CR2. Without weights that is 1 / (1 - h).
    UNBIASED = enum.auto()
    #: By 1 / (1 - h)^2, as in HC3 and CR3.
    JACKKNIFE = enum.auto()


@dataclass(frozen=True)
class UnitModel:
    """One estimate's error as a sum over independent units, and their estimated scores.

    The error is ``S = sum_g sqrt(share_g) x_g``. Here x_g is unit g's error in the one direction
    that moves this estimate, and is normal with the variance r_g. A fit leaves the residuals
    ``e = (I - H) x``, less what it takes from the other directions. The robust variance is
    ``V = sum_g share_g e_g^2``. The model follows the m units with the largest shares one by one,
    and takes the part of V that comes from the rest as constant.

    Attributes
    ----------
    shares : array of shape (m,)
        The units' partial leverages. With those of the rest, they sum to one.
    hat : array of shape (m, m)
        H: the regression's hat matrix between the units' directions.
    absorbed : array of shape (m,)
        The leverage that absorbed effects add to its diagonal.
    variances : array of shape (m,)
        The variances r_g, relative to that of the rest.
    assumed_variances : array of shape (m,)
        The same, as HC2 and CR2 assume them.
    rest_leverage : float
        The typical leverage of the other units.
    """

    shares: Array
    hat: Array
    absorbed: Array
    variances: Array
    assumed_variances: Array
    rest_leverage: float

    @cached_property
    def leverages(self) -> Array:
        """Each unit's leverage h, with that of absorbed effects."""
        return np.minimum(self.hat.diagonal() + self.absorbed, 1.0)

    @property
    def has_exact_fit(self) -> bool:
        """Whether some unit that matters is fitted exactly, as a lone treated cluster is."""
        return bool(((self.leverages > _FULL_LEVERAGE) & (self.shares > _NEGLIGIBLE_SHARE)).any())

    @cached_property
    def _rest_share(self) -> float:
        return max(1 - float(self.shares.sum()), 0.0)

    def _covariance(self, variances: Array) -> Array:
        """The covariance of S and the m residuals, if the units have these variances."""
        roots = np.sqrt(self.shares)
        hat = self.hat
        residual_maker = np.eye(len(roots)) - hat
        of_sum = self.shares @ variances + self._rest_share
        with_sum = residual_maker @ (roots * (variances - 1))
        of_residuals = (residual_maker * variances) @ residual_maker + hat @ residual_maker
        # Absorbed effects shrink each residual further.
        shrinkage = np.sqrt((1 - self.leverages) / np.maximum(residual_maker.diagonal(), 1e-9))
        scale = np.concatenate([[1.0], shrinkage])
        covariance = np.block([[of_sum, with_sum], [with_sum[:, None], of_residuals]])
        return covariance * np.outer(scale, scale)

    @cached_property
    def _root(self) -> Array:
        """A matrix that turns independent standard normals into S and the m residuals."""
        values, vectors = np.linalg.eigh(self._covariance(self.variances))
        return vectors * np.sqrt(np.maximum(values, 0.0))

    @cached_property
    def _assumed_residual_covariance(self) -> Array:
        return self._covariance(self.assumed_variances)[1:, 1:]

    def _multipliers(self, rescaling: Rescaling) -> tuple[Array, float]:
        """What multiplies each squared residual in V, and the part of V that the rest give."""
        is_seen = self.leverages <= _FULL_LEVERAGE
        kept = 1 - self.rest_leverage
        match rescaling:
            case Rescaling.NONE:
                return self.shares, self._rest_share * kept
            case Rescaling.UNBIASED:
                expected = np.maximum(self._assumed_residual_covariance.diagonal(), 1e-12)
                return is_seen * self.shares * self.assumed_variances / expected, self._rest_share
            case Rescaling.JACKKNIFE:
                squared_shrinkage = np.maximum(1 - self.leverages, 1e-6) ** 2
                return is_seen * self.shares / squared_shrinkage, self._rest_share / kept

    @cached_property
    def satterthwaite_df(self) -> float:
        """The degrees of freedom of HC2 or CR2, ``2 (E V)^2 / var V`` (Bell and McCaffrey 2002)."""
        multipliers, constant = self._multipliers(Rescaling.UNBIASED)
        scaled = self._assumed_residual_covariance * multipliers
        # No unit of the rest has a larger share than the smallest here.
        half_variance = (scaled * scaled.T).sum() + constant * self.shares.min() / 2
        return max(float((scaled.trace() + constant) ** 2 / max(half_variance, 1e-300)), 1.0)

    def size(self, rescaling: Rescaling, critical: float | None = None) -> float:
        """The probability that ``S^2 > critical^2 V``.

        Without ``critical``, the test is t with Satterthwaite's degrees of freedom.

        ``S^2 - critical^2 V`` is a sum of chi-squared variables less a constant c. One has a
        positive weight p, and the others have weights -n_j. By Craig's (1991) formula for the
        normal tail, the probability is the mean of ``exp(-c / 2s) prod_j (1 + n_j / s)^(-1/2)``,
        where ``s = p sin(angle)^2`` and the angle is uniform between 0 and pi / 2.
        """
        if critical is None:
            critical = float(critical_ratio(ALPHA, self.satterthwaite_df))
        multipliers, constant = self._multipliers(rescaling)
        signs = np.concatenate([[1.0], -(critical**2) * multipliers])
        *negative, positive = np.linalg.eigvalsh((self._root.T * signs) @ self._root)
        if positive <= 0:
            return 0.0
        s = positive * _SQUARED_SINES
        log_product = np.log1p(np.abs(negative)[:, None] / s).sum(axis=0)
        return float(np.exp(-(critical**2 * constant / s + log_product) / 2).mean())
