"""Tests of a conditional restriction ``E[u | Z] = 0`` against any alternative: ``spec_test``.

Here u is the residual, and Z holds the variables that the model's ``given=`` names. The J test has
power only against the instruments that were chosen. These tests look for any function of Z that is
correlated with u.

- "icm", the integrated conditional moment test, asks whether rows with similar Z have similar
  residuals. Its p-value comes from a bootstrap.
- "max-el", Berger's test, tries the sines and cosines of Z at random frequencies, and takes the
  largest empirical likelihood ratio. Its size is unreliable.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy

from momentreg.checks import choice, count, number
from momentreg.errors import NotApplicableError, OptionError
from momentreg.estimators.conditional.smd import as_smd, kernel_points
from momentreg.estimators.likelihood.cressie_read import carrier, solve_multipliers
from momentreg.fitting.fit import Fit
from momentreg.inference.outcomes import HypothesisTest
from momentreg.numerics.arrays import Array, scale_rows
from momentreg.numerics.linalg import inverse
from momentreg.numerics.runtime.progress import progress
from momentreg.numerics.runtime.replicates import seed_as_integer

_NULL = "the residual has mean zero at every value of the conditioning variables"
_DEFAULT_REPS = 999
_DEFAULT_RADIUS = 5.0
_FEWEST_FREQUENCIES = 3
# The bootstrap takes its draws in batches, whose arrays have about this many entries.
_ENTRIES_PER_BATCH = 4_000_000
# The member of the Cressie-Read family that is empirical likelihood.
_GAMMA_OF_EL = -1.0


def require_spec_test(fit: Fit) -> None:
    """Refuse a fit that neither test suits. It reads no data."""
    _require_conditional(fit)
    fit.problem.require_plain_units("spec_test")


def _require_conditional(fit: Fit) -> None:
    """Refuse a fit whose method does not use a conditional restriction."""
    if not fit.conditional:
        raise NotApplicableError(
            "spec_test is for a model with given=, fitted by a conditional method such as 'smd'. "
            "To test this fit's overidentifying restrictions, use j_test()."
        )


def spec_test(
    fit: Fit, kind: str, seed: Any, reps: int | None, radius: float | None, frequencies: int | None
) -> HypothesisTest:
    """Check the user's options, give those that are None their defaults, and run the test."""
    kind = choice(kind, ("icm", "max-el"), "kind of spec_test")
    _require_conditional(fit)
    rng = np.random.default_rng(seed_as_integer(seed))
    if kind == "icm":
        if radius is not None or frequencies is not None:
            raise OptionError(
                "radius and frequencies belong to kind='max-el'. Pass that kind, or leave them out."
            )
        return _kernel_test(fit, rng, count(_DEFAULT_REPS if reps is None else reps, "reps"))
    if reps is not None:
        raise OptionError("reps belongs to kind='icm'; kind='max-el' has no bootstrap.")
    radius = _DEFAULT_RADIUS if radius is None else number(radius, "radius", 0)
    if frequencies is None:
        frequencies = max(_FEWEST_FREQUENCIES, int(np.ceil(np.pi * radius**2)))
    return _max_el_test(fit, rng, radius, count(frequencies, "frequencies", _FEWEST_FREQUENCIES))


