"""What the summary and the cautions say about a fit by minimum distance or simulated moments.

Such a fit matches a model's moments to those of the data. The data moments are the means of rows,
or a *published* vector with a given covariance, which has no rows.

A ``Reporter`` names a class of ``Figures``: the diagnostics of a fit, from which the cautions judge
whether its p-values can be trusted.
"""

from __future__ import annotations

from collections.abc import Collection, Iterator
from functools import cached_property
from typing import cast

import numpy as np

from momentreg.calls import Call, TypedCalls
from momentreg.estimators.influence import centred
from momentreg.inference.cautions.figures import Figures
from momentreg.inference.cautions.records import Finding, Remedy, Rule
from momentreg.inference.moment_table import moment_table
from momentreg.kinds.distance.recipe import BuiltDistance
from momentreg.models.features import Feature
from momentreg.numerics.arrays import group_sums, reciprocal
from momentreg.report.of_fit.notes import if_available
from momentreg.report.of_fit.reporter import Reporter

# The columns of moment_table() that a summary and a saved result keep, in the file's order.
_RECORDED_COLUMNS = ("data", "model", "difference", "std_error", "statistic", "pvalue")
# A bias of this many standard errors gives a 5% test a size of 8%.
_HARMFUL_BIAS = 0.5

CORRELATED_WEIGHTS = Rule(
    "Biased weighting",
    "the weight matrix is estimated from the same rows as the moments, which may bias the "
    "estimates by {bias:.1f} standard errors.",
)
CAUTIONED_SOURCE = Rule(
    "Unreliable moments",
    "they are the estimates of another fit, so a fault in its standard errors spoils all the "
    "p-values here. That fit's caution, in which 'model' is its own model, reads: '{cautions}'",
    states_effect=True,
)


class DistanceFigures(Figures):
    """The diagnostics that the cautions read. This kind of model has no instruments."""

    may_be_weak = False

    def own_findings(self, typed: TypedCalls, tested: Collection[str]) -> Iterator[Finding]:
        """The cautions of a fit that gave the data moments, and the bias from the weight matrix."""
        built = cast(BuiltDistance, self.fit.built)
        if built.source_cautions:
            advice = (
                "Follow that advice, and build this model again from the new fit. To see the "
                "moments and their present standard errors, use {code}."
            )
            remedy = Remedy(advice, "result", Call("moment_table"), cures=False)
            figures = {"cautions": " ".join(built.source_cautions)}
            yield Finding(CAUTIONED_SOURCE, figures=figures, remedy=remedy)
        if built.allows(Feature.ROWS) and self.weight_bias > _HARMFUL_BIAS:
            code = typed.refit(typed.for_method("onestep") | {"weight_matrix": "identity"})
            remedy = Remedy("To give the moments equal weights, use {code}.", code)
            yield Finding(CORRELATED_WEIGHTS, figures={"bias": self.weight_bias}, remedy=remedy)

    @cached_property
    def weight_bias(self) -> float:
        """The largest bias that estimating the weight matrix gives a parameter, in standard errors.

        The weight matrix W comes from the same rows as the moments, so the two are correlated
        (Altonji and Segal 1996). The bias is estimated by ``H sum_i S_i W (I - G H) g_i``, where:

        - g_i is the centred moments of unit i, and G the Jacobian of their total;
        - H is the k x q response of the estimate to that total;
        - S_i is what the unit adds to W's inverse: ``g_i g_i'``, or its diagonal if W is diagonal.
        """
        fit = self.fit
        # W plays no role without more moments than parameters, nor in a likelihood method.
        if not self.extra_moments or fit.estimator.needs_independent_units:
            return np.nan
        # W is estimated if it is the efficient matrix, or the inverse of the variances alone.
        is_efficient = fit.estimator.inverts_moment_covariance
        option = getattr(fit.estimator, "weight_matrix", None)
        is_diagonal = isinstance(option, str) and option == "diagonal"
        if not is_efficient and not is_diagonal:
            return np.nan

        problem = fit.problem
        theta = fit.estimate.theta
        g = centred(problem, problem.moments.at(theta).rows())
        if fit.units.codes is not None:  # The units are groups of rows, such as clusters.
            g = group_sums(g, fit.units.codes, fit.units.size)
        root = fit.estimate.state.root  # Of W.
        response = fit.estimator.response(problem, fit.estimate)  # H.
        _, jacobian = problem.sums(theta)

        # Row i is g_i times W (I - G H) g_i, entry by entry.
        products = g * ((g - g @ (jacobian @ response).T) @ root.T @ root)
        total = products.sum(axis=1) @ g if is_efficient else (products * g).sum(axis=0)
        bias = fit.basis @ response @ total  # The basis turns theta into the user's parameters.
        return float(np.abs(bias * reciprocal(fit.errors)).max())


class DistanceReporter(Reporter):
    """Adds the table of matched moments, and the labels for a published vector of them."""

    figures_class = DistanceFigures

    def counts(self) -> tuple[tuple[str, int], ...]:
        """The number of moments, for the summary."""
        return (("Moments", self.fit.problem.moments.q),)

    def data_moments(self) -> tuple[tuple[str, tuple[float, ...]], ...]:
        """Each moment's name, with its figures in the recorded columns; empty if they fail."""
        table = if_available(self.fit, moment_table)
        if table is None:
            return ()
        figures_by_moment = zip(*(table[column].tolist() for column in _RECORDED_COLUMNS))
        return tuple(zip(self.fit.built.moment_names, figures_by_moment))

    def sample_label(self) -> str:
        """The summary's words for the observations, of which a published vector has none."""
        if self._is_published():
            return "none; a published vector of moments"
        return super().sample_label()

    def covariance_name(self) -> str:
        """The summary's name for the covariance, which a published vector brings with it."""
        return "given" if self._is_published() else super().covariance_name()

    def _is_published(self) -> bool:
        """Whether the data moments came as a vector, so that the model refuses to give rows."""
        return not self.fit.built.allows(Feature.ROWS)
