"""What an estimator gives back: an estimate, and the statistics of its criterion."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from scipy import linalg

from momentreg.errors import ConvergenceError
from momentreg.estimators.problem import Problem
from momentreg.moments.coordinates import Chart
from momentreg.numerics.arrays import Array
from momentreg.numerics.newton import DRIFTS, STILL_MOVING, SearchResult

OUTSIDE_HULL = (
    "zero is outside the convex hull of the moments at every point tried, so no reweighting of "
    "the observations satisfies the moments"
)

# Values of some of the user's parameters, by position.
Null = Mapping[int, float]


@dataclass(frozen=True)
class Estimate:
    """``state`` is the estimator's own. ``optima`` pairs other local optima with their criteria.

    The summary shows ``warnings`` and ``notes``; the first are also given as Python warnings.
    """

    theta: Array
    state: Any = None
    failure: str | None = None
    criterion: float = np.nan
    optima: tuple[tuple[Array, float], ...] = ()
    warnings: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()


def search_advice(failure: str) -> str:
    """A sentence on what can help a search that ended in this way."""
    if OUTSIDE_HULL in failure:
        return "Fit 'gmm', which needs no such reweighting."
    if DRIFTS in failure:
        return "Finite bounds= on the model stop the drift, at an estimate that depends on them."
    if STILL_MOVING in failure:
        return "Fit again with a larger maxiter=, or with other values in start=."
    return "Fit again with other values in start=."


def converged(result: SearchResult | Estimate, what: str) -> None:
    if result.failure is not None:
        raise ConvergenceError(
            f"The {what} did not converge: {result.failure}. {search_advice(result.failure)}"
        )


class FittedProblem(Protocol):
    """A problem with its estimate: as much of a fit as an estimator may know."""

    @property
    def problem(self) -> Problem: ...

    @property
    def estimate(self) -> Estimate: ...

    def restricted(self, fixed: Null, problem: Problem | None = None) -> tuple[Problem, Chart]:
        """The problem under a hypothesis, starting from the restricted Wald point."""


@dataclass(frozen=True)
class SolvedProblem:
    """A problem with its estimate, as in a bootstrap draw. Restricted fits start there."""

    problem: Problem
    estimate: Estimate

    def restricted(self, fixed: Null, problem: Problem | None = None) -> tuple[Problem, Chart]:
        return (problem or self.problem).restricted(fixed, self.estimate.theta)


@dataclass(frozen=True)
class Statistic:
    """A value on the chi-squared scale; NaN if its covariance is singular."""

    name: str
    value: float


@dataclass(frozen=True)
class Profile:
    """A statistic as a function of the hypothesis.

    ``evaluate`` gives the statistic as a solution's value. ``extra_df`` adds to the number of
    restrictions.
    """

    name: str
    evaluate: Callable[[Null], SearchResult]
    extra_df: int = 0
    note: str = ""


@dataclass(frozen=True)
class Score:
    """The fit under a null; the gradient there, in the parameters and then in shifts of some
    moments; and a matrix whose cross-product is that gradient's variance."""

    found: SearchResult
    gradient: Array | None = None
    root: Array | None = None


def score_form(gradient: Array, root: Array) -> float:
    """``gradient' (root'root)^-1 gradient``; NaN if the columns of ``root`` are dependent.

    The cross-product is not formed. The columns are nearly dependent where a ratio of parameters
    is large, and squaring them would lose the statistic to rounding.
    """
    if not len(gradient):
        return 0.0
    upper = np.asarray(np.linalg.qr(root, mode="r"))
    if len(upper) < len(gradient):
        return np.nan
    if not (np.abs(upper.diagonal()) > 1e-11 * np.linalg.norm(root, axis=0)).all():
        return np.nan
    standardised = linalg.solve_triangular(upper, gradient, trans="T", check_finite=False)
    return float(standardised @ standardised)


@dataclass(frozen=True)
class Check:
    """A method's test of its own estimate, with the summary's words for each outcome."""

    statistic: float
    df: int
    passed: str
    failed: str
    advice: str
