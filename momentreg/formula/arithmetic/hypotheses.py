"""Reads a hypothesis such as ``"a / b = 1"`` and evaluates it, with its gradient, at the estimate.

t tests, Wald tests, the delta method and linear constraints all take such text. Commas separate
its restrictions. Each becomes a function of the parameters, and a *target* for that function:

>>> functions = read_hypothesis("a / b = 1, a = b", ["a", "b"], params=np.array([1.0, 2.0]))
>>> functions.null
'a / b = 1, a - b = 0'
>>> functions.values.tolist(), functions.gradients.tolist()
([0.5, -1.0], [[0.5, -0.25], [1.0, -1.0]])

The hard part is that a coefficient's name can look like code, as ``C(g)[T.1]``, ``demand:inc`` and
``log(x)`` do. So the model's names are first found in the text and put in backticks. The rest is
read and differentiated as a nonlinear equation is. A ``Phrase`` is a run of the text's tokens.
"""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from momentreg.checks import listing, position, squeezed, suggestion
from momentreg.errors import FormulaError
from momentreg.formula.arithmetic.primitives import NUMERIC, log_with_base
from momentreg.formula.arithmetic.programs import parse_program
from momentreg.formula.arithmetic.symbolic import compile_expression
from momentreg.formula.expressions import Expression
from momentreg.formula.syntax import SHIFTS, STATEFUL
from momentreg.formula.tokens import Phrase, tokenize
from momentreg.numerics.arrays import Array

# The most restrictions that the text of a null hypothesis spells out.
_MAX_LISTED = 12
# Functions that make terms of a formula, and so cannot be meant as arithmetic on coefficients.
_TERM_FUNCTIONS = (*SHIFTS, *STATEFUL, "C", "factor", "as.factor", "s", "expect")


@dataclass(frozen=True)
class Functions:
    """m functions of the k parameters, evaluated at the estimate.

    Attributes
    ----------
    labels : list of str
        The text of each function.
    values : array of shape (m,)
    gradients : array of shape (m, k)
    targets : array of shape (m,)
        The value that the null hypothesis gives each function.
    formulas : sequence of str
        Each function as text that ``read_hypothesis`` reads. It is empty if they came as a matrix.
    """

    labels: list[str]
    values: Array
    gradients: Array
    targets: Array
    formulas: Sequence[str] = ()

    @property
    def null(self) -> str:
        """The null hypothesis as text, such as ``a - b = 0, c = 1``."""
        restrictions = (f"{label} = {target:g}" for label, target in zip(self.labels, self.targets))
        return listing(restrictions, _MAX_LISTED)


class _Restriction(NamedTuple):
    """One of the ``Functions``: its text, its value, its gradient of shape (k,), and its target."""

    label: str
    value: float
    gradient: Array
    target: float


def read_hypothesis(text: str, names: list[str], params: Array, linear: bool = False) -> Functions:
    """The functions in a hypothesis, at the values ``params`` of the parameters ``names``.

    A restriction without ``=`` has the target zero, and ``a = b = c`` means ``a = c, b = c``. With
    ``linear``, a function that is not linear in the parameters is an error.
    """
    restrictions = []
    for phrase in tokenize(_with_names_quoted(text, names)).split(","):
        if phrase.bracketed:
            phrase = phrase[1:-1]
        *earlier_sides, last_side = phrase.split("=", "==")
        if not earlier_sides:
            restrictions.append(_restriction(last_side, None, names, params, linear=linear))
        for side in earlier_sides:
            restrictions.append(_restriction(side, last_side, names, params, linear=linear))
    labels, values, gradients, targets = zip(*restrictions)
    return Functions(
        list(labels), np.array(values), np.array(gradients), np.array(targets), formulas=labels
    )


def _restriction(
    left: Phrase, right: Phrase | None, names: list[str], params: Array, *, linear: bool
) -> _Restriction:
    """The restriction ``left = right``, or ``left = 0`` if there is no right side."""
    label = left.text.replace("`", "")
    value, gradient = _value_and_gradient(left, names, params, linear=linear)
    target = 0.0
    if right is not None:
        right_value, right_gradient = _value_and_gradient(right, names, params, linear=linear)
        if right_gradient.any():
            # The right side moves with the parameters too, so the function is the difference.
            subtracted = right.text.replace("`", "")
            label += f" - {subtracted}" if len(right.tokens) == 1 else f" - ({subtracted})"
            value = value - right_value
            gradient = gradient - right_gradient
        else:
            target = right_value
    if not gradient.any():
        raise FormulaError(
            f"{label} does not depend on the parameters at the estimate: its derivatives are all "
            "zero there. Check that it names a parameter, and that its terms do not cancel."
        )
    return _Restriction(label, value, gradient, target)


def _value_and_gradient(
    side: Phrase, names: list[str], params: Array, *, linear: bool
) -> tuple[float, Array]:
    """One side of a restriction at ``params``, and its gradient in all k parameters."""
    _refuse_unknown_terms(side, names)
    quotable_names = [_quotable(name) for name in names]
    # A program is arithmetic with lists of what it uses: data, indexes and scalar parameters.
    program = parse_program(quotable_names, side)
    constants = [_constant(datum, side, names) for datum in program.data]
    if program.indexes:
        raise side.error(
            "index() has no meaning in a hypothesis. Name the coefficients, as result.params does."
        )
    used = [quotable_names.index(name) for name in program.scalars]
    compiled = compile_expression(program.source, n_arguments=len(used), n_data=len(constants))
    if linear and not compiled.linear:
        raise side.error(
            "A constraint must be linear in the parameters. To impose a nonlinear one, "
            "substitute it into a nonlinear formula, as in 'y ~ a + b*x + b^2*z' with "
            "params={'a': 0, 'b': 1} and instruments='x + z'."
        )
    gradient = np.zeros(len(names))
    if used:
        gradient[used] = compiled.gradient(*params[used], *constants)
    value = float(compiled.value(*params[used], *constants))
    if not np.isfinite(value + gradient.sum()):
        raise side.error(
            f"{side.text} is not finite, or has no derivative, at the estimate. Look for a "
            "division by zero, or for the log or root of a number that is not positive."
        )
    return value, gradient


