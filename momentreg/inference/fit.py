"""A fitted model as arrays: what every test, set and bootstrap starts from."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from momentreg.assembly.built import Built
from momentreg.errors import (
    IdentificationError,
    NotApplicableError,
    OptionError,
    listing,
    number,
    position,
    warn,
)
from momentreg.estimators.base import Estimate, Estimator
from momentreg.estimators.conditional import Conditional
from momentreg.estimators.problem import Problem
from momentreg.inference.covariance_spec import CovarianceSpec
from momentreg.inference.sandwich import influence_rows
from momentreg.moments.dependence import Clustered, Independent
from momentreg.numerics.arrays import Array, times
from momentreg.numerics.linalg import SingularCovarianceError, SingularError, cholesky, solve
from momentreg.numerics.threads import one_thread


@dataclass(frozen=True)
class Fit:
    """Arrays are in the user's parameters unless they come from ``problem`` or ``estimate``."""

    built: Built
    method: str
    estimator: Estimator
    problem: Problem
    estimate: Estimate
    spec: CovarianceSpec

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
        return isinstance(self.estimator, Conditional)

    @cached_property
    def params(self) -> Array:
        return self.built.source.coordinates.to_user(self.estimate.theta)

    @property
    def named(self) -> dict[str, float]:
        return dict(zip(self.names, self.params.tolist()))

    def rows(self, misspecified: bool | None = None) -> Array:
        """Influence rows over n, one for each data row."""
        chosen = self.spec.misspecified if misspecified is None else misspecified
        return times(
            influence_rows(self.estimator, self.problem, self.estimate, chosen), self.basis.T
        )

    @cached_property
    def inner_covariance(self) -> Array:
        """The covariance in the solvers' coordinates, where it is well conditioned."""
        problem, estimator = self.problem, self.estimator
        if problem.homoskedastic:
            out = estimator.unadjusted(problem, self.estimate)
        else:
            rows = influence_rows(estimator, problem, self.estimate, self.spec.misspecified)
            out = problem.dependence.outer(rows, problem.mass)
            if len(self.cluster_counts) > 1 and cholesky(out) is None:
                out = _without_negative_part(out, Independent().outer(rows, problem.mass))
        return (out + out.T) / 2 * self.small_factor(self.width)

    @cached_property
    def covariance(self) -> Array:
        out = self.basis @ self.inner_covariance @ self.basis.T
        return (out + out.T) / 2

    @property
    def errors(self) -> Array:
        return np.sqrt(np.maximum(self.covariance.diagonal(), 0.0))

    @property
    def cluster_counts(self) -> list[int]:
        dependence = self.problem.dependence
        return dependence.sizes if isinstance(dependence, Clustered) else []

    @property
    def width(self) -> int:
        """The number of parameters in the largest equation."""
        return max((view.size for view in self.built.equations.values()), default=len(self.names))

    def can_test(self, restrictions: int) -> bool:
        """Whether there are clusters enough. Scores sum to zero, which costs one."""
        return all(size > restrictions for size in self.cluster_counts)

    def spare(self, columns: int, nested: bool = False) -> int:
        """Rows less ``columns`` and those partialled; ``nested`` frees factors within clusters."""
        dependence = self.problem.dependence
        clusters = dependence.dimensions if nested and isinstance(dependence, Clustered) else ()
        return self.n - columns - self.built.source.partialled_columns(clusters)

    def small_factor(self, columns: int) -> float:
        """Stata's factor for a regression on ``columns`` columns; one unless it was asked for."""
        if not self.spec.corrected:
            return 1.0
        spare = self.spare(columns, nested=True)
        if spare < 1:
            raise IdentificationError(
                "No degrees of freedom are left for the small-sample factor. Use fewer terms."
            )
        if not self.cluster_counts:
            return self.n / spare
        groups = min(self.cluster_counts)
        return groups / (groups - 1) * (self.n - 1) / spare

    def denominator(self, columns: int | None = None) -> int | None:
        """The denominator degrees of freedom of t and F; None for normal inference."""
        if not self.spec.small:
            return None
        return (
            min(self.cluster_counts) - 1
            if self.cluster_counts
            else self.spare(columns or self.width)
        )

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

    def null(self, fixed: Mapping[int, float]) -> str:
        return ", ".join(f"{self.names[j]} = {value:g}" for j, value in fixed.items())

    def restricted(
        self, fixed: Mapping[int, float], problem: Problem | None = None
    ) -> tuple[Problem, Any]:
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


def _without_negative_part(covariance: Array, reference: Array) -> Array:
    """Zero the negative eigenvalues, measured against ``reference`` so that units do not matter."""
    factor = cholesky(reference)
    if factor is None:
        return covariance
    values, vectors = np.linalg.eigh(solve(factor, solve(factor, covariance).T))
    if values[0] < -1e-10:
        warn(
            "The multi-way cluster covariance is not positive semi-definite, so its negative "
            "eigenvalues were set to zero (Cameron, Gelbach and Miller 2011). A dimension "
            "probably has too few clusters."
        )
    return (factor @ vectors * np.maximum(values, 0.0)) @ (factor @ vectors).T


@contextmanager
def explained(built: Built) -> Iterator[None]:
    """Run numerical code quietly, and put names into its complaints about singular matrices."""
    source = built.source
    try:
        with np.errstate(all="ignore"), one_thread(source.moments.n, source.moments.q):
            yield
    except SingularError as error:
        direction = error.direction
        if isinstance(error, SingularCovarianceError):
            names, basis = built.moment_names, source.moment_basis
            share = None
            if direction is not None and len(direction) == len(names):
                share = np.abs(solve(basis.T, direction)) * np.linalg.norm(basis, axis=1)
            cure = (
                "This happens with a dummy for a single row or cluster, with too few clusters, "
                "with multi-way clusters, or with a perfect fit. Drop the moment, absorb the "
                "dummies, or use '2sls' or 'onestep', which need no weight matrix."
            )
        else:
            names, basis = built.param_names, source.coordinates.basis
            share = None
            if direction is not None and len(direction) == len(names):
                share = np.abs(basis @ direction) / np.linalg.norm(basis, axis=1)
            cure = (
                "The parameters are not identified there. Add a relevant instrument, or start "
                "elsewhere."
            )
        involved = (
            ""
            if share is None
            else " It involves "
            f"{listing(n for n, s in zip(names, share) if s > 1e-3 * share.max())}."
        )
        raise IdentificationError(f"{error}{involved} {cure}") from None
