"""Rules on the limits of single estimators, and of the delta method."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

import numpy as np

from momentreg.calls import Call, literal
from momentreg.errors import FormulaError
from momentreg.estimators.conditional.pairwise.related import implied_f
from momentreg.estimators.conditional.smd import count_neighbours
from momentreg.fitting.fit import Fit
from momentreg.formula.arithmetic.hypotheses import read_hypothesis
from momentreg.formula.tokens import tokenize
from momentreg.inference.cautions.case import Case
from momentreg.inference.cautions.checks import OWN_NULL, main_parameter
from momentreg.inference.cautions.records import Finding, Remedy, Rule
from momentreg.inference.cautions.sizes import ALPHA, NORMAL_CRITICAL, scaled_size
from momentreg.inference.cautions.strength import example_value
from momentreg.numerics.arrays import Array

MANY_CONDITIONING = Rule(
    "Many conditioning variables",
    "this method compares observations that have similar values of the {variables} variables in "
    "given=. An observation has only about {neighbours:.2g} such neighbours, too few for these "
    "standard errors.",
)
RESCALED = Rule(
    "Rescaled residual",
    "the fit can make every residual smaller by changing a parameter, such as a power or a "
    "multiplier, without fitting any better. That may bias the estimates by {bias:.1f} standard "
    "errors.",
)
WEAK_CONDITIONING = Rule(
    "Weak instruments",
    "the variables in given= are only as informative as instruments with a first-stage F of "
    "{value:.3g}, and this method needs {threshold}.",
)
NOISY_DENSITY = Rule(
    "Few observations near the quantile",
    "the standard error of {parameter} needs the density of the errors, which is estimated from "
    "only about {count:.0f} observations.",
)
KAPPA = Rule(
    "Biased k-class",
    "this kappa puts the estimates {distance:.1f} standard errors away from 2SLS and LIML.",
)
SHRINKAGE = Rule(
    "Shrinkage",
    "this method pulls the weights that it gives the observations towards 1/n. That can move the "
    "estimates by {distance:.1f} standard errors, which their standard errors leave out.",
)
CURVED = Rule(
    "Nonlinear function",
    "the standard error of {parameter} comes from a linear approximation (the delta method), but "
    "the coefficient {culprit} is too imprecise for that to hold. This test and its interval may "
    "therefore be far off.",
    states_effect=True,
)

# By method. 'dl' rejects 12% with 11 neighbours and 6% with 33. 'smd' and 'optimal' keep their
# size.
_FEWEST_NEIGHBOURS = {"dl": 18, "sel": 4}
# The ratio test of 'smd' rejects 4% at a bias of 0.4 to 0.6, 11% at 0.6 to 1, and 32% beyond.
_HARMFUL_SCALE_BIAS = 0.7
# That test rejects 15% where the first stage's F is 20. 'dl' and 'sel' do so too, and overstate F.
_LEAST_IMPLIED_F = 25
_LEAST_IMPLIED_F_WITH_OWN_PAIRS = 60
# m3S rejects 8% if the shrinkage can move it 0.7 standard errors, and 22% if 1.6.
_HARMFUL_DISTANCE = 0.4
# The slope of 1 / b changes by this much if b's t is 4.5, where its test rejects about 8%.
_HARMFUL_CURVATURE = 0.65


def many_conditioning(case: Case) -> Iterator[Finding]:
    """A conditional method's usual covariance ignores terms that matter if neighbours are few."""
    fit = case.fit
    fewest = _FEWEST_NEIGHBOURS.get(case.procedure.method)
    if fewest is None:
        return
    count = partial(count_neighbours, fit.estimator, fit.problem)
    variables, neighbours = case.evidence.kept("neighbours", None, count)
    if variables >= 3 and neighbours < fewest:
        yield Finding(MANY_CONDITIONING, figures={"variables": variables, "neighbours": neighbours})


def rescaled_residual(case: Case) -> Iterator[Finding]:
    """A conditional criterion favours parameters that shrink the residual."""
    fit = case.fit
    # The two figures below mean little if neighbours are few.
    if not fit.conditional or any(many_conditioning(case)):
        return
    estimator = fit.estimator
    measure = partial(estimator.scale_bias, fit.problem, fit.estimate)
    bias = case.evidence.kept("scale bias", None, measure)
    if bias > _HARMFUL_SCALE_BIAS:
        advice = "For a criterion that does not depend on that scale, use {code}."
        remedy = Remedy(advice, case.typed.refit({"scale_free": True}), case.evidence.test)
        yield Finding(RESCALED, figures={"bias": bias}, remedy=remedy)
        return

    scale_free = estimator.divides_by_scale
    measure = partial(implied_f, fit.problem, fit.estimate.theta, fit.theta_covariance, scale_free)
    value = case.evidence.kept("implied F", None, measure)
    has_own_pairs = fit.method in ("dl", "sel") and not scale_free
    threshold = _LEAST_IMPLIED_F_WITH_OWN_PAIRS if has_own_pairs else _LEAST_IMPLIED_F
    if value < threshold:
        figures = {"value": value, "threshold": threshold}
        yield Finding(WEAK_CONDITIONING, figures=figures, remedy=_test_on_splines(case))


