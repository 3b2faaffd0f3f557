"""Whole equations, in every IV spelling."""

from __future__ import annotations

import itertools
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from momentreg.checks import suggestion
from momentreg.errors import FormulaError
from momentreg.formula.arithmetic.programs import Program, parse_program
from momentreg.formula.binding import parse_expression
from momentreg.formula.expressions import Expression, Series
from momentreg.formula.habits import stata_instruments
from momentreg.formula.roles import warn_of_roles
from momentreg.formula.terms import (
    Side,
    Term,
    parse_plain_side,
    parse_side,
    term_label,
    union,
    warn_of_idle_removal,
)
from momentreg.formula.tokens import Phrase, Scope, Token, tokenize

_VARYING_SLOPE = "A varying slope cannot be absorbed. Write it as a term: C(firm):x."


@dataclass(frozen=True)
class LinearSpec:
    """``instruments`` is the full list, or None where the formula gives none.

    ``maybe_effects`` marks ``y ~ x | firm``, which a fixest user writes for fixed effects.
    """

    response: Expression
    regressors: tuple[Term, ...]
    instruments: tuple[Term, ...] | None = None
    smooths: tuple[Series, ...] = ()
    offsets: tuple[Expression, ...] = ()
    absorb: tuple[Term, ...] = ()
    maybe_effects: bool = False

    def expressions(self) -> list[Expression]:
        terms = (*self.regressors, *(self.instruments or ()), *self.absorb)
        smoothed = [argument for smooth in self.smooths for argument in smooth.arguments]
        return [self.response, *(f for term in terms for f in term), *smoothed, *self.offsets]


@dataclass(frozen=True)
class NonlinearSpec:
    """``right`` is the right side of an explicit equation, and ``label`` names the left."""

    residual: Program
    right: Program | None
    label: str
    instruments: tuple[Term, ...] | None = None

    def expressions(self) -> list[Expression]:
        instruments = [factor for term in self.instruments or () for factor in term]
        in_indexes = [factor for index in self.residual.indexes for factor in index.expressions()]
        return [*self.residual.data, *instruments, *in_indexes]


EquationSpec = LinearSpec | NonlinearSpec


def parse_equations(
    formula: Any, instruments: Any, params: Collection[str], scope: Scope
) -> dict[str, EquationSpec]:
    """Equations by name. A lone equation has the empty name."""
    texts = equation_texts(formula)
    lists = by_equation(instruments, texts, "instruments")
    return {name: parse_equation(text, lists[name], params, scope) for name, text in texts.items()}


def equation_texts(formula: Any) -> dict[str, Any]:
    if isinstance(formula, Mapping):
        texts = {str(name): text for name, text in formula.items()}
    elif isinstance(formula, Sequence) and not isinstance(formula, str):
        texts = {f"eq{i + 1}" if len(formula) > 1 else "": text for i, text in enumerate(formula)}
    else:
        texts = {"": formula}
    if not texts:
        raise FormulaError("The system has no equations.")
    return texts


def by_equation(given: Any, names: Collection[str], what: str) -> dict[str, Any]:
    """An argument for each equation, from one for all or from a dict."""
    if not isinstance(given, Mapping):
        return dict.fromkeys(names, given)
    for name in given:
        if name not in names:
            raise FormulaError(f"{what} names no equation {name!r}. {suggestion(name, names)}")
    return {name: given.get(name) for name in names}


def prefix_of(equation: str) -> str:
    """What goes before the names of an equation's coefficients and moments."""
    return f"{equation}:" if equation else ""


def parse_list(given: Any, scope: Scope) -> Phrase:
    """A list of terms given on its own: a string, maybe with a leading ``~``, or several.

    A string that is a column's name is that column, and is never read as code.
    """
    several = isinstance(given, list | tuple) and all(isinstance(item, str) for item in given)
    if not several and not (isinstance(given, str) and scope.is_column(given)):
        phrase = tokenize(given, scope)
        return phrase[1:] if phrase and phrase.tokens[0].text == "~" else phrase
    text = ""
    tokens: list[Token] = []
    for item in given if several else [given]:
        if tokens:
            tokens.append(Token("operator", "+", len(text) + 1, 0))
            text += " + "
        if scope.is_column(item) or not (item in ("0", "1") or set(item) & set("(`:^*")):
            own: Sequence[Token] = [Token("quoted", f"`{item}`", 0, 0)]
            item = own[0].text
        else:
            own = tokenize(item).tokens
        tokens += [token._replace(start=token.start + len(text)) for token in own]
        text += item
    return Phrase(text, tokens, 0, scope)


def parse_absorbed(phrase: Phrase, role: str = "Absorbed effects") -> tuple[Term, ...]:
    """Factors that group the rows; ``a:b`` and fixest's ``a^b`` are their combination."""
    if phrase.text == "0":
        return ()
    if any(token.text == "[" for token in phrase.tokens):
        raise phrase.error(_VARYING_SLOPE)
    terms = []
    for part in phrase.split("+"):
        factors = []
        for piece in part.split(":", "^"):
            if piece and piece.is_call(0) and piece.tokens[0].text in ("C", "factor", "as.factor"):
                piece = piece[2:-1]
            if len(piece.tokens) != 1 or piece.tokens[0].kind not in ("name", "quoted"):
                raise piece.error(f"{role} are column names joined by + or :.")
            name, is_column = piece.tokens[0].name, piece.scope.is_column
            if name.startswith("c.") and is_column(name[2:]) and not is_column(name):
                raise piece.error(_VARYING_SLOPE)
            factors.append(Expression.column(piece.tokens[0].name, as_factor=True))
        terms.append(tuple(factors))
    return tuple(terms)


