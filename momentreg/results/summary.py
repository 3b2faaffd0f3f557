"""What the summary of a fit says."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

import numpy as np
import pandas as pd

from momentreg.errors import MomentRegError, MomentRegWarning, listing
from momentreg.estimators import gmm
from momentreg.estimators.kclass import KClassState
from momentreg.estimators.likelihood import Likelihood
from momentreg.estimators.local import Smoothing
from momentreg.estimators.optimal import OptimalInstruments
from momentreg.inference import conditional, first_stage, overidentification
from momentreg.inference.fit import Fit, explained
from momentreg.inference.outcomes import HypothesisTest
from momentreg.moments.dependence import Serial
from momentreg.results.grid import Grid, figure

T = TypeVar("T")
WEAK_F = 10
# In standard errors.
FAR = 20


def optional(fit: Fit, diagnostic: Callable[[Fit], T]) -> T | None:
    """A diagnostic, or None where it does not exist. Tables report that without warnings."""
    try:
        with warnings.catch_warnings(), explained(fit.built):
            warnings.simplefilter("ignore", MomentRegWarning)
            return diagnostic(fit) if fit.estimate.failure is None else None
    except MomentRegError:
        return None


def estimator_label(fit: Fit) -> str:
    estimator, details = fit.estimator, []
    if isinstance(fit.estimate.state, KClassState):
        details.append(f"kappa = {fit.estimate.state.kappa:.6g}")
    if isinstance(estimator, Likelihood):
        details += [f"gamma = {estimator.gamma:.4g}"] * (fit.method in ("cr", "cecr"))
        details += [f"smoothed over {fit.problem.width} periods"] * bool(estimator.smooth)
    if isinstance(estimator, Smoothing):
        details.append(f"bandwidth = {estimator.bandwidth:.3g}")
    details += ["centred"] * estimator.center
    return estimator.label + (f" ({', '.join(details)})" if details else "")


def covariance_label(fit: Fit, brief: bool = False) -> str:
    spec, dependence = fit.spec, fit.problem.dependence
    label, detail = spec.kind, ""
    if isinstance(dependence, Serial):
        label = "Driscoll-Kraay" if spec.kind == "driscoll-kraay" else "HAC"
        detail = f"{dependence.kernel} kernel, maxlags = {dependence.bandwidth - 1:.4g}"
        detail += f" by the {spec.rule} rule" * (spec.serial and spec.maxlags is None)
    elif fit.cluster_counts:
        names = list(spec.clusters) or ["entity"]
        detail = ", ".join(
            f"{name}: {size:,} {'clusters' if spec.clusters else 'groups'}"
            for name, size in zip(names, fit.cluster_counts)
        )
    if brief:
        return label + ", misspec." * spec.misspecified
    return (
        label
        + f" ({detail})" * bool(detail)
        + ", misspecification-robust" * spec.misspecified
        + ", small-sample" * spec.small
    )


def coefficient_rows(frame: pd.DataFrame) -> list[list[str]]:
    """Rows of estimate, error, ratio, p-value and limits."""
    return [
        [
            str(name),
            figure(b),
            figure(se),
            f"{t:.3f}" if abs(t) < 1e4 else figure(t, 3),
            "n/a" if np.isnan(p) else f"{p:.3f}",
            figure(low),
            figure(high),
        ]
        for name, (b, se, t, p, low, high) in zip(frame.index, frame.to_numpy())
    ]


def coefficient_header(ratio: str, alpha: float) -> list[str]:
    return ["", "coef", "std err", ratio, f"P>|{ratio}|", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]


def _test_line(test: HypothesisTest) -> str:
    if np.isnan(test.statistic):
        return f"unavailable. {test.note}"
    return f"{test.distribution} = {test.statistic:.3f}, p = {test.pvalue:.4f}"


def summary_grid(fit: Fit, frame: pd.DataFrame, alpha: float, rsquared: float | None) -> Grid:
    built, notes = fit.built, [*fit.built.notes, *fit.estimate.notes]
    dropped = built.sample.dropped
    reasons = ", ".join(f"{count:,} {reason}" for reason, count in dropped.items())
    facts = [
        ("Dep. variable", listing(view.label for view in built.equations.values() if view.label)),
        ("Estimator", estimator_label(fit)),
        ("Covariance", covariance_label(fit)),
        (
            "Observations",
            f"{fit.n:,} used, {sum(dropped.values()):,} dropped"
            + f" ({reasons})" * bool(dropped)
            + ", with sampling weights" * built.source.weighted,
        ),
        ("R-squared", "" if rsquared is None else figure(rsquared)),
        *built.description,
    ]
    for name, view in built.equations.items():
        prefix = f"{name}: " * (len(built.equations) > 1)
        if view.endogenous and not fit.conditional:
            facts.append(("Instrumented", prefix + listing(view.endogenous, 20)))
        if view.instruments and view.instruments != ("Intercept",):
            facts.append(("Instruments", prefix + listing(view.instruments, 20)))
    facts += _strength(fit, notes) + _overidentification(fit, notes) + _pilot(fit, notes)
    notes = _search_notes(fit) + notes + _covariance_notes(fit)
    header = coefficient_header("t" if fit.spec.small else "z", alpha)
    numbered = [f"[{j}] {note}" for j, note in enumerate(notes, 1)]
    return Grid(
        header,
        [coefficient_rows(frame)],
        f"{fit.estimator.label} results",
        [f for f in facts if f[1]],
        numbered,
    )


def instrument_f(strength: first_stage.Strength) -> tuple[str, float]:
    """The one statistic by which instrument strength is judged."""
    if len(strength.rows) == 1:
        return "effective F", next(iter(strength.rows.values()))[-1]
    return "Kleibergen-Paap F", strength.kleibergen_paap.statistic


def _strength(fit: Fit, notes: list[str]) -> list[tuple[str, str]]:
    strength = optional(fit, first_stage.strength)
    if strength is None:
        return []
    name, value = instrument_f(strength)
    if value < WEAK_F:
        notes.append(
            f"Weak instruments: the {name} is below {WEAK_F}, so the estimates may be biased and "
            "the intervals too short. Use weak_iv_test() and conf_set(kind='ar')."
        )
    robust = strength.kleibergen_paap
    plain = f"F = {robust.statistic:.2f}, " * (len(strength.rows) == 1)
    if np.isnan(robust.statistic):
        return [("First stage", f"F unavailable. {robust.note}")]
    return [("First stage", f"{plain}{name} = {value:.2f}")]


def _overidentification(fit: Fit, notes: list[str]) -> list[tuple[str, str]]:
    if fit.conditional:
        return []
    if not fit.problem.overidentified:
        return [("Overidentification", "none to test (exactly identified)")]
    test = optional(fit, overidentification.j_test)
    if test is None:
        return [("Overidentification", "unavailable")]
    if test.pvalue < 0.05:
        if not fit.spec.misspecified:
            notes.append(
                "The overidentification test rejects at 5%. These standard errors assume that the "
                "moments hold; misspecified=True gives ones that do not."
            )
        estimator = fit.estimator
        if isinstance(estimator, Likelihood) and not estimator.tilted and estimator.gamma < 0:
            notes.append(
                f"{estimator.label} is fragile in a rejected model. ETEL (method='etel') is not."
            )
    name = test.name.removesuffix(" test").removesuffix(" overidentification")
    return [("Overidentification", f"{name}: {_test_line(test)}")]


def _pilot(fit: Fit, notes: list[str]) -> list[tuple[str, str]]:
    if not isinstance(fit.estimator, OptimalInstruments):
        return []
    test = optional(fit, conditional.pilot_check)
    if test is None:
        return [("Diagnostic", "unavailable with this covariance or first step")]
    if test.pvalue < 0.05:
        notes.append(
            "The one-step estimate is outside the confidence region of smd, so it is not "
            "reliable. Use method='smd'."
        )
    return [
        (
            "Diagnostic",
            f"{'outside' if test.pvalue < 0.05 else 'inside'} the 95% smd confidence region: "
            f"{_test_line(test)}",
        )
    ]


def _distance_from_start(fit: Fit) -> float:
    """How far CUE or a likelihood method moved, per parameter, in GMM's standard errors."""
    if (
        not isinstance(fit.estimator, Likelihood | gmm.ContinuouslyUpdated)
        or not fit.problem.overidentified
    ):
        return 0.0
    problem = fit.problem.independent() if fit.estimator.on_units else fit.problem
    start = gmm.TwoStep().fit(replace(problem, starts=(), rough=True))
    move = start.state.root @ problem.sums(start.theta)[1] @ (fit.estimate.theta - start.theta)
    return float(np.sqrt(move @ move / len(fit.names)))


