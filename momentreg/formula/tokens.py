"""Cuts a formula into tokens: names, numbers, strings, operators and brackets.

The rest of the parser works on a ``Phrase``, which is a run of tokens. Each token knows how many
brackets surround it, so splitting at an operator never cuts a call or a quoted name in two:

>>> left, right = tokenize("y ~ log(a + b) + `my+var`").split("~")
>>> [summand.text for summand in right.split("+")]
['log(a + b)', '`my+var`']

A phrase remembers its place in the formula, so that an error can point at it:

>>> print(right.error("Something is wrong here."))
Something is wrong here.
    y ~ log(a + b) + `my+var`
        ^
"""

from __future__ import annotations

import functools
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from momentreg.errors import FormulaError
from momentreg.formula.habits import CHARACTER_HINTS, stata_interaction_hint

# The most characters that a formula may have, and the most brackets that may be open at once.
MAX_LENGTH = 50_000
MAX_NESTING = 40

# An error quotes this many characters of the formula, and at most so many before the mark.
_EXCERPT_WIDTH = 74
_EXCERPT_BEFORE_MARK = 45

_TOKEN = re.compile(
    r"""(?P<space>\s+)
      | (?P<quoted>`[^`]+`)
      | (?P<string>"[^"\n]*"|'[^'\n]*')
      | (?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?)
      | (?P<name>[^\W\d][\w.]*)
      | (?P<open>[(\[{])
      | (?P<close>[)\]}])
      | (?P<operator>%in%|\*\*|//|&&|[<>=!]=|[-+*/^:~|,<>=&%.!])
      | (?P<other>.)""",
    re.VERBOSE | re.DOTALL,
)
_CLOSING_BRACKET = {"(": ")", "[": "]", "{": "}"}


class Token(NamedTuple):
    """One name, number, string, operator or bracket of a formula.

    Attributes
    ----------
    category : str
        "name", "quoted" (a name in backticks), "string", "number", "operator", "open" or "close".
        A name may hold dots, so ``log.wage`` and ``np.exp`` are one token each.
    text : str
        The characters as they were typed.
    start : int
        The position of the first character in the formula.
    depth : int
        The number of brackets around the token. A bracket does not count itself or its partner.
    """

    category: str
    text: str
    start: int
    depth: int

    @property
    def is_name(self) -> bool:
        """Whether the token is a name, with or without backticks."""
        return self.category in ("name", "quoted")

    @property
    def name(self) -> str:
        """The text without any backticks around it."""
        return self.text[1:-1] if self.category == "quoted" else self.text


def _no_column(name: str) -> bool:
    """The default ``Scope.is_column``, for where there are no data."""
    return False


@dataclass(frozen=True)
class Scope:
    """What the names in a formula can stand for.

    Attributes
    ----------
    is_column : callable
        Says whether the data have a column of a given name.
    context : mapping
        The user's ``context=``: functions, constants and modules, by name.
    defined : mapping
        The user's ``define=``: the text of some arithmetic, by the name that stands for it.
    """

    is_column: Callable[[str], bool] = _no_column
    context: Mapping[str, Any] = field(default_factory=dict)
    defined: Mapping[str, str] = field(default_factory=dict)

    def knows(self, name: str) -> bool:
        """Whether the context has this name, or the module of a name such as ``stats.norm``."""
        return name in self.context or name.partition(".")[0] in self.context

    def get(self, name: str) -> Any:
        """The context's object of this name, following the dots in one such as ``stats.norm``."""
        if name in self.context:
            return self.context[name]
        module, *attributes = name.split(".")
        return functools.reduce(getattr, attributes, self.context[module])


