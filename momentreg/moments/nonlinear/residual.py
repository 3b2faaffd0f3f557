"""The residual of a nonlinear formula, with exact first and second derivatives.

The residual is ``u_i = f(a_i, d_i)``, for arithmetic f in some *arguments* a and columns of data d.
An argument is either a *scalar* parameter, or an *index* ``x_i'b``: a linear combination of
columns, with a vector b of coefficients. For instance ``y - exp(x'b)`` is ``d0 - exp(a0)``.

SymPy differentiates f in its few arguments, and the chain rule does the rest. With x_i = 1 for a
scalar, and arguments r and s with the coefficients b_r and b_s::

    du_i / db_r = (df / da_r) x_ir
    d2u_i / db_r db_s' = (d2f / da_r da_s) x_ir x_is'

So the symbolic work does not grow with the number of regressors.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from momentreg.formula.arithmetic.symbolic import Compiled, compile_expression
from momentreg.moments.columns import Columns
from momentreg.moments.instrumented import Equation, Residual
from momentreg.moments.protocol import Shifts
from momentreg.numerics.arrays import Array, stacked
from momentreg.numerics.runtime.partitions import Block, Partitions
from momentreg.numerics.runtime.passes import block_sum


@dataclass
class NonlinearEquation(Equation):
    """The residual f(a, d). Its parameters are the scalars, and then each index's coefficients.

    Attributes
    ----------
    source : str
        The text of f, in the arguments a0, a1, ... (scalars, then indexes) and data d0, d1, ...
    scalars : int
        The number of scalar parameters.
    indexes : tuple of Columns
        The columns x of each index.
    data : tuple of Columns
        One column for each of d0, d1, ...
    n : int
        The number of rows.
    root_weight : array of n, or None
        The square roots of the sampling weights, which multiply the residual.
    partitions : Partitions or None
        If the data are a Dask frame, its partitions.
    """

    source: str
    scalars: int
    indexes: tuple[Columns, ...]
    data: tuple[Columns, ...]
    n: int
    root_weight: Array | None = None
    partitions: Partitions | None = None

    def __post_init__(self) -> None:
        compiled = self.compiled()
        self.linear = compiled.linear
        self.kinked = compiled.kinked

    def compiled(self) -> Compiled:
        """The functions that evaluate f, its gradient and its Hessian in the arguments."""
        # Looked up in a cache each time, so that only text is pickled.
        return compile_expression(self.source, self.scalars + len(self.indexes), len(self.data))

    def at(self, theta: Array, block: slice) -> Residual:
        """The residuals at theta on a block of rows; lazy ones for the whole of a Dask frame."""
        # A ``Block`` is a range of rows that one Dask worker has in memory.
        if self.partitions is not None and not isinstance(block, Block):
            return _DeferredResidual(self.partitions, partial(self.at, theta.copy()))
        return _NonlinearResidual(self, theta, block)

    def shifted(self, shifts: Shifts) -> Equation:
        """The same equation, with the columns that come from first steps moved by ``shifts``."""
        return replace(
            self,
            indexes=tuple(index.shifted(shifts) for index in self.indexes),
            data=tuple(column.shifted(shifts) for column in self.data),
        )


class _NonlinearResidual(Residual):
    """The residual at one theta, on a block of rows that are in memory.

    Attributes
    ----------
    inputs : list
        What the compiled functions take: the values of the arguments, and then the data.
    positions : list of slice
        For each argument, where its parameters are in theta.
    designs : list of (array or None)
        For each argument, the columns x of its index; None for a scalar.
    """

    def __init__(self, equation: NonlinearEquation, theta: Array, block: slice) -> None:
        self.functions = equation.compiled()
        self.k = len(theta)
        self.root_weight = None if equation.root_weight is None else equation.root_weight[block]
        self._slope: Array | None = None

        self.inputs: list[Any] = list(theta[: equation.scalars])
        self.positions = [slice(j, j + 1) for j in range(equation.scalars)]
        self.designs: list[Array | None] = [None] * equation.scalars
        start = equation.scalars
        for index in equation.indexes:
            design = index.values[block]
            coefficients = slice(start, start + design.shape[1])
            self.inputs.append(design @ theta[coefficients])
            self.positions.append(coefficients)
            self.designs.append(design)
            start = coefficients.stop
        self.inputs += [column.values[block, 0] for column in equation.data]

        value = self.functions.value(*self.inputs)
        if np.ndim(value) == 0:
            # An equation without data gives one number, which holds for every row.
            value = np.full(_count_rows(block, equation.n), value, dtype=float)
        self.value = value if self.root_weight is None else value * self.root_weight

    def slope(self) -> Array:
        """The n x k derivatives of the residuals in the equation's parameters."""
        if self._slope is None:
            transposed = np.empty((self.k, len(self.value)))
            gradient = self.functions.gradient(*self.inputs)
            for positions, design, derivative in zip(self.positions, self.designs, gradient):
                transposed[positions] = derivative if design is None else design.T * derivative
            if self.root_weight is not None:
                transposed *= self.root_weight
            self._slope = transposed.T
        return self._slope

    def curvature(self, weight: Array) -> Array:
        """The k x k Hessian of ``sum weight[i] * u_i``."""
        if self.root_weight is not None:
            weight = weight * self.root_weight
        hessian = np.zeros((self.k, self.k))
        # ``pairs`` lists the arguments (r, s) for which ``hessian`` gives a second derivative.
        for (r, s), second in zip(self.functions.pairs, self.functions.hessian(*self.inputs)):
            piece = _cross_product(self.designs[r], weight * second, self.designs[s])
            hessian[self.positions[r], self.positions[s]] = piece
            hessian[self.positions[s], self.positions[r]] = piece.T
        return hessian


def _cross_product(left: Array | None, weight: Array, right: Array | None) -> Array:
    """``left' diag(weight) right``, where None stands for a column of ones."""
    weighted = weight[None] if left is None else left.T * weight
    return weighted.sum(axis=1, keepdims=True) if right is None else weighted @ right


def _count_rows(block: slice, n: int) -> int:
    """How many of n rows a block has. It may be a slice, an array of positions or a ``Block``."""
    if isinstance(block, Block):
        return block.size
    return np.empty(n, bool)[block].size


class _DeferredResidual(Residual):
    """The residual on all rows of a Dask frame.

    The compiled functions take only real arrays. So each member sends ``on_block``, which gives the
    residual on one block of rows, to the workers.
    """

    def __init__(self, partitions: Any, on_block: Callable[[Any], Residual]) -> None:
        self.blocks = [partitions]  # A pass takes this one item for all blocks of the frame.
        self.on_block = on_block
        self.value = stacked(lambda block: on_block(block).value, self.blocks, partitions.n)

    def slope(self) -> Array:
        """The n x k derivatives of the residuals, as a lazy array."""
        on_block = self.on_block  # So that the lazy result does not hold on to ``self``.
        return stacked(lambda block: on_block(block).slope(), self.blocks, len(self.value))

    def curvature(self, weight: Array) -> Array | float:
        """The k x k Hessian of ``sum weight[i] * u_i``, in one pass."""
        return block_sum(lambda block: self.on_block(block).curvature(weight[block]), self.blocks)
