"""The table of cautions. Each threshold stands about where a 5% test passes 8%.

The sizes beside them are from the designs of ``benchmarks/calibration.py``.
"""

from __future__ import annotations

from collections.abc import Callable, Collection

from momentreg.inference.cautions.figures import Figures
from momentreg.numerics.distributions import critical_chi2

# The kinds of p-value: t and Wald; J; ratio and score; AR, K and CLR; AR's score form; bootstrap().
WALD, J, RATIO, WEAK_IV, AR, BOOTSTRAP = "wald", "j", "ratio", "weak_iv", "ar", "bootstrap"

FEW_CLUSTERS = 20  # 2SLS: 9% with 16 effective clusters, and 7% with 31.
FEW_CLUSTERS_EACH_WAY = 30  # 16% with 12, and 7% with 35.
FEW_ROWS = 12  # 9% if 9 rows carry the variance, and 6% if 16 do.
FEW_DEGREES = 20  # 24% if a kernel has 4 degrees of freedom, and 6% if it has 22.
CAPTURED = 0.92  # 16% if it captures 0.83 of the long-run variance, and 8% if 0.89.
CROWDED = 0.045  # GMM: 9% with 0.065 spare moments for each unit, and 6% with 0.033.
USED = 0.1  # 7% if columns and effects use a tenth of the rows.
BIAS = 0.3  # 2SLS: 8 to 10% if its bias may be 0.37 standard errors.
_NONE_KNOWN = "No remedy is known."


def _by_refits(f: Figures, test: str) -> str:
    """The remedy of a t test for few or crowded units, which other tests then give way to."""
    if not f.reweights or f.dimensions > 1 or not (f.dimensions or f.independent):
        return _NONE_KNOWN
    if f.dimensions:
        cure = "cov_type='CR2' or wild_test()" if f.two_stage else "cov_type='CR3'"
        if f.kind in ("CR2", "CR3"):
            cure = f"its {f.kind} errors"
    else:
        cure = "cov_type='HC3'" if f.two_stage else "cov_type='CR3', cluster=np.arange(len(data))"
    return f"Use {cure}." if test == WALD else f"Use the t test, with {cure}."


def _by_draws(f: Figures) -> str:
    """The remedy of J."""
    return _NONE_KNOWN if f.dimensions > 1 or f.kind == "conley" else "Use j_test(reps=999)."


def _adjusted(f: Figures, test: str) -> bool:
    return test == WALD and f.kind in ("HC2", "HC3", "CR2", "CR3")


def few_clusters(f: Figures, test: str) -> str:
    if _adjusted(f, test) or not f.dimensions:
        return ""
    effective, name = f.effective
    if not effective < (FEW_CLUSTERS if f.dimensions == 1 else FEW_CLUSTERS_EACH_WAY):
        return ""
    return f"Few clusters: {f.units:,}, and {effective:.1f} effective for {name}. " + _by_refits(
        f, test
    )


def few_rows(f: Figures, test: str) -> str:
    if _adjusted(f, test) or f.homoskedastic or f.dimensions or not f.carriers[0] < FEW_ROWS:
        return ""
    figure = f"About {f.carriers[0]:.1f} rows carry the variance of {f.carriers[1]}."
    return f"{figure} {_by_refits(f, test)}"


def short_series(f: Figures, test: str) -> str:
    if not f.serial:
        return ""
    rho, captured, degrees = f.memory
    if captured < CAPTURED:
        cure = "Lower cov_kwds['df']." if f.kind == "EWC" else "cov_type='EWC' misses less."
        return (
            f"The scores have an autocorrelation of {rho:.2f}, so the covariance may miss "
            f"{1 - captured:.0%} of their long-run variance. {cure}"
        )
    if f.kind != "EWC" and degrees < FEW_DEGREES:
        return (
            f"The lags leave the covariance {degrees:.1f} degrees of freedom. Use cov_type='EWC'."
        )
    return ""


