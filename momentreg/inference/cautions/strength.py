"""How strongly the instruments, or the moments, identify one function of the parameters.

Each measure is on the scale of a first stage's F: the squared mean of the moments' derivative, over
its sampling noise, in the direction that the other parameters leave to the function. For the one
endogenous regressor of a linear equation, that is Montiel Olea and Pflueger's (2013) effective F.
"""

from __future__ import annotations

import enum
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from momentreg.errors import MomentRegError
from momentreg.fitting.fit import Fit
from momentreg.inference.cautions.derivatives import MomentDerivatives
from momentreg.inference.cautions.sizes import NORMAL_CRITICAL
from momentreg.inference.cautions.spread import RegressionSpread
from momentreg.inference.instruments.weak_iv import weak_iv
from momentreg.inference.profiles import Profile, profile_test
from momentreg.moments.variance.dependence import Independent
from momentreg.numerics.arrays import BLOCK_ROWS, Array, filled_like, is_stored, times

#: Staiger and Stock's (1997) rule of thumb for the first stage's F.
USUAL_F = 10.0
# A rough F, from some of the rows, is used only if it is this many times the F that is enough.
_SAFETY = 20
# The Wald interval is wrong if a valid test gives one of its ends a p-value above this.
_CLEARLY_INSIDE = 0.2


class Measure(enum.Enum):
    """A statistic of strength. Its value is what a caution calls it."""

    EFFECTIVE_F = "the effective first-stage F"
    KLEIBERGEN_PAAP = "the Kleibergen-Paap F"
    #: Mikusheva and Sun's (2022) statistic for many instruments.
    JACKKNIFE = "the jackknife first-stage statistic F-tilde"
    #: The F of any other function, or of any other model.
    DERIVATIVE = "the equivalent of a first-stage F"


@dataclass(frozen=True)
class Strength:
    """The strength of identification of one function.

    Attributes
    ----------
    measure : Measure
        The statistic.
    value : float
        Its value. Where it is too high to matter, this may be only a lower bound.
    instruments : int
        The number of instruments that share it: those beyond the parameters, and one more.
    threshold : float
        Identification is weak below this value.
    endogeneity : callable or None
        Computes the correlation between the error and that of the first stage, if it can be known.
    """

    measure: Measure
    value: float
    instruments: int
    threshold: float = USUAL_F
    endogeneity: Callable[[], float] | None = None


def of_regression(spread: RegressionSpread, j: int, excluded: int, enough: float) -> Strength:
    """The F of function j in one equation, as linearised. Any bound will do above ``enough``.

    Let J be the residual's derivative and d the function's direction. The row weights are
    ``a = P J d``, and the first stage's residual is ``v = J d - a``. The F is ``a'a`` over the
    trace of the covariance of ``Z'v``, where Z is the last ``excluded`` orthonormal instruments. If
    that count is zero, Z is all of them, which gives a lower bound.
    """
    fit = spread.fit
    form = fit.problem.moments.product_form()
    assert form is not None
    instruments = fit.problem.moments.q - fit.problem.moments.k + 1
    z = spread.regression.instruments
    if not form.orthogonal:
        z = times(z, spread.regression.root.T * fit.n**0.5)
    # Now Z'Z is n times the identity, so dividing by n makes the instruments orthonormal.
    scale = fit.small_sample_correction(z.shape[1]) / fit.n
    if excluded:
        z = z[:, -excluded:]
    slope = form.residuals.at(fit.estimate.theta).pull(np.ones(1))

    noise = scale * _rough_noise(spread, j, z, slope)
    if noise * enough * _SAFETY < 1:  # No rule will ask for the endogeneity of so strong an F.
        return Strength(Measure.DERIVATIVE, _ratio(noise), instruments)
    v = slope @ spread.directions[:, j] - spread.row_weights[:, j]
    noise = scale * _noise(fit, z, v, negligible=1 / (enough * scale))
    endogeneity = partial(_highest_endogeneity, spread, j, v, _ratio(noise), instruments)
    return Strength(Measure.DERIVATIVE, _ratio(noise), instruments, endogeneity=endogeneity)


def _ratio(noise: float) -> float:
    """The F for a signal of one."""
    return 1 / noise if noise > 0 else np.inf


def _rough_noise(spread: RegressionSpread, j: int, z: Array, slope: Array) -> float:
    """The trace from some thousands of rows, if they are independent and far more; or infinity."""
    step = len(z) // BLOCK_ROWS
    if step < 4 or not spread.fit.problem.dependence.independent or not is_stored(z):
        return np.inf
    v = slope[::step] @ spread.directions[:, j] - spread.row_weights[::step, j]
    return step * Independent().trace(z[::step], v)