def parse_equation(
    text: Any, instruments: Any, params: Collection[str], scope: Scope
) -> EquationSpec:
    """One equation. If it cannot be read and has Stata's ``(e = z)``, that is translated."""
    phrase = tokenize(text, scope)
    try:
        return _equation(phrase, instruments, params)
    except FormulaError:
        has_bar = len(phrase.split("|")) > 1  # After a bar, (e ~ z) is lfe's spelling, and right.
        if not has_bar and (translation := stata_instruments(text, scope.is_column)):
            raise phrase.error(translation) from None
        raise


def _equation(phrase: Phrase, instruments: Any, params: Collection[str]) -> EquationSpec:
    scope = phrase.scope
    estimated = {*params, *scope.defined}
    parts = phrase.split("|")
    sides = parts[0].split("~")
    if len(sides) != 2:
        raise sides[-1].error("An equation has one ~, as in 'y ~ x' or '~ x - mu'.")
    left, right = sides
    nonlinear = not left or _is_nonlinear(parts[0], estimated)
    plain, moving = (
        (None, [])
        if instruments is None
        else _take_moving(parse_list(instruments, scope), estimated)
    )
    if nonlinear or moving:
        if len(parts) > 1:
            raise parts[1].error("Give the instruments of a nonlinear equation as instruments=.")
        right = right if nonlinear else tokenize(f"index({right.text})", scope)
        listed = None
        if plain is not None:
            side = parse_plain_side(plain, "instruments") if plain or not moving else Side()
            scores = any(piece.tokens[0].text == "gradient" for piece in moving)
            listed = side.terms if scores and not side.intercept else side.with_intercept()
        if not left:
            return NonlinearSpec(parse_program(params, right, None, moving), None, "", listed)
        residual = parse_program(params, left, right, moving)
        return NonlinearSpec(residual, parse_program(params, right), left.text, listed)
    spec = _linear(_response(left), right, parts[1:])
    if instruments is not None:
        if spec.instruments is not None:
            raise phrase.error("Instruments stand in the formula and in instruments=. Keep one.")
        spec = replace(
            spec, instruments=_full_list(parse_list(instruments, phrase.scope), spec.regressors)
        )
    _check_roles(spec, phrase)
    return spec


def _take_moving(phrase: Phrase, estimated: Collection[str]) -> tuple[Phrase, list[Phrase]]:
    """A list of instruments without those that hold parameters, and those."""

    def moves(piece: Phrase) -> bool:
        return any(
            token.text == "gradient"
            if piece.is_call(i)
            else token.kind != "string"
            and token.name in estimated
            and not piece.scope.is_column(token.name)
            for i, token in enumerate(piece.tokens)
        )

    pieces = phrase.split("+")
    if not any(map(moves, pieces)):
        return phrase, []
    plus = Token("operator", "+", phrase.start, 0)
    kept = [token for piece in pieces if not moves(piece) for token in (plus, *piece.tokens)]
    return replace(phrase, tokens=kept[1:]), list(filter(moves, pieces))


def _is_nonlinear(phrase: Phrase, params: Collection[str]) -> bool:
    return any(
        token.text == "index" if phrase.is_call(i) else token.name in params
        for i, token in enumerate(phrase.tokens)
    )


def _response(phrase: Phrase) -> Expression:
    if len(phrase.split("+", "-", "*", "/", ":", "^", "**", ",")) > 1:
        raise phrase.error(f"The left side is one variable. For arithmetic write I({phrase.text}).")
    response = parse_expression(phrase[1:-1] if phrase.tokens[0].text == "{" else phrase)
    if response.expectations() or not response.references:
        raise phrase.error("The left side must be an observed variable.")
    return response


