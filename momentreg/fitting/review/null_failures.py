"""Why a fit under the null failed. These checks run only after a failure.

At some values of one parameter, others drop out of the moments. In a Taylor rule, ``rho = 1``
removes all of ``(1 - rho) * (a + b * inflation)``. A search at such a value has no single optimum,
and a search towards it can send those parameters to infinity.
"""

from __future__ import annotations

import numpy as np

from momentreg.checks import listing
from momentreg.errors import OptionError
from momentreg.estimators.estimate import Null
from momentreg.fitting.fit import Fit
from momentreg.numerics.arrays import Array
from momentreg.numerics.newton import SearchResult

# A parameter has dropped out if it keeps less than this share of its effect at the estimate.
_NO_EFFECT = 1e-9
# A search ended near a bound if it is within this many standard errors of it.
_NEAR = 0.5


def why_null_fails(fit: Fit, fixed: Null, found: SearchResult | None) -> str:
    """Sentences on a cause that was checked, and on its cure; empty if none was found."""
    if fit.problem.moments.linear:
        return ""
    if dropped := _dropped_parameters(fit, fixed):
        return _unidentified(fit, fixed, dropped)
    return "" if found is None else _degenerate_bound(fit, fixed, found)


def _dropped_parameters(fit: Fit, fixed: Null) -> list[int]:
    """The free parameters that do not move the moments once the others have these values."""
    at_null = fit.params.copy()
    at_null[list(fixed)] = list(fixed.values())
    free = [j for j in range(len(at_null)) if j not in fixed and fit.errors[j] != 0]
    return [j for j in free if _effect(fit, at_null, j) < _NO_EFFECT * _effect(fit, fit.params, j)]


def _effect(fit: Fit, params: Array, j: int) -> float:
    """How far the moments' total moves, as parameter j passes a standard error on each side."""
    coordinates, totals = fit.built.source.coordinates, []
    for side in (-1, 1):
        moved = params.copy()
        moved[j] += side * fit.scale(j)
        theta = coordinates.from_user(np.clip(moved, coordinates.lower, coordinates.upper))
        totals.append(fit.problem.sums(theta)[0])
    return float(np.linalg.norm(totals[1] - totals[0]))


def _drop_out(fit: Fit, dropped: list[int]) -> str:
    verb = "drops" if len(dropped) == 1 else "drop"
    return f"{listing(fit.names[j] for j in dropped)} {verb} out of the moments"


def _unidentified(fit: Fit, fixed: Null, dropped: list[int]) -> str:
    """Advise the joint test, as holding those parameters still would not keep the test's law."""
    values, coordinates = dict(fixed), fit.built.source.coordinates
    for j in dropped:
        rounded = float(f"{fit.params[j]:.3g}")
        values[j] = np.clip(rounded, coordinates.lower[j], coordinates.upper[j])
        try:
            coordinates.chart(values)
        except OptionError:
            del values[j]  # The constraints tie it to those already in the null.
    joint = {fit.names[j]: float(value) for j, value in values.items()}
    tested = "model.fit('gmm')" if fit.conditional else "result"
    return (
        f"Under this null, {_drop_out(fit, dropped)}. It therefore restricts more than it "
        "names, and the test does not have its usual degrees of freedom. Add what drops out to "
        f"the null, at any value: `{tested}.weak_iv_test({joint})`."
    )


def _degenerate_bound(fit: Fit, fixed: Null, found: SearchResult) -> str:
    """Sentences on a bound at which the search ended, if other parameters drop out there."""
    coordinates = fit.built.source.coordinates
    chart = coordinates.chart(fixed)
    if chart.box is None or len(found.x) != chart.matrix.shape[1]:
        return ""
    ended = coordinates.to_user(chart.point(found.x))
    for j, name in enumerate(fit.names):
        ends = [float(coordinates.lower[j]), float(coordinates.upper[j])]
        for side, inwards in enumerate((1, -1)):
            if j in fixed or not abs(ended[j] - ends[side]) < _NEAR * fit.scale(j):
                continue
            if dropped := _dropped_parameters(fit, {**fixed, j: ends[side]}):
                bound = ends[side]
                step = 10 ** np.floor(np.log10(fit.scale(j) / 10))
                ends[side] = float(f"{bound + inwards * step:.12g}")
                inside = tuple(end if np.isfinite(end) else None for end in ends)
                return (
                    f"The search ran towards the bound {name} = {bound:g}, where "
                    f"{_drop_out(fit, dropped)}. Remove that bound, or exclude that value "
                    f"by giving {name} the bounds {inside}."
                )
    return ""
