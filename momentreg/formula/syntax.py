"""Read arithmetic as a Python syntax tree, whatever the columns are called."""

from __future__ import annotations

import ast
import functools
import keyword
import re
from dataclasses import dataclass
from typing import Any

from momentreg.checks import suggestion
from momentreg.errors import FormulaError
from momentreg.formula.habits import FUNCTIONS, invalid_hint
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
    **{name: name for name in ("logistic", "normcdf", "normpdf", "mills")},
}
SHIFTS = ("lag", "lead", "diff")
STATEFUL = ("bs", "cc", "cr", "cs", "center", "poly", "scale", "standardize")
CONTRASTS = ("Treatment", "Sum", "Helmert", "Diff", "Poly")
# Functions that give a formula its structure, which a user's own cannot replace.
_RESERVED = (*SHIFTS, "C", "I", "Q", "s", "expect", "offset", "index")
# R's functions. Python cannot parse those with a dot, which get an underscore.
_DOTTED = ("as.factor", "as.numeric", "is.na")
_FROM_R = (*_DOTTED, "factor", "relevel", "ifelse", "c", "pmin", "pmax", "mean", "sd")
FUNCTION_NAMES = (*MATH, *STATEFUL, *CONTRASTS, *_RESERVED, *_FROM_R)
# Python's words have the precedence that R gives these signs.
_OPERATORS = {"^": "**", "&": "and", "&&": "and", "|": "or", "!": "not", "%in%": "@"}
_INFIX_WORDS = ("and", "or", "if", "else", "in", "is")
_MAX_DEPTH = 250
_REWRITTEN = re.compile(
    r"""(?P<text>"(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*')|\b_n(?P<number>\d+)\b| \*\* | @ """
    r"|\b(as_factor|as_numeric|is_na)(?=\()"
)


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
        """The node in Python's spacing, with the user's names."""
        if self.name(node) is not None:
            return str(self.name(node))

        def spelled(match: re.Match[str]) -> str:
            if match["text"]:
                return match["text"]
            if match["number"]:
                name = self.names[int(match["number"])]
                return name if re.fullmatch(r"[^\W\d][\w.]*", name) else f"`{name}`"
            caret = any(token.text == "^" for token in self.phrase.tokens)
            signs = {" ** ": " ^ " if caret else " ** ", " @ ": " %in% "}
            return signs.get(match[0], match[0].replace("_", "."))

        return _REWRITTEN.sub(spelled, ast.unparse(node))

    def constant(self, node: ast.AST) -> tuple[Any] | None:
        """The value that the context gives a name, unless a column has that name."""
        name, scope = self.name(node), self.phrase.scope
        if name is None or scope.is_column(name) or not scope.knows(name):
            return None
        return (self.from_context(name),)

    def from_context(self, name: str) -> Any:
        try:
            return self.phrase.scope.get(name)
        except AttributeError as error:
            raise self.error(f"context= does not give {name}: {error}.") from None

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
        text = _OPERATORS.get(token.text, token.text)
        if token.text == "|" and i and phrase.tokens[i - 1].text == "|":
            text = ""
        if phrase.is_call(i) and text == "index":
            end = phrase.closing(i + 1)
            indexes.append(phrase[i + 2 : end] or phrase[i:i])
            text, i = f"_i{len(indexes) - 1}", end
        elif token.kind == "quoted":
            text = stand_in(token.name)
        elif token.kind == "name" and not _is_syntax(phrase, i):
            if not phrase.is_call(i):
                text = _truth_value(phrase, i) or stand_in(text)
            elif _is_own_function(phrase, i):
                text = stand_in(text)
            elif text in _DOTTED:
                text = text.replace(".", "_")
            elif "." in text and not text.startswith(("np.", "contr.")):
                column, method = text.rsplit(".", 1)
                text = f"{stand_in(column)}.{method}"
            elif "." not in text and text not in FUNCTION_NAMES:
                cure = f"{suggestion(text, FUNCTION_NAMES)} Give your own in context=."
                cure = f"Write {FUNCTIONS[text]}." if text in FUNCTIONS else cure
                raise phrase.error(f"Unknown function {text!r}. {cure}", token)
        places.append((len(source), token))
        source += text + " "
        i += 1
    try:
        root = ast.parse(source.strip(), mode="eval").body
    except SyntaxError as error:
        before = [token for place, token in places if place < (error.offset or len(source))]
        cure = invalid_hint(phrase.text)
        raise phrase.error(f"This is not valid arithmetic.{cure}", before[-1]) from None
    except (RecursionError, MemoryError, ValueError):
        raise phrase.error("The expression is too long or holds an invalid value.") from None
    _check_depth(root, phrase)
    return Tree(phrase, _Logic().visit(root), names, indexes)


class _Logic(ast.NodeTransformer):
    """Turn the words that stood in for ``&``, ``|`` and ``!`` into operators on columns."""

    def visit_BoolOp(self, node: ast.BoolOp) -> ast.expr:
        operator = ast.BitAnd() if isinstance(node.op, ast.And) else ast.BitOr()
        operands = map(self.visit, node.values)
        return functools.reduce(lambda left, right: ast.BinOp(left, operator, right), operands)

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.expr:
        operator = ast.Invert() if isinstance(node.op, ast.Not) else node.op
        return ast.UnaryOp(operator, self.visit(node.operand))


def _truth_value(phrase: Phrase, i: int) -> str | None:
    """R's TRUE and FALSE; and its T and F as the value of an option."""
    text, scope = phrase.tokens[i].text, phrase.scope
    short = text in ("T", "F") and i and phrase.tokens[i - 1].text == "="
    if not (short or text in ("TRUE", "FALSE")) or scope.is_column(text) or scope.knows(text):
        return None
    return "True" if text[0] == "T" else "False"


def _is_own_function(phrase: Phrase, i: int) -> bool:
    """Whether a call is to a function in the context."""
    text, scope = phrase.tokens[i].text, phrase.scope
    if not scope.knows(text) or text.startswith("np."):
        return False
    if "." in text:
        return text not in _DOTTED and not scope.is_column(text.rpartition(".")[0])
    if callable(scope.context[text]) and text in _RESERVED:
        raise phrase.error(f"context= cannot replace {text}(). Rename yours.", phrase.tokens[i])
    return callable(scope.context[text])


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
