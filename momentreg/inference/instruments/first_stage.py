"""The first-stage statistics of ``result.first_stage``, which measure the instruments' strength.

The first stage regresses an equation's m endogenous regressors X on its L excluded instruments,
with the controls partialled out of both. The instruments are made orthonormal, so the (L, m)
coefficients P give the explained cross-products ``P'P``. Column j of P is P_j, and V_j is its
covariance under the fit's ``cov_type``.

Some statistics describe one regressor. The two *rank* statistics test the null that P has a rank
below m, so that some combination of the regressors is not explained at all.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import linalg

from momentreg.fitting.fit import Fit
from momentreg.inference.instruments.coefficients import Coefficients
from momentreg.inference.instruments.reduced_form import ReducedForm, endogenous_forms
from momentreg.inference.instruments.strength import patnaik
from momentreg.inference.outcomes import HypothesisTest, chi2_test
from momentreg.numerics.arrays import Array
from momentreg.numerics.distributions import Law
from momentreg.numerics.linalg import inverse, quadratic_form

# The threshold of the effective F is for a test, at this significance, of the null that the bias
# may exceed this share of its worst case.
_ALPHA = 0.05
_TOLERATED_BIAS = 0.1


class RegressorStrength(NamedTuple):
    """How well the excluded instruments explain one endogenous regressor, x_j.

    Attributes
    ----------
    partial_r2 : float
        ``P_j'P_j / x_j'x_j``.
    shea_r2 : float
        Shea's partial R-squared, ``[(X'X)^-1]_jj / [(P'P)^-1]_jj``, which allows for the other
        endogenous regressors.
    f, pvalue : float
        The first-stage F, ``P_j' V_j^-1 P_j / L``, and its p-value for the null ``P_j = 0``.
    effective_f : float
        Montiel Olea and Pflueger's (2013) ``P_j'P_j / tr(V_j)``.
    conditional_f : float
        Sanderson and Windmeijer's F: the Wald statistic for what the other regressors' first stages
        leave of this one's, over ``L - m + 1``.
    """

    partial_r2: float
    shea_r2: float
    f: float
    pvalue: float
    effective_f: float
    conditional_f: float


# The columns of the user's table.
COLUMNS = RegressorStrength._fields


@dataclass(frozen=True)
class Strength:
    """All first-stage statistics of a fit.

    Attributes
    ----------
    rows : dict
        The statistics of each endogenous regressor, by the name of its parameter.
    cragg_donald, kleibergen_paap : HypothesisTest
        The rank statistics on the F scale: under homoskedasticity, and under the fit's covariance.
        In a system, each is that of the equation where it is least.
    threshold : float
        Montiel Olea and Pflueger's simplified critical value of the effective F. It is NaN unless
        there is just one endogenous regressor.
    """

    rows: dict[str, RegressorStrength]
    cragg_donald: HypothesisTest
    kleibergen_paap: HypothesisTest
    threshold: float


def first_stage_strength(fit: Fit) -> Strength:
    """Compute the first-stage statistics of every equation that has an endogenous regressor."""
    fit = fit.first_stage_source  # The fit itself, or 2SLS if it has no linear first stage.
    by_name: dict[str, RegressorStrength] = {}
    cragg_donalds = []
    kleibergen_paaps = []
    threshold = np.nan
    for form in endogenous_forms(fit, "first_stage"):
        stage = _FirstStage(fit, form)
        names = [fit.names[j] for j in form.endogenous]
        by_name.update(zip(names, stage.by_regressor()))
        threshold = stage.threshold() if len(by_name) == 1 else np.nan
        cragg_donald, kleibergen_paap = stage.rank_tests()
        cragg_donalds.append(cragg_donald)
        kleibergen_paaps.append(kleibergen_paap)
    return Strength(by_name, _weakest(cragg_donalds), _weakest(kleibergen_paaps), threshold)


def _weakest(tests: list[HypothesisTest]) -> HypothesisTest:
    """The test with the least statistic, where an unavailable one counts as zero."""
    return min(tests, key=lambda test: np.nan_to_num(test.statistic))


class _FirstStage:
    """The first stage of one equation, taken from its reduced form.

    The reduced form's first column is the equation's residual, and the others are X.

    Attributes
    ----------
    coefficients : Coefficients
        P with its covariance. For a combination b of the regressors, its ``wald(b)`` is the Wald
        statistic of ``Pb = 0``, and ``covariance_of(b, b)`` is the covariance of ``Pb``.
    explained, total : arrays of shape (m, m)
        ``P'P`` and ``X'X``.
    n_instruments, n_excluded : int
        The number of all instruments, with the controls; and L.
    rank_df : int
        ``L - m + 1``, the number of restrictions that lower the rank of P by one.
    """

    def __init__(self, fit: Fit, form: ReducedForm) -> None:
        self.fit = fit
        self.coefficients: Coefficients = form.coefficients.without_first_column()
        self.explained = self.coefficients.values.T @ self.coefficients.values
        self.total = self.explained + form.residuals[:, 1:].T @ form.residuals[:, 1:]
        self.n_instruments = form.n_instruments
        self.n_excluded = form.n_excluded
        self.rank_df = form.n_excluded - len(form.endogenous) + 1

    def by_regressor(self) -> list[RegressorStrength]:
        """The statistics of each endogenous regressor, in order."""
        coefficients = self.coefficients
        n_excluded = self.n_excluded
        inverse_explained = inverse(self.explained)
        shea_r2 = inverse(self.total).diagonal() / inverse_explained.diagonal()
        can_test = self.fit.can_test(n_excluded)
        law = self.fit.law(n_excluded, self.n_instruments)
        statistics = []
        for j, regressor in enumerate(np.eye(len(self.explained))):
            wald = conditional_wald = np.nan
            if can_test:
                wald = coefficients.wald(regressor)
                # P times this combination is a multiple of what the other columns leave of P_j.
                conditional_wald = coefficients.wald(inverse_explained[j])
            noise = np.trace(coefficients.covariance_of(regressor, regressor))
            statistics.append(
                RegressorStrength(
                    partial_r2=self.explained[j, j] / self.total[j, j],
                    shea_r2=shea_r2[j],
                    f=wald / n_excluded,
                    pvalue=chi2_test(
                        name="", null="", statistic=wald, df=n_excluded, law=law
                    ).pvalue,
                    effective_f=self.explained[j, j] / noise if noise else np.nan,
                    conditional_f=conditional_wald / self.rank_df,
                )
            )
        return statistics

    def threshold(self) -> float:
        """The simplified critical value of the effective F, for a lone endogenous regressor."""
        covariance = self.coefficients.covariance[0, :, 0]
        return patnaik(covariance, 1 / _TOLERATED_BIAS, _ALPHA).critical_value

    def rank_tests(self) -> tuple[HypothesisTest, HypothesisTest]:
        """Cragg and Donald's test, and Kleibergen and Paap's.

        Let s be the least share that the instruments explain of any combination of X. Cragg and
        Donald's statistic is ``n s / (1 - s)``. With the small-sample correction, the first stage's
        residual degrees of freedom stand in place of n.
        """
        fit = self.fit
        shares, combinations = linalg.eigh(self.explained, self.total)
        robust = self._kleibergen_paap(combinations)
        n_rows = fit.residual_df(self.n_instruments) if fit.options.corrected else fit.n
        plain = n_rows * shares[0] / (1 - shares[0])
        if not fit.can_test(self.rank_df):
            robust = np.nan
        return (
            self._on_f_scale("Cragg-Donald", plain, Law()),  # Always chi-squared.
            self._on_f_scale("Kleibergen-Paap", robust, fit.law(self.rank_df)),
        )

    def _kleibergen_paap(self, combinations: Array) -> float:
        """The Wald statistic that the instruments do not explain the weakest combination of X.

        ``combinations`` has the m canonical ones as columns, the weakest first. Of its L
        coefficients, only the part outside the span of the other m - 1 combinations' is tested.
        """
        values = self.coefficients.values
        weakest = combinations[:, 0]
        directions, _, _ = np.linalg.svd(values @ combinations)
        tested = directions[:, len(combinations) - 1 :]
        covariance = tested.T @ self.coefficients.covariance_of(weakest, weakest) @ tested
        return quadratic_form(values @ weakest @ tested, covariance)

    def _on_f_scale(self, name: str, statistic: float, law: Law) -> HypothesisTest:
        """A rank test, from its chi-squared statistic. By convention that is shown divided by L."""
        df = self.rank_df
        note = self.fit.why_singular(df) if np.isnan(statistic) else ""
        test = chi2_test(name, "", statistic, df, law)
        if law.df_denom is None:
            distribution = f"chi2({df}) / {self.n_excluded}"
        else:
            distribution = f"scaled {test.distribution}"
        return HypothesisTest(
            name=f"{name} Wald F",
            null="the instruments do not identify the endogenous regressors",
            statistic=max(float(statistic), 0.0) / self.n_excluded,
            pvalue=test.pvalue,
            df=df,
            distribution=distribution,
            note=note,
        )
