"""Read arithmetic as a Python syntax tree, whatever the columns are called."""

from __future__ import annotations

import ast
import keyword
import re
import warnings
from dataclasses import dataclass

from momentreg.errors import FormulaError, suggestion
from momentreg.formula.tokens import Phrase

# Functions of parameters and data alike, by their NumPy or SciPy name.
MATH = {
    **{name: name for name in ("exp", "log", "log2", "log10", "log1p", "expm1", "sqrt", "abs")},
    **{name: name for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")},
    **{name: name for name in ("arcsin", "arccos", "arctan", "arcsinh")},
    "asin": "arcsin",
    "acos": "arccos",
    "atan": "arctan",
    "asinh": "arcsinh",
    **{name: name for name in ("logistic", "normcdf", "normpdf")},
}
SHIFTS = ("lag", "lead", "diff")
STATEFUL = ("bs", "cc", "cr", "cs", "center", "poly", "scale", "standardize")
CONTRASTS = ("Treatment", "Sum", "Helmert", "Diff", "Poly")
_FUNCTIONS = (
    *MATH,
    *SHIFTS,
    *STATEFUL,
    *CONTRASTS,
    "C",
    "I",
    "Q",
    "s",
    "expect",
    "offset",
    "index",
)
_INFIX_WORDS = ("and", "or", "if", "else", "in", "is")
_MAX_DEPTH = 250


@dataclass(frozen=True)
class Tree:
    """A syntax tree in which ``_n0``, ``_n1``, ... stand for ``names``, and ``_i0``, ... for
    the arguments of ``index()``."""

    phrase: Phrase
    root: ast.expr
    names: list[str]
    indexes: list[Phrase]

    def name(self, node: ast.AST) -> str | None:
        """The column or parameter that a node stands for."""
        if isinstance(node, ast.Name) and node.id.startswith("_n"):
            return self.names[int(node.id[2:])]
        return None

    def label(self, node: ast.expr) -> str:
        """The node as formulaic would print it."""
        if self.name(node) is not None:
            return str(self.name(node))

        def spelled(match: re.Match[str]) -> str:
            name = self.names[int(match.group(1))]
            return name if re.fullmatch(r"[^\W\d][\w.]*", name) else f"`{name}`"

        text = ast.unparse(node)
        if any(token.text == "^" for token in self.phrase.tokens):
            text = text.replace(" ** ", " ^ ")
        return re.sub(r"\b_n(\d+)\b", spelled, text)

    def error(self, message: str) -> FormulaError:
        return self.phrase.error(message)


def called(node: ast.AST) -> str | None:
    """The name of the function that a node calls."""
    return ast.unparse(node.func) if isinstance(node, ast.Call) else None


def read(phrase: Phrase) -> Tree:
    """Parse a phrase, with ``^`` as a power."""
    if not phrase:
        raise phrase.error("An expression is missing here.")
    names: list[str] = []
    indexes: list[Phrase] = []
    source, places, i = "", [], 0

    def stand_in(name: str) -> str:
        if name not in names:
            names.append(name)
        return f"_n{names.index(name)}"

    while i < len(phrase.tokens):
        token = phrase.tokens[i]
        text = "**" if token.text == "^" else token.text
        if phrase.is_call(i) and text == "index":
            end = phrase.closing(i + 1)
            indexes.append(phrase[i + 2 : end] or phrase[i:i])
            text, i = f"_i{len(indexes) - 1}", end
        elif token.kind == "quoted":
            text = stand_in(text[1:-1])
        elif token.kind == "name" and not _is_syntax(phrase, i):
            if not phrase.is_call(i):
                text = stand_in(text)
            elif "." in text and not text.startswith(("np.", "contr.")):
                column, method = text.rsplit(".", 1)
                text = f"{stand_in(column)}.{method}"
            elif "." not in text and text not in _FUNCTIONS:
                raise phrase.error(
                    f"Unknown function {text!r}. {suggestion(text, _FUNCTIONS)}", token
                )
        places.append((len(source), token))
        source += text + " "
        i += 1
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            root = ast.parse(source, mode="eval").body
    except SyntaxError as error:
        before = [token for place, token in places if place < (error.offset or len(source))]
        raise phrase.error("This is not valid arithmetic.", before[-1]) from None
    except (RecursionError, MemoryError, ValueError):
        raise phrase.error("The expression is too long or holds an invalid value.") from None
    _check_depth(root, phrase)
    return Tree(phrase, root, names, indexes)


def _is_syntax(phrase: Phrase, i: int) -> bool:
    """Whether a word is part of Python's grammar here, and not the name of a column."""
    tokens, text = phrase.tokens, phrase.tokens[i].text
    if text in ("True", "False", "None", "not") or (i and tokens[i - 1].text == "."):
        return True
    if i + 1 < len(tokens) and tokens[i + 1].text == "=":
        return True
    after_operand = bool(i) and tokens[i - 1].kind not in ("operator", "open")
    return keyword.iskeyword(text) and text in _INFIX_WORDS and after_operand


def _check_depth(root: ast.AST, phrase: Phrase) -> None:
    level = [root]
    for _ in range(_MAX_DEPTH):
        level = [child for node in level for child in ast.iter_child_nodes(node)]
        if not level:
            return
    raise phrase.error(
        f"The expression chains more than the limit of {_MAX_DEPTH} operations. "
        "Write a long linear part as index()."
    )
