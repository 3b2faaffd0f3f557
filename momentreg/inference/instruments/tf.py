"""The tF interval of Lee, McCrary, Moreira and Porter (2022), for 2SLS with one instrument.

With a weak instrument, the usual interval covers too rarely. The tF interval is the estimate plus
or minus c standard errors, where the critical value c depends on the first-stage F. Let z be the
two-sided normal critical value. Then c is infinite for ``F <= z^2``, falls as F grows, and is
finally flat. At 5% it is 3.43 for F = 10, and 1.96 from F = 104.7 on.

c has no closed form, so its curve is computed once for each alpha, as points (f, c) with
``f = sqrt(F)``. The curve gives the t test the size alpha in the case of perfectly correlated
errors. If the first stage's t ratio f has the mean f0, the t ratio of 2SLS is then
``f (f - f0) / f0``, and the test accepts while f lies between a lower and an upper value.
"""

from __future__ import annotations

from functools import lru_cache

import numpy as np
import scipy

from momentreg.errors import NotApplicableError, OptionError, quietly
from momentreg.estimators.estimate import Null
from momentreg.fitting.covariance.two_stage import is_two_stage
from momentreg.fitting.fit import Fit
from momentreg.inference.direct import WHOLE_LINE, DirectTest, Intervals
from momentreg.inference.instruments.reduced_form import endogenous_forms
from momentreg.inference.outcomes import HypothesisTest
from momentreg.models.stages import stage_recipe
from momentreg.numerics.arrays import Array
from momentreg.numerics.distributions import critical_ratio

_WHAT = "The tF interval"
# The curve starts from this many points, of which the first has an F this far above z^2.
_N_SEEDS = 400
_FIRST_SEED_GAP = 1e-4
# If t has fewer degrees of freedom than this, the note says that tF ignores them.
_FEW_DEGREES = 30


class TfInterval(DirectTest):
    """The tF interval for parameter j, the one endogenous coefficient. It has no p-value.

    Attributes
    ----------
    first_stage_f : float
        The squared t ratio of the excluded instrument in the first stage, under the fit's
        covariance type.
    """

    name = "tF"

    def __init__(self, fit: Fit, j: int) -> None:
        if not _has_one_instrument_for(fit, j):
            raise NotApplicableError(
                f"{_WHAT} is for 2SLS's endogenous coefficient, in one equation with one excluded "
                "instrument. Use kind='ar' or 'clr'."
            )
        self.fit = fit
        self.first_stage_f = _first_stage_f(fit)
        if np.isnan(self.first_stage_f + fit.errors[j]):
            raise NotApplicableError(f"{_WHAT} needs standard errors. {fit.why_degenerate}")
        self.note = f"The first-stage F is {self.first_stage_f:.4g}."
        degrees = fit.degrees_of(np.eye(len(fit.names))[[j]])
        if degrees is not None and np.min(degrees) < _FEW_DEGREES:
            self.note += (
                " tF is a large-sample rule, and ignores that the t statistic has only "
                f"{np.min(degrees):.3g} degrees of freedom here. Prefer kind='wild-ar' with "
                "clusters, and otherwise kind='ar'."
            )

    def test(self, fixed: Null) -> HypothesisTest:
        """Refuse any null, since tF gives only intervals."""
        raise NotApplicableError(
            "tF gives only intervals, so it has no p-value to plot. Use kind='ar'."
        )

    def intervals(self, j: int, alpha: float) -> Intervals:
        """The estimate plus or minus c standard errors; the whole line if c is infinite."""
        if not 0.01 <= alpha <= 0.1:
            raise OptionError(f"tF takes alpha from 0.01 to 0.1; got {alpha:g}. Use kind='ar'.")
        half_width = critical_value(self.first_stage_f, alpha) * self.fit.errors[j]
        if np.isinf(half_width):
            return [WHOLE_LINE]
        estimate = self.fit.params[j]
        return [(float(estimate - half_width), float(estimate + half_width))]


def _has_one_instrument_for(fit: Fit, j: int) -> bool:
    """Whether the fit is 2SLS with one excluded instrument, and only parameter j is endogenous."""
    if fit.built.source.coded_instruments is not None:
        return False  # The method keeps its instruments as integer codes, so it is not 2SLS.
    form = endogenous_forms(fit, _WHAT)[0]
    return (
        is_two_stage(fit.problem.source, fit.estimate.theta)
        and form.endogenous == [j]
        and form.n_excluded == 1
    )


