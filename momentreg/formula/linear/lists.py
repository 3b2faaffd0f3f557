"""Reads the lists of terms that stand apart from the regressors: instruments, effects, clusters.

Arguments such as ``instruments=`` and ``absorb=`` take a sum of terms, a column's name, or a list.
``parse_list`` makes a ``Phrase``, a run of tokens, of any of these. The other functions read such a
phrase into terms. A ``Term`` is a tuple of the expressions that it multiplies.

>>> from momentreg.formula.terms import term_label
>>> phrase = parse_list(["firm id", "state:year"], Scope())
>>> phrase.text
'`firm id` + state:year'
>>> [term_label(term) for term in parse_absorbed(phrase)]
['firm id', 'state:year']
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from momentreg.formula.expressions import Expression
from momentreg.formula.terms import (
    INTERCEPT,
    Term,
    is_among,
    parse_plain_side,
    union,
    warn_of_idle_removal,
)
from momentreg.formula.tokens import Phrase, Scope, Token, tokenize

_VARYING_SLOPE = (
    "A varying slope cannot be absorbed. For one slope in each group, write it as a term of the "
    "formula, as in C(firm):x."
)
# An item of a list that has one of these characters is code, unless it is a column's name.
_SIGNS_OF_CODE = frozenset("(`:^*")


def parse_list(given: Any, scope: Scope) -> Phrase:
    """The tokens of a list of terms: one string, which may start with ``~``, or several strings.

    A string that is the name of a column in ``scope`` is that column, and is never read as code.
    """
    if isinstance(given, list | tuple) and all(isinstance(item, str) for item in given):
        return _joined_by_pluses(given, scope)
    if isinstance(given, str) and scope.is_column(given):
        return _joined_by_pluses([given], scope)
    phrase = tokenize(given, scope)
    return phrase[1:] if phrase.text_at(0) == "~" else phrase


def _joined_by_pluses(items: Sequence[str], scope: Scope) -> Phrase:
    """The sum of the items, with backticks around those that are names.

    The tokens of names are made by hand, because a column's name may hold any character at all.
    """
    text = ""
    tokens: list[Token] = []
    for item in items:
        if tokens:
            tokens.append(Token("operator", "+", start=len(text) + 1, depth=0))
            text += " + "
        looks_like_code = item in ("0", "1") or not _SIGNS_OF_CODE.isdisjoint(item)
        if scope.is_column(item) or not looks_like_code:
            tokens.append(Token("quoted", f"`{item}`", start=len(text), depth=0))
            text += f"`{item}`"
        else:
            for token in tokenize(item).tokens:
                tokens.append(token._replace(start=len(text) + token.start))
            text += item
    return Phrase(text, tokens, 0, scope)


def parse_absorbed(phrase: Phrase, role: str = "Absorbed effects") -> tuple[Term, ...]:
    """The terms of a sum of factors that group the rows, such as ``firm + state:year``.

    ``a:b`` and fixest's ``a^b`` are the combination of two factors, and ``0`` is the empty list.
    ``role`` names the list in errors.
    """
    if phrase.text == "0":
        return ()
    if any(token.text == "[" for token in phrase.tokens):  # As in fixest's firm[x].
        raise phrase.error(_VARYING_SLOPE)
    return tuple(
        tuple(_grouping_factor(factor, role) for factor in summand.split(":", "^"))
        for summand in phrase.split("+")
    )


def _grouping_factor(phrase: Phrase, role: str) -> Expression:
    """The column that a phrase names, read as labels. It may stand in ``C()`` or the like."""
    if phrase.is_call(0) and phrase.text_at(0) in ("C", "factor", "as.factor"):
        phrase = phrase[2:-1]
    if len(phrase.tokens) != 1 or not phrase.tokens[0].is_name:
        raise phrase.error(
            f"{role} are column names joined by + or by a colon, as in 'firm + state:year'. "
            "Compute anything else as a column of the data first."
        )
    name = phrase.tokens[0].name
    is_column = phrase.scope.is_column
    # Stata's c.x marks x as continuous.
    if name.startswith("c.") and is_column(name.removeprefix("c.")) and not is_column(name):
        raise phrase.error(_VARYING_SLOPE)
    return Expression.column(name, as_factor=True)


def parse_all_instruments(phrase: Phrase, regressors: tuple[Term, ...]) -> tuple[Term, ...]:
    """The terms of a full list of instruments, which has an intercept unless it removes it.

    As in R's ivreg, a leading dot stands for the regressors, so ``. - e + z`` replaces e by z.
    """
    if phrase.text_at(0) != ".":
        return parse_plain_side(phrase, "instruments").with_intercept()
    instruments = regressors
    sign_index = 1
    for summand in phrase.split("+", "-")[1:]:
        sign = phrase.text_at(sign_index)
        sign_index += len(summand.tokens) + 1
        # A summand without terms is 0 or 1, and so speaks of the intercept.
        listed = parse_plain_side(summand, "instruments").terms or (INTERCEPT,)
        if sign == "+" and summand.text != "0":
            instruments = union(instruments, listed)
            continue
        for term in listed:
            if term != INTERCEPT and not is_among(term, instruments):
                warn_of_idle_removal(phrase, term, instruments)
        instruments = tuple(term for term in instruments if not is_among(term, listed))
    return instruments
