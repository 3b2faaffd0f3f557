"""The members of ``Results`` that ask whether the instruments are valid, needed and strong.

- Valid: ``j_test`` tests all overidentifying restrictions, and ``c_test`` some of the instruments.
  A conditional method has no finite set of moments, and has ``spec_test`` instead.
- Needed: ``endogeneity_test``.
- Strong: ``first_stage`` and ``strength_test``.

The statistics are computed in ``inference.instruments``. A member here picks one, and adds the
cautions that concern its type of p-value, such as ``PValue.J``.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from momentreg.applicability import applies_if, passes
from momentreg.calls import Call, snapshot
from momentreg.checks import choice, count
from momentreg.errors import NotApplicableError, OptionError, warn
from momentreg.fitting.fit import Fit
from momentreg.inference.cautions.pvalues import PValue
from momentreg.inference.instruments.conditional_restriction import require_spec_test, spec_test
from momentreg.inference.instruments.endogeneity import endogeneity_test, require_endogeneity_test
from momentreg.inference.instruments.first_stage import COLUMNS, Strength, first_stage_strength
from momentreg.inference.instruments.jackknife import jackknife_j
from momentreg.inference.instruments.overidentification import (
    c_test,
    j_test,
    require_c_test,
    require_overidentified,
)
from momentreg.inference.instruments.reduced_form import require_first_stage
from momentreg.inference.instruments.strength import require_strength_test, strength_test
from momentreg.inference.outcomes import HypothesisTest, StrengthTest
from momentreg.inference.resampling.overidentification import bootstrap_j
from momentreg.report.grid import Grid, format_number
from momentreg.report.table import Summary
from momentreg.results.base import ResultsWithData, computed
from momentreg.results.conditions import fit_passes, fit_satisfies


class RankStatistic(float):
    """An F statistic for the joint strength of the instruments. It can be used as a number.

    Attributes
    ----------
    statistic : float
        The same number, as a plain float.
    pvalue : float
        The p-value for the null that the instruments do not identify the model.
    df : int
        The degrees of freedom of that test.
    """

    statistic: float
    pvalue: float
    df: int


def _rank_statistic(test: HypothesisTest) -> RankStatistic:
    """A test's statistic as a number that also carries its p-value and degrees of freedom."""
    number = RankStatistic(test.statistic)
    number.statistic = test.statistic
    number.pvalue = test.pvalue
    number.df = test.df
    return number


class FirstStage:
    """Statistics of the strength of the instruments. ``Results.first_stage`` returns it.

    Attributes
    ----------
    table : pandas.DataFrame
        A row for each endogenous regressor. The columns are the ``partial_r2``, Shea's partial
        R-squared ``shea_r2``, the first-stage ``f`` under the fit's covariance type with its
        ``pvalue``, Montiel Olea and Pflueger's ``effective_f``, and ``conditional_f``.
    conditional_f : pandas.Series
        Sanderson and Windmeijer's F, by endogenous regressor. It measures how well the instruments
        explain what the other endogenous regressors leave of that one.
    cragg_donald, kleibergen_paap : RankStatistic
        The joint Wald F statistics. Cragg and Donald's assumes homoskedasticity, and Kleibergen and
        Paap's uses the fit's covariance type. In a system they are those of the weakest equation.
    """

    def __init__(self, strength: Strength, covariance_label: str) -> None:
        self._rank_tests = (strength.cragg_donald, strength.kleibergen_paap)
        self._covariance_label = covariance_label
        self.table = pd.DataFrame.from_dict(strength.rows, orient="index", columns=list(COLUMNS))
        self.conditional_f = self.table["conditional_f"].copy()
        self.cragg_donald = _rank_statistic(strength.cragg_donald)
        self.kleibergen_paap = _rank_statistic(strength.kleibergen_paap)

    def summary(self, digits: int = 4) -> Summary:
        """Return the statistics as a table that can be printed or saved.

        Parameters
        ----------
        digits : int
            The number of decimal places.

        Returns
        -------
        Summary
        """
        digits = count(digits, "digits", 0)
        lines = []
        for regressor, values in zip(self.table.index, self.table.to_numpy()):
            cells = [_cell(column, value, digits) for column, value in zip(self.table, values)]
            lines.append([str(regressor), *cells])
        facts = [("Covariance", self._covariance_label)]
        for test in self._rank_tests:
            # A test has a note only if it is unavailable, and the note then says why.
            facts.append((test.name, test.note or f"{test.statistic:.3f} (p = {test.pvalue:.4f})"))
        header = ["", "partial R2", "Shea R2", "F", "P>F", "effective F", "cond. F"]
        note = (
            "The p-values test whether the instruments are irrelevant. A small one does not rule "
            "out weak instruments."
        )
        return Summary(Grid(header, [lines], "First stage", facts, [note]))

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()


