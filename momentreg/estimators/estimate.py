"""The records that an estimator returns: its estimate, and the statistics of its tests.

They hold plain numbers, in the solvers' coordinates. Names and p-values are added by the layers
above.
"""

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
from momentreg.numerics.newton import Failure, SearchResult

# The failure of a likelihood method that finds no probabilities under which the moments hold.
OUTSIDE_HULL = Failure(
    "zero is outside the convex hull of the moments at every point tried, so no reweighting of "
    "the observations satisfies the moments",
    "Fit 'gmm', which needs no such reweighting.",
)

# A column is dependent if the earlier columns leave no more than this share of its length.
_DEPENDENT = 1e-11

# A null hypothesis: the values of some of the user's parameters, by position.
Null = Mapping[int, float]


@dataclass(frozen=True)
class Estimate:
    """What ``Estimator.fit`` returns.

    Attributes
    ----------
    theta : Array
        The k parameters. After a failure, this is where the search stopped.
    state : Any
        Whatever else the estimator needs later, such as its weight matrix.
    failure : str or None
        Why the search did not converge, as a clause of a sentence; None if it did.
    criterion : float
        The value of the estimator's criterion at theta, on a scale of its choosing.
    optima : tuple
        The other local optima that were found, each as its theta and its criterion.
    warnings : tuple of str
        Sentences to give as Python warnings, and to repeat in the summary.
    notes : tuple of str
        Sentences for the summary alone.
    """

    theta: Array
    state: Any = None
    failure: str | None = None
    criterion: float = np.nan
    optima: tuple[tuple[Array, float], ...] = ()
    warnings: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()


def search_advice(failure: str, *, takes_bounds: bool = False) -> str:
    """A sentence that says what to try after a search ended with this failure.

    It names ``bounds=`` only if the caller knows that this kind of model ``takes_bounds``.
    """
    if not isinstance(failure, Failure):
        return "Fit again with other values in start=."
    if takes_bounds and failure.advice_on_bounds:
        return failure.advice_on_bounds
    return failure.advice


def failure_in(place: str, failure: str) -> Failure:
    """The failure of one part of a fit, such as "the first step", as that of the whole fit."""
    advice_on_bounds = search_advice(failure, takes_bounds=True)
    return Failure(f"in {place}, {failure}", search_advice(failure), advice_on_bounds)


def require_converged(result: SearchResult | Estimate, what: str) -> None:
    """Raise ``ConvergenceError`` if the search failed. ``what`` names the fit in the message."""
    if result.failure is not None:
        raise ConvergenceError(
            f"The {what} did not converge: {result.failure}. {search_advice(result.failure)}"
        )


class FittedProblem(Protocol):
    """A problem with its estimate: the part of a ``Fit`` that an estimator's tests may use."""

    @property
    def problem(self) -> Problem: ...

    @property
    def estimate(self) -> Estimate: ...

    def restricted(self, fixed: Null, problem: Problem | None = None) -> tuple[Problem, Chart]:
        """The problem in the parameters that a null leaves free, with a start near the estimate.

        The ``Chart`` maps those parameters back to theta. If ``problem`` is given, it is
        restricted in place of ``self.problem``.
        """


@dataclass(frozen=True)
class SolvedProblem:
    """A ``FittedProblem`` without a covariance, such as a bootstrap draw.

    A ``Fit`` uses its covariance to guess where the estimate moves under a null. Here the free
    parameters simply start at their estimates.
    """

    problem: Problem
    estimate: Estimate

    def restricted(self, fixed: Null, problem: Problem | None = None) -> tuple[Problem, Chart]:
        """The problem in the parameters that the null leaves free, and their map to theta."""
        if problem is None:
            problem = self.problem
        return problem.restricted(fixed, self.estimate.theta)


@dataclass(frozen=True)
class Statistic:
    """A test statistic on the chi-squared scale.

    Attributes
    ----------
    name : str
        The test's title.
    value : float
        The statistic; NaN if the covariance that it inverts is singular.
    """

    name: str
    value: float


@dataclass(frozen=True)
class Profile:
    """A test statistic as a function of the null, so that it can be inverted to a confidence set.

    Attributes
    ----------
    name : str
        The test's title.
    evaluate : callable
        Fits under a null, and returns that search with the statistic as its ``value``.
    extra_df : int
        The degrees of freedom beyond the number of parameters that the null fixes.
    note : str
        A note to print under the test.
    """

    name: str
    evaluate: Callable[[Null], SearchResult]
    extra_df: int = 0
    note: str = ""


@dataclass(frozen=True)
class Score:
    """The gradient of a criterion at the fit under a null, from which a score test is made.

    Attributes
    ----------
    search : SearchResult
        The search under the null. If it gave no point to evaluate, the other fields are None.
    gradient : Array or None
        The gradient in all k parameters, and then in each shift of the moments that the test
        allows for.
    root : Array or None
        A root of the gradient's variance, with a column for each entry of the gradient.
    """

    search: SearchResult
    gradient: Array | None = None
    root: Array | None = None


def score_form(gradient: Array, root: Array) -> float:
    """The score statistic ``gradient' (root'root)^-1 gradient``; NaN if that matrix is singular.

    A QR factorisation stands in for ``root'root``. The columns of ``root`` are nearly dependent
    where a ratio of parameters is large, and squaring them would lose the statistic to rounding.
    """
    if not len(gradient):
        return 0.0
    upper = np.asarray(np.linalg.qr(root, mode="r"))
    if len(upper) < len(gradient):
        return np.nan
    if not (np.abs(upper.diagonal()) > _DEPENDENT * np.linalg.norm(root, axis=0)).all():
        return np.nan
    standardised = linalg.solve_triangular(upper, gradient, trans="T", check_finite=False)
    return float(standardised @ standardised)


@dataclass(frozen=True)
class Check:
    """A method's test of whether its own estimate can be relied on.

    Attributes
    ----------
    statistic : float
        A chi-squared statistic.
    df : int
        Its degrees of freedom.
    passed, failed : str
        The summary's verdict if the test does not reject at 5%, and if it does.
    advice : str
        The note that the summary adds if it rejects.
    """

    statistic: float
    df: int
    passed: str
    failed: str
    advice: str
