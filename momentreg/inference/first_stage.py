"""Instrument strength, and the test of whether instruments are needed at all."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg

from momentreg.errors import NotApplicableError, listing, position
from momentreg.inference.fit import Fit
from momentreg.inference.outcomes import HypothesisTest, chi2_test, singular_reason, unavailable
from momentreg.inference.reduced_form import ReducedForm, reduced_form, require_linear
from momentreg.numerics.arrays import Array, scaled
from momentreg.numerics.linalg import (
    independent_columns,
    inverse,
    quadratic_form,
    triangle,
    triangular_inverse,
)

COLUMNS = ("partial_r2", "shea_r2", "f", "pvalue", "effective_f")


@dataclass(frozen=True)
class Strength:
    """A row of COLUMNS per endogenous regressor, and the two rank statistics on the F scale.

    In a system the rank statistics are those of the weakest equation.
    """

    rows: dict[str, tuple[float, ...]]
    cragg_donald: HypothesisTest
    kleibergen_paap: HypothesisTest


def _forms(fit: Fit, what: str) -> list[ReducedForm]:
    require_linear(fit, what)
    forms = [reduced_form(fit, j) for j in range(len(fit.built.equations))]
    forms = [form for form in forms if form.endogenous]
    if not forms:
        raise NotApplicableError(f"{what} does not apply: the model has no endogenous regressor.")
    if any(len(form.coefficients.values) < len(form.endogenous) for form in forms):
        raise NotApplicableError(
            f"{what} needs each equation to be identified by its own instruments."
        )
    return forms


def strength(fit: Fit) -> Strength:
    rows: dict[str, tuple[float, ...]] = {}
    ranks = []
    for form in _forms(fit, "first_stage"):
        first = form.coefficients.within(np.eye(len(form.scales))[:, 1:])
        size, width = first.values.shape
        explained = first.values.T @ first.values
        total = explained + form.residuals[:, 1:].T @ form.residuals[:, 1:]
        shea = inverse(total).diagonal() / inverse(explained).diagonal()
        # The scores of a regression sum to zero, which costs one cluster.
        enough = min(fit.cluster_counts, default=np.inf) > size
        for j, unit in enumerate(np.eye(width)):
            test = chi2_test(
                "", "", first.ratio(unit) if enough else np.nan, size, fit.denominator(form.columns)
            )
            ratio = test.statistic / (size if test.df_denom is None else 1)
            effective = explained[j, j] / np.trace(first.variance(unit, unit))
            rows[fit.names[form.endogenous[j]]] = (
                explained[j, j] / total[j, j],
                shea[j],
                ratio,
                test.pvalue,
                effective,
            )
        shares, vectors = linalg.eigh(explained, total)
        weakest = vectors[:, 0]
        free = np.linalg.svd(first.values @ vectors)[0][:, width - 1 :]
        robust = quadratic_form(
            first.values @ weakest @ free, free.T @ first.variance(weakest, weakest) @ free
        )
        rows_left = fit.spare(form.columns) if fit.spec.small or fit.spec.kind == "HC1" else fit.n
        plain = rows_left * shares[0] / (1 - shares[0])
        df = size - width + 1
        robust = robust if min(fit.cluster_counts, default=np.inf) > df else np.nan
        ranks.append(
            (
                _rank_test("Cragg-Donald", plain, df, size, fit),
                _rank_test("Kleibergen-Paap", robust, df, size, fit),
            )
        )
    plain_tests, robust_tests = zip(*ranks)
    return Strength(
        rows,
        *(
            min(tests, key=lambda test: np.nan_to_num(test.statistic))
            for tests in (plain_tests, robust_tests)
        ),
    )


def _rank_test(name: str, statistic: float, df: int, instruments: int, fit: Fit) -> HypothesisTest:
    note = singular_reason(df, fit.cluster_counts) if np.isnan(statistic) else ""
    test = chi2_test(name, "", statistic, df)
    return HypothesisTest(
        f"{name} Wald F",
        "the instruments do not identify the endogenous regressors",
        test.statistic / instruments,
        test.pvalue,
        df,
        f"chi2({df}) / {instruments}",
        note=note,
    )


def endogeneity_test(fit: Fit, variables: Any = None) -> HypothesisTest:
    """The control-function regression: do the first-stage residuals explain the response?"""
    form, *others = _forms(fit, "endogeneity_test")
    if others or len(fit.built.equations) > 1:
        raise NotApplicableError(
            "endogeneity_test is for one equation. Fit the equation on its own."
        )
    names = [fit.names[j] for j in form.endogenous]
    variables = (
        names
        if variables is None
        else [variables]
        if isinstance(variables, str)
        else list(variables)
    )
    tested = sorted({position(name, names, "endogenous regressor") for name in variables})
    if not tested:
        raise NotApplicableError("Name at least one endogenous regressor.")
    both = form.instruments @ form.coefficients.values + form.residuals
    y, x, controls = both[:, 0], both[:, 1:], form.residuals[:, 1:][:, tested]
    # Under the null the tested regressors are instruments, so only the others are projected.
    controls = controls @ _orthonormaliser(controls)
    fitted = x - form.residuals[:, 1:] + controls @ (controls.T @ form.residuals[:, 1:])
    restricted = y - x @ np.linalg.solve(fitted.T @ fitted, fitted.T @ y)
    added = controls - fitted @ np.linalg.solve(fitted.T @ fitted, fitted.T @ controls)
    added = added @ _orthonormaliser(added)
    score, df = added.T @ restricted, added.shape[1]
    null, columns = (
        f"{listing(names[j] for j in tested)} can be treated as exogenous",
        fit.width + df,
    )
    if fit.problem.homoskedastic and not fit.spec.small:
        return chi2_test(
            "Durbin test of endogeneity",
            null,
            fit.n * (score @ score) / (restricted @ restricted),
            df,
        )
    left = restricted - added @ score
    if fit.problem.homoskedastic:
        name, variance = "Wu-Hausman test of endogeneity", np.eye(df) * (left @ left) / fit.n
    else:
        name, variance = (
            "Robust Durbin-Wu-Hausman test",
            fit.problem.dependence.outer(scaled(added, left), fit.problem.mass),
        )
    if fit.spec.small or fit.spec.kind == "HC1":
        variance = variance * fit.small_factor(columns)
    statistic = quadratic_form(score, variance)
    if np.isnan(statistic):
        return unavailable(name, null, df, fit.cluster_counts)
    return chi2_test(name, null, statistic, df, fit.denominator(columns))


def _orthonormaliser(tall: Array) -> Array:
    kept, _, upper = independent_columns(triangle(tall))
    return np.eye(tall.shape[1])[:, kept] @ triangular_inverse(upper)
