"""Estimates with their covariance: all that t and Wald tests need, with or without the data."""

from __future__ import annotations

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any

import numpy as np

from momentreg.checks import listing, number, position
from momentreg.errors import OptionError
from momentreg.estimators.estimate import Null
from momentreg.fitting.covariance.sandwich import Sandwich
from momentreg.numerics.arrays import Array


class BaseFit(ABC):
    """The ``params`` move with inner coordinates by ``basis``. ``sandwich`` is in those."""

    sandwich: Sandwich

    @property
    @abstractmethod
    def names(self) -> list[str]: ...

    @property
    @abstractmethod
    def params(self) -> Array: ...

    @property
    @abstractmethod
    def basis(self) -> Array: ...

    @property
    @abstractmethod
    def inner_covariance(self) -> Array:
        """The covariance in the inner coordinates, with any small-sample factor."""

    @abstractmethod
    def fixed(self, gradients: Array) -> Array:
        """Which of these functions the model's constraints fix. Their variance is zero."""

    @abstractmethod
    def denominator(self) -> int | None:
        """The denominator degrees of freedom of t and F; None for normal inference."""

    @abstractmethod
    def why_untestable(self, restrictions: int) -> str:
        """Why a covariance of this size must be singular; empty if it need not be."""

    @property
    @abstractmethod
    def why_degenerate(self) -> str:
        """Why a variance may be rounding noise."""

    def covariance_of(self, gradients: Array) -> Array:
        """The covariance of some functions; NaN for those whose variance is rounding noise."""
        free = ~self.fixed(gradients)
        inner = gradients @ self.basis * free[:, None]
        out, lost = inner @ self.inner_covariance @ inner.T, self.sandwich.degenerate(inner) & free
        out[lost], out[:, lost] = np.nan, np.nan
        return (out + out.T) / 2

    @cached_property
    def covariance(self) -> Array:
        return self.covariance_of(np.eye(len(self.names)))

    @property
    def errors(self) -> Array:
        return np.sqrt(np.maximum(self.covariance.diagonal(), 0.0))

    def can_test(self, restrictions: int) -> bool:
        return not self.why_untestable(restrictions)

    def why_singular(self, restrictions: int) -> str:
        """The reason for a covariance that turned out to be singular."""
        return self.why_untestable(restrictions) or (
            f"The covariance of {'this restriction' if restrictions == 1 else 'these restrictions'}"
            f" is singular. {self.why_degenerate}"
        )

    def degrees_of(self, gradients: Array) -> Any:
        """The degrees of freedom of these functions' t: one number, one each, or None."""
        own = self.sandwich.degrees(gradients @ self.basis)
        return self.denominator() if own is None else own

    @cached_property
    def degrees(self) -> Any:
        return self.degrees_of(np.eye(len(self.names)))

    def hypothesis(self, values: Any) -> dict[int, float]:
        """Check a mapping from parameter names to values."""
        if not hasattr(values, "items") or not len(values):
            raise OptionError(
                f"Give values by name, as in {{{self.names[-1]!r}: 0}}; got {values!r}."
            )
        fixed = {
            position(name, self.names, "parameter"): number(value, f"The value of {name}")
            for name, value in values.items()
        }
        if len(fixed) < len(values):
            raise OptionError(f"{listing(values.keys())} name one parameter twice. Keep one.")
        return fixed

    def null(self, fixed: Null) -> str:
        return ", ".join(f"{self.names[j]} = {value:g}" for j, value in fixed.items())
