"""Conley, Hansen and Rossi's (2012) intervals for plausibly exogenous instruments.

The user doubts some moments, the *suspects*. A suspect's *violation* is how wrong it is: usually an
instrument's direct effect on the response. The user gives either a range for each violation
(``over_support``) or a normal prior (``under_prior``). The interval is for ``name``: a parameter,
or an expression in the parameters.

``Violations`` knows what each violation does to one fit. Its ``slopes`` are the first-order bias
per unit of each, and its ``refit`` fits again with given violations taken out. A ``Functions``
record has the label, value and gradient of ``name`` at an estimate, each as its only entry.
"""

from __future__ import annotations

import itertools
from typing import Any

import numpy as np

from momentreg.checks import number, several
from momentreg.errors import NotApplicableError, OptionError
from momentreg.fitting.fit import Fit
from momentreg.formula.arithmetic.hypotheses import Functions
from momentreg.inference.outcomes import ConfidenceSet, Note
from momentreg.inference.sensitivity.violations import (
    Violations,
    few_degrees_cautions,
    one_function,
    standard_error,
)
from momentreg.numerics.arrays import Array
from momentreg.numerics.distributions import critical_ratio
from momentreg.numerics.runtime.progress import progress

# Each further suspect doubles the number of fits over a support.
_MOST_SUSPECTS = 10
# A change of under this many standard errors is too small to show that an expression turns.
_NEGLIGIBLE_CHANGE = 0.1
# An expression counts as linear if its gradient is the same at all corners, to this share.
_SAME_GRADIENT = 1e-9


def over_support(violations: Violations, name: str, support: Any, alpha: float) -> ConfidenceSet:
    """The union of the confidence intervals over all violations within their ranges.

    The ranges form a box, and the model is fitted again at each corner. The result runs from the
    lowest end of those fits' intervals to the highest. That is exact for linear 2SLS, and otherwise
    to first order.
    """
    chosen, ranges = _read_pairs(violations, support, "support", "(low, high)")
    _check_ranges(violations.fit.built.moment_names, chosen, ranges)
    # A range of zero width has one end, and so adds no corners.
    corners = np.array(list(itertools.product(*map(np.unique, ranges))))
    at_corners = []
    ends: list[float] = []
    with progress(len(corners), "plausibly_exogenous") as advance:
        for corner in corners:
            corner_fit = violations.refit(chosen, corner)
            function = one_function(corner_fit, name)
            at_corners.append(function)
            ends.extend(_usual_interval(corner_fit, function, alpha))
            advance(1)
    _require_monotone(violations, chosen, corners, at_corners)

    clauses = [
        f"{violations.describe(j)} lies between {low:g} and {high:g}"
        for j, (low, high) in zip(chosen, ranges)
    ]
    interval = (float(min(ends)), float(max(ends)))
    label = at_corners[-1].labels[0]
    return ConfidenceSet(label, "union over the support", alpha, [interval], _assumption(clauses))


def under_prior(violations: Violations, name: str, prior: Any, alpha: float) -> ConfidenceSet:
    """The interval if the violations are independent normals with means mu_j and SDs sigma_j.

    It is ``h - sum a_j mu_j +- z sqrt(se^2 + sum a_j^2 sigma_j^2)``. Here h is the estimate, se its
    standard error, a_j its bias per unit of violation j, and z the normal critical value.
    """
    fit = violations.fit
    chosen, priors = _read_pairs(violations, prior, "prior", "(mean, SD)")
    means, sds = priors.T
    if (sds < 0).any():
        negative = fit.built.moment_names[chosen[int(sds.argmin())]]
        raise OptionError(f"The prior of {negative} has a negative SD. Give it as (mean, SD).")
    function = one_function(fit, name)
    slopes = violations.slopes(function.gradients[0], chosen)
    bias_means, bias_sds = slopes * priors.T
    centre = float(function.values[0] - bias_means.sum())
    variance = standard_error(fit, function) ** 2 + bias_sds @ bias_sds
    half_width = critical_ratio(alpha) * float(np.sqrt(variance))

    clauses = [
        f"{violations.describe(j)} is normal with mean {mean:g} and SD {sd:g}"
        for j, mean, sd in zip(chosen, means, sds)
    ]
    if len(chosen) > 1:
        clauses.append("that these are independent")
    remark = (
        f"{_assumption(clauses)} The interval has its stated coverage on average over the prior, "
        "and not at each possible value."
    )
    note = Note(remark, few_degrees_cautions(fit, function))
    interval = (centre - half_width, centre + half_width)
    return ConfidenceSet(function.labels[0], "under a prior", alpha, [interval], note)


