"""Functions of the parameters, read from text."""

from __future__ import annotations

import re
from dataclasses import dataclass

import numpy as np

from momentreg.checks import listing, position, squeezed, suggestion
from momentreg.errors import FormulaError
from momentreg.formula.arithmetic.programs import parse_program
from momentreg.formula.arithmetic.symbolic import compile_expression
from momentreg.formula.syntax import SHIFTS, STATEFUL
from momentreg.formula.tokens import Phrase, tokenize
from momentreg.numerics.arrays import Array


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


def read_text(text: str, names: list[str], params: Array, linear: bool = False) -> Functions:
    """From ``"a = b, c = 0"``, at these parameters. With ``linear``, others are refused."""
    rows = []
    for phrase in tokenize(_quoted(text, names)).split(","):
        if phrase.bracketed:
            phrase = phrase[1:-1]
        *sides, last = phrase.split("=", "==")
        pairs: list[tuple[Phrase, Phrase | None]] = [(side, last) for side in sides] or [
            (last, None)
        ]
        rows += [_function(names, params, left, right, linear) for left, right in pairs]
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


def _refuse_unknown_terms(phrase: Phrase, known: list[str]) -> None:
    """Refuse what is spelt like a coefficient of a formula, as ``a:x``, ``g[T.2]`` or ``lag(x)``.

    The model's own names are in backticks by now, so any such spelling is of a name that it lacks.
    """
    term_functions = {*SHIFTS, *STATEFUL, "C", "factor", "as.factor", "s", "expect"}
    if any("I(" in name for name in known):
        # As arithmetic it would be a function of other coefficients, under a term's name.
        term_functions.add("I")
    for operand in phrase.split("+", "-", "*", "/", "^", "**", ","):
        if not operand:
            continue
        first = operand.tokens[0]
        is_term = any(t.text in (":", "[") and t.depth == first.depth for t in operand.tokens)
        if is_term or (operand.is_call(0) and first.text in term_functions):
            name = operand.text.replace("`", "")
            raise operand.error(f"Unknown parameter {name!r}. {suggestion(name, known)}")
        if operand.is_call(0):
            _refuse_unknown_terms(operand[2 : operand.closing(1)], known)
        elif operand.bracketed:
            _refuse_unknown_terms(operand[1:-1], known)


def _function(
    known: list[str], params: Array, left: Phrase, right: Phrase | None, linear: bool
) -> tuple[str, float, Array, float]:
    names = [name.replace("`", "'") for name in known]

    def evaluate(phrase: Phrase) -> tuple[float, Array]:
        _refuse_unknown_terms(phrase, known)
        program = parse_program(names, phrase)
        for unknown in program.data:
            name = next(iter(unknown.columns()), unknown.label)
            raise phrase.error(f"Unknown parameter {name!r}. {suggestion(name, known)}")
        if program.indexes:
            raise phrase.error("index() has no meaning in a hypothesis.")
        positions = [names.index(name) for name in program.scalars]
        compiled, gradient = (
            compile_expression(program.source, len(positions), 0),
            np.zeros(len(names)),
        )
        if linear and not compiled.linear:
            raise phrase.error("A constraint must be linear. Write this into a nonlinear formula.")
        gradient[positions] = compiled.gradient(*params[positions]) if positions else []
        value = float(compiled.value(*params[positions]))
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
