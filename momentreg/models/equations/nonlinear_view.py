"""A nonlinear equation in the user's terms: its residuals and predictions.

The equation's arithmetic is held as a ``Program``, whose inputs are of three sorts: *scalars*, the
parameters that the user named; *indexes*, the linear combinations written as ``index()``; and
*data*, the expressions that hold no parameter. The view gathers those inputs on the sample or on
new rows, and runs the program.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from momentreg.data.columns import stack
from momentreg.data.table import Table
from momentreg.errors import NotApplicableError
from momentreg.formula.arithmetic.programs import Index, Program
from momentreg.formula.expressions import Expression
from momentreg.formula.specs import NonlinearSpec
from momentreg.models.equation_view import EquationView
from momentreg.models.equations.indexes import BuiltIndex
from momentreg.moments.columns import Columns
from momentreg.moments.nonlinear.residual import NonlinearEquation
from momentreg.numerics.arrays import ALL, Array


@dataclass(eq=False)
class NonlinearView(EquationView):
    """The view of a nonlinear equation.

    Attributes
    ----------
    spec : NonlinearSpec
        The program of the ``residual``, and that of the ``right`` side if there is a left side.
    table : Table
        The sample's rows.
    indexes : dict
        For each index, what makes its columns on any rows, and the names of their coefficients.
    states : dict
        For each expression of data, what its transforms learnt from the sample, such as the mean
        that ``center(x)`` subtracts.
    """

    spec: NonlinearSpec
    table: Table
    indexes: dict[Index, BuiltIndex]
    states: dict[Expression, dict[str, Any]]

    def __post_init__(self) -> None:
        right = self.spec.right
        self.label = self.spec.label
        self.predicts = right is not None
        if right is not None:
            self.row_spaces = tuple(self.indexes[index].row_space() for index in right.indexes)

    def needs(self) -> list[Expression]:
        """The expressions that the right side reads, as data or inside an index."""
        right = self._right_side()
        needed = list(right.data)
        for index in right.indexes:
            needed += self.indexes[index].expressions()
        return needed

    def predict(self, table: Table, params: Mapping[str, float]) -> Array:
        """The right side on a table's rows."""
        return self._evaluate(self._right_side(), table, params)

    def residuals(self, params: Mapping[str, float]) -> Array:
        """The residual on the sample, unweighted."""
        return self._evaluate(self.spec.residual, self.table, params)

    def _right_side(self) -> Program:
        """The program that predicts. An equation written as a bare residual is refused."""
        if self.spec.right is None:
            raise NotApplicableError(
                "An equation with no left side has no fitted values, only resid. "
                "Write it as 'y ~ ...' to predict y."
            )
        return self.spec.right

    def _evaluate(self, program: Program, table: Table, params: Mapping[str, float]) -> Array:
        """The value of a program in each of a table's rows."""
        # A program takes its scalars first, and then the coefficients of each index in turn.
        values = [params[name] for name in program.scalars]
        index_columns = []
        for index in program.indexes:
            built = self.indexes[index]
            index_columns.append(Columns(stack(built.columns(table), table.n)))
            values += [params[name] for name in built.coefficients.values()]
        data = tuple(
            Columns(table.numbers(expression, self.states[expression])[:, None])
            for expression in program.data
        )
        equation = NonlinearEquation(
            program.source,
            len(program.scalars),
            tuple(index_columns),
            data,
            table.n,
            root_weight=None,
            partitions=table.partitions,
        )
        with np.errstate(all="ignore"):
            return equation.at(np.array(values), ALL).value.copy()
