"""A panel's residual as fields, with its derivatives."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from momentreg.kinds.dynamic.moments.transforms import Fields
from momentreg.moments.instrumented import Equation
from momentreg.numerics.arrays import ALL, Array


@dataclass(frozen=True)
class PanelResidual:
    """The fields of ``equation``, each times its entity's ``weight``.

    A linear equation has them stored: at zero, and their ``slopes``.
    """

    equation: Equation
    fields: Fields
    weight: Array
    origin: Array | None = None
    slopes: Array | None = None

    def at(self, theta: Array, block: slice) -> FieldsAt:
        return FieldsAt(self, theta, block)


class FieldsAt:
    """``value`` is indexed (field, entity), and ``slope`` (field, parameter, entity)."""

    def __init__(self, owner: PanelResidual, theta: Array, block: slice) -> None:
        self.owner, self.block, self.k = owner, block, len(theta)
        if owner.origin is None:
            self.residual = owner.equation.at(theta, ALL)
            self.value = owner.fields.of(self.residual.value) * owner.weight
        else:
            self.value = owner.origin[:, block] + theta @ self.slope

    @cached_property
    def slope(self) -> Array:
        owner = self.owner
        if owner.slopes is not None:
            return owner.slopes[..., self.block]
        return owner.fields.of_each(self.residual.slope()) * owner.weight

    def curvature(self, loadings: Array) -> Array:
        """The Hessian of the sum of the fields times these."""
        owner, out = self.owner, np.zeros((self.k, self.k))
        if owner.origin is not None:
            return out
        on_rows = owner.fields.rows(owner.fields.level_form(loadings * owner.weight))
        return out + self.residual.curvature(on_rows)