def _noise(fit: Fit, z: Array, v: Array, negligible: float) -> float:
    """The trace of the covariance of Z'v. Any upper bound will do below ``negligible``."""
    if fit.problem.homoskedastic:
        return z.shape[1] * float(v @ v)
    dependence = fit.problem.dependence
    codes = dependence.one_way_clusters
    if codes is not None:
        # By Cauchy and Schwarz, clusters multiply a variance by at most their size.
        bound = Independent().trace(z, v) * np.bincount(codes).max()
        if bound < negligible:
            return bound
    return dependence.trace(z, v)


def _highest_endogeneity(
    spread: RegressionSpread, j: int, v: Array, f: float, instruments: int
) -> float:
    """The highest correlation between the error and the first stage's that the data suggest."""
    # The estimate's bias takes a share 1 / F from it, and its standard error is 1 / sqrt(K F).
    unshrunk = _endogeneity(spread, j, v) / max(1 - 1 / f, 0.5)
    return min(unshrunk + (instruments * f) ** -0.5, 1.0)


def _endogeneity(spread: RegressionSpread, j: int, v: Array) -> float:
    """The absolute correlation between ``a'u`` and ``a'v``, under the fit's dependence."""
    dependence = spread.fit.problem.dependence
    of_error = spread.scores(j)
    of_first_stage = spread.row_weights[:, j] * v
    with_error = dependence.apply(of_error)
    variances = (of_error @ with_error) * (of_first_stage @ dependence.apply(of_first_stage))
    if not variances > 0:
        return 1.0
    return min(abs(float(of_first_stage @ with_error)) / float(variances) ** 0.5, 1.0)


def of_moments(fit: Fit, derivatives: MomentDerivatives, j: int) -> Strength:
    """The F of function j in any model: ``|G d|^2`` over its noise, for the whitened Jacobian G."""
    noise = _total_variance(fit, _centred(derivatives.by_row(j)))
    moments = fit.problem.moments
    endogeneity = partial(_correlation_with_moments, fit, derivatives, j)
    instruments = moments.q - moments.k + 1
    return Strength(Measure.DERIVATIVE, _ratio(noise), instruments, endogeneity=endogeneity)


def _centred(rows: Array) -> Array:
    rows -= rows.mean(axis=0)
    return rows


def _total_variance(fit: Fit, rows: Array) -> float:
    """The trace of the covariance of some rows' sum, under the fit's dependence."""
    return fit.problem.dependence.trace(rows, filled_like(rows, 1.0))


def _correlation_with_moments(fit: Fit, derivatives: MomentDerivatives, j: int) -> float:
    """The absolute correlation of the moments with their derivative, pooled over the moments.

    Noise in the derivative biases an estimate only as far as it moves with the moments.
    """
    pair = [_centred(derivatives.by_row(j)), _centred(derivatives.whitened_rows())]
    variances = [_total_variance(fit, rows) for rows in pair]
    if not min(variances) > 0:
        return 1.0
    first, second = (rows * variance**-0.5 for rows, variance in zip(pair, variances))
    # Both now have variance one, so that of their sum is two plus twice the correlation.
    return min(abs(_total_variance(fit, first + second) / 2 - 1), 1.0)


def interval_ends(fit: Fit, position: int) -> list[float]:
    """The rounded ends of a parameter's 95% Wald interval, without any beyond its bounds."""
    coordinates = fit.built.source.coordinates
    error = float(fit.errors[position])
    decimals = 2 - int(np.floor(np.log10(error))) if error > 0 else 6
    estimate = float(fit.params[position])
    ends = [round(estimate + sign * NORMAL_CRITICAL * error, decimals) for sign in (-1, 1)]
    return [end for end in ends if coordinates.lower[position] < end < coordinates.upper[position]]


def example_value(fit: Fit, position: int) -> float:
    """A null value at which a test of a nonlinear model can be run, as zero may not be."""
    return next(iter(interval_ends(fit, position)), float(fit.params[position]))


def accepted_end(fit: Fit, position: int) -> float | None:
    """An end of a parameter's Wald interval that Kleibergen's K test clearly accepts, if any.

    That test is valid however weak the identification. It agrees with the Wald interval if
    identification is strong, and then gives both ends a p-value near 0.05.
    """
    for end in interval_ends(fit, position):
        null = {position: end}
        try:
            test = weak_iv(fit, null, "k")
            if isinstance(test, Profile):
                pvalue = profile_test(fit, test, null).pvalue
            else:
                pvalue = test.test(null).pvalue
        except MomentRegError:  # The fit under the null fails, or the test does not apply.
            continue
        if pvalue > _CLEARLY_INSIDE:
            return end
    return None
