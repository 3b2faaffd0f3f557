"""Estimates with their covariance: all that t and Wald tests need.

A fresh fit has its data, and a result that was loaded from a file does not. Both extend
``BaseFit``, so that the same code tests either.

The covariance is kept for theta, the solvers' well-scaled coordinates, where rounding noise can be
told from a small variance. It is mapped to the user's parameters only on request.

Several methods take ``gradients``. That is a matrix with a row for each of some functions of the
user's parameters, which holds its gradient. The identity stands for the parameters themselves.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any

import numpy as np

from momentreg.checks import listing, number, position
from momentreg.errors import OptionError
from momentreg.estimators.estimate import Null
from momentreg.fitting.covariance.sandwich import Sandwich
from momentreg.formula.arithmetic.hypotheses import read_hypothesis
from momentreg.numerics.arrays import Array


class BaseFit(ABC):
    """Named estimates, their covariance, and the degrees of freedom of their tests.

    Attributes
    ----------
    sandwich : Sandwich
        The covariance of theta before any small-sample correction. It also knows which variances
        are only rounding noise, and any degrees of freedom that the ``cov_type`` brings.
    """

    sandwich: Sandwich

    @property
    @abstractmethod
    def names(self) -> list[str]:
        """The names of the user's parameters."""

    @property
    @abstractmethod
    def params(self) -> Array:
        """The estimates of the user's parameters."""

    @property
    @abstractmethod
    def basis(self) -> Array:
        """The derivative of ``params`` in theta, with a row for each of the user's parameters."""

    @property
    @abstractmethod
    def theta_covariance(self) -> Array:
        """The covariance of theta, with any small-sample correction."""

    @abstractmethod
    def fixed(self, gradients: Array) -> Array:
        """For each function, whether the model's constraints fix it, so that it has no variance."""

    @abstractmethod
    def denominator(self) -> int | None:
        """The denominator degrees of freedom of t and F; None for normal inference."""

    @abstractmethod
    def why_untestable(self, restrictions: int) -> str:
        """Why the covariance of so many restrictions must be singular; empty if it need not be.

        One such reason is that there are fewer clusters than restrictions.
        """

    @property
    @abstractmethod
    def why_degenerate(self) -> str:
        """A sentence on the cause, for use once a variance has proved to be only rounding noise."""

    def covariance_of(self, gradients: Array) -> Array:
        """The covariance of some functions of the parameters, by the delta method.

        A function that constraints fix has zeros. Any other whose variance is only rounding noise
        has NaN in its row and its column.
        """
        is_free = ~self.fixed(gradients)
        in_theta = gradients @ self.basis * is_free[:, None]
        covariance = in_theta @ self.theta_covariance @ in_theta.T
        is_noise = self.sandwich.degenerate(in_theta) & is_free
        covariance[is_noise] = np.nan
        covariance[:, is_noise] = np.nan
        return (covariance + covariance.T) / 2

    @cached_property
    def covariance(self) -> Array:
        """The covariance of ``params``."""
        return self.covariance_of(np.eye(len(self.names)))

    @property
    def errors(self) -> Array:
        """The standard errors: zero for a fixed parameter, and NaN where there is none."""
        return np.sqrt(np.maximum(self.covariance.diagonal(), 0.0))

    def can_test(self, restrictions: int) -> bool:
        """Whether the covariance can have enough rank for a joint test of so many restrictions."""
        return not self.why_untestable(restrictions)

    def why_singular(self, restrictions: int) -> str:
        """Sentences on why the covariance of so many restrictions has proved to be singular."""
        if reason := self.why_untestable(restrictions):
            return reason
        tested = "this restriction" if restrictions == 1 else "these restrictions"
        return f"The covariance of {tested} is singular. {self.why_degenerate}"

    def degrees_of(self, gradients: Array) -> Any:
        """The degrees of freedom of the t statistics of some functions of the parameters.

        The result is one number for all, an array with one for each (as under CR2), or None for
        normal inference.
        """
        from_covariance = self.sandwich.degrees(gradients @ self.basis)
        return self.denominator() if from_covariance is None else from_covariance

    @cached_property
    def degrees(self) -> Any:
        """The degrees of freedom of the parameters' t statistics: a number, an array or None."""
        return self.degrees_of(np.eye(len(self.names)))

    def read_null(self, values: Any) -> dict[int, float]:
        """Check the user's values of some parameters, and key them by position.

        They are a mapping such as ``{"educ": 0}``, text such as ``"educ = 0, age = 1"``, or a list
        of such strings.
        """
        is_list = isinstance(values, list | tuple) and len(values) > 0
        if is_list and all(isinstance(item, str) for item in values):
            values = ", ".join(values)
        if isinstance(values, str):
            return self._read_null_text(values)
        if not hasattr(values, "items") or not len(values):
            name = self.names[-1]
            raise OptionError(
                f"Give values by name, as in {{{name!r}: 0}} or '{name} = 0'; got {values!r}."
            )
        by_position = {
            position(name, self.names, "parameter"): number(value, f"The value of {name}")
            for name, value in values.items()
        }
        if len(by_position) < len(values):
            raise OptionError(
                f"The names {listing(values.keys())} refer to one parameter twice. Give each "
                "parameter once."
            )
        return by_position

    def _read_null_text(self, text: str) -> dict[int, float]:
        """Read text as a Wald test does. Each restriction must set one parameter to a number."""
        functions = read_hypothesis(text, self.names, self.params)
        by_position: dict[int, float] = {}
        for label, gradient, target in zip(
            functions.labels, functions.gradients, functions.targets
        ):
            j, *others = np.flatnonzero(gradient).tolist()
            name = self.names[j]
            # The gradient alone would take abs(a) for a. A label has apostrophes for backticks.
            if others or gradient[j] != 1 or label != name.replace("`", "'"):
                raise OptionError(
                    f"The restriction {label} = {target:g} is not a plain value of one parameter, "
                    f"such as '{name} = 0', and only such values can be given here. To test any "
                    "other restriction, use wald_test()."
                )
            if j in by_position:
                raise OptionError(f"{text!r} gives a value for {name} twice. Keep one.")
            by_position[j] = float(target)
        return by_position

    def describe_null(self, fixed: Null) -> str:
        """Text such as "educ = 0, age = 1", for a null that maps parameter positions to values."""
        return ", ".join(f"{self.names[j]} = {value:g}" for j, value in fixed.items())
