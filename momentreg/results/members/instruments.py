"""Whether the moments hold, and the instruments are needed and strong."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from momentreg.checks import choice, count
from momentreg.errors import NotApplicableError, OptionError, warn
from momentreg.inference.cautions.pvalues import ENDOGENEITY, JACKKNIFE, SARGAN, SPECIFICATION, C, J
from momentreg.inference.instruments.conditional_restriction import spec_test
from momentreg.inference.instruments.endogeneity import endogeneity_test
from momentreg.inference.instruments.first_stage import COLUMNS, Strength, strength
from momentreg.inference.instruments.jackknife import jackknife_j
from momentreg.inference.instruments.overidentification import c_test, j_test
from momentreg.inference.instruments.strength import strength_test
from momentreg.inference.outcomes import HypothesisTest, StrengthTest
from momentreg.inference.resampling.overidentification import bootstrap_j
from momentreg.report.grid import Grid, figure
from momentreg.report.table import Summary
from momentreg.results.base import Members, computed


class RankStatistic(float):
    """An F statistic of instrument strength, usable as a number.

    Attributes
    ----------
    statistic, pvalue, df
        The statistic again, and the test that the instruments do not identify the model.
    """

    statistic: float
    pvalue: float
    df: int


def _rank_statistic(test: HypothesisTest) -> RankStatistic:
    out = RankStatistic(test.statistic)
    out.statistic, out.pvalue, out.df = test.statistic, test.pvalue, test.df
    return out


class FirstStage:
    """The strength of the instruments.

    Attributes
    ----------
    table : pandas.DataFrame
        For each endogenous regressor: ``partial_r2``, ``shea_r2``, ``f`` under the fit's
        covariance type with its ``pvalue``, the Montiel Olea-Pflueger ``effective_f``, and the
        Sanderson-Windmeijer ``conditional_f``.
    conditional_f : pandas.Series
        That column: the F for what the other endogenous regressors leave of each.
    cragg_donald, kleibergen_paap : RankStatistic
        Joint Wald F statistics, under homoskedasticity and under the fit's covariance type.
        In a system they are those of the weakest equation.
    """

    def __init__(self, strength: Strength, covariance: str) -> None:
        self._tests, self._covariance = (
            (strength.cragg_donald, strength.kleibergen_paap),
            covariance,
        )
        self.table = pd.DataFrame.from_dict(strength.rows, orient="index", columns=list(COLUMNS))
        self.conditional_f = self.table["conditional_f"].copy()
        self.cragg_donald, self.kleibergen_paap = map(_rank_statistic, self._tests)

    def summary(self, digits: int = 4) -> Summary:
        """The diagnostics as a table, with this many decimal places."""
        digits = count(digits, "digits", 0)
        rows = [
            [
                str(name),
                *(
                    figure(v, digits) if j != 3 or np.isnan(v) else f"{v:.{digits}f}"
                    for j, v in enumerate(values)
                ),
            ]
            for name, values in zip(self.table.index, self.table.to_numpy())
        ]
        facts = [("Covariance", self._covariance)]
        facts += [
            (test.name, test.note or f"{test.statistic:.3f} (p = {test.pvalue:.4f})")
            for test in self._tests
        ]
        header = ["", "partial R2", "Shea R2", "F", "P>F", "effective F", "cond. F"]
        note = "The p-values test for no identification at all, not for weak instruments."
        return Summary(Grid(header, [rows], "First stage", facts, [note]))

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()


class Diagnostics(Members):
    """Tests of the instruments and of the model."""

    @computed
    def j_test(
        self, kind: str | None = None, reps: int | None = None, seed: Any = None, n_jobs: int = 1
    ) -> HypothesisTest:
        """Test the overidentifying restrictions.

        Parameters
        ----------
        kind : {"j", "lr", "lm", "jackknife", "sargan"}, optional
            By default the method's own: the likelihood ratio for the likelihood methods and for
            unadjusted LIML, the jackknife test for UJIVE, and otherwise J. For a quadratic
            criterion the first three coincide. Sargan's assumes homoskedastic errors, and is
            taken at the one-step estimate.
        reps : int, optional
            Take the p-value from this many bootstrap draws, in which the moments hold.
        seed, n_jobs : optional
            As for ``bootstrap``.
        """
        fit, kinds = self._fit, ("j", "lr", "lm", "jackknife", "sargan")
        own = None if fit.built.source.coded is None else "jackknife"
        kind = own if kind is None else choice(kind, kinds, "kind of j_test")
        if reps is None and (seed is not None or n_jobs != 1):
            raise OptionError("seed and n_jobs belong to the bootstrap. Give reps= too.")
        if kind == "jackknife":
            if reps is not None:
                raise NotApplicableError("The jackknife J has no bootstrap. Leave out reps=.")
            return self._noted(jackknife_j(fit), JACKKNIFE)
        if kind == "sargan" and reps is not None:
            raise NotApplicableError("Sargan's test has no bootstrap. Leave out kind=.")
        if reps is None:
            return self._noted(j_test(fit, kind), SARGAN if kind == "sargan" else J)
        return bootstrap_j(fit, kind, reps, seed, n_jobs)

    @computed
    def c_test(self, instruments: str | Sequence[str]) -> HypothesisTest:
        """Test some instruments, given that the others are valid, by a difference in J or LR.

        A dynamic panel also takes a term such as ``"gmm(w, 1:3)"``, a variable, ``"levels"``,
        ``"time_effects"`` and ``"ahn_schmidt"``.
        """
        return self._noted(c_test(self._fit, instruments), C)

    @computed
    def endogeneity_test(self, variables: str | Sequence[str] | None = None) -> HypothesisTest:
        """Test whether endogenous regressors, by default all, can be treated as exogenous.

        Unadjusted fits get Durbin's test, or Wu-Hausman's with ``small=True``. Other fits get the
        control-function Wald test under their covariance type.
        """
        return self._noted(endogeneity_test(self._fit, variables), ENDOGENEITY)

    @property
    @computed
    def first_stage(self) -> FirstStage:
        """Diagnostics of instrument strength."""
        found = strength(self._fit)
        if any(np.isnan(row[2]) for row in found.rows.values()):
            reason = found.kleibergen_paap.note or "It needs more clusters than instruments."
            warn(f"The first-stage F is unavailable. {reason}")
        return FirstStage(found, self._reporter.covariance_label())

    @computed
    def strength_test(
        self, kind: str | None = None, tau: float = 0.1, alpha: float = 0.05
    ) -> StrengthTest:
        """Test the null that the instruments of the one endogenous regressor are weak.

        Parameters
        ----------
        kind : {"exact", "simplified", "jackknife"}, optional
            Montiel Olea and Pflueger's effective F, with the critical value for this covariance
            (the default) or its upper bound; or Mikusheva and Sun's F-tilde, UJIVE's default.
        tau : float
            For the effective F, the share of the worst-case bias that is tolerated.
        alpha : float
            The level of ``critical_value``.
        """
        test = strength_test(self._fit, kind, tau, alpha)
        if np.isnan(test.statistic):
            warn(f"{test.name} is unavailable. {test.note}")
        return test

    @computed
    def spec_test(
        self,
        kind: str = "icm",
        seed: Any = None,
        *,
        reps: int | None = None,
        radius: float | None = None,
        frequencies: int | None = None,
    ) -> HypothesisTest:
        """Test a conditional restriction against any alternative.

        Parameters
        ----------
        kind : {"icm", "max-el"}
            The kernel test with a multiplier bootstrap, or Berger's maximum of EL ratios, whose
            size is unreliable.
        seed : int or numpy.random.Generator, optional
            Makes the result repeatable.
        reps : int, optional
            For ``"icm"``, the number of draws; 999 by default.
        radius, frequencies : optional
            For ``"max-el"``, the ball of frequencies (5) and how many are drawn (pi times the
            squared radius).
        """
        test = spec_test(self._fit, kind, seed, reps, radius, frequencies)
        return self._noted(test, SPECIFICATION)
