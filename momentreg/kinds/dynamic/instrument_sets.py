"""Sets of instruments for a dynamic panel, and the parser of their ``gmm()`` and ``iv()`` syntax.

In ``instruments="gmm(n, 2:) + gmm(w + k, 1:3, collapse=True) + iv(z)"``, each of the three calls is
one *set*. As in Stata's xtabond2, a set has one of two styles:

GMM-style, ``gmm(terms, lags, collapse=, eq=)``
    Each lag of each term gives a moment for each period, or if collapsed, their sum.
IV-style, ``iv(terms, eq=)`` or a bare term
    Each column is transformed like a regressor, and gives one moment.

The parser works on a ``Phrase``: a run of the text's tokens, which can be sliced and split, and
whose ``error`` points at its place in the text. A ``Term`` is a tuple of expressions that are
multiplied, and the empty term is the intercept.
"""

from __future__ import annotations

import re
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import NamedTuple

from momentreg.formula.terms import Term, parse_plain_side
from momentreg.formula.tokens import Phrase

_USAGE = {"gmm": "gmm(terms, lags, collapse=, eq=)", "iv": "iv(terms, eq=)"}
_OPTIONS = {"gmm": ("lags", "collapse", "eq"), "iv": ("eq",)}
# Python's spellings, and R's.
_BOOLEANS = {"True": True, "TRUE": True, "T": True, "False": False, "FALSE": False, "F": False}
_LAG_RANGE = re.compile(r"(?P<first>-?\d{1,9})(?P<colon>:(?P<last>-?\d{1,9})?)?")


class Lags(NamedTuple):
    """The lags from ``first`` to ``last``, inclusive. None means no limit; below zero, a lead."""

    first: int
    last: int | None


@dataclass(frozen=True)
class InstrumentSet:
    """Instruments that were written together, and share their options.

    Attributes
    ----------
    label : str
        What messages and the summary call the set, such as ``gmm(n, 2:)``.
    terms : tuple of Term
        The variables.
    lags : Lags or None
        The lags of a GMM-style set. None for an IV-style one.
    eq : {"both", "diff", "level", "each"}
        The equations that the set instruments: "diff" is the transformed one, and "level" the one
        in levels. For an IV-style set, "both" adds the two moments into one. "each" keeps them
        apart, as R's pgmm does; users cannot write it.
    collapse : bool or None
        Whether to sum each lag's moments over the periods. None leaves it to the model's option.
    aliases : tuple of str
        Further names by which a user may refer to the set's moments.
    """

    label: str
    terms: tuple[Term, ...]
    lags: Lags | None = None
    eq: str = "both"
    collapse: bool | None = None
    aliases: tuple[str, ...] = ()

    @property
    def is_gmm_style(self) -> bool:
        """Whether the set has lags, as ``gmm()`` does."""
        return self.lags is not None


def iv_style_terms(instrument_sets: Iterable[InstrumentSet]) -> list[Term]:
    """The terms of all the IV-style sets among these, in order."""
    iv_sets = [instruments for instruments in instrument_sets if not instruments.is_gmm_style]
    return [term for instruments in iv_sets for term in instruments.terms]


def parse_instrument_set(phrase: Phrase) -> InstrumentSet:
    """Parse one call of ``gmm()`` or ``iv()``, or a bare term."""
    arguments = call_arguments(phrase)
    if arguments is None or phrase.tokens[0].text not in _USAGE:
        for i, token in enumerate(phrase.tokens):
            if token.text in _USAGE and phrase.is_call(i):
                raise phrase.error(
                    "gmm() and iv() can be joined by + alone. Put an interaction inside the call, "
                    "as in iv(x:z)."
                )
        return InstrumentSet(phrase.text, parse_instrument_terms(phrase))

    style = phrase.tokens[0].text
    terms, *other_arguments = arguments
    options = _options_by_name(style, other_arguments)
    parsed = InstrumentSet(phrase.text, parse_instrument_terms(terms))
    if "eq" in options:
        parsed = replace(parsed, eq=_parse_eq(options["eq"]))
    if "collapse" in options:
        parsed = replace(parsed, collapse=_parse_collapse(options["collapse"]))
    if style == "iv":
        return parsed
    if "lags" not in options:
        raise phrase.error(f"gmm() needs its lags, as in gmm({terms.text}, 2:).")
    return replace(parsed, lags=parse_lags(options["lags"]))


def call_arguments(phrase: Phrase) -> list[Phrase] | None:
    """The arguments, if the whole phrase is one call such as ``f(a, b)``; otherwise None."""
    n_tokens = len(phrase.tokens)
    if n_tokens > 2 and phrase.is_call(0) and phrase.closing(1) == n_tokens - 1:
        between_parentheses = phrase[2:-1]
        return between_parentheses.split(",")
    return None


def parse_instrument_terms(phrase: Phrase) -> tuple[Term, ...]:
    """Parse terms such as ``w + k``. The intercept is among them only if it is written as 1."""
    side = parse_plain_side(phrase, "instruments")
    if any(expression.expectations() for term in side.terms for expression in term):
        raise phrase.error("A dynamic panel takes no expect(). Compute it as a column.")
    if side.intercept:
        return ((), *side.terms)
    if not side.terms:
        raise phrase.error(
            "Name an instrument here. To remove the intercept, write 0 + in the formula and not "
            "among the instruments."
        )
    return side.terms


def parse_lags(phrase: Phrase) -> Lags:
    """Parse ``2:4``, ``2:`` or ``2``. A name from the model's ``context`` may stand for a limit."""
    scope = phrase.scope
    words = [token.text for token in phrase.tokens]
    text = "".join(str(scope.get(word)) if word in scope.context else word for word in words)
    match = _LAG_RANGE.fullmatch(text)
    if not match:
        raise phrase.error("Write the lags as 2:4, as 2: for all from the second, or as 2.")
    first = int(match["first"])
    if not match["colon"]:
        return Lags(first, first)
    if not match["last"]:
        return Lags(first, None)
    last = int(match["last"])
    if last < first:
        raise phrase.error(f"The lags run backwards. Write {last}:{first}.")
    return Lags(first, last)


def _options_by_name(style: str, arguments: list[Phrase]) -> dict[str, Phrase]:
    """Name the arguments that follow the terms. The first is ``lags`` if it has no keyword."""
    options: dict[str, Phrase] = {}
    for index, argument in enumerate(arguments):
        *keywords, value = argument.split("=")
        name = None
        if len(keywords) == 1:
            name = keywords[0].text
        elif not keywords and index == 0:
            name = "lags"
        if name is None or name not in _OPTIONS[style] or name in options:
            raise argument.error(f"Write {_USAGE[style]}, with + between the terms.")
        options[name] = value
    return options


def _parse_eq(value: Phrase) -> str:
    """Parse the value of ``eq=``, with or without quotes."""
    eq = value.text.strip("'\"")
    if eq not in ("both", "diff", "level"):
        raise value.error("eq is 'both', 'diff' or 'level'.")
    return eq


def _parse_collapse(value: Phrase) -> bool:
    """Parse the value of ``collapse=``."""
    if value.text not in _BOOLEANS:
        raise value.error("collapse is True or False.")
    return _BOOLEANS[value.text]
