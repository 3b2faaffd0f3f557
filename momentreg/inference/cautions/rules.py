"""The table of cautions. Each threshold stands about where a 5% test passes 8%.

The sizes beside them are from the designs of ``benchmarks/calibration.py``. A rule gives the figure
that raised it, or nothing.
"""

from __future__ import annotations

from collections.abc import Callable, Collection

from momentreg.inference.cautions.figures import Figures
from momentreg.inference.cautions.pvalues import (
    AR,
    BOOTSTRAP,
    ENDOGENEITY,
    JACKKNIFE,
    PAIRS,
    RATIO,
    SARGAN,
    SERIAL,
    SPECIFICATION,
    WALD,
    WALD_FORM,
    WEAK_IV,
    WILD,
    C,
    J,
)
from momentreg.numerics.distributions import Law, critical_chi2, tail

FEW_CLUSTERS = 20  # 2SLS: 9% with 16 effective clusters, and 7% with 31.
FEW_CLUSTERS_EACH_WAY = 30  # 16% with 12, and 7% with 35.
FEW_PLACES = 12  # Conley: 5% with 30, if no correlation is missed.
FEW_ROWS = 12  # 9% if 9 rows carry the variance, and 6% if 16 do.
FEW_ENTITIES = 6  # Windmeijer's errors: 6% if 11 entities do.
FEW_TREATED = {"CR3": 4, "HC3": 7}  # CR3: 11% with 3.5 and 7% with 4.9. HC3: 10% with 5.
FEW_DEGREES = 20  # 24% if a kernel has 4 degrees of freedom, and 6% if it has 22.
CAPTURED = 0.92  # 16% if it captures 0.83 of the long-run variance, and 8% if 0.89.
CROWDED = 0.045  # GMM: 9% with 0.065 spare moments for each unit, and 6% with 0.033.
CROWDED_IF_ROBUST = 0.2  # EL with misspecified=True: 7.5% with 0.14, and 10% with 0.29.
USED = 0.07  # 7 to 9% if columns and effects use a tenth of the rows.
MANY_IN_AR = 0.05  # 16% with an instrument for every ten rows.
BIAS = 0.3  # 2SLS: 8 to 10% if its bias may be 0.37 standard errors.
WEIGHT_BIAS = 0.5  # A bias of this many standard errors gives 8%.
INFLATION = 1.15  # Errors that are too small by this factor give 8.8%.
NEIGHBOURS, NEIGHBOURS_OF_DL = 4, 25  # optimal: 9% with 0.4. dl: 12% with 11, and 6% with 33.
DRIFT = 0.4  # m3S: 8% if the shrinkage can move it 0.7 standard errors, and 22% if 1.6.
SCALE_BIAS = 0.7  # smd's ratio test: 4% at 0.4 to 0.6, 11% at 0.6 to 1, and 32% beyond.
IMPLIED_F = 25  # smd's ratio test: 15% where the first stage's F is 20.
IMPLIED_F_WITH_OWN_PAIRS = 60  # dl and sel: 15 to 17% there, and they overstate F.
SKEWED = 0.45  # HC2: 9.5% at 0.6, and 16% at 1.2.
NEAR_UNIT_ROOT = 20  # A random walk gives 31%.
TOLERATED = 0.08
PERSISTENT = 0.9  # Only names the cause. The levels of an AR(1) of 0.8 have 0.98.

Rule = Callable[[Figures, str], str]


def _adjusted(f: Figures, test: str) -> bool:
    """Whether the test already is a remedy for few or crowded units."""
    return test == WALD and f.kind in ("HC2", "HC3", "CR2", "CR3")


def few_clusters(f: Figures, test: str) -> str:
    if _adjusted(f, test) or f.independent or f.serial:
        return ""
    if not f.dimensions and not f.spatial:
        # No effective number is known for this dependence, so go by the count.
        return f"Few {f.unit_name}: {f.units:,}." if f.units <= FEW_CLUSTERS else ""
    effective, name = f.effective
    least = {0: FEW_PLACES, 1: FEW_CLUSTERS}.get(f.dimensions, FEW_CLUSTERS_EACH_WAY)
    if not effective <= least:
        return ""
    if f.spatial:
        return f"The cutoff leaves about {effective:.1f} independent places for {name}."
    return f"Few {f.unit_name}: {f.units:,}, and {effective:.1f} effective for {name}."


