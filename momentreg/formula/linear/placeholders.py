"""Replaces each name and call in a sum of terms by a placeholder, so that only algebra is left.

The formulaic library expands ``a * (b + c)`` into terms, but it could misread our names and calls.
So it only sees *placeholders*: ``f0``, ``f1`` and so on. What a placeholder stands for is an
*atom*: an ``Expression`` (a column, or code on columns), a ``Series`` (the smooth ``s(w)``) or an
``Offset``. The result is a list of *words*: placeholders, numbers, operators and parentheses.

>>> from momentreg.formula.tokens import tokenize
>>> words, atoms = with_placeholders(tokenize("log(x) * g + lag(z, 1:2) - 1"))
>>> " ".join(words)
'f0 * f1 + ( f2 + f3 ) - 1'
>>> [atom.label for atom in atoms.values()]
['log(x)', 'g', 'lag(z, 1)', 'lag(z, 2)']

The input is a ``Phrase``: a run of the formula's tokens, which can be sliced like a list.
"""

from __future__ import annotations

import ast
import re
from dataclasses import dataclass

from momentreg.errors import warn
from momentreg.formula.binding import bind_expression, bind_series
from momentreg.formula.expressions import Expression, Series
from momentreg.formula.linear.algebra import check_term_count
from momentreg.formula.syntax import call_node, called, parse_tree
from momentreg.formula.tokens import Phrase, Token

# What may stand between atoms, besides numbers.
_TERM_OPERATORS = ("+", "-", "*", "/", ":", "^", "**", "%in%", "(", ")")


@dataclass(frozen=True)
class Offset:
    """``offset(inner)``: a regressor whose coefficient is fixed at one."""

    inner: Expression


Atom = Expression | Series | Offset


def with_placeholders(phrase: Phrase) -> tuple[list[str], dict[str, Atom]]:
    """The words of a sum of terms, and the atom for each placeholder. Equal atoms share one."""
    words: list[str] = []
    placeholders: dict[Atom, str] = {}
    start = 0
    while start < len(phrase.tokens):
        token = phrase.tokens[start]
        if not token.is_name and token.text != "{":
            _check_operator(phrase, token)
            words.append(token.text)
            start += 1
            continue
        end = _end_of_operand(phrase, start)
        atoms = _parse_operand(phrase, start, end)
        if words and _ends_operand(words[-1]):
            raise phrase.error("An operator such as + is missing before this term.", token)
        for atom in atoms:
            placeholders.setdefault(atom, f"f{len(placeholders)}")
        words += _as_sum([placeholders[atom] for atom in atoms])
        is_raised = phrase.text_at(end) in ("^", "**") and end + 1 < len(phrase.tokens)
        if is_raised and isinstance(atoms[0], Expression):
            power = phrase[start : end + 2].text
            warn(
                f"In a linear formula {power} means just {atoms[0].label}. For a power write "
                f"I({power})."
            )
        start = end
    return _nesting_as_interaction(words), {word: atom for atom, word in placeholders.items()}


def _check_operator(phrase: Phrase, token: Token) -> None:
    """Raise an error unless a token that starts no atom is a number or an operator on terms."""
    if token.text == ".":
        raise phrase.error(
            "Name the columns, joined by +. The dot does not stand for all other columns, as it "
            "does in R.",
            token,
        )
    if token.category != "number" and token.text not in _TERM_OPERATORS:
        raise phrase.error(
            f"{token.text!r} cannot stand between the terms of a linear formula. Put arithmetic "
            "in I(), and comparisons too, as in I(x > 0).",
            token,
        )


def _ends_operand(word: str) -> bool:
    """Whether a word is a placeholder, a number or ``)``, so that an operator must follow."""
    return word.startswith("f") or word[0].isdigit() or word == ")"


def _as_sum(placeholders: list[str]) -> list[str]:
    """The words for one placeholder, or for the sum of several in parentheses."""
    if len(placeholders) == 1:
        return placeholders
    return ["(", *" + ".join(placeholders).split(), ")"]