def _linear(response: Expression, right: Phrase, others: list[Phrase]) -> LinearSpec:
    rest, pairs = _take_brackets(right)
    side = parse_side(rest) if rest or not pairs else Side()
    controls = side.with_intercept()
    spec = LinearSpec(response, controls, None, side.smooths, side.offsets)
    absorbed, others = _lfe_parts(others)
    spec = replace(spec, absorb=absorbed)
    last = others[-1].split("~") if others else []
    if len(others) > 2 or len(last) > 2 or (others and pairs):
        raise others[-1].error(
            "Too many parts. Write 'y ~ x + [e ~ z]', 'y ~ x + e | x + z', 'y ~ x | e | z' or "
            "'y ~ x | firm | e ~ z'; with brackets, fixed effects go in absorb=."
        )
    if len(last) == 2:
        # lfe separates the endogenous variables by bars.
        tokens = [
            t._replace(text="+") if t.text == "|" and t.depth == last[0].tokens[0].depth else t
            for t in last[0].tokens
        ]
        pairs = [(replace(last[0], tokens=tokens), last[1])]
        if len(others) == 2:
            spec = replace(spec, absorb=parse_absorbed(others[0]))
    elif len(others) == 2:
        pairs = [(others[0], others[1])]
    elif others:
        _refuse_fixest_effects(others[0])
        listed = _full_list(others[0], controls)
        disjoint = not (set(listed) & set(controls)) - {()}
        return replace(spec, instruments=listed, maybe_effects=disjoint)
    regressors = instruments = controls
    for left, listed_right in pairs:
        endogenous = parse_plain_side(left, "endogenous variables").terms
        excluded = parse_plain_side(listed_right, "instruments")
        if not endogenous:
            raise left.error("Name the endogenous variables here.")
        for term in endogenous:
            if set(term) in map(set, (*controls, *excluded.terms)):
                raise left.error(
                    f"{term_label(term)} is listed as endogenous and as exogenous. Keep one."
                )
        regressors = union(regressors, endogenous)
        instruments = union(((),) if excluded.intercept else (), union(instruments, excluded.terms))
    return replace(spec, regressors=regressors, instruments=instruments if pairs else None)


def _lfe_parts(others: list[Phrase]) -> tuple[tuple[Term, ...], list[Phrase]]:
    """Take the zeros and brackets out of ``| effects | (e ~ z) | clusters``.

    Returns the effects if no part for instruments is left to follow them, and the other parts.
    """
    if len(others) == 3 and (others[1].text == "0" or "~" in others[1].text):
        if others[2].text != "0":
            raise others[2].error(
                f"Clusters belong to the fit. Leave this part out, and write "
                f"fit(cluster={others[2].text!r})."
            )
        others = others[:2]
    if others and others[-1].text == "0" and len(others) <= 2:
        return (parse_absorbed(others[0]) if len(others) == 2 else ()), []
    if others and others[-1].bracketed and len(others[-1][1:-1].split("~")) == 2:
        return (), [*others[:-1], others[-1][1:-1]]
    return (), others


def _refuse_fixest_effects(part: Phrase) -> None:
    """``firm^year`` and ``firm[x]`` cannot be instruments, so they were meant as effects."""
    pairs = itertools.pairwise(token for token in part.tokens if token.depth == 0)
    if any(a.text == "[" or (a.text == "^" and b.kind in ("name", "quoted")) for a, b in pairs):
        parse_absorbed(part)
        raise part.error(
            "The part after | lists instruments, as in R's ivreg. For fixed effects, pass "
            f"absorb={part.text!r}."
        )


def _take_brackets(phrase: Phrase) -> tuple[Phrase, list[tuple[Phrase, Phrase]]]:
    """Remove each ``[endogenous ~ instruments]`` from a right side."""
    kept: list[Token] = []
    pairs, tokens, i = [], phrase.tokens, 0
    while i < len(tokens):
        if tokens[i].text == "[" and tokens[i].depth == 0:
            end = phrase.closing(i)
            inside = phrase[i + 1 : end].split("~")
            alone = (not i or tokens[i - 1].text == "+") and all(
                token.text in "+-" for token in tokens[end + 1 : end + 2]
            )
            if len(inside) != 2 or not alone:
                raise phrase.error(
                    "Write + [endogenous ~ instruments], with interactions inside the bracket.",
                    tokens[i],
                )
            pairs.append((inside[0], inside[1]))
            kept, i = kept[:-1], end
        else:
            kept.append(tokens[i])
        i += 1
    if pairs and len(kept) > 1 and kept[0].text == "+":
        kept = kept[1:]
    return Phrase(phrase.formula, kept, phrase.start, phrase.scope), pairs


def _full_list(phrase: Phrase, regressors: tuple[Term, ...]) -> tuple[Term, ...]:
    """All instruments. As in ivreg, a leading dot stands for the regressors."""
    if not (phrase and phrase.tokens[0].text == "."):
        return parse_plain_side(phrase, "instruments").with_intercept()
    terms, end = regressors, 0
    for part in phrase.split("+", "-")[1:]:
        sign, end = phrase.tokens[end + 1].text, end + 1 + len(part.tokens)
        named = parse_plain_side(part, "instruments").terms or ((),)
        keep = sign == "+" and part.text != "0"
        for term in () if keep else named:
            if term and set(term) not in map(set, terms):
                warn_of_idle_removal(phrase, term, terms)
        terms = (
            union(terms, named)
            if keep
            else tuple(t for t in terms if set(t) not in map(set, named))
        )
    return terms


def _check_roles(spec: LinearSpec, phrase: Phrase) -> None:
    if (spec.response,) in spec.regressors:
        raise phrase.error(f"{spec.response.label} stands on both sides. Remove it from the right.")
    nuisance = [*spec.absorb, *(smooth.arguments for smooth in spec.smooths)]
    if spec.instruments is None:
        warn_of_roles(spec.response, spec.regressors, None)
    else:
        warn_of_roles(spec.response, [*spec.regressors, *nuisance], [*spec.instruments, *nuisance])
