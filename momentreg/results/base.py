"""What every group of members shares: the fit, its record, and the guard on computing."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, TypeVar, cast

import pandas as pd

from momentreg.estimators.estimate import converged
from momentreg.fitting.fit import Fit
from momentreg.fitting.guard import explained
from momentreg.inference.cautions import rules
from momentreg.inference.cautions.figures import Figures
from momentreg.inference.outcomes import ConfidenceSet, HypothesisTest
from momentreg.numerics.arrays import Array
from momentreg.report.notes import optional
from momentreg.report.record import Record
from momentreg.report.recording import record_of

if TYPE_CHECKING:
    from momentreg.model import Model

F = TypeVar("F", bound=Callable[..., Any])
Outcome = TypeVar("Outcome", HypothesisTest, ConfidenceSet)


def computed(member: F) -> F:
    """Mark a member that does numerical work, which needs a fit that converged."""

    @functools.wraps(member)
    def wrapper(self: Members, *args: Any, **kwargs: Any) -> Any:
        converged(self._fit.estimate, "fit")
        with explained(self._fit.built):
            return member(self, *args, **kwargs)

    return cast(F, wrapper)


@functools.lru_cache(maxsize=32)
def _labels(names: tuple[str, ...]) -> pd.Index:
    """Making an index of text takes a tenth of a small fit."""
    return pd.Index(names)


def fit_of(results: Members) -> Fit:
    """The arrays behind a result, for the package's other tables."""
    return results._fit


class Members:
    """Some of the members of ``Results``."""

    def __init__(self, model: Model, fit: Fit) -> None:
        self.model, self._fit = model, fit

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"model": self.model._without_other_columns()}

    @cached_property
    def _record(self) -> Record:
        return record_of(self._fit, self._figures)

    @cached_property
    def _figures(self) -> Figures:
        return Figures(self._fit)

    def _note(self, *tests: str) -> str:
        """The cautions that concern these kinds of p-value."""
        # After UJIVE, the tests of weak instruments are those of 2SLS.
        lent = rules.WEAK_IV in tests and self._fit.with_dummies is not self._fit
        figures = Figures(self._fit.with_dummies) if lent else self._figures
        found = optional(self._fit, lambda _: rules.cautions(figures, *tests)) or []
        return " ".join(f"Caution: {sentence}" for sentence in found)

    def _noted(self, outcome: Outcome, *tests: str) -> Outcome:
        return replace(outcome, note=f"{outcome.note} {self._note(*tests)}".strip())

    def _series(self, values: Array, name: str) -> pd.Series:
        return pd.Series(values, _labels(tuple(self._fit.names)).copy(), name=name, copy=True)
