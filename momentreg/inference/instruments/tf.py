"""Lee, McCrary, Moreira and Porter's (2022) tF interval, for one instrument."""

from __future__ import annotations

from functools import lru_cache

import numpy as np
import scipy

from momentreg.errors import NotApplicableError, OptionError, quietly
from momentreg.estimators.estimate import Null
from momentreg.fitting.covariance.two_stage import is_two_stage
from momentreg.fitting.fit import Fit
from momentreg.inference.direct import LINE, DirectTest, Intervals
from momentreg.inference.instruments.reduced_form import endogenous_forms
from momentreg.inference.outcomes import HypothesisTest
from momentreg.models.stages import stage_recipe
from momentreg.numerics.arrays import Array
from momentreg.numerics.distributions import critical_ratio

_SEEDS, _FEW_DEGREES = 400, 30


@lru_cache(maxsize=16)
def _curve(alpha: float) -> tuple[Array, Array]:
    """Points (F, 1 / c^2) of the critical value c, which is flat beyond the last.

    With perfectly correlated errors and a first stage of mean f0, the test accepts between two
    values of f = sqrt(F). Given the lower one, size alpha fixes the upper one and c there.
    """
    z = critical_ratio(alpha)
    q = z**2

    def seed(big_f: Array) -> tuple[Array, Array]:
        return np.sqrt(big_f), np.sqrt(q**3 / (big_f - q) - (3 * q - q**2 / 2 + q**3 / 6))

    def image(f: Array, c: Array) -> tuple[Array, Array]:
        mean = f**2 / (c - f)
        upper = mean - scipy.special.ndtri(alpha - scipy.special.ndtr(-f - mean))
        return upper, upper * (upper - mean) / mean

    top = image(*seed(np.array([q + 1e-4])))[0][0] ** 2
    points = [seed(np.linspace(q + 1e-4, top, _SEEDS, endpoint=False))]
    while (going := points[-1][1] > points[-1][0]).any():
        points.append(image(*(values[going] for values in points[-1])))
    f, c = np.concatenate(points, axis=1)
    f, c = f[order := np.argsort(f)], c[order]
    # From here on, a second stretch of rejections would take the size above alpha.
    limit = (f**2 / (f - c))[f > c].min()
    excess = np.maximum(z - c, f**2 / (f + c) - limit)
    last = int(np.argmax(excess >= 0))
    end = [np.interp(0, excess[last - 1 : last + 1], v[last - 1 : last + 1]) for v in (f, c)]
    f, c = np.append(f[:last], end[0]), np.append(c[:last], max(end[1], z))
    return np.append(q, f**2), np.append(0.0, 1 / c**2)


def critical_value(first_stage_f: float, alpha: float) -> float:
    inverse_square = float(np.interp(first_stage_f, *_curve(alpha)))
    return inverse_square**-0.5 if inverse_square > 0 else np.inf


class Tf(DirectTest):
    name = "tF"

    def __init__(self, fit: Fit, j: int) -> None:
        what = "The tF interval"
        if fit.built.source.coded is None:
            form = endogenous_forms(fit, what)[0]
        if not (
            is_two_stage(fit.problem.source, fit.estimate.theta)
            and form.endogenous == [j]
            and len(form.coefficients.values) == 1
        ):
            raise NotApplicableError(
                f"{what} is for 2SLS's endogenous coefficient, in one equation with one excluded "
                "instrument. Use kind='ar' or 'clr'."
            )
        (view,) = fit.built.equations.values()
        with quietly():
            stage = fit.companion(fit, stage_recipe(fit.built, True).build({}), "ols")
        own = stage.names.index(view.instruments[0])
        self.fit, self.f = fit, float(stage.params[own] / stage.errors[own]) ** 2
        if np.isnan(self.f + fit.errors[j]):
            raise NotApplicableError(f"{what} needs standard errors. {fit.why_degenerate}")
        self.note, degrees = (
            f"The first-stage F is {self.f:.4g}.",
            fit.degrees_of(np.eye(len(fit.names))[[j]]),
        )
        if degrees is not None and np.min(degrees) < _FEW_DEGREES:
            self.note += (
                f" tF is a large-sample rule, and ignores that t has {np.min(degrees):.3g} degrees "
                "of freedom here. Prefer kind='wild-ar' with clusters, and otherwise 'ar'."
            )

    def test(self, fixed: Null) -> HypothesisTest:
        raise NotApplicableError("tF gives intervals, and no p-value to draw. Use kind='ar'.")

    def intervals(self, j: int, alpha: float) -> Intervals:
        if not 0.01 <= alpha <= 0.1:
            raise OptionError(f"tF takes alpha from 0.01 to 0.1; got {alpha:g}. Use kind='ar'.")
        half, centre = critical_value(self.f, alpha) * self.fit.errors[j], self.fit.params[j]
        return [LINE if np.isinf(half) else (float(centre - half), float(centre + half))]
