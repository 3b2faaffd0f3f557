"""Rules on weak or many instruments, and on a weight matrix that is estimated from too little."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import scipy

from momentreg.inference.cautions.case import Case
from momentreg.inference.cautions.checks import main_parameter
from momentreg.inference.cautions.pvalues import OF_COEFFICIENTS, OF_MOMENTS, PValue
from momentreg.inference.cautions.records import Finding, Rule
from momentreg.inference.cautions.sizes import ALPHA, NORMAL_CRITICAL, scaled_size, shifted_size
from momentreg.inference.cautions.strength import Measure, Strength, accepted_end
from momentreg.numerics.distributions import critical_chi2, tail

WEAK = Rule(
    "Weak instruments",
    "{measure} is {value:.3g}, below {threshold:.3g}, so the estimate of {parameter} may be biased "
    "and its confidence interval too short.",
    states_effect=True,
)
WEAKLY_IDENTIFIED = Rule(
    "Weak identification",
    "the moments say little about {parameter} ({measure} is {value:.3g}). The reported confidence "
    "interval is too short: it ends at {name} = {end:g}, but a test that allows for weak "
    "identification is far from rejecting that value.",
    states_effect=True,
)
NEARLY_WEAK = Rule(
    "Weak instruments",
    "{measure} is {value:.3g}. That is not enough here, because the errors of the first stage and "
    "of this equation may have a correlation of {endogeneity:.1f}.",
)
MANY_INSTRUMENTS = Rule(
    "Many instruments",
    "the {instruments:,} instruments overfit the first stage, which may bias the estimate of "
    "{parameter} by up to {bias:.1f} standard errors.",
)
MANY_MOMENTS = Rule(
    "Many moments",
    "the model has {moments:,} moments that are each only weakly informative. Together they fit "
    "noise, which may bias the estimate of {parameter} by up to {bias:.1f} standard errors.",
)
NOISY_WEIGHTS = Rule(
    "Noisy weight matrix",
    "the weight matrix of the {moments:,} moments is estimated, but the {units} give only about "
    "{information:.0f} independent pieces of information on it. The usual formulas treat it as "
    "nearly known.",
)
MANY_EQUATIONS = Rule(
    "Many equations",
    "the covariance of the {equations:,} equations' errors is estimated from only {count:,} "
    "observations, but the standard errors treat it as known.",
)
MANY_IN_AR = Rule(
    "Many instruments",
    "there are {moments:,} instruments for {count:,} observations, which makes the residual "
    "variance too small.",
)
CANNOT_REJECT = Rule(
    "No power",
    "with {count:,} {units}, the statistic of {test} can never exceed {count:,}, but its 5% "
    "critical value is {critical:.1f}. A high p-value is therefore no evidence.",
    states_effect=True,
)
HARDLY_REJECTS = Rule(
    "No power",
    "with {moments:,} instruments for {count:,} {units}, {test} hardly ever rejects. A high "
    "p-value is therefore no evidence that the instruments are valid.",
    states_effect=True,
)

# Several instruments together identify a parameter at a lower F than one does. They are weak if the
# F is below 10, and also below either of a pair of figures: a least F, and a least product of the F
# and their number. Between those limits the rule on their bias decides.
_LIMITS_OF_2SLS = (4, 50)
_LIMITS_OF_LIML = (3, 25)
# For a model that is not one linear equation. Some of its derivatives' noise is harmless.
_LIMITS_OF_MOMENTS = (2, 12)
# If such a model names no endogenous regressor, these only decide whether to look for evidence.
_LIMITS_BEFORE_EVIDENCE = (3, 30)
# A bias below this many standard errors needs no closer look.
_SLIGHT_BIAS = 0.25
# In a dynamic panel, one-step GMM is this many times as biased as two-step GMM.
_OF_ONE_STEP = 1.4
# With m extra moments and N effective units, standard errors are too small by about this times m/N.
# The next two figures are for the corrected standard errors of CUE and EL, and for those of GMM.
_UNCORRECTED = 1.6
_CORRECTED_UPDATING = 0.5
_CORRECTED_GMM = 0.15
# The size of a likelihood method's J test rises by about this times m/N.
_OF_LIKELIHOOD_J = 0.8
# The most parameters whose Wald interval is compared with a valid test, as each takes two fits.
_MOST_COMPARED = 4
_ONE_SIDED_CRITICAL = 1.645


def weak(case: Case) -> Iterator[Finding]:
    """Identification is so weak that no estimate is nearly normal."""
    if _is_valid_if_weak(case):
        return
    weakest = sorted(_strengths(case), key=lambda pair: pair[1].value)
    for j, strength in weakest[:_MOST_COMPARED]:
        threshold = _threshold(case, strength)
        if not strength.value < threshold:
            continue
        label = case.evidence.subject.labels[j]
        figures: dict[str, Any] = {"measure": strength.measure.value, "value": strength.value}
        if case.figures.endogenous:
            yield Finding(WEAK, label, figures | {"threshold": threshold})
            continue
        # In a model that names no instruments, a low F may only show that a derivative has heavy
        # tails. So there must be evidence too: a valid test that contradicts the Wald interval.
        name = main_parameter(case, label)
        end = kept_accepted_end(case, name)
        if end is not None:
            yield Finding(WEAKLY_IDENTIFIED, label, figures | {"name": name, "end": end})


def _is_valid_if_weak(case: Case) -> bool:
    """Whether this test keeps its size however weak the instruments are."""
    procedure = case.procedure
    if case.pvalue not in OF_COEFFICIENTS:
        # These methods minimise the J statistic itself, so it is at most its value at the truth.
        return procedure.updates_weights or procedure.estimator.allows_many
    # LIML's ratio test takes its critical value from the strength in the sample.
    return case.pvalue is PValue.RATIO and procedure.estimator.allows_many


def _strengths(case: Case) -> Iterator[tuple[int, Strength]]:
    """Each main function's position, and its strength of identification if that is measured."""
    for j in case.evidence.main:
        strength = case.evidence.strength(j)
        if strength is not None:
            yield j, strength


