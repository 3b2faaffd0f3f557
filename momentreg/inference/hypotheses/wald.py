"""Functions of the parameters, read from text or given as a matrix, and their Wald tests."""

from __future__ import annotations

import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from momentreg.errors import FormulaError, OptionError, listing, suggestion
from momentreg.fitting.fit import Fit
from momentreg.formula.programs import parse_program
from momentreg.formula.symbolic import compile_expression
from momentreg.formula.tokens import Phrase, tokenize
from momentreg.inference.outcomes import HypothesisTest, chi2_test, unavailable
from momentreg.numerics.arrays import Array
from momentreg.numerics.linalg import independent_columns, quadratic_form


@dataclass(frozen=True)
class Functions:
    """Functions at the estimate, their gradients, and the values they are compared with."""

    labels: list[str]
    values: Array
    gradients: Array
    targets: Array

    def covariance(self, fit: Fit) -> Array:
        inner = self.gradients @ fit.basis
        return inner @ fit.inner_covariance @ inner.T

    @property
    def null(self) -> str:
        return listing(
            (f"{label} = {target:g}" for label, target in zip(self.labels, self.targets)), 12
        )


def read_functions(fit: Fit, given: Any) -> Functions:
    """From ``"a = b, c = 0"``, a list of such strings, a dict of values, R, or (R, r)."""
    if hasattr(given, "items") and np.ndim(given) < 2:
        fixed = fit.hypothesis(given)
        return _from_matrix(fit, np.eye(len(fit.names))[list(fixed)], list(fixed.values()))
    if isinstance(given, list | tuple) and given and all(isinstance(item, str) for item in given):
        given = ", ".join(given)
    if not isinstance(given, str):
        paired = isinstance(given, tuple) and len(given) == 2 and np.ndim(given[0]) > 0
        return _from_matrix(fit, *(given if paired else (given, 0.0)))
    rows = []
    for phrase in tokenize(_quoted(given, fit.names)).split(","):
        if phrase and phrase.tokens[0].text == "(" and phrase.closing(0) == len(phrase.tokens) - 1:
            phrase = phrase[1:-1]
        *sides, last = phrase.split("=", "==")
        rows += [_function(fit, side, last) for side in sides] or [_function(fit, last, None)]
    labels, values, gradients, targets = zip(*rows)
    return Functions(list(labels), np.array(values), np.array(gradients), np.array(targets))


def _quoted(text: str, names: list[str]) -> str:
    """Put backticks around names such as ``C(g)[T.1]`` or ``demand:inc``."""
    odd = sorted((name for name in names if not name.isidentifier()), key=len, reverse=True)
    if not odd:
        return text
    patterns = [r"\s*".join(map(re.escape, name.replace(" ", ""))) for name in odd]
    pattern = "|".join([*(rf"(?<![\w.])`?({p})`?(?![\w.])" for p in patterns), "`[^`]*`"])

    def quote(match: re.Match[str]) -> str:
        return (
            match.group()
            if match.lastindex is None
            else f"`{odd[match.lastindex - 1].replace('`', chr(39))}`"
        )

    return re.sub(pattern, quote, text)


def _function(fit: Fit, left: Phrase, right: Phrase | None) -> tuple[str, float, Array, float]:
    names = [name.replace("`", "'") for name in fit.names]

    def evaluate(phrase: Phrase) -> tuple[float, Array]:
        program = parse_program(names, phrase)
        for unknown in program.data:
            name = next(iter(unknown.columns()), unknown.label)
            raise phrase.error(f"Unknown parameter {name!r}. {suggestion(name, fit.names)}")
        if program.indexes:
            raise phrase.error("index() has no meaning in a hypothesis.")
        positions = [names.index(name) for name in program.scalars]
        compiled, gradient = (
            compile_expression(program.source, len(positions), 0),
            np.zeros(len(names)),
        )
        gradient[positions] = compiled.gradient(*fit.params[positions]) if positions else []
        value = float(compiled.value(*fit.params[positions]))
        if not np.isfinite(value + gradient.sum()):
            raise phrase.error("This is not finite, or has no derivative, at the estimate.")
        return value, gradient

    label, (value, gradient) = left.text.replace("`", ""), evaluate(left)
    target, other = (0.0, 0 * gradient) if right is None else evaluate(right)
    if right is not None and other.any():
        shown = right.text.replace("`", "")
        label = f"{label} - {shown if len(right.tokens) == 1 else f'({shown})'}"
        value, gradient, target = value - target, gradient - other, 0.0
    if not gradient.any():
        raise FormulaError(f"{label} does not depend on the parameters at the estimate.")
    return label, value, gradient, target


def _from_matrix(fit: Fit, matrix: Any, targets: Any) -> Functions:
    try:
        rows = np.atleast_2d(np.asarray(matrix, dtype=float))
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


def wald_test(fit: Fit, given: Any) -> HypothesisTest:
    functions = read_functions(fit, given)
    df, inner = len(functions.labels), functions.gradients @ fit.basis
    reach = np.sqrt(np.abs(fit.inner_covariance.diagonal())) + 1e-300
    if (
        np.isfinite(reach).all()
        and len(independent_columns((inner * reach).T, np.zeros(df))[0]) < df
    ):
        raise OptionError(
            f"These restrictions repeat or contradict each other: {functions.null}. Remove one."
        )
    statistic = quadratic_form(functions.values - functions.targets, functions.covariance(fit))
    if np.isnan(statistic) or not fit.can_test(df):
        return unavailable("Wald test", functions.null, df, fit.cluster_counts)
    return chi2_test("Wald test", functions.null, statistic, df, fit.denominator())
