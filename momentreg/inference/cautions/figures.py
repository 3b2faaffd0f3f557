"""The cheap diagnostics that the rules read. Each is computed when first asked for."""

from __future__ import annotations

import copy
from collections import Counter
from functools import cached_property

import numpy as np

from momentreg.data.groups import compact
from momentreg.errors import MomentRegError, quietly
from momentreg.estimators.conditional.pairwise.related import implied_f
from momentreg.estimators.conditional.smd import count_neighbours
from momentreg.fitting.fit import Fit
from momentreg.formula.equations import prefix_of
from momentreg.formula.names import term_of
from momentreg.inference.cautions.spread import PLAINLY_STRONG, USUAL_F, Spread
from momentreg.inference.instruments.first_stage import Strength, first_stage_strength
from momentreg.inference.instruments.jackknife import f_tilde
from momentreg.inference.long_run import lag_structure
from momentreg.models.features import Feature
from momentreg.moments.projected import is_one_linear_equation
from momentreg.moments.variance.records import CapturedVariance
from momentreg.numerics.arrays import Array
from momentreg.numerics.groupings import is_nested

# No bias matters if the effective F is this many times the spare moments.
_PLAINLY_UNBIASED = 12
# Of a model that has nothing else.
_MOST_DUMMIES = 12
#: The value of ``Figures.strength`` where the strength of the instruments is not measured.
NO_STRENGTH = ("", np.nan, np.nan)


