"""What an estimator must give back."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from momentreg.estimators.problem import Problem, View
from momentreg.moments.protocol import Moments
from momentreg.numerics.arrays import ALL, Array, stacked
from momentreg.numerics.linalg import inverse

# Derivatives of the estimate in each data row's mass, with all sums frozen at the estimate.
Influence = Callable[[View], Array]


def by_blocks(moments: Moments, rows_of: Callable[[slice], Array], whole: bool = False) -> Array:
    return stacked(rows_of, [ALL] if whole else moments.blocks(), moments.n)


def linear_influence(theta: Array, sensitivity: Array) -> Influence:
    """The rows ``-H g_i`` of an estimator that sets ``H`` times the moments to zero."""

    def rows(view: View) -> Array:
        return by_blocks(view.rows, lambda block: view.rows.at(theta, block).dot(-sensitivity.T))

    return rows


@dataclass(frozen=True)
class Estimate:
    """``state`` is the estimator's own. ``optima`` pairs other local optima with their criteria."""

    theta: Array
    state: Any = None
    failure: str | None = None
    criterion: float = np.nan
    optima: tuple[tuple[Array, float], ...] = ()
    notes: tuple[str, ...] = ()


class Estimator(ABC):
    """A method with its options.

    ``on_units`` methods treat a one-way cluster as the observation. ``center`` says whether
    moment covariances are centred. ``zeroes_moments`` is True if, with as many moments as
    parameters, the method sets them all to zero. ``orthogonal`` is True if it uses the
    partialled instruments, so that absorbed effects and smooth terms have no first-order effect.
    """

    label: str
    on_units = False
    center = False
    zeroes_moments = True
    orthogonal = True

    def prepared(self, problem: Problem) -> Estimator:
        """Refuse a problem that the method cannot solve, and settle options that need data."""
        return self

    @abstractmethod
    def fit(self, problem: Problem, warm: Estimate | None = None) -> Estimate:
        """``warm`` is the estimate under a nearby mass."""

    @abstractmethod
    def conventional(self, problem: Problem, estimate: Estimate) -> Influence:
        """Influence rows that assume the moments hold."""

    @abstractmethod
    def robust(self, problem: Problem, estimate: Estimate) -> Influence:
        """The exact derivative of the estimate in each row's mass."""

    def unadjusted(self, problem: Problem, estimate: Estimate) -> Array:
        """The covariance under homoskedasticity; by default that of an efficient estimator."""
        return efficient_covariance(
            problem, estimate.theta, problem.covariance().root(estimate.theta)
        )

    def cautions(self, problem: Problem) -> list[str]:
        """Limits of the misspecification-robust covariance, for the summary."""
        return []


def efficient_covariance(problem: Problem, theta: Array, root: Array) -> Array:
    """``(G'WG)^-1``."""
    weighted = root @ problem.sums(theta)[1]
    return inverse(weighted.T @ weighted)
