"""The equations of a model, after ``define`` and ``each`` have had their say."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from momentreg.checks import listing, several
from momentreg.errors import FormulaError, OptionError
from momentreg.formula.binding import parse_expression, three_valued
from momentreg.formula.equations import EquationSpec, by_equation, equation_texts, parse_equation
from momentreg.formula.expressions import Expression
from momentreg.formula.syntax import FUNCTION_NAMES
from momentreg.formula.tokens import Phrase, Scope, tokenize


@dataclass(frozen=True)
class Entry:
    """An equation. ``block`` names the formula that it came from, ``where`` gives its own rows, and
    ``payoff`` is what the placeholder of ``each`` stands for in it."""

    spec: EquationSpec
    block: str
    where: Expression | None = None
    payoff: Expression | None = None


def _names(text: Any) -> set[str]:
    """The bare names in a text, or in a list of texts."""
    if isinstance(text, list | tuple):
        return set().union(*map(_names, text))
    try:
        phrase = tokenize(text)
    except FormulaError:
        return set()  # A column's odd name; or a mistake, which parsing will point out.
    return {phrase.tokens[i].name for i in _places(phrase)}


def _places(phrase: Phrase) -> Iterator[int]:
    for i, token in enumerate(phrase.tokens):
        option = phrase.tokens[i + 1 : i + 2] and phrase.tokens[i + 1].text == "="
        if token.kind in ("name", "quoted") and not phrase.is_call(i) and not option:
            yield i


def _substituted(text: Any, name: str, value: str) -> Any:
    if isinstance(text, list | tuple):
        return [_substituted(item, name, value) for item in text]
    if name not in _names(text):
        return text
    phrase = tokenize(text)
    for token in reversed([phrase.tokens[i] for i in _places(phrase)]):
        if token.name == name:
            text = text[: token.start] + value + text[token.start + len(token.text) :]
    return text


def _definitions(define: Any, params: Collection[str], scope: Scope) -> dict[str, str]:
    if define is None:
        return {}
    if not isinstance(define, Mapping) or not all(
        isinstance(x, str) for pair in define.items() for x in pair
    ):
        raise OptionError("define must map names to arithmetic, as in {'g': 'index(x + z)'}.")
    order = list(define)
    for j, (name, text) in enumerate(define.items()):
        clashes = {
            "no plain name": not name.isidentifier(),
            "a column of the data": scope.is_column(name),
            "a parameter": name in params,
            "a function": name in (*FUNCTION_NAMES, "gradient"),
            "in context=": scope.knows(name),
        }
        for what in filter(clashes.get, clashes):
            raise FormulaError(f"define names {name!r}, which is {what}. Choose another name.")
        tokenize(text)
        for later in _names(text).intersection(order[j:]):
            raise FormulaError(
                f"The definition of {name} uses {later} before it is defined. Put {later} first."
            )
    return dict(define)


def _reached(texts: Any, defined: Mapping[str, str]) -> set[str]:
    """The names in these texts, and in the definitions that they use."""
    found = _names(texts)
    for name in reversed(list(defined)):
        found |= _names(defined[name]) if name in found else set()
    return found


def _holds_parameters(name: str, params: Collection[str], defined: Mapping[str, str]) -> bool:
    """Whether a name is a parameter, or a definition that reaches one or an ``index()``."""
    reached = _reached(f"`{name}`", defined)
    phrases = [tokenize(defined[entry]) for entry in reached & set(defined)]
    calls = {t.text for p in phrases for i, t in enumerate(p.tokens) if p.is_call(i)}
    return "index" in calls or not reached.isdisjoint(params)


def _outcomes(each: Any, taken: Collection[str], scope: Scope) -> tuple[str, dict[str, str]]:
    """The placeholder, and the text that stands for it under each label."""
    if each is None:
        return "", {}
    usage = "each takes one placeholder, as in {'r': ['r1', 'r2']} or {'r': {'small': '1 + r1'}}."
    if not isinstance(each, Mapping) or len(each) != 1:
        raise OptionError(usage)
    ((name, given),) = each.items()
    if hasattr(given, "columns"):
        raise OptionError(
            f"each takes the names of columns, not a {type(given).__name__}, whose values it would "
            "ignore. Put those columns in the data, and list their names."
        )
    pairs = list(given.items()) if isinstance(given, Mapping) else [(x, x) for x in several(given)]
    if (
        not isinstance(name, str)
        or not pairs
        or not all(isinstance(text, str) for _, text in pairs)
    ):
        raise OptionError(usage)
    if name in taken:
        raise FormulaError(
            f"The placeholder {name!r} is also a parameter or a definition. Rename it."
        )
    out = {}
    for label, text in pairs:
        column = scope.is_column(text) or not isinstance(given, Mapping)
        if not column and _names(text) & {*taken}:
            raise FormulaError(f"each takes arithmetic on data, but {text!r} holds a parameter.")
        if str(label) in out or not str(label):
            raise OptionError(
                f"The label {label!r} in each is empty or repeated. Give each its own."
            )
        out[str(label)] = f"`{text}`" if column else f"I({text})"
    return name, out


def parse_condition(text: Any, params: Collection[str], scope: Scope) -> Expression:
    """The comparison of ``where``. It may use the scope's definitions that hold no parameters."""
    if not isinstance(text, str):
        raise OptionError(
            f"where takes a comparison as text, such as 'year >= 1990', not {type(text).__name__}."
        )
    text = f"`{text}`" if scope.is_column(text) else text
    written = tokenize(text)
    for token in (written.tokens[i] for i in _places(written)):
        if not scope.is_column(token.name) and _holds_parameters(token.name, params, scope.defined):
            raise written.error(
                f"where picks the rows before anything is estimated, but {token.name} depends on "
                "the parameters. Fit that step first, put its values in the data as a column, and "
                "compare that column.",
                token,
            )
    for name in reversed(list(scope.defined)):
        text = _substituted(text, name, f"({scope.defined[name]})")
    phrase = tokenize(text, replace(scope, defined={}))
    found = parse_expression(phrase)
    if found.expectations():
        raise phrase.error("where is a comparison on observed data.")
    return three_valued(found)


