"""Tests of all overidentifying restrictions, and of some of the instruments."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from momentreg.errors import (
    ConvergenceError,
    IdentificationError,
    NotApplicableError,
    OptionError,
    choice,
    listing,
    position,
    several,
)
from momentreg.estimators import gmm, kclass
from momentreg.estimators.base import Estimate
from momentreg.estimators.likelihood import Likelihood, unit_root
from momentreg.estimators.quadratic import minimise_fixed
from momentreg.formula.equations import prefix_of
from momentreg.inference.fit import Fit
from momentreg.inference.outcomes import HypothesisTest, chi2_test, unavailable
from momentreg.inference.sandwich import moment_covariance
from momentreg.moments.wrappers import Recombined
from momentreg.numerics.arrays import Array
from momentreg.numerics.linalg import complement, independent_columns, inverse_root, quadratic_form
from momentreg.numerics.newton import Solution

_NULL = "all moment conditions hold"


def is_efficient(fit: Fit) -> bool:
    """Whether the fit's own criterion is chi-squared under its covariance type."""
    estimator, problem = fit.estimator, fit.problem
    if problem.source.generated:
        return False
    if estimator.on_units:
        return problem.has_independent_units
    if isinstance(estimator, gmm.ThreeStage):
        return problem.homoskedastic
    return isinstance(estimator, gmm.TwoStep)


def converged(result: Solution | Estimate, what: str) -> None:
    if result.failure is not None:
        raise ConvergenceError(
            f"The {what} did not converge: {result.failure}. Try bounds= on the model."
        )


@dataclass(frozen=True)
class EfficientGmm:
    """An efficient weight matrix, held fixed, with the criterion's minimiser and minimum."""

    root: Array
    theta: Array
    criterion: float

    @classmethod
    def of(cls, fit: Fit) -> EfficientGmm:
        """The fit's own weights if it is efficient GMM; else the weights at its estimate."""
        problem, estimate = fit.problem, fit.estimate
        moving = fit.estimator.on_units or isinstance(fit.estimator, gmm.ContinuouslyUpdated)
        if is_efficient(fit) and problem.overidentified and not moving:
            return cls(estimate.state.root, estimate.theta, estimate.criterion)
        root = inverse_root(moment_covariance(problem, estimate.theta, fit.estimator.center))
        found = minimise_fixed(problem, root, [estimate.theta])[0]
        converged(found, "efficient GMM fit behind this test")
        return cls(root, found.x, 2 * found.value)


def j_test(fit: Fit, kind: str | None = None) -> HypothesisTest:
    fit.require_unconditional("j_test", "Use spec_test().")
    estimator, problem, theta = fit.estimator, fit.problem, fit.estimate.theta
    kind = None if kind is None else choice(kind, ("j", "lr", "lm"), "kind of j_test")
    df = problem.moments.q - problem.moments.k
    if not df:
        raise NotApplicableError(
            f"The model is exactly identified ({problem.moments.q} moments and parameters), so it "
            "has no overidentifying restrictions to test."
        )
    if isinstance(estimator, kclass.Fuller) and problem.homoskedastic and kind in (None, "lr"):
        ratio = -fit.n * np.log1p(-fit.estimate.state.projections.smallest()[0])
        return chi2_test("Anderson-Rubin overidentification test", _NULL, ratio, df)
    if is_efficient(fit) and estimator.on_units:
        return _on_units(fit, kind, df)
    if estimator.on_units and kind in ("lr", "lm"):
        cause = (
            "an estimated first step"
            if problem.source.generated
            else "this dependence between rows"
        )
        raise NotApplicableError(
            f"The {kind.upper()} statistic is not chi-squared with {cause}, so it does not apply. "
            "kind='j' accounts for it."
        )
    name = "Sargan test" if problem.homoskedastic else "Hansen J test"
    if is_efficient(fit):
        return chi2_test(name, _NULL, fit.estimate.criterion, df)
    # The directions that no choice of parameters can move: valid at any consistent estimate.
    total, jacobian = problem.sums(theta)
    variance = moment_covariance(problem, theta, estimator.center)
    size = np.sqrt(np.abs(variance.diagonal())) + 1e-300
    free = complement(jacobian / size[:, None]) / size[:, None]
    statistic = quadratic_form(total @ free, free.T @ variance @ free)
    if np.isnan(statistic) or not fit.can_test(df):
        return unavailable(name, _NULL, df, fit.cluster_counts)
    return chi2_test(name, _NULL, statistic, df)