def few_treated(f: Figures, test: str) -> str:
    """Where even the remedies for few units fail."""
    least = FEW_TREATED.get(f.kind if test == WALD else "CR3")
    if least is None or not f.effective[0] < least:
        return ""
    effect = "CR3 and HC3 reject too often" if test == WALD else "this test may hardly ever reject"
    return f"{f.effective[1]} rests on about {f.effective[0]:.1f} {f.unit_name}, so {effect}."


def few_rows(f: Figures, test: str) -> str:
    least = FEW_ENTITIES if f.dynamic else FEW_ROWS
    if _adjusted(f, test) or f.homoskedastic or f.dimensions or not f.carriers[0] < least:
        return ""
    units = "entities" if f.dynamic else "rows"
    return f"About {f.carriers[0]:.1f} {units} carry the variance of {f.carriers[1]}."


def many_restrictions(f: Figures, test: str) -> str:
    """Chi-squared ignores the noise in a large covariance, which Hotelling's law has."""
    size = f.restrictions if test == WALD else f.spare_moments + 1
    if (
        size == 1
        or f.homoskedastic
        or f.kind == "EWC"
        or (test == WALD and f.kind in ("HC2", "CR2"))
    ):
        return ""
    law = Law.hotelling(f.information, size)
    rate = tail(critical_chi2(0.05, size) * law.scale / size, size, law.df_denom)
    if law.df_denom is not None and not rate > TOLERATED:
        return ""
    return f"{size} restrictions are many for about {f.information:.0f} effective {f.unit_name}."


def heteroskedastic(f: Figures, test: str) -> str:
    if not f.homoskedastic or not f.inflation[0] > INFLATION:
        return ""
    return f"The robust error of {f.inflation[1]} is {f.inflation[0]:.2f} times the unadjusted one."


def persistent(f: Figures, test: str) -> str:
    if not f.serial and not f.spatial:
        return ""
    missed = f"the covariance may miss {1 - f.memory.captured:.0%} of their"
    if f.serial and f.memory.captured < CAPTURED:
        rho = f.memory.autocorrelation
        return f"The scores have an autocorrelation of {rho:.2f}, so {missed} long-run variance."
    if f.spatial and f.memory.captured < CAPTURED:
        return f"The scores are correlated out to the cutoff, so {missed} variance."
    return ""


def short_series(f: Figures, test: str) -> str:
    if not f.serial or f.kind == "EWC" or not f.memory.degrees < FEW_DEGREES:
        return ""
    return f"The lags leave the covariance {f.memory.degrees:.1f} degrees of freedom."


def crowded(f: Figures, test: str) -> str:
    """Weights that are estimated from few units for each spare moment overfit."""
    weighs = f.weighs or f.dynamic
    if test in (J, C, RATIO):
        weighs = not f.allows_many if test == RATIO else f.likelihood and not f.serial
    exempt = f.kind == "EWC" or (f.homoskedastic and not f.likelihood) or _adjusted(f, test)
    if exempt or not weighs or not f.spare_moments:
        return ""
    corrected = test == BOOTSTRAP or (test == WALD and f.corrected)
    robust = corrected and (f.dynamic or (f.updated and f.independent))
    if not f.spare_moments > (CROWDED_IF_ROBUST if robust else CROWDED) * f.information:
        return ""
    return (
        f"{'Instruments' if f.dynamic else 'Moments'} are many: {f.spare_moments} beyond the "
        f"parameters, for about {f.information:.0f} effective "
        f"{'periods' if f.serial else f.unit_name}."
    )


def many_columns(f: Figures, test: str) -> str:
    if not f.used > USED or f.kind == "EWC":
        return ""
    # Criteria count absorbed effects, but no controls.
    uncounted = test in (J, C, RATIO) and f.used - f.absorbed > USED
    if not uncounted and f.counts_columns and (test in (WALD, J, C, ENDOGENEITY) or f.small):
        return ""
    return f"Parameters and effects use {f.used:.0%} of the degrees of freedom."


