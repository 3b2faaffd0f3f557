"""A dynamic panel's equation and instruments, in their three spellings."""

from __future__ import annotations

import re
from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any

from momentreg.errors import OptionError
from momentreg.formula.equations import EquationSpec, LinearSpec, parse_equations, parse_list
from momentreg.formula.expressions import Expression
from momentreg.formula.roles import unlagged
from momentreg.formula.terms import Term, parse_plain_side, term_label
from momentreg.formula.tokens import Phrase, Scope, tokenize

Lags = tuple[int, int | None]
_EQUATIONS = ("both", "diff", "level")
_TRUTH = {"True": True, "TRUE": True, "T": True, "False": False, "FALSE": False, "F": False}


@dataclass(frozen=True)
class Group:
    """Instruments that were written together: GMM-style if they have ``lags``.

    ``eq`` is "diff", "level", "both", or "each" for a moment in each. ``collapse`` is None where
    the model's option decides.
    """

    label: str
    terms: tuple[Term, ...]
    lags: Lags | None = None
    eq: str = "both"
    collapse: bool | None = None


@dataclass(frozen=True)
class DynamicSpec:
    """``short`` says that the groups were derived from the regressors' roles."""

    equation: EquationSpec
    groups: tuple[Group, ...]
    short: bool = False


def _key(term: Term) -> frozenset[Expression]:
    return frozenset(unlagged(term)[0])


def parse_dynamic(
    formula: Any, instruments: Any, roles: dict[str, Any], params: Collection[str], scope: Scope
) -> DynamicSpec:
    """``roles`` has the arguments ``endogenous`` and ``predetermined``."""
    main, *parts = tokenize(formula, scope).split("|")
    given = [name for name, value in roles.items() if value is not None][:1]
    given += ["instruments"] * (instruments is not None)
    if len(given) + bool(parts) > 1:
        spellings = [f"{name}=" for name in given] + ["the part after |"] * bool(parts)
        raise OptionError(f"Instruments are given by {' and by '.join(spellings)}. Keep one way.")
    if len(main.split("~")) == 2 and any(t.text == "~" and t.depth for t in main.tokens):
        raise main.error("A dynamic panel takes no [e ~ z]. Use endogenous= or instruments=.")
    equation = parse_equations(
        formula[: parts[0].start].rstrip(" |") if parts else formula, None, params, scope
    )[""]
    if getattr(equation, "smooths", ()) or any(e.expectations() for e in equation.expressions()):
        raise main.error(
            "A dynamic panel takes no s() or expect(). For a spline write bs(w, df=5)."
        )
    if instruments is not None:
        if isinstance(instruments, list | tuple) and all(isinstance(i, str) for i in instruments):
            instruments = " + ".join(f"`{i}`" if scope.is_column(i) else i for i in instruments)
        return DynamicSpec(equation, tuple(map(_group, parse_list(instruments, scope).split("+"))))
    if not isinstance(equation, LinearSpec):
        raise main.error("A nonlinear equation needs instruments=, as in 'gmm(x, 1:) + iv(z)'.")
    if parts:
        return DynamicSpec(equation, _after_bar(equation, parts))
    return DynamicSpec(equation, _by_roles(equation, roles, scope), short=True)


def _terms(phrase: Phrase) -> tuple[Term, ...]:
    side = parse_plain_side(phrase, "instruments")
    if any(factor.expectations() for term in side.terms for factor in term):
        raise phrase.error("A dynamic panel takes no expect(). Compute it as a column.")
    if not side.terms and not side.intercept:
        raise phrase.error("Name an instrument here. The intercept follows the formula.")
    return ((),) * bool(side.intercept) + side.terms


def _lags(phrase: Phrase) -> Lags:
    scope, words = phrase.scope, (token.text for token in phrase.tokens)
    text = "".join(str(scope.get(word)) if word in scope.context else word for word in words)
    found = re.fullmatch(r"(-?\d{1,9})(:(-?\d{1,9})?)?", text)
    if not found:
        raise phrase.error("Write the lags as 2:4, as 2: for all from the second, or as 2.")
    first = int(found[1])
    last = int(found[3]) if found[3] else None if found[2] else first
    if last is not None and last < first:
        raise phrase.error(f"The lags run backwards. Write {last}:{first}.")
    return first, last


def _arguments(call: Phrase) -> list[Phrase] | None:
    whole = len(call.tokens) > 2 and call.is_call(0) and call.closing(1) == len(call.tokens) - 1
    return (call[2:-1] or call[:0]).split(",") if whole else None