def _kernel_test(fit: Fit, rng: np.random.Generator, reps: int) -> HypothesisTest:
    """The test of ``T = u'Wu``, summed over the equations, with a multiplier bootstrap.

    W is the n x n Gaussian kernel in Z, without the pairs of a row with itself or with related
    rows. T is taken at Berger's smooth minimum distance estimate, which minimises it.

    A draw gives the residuals of each row or cluster a random sign. With J the derivative of u, it
    then takes ``e - J (J'WJ)^-1 J'We`` of the signed residuals e, which is what a new fit would
    leave of them to first order. Without that step the test would hardly ever reject.
    """
    problem = fit.problem
    clusters = problem.plain_units("spec_test")  # None for rows. Other dependence is refused.
    # Berger's estimator and its estimate, which are the fit's own if its method is "smd".
    estimator, estimate = as_smd(fit.estimator, problem, fit.estimate)
    # For each equation, ``pairs`` has u, J (its slopes), Wu (neighbours) and WJ (instruments).
    pairs = estimator.pairs(problem, estimate.theta)
    statistic = float((pairs.residuals * pairs.neighbours).sum())
    inverse_hessian = inverse(pairs.bread(problem.mass))  # (J'WJ)^-1
    unit_of_row = np.arange(fit.n) if clusters is None else clusters.codes
    assert unit_of_row is not None
    n_units = unit_of_row.max() + 1

    def drawn_statistics(n_draws: int) -> Any:
        """T in each of some new draws. The arrays here have a column for each draw."""
        signs = np.where(rng.random((n_draws, n_units)) < 0.5, -1.0, 1.0).T[unit_of_row]
        signed = [scale_rows(signs, u) for u in pairs.residuals.T]
        gradient = sum(wj.T @ e for wj, e in zip(pairs.instruments, signed))
        step = inverse_hessian @ gradient
        refitted = [e - slope @ step for e, slope in zip(signed, pairs.slopes)]
        # ``pair_sums`` multiplies by W.
        return sum((e * estimator.pair_sums(e, problem.mass)).sum(axis=0) for e in refitted)

    batch_size = max(1, _ENTRIES_PER_BATCH // fit.n)
    n_as_large = 0
    with progress(reps, "spec_test") as advance:
        for n_done in range(0, reps, batch_size):
            n_draws = min(batch_size, reps - n_done)
            n_as_large += int(np.sum(drawn_statistics(n_draws) >= statistic))
            advance(n_draws)
    return HypothesisTest(
        name="Kernel (ICM) specification test",
        null=_NULL,
        statistic=statistic * n_units / fit.n**2,  # T / n, if the rows are independent
        pvalue=(1 + n_as_large) / (reps + 1),
        df=0,
        distribution=f"bootstrap, {reps} draws",
    )


def _max_el_test(
    fit: Fit, rng: np.random.Generator, radius: float, n_frequencies: int
) -> HypothesisTest:
    """Berger's test: the largest empirical likelihood ratio R over m random frequencies.

    At the frequency t, the ratio tests that ``u cos(2 pi t'Z)`` and ``u sin(2 pi t'Z)`` have mean
    zero. With r equations, the p-value is ``1 - exp(-exp(-x))`` from Gumbel's distribution, where

        x = R / 2 - log m + (1 - r) log log m + log Gamma(r).

    That is Berger's equation 5.43, with the sign of x corrected.
    """
    clusters = fit.problem.plain_units("spec_test")
    z = kernel_points(fit.estimator, fit.problem)  # Z, as the kernel sees it.
    u, _ = fit.problem.moments.rows_and_slopes(fit.estimate.theta)
    statistic = 0.0
    for frequency in _uniform_in_ball(rng, n_frequencies, z.shape[1], radius):
        angle = 2 * np.pi * z @ frequency
        moment_rows = np.hstack([scale_rows(u, np.cos(angle)), scale_rows(u, np.sin(angle))])
        if clusters is not None:
            moment_rows = clusters.matrix @ moment_rows  # The sum of each cluster.
        statistic = max(statistic, _el_ratio(moment_rows))
    r = u.shape[1]
    log_m = np.log(n_frequencies)
    x = statistic / 2 - log_m + (1 - r) * np.log(log_m) + scipy.special.gammaln(r)
    return HypothesisTest(
        name="Maximum EL specification test",
        null=_NULL,
        statistic=statistic,
        pvalue=float(-np.expm1(-np.exp(-x))),
        df=2 * r,
        distribution=f"Gumbel, {n_frequencies} frequencies",
        note=(
            "The size of this test is unreliable: it depends on radius=, and the test rejects too "
            "often with skewed or heteroskedastic residuals. Prefer kind='icm'."
        ),
    )


def _uniform_in_ball(
    rng: np.random.Generator, n_points: int, dimension: int, radius: float
) -> Array:
    """As rows, points drawn uniformly from the ball of this radius around zero."""
    directions = rng.standard_normal((n_points, dimension))
    lengths = radius * rng.random(n_points) ** (1 / dimension)
    return scale_rows(directions, lengths / np.linalg.norm(directions, axis=1))


def _el_ratio(moment_rows: Array) -> float:
    """The empirical likelihood ratio statistic for the null that the rows have mean zero.

    It is infinite if zero is outside the rows' convex hull.
    """
    lam = solve_multipliers(moment_rows, np.ones(len(moment_rows)), _GAMMA_OF_EL)
    if lam is None:
        return np.inf
    # Each row's term of the log likelihood ratio, with its derivatives.
    log_terms = carrier(moment_rows @ lam, _GAMMA_OF_EL)
    if log_terms is None:
        return np.inf
    values, *_derivatives = log_terms
    return 2 * float(values.sum())
