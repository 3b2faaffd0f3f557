"""The other fits and tests that a caution could advise, in the order in which they are preferred.

An ``Alternative`` pairs the changes that the user would type with the ``Case`` that they lead to,
so that the rules can judge it without a new fit. Only what this model accepts is offered. A smaller
change comes first, and among tests the more powerful does: ``benchmarks/remedy_power.py``
measures that power.
"""

from __future__ import annotations

import itertools
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from momentreg.calls import Call, Code
from momentreg.data.groups import compact
from momentreg.estimators.methods import has_option, make_estimator
from momentreg.fitting.covariance.leverage import MOST_LEVELS_WITH_DEGREES
from momentreg.fitting.covariance.options import Adjustment
from momentreg.fitting.covariance.periods import timeline
from momentreg.fitting.covariance.types import type_named
from momentreg.inference.cautions.case import Case
from momentreg.inference.cautions.evidence import Evidence
from momentreg.inference.cautions.figures import Grouping
from momentreg.inference.cautions.pvalues import OF_COEFFICIENTS
from momentreg.inference.cautions.records import Rule
from momentreg.inference.cautions.rules import dependence, instruments, methods
from momentreg.models.features import Feature
from momentreg.moments.variance.dependence import Clustered
from momentreg.moments.variance.serial import Cosine, default_cosines
from momentreg.numerics.groupings import is_nested

_FOR_STANDARD_ERRORS = "For standard errors that allow for this, use {code}."
_FOR_COSINES = (
    "For equal-weighted cosine (EWC) standard errors, which allow better for serial correlation, "
    "use {code}."
)
_FOR_ESTIMATOR = "For another estimator that avoids this, use {code}."
_FOR_FEWER_INSTRUMENTS = "To fit the model with fewer instruments, use {code}."
# CR3 fits again without each cluster, which takes too long beyond this many.
_MOST_JACKKNIFED = 2_000


@dataclass(frozen=True)
class Alternative:
    """Something that the user could type, and the case that it would give.

    Attributes
    ----------
    case : Case
        The same evidence under the new procedure.
    advice : str
        The sentence that recommends it, with ``{code}`` for the expression.
    fit_changes, model_changes : mapping
        The arguments of ``fit``, and of the model, that change. None leaves one out.
    test : Call or None
        The test to run on that fit; None if its summary answers.
    """

    case: Case
    advice: str = ""
    fit_changes: Mapping[str, Any] = field(default_factory=dict)
    model_changes: Mapping[str, Any] = field(default_factory=dict)
    test: Call | None = None

    def changed(self, advice: str, fit_changes: Mapping[str, Any], **procedure: Any) -> Alternative:
        """This with further changes to ``fit``, and with these fields of the procedure replaced.

        The first change, which is the largest, gives the advice.
        """
        case = replace(self.case, procedure=replace(self.case.procedure, **procedure))
        all_changes = {**self.fit_changes, **fit_changes}
        return replace(self, case=case, advice=self.advice or advice, fit_changes=all_changes)


def other_fits(case: Case, raised: Collection[Rule], *, adjust: bool) -> Iterator[Alternative]:
    """The fit itself, and then the others that might answer the ``raised`` rules.

    With ``adjust``, they include the corrections that only change a Wald test.
    """
    for model in _models(case):
        for method in _methods(model, raised):
            for covariance in _dependences(method, raised):
                yield from filter(_is_accepted, _corrections(covariance, adjust=adjust))


def _models(case: Case) -> Iterator[Alternative]:
    """The model itself, and then any versions with fewer instruments."""
    yield Alternative(case)
    if not case.typed.can_remake_model:
        return
    for smaller in case.figures.smaller_models():
        if smaller.figures.fit.names == case.fit.names:
            evidence = Evidence(smaller.figures, case.evidence.subject, case.evidence.test)
            smaller_case = replace(case, evidence=evidence)
            yield Alternative(smaller_case, _FOR_FEWER_INSTRUMENTS, model_changes=smaller.changes)


def _methods(start: Alternative, raised: Collection[Rule]) -> Iterator[Alternative]:
    """The fit's own method, and then those that lack the fault of a raised rule."""
    yield start
    case = start.case
    figures = case.figures
    procedure = case.procedure
    names = []
    if methods.SHRINKAGE in raised:
        names += ["etel", "gmm"]
    if methods.MANY_CONDITIONING in raised:
        names.append("smd")
    if figures.extra_moments and not case.fit.built.source.jumps:
        if case.pvalue not in OF_COEFFICIENTS:
            names.append("cue")  # Its J stays valid with weak instruments.
        elif procedure.method in ("3sls", "sur"):
            names.append("ols" if figures.is_exogenous else "2sls")
        elif figures.corrects_weights_by_default:
            names += ["gmm", "onestep"]
        elif procedure.estimator.inverts_moment_covariance:
            names.append("2sls" if case.fit.problem.moments.product_form() else "onestep")
    has_bias = any(rule in raised for rule in (methods.KAPPA, instruments.MANY_INSTRUMENTS))
    if figures.is_linear and has_bias and case.pvalue in OF_COEFFICIENTS:
        names.append("liml")

    for name in dict.fromkeys(names):
        if name != procedure.method:
            yield _with_method(start, name)