def _threshold(case: Case, strength: Strength) -> float:
    """The value of the statistic below which identification is weak for this method."""
    if strength.measure is Measure.JACKKNIFE:
        return strength.threshold
    if not case.figures.endogenous:
        least, product = _LIMITS_BEFORE_EVIDENCE
    elif strength.measure is Measure.DERIVATIVE and not case.figures.is_linear:
        least, product = _LIMITS_OF_MOMENTS
    elif case.procedure.estimator.allows_many:
        least, product = _LIMITS_OF_LIML
    else:
        least, product = _LIMITS_OF_2SLS
    return float(np.clip(product / strength.instruments, least, strength.threshold))


def kept_accepted_end(case: Case, name: str) -> float | None:
    """``accepted_end`` of the parameter with this name, which is computed only once."""
    compare = partial(accepted_end, case.fit, case.fit.names.index(name))
    return case.evidence.kept(("interval", name), None, compare)


def instrument_bias(case: Case) -> Iterator[Finding]:
    """The first stage fits some of the error, which shifts the t statistic.

    With K instruments and an endogeneity r, the test behaves as if the estimate were biased by
    ``r (K + 1) / sqrt(K F)`` standard errors. That is Nagar's (1959) bias, with an allowance for
    the standard error's moving with the estimate. LIML, CUE and EL have 2 in place of K + 1.
    """
    if _is_valid_if_weak(case):
        return
    figures = case.figures
    for j, strength in _strengths(case):
        if strength.measure is Measure.JACKKNIFE or not strength.value > 0:
            continue
        if strength.instruments == 1 and not figures.endogenous:
            continue  # This would call the model weak with no evidence.
        overfitting = _overfitting(case, strength)
        bias = overfitting / (strength.instruments * _deflated(case, strength)) ** 0.5
        if bias < _SLIGHT_BIAS:
            continue
        endogeneity = 1.0
        if strength.endogeneity is not None:
            endogeneity = case.evidence.kept(("endogeneity", j), None, strength.endogeneity)
        bias *= endogeneity
        if not figures.endogenous:
            rule = MANY_MOMENTS
        elif overfitting > 4 or (figures.regression is None and strength.instruments > 3):
            rule = MANY_INSTRUMENTS
        else:
            rule = NEARLY_WEAK
        numbers = {
            "measure": strength.measure.value,
            "value": strength.value,
            "instruments": _count_instruments(case),
            "moments": figures.n_moments,
            "endogeneity": endogeneity,
            "bias": bias,
        }
        yield Finding(rule, case.evidence.subject.labels[j], numbers, _excess_of_bias(case, bias))


def _deflated(case: Case, strength: Strength) -> float:
    """The F, less what it gains if its K instruments fit the noise of few clusters or periods."""
    if case.has_independent_observations or strength.instruments == 1:
        return strength.value
    return strength.value * max(1 - strength.instruments / case.information, 0.5) ** 2


def _count_instruments(case: Case) -> int:
    """The excluded instruments of an equation; or all of them, as a dynamic panel counts them."""
    figures = case.figures
    if figures.regression is None:
        return figures.n_moments
    return figures.extra_moments + len(figures.endogenous)


def _overfitting(case: Case, strength: Strength) -> float:
    """What takes the place of K + 1 in the bias, for this method and covariance."""
    procedure = case.procedure
    if procedure.estimator.allows_many:
        return 2
    if procedure.updates_weights and case.has_independent_observations:
        if case.figures.regression is None and not case.figures.endogenous:
            # Such a model is called weak only on evidence, which a false rejection often lacks.
            return min(strength.instruments, 3)
        return 2
    if case.figures.regression is not None:
        return strength.instruments + 1
    # The endogeneity is then measured on the moments themselves, and needs no allowance. The
    # jackknife's standard errors, which grow with the noise, cover a little more.
    overfitting = strength.instruments
    if procedure.is_adjusted:
        overfitting = max(overfitting - 1, 1)
    if procedure.estimator.inverts_moment_covariance:
        return overfitting
    return _OF_ONE_STEP * overfitting


