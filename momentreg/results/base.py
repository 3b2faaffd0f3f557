"""What every group of members shares: the fit, its record, and the guard on computing."""

from __future__ import annotations

import functools
from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING, Any, TypeVar, cast

import pandas as pd

from momentreg.estimators.estimate import converged
from momentreg.fitting.fit import Fit
from momentreg.fitting.guard import explained
from momentreg.numerics.arrays import Array
from momentreg.report.record import Record
from momentreg.report.recording import record_of

if TYPE_CHECKING:
    from momentreg.model import Model

F = TypeVar("F", bound=Callable[..., Any])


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
        return record_of(self._fit)

    def _series(self, values: Array, name: str) -> pd.Series:
        return pd.Series(values, _labels(tuple(self._fit.names)).copy(), name=name, copy=True)