def _search_notes(fit: Fit) -> list[str]:
    estimate, coordinates, notes = fit.estimate, fit.built.source.coordinates, []
    if estimate.failure is not None:
        notes.append(
            f"The fit did not converge: {estimate.failure}. This is the last iterate, not an "
            "estimate."
        )
    box = fit.built.source.box
    if box is not None and box.touches(estimate.theta).any():
        near = np.isclose(fit.params, [coordinates.lower, coordinates.upper], rtol=1e-9, atol=0)
        near |= np.abs(fit.params - [coordinates.lower, coordinates.upper]) <= 1e-9 * fit.errors
        names = listing(name for name, on in zip(fit.names, near.any(axis=0)) if on)
        notes.append(
            f"The estimate of {names} is on its bound, where standard errors and tests are "
            "not valid."
        )
    distance = optional(fit, _distance_from_start)
    if distance is not None and distance > FAR:
        notes.append(
            f"The estimate lies {distance:.3g} standard errors from the GMM estimate where its "
            "search began. This criterion can be lowest at absurd values; consider bounds=."
        )
    if estimate.optima:
        shown = (
            f"({listing((f'{value:.4g}' for value in coordinates.to_user(theta)), 6)}) with "
            f"{criterion:.4g}"
            for theta, criterion in estimate.optima
        )
        notes.append(f"Other local optima, with their criteria: {listing(shown, 3)}. See .optima.")
    return notes


def _covariance_notes(fit: Fit) -> list[str]:
    problem, notes = fit.problem, []
    if fit.spec.misspecified and problem.overidentified:
        notes += fit.estimator.cautions(problem)
    if problem.homoskedastic and problem.source.weighted:
        notes.append(
            "Unadjusted errors treat the weights as inverse variances. For sampling weights use "
            "cov_type='robust'."
        )
    counted = fit.spec.corrected
    if problem.source.steps and not counted and fit.spare(0, nested=True) < 0.9 * fit.n:
        notes.append(
            "The absorbed effects or smooth terms use over a tenth of the degrees of freedom, "
            "which these standard errors ignore. Use small=True, or cluster on the absorbed factor."
        )
    return notes
