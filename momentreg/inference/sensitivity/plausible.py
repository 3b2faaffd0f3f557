"""Conley, Hansen and Rossi's (2012) intervals for plausibly exogenous instruments."""

from __future__ import annotations

import itertools
from typing import Any

import numpy as np

from momentreg.checks import number, several
from momentreg.errors import NotApplicableError, OptionError
from momentreg.formula.arithmetic.hypotheses import Functions
from momentreg.inference.outcomes import ConfidenceSet
from momentreg.inference.sensitivity.violations import (
    Violations,
    normal_limit,
    one_function,
    standard_error,
)
from momentreg.numerics.arrays import Array
from momentreg.numerics.distributions import critical_ratio
from momentreg.numerics.runtime.progress import progress

_MOST_SUSPECTS = 10


def _pairs(violations: Violations, given: Any, what: str, form: str) -> tuple[list[int], Array]:
    if not hasattr(given, "items"):
        raise OptionError(f"{what} must map moments to pairs, as in {{'z': {form}}}.")
    chosen, names = violations.suspects(dict(given.items())), violations.fit.built.moment_names
    for j, pair in chosen.items():
        if len(several(pair)) != 2:
            raise OptionError(f"The {what} of {names[j]} must be a pair {form}, not {pair!r}.")
    rows = [[number(x, f"The {what} of {names[j]}") for x in pair] for j, pair in chosen.items()]
    return list(chosen), np.array(rows)


def _sentence(parts: list[str]) -> str:
    return f"Assumes that {'; '.join(parts)}; and that the other moments hold."


def over_support(violations: Violations, name: str, support: Any, alpha: float) -> ConfidenceSet:
    """From the lowest to the highest end of the intervals at the corners of a box."""
    (chosen, ends), fit = _pairs(violations, support, "support", "(low, high)"), violations.fit
    for j, (low, high) in zip(chosen, ends):
        if low > high:
            raise OptionError(
                f"The support of {fit.built.moment_names[j]} is reversed. "
                f"Write ({high:g}, {low:g})."
            )
    if len(chosen) > _MOST_SUSPECTS:
        raise OptionError(
            f"A support for {len(chosen)} moments has {2 ** len(chosen):,} corners to refit; the "
            f"limit is {_MOST_SUSPECTS} moments. Use bias_aware() with norm='inf'."
        )
    corners, limits = list(itertools.product(*map(np.unique, ends))), []
    functions = []
    with progress(len(corners), "plausibly_exogenous") as advance:
        for corner in corners:
            other = violations.refit(chosen, np.array(corner))
            functions.append(function := one_function(other, name))
            critical = np.max(critical_ratio(alpha, other.degrees_of(function.gradients)))
            limits += [
                function.values[0] + side * critical * standard_error(other, function)
                for side in (-1, 1)
            ]
            advance(1)
    _require_monotone(violations, chosen, np.array(corners), functions)
    parts = [
        f"{violations.describe(j)} lies between {a:g} and {b:g}" for j, (a, b) in zip(chosen, ends)
    ]
    interval = (float(min(limits)), float(max(limits)))
    return ConfidenceSet(
        function.labels[0], "union over the support", alpha, [interval], _sentence(parts)
    )


def _require_monotone(
    violations: Violations, chosen: list[int], corners: Array, functions: list[Functions]
) -> None:
    """The corners bound a nonlinear expression only if it has no turn or pole between them."""
    if all(np.allclose(f.gradients, functions[0].gradients, rtol=1e-9, atol=0) for f in functions):
        return
    slopes = np.array([violations.slopes(f.gradients[0], chosen) for f in functions])
    values = np.array([f.values[0] for f in functions])
    for a, b in np.argwhere((corners[:, None] != corners).sum(axis=2) == 1):
        step = corners[b] - corners[a]
        expected = -slopes[a] @ step
        # Taking out a violation moves the estimate against its slope.
        wrong_way = expected * (values[b] - values[a]) < 0 and abs(expected) > 0.1 * standard_error(
            violations.fit, functions[a]
        )
        if wrong_way:
            raise NotApplicableError(
                f"{functions[0].labels[0]} turns, or has a pole, within this support, so its "
                "corners do not bound it. Narrow the support, or bound the parameters themselves."
            )


def under_prior(violations: Violations, name: str, prior: Any, alpha: float) -> ConfidenceSet:
    """``h - a'mu +- z sqrt(se^2 + sum a_j^2 sigma_j^2)``, for the slopes a in the violations."""
    (chosen, moments), fit = _pairs(violations, prior, "prior", "(mean, SD)"), violations.fit
    if (moments[:, 1] < 0).any():
        negative = fit.built.moment_names[chosen[int(moments[:, 1].argmin())]]
        raise OptionError(f"The prior of {negative} has a negative SD. Give it as (mean, SD).")
    function = one_function(fit, name)
    shift, spread = violations.slopes(function.gradients[0], chosen) * moments.T
    centre = float(function.values[0] - shift.sum())
    half = critical_ratio(alpha) * float(
        np.sqrt(standard_error(fit, function) ** 2 + spread @ spread)
    )
    parts = [
        f"{violations.describe(j)} is normal with mean {mean:g} and SD {sd:g}"
        for j, (mean, sd) in zip(chosen, moments)
    ]
    note = (
        f"{_sentence(parts)} It covers on average over these independent priors, not for each "
        f"value. {normal_limit(fit, function)}"
    )
    return ConfidenceSet(
        function.labels[0], "under a prior", alpha, [(centre - half, centre + half)], note.strip()
    )
