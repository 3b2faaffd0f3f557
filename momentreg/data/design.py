"""Turning a formula's terms into the columns of a design matrix, for a fit and again to predict.

New data must give the same columns as the data of the fit, even if they lack some levels or have
another mean. So a ``Design`` remembers what it learns from the first ``Table`` that it sees. A
table is a choice of rows, on which it can run the *expressions* that a term multiplies together.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from momentreg.data.coding import Basis, Levels, is_labels
from momentreg.data.columns import Column, Indicator
from momentreg.data.evaluation.functions import Coded
from momentreg.data.interactions import columns_of_terms
from momentreg.data.reading.disguises import warn_if_nearly_unique
from momentreg.data.reading.dtypes import require_finite
from momentreg.data.table import Table
from momentreg.errors import DataError
from momentreg.formula.expressions import Expression, Variable
from momentreg.formula.terms import Term
from momentreg.numerics.arrays import Array


class Design:
    """Some terms, with what their expressions learnt from the first table.

    Attributes
    ----------
    terms : tuple of Term
        The terms. The intercept is the empty one.
    states : dict of Expression to dict
        What each expression's code has learnt, such as the mean in ``scale(x)``.
    levels : dict of Expression to list or None
        The levels of each expression that is a factor, and None for each that is numeric.
    """

    def __init__(self, terms: tuple[Term, ...]) -> None:
        self.terms = terms
        self.states: dict[Expression, dict[Any, Any]] = {}
        self.levels: dict[Expression, list[Any] | None] = {}

    def expressions(self) -> list[Expression]:
        """The expressions of all terms, in order and with any repeats."""
        return [expression for term in self.terms for expression in term]

    def columns(self, table: Table) -> list[Column]:
        """The columns on the table's rows. They must be finite, and have distinct names."""
        if table.specimen is not None:
            # On a Dask frame, a few rows that show every level say what the columns are. Their
            # values are computed later, by this same method on each partition.
            return [
                replace(column, given=table.deferred(self.columns, partial(_block_of_column, j)))
                for j, column in enumerate(self.columns(table.specimen))
            ]
        columns = self._plain_columns(table)
        if columns is None:
            distinct = dict.fromkeys(self.expressions())
            codings = {expression: self._coding(expression, table) for expression in distinct}
            columns = columns_of_terms(self.terms, codings, table.n)
        _check_columns(columns, table)
        return columns

    def _plain_columns(self, table: Table) -> list[Column] | None:
        """A short cut for the usual ``1 + x1 + x2``; None unless each term is a numeric column.

        An expression is just a column if its ``bare`` reference is a ``Variable``.
        """
        columns = []
        for term in self.terms:
            if not term:
                columns.append(Column("Intercept", np.broadcast_to(1.0, table.n)))
                continue
            expression = term[0]
            was_factor = self.levels.get(expression) is not None
            if len(term) > 1 or not isinstance(expression.bare, Variable) or was_factor:
                return None
            values = table.values(expression.bare)
            if not isinstance(values, np.ndarray) or values.shape != (table.n,):
                return None
            self.levels[expression] = None
            columns.append(Column(expression.label, values, term))
        return columns

    def _coding(self, expression: Expression, table: Table) -> Basis | Levels:
        """Run an expression, and read it as numbers (``Basis``) or as a factor (``Levels``).

        The first table decides which. Later, numbers can be a factor's labels, but not the reverse.
        """
        result = table.run(expression, self.states.setdefault(expression, {}))
        is_first_table = expression not in self.levels
        fitted_levels = self.levels.get(expression)
        if fitted_levels is None:
            if not is_labels(result):
                self.levels[expression] = None
                return Basis(expression.label, result, table.n)
            if not is_first_table:
                raise DataError(
                    f"{expression.label} was numeric in the fit, but holds labels in the new "
                    "data. Convert it to numbers."
                )
        coded = result if isinstance(result, Coded) else Coded(result)
        factor = Levels(expression.label, coded, table.n, fitted_levels)
        if is_first_table:
            # A Dask frame's specimen has few rows, and says how many it stands for.
            n_sample_rows = table.stands_for or table.n
            warn_if_nearly_unique(expression.label, factor.n_present, n_sample_rows)
        self.levels[expression] = factor.levels
        return factor


def _check_columns(columns: list[Column], table: Table) -> None:
    """Raise an error if a column is not finite, or if its name is taken."""
    names = set()
    for column in columns:
        is_known_finite = len(column.term) == 1 and table.complete(column.term[0])
        if not is_known_finite and not isinstance(column.given, Indicator):
            require_finite(column.given, column.name)
        poses_as_intercept = column.name == "Intercept" and bool(column.term)
        if column.name in names or poses_as_intercept:
            raise DataError(
                f"The name {column.name!r} stands for two columns of the model. Rename the column "
                "of the data that has this name."
            )
        names.add(column.name)


def _block_of_column(j: int, columns: list[Column], rows: slice) -> Array:
    """The values of column j in a slice of rows."""
    stored = columns[j].given
    if isinstance(stored, Indicator):
        return 1.0 * (stored.codes[rows] == stored.level)
    return stored[rows]
