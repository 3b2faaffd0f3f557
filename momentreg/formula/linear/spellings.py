"""Reads a linear equation, in each of the ways that other packages write instruments.

With a control x, an endogenous regressor e and an instrument z, these give the same model::

    y ~ x + [e ~ z]          linearmodels: a bracket for the first stage
    y ~ x + e | x + z        R's ivreg: all regressors, then all instruments
    y ~ x | e | z            ivreg in three parts
    y ~ x | e ~ z            fixest; fixed effects go in the middle: y ~ x | firm | e ~ z
    y ~ x | 0 | (e ~ z)      lfe; the part in the middle has the fixed effects, and 0 is none

>>> from momentreg.formula.tokens import tokenize
>>> first, *parts = tokenize("y ~ x | firm | e ~ z").split("|")
>>> spec = parse_linear(*first.split("~"), parts, instruments=None, equation=first)
>>> for terms in (spec.regressors, spec.instruments, spec.absorb):
...     print([term_label(term) for term in terms])
['Intercept', 'x', 'e']
['Intercept', 'x', 'z']
['firm']

The *parts* are what follows each bar. All text comes as a ``Phrase``, a run of tokens that can be
sliced like a list, and split at operators outside its brackets.
"""

from __future__ import annotations

import itertools
from dataclasses import replace
from typing import NamedTuple

from momentreg.formula.binding import parse_expression
from momentreg.formula.expressions import Expression
from momentreg.formula.linear.lists import parse_absorbed, parse_all_instruments
from momentreg.formula.roles import warn_of_roles
from momentreg.formula.specs import LinearSpec
from momentreg.formula.terms import (
    INTERCEPT,
    Side,
    Term,
    is_among,
    parse_plain_side,
    parse_side,
    term_label,
    union,
)
from momentreg.formula.tokens import Phrase, Token


class _FirstStage(NamedTuple):
    """The text of some endogenous regressors, and of the excluded instruments given for them."""

    endogenous: Phrase
    excluded: Phrase


def parse_linear(
    left: Phrase, right: Phrase, parts: list[Phrase], instruments: Phrase | None, equation: Phrase
) -> LinearSpec:
    """The specification of ``left ~ right | parts[0] | parts[1] ...``.

    ``instruments`` is the argument ``instruments=``, if the user gave it. Errors that concern the
    equation as a whole point at ``equation``.
    """
    response = _parse_response(left)
    outside_brackets, brackets = _take_brackets(right)
    only_brackets = bool(brackets) and not outside_brackets
    # A Side has the terms of a sum, and says whether it has an intercept.
    side = Side() if only_brackets else parse_side(outside_brackets)
    absorbed, parts = _without_lfe_syntax(parts)
    spec = LinearSpec(
        response, side.with_intercept(), smooths=side.smooths, offsets=side.offsets, absorb=absorbed
    )
    if parts:
        if brackets or len(parts) > 2 or len(parts[-1].split("~")) > 2:
            raise parts[-1].error(
                "Too many parts are separated by | or ~, or | is mixed with brackets. Write 'y ~ "
                "x + [e ~ z]', 'y ~ x + e | x + z', 'y ~ x | e | z' or 'y ~ x | firm | e ~ z', "
                "where e is endogenous and z is its instrument. With brackets, fixed effects go "
                "in absorb=."
            )
        spec = _with_parts(spec, parts)
    elif brackets:
        spec = _with_first_stages(spec, brackets)

    if instruments is not None:
        if spec.instruments is not None:
            raise equation.error(
                "Instruments are given both in the formula and in instruments=. Keep one of the "
                "two."
            )
        spec = replace(spec, instruments=parse_all_instruments(instruments, spec.regressors))
    _check_roles(spec, equation)
    return spec


def _parse_response(left: Phrase) -> Expression:
    """The dependent variable: a column, a call, or arithmetic in braces."""
    if len(left.split("+", "-", "*", "/", ":", "^", "**", ",")) > 1:
        raise left.error(
            f"The left side must be one variable. For arithmetic write I({left.text})."
        )
    response = parse_expression(left[1:-1] if left.text_at(0) == "{" else left)
    # It may not call expect(), and may not be a mere number, which refers to no column.
    if response.expectations() or not response.references:
        raise left.error("The left side must be an observed variable.")
    return response


def _take_brackets(right: Phrase) -> tuple[Phrase, list[_FirstStage]]:
    """The right side without its ``[endogenous ~ instruments]`` brackets, and those brackets."""
    kept: list[Token] = []
    brackets = []
    i = 0
    while i < len(right.tokens):
        token = right.tokens[i]
        if token.text != "[" or token.depth > 0:
            kept.append(token)
            i += 1
            continue
        end = right.closing(i)
        sides = right[i + 1 : end].split("~")
        is_summand = right.text_at(i - 1) in ("", "+") and right.text_at(end + 1) in ("", "+", "-")
        if len(sides) != 2 or not is_summand:
            raise right.error(
                "A bracket must be added as a term of its own, with one ~ in it. Write + "
                "[endogenous ~ instruments], with any interactions inside the bracket, as in [e "
                "+ e:x ~ z + z:x].",
                token,
            )
        brackets.append(_FirstStage(*sides))
        kept = kept[:-1]  # The plus before the bracket goes with it.
        i = end + 1
    if brackets and len(kept) > 1 and kept[0].text == "+":
        kept = kept[1:]  # A bracket came first, and left the plus after it.
    return replace(right, tokens=kept), brackets


