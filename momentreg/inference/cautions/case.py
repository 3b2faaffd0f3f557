"""What a rule reads: the evidence on a subject, and the procedure by which it is tested.

The same evidence is judged under the user's own procedure, and then under others that could be
advised. So a rule takes the method and the covariance from its ``Case``. The evidence itself, such
as the residuals and the first stage's F, stays that of the user's fit.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from momentreg.calls import TypedCalls
from momentreg.estimators.base import Estimator
from momentreg.fitting.covariance.options import CovarianceOptions
from momentreg.fitting.fit import Fit
from momentreg.inference.cautions.evidence import Evidence
from momentreg.inference.cautions.figures import Figures
from momentreg.inference.cautions.pvalues import PValue
from momentreg.inference.cautions.sizes import ALPHA, NORMAL_CRITICAL
from momentreg.moments.variance.dependence import Dependence
from momentreg.numerics.arrays import Array
from momentreg.numerics.distributions import critical_ratio


@dataclass(frozen=True)
class Procedure:
    """A way to get a p-value: the method, the covariance and the test.

    Attributes
    ----------
    method : str
        The estimator's name.
    estimator : Estimator
        That estimator. Only its traits are read.
    options : CovarianceOptions
        The choice of covariance.
    dependence : Dependence
        The dependence between rows that it allows.
    pvalue : PValue
        The type of test.
    windmeijer : bool
        Whether the standard errors have Windmeijer's correction for the estimated weight matrix.
    """

    method: str
    estimator: Estimator
    options: CovarianceOptions
    dependence: Dependence
    pvalue: PValue
    windmeijer: bool

    @classmethod
    def of(cls, fit: Fit, pvalue: PValue) -> Procedure:
        """The procedure of a test after this fit."""
        windmeijer = bool(fit.estimator.windmeijer)
        dependence = fit.problem.dependence
        return cls(fit.method, fit.estimator, fit.options, dependence, pvalue, windmeijer)

    @property
    def is_adjusted(self) -> bool:
        """Whether the test uses HC2, HC3, CR2, CR3 or Bekker's covariance. Only Wald's does."""
        return self.pvalue is PValue.WALD and self.options.adjusted

    @property
    def updates_weights(self) -> bool:
        """Whether the method is CUE or a likelihood method, whose weights move with theta."""
        return self.estimator.needs_independent_units or self.method == "cue"

    @property
    def is_self_normalised(self) -> bool:
        """Whether it is the ratio test of CUE or LIML, whose variance is taken under the null.

        Noise in that variance makes the test reject less often, and not more.
        """
        return self.pvalue is PValue.RATIO and (self.method == "cue" or self.estimator.allows_many)


@dataclass(frozen=True)
class Case:
    """Some evidence under one procedure. ``typed`` has the user's calls, for writing a remedy."""

    evidence: Evidence
    procedure: Procedure
    typed: TypedCalls

    @property
    def fit(self) -> Fit:
        """The fit on which the evidence was measured."""
        return self.evidence.fit

    @property
    def figures(self) -> Figures:
        return self.evidence.figures

    @property
    def pvalue(self) -> PValue:
        return self.procedure.pvalue

    def functions(self) -> Iterator[tuple[int, str]]:
        """The position and the label of each tested function."""
        return enumerate(self.evidence.subject.labels)

    @property
    def n_restrictions(self) -> int:
        """The number of functions in one test."""
        subject = self.evidence.subject
        return len(subject.labels) if subject.jointly else 1

    @property
    def chi2_df(self) -> int:
        """The degrees of freedom of the test's statistic in large samples."""
        extra_moments = self.figures.extra_moments
        if self.pvalue in (PValue.AR, PValue.WALD_FORM):
            return extra_moments + self.n_restrictions
        return extra_moments if self.pvalue is PValue.J else self.n_restrictions

    # The independent units.

    @property
    def n_units(self) -> int:
        """The number of units that limits the covariance's rank, as the summary counts them."""
        return self.procedure.dependence.units(self.fit.n).size

    @cached_property
    def unit_codes(self) -> list[Array | None]:
        """For each dimension of clustering, each row's cluster. None stands for single rows.

        Rows that share a period under Driscoll-Kraay, or a place under Conley, are a cluster too.
        """
        dependence = self.procedure.dependence
        if dependence.clusters:
            return list(dependence.clusters)
        return list(dependence.nests) or [dependence.units(self.fit.n).codes]

    @property
    def has_independent_observations(self) -> bool:
        """Whether the units are the model's own observations: its rows, or a panel's entities."""
        procedure = self.procedure
        if self.figures.observes_entities:
            return not procedure.options.clusters and not procedure.dependence.spatial
        return procedure.dependence.independent

    @property
    def unit_name(self) -> str:
        """What a caution calls the independent units."""
        dependence = self.procedure.dependence
        if self.has_independent_observations:
            return "entities" if self.figures.observes_entities else "observations"
        if dependence.serial:
            return "periods" if dependence.nests or self.figures.is_one_series else "observations"
        return dependence.units(self.fit.n).name

    @cached_property
    def information(self) -> float:
        """The effective number of units from which a covariance matrix is estimated.

        For independent observations it is three times the evenness of their squared scores, since
        a squared normal variable has an evenness of a third. That gives a third of the rows if the
        regressor is normal too, and fewer if the tails are heavy. For places it is twice their
        effective number, as the kernel's weights are about a half. Clusters count for at least half
        of their number, because other moments than the tested one spread over more of them.
        """
        evidence = self.evidence
        dependence = self.procedure.dependence
        if dependence.serial:
            return evidence.captured(evidence.main[0], dependence).degrees
        if self.has_independent_observations:
            by_scores = 3 * float(np.median(evidence.spread.weighty_rows[evidence.main]))
            return min(by_scores, self.n_units)
        if dependence.spatial:
            return 2 * float(np.median([self.effective_places(j) for j in evidence.main]))
        effective = min(np.median(evidence.effective(c)[evidence.main]) for c in self.unit_codes)
        return max(float(effective), self.n_units / 2)

    def effective_places(self, j: int) -> float:
        """How many independent places a spatial kernel K leaves: ``1 / s'Ks``, for the shares s."""
        dependence = self.procedure.dependence

        def compute() -> float:
            shares = self.evidence.spread.shares(j, None)
            return 1 / float(shares @ dependence.apply(shares))

        return self.evidence.kept(("places", j), dependence, compute)

    # The degrees of freedom.

    @cached_property
    def absorbed_share(self) -> float:
        """The share of the degrees of freedom that fixed effects and smooth terms use.

        Effects that lie within clusters do not count.
        """
        built = self.fit.built
        return built.source.partialled_columns(self.procedure.dependence.nests) / built.nobs

    @property
    def used_share(self) -> float:
        """The share that those and the parameters use together."""
        return self.absorbed_share + self.fit.n_equation_params / self.fit.built.nobs

    @cached_property
    def critical_value(self) -> float:
        """The value that a 5% test needs of an estimate over its uncorrected standard error."""
        options = self.procedure.options
        dependence = self.procedure.dependence
        if dependence.own_degrees is not None:
            return float(critical_ratio(ALPHA, dependence.own_degrees))
        if self.pvalue not in (PValue.WALD, PValue.WALD_FORM, PValue.ENDOGENEITY):
            return NORMAL_CRITICAL
        nobs = self.fit.built.nobs
        residual_df = max(round(nobs * (1 - self.used_share)), 1)
        critical = NORMAL_CRITICAL
        if options.small:
            df = dependence.degrees_of_freedom(self.fit.n, residual_df)
            critical = float(critical_ratio(ALPHA, df))
        if options.corrected and not options.adjusted:
            critical *= dependence.small_sample_correction(nobs, residual_df) ** 0.5
        return critical
