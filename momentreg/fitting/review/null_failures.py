"""Why a fit under a null hypothesis failed. These checks run only after such a failure.

At some values of one parameter, others *drop out*: they no longer affect the moments. In a Taylor
rule, ``rho = 1`` removes all of ``(1 - rho) * (a + b * inflation)``. A search at such a value has
no single optimum, and a search towards it can send those parameters to infinity. So this module
asks whether parameters drop out at the null itself, or at a bound on which the search ended.

A null, ``fixed``, maps the positions of the user's parameters to their values.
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


def why_null_fails(fit: Fit, fixed: Null, search: SearchResult | None) -> str:
    """Sentences on a cause that was checked, with advice; empty if no cause was found.

    ``search`` says where the failed search under the null ended, if that is known.
    """
    if fit.problem.moments.linear:  # A parameter's effect then does not depend on the others.
        return ""
    if dropped := _dropped_parameters(fit, fixed):
        return _advise_joint_test(fit, fixed, dropped)
    return "" if search is None else _why_bound_fails(fit, fixed, search)


def _dropped_parameters(fit: Fit, fixed: Null) -> list[int]:
    """The positions of the free parameters that drop out once the others have these values."""
    at_null = fit.params.copy()
    at_null[list(fixed)] = list(fixed.values())
    # A standard error of exactly zero marks a parameter that the model's constraints fix.
    free = [j for j in range(len(at_null)) if j not in fixed and fit.errors[j] != 0]
    return [j for j in free if _effect(fit, at_null, j) < _NO_EFFECT * _effect(fit, fit.params, j)]


def _effect(fit: Fit, params: Array, j: int) -> float:
    """How far the moments' total moves with parameter j, near the user's parameters ``params``.

    The parameter goes from one ``fit.step_length`` below its value to one above, within its bounds.
    That length is its standard error, if it has one.
    """
    coordinates = fit.built.source.coordinates

    def total_after(step: float) -> Array:
        moved = params.copy()
        moved[j] += step
        theta = coordinates.from_user(np.clip(moved, coordinates.lower, coordinates.upper))
        total, _ = fit.problem.sums(theta)
        return total

    below, above = total_after(-fit.step_length(j)), total_after(fit.step_length(j))
    return float(np.linalg.norm(above - below))


def _drop_out_clause(fit: Fit, dropped: list[int]) -> str:
    """A clause such as "a, b drop out of the moments"."""
    verb = "drops" if len(dropped) == 1 else "drop"
    return f"{listing(fit.names[j] for j in dropped)} {verb} out of the moments"


def _advise_joint_test(fit: Fit, fixed: Null, dropped: list[int]) -> str:
    """Sentences that name the dropped parameters, and give a test that adds them to the null.

    Merely holding those parameters still would not keep the test's distribution.
    """
    coordinates = fit.built.source.coordinates
    joint_null = dict(fixed)
    for j in dropped:
        rounded = float(f"{fit.params[j]:.3g}")
        joint_null[j] = np.clip(rounded, coordinates.lower[j], coordinates.upper[j])
        try:
            coordinates.chart(joint_null)  # This refuses values that cannot be fixed together.
        except OptionError:
            del joint_null[j]  # The constraints tie it to those already in the null.
    by_name = {fit.names[j]: float(value) for j, value in joint_null.items()}
    tested = "model.fit('gmm')" if fit.conditional else "result"
    return (
        f"Under this null, {_drop_out_clause(fit, dropped)}. The null therefore restricts more "
        "parameters than it names, and the test does not have its usual degrees of freedom. Add "
        f"what drops out to the null, at any value: `{tested}.weak_iv_test({by_name})`."
    )


def _why_bound_fails(fit: Fit, fixed: Null, search: SearchResult) -> str:
    """Sentences on a bound at which the search ended, if parameters drop out there; or empty."""
    coordinates = fit.built.source.coordinates
    # The chart maps the coordinates of a search under the null, and their bounds, back to theta.
    chart = coordinates.chart(fixed)
    # There may be no bounds, or the search's last point ``x`` may be in other coordinates.
    if chart.box is None or len(search.x) != chart.matrix.shape[1]:
        return ""
    ended_at = coordinates.to_user(chart.point(search.x))
    for j, name in enumerate(fit.names):
        if j in fixed:
            continue
        bounds = {"lower": float(coordinates.lower[j]), "upper": float(coordinates.upper[j])}
        for side, bound in bounds.items():
            is_near = abs(ended_at[j] - bound) < _NEAR * fit.step_length(j)
            if not is_near:
                continue
            if dropped := _dropped_parameters(fit, {**fixed, j: bound}):
                narrower = _narrowed_bounds(fit, j, raise_lower=side == "lower")
                return (
                    f"The search ran towards the bound {name} = {bound:g}, where "
                    f"{_drop_out_clause(fit, dropped)}. Remove that bound, or exclude that value "
                    f"by giving {name} the bounds {narrower}."
                )
    return ""


def _narrowed_bounds(fit: Fit, j: int, *, raise_lower: bool) -> tuple[float | None, ...]:
    """Parameter j's bounds as the user would type them, with the lower or the upper moved inwards.

    The step is the largest power of ten that is at most a tenth of the standard error.
    """
    coordinates = fit.built.source.coordinates
    lower, upper = float(coordinates.lower[j]), float(coordinates.upper[j])
    step = 10 ** np.floor(np.log10(fit.step_length(j) / 10))
    if raise_lower:
        lower = float(f"{lower + step:.12g}")
    else:
        upper = float(f"{upper - step:.12g}")
    return tuple(bound if np.isfinite(bound) else None for bound in (lower, upper))
