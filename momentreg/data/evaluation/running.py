"""Compiling and running the code of an expression, and reporting what goes wrong in it.

An ``Expression`` has Python code in which each column goes by an *alias*, such as ``_v3fa2...``.
The code is rewritten twice before it is compiled. ``ExactRewriter`` gives an alias the suffix
``_exact`` where rounding to floats could change the answer. ``MemoryRewriter`` makes summaries such
as ``x.mean()`` go into the expression's *state*, a dict from which later runs take them.
"""

from __future__ import annotations

import ast
import functools
import re
from types import CodeType
from typing import Any

import numpy as np

from momentreg.data.evaluation.comparisons import UnorderedLabelsError
from momentreg.data.evaluation.exactness import EXACT_SUFFIX, ExactRewriter
from momentreg.data.evaluation.functions import namespace
from momentreg.data.evaluation.memory import (
    MEMORY_NAME,
    Memory,
    MemoryRewriter,
    MemoryWithoutTransforms,
)
from momentreg.errors import DataError, FormulaError, MomentRegError
from momentreg.formula.expressions import Expression

_ALIAS_PATTERN = r"_v[0-9a-f]{16}(_exact)?"


@functools.lru_cache(maxsize=1024)
def _compiled(code: str) -> CodeType:
    """The code, rewritten and compiled."""
    tree = ast.parse(code, mode="eval")
    # The keys in a state are the calls as they were written, before any rewriting.
    keys: dict[ast.AST, str] = {
        node: ast.unparse(node) for node in ast.walk(tree) if isinstance(node, ast.Call)
    }
    tree = MemoryRewriter(keys).visit(ExactRewriter().visit(tree))
    return compile(ast.fix_missing_locations(tree), "<formula>", "eval")


def needs_exact(expression: Expression, alias: str) -> bool:
    """Whether the expression depends on all digits of this alias, as when it compares it."""
    return alias + EXACT_SUFFIX in _compiled(expression.code).co_names


def run_expression(
    expression: Expression,
    operands: dict[str, Any],
    exact_operands: dict[str, Any],
    state: dict[Any, Any] | None,
    n_rows: int,
) -> Any:
    """Run an expression's code, and return whatever it gives.

    ``operands`` has the value of every alias, and ``exact_operands`` has exact values for those
    that need them. Without a ``state``, transforms such as ``scale`` are skipped, so the result
    only shows which rows are missing.
    """
    exact = {
        alias + EXACT_SUFFIX: exact_operands.get(alias, usual) for alias, usual in operands.items()
    }
    memory = MemoryWithoutTransforms({}, n_rows) if state is None else Memory(state, n_rows)
    try:
        with np.errstate(all="ignore"):
            code = _compiled(expression.code)
            return eval(code, {**namespace(), **operands, **exact, MEMORY_NAME: memory})
    except MomentRegError:
        raise
    except Exception as error:  # Formulas are code, and can raise anything.
        raise _explained(error, expression) from None


def _explained(error: Exception, expression: Expression) -> MomentRegError:
    """An error from inside an expression, as one of ours that names the expression."""
    detail = re.sub(_ALIAS_PATTERN, "its argument", str(error))
    if re.search("(?i)categor", detail) and not isinstance(error, UnorderedLabelsError):
        detail += ". If these labels stand for numbers, convert the column with pd.to_numeric."
    message = f"Cannot evaluate {expression.label}: {detail}"
    # These are formulaic's words for values outside a spline's bounds, which are the data's fault.
    return DataError(message) if "extend beyond" in detail else FormulaError(message)
