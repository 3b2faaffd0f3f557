"""Rules on standard errors that are estimated from too few clusters or observations."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from momentreg.fitting.covariance.options import Adjustment
from momentreg.inference.cautions.case import Case
from momentreg.inference.cautions.pvalues import OF_MOMENTS, PValue
from momentreg.inference.cautions.records import Finding, Rule
from momentreg.inference.cautions.sizes import ALPHA, NORMAL_CRITICAL, Rescaling, scaled_size
from momentreg.inference.cautions.spread import evenness
from momentreg.numerics.arrays import Array, group_sums
from momentreg.numerics.distributions import Law, critical_chi2, critical_ratio, tail

FEW_UNITS = Rule(
    "Few {units}",
    "there are only {count:,}, too few for these standard errors to be reliable.",
)
UNEVEN_UNITS = Rule(
    "Few {units}",
    "the estimate of {parameter} depends mostly on about {effective:.0f} of the {count:,} {units}, "
    "too few to measure its standard error well.",
)
UNEVEN_WEIGHTS = Rule(
    "Uneven weights",
    "a few {units} have most of the weight that weights= gives, so the estimate of {parameter} "
    "depends mostly on about {effective:.0f} of the {count:,}.",
)
FEW_TREATED = Rule(
    "Few {units}",
    "the estimate of {parameter} depends mostly on about {effective:.0f} of the {count:,} {units}. "
    "With so few, {test} may reject far too often or hardly ever.",
    states_effect=True,
)
MANY_COLUMNS = Rule(
    "Many controls",
    "the coefficients and fixed effects use {used:.0%} of the degrees of freedom, which makes the "
    "residuals too small.",
)
MANY_RESTRICTIONS = Rule(
    "Many restrictions",
    "this test needs the covariance matrix of {restrictions} estimates, but the {units} give only "
    "about {information:.0f} independent pieces of information on it.",
)
SKEWED = Rule(
    "Skewed outcome",
    "the residuals are very skewed, and the estimate of {parameter} depends on too few {units} for "
    "that to average out.",
)
HETEROSKEDASTIC = Rule(
    "Heteroskedasticity",
    "this fit assumes that all errors have the same variance, but the robust standard error of "
    "{parameter} is {ratio:.2f} times the one that it reports.",
)

# Units are plenty if the effective ones number at least this many, and ten for each parameter.
_PLENTY = 80
_PLENTY_PER_PARAMETER = 10
# Correlation within clusters makes their variances less even than a ``UnitModel`` takes them to be.
# It multiplies the excess size by about this.
_OF_CORRELATION = 1.15
# The most functions that get a ``UnitModel``; those with the fewest effective units are taken.
_MOST_MODELLED = 10
# Units are even if at least this share of them is effective.
_EVEN = 0.6
# With fewer effective units, the pairs bootstrap rejects over 10% and the wild one under 1%.
_FEWEST_FOR_BOOTSTRAP = 4
# With uneven weights and fewer degrees of freedom, HC3 rejects about this often on real data, where
# the heaviest observations often have similar errors.
_FEWEST_WEIGHTED_DF = 6
_SIZE_OF_WEIGHTED_HC3 = 0.12
# An estimate's skewness s adds about this times s^2 to the size.
_PER_SQUARED_SKEWNESS = 0.16
_NOTABLE = 0.01


def few_units(case: Case) -> Iterator[Finding]:
    """A robust variance from few effective units is too small on average, and is noisy."""
    if case.procedure.options.homoskedastic or case.procedure.is_self_normalised:
        return
    # What the controls add is a finding of its own.
    of_columns = _excess_of_columns(case)
    for codes in case.unit_codes:
        effective = case.evidence.effective(codes)
        plenty = max(_PLENTY, _PLENTY_PER_PARAMETER * case.fit.n_equation_params)
        for j in np.argsort(effective.round(4), kind="stable")[:_MOST_MODELLED].tolist():
            if 0 < effective[j] < plenty:
                excess = _size(case, j, codes) - ALPHA - of_columns
                if case.procedure.options.clusters:
                    excess *= _OF_CORRELATION
                yield _finding_on_units(case, j, codes, excess)


def _size(case: Case, j: int, codes: Array | None) -> float:
    """The predicted size of function j's test, with the units that ``codes`` gives."""
    procedure = case.procedure
    model = case.evidence.unit_model(j, codes)
    if not procedure.is_adjusted:
        return model.size(Rescaling.NONE, case.critical_value)
    if model.has_exact_fit:
        return 1.0
    covariance = procedure.options.type
    if covariance.adjustment is Adjustment.JACKKNIFE:
        # CR3 multiplies the variance by (G - 1) / G, and its t has G - 1 degrees of freedom.
        df = case.n_units - 1
        return model.size(Rescaling.JACKKNIFE, critical_ratio(ALPHA, df) * (df / (df + 1)) ** 0.5)
    if covariance.has_satterthwaite_df:
        return model.size(Rescaling.UNBIASED)
    size = model.size(Rescaling.JACKKNIFE, case.critical_value)
    if model.satterthwaite_df < _FEWEST_WEIGHTED_DF and _has_uneven_weights(case, j, codes):
        return max(size, _SIZE_OF_WEIGHTED_HC3)
    return size


