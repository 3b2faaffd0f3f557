"""One value for a sample statistic that a model uses at several periods.

A statistic such as ``x.median()``, or the mean and scale in ``scale(x)``, usually comes from the
rows of the sample. But lags are taken before the sample is known, so a statistic inside one comes
from all rows of the data. In ``scale(x) + lag(scale(x))`` the two terms would then be on different
scales. So the value from all rows serves wherever the model has the same statistic.

An expression keeps its statistics in its *state*: a dict with an entry for each call in its code,
whose key is the code of the call. An entry that is there already is used, and not computed again.
"""

from __future__ import annotations

import ast
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any, Protocol

import numpy as np
import pandas as pd

from momentreg.data.reading.frames import Frame
from momentreg.errors import warn
from momentreg.formula.expressions import Expression
from momentreg.formula.rowwise import part_reading_other_rows
from momentreg.formula.syntax import STATEFUL, called
from momentreg.numerics.arrays import Array

# By the name of a function or method, the summaries of its argument that it computes.
_SUMMARIES = {
    **{name: (name,) for name in ("mean", "median", "min", "max", "sum", "var", "quantile")},
    "sd": ("sd",),
    "std": ("sd",),
    "center": ("mean",),
    "scale": ("mean", "sd"),
    "standardize": ("mean", "sd"),
}
# Columns that differ by less than this, relative to their size, differ only by rounding.
_ROUNDING = 1e-10


class Evaluator(Protocol):
    """What this module needs of a ``Table``: a choice of rows on which expressions can be run."""

    frame: Frame
    #: The positions of the chosen rows in the frame, or None for all.
    rows: Array | None

    @property
    def n(self) -> int:
        """The number of chosen rows."""

    def take(self, keep: Array | None) -> Evaluator:
        """The same data on the rows that a mask marks, or on all rows for None."""

    def chosen(self, values: Any) -> Any:
        """A vector over all rows, cut down to the chosen ones."""

    def run_code(self, expression: Expression, state: dict[Any, Any] | None) -> Any:
        """The expression's value. The entries that ``state`` lacks are added to it."""

    def gaps(self, expressions: Iterable[Expression]) -> dict[str, Array]:
        """By variable, a mask of the rows of the frame in which it is missing."""


class LaggedStatistics:
    """The statistics that stand inside a model's lags, leads and differences."""

    def __init__(self) -> None:
        # Their names, as ``_statistic_names`` gives them.
        self._names: set[str] = set()
        # A state with the entries that were learnt on all rows. A call that is no summary has None.
        self._learnt: dict[Any, Any] = {}

    def note(self, lagged: Expression) -> None:
        """Record the statistics of an expression that is read at another period."""
        for call in _calls_across_rows(lagged):
            self._names |= _statistic_names(call)

    def share(self, table: Evaluator, expression: Expression, state: dict[Any, Any]) -> None:
        """Put into an expression's empty ``state`` the value on all rows of each noted statistic.

        A call such as ``x.rank()`` has no single value to share. If the choice of rows changes
        what it gives, there is a warning.
        """
        if not self._names or state:
            return
        shared = [
            call for call in _calls_across_rows(expression) if _statistic_names(call) & self._names
        ]
        for call in shared:
            if call.code not in self._learnt:
                self._learnt[call.code] = self._learn(table.take(None), call)
            state[call.code] = self._learnt[call.code]
        if table.rows is None:
            return
        unshareable = [call for call in shared if state[call.code] is None]
        if any(self._varies_with_rows(table, call) for call in unshareable):
            warn(
                f"{expression.label} depends on which rows it is computed from. Lags, leads and "
                "differences compute it from all rows of the data, and other terms from the "
                "estimation sample, so the model may mix two versions of it. Compute it as a "
                "column of the data, and use that column both inside and outside lag(), lead() "
                "and diff()."
            )

    def _learn(self, whole: Evaluator, call: Expression) -> Any:
        """A call's entry, learnt from all rows except those whose missing values would spoil it."""
        if called(_syntax_tree(call)) in STATEFUL:
            # Without a state, a transform such as scale() returns its argument.
            argument = np.asarray(whole.run_code(call, state=None), dtype=float)
            is_finite = np.isfinite(argument.reshape(whole.n, -1)).all(axis=1)
            return self._entry_on(whole.take(is_finite), call)
        entry = self._entry_on(whole, call)
        if entry is None or not np.any(pd.isna(entry)):
            return entry
        is_incomplete = np.zeros(whole.n, dtype=bool)
        for absent in whole.gaps([call]).values():
            is_incomplete |= absent
        return entry if is_incomplete.all() else self._entry_on(whole.take(~is_incomplete), call)

    def _entry_on(self, table: Evaluator, call: Expression) -> Any:
        """The entry that a call makes in a state when it is run on the table's rows."""
        state = dict(self._learnt)
        table.run_code(call, state)
        return state.get(call.code)

    def _varies_with_rows(self, table: Evaluator, call: Expression) -> bool:
        """Whether a call gives the table's rows other values than it does among all rows."""
        on_all_rows = table.take(None).run_code(call, dict(self._learnt))
        is_column = isinstance(on_all_rows, np.ndarray | pd.Series | pd.Categorical)
        if not is_column or np.shape(on_all_rows)[:1] != (len(table.frame),):
            return False
        among_all = table.chosen(np.asarray(on_all_rows))
        alone = np.asarray(table.run_code(call, dict(self._learnt)))
        if alone.shape == among_all.shape and alone.dtype.kind == among_all.dtype.kind == "f":
            return not np.allclose(alone, among_all, rtol=_ROUNDING, atol=0, equal_nan=True)
        return not pd.Series(alone.ravel()).equals(pd.Series(among_all.ravel()))


def _syntax_tree(expression: Expression) -> ast.expr:
    return ast.parse(expression.code, mode="eval").body


def _calls_across_rows(expression: Expression) -> Iterator[Expression]:
    """The calls in an expression that may read other rows, each before those that contain it."""
    if expression.bare is not None:
        return  # It is only a column or a lag, and has no calls.
    for node in reversed(list(ast.walk(_syntax_tree(expression)))):
        if not isinstance(node, ast.Call):
            continue
        code = ast.unparse(node)
        references = tuple(
            (alias, reference) for alias, reference in expression.references if alias in code
        )
        call = replace(expression, code=code, references=references, lag=0)
        if part_reading_other_rows(call, call.columns(), labels=()):
            yield call


def _statistic_names(call: Expression) -> set[str]:
    """Names for what a call computes, which ``sd(x)`` shares with ``x.std()`` and ``scale(x)``."""
    node = _syntax_tree(call)
    assert isinstance(node, ast.Call)
    function = (called(node) or "").removeprefix("np.")
    arguments = node.args
    if function not in _SUMMARIES and isinstance(node.func, ast.Attribute):
        # The method x.f(a) is named as the function f(x, a) is.
        function = node.func.attr
        arguments = [node.func.value, *node.args]
    written = ", ".join(map(ast.unparse, arguments))
    return {call.code, *(f"{summary}({written})" for summary in _SUMMARIES.get(function, ()))}
