"""Tests of a conditional restriction against any alternative."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy

from momentreg.checks import choice, count, number
from momentreg.errors import NotApplicableError, OptionError
from momentreg.estimators.conditional.smd import as_smd, kernel_points
from momentreg.estimators.likelihood.cressie_read import carrier, multipliers
from momentreg.fitting.fit import Fit
from momentreg.inference.outcomes import HypothesisTest
from momentreg.numerics.arrays import Array, scaled
from momentreg.numerics.linalg import inverse
from momentreg.numerics.runtime.progress import progress
from momentreg.numerics.runtime.replicates import entropy

_NULL = "the residual has mean zero at every value of the conditioning variables"
_CELLS = 4_000_000


def require_spec_test(fit: Fit) -> None:
    """Refuse a fit that neither kind of test suits. It reads no data."""
    _require_conditional(fit)
    fit.problem.require_plain_units("spec_test")


def _require_conditional(fit: Fit) -> None:
    """Refuse a fit whose method does not use a conditional restriction."""
    if not fit.conditional:
        raise NotApplicableError(
            "spec_test is for a model with given=, fitted by a conditional method such as 'smd'. "
            "Use j_test()."
        )


def spec_test(
    fit: Fit, kind: str, seed: Any, reps: int | None, radius: float | None, frequencies: int | None
) -> HypothesisTest:
    kind = choice(kind, ("icm", "max-el"), "kind of spec_test")
    _require_conditional(fit)
    rng = np.random.default_rng(entropy(seed))
    if kind == "icm":
        if radius is not None or frequencies is not None:
            raise OptionError("radius and frequencies belong to kind='max-el'.")
        return _kernel_test(fit, rng, count(999 if reps is None else reps, "reps"))
    if reps is not None:
        raise OptionError("reps belongs to kind='icm'; kind='max-el' has no bootstrap.")
    size = 5.0 if radius is None else number(radius, "radius", 0)
    return _max_el_test(
        fit,
        rng,
        size,
        count(
            max(3, int(np.ceil(np.pi * size**2))) if frequencies is None else frequencies,
            "frequencies",
            3,
        ),
    )


def _kernel_test(fit: Fit, rng: np.random.Generator, reps: int) -> HypothesisTest:
    """The statistic and its projected multiplier bootstrap, at Berger's estimate."""
    pooling, problem, n = fit.problem.plain_units("spec_test"), fit.problem, fit.n
    estimator, estimate = as_smd(fit.estimator, problem, fit.estimate)
    pairs = estimator.pairs(problem, estimate.theta)
    statistic = float((pairs.residuals * pairs.neighbours).sum())
    bread = inverse(pairs.bread(problem.mass))
    codes = np.arange(n) if pooling is None else pooling.codes
    assert codes is not None
    exceed, batch = 0, max(1, _CELLS // n)
    with progress(reps, "spec_test") as advance:
        for done in range(0, reps, batch):
            signs = np.where(
                rng.random((min(batch, reps - done), codes.max() + 1)) < 0.5, -1.0, 1.0
            ).T[codes]
            errors = [scaled(signs, u) for u in pairs.residuals.T]
            shift = bread @ sum(a.T @ e for a, e in zip(pairs.instruments, errors))
            projected = [e - slope @ shift for e, slope in zip(errors, pairs.slopes)]
            draws = sum((e * estimator.pair_sums(e, problem.mass)).sum(axis=0) for e in projected)
            exceed += int(np.sum(draws >= statistic))
            advance(signs.shape[1])
    return HypothesisTest(
        "Kernel (ICM) specification test",
        _NULL,
        statistic * (codes.max() + 1) / n**2,
        (1 + exceed) / (reps + 1),
        0,
        f"bootstrap, {reps} draws",
    )


def _max_el_test(
    fit: Fit, rng: np.random.Generator, radius: float, frequencies: int
) -> HypothesisTest:
    pooling = fit.problem.plain_units("spec_test")
    points = kernel_points(fit.estimator, fit.problem)
    u = fit.problem.moments.rows_and_slopes(fit.estimate.theta)[0]
    directions = rng.standard_normal((frequencies, points.shape[1]))
    lengths = (
        radius
        * rng.random(frequencies) ** (1 / points.shape[1])
        / np.linalg.norm(directions, axis=1)
    )
    statistic = 0.0
    for frequency in scaled(directions, lengths):
        angle = 2 * np.pi * points @ frequency
        rows = np.hstack([scaled(u, np.cos(angle)), scaled(u, np.sin(angle))])
        statistic = max(statistic, _el_ratio(rows if pooling is None else pooling.matrix @ rows))
    r = u.shape[1]
    x = (
        statistic / 2
        - np.log(frequencies)
        + (1 - r) * np.log(np.log(frequencies))
        + scipy.special.gammaln(r)
    )
    return HypothesisTest(
        "Maximum EL specification test",
        _NULL,
        statistic,
        float(-np.expm1(-np.exp(-x))),
        2 * r,
        f"Gumbel, {frequencies} frequencies",
        note="The size of this test is unreliable: it depends on the radius, and is too large "
        "with skewed or heteroskedastic errors. Prefer kind='icm'.",
    )


def _el_ratio(rows: Array) -> float:
    lam = multipliers(rows, np.ones(len(rows)), -1.0)
    parts = None if lam is None else carrier(rows @ lam, -1.0)
    return np.inf if parts is None else 2 * float(parts[0].sum())