def many_in_ar(f: Figures, test: str) -> str:
    """Chi-squared ignores what the instruments take from the residual variance."""
    if not f.homoskedastic or f.small or not f.moments > MANY_IN_AR * f.rows:
        return ""
    return f"There are {f.moments:,} instruments for {f.rows:,} rows."


def weak(f: Figures, test: str) -> str:
    if (test == RATIO and f.allows_many) or (test == J and f.method == "cue"):
        return ""
    name, value, least = f.strength
    if not value < least:
        return ""
    what = "identification" if name == "the Jacobian's F" else "instruments"
    figure = (
        f"Weak {what}: {name} is {value:.3g}, below {least:.4g}, so the estimates may be "
        "biased and the intervals too short."
    )
    if f.dynamic and f.persistence > PERSISTENT:
        figure += f" The response is persistent: its autocorrelation is {f.persistence:.2f}."
    return figure


def biased(f: Figures, test: str) -> str:
    if (
        f.allows_many
        or f.dynamic
        or f.spare_moments < 2
        or (f.updated and f.independent and test != RATIO)
        or (f.method == "cue" and test == J)
    ):
        return ""
    # The bias shrinks the residuals, which raises J by sqrt(K / 2) / F standard deviations.
    if (
        not (f.bias if test not in (J, C, SARGAN) else f.bias**2 / (2 * f.spare_moments) ** 0.5)
        > BIAS
    ):
        return ""
    what = (
        "moments may bias"
        if f.strength[0] == "the Jacobian's F"
        else "instruments may bias 2SLS and"
    )
    return f"Many {what} GMM by {f.bias:.1f} standard errors."


def cannot_reject(f: Figures, test: str) -> str:
    df = f.spare_moments + (test == AR)
    if not df or f.center or f.homoskedastic or f.kind == "EWC" or (test == J and f.likelihood):
        return ""
    if test == J and f.dynamic and f.moments < f.units < 2 * f.moments:
        # It rejects 0.7% with 55 instruments for 100 entities, and never with 91.
        return f"With {f.moments} instruments for {f.units} {f.unit_name}, J can hardly reject."
    if f.units > critical_chi2(0.05, df):
        return ""
    return (
        f"{'J' if test == J else 'AR'} cannot reject at 5%: it never exceeds the {f.units} "
        f"{f.unit_name}, and its critical value is {critical_chi2(0.05, df):.1f}."
    )


def many_given(f: Figures, test: str) -> str:
    if not f.conditional or (f.method == "smd" and f.misspecified and test == WALD):
        return ""
    variables, near = f.neighbours
    if variables < 3 or not near < (NEIGHBOURS_OF_DL if f.method == "dl" else NEIGHBOURS):
        return ""
    return f"With {variables} conditioning variables, a row has about {near:.2g} neighbours."


def displaced(f: Figures, test: str) -> str:
    if not f.drift > DRIFT:
        return ""
    if f.method == "kclass":
        return f"This kappa puts the estimate {f.drift:.1f} standard errors from 2SLS and LIML."
    return (
        f"The shrinkage can move the estimate by {f.drift:.1f} standard errors, which its "
        "covariance leaves out."
    )


def skewed(f: Figures, test: str) -> str:
    if not f.independent or f.homoskedastic or f.dynamic or not f.skewness[0] > SKEWED:
        return ""
    return (
        f"The estimate of {f.skewness[1]} has a skewness of {f.skewness[0]:.2f}, as when few rows "
        "meet a rare or skewed outcome."
    )


def nickell(f: Figures, test: str) -> str:
    if not f.lagged_response[0] > BIAS:
        return ""
    return (
        f"With the entities' effects absorbed, the lagged response is biased by about "
        f"{f.lagged_response[0]:.1f} standard errors."
    )