def parse_stack(
    formula: Any,
    instruments: Any,
    params: Collection[str],
    scope: Scope,
    define: Any,
    where: Any,
    each: Any,
) -> tuple[dict[str, Entry], Expression | None]:
    """The equations by name, and the condition on all rows if ``where`` is not by equation."""
    texts, defined = equation_texts(formula), _definitions(define, params, scope)
    lists = by_equation(instruments, texts, "instruments")
    rows = by_equation(where if isinstance(where, Mapping) else None, texts, "where")
    placeholder, outcomes = _outcomes(each, {*params, *defined}, scope)
    out, subset = {}, None
    used = _reached([*rows.values(), where], defined) & set(defined)
    if where is not None and not isinstance(where, Mapping):
        subset = parse_condition(where, params, replace(scope, defined=defined))
    for block, text in texts.items():
        reached = _reached([text, lists[block]], defined) if defined or outcomes else set()
        used |= reached
        for label, value in outcomes.items() if placeholder in reached else [("", "")]:
            swap = (
                partial(_substituted, name=placeholder, value=value) if label else lambda own: own
            )
            own = replace(scope, defined={name: swap(entry) for name, entry in defined.items()})
            name = "_".join(filter(None, (block, label)))
            if name in out:
                raise FormulaError(f"Two equations would be named {name!r}. Rename one.")
            out[name] = Entry(
                parse_equation(swap(text), swap(lists[block]), params, own),
                block,
                None if rows[block] is None else parse_condition(swap(rows[block]), params, own),
                parse_expression(tokenize(value, scope)) if label else None,
            )
    if unused := [name for name in (*defined, placeholder) if name and name not in used]:
        raise FormulaError(f"No equation uses {listing(unused)}. Remove it from define= or each=.")
    return out, subset
