"""A fitted model as arrays: what every test, set and bootstrap starts from."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from momentreg.checks import listing
from momentreg.errors import (
    IdentificationError,
    NeedsAllRowsError,
    NotApplicableError,
    OptionError,
    quietly,
)
from momentreg.estimators.base import Estimator
from momentreg.estimators.estimate import Estimate, Null
from momentreg.estimators.failures import PERFECT_FIT
from momentreg.estimators.problem import Problem
from momentreg.fitting.base_fit import BaseFit
from momentreg.fitting.covariance.options import CovarianceOptions
from momentreg.fitting.covariance.sandwich import ROUNDING, Sandwich, influence_rows
from momentreg.fitting.review.singularity import (
    fits_some_rows,
    how_rows_cancel,
    why_moments_singular,
    why_residuals_dependent,
)
from momentreg.models.built import Built
from momentreg.models.features import Feature
from momentreg.moments.coordinates import Chart
from momentreg.moments.variance.records import Units
from momentreg.numerics.arrays import Array, reciprocal, squares, times
from momentreg.numerics.distributions import Law
from momentreg.numerics.linalg import cholesky, solve


@dataclass(frozen=True)
class Fit(BaseFit):
    """Arrays are in the user's parameters unless they come from ``problem`` or ``estimate``.

    ``sandwich`` has the covariance in the solvers' coordinates, before any small-sample factor.
    ``companion`` fits another model on these rows, with this covariance type.
    """

    built: Built
    method: str
    estimator: Estimator
    problem: Problem
    estimate: Estimate
    options: CovarianceOptions
    sandwich: Sandwich
    companion: Callable[[Fit, Built, str], Fit]

    @cached_property
    def with_dummies(self) -> Fit:
        """A fit that has the instruments as columns: this one, or else 2SLS on its rows."""
        if self.built.with_dummies is None:
            return self
        with quietly():
            return self.companion(self, self.built.with_dummies(), "2sls")

    @cached_property
    def first_stage_source(self) -> Fit:
        """The fit whose first stage is this one's: for quantiles, 2SLS of the same equation."""
        if self.built.first_stage_model is None:
            return self.with_dummies
        with quietly():
            return self.companion(self, self.built.first_stage_model, "2sls")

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
        self.built.require(Feature.ROWS)
        rows = influence_rows(self.estimator, self.problem, self.estimate, chosen)
        return times(rows, self.basis.T * self.built.source.inflation**0.5)

    @cached_property
    def inner_covariance(self) -> Array:
        """The covariance in the solvers' coordinates, where it is well conditioned."""
        return self.sandwich.matrix * (
            self.built.source.inflation if self.options.adjusted else self.small_factor(self.width)
        )

    def fixed(self, gradients: Array) -> Array:
        return self.built.source.coordinates.fixed(gradients)

    def scale(self, j: int) -> float:
        """A length for searches along a parameter: its standard error, if it has one."""
        error = self.errors[j]
        return (
            error
            if error > 0
            else float(np.sqrt(self.basis[j] ** 2 @ self.sandwich.gross_variances)) or 1
        )

    @property
    def warnings(self) -> list[str]:
        """What the fit warns of, and its summary repeats."""
        found = [*self.built.warnings, *self.estimate.warnings, self._missing_errors()]
        return [message for message in found if message]

    def _missing_errors(self) -> str:
        """A sentence on the standard errors that are unavailable; empty if all exist."""
        gone = self.sandwich.degenerate(self.basis) & self.basis.any(axis=1)
        lost = [self.names[j] for j in np.flatnonzero(gone)]
        if not lost:
            return ""
        return f"No standard error is available for {listing(lost)}. {self.why_degenerate}"

    @property
    def cluster_counts(self) -> list[int]:
        return self.problem.dependence.sizes

    @property
    def width(self) -> int:
        """The number of parameters in the largest equation."""
        free = self.basis.shape[1]
        return min(max((view.size for view in self.built.equations.values()), default=free), free)

    @property
    def units(self) -> Units:
        return self.problem.dependence.units(self.n)

    def why_untestable(self, restrictions: int) -> str:
        if self.sandwich.perfect:
            return PERFECT_FIT
        if self.problem.dependence.rank(self.n) >= restrictions:
            return ""
        return self.problem.dependence.why_singular(self.n, restrictions)

    @property
    def why_degenerate(self) -> str:
        if self.sandwich.perfect:
            return PERFECT_FIT
        if self.sandwich.cause:
            return self.sandwich.cause
        if self.problem.dependence.why_all_cancels:
            return self.problem.dependence.why_all_cancels
        functions, place = self._without_variance(), (self.built, self.problem, self.estimate.theta)
        with np.errstate(all="ignore"):
            if cause := why_residuals_dependent(*place):
                return cause
            if len(functions) and not self.problem.homoskedastic:
                return self._why_without_variance(functions)
            cause = "" if self.conditional else why_moments_singular(*place)
        return cause or "Its variance is zero, apart from rounding."

    def _without_variance(self) -> Array:
        """As rows, the coefficients that have no variance, or else the combinations with none."""
        gone = self.sandwich.degenerate(self.basis) & self.basis.any(axis=1)
        if gone.any() or not np.isfinite(self.sandwich.matrix).all():
            return self.basis[gone]
        per_size = reciprocal(np.sqrt(self.sandwich.gross_variances))
        values, vectors = np.linalg.eigh(self.sandwich.matrix * np.outer(per_size, per_size))
        return vectors.T[values <= ROUNDING] * per_size

    def _why_without_variance(self, functions: Array) -> str:
        """The cause that the influence rows of these linear functions show."""
        problem, dependence = self.problem, self.problem.dependence
        rows = influence_rows(self.estimator, problem, self.estimate, self.options.misspecified)
        rows = times(
            rows, functions.T * reciprocal(np.sqrt(functions**2 @ self.sandwich.gross_variances))
        )
        if (squares(rows) <= ROUNDING).all():
            if problem.source.separable is not None:
                return "It depends only on data moments that have no variance."
            if not fits_some_rows(problem, self.estimate.theta):
                return "No row has any influence on it, so the model's equations fix its value."
            return "The model fits exactly the rows that identify it, as a dummy for one row does."
        variances = dependence.outer(rows, problem.mass).diagonal()
        if variances.min() < -ROUNDING:
            return f"Its variance is estimated as negative. {dependence.why_indefinite}"
        if self.options.adjusted and variances.min() > ROUNDING:
            unit = "cluster" if self.options.type.takes_clusters else "row"
            return (
                f"It rests on a {unit} that the model fits exactly, as when a dummy or a treatment "
                f"marks just one. More {unit}s must share it."
            )
        return f"Its scores {how_rows_cancel(dependence, rows)}"

    def spare(self, columns: int, nested: bool = False) -> int:
        """Rows less ``columns`` and those partialled; ``nested`` frees factors within clusters."""
        clusters = self.problem.dependence.nests if nested else ()
        return self.built.nobs - columns - self.built.source.partialled_columns(clusters)

    def small_factor(self, columns: int) -> float:
        """Stata's factor for a regression on ``columns`` columns, if it was asked for; times any
        factor for the noise of simulation."""
        inflation = self.built.source.inflation
        if not self.options.corrected:
            return inflation
        spare = self.spare(columns, nested=True)
        if spare < 1:
            raise IdentificationError(
                "No degrees of freedom are left for the small-sample factor. Use fewer terms."
            )
        return inflation * self.problem.dependence.small_factor(self.built.nobs, spare)

    def score_factor(self, controls: int = 0) -> float:
        """The small-sample factor of a statistic that imposes its null, or is a criterion.

        Only what is partialled out shrinks its variance: absorbed effects, smooth terms, and
        ``controls`` more columns. The constant alone is not counted, so this is often one.
        """
        inflation = self.built.source.inflation
        if not self.options.corrected:
            return inflation
        return inflation * max(
            (self.built.nobs - 1) / max(self.spare(controls, nested=True), 1), 1.0
        )

    def denominator(self, columns: int | None = None) -> int | None:
        """``columns`` counts those of a regression other than the fit's own."""
        if not self.options.small:
            return None
        return self.problem.dependence.degrees_of_freedom(self.n, self.spare(columns or self.width))

    def law(
        self, restrictions: int, columns: int | None = None, spent: int = 0, j: float = 0.0
    ) -> Law:
        """That of a statistic made from the moments' covariance.

        It is F with ``small=True`` if it comes from a regression on ``columns`` columns. Under EWC
        it is always F, and allows for ``spent`` other moments whose own statistic is ``j``.
        """
        df_denom = None if columns is None else self.denominator(columns)
        return self.problem.dependence.law(restrictions, df_denom, spent, j)

    def require_usual_law(self, test: str, instead: str) -> None:
        """Refuse a test whose distribution is known only where statistics are chi-squared."""
        dependence = self.problem.dependence
        if dependence.has_own_law:
            raise NotApplicableError(
                f"{test} has no known law under {self.options.label(dependence)}. {instead}"
            )

    def require_in_memory(self, what: str, instead: str = "") -> None:
        if self.built.sample.table.partitioned:
            raise NeedsAllRowsError(what, instead)

    def require_influence(self, what: str) -> None:
        if self.options.adjusted:
            raise NotApplicableError(
                f"{what} is made from influence rows, which cov_type={self.options.cov_type!r} "
                "does not use. Refit with cov_type='robust' or 'cluster', and small=True."
            )

    def restricted(self, fixed: Null, problem: Problem | None = None) -> tuple[Problem, Chart]:
        """The problem under a hypothesis, starting from the restricted Wald point."""
        tested, theta = list(fixed), self.estimate.theta
        coordinates = self.built.source.coordinates
        for j, value in fixed.items():
            if not coordinates.lower[j] <= value <= coordinates.upper[j]:
                raise OptionError(f"{self.names[j]} = {value:g} is outside its bounds.")
        link = self.inner_covariance @ self.basis[tested].T
        if (
            np.isfinite(self.errors[tested]).all()
            and cholesky(self.basis[tested] @ link) is not None
        ):
            theta = theta + link @ solve(
                self.basis[tested] @ link, np.array(list(fixed.values())) - self.params[tested]
            )
        return (problem or self.problem).restricted(fixed, theta)

    def require_unconditional(self, what: str, instead: str) -> None:
        if self.conditional:
            raise NotApplicableError(
                f"{what} does not apply to the conditional method {self.method!r}. {instead}"
            )