def _has_uneven_weights(case: Case, j: int, codes: Array | None) -> bool:
    """Whether the weights alone leave at most three times function j's effective units."""
    weights = case.fit.built.sample.weight
    if weights is None or case.figures.observes_entities:
        return False

    def effective_by_weight() -> float:
        totals = weights if codes is None else group_sums(weights, codes, _count(case, codes))
        return float(evenness(totals[:, None])[0])

    by_weight = case.evidence.kept("weights", codes, effective_by_weight)
    return by_weight < min(3 * case.evidence.effective(codes)[j], _EVEN * _count(case, codes))


def _count(case: Case, codes: Array | None) -> int:
    """The number of units."""
    if codes is not None:
        return int(codes.max()) + 1
    return case.n_units if case.figures.observes_entities else case.fit.n


def _finding_on_units(case: Case, j: int, codes: Array | None, excess: float) -> Finding:
    """A finding that names the cause: too few units, or uneven ones, or uneven weights."""
    effective = float(case.evidence.effective(codes)[j])
    count = _count(case, codes)
    if effective >= _EVEN * count:
        rule = FEW_UNITS
    elif _has_uneven_weights(case, j, codes):
        rule = UNEVEN_WEIGHTS
    else:
        rule = UNEVEN_UNITS
    figures = {"units": case.unit_name, "count": count, "effective": effective}
    return Finding(rule, case.evidence.subject.labels[j], figures, excess)


def few_treated(case: Case) -> Iterator[Finding]:
    """The pairs and the wild bootstrap are the cures for few units, but fail with very few."""
    for codes in case.unit_codes:
        effective = case.evidence.effective(codes)
        count = _count(case, codes)
        for j, label in case.functions():
            if 0 < effective[j] < _FEWEST_FOR_BOOTSTRAP:
                figures = {"units": case.unit_name, "count": count, "effective": effective[j]}
                yield Finding(FEW_TREATED, label, figures)


def many_columns(case: Case) -> Iterator[Finding]:
    """Residuals are smaller than the errors, by the share of the degrees of freedom in use."""
    yield Finding(MANY_COLUMNS, figures={"used": case.used_share}, excess=_excess_of_columns(case))


def _excess_of_columns(case: Case) -> float:
    """What the parameters and effects add to the size, after any small-sample correction."""
    procedure = case.procedure
    options = procedure.options
    if procedure.is_adjusted or procedure.dependence.own_degrees is not None:
        return 0.0
    share = case.used_share
    if case.pvalue in (*OF_MOMENTS, PValue.RATIO):
        # The correction of a criterion counts absorbed effects, but no controls.
        if options.corrected:
            share -= case.absorbed_share
    elif options.corrected and (options.small or case.pvalue is not PValue.BOOTSTRAP):
        return 0.0
    df = max(case.chi2_df, 1) if case.pvalue in (PValue.J, PValue.AR) else 1
    return tail(critical_chi2(ALPHA, df) * (1 - share), df) - ALPHA


def many_restrictions(case: Case) -> Iterator[Finding]:
    """Chi-squared ignores the noise in a large covariance matrix, which Hotelling's law has."""
    procedure = case.procedure
    restrictions = case.chi2_df
    is_exact = procedure.options.homoskedastic or procedure.dependence.own_degrees is not None
    if restrictions == 1 or is_exact:
        return
    information = case.information
    if procedure.is_adjusted and procedure.options.type.has_satterthwaite_df:
        return  # Their joint test uses Hotelling's law already.
    law = Law.hotelling(information, restrictions)
    size = 1.0
    if law.df_denom is not None:
        critical = critical_chi2(ALPHA, restrictions) * law.scale / restrictions
        size = tail(critical, restrictions, law.df_denom)
    # The rule on few units counts what one restriction would give.
    excess = size - scaled_size(NORMAL_CRITICAL, 1.0, information)
    figures = {"restrictions": restrictions, "information": information, "units": case.unit_name}
    yield Finding(MANY_RESTRICTIONS, figures=figures, excess=excess)


def skewed(case: Case) -> Iterator[Finding]:
    """If a small group misses the outcome's long tail, its mean and its variance are both low."""
    if case.procedure.options.homoskedastic or not case.procedure.dependence.has_independent_groups:
        return
    (codes,) = case.unit_codes
    skewness = case.evidence.skewness(codes)
    for j, label in case.functions():
        excess = _PER_SQUARED_SKEWNESS * float(skewness[j]) ** 2
        if case.pvalue is PValue.PAIRS:
            excess /= 2  # Its draws have the sample's skewness, which corrects about half.
        elif excess > _NOTABLE and case.pvalue is PValue.WALD:
            # A test that is conservative with normal errors has room for some skewness.
            excess *= min(_size(case, j, codes) / ALPHA, 1.0)
        yield Finding(SKEWED, label, {"units": case.unit_name}, excess)


def heteroskedastic(case: Case) -> Iterator[Finding]:
    """Unadjusted standard errors are too small if robust ones are much larger."""
    if not case.procedure.options.homoskedastic:
        return
    ratios = case.evidence.spread.robust_over_unadjusted
    effective = case.evidence.effective(None)
    for j, label in case.functions():
        # If the errors are alike, the squared ratio has the standard deviation sqrt(2 / effective).
        beyond_chance = ratios[j] ** 2 - (2 / max(effective[j], 2.0)) ** 0.5
        if beyond_chance > 1:
            excess = scaled_size(NORMAL_CRITICAL, 1 / beyond_chance) - ALPHA
            yield Finding(HETEROSKEDASTIC, label, {"ratio": float(ratios[j])}, excess)
