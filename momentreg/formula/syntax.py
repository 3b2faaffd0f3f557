"""Reads a piece of a formula's arithmetic as a Python syntax tree.

Python's own parser does the work, but a formula is not quite Python. A column may be called
``lambda``, ``log.wage`` or anything in backticks, ``^`` is a power, and ``&``, ``|``, ``!`` and
``%in%`` are R's. So the text is first translated, and each of the user's names is replaced by a
*substitute*: ``_n0``, ``_n1`` and so on. A whole call of ``index()``, which holds a linear formula
and no arithmetic, is replaced by ``_i0``, ``_i1`` and so on.

>>> from momentreg.formula.tokens import tokenize
>>> tree = parse_tree(tokenize("lambda * log(log.wage)^2 + index(a + b)"))
>>> ast.unparse(tree.root)
'_n0 * log(_n1) ** 2 + _i0'
>>> tree.names, tree.indexes[0].text
(['lambda', 'log.wage'], 'a + b')

The input is a ``Phrase``: a run of the formula's tokens, whose ``scope`` knows the names of the
data's columns and holds the user's ``context=`` of functions and constants. This module also lists
the functions that a formula can call.
"""

from __future__ import annotations

import ast
import functools
import re
from dataclasses import dataclass
from typing import Any

from momentreg.checks import suggestion
from momentreg.errors import FormulaError
from momentreg.formula.habits import FUNCTION_HINTS, r_arithmetic_hint
from momentreg.formula.tokens import Phrase, Token

# The functions that can be differentiated, and so apply to parameters as well as to data. Each
# spelling maps to the function's standard name, which is NumPy's if NumPy has the function.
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
# The functions that read another period.
SHIFTS = ("lag", "lead", "diff")
# formulaic's transforms that learn something from the sample, such as a mean or a spline's knots.
STATEFUL = ("bs", "cc", "cr", "cs", "center", "poly", "scale", "standardize")
# formulaic's ways to code a factor.
CONTRASTS = ("Treatment", "Sum", "Helmert", "Diff", "Poly")
# The functions that give a formula its structure, which a user's own cannot replace.
_RESERVED = (*SHIFTS, "C", "I", "Q", "s", "expect", "offset", "index")
# R's functions. Python cannot parse those with a dot, which get an underscore in the tree.
_DOTTED = ("as.factor", "as.numeric", "is.na")
_FROM_R = (*_DOTTED, "factor", "relevel", "ifelse", "c", "pmin", "pmax", "mean", "sd")
FUNCTION_NAMES = (*MATH, *STATEFUL, *CONTRASTS, *_RESERVED, *_FROM_R)

# Python's words "and", "or" and "not" have the precedence that R gives these signs, and Python's
# own & and | do not. The sign @ has no other use here, so it can carry %in%.
_PYTHON_OPERATORS = {"^": "**", "&": "and", "&&": "and", "|": "or", "!": "not", "%in%": "@"}
# Python's keywords that stand between two operands. Anywhere else they are names of columns.
_INFIX_WORDS = ("and", "or", "if", "else", "in", "is")
# The most nodes from a tree's root down to a leaf. The code that walks trees is recursive.
_MAX_DEPTH = 250
# What the translation changed, to be changed back in a label. Strings are matched to skip them.
_TRANSLATED = re.compile(
    r"""(?P<string>"(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*')"""
    r"|\b_n(?P<substitute>\d+)\b"
    r"|(?P<power> \*\* )"
    r"|(?P<membership> @ )"
    r"|\b(as_factor|as_numeric|is_na)(?=\()"
)
_NEEDS_NO_BACKTICKS = re.compile(r"[^\W\d][\w.]*")


