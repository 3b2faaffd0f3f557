"""Instrument strength."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from momentreg.fitting.fit import Fit
from momentreg.inference.instruments.reduced_form import (
    endogenous_forms,
)
from momentreg.inference.instruments.strength import patnaik
from momentreg.inference.outcomes import HypothesisTest, chi2_test
from momentreg.numerics.distributions import Law
from momentreg.numerics.linalg import (
    inverse,
    quadratic_form,
)

COLUMNS = ("partial_r2", "shea_r2", "f", "pvalue", "effective_f", "conditional_f")


@dataclass(frozen=True)
class Strength:
    """A row of COLUMNS per endogenous regressor, and the two rank statistics on the F scale.

    In a system the rank statistics are those of the weakest equation. ``threshold`` is the
    simplified critical value of the effective F, where there is one endogenous regressor.
    """

    rows: dict[str, tuple[float, ...]]
    cragg_donald: HypothesisTest
    kleibergen_paap: HypothesisTest
    threshold: float


def strength(fit: Fit) -> Strength:
    rows: dict[str, tuple[float, ...]] = {}
    ranks, threshold, fit = [], np.nan, fit.first_stage_source
    for form in endogenous_forms(fit, "first_stage"):
        first = form.coefficients.within(np.eye(len(form.scales))[:, 1:])
        size, width = first.values.shape
        explained = first.values.T @ first.values
        total = explained + form.residuals[:, 1:].T @ form.residuals[:, 1:]
        inverted = inverse(explained)
        shea = inverse(total).diagonal() / inverted.diagonal()
        enough = fit.can_test(size)
        for j, unit in enumerate(np.eye(width)):
            wald = first.ratio(unit) if enough else np.nan
            test = chi2_test("", "", wald, size, fit.law(size, form.columns))
            # Sanderson and Windmeijer: what the other regressors' first stages leave of this one's.
            apart = inverted[j]
            conditional = first.ratio(apart) / (size - width + 1) if enough else np.nan
            effective = explained[j, j] / (np.trace(first.variance(unit, unit)) or np.nan)
            rows[fit.names[form.endogenous[j]]] = (
                explained[j, j] / total[j, j],
                shea[j],
                wald / size,
                test.pvalue,
                effective,
                conditional,
            )
        if width == 1 and len(rows) == 1:
            threshold = patnaik(first.covariance[0, :, 0], 1 / 0.1, 0.05)[1]
        shares, vectors = linalg.eigh(explained, total)
        weakest = vectors[:, 0]
        free = np.linalg.svd(first.values @ vectors)[0][:, width - 1 :]
        robust = quadratic_form(
            first.values @ weakest @ free, free.T @ first.variance(weakest, weakest) @ free
        )
        rows_left = fit.spare(form.columns) if fit.options.corrected else fit.n
        plain = rows_left * shares[0] / (1 - shares[0])
        df = size - width + 1
        robust = robust if fit.can_test(df) else np.nan
        ranks.append(
            (
                _rank_test("Cragg-Donald", plain, df, size, fit),
                _rank_test("Kleibergen-Paap", robust, df, size, fit),
            )
        )
    plain_test, robust_test = (
        min(tests, key=lambda test: np.nan_to_num(test.statistic)) for tests in zip(*ranks)
    )
    return Strength(rows, plain_test, robust_test, threshold if len(rows) == 1 else np.nan)


def _rank_test(name: str, statistic: float, df: int, instruments: int, fit: Fit) -> HypothesisTest:
    note = fit.why_singular(df) if np.isnan(statistic) else ""
    law = fit.law(df) if name == "Kleibergen-Paap" else Law()
    test = chi2_test(name, "", statistic, df, law)
    return HypothesisTest(
        f"{name} Wald F",
        "the instruments do not identify the endogenous regressors",
        max(float(statistic), 0.0) / instruments,
        test.pvalue,
        df,
        f"chi2({df}) / {instruments}" if law.df_denom is None else f"scaled {test.distribution}",
        note=note,
    )