def _cell(column: str, value: float, digits: int) -> str:
    """A number of the first-stage table as text. A tiny p-value is rounded, and has no exponent."""
    if column == "pvalue" and not np.isnan(value):
        return f"{value:.{digits}f}"
    return format_number(value, digits)


def _keeps_instruments_as_codes(fit: Fit) -> bool:
    """Whether this is a UJIVE fit, which never makes dummies of its instruments."""
    return fit.built.source.coded_instruments is not None


def _has_j_test(fit: Fit) -> bool:
    """Whether the model has more moments than parameters, so that there is something to test."""
    if _keeps_instruments_as_codes(fit):
        # Such a fit has one endogenous regressor, and has counted its excluded instruments.
        return fit.estimator.projected(fit, "j_test").n_excluded > 1
    return passes(require_overidentified, fit)


class InstrumentTests(ResultsWithData):
    """The members that test the instruments, and the model as a whole."""

    @applies_if(fit_satisfies(_has_j_test))
    @computed
    def j_test(
        self, kind: str | None = None, reps: int | None = None, seed: Any = None, n_jobs: int = 1
    ) -> HypothesisTest:
        """Test the overidentifying restrictions, whose null is that all moments hold.

        Parameters
        ----------
        kind : {"j", "lr", "lm", "jackknife", "sargan"}, optional
            The statistic: Hansen's J, the likelihood ratio, the Lagrange multiplier, the jackknife
            test for many instruments, or Sargan's. The default is the likelihood ratio for the
            likelihood methods and for unadjusted LIML, the jackknife test for UJIVE, and otherwise
            J. For a quadratic criterion the first three are the same. Sargan's test assumes
            homoskedastic errors, and is taken at the one-step estimate.
        reps : int, optional
            If given, the p-value comes from this many bootstrap draws, in which the moments hold.
        seed : int or numpy.random.Generator, optional
            Makes the bootstrap repeatable.
        n_jobs : int
            The number of processes for the bootstrap; -1 uses all cores.

        Returns
        -------
        HypothesisTest
        """
        fit = self._fit
        if kind is not None:
            kind = choice(kind, ("j", "lr", "lm", "jackknife", "sargan"), "kind of j_test")
        elif _keeps_instruments_as_codes(fit):
            kind = "jackknife"
        if reps is None:
            if seed is not None or n_jobs != 1:
                raise OptionError(
                    "seed and n_jobs apply only to the bootstrap. Give reps= too, or leave them "
                    "out."
                )
            if kind == "jackknife":
                return self._with_cautions(jackknife_j(fit), PValue.JACKKNIFE)
            pvalue = PValue.SARGAN if kind == "sargan" else PValue.J
            return self._with_cautions(j_test(fit, kind), pvalue)
        if kind == "jackknife":
            raise NotApplicableError("The jackknife J test has no bootstrap. Leave out reps=.")
        if kind == "sargan":
            raise NotApplicableError(
                "Sargan's test has no bootstrap. Leave out kind= to bootstrap Hansen's J test, or "
                "leave out reps=."
            )
        return self._with_cautions(bootstrap_j(fit, kind, reps, seed, n_jobs), PValue.BOOTSTRAP_J)

    @applies_if(fit_passes(require_c_test, require_overidentified))
    @computed
    def c_test(self, instruments: str | Sequence[str]) -> HypothesisTest:
        """Test that some instruments are valid, given that the others are.

        The statistic is the fall in J, or in the likelihood ratio, when those instruments are left
        out. The others must identify the model.

        Parameters
        ----------
        instruments : str or list of str
            The instruments to test. A dynamic panel also takes a term such as ``"gmm(w, 1:3)"``, a
            variable, ``"levels"``, ``"time_effects"`` or ``"ahn_schmidt"``.

        Returns
        -------
        HypothesisTest
        """
        call = Call("c_test", (snapshot(instruments),))
        return self._with_cautions(c_test(self._fit, instruments), PValue.C, test=call)

    @applies_if(fit_passes(require_endogeneity_test))
    @computed
    def endogeneity_test(self, variables: str | Sequence[str] | None = None) -> HypothesisTest:
        """Test the null that endogenous regressors of a linear equation are in fact exogenous.

        With unadjusted standard errors this is Durbin's test, or the Wu-Hausman test if
        ``small=True``. Otherwise it is the Wald test of the first-stage residuals in a
        control-function regression, under the fit's covariance type.

        Parameters
        ----------
        variables : str or list of str, optional
            The endogenous regressors to test. By default, all are tested.

        Returns
        -------
        HypothesisTest
        """
        test = endogeneity_test(self._fit, variables)
        call = Call("endogeneity_test", () if variables is None else (snapshot(variables),))
        return self._with_cautions(test, PValue.ENDOGENEITY, test=call)

    @property
    @applies_if(fit_passes(require_first_stage))
    @computed
    def first_stage(self) -> FirstStage:
        """Statistics of how strongly the instruments predict each endogenous regressor.

        They include the first-stage F and the effective F. Print the object to see them all. For
        the first-stage regression itself, use ``first_stage_fit``.
        """
        statistics = first_stage_strength(self._fit)
        f_column = COLUMNS.index("f")
        if any(np.isnan(row[f_column]) for row in statistics.rows.values()):
            reason = statistics.kleibergen_paap.note or (
                "The covariance of the instruments' first-stage coefficients is singular. With "
                "clustering, the test needs more clusters than instruments."
            )
            warn(f"The first-stage F is unavailable. {reason}")
        return FirstStage(statistics, self._reporter.covariance_label())

    @applies_if(fit_passes(require_strength_test))
    @computed
    def strength_test(
        self, kind: str | None = None, tau: float = 0.1, alpha: float = 0.05
    ) -> StrengthTest:
        """Test the null that the instruments of the only endogenous regressor are weak.

        Parameters
        ----------
        kind : {"exact", "simplified", "jackknife"}, optional
            The first two use the effective F of Montiel Olea and Pflueger (2013). ``"exact"``
            computes its critical value for this covariance, and ``"simplified"`` takes an upper
            bound. ``"jackknife"`` is the F-tilde of Mikusheva and Sun (2022), for many
            instruments. The default is ``"jackknife"`` after UJIVE, and otherwise ``"exact"``.
        tau : float
            For the effective F, the share of the worst-case bias that is tolerated.
        alpha : float
            The significance level at which ``critical_value`` is computed.

        Returns
        -------
        StrengthTest
            The instruments pass if its ``statistic`` is above its ``critical_value``.
        """
        test = strength_test(self._fit, kind, tau, alpha)
        if np.isnan(test.statistic):
            warn(f"{test.name} is unavailable. {test.note}")
        return test

    @applies_if(fit_passes(require_spec_test))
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
        """Test that the residual has mean zero at every value of the conditioning variables.

        It needs a model with ``given=``, fitted by a conditional method such as ``smd``.

        Parameters
        ----------
        kind : {"icm", "max-el"}
            ``"icm"`` is the integrated conditional moment test, a kernel test with a multiplier
            bootstrap. ``"max-el"`` is Berger's maximum of empirical likelihood ratios over random
            frequencies. Its size is unreliable.
        seed : int or numpy.random.Generator, optional
            Makes the result repeatable.
        reps : int, optional
            For ``"icm"``, the number of bootstrap draws. The default is 999.
        radius : float, optional
            For ``"max-el"``, the radius of the ball from which the frequencies are drawn. The
            default is 5.
        frequencies : int, optional
            For ``"max-el"``, how many frequencies are drawn. The default is pi times the squared
            radius.

        Returns
        -------
        HypothesisTest
        """
        test = spec_test(self._fit, kind, seed, reps, radius, frequencies)
        return self._with_cautions(test, PValue.SPECIFICATION)
