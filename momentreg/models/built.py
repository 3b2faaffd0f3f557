"""A model on its sample: the arrays for the estimators, and the names for everything else."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from momentreg.data.sample import Sample
from momentreg.data.table import Table
from momentreg.errors import NotApplicableError
from momentreg.formula.expressions import Expectation, Expression
from momentreg.moments.source import Source
from momentreg.numerics.arrays import Array

if TYPE_CHECKING:
    from momentreg.models.shared.series import FittedSeries


class EquationView(ABC):
    """One equation in the user's terms. ``params`` maps names to estimates."""

    label: str
    size: int
    centred = True
    endogenous: tuple[str, ...] = ()
    instruments: tuple[str, ...] = ()

    @abstractmethod
    def needs(self) -> list[Expression]:
        """What a prediction reads."""

    @abstractmethod
    def predict(self, table: Table, params: Mapping[str, float]) -> Array: ...

    @abstractmethod
    def residuals(self, params: Mapping[str, float]) -> Array: ...


@dataclass(frozen=True)
class Built:
    """``entities`` is set where the entity is the observation. Each fit gives the ``warnings``."""

    source: Source
    sample: Sample
    param_names: list[str]
    moment_names: list[str]
    equations: dict[str, EquationView] = field(default_factory=dict)
    expectations: dict[Expectation, FittedSeries] = field(default_factory=dict)
    entities: Array | None = None
    description: tuple[tuple[str, str], ...] = ()
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()

    def views(self, what: str) -> dict[str, EquationView]:
        if not self.equations:
            raise NotApplicableError(
                f"A model from a moment function has no {what}. Write it as a formula to get them."
            )
        return self.equations

    def predict(self, data: Any, params: Mapping[str, float]) -> tuple[Any, dict[str, Array]]:
        """The new data's index, and by equation a value for each row, NaN where it is unknown."""
        training = self.sample.table
        whole, out = Table(data, training.entity, training.time), {}
        for name, view in self.views("predictions").items():
            keep = np.ones(whole.n, dtype=bool)
            for absent in whole.gaps(view.needs(), targets=False).values():
                keep &= ~absent
            out[name] = np.full(whole.n, np.nan)
            if keep.any():
                table = whole.take(keep)
                for wanted in {e for need in view.needs() for e in need.expectations()}:
                    table.generated[wanted] = self.expectations[wanted].predict(table)
                out[name][keep] = view.predict(table, params)
        return whole.index, out