def unit_root(f: Figures, test: str) -> str:
    if not f.lagged_response[1] < NEAR_UNIT_ROOT:
        return ""
    total = 1 - f.lagged_response[1] / f.rows
    return f"The response's lags sum to {total:.3f}, too near a unit root for {f.rows:,} periods."


def of_model(f: Figures, test: str) -> str:
    return " ".join(f.of_model)


def few_own_clusters(f: Figures, test: str) -> str:
    size, name = f.own_clusters
    if not size <= min(FEW_CLUSTERS, f.units - 1):
        return ""
    return (
        f"The equation {name} has {size} of the {f.units:,} clusters, but the degrees of freedom "
        "count all. Fit it alone."
    )


def correlated_weights(f: Figures, test: str) -> str:
    if not f.weight_bias > WEIGHT_BIAS:
        return ""
    return (
        f"The weights are correlated with the moments, which may bias the estimate by "
        f"{f.weight_bias:.1f} standard errors. Use 'onestep' with a fixed weight_matrix."
    )


def rescaled(f: Figures, test: str) -> str:
    """The two ways in which a conditional fit suffers if parameters rescale the residual."""
    if f.scale_bias > SCALE_BIAS:
        return (
            "A parameter changes the scale of the residual, which may bias the estimate by "
            f"{f.scale_bias:.1f} standard errors. Fit again with scale_free=True."
        )
    own_pairs = f.method in ("dl", "sel") and not f.scale_free
    least = IMPLIED_F_WITH_OWN_PAIRS if own_pairs else IMPLIED_F
    if f.implied_f < least:
        return (
            "Weak identification: the conditioning variables are as informative as instruments "
            f"with an F of {f.implied_f:.3g}, below {least}, so tests may reject too often. Use "
            "weak_iv_test() after fit('el'), which keeps its size."
        )
    return ""


# Their sentences end in their own advice.
ADVISING = (of_model, few_own_clusters, correlated_weights, rescaled)
_ESTIMATES = (WALD, RATIO, BOOTSTRAP)
RULES: dict[Rule, Collection[str]] = {
    weak: (*_ESTIMATES, PAIRS, J, C, SARGAN),
    biased: (*_ESTIMATES, PAIRS, J, C, SARGAN),
    few_clusters: (*_ESTIMATES, WALD_FORM, ENDOGENEITY, JACKKNIFE, SPECIFICATION, SERIAL),
    few_treated: (WALD, PAIRS, WILD),
    few_rows: (*_ESTIMATES, WALD_FORM, ENDOGENEITY),
    many_restrictions: (WALD, WALD_FORM),
    heteroskedastic: (WALD, RATIO, J, C, WEAK_IV, ENDOGENEITY),
    persistent: (*_ESTIMATES, J, C, WEAK_IV, ENDOGENEITY),
    short_series: (*_ESTIMATES, WALD_FORM, ENDOGENEITY),
    crowded: (*_ESTIMATES, J, C),
    many_columns: (*_ESTIMATES, J, C, WEAK_IV, ENDOGENEITY),
    many_in_ar: (WEAK_IV,),
    cannot_reject: (J, AR),
    many_given: (*_ESTIMATES, PAIRS),
    skewed: (*_ESTIMATES, PAIRS, WILD, WEAK_IV),
    nickell: (*_ESTIMATES, PAIRS, WILD, WEAK_IV, J),
    unit_root: (*_ESTIMATES, PAIRS, WILD),
    displaced: (WALD, BOOTSTRAP, PAIRS),
    of_model: (*_ESTIMATES, PAIRS, WEAK_IV),
    few_own_clusters: (*_ESTIMATES, PAIRS),
    correlated_weights: _ESTIMATES,
    rescaled: (*_ESTIMATES, PAIRS),
}


def raised(figures: Figures, *tests: str) -> dict[Rule, str]:
    """The rules that these kinds of p-value raise, each with its figure."""
    rules = RULES if figures.has_rows else {of_model: RULES[of_model]}
    found = ((rule, rule(figures, t)) for rule, kinds in rules.items() for t in tests if t in kinds)
    return {rule: sentence for rule, sentence in found if sentence}