@dataclass(frozen=True)
class Tree:
    """The syntax tree of some arithmetic, with the meaning of its substitutes.

    Attributes
    ----------
    phrase : Phrase
        The tokens that were parsed.
    root : ast.expr
    names : list of str
        The user's names for ``_n0``, ``_n1``, ...: columns, parameters, definitions, and objects
        from ``context=``.
    indexes : list of Phrase
        The text inside the ``index()`` for which ``_i0``, ``_i1``, ... stand.
    """

    phrase: Phrase
    root: ast.expr
    names: list[str]
    indexes: list[Phrase]

    def name(self, node: ast.AST) -> str | None:
        """The user's name for which a node stands; None if the node is anything else."""
        if isinstance(node, ast.Name) and node.id.startswith("_n"):
            return self.names[int(node.id.removeprefix("_n"))]
        return None

    def index_contents(self, node: ast.expr) -> Phrase:
        """The text inside the ``index()`` for which a node stands."""
        return self.indexes[int(ast.unparse(node).removeprefix("_i"))]

    def label(self, node: ast.expr) -> str:
        """The node as text, with Python's spacing and the user's names."""
        name = self.name(node)
        if name is not None:
            return name
        return _TRANSLATED.sub(self._as_typed, ast.unparse(node))

    def _as_typed(self, match: re.Match[str]) -> str:
        """The user's spelling of one match of ``_TRANSLATED``."""
        if match["string"]:
            return match["string"]
        if match["substitute"]:
            name = self.names[int(match["substitute"])]
            return name if _NEEDS_NO_BACKTICKS.fullmatch(name) else f"`{name}`"
        if match["power"]:
            typed_caret = any(token.text == "^" for token in self.phrase.tokens)
            return " ^ " if typed_caret else " ** "
        if match["membership"]:
            return " %in% "
        return match.group().replace("_", ".")

    def is_from_context(self, node: ast.AST) -> bool:
        """Whether a node names an object in ``context=``. A column of the same name wins."""
        name = self.name(node)
        scope = self.phrase.scope
        return name is not None and not scope.is_column(name) and scope.knows(name)

    def context_value(self, node: ast.AST) -> Any:
        """The object in ``context=`` that a node names."""
        name = str(self.name(node))
        try:
            return self.phrase.scope.get(name)
        except AttributeError as error:
            raise self.error(f"{name} cannot be found in context=: {error}.") from None

    def error(self, message: str) -> FormulaError:
        """An error to raise, which points at the start of this arithmetic in the formula."""
        return self.phrase.error(message)


def called(node: ast.AST) -> str | None:
    """The function that a node calls, such as ``log`` or ``np.where``; None if it is no call."""
    return ast.unparse(node.func) if isinstance(node, ast.Call) else None


def call_node(function: str, *arguments: ast.expr) -> ast.Call:
    """A new node for ``function(*arguments)``."""
    return ast.Call(ast.Name(function, ast.Load()), list(arguments), [])


def is_index(node: ast.AST) -> bool:
    """Whether a node is the substitute for a call of ``index()``."""
    return isinstance(node, ast.Name) and node.id.startswith("_i")


def parse_tree(phrase: Phrase) -> Tree:
    """The syntax tree of a phrase. An unknown function or invalid arithmetic is an error."""
    if not phrase:
        raise phrase.error("An expression is missing here.")
    python = _Translation(phrase)
    try:
        root = ast.parse(python.source.strip(), mode="eval").body
    except SyntaxError as error:
        hint = r_arithmetic_hint(phrase.text)
        token = python.token_before(error.offset or len(python.source))
        raise phrase.error(f"This is not valid arithmetic.{hint}", token) from None
    except (RecursionError, MemoryError, ValueError):
        raise phrase.error("The expression is too long or holds an invalid value.") from None
    _check_depth(root, phrase)
    return Tree(phrase, _ElementwiseLogic().visit(root), python.names, python.indexes)