class Figures:
    """A figure that does not apply is NaN, which fails every comparison.

    They watch the fit's slopes, or the functions given to ``about``.
    """

    restrictions = 1
    # A kind of model overrides these in its own subclass.
    dynamic = False
    collapsible = False
    _whole: Figures | None = None

    def __init__(self, fit: Fit) -> None:
        self._fit, estimator, options = fit, fit.estimator, fit.options
        dependence, moments = fit.problem.dependence, fit.problem.moments
        self.method, self.kind, self.misspecified = (
            fit.method,
            options.cov_type,
            options.misspecified,
        )
        self.small, self.counts_columns = options.small, options.corrected or options.adjusted
        self.homoskedastic, self.serial = fit.problem.homoskedastic, dependence.serial
        self.dimensions, self.independent = len(dependence.clusters), dependence.independent
        self.spatial = dependence.spatial
        self.rows, self.units, self.unit_name = fit.built.nobs, fit.units.size, fit.units.name
        if fit.built.observation_codes() is not None and not options.clusters:
            self.unit_name = "entities"
        self.moments = 0 if fit.conditional else moments.q
        self.spare_moments = 0 if fit.conditional else moments.q - moments.k
        self.weighs = estimator.inverts_moment_covariance and self.spare_moments > 0
        self.likelihood, self.center = estimator.needs_independent_units, estimator.center
        self.updated = self.likelihood or fit.method == "cue"
        self.allows_many, self.reweights = estimator.allows_many, estimator.reweights
        self.conditional, self.generated = (
            fit.conditional,
            fit.problem.source.has_generated_regressors,
        )
        self.linear = is_one_linear_equation(fit.problem.source) and fit.problem.source.box is None
        # Whether the covariance allows for the noise in the weights, if there is any.
        self.corrected = options.misspecified
        self.has_rows = fit.built.allows(Feature.ROWS)
        self.of_model = fit.built.cautions
        self.smoothed = bool(estimator.smoothing_periods)
        self.scale_free = estimator.divides_by_scale
        self.instrumented = moments.product_form() is not None
        exact = moments.q == moments.k and fit.method not in ("kclass", "fuller", "ujive")
        self.two_stage = self.linear and (exact or fit.method in ("ols", "2sls"))

    def about(self, labels: list[str], gradients: Array, jointly: bool) -> Figures:
        """The figures for a test of these functions."""
        own = self._watched[0]
        if labels == own and (len(own) == 1 or not jointly) and len(self._watched[1]) == len(own):
            units = np.eye(gradients.shape[1])[[self._fit.names.index(name) for name in own]]
            if np.array_equal(gradients, units):
                return self
        out = copy.copy(self)
        out._whole, out.restrictions = self, len(labels) if jointly else 1
        vars(out).pop("memory", None)
        vars(out).update(
            _watched=(labels, list(range(len(labels)))), _spread=Spread(self._fit, gradients)
        )
        return out

    @property
    def persistence(self) -> float:
        """The first autocorrelation of the response, for a kind of model in which it matters."""
        return np.nan

    @cached_property
    def weight_bias(self) -> float:
        """The bias from estimating the weight matrix, in standard errors, where it is known."""
        return np.nan

    @property
    def wild(self) -> bool:
        """Whether the wild t test applies to the parameter with the fewest clusters."""
        names, name = self._endogenous, self.effective[1]
        return names == {name} or (not names and name in self._fit.names)

    @cached_property
    def _endogenous(self) -> set[str]:
        views = self._fit.built.equations
        return {prefix_of(key) + name for key, view in views.items() for name in view.endogenous}

    @cached_property
    def _watched(self) -> tuple[list[str], list[int]]:
        """The slopes, but for factors of many levels; and which of them are the main ones."""
        names, main = self._fit.names, self._endogenous
        names = [name for name, row in zip(names, self._fit.basis) if row.any()]
        slopes = [name for name in names if not name.endswith("Intercept")] or names
        terms = list(map(term_of, slopes))
        sizes = Counter(terms)
        few = [name for name, term in zip(slopes, terms) if sizes[term] < 3 or name in main]
        watched = few or slopes[:_MOST_DUMMIES]
        chosen = [j for j, name in enumerate(watched) if name in main]
        return watched, chosen or list(range(len(watched)))

    @cached_property
    def _spread(self) -> Spread:
        places = {name: j for j, name in enumerate(self._fit.names)}
        rows = [places[name] for name in self._watched[0]]
        return Spread(self._fit, np.eye(len(places))[rows])

    def _fewest(self, numbers: Array) -> tuple[float, str]:
        j = int(np.nan_to_num(numbers, nan=np.inf).argmin())
        return float(numbers[j]), self._watched[0][j]

    @property
    def effective(self) -> tuple[float, str]:
        """The fewest effective units, and the parameter that has them."""
        return self._fewest(self._spread.effective)

    @property
    def carriers(self) -> tuple[float, str]:
        return self._fewest(self._spread.carriers)

    @property
    def skewness(self) -> tuple[float, str]:
        value, name = self._fewest(-self._spread.skewness)
        return -value, name

    @property
    def inflation(self) -> tuple[float, str]:
        value, name = self._fewest(-self._spread.inflation)
        return -value, name

    @cached_property
    def own_clusters(self) -> tuple[float, str]:
        """The fewest clusters among an equation's own rows, and that equation."""
        own, clusters = self._fit.built.own_rows, self._fit.problem.dependence.clusters
        counts = (
            (len(np.unique(codes[rows])), name) for name, rows in own.items() for codes in clusters
        )
        return min(counts, default=(np.nan, ""))

    @cached_property
    def memory(self) -> CapturedVariance:
        return self._spread.memory(self._watched[1])

    @property
    def information(self) -> float:
        """The effective units behind the main parameters: a third of them, if alike and normal."""
        if self.serial:
            return self.memory.degrees
        main = self._watched[1]
        if self.independent:
            return 3 * float(np.nanmedian(self._spread.carriers[main]))
        if not self.dimensions and not self.spatial:
            return float(self.units)
        effective = float(np.nanmedian(self._spread.effective[main]))
        return max(effective, self.units / 2) if self.dimensions else 2 * effective

    @cached_property
    def used(self) -> float:
        """The share of the rows that parameters, effects and smooth terms use up."""
        return self.absorbed + self._fit.n_equation_params / self.rows

    @cached_property
    def absorbed(self) -> float:
        return 1 - self._fit.residual_df(0, nested=True) / self.rows

    @cached_property
    def first_stage(self) -> Strength | None:
        try:
            with quietly():
                return (
                    None
                    if self._fit.built.source.coded_instruments
                    else first_stage_strength(self._fit)
                )
        except MomentRegError:
            return None

    @cached_property
    def strength(self) -> tuple[str, float, float]:
        """The name of the statistic of strength, its value, and its critical value."""
        return self._fit_strength() if self._whole is None else self._whole.strength

    def _fit_strength(self) -> tuple[str, float, float]:
        """``strength`` for the fit's own parameters. A kind of model may measure it otherwise."""
        fit, source = self._fit, self._fit.built.source
        if source.coded_instruments is not None:
            try:
                test = f_tilde(fit, 0.05)
            except MomentRegError:
                return NO_STRENGTH
            return "F-tilde", test.statistic, test.critical_value
        plain = self.instrumented and source.moments.linear and not self.generated
        views = fit.built.equations.values()
        exogenous = views and not self._endogenous and all(view.states_roles for view in views)
        if self.conditional or exogenous:
            return NO_STRENGTH
        if self._spread.staged or not plain:
            enough = max(PLAINLY_STRONG, _PLAINLY_UNBIASED * self.spare_moments)
            # The instruments of a linear equation are stored with the excluded ones last.
            one = plain and self._spread.orthogonal and len(self._endogenous) == 1
            excluded = self.spare_moments + 1
            one = one and all(len(view.instruments) == excluded for view in views)
            value, least = self._spread.strength(self._watched[1], enough, excluded * one)
            if one or not plain or value > enough:
                return "the effective F" if one else "the Jacobian's F", value, least
        found = self.first_stage
        if found is None:
            return "the Jacobian's F", self._spread.strength(self._watched[1], np.inf)[0], USUAL_F
        if len(found.rows) > 1:
            return "the Kleibergen-Paap F", found.kleibergen_paap.statistic, USUAL_F
        (row,) = found.rows.values()
        return "the effective F", row.effective_f, found.threshold

    @property
    def bias(self) -> float:
        """The most that K instruments bias 2SLS, in standard errors: ``(K - 2)/sqrt(KF)``."""
        excluded = self.spare_moments + max(len(self._endogenous), 1)
        return (self.spare_moments - 1) / np.sqrt(excluded * self.strength[1])

    @cached_property
    def neighbours(self) -> tuple[int, float]:
        """The conditioning variables, and how many other rows are near a row."""
        return count_neighbours(self._fit.estimator, self._fit.problem)

    @cached_property
    def lagged_response(self) -> tuple[float, float]:
        """If least squares takes the response's lags as exogenous: their Nickell bias under
        absorbed entities, ``(1 + a) / T`` in standard errors; and in one series, ``n (1 - a)``."""
        fit, found = self._fit, None if self.dynamic else lag_structure(self._fit)
        own = [] if found is None else [j for lag, j in found[1].items() if lag > 0]
        if not own or self._endogenous & {fit.names[j] for j in own}:
            return np.nan, np.nan
        total, table = float(fit.params[own].sum()), fit.built.sample.table
        if table.entity is None:
            return np.nan, fit.n * (1 - total)
        entity = compact(table.chosen(table.calendar().entity))
        size = int(entity.max()) + 1
        if not any(is_nested(codes, entity) for codes in fit.built.source.absorbed_factors):
            return np.nan, np.nan
        gradient = np.isin(np.arange(len(fit.names)), own)[None] * 1.0
        return (1 + total) * size / fit.n / float(
            np.sqrt(fit.covariance_of(gradient)[0, 0])
        ), np.nan

    @property
    def entities(self) -> tuple[str, int]:
        """The column and the number of the entities that a panel's HAC takes as independent."""
        table = self._fit.built.sample.table
        if self.kind != "HAC" or not isinstance(table.entity, str):
            return "", 0
        return table.entity, len(np.unique(table.chosen(table.calendar().entity)))

    @cached_property
    def drift(self) -> float:
        return self._fit.estimator.drift(self._fit)

    @cached_property
    def scale_bias(self) -> float:
        """A conditional method's bias, in standard errors, if parameters rescale the residual."""
        return self._fit.estimator.scale_bias(self._fit.problem, self._fit.estimate)

    @cached_property
    def implied_f(self) -> float:
        """In a conditional fit, the first stage's F that its standard errors imply."""
        fit = self._fit
        if not self.conditional:
            return np.nan
        return implied_f(fit.problem, fit.estimate.theta, fit.theta_covariance, self.scale_free)