@dataclass(frozen=True)
class Phrase:
    """A run of tokens from a formula. It can be sliced like a list, and is false if it is empty.

    Attributes
    ----------
    formula : str
        The whole text that the tokens came from.
    tokens : sequence of Token
    start : int
        The character of the formula at which errors point. An empty phrase has one too.
    scope : Scope
        What the names stand for.
    """

    formula: str
    tokens: Sequence[Token]
    start: int = 0
    scope: Scope = Scope()

    def __bool__(self) -> bool:
        return bool(self.tokens)

    def __getitem__(self, positions: slice) -> Phrase:
        tokens = self.tokens[positions]
        start = tokens[0].start if tokens else self.start
        return Phrase(self.formula, tokens, start, self.scope)

    @property
    def text(self) -> str:
        """The formula from the first token to the last, with the user's own spacing."""
        if not self.tokens:
            return ""
        first, last = self.tokens[0], self.tokens[-1]
        return self.formula[first.start : last.start + len(last.text)]

    def text_at(self, i: int) -> str:
        """The text of token ``i``; empty if ``i`` lies before the first token or after the last."""
        return self.tokens[i].text if 0 <= i < len(self.tokens) else ""

    def is_call(self, i: int) -> bool:
        """Whether token ``i`` is a function's name, which is to say that ``(`` follows it."""
        return self.text_at(i + 1) == "(" and self.tokens[i].category == "name"

    def closing(self, opening: int) -> int:
        """The index of the bracket that closes the one at index ``opening``."""
        depth = self.tokens[opening].depth
        later = range(opening + 1, len(self.tokens))
        return next(i for i in later if self.tokens[i].depth == depth)

    @property
    def bracketed(self) -> bool:
        """Whether one pair of parentheses holds the whole phrase."""
        return self.text_at(0) == "(" and self.closing(0) == len(self.tokens) - 1

    @property
    def is_one_call(self) -> bool:
        """Whether the whole phrase is a single call, such as ``f(a, b)``."""
        return self.is_call(0) and self.closing(1) == len(self.tokens) - 1

    def split(self, *operators: str) -> list[Phrase]:
        """The pieces between those of the ``operators`` that stand outside this phrase's brackets.

        As with ``str.split``, there is at least one piece, and a piece may be empty.
        """
        pieces = []
        first_token = 0
        start = self.start
        for i, token in enumerate(self.tokens):
            if token.text in operators and token.depth == self.tokens[0].depth:
                pieces.append(Phrase(self.formula, self.tokens[first_token:i], start, self.scope))
                first_token = i + 1
                # After a final operator, the empty piece points at that operator.
                start = self.tokens[min(first_token, len(self.tokens) - 1)].start
        pieces.append(Phrase(self.formula, self.tokens[first_token:], start, self.scope))
        return pieces

    def error(self, message: str, token: Token | None = None) -> FormulaError:
        """An error to raise, which points at the token or else at the start of the phrase."""
        position = self.start if token is None else token.start
        return _error_at(self.formula, position, message)

    def refuse_defined(self, name: str, token: Token | None = None) -> None:
        """Raise an error if the name comes from ``define=``. For places that take only data."""
        if name in self.scope.defined:
            raise self.error(
                f"{name} comes from define=, but only data can be used here. Use a definition in "
                "the arithmetic of an equation, outside index(), or as an instrument of its own.",
                token,
            )


def tokenize(formula: object, scope: Scope | None = None) -> Phrase:
    """The whole formula as a phrase, after checks of its length, characters and brackets."""
    if not isinstance(formula, str):
        raise FormulaError(
            f"A formula must be a string, not {type(formula).__name__}. Put any values in the "
            "data, and name their columns, as in 'z1 + z2'."
        )
    if len(formula) > MAX_LENGTH:
        message = f"The formula has {len(formula):,} characters; the limit is {MAX_LENGTH:,}."
        raise _error_at(formula, MAX_LENGTH, message)
    return Phrase(formula, _tokens(formula), 0, scope or Scope())


@functools.lru_cache(maxsize=64)
def _tokens(formula: str) -> tuple[Token, ...]:
    """The formula's tokens, without the spaces. Brackets must match."""
    tokens: list[Token] = []
    open_brackets: list[Token] = []
    for match in _TOKEN.finditer(formula):
        category = str(match.lastgroup)
        text = match.group()
        start = match.start()
        if category == "space":
            continue
        if category == "other":
            advice = _advice_on_character(formula, start)
            raise _error_at(formula, start, f"Unexpected character {text!r}. {advice}")
        if category == "close":
            if not open_brackets or _CLOSING_BRACKET[open_brackets[-1].text] != text:
                raise _error_at(formula, start, f"This {text!r} matches no opening bracket.")
            open_brackets.pop()
        token = Token(category, text, start, depth=len(open_brackets))
        tokens.append(token)
        if category == "open":
            open_brackets.append(token)
            if len(open_brackets) > MAX_NESTING:
                raise _error_at(formula, start, f"Brackets nest past the limit of {MAX_NESTING}.")
    if open_brackets:
        unclosed = open_brackets[-1]
        raise _error_at(formula, unclosed.start, f"This {unclosed.text!r} is never closed.")
    return tuple(tokens)


def _advice_on_character(formula: str, position: int) -> str:
    """What to do about a character that belongs to no token."""
    character = formula[position]
    if character == "#":
        return stata_interaction_hint(formula, position)
    if character in "`'\"":
        return "Close the quote."
    return CHARACTER_HINTS.get(
        character, "If it is part of a column's name, put that name between backticks."
    )


def _error_at(formula: str, position: int, message: str) -> FormulaError:
    """An error that quotes the formula, with a mark under the character at ``position``."""
    first = max(0, position - _EXCERPT_BEFORE_MARK)
    excerpt = re.sub(r"\s", " ", formula[first : first + _EXCERPT_WIDTH])
    return FormulaError(f"{message}\n    {excerpt}\n    {' ' * (position - first)}^")


class UnknownNameError(FormulaError):
    """A formula uses a name that is no column of the data.

    That shows only when the data are read, where the formula's text is not at hand. A caller that
    has the text catches this error and raises ``pointing(text)`` in its place.
    """

    def __init__(self, message: str, name: str = "") -> None:
        super().__init__(message)
        self.name = name

    def pointing(self, texts: object) -> FormulaError:
        """The error with a mark under the unknown name, or unchanged if no text holds the name.

        ``texts`` is a formula, or any nest of dicts, lists and tuples of formulas. The first one
        that holds the name is quoted.
        """
        if isinstance(texts, Mapping):
            texts = list(texts.values())
        if isinstance(texts, list | tuple):
            for text in texts:
                error = self.pointing(text)
                if error is not self:
                    return error
        elif isinstance(texts, str):
            for match in _TOKEN.finditer(texts):
                if match.group().strip("`") == self.name:
                    return _error_at(texts, match.start(), str(self))
        return self