class _Translation:
    """A phrase as Python source code.

    Attributes
    ----------
    source : str
    names, indexes : list
        What the substitutes in the source stand for, as in ``Tree``.
    """

    def __init__(self, phrase: Phrase) -> None:
        self.phrase = phrase
        self.source = ""
        self.names: list[str] = []
        self.indexes: list[Phrase] = []
        self._token_starts: list[tuple[int, Token]] = []
        i = 0
        while i < len(phrase.tokens):
            token = phrase.tokens[i]
            self._token_starts.append((len(self.source), token))
            if token.text == "index" and phrase.is_call(i):
                end = phrase.closing(i + 1)
                self.source += f"_i{len(self.indexes)} "
                self.indexes.append(phrase[i + 2 : end])
                i = end
            else:
                self.source += self._translate(i) + " "
            i += 1

    def token_before(self, offset: int) -> Token:
        """The last token whose translation starts before this offset in the source."""
        return [token for start, token in self._token_starts if start < offset][-1]

    def _translate(self, i: int) -> str:
        """Python's text for token ``i``."""
        phrase = self.phrase
        token = phrase.tokens[i]
        if token.text == "|" and phrase.text_at(i - 1) == "|":
            return ""  # R's || is two tokens, and the first has become "or".
        if not token.is_name:
            return _PYTHON_OPERATORS.get(token.text, token.text)
        if token.category == "quoted":
            return self._substitute(token.name)
        if _is_python_syntax(phrase, i):
            return token.text
        if phrase.is_call(i):
            return self._translate_function(token)
        if _is_r_truth_value(phrase, i):
            return "True" if token.text.startswith("T") else "False"
        return self._substitute(token.text)

    def _translate_function(self, token: Token) -> str:
        """Python's text for the name of a function that is called."""
        function = token.text
        if _is_users_function(self.phrase, token):
            return self._substitute(function)
        if function in _DOTTED:
            return function.replace(".", "_")
        if function in FUNCTION_NAMES or function.startswith(("np.", "contr.")):
            return function
        if "." in function:
            column, method = function.rsplit(".", 1)
            return f"{self._substitute(column)}.{method}"
        if function in FUNCTION_HINTS:
            advice = f"Write {FUNCTION_HINTS[function]}."
        else:
            advice = (
                f"{suggestion(function, FUNCTION_NAMES)} To use a function of your own, pass it "
                "to the model in context=."
            )
        raise self.phrase.error(f"Unknown function {function!r}. {advice}", token)

    def _substitute(self, name: str) -> str:
        """The substitute for one of the user's names, which is the same at each use."""
        if name not in self.names:
            self.names.append(name)
        return f"_n{self.names.index(name)}"


def _is_python_syntax(phrase: Phrase, i: int) -> bool:
    """Whether the word at ``i`` is a keyword, an attribute or an option's name, and no column."""
    word = phrase.tokens[i].text
    if word in ("True", "False", "None", "not"):
        return True
    if phrase.text_at(i - 1) == "." or phrase.text_at(i + 1) == "=":
        return True
    follows_operand = i > 0 and phrase.tokens[i - 1].category not in ("operator", "open")
    return word in _INFIX_WORDS and follows_operand


def _is_r_truth_value(phrase: Phrase, i: int) -> bool:
    """Whether the word at ``i`` is R's TRUE or FALSE, or its T or F as the value of an option."""
    word = phrase.tokens[i].text
    is_abbreviation = word in ("T", "F") and phrase.text_at(i - 1) == "="
    if word not in ("TRUE", "FALSE") and not is_abbreviation:
        return False
    return not phrase.scope.is_column(word) and not phrase.scope.knows(word)


def _is_users_function(phrase: Phrase, token: Token) -> bool:
    """Whether the function that a token names comes from ``context=``."""
    function = token.text
    scope = phrase.scope
    if not scope.knows(function) or function.startswith("np."):
        return False
    if "." in function:
        # It belongs to a module in the context, unless it is R's or a method of a column.
        owner = function.rpartition(".")[0]
        return function not in _DOTTED and not scope.is_column(owner)
    if not callable(scope.context[function]):
        return False
    if function in _RESERVED:
        raise phrase.error(
            f"context= cannot replace the built-in {function}(). Rename your function.", token
        )
    return True


class _ElementwiseLogic(ast.NodeTransformer):
    """Turns ``and``, ``or`` and ``not`` into ``&``, ``|`` and ``~``, which work on columns."""

    def visit_BoolOp(self, node: ast.BoolOp) -> ast.expr:
        """``a and b and c`` as ``(a & b) & c``, and likewise for ``or``."""
        operator = ast.BitAnd() if isinstance(node.op, ast.And) else ast.BitOr()
        operands = map(self.visit, node.values)
        return functools.reduce(lambda left, right: ast.BinOp(left, operator, right), operands)

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.expr:
        """``not a`` as ``~a``. A sign stays as it is."""
        operator = ast.Invert() if isinstance(node.op, ast.Not) else node.op
        return ast.UnaryOp(operator, self.visit(node.operand))


def _check_depth(root: ast.AST, phrase: Phrase) -> None:
    """Raise an error if the tree is deeper than ``_MAX_DEPTH``."""
    nodes = [root]
    for _ in range(_MAX_DEPTH):
        nodes = [child for node in nodes for child in ast.iter_child_nodes(node)]
        if not nodes:
            return
    raise phrase.error(
        f"The expression chains more than the limit of {_MAX_DEPTH} operations. "
        "Write a long linear part as index()."
    )