def _excess_of_bias(case: Case, bias: float) -> float:
    """What a bias of so many standard errors adds to the size of this test."""
    if case.pvalue in OF_COEFFICIENTS:
        return shifted_size(bias) - ALPHA
    # The bias shrinks the residuals, which raises J by about its square.
    in_deviations = bias**2 / (2 * max(case.figures.extra_moments, 1)) ** 0.5
    return float(scipy.special.ndtr(in_deviations - _ONE_SIDED_CRITICAL)) - ALPHA


def noisy_weights(case: Case) -> Iterator[Finding]:
    """A weight matrix from few units for each extra moment fits their noise."""
    extra_moments = case.figures.extra_moments
    if not extra_moments or not _suffers_from_weights(case):
        return
    crowding = extra_moments / case.information
    if case.pvalue in OF_MOMENTS:
        excess = _OF_LIKELIHOOD_J * crowding
    else:
        excess = scaled_size(NORMAL_CRITICAL, (1 + _shortfall(case) * crowding) ** -2) - ALPHA
    figures = {
        "moments": case.figures.n_moments,
        "information": case.information,
        "units": case.unit_name,
    }
    yield Finding(NOISY_WEIGHTS, figures=figures, excess=excess)


def _shortfall(case: Case) -> float:
    """By how much the standard errors are too small, for one extra moment per effective unit."""
    procedure = case.procedure
    allows_for_weights = procedure.options.misspecified or procedure.windmeijer
    is_corrected = case.pvalue is PValue.BOOTSTRAP or (
        case.pvalue is PValue.WALD and allows_for_weights
    )
    if not is_corrected or not case.has_independent_observations:
        return _UNCORRECTED
    return _CORRECTED_UPDATING if procedure.updates_weights else _CORRECTED_GMM


def _suffers_from_weights(case: Case) -> bool:
    """Whether this test rests on an estimated weight matrix, and does not allow for its noise."""
    procedure = case.procedure
    estimator = procedure.estimator
    is_likelihood = estimator.needs_independent_units
    if procedure.dependence.own_degrees is not None or procedure.is_adjusted:
        return False
    if procedure.options.homoskedastic and not is_likelihood:
        return False
    if case.pvalue in OF_MOMENTS:
        # GMM's own J is bounded by the number of units, so it errs on the safe side.
        return is_likelihood and procedure.dependence.has_independent_groups
    if case.pvalue is PValue.RATIO:
        return not procedure.is_self_normalised  # After 2SLS, it uses two-step GMM's criterion.
    return estimator.inverts_moment_covariance


def many_equations(case: Case) -> Iterator[Finding]:
    """3SLS and SUR weight M equations by a covariance from n rows, and treat it as known.

    The true variance is then about ``(n + M - 1) / (n - M + 1)`` times the reported one.
    """
    procedure = case.procedure
    form = case.fit.problem.moments.product_form()
    if form is None or len(form.instruments) < 2 or not case.figures.extra_moments:
        return
    weights_equations = procedure.method in ("3sls", "sur") or (
        procedure.options.homoskedastic and procedure.estimator.inverts_moment_covariance
    )
    if not weights_equations or procedure.is_adjusted:
        return
    equations = len(form.instruments)
    share = min((equations - 1) / case.fit.n, 0.9)
    excess = scaled_size(NORMAL_CRITICAL, (1 - share) / (1 + share)) - ALPHA
    figures = {"equations": equations, "count": case.fit.n}
    yield Finding(MANY_EQUATIONS, figures=figures, excess=excess)


def many_in_ar(case: Case) -> Iterator[Finding]:
    """Chi-squared ignores what the instruments take from the unadjusted residual variance."""
    options = case.procedure.options
    if not options.homoskedastic or options.small:
        return
    count = case.fit.built.nobs
    moments = case.figures.n_moments
    df = case.figures.extra_moments + case.n_restrictions
    ratio = max(1 - df / count, 0.0)
    excess = tail(critical_chi2(ALPHA, df) * ratio / df, df, max(count - moments, 1)) - ALPHA
    yield Finding(MANY_IN_AR, figures={"moments": moments, "count": count}, excess=excess)


def cannot_reject(case: Case) -> Iterator[Finding]:
    """J and AR with an uncentred covariance never exceed the number of units."""
    procedure = case.procedure
    figures = case.figures
    df = case.chi2_df
    is_bounded = not (
        procedure.estimator.center
        or procedure.options.homoskedastic
        or procedure.dependence.own_degrees is not None
        or (case.pvalue is PValue.J and procedure.estimator.needs_independent_units)
    )
    if not df or not is_bounded:
        return
    critical = critical_chi2(ALPHA, df)
    numbers = {"count": case.n_units, "units": case.unit_name, "moments": figures.n_moments}
    if case.n_units <= critical:
        yield Finding(CANNOT_REJECT, figures=numbers | {"critical": critical})
    elif figures.observes_entities and case.n_units < 2 * figures.n_moments:
        # J rejects 0.7% with 55 instruments for 100 entities, and never with 91.
        yield Finding(HARDLY_REJECTS, figures=numbers)
