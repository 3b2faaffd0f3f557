"""Functions of the parameters, read from text or given as a matrix, and their Wald tests."""

from __future__ import annotations

import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from momentreg.checks import labelled, listing, position, squeezed, suggestion
from momentreg.errors import FormulaError, OptionError
from momentreg.fitting.fit import Fit
from momentreg.formula.programs import parse_program
from momentreg.formula.symbolic import compile_expression
from momentreg.formula.tokens import Phrase, tokenize
from momentreg.inference.outcomes import HypothesisTest, chi2_test, unavailable
from momentreg.numerics.arrays import Array
from momentreg.numerics.distributions import Law
from momentreg.numerics.linalg import independent_columns, quadratic_form


@dataclass(frozen=True)
class Functions:
    """Functions at the estimate, their gradients, and the values they are compared with."""

    labels: list[str]
    values: Array
    gradients: Array
    targets: Array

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
        if phrase.bracketed:
            phrase = phrase[1:-1]
        *sides, last = phrase.split("=", "==")
        rows += [_function(fit, side, last) for side in sides] or [_function(fit, last, None)]
    labels, values, gradients, targets = zip(*rows)
    return Functions(list(labels), np.array(values), np.array(gradients), np.array(targets))


def _is_arithmetic(name: str, names: list[str]) -> bool:
    """Whether a name, such as ``a-b`` or ``2019``, also reads as arithmetic in other names."""
    pieces = [piece.strip() for piece in re.split(r"[-+*/^=,()]", name) if piece.strip()]
    others = {*names} - {name}
    is_call = re.match(r"\s*[^\W\d][\w.]*\(", name)
    return not is_call and all(p in others or re.fullmatch(r"[\d.]+", p) for p in pieces)


def _spellings(name: str) -> str:
    """A pattern for every text that ``squeezed`` takes to this name."""
    parts = []
    for piece in re.findall(r"\w+\(|.", squeezed(name)):
        spaced = r"\s*".join(map(re.escape, piece))
        parts.append(r"(?:\^|\*\*)" if piece == "^" else spaced)
        if len(piece) > 1:
            parts[-1] = rf"(?:np\.)?{spaced}"
    return r"\s*".join(parts)


def _quoted(text: str, names: list[str]) -> str:
    """Put backticks around names such as ``C(g)[T.1]`` or ``demand:inc``.

    Spaces in such a name are optional, unless they tell it from another.
    """
    odd = [name for name in names if not name.isidentifier() and squeezed(name) in squeezed(text)]
    doubtful = [name for name in odd if _is_arithmetic(name, names)]
    patterns = [
        re.escape(name) if name in doubtful else _spellings(name)
        for name in sorted(odd, key=lambda name: -len(squeezed(name)))
    ]

    def quote(match: re.Match[str]) -> str:
        written = match.group()
        if written in doubtful:
            raise FormulaError(
                f"{written!r} is a parameter's name, but also reads as arithmetic. Write "
                f"`{written}` for the parameter, or space or bracket the arithmetic differently."
            )
        if written not in names and match.group("quoted"):
            written = written[1:-1]
        name = names[position(written, names, "parameter")]
        return f"`{name.replace('`', chr(39))}`"

    bare = [rf"(?<![\w.]){pattern}(?![\w.])" for pattern in patterns]
    return re.sub("|".join([*bare, "(?P<quoted>`[^`]*`)"]), quote, text)


def _function(fit: Fit, left: Phrase, right: Phrase | None) -> tuple[str, float, Array, float]:
    names = [name.replace("`", "'") for name in fit.names]

    def evaluate(phrase: Phrase) -> tuple[float, Array]:
        for i, token in enumerate(phrase.tokens):
            if token.text == "I" and phrase.is_call(i) and any("I(" in name for name in names):
                # As arithmetic it would be a function of other coefficients, under a term's name.
                term = phrase[i : phrase.closing(i + 1) + 1].text.replace("`", "")
                raise phrase.error(f"Unknown parameter {term!r}. {suggestion(term, fit.names)}")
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


def wald_test(fit: Fit, functions: Functions) -> HypothesisTest:
    df, inner = len(functions.labels), functions.gradients @ fit.basis
    reach = np.sqrt(fit.sandwich.size) + 1e-300
    if (
        np.isfinite(reach).all()
        and len(independent_columns((inner * reach).T, np.zeros(df))[0]) < df
    ):
        raise OptionError(
            f"These restrictions repeat or contradict each other: {functions.null}. Remove one."
        )
    covariance = fit.covariance_of(functions.gradients)
    statistic = quadratic_form(functions.values - functions.targets, covariance)
    if np.isnan(statistic) or fit.sandwich.singular(inner) or not fit.can_test(df):
        return unavailable("Wald test", functions.null, df, fit.why_singular(df))
    law = fit.sandwich.law(inner) or Law(fit.denominator())
    if np.isnan(law.scale):
        reason = f"Too few degrees of freedom are left for {df} restrictions. Test fewer."
        return unavailable("Wald test", functions.null, df, reason)
    return chi2_test("Wald test", functions.null, statistic, df, law)