def _constant(datum: Expression, side: Phrase, names: list[str]) -> np.float64:
    """The value of a part of a hypothesis that has no parameter in it, such as ``log(2)``."""
    if datum.references:
        # The parser takes any name that is no parameter for a column of data.
        raise _unknown_parameter(next(iter(datum.columns()), datum.label), side, names)
    functions: dict[str, Any] = {"__builtins__": {}, "np": np, **NUMERIC, "log": log_with_base}
    try:
        with np.errstate(all="ignore"):
            value = float(eval(datum.code, functions))
    except Exception:  # A hypothesis is code, and can raise anything.
        raise side.error(
            f"{datum.label} cannot be computed in a hypothesis. Write its value as a number."
        ) from None
    if not np.isfinite(value):
        raise side.error(f"{datum.label} is not a finite number.")
    return np.float64(value)


def _refuse_unknown_terms(phrase: Phrase, names: list[str]) -> None:
    """Raise an error for what is spelt like a coefficient, as ``a:x``, ``g[T.2]`` or ``lag(x)``.

    The model's own names are in backticks by now, so any such spelling is of a name that it lacks.
    """
    term_functions = set(_TERM_FUNCTIONS)
    if any("I(" in name for name in names):
        # In a model that has such terms, I(x^2) is a mistyped one, not the square of a coefficient.
        term_functions.add("I")
    for operand in phrase.split("+", "-", "*", "/", "^", "**", ","):
        if not operand:
            continue
        first = operand.tokens[0]
        outer_texts = {token.text for token in operand.tokens if token.depth == first.depth}
        calls_term_function = operand.is_call(0) and first.text in term_functions
        if ":" in outer_texts or "[" in outer_texts or calls_term_function:
            raise _unknown_parameter(operand.text.replace("`", ""), operand, names)
        if operand.is_call(0):
            _refuse_unknown_terms(operand[2 : operand.closing(1)], names)
        elif operand.bracketed:
            _refuse_unknown_terms(operand[1:-1], names)


def _unknown_parameter(name: str, phrase: Phrase, names: list[str]) -> FormulaError:
    """The error for a name in the phrase that is not among the parameters' ``names``."""
    return phrase.error(f"Unknown parameter {name!r}. {suggestion(name, names)}")


def _quotable(name: str) -> str:
    """The name in a form that can stand between backticks: with apostrophes for any of its own."""
    return name.replace("`", "'")


def _with_names_quoted(text: str, names: list[str]) -> str:
    """The text with backticks around each name such as ``C(g)[T.1]`` or ``demand:inc``.

    Spaces in such a name are optional, unless they tell it from another. Names that the user put in
    backticks are checked, and respelt as the model has them.
    """
    # squeezed() takes out what may be spelt either way: spaces, np., and ** for ^.
    odd_names = [
        name for name in names if not name.isidentifier() and squeezed(name) in squeezed(text)
    ]
    ambiguous = [name for name in odd_names if _reads_as_arithmetic(name, names)]
    patterns = []
    # The longest names come first, so that one which contains another is matched whole.
    for name in sorted(odd_names, key=lambda name: -len(squeezed(name))):
        spelling = re.escape(name) if name in ambiguous else _any_spelling(name)
        patterns.append(rf"(?<![\w.]){spelling}(?![\w.])")
    patterns.append("(?P<quoted>`[^`]*`)")

    def quote(match: re.Match[str]) -> str:
        written = match.group()
        if written in ambiguous:
            raise FormulaError(
                f"{written!r} is a parameter's name, but also reads as arithmetic. Write "
                f"`{written}` for the parameter, with the backticks. For the arithmetic, add "
                "spaces or parentheses so that it differs from the name."
            )
        if match["quoted"] and written not in names:
            written = written[1:-1]
        name = names[position(written, names, "parameter")]
        return f"`{_quotable(name)}`"

    return re.sub("|".join(patterns), quote, text)


def _reads_as_arithmetic(name: str, names: list[str]) -> bool:
    """Whether a name, such as ``a-b`` or ``2019``, is arithmetic in numbers and other names."""
    if re.match(r"\s*[^\W\d][\w.]*\(", name):
        return False  # A call, such as log(x), is always taken as the name.
    other_names = set(names) - {name}
    operands = [operand.strip() for operand in re.split(r"[-+*/^=,()]", name)]
    return all(
        operand in other_names or re.fullmatch(r"[\d.]+", operand)
        for operand in operands
        if operand
    )


def _any_spelling(name: str) -> str:
    """A pattern for a name with any spaces, with ``^`` or ``**``, and with or without ``np.``."""
    patterns = []
    # Each piece is a function's name with its parenthesis, or else a single character.
    for piece in re.findall(r"\w+\(|.", squeezed(name)):
        with_spaces = r"\s*".join(map(re.escape, piece))
        if piece == "^":
            patterns.append(r"(?:\^|\*\*)")
        elif len(piece) > 1:
            patterns.append(rf"(?:np\.)?{with_spaces}")
        else:
            patterns.append(with_spaces)
    return r"\s*".join(patterns)
