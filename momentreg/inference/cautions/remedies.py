"""What to type instead. A remedy answers all of a test's cautions together, or is not named.

Each function gives alternatives, of which there may be none.
"""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass, replace

from momentreg.inference.cautions import rules
from momentreg.inference.cautions.figures import Figures
from momentreg.inference.cautions.pvalues import (
    AR,
    ENDOGENEITY,
    JACKKNIFE,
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
from momentreg.inference.cautions.rules import Rule
from momentreg.moments.variance.serial import captured_by_cosines, default_cosines

Raised = Collection[Rule]
# EWC with a cosine for every ten effective periods: 8% where 3.5 for each give 11%.
_PERIODS_PER_COSINE = 10
_ENOUGH_ENTITIES = 10
_SMALL, _ROBUST = "small=True", "misspecified=True"
_COLLAPSE = "collapse=True on the model"


@dataclass(frozen=True)
class Remedy:
    """Another method, options of its fit, and another test. Each may be left as it is."""

    method: str = ""
    options: tuple[str, ...] = ()
    call: str = ""

    def __str__(self) -> str:
        options = ", ".join(self.options)
        fit = " with ".join(filter(None, [self.method and repr(self.method), options]))
        return " after ".join(filter(None, [self.call, fit]))


def _cosines(f: Figures, least: int = 1) -> tuple[str, ...]:
    rho, periods = max(f.memory.autocorrelation, 0.0), f.memory.periods
    enough = max(int(periods * (1 - rho) / (1 + rho) / _PERIODS_PER_COSINE), 2, least)
    if enough >= periods or captured_by_cosines(rho, periods, max(enough // 2, 2)) < rules.CAPTURED:
        return ()
    df = f"cov_kwds={{'df': {enough}}}"
    if f.kind == "EWC":
        return (df,) if enough < f.units else ()
    return (
        ("cov_type='EWC'",)
        if least <= default_cosines(periods) <= enough
        else ("cov_type='EWC'", df)
    )


def _same_test(f: Figures, raised: Raised) -> tuple[str, ...] | None:
    """Options of the fit that keep J or AR right; None if there are none."""
    if rules.skewed in raised or rules.nickell in raised:
        return None
    if rules.persistent in raised and f.entities[1] >= _ENOUGH_ENTITIES:
        return "cov_type='cluster'", f"cluster={f.entities[0]!r}"
    if rules.persistent in raised:
        return (_cosines(f, f.moments) if f.serial and not f.smoothed else ()) or None
    robust = ("cov_type='robust'",) * (rules.heteroskedastic in raised)
    return robust + (_SMALL,) * (rules.many_columns in raised or rules.many_in_ar in raised)


def _robust_to_weakness(f: Figures) -> list[Remedy]:
    if f.strength[0] == "F-tilde":
        few = rules.raised(f, JACKKNIFE)
        return [] if few else [Remedy(call="weak_iv_test(kind='jar') and conf_set(kind='jar')")]
    options = _same_test(f, rules.raised(f, WEAK_IV))
    if options is None or f.generated:
        return []
    if rules.raised(f, AR) or f.units <= f.moments:
        wild = f.dimensions == 1 and f.linear and f.units > f.moments
        return [Remedy(call="wild_test(kind='ar')")] * wild
    return [Remedy("", options, "weak_iv_test() and conf_set(kind='ar')")]


def _unweighted(f: Figures, raised: Raised) -> str:
    """The method to change to, if the fit's own is at fault."""
    if rules.biased in raised:
        return "liml"
    if rules.many_given in raised:
        return "smd" * (f.method != "smd")
    return ("2sls" if f.instrumented else "onestep") * (f.weighs or f.smoothed)


def _in_time(f: Figures, raised: Raised) -> list[Remedy]:
    method = _unweighted(f, raised)
    if not (
        rules.persistent in raised
        or rules.short_series in raised
        or rules.few_rows in raised
        or rules.many_restrictions in raised
    ):
        return [Remedy(method, (_SMALL,) * (rules.many_columns in raised))]
    if (entities := f.entities)[1] >= _ENOUGH_ENTITIES:
        kind = "CR2" if f.linear and method != "liml" else "CR3"
        return [
            Remedy(
                method or "2sls" * (kind == "CR2"),
                (f"cov_type={kind!r}", f"cluster={entities[0]!r}"),
            )
        ]
    options = _cosines(f, f.restrictions)
    return [Remedy(method, options)] if options else []


def _in_clusters(f: Figures, raised: Raised) -> list[Remedy]:
    method = _unweighted(f, raised) if {rules.biased, rules.many_given} & {*raised} else ""
    if not f.reweights:
        return []
    if f.two_stage and not method:
        wild = f.restrictions == 1 and rules.few_treated not in raised and f.wild
        return [Remedy(options=("cov_type='CR2'",)), *[Remedy(call="wild_test()")] * wild]
    if f.effective[0] < rules.FEW_TREATED["CR3"] or rules.many_restrictions in raised:
        return [Remedy("2sls", ("cov_type='CR2'",))] * (f.linear and not method)
    return [Remedy(method, ("cov_type='CR3'",) * (f.kind != "CR3"))]


def _in_rows(f: Figures, raised: Raised) -> list[Remedy]:
    small = (_SMALL,) * (rules.many_columns in raised)
    uneven = {rules.few_rows, rules.few_treated, rules.many_restrictions} & {*raised}
    if f.homoskedastic and not f.likelihood:
        robust = ("cov_type='robust'",) * (rules.heteroskedastic in raised)
        if robust and f.carriers[0] < rules.FEW_ROWS and f.linear:
            return [Remedy("2sls" * (not f.two_stage), ("cov_type='HC2'",))]
        return [Remedy(_unweighted(f, raised) * (rules.biased in raised), robust + small)]
    if f.conditional and not uneven:
        return [Remedy(_unweighted(f, raised), (_ROBUST, *small))]
    only_crowded = not (uneven or small or f.homoskedastic or rules.displaced in raised)
    if f.updated and only_crowded and f.spare_moments <= rules.CROWDED_IF_ROBUST * f.information:
        return [Remedy(options=(_ROBUST,), call="wald_test()" * f.misspecified)]
    if not f.reweights:
        return []
    if not f.linear:
        return [Remedy(_unweighted(f, raised), call="bootstrap(kind='pairs')")] * (
            not f.bias > rules.BIAS
        )
    if f.spare_moments > 1 and f.bias > rules.BIAS:
        return [Remedy("liml", (_SMALL,))] * (f.method != "liml" or not f.small)
    return [Remedy("2sls" * (not f.two_stage), ("cov_type='HC2'",))]


def _in_entities(f: Figures, raised: Raised) -> list[Remedy]:
    if {*raised} == {rules.heteroskedastic}:
        return [Remedy(options=("cov_type='robust'",))]
    if {*raised} != {rules.crowded}:
        return [Remedy("onestep" * f.weighs, ("cov_type='CR3'",))]
    if f.spare_moments > rules.CROWDED_IF_ROBUST * f.information:
        return [Remedy("gmm" * (f.method != "gmm"), (_COLLAPSE,))] * f.collapsible
    return [Remedy(options=(_ROBUST if f.updated else "windmeijer=True",))]


def for_estimates(f: Figures, raised: Raised) -> list[Remedy]:
    """For a t test, which ratio tests and bootstraps give way to."""
    if rules.weak in raised:
        return _robust_to_weakness(f)
    if rules.biased in raised and not f.linear and not f.independent:
        return []
    if {*raised} == {rules.displaced}:
        if f.method == "kclass":
            return [Remedy("liml")]
        return [Remedy(method, (_ROBUST,)) for method in ("etel", "gmm")]
    if {*raised} == {rules.many_columns} and not f.counts_columns:
        return [Remedy(options=(_SMALL,))]
    if f.dynamic and f.independent:
        return _in_entities(f, raised)
    if f.serial:
        return _in_time(f, raised)
    if f.independent:
        return _in_rows(f, raised)
    if f.dimensions == 1:
        return _in_clusters(f, raised)
    if (
        f.dimensions
        and {*raised} <= {rules.crowded, rules.biased}
        and not rules.few_clusters(f, RATIO)
    ):
        return [Remedy(_unweighted(f, raised))]
    return []


def _for_j(f: Figures, raised: Raised) -> list[Remedy]:
    options = _same_test(f, raised)
    if options is None or not f.reweights:
        return []
    if f.dynamic and (rules.cannot_reject in raised or rules.crowded in raised):
        return [Remedy("cue", (_COLLAPSE,) * (f.collapsible and rules.cannot_reject in raised))] * (
            f.collapsible or rules.cannot_reject not in raised
        )
    controls = rules.many_columns in raised and f.used - f.absorbed > rules.USED
    if rules.weak in raised or rules.biased in raised:
        return [Remedy("cue", options)] * (not controls and f.units > 2 * f.moments)
    if controls or rules.crowded in raised or rules.cannot_reject in raised:
        drawn = f.dimensions == 1 or f.independent
        return [
            Remedy(options=tuple(o for o in options if o != _SMALL), call="j_test(reps=999)")
        ] * drawn
    return [Remedy(options=options)]


def _runnable(f: Figures, remedy: Remedy) -> Remedy:
    """Undo the fit's options that the remedy refuses, and leave out what the fit has."""
    method, options = remedy.method * (remedy.method != f.method), remedy.options
    named = next((option[10:-1] for option in options if option.startswith("cov_type=")), None)
    if method and named is None and f.kind in ("HC2", "HC3", "CR2", "bekker"):
        options += (f"cov_type={'cluster' if f.dimensions else 'robust'!r}",)
    if named in ("HC2", "CR2") and f.misspecified:
        options += ("misspecified=False",)
    return Remedy(method, options, remedy.call)


def remedies(f: Figures, test: str, raised: Raised) -> list[Remedy]:
    if rules.nickell in raised:
        return [Remedy(call="Model.dynamic()")]
    if rules.skewed in raised or rules.unit_root in raised:
        return []
    return [_runnable(f, remedy) for remedy in _for_test(f, test, raised)]


def _for_test(f: Figures, test: str, raised: Raised) -> list[Remedy]:
    if test in (WILD, JACKKNIFE, SPECIFICATION, SARGAN, SERIAL):
        return []
    if test == WALD_FORM:
        return _robust_to_weakness(f)
    if test == J:
        return _for_j(f, raised)
    if rules.cannot_reject in raised:
        wild = f.dimensions == 1 and f.linear and f.units > f.spare_moments + 1
        return [Remedy(call="wild_test(kind='ar')")] * wild
    if test in (WEAK_IV, C, ENDOGENEITY):
        cured = {rules.persistent, rules.heteroskedastic, rules.many_columns, rules.many_in_ar}
        controls = test == C and f.used - f.absorbed > rules.USED
        options = _same_test(f, raised) if {*raised} <= cured and not controls else None
        return [Remedy(options=options)] if options else []
    if test == WALD:
        return for_estimates(f, raised)
    own = rules.raised(f, WALD)
    if rules.skewed in own:
        return []
    found = for_estimates(f, own) if own else [Remedy()]
    return [replace(remedy, call=remedy.call or "wald_test()") for remedy in found]
