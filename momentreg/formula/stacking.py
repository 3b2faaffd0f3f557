"""Reads all equations of a model, with the arguments that add to their text.

The equations together are the model's *stack*, since their moments are stacked in one vector.

- ``define={"g": "index(x + z)"}`` gives names to arithmetic. These *definitions* can be used in the
  equations, in their instruments, in ``where``, and in later definitions.
- ``where="year >= 1990"`` is a condition on the rows of the model. A dict gives one by equation.
- ``each={"r": ["r1", "r2"]}`` repeats every formula that uses the *placeholder* r, once for each
  *replacement*. This is done on the text, before the formula is parsed.

>>> entries, condition = parse_stack(
...     {"price": "r ~ f", "other": "y ~ x"}, instruments=None, params=(), scope=Scope(),
...     define=None, where="year >= 1990", each={"r": ["r1", "r2"]},
... )
>>> {name: entry.spec.response.label for name, entry in entries.items()}
{'price_r1': 'r1', 'price_r2': 'r2', 'other': 'y'}
>>> condition.label
'year >= 1990'

Throughout, ``params`` has the names of the parameters, and ``defined`` has the text of each
definition, by its name. A ``Scope`` knows the names of the data's columns, and holds the user's
``context=`` and the definitions. An ``Expression`` is code on the data's columns.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any

from momentreg.checks import listing, several
from momentreg.errors import FormulaError, OptionError
from momentreg.formula.absences import with_three_valued_logic
from momentreg.formula.binding import parse_expression
from momentreg.formula.equations import by_equation, equation_texts, parse_equation
from momentreg.formula.expressions import Expression
from momentreg.formula.specs import EquationSpec
from momentreg.formula.syntax import FUNCTION_NAMES
from momentreg.formula.tokens import Phrase, Scope, Token, tokenize

_EACH_USAGE = (
    "each= takes one placeholder and the columns that replace it, as in {'r': ['r1', 'r2']}. "
    "To label them or to use arithmetic, give a dict, as in {'r': {'small': '1 + r1'}}."
)


@dataclass(frozen=True)
class Entry:
    """One equation of the model.

    Attributes
    ----------
    spec : LinearSpec or NonlinearSpec
        What its text says.
    formula_name : str
        The name of the formula that it came from, which all copies made by ``each`` share.
    where : Expression or None
        The condition on its rows, if it has one of its own.
    payoff : Expression or None
        What replaced the placeholder of ``each`` in it. In asset pricing that is an asset's payoff.
    """

    spec: EquationSpec
    formula_name: str
    where: Expression | None = None
    payoff: Expression | None = None


@dataclass(frozen=True)
class _Replacement:
    """What stands for the placeholder of ``each`` in one copy of a formula.

    Attributes
    ----------
    placeholder : str
        The name to replace.
    label : str
        What is added to the name of the equation.
    text : str
        The text to put in: a column in backticks, or arithmetic in ``I()``.
    """

    placeholder: str
    label: str
    text: str

    def apply(self, texts: Any) -> Any:
        """A text, or a list of texts, with the replacement made."""
        return texts if self is _UNCHANGED else _substituted(texts, self.placeholder, self.text)


# For the only copy of a formula that does not use the placeholder.
_UNCHANGED = _Replacement(placeholder="", label="", text="")


def parse_stack(
    formula: Any,
    instruments: Any,
    params: Collection[str],
    scope: Scope,
    define: Any,
    where: Any,
    each: Any,
) -> tuple[dict[str, Entry], Expression | None]:
    """The model's equations by name, and the condition on all rows, if ``where`` is one text.

    The arguments other than ``params`` and ``scope`` are as the user gave them to ``Model``.
    """
    texts = equation_texts(formula)
    defined = _checked_definitions(define, params, scope)
    instruments_of = by_equation(instruments, texts, "instruments")
    where_is_by_equation = isinstance(where, Mapping)
    where_of = by_equation(where if where_is_by_equation else None, texts, "where")
    placeholder, replacements = _parse_each(each, scope, taken_names={*params, *defined})

    # A definition or a placeholder that nothing uses is an error, so the uses are collected. A
    # condition can use a definition, but it cannot by itself make a formula repeat.
    used_names = _names_reached([*where_of.values(), where], defined) & set(defined)
    common_condition = None
    if where is not None and not where_is_by_equation:
        common_condition = _parse_condition(where, params, replace(scope, defined=defined))

    entries = {}
    for formula_name, text in texts.items():
        # These include the names inside its definitions, where the placeholder may also stand.
        names_in_formula = set()
        if defined or replacements:
            names_in_formula = _names_reached([text, instruments_of[formula_name]], defined)
        used_names |= names_in_formula
        copies = replacements if placeholder in names_in_formula else [_UNCHANGED]
        for copy in copies:
            definitions = {name: copy.apply(arithmetic) for name, arithmetic in defined.items()}
            copy_scope = replace(scope, defined=definitions)
            name = "_".join(filter(None, (formula_name, copy.label)))
            if name in entries:
                raise FormulaError(f"Two equations would be named {name!r}. Rename one.")
            spec = parse_equation(
                copy.apply(text), copy.apply(instruments_of[formula_name]), params, copy_scope
            )
            condition = None
            if where_of[formula_name] is not None:
                condition = _parse_condition(copy.apply(where_of[formula_name]), params, copy_scope)
            payoff = None if copy is _UNCHANGED else parse_expression(tokenize(copy.text, scope))
            entries[name] = Entry(spec, formula_name, condition, payoff)

    unused = [name for name in (*defined, placeholder) if name and name not in used_names]
    if unused:
        raise FormulaError(f"No equation uses {listing(unused)}. Remove it from define= or each=.")
    return entries, common_condition


def _checked_definitions(define: Any, params: Collection[str], scope: Scope) -> dict[str, str]:
    """The argument ``define`` as a dict, in which each definition uses only earlier ones."""
    if define is None:
        return {}
    maps_texts = isinstance(define, Mapping) and all(
        isinstance(name, str) and isinstance(text, str) for name, text in define.items()
    )
    if not maps_texts:
        raise OptionError("define must map names to arithmetic, as in {'g': 'index(x + z)'}.")
    names = list(define)
    for i, (name, text) in enumerate(define.items()):
        if objection := _objection_to(name, params, scope):
            raise FormulaError(f"define names {name!r}, which is {objection}. Choose another name.")
        tokenize(text)  # Raises an error for a stray character or bracket.
        not_yet_defined = _names_in(text).intersection(names[i:])
        if not_yet_defined:
            later = not_yet_defined.pop()
            raise FormulaError(
                f"The definition of {name} uses {later} before it is defined. Put {later} first."
            )
    return dict(define)


def _objection_to(name: str, params: Collection[str], scope: Scope) -> str:
    """Words for what a name is, if that bars it from naming a definition; otherwise empty."""
    if not name.isidentifier():
        return "not a plain name of letters, digits and underscores"
    if scope.is_column(name):
        return "a column of the data"
    if name in params:
        return "a parameter"
    if name in (*FUNCTION_NAMES, "gradient"):
        return "a function"
    if scope.knows(name):
        return "in context="
    return ""


def _parse_each(
    each: Any, scope: Scope, taken_names: Collection[str]
) -> tuple[str, list[_Replacement]]:
    """The placeholder of ``each``, and its replacements. Both are empty if ``each`` is None.

    The user gives a list of columns, or a dict from labels to columns or arithmetic.
    ``taken_names`` are those of the parameters and definitions. The placeholder cannot be one of
    them, and a replacement cannot use one.
    """
    if each is None:
        return "", []
    if not isinstance(each, Mapping) or len(each) != 1:
        raise OptionError(_EACH_USAGE)
    ((placeholder, given),) = each.items()
    if hasattr(given, "columns"):
        raise OptionError(
            f"each takes the names of columns, not a {type(given).__name__}, whose values it would "
            "ignore. Put those columns in the data, and list their names."
        )
    has_labels = isinstance(given, Mapping)
    labelled = list(given.items()) if has_labels else [(name, name) for name in several(given)]
    all_texts = all(isinstance(text, str) for _, text in labelled)
    if not isinstance(placeholder, str) or not labelled or not all_texts:
        raise OptionError(_EACH_USAGE)
    if placeholder in taken_names:
        raise FormulaError(
            f"The placeholder {placeholder!r} is also a parameter or a definition. Rename it."
        )
    by_label: dict[str, _Replacement] = {}
    for label, text in labelled:
        is_column = scope.is_column(text) or not has_labels
        if not is_column and not _names_in(text).isdisjoint(taken_names):
            raise FormulaError(
                f"each= takes arithmetic on data, but {text!r} uses a parameter or a name from "
                "define=. Move that part into the formula."
            )
        if str(label) in by_label or not str(label):
            raise OptionError(
                f"The label {label!r} in each= is empty or repeated. Give every entry a label of "
                "its own."
            )
        operand = f"`{text}`" if is_column else f"I({text})"
        by_label[str(label)] = _Replacement(placeholder, str(label), operand)
    return placeholder, list(by_label.values())


def _parse_condition(text: Any, params: Collection[str], scope: Scope) -> Expression:
    """The condition in one text of ``where``. It may use definitions that hold no parameters."""
    if not isinstance(text, str):
        raise OptionError(
            f"where takes a comparison as text, such as 'year >= 1990', not {type(text).__name__}."
        )
    if scope.is_column(text):
        text = f"`{text}`"
    written = tokenize(text)
    for token in _variable_tokens(written):
        if not scope.is_column(token.name) and _holds_parameters(token.name, params, scope.defined):
            raise written.error(
                f"where picks the rows before anything is estimated, but {token.name} depends on "
                "the parameters. Fit that step first, put its values in the data as a column, and "
                "compare that column.",
                token,
            )
    # Write the definitions out, from the last to the first, as each may bring in earlier ones.
    for name in reversed(list(scope.defined)):
        text = _substituted(text, name, f"({scope.defined[name]})")
    written_out = tokenize(text, replace(scope, defined={}))
    condition = parse_expression(written_out)
    if condition.expectations():  # It calls expect().
        raise written_out.error(
            "where= must be a comparison on observed data, so it cannot use expect()."
        )
    # As in R, a > 0 | b > 0 then keeps a row in which a is positive and b is missing.
    return with_three_valued_logic(condition)


def _holds_parameters(name: str, params: Collection[str], defined: Mapping[str, str]) -> bool:
    """Whether a name is a parameter, or a definition that leads to one or to an ``index()``."""
    reached = _names_reached(f"`{name}`", defined)
    for definition in reached & set(defined):
        phrase = tokenize(defined[definition])
        for i, token in enumerate(phrase.tokens):
            if token.text == "index" and phrase.is_call(i):
                return True
    return not reached.isdisjoint(params)


def _names_reached(texts: Any, defined: Mapping[str, str]) -> set[str]:
    """The names of variables in these texts, and in all definitions that they lead to."""
    names = _names_in(texts)
    # A definition uses only earlier ones, so one pass from the last finds them all.
    for definition in reversed(list(defined)):
        if definition in names:
            names |= _names_in(defined[definition])
    return names


def _names_in(texts: Any) -> set[str]:
    """The names of variables in a text, or in a nested list of texts. Anything else has none."""
    if isinstance(texts, list | tuple):
        return set().union(*map(_names_in, texts))
    try:
        phrase = tokenize(texts)
    except FormulaError:
        return set()  # None, a column's odd name, or a mistake that parsing will point out.
    return {token.name for token in _variable_tokens(phrase)}


def _variable_tokens(phrase: Phrase) -> list[Token]:
    """The tokens that name variables: all names but those of functions and of their options."""
    return [
        token
        for i, token in enumerate(phrase.tokens)
        if token.is_name and not phrase.is_call(i) and phrase.text_at(i + 1) != "="
    ]


def _substituted(texts: Any, name: str, replacement: str) -> Any:
    """A text, or a list of texts, with the replacement in place of the variable ``name``."""
    if isinstance(texts, list | tuple):
        return [_substituted(text, name, replacement) for text in texts]
    if name not in _names_in(texts):
        return texts
    text = texts
    # From the right, so that the positions of the remaining tokens stay true.
    for token in reversed(_variable_tokens(tokenize(text))):
        if token.name == name:
            text = text[: token.start] + replacement + text[token.start + len(token.text) :]
    return text
