"""Cut a formula into tokens, so that quoted names and nested calls are never split."""

from __future__ import annotations

import functools
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from momentreg.errors import FormulaError
from momentreg.formula.habits import CHARACTERS, stata_interaction

MAX_LENGTH = 50_000
MAX_NESTING = 40

_PATTERN = re.compile(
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
_CLOSERS = {"(": ")", "[": "]", "{": "}"}


class Token(NamedTuple):
    """``depth`` counts the brackets around the token; a bracket lies outside itself."""

    kind: str
    text: str
    start: int
    depth: int

    @property
    def name(self) -> str:
        return self.text[1:-1] if self.kind == "quoted" else self.text


def _no_column(name: str) -> bool:
    return False


@dataclass(frozen=True)
class Scope:
    """What the names in a formula can stand for: columns, the user's own objects, and the
    ``defined`` pieces of arithmetic."""

    is_column: Callable[[str], bool] = _no_column
    context: Mapping[str, Any] = field(default_factory=dict)
    defined: Mapping[str, str] = field(default_factory=dict)

    def knows(self, name: str) -> bool:
        """Whether the context has this name, or the module of a name such as ``stats.norm``."""
        return name in self.context or name.partition(".")[0] in self.context

    def get(self, name: str) -> Any:
        if name in self.context:
            return self.context[name]
        root, *attributes = name.split(".")
        return functools.reduce(getattr, attributes, self.context[root])


@dataclass(frozen=True)
class Phrase:
    """A run of tokens that remembers its place in the formula."""

    formula: str
    tokens: Sequence[Token]
    start: int = 0
    scope: Scope = Scope()

    def __bool__(self) -> bool:
        return bool(self.tokens)

    def __getitem__(self, span: slice) -> Phrase:
        tokens = self.tokens[span]
        return Phrase(self.formula, tokens, tokens[0].start if tokens else self.start, self.scope)

    @property
    def text(self) -> str:
        if not self.tokens:
            return ""
        return self.formula[
            self.tokens[0].start : self.tokens[-1].start + len(self.tokens[-1].text)
        ]

    def error(self, message: str, token: Token | None = None) -> FormulaError:
        return located(self.formula, self.start if token is None else token.start, message)

    def refuse_defined(self, name: str, token: Token | None = None) -> None:
        """Refuse a name from ``define`` in a place that takes only data."""
        if name in self.scope.defined:
            raise self.error(
                f"{name} comes from define=, but only data can stand here. A definition belongs "
                "in an equation's arithmetic, outside index(), or is an instrument of its own.",
                token,
            )

    def split(self, *operators: str) -> list[Phrase]:
        """Split at operators outside all of this phrase's brackets."""
        parts, begin, place = [], 0, self.start
        for i, token in enumerate(self.tokens):
            if token.text in operators and token.depth == self.tokens[0].depth:
                parts.append(Phrase(self.formula, self.tokens[begin:i], place, self.scope))
                begin = i + 1
                place = self.tokens[min(begin, len(self.tokens) - 1)].start
        return [*parts, Phrase(self.formula, self.tokens[begin:], place, self.scope)]

    def closing(self, opening: int) -> int:
        """The position of the bracket that closes the one at ``opening``."""
        depth = self.tokens[opening].depth
        return next(
            i for i in range(opening + 1, len(self.tokens)) if self.tokens[i].depth == depth
        )

    @property
    def bracketed(self) -> bool:
        """Whether one pair of parentheses holds it all."""
        return bool(self) and self.tokens[0].text == "(" and self.closing(0) == len(self.tokens) - 1

    def is_call(self, i: int) -> bool:
        following = self.tokens[i + 1 : i + 2]
        return self.tokens[i].kind == "name" and bool(following) and following[0].text == "("


def located(formula: str, place: int, message: str) -> FormulaError:
    """An error that shows the formula with a mark under the place."""
    first = max(0, place - 45)
    window = re.sub(r"\s", " ", formula[first : first + 74])
    return FormulaError(f"{message}\n    {window}\n    {' ' * (place - first)}^")


class UnknownNameError(FormulaError):
    """Raised where the formula's text is not at hand; ``pointing`` adds the place."""

    def __init__(self, message: str, name: str = "") -> None:
        super().__init__(message)
        self.name = name

    def pointing(self, texts: object) -> FormulaError:
        """The same error, marking the name in the first of any nested texts that holds it."""
        if isinstance(texts, Mapping | list | tuple):
            items = texts.values() if isinstance(texts, Mapping) else texts
            return next((e for e in map(self.pointing, items) if e is not self), self)
        for match in _PATTERN.finditer(texts if isinstance(texts, str) else ""):
            if match.group().strip("`") == self.name:
                return located(str(texts), match.start(), str(self))
        return self


def tokenize(formula: object, scope: Scope | None = None) -> Phrase:
    """Read the text, checking its length and its brackets."""
    if not isinstance(formula, str):
        raise FormulaError(
            f"A formula must be a string, not {type(formula).__name__}. Put any values in the "
            "data, and name their columns, as in 'z1 + z2'."
        )
    if len(formula) > MAX_LENGTH:
        message = f"The formula has {len(formula):,} characters; the limit is {MAX_LENGTH:,}."
        raise located(formula, MAX_LENGTH, message)
    return Phrase(formula, _tokens(formula), 0, scope or Scope())


@functools.lru_cache(maxsize=64)
def _tokens(formula: str) -> tuple[Token, ...]:
    tokens: list[Token] = []
    opened: list[Token] = []
    for match in _PATTERN.finditer(formula):
        kind, text, start = str(match.lastgroup), match.group(), match.start()
        if kind == "space":
            continue
        if kind == "other":
            cure = "Close the quote." if text in "`'\"" else "Put an unusual name in `backticks`."
            cure = stata_interaction(formula, start) if text == "#" else CHARACTERS.get(text, cure)
            raise located(formula, start, f"Unexpected character {text!r}. {cure}")
        if kind == "close" and (not opened or _CLOSERS[opened.pop().text] != text):
            raise located(formula, start, f"This {text!r} matches no opening bracket.")
        tokens.append(Token(kind, text, start, len(opened)))
        if kind == "open":
            opened.append(tokens[-1])
            if len(opened) > MAX_NESTING:
                raise located(formula, start, f"Brackets nest past the limit of {MAX_NESTING}.")
    if opened:
        raise located(formula, opened[-1].start, f"This {opened[-1].text!r} is never closed.")
    return tuple(tokens)