def _end_of_operand(phrase: Phrase, start: int) -> int:
    """The index just past the name, call or ``{arithmetic}`` that begins at ``start``."""
    if phrase.text_at(start) == "{":
        return phrase.closing(start) + 1
    if not phrase.is_call(start):
        return start + 1
    end = phrase.closing(start + 1) + 1
    # Methods of the result belong to it, as in lag(x).fillna(0).
    while phrase.text_at(end) == "." and phrase.is_call(end + 1):
        end = phrase.closing(end + 2) + 1
    return end


def _parse_operand(phrase: Phrase, start: int, end: int) -> list[Atom]:
    """The atom of the tokens from ``start`` up to ``end``. A range of lags gives several."""
    token = phrase.tokens[start]
    if token.text == "{":
        return [_parse_atom(phrase[start + 1 : end - 1])]
    if not phrase.is_call(start):
        phrase.refuse_defined(token.name, token)
        return [Expression.column(token.name)]
    call = phrase[start:end]
    return _lag_range(call) or [_parse_atom(call)]


def _parse_atom(phrase: Phrase) -> Atom:
    """The smooth, the offset or the expression that a call or other arithmetic stands for."""
    tree = parse_tree(phrase)
    root = tree.root
    if isinstance(root, ast.Call) and called(root) == "s":
        return bind_series(tree, root)
    if isinstance(root, ast.Call) and called(root) == "offset":
        if len(root.args) != 1 or root.keywords:
            raise phrase.error("offset() takes one expression.")
        return Offset(bind_expression(tree, root.args[0]))
    return bind_expression(tree, root)


def _lag_range(call: Phrase) -> list[Atom]:
    """An expression for each lag in ``lag(x, 0:2)`` or ``lead(x, c(1, 4))``; none for other calls.

    The lag of zero is x itself.
    """
    function = call.tokens[0].text
    if function not in ("lag", "lead") or not call.is_one_call:
        return []
    arguments = call[2:-1].split(",")
    if len(arguments) != 2 or not arguments[0]:
        return []
    lags = _listed_lags(call, arguments[1])
    if not lags:
        return []
    tree = parse_tree(arguments[0])
    atoms: list[Atom] = []
    for lag in lags:
        node = tree.root if lag == 0 else call_node(function, tree.root, ast.Constant(lag))
        atoms.append(bind_expression(tree, node))
    return atoms


def _listed_lags(call: Phrase, argument: Phrase) -> list[int]:
    """The numbers in a call's argument ``0:2`` or ``c(1, 4)``; none if it has another form.

    The argument may have a keyword, as in ``k=0:2``, and may use constants from ``context=``.
    """
    scope = call.scope
    text = ""
    for token in argument.split("=")[-1].tokens:
        is_constant = token.text in scope.context and not scope.is_column(token.text)
        text += str(scope.get(token.text)) if is_constant else token.text
    if re.fullmatch(r"-?\d+:-?\d+", text):
        first, last = map(int, text.split(":"))
        check_term_count(abs(last - first) + 1, call)
        step = 1 if first <= last else -1
        return list(range(first, last + step, step))
    if listed := re.fullmatch(r"c\((-?\d+(?:,-?\d+)*)\)", text):
        return [int(number) for number in listed[1].split(",")]
    return []


def _nesting_as_interaction(words: list[str]) -> list[str]:
    """The words with R's ``%in%`` spelt out: ``a %in% (b + c)`` is ``a:(b:c)``."""
    spelt = []
    depth = 0  # The open parentheses of the operand after a %in%.
    previous = ""
    for word in words:
        if depth or previous == "%in%":
            depth += word.count("(") - word.count(")")
        if word == "%in%" or (depth and word in ("+", "*", "/")):
            spelt.append(":")
        else:
            spelt.append(word)
        previous = word
    return spelt