def _with_method(start: Alternative, name: str) -> Alternative:
    """Another method with its default options, and with a covariance that it accepts."""
    case = start.case
    _, estimator = make_estimator(name, {})
    windmeijer = case.figures.corrects_weights_by_default and has_option(name, "windmeijer")
    changes = case.typed.for_method(name)
    other = start.changed(
        _FOR_ESTIMATOR, changes, method=name, estimator=estimator, windmeijer=windmeijer
    )
    if case.procedure.options.type.adjustment in (Adjustment.LEVERAGE, Adjustment.BEKKER):
        is_clustered = bool(case.procedure.dependence.clusters)
        return _with_type(other, "cluster" if is_clustered else "robust")
    return other


def _with_type(start: Alternative, name: str, **procedure: Any) -> Alternative:
    """Another type of covariance. It keeps any clusters, and leaves out the other settings."""
    case = start.case
    options = replace(
        case.procedure.options, type=type_named(name), use_correction=None, inverse_variance=False
    )
    # Earlier changes take precedence, as they may have chosen other clusters already.
    changes = {"cov_kwds": None, "cluster": case.typed.clusters, **start.fit_changes}
    # The default is "robust", which cluster= turns into "cluster".
    is_default = not options.adjusted and not options.type.by_period
    changes["cov_type"] = None if is_default else name
    return start.changed(_FOR_STANDARD_ERRORS, changes, options=options, **procedure)


def _dependences(start: Alternative, raised: Collection[Rule]) -> Iterator[Alternative]:
    """The fit's own covariance, and then those that allow for the dependence that was found."""
    yield start
    case = start.case
    figures = case.figures
    current = case.procedure.dependence
    if case.procedure.options.homoskedastic:
        yield _with_type(start, "robust")
    if case.procedure.estimator.smoothing_periods or figures.observes_entities:
        return
    if dependence.IGNORED_GROUPS in raised:
        usable = [grouping for grouping in figures.groupings if grouping.is_enough_to_cluster]
        for grouping in usable:
            yield from _clustered_by(start, [grouping])
        if current.independent:
            for pair in itertools.combinations(usable, 2):
                yield from _clustered_by(start, pair)
    entities = figures.entities
    # Only a kernel within each entity takes the entities for independent, as clusters would.
    is_within_entities = current.serial and not case.procedure.options.type.by_period
    if is_within_entities and entities is not None and entities.is_enough_to_cluster:
        yield from _clustered_by(start, [entities])
    if current.serial or dependence.IGNORED_AUTOCORRELATION in raised:
        yield from _with_cosines(start)


def _clustered_by(start: Alternative, groupings: Sequence[Grouping]) -> Iterator[Alternative]:
    """Clusters of groupings that the model knows of, beside any present ones that cut across."""
    case = start.case
    present = case.procedure.dependence.one_way_clusters
    if present is not None and not is_nested(present, groupings[0].codes):
        if not isinstance(case.typed.clusters, str | list | tuple):
            return  # An array has no name to put in a list.
        (name,) = case.procedure.options.clusters
        groupings = [Grouping(name, present), *groupings]
    pairs = itertools.permutations(groupings, 2)
    if any(is_nested(inner.codes, outer.codes) for inner, outer in pairs):
        return
    names = [
        grouping.name if isinstance(grouping.name, str) else Code('model.arguments["entity"]')
        for grouping in groupings
    ]
    clusters = Clustered([grouping.codes for grouping in groupings])
    clustered = _with_type(start, "cluster", dependence=clusters)
    yield clustered.changed("", {"cluster": names[0] if len(names) == 1 else names})


def _with_cosines(start: Alternative) -> Iterator[Alternative]:
    """The equal-weighted cosine estimator, with ever fewer cosines.

    Fewer cosines capture more of a persistent series' variance, but cost power.
    """
    case = start.case
    period = compact(timeline(case.fit.built.sample.table, across=True).period)
    usual = default_cosines(int(period.max()) + 1)
    current = case.procedure.dependence.own_degrees
    cosines = usual if current is None else 2 * current // 3
    fewest = max(case.n_restrictions, min(usual, 2))
    while cosines >= fewest:
        other = _with_type(
            start.changed(_FOR_COSINES, {}), "EWC", dependence=Cosine(period, cosines)
        )
        keywords = None if cosines == usual else {"df": cosines}
        yield other.changed("", {"cov_kwds": keywords})
        cosines = 2 * cosines // 3


