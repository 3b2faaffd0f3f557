"""Functions of the parameters, read from text or given as a matrix, and their Wald tests."""

from __future__ import annotations

from typing import Any

import numpy as np

from momentreg.checks import labelled
from momentreg.errors import OptionError
from momentreg.fitting.base_fit import BaseFit
from momentreg.formula.arithmetic.hypotheses import Functions, read_text
from momentreg.inference.outcomes import HypothesisTest, chi2_test, unavailable
from momentreg.numerics.distributions import Law
from momentreg.numerics.linalg import independent_columns, quadratic_form, triangular_inverse


def read_functions(fit: BaseFit, given: Any) -> Functions:
    """From ``"a = b, c = 0"``, a list of such strings, a dict of values, R, or (R, r)."""
    if hasattr(given, "items") and np.ndim(given) < 2:
        fixed = fit.hypothesis(given)
        return _from_matrix(fit, np.eye(len(fit.names))[list(fixed)], list(fixed.values()))
    if isinstance(given, list | tuple) and given and all(isinstance(item, str) for item in given):
        given = ", ".join(given)
    if not isinstance(given, str):
        paired = isinstance(given, tuple) and len(given) == 2 and np.ndim(given[0]) > 0
        return _from_matrix(fit, *(given if paired else (given, 0.0)))
    return read_text(given, fit.names, fit.params)


def _from_matrix(fit: BaseFit, matrix: Any, targets: Any) -> Functions:
    matrix = matrix.to_frame().T if hasattr(matrix, "to_frame") else matrix
    places = labelled(getattr(matrix, "columns", ()), fit.names, "parameter in the matrix")
    if hasattr(targets, "reindex") and set(targets.index) == set(getattr(matrix, "axes", [()])[0]):
        targets = targets.reindex(matrix.index) if targets.index.is_unique else targets
    try:
        rows = np.atleast_2d(np.asarray(matrix, dtype=float))
        if places is not None:
            rows = rows @ np.eye(len(fit.names))[places]
        values, targets = (
            rows @ fit.params,
            np.broadcast_to(np.ravel(targets).astype(float), len(rows)),
        )
        if rows.ndim > 2 or not rows.any(axis=1).all() or not np.isfinite(values + targets).all():
            raise ValueError
    except (TypeError, ValueError):
        raise OptionError(
            f"Write a hypothesis as text, such as '{fit.names[-1]} = 0', or as a matrix R "
            "or a pair "
            f"(R, r) with {len(fit.names)} columns."
        ) from None
    labels = [
        " + ".join(name if w == 1 else f"{w:g} * {name}" for w, name in zip(row, fit.names) if w)
        for row in rows
    ]
    return Functions(labels, values, rows, targets)


def wald_test(fit: BaseFit, functions: Functions) -> HypothesisTest:
    df, inner = len(functions.labels), functions.gradients @ fit.basis
    if fit.fixed(functions.gradients).any():
        reason = "The model's constraints fix what is tested. Leave that out."
        return unavailable("Wald test", functions.null, df, reason)
    reach = np.sqrt(fit.sandwich.gross_variances) + 1e-300
    if (
        np.isfinite(reach).all()
        and len(independent_columns((inner * reach).T, np.zeros(df))[0]) < df
    ):
        raise OptionError(
            f"These restrictions repeat or contradict each other: {functions.null}. Remove one."
        )
    gaps, statistic = functions.values - functions.targets, np.nan
    if not (fit.sandwich.degenerate(inner).any() or fit.sandwich.singular(inner)):
        # For A' = QR, d'(AVA')^-1 d is found from R'^-1 d and Q'VQ. Forming AVA' would square the
        # condition of A, which raw powers of a year make large.
        if df > 1:
            inner, upper = fit.sandwich.spanning(inner)
            gaps = triangular_inverse(upper).T @ gaps
        statistic = quadratic_form(gaps, inner @ fit.inner_covariance @ inner.T)
    if np.isnan(statistic) or not fit.can_test(df):
        return unavailable("Wald test", functions.null, df, fit.why_singular(df))
    law = fit.sandwich.law(inner) or Law(fit.denominator())
    if np.isnan(law.scale):
        reason = f"Too few degrees of freedom are left for {df} restrictions. Test fewer."
        return unavailable("Wald test", functions.null, df, reason)
    return chi2_test("Wald test", functions.null, statistic, df, law)