def crowded(f: Figures, test: str) -> str:
    """Weights that are estimated from few units for each spare moment overfit."""
    weighs = {WALD: f.weighs, RATIO: not f.allows_many, J: f.likelihood and not f.serial}[test]
    exempt = f.kind == "EWC" or (f.homoskedastic and not f.likelihood) or _adjusted(f, test)
    if exempt or not weighs or not f.spare_moments:
        return ""
    # Each count is about a third of the units if these are alike, and their data normal.
    units, name = 3 * f.carriers[0], "rows"
    if f.dimensions:
        units, name = max(f.effective[0], f.units / 2), "clusters"
    elif f.serial:
        units, name = f.memory[2], "periods"
    if not f.spare_moments > CROWDED * units:
        return ""
    cure = "Use cov_type='EWC'." if f.serial else _by_refits(f, test)
    return (
        f"Moments are many: {f.spare_moments} beyond the parameters, for about {units:.0f} "
        f"effective {name}. {_by_draws(f) if test == J else cure}"
    )


def many_columns(f: Figures, test: str) -> str:
    if not f.used > USED or f.kind == "EWC":
        return ""
    figure = f"Parameters and effects use {f.used:.0%} of the degrees of freedom."
    controls = f.used - f.absorbed > USED
    if test == J and controls:
        return f"{figure} {_by_draws(f)}"
    if test == RATIO and controls:
        return f"{figure} Use the t test, with small=True."
    if f.counts_columns and (test in (WALD, J) or f.small):
        return ""
    other = ", or cluster on the absorbed factor" if f.absorbed > USED else ""
    return f"{figure} Use small=True{other}."


def many_in_ar(f: Figures, test: str) -> str:
    """Chi-squared ignores what the instruments take from the residual variance."""
    if not f.homoskedastic or f.small or not f.moments > USED / 2 * f.rows:
        return ""
    return f"There are {f.moments:,} instruments for {f.rows:,} rows. Use small=True."


def weak(f: Figures, test: str) -> str:
    name, value, least = f.strength
    if (test == RATIO and f.allows_many) or not value < least:
        return ""
    kind = "jar" if name == "F-tilde" else "ar"
    return (
        f"Weak instruments: {name} is {value:.3g}, below {least:.4g}, so the estimates may be "
        f"biased and the intervals too short. Use weak_iv_test() and conf_set(kind='{kind}')."
    )


def biased(f: Figures, test: str) -> str:
    if f.allows_many or f.spare_moments < 2 or not f.bias > BIAS:
        return ""
    cure = "Use 'liml' or 'ujive'." if f.linear else _NONE_KNOWN
    return f"Many instruments may bias 2SLS and GMM by {f.bias:.1f} standard errors. {cure}"


def cannot_reject(f: Figures, test: str) -> str:
    df = f.spare_moments + (test == AR)
    if not df or f.center or f.homoskedastic or f.kind == "EWC" or (test == J and f.likelihood):
        return ""
    if f.units > critical_chi2(0.05, df):
        return ""
    name, cure = ("J", "j_test(reps=999)") if test == J else ("AR", "wild_test(kind='ar')")
    cure = f"Use {cure}." if f.dimensions == 1 and (test == J or f.linear) else _NONE_KNOWN
    return (
        f"{name} cannot reject at 5%: it never exceeds the {f.units} {f.unit_name}, and its "
        f"critical value is {critical_chi2(0.05, df):.1f}. {cure}"
    )


RULES: dict[Callable[[Figures, str], str], Collection[str]] = {
    weak: (WALD, J, RATIO, BOOTSTRAP),
    biased: (WALD, RATIO, BOOTSTRAP),
    few_clusters: (WALD, RATIO, BOOTSTRAP),
    few_rows: (WALD, RATIO),
    short_series: (WALD, RATIO),
    crowded: (WALD, J, RATIO),
    many_columns: (WALD, J, RATIO, WEAK_IV),
    many_in_ar: (WEAK_IV,),
    cannot_reject: (J, AR),
}


def cautions(figures: Figures, *tests: str) -> list[str]:
    """The sentences that concern any of these kinds of p-value."""
    tests = tuple(test for test in tests if test != J or figures.spare_moments)
    found = (rule(figures, t) for rule, concerns in RULES.items() for t in tests if t in concerns)
    return list(dict.fromkeys(filter(None, found)))
