"""One value for a sample statistic that a model uses at several periods.

A statistic such as ``x.median()``, or the state of a transform such as ``scale(x)``, usually comes
from the rows of the sample. Lags are taken before the sample is known, so a statistic inside one
comes from all rows of the data. That value then serves wherever the model has the same statistic.
"""

from __future__ import annotations

import ast
from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from momentreg.errors import warn
from momentreg.formula.expressions import Expression
from momentreg.formula.rowwise import other_rows
from momentreg.formula.syntax import STATEFUL, called

if TYPE_CHECKING:
    from momentreg.data.table import Table

# By the name of a function or method, the summaries of its argument that it computes.
_SUMMARIES = {
    **{name: (name,) for name in ("mean", "median", "min", "max", "sum", "var", "quantile")},
    **dict.fromkeys(("sd", "std"), ("sd",)),
    **dict.fromkeys(("scale", "standardize"), ("mean", "sd")),
    "center": ("mean",),
}


class LaggedStatistics:
    """The statistics that stand inside a model's lags, leads and differences."""

    def __init__(self) -> None:
        self._names: set[str] = set()
        # By the code of a call, its entry in a state. It is None if the call is no summary.
        self._learnt: dict[Any, Any] = {}

    def note(self, lagged: Expression) -> None:
        """Record the statistics of an expression that is read at another period."""
        for call in _calls_across_rows(lagged):
            self._names |= _statistics_of(call)

    def share(self, table: Table, expression: Expression, state: dict[Any, Any]) -> None:
        """Put into a new ``state`` the value on all rows of each statistic that was noted."""
        if not self._names or state:
            return
        calls = [c for c in _calls_across_rows(expression) if _statistics_of(c) & self._names]
        for call in calls:
            if call.code not in self._learnt:
                self._learnt[call.code] = self._learn(table.take(None), call)
            state[call.code] = self._learnt[call.code]
        by_row = (call for call in calls if state[call.code] is None)
        if table.rows is not None and any(self._varies_with_rows(table, c) for c in by_row):
            warn(
                f"{expression.label} depends on which rows it is computed from, and the model "
                "reads it at other periods than the sample's. The model may therefore mix two "
                "versions of it. Compute it as a column of the data, and use that column both "
                "inside and outside lag(), lead() and diff()."
            )

    def _learn(self, whole: Table, call: Expression) -> Any:
        """What a call learns from all rows, less those whose missing values would spoil it."""

        def learnt_on(table: Table) -> Any:
            state = dict(self._learnt)
            table.run_code(call, state)
            return state.get(call.code)

        if called(_root(call)) in STATEFUL:
            # Without a state, a transform returns its argument.
            argument = np.asarray(whole.run_code(call, None), dtype=float)
            return learnt_on(whole.take(np.isfinite(argument.reshape(whole.n, -1)).all(axis=1)))
        learnt = learnt_on(whole)
        if learnt is None or not np.any(pd.isna(learnt)):
            return learnt
        absent = np.any([*whole.gaps([call]).values(), np.zeros(whole.n, dtype=bool)], axis=0)
        return learnt if absent.all() else learnt_on(whole.take(~absent))

    def _varies_with_rows(self, table: Table, call: Expression) -> bool:
        """Whether a call gives the table's rows other values than it does among all rows."""
        on_all = table.take(None).run_code(call, dict(self._learnt))
        is_column = isinstance(on_all, np.ndarray | pd.Series | pd.Categorical)
        if not is_column or np.shape(on_all)[:1] != (len(table.frame),):
            return False
        wanted = table.chosen(np.asarray(on_all))
        found = np.asarray(table.run_code(call, dict(self._learnt)))
        if found.shape == wanted.shape and found.dtype.kind == wanted.dtype.kind == "f":
            return not np.allclose(found, wanted, rtol=1e-10, atol=0, equal_nan=True)
        return not pd.Series(found.ravel()).equals(pd.Series(wanted.ravel()))


def _root(expression: Expression) -> ast.expr:
    return ast.parse(expression.code, mode="eval").body


def _calls_across_rows(expression: Expression) -> Iterator[Expression]:
    """The calls in an expression that may read other rows, each before those that contain it."""
    if expression.bare is not None:
        return
    for node in reversed(list(ast.walk(_root(expression)))):
        if isinstance(node, ast.Call):
            code = ast.unparse(node)
            references = tuple(pair for pair in expression.references if pair[0] in code)
            call = replace(expression, code=code, references=references, lag=0)
            if other_rows(call, call.columns(), ()):
                yield call


def _statistics_of(call: Expression) -> set[str]:
    """Names for what a call computes, which ``sd(x)`` shares with ``x.std()`` and ``scale(x)``."""
    node = _root(call)
    assert isinstance(node, ast.Call)
    name, arguments = (called(node) or "").removeprefix("np."), node.args
    if name not in _SUMMARIES and isinstance(node.func, ast.Attribute):
        name, arguments = node.func.attr, [node.func.value, *node.args]
    written = ", ".join(map(ast.unparse, arguments))
    return {call.code, *(f"{summary}({written})" for summary in _SUMMARIES.get(name, ()))}
