"""A nonlinear equation, with exact derivatives through its scalar parameters and indexes."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from momentreg.formula.arithmetic.symbolic import compile_expression
from momentreg.moments.columns import Columns
from momentreg.moments.instrumented import Equation, Residual
from momentreg.moments.protocol import Shifts
from momentreg.numerics.arrays import Array, stacked
from momentreg.numerics.runtime.partitions import Block, Partitions
from momentreg.numerics.runtime.passes import block_sum


@dataclass
class NonlinearEquation(Equation):
    """``source`` is arithmetic in a0, a1, ... (scalars, then indexes) and data d0, d1, ...

    The equation's parameters are the scalars followed by each index's coefficients.
    """

    source: str
    scalars: int
    indexes: tuple[Columns, ...]
    data: tuple[Columns, ...]
    n: int
    root_weight: Array | None = None
    partitions: Partitions | None = None

    def __post_init__(self) -> None:
        self.linear, self.kinked = self.compiled().linear, self.compiled().kinked

    def compiled(self) -> Any:
        # Looked up each time, so that only text is pickled.
        return compile_expression(self.source, self.scalars + len(self.indexes), len(self.data))

    def at(self, theta: Array, block: slice) -> Residual:
        if self.partitions is not None and not isinstance(block, Block):
            return _DeferredResidual(self.partitions, partial(self.at, theta.copy()))
        return _NonlinearResidual(self, theta, block)

    def shifted(self, shifts: Shifts) -> Equation:
        return replace(
            self,
            indexes=tuple(index.shifted(shifts) for index in self.indexes),
            data=tuple(column.shifted(shifts) for column in self.data),
        )


class _DeferredResidual(Residual):
    """On all partitions. The compiled functions take arrays, so they run on the workers."""

    def __init__(self, partitions: Any, on_block: Callable[[Any], Residual]) -> None:
        self.blocks, self.on_block = [partitions], on_block
        self.value = stacked(lambda block: on_block(block).value, self.blocks, partitions.n)

    def slope(self) -> Array:
        on_block = self.on_block
        return stacked(lambda block: on_block(block).slope(), self.blocks, len(self.value))

    def curvature(self, weight: Array) -> Array | float:
        return block_sum(lambda block: self.on_block(block).curvature(weight[block]), self.blocks)


class _NonlinearResidual(Residual):
    def __init__(self, equation: NonlinearEquation, theta: Array, block: slice) -> None:
        self.functions, self.k = equation.compiled(), len(theta)
        start = equation.scalars
        self.arguments: list[Any] = list(theta[:start])
        self.designs: list[Array | None] = [None] * start
        self.spans = [slice(j, j + 1) for j in range(start)]
        for index in equation.indexes:
            design = index.values[block]
            self.spans.append(slice(start, start + design.shape[1]))
            self.designs.append(design)
            self.arguments.append(design @ theta[self.spans[-1]])
            start += design.shape[1]
        self.arguments += [column.values[block, 0] for column in equation.data]
        self.scale = None if equation.root_weight is None else equation.root_weight[block]
        value = self.functions.value(*self.arguments)
        if np.ndim(value) == 0:
            size = (
                block.size if isinstance(block, Block) else np.empty(equation.n, bool)[block].size
            )
            value = np.full(size, value, dtype=float)
        self.value = value if self.scale is None else value * self.scale
        self._slope: Array | None = None

    def slope(self) -> Array:
        if self._slope is None:
            out = np.empty((self.k, len(self.value)))
            partials = self.functions.gradient(*self.arguments)
            for span, design, slope in zip(self.spans, self.designs, partials):
                out[span] = slope if design is None else design.T * slope
            if self.scale is not None:
                out *= self.scale
            self._slope = out.T
        return self._slope

    def curvature(self, weight: Array) -> Array:
        out = np.zeros((self.k, self.k))
        weight = weight if self.scale is None else weight * self.scale
        for (i, j), second in zip(self.functions.pairs, self.functions.hessian(*self.arguments)):
            left, right = self.designs[i], self.designs[j]
            rows = (weight * second)[None] if left is None else left.T * (weight * second)
            piece = rows.sum(axis=1, keepdims=True) if right is None else rows @ right
            out[self.spans[i], self.spans[j]] = piece
            out[self.spans[j], self.spans[i]] = piece.T
        return out
