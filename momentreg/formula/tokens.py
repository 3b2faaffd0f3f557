"""Cut a formula into tokens, so that quoted names and nested calls are never split."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from momentreg.errors import FormulaError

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
      | (?P<operator>%in%|\*\*|//|[<>=!]=|[-+*/^:~|,<>=&%.])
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


@dataclass(frozen=True)
class Phrase:
    """A run of tokens that remembers its place in the formula."""

    formula: str
    tokens: Sequence[Token]
    start: int = 0

    def __bool__(self) -> bool:
        return bool(self.tokens)

    def __getitem__(self, span: slice) -> Phrase:
        tokens = self.tokens[span]
        return Phrase(self.formula, tokens, tokens[0].start if tokens else self.start)

    @property
    def text(self) -> str:
        if not self.tokens:
            return ""
        return self.formula[
            self.tokens[0].start : self.tokens[-1].start + len(self.tokens[-1].text)
        ]

    def error(self, message: str, token: Token | None = None) -> FormulaError:
        return located(self.formula, self.start if token is None else token.start, message)

    def split(self, *operators: str) -> list[Phrase]:
        """Split at operators outside all of this phrase's brackets."""
        parts, begin, place = [], 0, self.start
        for i, token in enumerate(self.tokens):
            if token.text in operators and token.depth == self.tokens[0].depth:
                parts.append(Phrase(self.formula, self.tokens[begin:i], place))
                begin = i + 1
                place = self.tokens[min(begin, len(self.tokens) - 1)].start
        return [*parts, Phrase(self.formula, self.tokens[begin:], place)]

    def closing(self, opening: int) -> int:
        """The position of the bracket that closes the one at ``opening``."""
        depth = self.tokens[opening].depth
        return next(
            i for i in range(opening + 1, len(self.tokens)) if self.tokens[i].depth == depth
        )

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


def tokenize(formula: object) -> Phrase:
    """Read the text, checking its length and its brackets."""
    if not isinstance(formula, str):
        raise FormulaError(f"A formula must be a string, not {type(formula).__name__}.")
    if len(formula) > MAX_LENGTH:
        message = f"The formula has {len(formula):,} characters; the limit is {MAX_LENGTH:,}."
        raise located(formula, MAX_LENGTH, message)
    tokens: list[Token] = []
    opened: list[Token] = []
    for match in _PATTERN.finditer(formula):
        kind, text, start = str(match.lastgroup), match.group(), match.start()
        if kind == "space":
            continue
        if kind == "other":
            cure = "Close the quote." if text in "`'\"" else "Put an unusual name in `backticks`."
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
    return Phrase(formula, tokens)