def _group(phrase: Phrase) -> Group:
    arguments, name = _arguments(phrase), phrase.tokens[0].text if phrase else ""
    if arguments is None or name not in ("gmm", "iv"):
        if any(t.text in ("gmm", "iv") and phrase.is_call(i) for i, t in enumerate(phrase.tokens)):
            raise phrase.error("gmm() and iv() are joined by + alone. Put interactions inside.")
        return Group(phrase.text, _terms(phrase))
    allowed = ("lags", "collapse", "eq") if name == "gmm" else ("eq",)
    options: dict[str, Phrase] = {}
    for j, argument in enumerate(arguments[1:]):
        *key, value = argument.split("=")
        option = key[0].text if len(key) == 1 else "" if j or key else "lags"
        if option not in allowed or option in options:
            usage = "gmm(terms, lags, collapse=, eq=)" if name == "gmm" else "iv(terms, eq=)"
            raise argument.error(f"Write {usage}, with + between the terms.")
        options[option] = value
    group = Group(phrase.text, _terms(arguments[0]))
    if "eq" in options:
        group = replace(group, eq=options["eq"].text.strip("'\""))
        if group.eq not in _EQUATIONS:
            raise options["eq"].error("eq is 'both', 'diff' or 'level'.")
    if "collapse" in options:
        if options["collapse"].text not in _TRUTH:
            raise options["collapse"].error("collapse is True or False.")
        group = replace(group, collapse=_TRUTH[options["collapse"].text])
    if name == "gmm" and "lags" not in options:
        raise phrase.error(f"gmm() needs its lags, as in gmm({arguments[0].text}, 2:).")
    return replace(group, lags=_lags(options["lags"])) if name == "gmm" else group


def _exogenous(equation: LinearSpec, groups: list[Group], eq: str) -> tuple[Group, ...]:
    """The groups, and the regressors that are no lag of their variables."""
    covered = {_key(term) for group in groups for term in group.terms}
    terms = tuple(term for term in equation.regressors if term and _key(term) not in covered)
    label = f"iv({' + '.join(map(term_label, terms))})"
    return (*groups, *[Group(label, terms, eq=eq)] * bool(terms))


def _after_bar(equation: LinearSpec, parts: list[Phrase]) -> tuple[Group, ...]:
    if len(parts) > 2:
        raise parts[2].error("Too many parts. Write 'y ~ x | lag(y, 2:99) | z'.")
    groups = []
    for call in parts[0].split("+"):
        arguments = _arguments(call)
        if arguments is None or call.tokens[0].text != "lag" or len(arguments) > 2:
            raise call.error(
                "After the bar stand terms such as lag(y, 2:99). Other instruments follow a second "
                "bar, and gmm() belongs in instruments=."
            )
        lags = _lags(arguments[1].split("=")[-1]) if arguments[1:] else (1, 1)
        groups.append(Group(call.text, _terms(arguments[0]), lags))
    if len(parts) == 1:
        return _exogenous(equation, groups, "each")
    return (*groups, Group(f"iv({parts[1].text})", _terms(parts[1]), eq="each"))


def _by_roles(equation: LinearSpec, roles: dict[str, Any], scope: Scope) -> tuple[Group, ...]:
    regressors, response = set(map(_key, equation.regressors)), (equation.response,)
    found: dict[frozenset[Expression], tuple[Term, int]] = {}
    if _key(response) in regressors:
        found[_key(response)] = response, 2
    for role, first in (("endogenous", 2), ("predetermined", 1)):
        if roles[role] is None or (isinstance(roles[role], list | tuple) and not roles[role]):
            continue
        for term in filter(None, _terms(parse_list(roles[role], scope))):
            lags = [unlagged(own)[1] for own in equation.regressors if _key(own) == _key(term)]
            if not lags or unlagged(term)[1] > max(min(lags), 0):
                raise OptionError(
                    f"{role} names {term_label(term)}, which is no regressor, or not its "
                    "variable's latest. Spell it as the formula does, or use instruments=."
                )
            if found.setdefault(_key(term), (term, first)) != (term, first):
                raise OptionError(
                    f"{term_label(term)} has two roles. Name each variable once; the response is "
                    "always endogenous."
                )
    groups = [Group(f"gmm({term_label(t)}, {a}:)", (t,), (a, None)) for t, a in found.values()]
    return _exogenous(equation, groups, "diff")
