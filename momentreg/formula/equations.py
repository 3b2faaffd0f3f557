"""Reads the text of equations into specifications, and decides which of them are linear.

The same text means different things in the two cases. Among linear terms ``- 1`` removes the
intercept, and in nonlinear arithmetic it subtracts one. An equation is nonlinear if it has no left
side, calls ``index()``, or uses an *estimated name*: a parameter from ``params=``, or a definition
from ``define=``.

>>> texts = {"demand": "q ~ x + [p ~ z]", "mean": "~ x - mu"}
>>> specs = parse_equations(texts, instruments=None, params=["mu"], scope=Scope())
>>> {name: type(spec).__name__ for name, spec in specs.items()}
{'demand': 'LinearSpec', 'mean': 'NonlinearSpec'}

An instrument is called *moving* if it holds an estimated name or is a ``gradient()``, because its
values then move with the parameters. Such an instrument makes any equation nonlinear.

A ``Scope`` knows the names of the data's columns, and holds the user's ``context=`` and
``define=``. A ``Phrase`` is a run of a formula's tokens.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any

from momentreg.checks import suggestion
from momentreg.errors import FormulaError
from momentreg.formula.arithmetic.programs import parse_program
from momentreg.formula.habits import stata_instruments_hint
from momentreg.formula.linear.lists import parse_list
from momentreg.formula.linear.spellings import parse_linear
from momentreg.formula.specs import EquationSpec, NonlinearSpec
from momentreg.formula.terms import Side, Term, parse_plain_side
from momentreg.formula.tokens import Phrase, Scope, Token, tokenize


def parse_equations(
    formula: Any, instruments: Any, params: Collection[str], scope: Scope
) -> dict[str, EquationSpec]:
    """The specification of each equation, by name. A lone equation has the empty name.

    ``formula`` is one text, a list of texts, or a dict of them by name. ``instruments`` is the
    user's argument: None, one list of terms for all equations, or a dict of such lists.
    """
    texts = equation_texts(formula)
    instruments_of = by_equation(instruments, texts, "instruments")
    return {
        name: parse_equation(text, instruments_of[name], params, scope)
        for name, text in texts.items()
    }


def equation_texts(formula: Any) -> dict[str, Any]:
    """The text of each equation, by name. Those in a list are named eq1, eq2 and so on."""
    if isinstance(formula, Mapping):
        texts = {str(name): text for name, text in formula.items()}
    elif isinstance(formula, str) or not isinstance(formula, Sequence):
        texts = {"": formula}
    elif len(formula) == 1:
        texts = {"": formula[0]}
    else:
        texts = {f"eq{number}": text for number, text in enumerate(formula, start=1)}
    if not texts:
        raise FormulaError("The system has no equations.")
    return texts


def by_equation(given: Any, names: Collection[str], what: str) -> dict[str, Any]:
    """The value of the argument ``what`` for each of the named equations.

    The user has ``given`` one value for all, or a dict. An equation that the dict lacks gets None.
    """
    if not isinstance(given, Mapping):
        return dict.fromkeys(names, given)
    for name in given:
        if name not in names:
            raise FormulaError(
                f"{what}= names no equation of this model: {name!r} is unknown. "
                f"{suggestion(name, names)}"
            )
    return {name: given.get(name) for name in names}


def prefix_of(equation: str) -> str:
    """What goes before the names of an equation's coefficients and moments, such as ``demand:``."""
    return f"{equation}:" if equation else ""


def parse_equation(
    text: Any, instruments: Any, params: Collection[str], scope: Scope
) -> EquationSpec:
    """The specification of one equation, with its ``instruments=`` or None.

    If the text cannot be read and has Stata's ``(e = z)``, the error says how to write that here.
    """
    equation = tokenize(text, scope)
    try:
        return _parse_equation(equation, instruments, params)
    except FormulaError:
        # After a bar, (e ~ z) is the spelling of R's lfe, and is not the mistake.
        before_bars = equation.split("|")[0]
        if hint := stata_instruments_hint(before_bars.text, scope.is_column):
            raise equation.error(hint) from None
        raise


def _parse_equation(equation: Phrase, instruments: Any, params: Collection[str]) -> EquationSpec:
    """Split an equation at its ``~`` and its bars, and read it as linear or as nonlinear."""
    scope = equation.scope
    before_bars, *after_bars = equation.split("|")
    sides = before_bars.split("~")
    if len(sides) != 2:
        raise sides[-1].error(
            "An equation has one ~, as in 'y ~ x' or '~ x - mu', but this one has "
            f"{len(sides) - 1}."
        )
    left, right = sides
    estimated = {*params, *scope.defined}
    is_arithmetic = not left or _is_arithmetic(before_bars, estimated)

    fixed = None
    moving: list[Phrase] = []
    if instruments is not None:
        fixed, moving = _split_instruments(parse_list(instruments, scope), estimated)
    if not is_arithmetic and not moving:
        return parse_linear(left, right, after_bars, fixed, equation)

    if after_bars:
        raise after_bars[0].error("Give the instruments of a nonlinear equation as instruments=.")
    if not is_arithmetic:
        # Only the instruments hold parameters. The right side is still a sum of linear terms.
        right = tokenize(f"index({right.text})", scope)
    fixed_terms = None if fixed is None else _fixed_instruments(fixed, moving)
    # A program is arithmetic in parameters and data, ready to be differentiated.
    if not left:
        residual = parse_program(params, right, instruments=moving)
        return NonlinearSpec(residual, right=None, label="", instruments=fixed_terms)
    residual = parse_program(params, left, minus=right, instruments=moving)
    return NonlinearSpec(
        residual, right=parse_program(params, right), label=left.text, instruments=fixed_terms
    )


def _is_arithmetic(phrase: Phrase, estimated: Collection[str]) -> bool:
    """Whether a phrase calls ``index()`` or uses an estimated name."""
    for i, token in enumerate(phrase.tokens):
        if phrase.is_call(i):
            if token.text == "index":
                return True
        elif token.name in estimated:
            return True
    return False


def _is_moving(instrument: Phrase, estimated: Collection[str]) -> bool:
    """Whether an instrument calls ``gradient()``, or uses an estimated name that is no column."""
    for i, token in enumerate(instrument.tokens):
        if instrument.is_call(i):
            if token.text == "gradient":
                return True
        elif token.name in estimated and not instrument.scope.is_column(token.name):
            return True
    return False


def _split_instruments(
    instruments: Phrase, estimated: Collection[str]
) -> tuple[Phrase, list[Phrase]]:
    """The sum of the instruments that do not move, and a list of those that do."""
    plus = Token("operator", "+", start=instruments.start, depth=0)
    fixed_tokens: list[Token] = []
    moving = []
    for summand in instruments.split("+"):
        if _is_moving(summand, estimated):
            moving.append(summand)
        else:
            fixed_tokens += [plus, *summand.tokens]
    if not moving:
        return instruments, []
    return replace(instruments, tokens=fixed_tokens[1:]), moving


def _fixed_instruments(fixed: Phrase, moving: list[Phrase]) -> tuple[Term, ...]:
    """The terms of a nonlinear equation's instruments that do not move.

    They have an intercept unless they remove it. Beside a ``gradient()``, which gives a moment for
    each of its parameters already, they have one only if the user wrote it.
    """
    all_move = bool(moving) and not fixed
    side = Side() if all_move else parse_plain_side(fixed, "instruments")
    has_gradient = any(instrument.text_at(0) == "gradient" for instrument in moving)
    if has_gradient and not side.intercept:
        return side.terms
    return side.with_intercept()
