"""What is tested, and the diagnostics that depend on it.

A test is about a ``Subject``: some functions of the parameters. ``Evidence`` measures those
functions, and keeps each figure, since the search for a remedy asks for it again.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from momentreg.calls import Call
from momentreg.errors import MomentRegError, NeedsAllRowsError
from momentreg.formula.equations import prefix_of
from momentreg.formula.names import term_of
from momentreg.inference.cautions import strength
from momentreg.inference.cautions.figures import Figures
from momentreg.inference.cautions.sizes import ALPHA, UnitModel
from momentreg.inference.cautions.spread import (
    InfluenceSpread,
    RegressionSpread,
    Spread,
    model_from_shares,
)
from momentreg.inference.cautions.strength import Measure, Strength
from momentreg.inference.instruments.jackknife import f_tilde
from momentreg.moments.variance.dependence import Dependence
from momentreg.moments.variance.records import CapturedVariance
from momentreg.numerics.arrays import Array

T = TypeVar("T")

# A term with at least this many columns is a factor or a spline, and is watched as a whole.
_MANY_COLUMNS = 3
# A factor with more dummies is a set of fixed effects, whose coefficients nobody reads.
_MOST_DUMMIES = 40
# The most columns of one term that are measured.
_SAMPLED_COLUMNS = 5
# No bias matters if the F is this high for each instrument and one more.
_AMPLE_F = 25
_HIGHEST_AUTOCORRELATION = 0.99


@dataclass(frozen=True)
class Subject:
    """The m functions of the parameters that a test is about.

    Attributes
    ----------
    labels : sequence of str
        A name for each function.
    gradients : array of shape (m, k)
        Their derivatives in the user's parameters.
    targets : array of shape (m,), or None
        Their values under the null hypothesis, if there is one.
    jointly : bool
        Whether they are tested together, or one at a time.
    formulas : sequence of str
        Each function as ``t_test`` reads it, if they may be nonlinear. Otherwise it is empty.
    alpha : float or None
        For a confidence set, one minus its level.
    controls : frozenset of str
        The labels that the user probably does not care about. Only a severe problem with one of
        them gets a caution.
    """

    labels: Sequence[str]
    gradients: Array
    targets: Array | None = None
    jointly: bool = False
    formulas: Sequence[str] = ()
    alpha: float | None = None
    controls: frozenset[str] = frozenset()

    @classmethod
    def of_parameters(cls, names: Sequence[str], positions: Sequence[int]) -> Subject:
        """The parameters at some positions among all ``names``, one at a time."""
        gradients = np.zeros((len(positions), len(names)))
        gradients[range(len(positions)), list(positions)] = 1.0
        return cls([names[j] for j in positions], gradients)

    @classmethod
    def of_null(cls, names: Sequence[str], null: Mapping[int, float]) -> Subject:
        """The joint hypothesis that the parameters at some positions have some values."""
        subject = cls.of_parameters(names, list(null))
        return replace(subject, targets=np.array(list(null.values())), jointly=True)

    def only(self, chosen: Sequence[int]) -> Subject:
        """The subject with only the functions at these positions."""
        chosen = list(chosen)
        return replace(
            self,
            labels=[self.labels[j] for j in chosen],
            gradients=self.gradients[chosen],
            targets=None if self.targets is None else self.targets[chosen],
            formulas=[self.formulas[j] for j in chosen] if self.formulas else (),
        )

    def null_values(self, names: Sequence[str]) -> dict[str, float] | None:
        """The null hypothesis as values of parameters; None if it is not of that form."""
        if self.targets is None or not set(self.labels) <= set(names):
            return None
        return dict(zip(self.labels, self.targets.tolist()))


def watched(figures: Figures) -> Subject:
    """The coefficients whose t tests a summary's cautions are about.

    Those are the slopes. If some regressors are endogenous, the others count as controls. A term
    with many columns is represented by its typical column, and is watched only if it may be what
    the user studies, as the dummies of an event study are.
    """
    fit = figures.fit
    names = fit.names
    free = [j for j, row in enumerate(fit.basis) if row.any()]
    slopes = [j for j in free if not names[j].endswith("Intercept")] or free
    columns_by_term = defaultdict(list)
    for j in slopes:
        columns_by_term[term_of(names[j])].append(j)

    positions: list[int] = []
    long_terms = []
    for columns in columns_by_term.values():
        if len(columns) < _MANY_COLUMNS or names[columns[0]] in figures.endogenous:
            positions += columns[:_MOST_DUMMIES]
        else:
            long_terms.append(columns)
    if positions:
        long_terms = [columns for columns in long_terms if _may_be_treatment(figures, columns)]
    positions += [_typical_column(figures, columns) for columns in long_terms]

    subject = Subject.of_parameters(names, sorted(positions))
    if figures.endogenous.isdisjoint(subject.labels):
        return subject
    return replace(subject, controls=frozenset(subject.labels) - figures.endogenous)


def _may_be_treatment(figures: Figures, columns: list[int]) -> bool:
    """Whether a term's columns are few in a clustered fit, and so are not the clusters' effects."""
    counts = figures.fit.cluster_counts
    if not counts or figures.endogenous:
        return False
    return len(columns) <= _MOST_DUMMIES and all(len(columns) < count - 1 for count in counts)


def _typical_column(figures: Figures, columns: list[int]) -> int:
    """Of some evenly spaced columns of a term, that with the median number of effective units."""
    places = np.linspace(0, len(columns) - 1, min(len(columns), _SAMPLED_COLUMNS)).round()
    sampled = [columns[int(place)] for place in places]
    spread = _spread_of(figures, Subject.of_parameters(figures.fit.names, sampled).gradients)
    effective = spread.effective(figures.fit.units.codes)
    # Rounding keeps noise from choosing among columns that are alike.
    return sampled[np.argsort(effective.round(4), kind="stable")[len(sampled) // 2]]


def _spread_of(figures: Figures, gradients: Array) -> Spread:
    if figures.regression is None:
        return InfluenceSpread(figures.fit, gradients)
    return RegressionSpread(figures.fit, gradients, figures.regression)


class Evidence:
    """The diagnostics of one subject in one fit. Below, j is the position of a function.

    Attributes
    ----------
    figures : Figures
        Those of the whole fit.
    subject : Subject
        What is tested, without any function that has no standard error and so no p-value.
    test : Call or None
        The call that the user made; None for a summary, or if it cannot be written out.
    """

    def __init__(self, figures: Figures, subject: Subject, test: Call | None = None) -> None:
        self.figures = figures
        self.fit = figures.fit
        variances = self.fit.covariance_of(subject.gradients).diagonal()
        self.subject = subject.only(np.flatnonzero(variances > 0).tolist())
        self.test = test if test is not None and test.is_writable else None
        self._kept: dict[Hashable, tuple[Any, Any]] = {}

    def kept(self, key: Hashable, source: Any, compute: Callable[[], T]) -> T:
        """The figure that ``compute`` gives, computed once for each key and ``source`` object."""
        full_key = (key, id(source))
        if full_key not in self._kept:
            # Holding the source keeps its id from being used again.
            self._kept[full_key] = (source, compute())
        return self._kept[full_key][1]

    @cached_property
    def spread(self) -> Spread:
        return _spread_of(self.figures, self.subject.gradients)

    @cached_property
    def main(self) -> list[int]:
        """The positions of the functions that are not controls."""
        labels = self.subject.labels
        main = [j for j, label in enumerate(labels) if label not in self.subject.controls]
        return main or list(range(len(labels)))

    def effective(self, codes: Array | None) -> Array:
        """Each function's effective number of clusters, or of rows if ``codes`` is None."""
        return self.kept("effective", codes, lambda: self.spread.effective(codes))

    def skewness(self, codes: Array | None) -> Array:
        """The skewness of each function's estimate."""
        return self.kept("skewness", codes, lambda: self.spread.skewness(codes))

    def unit_model(self, j: int, codes: Array | None) -> UnitModel:
        """The model of function j's t test, for these clusters."""

        def compute() -> UnitModel:
            # Effects that lie within the clusters take nothing from a cluster's score.
            nests = () if codes is None else (codes,)
            absorbed = self.fit.built.source.partialled_columns(nests) / self.fit.built.nobs
            try:
                return self.spread.unit_model(j, codes, absorbed)
            except NeedsAllRowsError:  # On a Dask frame, take the effective units to be alike.
                n_units = max(round(float(self.effective(codes)[j])), 2)
                return model_from_shares(self.fit, np.full(n_units, 1 / n_units), absorbed)

        return self.kept(("model", j), codes, compute)

    def captured(self, j: int, dependence: Dependence) -> CapturedVariance:
        """How much of function j's variance a kernel over time or space captures."""

        def compute() -> CapturedVariance:
            scores = self.spread.scores(j)[:, None]
            if not dependence.serial:
                return dependence.captured_variance(scores)
            return dependence.captured_variance(scores, self.persistence(j))

        return self.kept(("captured", j), dependence, compute)

    def persistence(self, j: int) -> float:
        """The autocorrelation of function j's scores within any entities; zero if it may be noise.

        In a regression it is taken as the product of those of the residual and of the regressor.
        That is steadier than the scores' own, which is low just when a test wrongly rejects.
        """

        def compute() -> float:
            spread = self.spread
            if isinstance(spread, RegressionSpread):
                return self._unbiased(spread.residuals) * self._unbiased(spread.row_weights[:, j])
            return self._unbiased(spread.scores(j))

        return self.kept(("persistence", j), None, compute)

    def _unbiased(self, values: Array) -> float:
        """An autocorrelation r, without the bias of ``-(1 + 3r) / T`` that T periods give it."""
        figures = self.figures
        rho = figures.autocorrelation(values)
        if rho < 2 / max(len(figures.consecutive_rows[0]), 1) ** 0.5:
            return 0.0
        return min(rho + (1 + 3 * rho) / (figures.in_time.span + 1), _HIGHEST_AUTOCORRELATION)

    def strength(self, j: int) -> Strength | None:
        """How strongly function j is identified; None if that is no concern or is not measured."""
        return self.kept(("strength", j), None, lambda: self._strength(j))

    def _strength(self, j: int) -> Strength | None:
        fit = self.fit
        figures = self.figures
        if fit.built.source.coded_instruments is not None:
            return self._jackknife_strength(j)
        if fit.conditional or figures.is_exogenous or not figures.may_be_weak:
            return None
        if fit.built.first_stage_model is not None:
            return self._strength_in_linear_model(j)
        measured = self._derivative_strength(j)
        if self._is_endogenous(j) and figures.is_linear:
            return self._as_first_stage(measured)
        return measured

    def _as_first_stage(self, measured: Strength) -> Strength:
        """The strength of a linear equation's endogenous regressor, by its usual statistic."""
        figures = self.figures
        if self._n_excluded and len(figures.endogenous) == 1:
            return replace(measured, measure=Measure.EFFECTIVE_F)
        if measured.value > self._ample_f or figures.first_stage is None:
            return measured
        # What was measured is only a lower bound, so take the statistic that the summary shows.
        first_stage = figures.first_stage
        if len(first_stage.rows) > 1:
            statistic = first_stage.kleibergen_paap.statistic
            return replace(measured, measure=Measure.KLEIBERGEN_PAAP, value=statistic)
        (row,) = first_stage.rows.values()
        return replace(measured, measure=Measure.EFFECTIVE_F, value=row.effective_f)

    def _strength_in_linear_model(self, j: int) -> Strength | None:
        """The strength by 2SLS of the same equation, for a kind such as IV quantile regression.

        The noise in such a model's own derivative, as that of a density, says little about its
        instruments.
        """
        try:
            linear = Figures(self.fit.first_stage_source)
        except MomentRegError:
            return None
        names = linear.fit.names
        # Each of the kind's equations repeats the linear model's coefficients, after a prefix.
        prefixes = [prefix_of(key) for key in self.fit.built.equations]
        gradient = np.zeros(len(names))
        for name, slope in zip(self.fit.names, self.subject.gradients[j]):
            for plain_name in {name.removeprefix(prefix) for prefix in prefixes} & set(names):
                gradient[names.index(plain_name)] += abs(slope)
        (used,) = np.nonzero(gradient)
        label = names[used[0]] if len(used) == 1 else ""
        evidence = Evidence(linear, Subject([label], gradient[None]))
        return evidence.strength(0) if evidence.subject.labels else None

    def _is_endogenous(self, j: int) -> bool:
        return self.subject.labels[j] in self.figures.endogenous

    @property
    def _ample_f(self) -> float:
        return _AMPLE_F * (self.figures.extra_moments + 2)

    @cached_property
    def _n_excluded(self) -> int:
        """How many of the last instruments are the excluded ones; zero if that is not known."""
        form = self.fit.problem.moments.product_form()
        if not self.figures.is_linear or form is None or not form.orthogonal:
            return 0
        (view,) = self.fit.built.equations.values()
        n_excluded = self.figures.extra_moments + len(view.endogenous)
        return n_excluded if len(view.instruments) == n_excluded else 0

    def _derivative_strength(self, j: int) -> Strength:
        spread = self.spread
        if isinstance(spread, RegressionSpread):
            return strength.of_regression(spread, j, self._n_excluded, enough=self._ample_f)
        return strength.of_moments(self.fit, spread.derivatives, j)

    def _jackknife_strength(self, j: int) -> Strength | None:
        """The strength of instruments that are kept as codes, as UJIVE keeps them."""
        if not self._is_endogenous(j):
            return None
        try:
            test = f_tilde(self.fit, ALPHA)
        except MomentRegError:
            return None
        return Strength(Measure.JACKKNIFE, test.statistic, int(test.df), test.critical_value)
