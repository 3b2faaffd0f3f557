"""The cheap diagnostics that the rules read. Each is computed when first asked for."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from momentreg.errors import MomentRegError, quietly
from momentreg.fitting.fit import Fit
from momentreg.fitting.leverage import SecondStage, is_two_stage
from momentreg.formula.equations import prefix_of
from momentreg.inference.instruments.first_stage import COLUMNS, Strength, strength
from momentreg.inference.instruments.jackknife import f_tilde
from momentreg.moments.projected import is_one_linear_equation
from momentreg.numerics.arrays import Array, group_sums, scaled, times


def _evenness(shares: Array) -> Array:
    """``(sum s)^2 / sum s^2`` by column: how many equal terms would be as concentrated."""
    shares = shares / shares.sum(axis=0)
    return np.nan_to_num(1 / (shares**2).sum(axis=0), nan=np.inf)


class Figures:
    """A figure that does not apply is NaN, which fails every comparison."""

    def __init__(self, fit: Fit) -> None:
        self._fit, estimator, options = fit, fit.estimator, fit.options
        dependence, moments = fit.problem.dependence, fit.problem.moments
        self.kind, self.misspecified = options.kind, options.misspecified
        self.small, self.counts_columns = options.small, options.corrected or options.adjusted
        self.homoskedastic, self.serial = fit.problem.homoskedastic, dependence.serial
        self.dimensions, self.independent = len(dependence.clusters), dependence.independent
        self.rows, self.units, self.unit_name = fit.n, fit.units.size, fit.units.name
        self.moments = 0 if fit.conditional else moments.q
        self.spare_moments = 0 if fit.conditional else moments.q - moments.k
        self.weighs = estimator.weights_moments and self.spare_moments > 0
        self.likelihood, self.center = estimator.on_units, estimator.center
        self.allows_many, self.reweights = estimator.allows_many, estimator.reweights
        self.conditional, self.linear = fit.conditional, is_one_linear_equation(fit.problem.source)

    @cached_property
    def two_stage(self) -> bool:
        return is_two_stage(self._fit.problem.source, self._fit.estimate.theta)

    @cached_property
    def _watched(self) -> list[int]:
        """The endogenous regressors' coefficients or, if there are none, all slopes."""
        names, views = self._fit.names, self._fit.built.equations
        own = {prefix_of(key) + name for key, view in views.items() for name in view.endogenous}
        slopes = [j for j, name in enumerate(names) if not name.endswith("Intercept")]
        return [j for j, name in enumerate(names) if name in own] or slopes or [0]

    @cached_property
    def _influence(self) -> Array:
        return self._fit.rows(False)[:, self._watched]

    @cached_property
    def _stage(self) -> tuple[Array, Array] | None:
        """For one equation, 2SLS's weights on the rows, and the residuals."""
        fit, source = self._fit, self._fit.problem.source
        factors = source.moments.factors()
        if factors is None or len(factors.instruments) > 1 or fit.conditional or source.coded:
            return None
        stage = SecondStage.of(source, fit.estimate.theta)
        return times(stage.weights, fit.basis[self._watched].T), stage.residuals

    def _fewest(self, numbers: Array) -> tuple[float, str]:
        return float(numbers.min()), self._fit.names[self._watched[int(numbers.argmin())]]

    @cached_property
    def effective(self) -> tuple[float, str]:
        """The fewest effective clusters, and the parameter that has them.

        One equation has partial leverages. Elsewhere the clusters' squared influence stands in,
        whose evenness is a third of their number if they are alike and normal.
        """
        fit, clusters = self._fit, self._fit.problem.dependence.clusters
        if not clusters:
            return np.nan, ""
        sized = list(zip(clusters, fit.cluster_counts))
        if self._stage is None:
            sums = ((group_sums(self._influence, *own), own[1]) for own in sized)
            return self._fewest(np.min([np.fmin(3 * _evenness(s**2), c) for s, c in sums], axis=0))
        squares = self._stage[0] ** 2
        return self._fewest(np.min([_evenness(group_sums(squares, *own)) for own in sized], axis=0))

    @cached_property
    def carriers(self) -> tuple[float, str]:
        """How many rows carry a parameter's variance. With normal data it is a ninth of them.

        Efficient weights hide the outlying rows that spoil them, so those of 2SLS count too.
        """
        own = _evenness(self._influence**2)
        if self._stage is not None:
            own = np.minimum(own, _evenness(scaled(*self._stage) ** 2))
        return self._fewest(own)

    @cached_property
    def used(self) -> float:
        """The share of the rows that parameters, effects and smooth terms use up."""
        return 1 - self._fit.spare(self._fit.width, nested=True) / self.rows

    @cached_property
    def absorbed(self) -> float:
        return 1 - self._fit.spare(0, nested=True) / self.rows

    @cached_property
    def memory(self) -> tuple[float, float, float]:
        return self._fit.problem.dependence.memory(self._influence)

    @cached_property
    def _first_stage(self) -> Strength | None:
        try:
            with quietly():
                return None if self._fit.built.source.coded else strength(self._fit)
        except MomentRegError:
            return None

    @cached_property
    def strength(self) -> tuple[str, float, float]:
        """The name of the statistic of strength, its value, and its critical value."""
        if self._fit.built.source.coded is not None:
            try:
                test = f_tilde(self._fit, 0.05)
            except MomentRegError:
                return "", np.nan, np.nan
            return "F-tilde", test.statistic, test.critical_value
        found = self._first_stage
        if found is None:
            return "", np.nan, np.nan
        if len(found.rows) > 1:
            return "the Kleibergen-Paap F", found.kleibergen_paap.statistic, 10.0
        (row,) = found.rows.values()
        return "the effective F", row[COLUMNS.index("effective_f")], found.threshold

    @cached_property
    def bias(self) -> float:
        """The most that K instruments bias 2SLS, in standard errors: ``(K - 2)/sqrt(KF)``."""
        if self._first_stage is None:
            return np.nan
        excluded = self.spare_moments + len(self._first_stage.rows)
        return (self.spare_moments - 1) / np.sqrt(excluded * self.strength[1])