def _on_units(fit: Fit, kind: str | None, df: int) -> HypothesisTest:
    estimator, problem, theta = fit.estimator, fit.problem, fit.estimate.theta
    if isinstance(estimator, Likelihood) and kind in (None, "lr"):
        name, statistic = "Likelihood ratio overidentification test", fit.estimate.criterion
    elif isinstance(estimator, Likelihood) and kind == "lm":
        name = "Lagrange multiplier overidentification test"
        lam = estimator.multipliers(problem, fit.estimate)
        statistic = float(problem.unit_mass @ problem.units.at(theta).dot(lam) ** 2)
    else:
        gap = unit_root(problem, theta) @ problem.sums(theta)[0]
        name, statistic = "Hansen J test", gap @ gap
    return chi2_test(name, _NULL, statistic / problem.width, df)


def moment_positions(fit: Fit, names: Any) -> list[int]:
    """The moments of some instruments. A factor's name gives all of its dummies, and in a system
    a name without an equation gives it in all of them."""
    names = several(names)
    if not names:
        raise OptionError("Name at least one instrument.")
    known, out = fit.built.moment_names, []
    prefixes = ["", *map(prefix_of, fit.built.equations)]
    for name in names:
        spellings = [prefix + form for prefix in prefixes for form in (str(name), f"C({name})")]
        found = [
            j
            for j, moment in enumerate(known)
            if moment in spellings
            or (
                moment.count("[") == 1
                and moment.endswith("]")
                and moment.split("[")[0] in spellings
            )
        ]
        out += (
            [known.index(name)] if name in known else found or [position(name, known, "instrument")]
        )
    return sorted(set(out))


def c_test(fit: Fit, instruments: Any) -> HypothesisTest:
    fit.require_unconditional("c_test", "Use spec_test().")
    problem, estimator, source = fit.problem, fit.estimator, fit.built.source
    suspect = moment_positions(fit, instruments)
    shown = listing(fit.built.moment_names[j] for j in suspect)
    kept = np.linalg.qr(np.delete(source.moment_basis, suspect, axis=0).T)[0]
    require_identified(fit, kept, shown)
    if isinstance(estimator, Likelihood) and is_efficient(fit):
        root = inverse_root(kept.T @ moment_covariance(problem, fit.estimate.theta, False) @ kept)
        smaller = problem.with_moments(
            Recombined(problem.moments, kept), first_root=root, start=fit.estimate.theta
        )
        estimate = estimator.fit(smaller)
        converged(estimate, "fit without those instruments")
        statistic = (fit.estimate.criterion - estimate.criterion) / problem.width
        name = "Difference-in-LR test"
    else:
        full = EfficientGmm.of(fit)
        half = np.linalg.solve(full.root.T, kept)
        smaller = problem.with_moments(Recombined(problem.moments, kept))
        found = minimise_fixed(
            replace(smaller, pooling=None), inverse_root(half.T @ half), [full.theta]
        )[0]
        converged(found, "fit without those instruments")
        statistic, name = full.criterion - 2 * found.value, "C test (difference in J)"
    return chi2_test(
        name, f"the moments of {shown} hold, given that the others do", statistic, len(suspect)
    )


def require_identified(fit: Fit, kept: Array, shown: str) -> None:
    """Refuse unless the combinations ``kept`` of the moments identify every parameter."""
    k, jacobian = len(fit.names), fit.problem.sums(fit.estimate.theta)[1]
    left = kept.T @ jacobian
    if (
        len(left) < k
        or len(independent_columns(left, 1e-10 * np.linalg.norm(jacobian, axis=0))[0]) < k
    ):
        raise IdentificationError(
            f"Too few valid instruments: without {shown}, {len(left)} moments are left, and they "
            f"do not identify the {k} parameters. Suspect fewer instruments."
        )