def _read_pairs(
    violations: Violations, given: Any, argument: str, form: str
) -> tuple[list[int], Array]:
    """Check a mapping from suspects to pairs of numbers; return their positions and the pairs.

    The pairs are the rows of an array. ``argument`` and ``form`` describe them in error messages.
    """
    if not hasattr(given, "items"):
        raise OptionError(
            f"{argument} must be a dict with a pair for each suspect instrument or moment, as in "
            f"{argument}={{'z': {form}}}."
        )
    by_position = violations.suspects(dict(given.items()))
    names = violations.fit.built.moment_names
    for j, pair in by_position.items():
        if len(several(pair)) != 2:
            raise OptionError(f"The {argument} of {names[j]} must be a pair {form}, not {pair!r}.")
    pairs = [
        [number(entry, f"The {argument} of {names[j]}") for entry in pair]
        for j, pair in by_position.items()
    ]
    return list(by_position), np.array(pairs)


def _check_ranges(moment_names: list[str], chosen: list[int], ranges: Array) -> None:
    """Refuse a range whose ends are reversed, and too many suspects."""
    for j, (low, high) in zip(chosen, ranges):
        if low > high:
            raise OptionError(
                f"The support of {moment_names[j]} is reversed. Write ({high:g}, {low:g})."
            )
    if len(chosen) > _MOST_SUSPECTS:
        raise OptionError(
            f"A support for {len(chosen)} moments needs up to {2 ** len(chosen):,} fits, one for "
            f"each combination of the ranges' ends. The limit is {_MOST_SUSPECTS} moments. Use "
            "bias_aware() with norm='inf', which needs no further fit."
        )


def _usual_interval(fit: Fit, function: Functions, alpha: float) -> tuple[float, float]:
    """The function's t or normal confidence interval in one fit."""
    critical = np.max(critical_ratio(alpha, fit.degrees_of(function.gradients)))
    half_width = critical * standard_error(fit, function)
    return function.values[0] - half_width, function.values[0] + half_width


def _require_monotone(
    violations: Violations, chosen: list[int], corners: Array, at_corners: list[Functions]
) -> None:
    """Refuse a nonlinear expression that has a turn or a pole between two corners of the box.

    The corners then do not bound it. The sign of trouble is an edge of the box along which the
    expression changes in the opposite direction to what its slope at one end predicts.
    """
    first = at_corners[0]
    if all(
        np.allclose(function.gradients, first.gradients, rtol=_SAME_GRADIENT, atol=0)
        for function in at_corners
    ):
        return
    slopes = np.array([violations.slopes(function.gradients[0], chosen) for function in at_corners])
    values = np.array([function.values[0] for function in at_corners])
    # Two corners share an edge if they differ in one violation.
    edges = np.argwhere((corners[:, None] != corners).sum(axis=2) == 1)
    for start, end in edges:
        # Taking out a violation moves the estimate against its slope.
        predicted = -slopes[start] @ (corners[end] - corners[start])
        goes_wrong_way = predicted * (values[end] - values[start]) < 0
        if not goes_wrong_way:
            continue
        if abs(predicted) > _NEGLIGIBLE_CHANGE * standard_error(violations.fit, at_corners[start]):
            raise NotApplicableError(
                f"{first.labels[0]} turns, or has a pole, within this support, so its values at "
                "the ends of the ranges do not bound it. Narrow the support, or ask for the "
                "interval of each parameter instead."
            )


def _assumption(clauses: list[str]) -> str:
    """The sentence that states the assumption, from a clause for each suspect."""
    return f"Assumes that {'; '.join(clauses)}; and that the other moments hold."
