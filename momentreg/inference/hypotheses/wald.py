"""The Wald test of any functions of the parameters, and the ways in which a user can write them.

A hypothesis says that r functions equal given targets. It is held as ``Functions``, which has their
labels, their ``values`` at the estimate, their (r, k) ``gradients``, and the ``targets``. The code
needs only a ``BaseFit``, which is an estimate with its covariance, so it also serves a result that
was loaded without its data.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from momentreg.checks import labelled
from momentreg.errors import OptionError
from momentreg.fitting.base_fit import BaseFit
from momentreg.formula.arithmetic.hypotheses import Functions, read_hypothesis
from momentreg.inference.outcomes import HypothesisTest, chi2_test, unavailable
from momentreg.numerics.arrays import Array
from momentreg.numerics.distributions import Law
from momentreg.numerics.linalg import independent_columns, quadratic_form, triangular_inverse

_NAME = "Wald test"
# Keeps a parameter without variance in the check of the restrictions' rank.
_TINY = 1e-300


def read_functions(fit: BaseFit, given: Any) -> Functions:
    """Read a user's hypothesis.

    It may be text such as ``"a = b, c = 0"``, a list of such strings, a dict or Series of values
    by name, a matrix R for ``R params = 0``, or a pair (R, r) for ``R params = r``.
    """
    # A DataFrame has items too, but is a matrix.
    if hasattr(given, "items") and np.ndim(given) < 2:
        fixed = fit.read_null(given)
        return _linear_functions(fit, np.eye(len(fit.names))[list(fixed)], list(fixed.values()))
    if isinstance(given, list | tuple) and given and all(isinstance(item, str) for item in given):
        given = ", ".join(given)
    if isinstance(given, str):
        return read_hypothesis(given, fit.names, fit.params)
    # A tuple of two numbers is a row of R, and not a pair (R, r).
    if isinstance(given, tuple) and len(given) == 2 and np.ndim(given[0]) > 0:
        return _linear_functions(fit, *given)
    return _linear_functions(fit, given, targets=0.0)


def _linear_functions(fit: BaseFit, matrix: Any, targets: Any) -> Functions:
    """Check the user's hypothesis ``matrix @ params = targets``, and label its restrictions.

    A pandas matrix is read by its labels where they name parameters, and may then leave some out.
    """
    if hasattr(matrix, "to_frame"):
        matrix = matrix.to_frame().T  # A Series is one restriction.
    # Each column's position among the parameters; None means that their order is kept.
    positions = labelled(getattr(matrix, "columns", ()), fit.names, "parameter in the matrix")
    targets = _in_order_of_rows(targets, matrix)
    try:
        gradients = np.atleast_2d(np.asarray(matrix, dtype=float))
        if positions is not None:
            gradients = gradients @ np.eye(len(fit.names))[positions]
        values = gradients @ fit.params
        targets = np.broadcast_to(np.ravel(targets).astype(float), len(gradients))
        is_valid = (
            gradients.ndim == 2
            and gradients.any(axis=1).all()
            and np.isfinite(values + targets).all()
        )
    except (TypeError, ValueError):
        is_valid = False
    if not is_valid:
        raise OptionError(
            f"Write a hypothesis as text, such as '{fit.names[-1]} = 0', or as a matrix R "
            f"or a pair (R, r) with {len(fit.names)} columns."
        )
    labels = [_combination_label(gradient, fit.names) for gradient in gradients]
    return Functions(labels, values, gradients, targets)


def _in_order_of_rows(targets: Any, matrix: Any) -> Any:
    """The targets, reordered to match the matrix if both are pandas objects with the same index."""
    if not hasattr(targets, "reindex"):
        return targets
    row_labels = matrix.axes[0] if hasattr(matrix, "axes") else ()
    if set(targets.index) == set(row_labels) and targets.index.is_unique:
        return targets.reindex(matrix.index)
    return targets


def _combination_label(coefficients: Array, names: list[str]) -> str:
    """A linear combination of the parameters as text, such as ``"a + 2 * b"``."""
    terms = []
    for coefficient, name in zip(coefficients, names):
        if coefficient == 1:
            terms.append(name)
        elif coefficient != 0:
            terms.append(f"{coefficient:g} * {name}")
    return " + ".join(terms)


def wald_test(fit: BaseFit, functions: Functions) -> HypothesisTest:
    """Test the null that r functions of the parameters equal their targets.

    The statistic is ``d'(A V A')^-1 d``. Here d is the values less the targets, A is the (r, k)
    gradient in theta, and V is the covariance of theta. Under the null it is chi-squared(r). With
    ``small=True``, or a covariance that has degrees of freedom of its own, it is reported as an F.
    """
    df = len(functions.labels)
    gradients = functions.gradients @ fit.basis  # A; the basis is the params' derivative in theta.
    if fit.fixed(functions.gradients).any():
        reason = (
            "The model's constraints fix a tested quantity, so it has no variance. Leave it out "
            "of the hypothesis, or fit the model without that constraint."
        )
        return unavailable(_NAME, functions.null, df, reason)
    _require_independent(fit, gradients, functions.null)
    # There is no test if the variance of one function (``degenerate``), or of some combination of
    # them (``singular``), is only rounding noise.
    if fit.sandwich.degenerate(gradients).any() or fit.sandwich.singular(gradients):
        return unavailable(_NAME, functions.null, df, fit.why_singular(df))

    distances = functions.values - functions.targets
    if df > 1:
        # Forming AVA' would square the condition number of A, which raw powers of a year make
        # large. With A' = QR, the same statistic comes from the distances R'^-1 d and gradients Q'.
        gradients, upper = fit.sandwich.spanning(gradients)
        distances = triangular_inverse(upper).T @ distances
    statistic = quadratic_form(distances, gradients @ fit.theta_covariance @ gradients.T)
    if np.isnan(statistic) or not fit.can_test(df):
        return unavailable(_NAME, functions.null, df, fit.why_singular(df))

    # A ``Law`` is the null distribution: an F if it has denominator degrees of freedom, and else
    # chi-squared. Only a covariance with degrees of freedom of its own, such as CR2, gives one.
    law = fit.sandwich.law(gradients)
    if law is None:
        law = Law(df_denom=fit.denominator())
    # The law's ``scale`` multiplies the statistic. It is NaN if no such F exists.
    if np.isnan(law.scale):
        reason = (
            f"Too few degrees of freedom are left for a joint test of {df} restrictions. Test "
            "fewer restrictions at a time."
        )
        return unavailable(_NAME, functions.null, df, reason)
    # This takes the statistic on the chi-squared scale, and reports it as an F if the law is one.
    return chi2_test(_NAME, functions.null, statistic, df, law)


def _require_independent(fit: BaseFit, gradients: Array, null: str) -> None:
    """Raise an error if the restrictions' (r, k) gradients in theta are linearly dependent."""
    # Measure each coordinate by its sampling error, so that its scale does not decide the rank.
    # The variance itself can be zero, as when influence rows cancel within clusters. So use the
    # gross variance, which is what it would be if nothing cancelled.
    scales = np.sqrt(fit.sandwich.gross_variances) + _TINY
    if not np.isfinite(scales).all():
        return
    # With a floor of zero, a restriction is dependent only if the others span it up to rounding.
    floor = np.zeros(len(gradients))
    independent, _, _ = independent_columns((gradients * scales).T, floor=floor)
    if len(independent) < len(gradients):
        raise OptionError(
            f"These restrictions repeat or contradict each other: {null}. Remove one."
        )
