"""What the summary and the cautions say about a fit by minimum distance or simulated moments."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from momentreg.estimators.influence import centred
from momentreg.inference.cautions.figures import NO_STRENGTH, Figures
from momentreg.inference.moment_table import moment_table
from momentreg.models.features import Feature
from momentreg.numerics.arrays import group_sums, reciprocal
from momentreg.report.of_fit.notes import optional
from momentreg.report.of_fit.reporter import Reporter

# The columns of moment_table() that a summary and a saved result keep, in the file's order.
_RECORDED_COLUMNS = ("data", "model", "difference", "std_error", "statistic", "pvalue")


class DistanceFigures(Figures):
    """The diagnostics that the cautions read. This kind of model has no instruments."""

    def _fit_strength(self) -> tuple[str, float, float]:
        return NO_STRENGTH

    @cached_property
    def weight_bias(self) -> float:
        """For data moments, how many standard errors estimated weights add (Altonji and Segal).

        It is ``sum_i H dS_i W M g_i``, for unit i's own part ``dS_i`` of the inverse of W.
        """
        fit, problem = self._fit, self._fit.problem
        if not self.spare_moments or self.likelihood:
            return np.nan
        matrix = getattr(fit.estimator, "weight_matrix", None)
        if not self.weighs and not (isinstance(matrix, str) and matrix == "diagonal"):
            return np.nan
        theta, units = fit.estimate.theta, fit.units
        rows, root = centred(problem, problem.moments.at(theta).rows()), fit.estimate.state.root
        rows = rows if units.codes is None else group_sums(rows, units.codes, units.size)
        response = fit.estimator.response(problem, fit.estimate)
        own = rows * ((rows - rows @ (problem.sums(theta)[1] @ response).T) @ root.T @ root)
        total = own.sum(axis=1) @ rows if self.weighs else (own * rows).sum(axis=0)
        return float(np.abs(fit.basis @ response @ total * reciprocal(fit.errors)).max())


class DistanceReporter(Reporter):
    """Adds the table of matched moments, and the labels for a published vector of them."""

    figures_class = DistanceFigures

    def counts(self) -> tuple[tuple[str, int], ...]:
        return (("Moments", self.fit.problem.moments.q),)

    def data_moments(self) -> tuple[tuple[str, tuple[float, ...]], ...]:
        table = optional(self.fit, moment_table)
        if table is None:
            return ()
        figures_by_moment = zip(*(table[column].tolist() for column in _RECORDED_COLUMNS))
        return tuple(zip(self.fit.built.moment_names, figures_by_moment))

    def sample_label(self) -> str:
        if self.fit.built.allows(Feature.ROWS):
            return super().sample_label()
        return "none; a published vector of moments"

    def covariance_name(self) -> str:
        return super().covariance_name() if self.fit.built.allows(Feature.ROWS) else "given"