def _corrections(start: Alternative, *, adjust: bool) -> Iterator[Alternative]:
    """A covariance as it is, and then with ever stronger small-sample corrections."""
    yield start
    case = start.case
    procedure = case.procedure
    options = procedure.options
    if procedure.dependence.own_degrees is not None:
        return
    adjusted = []
    if adjust and not options.homoskedastic and procedure.dependence.has_independent_groups:
        adjusted = list(_adjusted(start))
    if adjusted and procedure.dependence.clusters and is_least_squares(case):
        # CR2 is as powerful as small=True where that is enough, and keeps its size more often.
        yield adjusted.pop(0)
    is_plain = not options.adjusted
    versions = [start]
    if is_plain and not options.small:
        small = replace(options, small=True, use_correction=None)
        versions.append(start.changed(_FOR_STANDARD_ERRORS, {"small": True}, options=small))
        yield versions[-1]
    if adjust and is_plain and not options.homoskedastic:
        for version in versions:
            yield from _allowing_for_weights(version)
    yield from adjusted


def _allowing_for_weights(start: Alternative) -> Iterator[Alternative]:
    """Standard errors that include the noise of an estimated weight matrix."""
    case = start.case
    procedure = case.procedure
    if procedure.options.misspecified or procedure.windmeijer:
        return
    if not case.figures.extra_moments and not case.fit.conditional:
        return
    if procedure.method == "gmm" and case.fit.built.allows(Feature.DERIVATIVES):
        yield start.changed(_FOR_STANDARD_ERRORS, {"windmeijer": True}, windmeijer=True)
    elif all(map(case.fit.built.allows, (Feature.MISSPECIFIED, Feature.MISSPECIFIED_WEIGHTS))):
        options = replace(procedure.options, misspecified=True)
        if procedure.estimator.has_robust:
            yield start.changed(_FOR_STANDARD_ERRORS, {"misspecified": True}, options=options)


def _adjusted(start: Alternative) -> Iterator[Alternative]:
    """HC2 or CR2, and then HC3 or CR3, as far as the model has them."""
    case = start.case
    if case.fit.built.sample.table.partitioned:
        return  # They all need the rows in memory.
    is_clustered = bool(case.procedure.dependence.clusters) or case.figures.observes_entities
    names = []
    if is_least_squares(case) and _has_few_absorbed_levels(case):
        names += ["CR2"] if is_clustered else ["HC2", "HC3"]
    if is_clustered and case.n_units <= _MOST_JACKKNIFED:
        names.append("CR3")
    for name in names:
        if type_named(name) is case.procedure.options.type:
            continue
        other = _with_type(start, name, windmeijer=False)
        # These covariances bring their own corrections, and refuse the others.
        options = replace(other.case.procedure.options, misspecified=False)
        yield other.changed("", {"misspecified": None, "windmeijer": None}, options=options)


def is_least_squares(case: Case) -> bool:
    """Whether the case's estimate is OLS or 2SLS of one linear equation, by whichever method."""
    if not case.figures.is_linear or case.figures.regression is None:
        return False
    method = case.procedure.method
    if case.figures.extra_moments:
        return method in ("ols", "2sls")
    return method not in ("kclass", "fuller") and not case.procedure.estimator.smoothing_periods


def _has_few_absorbed_levels(case: Case) -> bool:
    """Whether HC2 and CR2 can compute the leverages of the absorbed factors."""
    levels = sorted(int(codes.max()) + 1 for codes in case.fit.built.source.absorbed_factors)
    return sum(levels[:-1]) <= MOST_LEVELS_WITH_DEGREES


def _is_accepted(alternative: Alternative) -> bool:
    """Whether ``fit`` would take this method with this covariance, and find enough units."""
    if not alternative.fit_changes and not alternative.model_changes:
        return True
    case = alternative.case
    procedure = case.procedure
    estimator = procedure.estimator
    if procedure.options.adjusted and not estimator.reweights:
        return False
    if estimator.needs_independent_units and not procedure.dependence.has_independent_groups:
        # Likelihood methods have a correction for a kernel, but none for the cosines.
        return procedure.dependence.own_degrees is None
    if not (estimator.inverts_moment_covariance and case.figures.extra_moments):
        return True
    if procedure.dependence.own_degrees is not None:
        is_corrected = procedure.options.misspecified or procedure.windmeijer
        if is_corrected or case.fit.problem.source.has_generated_regressors:
            return False
    # CR3 leaves out a unit, and a weight matrix from barely enough of them is erratic.
    return procedure.dependence.rank(case.fit.n) > case.figures.n_moments + 1
