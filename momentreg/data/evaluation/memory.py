"""Making an expression reuse, on new rows, what it learnt from the sample.

``x - x.mean()`` and ``scale(x)`` must use the sample's mean when a model predicts on new data. So
each expression has a *state*: a dict that is filled when its code first runs, and read afterwards.
Each call in the code has an entry there, whose key is the call's own code.

``MemoryRewriter`` changes the code so that its calls go through an object named ``_memory``, which
is a ``Memory`` when the code runs. ``x.mean()`` becomes
``_memory.aligned(_memory.keep("x.mean()", x.mean()))``.
"""

from __future__ import annotations

import ast
import datetime
import numbers
from typing import Any

import numpy as np
import pandas as pd

from momentreg.formula.syntax import STATEFUL, called
from momentreg.numerics.runtime.memory import require_memory

#: The name by which rewritten code refers to its ``Memory``.
MEMORY_NAME = "_memory"

# A call's result is remembered if it has one of these types, and has no value for each row.
_SUMMARY_TYPES = (
    numbers.Real
    | np.number
    | np.ndarray
    | pd.Series
    | datetime.date
    | datetime.timedelta
    | pd.Period
)
# Room for this many copies of a spline or polynomial basis is required before it is made.
_BASIS_COPIES = 4


class Memory:
    """An expression's ``state``, during one run of its code on ``n_rows`` rows."""

    def __init__(self, state: dict[Any, Any], n_rows: int) -> None:
        self.state = state
        self.n_rows = n_rows

    def transform(self, key: str, function: Any, data: Any, *args: Any, **options: Any) -> Any:
        """Call one of formulaic's stateful transforms, such as ``bs``, with its entry as state."""
        # The first argument after the data, df= or degree= says about how many columns it makes.
        sizes = [*args[:1], options.get("df"), options.get("degree")]
        width = max((size for size in sizes if isinstance(size, int)), default=1)
        cells = _BASIS_COPIES * self.n_rows * width
        require_memory(cells, f"A basis of {width:,} columns", "Choose a smaller df or degree.")
        return function(data, *args, _state=self.state.setdefault(key, {}), **options)

    def keep(self, key: str, value: Any) -> Any:
        """A call's ``value``; or if it is a summary such as a mean, the value from the first run.

        The entry of a call that is no summary is None.
        """
        if key not in self.state:
            is_summary = isinstance(value, _SUMMARY_TYPES) and np.shape(value)[:1] != (self.n_rows,)
            self.state[key] = value if is_summary else None
        return value if self.state[key] is None else self.state[key]

    def aligned(self, value: Any) -> Any:
        """A call's result in the order of the rows.

        ``groupby(g).rolling()`` gives the order of the groups, with the rows' positions as the last
        level of its index. Anything that has no such level is returned as it is.
        """
        if not isinstance(value, pd.Series | pd.DataFrame) or len(value) != self.n_rows:
            return value
        in_order = pd.RangeIndex(self.n_rows)
        positions = value.index.get_level_values(-1)
        if value.index.equals(in_order) or positions.dtype.kind != "i":
            return value
        if not positions.sort_values().equals(in_order):
            return value
        return value.set_axis(positions).sort_index()


class MemoryWithoutTransforms(Memory):
    """A memory for a run that only looks for missing values.

    It skips the stateful transforms, which would spread one missing value to every row.
    """

    def transform(self, key: str, function: Any, data: Any, *args: Any, **options: Any) -> Any:
        """The data as they are, in place of their transform."""
        return data


class MemoryRewriter(ast.NodeTransformer):
    """Rewrites a syntax tree so that its calls go through the ``Memory``.

    ``keys`` has the key of each call that is to be remembered. It lacks the calls that an earlier
    rewriting inserted.
    """

    def __init__(self, keys: dict[ast.AST, str]) -> None:
        self.keys = keys

    def visit_Call(self, node: ast.Call) -> ast.Call:
        """The call, remembered and then put in the order of the rows."""
        if getattr(node.func, "attr", None) == "sort_values":
            # Aligning the rows would undo the sort.
            return self._remembered(node)
        return _memory_call("aligned", [self._remembered(node)], [])

    def visit_Attribute(self, node: ast.Attribute) -> ast.Attribute:
        """``owner.name``, with the calls in its owner rewritten."""
        if isinstance(node.value, ast.Call):
            # In a chain such as x.f().g(), only the last result is aligned.
            node.value = self._remembered(node.value)
        else:
            node.value = self.visit(node.value)
        return node

    def _remembered(self, node: ast.Call) -> ast.Call:
        """The call, sent through ``Memory.transform`` or ``Memory.keep``, and not aligned."""
        if called(node) == "_narrowed" and isinstance(node.args[0], ast.Call):
            # This inserted call only changes a type. The call within may be a link of a chain.
            return ast.Call(node.func, [self._remembered(node.args[0])], [])
        self.generic_visit(node)
        if node not in self.keys:
            return node
        key = ast.Constant(self.keys[node])
        if isinstance(node.func, ast.Name) and node.func.id in STATEFUL:
            return _memory_call("transform", [key, node.func, *node.args], node.keywords)
        return _memory_call("keep", [key, node], [])


def _memory_call(method: str, arguments: list[ast.expr], keywords: list[ast.keyword]) -> ast.Call:
    """The node for a call of one of the memory's methods."""
    memory = ast.Name(MEMORY_NAME, ast.Load())
    return ast.Call(ast.Attribute(memory, method, ast.Load()), arguments, keywords)