def _without_lfe_syntax(parts: list[Phrase]) -> tuple[tuple[Term, ...], list[Phrase]]:
    """Reduce lfe's ``| effects | (e ~ z) | clusters``, where 0 is an empty part, to fixest's form.

    Returns absorbed effects and the parts still to be read. The effects are read here only if no
    instruments follow them, as they would then be taken for instruments themselves.
    """
    if len(parts) == 3 and (parts[1].text == "0" or "~" in parts[1].text):
        *parts, clusters = parts
        if clusters.text != "0":
            raise clusters.error(
                f"Clusters belong to the fit. Leave this part out, and write "
                f"fit(cluster={clusters.text!r})."
            )
    if not parts:
        return (), []
    *earlier, last = parts
    if last.text == "0" and len(earlier) <= 1:
        effects = parse_absorbed(earlier[0]) if earlier else ()
        return effects, []
    if last.bracketed and len(last[1:-1].split("~")) == 2:
        return (), [*earlier, last[1:-1]]
    return (), parts


def _with_parts(spec: LinearSpec, parts: list[Phrase]) -> LinearSpec:
    """The specification with what one or two parts after bars add to it."""
    last_sides = parts[-1].split("~")
    if len(last_sides) == 2:  # fixest: | e ~ z, or | effects | e ~ z
        if len(parts) == 2:
            spec = replace(spec, absorb=parse_absorbed(parts[0]))
        endogenous, excluded = last_sides
        return _with_first_stages(spec, [_FirstStage(_bars_as_pluses(endogenous), excluded)])
    if len(parts) == 2:  # ivreg: | e | z
        return _with_first_stages(spec, [_FirstStage(*parts)])
    # ivreg: | all instruments
    _refuse_fixest_effects(parts[0])
    instruments = parse_all_instruments(parts[0], spec.regressors)
    # If they repeat no regressor, the user may have meant fixest's fixed effects.
    shared = set(instruments) & set(spec.regressors)
    return replace(spec, instruments=instruments, maybe_effects=shared <= {INTERCEPT})


def _bars_as_pluses(endogenous: Phrase) -> Phrase:
    """The endogenous variables as a sum. lfe separates them by bars, as in ``(e1 | e2 ~ z)``."""
    tokens = []
    for token in endogenous.tokens:
        is_separator = token.text == "|" and token.depth == endogenous.tokens[0].depth
        tokens.append(token._replace(text="+") if is_separator else token)
    return replace(endogenous, tokens=tokens)


def _refuse_fixest_effects(part: Phrase) -> None:
    """Raise an error for ``firm^year`` or ``firm[x]``, which can only be meant as fixed effects."""
    outer_tokens = [token for token in part.tokens if token.depth == 0]
    for token, following in itertools.pairwise(outer_tokens):
        if token.text == "[" or (token.text == "^" and following.is_name):
            parse_absorbed(part)  # If absorb= would refuse it too, that is the error to give.
            raise part.error(
                "The part after | lists instruments, as in R's ivreg. For fixed effects, pass "
                f"absorb={part.text!r}."
            )


def _with_first_stages(spec: LinearSpec, first_stages: list[_FirstStage]) -> LinearSpec:
    """The specification with endogenous regressors and their instruments added.

    The regressors that it has so far are the controls, which are their own instruments.
    """
    controls = spec.regressors
    regressors = controls
    instruments = controls
    for stage in first_stages:
        endogenous = parse_plain_side(stage.endogenous, "endogenous variables").terms
        excluded = parse_plain_side(stage.excluded, "instruments")
        if not endogenous:
            raise stage.endogenous.error("Name the endogenous variables here.")
        for term in endogenous:
            if is_among(term, (*controls, *excluded.terms)):
                raise stage.endogenous.error(
                    f"{term_label(term)} is listed as endogenous and as exogenous. Keep one."
                )
        regressors = union(regressors, endogenous)
        instruments = union(instruments, excluded.terms)
        if excluded.intercept:  # Only if the user wrote the 1.
            instruments = union((INTERCEPT,), instruments)
    return replace(spec, regressors=regressors, instruments=instruments)


def _check_roles(spec: LinearSpec, equation: Phrase) -> None:
    """Refuse the response as a regressor, and warn of exogenous terms that cannot be so."""
    if (spec.response,) in spec.regressors:
        raise equation.error(
            f"{spec.response.label} is on both sides of the formula. Remove it from the right."
        )
    if spec.instruments is None:
        warn_of_roles(spec.response, spec.regressors, exogenous=None)
        return
    # Absorbed effects and smooths are controls too.
    controls = [*spec.absorb, *(smooth.arguments for smooth in spec.smooths)]
    warn_of_roles(spec.response, [*spec.regressors, *controls], [*spec.instruments, *controls])