def _first_stage_f(fit: Fit) -> float:
    """Fit the first stage by OLS, and return the squared t ratio of the excluded instrument."""
    (view,) = fit.built.equations.values()
    with quietly():
        built = stage_recipe(fit.built, first=True).build({})  # No further rows are dropped.
        # A companion is a fit of another model on the same rows, with the same ``cov_type``.
        first_stage = fit.companion(fit, built, "ols")
    instrument = first_stage.names.index(view.instruments[0])
    return float(first_stage.params[instrument] / first_stage.errors[instrument]) ** 2


def critical_value(first_stage_f: float, alpha: float) -> float:
    """The tF critical value c. It is interpolated as ``1 / c^2``, which is finite everywhere."""
    inverse_square = float(np.interp(first_stage_f, *_curve(alpha)))
    return inverse_square**-0.5 if inverse_square > 0 else np.inf


@lru_cache(maxsize=16)
def _curve(alpha: float) -> tuple[Array, Array]:
    """Increasing values of F, and ``1 / c^2`` at each. Beyond the last, c is constant."""
    z = critical_ratio(alpha)
    f, c = _falling_curve(z, alpha)
    f, c = _cut_where_flat(f, c, z)
    return np.append(z**2, f**2), np.append(0.0, 1 / c**2)


def _falling_curve(z: float, alpha: float) -> tuple[Array, Array]:
    """Points (f, c) of the curve, in increasing order of f, as if it never became flat.

    Each point with ``c > f`` gives another one further out. The seeds fill the stretch from the
    first point to the one that it gives, so that their successors cover the rest without gaps.
    """
    first_seed = z**2 + _FIRST_SEED_GAP
    next_f, _ = _upper_ends(*_seeds(np.array([first_seed]), z), alpha)
    f, c = _seeds(np.linspace(first_seed, next_f[0] ** 2, _N_SEEDS, endpoint=False), z)
    generations = [(f, c)]
    while (c > f).any():
        has_successor = c > f
        f, c = _upper_ends(f[has_successor], c[has_successor], alpha)
        generations.append((f, c))
    f, c = np.concatenate(generations, axis=1)
    order = np.argsort(f)
    return f[order], c[order]


def _seeds(first_stage_f: Array, z: float) -> tuple[Array, Array]:
    """The points (f, c) at values of F just above z^2, from the expansion of c^2 there."""
    z2 = z**2
    squared_c = z2**3 / (first_stage_f - z2) - (3 * z2 - z2**2 / 2 + z2**3 / 6)
    return np.sqrt(first_stage_f), np.sqrt(squared_c)


def _upper_ends(f: Array, c: Array, alpha: float) -> tuple[Array, Array]:
    """The points (f, c) at the upper ends of the acceptance regions that begin at -f.

    At the lower end the t ratio equals c, which fixes the mean f0. The upper end is where the two
    tails of N(f0, 1) sum to alpha, and the t ratio there is the next critical value.
    """
    f0 = f**2 / (c - f)
    lower_tail = scipy.special.ndtr(-f - f0)
    upper = f0 - scipy.special.ndtri(alpha - lower_tail)
    return upper, upper * (upper - f0) / f0


def _cut_where_flat(f: Array, c: Array, z: float) -> tuple[Array, Array]:
    """End the curve at the first f where c must stop falling.

    That is where c reaches z, or where a smaller c would take the size above alpha. The t ratio
    equals c at ``f0 = f^2 / (f + c)``. It also equals -c at ``f0 = f^2 / (f - c)``, so from the
    least such f0 on, the test has a second stretch of rejections.
    """
    least_f0_with_second_stretch = (f**2 / (f - c))[f > c].min()
    overshoot = np.maximum(z - c, f**2 / (f + c) - least_f0_with_second_stretch)
    first_beyond = int(np.argmax(overshoot >= 0))
    crossing = slice(first_beyond - 1, first_beyond + 1)
    last_f = np.interp(0, overshoot[crossing], f[crossing])
    last_c = np.interp(0, overshoot[crossing], c[crossing])
    return np.append(f[:first_beyond], last_f), np.append(c[:first_beyond], max(last_c, z))
