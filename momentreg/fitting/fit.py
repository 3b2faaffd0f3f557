"""A fitted model as arrays: what every test, set and bootstrap starts from."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from momentreg.errors import (
    IdentificationError,
    NotApplicableError,
    OptionError,
    number,
    position,
)
from momentreg.estimators.base import Estimator
from momentreg.estimators.estimate import Estimate, Null
from momentreg.estimators.problem import Problem
from momentreg.fitting.covariance_options import CovarianceOptions
from momentreg.fitting.sandwich import influence_rows
from momentreg.models.built import Built
from momentreg.moments.coordinates import Chart
from momentreg.numerics.arrays import Array, times
from momentreg.numerics.linalg import cholesky, solve


@dataclass(frozen=True)
class Fit:
    """Arrays are in the user's parameters unless they come from ``problem`` or ``estimate``.

    ``sandwich`` is the covariance in the solvers' coordinates, before any small-sample factor.
    """

    built: Built
    method: str
    estimator: Estimator
    problem: Problem
    estimate: Estimate
    options: CovarianceOptions
    sandwich: Array

    @property
    def names(self) -> list[str]:
        return self.built.param_names

    @property
    def basis(self) -> Array:
        return self.built.source.coordinates.basis

    @property
    def n(self) -> int:
        return self.problem.moments.n

    @property
    def conditional(self) -> bool:
        return self.estimator.conditional

    @cached_property
    def params(self) -> Array:
        return self.built.source.coordinates.to_user(self.estimate.theta)

    @property
    def named(self) -> dict[str, float]:
        return dict(zip(self.names, self.params.tolist()))

    def rows(self, misspecified: bool | None = None) -> Array:
        """Influence rows over n, one for each data row."""
        chosen = self.options.misspecified if misspecified is None else misspecified
        return times(
            influence_rows(self.estimator, self.problem, self.estimate, chosen), self.basis.T
        )

    @cached_property
    def inner_covariance(self) -> Array:
        """The covariance in the solvers' coordinates, where it is well conditioned."""
        return self.sandwich * self.small_factor(self.width)

    @cached_property
    def covariance(self) -> Array:
        out = self.basis @ self.inner_covariance @ self.basis.T
        return (out + out.T) / 2

    @property
    def errors(self) -> Array:
        return np.sqrt(np.maximum(self.covariance.diagonal(), 0.0))

    @property
    def cluster_counts(self) -> list[int]:
        return self.problem.dependence.sizes

    @property
    def width(self) -> int:
        """The number of parameters in the largest equation."""
        return max((view.size for view in self.built.equations.values()), default=len(self.names))

    def can_test(self, restrictions: int) -> bool:
        """Whether there are clusters enough. Scores sum to zero, which costs one."""
        return all(size > restrictions for size in self.cluster_counts)

    def spare(self, columns: int, nested: bool = False) -> int:
        """Rows less ``columns`` and those partialled; ``nested`` frees factors within clusters."""
        clusters = self.problem.dependence.clusters if nested else ()
        return self.n - columns - self.built.source.partialled_columns(clusters)

    def small_factor(self, columns: int) -> float:
        """Stata's factor for a regression on ``columns`` columns; one unless it was asked for."""
        if not self.options.corrected:
            return 1.0
        spare = self.spare(columns, nested=True)
        if spare < 1:
            raise IdentificationError(
                "No degrees of freedom are left for the small-sample factor. Use fewer terms."
            )
        return self.problem.dependence.small_factor(self.n, spare)

    def denominator(self, columns: int | None = None) -> int | None:
        """The denominator degrees of freedom of t and F; None for normal inference."""
        if not self.options.small:
            return None
        return self.problem.dependence.degrees_of_freedom(self.spare(columns or self.width))

    def hypothesis(self, values: Any) -> dict[int, float]:
        """Check a mapping from parameter names to values."""
        if not hasattr(values, "items") or not len(values):
            raise OptionError(
                f"Give values by name, as in {{{self.names[-1]!r}: 0}}; got {values!r}."
            )
        return {
            position(name, self.names, "parameter"): number(value, f"The value of {name}")
            for name, value in values.items()
        }

    def null(self, fixed: Null) -> str:
        return ", ".join(f"{self.names[j]} = {value:g}" for j, value in fixed.items())

    def restricted(self, fixed: Null, problem: Problem | None = None) -> tuple[Problem, Chart]:
        """The problem under a hypothesis, starting from the restricted Wald point."""
        tested, theta = list(fixed), self.estimate.theta
        coordinates = self.built.source.coordinates
        for j, value in fixed.items():
            if not coordinates.lower[j] <= value <= coordinates.upper[j]:
                raise OptionError(f"{self.names[j]} = {value:g} is outside its bounds.")
        link = self.inner_covariance @ self.basis[tested].T
        if cholesky(self.basis[tested] @ link) is not None:
            theta = theta + link @ solve(
                self.basis[tested] @ link, np.array(list(fixed.values())) - self.params[tested]
            )
        return (problem or self.problem).restricted(fixed, theta)

    def require_unconditional(self, what: str, instead: str) -> None:
        if self.conditional:
            raise NotApplicableError(
                f"{what} does not apply to the conditional method {self.method!r}. {instead}"
            )