def _test_on_splines(case: Case) -> Remedy:
    """The Anderson-Rubin test, after a method that takes splines as its instruments."""
    evidence = case.evidence
    names = case.fit.names
    null = evidence.subject.null_values(names)
    advice = "For the Anderson-Rubin test, which stays valid with weak instruments, use {code}."
    if null is None:
        advice += OWN_NULL
        name = main_parameter(case, evidence.subject.labels[evidence.main[-1]])
        null = {name: example_value(case.fit, names.index(name))}
    test = Call("weak_iv_test", (null,))
    changes = case.typed.for_method("onestep") | {"misspecified": None}
    return Remedy(advice, case.typed.refit(changes), test)


def noisy_density(case: Case) -> Iterator[Finding]:
    """A quantile's standard error is inversely proportional to an estimated density.

    If N effective rows give that estimate, the test behaves about as one from N clusters does.
    """
    if not case.figures.estimates_density:
        return
    evidence = case.evidence
    for j, label in case.functions():
        leverages = evidence.kept(("density", j), None, partial(_density_shares, case, j))
        count = max(1 / float(leverages @ leverages), 1.5)
        excess = scaled_size(NORMAL_CRITICAL, 1 - 1 / count, count) - ALPHA
        yield Finding(NOISY_DENSITY, label, {"count": count}, excess)


def _density_shares(case: Case, j: int) -> Array:
    """Each row's share in the derivative that function j's standard error depends on."""
    gross = np.abs(case.evidence.spread.derivatives.leverages(j))
    return gross / gross.sum()


def displaced(case: Case) -> Iterator[Finding]:
    """An option of the method moves the estimate, in a way that its covariance does not show."""
    fit = case.fit
    if case.procedure.method != fit.method:
        return
    distance = case.evidence.kept("drift", None, partial(fit.estimator.drift, fit))
    if distance > _HARMFUL_DISTANCE:
        rule = KAPPA if fit.method == "kclass" else SHRINKAGE
        yield Finding(rule, figures={"distance": distance})


def curved_function(case: Case) -> Iterator[Finding]:
    """The delta method takes a function for linear over the estimates' sampling error."""
    subject = case.evidence.subject
    for j, formula in enumerate(subject.formulas):
        change, culprit = case.evidence.kept(
            ("curvature", j), None, partial(_curvature, case.fit, formula)
        )
        if change > _HARMFUL_CURVATURE:
            remedy = _without_division(case) or _look_at_interval(culprit)
            figures = {"change": change, "culprit": culprit}
            yield Finding(CURVED, subject.labels[j], figures, remedy=remedy)


def _curvature(fit: Fit, formula: str) -> tuple[float, str]:
    """The most that a function's gradient changes if a parameter moves by one standard error.

    The other parameters move along as their covariance V suggests. The change is relative, in the
    norm that V gives a gradient. It is returned with the name of that parameter.
    """
    if formula in fit.names:
        return 0.0, ""
    covariance = np.nan_to_num(fit.covariance)
    try:
        (gradient,) = read_hypothesis(formula, fit.names, fit.params).gradients
    except FormulaError:  # Its label is ambiguous without the quotes that the user gave.
        return 0.0, ""
    largest, culprit = 0.0, ""
    for position in np.flatnonzero((gradient != 0) & (fit.errors > 0)):
        step = covariance[position] / fit.errors[position]
        for params in (fit.params - step, fit.params + step):
            try:
                with np.errstate(all="ignore"):
                    difference = read_hypothesis(formula, fit.names, params).gradients[0] - gradient
                squared = (difference @ covariance @ difference) / (
                    gradient @ covariance @ gradient
                )
            except FormulaError:  # The function is not defined there.
                squared = np.inf
            if squared > largest**2:
                largest, culprit = float(squared) ** 0.5, fit.names[position]
    return largest, culprit


def _without_division(case: Case) -> Remedy | None:
    """The same hypothesis with each ratio multiplied out, if that leaves it nearly linear.

    A restriction ``a / b = c`` becomes ``a = c * b``, which gives Fieller's (1954) test.
    """
    subject = case.evidence.subject
    if subject.targets is None:
        return None
    restrictions = []
    for formula, target in zip(subject.formulas, subject.targets.tolist()):
        left, right = formula, literal(target)
        if (ratio := _as_ratio(case.fit, formula)) is not None:
            left, right = ratio[0], f"{right} * {ratio[1]}"
        change, _ = _curvature(case.fit, f"{left} - {right}")
        if change > _HARMFUL_CURVATURE:
            return None
        restrictions.append(f"{left} = {right}")
    member = "t_test" if len(restrictions) > 1 and not subject.jointly else "wald_test"
    test = Call(member, (", ".join(restrictions),))
    return Remedy("To test the same hypothesis without the division, use {code}.", "result", test)


def _as_ratio(fit: Fit, formula: str) -> tuple[str, str] | None:
    """The numerator and the denominator of a function; None unless it is one over the other."""

    def value_of(text: str) -> float:
        return float(read_hypothesis(text, fit.names, fit.params).values[0])

    try:
        sides = [side.text for side in tokenize(formula).split("/")]
        if len(sides) != 2:
            return None
        numerator, denominator = sides
        # This fails for such as a + b / c, whose last operation is not the division.
        if not np.isclose(value_of(f"({numerator}) / ({denominator})"), value_of(formula), atol=0):
            return None
    except FormulaError:
        return None
    if denominator not in fit.names and not tokenize(denominator).bracketed:
        denominator = f"({denominator})"
    return numerator, denominator


def _look_at_interval(name: str) -> Remedy:
    """A check: the interval of the parameter that makes a function unreliable."""
    advice = (
        "No correction is known. Work out the function at both ends of that parameter's interval, "
        "which {code} gives."
    )
    return Remedy(advice, f"result.conf_int().loc[{literal(name)}]", cures=False)
